"""The new estimator: the mean of the gradients of aisle_kl and iwae_dreg."""

import aisle

# Each particle's path derivative has the coefficient (v + v²) / 2, where v is its weight.
halfway = aisle.Estimator("halfway", path_over_weight=lambda w: (1 + w.normalised) / 2)
