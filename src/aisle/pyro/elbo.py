"""`ELBO`: the loss for Pyro's SVI."""

import warnings
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import pyro
import torch
from torch import Tensor

from aisle.inference.checks import check_count
from aisle.inference.estimate import estimate
from aisle.inference.estimators.base import Estimator, ImpossiblePairing, has
from aisle.inference.estimators.catalogue import vr_iwae
from aisle.inference.estimators.table import ESTIMATORS, find_estimator
from aisle.inference.hierarchy.estimate import estimate_hierarchy
from aisle.inference.hierarchy.mini_batch import SCORE_ELBO
from aisle.inference.joint import Joint
from aisle.inference.regularisation import Regularisation
from aisle.pyro.batches import DataWatch
from aisle.pyro.bridge import NO_INVERSE, Bridge, Guide
from aisle.pyro.program import Changed, Program, subsample_scale
from aisle.pyro.survey import Enumerated, Plan, Survey, is_due

MOST_PLANS = 200  # a sequence model needs one for each length
PLAIN_ELBO = vr_iwae(1.0)


@dataclass
class _Known:
    """What the calls so far have shown of one model and guide."""

    functions: tuple  # held so that their ids stay their own
    plans: list[Plan] = field(default_factory=list)  # the latest last
    linked: set[str] = field(default_factory=set)
    looped: set[str] = field(default_factory=set)
    cause: str | None = None  # why its data forbid weights
    steps: int = 0
    needs_score: bool = False  # whether the ELBO's gradient must keep the score of a path's draws
    needs_pyro: bool = False  # whether only Trace_ELBO can run it

    def plan_of(self, program: Program, data: DataWatch) -> Plan:
        survey = Survey(program, self.looped)
        alike = [plan for plan in self.plans if plan.outlines == survey.plan.outlines]
        plan = alike[0] if alike else survey.complete(self.linked)
        if not alike and plan.latents and torch.is_grad_enabled():
            self.cause = self.cause or data.cause(survey)
        self.plans = [*(other for other in self.plans[-MOST_PLANS:] if other is not plan), plan]
        return plan


class ELBO(pyro.infer.ELBO):
    """A loss that takes the place of Pyro's `Trace_ELBO`, with any of aisle's estimators.

    Its value is minus the K-particle bound, summed over rows; with "elbo" it is minus the ELBO.
    The model and the guide run for one particle at a time, so they need not broadcast. Each row of
    a plate that holds every latent has its own weights. Global latents beside a plate go through
    `estimate_hierarchy`. Where a mini-batch would put a scaled term inside the weights, it warns
    and uses the ELBO.

    `poutine.scale` may weigh whole rows. Where every latent is in the rows' plate, one further
    number may scale all latents in both model and guide, as in KL warm-up. "elbo" takes every
    program that `Trace_ELBO` does, unless it asks for enumeration.

    Args:
        K: the number of particles.
        estimator: a name or an `Estimator`, other than "iwae_gdreg". A discrete guide needs one
            without a path, such as "vimco" or "rws".
        local_K: the number of local particles for each global one; by default K.
        ess_target: as in `estimate`.
        exponent: as in `estimate`.
        regularise: as in `estimate`.
    """

    def __init__(
        self,
        K: int = 16,
        estimator: str | Estimator = "iwae_dreg",
        *,
        local_K: int | None = None,
        ess_target: float | None = None,
        exponent: float | None = None,
        regularise: str = "both",
    ) -> None:
        check_count("K", K)
        check_count("local_K", K if local_K is None else local_K)
        find_estimator(estimator)
        super().__init__(num_particles=K)
        self.K, self.estimator, self.local_K = K, estimator, local_K
        self.regularisation = Regularisation(ess_target, exponent, regularise)
        self._known: dict[tuple, _Known] = {}
        self._data = DataWatch()  # for all programs, since a model may be wrapped anew at each step

    def differentiable_loss(self, model: Any, guide: Any, /, *args: Any, **kwargs: Any) -> Tensor:
        """The loss as a tensor, whose gradient is the estimator's."""
        if len(self._known) > MOST_PLANS:
            self._known.clear()
        known = self._known.setdefault(_key(model, guide), _Known((model, guide)))
        rule, cause = find_estimator(self.estimator), ""
        if not known.needs_pyro:
            try:
                return self._surveyed_loss(Program(model, guide, args, kwargs), known, rule)
            except Exception as error:
                if not _is_elbo(rule) or isinstance(error, Enumerated):
                    raise
                cause = str(error).partition(". ")[0]
        loss = pyro.infer.Trace_ELBO(self.K).differentiable_loss(model, guide, *args, **kwargs)
        if not known.needs_pyro:
            said = f"This loss is Pyro's own Trace_ELBO, which loops over the particles: {cause}."
            warnings.warn(said, stacklevel=2)
        known.needs_pyro = True
        return torch.as_tensor(loss)

    def loss(self, model: Any, guide: Any, /, *args: Any, **kwargs: Any) -> float:
        """The loss as a number."""
        with torch.no_grad():
            return self.differentiable_loss(model, guide, *args, **kwargs).item()

    def loss_and_grads(self, model: Any, guide: Any, /, *args: Any, **kwargs: Any) -> float:
        """The loss as a number, after adding its gradient to each parameter's `.grad`."""
        loss = self.differentiable_loss(model, guide, *args, **kwargs)
        if loss.requires_grad:
            loss.backward(retain_graph=self.retain_graph)
        return loss.item()

    def __getstate__(self) -> dict:
        # What it knows is of functions, which may not be pickled.
        return vars(self) | {"_known": {}, "_data": DataWatch()}

    def _get_trace(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Any:
        raise NotImplementedError("aisle's ELBO keeps no traces.")

    def _surveyed_loss(self, program: Program, known: _Known, rule: Estimator) -> Tensor:
        known.steps += torch.is_grad_enabled()
        if torch.is_grad_enabled() and is_due(known.steps):
            known.plans.clear()
        if known.plans:
            with suppress(Changed):
                return self._loss(Bridge(program, known.plans[-1], rule), known, rule)
        return self._loss(Bridge(program, known.plan_of(program, self._data), rule), known, rule)

    def _loss(self, bridge: Bridge, known: _Known, rule: Estimator) -> Tensor:
        plan = bridge.plan
        if not plan.latents:
            sites = bridge.sites({}, lambda fn: fn(), {})
            terms = [
                s.sign * s.density(scaled=True).sum() for s in sites if s.role != "deterministic"
            ]
            return -sum(terms, torch.zeros(()))
        has_some_path = plan.groups or any(site.fn.has_rsample for site in plan.latents.values())
        if _is_elbo(rule) and has_some_path and not plan.has_path:
            raise ImpossiblePairing("it gives discrete and other sites each their own gradient")
        cause = plan.subsampled_within(*plan.batch, plan.groups) or known.cause
        if cause and not _is_elbo(rule):
            warnings.warn(
                f"{cause} Importance weights would be wrong there, so this loss is the plain "
                f"ELBO, averaged over {self.K} draws. Give estimator='elbo' to silence this.",
                stacklevel=4,
            )
        loss = (
            self._elbo(bridge, known) if cause or _is_elbo(rule) else self._weighted(bridge, rule)
        )
        plan.is_guarded = torch.is_grad_enabled() or plan.is_guarded
        # A flow's caches could not be saved or copied while they hold vmap's tensors.
        if plan.has_flow:
            with torch.no_grad():
                bridge.pilot()
        return loss

    def _weighted(self, bridge: Bridge, rule: Estimator) -> Tensor:
        plan = bridge.plan
        if has(rule, "redraws_prior"):
            raise ImpossiblePairing(f"{rule.name} cannot redraw a Pyro prior. Use iwae_dreg.")
        if plan.fault:
            raise ImpossiblePairing(f"{plan.fault} Or use estimator='elbo'.")
        if not (plan.has_inverse or has(rule, "plain")):
            raise ImpossiblePairing(NO_INVERSE)
        scale = bridge.read_scales()
        losses = self._two_levels(bridge, rule) if plan.groups else self._one_level(bridge, rule)
        return (bridge.batch_scale * scale * losses).sum() - bridge.outside

    def _one_level(self, bridge: Bridge, rule: Estimator) -> Tensor:
        q = Guide(bridge, bridge.plan.latents)
        # log_joint has β on the prior already, which leaves Joint to put it on log q.
        flat = SimpleNamespace(log_prob=lambda z: torch.zeros_like(q.latest))
        joint = bridge.log_joint if bridge.beta == 1 else Joint(flat, bridge.log_joint, bridge.beta)
        return estimate(joint, q, K=self.K, estimator=rule, **vars(self.regularisation)).losses

    def _two_levels(self, bridge: Bridge, rule: Estimator) -> Tensor:
        plan = bridge.plan
        bridge.groups = plan.groups
        local = [name for name, site in plan.latents.items() if plan.groups in site.dims]
        shared = [name for name in plan.latents if name not in local]
        if self.regularisation.active or not has(rule, "hierarchy"):
            raise ImpossiblePairing(
                f"Site {shared[0]!r} is global and {local[0]!r} is local. Two levels need "
                "aisle_kl, rws, iwae, iwae_dreg or elbo, with no ess_target or exponent."
            )
        rows = next(p for p in plan.latents[local[0]].plates if p.name == plan.groups)
        if subsample_scale(rows) != 1:  # whose full size may have changed
            rows = next(p for site in bridge.pilot() for p in site.plates if p.name == plan.groups)
        return estimate_hierarchy(
            bridge.log_joint,
            Guide(bridge, shared),
            lambda z, g: bridge.log_joint(z, given=g),
            lambda g: Guide(bridge, local, given=g),
            K=self.K,
            local_K=self.local_K or self.K,
            estimator=rule,
            total_groups=None if subsample_scale(rows) == 1 else rows.full_size,
        ).losses

    def _elbo(self, bridge: Bridge, known: _Known) -> Tensor:
        """The ELBO is linear in each site's term, so every scale can stay on its own site."""
        plan = bridge.plan
        rule = PLAIN_ELBO if known.needs_score or not plan.has_inverse else ESTIMATORS["elbo"]
        if not plan.has_path:
            rule = SCORE_ELBO if self.K > 1 else ESTIMATORS["reinforce"]
        bridge.rule, bridge.scaled = rule, True
        try:
            result = estimate(
                bridge.log_joint, Guide(bridge, plan.latents), K=self.K, estimator=rule
            )
        except ImpossiblePairing:  # as for a support that moves
            if known.needs_score:
                raise
            known.needs_score = True
            return self._elbo(Bridge(bridge.program, plan, rule), known)
        gap = result.log_evidence - result.log_weights.mean(0)
        return (result.losses + gap.detach().nan_to_num(0, torch.inf)).sum() - bridge.outside


def _is_elbo(rule: Estimator) -> bool:
    return has(rule, "elbo") and has(rule, "one_objective")


def _key(*functions: Any) -> tuple:
    """The functions, and whether they are training."""
    modes = (getattr(getattr(f, "__self__", f), "training", None) for f in functions)
    return (*(f if isinstance(f, Hashable) else id(f) for f in functions), *modes)
