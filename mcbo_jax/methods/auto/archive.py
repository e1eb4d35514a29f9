"""The non-dominated part of a pool of points, and even subsets of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.dominance import front_order, non_dominated
from mcbo_jax.core.normalization import Normalization
from mcbo_jax.core.types import Indices, Mask, Number, Objectives, Points
from mcbo_jax.methods.auto.spreading import along_curve, centred, farthest
from mcbo_jax.xla.arrays import first_least, row_sums

_NEAR, _SHRUNK = 0.1, 0.012  # with `prefer`, the radius of the wished-for part, and the scale of the rest


class NonDominated(NamedTuple):
    """Rows of the pool, in order along the front if there are two objectives."""

    rows: Indices
    f: Objectives
    on_front: Mask


def with_recent(recent: Points, step: Array, new: Points, rivals: Points) -> Points:
    """Write proposals into this step's part of a ring, except those that their rivals dominate."""
    start = step % (len(recent.x) // len(new.x)) * len(new.x)
    old = jax.tree.map(lambda field: lax.dynamic_slice_in_dim(field, start, len(new.x)), recent)
    beaten = (rivals.violation <= new.violation) & (row_sums(jnp.maximum(rivals.f - new.f, 0))[:, 0] == 0)
    part = old.replace(~beaten & (new.violation <= jnp.maximum(old.violation, rivals.violation)), new)
    return jax.tree.map(
        lambda field, rows: lax.dynamic_update_slice_in_dim(field, rows, start, 0), recent, part
    )


def find_front(f: Objectives, counts: Mask, normalization: Normalization, trade: Number) -> NonDominated:
    """A point is also dominated if it gains less than `trade` times what it loses.

    Otherwise a point that is best in one objective by a hair, and far off in the others, would stay for ever
    and stretch the normalization. The logarithm keeps an extent that is too small from rejecting all.
    """
    u = jnp.log1p(jnp.maximum(normalization.units(f), 0))
    u += trade * row_sums(u)
    if f.shape[1] == 2:
        rows, on_front = front_order(u, counts)
        return NonDominated(rows, f[rows], on_front)
    return NonDominated(lax.iota(np.int32, len(f)), f, non_dominated(u, counts))


def coordinates(found: NonDominated, normalization: Normalization, preference: Array | None) -> Array:
    """Those in which the picks are to be even.

    Outliers are drawn in close, where few picks are spent on them.

    So is all of the front but the part that is nearest to a preference.
    """
    units = normalization.units(found.f)
    u = jnp.where(units > 1, 1.2 - 0.2 / jnp.maximum(units, 1), jnp.maximum(units, 0))
    if preference is None:
        return u
    misses = row_sums(jnp.nan_to_num(units - normalization.units(preference)) ** 2)[:, 0]
    centre = u[first_least(jnp.where(found.on_front, misses, jnp.inf), 0)]
    is_near = (
        row_sums((u - centre) ** 2) <= (_NEAR if u.shape[1] <= 2 else _NEAR * (u.shape[1] - 1) ** 0.7) ** 2
    )
    if u.shape[1] == 2:  # the way along the curve stays in one piece
        return jnp.clip(u - centre, -_NEAR / 2**0.5, _NEAR / 2**0.5) + _SHRUNK * u + _NEAR
    return jnp.where(is_near, u, 2 + 4 * _SHRUNK * u)


def thinned(found: NonDominated, u: Array, *sizes: int) -> list[Indices]:
    """For each size, that many rows spread over the front."""
    if u.shape[1] == 2:
        return [found.rows[picks] for picks in along_curve(u, found.on_front, *sizes)]
    rows = found.rows[farthest(u, found.on_front, max(sizes))]
    return [rows[:size] for size in sizes]


def representatives(found: NonDominated, u: Array, size: int) -> Indices:
    """As `thinned`, with more care for evenness."""
    return thinned(found, u, size)[0] if u.shape[1] == 2 else found.rows[centred(u, found.on_front, size)]
