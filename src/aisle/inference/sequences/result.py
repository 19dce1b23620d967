"""What a particle filter returns, and the posteriors that are read off its particles."""

import math
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from aisle.inference.call import Estimate
from aisle.inference.checks import MOST_STEPS, check_count, check_size
from aisle.inference.latents import Latents, combine, detached, map_tensors, tensors_in
from aisle.inference.posterior.result import Posterior
from aisle.inference.sequences.dynamics import Dynamics
from aisle.inference.sequences.filter import Ending, Parents, credit_ancestors, trace_back
from aisle.inference.sequences.forecast import simulate_forwards
from aisle.inference.sequences.smoothing import simulate_backwards
from aisle.inference.surrogate import refusing_gradient

_NO_GRADIENT = (
    "A particle filter's states have no true gradient, because resampling is discrete. Detach the "
    "states to hold them fixed."
)


class _Resampled(Posterior):
    """Particles that share ancestors."""

    @property
    def log_evidence_se(self) -> Tensor:
        """NaN, because one step's weights do not show the error of the earlier steps."""
        return torch.full_like(self.log_weights[0], math.nan)


@dataclass(frozen=True)
class SequenceEstimate(Estimate):
    """An `Estimate` whose `particles`, `log_weights` and `ess` are those of the last step.

    `filtered`, `smooth`, `forecast` and the memories carry no gradient. Past a sequence's length,
    whatever has an axis of T steps repeats its last value.

    Attributes:
        weights: the normalised weights of `particles` and `trajectories`; shape (K, *batch).
        step_ess: each step's effective sample size, before resampling; shape (*batch, T).
    """

    _: KW_ONLY
    weights: Tensor
    step_ess: Tensor
    _history: tuple[list[Latents], list[Parents]] | None = field(repr=False)
    _log_v: list[Tensor] = field(repr=False)
    _log_factors: Tensor = field(repr=False)
    _ended: Tensor | None = field(repr=False)
    _endings: list[Ending] = field(repr=False)
    _dynamics: Dynamics = field(repr=False)

    @cached_property
    def trajectories(self) -> Latents:
        """Each final particle's ancestors; shape (K, *batch, T, *event). Traced on first use.

        On a long sequence they share their early states. For the posterior, use `smooth`.
        """
        return refusing(self._stacked(trace_back(*self._kept())), self.losses)

    @cached_property
    def distinct_ancestors(self) -> Tensor:
        """How many of each step's particles `trajectories` passes through; shape (*batch, T)."""
        ones = torch.ones_like(self.weights, dtype=torch.long)[..., None]
        return credit_ancestors(ones, self._kept()[1])[..., 0].count_nonzero(1).movedim(0, -1)

    @cached_property
    def filtered(self) -> Posterior:
        """Each state given the observations up to its own: a `Posterior` of batch (*batch, T).

        Its `log_evidence` is that of those observations, and its `log_evidence_se` is NaN.
        """
        states = self._stacked(self._kept()[0])
        so_far = self._log_factors.cumsum(0).movedim(0, -1) + math.log(len(self.weights))
        return _Resampled(states, torch.stack(self._log_v, -1) + so_far)

    @property
    def model_memory(self) -> Latents:
        """The model's memory at each sequence's last step, or None; shape (K, *batch, ...)."""
        return self._final_memory("model")

    @property
    def proposal_memory(self) -> Latents:
        """The same for the proposal's memory."""
        return self._final_memory("proposal")

    def smooth(self, draws: int) -> Latents:
        """Draw equally weighted paths given all the observations; (draws, *batch, T, *event).

        This is backward simulation. Its time grows as draws × K × T, but it works through the
        draws in chunks, so it needs little more memory than the paths. It refuses a
        `model_memory`, and a `transition` that has changed since the filter ran.
        """
        check_count("draws", draws)
        if self._dynamics.memory is not None:
            raise ValueError(
                "smooth needs a model in which a state depends on the last one alone, but this "
                "one has a model_memory. Read `trajectories` with their `weights` instead, and "
                "raise K until `distinct_ancestors` is large at the steps that you need."
            )
        states = self._kept()[0]
        check_size("draws", draws, self._step_size() // len(self.weights) * len(states))
        with torch.no_grad():
            self._dynamics.check_same_model("smooth")
            return simulate_backwards(self._dynamics, states, self._log_v, self._ended, draws)

    def forecast(self, steps: int) -> Posterior:
        """The next states: a `Posterior` over paths of shape (K, *batch, steps, *event).

        Each sequence goes on from its own length, which is the first t that `transition` gets.
        The weights have shape (K, *batch), so `resample` draws whole paths. It refuses a
        `transition` that has changed since the filter ran.
        """
        check_count("steps", steps, MOST_STEPS)
        check_size("steps", steps, self._step_size())
        log_v = self._log_v[-1]
        lengths = torch.full(log_v.shape[1:], len(self._log_factors), device=log_v.device)
        if self._ended is not None:
            lengths -= self._ended.sum(0)
        with torch.no_grad():
            self._dynamics.check_same_model("forecast")
            z, memory = detached(self.particles), self.model_memory
            paths = simulate_forwards(self._dynamics, z, memory, log_v, lengths, steps)
        return _Resampled(paths, self.log_weights)

    def _step_size(self) -> int:
        return sum(part.numel() for part in tensors_in(self.particles))

    def _kept(self) -> tuple[list[Latents], list[Parents]]:
        if self._history is None:
            raise ValueError("The trajectories were not kept. Give keep_trajectories=True.")
        return self._history

    def _stacked(self, states: list[Latents]) -> Latents:
        return combine(lambda *steps: torch.stack(steps, self.weights.ndim), *states)

    def _final_memory(self, owner: str) -> Latents:
        if not self._endings or owner not in self._endings[0].memories:
            return None
        memories = [ending.memories[owner] for ending in self._endings]
        if self._ended is None:
            return memories[0]
        order = torch.cat([rows for rows, _ in self._endings if rows is not None]).argsort()
        parts = zip(*map(tensors_in, memories), strict=True)

        def join(_: Tensor) -> Tensor:
            return torch.cat(next(parts), 1)[:, order].unflatten(1, self.weights.shape[1:])

        return map_tensors(join, memories[0])


def refusing(states: Latents, losses: Tensor) -> Latents:
    """The states, made to raise under a further loss, which would otherwise be dropped silently."""

    def guard(part: Tensor) -> Tensor:
        return refusing_gradient(part, _NO_GRADIENT, losses) if part.is_floating_point() else part

    return map_tensors(guard, states) if losses.requires_grad else states
