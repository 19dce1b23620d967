"""The kinds of model, and how each makes particles.

A new kind is a contract in `protocols.py`, and a subclass of `Kind` with an entry in `KINDS`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, Generic, TypeVar, cast

import torch

from aisle.data.rows import Rows, count
from aisle.errors import InputError
from aisle.inference.call import Estimate
from aisle.inference.estimate import estimate
from aisle.inference.estimators.base import Estimator, has
from aisle.inference.hierarchy.estimate import check_hierarchy_estimator, estimate_hierarchy
from aisle.inference.joint import Joint
from aisle.inference.latents import Latents, tensors_in
from aisle.inference.sequences.estimate import check_sequence_estimator, estimate_sequence
from aisle.training.protocols import (
    HierarchyModel,
    HierarchyProposal,
    JointModel,
    ModelInParts,
    RowProposal,
    SequenceModel,
    SequenceProposal,
    follows,
    has_method,
    methods_of,
)

# These decide which random numbers a row gets when it is scored, and so every stored score.
CHUNK = 250  # particles that are drawn at once
PIECE = 2**20  # numbers in the rows that are scored at once, over all their particles


Model = TypeVar("Model")
ItsProposal = TypeVar("ItsProposal")


class Kind(ABC, Generic[Model, ItsProposal]):
    """What training and scoring need to know of a family of models."""

    protocol: type  # a model that follows it is of this kind
    # Whether `posterior` can weigh draws from proposal(x) by log_joint. Regularised weights, the
    # sleep phase and the built-in exports all need that.
    independent = False
    has_local_particles = False  # whether it reads local_K
    suits_gpu = True  # whether device=auto takes one
    suits_compiler = True  # whether compile=true tries
    piece = PIECE
    check_estimator: Callable[[Estimator], Any]  # raises ImpossiblePairing for an unfit estimator

    @abstractmethod
    def estimate(self, model: Model, proposal: ItsProposal, x: Rows, **options: Any) -> Estimate:
        """The estimate on a batch of rows."""

    def chunk(self, K: int, local_K: int | None) -> int:
        """How many of a score's K particles are drawn at once."""
        return min(K, max(1, CHUNK // (local_K or 1)))

    def length(self, model: Any, x: Rows) -> int:
        """The most steps that a particle takes on a row."""
        return 1

    @abstractmethod
    def trial_options(self, model: Any, x: Rows, size: int) -> dict[str, Any]:
        """Options that make `estimate` cheap to try, with this many steps or local particles."""


class Independent(Kind[JointModel, RowProposal]):
    """Each row has its own latents, and each particle is a separate draw of them."""

    protocol = JointModel
    independent = True
    check_estimator = staticmethod(lambda estimator: None)

    def estimate(
        self, model: JointModel, proposal: RowProposal, x: Rows, **options: Any
    ) -> Estimate:
        estimator, beta = options.get("estimator"), options.pop("beta", None)
        if beta is not None or (
            isinstance(estimator, Estimator) and has(estimator, "redraws_prior")
        ):
            return estimate(joint_of(cast(ModelInParts, model), x, beta), proposal(x), **options)
        return estimate(lambda z: model.log_joint(z, x), proposal(x), **options)

    def trial_options(self, model: Any, x: Rows, size: int) -> dict[str, Any]:
        return {"estimator": "rws"}  # it suits any proposal, so one trial serves every estimator


class Sequential(Kind[SequenceModel, SequenceProposal]):
    """Each row is a sequence, whose particles come from a filter."""

    protocol = SequenceModel
    piece = 16 * PIECE  # a step touches only a part of each row, and a small one is mostly overhead
    suits_gpu = False  # each time step launches its own small operations, one after another
    suits_compiler = False
    check_estimator = staticmethod(check_sequence_estimator)

    def estimate(
        self, model: SequenceModel, proposal: SequenceProposal, x: Rows, **options: Any
    ) -> Estimate:
        def given_x(method: Callable) -> Callable:
            return lambda *state: method(*state, shared)

        # A model may add to x what all its steps share. Like x, it lasts for one filter.
        shared = model.with_step_constants(x) if has_method(model, "with_step_constants") else x
        steps = proposal(x)
        steps, memory = steps if isinstance(steps, tuple) else (steps, None)
        return estimate_sequence(
            given_x(model.transition),
            given_x(model.log_likelihood),
            steps,
            model_memory=given_x(model.model_memory) if has_method(model, "model_memory") else None,
            proposal_memory=memory,
            keep_trajectories=False,
            batch_shape=(count(x),),
            **{"length": _lengths(model, x)} | options,
        )

    def chunk(self, K: int, local_K: int | None) -> int:
        return K  # a filter's particles depend on one another

    def length(self, model: Any, x: Rows) -> int:
        return int(torch.as_tensor(_lengths(model, x)).max())

    def trial_options(self, model: Any, x: Rows, size: int) -> dict[str, Any]:
        lengths = torch.as_tensor(_lengths(model, x)).clamp(max=size)
        return {"length": lengths if lengths.ndim else int(lengths)}


class Hierarchical(Kind[HierarchyModel, HierarchyProposal]):
    """Each row has global latents, and local ones for each of its groups."""

    protocol = HierarchyModel
    has_local_particles = True
    check_estimator = staticmethod(check_hierarchy_estimator)

    def estimate(
        self, model: HierarchyModel, proposal: HierarchyProposal, x: Rows, **options: Any
    ) -> Estimate:
        q, local_q = proposal(x)
        return estimate_hierarchy(
            lambda g: model.log_prior(g, x),
            q,
            lambda z, g: model.log_groups(z, g, x),
            local_q,
            **options,
        )

    def trial_options(self, model: Any, x: Rows, size: int) -> dict[str, Any]:
        return {"local_K": size}


KINDS: tuple[Kind, ...] = (Independent(), Sequential(), Hierarchical())
PARTS = methods_of(ModelInParts)
DENSITIES = [*methods_of(JointModel), *PARTS]


def kind_of(model: Any) -> Kind:
    """The first kind whose methods a model, or its class, has. By default it is `Independent`."""
    return next((kind for kind in KINDS if follows(model, kind.protocol)), KINDS[0])


def estimate_batch(model: Any, proposal: Any, x: Rows, **options: Any) -> Estimate:
    """Estimate on a batch x, for a sweep's model and proposal of any kind.

    It calls `estimate`, `estimate_sequence` or `estimate_hierarchy`, with the model's methods and
    with the `options`, such as `K` and `estimator`.
    """
    return kind_of(model).estimate(model, proposal, x, **options)


def joint_of(model: ModelInParts, x: Rows, beta: float | None = None) -> Joint:
    """The joint density of a model that gives its prior and likelihood apart."""
    return Joint(model.prior(x), lambda z: model.log_likelihood(z, x), 1 if beta is None else beta)


def has_parts(model: Any) -> bool:
    """Whether a model, or its class, gives its prior and likelihood apart."""
    parts = (getattr(model, name, None) for name in PARTS)
    return kind_of(model).independent and all(map(callable, parts))


def is_outdated(model: Any, method: str, by: Collection[str]) -> bool:
    """Whether a subclass overrides one of `by`, and inherits the `method` that goes with them."""
    owners = (model if isinstance(model, type) else type(model)).__mro__
    own = (vars(owner).keys() & {method, *by} for owner in owners)
    return method not in next(filter(None, own), {method})


def complete(model: Any) -> None:
    """Give a built model the log_joint that its parts imply. Refuse one that is of no kind."""
    if not follows(model, JointModel) and has_parts(model):
        model.log_joint = partial(_sum_of_parts, model)
    if not follows(model, kind_of(model).protocol):
        raise InputError(
            f"The model {type(model).__name__} needs a method log_joint(z, x), or both prior(x) "
            "and log_likelihood(z, x). A model of sequences has transition and log_likelihood "
            "instead, and one of two levels log_prior and log_groups."
        )


def _sum_of_parts(model: Any, z: Latents, x: Rows) -> Any:
    return joint_of(model, x)(z)


def _lengths(model: Any, x: Rows) -> Any:
    """Each row's steps, if the model tells them, or else one number for all."""
    return model.lengths(x) if has_method(model, "lengths") else tensors_in(x)[0].shape[1]
