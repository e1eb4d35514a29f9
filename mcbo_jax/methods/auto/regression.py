"""The latest evaluations, and least-squares fits to those that lie near a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.types import Mask, Number, Objectives, Positions
from mcbo_jax.xla.arrays import product

_POINTS = 3  # for each coefficient of a linear fit
_POOR = 0.1  # a fit that leaves more than this share of the variance is not used


class Samples(NamedTuple):
    """A ring. A value that is not known, as in a place that is still free, is infinite."""

    x: Positions
    f: Objectives
    constraints: Array
    written: Array


class Neighbourhood(NamedTuple):
    rows: Array
    offsets: Array  # from the centre, in widths of the box
    weights: Array  # 0 for a row that does not count


def no_samples(size: int, x: Positions, f: Objectives, constraints: Array) -> Samples:
    x, f, constraints = (jnp.zeros((size, like.shape[1]), x.dtype) for like in (x, f, constraints))
    return Samples(x, f + jnp.inf, constraints + jnp.inf, jnp.zeros((), np.int32))


def with_samples(samples: Samples, x: Positions, f: Objectives, constraints: Array) -> Samples:
    size = len(samples.x)
    new = [
        field[:: -(-len(x) // size)]
        for field in (x, f, jnp.where(jnp.isfinite(constraints), constraints, jnp.inf))
    ]
    rows = (samples.written + lax.iota(np.int32, len(new[0]))) % size
    fields = (old.at[rows].set(field, unique_indices=True) for old, field in zip(samples[:3], new))
    return Samples(*fields, (samples.written + len(rows)) % size)  # type: ignore[call-arg, misc]


def nearby(
    offsets: Array, counts: Mask, k: int, falloff: Number, strangers: Array | None = None
) -> Neighbourhood:
    """The k nearest samples. The far ones weigh less, and `strangers` adds to the squared distance."""
    squared = (offsets**2).sum(axis=1) + (0 if strangers is None else strangers)
    # In float32, because only that has a fast `top_k`; by the logarithm, so that the range does not suffer.
    rows = lax.top_k(
        jnp.where(counts, -jnp.log(squared + jnp.finfo(squared.dtype).tiny), -jnp.inf).astype(np.float32), k
    )[1]
    squared, counts = squared[rows], counts[rows]
    typical = squared[jnp.maximum(counts.sum() - 1, 0) // 2] + jnp.finfo(squared.dtype).tiny
    weights = counts * (1 + squared / typical) ** -falloff
    return Neighbourhood(
        rows, jnp.where(counts[:, None], offsets[rows], 0), weights / (weights.sum() + 1e-30)
    )


def slopes_of(offsets: Array, known: Mask, values: Array, everywhere: bool) -> Array:
    """Of a linear fit to each column of the values: to all the samples, or to the nearest if they fit it
    well.
    """
    d = offsets.shape[1]
    near = nearby(offsets, known, len(known) if everywhere else min(_POINTS * (d + 1) + 8, len(known)), 1.0)
    size = jnp.sqrt((near.weights[:, None] * near.offsets**2).sum() / d) + jnp.finfo(offsets.dtype).tiny
    features = jnp.concatenate([jnp.ones_like(near.offsets[:, :1]), near.offsets / size], axis=1)
    targets = jnp.where(near.weights[:, None] > 0, values[near.rows], 0)
    coefficients = ridge(features, near.weights, targets, jnp.full(d + 1, 1e-9, offsets.dtype))
    missed, spread = (
        product(near.weights, (targets - fit) ** 2)
        for fit in (product(features, coefficients), product(near.weights, targets))
    )
    return (coefficients[1:] * (everywhere | (missed <= _POOR * spread))).T / size


def ridge(features: Array, weights: Array, targets: Array, penalties: Array) -> Array:
    """The coefficients that minimize sum(weights * (features @ c - targets)^2) + sum(penalties * c^2)."""
    weighted = features.T * weights
    gram = product(weighted, features)
    floor = 16 * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram)
    return solve_definite(gram + jnp.diag(penalties + floor), product(weighted, targets))


def solve_definite(matrix: Array, right: Array) -> Array:
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    solve = jax.tree_util.Partial(lax.linalg.triangular_solve, lower, left_side=True, lower=True)
    return solve(solve(right), transpose_a=True)
