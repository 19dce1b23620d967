"""Download and read MNIST (LeCun, Cortes and Burges) and Fashion-MNIST (Xiao et al.)."""

import gzip
import hashlib
import io
import os
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor

from aisle.data.dataset import Dataset
from aisle.errors import InputError
from aisle.system.files import write_atomically

FILES = ("train-images-idx3-ubyte", "t10k-images-idx3-ubyte")
IDX_IMAGES = 2051
BINARISATIONS = ("dynamic", "static", "threshold", "none")
TIMEOUT_SECONDS = 20


class ImageSet(NamedTuple):
    name: str
    mirrors: tuple[str, ...]
    checksums: tuple[str, str]  # the SHA-256 of each of FILES, unpacked


MNIST = ImageSet(
    "mnist",
    (
        "https://ossci-datasets.s3.amazonaws.com/mnist/",
        "https://storage.googleapis.com/cvdf-datasets/mnist/",
    ),
    (
        "ba891046e6505d7aadcbbe25680a0738ad16aec93bde7f9b65e87a2fc25776db",
        "0fa7898d509279e482958e8ce81c8e77db3f2f8254e26661ceb7762c4d494ce7",
    ),
)
FASHION_MNIST = ImageSet(
    "fashion_mnist",
    ("http://fashion-mnist.s3-website.eu-central-1.amazonaws.com/",),
    (
        "c59f468a2f672dc815687fe0f83887768d799fd8a3f3276145d20f83aa44d888",
        "5b4141f0afbad91edebe8549f8fcffe087ea10ca49f1dbef5c9a5cd8815ce37b",
    ),
)


def load_images(
    images: ImageSet,
    /,
    folder: str | None = None,
    binarisation: str = "dynamic",
    validation_rows: int = 400,
    test_rows: int | None = None,
    train_rows: int | None = None,
) -> Dataset:
    """Load images, with the last training ones for validation and the first test ones for test."""
    if binarisation not in BINARISATIONS:
        choices = ", ".join(BINARISATIONS)
        raise InputError(f"Unknown data.binarisation {binarisation!r}. Choose from {choices}.")
    pixels, notes = [], []
    for name, checksum in zip(FILES, images.checksums, strict=True):
        if folder is None:
            content = _download(cache_folder(images) / name, images.mirrors, checksum)
        else:
            content = _read_local(Path(str(folder)).expanduser(), name)
            if _sha256(content) != checksum:
                notes.append(f"{name} in {folder} is not the published {images.name} file.")
        pixels.append(_parse_idx(content, name))
    train, test = (part.flatten(1) for part in pixels)
    if not 0 <= validation_rows < len(train):
        raise InputError(f"data.validation_rows must be from 0 to {len(train) - 1}.")
    if test_rows is not None and not 1 <= test_rows <= len(test):
        raise InputError(f"data.test_rows must be from 1 to {len(test)}, or null for all.")

    kept = len(train) - validation_rows
    if train_rows is not None and not 1 <= train_rows <= kept:
        raise InputError(f"data.train_rows must be from 1 to {kept}, or null for all.")
    used = train[: train_rows or kept]
    return Dataset(
        used if binarisation == "dynamic" else _binarise(used, binarisation, 0),
        _binarise(train[kept:], binarisation, 1),
        _binarise(test, binarisation, 2)[:test_rows],
        binarise_afresh=binarisation == "dynamic",
        image_shape=(pixels[0].shape[1], pixels[0].shape[2]),
        notes=notes,
    )


def cache_folder(images: ImageSet) -> Path:
    """Where these images are downloaded to."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "aisle" / images.name


def _download(path: Path, mirrors: Sequence[str], sha256: str) -> bytes:
    """Read the cached file, or first fetch it as NAME.gz from a mirror whose copy is intact."""
    with FileLock(path.parent / "download.lock"):
        if path.exists() and _sha256(content := path.read_bytes()) == sha256:
            return content
        from pooch import HTTPDownloader

        download, faults = HTTPDownloader(progressbar=True, timeout=TIMEOUT_SECONDS), []
        for url in (f"{mirror}{path.name}.gz" for mirror in mirrors):
            try:
                packed = io.BytesIO()
                download(url, packed, None)
                content = gzip.decompress(packed.getvalue())
            except (OSError, EOFError, zlib.error) as error:
                faults.append(f"{url}: {error}")
                continue
            if _sha256(content) == sha256:
                write_atomically(path, content)
                return content
            faults.append(f"{url}: wrong checksum")
    raise InputError(
        f"Cannot download {path.name} ({'; '.join(faults)}). "
        "Try again, or put the files in a folder and set data.folder."
    )


def _read_local(folder: Path, name: str) -> bytes:
    for path in (folder / name, folder / name.replace("-idx", ".idx"), folder / f"{name}.gz"):
        if path.is_file():
            try:
                content = path.read_bytes()
                return gzip.decompress(content) if path.suffix == ".gz" else content
            except (OSError, EOFError, zlib.error) as error:
                raise InputError(f"Cannot read {path}: {error}. Fetch it again.") from error
    raise InputError(f"{folder} has no {name} or {name}.gz. Set data.folder=null to download it.")


def _parse_idx(content: bytes, name: str) -> Tensor:
    magic, count, height, width = struct.unpack(">4I", content[:16].ljust(16))
    if magic != IDX_IMAGES or len(content) != 16 + count * height * width:
        raise InputError(f"{name} is not a whole IDX file of images. Fetch it again.")
    pixels = np.frombuffer(content, np.uint8, offset=16).reshape(count, height, width)
    return torch.from_numpy(pixels.astype(np.float32)).div_(255)


def _binarise(intensities: Tensor, how: str, seed: int) -> Tensor:
    """Turn intensities into bits as `how` says. A fixed seed gives every run the same bits."""
    if how == "none":
        return intensities
    if how == "threshold":
        return (intensities > 0.5).float()
    uniform = np.random.default_rng(seed).random(intensities.shape, dtype=np.float32)
    return (torch.from_numpy(uniform) < intensities).float()


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
