"""The kinds of model. Each has its own methods, and its own way to make particles."""

from collections.abc import Callable
from typing import Any, NamedTuple

from aisle.data.rows import Rows, count
from aisle.inference.estimate import Estimate, estimate
from aisle.inference.estimators.base import Estimator
from aisle.inference.hierarchy.estimate import check_hierarchy_estimator, estimate_hierarchy
from aisle.inference.latents import tensors_in
from aisle.inference.sequences.estimate import check_sequence_estimator, estimate_sequence


class Kind(NamedTuple):
    """`estimate` takes the model, the proposal, a batch of rows, and the estimate's options."""

    methods: tuple[str, ...]
    estimate: Callable[..., Estimate]
    check_estimator: Callable[[Estimator], Any]


def _independent(model: Any, proposal: Any, x: Rows, **options: Any) -> Estimate:
    return estimate(lambda z: model.log_joint(z, x), proposal(x), **options)


def _sequence(model: Any, proposal: Any, x: Rows, **options: Any) -> Estimate:
    def given_x(method: Callable) -> Callable:
        return lambda *state: method(*state, x)

    steps = proposal(x)
    steps, memory = steps if isinstance(steps, tuple) else (steps, None)
    return estimate_sequence(
        given_x(model.transition),
        given_x(model.log_likelihood),
        steps,
        model_memory=given_x(model.model_memory) if hasattr(model, "model_memory") else None,
        proposal_memory=memory,
        keep_trajectories=False,
        length=sequence_lengths(model, x),
        batch_shape=(count(x),),
        **options,
    )


def sequence_lengths(model: Any, x: Rows) -> Any:
    """Each row's steps, if the model tells them, or else one number for all."""
    return model.lengths(x) if hasattr(model, "lengths") else tensors_in(x)[0].shape[1]


def _hierarchy(model: Any, proposal: Any, x: Rows, **options: Any) -> Estimate:
    q, local_q = proposal(x)
    log_prior, log_groups = lambda g: model.log_prior(g, x), lambda z, g: model.log_groups(z, g, x)
    return estimate_hierarchy(log_prior, q, log_groups, local_q, **options)


INDEPENDENT = Kind(("log_joint",), _independent, lambda estimator: None)
SEQUENCE = Kind(("transition", "log_likelihood"), _sequence, check_sequence_estimator)
HIERARCHY = Kind(("log_prior", "log_groups"), _hierarchy, check_hierarchy_estimator)


def kind_of(model: Any) -> Kind:
    """Of a model or its class."""
    kinds = (INDEPENDENT, SEQUENCE, HIERARCHY)
    return next((k for k in kinds if all(hasattr(model, m) for m in k.methods)), INDEPENDENT)
