"""Small Gaussian problems, and the fused engine's noise as tensors."""

import numpy as np
import torch

from aisle.inference.estimators.table import find_estimator
from aisle.inference.regularisation import Regularisation
from aisle.models.gaussian import Gaussian
from aisle.proposals.affine import Affine
from aisle.streams import Stream
from aisle.training.engines.fused.kernel import draw_noise
from aisle.training.engines.fused.layout import from_blocks, to_blocks, zeros
from aisle.training.engines.fused.noise import replicate_keys
from aisle.training.optimisers import OptimiserChoice
from aisle.training.problem import Problem
from aisle.training.schedules import StepSize


def gaussian_problem(
    estimator="aisle_kl",
    optimiser="adam",
    K=7,
    D=3,
    N=25,
    replicates=5,
    correlated=True,
    batch_size=None,
    variance=None,
    seed=0,
    **regularisation,
):
    model = Gaussian(D, replicates, seed, *((0.95, 0.95) if correlated else (1.0, 0.0)))
    x = model.simulate(N, seed)
    model.fit_mean(x)
    step_size = StepSize(1.0, "inverse_sqrt")
    return Problem(
        model,
        Affine(D, replicates, seed, variance),
        x,
        find_estimator(estimator),
        Regularisation(**regularisation),
        K=K,
        steps=10_000,
        batch_size=batch_size or N,
        seed=seed,
        optimiser_choice=OptimiserChoice(optimiser),
        phi=step_size,
        theta=step_size,
        replicates=replicates,
    )


def parameters(problem):
    return torch.cat([p.detach().flatten(1) for p in problem.proposal.parameters()], 1)


def fused_noise(K, N, replicates, D, step, seed=0, stream=Stream.PARTICLES, antithetic=False):
    """Shape (K, N, replicates, D)."""
    keys = to_blocks(replicate_keys(seed, stream, replicates), np.uint32)
    out = zeros(np.float32, len(keys), N, K * D + K * D % 2)
    for key, block in zip(keys, out, strict=True):
        draw_noise(key, step, N, block, antithetic)
    noise = from_blocks(out, replicates)[..., : K * D].reshape(replicates, N, D, K)
    return torch.from_numpy(noise).permute(3, 1, 0, 2).double()
