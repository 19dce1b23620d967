"""Fetch a gzipped file once, and keep it only if it is whole."""

import gzip
import hashlib
import io
import zlib
from collections.abc import Sequence
from pathlib import Path

from filelock import FileLock

from aisle.atomic import write_atomically
from aisle.errors import InputError

TIMEOUT_SECONDS = 20


def fetch(path: Path, mirrors: Sequence[str], sha256: str) -> bytes:
    """The content of `path`, which each mirror has as NAME.gz. The sum is of the plain bytes."""
    with FileLock(path.parent / "download.lock"):
        if path.exists() and _digest(content := path.read_bytes()) == sha256:
            return content
        from pooch import HTTPDownloader

        download, faults = HTTPDownloader(progressbar=True, timeout=TIMEOUT_SECONDS), []
        for url in (f"{mirror}{path.name}.gz" for mirror in mirrors):
            try:
                download(url, packed := io.BytesIO(), None)
                content = gzip.decompress(packed.getvalue())
            except (OSError, EOFError, zlib.error) as error:
                faults.append(f"{url}: {error}")
                continue
            if _digest(content) == sha256:
                write_atomically(path, content)
                return content
            faults.append(f"{url}: wrong checksum")
    raise InputError(
        f"Cannot download {path.name} ({'; '.join(faults)}). "
        "Try again, or put the files in a folder and set data.folder."
    )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
