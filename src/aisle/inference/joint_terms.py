"""log γ(z), evaluated so that z can get the coefficient p while θ gets t."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from aisle.inference.densities import LogJoint, joint_density
from aisle.inference.latents import Latents, align_left, detached, tensors_in, with_floats
from aisle.inference.surrogate import Term, copy_with_dial
from aisle.inference.transforms import transformed

_vjp: Callable = torch.func.vjp  # whose number of results depends on has_aux


class JointDensity(NamedTuple):
    """It has `dials` for a single backward pass, or else `pull` for a second one.

    `pull` maps coefficients c to the terms that send Σ c ∇_z log γ into z.
    """

    value: Tensor
    aux: Any
    dials: list[Tensor]
    pull: Callable[[Tensor], list[Term]] | None


def held_fixed(log_joint: LogJoint, z: Latents, log_q: Tensor, has_aux: bool) -> JointDensity:
    value, aux = joint_density(log_joint, detached(z), log_q, has_aux)
    return JointDensity(value, aux, [], None)


def for_one_pass(log_joint: LogJoint, z: Latents, log_q: Tensor) -> JointDensity:
    pairs = [copy_with_dial(part, log_q.detach()) for part in _floats(z)]
    value, _ = joint_density(log_joint, with_floats(z, [copy for copy, _ in pairs]), log_q)
    return JointDensity(value, None, [dial for _, dial in pairs], None)


def for_two_passes(log_joint: LogJoint, z: Latents, log_q: Tensor, has_aux: bool) -> JointDensity:
    """z goes in unscaled, so that any other loss on it keeps its true gradient."""
    parts = _floats(z)

    def evaluate(*copies: Tensor) -> tuple[Tensor, Any]:
        return joint_density(log_joint, with_floats(z, list(copies)), log_q, has_aux)

    differentiate: Callable
    if not transformed():
        copies = [
            part.view_as(part) if part.requires_grad else part.detach().requires_grad_()
            for part in parts
        ]
        value, aux = evaluate(*copies)
        differentiate = partial(_differentiate, value, copies, evaluate)
    elif has_aux:
        value, differentiate, aux = _vjp(evaluate, *parts, has_aux=True)
    else:
        (value, differentiate), aux = _vjp(lambda *c: evaluate(*c)[0], *parts), None

    def pull(coefficient: Tensor) -> list[Term]:
        # Near an edge ∇_z log γ can be the largest float, which a coefficient over 1 overflows.
        size = coefficient.abs().amax(0).nan_to_num(1).clamp(min=1)
        slopes = differentiate((coefficient / size).to(value.dtype))
        return [
            Term(part, slope.detach() * align_left(size[None], slope))
            for part, slope in zip(parts, slopes, strict=True)
            if slope is not None
        ]

    return JointDensity(value, aux, [], pull)


def _differentiate(
    value: Tensor, copies: list[Tensor], evaluate: Callable, coefficient: Tensor
) -> Any:
    if not value.requires_grad:
        return [None] * len(copies)
    slopes = partial(
        torch.autograd.grad, inputs=copies, grad_outputs=coefficient, allow_unused=True
    )
    try:
        return slopes(value, retain_graph=True)
    except RuntimeError as error:
        # A compiled graph may allow one backward pass only. A repeat of log_joint gives another.
        if "donated" not in str(error) or not torch.equal(repeat := evaluate(*copies)[0], value):
            raise
        return slopes(repeat)


def _floats(z: Latents) -> list[Tensor]:
    return [part for part in tensors_in(z) if part.is_floating_point()]
