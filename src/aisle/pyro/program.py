"""Run a model or a guide once, as its author wrote it, and record its sites."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from pyro.distributions import Delta, ImproperUniform, Independent, MaskedDistribution, Normal, Unit
from pyro.distributions import TransformedDistribution as Transformed
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from aisle.inference.proposals.precision import full_precision
from aisle.inference.protocols import elementwise, support_of, with_bases
from aisle.inference.random_state import random_state, set_random_state

Values = dict[str, Tensor]
Choose = Callable[[str, Any], Tensor]  # from a site's name and distribution to its value
# The random state at a run's start and after each of its draws. Runs that share one also share
# all their other noise, such as dropout.
Tape = dict[str, list[Tensor]]


class Site(NamedTuple):
    """A sample statement. Its role is "latent" or "point" in the guide, and "prior", "observed"
    or "deterministic" in the model."""

    name: str
    role: str
    fn: Any
    value: Tensor
    plates: tuple[Any, ...]
    scale: Any
    mask: Any
    infer: dict

    @property
    def dims(self) -> dict[str, int]:
        """The axis of each vectorised plate, from left to right."""
        plates = sorted((p for p in self.plates if p.vectorized), key=attrgetter("dim"))
        return {plate.name: plate.dim for plate in plates}

    @property
    def sign(self) -> int:
        return -1 if self.role in ("latent", "point") else 1

    @property
    def own_scale(self) -> Any:
        """What `poutine.scale` gave it, without the factors of subsampling."""
        return self.scale / math.prod(map(subsample_scale, self.plates))

    @property
    def outline(self) -> tuple:
        """All that a survey's findings rely on."""
        plates = tuple((p.name, p.dim, p.size == 1, subsample_scale(p) != 1) for p in self.plates)
        is_scaled = isinstance(self.scale, Tensor) or not math.isclose(self.own_scale, 1)
        return self.name, self.role, plates, self.mask is None, self.fn.event_dim, is_scaled

    def kept(self) -> Tensor | None:
        """Which entries of the value count, or None if the site has no tensor as its mask."""
        layers = [(f._mask, f) for f in with_bases(self.fn) if isinstance(f, MaskedDistribution)]
        kept = None
        for mask, fn in [(self.mask, self.fn), *layers]:
            if isinstance(mask, Tensor):
                own = mask[(..., *[None] * fn.event_dim)].expand_as(self.value)
                kept = own if kept is None else kept & own
        return kept

    def density(self, scaled: bool = False) -> Tensor:
        log_prob = self.fn.log_prob(self.value)
        # Validation is off, and outside their bounds many densities give an ordinary number.
        support = support_of(self.fn) if self.sign > 0 else None
        bounds = [
            getattr(elementwise(support), f"{side}_bound", None) for side in ("lower", "upper")
        ]
        if any(
            isinstance(b, Tensor if self.role == "observed" else Tensor | float) for b in bounds
        ):
            is_inside = support.check(self.value) | self.value.isnan().any()
            log_prob = torch.where(is_inside | (log_prob == 0), log_prob, -math.inf)
        masked: Tensor = scale_and_mask(log_prob, self.scale if scaled else 1.0, self.mask)
        return masked

    def unmasked(self) -> "Site":
        return self._replace(fn=_unmasked(self.fn), mask=None)


def given_or_drawn(values: Values, draw: Callable[[Any], Tensor]) -> Choose:
    return lambda name, fn: values[name] if name in values else draw(fn)


def subsample_scale(plate: Any) -> float:
    return float((plate.full_size or plate.size) / plate.size)


def _unmasked(fn: Any) -> Any:
    if isinstance(fn, torch.distributions.Independent):
        return Independent(_unmasked(fn.base_dist), fn.reinterpreted_batch_ndims)
    return _unmasked(fn.base_dist) if isinstance(fn, MaskedDistribution) else fn


def drawable(fn: Any) -> Any:
    """A prior as a proposal. One that is improper gives way to a normal on its support."""
    if not any(isinstance(layer, ImproperUniform) for layer in with_bases(fn)):
        return _unmasked(fn)
    shape = (bijection := biject_to(fn.support)).inverse_shape(fn.shape())
    base = Normal(torch.zeros(shape), 1.0).to_event(len(shape) - len(fn.batch_shape))
    return Transformed(base, bijection)


@dataclass
class Program:
    """A model and a guide, with one step's arguments and subsamples."""

    model: Callable
    guide: Callable
    args: tuple
    kwargs: dict
    from_prior: bool = False  # whether the guide is the model without its observations
    subsamples: Values = field(default_factory=dict)

    def run(self, is_guide: bool, choose: Choose, tape: Tape) -> list[Site]:
        with (recorder := _Recorder(self, is_guide, choose, tape)):
            recorder.play("")
            try:
                (self.guide if is_guide else self.model)(*self.args, **self.kwargs)
            finally:
                recorder.pause()
        return list(recorder.sites.values())


class _Recorder(Messenger):
    def __init__(self, program: Program, is_guide: bool, choose: Choose, tape: Tape) -> None:
        super().__init__()
        self.program, self.is_guide, self.choose, self.tape = program, is_guide, choose, tape
        self.sites: dict[str, Site] = {}
        self._own_state: list[Tensor] | None = None

    def play(self, after: str) -> None:
        """Go on with the tape's noise from this place, or else record it."""
        if after in self.tape:
            self._own_state = random_state()
            set_random_state(self.tape[after])
        else:
            self.tape[after] = random_state()

    def pause(self) -> None:
        if self._own_state:
            set_random_state(self._own_state)
        self._own_state = None

    def _pyro_sample(self, message: Any) -> None:
        name, role = message["name"], self._role(message)
        if site_is_subsample(message):
            if name not in self.program.subsamples:
                given = message["value"]
                self.program.subsamples[name] = message["fn"]() if given is None else given
            message["value"] = self.program.subsamples[name]
            self.pause()
            self.play(f"plate {name} {len(self.sites)}")
        elif role == "latent" and message["value"] is None:
            if self.program.from_prior:
                message["fn"] = drawable(message["fn"])
                message["mask"] = None
            message["fn"] = full_precision(message["fn"])
            self.pause()
            message["value"] = self.choose(name, message["fn"])
            self.play(name)
        elif role == "prior":
            message["value"] = self.choose(name, message["fn"])

    def _pyro_post_sample(self, message: Any) -> None:
        if not site_is_subsample(message):
            if (name := message["name"]) in self.sites:
                raise ValueError(f"Two sites are named {name!r}. Rename one.")
            parts = ("fn", "value", "cond_indep_stack", "scale", "mask", "infer")
            self.sites[name] = Site(name, self._role(message), *map(message.get, parts))

    def _role(self, message: Any) -> str:
        *outer, fn = with_bases(message["fn"])
        is_point = isinstance(fn, Delta)
        # Both pyro.deterministic and a reparametrisation leave an observed point with no density.
        is_void = any(getattr(layer, "_mask", None) is False for layer in outer)
        if message["is_observed"] and is_point and is_void:
            return "deterministic"
        if self.is_guide and (is_point or (isinstance(fn, Unit) and fn.has_rsample)):
            return "point"
        return "observed" if message["is_observed"] else "latent" if self.is_guide else "prior"
