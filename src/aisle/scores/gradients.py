"""The `gradients` score: the signal-to-noise ratio, variance and bias of any model's gradient.

By default, θ's reference is ∇ log p(x). φ's is the gradient of the divergence that the estimator
names, or else of the inclusive KL: a bound's own gradient vanishes as K grows, so its limit could
be no reference. Both come from many more particles, with standard weights. docs/signal-to-noise.md
has the references that a user can choose.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from aisle.data.rows import Rows, count, pieces, take, typical
from aisle.errors import InputError
from aisle.inference import guards
from aisle.inference.diagnostics.recording import leaving_no_trace
from aisle.inference.diagnostics.signal_to_noise import BLOCKS, LeftOut, Sample, with_errors
from aisle.inference.estimators.base import Estimator, ImpossiblePairing, has
from aisle.inference.estimators.table import TRAITS, find_estimator
from aisle.inference.regularisation import Regularisation
from aisle.streams import Stream, separate_stream, torch_seed
from aisle.training.meter import Meter
from aisle.training.problem import Problem

ROWS, DRAWS = 16, 128
# The reference has so many times the particles, and at least so many, on one level or each of two.
GROWTH, FEWEST = {1: 32, 2: 8}, {1: 512, 2: 32}
# What a piece of the rows may allocate, and what one row's reference may.
PIECE_BYTES, ROW_BYTES = 2**28, 2**31

# Σ v ∇ log p(z, x) alone, with no pull from a proposal that uses the model's parameters.
EVIDENCE = Estimator("evidence", score=lambda w: torch.zeros_like(w.log), _traits=TRAITS["rws"])

Parts = dict[str, list[nn.Parameter]]
Gradient = Callable[[Rows, list[nn.Parameter]], Tensor]  # from (x, its row numbers) and the leaves

# The estimators of φ's reference, on many particles.
LIMITS = {"kl": "rws", "chi2": "aisle_chi2_norep"}
# Unbiased estimators of a bound's gradient. The first that suits the model is used.
BOUNDS = {"elbo": ("elbo", "reinforce"), "iwae": ("iwae_dreg", "vimco", "reinforce")}


def gradient_scores(
    problem: Problem,
    seed: int,
    draws: int = DRAWS,
    reference: str | None = None,
    with_bias: bool = True,
) -> dict[str, float]:
    """Measure `gradients/{theta,phi}_{snr,variance,bias}`, each with `_se`, on a fixed batch.

    A part with no parameters has no metrics, and a bias that has no reference is NaN. The modules
    are measured in eval mode. They, their `.grad` and the random streams are left as they were.
    """
    if draws < BLOCKS:
        raise InputError(f"The gradients' standard errors need {BLOCKS} draws, not {draws}.")
    parts = _parts(problem)
    with differentiating(problem, seed) as problem:
        whole = _fixed_batch(problem)
        row_bytes = _bytes_per_row(problem, whole)
        batch = pieces(whole, max(1, PIECE_BYTES // row_bytes))

        def gradient(piece: Rows, leaves: list[nn.Parameter]) -> Tensor:
            return _flat(problem.loss(piece[0], rows=piece[1]), leaves)

        found = _sample(gradient, batch, parts, draws, bool(problem.training_modules))
        if not with_bias:
            references = {}
        elif reference in BOUNDS:
            references = _bound_references(problem, batch, parts, reference, draws)
        else:
            references = {
                name: _reference(problem, whole, row_bytes, name, parts[name], reference)
                for name in parts
            }

    statistics: dict[str, Tensor] = {}
    for name, parameters in parts.items():
        own, aim = found[name], references.get(name)
        unknown = torch.full_like(own.variance, math.nan)
        statistics |= {
            f"gradients/{name}_snr_squared": own.squared_snr(),
            f"gradients/{name}_variance": own.variance / sum(p.numel() for p in parameters),
            f"gradients/{name}_bias_squared": own.squared_bias(aim) if aim else unknown,
        }
    return with_errors(statistics)


def _parts(problem: Problem) -> Parts:
    theta, phi = problem.theta_and_phi()
    return {name: own for name, own in (("theta", theta), ("phi", phi)) if own}


@contextmanager
def differentiating(problem: Problem, seed: int) -> Iterator[Problem]:
    """Differentiate in eval mode, in which rows are independent and so can be taken in pieces.

    It yields the problem with a copy of any method or sampler, which acts as it does in training.
    """
    seed = torch_seed(seed, Stream.EVALUATION, 1)
    # cuDNN differentiates a recurrent layer only in training mode. Its `flags` would raise once
    # the user has set an `fp32_precision`.
    cudnn = torch.backends.cudnn
    enabled, cudnn.enabled = cudnn.enabled, False
    try:
        with leaving_no_trace(problem.modules, seed), problem.in_eval_mode(), guards.unchecked():
            yield problem.for_measuring()
    finally:
        cudnn.enabled = enabled


def _fixed_batch(problem: Problem) -> Rows:
    """Training rows, spread over the split in case it is sorted, and their numbers."""
    total = count(problem.x)
    size = min(ROWS, total)
    with separate_stream(0, problem.device):
        rows = torch.arange(size, device=problem.device) * total // size
        return problem.prepare(take(problem.x, rows)), rows


def _bytes_per_row(problem: Problem, batch: Rows) -> int:
    """All that the loss allocates for a row, less what it would for any number of them."""
    x, numbers = batch

    def allocated(copies: int) -> int:
        chosen = torch.arange(min(2, count(x)), device=problem.device).repeat(copies)
        rows, trial = take(typical(x, 2), chosen), problem.for_measuring()
        with Meter() as meter:
            trial.loss(rows, rows=numbers[chosen])
        return int(meter.total)

    allocated(1)  # a model may fill a cache on its first call
    if count(x) == 1:  # a model of one row may take no more
        return max(1, allocated(1))
    return max(1, (allocated(2) - allocated(1)) // 2)


def _reference(
    problem: Problem,
    x: Rows,
    row_bytes: int,
    part: str,
    parameters: list[nn.Parameter],
    chosen: str | None,
) -> LeftOut | None:
    """Sample the gradient that a part aims at. None if it is too large, or cannot be estimated."""
    options: dict[str, Any] = {"estimator": _reference_estimator(problem, part, chosen)}
    options |= vars(Regularisation()) if problem.kind.independent else {}
    levels = {"K": problem.K} | ({"local_K": problem.local_K} if problem.local_K else {})
    needed = row_bytes
    for name, particles in levels.items():
        growth = max(GROWTH[len(levels)], math.ceil(FEWEST[len(levels)] / particles))
        options[name], needed = growth * particles, growth * needed
    batch, chunks = pieces(x, max(1, PIECE_BYTES // needed)), 1
    if problem.local_K and needed > PIECE_BYTES:  # one row of a hierarchy may be all the data
        chunks, options["K"] = options["K"] // problem.K, problem.K
    if needed // chunks > max(ROW_BYTES, problem.batch_size * row_bytes):
        return None
    try:
        gradient = partial(_pooled_gradient, problem, options, chunks)
        return _sample(gradient, batch, {part: parameters}, BLOCKS)[part]
    except ImpossiblePairing:  # a filter or a hierarchy whose proposal uses the model's parameters
        return None


def _bound_references(
    problem: Problem, batch: list[Rows], parts: Parts, bound: str, draws: int
) -> dict[str, LeftOut | None]:
    """Sample a bound's gradient without bias. A particle filter has no such estimator."""
    options: dict[str, Any] = vars(Regularisation()) if problem.kind.independent else {}
    for estimator in BOUNDS[bound]:
        # reinforce follows the bound at its K, which at K = 1 is the ELBO.
        K = 1 if (bound, estimator) == ("elbo", "reinforce") else problem.K
        gradient = partial(_pooled_gradient, problem, options | {"estimator": estimator, "K": K}, 1)
        with suppress(ImpossiblePairing):
            return dict(_sample(gradient, batch, parts, 4 * draws))
    return {}


def _reference_estimator(problem: Problem, part: str, chosen: str | None) -> Estimator:
    own = problem.estimator
    if part == "theta":
        return EVIDENCE
    if chosen:
        return find_estimator(LIMITS[chosen])
    return own if has(own, "own_divergence") or has(own, "elbo") else find_estimator("rws")


def _pooled_gradient(
    problem: Problem, options: dict[str, Any], chunks: int, piece: Rows, leaves: list[nn.Parameter]
) -> Tensor:
    """The gradient from all the chunks' particles. Several need one row, and a rule linear in v."""
    slopes, log_weights = [], []
    for _ in range(chunks):
        result = problem.estimate(piece[0], **options)
        slopes.append(_flat(result.losses.mean(0).sum(), leaves))
        log_weights.append(result.log_evidence.detach().sum())
    if chunks == 1:
        return slopes[0]
    return torch.stack(log_weights).softmax(0).to(slopes[0]) @ torch.stack(slopes)


def _sample(
    gradient: Gradient, batch: list[Rows], parts: Parts, draws: int, dependent: bool = False
) -> dict[str, LeftOut]:
    """Draw the gradient of the mean loss over a batch, which comes in pieces.

    If each draw may depend on the last, a block holds draws that follow one another.
    """
    leaves, rows = [p for own in parts.values() for p in own], sum(map(count, batch))
    lengths = [sum(p.numel() for p in own) for own in parts.values()]
    samples = [Sample(length) for length in lengths]
    for draw in range(draws):
        mean = sum(count(x) / rows * gradient(x, leaves) for x in batch)
        for sample, own in zip(samples, torch.as_tensor(mean).split(lengths), strict=True):
            sample.add(own, draw * BLOCKS // draws if dependent else None)
    return {name: sample.left_out(dependent) for name, sample in zip(parts, samples, strict=True)}


def _flat(loss: Tensor, leaves: list[nn.Parameter]) -> Tensor:
    """The gradient of a loss, as one vector."""
    slopes = torch.autograd.grad(loss, leaves, materialize_grads=True)
    return torch.cat([slope.to_dense().flatten() for slope in slopes])
