"""The sub-problems G_p(x, w). Throughout this folder, `p=None` is the fast route for p = inf."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from mcbo_jax.problem.shapes import PerPoint
from mcbo_jax.xla.arrays import fold
from mcbo_jax.xla.fast import larger


def factors(weights: Float[Array, "*k m"], p: Array | None) -> Float[Array, "*k m"]:
    """The v for which G_p is the p-norm of v |g|: w^(1/p), and w itself at p = inf."""
    if p is None:
        return weights
    positive = weights > 0
    return jnp.where(positive, jnp.where(positive, weights, 1) ** jnp.where(jnp.isinf(p), 1, 1 / p), 0)


def norm(term: Callable[[Array, Array], Array], sizes: Array, v: Array, p: Array | None) -> Array:
    """The p-norm over k of the non-negative `term(sizes[k], v[k])`."""
    top = fold(larger, term, sizes, v)
    if p is not None:
        # Dividing by the largest term keeps every power in [0, 1], whatever p is.
        power = jnp.minimum(p, 1e30)
        unit = lax.stop_gradient(jnp.where(top > 0, top, 1))
        top = unit * _power(
            fold(jnp.add, lambda a, b: _power(_share(term(a, b), unit), power), sizes, v), 1 / power
        )
    if p is not None or len(v) == 1:
        # Ending in a product would let the compiler fuse it into `G - min G`, which then misses 0.
        top = jnp.maximum(top, 0)
    return top


@jax.custom_jvp
def _share(part: Array, whole: Array) -> Array:
    """part / whole, which is at most 1 and exactly 1 for the whole. `whole` is a constant to differentiation.

    A GPU multiplies by the reciprocal, so a / a may miss 1. A large power of that is 0 or infinite.
    """
    return jnp.where(part < whole, jnp.minimum(part / whole, 1), 1)


_share.defjvps(lambda tangent, _, part, whole: tangent / whole, None)


def _power(base: Array, exponent: Array) -> Array:
    positive = base > 0
    return jnp.where(positive, jnp.exp(exponent * jnp.log(jnp.where(positive, base, 1))), 0)


def scalarize(f: Float[Array, "n m"], weights: Array, p: Array | None) -> PerPoint:
    """G_p of each row of f under the same row of weights."""
    return norm(jnp.multiply, jnp.abs(f).T, factors(weights, p).T, p)


def table(sizes: Float[Array, "n m"], v: Float[Array, "m k"], p: Array | None) -> Float[Array, "n k"]:
    """G_p of every agent (rows) under every weighting (columns), from |g| and the `factors` transposed."""
    return norm(lambda size, factor: size[:, None] * factor, sizes.T, v, p)
