"""Run a model or a guide once, as its author wrote it, and record its sites."""

import math
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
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
from aisle.inference.random_state import forked_random_state, random_state, set_random_state

Values = dict[str, Tensor]
Choose = Callable[[str, Any], Tensor]  # from a site's name and distribution to its value
# The random state at a run's start and after each of its draws. Runs that share one also share
# all their other noise, such as dropout.
Tape = dict[str, tuple]


class Changed(ValueError):
    """A run's sites differ from those that were surveyed."""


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
        kinds = Tensor if self.role == "observed" else Tensor | float
        bounds = _bounds(support_of(self.fn) if self.sign > 0 else None)
        for bound, is_beyond in zip(bounds, (torch.lt, torch.gt), strict=True):
            if isinstance(bound, kinds):
                beyond = is_beyond(self.value, bound)
                beyond = beyond.flatten(-self.fn.event_dim).any(-1) if self.fn.event_dim else beyond
                log_prob = torch.where(beyond & (log_prob != 0), -math.inf, log_prob)
        masked: Tensor = scale_and_mask(log_prob, self.scale if scaled else 1.0, self.mask)
        return masked

    def is_checked(self) -> bool:
        """Whether Pyro checks these data against a support that no parameter moves."""
        *outer, inner = with_bases(self.fn)
        support = support_of(self.fn) if self.role == "observed" and not _is_void(outer) else None
        is_fixed = not any(isinstance(bound, Tensor) for bound in _bounds(support))
        return support is not None and is_fixed and getattr(inner, "_validate_args", False)

    def unmasked(self) -> "Site":
        return self._replace(fn=_unmasked(self.fn), mask=None)


def _bounds(support: Any) -> list[Any]:
    return [getattr(elementwise(support), f"{side}_bound", None) for side in ("lower", "upper")]


def _is_void(layers: list[Any]) -> bool:
    return any(getattr(layer, "_mask", None) is False for layer in layers)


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
    """A model and a guide, with one step's arguments, subsamples and noise."""

    model: Callable
    guide: Callable
    args: tuple
    kwargs: dict
    from_prior: bool = False  # whether the guide is the model without its observations
    subsamples: Values = field(default_factory=dict)
    tape: Tape = field(default_factory=dict)  # the guide's

    def run(self, is_guide: bool, choose: Choose, tape: Tape) -> list[Site]:
        with (recorder := _Recorder(self, is_guide, choose, tape)):
            recorder.play("")
            try:
                (self.guide if is_guide else self.model)(*self.args, **self.kwargs)
            finally:
                recorder.pause()
        return list(recorder.sites.values())


@contextmanager
def other_noise() -> Iterator[None]:
    """A block that leaves the random state alone, and whose noise is not that of later draws."""
    with forked_random_state(), forked_random_state(int(torch.randint(2**62, (), device="cpu"))):
        yield


def _noise_state() -> tuple:
    return random_state(), np.random.get_state(), random.getstate()


def _set_noise_state(of_torch: list[Tensor], of_numpy: Any, of_python: tuple) -> None:
    set_random_state(of_torch)
    np.random.set_state(of_numpy)
    random.setstate(of_python)


class _Recorder(Messenger):
    def __init__(self, program: Program, is_guide: bool, choose: Choose, tape: Tape) -> None:
        super().__init__()
        self.program, self.is_guide, self.choose, self.tape = program, is_guide, choose, tape
        self.sites: dict[str, Site] = {}
        self._own_state: tuple | None = None

    def play(self, after: str) -> None:
        """Go on with the tape's noise from this place, or else record it."""
        if after in self.tape:
            self._own_state = _noise_state()
            _set_noise_state(*self.tape[after])
        else:
            self.tape[after] = _noise_state()

    def pause(self) -> None:
        if self._own_state:
            _set_noise_state(*self._own_state)
        self._own_state = None

    def _pyro_sample(self, message: Any) -> None:
        name, role = message["name"], self._role(message)
        if site_is_subsample(message):
            given = message["value"]
            if name not in self.program.subsamples:
                self.program.subsamples[name] = message["fn"]() if given is None else given
            message["value"] = kept = self.program.subsamples[name]
            is_own = self.is_guide and given is not None and given is not kept
            if is_own and not torch.equal(torch.as_tensor(given), torch.as_tensor(kept)):
                raise Changed(
                    f"The guide gives plate {name!r} another subsample each time that it runs. "
                    "Choose the rows outside it, and pass them as an argument."
                )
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
        if message["is_observed"] and is_point and _is_void(outer):
            return "deterministic"
        if self.is_guide and (is_point or (isinstance(fn, Unit) and fn.has_rsample)):
            return "point"
        return "observed" if message["is_observed"] else "latent" if self.is_guide else "prior"
