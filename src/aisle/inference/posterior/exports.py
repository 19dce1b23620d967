"""Hand results to pandas and ArviZ, which are imported only when they are asked for."""

import warnings
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from aisle.inference.latents import Latents


def named_tensors(z: Latents, name: str = "") -> dict[str, Tensor]:
    """Each tensor by its name: "z" alone, "z.0" in a tuple, and "a.b" in nested dicts."""
    if isinstance(z, Tensor):
        return {name or "z": z}
    if hasattr(z, "_asdict"):
        z = z._asdict()
    if not isinstance(z, Mapping):
        z, name = dict(enumerate(z)), name or "z"
    parts = [named_tensors(part, f"{name}.{key}" if name else str(key)) for key, part in z.items()]
    return {key: tensor for part in parts for key, tensor in part.items()}


def data_frame(rows: list[str], columns: dict[str, Tensor], attrs: dict[str, Any]) -> Any:
    pandas = _optional("pandas", "pandas")
    frame = pandas.DataFrame({name: _array(column) for name, column in columns.items()}, rows)
    frame.attrs.update(attrs)
    return frame


def inference_data(draws: Latents, attrs: dict[str, Any]) -> Any:
    """An `arviz.InferenceData` that holds the draws as one chain."""
    arviz = _optional("arviz", "'arviz<1'")
    chain = {name: _array(part)[None] for name, part in named_tensors(draws).items()}
    if taken := {"chain", "draw"} & set(chain):
        raise ValueError(f"ArviZ keeps the name {taken.pop()!r} for an axis. Rename that latent.")
    return arviz.InferenceData(attrs, posterior=arviz.dict_to_dataset(chain, attrs=attrs))


def attributes(doubts: tuple[str, ...], **figures: Tensor) -> dict[str, Any]:
    """Numbers, flat lists and one string, which are what a netCDF file can hold."""
    plain = {name: (x.flatten() if x.ndim else x).tolist() for name, x in figures.items()}
    return {**plain, "warnings": "\n".join(doubts)}


def warn(doubts: tuple[str, ...]) -> None:
    """Warn at the line that called the caller."""
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)


def _array(values: Tensor) -> Any:
    values = values.detach().cpu()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def _optional(module: str, requirement: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"This export needs {module}. Run: pip install {requirement}") from error
