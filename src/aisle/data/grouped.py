"""Pass between groups and their observations, whether the groups are padded or packed."""

from torch import Tensor

from aisle.data.rows import Packed

# Padded, the outcomes are (…, groups, observations), and their design (…, observations, terms).
GroupData = tuple[Tensor, Tensor] | Packed


def observations(x: GroupData) -> tuple[Tensor, Tensor]:
    """The outcomes and their design. Packed ones are shaped as one long group."""
    if isinstance(x, Packed):
        return x.outcomes.unsqueeze(-2), x.design.unsqueeze(-3)
    return x[0], x[1]


def for_each_observation(values: Tensor, x: GroupData) -> Tensor:
    """Spread the groups' values, of shape (…, groups), so that they broadcast with the outcomes."""
    if isinstance(x, Packed):
        return values.gather(-1, x.members.expand(*values.shape[:-1], -1)).unsqueeze(-2)
    return values[..., None]


def sum_by_group(values: Tensor, x: GroupData) -> Tensor:
    """Add up the observations' values, to shape (…, groups)."""
    if isinstance(x, Packed):
        values = values.squeeze(-2)
        sums = values.new_zeros(*values.shape[:-1], x.sizes.shape[-1])
        return sums.scatter_add(-1, x.members.expand_as(values), values)
    return values.sum(-1)
