"""Follow a draw's noise through its arithmetic, and refuse a draw that was rounded to 16 bits.

The draw's dtype cannot tell, because it may have been cast up afterwards.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from aisle.inference.drawing import Composite
from aisle.inference.latents import Latents, floats_in, map_tensors
from aisle.inference.proposals.precision import NARROW, autocast_dtypes
from aisle.inference.protocols import (
    Draw,
    Proposal,
    Shape,
    is_straight_through,
    only_samples,
    with_bases,
)
from aisle.inference.torch_compat import is_traced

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


def unrounded(draw: Draw, q: Proposal, shape: Shape) -> Latents:
    """`draw(q, shape)`, in 32 bits or more. A draw that was rounded to 16 on the way is refused."""
    if torch.compiler.is_compiling() or not (kinds := autocast_dtypes()):
        z = draw(q, shape)
    else:
        with ExitStack() as stack:
            # A network must keep the precision in which log_prob will run it again.
            if is_torchs_own(q) and all(map(_runs_no_network, with_bases(q))):
                for kind in kinds:
                    stack.enter_context(torch.autocast(kind, enabled=False))
            with _NoiseTracker() as tracker:
                z = draw(q, shape)
        if any(tracker.is_exact(part) is False for part in floats_in(z)):
            raise ValueError(ROUNDED_DRAWS)

    def widened(part: Tensor) -> Tensor:
        if part.dtype not in NARROW:
            return part
        is_continuous = not only_samples(q) and not is_straight_through(q)
        # Zeros and ones are exact.
        if is_continuous or not (is_traced() or torch.equal(part, part.bool().to(part.dtype))):
            raise ValueError(ROUNDED_DRAWS)
        return part.float()

    return map_tensors(widened, z)


def is_torchs_own(q: Proposal) -> bool:
    """Whether torch's own code makes all of q's draws."""
    if torch.compiler.is_compiling():
        return not isinstance(q, Composite)
    methods = [
        getattr(each, name, None) for each in with_bases(q) for name in ("rsample", "sample")
    ]
    return all(map(_is_torchs, methods))


def _is_torchs(code: Any) -> bool:
    return (getattr(code, "__module__", None) or "").startswith("torch.distributions.")


def _runs_no_network(holder: Any) -> bool:
    """Whether every transform that a distribution or a transform holds is one of torch's own."""
    inner = [*getattr(holder, "transforms", ()), *getattr(holder, "parts", ())]
    if hasattr(holder, "base_transform"):
        inner.append(holder.base_transform)
    return all(_is_torchs(type(part)) and _runs_no_network(part) for part in inner)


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
        if sources:
            for tensor in _floats(args[0] if name == "__setitem__" else result):
                self._noisy[id(tensor)] = tensor, any(sources) and tensor.dtype not in NARROW
        return result


def _floats(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor) and value.is_floating_point():
        yield value
    elif isinstance(value, tuple | list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _floats(part)
