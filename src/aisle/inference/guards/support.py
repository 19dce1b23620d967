"""Find a proposal whose support moves with its parameters."""

import warnings

from aisle.inference.estimators.base import Estimator, has
from aisle.inference.protocols import Proposal, support_of, with_bases
from aisle.inference.torch_compat import is_traced


def warn_of_moving_support(q: Proposal, estimator: Estimator) -> None:
    """Warn if q's bounds move with its parameters, which biases all but the plain forms."""
    if has(estimator, "plain") or is_traced():
        return
    support = support_of(with_bases(q)[-1])
    bounds = [getattr(support, side, None) for side in ("lower_bound", "upper_bound")]
    if any(getattr(bound, "requires_grad", False) for bound in bounds):
        warnings.warn(
            "The proposal's support depends on its parameters, which biases this estimator. "
            "Use estimator='iwae', or a proposal with a fixed support.",
            stacklevel=3,
        )
