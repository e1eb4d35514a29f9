"""M-CBO at p = inf as one would first write it, in JAX. It imports nothing of the package."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

LAM, DT = 1.0, 0.01


def p1(x):
    return jnp.stack([5 * (x[0] - 0.1) ** 2 + (x[1] - 0.1) ** 2, (x[0] - 0.9) ** 2 + 5 * (x[1] - 0.9) ** 2])


def line_weights(n):
    return np.stack([np.linspace(0, 1, n), np.linspace(1, 0, n)], axis=1).astype(np.float32)


def consensus(x, f, weights, *, alpha, block=None, transposed=False):
    """`block` and `transposed` choose the table's rows at a time and its layout. The benchmark tries several."""
    n, m = weights.shape

    def rows(w):
        # Written out over the objectives: XLA takes a maximum over a short axis several times slower.
        if transposed:
            table = functools.reduce(jnp.maximum, [jnp.abs(f[:, k, None]) * w[:, k] for k in range(m)])
            return (x.T @ jax.nn.softmax(-alpha * table, axis=0)).T
        table = functools.reduce(jnp.maximum, [w[:, k, None] * jnp.abs(f[:, k]) for k in range(m)])
        return jax.nn.softmax(-alpha * table, axis=1) @ x

    return rows(weights) if block is None else jax.lax.map(rows, weights.reshape(-1, block, m)).reshape(n, -1)


def make_step(fun, lower, upper, weights, *, sigma=4.0, alpha=1e5, greedy=False, **form):
    def step(agents, key):
        x, f = agents
        c = consensus(x, f, weights, alpha=alpha, **form)
        y = x + LAM * DT * (c - x) + sigma * DT**0.5 * (c - x) * jax.random.normal(key, x.shape)
        y = jnp.clip(y, lower, upper)
        g = jax.vmap(fun)(y)
        if not greedy:
            return (y, g), None
        better = ((weights * jnp.abs(g)).max(axis=1) < (weights * jnp.abs(f)).max(axis=1))[:, None]
        return (jnp.where(better, y, x), jnp.where(better, g, f)), None

    return step


def make_run(fun, lower, upper, weights, n_steps=500, **options):
    step = make_step(fun, lower, upper, weights, **options)

    def run(key):
        keys = jax.random.split(key, n_steps + 1)
        x = jax.random.uniform(keys[0], (len(weights), len(lower)), minval=lower, maxval=upper)
        return jax.lax.scan(step, (x, jax.vmap(fun)(x)), keys[1:])[0]

    return run
