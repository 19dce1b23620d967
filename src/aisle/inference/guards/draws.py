"""Draw from a proposal one part at a time, and check each part."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from aisle.inference.drawing import Composite, draw_any, draw_fixed, is_made_of_parts
from aisle.inference.estimators.base import Estimator
from aisle.inference.guards.invalid_draws import DrawWatch, watching_draws
from aisle.inference.guards.overflow import Widened
from aisle.inference.guards.point_mass import learns_point_masses, refusing_point_mass
from aisle.inference.guards.rounding import is_torchs_own, unrounded
from aisle.inference.guards.support import warn_of_moving_support
from aisle.inference.latents import Latents, detached, floats_in
from aisle.inference.protocols import Draw, Proposal, Shape
from aisle.inference.torch_compat import is_traced


class Drawn(NamedTuple):
    z: Latents
    watch: DrawWatch  # its `spoil` turns a result into NaN if a GPU was given invalid parameters


def draw(q: Proposal, shape: Shape, how: Draw, estimator: Estimator | None = None) -> Drawn:
    """`how(q, shape)`, unless these draws would give the `estimator`, if any, a wrong gradient."""
    with watching_draws() as watch:
        z = _draw_part(how, estimator, [], q, shape)
    return Drawn(z, watch)


def _draw_part(
    how: Draw, estimator: Estimator | None, earlier: list[Tensor], q: Proposal, shape: Shape
) -> Latents:
    """Draw q, or each of its parts. `earlier` collects the draws so far."""
    if is_made_of_parts(q) and type(q).rsample is Composite.rsample:
        return q.draw_parts(lambda *part: _draw_part(how, estimator, earlier, *part), shape)
    if estimator is not None:
        warn_of_moving_support(q, estimator)
    if not _may_be_a_harmful_point_mass(q, estimator):
        z = unrounded(how, q, shape)
    elif how is draw_fixed:  # only a draw with a gradient shows that it has something to learn
        z = detached(refusing_point_mass(partial(unrounded, draw_any), q, shape, earlier))
    else:
        z = refusing_point_mass(partial(unrounded, how), q, shape, earlier)
    earlier.extend(floats_in(z))
    return z


def _may_be_a_harmful_point_mass(q: Proposal, estimator: Estimator | None) -> bool:
    if is_traced() or not torch.is_grad_enabled():  # no value can be read, or nothing is learned
        return False
    if estimator is not None and learns_point_masses(estimator):
        return False
    return not is_torchs_own(q) and not isinstance(q, Widened)
