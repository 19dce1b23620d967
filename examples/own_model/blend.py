"""An estimator of one's own: a blend of the two inclusive-KL gradients."""

import torch

import aisle


def blend(share: float) -> aisle.Estimator:
    return aisle.Estimator(
        "blend",
        path_over_weight=lambda w: torch.full_like(w.normalised, share),
        score=lambda w: (1 - share) * w.normalised,
    )
