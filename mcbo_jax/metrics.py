"""How good a front is. Every objective is minimized, and rows that are not finite are ignored.

All of these work under `jit`, `vmap` and `grad`. Leading axes of the first argument, such as runs, are kept.
Each also takes a `Result`. The rows of each run's own `pareto()` then count, and the reference is in the
user's signs. Where both have labels, as data frames and named objectives do, they are matched by those.
"""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mcbo_jax.gradients.volume import volume
from mcbo_jax.problem.tables.series import in_order_of
from mcbo_jax.results.fronts import costs, costs_of_each_front
from mcbo_jax.results.result import Result
from mcbo_jax.xla.arrays import fold, length, map_rows, take_repeated
from mcbo_jax.xla.placement import first_cpu
from mcbo_jax.xla.tracing import AnyArray, PyTree, is_traced, namespace

__all__ = ["err2", "gd", "hypervolume", "igd", "igd_plus"]

Matrix: TypeAlias = ArrayLike | Sequence[float] | Sequence[Sequence[float]]
_EXACT_WORK, _SAMPLED_WORK = 1e9, 2e9


def igd(f: Matrix | Result, reference: Matrix) -> AnyArray:
    """Inverted generational distance: the mean distance from each reference point to the nearest row of f.

    Args:
        f: Objective values, (n, m), all minimized; or a `Result`. Rows that are not finite are ignored.
        reference: Points of the true front, (k, m).

    Returns:
        The distance, with any leading axes of `f`. Lower is better.

    Raises:
        ValueError: If the two have different numbers of objectives.

    Examples:
        >>> float(igd([[0, 1], [1, 0]], reference=[[0, 1], [2, 0]]))
        0.5
    """
    return _distance(f, reference, inverted=True, plus=False)


def igd_plus(f: Matrix | Result, reference: Matrix) -> AnyArray:
    """As `igd`, but only the objectives in which the row of f is worse count.

    Args:
        f: Objective values, (n, m), all minimized; or a `Result`. Rows that are not finite are ignored.
        reference: Points of the true front, (k, m).

    Returns:
        The distance, with any leading axes of `f`. Lower is better.

    Raises:
        ValueError: If the two have different numbers of objectives.

    Examples:
        >>> float(igd_plus([[0, 1], [1, 0]], reference=[[0, 1], [2, 0]]))
        0.0
    """
    return _distance(f, reference, inverted=True, plus=True)


def gd(f: Matrix | Result, reference: Matrix) -> AnyArray:
    """Generational distance: the mean distance from each row of f to the nearest reference point.

    Args:
        f: Objective values, (n, m), all minimized; or a `Result`. Rows that are not finite are ignored.
        reference: Points of the true front, (k, m).

    Returns:
        The distance, with any leading axes of `f`. Lower is better.

    Raises:
        ValueError: If the two have different numbers of objectives.

    Examples:
        >>> float(gd([[0, 2], [1, 0]], reference=[[0, 1], [1, 0]]))
        0.5
    """
    return _distance(f, reference, inverted=False, plus=False)


def err2(x: Matrix | Result, exact: Matrix) -> Array:
    """The paper's Err_2: the mean squared distance of each agent from its sub-problem's solution.

    Args:
        x: The agents' positions, (N, d); or a `Result`.
        exact: The solutions of their sub-problems, (N, d).

    Returns:
        The error, with any leading axes of `x`.

    Raises:
        ValueError: If the shapes differ.

    Examples:
        >>> float(err2([[0.0], [2.0]], exact=[[0.0], [0.0]]))
        2.0
    """
    x, exact = jnp.asarray(x.x if isinstance(x, Result) else x), jnp.asarray(exact)
    if x.ndim < 2 or x.shape[-2:] != exact.shape[-2:]:
        raise ValueError(f"x has shape {x.shape} and exact has shape {exact.shape}. Pass (N, d) for both.")
    return ((x - exact) ** 2).sum(axis=-1).mean(axis=-1)


def hypervolume(f: Matrix | Result, ref: Matrix) -> AnyArray | float:
    """The volume that f dominates, up to the point `ref`.

    Where the exact value could take minutes, it is estimated, and a warning says so. Under `jit`, `vmap` or
    `grad` it is exact up to three objectives, and within 2% above that. There, a volume that no float can
    hold is NaN, or an error.

    Args:
        f: Objective values, (n, m), all minimized; or a `Result`.
        ref: The reference point, with a value for each objective.

    Returns:
        The volume, with any leading axes of `f`. Higher is better.

    Raises:
        ValueError: If `ref` does not fit.

    Examples:
        >>> hypervolume([[1, 2], [2, 1]], ref=[3, 3])
        3.0
    """
    f, ref = _minimized(f, "ref", ref)
    f, ref = _table("f", f, np.shape(ref)[-1] if np.ndim(ref) else None), namespace(ref).asarray(ref, float)
    if ref.shape != f.shape[-1:] or not (is_traced(ref) or np.isfinite(ref).all()):
        raise ValueError(f"ref is {ref} for {f.shape[-1]} objectives. Pass one finite value for each.")
    if is_traced(f, ref):
        found = jnp.vectorize(volume, signature="(n,m),(m)->()")(f, ref)
        # A callback costs a wait at each call, so there is one only where `ref` shows the danger.
        if not is_traced(ref) and np.log(np.abs(ref) + 1).sum() > 0.8 * np.log(np.finfo(found.dtype).max):
            jax.debug.callback(_check_is_number, found)
        return found
    volumes = [_volume(np.asarray(f[index]), ref) for index in np.ndindex(f.shape[:-2])]
    return volumes[0] if f.ndim == 2 else np.reshape(volumes, f.shape[:-2])


def _check_is_number(volumes: np.ndarray) -> None:
    if np.isnan(volumes).any():
        raise OverflowError(
            f"The hypervolume is too large for {volumes.dtype}. Scale the objectives, or set jax_enable_x64."
        )


def _table(name: str, values: Matrix, m: int | None) -> AnyArray:
    values = namespace(values).asarray(values, float)
    if values.ndim == 1 and m is not None and len(values) in (0, m):
        values = values.reshape(-1, m)
    if values.ndim < 2 or m not in (None, values.shape[-1]):
        raise ValueError(f"{name} has shape {values.shape}. Pass (n, {m or 'm'}): one row for each point.")
    return values


def _minimized(f: PyTree, name: str, reference: PyTree) -> tuple[PyTree, PyTree]:
    """The values and their reference, with the objectives in one order and all minimized."""
    if not isinstance(f, Result):
        labels = tuple(map(str, f.keys())) if hasattr(f, "iloc") else None
        return f, in_order_of(labels, name, reference, "columns of f")
    fronts, reference = costs_of_each_front(f), in_order_of(f.names, name, reference, "objectives")
    if np.shape(reference)[-1:] != fronts.shape[-1:]:
        raise ValueError(
            f"{name} has shape {np.shape(reference)} for {fronts.shape[-1]} objectives. "
            "Pass one finite value for each."
        )
    return fronts, costs(f, namespace(reference).asarray(reference, float))


def _distance(f: PyTree, reference: PyTree, *, inverted: bool, plus: bool) -> AnyArray:
    f, reference = _minimized(f, "reference", reference)
    reference = _table("reference", reference, None)
    if reference.ndim != 2 or not len(reference):
        raise ValueError(f"reference has shape {reference.shape}. Pass (n, m), with at least one point.")
    f = _table("f", f, reference.shape[1])
    if is_traced(f, reference):
        return _mean_distance(f, reference, inverted=inverted, plus=plus)
    # Known values keep all their digits, which float32 would lose to an offset or to one far point.
    f, reference = np.array(f), np.array(reference)  # JAX may remember the user's own arrays in float32
    with jax.core.eval_context(), jax.enable_x64(True), jax.default_device(first_cpu()):
        return jax.device_get(_mean_distance(f, reference, inverted=inverted, plus=plus))[()]


@functools.partial(jax.jit, static_argnames=("inverted", "plus"))
def _mean_distance(f: Array, reference: Array, *, inverted: bool, plus: bool) -> Array:
    if f.ndim > 2:
        return lax.map(lambda one: _mean_distance(one, reference, inverted=inverted, plus=plus), f)
    if not len(f):
        return jnp.asarray(jnp.inf, f.dtype)
    ours, theirs = (reference, f) if inverted else (f, reference)
    asks, answers = (jnp.isfinite(points).all(axis=1) for points in (ours, theirs))
    ours, theirs = jnp.where(asks[:, None], ours, 0), jnp.where(answers[:, None], theirs, 0)

    def gap(a: Array, b: Array) -> Array:
        return jnp.maximum(b - a, 0) if plus else b - a

    def nearest(rows: Array) -> Array:
        squared = fold(jnp.add, lambda a, b: gap(a[:, None], b) ** 2, rows.T, lax.stop_gradient(theirs).T)
        return jnp.where(answers, squared, jnp.inf).argmin(axis=1)

    partner = map_rows(nearest, max(1, 2**22 // len(theirs)), lax.stop_gradient(ours))
    mean = jnp.where(asks, length(gap(ours, take_repeated(theirs, partner)))[:, 0], 0).sum() / jnp.maximum(
        asks.sum(), 1
    )
    return jnp.where(asks.any() & answers.any(), mean, jnp.inf)


def _volume(f: np.ndarray, ref: np.ndarray) -> float:
    import moocore

    f = f[(np.isfinite(f) & (f < ref)).all(axis=1)]
    if not len(f) or len(ref) == 1:
        return float(ref[0] - f.min()) if len(f) else 0.0
    n, m = f.shape
    if m <= 3 or (m <= 31 and (n <= 12 or math.log(n) * max(2, 0.6 * m) <= math.log(_EXACT_WORK))):
        return float(moocore.hypervolume(f, ref=ref))
    if m > 31:
        raise ValueError(f"hypervolume takes at most 31 objectives, got {m}. Use igd_plus, or transpose f.")
    samples = int(np.clip(_SAMPLED_WORK / (n * m), 2**8, 2**17))
    warnings.warn(
        f"The exact hypervolume of {n} points in {m} objectives could take very long. "
        f"This is an estimate from {samples} directions.",
        stacklevel=2,
    )
    extent = ref - f.min(axis=0)
    return float(moocore.hv_approx((f - ref) / extent, ref=np.zeros(m), nsamples=samples) * extent.prod())
