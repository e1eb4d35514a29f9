"""Evenly spread subsets of a front. Each function returns indices, which repeat if points are too few."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.curve import curve_order, direction
from mcbo_jax.xla.arrays import as_integers, first_least, in_groups, least, order_of, squared_distances

_MOST_EXACT = 2048
_BLOCK = 256
_SWEEPS, _BLUR = 32, 0.3
_PLAIN = 0.26  # the weight of the plain distance in `farthest`
_CLOUD = 4  # points for each pick in `centred`


def along_curve(u: Array, valid: Array, k: int) -> Array:
    """k points at equal arc lengths of a front that is given in order, with both ends. Gaps cost nothing."""
    n, count = len(u), valid.sum()
    index = lax.iota(np.int32, n)
    rows = jnp.zeros_like(index).at[jnp.where(valid, jnp.cumsum(valid) - 1, n)].set(index, mode="drop")
    u = u[rows]
    gaps = jnp.where(
        (index > 0) & (index < count), jnp.sqrt(sum(((u - jnp.roll(u, 1, 0)) ** 2).T)) + 1e-12, 0
    )

    def tighten(_: int, spacing: Array) -> Array:  # Newton's method for sum(min(gap, s)) = (k - 1) s
        wide = gaps > spacing
        return jnp.maximum(jnp.where(wide, 0, gaps).sum() / jnp.maximum(k - 1 - wide.sum(), 1), 1e-13)

    spacing = lax.fori_loop(0, 6, tighten, jnp.asarray(jnp.inf, u.dtype))
    length = jnp.cumsum(jnp.minimum(gaps / spacing, 1))
    shares = lax.iota(u.dtype, k) / (k - 1) if k > 1 else jnp.full(1, 0.5, u.dtype)
    targets, last = length[-1] * shares, jnp.maximum(count - 1, 0)
    search = "compare_all" if k * n <= 2**16 else "scan"
    after = jnp.minimum(jnp.searchsorted(length, targets, method=search), last)
    before = jnp.maximum(after - 1, 0)
    return rows[jnp.where(targets - length[before] < length[after] - targets, before, after)]


def farthest(u: Array, valid: Array, k: int) -> Array:
    """Take, k times, the point farthest from all that are taken, starting from each objective's extreme.

    A distance counts mostly the objectives in which the new point is better, as in IGD+, so that points
    behind the front come last. Large sets are split into blocks along a curve.
    """
    u = jnp.where(valid[:, None], u, 0)
    if len(u) <= _MOST_EXACT:
        return _greedy(u, valid, k)[0]
    order = curve_order(direction(u), last=~valid)
    blocks, counts = in_groups(order, _BLOCK), in_groups(valid[order], _BLOCK)
    picks, radii = jax.vmap(lambda b, c: _greedy(u[b], c, _BLOCK))(blocks, counts)
    rank = np.iinfo(np.int32).max - as_integers(radii.astype(np.float32).reshape(-1))
    best = order_of(rank.astype(np.uint32), 31)[:k]
    best = jnp.where(radii.reshape(-1)[best] > 0, best, best[0])
    return jnp.take_along_axis(blocks, picks, axis=1).reshape(-1)[best]


def _greedy(u: Array, valid: Array, k: int) -> tuple[Array, Array]:
    columns = u.T
    # The ends of a front are each objective's highest points if those hold the lowest values too.
    highest = first_least(jnp.where(valid, 1 / (1 + columns), jnp.inf), 1)
    lowest = first_least(jnp.where(valid, columns, jnp.inf), 1)
    shortfall = u[highest].min(axis=0) - u[lowest].min(axis=0)
    corners = jnp.where(shortfall.max() < 1e-3, highest, lowest)

    def take(room: Array, turn: Array) -> tuple[Array, tuple[Array, Array]]:
        pick = first_least(jnp.where(valid, 1 / (room + 1e-30), jnp.inf), 0)
        corner = corners[jnp.minimum(turn, len(corners) - 1)]
        pick = jnp.where((turn < len(corners)) & (room[corner] > 0), corner, pick)
        offsets = [column[pick] - column for column in columns]
        squared = sum(jnp.maximum(z, 0) ** 2 + _PLAIN * z**2 for z in offsets)
        return jnp.minimum(room, squared), (pick, room[pick])

    return lax.scan(take, jnp.where(valid, 1e20, 0).astype(u.dtype), lax.iota(np.int32, k))[1]


def centred(u: Array, valid: Array, k: int) -> Array:
    """The picks of `farthest`, each but the first m moved to the middle of the part that it stands for.

    This is Lloyd's iteration with blurred cells, which a few points a cell cannot jam. It runs on an even
    cloud of the points, or else the picks would gather where those are dense. Each pick then becomes the
    point of its cell that is nearest to the middle.
    """
    m = u.shape[1]
    if len(u) > _MOST_EXACT or k <= m:
        return farthest(u, valid, k)
    u = jnp.where(valid[:, None], u, 0)
    rows = farthest(u, valid, _CLOUD * k)
    picks, cloud, counts = rows[:k], u[rows], lax.iota(np.int32, len(rows)) < valid.sum()
    free = (lax.iota(np.int32, k) >= m)[:, None]
    masses = jnp.column_stack([cloud, jnp.ones_like(cloud[:, 0])]) * counts[:, None]
    variance = (least(squared_distances(u[picks], cloud), 0) * counts).sum() / jnp.maximum(counts.sum(), 1)

    def sweep(_: int, centres: Array) -> Array:
        squared = squared_distances(centres, cloud)
        shares = jnp.exp((least(squared, 0) - squared) / (_BLUR * variance + 1e-30))
        sums = jnp.matmul(shares / shares.sum(axis=0), masses, precision=lax.Precision.HIGHEST)
        return jnp.where(
            free & (sums[:, -1:] > 1e-3), sums[:, :-1] / jnp.maximum(sums[:, -1:], 1e-3), centres
        )

    centres = lax.fori_loop(0, _SWEEPS, sweep, u[picks])
    own = (first_least(squared_distances(centres, u), 0)[:, None] == lax.iota(np.int32, k)) & valid[:, None]
    best = first_least(jnp.where(own, squared_distances(u, centres), jnp.inf), 0)
    return jnp.where(free[:, 0] & own.any(axis=0), best, picks)
