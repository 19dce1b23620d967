"""Run a user's loss from a seed, record its calls of `estimate`, and undo what it changed."""

import random
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from aisle.inference import guards
from aisle.inference.call import Call, Estimate
from aisle.inference.diagnostics.arithmetic import InFloat64, autocasting
from aisle.inference.estimate import INTERCEPTOR, run_call
from aisle.inference.joint import Joint
from aisle.inference.latents import Latents, map_tensors, tensors_in
from aisle.inference.proposals.precision import autocast_dtypes, full_precision
from aisle.inference.random_state import forked_random_state
from aisle.inference.samplers.independent import INDEPENDENT
from aisle.inference.torch_compat import parameters_behind

Parameters = nn.Module | Mapping[str, Tensor] | Iterable[Tensor] | Iterable[tuple[str, Tensor]]


@contextmanager
def leaving_no_trace(module: nn.Module, seed: int) -> Iterator[None]:
    """Seed the block, and afterwards restore the module's buffers and the random state."""
    buffers = {name: buffer.clone() for name, buffer in module.named_buffers()}
    with ExitStack() as stack:
        stack.enter_context(forked_random_state(seed))
        stack.enter_context(torch.enable_grad())
        for name, saved in buffers.items():
            stack.callback(lambda n, s: module.get_buffer(n).data.copy_(s), name, saved)
        stack.callback(random.setstate, random.getstate())
        random.seed(seed)
        if numpy := sys.modules.get("numpy"):
            stack.callback(numpy.random.set_state, numpy.random.get_state())
            numpy.random.seed(seed % 2**32)
        yield


@dataclass
class Recording:
    """One run of a loss. Each call's `losses`, and the z that its log_joint saw, are leaves."""

    loss: Any = None
    calls: list[Call] = field(default_factory=list)
    losses: list[Tensor] = field(default_factory=list)
    seen: list[list[Tensor]] = field(default_factory=list)
    has_biased_inner_call: bool = False
    autocast: dict[str, torch.dtype] = field(default_factory=dict)  # as the calls found it


@dataclass(frozen=True)
class Subject:
    """A user's loss. Every run of it starts from the same seed, and leaves no trace."""

    loss: Callable[[], Tensor]
    module: nn.Module
    parameters: Mapping[str, Tensor]
    seed: int
    autocast: Mapping[str, torch.dtype] = field(default_factory=autocast_dtypes)  # the caller's
    in_float64: bool = False  # for `log_joint`

    def record(self, disturbance: float = 0.0) -> Recording:
        """Run the loss, with noise of size `disturbance` added to each call's `losses`."""
        recording, noise, depth = Recording(), torch.Generator().manual_seed(self.seed), 0

        def intercept(call: Call) -> Estimate:
            nonlocal depth
            call = call._replace(sampler=INDEPENDENT)  # a retained particle would leave a trace
            if depth > 0:
                return run_call(call)
            seen: list[Tensor] = []
            depth += 1
            watched = call._replace(log_joint=_watched(call.log_joint, seen))
            with guards.inner_calls() as inner, guards.unchecked():
                result = run_call(watched)
            depth -= 1
            # The last of them may be this call itself, whose draws do not depend on `seen`.
            recording.has_biased_inner_call |= guards.has_biased_inner_call(
                call, inner, seen, result.losses
            )
            shift = torch.randn(result.losses.shape, generator=noise, device="cpu")
            losses = result.losses.detach()
            losses = (losses + disturbance * shift.to(losses)).requires_grad_()
            recording.calls.append(call._replace(q=full_precision(call.q)))
            recording.autocast |= autocast_dtypes()
            recording.losses.append(losses)
            recording.seen.append(seen)
            return replace(result, loss=losses.mean(), losses=losses, log_evidence=-losses.detach())

        token = INTERCEPTOR.set(intercept)
        try:
            with leaving_no_trace(self.module, self.seed), autocasting(self.autocast):
                recording.loss = self.loss()
        finally:
            INTERCEPTOR.reset(token)
        return recording

    def log_joint(self, call: Call, z: Latents) -> Tensor:
        """The call's log γ(z), with the same noise each time, should it draw any."""
        with (
            leaving_no_trace(self.module, self.seed),
            InFloat64() if self.in_float64 else nullcontext(),
        ):
            returned = guards.within(call.log_joint, z)
        value: Tensor = returned[0] if call.has_aux else returned
        return value


def trainable(given: Parameters) -> Mapping[str, Tensor]:
    """The leaves that require a gradient, by name. There must be one."""
    entries: Any = given.named_parameters() if hasattr(given, "named_parameters") else given
    entries = [entries] if isinstance(entries, Tensor) else entries
    entries = entries.items() if isinstance(entries, Mapping) else entries
    names: dict[Tensor, str] = {}
    for index, entry in enumerate(entries if isinstance(entries, Iterable) else [entries]):
        is_named = isinstance(entry, tuple) and len(entry) == 2
        name, tensor = entry if is_named else (f"parameter {index}", entry)
        if not isinstance(tensor, Tensor):
            raise TypeError(
                "Give the parameters as a torch.nn.Module, or as a list or dict of tensors. "
                f"Found {type(tensor).__name__}."
            )
        # Pyro's store gives a constrained parameter as a function of the leaf that is trained.
        for number, leaf in enumerate(parameters_behind([tensor])):
            names.setdefault(leaf, f"{name} ({number})" if number else str(name))
    if not names:
        raise ValueError("The module has no parameter that requires a gradient.")
    return {name: leaf for leaf, name in names.items()}


def gradients(value: Tensor, leaves: list[Tensor]) -> Sequence[Tensor]:
    """The gradient of a number in each leaf, which is zero where it does not depend on it."""
    if not (leaves and value.requires_grad):
        return [torch.zeros_like(leaf) for leaf in leaves]
    return torch.autograd.grad(value, leaves, retain_graph=True, materialize_grads=True)


def as_leaves(z: Latents) -> tuple[Latents, list[Tensor]]:
    z = map_tensors(lambda part: part.detach().requires_grad_(part.is_floating_point()), z)
    return z, [part for part in tensors_in(z) if part.requires_grad]


def _watched(log_joint: Any, seen: list[Tensor]) -> Any:
    if isinstance(log_joint, Joint):
        return replace(log_joint, log_likelihood=_watched(log_joint.log_likelihood, seen))

    def watching(z: Latents) -> Any:
        z, leaves = as_leaves(z)
        seen.extend(leaves)
        return log_joint(z)

    return watching
