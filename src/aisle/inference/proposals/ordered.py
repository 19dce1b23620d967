"""Supports for vectors whose entries rise, such as a mixture's means or ordinal cut points."""

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to


class Ordered(constraints.Constraint):
    """Vectors whose entries strictly rise along the last axis."""

    event_dim = 1

    def __init__(self, is_positive: bool) -> None:
        self.is_positive = is_positive

    def check(self, value: Tensor) -> Tensor:
        rises = (value.diff() > 0).all(-1)
        return rises & (value[..., 0] > 0) if self.is_positive else rises


class _Rising(Transform):
    """Sums the exponentials of free values. The first is taken as it is, if it may be negative."""

    bijective, domain = True, constraints.real_vector

    def __init__(self, support: Ordered) -> None:
        super().__init__()
        self.codomain, self.first = support, 0 if support.is_positive else 1

    def _call(self, x: Tensor) -> Tensor:
        return torch.cat([x[..., : self.first], x[..., self.first :].exp()], -1).cumsum(-1)

    def _inverse(self, y: Tensor) -> Tensor:
        gaps = y.diff(prepend=torch.zeros_like(y[..., :1]))
        return torch.cat([gaps[..., : self.first], gaps[..., self.first :].log()], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x[..., self.first :].sum(-1)


biject_to.register(Ordered, _Rising)
transform_to.register(Ordered, _Rising)
ordered, positive_ordered = Ordered(is_positive=False), Ordered(is_positive=True)
