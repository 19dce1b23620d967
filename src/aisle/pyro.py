"""Run a Pyro model and its guide with aisle's estimators.

The guide's random sites are the proposal. Its `Delta` sites go with the model, so that a point
estimate gets the model's gradient. Particles lie in plates to the left of the program's own.

`_survey` finds by experiment which rows can have weights of their own, and refuses a program that
mixes up its particles. `_Bridge` then presents the program as a `log_joint` and a proposal.
"""

import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from operator import attrgetter
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from aisle.inference import guards
from aisle.inference.checks import check_count
from aisle.inference.drawing import Composite, draw_any
from aisle.inference.estimate import estimate
from aisle.inference.estimators.base import Estimator, ImpossiblePairing, has
from aisle.inference.estimators.table import ESTIMATORS, find_estimator
from aisle.inference.hierarchy.estimate import estimate_hierarchy
from aisle.inference.hierarchy.mini_batch import SCORE_ELBO
from aisle.inference.joint import Joint
from aisle.inference.latents import align_left
from aisle.inference.proposals.precision import full_precision
from aisle.inference.protocols import Draw, Shape, is_straight_through, support_of
from aisle.inference.random_state import forked_random_state, has_drawn_since, random_state
from aisle.inference.regularisation import Regularisation

try:
    import pyro
    from pyro.distributions import Delta, MaskedDistribution, Unit
    from pyro.distributions.util import scale_and_mask
    from pyro.poutine.messenger import Messenger
    from pyro.poutine.util import site_is_subsample
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "aisle.pyro needs Pyro. Install it with: pip install '.[pyro]'", name=error.name
    ) from error

__all__ = ["ELBO", "convert"]

Values = dict[str, Tensor]

_DIM = attrgetter("dim")
_MOST_PLANS = 200  # a sequence model needs one for each length
_PARTICLES = "aisle_particles"
_DECLARE = "Declare each axis with pyro.plate or to_event."
_BROADCAST = (
    "Particles add axes on the left of every draw. So index and sum from the right, as in "
    "z[..., i] and z.sum(-1, keepdim=True). With random weights w, write (x * w).sum(-1) in place "
    f"of nn.Linear. Use no batch norm on a draw. {_DECLARE}"
)


class ELBO(pyro.infer.ELBO):
    """A loss that stands wherever Pyro's `Trace_ELBO` does, with any of aisle's estimators.

    Its value is minus the K-particle bound, summed over rows; with "elbo" it is minus the ELBO.
    Each row of a plate that holds every latent has its own weights. Global latents beside a plate
    go through `estimate_hierarchy`. Where subsampling would scale a term inside the weights, it
    warns and uses the ELBO. The model and the guide must broadcast over particles, as for Pyro's
    `vectorize_particles=True`; calls 1, 10, 100 and every 1,000th check that, and that
    a plate's rows are independent.

    `poutine.scale` may weigh whole rows. Where every latent is in the rows' plate, one further
    number may scale all latents in both model and guide, as in KL warm-up. Other scales need
    "elbo". Enumeration is refused.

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
        self._plans: dict[tuple, tuple[list[_Plan], Any, Any]] = {}
        self._calls = 0

    def differentiable_loss(self, model: Any, guide: Any, /, *args: Any, **kwargs: Any) -> Tensor:
        """The loss as a tensor, whose gradient is the estimator's."""
        program = _Program(model, guide, args, kwargs)
        self._calls += 1
        # Initial parameters, such as zeros, can hide what a site depends on. So look again.
        if self._calls in (10, 100) or self._calls % 1000 == 0 or len(self._plans) > _MOST_PLANS:
            self._plans.clear()
        plans, *_ = self._plans.setdefault(program.key(), ([], model, guide))
        if plans:
            with suppress(_Changed):
                return self._loss(program, plans[-1])
        plans.append(_survey(program, plans))
        del plans[:-_MOST_PLANS]
        return self._loss(program, plans[-1])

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
        return vars(self) | {"_plans": {}}  # their keys may be functions that cannot be pickled

    def _get_trace(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Any:
        raise NotImplementedError("aisle's ELBO keeps no traces.")

    def _loss(self, program: "_Program", plan: "_Plan") -> Tensor:
        rule = find_estimator(self.estimator)
        bridge = _Bridge(program, plan, rule)
        if not plan.latents:
            terms = [site.sign * site.density(scaled=True).sum() for site in bridge.pilot()]
            return -sum(terms, torch.zeros(()))
        if has(rule, "elbo") and has(rule, "one_objective"):
            return self._elbo(bridge)
        if cause := plan.subsampled_within((*plan.batch, plan.groups)):
            warnings.warn(
                f"{cause} Importance weights would be wrong there, so this loss is the plain "
                f"ELBO, averaged over {self.K} draws. Give estimator='elbo' to silence this.",
                stacklevel=2,
            )
            return self._elbo(bridge)
        if has(rule, "redraws_prior"):
            raise ImpossiblePairing(f"{rule.name} cannot redraw a Pyro prior. Use iwae_dreg.")
        if plan.fault:
            raise ImpossiblePairing(f"{plan.fault} Or use estimator='elbo'.")
        scale = bridge.read_scales()
        losses = self._two_levels(bridge, rule) if plan.groups else self._one_level(bridge, rule)
        return (bridge.batch_scale * scale * losses).sum() - bridge.outside

    def _one_level(self, bridge: "_Bridge", rule: Estimator) -> Tensor:
        q = _Guide(bridge, bridge.plan.latents)

        def log_joint(z: Values) -> Tensor:
            value, draws = bridge.log_joint(z), list(z.values())
            if not has(rule, "one_objective"):
                cure = "the guide, or use estimator='iwae_dreg' or 'vimco'"
                guards.refuse_shared_parameters(rule.name, [value], [q.latest], draws, cure)
            return value

        # log_joint has β on the prior already, which leaves Joint to put it on log q.
        flat = SimpleNamespace(log_prob=lambda z: torch.zeros_like(q.latest))
        joint = log_joint if bridge.beta == 1 else Joint(flat, log_joint, bridge.beta)
        return estimate(joint, q, K=self.K, estimator=rule, **vars(self.regularisation)).losses

    def _two_levels(self, bridge: "_Bridge", rule: Estimator) -> Tensor:
        plan = bridge.plan
        bridge.groups = plan.groups
        local = [name for name, site in plan.latents.items() if plan.groups in site.dims]
        shared = [name for name in plan.latents if name not in local]
        if self.regularisation.active or not has(rule, "hierarchy"):
            raise ImpossiblePairing(
                f"Site {shared[0]!r} is global and {local[0]!r} is local. Two levels need "
                "aisle_kl, rws, iwae, iwae_dreg or elbo, with no ess_target or exponent."
            )
        rows = next(p for site in bridge.pilot() for p in site.plates if p.name == plan.groups)
        return estimate_hierarchy(
            bridge.log_joint,
            _Guide(bridge, shared),
            lambda z, g: bridge.log_joint(z, given=g),
            lambda g: _Guide(bridge, local, given=g),
            K=self.K,
            local_K=self.local_K or self.K,
            estimator=rule,
            total_groups=None if rows.size == rows.full_size else rows.full_size,
        ).losses

    def _elbo(self, bridge: "_Bridge") -> Tensor:
        """The ELBO is linear in each site's term, so every scale can stay on its own site."""
        rule = ESTIMATORS["elbo"]
        if not bridge.plan.has_path:
            rule = SCORE_ELBO if self.K > 1 else ESTIMATORS["reinforce"]
        bridge.rule, bridge.scaled = rule, True
        q = _Guide(bridge, bridge.plan.latents)
        result = estimate(bridge.log_joint, q, K=self.K, estimator=rule)
        gap = result.log_evidence - result.log_weights.mean(0)
        return (result.losses + gap.detach().nan_to_num(0, math.inf)).sum() - bridge.outside


def convert(model: Any, guide: Any, /, *args: Any, **kwargs: Any) -> tuple[Callable, Any]:
    """A Pyro program as `(log_joint, q)`, for `estimate`, `posterior`, `anneal` and the checks.

    A draw z is a dict of the guide's random sites, each of shape (K, *batch, *other plates,
    *event). The batch is the plates that hold every latent, if their rows are independent. An
    automatic guide draws unconstrained values: `q.constrained(z)` gives the model's own latent
    sites by name. A subsample is drawn once. `log_joint` leaves out a scale
    that all sites share. It spreads a term outside the batch's plates, such as a point estimate's
    prior, evenly over the rows.

    Args:
        model: a Pyro model.
        guide: its guide, or None to propose from the prior.
        args: the arguments of both, as are `kwargs`.
    """
    if guide is None:
        guide = pyro.poutine.block(model, hide_fn=lambda message: message["is_observed"])
    program = _Program(model, guide, args, kwargs)
    plan = _survey(program, [])
    if not plan.latents:
        raise ValueError("The guide has no random site. Use one that has, such as AutoNormal.")
    if cause := plan.subsampled_within(plan.batch):
        raise ImpossiblePairing(f"{cause} Give convert the whole data.")
    if plan.fault:
        raise ImpossiblePairing(plan.fault)
    bridge = _Bridge(program, plan, rule=None)
    scale = bridge.read_scales(allow_beta=False)

    def log_joint(z: Values) -> Tensor:
        value = bridge.log_joint(z)
        batch = value.shape[len(bridge.shape_of(z)) :]
        rows = bridge.batch_scale * (scale * value.new_ones(batch)).sum()
        return value + bridge.outside / rows

    return log_joint, _Guide(bridge, plan.latents)


# Running a program


class _Changed(ValueError):
    """A run differs from the one that was surveyed."""


class _Site(NamedTuple):
    """A sample statement. Its role is "latent" or "point" in the guide, and "prior", "observed"
    or "deterministic" in the model."""

    name: str
    role: str
    fn: Any
    value: Tensor
    plates: tuple[Any, ...]
    dims: dict[str, int]  # the axis of each vectorised plate, from left to right
    scale: Any
    mask: Any
    infer: dict

    @property
    def sign(self) -> int:
        return -1 if self.role in ("latent", "point") else 1

    @property
    def own_scale(self) -> Any:
        """What `poutine.scale` gave it, without the factors of subsampling."""
        return self.scale / math.prod(map(_subsample_scale, self.plates))

    @property
    def is_scaled(self) -> bool:
        return isinstance(self.scale, Tensor) or not math.isclose(self.own_scale, 1)

    @property
    def outline(self) -> tuple:
        """All that a plan relies on."""
        plates = tuple((p.name, p.dim, p.size == 1, _subsample_scale(p) != 1) for p in self.plates)
        return self.name, self.role, plates, self.is_scaled, self.mask is None, self.fn.event_dim

    def density(self, scaled: bool = False) -> Tensor:
        scale = self.scale if scaled else 1.0
        masked: Tensor = scale_and_mask(self.fn.log_prob(self.value), scale, self.mask)
        return masked


def _subsample_scale(plate: Any) -> float:
    return float((plate.full_size or plate.size) / plate.size)


def _layers(fn: Any) -> list[Any]:
    """A distribution, and those that it wraps."""
    return [fn, *_layers(fn.base_dist)] if hasattr(fn, "base_dist") else [fn]


class _Recorder(Messenger):
    """Records the sites of one run, and gives them the values that are already chosen."""

    def __init__(self, is_guide: bool, values: Values, subsamples: Values, draw: Callable) -> None:
        super().__init__()
        self.is_guide, self.values, self.subsamples, self.draw = is_guide, values, subsamples, draw
        self.sites: dict[str, _Site] = {}
        self.latest = "no site"

    def _pyro_sample(self, message: Any) -> None:
        name, fn = message["name"], message["fn"]
        if site_is_subsample(message):
            if not name.startswith(_PARTICLES):
                if name not in self.subsamples:
                    given = message["value"]
                    self.subsamples[name] = self.draw(fn) if given is None else given
                message["value"] = self.subsamples[name]
            return
        self.latest = f"site {name!r}"
        if (role := self._role(message)) == "latent":
            message["fn"] = fn = full_precision(fn)
        if role in ("latent", "prior") and name in self.values:
            message["value"] = self.values[name]
        elif role == "latent" and message["value"] is None:
            try:
                message["value"] = self.draw(fn)
            except ImpossiblePairing as error:
                raise ImpossiblePairing(f"At site {name!r}: {error}") from None

    def _pyro_post_sample(self, message: Any) -> None:
        if site_is_subsample(message):
            return
        if (name := message["name"]) in self.sites:
            raise ValueError(f"Two sites are named {name!r}. Rename one.")
        plates = tuple(p for p in message["cond_indep_stack"] if not p.name.startswith(_PARTICLES))
        dims = {p.name: p.dim for p in sorted((p for p in plates if p.vectorized), key=_DIM)}
        fn, value, *rest = (message[key] for key in ("fn", "value", "scale", "mask", "infer"))
        self.sites[name] = _Site(name, self._role(message), fn, value, plates, dims, *rest)

    def _role(self, message: Any) -> str:
        if message["infer"].get("_deterministic"):
            return "deterministic"
        if not self.is_guide:
            return "observed" if message["is_observed"] else "prior"
        fn = _layers(message["fn"])[-1]
        if isinstance(fn, Delta) or (isinstance(fn, Unit) and fn.has_rsample):
            return "point"
        if message["is_observed"]:
            raise ValueError(
                f"The guide observes site {message['name']!r}. Only the model may, and a guide's "
                "factor needs has_rsample=True. In place of a guide that runs the model, such as "
                "AutoNormalMessenger, use AutoNormal."
            )
        return "latent"


@dataclass
class _Program:
    """A model and a guide, with one step's arguments and subsamples."""

    model: Callable
    guide: Callable
    args: tuple
    kwargs: dict
    subsamples: Values = field(default_factory=dict)

    def key(self) -> tuple:
        """The functions, whether they are training, and which arguments are None or zero."""
        pair, arguments = (self.model, self.guide), dict(enumerate(self.args)) | self.kwargs
        return (
            *(f if isinstance(f, Hashable) else id(f) for f in pair),
            *(getattr(getattr(f, "__self__", f), "training", None) for f in pair),
            *(k for k, v in arguments.items() if isinstance(v, int | float | None) and not v),
        )

    def run(
        self,
        is_guide: bool,
        values: Values,
        shape: Shape = (),
        depth: int = 0,
        draw: Draw = draw_any,
        seed: int | None = None,
    ) -> list[_Site]:
        """The sites of one run. A seed fixes its other noise, such as dropout, but no draw."""
        seeds = count(0 if seed is None else _new_seed())

        def draw_site(fn: Any) -> Any:
            with _seeded(None if seed is None else next(seeds)):
                return draw(fn, ()) if isinstance(fn, torch.distributions.Distribution) else fn()

        recorder = _Recorder(is_guide, values, self.subsamples, draw_site)
        with _seeded(seed), recorder, ExitStack() as plates:
            for i, size in enumerate(reversed(shape)):
                plates.enter_context(pyro.plate(f"{_PARTICLES}_{i}", size, dim=-depth - 1 - i))
            try:
                (self.guide if is_guide else self.model)(*self.args, **self.kwargs)
            except Exception as error:
                error.add_note(f"The {'guide' if is_guide else 'model'} got to {recorder.latest}.")
                raise
        return [site for site in recorder.sites.values() if site.role != "deterministic"]

    def run_both(
        self, values: Values, shape: Shape = (), depth: int = 0, seed: int | None = None
    ) -> list[_Site]:
        sites = self.run(True, values, shape, depth, seed=seed)
        values = {site.name: site.value for site in sites}
        return sites + self.run(False, values, shape, depth, seed=seed)


def _new_seed() -> int:
    return int(torch.randint(2**31, (), device="cpu"))


@contextmanager
def _seeded(seed: int | None) -> Iterator[None]:
    if seed is None:
        yield
        return
    with forked_random_state(seed):
        yield


# Surveying it


@dataclass
class _Plan:
    """What a survey found."""

    sites: list[_Site]  # of a run without particles
    outlines: dict[int, list[tuple]]  # the guide's and the model's, by their sign
    latents: dict[str, _Site]
    depth: int  # Pyro's max_plate_nesting
    batch: tuple[str, ...] = ()  # the plates that hold every latent, and have independent rows
    groups: str | None = None  # a further such plate, which holds only some of the latents
    is_noisy: bool = False  # whether the guide has noise besides its sites
    fault: str | None = None  # why only the ELBO is right
    moving_supports: tuple[str, ...] = ()
    is_stale: bool = False

    @property
    def has_path(self) -> bool:
        fns = [site.fn for site in self.latents.values()]
        return all(fn.has_rsample and not is_straight_through(fn) for fn in fns)

    def is_inside(self, site: _Site) -> bool:
        """Whether the site's term goes in the weights. Any other depends on no latent."""
        return all(plate in site.dims for plate in self.batch)

    def subsampled_within(self, levels: Iterable[str | None]) -> str | None:
        """A sentence on a subsampled plate whose scale would lie inside the weights, if any."""
        for site in filter(self.is_inside, self.sites):
            for plate in site.plates:
                if plate.name not in levels and _subsample_scale(plate) != 1:
                    return (
                        f"Site {site.name!r} is in the subsampled plate {plate.name!r}, whose "
                        "rows have no independent latents of their own."
                    )
        return None


def _outlines(sites: list[_Site]) -> dict[int, list[tuple]]:
    return {sign: [site.outline for site in sites if site.sign == sign] for sign in (-1, 1)}


@torch.no_grad()
def _survey(program: _Program, known: list[_Plan]) -> _Plan:
    """The program's plan. One that is `known` is taken from that list."""
    sites = program.run_both({})
    outlines = _outlines(sites)
    for i, plan in enumerate(known):
        if plan.outlines == outlines and not plan.is_stale:
            return known.pop(i)
    _check_sites(sites)
    latents = {site.name: site for site in sites if site.role == "latent"}
    depth = max((-dim for site in sites for dim in site.dims.values()), default=0)
    plan = _Plan(sites, outlines, latents, depth)
    if not latents:
        return plan
    # A number of particles that is no axis's length cannot line up with one by accident.
    lengths = {length for site in sites for length in site.value.shape}
    K = next(K for K in count(5) if K not in lengths)
    with forked_random_state():
        trial = _Trial(program, plan, (K,))
        plates = {p.name: p for site in latents.values() for p in site.plates if p.vectorized}
        free = [name for name in plates if trial.has_independent_rows(name)]
        shared = [name for name in free if all(name in s.dims for s in latents.values())]
        plan.batch = tuple(sorted(shared, key=lambda name: plates[name].dim))
        others = [plates[name] for name in free if name not in shared]
        if others:
            plan.groups = max(others, key=lambda p: (_subsample_scale(p), p.size)).name
            _Trial(program, plan, (2, K))
        plan.fault = trial.fault_of_scales() or trial.fault_of_masks()
        plan.moving_supports = trial.moving_supports()
        state = random_state()
        program.run(True, {name: site.value for name, site in latents.items()})
        plan.is_noisy = trial.is_noisy or has_drawn_since(state)
    torch.clear_autocast_cache()  # it may hold weights that were cast without a gradient
    return plan


def _check_sites(sites: list[_Site]) -> None:
    guided = {site.name for site in sites if site.sign < 0}
    priors = {site.name for site in sites if site.role == "prior"}
    for site in sites:
        name, is_missing = site.name, site.role == "prior" and site.name not in guided
        if site.infer.get("enumerate") and (is_missing or site.role == "latent"):
            raise ValueError(
                f"Site {name!r} is marked for enumeration, which aisle does not do. Draw it in the "
                "guide without that mark, and use estimator='vimco' or 'rws'. Or sum it out in "
                "the model, as MixtureSameFamily does."
            )
        if is_missing:
            raise ValueError(f"The guide lacks the model's latent site {name!r}. Add it there.")
        if site.role == "latent" and name not in priors and not site.infer.get("is_auxiliary"):
            raise ValueError(f"The guide's site {name!r} is not latent in the model. Remove it.")
        if site.role == "latent":
            guards.refuse_rounded_draw(site.fn)
        has_path = site.role == "latent" and site.fn.has_rsample
        if has_path and torch.as_tensor(site.fn.score_parts(site.value).score_function).any():
            raise ValueError(
                f"The guide's site {name!r} is only partly reparametrised, as a rejection "
                "sampler is. Use a plain distribution, such as Gamma."
            )
        _checked(site, site.density(scaled=True), (), -min(site.dims.values(), default=0))


def _checked(site: _Site, density: Tensor, shape: Shape, depth: int) -> Tensor:
    """The density, with an axis for each level of particles and of plates, and no other."""
    density = density[(None,) * (len(shape) + depth - density.ndim)]
    density = density.squeeze(tuple(range(density.ndim - len(shape) - depth)))
    wanted = [*shape, *[1] * depth]
    for plate in site.plates:
        if plate.vectorized:
            wanted[plate.dim] = density.shape[plate.dim] if plate.size == -1 else plate.size
    if density.shape != tuple(wanted):
        raise ValueError(
            f"The log-density at site {site.name!r} has shape {tuple(density.shape)}, but its "
            f"particles and plates make {tuple(wanted)}. {_BROADCAST if shape else _DECLARE}"
        )
    return density


class _Trial:
    """Experiments on a run with particles. Making one checks that the program broadcasts."""

    def __init__(self, program: _Program, plan: _Plan, shape: Shape) -> None:
        self.program, self.plan, self.shape = program, plan, shape
        try:
            self.sites, others = (program.run_both({}, shape, plan.depth, seed=0) for _ in range(2))
            self.terms, self.other_terms = self._terms(self.sites), self._terms(others)
        except (RuntimeError, ValueError, IndexError, AssertionError) as error:
            if _BROADCAST in str(error):
                raise
            where = " ".join(getattr(error, "__notes__", ()))
            raise ValueError(
                f"The program does not broadcast over particles. {where} {_BROADCAST}"
            ) from error
        self.z, self.other = (
            {site.name: site.value for site in run if site.role == "latent"}
            for run in (self.sites, others)
        )
        last = (-1,) * len(shape)
        one = {n: self.z[n][last].reshape(site.value.shape) for n, site in plan.latents.items()}
        alone, again = (self._terms(program.run_both(one, seed=seed), ()) for seed in (0, 1))
        self.is_noisy = False  # whether the guide is
        first = torch.arange(shape[0]).reshape(-1, *[1] * (len(shape) + plan.depth - 1)) == 0
        moved = self._changes(dict.fromkeys(self.z, first))
        for i, site in enumerate(self.sites):
            is_noisy = bool(_differs(alone[i], again[i]).any())
            self.is_noisy |= is_noisy and site.sign < 0
            mixes = not is_noisy and _differs(alone[i], self.terms[i][last], 1e-3).any()
            if mixes or moved[i][1:].any():
                raise ValueError(f"Site {site.name!r} mixes up the particles. {_BROADCAST}")

    def has_independent_rows(self, plate: str) -> bool:
        """Whether new latents in some of the plate's rows leave every other term as it was."""
        members = [site for site in self.sites if site.role == "latent" and plate in site.dims]
        dim = members[0].dims[plate]
        if any(site.dims.get(plate, dim) != dim for site in self.sites):
            return False
        size = members[0].fn.batch_shape[dim]
        # Each particle changes other rows, and the second pass changes the rest.
        chosen = torch.rand(*self.shape, *[1] * (self.plan.depth + dim), size, *[1] * (-dim - 1))
        chosen = chosen.cpu().argsort(dim) < size // 2
        for rows in (chosen, ~chosen):
            changes = self._changes({site.name: rows for site in members})
            for site, changed in zip(self.sites, changes, strict=True):
                if (changed.cpu() & ~rows if plate in site.dims else changed).any():
                    return False
        return True

    def fault_of_scales(self) -> str | None:
        """What is wrong with the scales, as far as one run can tell."""
        seen: dict[str, float] = {}
        for site in self.sites:
            if isinstance(site.scale, Tensor) and site.scale.ndim > self.plan.depth:
                return f"The scale of site {site.name!r} depends on a draw. Make it a pyro.factor."
            for plate in site.plates:
                if seen.setdefault(plate.name, _subsample_scale(plate)) != _subsample_scale(plate):
                    return f"Plate {plate.name!r} has two sizes. Give model and guide the same."
        return None

    def fault_of_masks(self) -> str | None:
        """What is wrong with the masks on latents, if anything."""
        guide = {site.name: site for site in self.sites if site.sign < 0}
        for site in self.sites:
            if site.role == "prior" and isinstance(site.mask, Tensor):
                twin = guide[site.name]
                has_own = any(isinstance(fn, MaskedDistribution) for fn in _layers(twin.fn))
                if (twin.mask is None and not has_own) or (
                    ~site.mask & (twin.density() != 0)
                ).any():
                    return f"The model masks site {site.name!r}. Give it that mask in the guide."
        masked = {
            site.name: (self.terms[i] == 0) & (self.other_terms[i] == 0)
            for i, site in enumerate(self.sites)
            if site.role == "latent" and (self.terms[i] == 0).any()
        }
        changes = self._changes(masked) if masked else []
        for site, changed in zip(self.sites, changes, strict=False):
            if changed.any():
                return (
                    f"Site {site.name!r} depends on draws that the guide masks, at "
                    f"{next(iter(masked))!r} or a later site. Mask it too, or unmask them."
                )
        return None

    def moving_supports(self) -> tuple[str, ...]:
        """The latents whose bounds differ between rows or particles."""

        def moves(support: Any) -> bool:
            bounds = [value for value in vars(support).values() if isinstance(value, Tensor)]
            inner = hasattr(support, "base_constraint") and moves(support.base_constraint)
            return inner or any(bound.unique().numel() > 1 for bound in bounds)

        latents = [site for site in self.sites if site.role == "latent"]
        return tuple(s.name for s in latents if moves(support_of(s.fn) or SimpleNamespace()))

    def _changes(self, where: Values) -> list[Tensor]:
        """Which entries of each term change when these entries of the latents are drawn anew."""
        z = dict(self.z)
        for name, chosen in where.items():
            chosen = align_left(chosen, z[name]).to(z[name].device)
            z[name] = torch.where(chosen, self.other[name], z[name])
        with pyro.validation_enabled(False):  # a support may follow another latent
            terms = self._terms(self.program.run_both(z, self.shape, self.plan.depth, seed=0))
        return [_differs(new, old) for new, old in zip(terms, self.terms, strict=True)]

    def _terms(self, sites: list[_Site], shape: Shape | None = None) -> list[Tensor]:
        if _outlines(sites) != self.plan.outlines:
            raise _changed(sites, self.plan)
        shape, terms = self.shape if shape is None else shape, []
        for site in sites:
            try:
                terms.append(_checked(site, site.density(scaled=True), shape, self.plan.depth))
            except (RuntimeError, ValueError) as error:
                error.add_note(f"It failed at site {site.name!r}.")
                raise
        return terms


def _differs(a: Tensor, b: Tensor, tolerance: float = 1e-5) -> Tensor:
    if torch.is_autocast_enabled(a.device.type):
        tolerance *= 50
    return ~torch.isclose(a, b, rtol=tolerance, atol=tolerance, equal_nan=True)


def _changed(sites: list[_Site], plan: _Plan) -> _Changed:
    before = {outline for sign in {site.sign for site in sites} for outline in plan.outlines[sign]}
    names = sorted({outline[0] for outline in before ^ {site.outline for site in sites}})
    return _Changed(
        f"The sites {names} change between runs on the same arguments. Keep the program's "
        "structure fixed, and use poutine.mask in place of a branch on a draw."
    )


# Presenting it to the estimators


@dataclass
class _Bridge:
    """Translates between Pyro's axes and (K, *batch, *event), and adds up the sites' terms."""

    program: _Program
    plan: _Plan
    rule: Estimator | None  # None if the bridge outlives a step, so that parameters may change
    groups: str | None = None  # the plate of the local level, if there are two
    scaled: bool = False  # whether each term keeps its own scale
    beta: float = 1.0
    batch_scale: float = 1.0  # N / B for the batch's plates
    outside: Any = None  # the sum of the terms that depend on no latent

    def __post_init__(self) -> None:
        self.seed = _new_seed() if self.plan.is_noisy else None

    def run(
        self, is_guide: bool, values: Values, shape: Shape, draw: Draw = draw_any
    ) -> list[_Site]:
        seed = self.seed if is_guide else None
        is_replay = is_guide and seed is None and values.keys() >= self.plan.latents.keys()
        state = random_state() if is_replay else None
        sites = self.program.run(is_guide, values, shape, self.plan.depth, draw, seed)
        if state is not None and has_drawn_since(state):
            self.plan.is_noisy = True
            raise _Changed("The guide has gained noise, such as dropout. Start again.")
        if [site.outline for site in sites] != self.plan.outlines[-1 if is_guide else 1]:
            raise _changed(sites, self.plan)
        return sites

    def pilot(self) -> list[_Site]:
        """The sites of a run without particles."""
        sites = self.run(True, {}, ())
        return sites + self.run(False, {site.name: site.value for site in sites}, ())

    def read_scales(self, allow_beta: bool = True) -> Any:
        """The scale that each row's sites share. A further one on all latents becomes `beta`."""
        plan = self.plan
        if not any(site.is_scaled for site in plan.sites if plan.is_inside(site)):
            return 1.0
        sites = [site for site in self.pilot() if plan.is_inside(site)]
        first = next((site for site in sites if site.role == "observed"), sites[0])
        one = torch.ones_like(first.density().sum())
        scales = [one * site.own_scale for site in (first, *sites)]
        common = scales[0][(None,) * (plan.depth - scales[0].ndim)]
        for dim in set(range(-plan.depth, 0)) - {first.dims[plate] for plate in plan.batch}:
            common = common.narrow(dim, 0, 1)
        # Without a plate, a smaller scale on the latents may stand for a mini-batch.
        if allow_beta and plan.batch and not plan.groups:
            ratio = (scales[1] / common).flatten()[0].item()
            self.beta = 1.0 if math.isclose(ratio, 1, rel_tol=1e-6) else ratio
        for site, scale in zip(sites, scales[1:], strict=True):
            if _differs(scale / common, common.new_tensor(self._beta_of(site))).any():
                raise ImpossiblePairing(
                    f"The scale of site {site.name!r} is uneven, or is not that of {first.name!r}. "
                    "Weights allow one scale for all of a row's sites, and ELBO a further number "
                    "on all latents if they share a plate. For a mini-batch, give pyro.plate the "
                    "full size and a subsample. Or use ELBO with estimator='elbo'."
                )
        common = common.permute(self._order(first, 0))
        return common.reshape(common.shape[: len(plan.batch)])

    def log_joint(self, z: Values, given: Values | None = None) -> Tensor:
        """The terms of z's level: the groups' if the global draws are `given`, or else the rest."""
        plan, shape = self.plan, self.shape_of(z)
        sites = [site for site in self.replay(z, given) if site.role != "latent"]
        # Within a step the first run's is kept, since a guard's later runs have no gradient.
        if given is None and (self.rule is None or self.outside is None):
            self.outside = sum(self._constant(s, shape) for s in sites if not plan.is_inside(s))
        terms = []
        for site in filter(plan.is_inside, sites):
            if (self.groups in site.dims) == (given is not None):
                term = self.reduce(site, site.density(self.scaled), shape)
                factor = site.sign * self._beta_of(site)
                terms.append(term if factor == 1 else factor * term)
        if not terms:  # every global latent is auxiliary
            part = next(iter(z.values()))
            return part.new_zeros(part.shape[: len(shape) + len(plan.batch)])
        return sum(terms[1:], terms[0])

    def replay(self, z: Values, given: Values | None = None) -> list[_Site]:
        """The model's sites at z, after the guide's if those are needed for its values."""
        shape, values, sites = self.shape_of(z), self.unpack(z, given), []
        if len(values) < len(self.plan.outlines[-1]):
            sites = self.run(True, values, shape)
            values = {site.name: site.value for site in sites}
        return sites + self.run(False, values, shape)

    def reduce(self, site: _Site, density: Tensor, shape: Shape) -> Tensor:
        """Sum a site's density over the plates whose rows share their weights."""
        plan = self.plan
        density = _checked(site, density, shape, plan.depth).permute(self._order(site, len(shape)))
        self.batch_scale = math.prod(
            _subsample_scale(p) for p in site.plates if p.name in plan.batch
        )
        kept = density.shape[: len(shape) + len(plan.batch) + (self.groups in site.dims)]
        return density if kept == density.shape else density.reshape(*kept, -1).sum(-1)

    def pack(self, site: _Site, shape: Shape) -> Tensor:
        """A site's value, with the batch's axes first, and without other plates' empty ones."""
        value, lead = site.value, len(shape) + self.plan.depth
        value = value[(None,) * (lead + site.fn.event_dim - value.ndim)]
        value = value.expand(*shape, *value.shape[len(shape) :])
        value = value.permute([*self._order(site, len(shape)), *range(lead, value.ndim)])
        return value.reshape(value.shape[: len(shape) + len(site.dims)] + value.shape[lead:])

    def unpack(self, z: Values, given: Values | None = None) -> Values:
        """The draws as Pyro lays them out."""
        shape, values = self.shape_of(z), {}
        parts = {name: part.expand(shape[0], *part.shape) for name, part in (given or {}).items()}
        for name, value in (parts | z).items():
            site = self.plan.latents[name]
            for _ in range(self.plan.depth - len(site.dims)):
                value = value.unsqueeze(len(shape) + len(site.dims))
            order = self._order(site, len(shape))
            values[name] = value.movedim(list(range(len(order))), order)
        return values

    def shape_of(self, z: Values) -> Shape:
        """The particles' axes. A caller's own draws may have any number, or none."""
        name, value = next(iter(z.items()))
        site = self.plan.latents[name]
        return tuple(value.shape[: value.ndim - len(site.dims) - site.fn.event_dim])

    def _constant(self, site: _Site, shape: Shape) -> Tensor:
        """The whole term of a site that is the same for every particle."""
        term = _checked(site, site.density(scaled=True), shape, self.plan.depth)
        term = term.reshape(math.prod(shape), -1)
        if _differs(term, term[:1]).any():
            self.plan.is_stale = True
            raise _Changed(f"Site {site.name!r} has come to depend on latents. Start again.")
        return site.sign * term.mean(0).sum()

    def _order(self, site: _Site, particles: int) -> list[int]:
        """Pyro's axes as particles, batch, groups, the site's other plates, and the rest."""
        dims, lead = site.dims, particles + self.plan.depth
        plates = [plate for plate in (*self.plan.batch, self.groups, *dims) if plate in dims]
        return list(
            dict.fromkeys([*range(particles), *(lead + dims[p] for p in plates), *range(lead)])
        )

    def _beta_of(self, site: _Site) -> float:
        return 1.0 if site.role == "observed" else self.beta


class _Guide(Composite):
    """The proposal for some of the guide's latents, which may be `given` the others."""

    _validate_args = False  # the survey has checked how the axes line up

    def __init__(self, bridge: _Bridge, names: Iterable[str], given: Values | None = None) -> None:
        self._bridge, self._names, self._given = bridge, tuple(names), given
        self._drawn: tuple[Values, list[_Site]] | None = None
        self.latest: Any = None  # what log_prob last gave

    @property
    def named_parts(self) -> dict[str, Any]:
        """Each latent's distribution in one run, which tells its support."""
        plan = self._bridge.plan
        if plan.moving_supports:
            raise ImpossiblePairing(
                f"The bounds of site {plan.moving_supports[0]!r} are not the same for every draw "
                "and row. Use a guide that draws unconstrained values, such as AutoNormal."
            )
        return {name: plan.latents[name].fn for name in self._names}

    def constrained(self, z: Values) -> Values:
        """The model's latent sites at the draws z, by name."""
        bridge, shape = self._bridge, self._bridge.shape_of(z)
        sites = [site for site in bridge.replay(z) if site.role == "prior"]
        return {site.name: bridge.pack(site, shape) for site in sites}

    def log_prob(self, z: Values) -> Tensor:
        bridge, shape = self._bridge, self._bridge.shape_of(z)
        drawn, sites = self._drawn or ({}, [])
        if not all(z[name] is drawn.get(name) for name in self._names):
            values = bridge.unpack(z, self._given)
            if len(sites) == 1:  # a lone site's distribution cannot depend on z
                sites = [sites[0]._replace(value=values[sites[0].name])]
            else:
                sites = self._own(bridge.run(True, values, shape))
        terms = [bridge.reduce(site, self._density(site), shape) for site in sites]
        self.latest = total = sum(terms[1:], terms[0])
        return total

    def _density(self, site: _Site) -> Tensor:
        density = site.density(self._bridge.scaled)
        if not self._bridge.scaled or self._bridge.plan.has_path:
            return density
        score: Tensor = site.fn.log_prob(site.value)  # a draw's score has no scale and no mask
        return density.detach() + (score - score.detach())

    def draw_parts(self, draw: Draw, shape: Shape) -> Values:
        bridge, values = self._bridge, {}
        if self._given is not None:
            values = bridge.unpack({n: g.expand(*shape, *g.shape) for n, g in self._given.items()})
            shape = (*shape, *bridge.shape_of(self._given))
        sites = self._own(bridge.run(True, values, shape, draw))
        z = {site.name: bridge.pack(site, shape) for site in sites}
        if bridge.rule is not None:
            self._drawn = z, sites
        return z

    def _own(self, sites: list[_Site]) -> list[_Site]:
        return [site for site in sites if site.name in self._names]
