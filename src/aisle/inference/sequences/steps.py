"""Move the particles one step on: call the user's functions, draw, and evaluate the densities.

Every step gets the shape (K, *batch), and what would broadcast to it by accident is refused.
"""

from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from aisle.inference import guards
from aisle.inference.drawing import Composite, draw_fixed, draw_reparametrised
from aisle.inference.estimators.base import Estimator, ImpossiblePairing, has
from aisle.inference.estimators.table import ESTIMATORS
from aisle.inference.latents import Latents, any_requires_grad, combine, map_tensors, tensors_in
from aisle.inference.proposals.layered import Layered
from aisle.inference.proposals.precision import full_precision
from aisle.inference.proposals.stratified import Stratified
from aisle.inference.protocols import Draw, Proposal, Shape, is_batched, is_density
from aisle.inference.random_state import forked_random_state
from aisle.inference.torch_compat import versions
from aisle.inference.weights import log_ratio

_CURE = "Wrap an elementwise distribution in torch.distributions.Independent, or give batch_shape."
_GIVE_BATCH = "give batch_shape if the first distribution does not show the batch"


class Functions(NamedTuple):
    transition: Callable[..., Any]
    log_likelihood: Callable[..., Tensor]
    proposal: Callable[..., Any] | None
    model_memory: Callable[..., Latents] | None
    proposal_memory: Callable[..., Latents] | None


class State(NamedTuple):
    """All that a particle passes to its children.

    A *held* memory has the same value as the other, but is computed from detached draws, so its
    gradient goes to its owner's parameters alone.
    """

    z: Latents = None
    model: Latents = None
    proposal: Latents = None
    held_model: Latents = None
    held_proposal: Latents = None


class Densities(NamedTuple):
    """One step's factors of γ and q. Those that the gradient does not need are None."""

    log_gamma: Tensor
    log_q: Tensor | None
    held_log_q: Tensor | None


class Witness(NamedTuple):
    """One step's transition density and its inputs, which show later if the model has changed."""

    t: int
    last_z: Latents
    last_memory: Latents
    z: Latents
    log_density: Tensor


@dataclass
class Stepper:
    """Moves the particles on. Its first step settles `batch`, if that is not given."""

    functions: Functions
    rule: Estimator
    K: int
    batch: Shape | None
    witnessed_steps: Container[int]

    def __post_init__(self) -> None:
        training, bootstrap = torch.is_grad_enabled(), self.functions.proposal is None
        self._plain = has(self.rule, "plain")
        # The bootstrap filter has no φ, so only iwae has a use for a path there.
        self._moving = training and (self._plain if bootstrap else self.rule.needs_rsample)
        self._two_copies = self._moving and not self._plain
        self._needs_prior = training and not self._moving
        self.last_proposal: Proposal | None = None
        self.witnesses: list[Witness] = []

    def advance(self, t: int, last: State) -> tuple[State, Tensor, Densities]:
        """The new state, the log of the factor by which each weight grows, and its parts."""
        user, guessed = self.functions, self.batch is None
        given = tensors_in([part for part in last if part is not None])
        before_call = versions(given)
        state = before = self._remember(t, last)
        f = user.transition(t, state.z, *present(state.model))
        q = self.last_proposal = None if user.proposal is None else self._propose(t, state)
        if t == 0:
            state = self._begin(state, f, q)
        assert self.batch is not None
        shape = (self.K, *self.batch)
        if q is None:
            f = source = expanded(full_precision(f), shape, "transition", t)
        else:
            _check_fit(f, shape, "transition", t)
            _check_same_event(f, q, t)
            source = expanded(full_precision(q), shape, "proposal", t)
        z, watch = self._draw(source, last.z)
        given, before_call = given + tensors_in(z), before_call + versions(tensors_in(z))

        def checked(name: str, value: Any) -> Tensor:
            return guards.checked_density(f"At step {t}, {name}", value, shape, cure=_GIVE_BATCH)

        likelihood = user.log_likelihood(t, z, *present(state.model))
        log_gamma = checked("log_likelihood", likelihood)
        guards.check_unchanged(f"At step {t}, a function", given, before_call)
        if guessed and not self.batch and self.K > 1:
            _refuse_hidden_batch(user.log_likelihood, [z, *present(state.model)], self.K)
        prior = None
        if q is not None or self._needs_prior:
            prior = checked("transition's log_prob", f.log_prob(z))
            log_gamma = log_gamma + prior
        if t in self.witnessed_steps:
            self._witness(t, last, f, z, prior)
        log_q = held_log_q = None
        if q is None:
            growth = likelihood.detach().to(torch.promote_types(likelihood.dtype, torch.float32))
        else:
            log_q = checked("proposal's log_prob", source.log_prob(z))
            growth = log_ratio(log_gamma, log_q)
        if self._moving:

            def log_density(z: Latents) -> Tensor:
                value: Tensor = user.log_likelihood(t, z, *present(state.model))
                return value if q is None else value + f.log_prob(z)

            guards.refuse_hard_edge(
                self.rule.name,
                log_gamma if q is not None else likelihood,
                log_density,
                source,
                (),
                "estimator='rws'",
            )
        if self._two_copies:
            held_log_q = self._held_density(t, before, z)
        new = State(z, *state[1:])
        return new, watch.spoil(growth), Densities(log_gamma, log_q, held_log_q)

    def _witness(self, t: int, last: State, f: Any, z: Latents, prior: Tensor | None) -> None:
        if prior is None:
            # This bootstrap filter only draws from its transition, which need not have a density.
            with suppress(Exception), torch.no_grad(), forked_random_state():
                prior = f.log_prob(z)
        if prior is not None:
            self.witnesses.append(Witness(t, *map(fixed, (last.z, last.model, z, prior))))

    def _remember(self, t: int, last: State) -> State:
        """The last step's z, with this step's memories."""
        model, held_model = self._update("model_memory", t, last.z, last.model, last.held_model)
        own, held_own = self._update(
            "proposal_memory", t, last.z, last.proposal, last.held_proposal
        )
        return State(last.z, model, own, held_model, held_own)

    def _update(
        self, name: str, t: int, z: Latents, memory: Latents, held: Latents
    ) -> tuple[Latents, Latents]:
        if (update := getattr(self.functions, name)) is None:
            return None, None
        if (memory := update(t, z, memory)) is None:
            raise TypeError(f"At step {t}, {name} returned None. It must return tensors.")
        if t == 0:
            return memory, memory if self._two_copies else None
        _check_memory(memory, (self.K, *(self.batch or ())), name, t)
        return memory, update(t, fixed(z), held) if self._two_copies else None

    def _propose(self, t: int, state: State) -> Proposal:
        """The step's proposal, which trains the model's memory under a plain estimator alone."""
        assert self.functions.proposal is not None
        model = state.model
        if model is not None and self._two_copies:
            # The two copies' gradients in θ cancel, which leaves the path through the draws.
            model = combine(_without_parameters, model, state.held_model)
        elif not self._plain:
            model = fixed(model)
        q = self.functions.proposal(t, state.z, *present(model, state.proposal))
        _batch_shape_of(q, "proposal")
        return q

    def _held_density(self, t: int, state: State, z: Latents) -> Tensor:
        """log q again, with a gradient in φ alone."""
        assert self.functions.proposal is not None
        memories = present(fixed(state.held_model), state.held_proposal)
        q = full_precision(self.functions.proposal(t, fixed(state.z), *memories))
        log_q: Tensor = q.log_prob(fixed(z))
        if log_q.requires_grad and not any_requires_grad(z):
            raise self._no_path("the proposal's rsample returned draws without a gradient")
        return log_q

    def _begin(self, state: State, f: Any, q: Any) -> State:
        """Settle the batch, and give each particle the first memories."""
        first = {"transition": f} if q is None else {"transition": f, "proposal": q}
        if q is not None:
            _check_same_event(f, q, 0)
        if self.batch is None:
            own = [_batch_shape_of(d, name) for name, d in first.items()]
            self.batch = max(own, key=lambda shape: (len(shape), torch.Size(shape).numel()))
        for name, distribution in first.items():
            _check_fit(distribution, self.batch, name, 0)
        for name, memory in (("model_memory", state.model), ("proposal_memory", state.proposal)):
            if memory is not None:
                _check_memory(memory, self.batch, name, 0)

        def for_each_particle(part: Tensor) -> Tensor:
            return part.expand(self.K, *part.shape).contiguous()

        return State(*(m if m is None else map_tensors(for_each_particle, m) for m in state))

    def _draw(self, q: Proposal, last: Latents) -> guards.Drawn:
        given = present(last)
        if not self._moving:
            # A bootstrap filter's transition then learns by its score, as a proposal does by rws.
            rule = ESTIMATORS["rws"] if self.functions.proposal is None else self.rule
            return guards.draw(q, (), draw_fixed, rule, given)
        return guards.draw(q, (), self._draw_with_path, self.rule, given)

    def _draw_with_path(self, q: Proposal, shape: Shape) -> Latents:
        try:
            return draw_reparametrised(q, shape)
        except ImpossiblePairing:
            raise self._no_path("this state is discrete or has no rsample") from None

    def _no_path(self, cause: str) -> ImpossiblePairing:
        return ImpossiblePairing(
            f"{self.rule.name} differentiates through continuous draws, but {cause}. "
            "Use estimator='rws'."
        )


def present(*memories: Latents) -> list[Latents]:
    """The memories that are not None, as further arguments."""
    return [memory for memory in memories if memory is not None]


def fixed(state: Latents) -> Latents:
    """A state or a memory, detached. None stays None."""
    return None if state is None else map_tensors(Tensor.detach, state)


def _without_parameters(memory: Tensor, held: Tensor) -> Tensor:
    return memory - (held - held.detach()) if held.requires_grad else memory


def _batch_shape_of(distribution: Any, name: str) -> Shape:
    if isinstance(distribution, Layered):
        return _batch_shape_of(distribution.layers[0], name)
    if isinstance(distribution, Stratified):
        raise ValueError(f"{name} cannot return a Stratified. Use a MixtureSameFamily.")
    if not is_batched(distribution):
        raise TypeError(
            f"{name} must return a distribution, with log_prob and batch_shape, not "
            f"{type(distribution).__name__}. For a tuple or dict of states, use aisle.Layered."
        )
    return tuple(distribution.batch_shape)


def _check_fit(distribution: Any, shape: Shape, name: str, t: int) -> None:
    own = _batch_shape_of(distribution, name)
    if own != shape and (
        len(own) > len(shape)
        or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))
    ):
        raise ValueError(
            f"At step {t}, {name} has batch shape {own}, which does not expand to "
            f"{'(K, *batch)' if t else 'the batch'} = {shape}. {_CURE}"
        )


def expanded(q: Any, shape: Shape, name: str, t: int) -> Proposal:
    """q, with one independent draw for each particle of each sequence."""
    _check_fit(q, shape, name, t)
    if not isinstance(q, Layered):
        try:
            return q if q.batch_shape == shape else q.expand(torch.Size(shape))
        except (AttributeError, NotImplementedError):  # as for most classes of a user's own
            return _Repeated(q, shape, name)

    def widen(layer: Any) -> Any:
        if is_density(layer):
            return expanded(layer, shape, name, t)
        return lambda earlier: expanded(layer(earlier), shape, name, t)

    layers = [widen(layer) for layer in q.layers]
    return Layered(**dict(zip(q.names, layers, strict=True))) if q.names else Layered(*layers)


class _Repeated(Composite):
    """A distribution without `expand`, which gets its leading axes as a sample shape."""

    def __init__(self, q: Any, shape: Shape, name: str) -> None:
        self.base_dist, self._leading = q, shape[: len(shape) - len(q.batch_shape)]
        if (*self._leading, *q.batch_shape) != shape:
            raise ValueError(
                f"{name}'s {type(q).__name__} has no expand, so its batch shape "
                f"{tuple(q.batch_shape)} must be the end of {shape}. Expand its parameters."
            )

    def log_prob(self, z: Latents) -> Any:
        return self.base_dist.log_prob(z)

    def draw_parts(self, draw: Draw, shape: Shape) -> Latents:
        return draw(self.base_dist, shape + self._leading)


def _check_same_event(f: Any, q: Any, t: int) -> None:
    layers = [(set(d.names), len(d.layers)) for d in (f, q) if isinstance(d, Layered)]
    # A class of the user's own may stand for a Layered, but one of torch's holds a single tensor.
    from_torch = any(type(d).__module__.startswith("torch.") for d in (f, q))
    if layers and (layers[0] != layers[-1] or from_torch):
        raise ValueError(f"At step {t}, transition and proposal must have the same layers.")
    if hasattr(f, "event_shape") and hasattr(q, "event_shape") and f.event_shape != q.event_shape:
        raise ValueError(
            f"At step {t}, transition has event shape {tuple(f.event_shape)}, but proposal has "
            f"{tuple(q.event_shape)}. {_CURE}"
        )


def _refuse_hidden_batch(
    log_likelihood: Callable[..., Tensor], given: list[Latents], K: int
) -> None:
    """Refuse K sequences that pass for the K particles of one, by trying a single particle."""
    try:
        with torch.no_grad():
            shape = log_likelihood(0, *map_tensors(lambda part: part[:1], given)).shape
    except Exception:  # it is written for K particles, and has worked on them
        return
    if shape == (K,):
        raise ValueError(
            f"log_likelihood gives {K} values for one particle, but the first distribution has no "
            f"batch. Give batch_shape=({K},) for {K} sequences, or batch_shape=() for one."
        )


def _check_memory(memory: Latents, shape: Shape, name: str, t: int) -> None:
    """Refuse a memory that holds anything but tensors whose shapes begin with `shape`."""

    def check(part: Tensor) -> Tensor:
        if part.shape[: len(shape)] != shape:
            raise ValueError(
                f"At step {t}, {name} returned shape {tuple(part.shape)}, which must begin with "
                f"{'(K, *batch)' if t else 'the batch'} = {shape}."
            )
        return part

    map_tensors(check, memory)
