"""The latest evaluations, and least-squares fits to those that lie near a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from mcbo_jax.methods.context import Context, Facts
from mcbo_jax.methods.points import Points
from mcbo_jax.problem.feasibility import has_failed
from mcbo_jax.problem.shapes import Mask, Number, PerPoint
from mcbo_jax.xla.arrays import product, running
from mcbo_jax.xla.lapack import in_this_thread

MOST_CONSTRAINTS, MOST_FOR_CROSS_TERMS = 256, 24
_POINTS = 3  # for each coefficient of a linear fit
_POOR = 0.1  # a fit that leaves more than this share of the variance is not used


class EvaluationLog(NamedTuple):
    """A ring of evaluations. A value that is not known, as in a place that is still free, is infinite."""

    x: Float[Array, "n d"]
    f: Float[Array, "n m"]
    constraints: Float[Array, "n _"]
    violation: PerPoint  # -1 in a free place
    written: Int[Array, ""]  # where the next goes

    def extended(self, new: Points, constraints: Array | None, present: Mask) -> "EvaluationLog":
        size, known = len(self.x), self.constraints.shape[1]
        values = jnp.full((len(new.x), known), jnp.inf) if constraints is None else constraints[:, :known]
        f = jnp.where(has_failed(new.violation)[:, None], jnp.inf, new.f)
        columns = new.x, f, jnp.where(jnp.isfinite(values), values, jnp.inf), new.violation, present
        *fields, present = (column[:: -(-len(f) // size)] for column in columns)
        rows = jnp.where(present, (self.written + running(jnp.sum, present.astype(np.int32), 0)) % size, size)
        rings = [old.at[rows].set(field.astype(old.dtype), mode="drop") for old, field in zip(self, fields)]
        return EvaluationLog._make([*rings, (self.written + present.sum(dtype=np.int32)) % size])


class NearbyPoints(NamedTuple):
    rows: Int[Array, "n"]
    offsets: Float[Array, "n _"]  # from the centre, in widths of the box
    weights: PerPoint  # 0 for a row that does not count


def first_history(size: int, known: Points, context: Context) -> EvaluationLog | None:
    if not size:
        return None
    k = context.facts.n_constraints * (context.facts.n_constraints <= MOST_CONSTRAINTS)
    x, f, constraints = (
        jnp.zeros((size, width), known.x.dtype) for width in (known.x.shape[1], known.f.shape[1], k)
    )
    empty = EvaluationLog(x, f + jnp.inf, constraints + jnp.inf, x[:, 0] - 1, jnp.zeros((), np.int32))
    return empty.extended(known, context.constraints, jnp.ones(len(known.x), bool))


def can_model(facts: Facts) -> bool:
    return facts.models is not False and 0 < int(facts.is_ordered.sum()) <= 200


def models_objectives(facts: Facts) -> bool:
    """Whether the objectives get local models: by default, only where evaluations are likely to be costly."""
    return can_model(facts) and bool(facts.models or facts.host or facts.noisy) and facts.n_objectives <= 16


def is_linear(facts: Facts) -> bool:
    """Many whole numbers and no reals get linear models, of the objectives and of the constraints."""
    has_many = facts.is_ordered.sum() > MOST_FOR_CROSS_TERMS
    return models_objectives(facts) and not facts.is_real.any() and has_many


def nearby(
    offsets: Array, counts: Mask, k: int, falloff: Number, mismatches: Array | None = None
) -> NearbyPoints:
    """The k nearest samples. The far ones weigh less, and `mismatches` adds to the squared distance."""
    squared = (offsets**2).sum(axis=1) + (0 if mismatches is None else mismatches)
    # In float32, because only that has a fast `top_k`; by the logarithm, so that the range does not suffer.
    nearness = jnp.where(counts, -jnp.log(squared + jnp.finfo(squared.dtype).tiny), -jnp.inf)
    rows = lax.top_k(nearness.astype(np.float32), k)[1]
    squared, counts = squared[rows], counts[rows]
    typical = squared[jnp.maximum(counts.sum() - 1, 0) // 2] + jnp.finfo(squared.dtype).tiny
    weights = counts * (1 + squared / typical) ** -falloff
    offsets = jnp.where(counts[:, None], offsets[rows], 0)
    return NearbyPoints(rows, offsets, weights / (weights.sum() + 1e-30))


def slopes_of(
    offsets: Float[Array, "n d"], known: Bool[Array, "n"], values: Float[Array, "n k"], everywhere: bool
) -> Float[Array, "k d"]:
    """The slopes of a linear fit to each column of the values.

    The fit uses all the samples, or else the nearest ones. A local fit that is poor gives slopes of 0.
    """
    d = offsets.shape[1]
    near = nearby(offsets, known, len(known) if everywhere else min(_POINTS * (d + 1) + 8, len(known)), 1.0)
    size = jnp.sqrt((near.weights[:, None] * near.offsets**2).sum() / d) + jnp.finfo(offsets.dtype).tiny
    features = jnp.concatenate([jnp.ones_like(near.offsets[:, :1]), near.offsets / size], axis=1)
    targets = jnp.where(near.weights[:, None] > 0, values[near.rows], 0)
    coefficients = ridge(features, near.weights, targets, jnp.full(d + 1, 1e-9, offsets.dtype))
    missed = product(near.weights, (targets - product(features, coefficients)) ** 2)
    spread = product(near.weights, (targets - product(near.weights, targets)) ** 2)
    return (coefficients[1:] * (everywhere | (missed <= _POOR * spread))).T / size


def ridge(
    features: Float[Array, "n p"],
    weights: PerPoint,
    targets: Float[Array, "n k"],
    penalties: Float[Array, "p"],
) -> Float[Array, "p k"]:
    """The coefficients that minimize sum(weights * (features @ c - targets)^2) + sum(penalties * c^2)."""
    weighted = features.T * weights
    gram = product(weighted, features)
    floor = 16 * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram)
    return solve_definite(gram + jnp.diag(penalties + floor), product(weighted, targets))


def solve_definite(matrix: Array, right: Array) -> Array:
    def solved(matrix: Array, right: Array) -> Array:
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        solve = jax.tree_util.Partial(lax.linalg.triangular_solve, lower, left_side=True, lower=True)
        return solve(solve(right), transpose_a=True)

    return in_this_thread(solved, matrix, right)
