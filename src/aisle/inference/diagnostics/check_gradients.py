"""Find, by experiment, the ways in which a loss built on `estimate` gets a wrong gradient."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from aisle.inference import guards
from aisle.inference.diagnostics import experiments
from aisle.inference.diagnostics.arithmetic import autocasting
from aisle.inference.diagnostics.recording import (
    Parameters,
    Subject,
    leaving_no_trace,
    trainable,
)
from aisle.inference.estimators.base import Estimator
from aisle.inference.estimators.table import find_estimator

EXPERIMENTS = (
    experiments.nested_calls,
    experiments.second_loss_on_z,
    experiments.nonlinear_use,
    experiments.shared_parameters,
    experiments.particles_interact,
    experiments.log_prob_remembers,
    experiments.moving_support,
    experiments.hard_edge,
    experiments.moving_edge,
    experiments.draws_from_another_density,
)


def check_gradients(
    loss_for: Callable[[Any], Tensor], module: Parameters, estimator: str | Estimator = "aisle_kl"
) -> list[str]:
    """Look for faults in a whole loss's gradient, by experiment.

    The result has a sentence for each problem, with its cause and its cure. An empty list is not
    a proof. Parameters, `.grad`, modules' buffers and the random state are left as they were.

    Args:
        loss_for: maps an estimator to the whole loss, on one fixed batch. It must build the
            proposal afresh, and must not call `backward`. It may use autocast.
        module: all the parameters: a module, an iterable of tensors, a dict of named tensors, or
            Pyro's parameter store.
        estimator: the one that you will train with.

    Example:
        >>> from aisle import estimate
        >>> encoder = nn.Linear(1, 1)
        >>> def loss_for(estimator):
        ...     q = torch.distributions.Normal(encoder(torch.ones(8, 1))[:, 0], 1.0)
        ...     return estimate(lambda z: -(z**2), q, K=4, estimator=estimator).losses.exp().sum()
        >>> check_gradients(loss_for, encoder, "iwae_dreg")[0][:33]
        'The loss is a nonlinear function '
    """
    if not callable(loss_for):
        raise TypeError("Give a function from an estimator to the loss, then the parameters.")
    find_estimator(estimator)
    # The seed comes from the caller's random state, without advancing it.
    seed = int(hashlib.sha256(bytes(torch.get_rng_state().tolist())).hexdigest()[:15], 16)
    holder = module if isinstance(module, nn.Module) else nn.Module()
    subject = Subject(lambda: loss_for(estimator), holder, trainable(module), seed)
    with leaving_no_trace(holder, seed + 1), torch.compiler.set_stance("force_eager"):
        if holder is not module:
            with guards.modules_run() as called:
                subject.record()
            subject = replace(subject, module=called)
        recording = subject.record()
        loss = recording.loss
        if not recording.calls or not isinstance(loss, Tensor) or loss.numel() != 1:
            raise ValueError(
                "loss_for must call aisle.estimate, outside torch.func, and return one number as a "
                "tensor. estimate_sequence and estimate_hierarchy cannot be checked."
            )
        if not torch.allclose(loss, subject.record().loss, rtol=1e-4, equal_nan=True):
            raise ValueError("loss_for gave two values from one seed. Make it use one fixed batch.")
        with leaving_no_trace(subject.module, seed + 1), autocasting(recording.autocast):
            problems = [p for experiment in EXPERIMENTS for p in experiment(subject, recording)]
    return list(dict.fromkeys(problems))
