"""Present a program as a `log_joint` and a proposal, whose draws have the axes (K, *batch, ...)."""

import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from operator import call
from typing import Any, cast

import pyro
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor

from aisle.inference import guards
from aisle.inference.drawing import Composite, draw_fixed, no_path
from aisle.inference.estimators.base import Estimator, ImpossiblePairing, has
from aisle.inference.protocols import Draw, Shape, is_straight_through
from aisle.pyro.particles import DrawFrom, OfOne, for_each
from aisle.pyro.program import (
    Choose,
    Program,
    Site,
    Tape,
    Values,
    given_or_drawn,
    other_noise,
    subsample_scale,
)
from aisle.pyro.survey import Plan, differs

NO_INVERSE = (
    "The guide has a flow with no inverse, so it gives its density only at its own draws, and this "
    "needs it elsewhere too. Use estimator='iwae' or 'elbo', or a flow that has an inverse."
)
# Keys for densities among the draws. A site's name is text.
_AT_DRAW: Any = 0
_AT_COPY: Any = 1


@dataclass
class Bridge:
    """Adds up the sites' terms for each row, and arranges each particle's values by rows."""

    program: Program
    plan: Plan
    rule: Estimator | None  # None if the bridge outlives a step, so that parameters may change
    groups: str | None = None  # the plate of the local level, if there are two
    scaled: bool = False  # whether each term keeps its own scale
    beta: float = 1.0
    rows: Any = None  # the batch's plates and the groups', as the latest run had them
    outside: Any = None  # the sum of the terms that depend on no latent
    has_run: bool = False  # whether the guide has, in this step

    @property
    def batch_scale(self) -> float:
        """N / B for the batch's plates."""
        return math.prod(subsample_scale(self.rows[name]) for name in self.plan.batch)

    def guide(self, choose: Choose) -> list[Site]:
        is_repeat, self.has_run = self.has_run and self.plan.has_buffers and self.rule, True
        with guards.modules_run() if is_repeat else nullcontext():  # which restores batch norm's
            sites = self.plan.checked(self.program.run(True, choose, self.program.tape), True)
        self.rows = {plate.name: plate for site in sites for plate in site.plates}
        return sites

    def sites(self, values: Values, draw: DrawFrom, tape: Tape) -> list[Site]:
        """The model's sites at one particle, after the guide's if its values need those."""
        guide = []
        if len(values) < len(self.plan.outlines[True]):
            guide = self.guide(given_or_drawn(values, draw))
            values = {site.name: site.value for site in guide}
        model = self.program.run(False, given_or_drawn(values, draw), tape)
        return guide + self.plan.checked(model, False)

    def pilot(self) -> list[Site]:
        """The sites of one more particle, which leaves the random state alone."""
        has_run = self.has_run
        with guards.without_trace(), other_noise():
            sites = self.sites({}, call, {})
        self.has_run = has_run
        return [site for site in sites if site.role != "deterministic"]

    def each(self, function: OfOne, z: Values, shape: Shape, part: str) -> Values:
        """`function` of each particle's values, in Pyro's layout. The particles have `shape`."""
        flat = {name: v.reshape(math.prod(shape), *v.shape[len(shape) :]) for name, v in z.items()}

        def unpacked(z: Values, draw: DrawFrom) -> Values:
            return function({name: self._unpack(name, value) for name, value in z.items()}, draw)

        results = for_each(unpacked, flat, math.prod(shape), self.plan.looped, part)
        return {name: value.reshape(shape + value.shape[1:]) for name, value in results.items()}

    def log_joint(self, z: Values, given: Values | None = None) -> Tensor:
        """The terms of z's level: the groups' if the global draws are `given`, or else the rest."""
        plan, shape, tape = self.plan, self.shape_of(z), Tape()

        def one(values: Values, draw: DrawFrom) -> Values:
            inside, outside, valid = [], [], {}
            for site in self.sites(values, draw, tape):
                if site.name in plan.unused and site.role == "prior" and not self.scaled:
                    site = site.unmasked()  # the prior integrates to 1 where the guide still draws
                if site.role in ("latent", "deterministic"):
                    continue
                if self.rule and site.name in plan.checked_data:  # validation is off in here
                    valid[f"site {site.name!r}"] = site.fn.support.check(site.value).all()
                if not plan.is_inside(site):
                    outside.append(site.sign * site.density(scaled=True).sum())
                elif (self.groups in site.dims) == (given is not None):
                    factor = site.sign * (1.0 if site.role == "observed" else self.beta)
                    term = self.by_rows(site, site.density(self.scaled))
                    inside.append(term if factor == 1 else factor * term)
            sums = {"inside": inside, "outside": outside}
            return valid | {name: sum(each[1:], each[0]) for name, each in sums.items() if each}

        found = self.each(one, self.with_given(z, given, shape), shape, "model")
        for name in found.keys() - {"inside", "outside"}:
            if not found[name].all():
                raise ValueError(f"The data at {name} lie outside its support. Check them.")
        # Within a step the first run's is kept, since a guard's later runs have no gradient.
        if given is None and (self.rule is None or self.outside is None):
            self.outside = found["outside"].mean() if "outside" in found else 0.0
        part = next(iter(z.values()))  # every global latent may be auxiliary
        return found.get("inside", part.new_zeros(part.shape[: len(shape) + len(plan.batch)]))

    def read_scales(self, allow_beta: bool = True) -> Any:
        """The scale that each row's sites share. A further one on all latents becomes `beta`."""
        plan = self.plan
        if not any(site.outline[-1] for site in plan.sites if plan.is_inside(site)):
            return 1.0
        sites = [site for site in self.pilot() if plan.is_inside(site)]
        first = next((site for site in sites if site.role == "observed"), sites[0])
        one = torch.ones_like(first.density().sum())
        scales = [one * site.own_scale for site in (first, *sites)]
        common = scales[0].expand(first.density().shape or scales[0].shape)
        for dim in set(range(-common.ndim, 0)) - {first.dims[plate] for plate in plan.batch}:
            common = common.narrow(dim, 0, 1)
        # A scale on the likelihood alone, or without a plate, may stand for a mini-batch.
        if allow_beta and plan.batch and not plan.groups and sites[0].outline[-1]:
            ratio = (scales[1] / common).flatten()[0].item()
            self.beta = 1.0 if math.isclose(ratio, 1, rel_tol=1e-6) else ratio
        for site, scale in zip(sites, scales[1:], strict=True):
            if differs(scale / common, one * (1.0 if site.role == "observed" else self.beta)).any():
                raise ImpossiblePairing(
                    f"The scale of site {site.name!r} is uneven, or is not that of {first.name!r}. "
                    "Weights allow one scale for all of a row's sites, and ELBO a further number "
                    "on all latents if they share a plate. For a mini-batch, give pyro.plate the "
                    "full size and a subsample. Or use ELBO with estimator='elbo'."
                )
        return common.reshape([common.shape[first.dims[plate]] for plate in plan.batch])

    def by_rows(self, site: Site, density: Tensor) -> Tensor:
        """Sum one particle's density over the axes whose rows share their weights."""
        dims = site.dims
        axes = [dims[plate] for plate in (*self.plan.batch, self.groups) if plate in dims]
        density = density.movedim(axes, list(range(len(axes))))
        return density.flatten(len(axes)).sum(-1) if density.ndim > len(axes) else density

    def pack(self, site: Site) -> Tensor:
        """A site's value, with the batch's axes first, and no empty ones between plates."""
        axes, empty = self._axes(site)
        value = site.value.expand(site.fn.batch_shape + site.fn.event_shape)
        return value.movedim(empty + axes, list(range(len(empty + axes))))[(0,) * len(empty)]

    def _unpack(self, name: str, value: Tensor) -> Tensor:
        axes, empty = self._axes(self.plan.latents[name])
        return value[(None,) * len(empty)].movedim(list(range(len(empty + axes))), empty + axes)

    def _axes(self, site: Site) -> tuple[list[int], list[int]]:
        """The axes of a site's plates, the batch's first, and the others that have length 1."""
        dims, shape = site.dims, site.fn.batch_shape
        plates = [plate for plate in (*self.plan.batch, self.groups, *dims) if plate in dims]
        axes = [len(shape) + dims[plate] for plate in dict.fromkeys(plates)]
        return axes, [axis for axis, size in enumerate(shape) if size == 1 and axis not in axes]

    def shape_of(self, z: Values) -> Shape:
        """The particles' axes. A caller's own draws may have any number, or none."""
        name, value = next(iter(z.items()))
        site = self.plan.latents[name]
        return tuple(value.shape[: value.ndim - site.value.ndim + len(self._axes(site)[1])])

    @staticmethod
    def with_given(z: Values, given: Values | None, shape: Shape) -> Values:
        return {n: g.expand(shape[0], *g.shape) for n, g in (given or {}).items()} | z


class Guide(Composite):
    """The proposal for some of the guide's latents, which may be `given` the others."""

    _validate_args = False  # the survey has checked how the axes line up
    runs_each_particle = True

    def __init__(self, bridge: Bridge, names: Iterable[str], given: Values | None = None) -> None:
        self.bridge, self._names, self._given = bridge, tuple(names), given
        self._drawn: Values = {}
        self.latest: Any = None  # what log_prob last gave

    def draw_parts(self, draw: Draw, shape: Shape) -> Values:
        bridge, rule, given = self.bridge, self.bridge.rule, self._given
        if not (rule and bridge.plan.is_guarded):
            self._guard(draw)
        is_fixed = draw is draw_fixed or bool(rule and not rule.needs_rsample)
        # A lone site's distribution cannot depend on z, so this run gives its score too.
        has_score = (
            rule and rule.needs_rsample and not has(rule, "plain") and len(bridge.plan.latents) == 1
        )

        def one(values: Values, own_draw: DrawFrom) -> Values:
            def drawn(fn: Any) -> Tensor:
                value = own_draw(fn)
                return value.detach() if is_fixed or is_straight_through(fn) else value

            sites = [
                s for s in bridge.guide(given_or_drawn(values, drawn)) if s.name in self._names
            ]
            found = {site.name: bridge.pack(site) for site in sites}
            if rule or not (bridge.plan.has_inverse or is_fixed):
                found[_AT_DRAW] = self._density(sites)
            if has_score and torch.is_grad_enabled():
                found[_AT_COPY] = self._density([s._replace(value=s.value.detach()) for s in sites])
            return found

        whole = (*shape, *bridge.shape_of(given)) if given else shape
        self._drawn = bridge.each(one, bridge.with_given({}, given, whole), whole, "guide")
        return {name: self._drawn[name] for name in self._names}

    def log_prob(self, z: Values) -> Tensor:
        bridge, drawn, shape = self.bridge, self._drawn, self.bridge.shape_of(z)

        def all_are(same: Callable[[Tensor, Tensor], bool]) -> bool:
            return all(same(z[name], drawn[name]) for name in self._names)

        def one(values: Values, draw: DrawFrom) -> Values:
            sites = bridge.guide(given_or_drawn(values, draw))
            return {"": self._density([site for site in sites if site.name in self._names])}

        if _AT_DRAW in drawn and all_are(
            lambda a, b: a is b or (not b.requires_grad and a.is_set_to(b))
        ):
            self.latest = drawn[_AT_DRAW]
        elif _AT_COPY in drawn and all_are(lambda a, b: not a.requires_grad and a.is_set_to(b)):
            self.latest = drawn[_AT_COPY]
        elif not bridge.plan.has_inverse:
            raise ImpossiblePairing(NO_INVERSE)
        else:
            self.latest = bridge.each(
                one, bridge.with_given(z, self._given, shape), shape, "guide"
            )[""]
        density: Tensor = self.latest
        return density

    def _density(self, sites: list[Site]) -> Tensor:
        bridge, terms = self.bridge, []
        for site in sites:
            density = site.density(bridge.scaled)
            if bridge.scaled and not bridge.plan.has_path:
                score = site.fn.log_prob(site.value)  # a draw's score has no scale and no mask
                density = density.detach() + (score - score.detach())
            terms.append(bridge.by_rows(site, density))
        return sum(terms[1:], terms[0])

    def _guard(self, draw: Draw) -> None:
        """Draw one particle as the estimator asks, since its guards can read nothing under vmap."""

        def guarded(name: str, fn: Any) -> Tensor:
            if name not in self._names:
                return cast(Tensor, fn()).detach()
            try:
                if type(fn).__call__ is TorchDistributionMixin.__call__:
                    return cast(Tensor, draw(fn, ()))
                if self.bridge.rule and self.bridge.rule.needs_rsample and not fn.has_rsample:
                    raise no_path(f"{type(fn).__name__} has no rsample")
                return cast(Tensor, fn())
            except ImpossiblePairing as error:
                raise ImpossiblePairing(f"At site {name!r}: {error}") from None

        program = self.bridge.program
        with other_noise(), guards.modules_run(), pyro.validation_enabled(False):
            self.bridge.plan.checked(program.run(True, guarded, program.tape), True)
