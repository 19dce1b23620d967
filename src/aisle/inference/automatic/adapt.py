"""Fit a proposal to a density, by the gradient of KL(posterior ‖ q) that `estimate` gives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn

from aisle.inference import guards
from aisle.inference.automatic.density import FreeDensity
from aisle.inference.automatic.starts import Candidate
from aisle.inference.estimate import estimate
from aisle.inference.proposals.auto import StudentT

K, ESS_TARGET = 256, 0.1
ROUND, RATES = 8, (0.5, 0.15)
LONGEST_STEP, SETTLED = 1.0, 0.02  # in q's own sds
WALL_SHARE = 0.02  # of the draws; with more beyond a wall, the path gradient is too biased
MOST_MODES, NEGLIGIBLE_NATS, SIDE_NATS, APART_SDS = 8, 7.0, 4.0, 3.0
FLOW_K, FLOW_RATE, FLOW_ROUND, FLOW_ROUNDS = 128, 3e-3, 50, 20


@dataclass
class ProposalMixture:
    """A mixture of proposals over free vectors."""

    parts: list[Any]
    shares: Tensor

    def rsample(self, sample_shape: Sequence[int]) -> Tensor:
        (count,) = sample_shape
        if len(self.parts) == 1:
            return self.parts[0].rsample((count,))
        sizes = self.shares.multinomial(count, True).bincount(minlength=len(self.parts)).tolist()
        draws = [part.rsample((n,)) for part, n in zip(self.parts, sizes, strict=True) if n]
        return torch.cat(draws)[torch.randperm(count)]

    def log_prob(self, free: Tensor) -> Tensor:
        terms = torch.stack([part.log_prob(free) for part in self.parts], -1)
        return (terms + self.shares.log()).logsumexp(-1)


@dataclass
class Flow:
    """A user's distribution over vectors, placed at `frame`'s centre and in its units."""

    flow: Any
    frame: StudentT
    like: Tensor  # has the flow's type and device

    def rsample(self, sample_shape: Sequence[int]) -> Tensor:
        return self.frame.colour(self.flow.rsample(torch.Size(sample_shape)).cpu().double())

    def log_prob(self, free: Tensor) -> Tensor:
        log_prob: Tensor = self.flow.log_prob(self.frame.whiten(free).to(self.like))
        return log_prob.cpu().double() - self.frame.log_det


def fit_modes(
    density: FreeDensity, candidates: list[Candidate], diagonal: bool
) -> tuple[ProposalMixture, int]:
    """Fit the best candidate, and each summit of some mass that no earlier fit covers.

    Returns their mixture, and the number of modes in it.
    """
    parts: list[StudentT] = []
    masses: list[float] = []
    for q, log_mass, is_summit in candidates:
        if parts and not (
            is_summit
            and len(parts) < MOST_MODES
            and log_mass > max(masses) - NEGLIGIBLE_NATS
            and not any(_covers(part, q) for part in parts)
        ):
            continue
        if diagonal:
            q = StudentT(q.loc, q.scale.norm(dim=1).diag(), q.df)
        q, log_mass = _fit(density, q, diagonal)
        if not any(_covers(part, q) for part in parts):
            parts.append(q)
            masses.append(log_mass)
    # Fits on one curved ridge can lie apart too, but within reach of each other's draws.
    reach = APART_SDS + math.sqrt(density.layout.size)
    modes = sum(
        all(earlier.whiten(part.loc).norm() > reach for earlier in parts[:i])
        for i, part in enumerate(parts)
    )
    for q, log_mass, is_summit in candidates:  # one fit cannot hold both a spike and its slab
        is_slab = all(_is_far_wider(q, part) for part in parts)
        is_spike = is_summit and all(_is_far_wider(part, q) for part in parts)
        if (is_spike or is_slab) and log_mass > max(masses) - SIDE_NATS:
            parts.append(q)
            masses.append(log_mass)
    shares = torch.tensor(masses, dtype=torch.float64).nan_to_num().softmax(0)
    return ProposalMixture(parts, 0.8 * shares + 0.2 / len(parts)), modes


def _covers(wide: StudentT, other: StudentT) -> bool:
    """Whether `wide`'s draws often fall where `other`'s do."""
    return bool(wide.whiten(other.loc).norm() < APART_SDS) and not _is_far_wider(wide, other)


def _is_far_wider(wide: StudentT, other: StudentT) -> bool:
    return bool(wide.log_det - other.log_det > APART_SDS + math.log(len(wide.loc)))


def _fit(density: FreeDensity, q: StudentT, diagonal: bool) -> tuple[StudentT, float]:
    """Take natural-gradient steps at each rate until they cancel. Also estimate the log mass."""
    rates, has_wall = list(RATES), not density.has_gradient
    for _ in range(density.affordable(25, 1)):
        steps, masses = [], []
        for _ in range(ROUND):
            step, log_weights, ess = _natural_gradient(density, q, has_wall)
            if not has_wall and log_weights.isneginf().double().mean() > WALL_SHARE:
                has_wall = True
                continue
            if ess > K / 2 and density.affordable(2, 1) == 1:  # good enough, for a dear density
                return q, log_weights.logsumexp(0).item() - math.log(K)
            if diagonal:
                step[1:] = step[1:].diagonal().diag()
            # A few effective draws cannot inform a whole matrix.
            step *= rates[0] * min(1, max(ess, ESS_TARGET * K) / len(q.loc))
            step /= max(1, step.norm().item() / LONGEST_STEP)
            if ess == 0:  # every draw fell beyond a wall
                step[1:] = -torch.eye(len(q.loc))
            q = StudentT(q.colour(step[0]), q.scale @ _triangle(step[1:]), q.df)
            steps.append(step)
            masses.append(log_weights.logsumexp(0).item() - math.log(K))
        taken = torch.stack(steps)
        net = taken.sum(0).square().sum()
        if net < SETTLED:
            break
        if net < 1.5 * taken.square().sum():  # no further than a random walk goes
            del rates[0]
            if not rates:
                break
    return q, fmean(masses)


@guards.unchecked()  # a poor fit costs only efficiency, since the weights correct it
def _natural_gradient(
    density: FreeDensity, q: StudentT, has_wall: bool
) -> tuple[Tensor, Tensor, float]:
    """The step for q's centre (row 0) and scale (the rest), in q's units; log-weights; the ESS."""
    size = len(q.loc)
    with torch.enable_grad():
        change = q.loc.new_zeros(size + 1, size, requires_grad=True)
        result = estimate(
            lambda white: density(q.colour(white)) + q.log_det,
            StudentT(change[0], _triangle(change[1:]), q.df),
            K=K,
            estimator="rws" if has_wall else "aisle_kl",
            ess_target=ESS_TARGET,
        )
        step = -torch.autograd.grad(result.loss, change)[0].nan_to_num(0, 0, 0)
    step[1:].diagonal().div_(2)  # a log-scale has twice the Fisher information of the rest
    return step.clamp(-1e100, 1e100), result.log_weights, result.ess.item()


def _triangle(change: Tensor) -> Tensor:
    return change.tril(-1) + change.diagonal().exp().diag()


@guards.unchecked()
def fit_flow(density: FreeDensity, module: nn.Module, q: ProposalMixture) -> ProposalMixture:
    """Train a user's flow until its bound stops rising, and mix it with the heavy-tailed q."""
    parameters = [p for p in module.parameters() if p.requires_grad]
    like = next(module.parameters(), torch.empty(0))

    def placed() -> Flow:
        return Flow(module(), q.parts[0], like)

    if parameters:
        optimiser, best, stalls = torch.optim.Adam(parameters, FLOW_RATE), -math.inf, 0
        for _ in range(FLOW_ROUNDS):
            bounds = []
            for _ in range(FLOW_ROUND):
                with torch.enable_grad():
                    result = estimate(density, placed(), K=FLOW_K, ess_target=ESS_TARGET)
                    optimiser.zero_grad()
                    result.loss.backward()
                if nn.utils.clip_grad_norm_(parameters, 10.0).isfinite():
                    optimiser.step()
                bounds.append(result.log_evidence.item() + (result.ess / FLOW_K).log().item())
            if fmean(bounds) < best + 0.01 and (stalls := stalls + 1) == 2:
                break
            best = max(best, fmean(bounds))
        optimiser.zero_grad()
    shares = torch.cat([0.25 * q.shares, q.shares.new_tensor([0.75])])
    return ProposalMixture([*q.parts, placed()], shares)


def check_flow(module: Any, size: int) -> None:
    """Refuse a proposal that is no module over free vectors."""
    q: Any = module() if isinstance(module, nn.Module) else None
    draws = q.rsample(torch.Size([3])) if hasattr(q, "rsample") else None
    if not (isinstance(draws, Tensor) and draws.shape == (3, size) and q.log_prob(draws).ndim == 1):
        raise TypeError(
            "proposal must be an AutoProposal, or a module whose call gives a distribution with "
            f"rsample over vectors of the {size} unconstrained values, like zuko.flows.MAF({size})."
        )
