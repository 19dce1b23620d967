"""The study's aisle_kl with Adam, as one would write it by hand in PyTorch and in JAX (float32).

Each function returns a closure that takes `steps` more steps and gives back b.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import torch

from aisle.engines.problem import Problem


def eager_pytorch(problem: Problem, steps: int) -> Callable[[], object]:
    x, mu, precision = (
        t.detach().float() for t in (problem.x, problem.model.mu, problem.model.precision)
    )
    A, b, c = (p.detach().float().requires_grad_() for p in problem.proposal.parameters())
    optimiser = torch.optim.Adam([A, b, c], lr=1.0, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda i: (i + 1) ** -0.5)

    def run() -> object:
        for _ in range(steps):
            mean, scale = torch.einsum("rde,nre->nrd", A, x).contiguous() + b, c.exp()
            z = mean + scale * torch.randn(problem.K, *x.shape)
            centred, standard = z - mu, (z - mean.detach()) / scale.detach()
            energy = (centred @ precision) * centred + (x - z).square() - standard.square()
            log_w = -0.5 * energy.sum(-1)
            optimiser.zero_grad()
            (-log_w.logsumexp(0).mean(0).sum()).backward()
            optimiser.step()
            schedule.step()
        return b.detach()

    return run


def jitted_jax(problem: Problem, steps: int, generator: str) -> Callable[[], object]:
    """Closed-form gradients under jit, scan and vmap."""

    def array(tensor: torch.Tensor) -> jax.Array:
        return jnp.asarray(tensor.detach().float().numpy())

    precision, mus, xs = map(
        array, (problem.model.precision, problem.model.mu, problem.x.transpose(0, 1))
    )

    def ascent(parameters: list, x: jax.Array, mu: jax.Array, e: jax.Array) -> list:
        A, b, c = parameters
        z = x @ A.T + b + jnp.exp(c) * e
        pull = (mu - z) @ precision
        log_w = 0.5 * (pull * (z - mu) - (x - z) ** 2 + e**2).sum(-1)
        g = jax.nn.softmax(log_w, 0)[..., None] * (pull + x - z + e * jnp.exp(-c))
        return [g.sum(0).T @ x / len(x), g.sum(0).mean(0), (g * e).sum(0).mean(0) * jnp.exp(c)]

    def step(state: tuple, _: None) -> tuple[tuple, None]:
        parameters, first, second, i, key = state
        key, draw = jax.random.split(key)
        noise = jax.random.normal(draw, (len(xs), problem.K, *xs.shape[1:]))
        gradient = jax.vmap(ascent)(parameters, xs, mus, noise)
        first = jax.tree.map(lambda m, g: 0.9 * m + 0.1 * g, first, gradient)
        second = jax.tree.map(lambda v, g: 0.999 * v + 0.001 * g**2, second, gradient)

        def update(p: jax.Array, m: jax.Array, v: jax.Array) -> jax.Array:
            return p + i**-0.5 * m / (1 - 0.9**i) / (jnp.sqrt(v / (1 - 0.999**i)) + 1e-8)

        return (jax.tree.map(update, parameters, first, second), first, second, i + 1, key), None

    start = [array(p) for p in problem.proposal.parameters()]
    zeros = jax.tree.map(jnp.zeros_like, start)
    state = (start, zeros, zeros, jnp.float32(1), jax.random.key(0, impl=generator))
    scan = jax.jit(lambda state: jax.lax.scan(step, state, length=steps)[0])

    def run() -> object:
        nonlocal state
        state = jax.block_until_ready(scan(state))
        return state[0][1]

    return run
