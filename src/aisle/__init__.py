"""Gradient estimators for importance-weighted latent-variable models."""

from aisle.system.lazy import lazy_names

__version__ = "0.4.0"

_HOMES = {
    "AutoProposal": "inference.proposals.auto",
    "infer": "inference.automatic.infer",
    "evidence_from_draws": "inference.automatic.from_draws",
    "ordered": "inference.proposals.ordered",
    "positive_ordered": "inference.proposals.ordered",
    "Joint": "inference.joint",
    "Stratified": "inference.proposals.stratified",
    "anneal": "inference.annealing.anneal",
    "evidence_bracket": "inference.annealing.anneal",
    "check_gradients": "inference.diagnostics.check_gradients",
    "estimators": "estimators",
    "samplers": "samplers",
    "estimate_batch": "training.kinds",
    "alpha_divergence": "inference.divergences",
    "f_divergence": "inference.divergences",
    "Estimate": "inference.call",
    "estimate": "inference.estimate",
    "estimate_sequence": "inference.sequences.estimate",
    "estimate_hierarchy": "inference.hierarchy.estimate",
    "Estimator": "inference.estimators.base",
    "log_evidence": "inference.posterior.importance",
    "Layered": "inference.proposals.layered",
    "pareto_k": "inference.posterior.pareto",
    "Posterior": "inference.posterior.result",
    "posterior": "inference.posterior.importance",
    "GradientStatistics": "inference.diagnostics.probe",
    "probe_gradients": "inference.diagnostics.probe",
    "Weights": "inference.weights",
}

__getattr__, __dir__, __all__ = lazy_names(__name__, _HOMES)
