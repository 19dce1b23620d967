"""Hand results to pandas and ArviZ, which are imported only when they are asked for."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from aisle.inference.latents import Latents, map_tensors, tensors_in

MOST_EXPORTED = 5 * 10**8  # numbers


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


def in_chunks(function: Callable[[Latents], Latents], z: Latents, lead: Sequence[int]) -> Latents:
    """f(z), for as many draws at a time as keep its working memory small."""
    parts, done, size = [], 0, 7
    while done < lead[0]:
        size = size if lead[0] - done > size + 1 else lead[0] - done  # no lone draw at the end
        parts.append(function(map_tensors(itemgetter(slice(done, done + size)), z)))
        for values in tensors_in(parts[-1]):
            if values.shape[: len(lead)] != (size, *lead[1:]):
                raise ValueError(
                    f"The function gets many draws at once, and returned shape "
                    f"{tuple(values.shape)} for {size}. If it is written for one draw, pass "
                    "torch.vmap(function)."
                )
        each = max(1, sum(values[0].numel() for values in tensors_in(parts[-1])))
        if each * lead[0] > MOST_EXPORTED:
            raise ValueError(
                f"{lead[0]:,} draws of {each:,} numbers would take too much memory. Return fewer "
                f"numbers, or give to_arviz at most draws={MOST_EXPORTED // each}."
            )
        done, size = done + size, max(2, min(200, 1_000_000 // each))
    joined = map(torch.cat, zip(*map(tensors_in, parts), strict=True))
    return map_tensors(lambda _: next(joined), parts[0])


def inference_data(
    z: Latents,
    chains: int,
    functions: Mapping[str, Callable[[Latents], Latents] | None],
    observed: Latents | None,
    coords: Mapping[str, Any] | None,
    dims: Mapping[str, Sequence[str]] | None,
    attrs: dict[str, Any],
) -> Any:
    """ArviZ's data for draws that stand chain after chain, with a group for each function."""
    arviz, lead = _optional("arviz", "arviz"), tensors_in(z)[0].shape[:1]
    tensors = {"posterior": named_tensors(z)}
    for group, function in functions.items():
        if function is not None:
            tensors[group] = _named_data(in_chunks(function, z, lead))
    groups = {
        group: {name: _array(part.unflatten(0, (chains, -1))) for name, part in parts.items()}
        for group, parts in tensors.items()
    }
    if observed is not None:
        groups["observed_data"] = {name: _array(x) for name, x in _named_data(observed).items()}
    names = {name for parts in groups.values() for name in parts}
    if taken := {"chain", "draw"} & names:
        raise ValueError(f"ArviZ keeps the name {taken.pop()!r} for an axis. Rename that latent.")
    if unknown := set(dims or ()) - names:
        raise ValueError(f"dims names {unknown.pop()!r}, but the variables are {sorted(names)}.")
    axes = {"coords": dict(coords or {}), "dims": {n: list(d) for n, d in (dims or {}).items()}}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains|Found chain dimension to be longer")
        is_old = arviz.__version__.startswith("0.")
        data = arviz.from_dict(**groups, **axes) if is_old else arviz.from_dict(groups, **axes)
    data.attrs.update(attrs)
    data.posterior.attrs.update(attrs)
    return data


def attributes(doubts: tuple[str, ...], **figures: Tensor | int) -> dict[str, Any]:
    """Numbers, flat lists and one string, which are what a netCDF file can hold."""
    tensors = {name: torch.as_tensor(x) for name, x in figures.items()}
    plain = {name: (x.flatten() if x.ndim else x).tolist() for name, x in tensors.items()}
    return {**plain, "warnings": "\n".join(doubts)}


def warn(doubts: tuple[str, ...]) -> None:
    """Warn at the line that called the caller."""
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)


def _named_data(values: Latents) -> dict[str, Tensor]:
    parts = values if isinstance(values, Mapping) else {"y": values}
    return {name: torch.as_tensor(part) for name, part in parts.items()}


def _array(values: Tensor) -> Any:
    values = values.detach().cpu()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def _optional(module: str, requirement: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"This export needs {module}. Run: pip install {requirement}") from error
