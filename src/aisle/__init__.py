"""Gradient estimators for importance-weighted latent-variable models."""

from aisle.inference.divergences import alpha_divergence, f_divergence
from aisle.inference.estimate import Estimate, estimate
from aisle.inference.estimator import Estimator
from aisle.inference.evidence import log_evidence
from aisle.inference.layered import Layered
from aisle.inference.pareto import pareto_k
from aisle.inference.posterior import Posterior, posterior
from aisle.inference.probe import GradientStatistics, probe_gradients
from aisle.inference.weights import Weights

__version__ = "0.1.0"

__all__ = [
    "Estimate",
    "Estimator",
    "GradientStatistics",
    "Layered",
    "Posterior",
    "Weights",
    "alpha_divergence",
    "estimate",
    "f_divergence",
    "log_evidence",
    "pareto_k",
    "posterior",
    "probe_gradients",
]
