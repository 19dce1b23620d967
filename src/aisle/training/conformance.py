"""Makes mypy hold the built-in models and proposals to their contracts. Nothing imports it."""

from torch import distributions

from aisle.inference.proposals.layered import Layered
from aisle.inference.proposals.stratified import Stratified
from aisle.inference.protocols import Batched, Reparametrised, Sampled
from aisle.models.belief_net import SigmoidBeliefNet
from aisle.models.factor import Factor
from aisle.models.gaussian import Gaussian
from aisle.models.linear_gaussian import LinearGaussian
from aisle.models.mixture import Mixture
from aisle.models.non_gaussian import Folded, GammaPoisson
from aisle.models.random_intercept import RandomIntercept, TwoLevelIntercept
from aisle.models.vae import VAE, TwoLayerVAE
from aisle.models.volatility import Volatility
from aisle.proposals.affine import Affine
from aisle.proposals.encoders import (
    BinaryEncoder,
    ComponentEncoder,
    Encoder,
    SmallEncoder,
    TwoLayerEncoder,
)
from aisle.proposals.experts import Experts
from aisle.proposals.intercepts import InterceptProposal, TwoLevelProposal
from aisle.proposals.steps import Bootstrap, Lookahead, Sites
from aisle.training.protocols import (
    HierarchyModel,
    HierarchyProposal,
    JointModel,
    ModelInParts,
    RowProposal,
    SequenceModel,
    SequenceProposal,
)

DISTRIBUTIONS: list[type[Reparametrised]] = [distributions.Normal, Layered, Stratified]
DISCRETE_DISTRIBUTIONS: list[type[Sampled]] = [distributions.Categorical, Layered]
FILTER_STEPS: list[type[Batched]] = [distributions.Normal]

JOINT_MODELS: list[type[JointModel]] = [
    Factor,
    Folded,
    GammaPoisson,
    Gaussian,
    Mixture,
    RandomIntercept,
    SigmoidBeliefNet,
    TwoLayerVAE,
    VAE,
]
MODELS_IN_PARTS: list[type[ModelInParts]] = [Factor, TwoLayerVAE, VAE]
ROW_PROPOSALS: list[type[RowProposal]] = [
    Affine,
    BinaryEncoder,
    ComponentEncoder,
    Encoder,
    Experts,
    InterceptProposal,
    SmallEncoder,
    TwoLayerEncoder,
]

SEQUENCE_MODELS: list[type[SequenceModel]] = [LinearGaussian, Volatility]
SEQUENCE_PROPOSALS: list[type[SequenceProposal]] = [Bootstrap, Lookahead, Sites]

HIERARCHY_MODELS: list[type[HierarchyModel]] = [TwoLevelIntercept]
HIERARCHY_PROPOSALS: list[type[HierarchyProposal]] = [TwoLevelProposal]
