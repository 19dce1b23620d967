"""The states of a proposal's latents, as coordinates that a chain can move or a sum can visit.

A continuous latent becomes unconstrained numbers, through `biject_to`. A binary or categorical one
becomes *sites*, each of which holds a whole number below its count of values.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Independent,
    Transform,
    TransformedDistribution,
    biject_to,
    constraints,
)
from torch.nn.functional import one_hot

from aisle.inference import guards
from aisle.inference.drawing import draw_fixed
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.inference.latents import Latents, align_left, map_tensors
from aisle.inference.proposals.layered import Layered
from aisle.inference.proposals.precision import full_precision
from aisle.inference.proposals.stratified import Stratified, count_strata, weighing_density
from aisle.inference.protocols import (
    LogJoint,
    Proposal,
    elementwise,
    has_rsample,
    is_straight_through,
    named_parts,
    support_of,
)

# Takes one tensor's support and its value in the draw, and returns its new value.
Visit = Callable[[Any, Tensor], Tensor]

_LABEL = object()  # the support of a stratum's label, which stays as it was drawn


class Coordinates(NamedTuple):
    """Each particle's latents, with the axes (K, *batch, coordinate)."""

    position: Tensor  # the continuous ones, unconstrained
    sites: Tensor  # the discrete ones


class _Image(NamedTuple):
    """The support that a bijection makes of the real numbers."""

    bijection: Transform
    is_discrete: bool = False


class OnLatentsOf:
    """A distribution over the same latents as the proposal `like`, which tells their supports."""

    like: Proposal


class Space:
    """Converts between coordinates and latents that are shaped like the draw z from q."""

    def __init__(self, q: Proposal, z: Latents, log_q: Tensor) -> None:
        self.q, self.z, self.log_q = q, z, log_q
        self.shapes: list[torch.Size] = []  # of each continuous tensor, once unconstrained
        self.counts: list[int] = []  # of each site's values
        self.start = self.coordinates(z)

    def coordinates(self, z: Latents) -> Coordinates:
        lead, like = self.log_q.shape, self.log_q.detach()
        positions = [like.new_empty(*lead, 0, dtype=torch.float32)]
        sites = [like.new_empty(*lead, 0, dtype=torch.long)]
        self.shapes, self.counts = [], []

        def read(support: Any, part: Tensor) -> Tensor:
            if support is _LABEL:
                return part
            if not support.is_discrete:
                free = _bijection(support).inv(part)
                self.shapes.append(free.shape)
                positions.append(free.reshape(*lead, -1))
                return part
            least, count = _values(support, part)
            index = part.argmax(-1) if support is constraints.one_hot else part.long() - least
            sites.append(index.reshape(*lead, -1))
            self.counts += [count] * sites[-1].shape[-1]
            return part

        _rebuild(self.q, z, read)
        return Coordinates(torch.cat(positions, -1), torch.cat(sites, -1))

    def latents(self, at: Coordinates) -> tuple[Latents, Tensor | float]:
        """The latents at these coordinates, and the log-determinant of the map from `position`."""
        lead, shapes, log_dets = self.log_q.shape, iter(self.shapes), []
        positions = iter(at.position.split([s[len(lead) :].numel() for s in self.shapes], -1))
        sites = at.sites

        def write(support: Any, part: Tensor) -> Tensor:
            nonlocal sites
            if support is _LABEL:
                return part
            if not support.is_discrete:
                free = next(positions).reshape(next(shapes)).to(part.dtype)
                if support is constraints.real:
                    return free
                bijection = _bijection(support)
                with torch.no_grad():  # a value that overflows, or rounds onto an edge, is rejected
                    is_inside = bijection.inv(bijection(free).clone()).isfinite()
                value: Tensor = bijection(free := free.where(is_inside, 0))
                log_det = bijection.log_abs_det_jacobian(free, value).reshape(*lead, -1).sum(-1)
                log_dets.append(log_det.where(is_inside.reshape(*lead, -1).all(-1), -math.inf))
                return value
            least, count = _values(support, part)
            shape = part.shape[:-1] if support is constraints.one_hot else part.shape
            width = shape[len(lead) :].numel()
            index, sites = sites[..., :width].reshape(shape), sites[..., width:]
            value = one_hot(index, count) if support is constraints.one_hot else index + least
            return value.to(part.dtype)

        return _rebuild(self.q, self.z, write), sum(log_dets)


def count_states(q: Proposal) -> float:
    """How many values each observation's latents can take; infinite unless all are discrete."""
    try:
        space = drawn_space(full_precision(q), count_strata(q))
    except ImpossiblePairing:
        return math.inf
    return math.inf if space.shapes or isinstance(q, Stratified) else math.prod(space.counts)


@torch.no_grad()
def exact_log_evidence(log_joint: LogJoint, q: Proposal, chunk: int = 250) -> Tensor:
    """log p(x), summed over every state of discrete latents. q gives only their shapes."""
    states = int(count_states(q))
    space = drawn_space(full_precision(q), min(chunk, states))
    size, device = len(space.log_q), space.log_q.device
    counts = torch.tensor(space.counts, device=device)
    place_values = counts.cumprod(0) // counts
    total = torch.full_like(space.log_q[0], -math.inf)
    for first in range(0, states, size):
        numbers = align_left(torch.arange(first, first + size, device=device), space.start.sites)
        sites = (numbers // place_values % counts).expand_as(space.start.sites)
        z, _ = space.latents(space.start._replace(sites=sites))
        log_gamma, _ = guards.joint_density(log_joint, z, space.log_q)
        total = torch.logaddexp(total, log_gamma[: states - first].logsumexp(0))
    return total


def drawn_space(q: Proposal, K: int) -> Space:
    """The space of q's latents, with K of its draws as the start."""
    z = draw_fixed(q, (K,))
    return Space(q, z, weighing_density(q)(z))


def _rebuild(q: Proposal, z: Latents, visit: Visit) -> Latents:
    """Visit z's tensors in the order of their drawing, as a support may follow earlier layers."""
    if isinstance(q, OnLatentsOf):
        return _rebuild(q.like, z, visit)
    if isinstance(q, Stratified):
        if q.labelled:
            return visit(_LABEL, z[0]), _rebuild(q.components[0], z[1], visit)
        return _rebuild(q.components[0], z, visit)
    if isinstance(q, Layered):
        parts = iter(z.values() if isinstance(z, Mapping) else z)
        return q.draw_parts(lambda layer, _: _rebuild(layer, next(parts), visit), ())
    if (parts_by_name := named_parts(q)) is not None:
        return {name: _rebuild(part, z[name], visit) for name, part in parts_by_name.items()}
    support = _support(q)
    return map_tensors(lambda part: visit(support, part), z)


def _support(q: Proposal) -> Any:
    """q's support for each element. A flow declares none, and has all real numbers."""
    while isinstance(q, Independent):
        q = q.base_dist
    # Such a q declares only its last transform's range, which may be wider than its own.
    if (
        isinstance(q, TransformedDistribution)
        and type(q).support is TransformedDistribution.support
    ):
        base = _support(q.base_dist)
        ranges = [base, *(elementwise(transform.codomain) for transform in q.transforms)]
        if base.is_discrete or not all(transform.bijective for transform in q.transforms):
            raise _cannot_move("this TransformedDistribution is not a continuous bijection")
        if any(each is not constraints.real for each in ranges):
            return _Image(ComposeTransform([_bijection(base), *q.transforms]))
    support = elementwise(support_of(q))
    has_path = has_rsample(q) and not is_straight_through(q)
    if support is None and has_path:
        return constraints.real
    if support is None or (is_straight_through(q) and not support.is_discrete):
        raise _cannot_move(f"{type(q).__name__} does not declare which values it takes")
    return support


def _bijection(support: Any) -> Any:
    try:
        return support.bijection if isinstance(support, _Image) else biject_to(support)
    except NotImplementedError:
        raise _cannot_move(f"biject_to does not know the support {support}") from None


def _values(support: Any, part: Tensor) -> tuple[int, int]:
    """A discrete support's least value, and how many it has."""
    if support is constraints.boolean:
        return 0, 2
    if support is constraints.one_hot:
        return 0, part.shape[-1]
    least, most = (getattr(support, bound, None) for bound in ("lower_bound", "upper_bound"))
    if not (isinstance(least, int) and isinstance(most, int)):
        raise _cannot_move(f"its discrete support is {type(support).__name__.strip('_')}")
    return least, most - least + 1


def _cannot_move(cause: str) -> ImpossiblePairing:
    return ImpossiblePairing(
        f"Annealing moves continuous, binary and categorical latents, but {cause}. Give the "
        "proposal such a `support`, or use log_evidence with a large K."
    )
