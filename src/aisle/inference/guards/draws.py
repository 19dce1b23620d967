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
from aisle.inference.guards.support import refuse_moving_support
from aisle.inference.latents import Latents, detached, floats_in
from aisle.inference.protocols import Draw, Proposal, Shape, rounds_its_draws
from aisle.inference.torch_compat import is_traced


class Drawn(NamedTuple):
    z: Latents
    watch: DrawWatch  # its `spoil` turns a result into NaN if a GPU was given invalid parameters


def draw(
    q: Proposal, shape: Shape, how: Draw, estimator: Estimator | None = None, given: Latents = ()
) -> Drawn:
    """`how(q, shape)`, unless these draws would give the `estimator`, if any, a wrong gradient.

    `given` holds the other draws on which q depends.
    """
    with watching_draws() as watch:
        z = _draw_part(how, estimator, floats_in(given), q, shape)
    return Drawn(z, watch)


def _draw_part(
    how: Draw, estimator: Estimator | None, earlier: list[Tensor], q: Proposal, shape: Shape
) -> Latents:
    """Draw q, or each of its parts. `earlier` collects the draws so far."""
    if is_made_of_parts(q) and type(q).rsample is Composite.rsample:
        return q.draw_parts(lambda *part: _draw_part(how, estimator, earlier, *part), shape)
    refuse_rounded_draw(q)
    if estimator is not None:
        refuse_moving_support(q, estimator, earlier)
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


def refuse_rounded_draw(q: Proposal) -> None:
    """Refuse a rounded draw whose log_prob is the density of the relaxed draw behind it."""
    if name := rounds_its_draws(q):
        raise ValueError(
            f"{name} is straight-through: it gives the density of "
            "another value than the one that it draws, so no weight or gradient is right. Use "
            "Bernoulli or OneHotCategorical, with estimator='vimco' or 'rws'."
        )
