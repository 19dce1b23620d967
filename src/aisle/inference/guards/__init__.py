"""The guards against a wrong gradient. The rest of the library enters them here alone.

    guarded      around a whole call of `estimate`: shared parameters, edges, batch norm, overflow
    draw         around drawing: point masses, moving supports, rounding, invalid parameters
    *_density    around a density: its shape, its noise, and writes to its argument

The other names serve the filter, the hierarchy and annealing, which assemble their own calls.
"""

from aisle.inference.guards.alignment import check_alignment
from aisle.inference.guards.call import guarded
from aisle.inference.guards.densities import (
    AGREEMENT_NATS,
    check_agreement,
    check_unchanged,
    checked_density,
    joint_density,
    proposal_density,
)
from aisle.inference.guards.draws import Drawn, draw, refuse_rounded_draw
from aisle.inference.guards.edges import refuse_hard_edge
from aisle.inference.guards.further_losses import refusing_if_discrete
from aisle.inference.guards.interaction import (
    particles_interact,
    refuse_batch_norm,
    refuse_unsteady_density,
)
from aisle.inference.guards.invalid_draws import watching_draws
from aisle.inference.guards.nesting import (
    BIASED_BY_INNER_CALL,
    has_biased_inner_call,
    inner_calls,
    within,
)
from aisle.inference.guards.probing import modules_run, without_trace
from aisle.inference.guards.shared_parameters import has_one_objective, refuse_shared_parameters
from aisle.inference.guards.switch import WrongGradient, is_checking, unchecked

__all__ = [
    "AGREEMENT_NATS",
    "BIASED_BY_INNER_CALL",
    "Drawn",
    "WrongGradient",
    "check_agreement",
    "check_alignment",
    "check_unchanged",
    "checked_density",
    "draw",
    "guarded",
    "has_biased_inner_call",
    "has_one_objective",
    "inner_calls",
    "is_checking",
    "joint_density",
    "modules_run",
    "particles_interact",
    "proposal_density",
    "refuse_batch_norm",
    "refuse_hard_edge",
    "refuse_rounded_draw",
    "refuse_shared_parameters",
    "refuse_unsteady_density",
    "refusing_if_discrete",
    "unchecked",
    "watching_draws",
    "within",
    "without_trace",
]
