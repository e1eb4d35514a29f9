"""Objectives measured from the ideal point, in units of the front's extent."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from mcbo_jax.problem.shapes import Mask, Number, Objectives, PerObjective

_FAR = 1e4  # in extents. Further off, units grow as a logarithm, so that no square of them overflows
_SAMPLE, _DECADES = 64, 100.0


class Normalization(NamedTuple):
    ideal: PerObjective
    extent: PerObjective  # from the ideal point to the nadir

    def units(self, f: Float[Array, "*n m"]) -> Float[Array, "*n m"]:
        return tamed((f - self.ideal) / self.extent, _FAR)


def tamed(u: Array, knee: float) -> Array:
    """Leave values up to `knee` as they are, and shrink larger ones logarithmically, keeping their order."""
    size = jnp.minimum(jnp.abs(u), jnp.finfo(u.dtype).max)
    return jnp.where(size > knee, jnp.sign(u) * knee * (1 + jnp.log(jnp.maximum(size / knee, 1))), u)


def lowest(f: Float[Array, "n m"], counts: Bool[Array, "n"], otherwise: PerObjective) -> PerObjective:
    """Each objective's least value among the rows that count."""
    least = jnp.where(counts[:, None], f, jnp.inf).min(axis=0)
    return jnp.where(least < jnp.inf, least, otherwise)


def reach(f: Objectives, counts: Mask, ideal: PerObjective, limit: Array | float = jnp.inf) -> PerObjective:
    """How far the rows that count lie from the ideal point at most, leaving out values beyond the limit."""
    return jnp.where(counts[:, None] & (f - ideal <= limit), f - ideal, 0).max(axis=0)


def typical(f: Objectives, counts: Mask, ideal: PerObjective, share: float) -> PerObjective:
    """A quantile of each objective's distances above the ideal point, from a sample of rows; else 0."""
    stride = -(-len(f) // _SAMPLE)
    distances = jnp.where(counts[::stride, None], (f[::stride] - ideal), 0).T
    above = distances > 0
    ranks = (above[:, :, None] & (distances[:, :, None] < distances[:, None])).sum(axis=1, dtype=f.dtype)
    is_low = above & (ranks <= share * (above.sum(axis=1, keepdims=True) - 1))
    return jnp.where(is_low, distances, 0).max(axis=1)


def outlier_limit(f: Objectives, counts: Mask, ideal: PerObjective, factor: Number) -> PerObjective:
    """So many times a typical distance from the ideal point.

    Beyond two objectives, there is no limit where many rows are at that point, or where the distances span
    decades: a far value is then the first sight of another corner of the front.
    """
    usual = typical(f, counts, ideal, 0.6)
    applies = usual > 0
    if f.shape[1] > 2:
        crowded = (counts[:, None] & (f - ideal <= usual / _DECADES)).sum(axis=0) > 0.4 * counts.sum()
        applies &= ~crowded & (usual < _DECADES * typical(f, counts, ideal, 0.3))
    return jnp.where(applies, factor * usual, jnp.inf)


def beyond_a_jump(f: Objectives, counts: Mask, factor: float) -> Mask:
    """The rows with a value like a penalty: above a gap that is so many times the range of all below it."""
    stride = -(-len(f) // _SAMPLE) | 1  # odd, since rows may come in pairs
    sample, known = f[::stride].T, counts[::stride]
    least = lowest(f, counts, f[0])
    gaps = sample - least[:, None]
    ranks = (known & (sample[:, None] <= sample[..., None])).sum(axis=2)
    is_next = known & (gaps[:, None] > gaps[..., None]) & (gaps[:, None] <= (1 + factor) * gaps[..., None])
    is_top = known & (gaps > 0) & (8 * ranks >= jnp.maximum(known.sum(), 32)) & ~is_next.any(axis=2)
    limit = jnp.where(is_top, sample + factor * gaps, jnp.inf).min(axis=1)
    # Ordinary values above a tight cluster spread far wider than the gap.
    is_above = counts[:, None] & (f > limit)
    gap = jnp.where(is_above, f - limit, jnp.inf).min(axis=0)
    is_apart = (gap > jnp.where(is_above, f - limit, 0).max(axis=0) / factor) | (gap > _FAR * (limit - least))
    return (is_above & is_apart).any(axis=1)


def first_normalization(f: Objectives, counts: Mask) -> Normalization:
    """The normalization for a first sample.

    Its extent comes from a low quantile, so it is sound even if most of the points bear a large penalty.
    """
    ideal = lowest(f, counts, jnp.zeros_like(f[0]))
    extent = typical(f, counts, ideal, 0.25)
    return Normalization(ideal, jnp.where(extent > 0, extent, jnp.where(ideal != 0, jnp.abs(ideal), 1)))


def fitted(old: Normalization, f: Objectives, counts: Mask, limit: Array) -> Normalization:
    """The normalization that just spans the rows that count, leaving out outliers.

    An objective whose values are all equal keeps its old extent.
    """
    extent = reach(f, counts, old.ideal, jnp.minimum(limit, jnp.finfo(f.dtype).max / 16))
    return Normalization(old.ideal, jnp.where(extent > jnp.finfo(f.dtype).tiny * 16, extent, old.extent))
