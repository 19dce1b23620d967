"""Experiments on how the whole loss uses what `estimate` computes."""

from collections.abc import Iterator

import torch

from aisle.inference.checking.densities import knows_earlier_draws
from aisle.inference.checking.recording import Recording, Subject
from aisle.inference.estimate import Call
from aisle.inference.names import ESTIMATORS
from aisle.inference.nesting import MISLED
from aisle.inference.sampling import draw_fixed

# Their p is t, so z passes into log_joint unscaled.
_UNSCALED = ("aisle_kl", "iwae_stl")
DISTURBANCE_NATS = 3.0


def nested_calls(subject: Subject, recording: Recording) -> Iterator[str]:
    if recording.misled:
        yield MISLED


def second_loss_on_z(subject: Subject, recording: Recording) -> Iterator[str]:
    for call, seen in zip(recording.calls, recording.seen, strict=True):
        if _scales_z(call) and any(slope.any() for slope in recording.slopes(seen)):
            yield (
                "Another term of the loss uses a z, or something made from one, that was kept from "
                f"inside log_joint, and {call.estimator.name} changes the gradient of that z. Use "
                "result.particles, or return the value from log_joint with has_aux=True."
            )


def nonlinear_use(subject: Subject, recording: Recording) -> Iterator[str]:
    disturbed = subject.record(DISTURBANCE_NATS)
    pairs = zip(
        recording.slopes(recording.losses), disturbed.slopes(disturbed.losses), strict=False
    )
    for call, (before, after) in zip(recording.calls, pairs, strict=False):
        is_autograd = call.estimator is ESTIMATORS["iwae"] and not call.regularisation.active
        if not is_autograd and not torch.allclose(before, after, 1e-4, 0, True):
            yield (
                "The loss is a nonlinear function of estimate's losses, such as a logsumexp over "
                f"labels, and {call.estimator.name} holds only for weighted sums of them. Sum over "
                "a label with aisle.Stratified(..., labelled=True), or use estimator='iwae'."
            )


def shared_parameters(subject: Subject, recording: Recording) -> Iterator[str]:
    named = subject.parameters
    for call in recording.calls:
        facts, options = call.estimator._facts, call.regularisation
        renyi = facts.plain and options.ess_target is None and options.regularise == "both"
        if facts.one_objective and (renyi or not options.active):
            continue
        if not knows_earlier_draws(call):
            continue
        z = draw_fixed(call.q, (call.K,))
        moved = []
        for density in (subject.log_joint(call, z), call.q.log_prob(z)):
            if density.requires_grad:
                mix = torch.rand_like(density) * density.isfinite()
                moved.append(
                    torch.autograd.grad(
                        density, list(named.values()), mix, True, materialize_grads=True
                    )
                )
        if len(moved) == 2 and (
            shared := [
                n
                for n, a, b in zip(named, *moved, strict=True)
                if (a.to_dense().bool() & b.to_dense().bool()).any()
            ]
        ):
            yield (
                f"The model and the proposal share {', '.join(shared[:3])}"
                f"{' and more' if shared[3:] else ''}, so under {call.estimator.name} the "
                "proposal's "
                "own objective pulls on the model. Detach the model's part inside the proposal, or "
                "use an estimator of one bound, such as iwae_dreg or vimco, with standard weights."
            )


def _scales_z(call: Call) -> bool:
    rule = call.estimator
    raw_theta = call.regularisation.active and call.regularisation.regularise == "proposal"
    two_passes = call.has_aux or rule.path is not None or (raw_theta and rule.needs_rsample)
    plain = rule._facts.plain and rule._facts.one_objective
    return not (two_passes or plain or any(rule is ESTIMATORS[name] for name in _UNSCALED))
