"""Find which rows of a program can have weights of their own, and what forbids weights at all."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from operator import call
from typing import Any

import pyro
import torch
from pyro.util import check_site_shape
from torch import Tensor

from aisle.inference import guards
from aisle.inference.protocols import elementwise, is_straight_through, with_bases
from aisle.inference.torch_compat import parameters_behind
from aisle.pyro.particles import DrawFrom, for_each
from aisle.pyro.program import (
    Changed,
    Program,
    Site,
    Tape,
    Values,
    given_or_drawn,
    other_noise,
    subsample_scale,
)

AT_ONCE = 16  # particles of an experiment
# NaN passes through a link whose factor is still zero, and the others pass any threshold.
PROBES = (math.nan, 1e3, -1e3)


class Enumerated(ValueError):
    """A site is marked for enumeration."""


@dataclass
class Plan:
    """What a survey found."""

    sites: list[Site]  # of one run of the guide and the model
    outlines: dict[bool, list[tuple]]  # by whether they are the guide's
    looped: set[str]  # the parts that cannot run under vmap
    batch: tuple[str, ...] = ()  # the plates that hold every latent, and have independent rows
    groups: str | None = None  # a further such plate, which holds only some of the latents
    unused: set[str] = field(default_factory=set)  # priors whose masked entries nothing reads
    fault: str | None = None  # why only the ELBO is right
    has_inverse: bool = True  # whether the guide gives its density at other values than its draws
    has_buffers: bool = False
    is_guarded: bool = False  # whether the library's guards have seen the guide's draws

    def __post_init__(self) -> None:
        self.latents = {site.name: site for site in self.sites if site.role == "latent"}
        fns = [site.fn for site in self.latents.values()]
        self.has_path = all(fn.has_rsample and not is_straight_through(fn) for fn in fns)
        self.checked_data = {site.name for site in self.sites if site.is_checked()}
        self.has_flow = any(
            isinstance(transform, torch.nn.Module)
            for site in self.sites
            for layer in with_bases(site.fn)
            for transform in getattr(layer, "transforms", ())
        )

    def checked(self, sites: list[Site], is_guide: bool) -> list[Site]:
        if (now := [site.outline for site in sites]) != (then := self.outlines[is_guide]):
            raise Changed(
                f"The sites {sorted({outline[0] for outline in {*now} ^ {*then}})} change between "
                "runs on the same arguments. Use poutine.mask in place of a branch on a draw, or "
                "estimator='elbo'."
            )
        return sites

    def is_inside(self, site: Site) -> bool:
        """Whether the site's term goes in the weights. Any other depends on no latent."""
        return all(plate in site.dims for plate in self.batch)

    def subsampled_within(self, *levels: str | None) -> str | None:
        """A sentence on a subsampled plate whose scale would lie inside the weights, if any."""
        for site in filter(self.is_inside, self.sites):
            for plate in site.plates:
                if plate.name not in levels and subsample_scale(plate) != 1:
                    return (
                        f"Site {site.name!r} is in the subsampled plate {plate.name!r}, whose "
                        "rows have no independent latents of their own."
                    )
        return None


class Survey:
    """Experiments on one particle. Every run has the same noise, and leaves no trace."""

    def __init__(self, program: Program, looped: set[str]) -> None:
        self.program, self.tapes = program, (program.tape, Tape())
        # A vague prior's own draw may well be invalid.
        with (
            guards.without_trace(),
            other_noise(),
            pyro.validation_enabled(_validates() and not program.from_prior),
        ):
            with guards.modules_run() as with_buffers:
                guide, model = self.run({}, call)
            outlines = {True: [s.outline for s in guide], False: [s.outline for s in model]}
            sites = [site for site in guide + model if site.role != "deterministic"]
            _check_sites(guide, sites)
            self.densities = [_checked_density(site) for site in sites]
        self.plan = Plan(sites, outlines, looped, has_buffers=bool(with_buffers))
        self.z = {name: site.value.detach() for name, site in self.plan.latents.items()}

    def run(self, z: Values, draw: DrawFrom, changed: Values | None = None) -> list[list[Site]]:
        """The guide's sites and the model's. The model gets `changed` in place of some values."""
        guide = self.program.run(True, given_or_drawn(z, draw), self.tapes[0])
        given = {site.name: site.value for site in guide} | (changed or {})
        return [guide, self.program.run(False, given_or_drawn(given, draw), self.tapes[1])]

    def complete(self, linked: set[str]) -> Plan:
        """Fill in the plan. `linked` gathers the plates whose rows have ever interacted."""
        plan, latents = self.plan, self.plan.latents.values()
        if not latents:
            return plan
        with self.experimenting():
            plan.has_inverse = all(map(_has_inverse, latents))
            self._check_vmap()
            self.others = self.sites_at({})
            plates = {p.name: p for site in latents for p in site.plates if p.vectorized}
            linked |= {name for name in plates.keys() - linked if self._has_links(name)}
            plan.fault = self._fault_of_scales() or self._fault_of_masks()
        free = [plate for plate in plates.values() if plate.name not in linked]
        shared = [plate for plate in free if all(plate.name in site.dims for site in latents)]
        plan.batch = tuple(plate.name for plate in sorted(shared, key=lambda plate: plate.dim))
        if rest := [plate for plate in free if plate not in shared]:
            plan.groups = max(rest, key=lambda plate: (subsample_scale(plate), plate.size)).name
        return plan

    @property
    def parameters(self) -> list[Tensor]:
        moving = [*self.densities, *(site.value for site in self.plan.sites)]
        return [parameter for parameter in parameters_behind(moving) if not parameter.is_sparse]

    @contextmanager
    def experimenting(self, given: dict[Tensor, Tensor] | None = None) -> Iterator[None]:
        """Give parameters these values, or move them off zero, which may hide a dependence."""
        saved = {parameter: parameter.detach().clone() for parameter in self.parameters}
        try:
            with (
                guards.without_trace(),
                other_noise(),
                torch.no_grad(),
                pyro.validation_enabled(False),
            ):
                for parameter, value in saved.items():
                    parameter.data.add_((value == 0) * (0.05 + 0.1 * torch.rand_like(value)))
                    if given and parameter in given and given[parameter].shape == value.shape:
                        parameter.data.copy_(given[parameter])
                torch.clear_autocast_cache()
                yield
        finally:
            for parameter, value in saved.items():
                parameter.data.copy_(value)
            torch.clear_autocast_cache()  # it may hold weights that were cast without a gradient

    def sites_at(
        self, z: Values, draw: DrawFrom = call, changed: Values | None = None
    ) -> list[Site]:
        guide, model = self.run(z, draw, changed)
        sites = self.plan.checked(guide, True) + self.plan.checked(model, False)
        return [site for site in sites if site.role != "deterministic"]

    def terms(
        self, z: Values, draw: DrawFrom = call, changed: Values | None = None
    ) -> dict[Any, Tensor]:
        """Each site's density, by its place in the plan. A flow with no inverse has none."""
        numbered = enumerate(self.sites_at(z, draw, changed))
        has_inverse = self.plan.has_inverse
        return {i: s.density() for i, s in numbered if has_inverse or s.role != "latent"}

    def _check_vmap(self) -> None:
        """Loop if vmap gives other numbers, as it may where a program catches its errors."""
        plain, looped = self.terms(self.z), self.plan.looped
        twice = {name: torch.stack([value, value]) for name, value in self.z.items()}
        mapped = for_each(self.terms, twice, 2, looped, "model")
        if any(differs(mapped[i][0], plain[i], 1e-3).any() for i in plain):
            looped |= {"guide", "model"}

        def draws(z: Values, draw: DrawFrom) -> Values:
            sites = self.program.run(True, given_or_drawn(z, draw), self.tapes[0])
            return {site.name: site.value for site in sites if site.role == "latent"}

        if any(value.isnan().any() for value in for_each(draws, {}, 2, looped, "guide").values()):
            looped.update(["guide"] if not self.program.from_prior else [])

    def _has_links(self, plate: str) -> bool:
        """Whether any row's latents change a term of another row, or one outside the plate.

        Each binary digit of the rows' numbers splits them in two. So for every two rows, some
        particle changes the one and not the other.
        """
        sites = self.plan.sites
        members = [site for site in self.plan.latents.values() if plate in site.dims]
        dim = members[0].dims[plate]
        if any(site.dims.get(plate, dim) != dim for site in sites):
            return True
        if not self.plan.has_inverse and len(self.plan.latents) > 1:  # a link could not be seen
            return True
        size = members[0].fn.batch_shape[dim]
        digits = torch.arange(size) >> torch.arange(max(1, (size - 1).bit_length()))[:, None] & 1
        splits = torch.cat([digits == 1, digits == 0]).to(members[0].value.device)
        for probe in (None, *PROBES):
            for rows in splits.split(AT_ONCE - 1):
                rows = torch.cat([torch.zeros_like(rows[:1]), rows])  # the first changes nothing
                z = {name: value.expand(len(rows), *value.shape) for name, value in self.z.items()}
                for site in members:
                    chosen = _along(rows, z[site.name], dim - site.fn.event_dim)
                    z[site.name] = torch.where(chosen, self._other(site, probe), z[site.name])
                terms = self._probed(z, len(rows), may_fail=probe is not None)
                for index, term in terms.items():
                    is_moved = differs(term, term[:1]) | term[:1].isnan()
                    if plate in sites[index].dims:
                        is_moved = is_moved & ~_along(rows, term, dim)
                    if is_moved.any():
                        return True
        return False

    def _probed(self, z: Values, count: int, may_fail: bool) -> dict[Any, Tensor]:
        """The terms of several particles, or none if the program cannot take such odd values."""
        with suppress(Exception if may_fail else ()):  # type: ignore[arg-type]
            return for_each(self.terms, z, count, {"", *self.plan.looped}, "model")
        return {}

    def _other(self, site: Site, probe: float | None) -> Tensor:
        """Another value for a site: a second draw, a probe, or another of its states."""
        value = site.value.detach()
        if probe is None:
            return next(s.value for s in self.others if s[:2] == site[:2])
        if not is_straight_through(site.fn):
            return torch.full_like(value, probe)
        shift, top = (
            1 + PROBES.index(probe),
            getattr(elementwise(site.fn.support), "upper_bound", None),
        )
        if elementwise(site.fn.support) is torch.distributions.constraints.one_hot:
            return value.roll(shift, -1)
        if elementwise(site.fn.support) is torch.distributions.constraints.boolean:
            return torch.full_like(value, probe) if math.isnan(probe) else 1 - value
        return value + shift if top is None else (value + shift) % (top + 1)

    def _fault_of_scales(self) -> str | None:
        seen: dict[str, float] = {}
        for site, other in zip(self.sites_at(self.z), self.others, strict=True):
            if differs(torch.as_tensor(site.scale), torch.as_tensor(other.scale)).any():
                return f"The scale of site {site.name!r} depends on a draw. Make it a pyro.factor."
            for plate in site.plates:
                if seen.setdefault(plate.name, subsample_scale(plate)) != subsample_scale(plate):
                    return f"Plate {plate.name!r} has two sizes. Give model and guide the same."
        return None

    def _fault_of_masks(self) -> str | None:
        """A masked entry of a latent has no density, so nothing may depend on it."""
        guide = {site.name: site for site in self.plan.sites if site.sign < 0}
        plain = self.terms(self.z)
        for site in (site for site in self.plan.sites if site.role == "prior"):
            in_model, in_guide = site.kept(), guide[site.name].kept()
            if in_guide is not None and (in_model is None or (in_model != in_guide).any()):
                return f"The guide masks site {site.name!r}. Give it the same mask in the model."
            if in_model is None:
                continue
            now = {s.name: s.value for s in self.run(self.z, call)[0]}[site.name]
            changed = {site.name: torch.where(in_model, now, self._other(site, None))}
            for index, term in self.terms(self.z, call, changed).items():
                if differs(term, plain[index]).any():
                    return (
                        f"Site {self.plan.sites[index].name!r} depends on masked draws of "
                        f"{site.name!r}. Mask it too, or unmask them."
                    )
            if in_guide is None:
                self.plan.unused.add(site.name)
        return None


def is_due(step: int) -> bool:
    """Whether to survey again at this step, since a branch in the program may have changed."""
    return step in (1, 2, 10) or step % 100 == 0


def differs(a: Tensor, b: Tensor, tolerance: float = 1e-5) -> Tensor:
    if torch.is_autocast_enabled(a.device.type):
        tolerance *= 50
    return ~torch.isclose(a, b, rtol=tolerance, atol=tolerance, equal_nan=True)


def _along(rows: Tensor, like: Tensor, dim: int) -> Tensor:
    """A mask of shape (particles, rows), with the rows along this axis of `like`."""
    shape = [len(rows), *[1] * (like.ndim - 1)]
    shape[dim] = -1
    return rows.view(shape)


def _validates() -> bool:
    return bool(pyro.distributions.is_validation_enabled())


def _has_inverse(site: Site) -> bool:
    try:
        site.fn.log_prob(site.value.clone())
    except (KeyError, NotImplementedError):
        return False
    return True


def _checked_density(site: Site) -> Tensor:
    density = site.density(scaled=True)
    if _validates():
        parts = {"log_prob": density, "cond_indep_stack": site.plates}
        check_site_shape(site._asdict() | parts, math.inf)
    return density


def _check_sites(guide: list[Site], sites: list[Site]) -> None:
    guided = {site.name for site in guide}
    priors = {site.name for site in sites if site.role == "prior"}
    for site in sites:
        if site.infer.get("enumerate") and (site.role == "latent" or site.name in priors - guided):
            raise Enumerated(
                f"Site {site.name!r} is marked for enumeration, which aisle does not do. Draw it "
                "in the guide without that mark, and use estimator='vimco' or 'rws'. Or sum it out "
                "in the model, as MixtureSameFamily does."
            )
    for name in priors - guided:
        raise ValueError(f"The guide lacks the model's latent site {name!r}. Add it there.")
    for site in guide:
        if site.role == "observed":
            raise ValueError(
                f"The guide observes site {site.name!r}. Only the model may, and a guide's factor "
                "needs has_rsample=True. In place of a guide that runs the model, such as "
                "AutoNormalMessenger, use AutoNormal. Or use estimator='elbo'."
            )
        if site.role == "latent":
            if site.name not in priors and not site.infer.get("is_auxiliary"):
                raise ValueError(
                    f"The guide's site {site.name!r} is not latent in the model. Remove it."
                )
            guards.refuse_rounded_draw(site.fn)
            score = site.fn.score_parts(site.value).score_function
            if site.fn.has_rsample and torch.as_tensor(score).any():
                raise ValueError(
                    f"The guide's site {site.name!r} is only partly reparametrised, as a rejection "
                    "sampler is. Use a plain distribution, such as Gamma, or estimator='elbo'."
                )
