"""Picking one design from a front. Each function returns `(x, f)`: one row of `result.pareto()`.

A result of a sweep or a `vmap` gives a design for each of its problems, along the same leading axes.

They also work under `jit`, `vmap` and `grad`. The derivative is that of the choice, which slides along the
front as the problem or the preference changes. There, a result without a feasible point gives NaN.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.gradients.choice import Rule
from mcbo_jax.gradients.chosen import chosen
from mcbo_jax.gradients.tangents import Ways
from mcbo_jax.problem import checks
from mcbo_jax.problem.hints import Preference
from mcbo_jax.problem.layout import map_points
from mcbo_jax.problem.problem import objective_labels
from mcbo_jax.results.fronts import (
    costs,
    known_errors,
    on_front,
    pooled,
    problem_shape,
    vmapped,
    with_paid_rows,
)
from mcbo_jax.results.result import Result
from mcbo_jax.xla.dicts import in_key_order, key_order
from mcbo_jax.xla.tracing import (
    AnyArray,
    PyTree,
    constant,
    floats_of,
    is_key,
    namespace,
    with_floats,
)

__all__ = ["closest", "knee"]


def knee(result: Result) -> tuple[PyTree, AnyArray]:
    """The point where the front bulges most toward the ideal, with each objective scaled to its range.

    A front that does not bulge has no knee. Then this is the point whose worst objective is best. A noisy
    value counts as one `fun_error` worse than it is.

    Args:
        result: Of a solve. Its `n_runs` are pooled.

    Returns:
        The point's `(x, f)`.

    Raises:
        ValueError: If the result has no feasible point.

    Examples:
        >>> import mcbo_jax as mcbo
        >>> x, f = knee(mcbo.minimize(lambda x: (x[0] ** 2, (x[0] - 2) ** 2), [-5], [5]))
        >>> round(float(x[0]), 1)
        1.0
    """
    front = _front(result, None)
    xp = namespace(front.f, front.counts)
    known = costs(result, constant(front.f)) + front.errors
    u = (known - known.min(axis=-2, keepdims=True)) / _ranges(known)
    sums, ends = u.sum(axis=-1), xp.concatenate([u.argmin(axis=-2), u.argmax(axis=-2)], axis=-1)
    bulges = sums.min(axis=-1) < xp.take_along_axis(sums, ends, axis=-1).min(axis=-1) - 0.01
    scores, rule = xp.where(bulges[..., None], sums, u.max(axis=-1)), xp.where(bulges, Rule.KNEE, Rule.CENTRE)
    return _best(result, front, scores, rule, np.full(known.shape[-1], np.nan))


def closest(result: Result, preference: Preference) -> tuple[PyTree, AnyArray]:
    """The point nearest to the wished-for objective values, with each objective scaled to its range.

    With noisy values this is the expected squared distance, which `fun_error` adds to.

    Args:
        result: Of a solve. Its `n_runs` are pooled.
        preference: A value for each objective, in your units and signs, or a dict with some of their names.
            None leaves an objective free.

    Returns:
        The point's `(x, f)`.

    Raises:
        ValueError: If the result has no feasible point, or the preference does not fit its objectives.

    Examples:
        >>> import mcbo_jax as mcbo
        >>> result = mcbo.minimize(lambda x: (x[0] ** 2, (x[0] - 2) ** 2), [-5], [5])
        >>> round(float(closest(result, [0.25, None])[0][0]), 1)
        0.5
    """
    front = _front(result, preference)
    wish = checks.preference("preference", preference, objective_labels(result.names, front.f.shape[-1]))
    xp, (known, target) = namespace(front.f, front.counts, wish), constant((front.f, wish))
    misses = xp.nansum(((known - target) ** 2 + front.errors**2) / _ranges(known) ** 2, axis=-1)
    return _best(result, front, misses, np.full(misses.shape[:-1], Rule.CLOSEST), wish)


class _Candidates(NamedTuple):
    """For each problem, the rows of all its runs. One that is off the front has the values of one on it."""

    x: PyTree
    f: AnyArray
    errors: AnyArray
    counts: AnyArray  # whether the row is on the front


def _front(result: Result, preference: Preference | None) -> _Candidates:
    if not isinstance(result, Result):
        raise TypeError(f"Expected the Result of minimize, got {type(result).__name__}.")
    whole, shape = with_paid_rows(result), problem_shape(result)
    xp, errors = namespace(whole.x, whole.fun, whole.feasible, preference), known_errors(whole)
    counts = xp.asarray(on_front(whole, shape))
    if xp is np and len(empty := np.argwhere(~counts.any(axis=-1))):
        where = f" in run({', '.join(map(str, empty[0]))})" * bool(shape)
        raise ValueError(f"There is no feasible point to pick{where}. {result.run(*empty[0]).message}")
    x, f, errors = pooled(whole, (whole.x, whole.fun, errors), shape)
    first = counts.argmax(axis=-1)[..., None, None]

    def filled(values: AnyArray) -> AnyArray:
        return xp.where(counts[..., None], values, xp.take_along_axis(values, first, axis=-2))

    x = x if xp is np else map_points(jnp.asarray, x)
    return _Candidates(x, filled(f), np.zeros((), f.dtype) if errors is None else filled(errors), counts)


def _ranges(f: AnyArray) -> AnyArray:
    xp = namespace(f)
    ranges = xp.ptp(xp.asarray(f, float), axis=-2, keepdims=True)
    return xp.where(ranges > 0, ranges, 1)


def _best(
    result: Result, front: _Candidates, scores: AnyArray, rule: AnyArray, wish: AnyArray
) -> tuple[PyTree, AnyArray]:
    """For each problem, the row of the least score. Of several, it is the first that `pareto()` lists."""
    (x, f, _, counts), xp = front, np if isinstance(front.counts, np.ndarray) else jnp
    scores = xp.where(counts, scores, np.inf)
    row = xp.where(scores == scores.min(axis=-1, keepdims=True), constant(f)[..., 0], np.inf).argmin(axis=-1)
    place = (*np.indices(row.shape, sparse=True), row)
    point = map_points(lambda leaf: leaf[place], x)
    if any(map(is_key, jax.tree.leaves(x))):  # a model with random streams must be able to count its draws
        point = jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, np.integer) else leaf, point)
    if isinstance(counts, np.ndarray):
        return point, f[place]
    lead, m, leaves = counts.shape, f.shape[-1], floats_of(x)
    signs = costs(result, np.ones(m)).astype(f.dtype)
    unknown = Ways(
        [jnp.zeros((*lead, m - 1, *leaf.shape[len(lead) :]), leaf.dtype) for leaf in leaves],
        jnp.full((*lead, m - 1, m), np.nan, f.dtype),
    )
    ways = unknown if result._ways is None else pooled(result, result._ways, row.shape)

    def of_one_problem(
        leaves: list[Array], f: Array, counts: Array, row: Array, rule: Array, ways: Ways
    ) -> PyTree:
        wished, ways = jnp.asarray(wish * signs, f.dtype), ways._replace(fun=ways.fun * signs)
        picked = chosen(leaves, f * signs, wished, counts, row, rule, ways)
        return jax.tree.map(lambda leaf: jnp.where(counts.any(), leaf, np.nan), picked)

    leaves, values = vmapped(of_one_problem, row.ndim)(
        leaves, f, counts, row, jnp.asarray(rule, np.int32), ways
    )
    return in_key_order(with_floats(point, leaves), key_order(point)), values * signs
