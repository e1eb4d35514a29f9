"""The sub-problems G_p(x, w). Throughout `core`, `p=None` is the fast route for p = inf."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from mcbo_jax.xla.fast import larger


def factors(weights: Array, p: Array | None) -> Array:
    """The v for which G_p is the p-norm of v |g|: w^(1/p), and w itself at p = inf."""
    if p is None:
        return weights
    positive = weights > 0
    return jnp.where(positive, jnp.where(positive, weights, 1) ** jnp.where(jnp.isinf(p), 1, 1 / p), 0)


def norm(terms: list[Array], p: Array | None) -> Array:
    """The p-norm of non-negative terms. A list, because XLA reduces a short last axis slowly."""
    top = functools.reduce(larger, terms)
    if p is not None:
        # Dividing by the largest term keeps every power in [0, 1], whatever p is.
        p = jnp.minimum(p, 1e30)
        unit = lax.stop_gradient(jnp.where(top > 0, top, 1))
        total = functools.reduce(jnp.add, [_power(term / unit, p) for term in terms])
        top = unit * _power(total, 1 / p)
    if p is not None or len(terms) == 1:
        # Ending in a product would let the compiler fuse it into `G - min G`, which then misses 0.
        top = jnp.maximum(top, 0)
    return top


def _power(base: Array, exponent: Array) -> Array:
    positive = base > 0
    return jnp.where(positive, jnp.exp(exponent * jnp.log(jnp.where(positive, base, 1))), 0)


def scalarize(f: Array, weights: Array, p: Array | None) -> Array:
    """G_p of each row of f under the same row of weights."""
    return norm(list((factors(weights, p) * jnp.abs(f)).T), p)


def table(sizes: Array, v: Sequence[Array] | Array, p: Array | None) -> Array:
    """G_p of every agent (rows) under every weighting (columns), from |g| and the `factors` transposed."""
    return norm([sizes[:, k, None] * v[k] for k in range(len(v))], p)
