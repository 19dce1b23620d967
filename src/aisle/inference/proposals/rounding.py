"""Follow a draw's noise through its arithmetic, and refuse a draw that was rounded to 16 bits.

The draw's dtype cannot tell, because it may have been cast up afterwards.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from aisle.inference.latents import Latents, floats_in

NARROW = (torch.float16, torch.bfloat16)
ROUNDED_DRAWS = (
    "The proposal's draws were computed in 16 bits, which leaves few distinct values and a wrong "
    "gradient. Call .float() on its parameters, and draw and transform the noise in float32, "
    "within torch.autocast(device, enabled=False)."
)
# torch's samplers, but for those of 0s and 1s, which 16 bits hold exactly.
_SAMPLERS = {
    *("rand", "rand_like", "randn", "randn_like", "normal", "uniform", "exponential", "cauchy"),
    *("log_normal", "standard_gamma", "sample_dirichlet", "poisson", "binomial", "geometric"),
}


def autocast_dtypes() -> dict[str, torch.dtype]:
    """Autocast's dtype on each kind of device for which it is on."""
    kinds = ("cpu", "cuda", "mps", "xpu")
    return {k: torch.get_autocast_dtype(k) for k in kinds if torch.is_autocast_enabled(k)}


def refusing_rounded(sample: Callable[[], Latents]) -> Latents:
    """The draw, unless all the noise in one of its tensors came by way of 16 bits."""
    with _NoiseTracker() as tracker:
        z = sample()
    if any(tracker.is_exact(part) is False for part in floats_in(z)):
        raise ValueError(ROUNDED_DRAWS)
    return z


class _NoiseTracker(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self._noisy: dict[int, tuple[Tensor, bool]] = {}  # holding a tensor keeps its id unique

    def is_exact(self, tensor: Tensor) -> bool | None:
        """Whether noise reached the tensor in 32 bits or more; None if it holds no noise."""
        return self._noisy.get(id(tensor), (None, None))[1]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        sources = {self.is_exact(tensor) for tensor in _floats([args, kwargs])} - {None}
        if name.strip("_") in _SAMPLERS:
            sources.add(True)
        for tensor in _floats(args[0] if name == "__setitem__" else result) if sources else ():
            self._noisy[id(tensor)] = tensor, any(sources) and tensor.dtype not in NARROW
        return result


def _floats(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor) and value.is_floating_point():
        yield value
    elif isinstance(value, tuple | list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _floats(part)
