"""Measure how noisy each estimator's gradient is, at a model's current parameters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from aisle.inference.checks import MOST_STEPS, check_count
from aisle.inference.diagnostics.recording import leaving_no_trace, trainable
from aisle.inference.diagnostics.signal_to_noise import Sample, with_errors
from aisle.inference.estimate import estimate
from aisle.inference.estimators.base import Estimator
from aisle.inference.estimators.table import find_estimator
from aisle.inference.protocols import LogJoint, Proposal


@dataclass(frozen=True)
class GradientStatistics:
    """The sampling distribution of one parameter's `.grad`. Tensors have the parameter's shape.

    Attributes:
        estimator: its name.
        K: the number of particles.
        parameter: its name in the module.
        mean: over the draws. `mean_se` is its standard error.
        variance: likewise, with `variance_se`.
        snr: the signal-to-noise ratio |mean| / √variance, with `snr_se`. Within about two standard
            errors of zero it is the probe's own noise: raise `draws`.
        overall_snr: one number for the whole parameter, ‖mean‖ / √(summed variances), with
            `overall_snr_se`. The probe's own noise is taken out, so it has no floor.
    """

    estimator: str
    K: int
    parameter: str
    mean: Tensor
    mean_se: Tensor
    variance: Tensor
    variance_se: Tensor
    snr: Tensor
    snr_se: Tensor
    overall_snr: float = math.nan
    overall_snr_se: float = math.nan


def probe_gradients(
    log_joint: LogJoint,
    make_proposal: Callable[[], Proposal],
    module: nn.Module,
    *,
    K: Sequence[int],
    estimators: Sequence[str | Estimator],
    draws: int = 200,
    seed: int = 0,
    **options: Any,
) -> list[GradientStatistics]:
    """Sample the gradient `draws` times for each estimator and K.

    Parameters, `.grad`, the module's buffers and the random state are left as they were.

    Args:
        log_joint: as for `estimate`. It must compute afresh all that depends on parameters.
        make_proposal: builds the proposal afresh, such as `lambda: encoder(x)`.
        module: holds the parameters to report on. Use `nn.ModuleDict` to pass several.
        K: the numbers of particles.
        estimators: names or `Estimator` objects.
        draws: the number of gradients behind each statistic.
        seed: makes the result repeatable.
        options: `ess_target`, `exponent` and `regularise`, as for `estimate`.

    Example:
        >>> encoder = nn.Linear(1, 1, bias=False)
        >>> def proposal():
        ...     return torch.distributions.Normal(encoder(torch.ones(8, 1))[:, 0], 1.0)
        >>> rows = probe_gradients(
        ...     lambda z: -(z**2), proposal, encoder, K=[1, 10], estimators=["iwae"], draws=20
        ... )
        >>> [(row.K, row.parameter, row.snr.shape) for row in rows]
        [(1, 'weight', torch.Size([1, 1])), (10, 'weight', torch.Size([1, 1]))]
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"module must be a torch.nn.Module, not {type(module).__name__}.")
    if not callable(make_proposal):
        raise TypeError("make_proposal must be a function, such as lambda: encoder(x).")
    if isinstance(K, int) or isinstance(estimators, str | Estimator):
        raise TypeError("K and estimators are lists, such as K=[1, 10], estimators=['iwae'].")
    check_count("draws", draws, MOST_STEPS)
    if draws < 4:
        raise ValueError(f"Standard errors need draws of at least 4, not {draws}.")
    parameters = trainable(module)
    leaves = list(parameters.values())

    results = []
    for rule in [find_estimator(estimator) for estimator in estimators]:
        for count in K:
            moments = {name: _Moments(p.numel()) for name, p in parameters.items()}
            with leaving_no_trace(module, seed):
                for _ in range(draws):
                    q = make_proposal()
                    loss = estimate(log_joint, q, K=count, estimator=rule, **options).loss
                    slopes = torch.autograd.grad(loss, leaves, materialize_grads=True)
                    for moment, gradient in zip(moments.values(), slopes, strict=True):
                        moment.add(gradient)
            results += [moment.summary(rule.name, count, name) for name, moment in moments.items()]
    return results


class _Moments:
    """Running sums of four powers, taken about the first draw so that they do not cancel."""

    def __init__(self, length: int) -> None:
        self.count, self.sample = 0, Sample(length)

    def add(self, gradient: Tensor) -> None:
        gradient = gradient.to_dense().cpu().double()
        if self.count == 0:
            self.origin, self.sums = gradient, gradient.new_zeros(4, *gradient.shape)
        self.sums += (gradient - self.origin).expand_as(self.sums).cumprod(0)
        self.count += 1
        self.sample.add(gradient)

    def summary(self, estimator: str, K: int, parameter: str) -> GradientStatistics:
        n = self.count
        m1, m2, m3, m4 = self.sums / n
        second = (m2 - m1**2).clamp(min=0)
        third = m3 - 3 * m1 * m2 + 2 * m1**3
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        mean, variance = self.origin + m1, second * n / (n - 1)
        ratio = mean / variance.sqrt()
        # The delta method, which allows for skew and heavy tails.
        ratio_variance = 1 - ratio * third / second**1.5 + ratio**2 * (fourth / second**2 - 1) / 4
        return GradientStatistics(
            estimator,
            K,
            parameter,
            mean=mean,
            mean_se=(variance / n).sqrt(),
            variance=variance,
            variance_se=((fourth - second**2 * (n - 3) / (n - 1)).clamp(min=0) / n).sqrt(),
            snr=ratio.abs(),
            snr_se=(ratio_variance.clamp(min=0) / n).sqrt(),
            **with_errors({"overall_snr_squared": self.sample.left_out().squared_snr()}),
        )
