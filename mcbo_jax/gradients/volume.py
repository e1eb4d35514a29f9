"""The hypervolume in JAX, with its derivative: exact up to three objectives, and an estimate above."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.xla.arrays import fold, map_rows, take_distinct, take_repeated

_WORK, _RAYS = 2**25, (2**13, 2**17)  # comparisons in an estimate, and the least and the most rays
_TABLE = 2**20  # entries that are held at once


@jax.jit
def volume(f: Array, ref: Array) -> Array:
    """What the rows of f dominate, up to `ref`, or NaN if no float can hold that.

    Of equal rows, one takes the whole derivative.
    """
    sides = jnp.where((jnp.isfinite(f) & (f < ref)).all(axis=1, keepdims=True), ref - f, 0)
    if not len(sides):
        return jnp.zeros((), sides.dtype)
    # In units that are powers of two, no product overflows on the way, and no digit changes.
    powers = jnp.frexp(lax.stop_gradient(sides).max(axis=0))[1]
    share = _union(sides * jnp.ldexp(jnp.ones_like(sides[0]), -powers))
    halves = jnp.ldexp(jnp.ones(2, sides.dtype), (powers.sum() + np.arange(2)) // 2)
    found = lax.optimization_barrier(share * halves[0]) * halves[1]
    return jnp.where((found < jnp.inf) & ((found > 0) | (share == 0)), found, jnp.nan)


def _union(sides: Array) -> Array:
    """Of the boxes that have these sides, and a corner at 0."""
    m = sides.shape[1]
    if m == 1:
        return sides[sides.argmax(), 0]
    if m > 3:
        return _estimate(sides)
    sides = take_distinct(sides, jnp.lexsort(-sides.T[::-1]))
    return _area(sides[:, 0], sides[:, 1]) if m == 2 else _by_slices(sides)


def _area(widths: Array, heights: Array) -> Array:
    """The union of rectangles with a corner at 0, by falling width."""
    heights = jnp.pad(heights, (1, 0))
    highest = lax.cummax(lax.stop_gradient(heights))
    # Each step of the staircase belongs to one point, so that equal points do not share a derivative.
    is_step, own = highest[1:] > highest[:-1], jnp.arange(len(heights))
    previous = lax.cummax(jnp.where(jnp.append(True, is_step), own, 0))[:-1]
    # A point that is no step looks up its own height, so that no height is looked up twice.
    below = take_distinct(jnp.tile(heights, 2), jnp.where(is_step, previous, len(heights) + own[1:]))
    return (widths * (heights[1:] - below)).sum()


def _by_slices(sides: Array) -> Array:
    """The sum over the slices between successive depths, each with the area of the boxes that cross it."""
    order = jnp.argsort(-sides[:, 2], stable=True)
    rank, thickness = jnp.argsort(order), -jnp.diff(jnp.pad(take_distinct(sides[:, 2], order), (0, 1)))

    @jax.checkpoint
    def areas(slices: Array) -> Array:
        return jax.vmap(lambda k: _area(sides[:, 0], jnp.where(rank <= k, sides[:, 1], 0)))(slices)

    return (thickness * map_rows(areas, max(1, _TABLE // len(sides)), jnp.arange(len(sides)))).sum()


def _estimate(sides: Array) -> Array:
    """The sum of the boxes' volumes, times the mean share of their union in that sum along a ray from 0.

    Box j reaches t_j along a ray, so the share is max(t_j^m) / sum(t_j^m). The rays go through points that
    are uniform in a box, which is drawn by its volume, as in Karp and Luby's estimate of a union. The share
    lies between 1 / n and 1 however small the volume is.
    """
    n, m = sides.shape
    unit = lax.stop_gradient(jnp.where(sides.max(axis=0) > 0, sides.max(axis=0), 1))
    sides = sides / unit
    fixed, draws = (
        lax.stop_gradient(sides),
        _even_draws(int(np.clip(_WORK // (n * m), *_RAYS)), m + 1, sides.dtype),
    )
    volumes = jnp.cumsum(fixed.prod(axis=1))
    boxes = fixed[jnp.minimum(jnp.searchsorted(volumes, draws[:, 0] * volumes[-1]), n - 1)]
    points = jnp.where(volumes[-1] > 0, boxes, 1) * draws[:, 1:]

    def furthest(points: Array) -> tuple[Array, Array, Array]:
        reach = fold(jnp.minimum, lambda point, side: side / point[:, None], points.T, fixed.T)
        top = reach.max(axis=1, keepdims=True)
        return reach.argmax(axis=1), top[:, 0], ((reach / top) ** m).sum(axis=1)

    box, top, overlap = map_rows(furthest, max(1, _TABLE // n), points)
    top, overlap = jnp.where(top > 0, top, 1), jnp.where(top > 0, overlap, 1)
    return (
        volumes[-1]
        * (((take_repeated(sides, box) / points).min(axis=1) / top) ** m / overlap).mean()
        * unit.prod()
    )


def _even_draws(count: int, size: int, dtype: np.dtype) -> Array:
    """Points in the open unit cube: the multiples of the square roots of primes, modulo 1."""
    primes = [k for k in range(2, 16 * size) if all(k % j for j in range(2, int(k**0.5) + 1))][:size]
    steps = (np.sqrt(primes) % 1 * 2**32).astype(np.uint32)
    words = (lax.iota(np.uint32, count)[:, None] + 1) * steps
    return ((words >> 9).astype(dtype) + 0.5) * 2.0**-23
