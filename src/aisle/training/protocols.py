"""The contracts of each kind of model, and of the proposal that goes with it.

Both are `torch.nn.Module`s, and x is a batch of rows. A model's kind follows from its methods:

    kind           model                           proposal.forward
    independent    JointModel or ModelInParts      RowProposal
    sequence       SequenceModel                   SequenceProposal
    hierarchy      HierarchyModel                  HierarchyProposal

The distributions that they return follow `inference/protocols.py`. A test holds
docs/own-model.md to this file.
"""

from collections.abc import Callable, Mapping
from typing import Any, Literal, Protocol, TypeGuard, TypeVar

from torch import Tensor

from aisle.data.rows import Rows
from aisle.inference.latents import Latents
from aisle.inference.protocols import Density, Proposal

P = TypeVar("P")


class JointModel(Protocol):
    def log_joint(self, z: Latents, x: Rows, /) -> Tensor:
        """log p(z, x), of shape (K, batch)."""


class ModelInParts(Protocol):
    """`beta` and iwae_gdreg need this form. Without a log_joint, the model gets their sum."""

    def prior(self, x: Rows, /) -> Density:
        """A distribution of z, whose log_prob has shape (K, batch). It may ignore x."""

    def log_likelihood(self, z: Latents, x: Rows, /) -> Tensor:
        """log p(x | z), of shape (K, batch)."""


class _Module(Protocol):
    __call__: Callable[..., Any]  # runs `forward` with the module's hooks


class RowProposal(_Module, Protocol):
    def forward(self, x: Rows, /) -> Proposal:
        """q(z | x), with batch shape (batch,)."""


class SequenceModel(Protocol):
    """A row is one sequence. With `model_memory`, both methods get the memory h after z."""

    def transition(self, t: int, z: Latents, x: Rows, /) -> Proposal:
        """p(z_t | z_{t-1}). At t = 0, z is None."""

    def log_likelihood(self, t: int, z: Latents, x: Rows, /) -> Tensor:
        """log p(x_t | z_t), of shape (K, batch)."""


class SequenceProposal(_Module, Protocol):
    def forward(self, x: Rows, /) -> Callable | tuple[Callable, Callable] | None:
        """A function from (t, z) to q(z_t), or that and its memory; None for the transition."""


class HierarchyModel(Protocol):
    """A row is one whole hierarchy, with global latents g and local latents z."""

    def log_prior(self, g: Latents, x: Rows, /) -> Tensor:
        """log p(g), of shape (K, batch)."""

    def log_groups(self, z: Latents, g: Latents, x: Rows, /) -> Tensor:
        """Each group's log p(z, x | g), of shape (local_K, K, batch, groups)."""


class HierarchyProposal(_Module, Protocol):
    def forward(self, x: Rows, /) -> tuple[Proposal, Callable[[Latents], Proposal]]:
        """q(g), with batch shape (batch,), and a function from g to q(z | g)."""


class LossModule(_Module, Protocol):
    """What `estimator._target_` may name in place of an estimator. It suits any kind of model."""

    def forward(self, model: Any, proposal: Any, x: Rows, *, K: int, rows: Tensor) -> Tensor:
        """The mean loss of the batch x, which has these numbers among the training rows."""


class OptionalMethods(Protocol):
    """What a model may add. Ask for each with `has_method`."""

    def metrics(self, proposal: Any, x: Rows, /) -> Mapping[str, Any]:
        """Numbers from training rows, which are logged as curves."""

    def held_out_metrics(self, proposal: Any, x: Rows, /) -> Mapping[str, Any]:
        """Numbers from validation rows, and at the end from test rows."""

    def figures(self, proposal: Any, x: Rows, /) -> Mapping[str, Any]:
        """matplotlib figures, by name."""

    def tables(self, proposal: Any, x: Rows, /) -> Mapping[str, Mapping[str, Any]]:
        """Tables by name, each a dict of columns."""

    def expected_observation(self, z: Latents, /) -> Tensor:
        """E[x | z], for reconstructions and imputed entries."""

    def column_parameters(self) -> Mapping[str, Tensor]:
        """Tensors with an entry for each of a table's columns."""

    def sample_latents(self, count: int, /) -> Latents:
        """Draws from the prior, for sample images."""

    def sample_joint(self, count: int, /) -> tuple[Latents, Rows]:
        """Draws of (z, x) from the model as it stands, for the sleep phase."""

    def exact_log_likelihood(self, x: Rows, /) -> Tensor | None:
        """Each row's log p(x), or None if it is unknown."""

    def without_maximum(self, x: Rows, /) -> list[str]:
        """A sentence for each part of the model that has no estimate on these rows."""

    def simulate(self, N: int, /) -> Any:
        """N rows, or all the splits at once, for data=synthetic."""

    def with_step_constants(self, x: Rows, /) -> Any:
        """For sequences: what the step functions get in place of x."""

    def lengths(self, x: Rows, /) -> Tensor:
        """For sequences: each row's number of steps."""

    def model_memory(self, t: int, z: Latents, h: Any, x: Rows, /) -> Any:
        """For sequences: the recurrent state."""


OptionalMethod = Literal[
    "metrics", "held_out_metrics", "figures", "tables", "expected_observation",
    "column_parameters", "sample_latents", "sample_joint", "exact_log_likelihood",
    "without_maximum", "simulate", "with_step_constants", "lengths", "model_memory",
]  # fmt: skip


def methods_of(protocol: object) -> list[str]:
    return [name for name in vars(protocol) if not name.startswith("_")]


def follows(model: object, protocol: Callable[..., P]) -> TypeGuard[P]:
    """Whether a model, or its class, has all the protocol's methods."""
    return all(hasattr(model, name) for name in methods_of(protocol))


def has_method(model: object, name: OptionalMethod) -> TypeGuard[OptionalMethods]:
    """Whether a model, or its class, has this optional method."""
    return hasattr(model, name)
