"""The study's aisle_kl with Adam, as one would write it by hand in JAX (float32)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import torch

from aisle.training.problem import Problem


def jitted_jax(
    problem: Problem, steps: int, generator: str, cells: int = 1
) -> Callable[[], object]:
    """Closed-form gradients under jit, scan and vmap, in `cells` copies on shared noise.

    The closure takes `steps` more steps, and returns the first copy's b.
    """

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
        gradient = jax.lax.map(lambda own: jax.vmap(ascent)(own, xs, mus, noise), parameters)
        first = jax.tree.map(lambda m, g: 0.9 * m + 0.1 * g, first, gradient)
        second = jax.tree.map(lambda v, g: 0.999 * v + 0.001 * g**2, second, gradient)

        def update(p: jax.Array, m: jax.Array, v: jax.Array) -> jax.Array:
            return p + i**-0.5 * m / (1 - 0.9**i) / (jnp.sqrt(v / (1 - 0.999**i)) + 1e-8)

        return (jax.tree.map(update, parameters, first, second), first, second, i + 1, key), None

    start = [array(p.expand(cells, *p.shape)) for p in problem.proposal.parameters()]
    zeros = jax.tree.map(jnp.zeros_like, start)
    state = (start, zeros, zeros, jnp.float32(1), jax.random.key(0, impl=generator))
    scan = jax.jit(lambda state: jax.lax.scan(step, state, length=steps)[0])

    def run() -> object:
        nonlocal state
        state = jax.block_until_ready(scan(state))
        return state[0][1][0]

    return run
