"""The sleep phase: teach the proposal on data that the model dreams up itself."""

from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from aisle.inference.estimator import Estimator, Facts, Rule
from aisle.inference.latents import Latents, detached
from aisle.inference.names import find_estimator
from aisle.inference.sampling import Proposal


@dataclass(frozen=True)
class Sleep:
    """What `sleep` returns. Give its `wake` to `estimate`, and add its `loss` to that result's."""

    wake: Estimator
    share: float

    def loss(self, q: Proposal, z: Latents) -> Tensor:
        """For draws (z, x) from the model, and the proposal q given that x. Its value is zero."""
        surprise: Tensor = -self.share * q.log_prob(detached(z)).mean()
        return surprise - surprise.detach()


def sleep(wake: str | Estimator = "rws", share: float = 0.5) -> Sleep:
    """φ ascends `share` × log q(z | x) on the model's own draws (Bornschein and Bengio 2015).

    The rest of its gradient, and all of θ's, is the `wake` estimator's.
    """
    if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= share <= 1:
        raise ValueError(f"share must be a number from 0 to 1, not {share!r}.")
    base = find_estimator(wake)
    if base._facts.redraws_prior:
        raise ValueError(f"{base.name} cannot be mixed with sleep. Use iwae_dreg.")

    def rest(rule: Rule | None) -> Rule | None:
        return None if rule is None else lambda w: torch.mul(rule(w), 1 - share)

    awake = Estimator(
        f"sleep({base.name}, {share:g})",
        theta=base.theta,
        path=rest(base.path),
        score=rest(base.score),
        path_over_weight=rest(base.path_over_weight),
        min_particles=base.min_particles,
        _facts=Facts(plain=base._facts.plain, groups=base._facts.groups),
    )
    return Sleep(awake, share)
