"""Gradient estimators for importance-weighted latent-variable models."""

from aisle.lazy import lazy_names

__version__ = "0.2.0"

_HOMES = {
    "Joint": "inference.joint",
    "Stratified": "inference.stratified",
    "check_gradients": "inference.checking.check",
    "estimators": "estimators",
    "alpha_divergence": "inference.divergences",
    "f_divergence": "inference.divergences",
    "Estimate": "inference.estimate",
    "estimate": "inference.estimate",
    "estimate_sequence": "inference.sequences.estimate",
    "estimate_hierarchy": "inference.hierarchy.estimate",
    "Estimator": "inference.estimator",
    "log_evidence": "inference.evidence",
    "Layered": "inference.layered",
    "pareto_k": "inference.pareto",
    "Posterior": "inference.posterior",
    "posterior": "inference.posterior",
    "GradientStatistics": "inference.probe",
    "probe_gradients": "inference.probe",
    "Weights": "inference.weights",
}

__getattr__, __dir__, __all__ = lazy_names(__name__, _HOMES)
