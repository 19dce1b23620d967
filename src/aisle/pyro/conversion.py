"""`convert`: a program for the rest of the library, which `infer` takes without constraints."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from aisle.inference.drawing import draw_fixed
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.inference.proposals.auto import STARTING_DRAWS
from aisle.inference.protocols import Draw, Shape, elementwise
from aisle.inference.random_state import forked_random_state
from aisle.pyro.bridge import Bridge, Guide
from aisle.pyro.particles import DrawFrom, for_each
from aisle.pyro.program import Program, Site, Tape, Values, drawable
from aisle.pyro.survey import Survey, differs, is_due


def convert(model: Any, guide: Any, /, *args: Any, **kwargs: Any) -> tuple[Callable, Any]:
    """A Pyro program as `(log_joint, q)`, for `estimate`, `posterior`, `anneal` and the checks.

    A draw z is a dict of the guide's random sites, each of shape (K, *batch, *other plates,
    *event). The batch is the plates that hold every latent, if their rows are independent. An
    automatic guide draws unconstrained values: `q.constrained(z)` gives the model's own latent
    and deterministic sites by name. A subsample is drawn once. `log_joint` leaves out a scale that
    all sites share. It spreads a term outside the batch's plates, such as a point estimate's prior,
    evenly over the rows. Given the pair, `infer` uses the model alone.

    Args:
        model: a Pyro model.
        guide: its guide, or None to propose from the prior.
        args: the arguments of both, as are `kwargs`.
    """
    prior = pyro.poutine.block(model, hide_fn=lambda message: message["is_observed"])
    program = Program(model, prior if guide is None else guide, args, kwargs, guide is None)
    plan = Survey(program, set()).complete(set())
    if not plan.latents:
        raise ValueError("The guide has no random site. Use one that has, such as AutoNormal.")
    if cause := plan.subsampled_within(*plan.batch):
        raise ImpossiblePairing(f"{cause} Give convert the whole data.")
    if plan.fault:
        raise ImpossiblePairing(plan.fault)
    q = Converted(Bridge(program, plan, rule=None))
    return q.log_joint, q


class Converted(Guide):
    """A guide that outlives a step, with its model's density."""

    def __init__(self, bridge: Bridge) -> None:
        super().__init__(bridge, bridge.plan.latents)
        bridge.pilot()  # which tells the plates' sizes
        self._scale, self._steps = bridge.read_scales(allow_beta=False), 1

    def log_joint(self, z: Values) -> Tensor:
        bridge, value = self.bridge, self.bridge.log_joint(z)
        batch = value.shape[len(bridge.shape_of(z)) :]
        total: Tensor = value + bridge.outside / (
            bridge.batch_scale * (self._scale * value.new_ones(batch)).sum()
        )
        return total

    def draw_parts(self, draw: Draw, shape: Shape) -> Values:
        bridge, is_training = self.bridge, torch.is_grad_enabled() and draw is not draw_fixed
        self._steps += is_training
        if is_training:
            bridge.program.tape.clear()  # so that each step has its own dropout
        if is_training and bridge.plan.batch and self._steps > 2 and is_due(self._steps):
            now = Survey(bridge.program, bridge.plan.looped).complete(set())
            if set(bridge.plan.batch) - set(now.batch):
                raise ValueError("The rows have come to depend on one another. Call convert again.")
        return super().draw_parts(draw, shape)

    @property
    def named_parts(self) -> dict[str, Any]:
        """Each latent's distribution in one run, which tells its support."""
        parts = {name: site.fn for name, site in self.bridge.plan.latents.items()}
        for site in (site for site in self.bridge.pilot() if site.role == "latent"):
            now, then = (vars(elementwise(fn.support)) for fn in (site.fn, parts[site.name]))
            for name, bound in now.items():
                # A bound is laid out as Pyro has the site, and so must be the same for every row.
                if isinstance(bound, Tensor) and differs(bound, then[name].flatten()[0]).any():
                    raise ImpossiblePairing(
                        f"The bounds of site {site.name!r} are not the same for every draw and "
                        "row. Use infer, or a guide of unconstrained values, such as AutoNormal."
                    )
        return parts

    def constrained(self, z: Values) -> Values:
        """The model's latent and deterministic sites at the draws z, by name."""
        bridge, tape = self.bridge, Tape()
        return bridge.each(
            lambda values, draw: self._named(bridge.sites(values, draw, tape)),
            z,
            bridge.shape_of(z),
            "model",
        )

    def unconstrained(self, log_joint: Callable) -> SimpleNamespace:
        """For `infer`: the model's density of free values, their layout, and maps to its sites.

        Each site's bijection comes from its support in that very run, so bounds may follow draws.
        """
        if log_joint != self.log_joint:
            raise ValueError("Give infer both results of convert. Add any term with pyro.factor.")
        bridge = self.bridge

        def sites(free: Values, tape: Tape) -> tuple[list[Site], list[Tensor]]:
            log_dets = []

            def choose(name: str, fn: Any) -> Tensor:
                value: Tensor = (bijection := biject_to(fn.support))(free[name])
                log_dets.append(bijection.log_abs_det_jacobian(free[name], value).sum())
                return value

            return bridge.program.run(False, choose, tape), log_dets

        def density(free: Values, tape: Tape) -> Values:
            found, terms = sites(free, tape)
            for site in (site for site in found if site.role != "deterministic"):
                # A masked entry, which nothing reads, keeps its prior so that it integrates to 1.
                site = site.unmasked() if site.role == "prior" and site.kept() is not None else site
                terms.append(site.density().sum())
            return {"": sum(terms[1:], terms[0])}

        def mapped(function: Callable[[Values, Tape], Values], free: Values) -> Values:
            count, tape = len(next(iter(free.values()))), Tape()
            return for_each(
                lambda one, _: function(one, tape), free, count, bridge.plan.looped, "free"
            )

        def named(free: Values) -> Values:
            return mapped(lambda one, tape: self._named(sites(one, tape)[0]), free)

        def freed(z: Values, tape: Tape) -> Values:
            free = {}

            def choose(name: str, fn: Any) -> Tensor:
                value = z[name].reshape(fn.shape())
                free[name] = biject_to(fn.support).inv(value)
                return value

            bridge.program.run(False, choose, tape)
            return free

        latents, shapes = self._free_latents()
        return SimpleNamespace(
            log_joint=lambda free: mapped(density, free)[""],
            latents=latents,
            shapes=shapes,
            to_sites=named,
            from_sites=lambda z: mapped(freed, z),
        )

    def _free_latents(self) -> tuple[dict[str, Any], dict[str, tuple[int, ...]]]:
        """Each latent's free shape, with the prior's draws to start from; and its shape in Pyro."""
        supports, shapes = {}, {}

        def one(_: Values, draw: DrawFrom) -> Values:
            free = {}

            def choose(name: str, fn: Any) -> Tensor:
                supports[name], shapes[name] = elementwise(fn.support), tuple(fn.shape())
                if getattr(supports[name], "is_discrete", False):
                    raise ValueError(
                        f"Latent {name!r} is discrete. Sum it out in the model, or use anneal."
                    )
                free[name] = biject_to(fn.support).inv(value := draw(drawable(fn)))
                return value

            self.bridge.program.run(False, choose, tape)
            return free

        tape = Tape()
        with torch.no_grad(), forked_random_state(0):
            starts = for_each(one, {}, STARTING_DRAWS, {""}, "prior")
        return {
            name: SimpleNamespace(
                support=constraints.real,
                batch_shape=(),
                event_shape=draws.shape[1:],
                sample=lambda shape, draws=draws: draws,
                stands_for=supports[name],
            )
            for name, draws in starts.items()
        }, shapes

    def _named(self, sites: list[Site]) -> Values:
        return {
            site.name: site.value if site.infer.get("_deterministic") else self.bridge.pack(site)
            for site in sites
            if site.role in ("prior", "deterministic")
        }
