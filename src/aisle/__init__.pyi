from . import estimators as estimators
from . import samplers as samplers
from .inference.annealing.anneal import anneal as anneal
from .inference.annealing.anneal import evidence_bracket as evidence_bracket
from .inference.automatic.infer import infer as infer
from .inference.call import Estimate as Estimate
from .inference.diagnostics.check_gradients import check_gradients as check_gradients
from .inference.diagnostics.probe import GradientStatistics as GradientStatistics
from .inference.diagnostics.probe import probe_gradients as probe_gradients
from .inference.divergences import alpha_divergence as alpha_divergence
from .inference.divergences import f_divergence as f_divergence
from .inference.estimate import estimate as estimate
from .inference.estimators.base import Estimator as Estimator
from .inference.hierarchy.estimate import estimate_hierarchy as estimate_hierarchy
from .inference.joint import Joint as Joint
from .inference.posterior.importance import log_evidence as log_evidence
from .inference.posterior.importance import posterior as posterior
from .inference.posterior.pareto import pareto_k as pareto_k
from .inference.posterior.result import Posterior as Posterior
from .inference.proposals.auto import AutoProposal as AutoProposal
from .inference.proposals.layered import Layered as Layered
from .inference.proposals.stratified import Stratified as Stratified
from .inference.sequences.estimate import estimate_sequence as estimate_sequence
from .inference.weights import Weights as Weights
from .training.kinds import estimate_batch as estimate_batch

__version__: str
