"""The non-dominated part of a pool of points, and even subsets of it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.dominance import front_order, non_dominated
from mcbo_jax.core.normalization import Frame
from mcbo_jax.core.types import Number, Points
from mcbo_jax.methods.auto.spreading import along_curve, centred, farthest
from mcbo_jax.xla.arrays import row_sums


class Survey(NamedTuple):
    """Rows of the pool, in order along the front if there are two objectives."""

    rows: Array
    f: Array
    on_front: Array


def admitted(violation: Array) -> Array:
    """The feasible points, or else the least violating ones."""
    return (violation == violation.min()) & jnp.isfinite(violation)


def noted(recent: Points, step: Array, new: Points, rivals: Points) -> Points:
    """Write proposals into this step's part of a ring, except those that their rivals dominate."""
    start = step % (len(recent.x) // len(new.x)) * len(new.x)
    old = Points(*(lax.dynamic_slice_in_dim(field, start, len(new.x)) for field in recent))
    beaten = (rivals.violation <= new.violation) & (rivals.f <= new.f).all(axis=1)
    part = old.replace(~beaten & (new.violation <= jnp.maximum(old.violation, rivals.violation)), new)
    return Points(*(lax.dynamic_update_slice_in_dim(*pair, start, 0) for pair in zip(recent, part)))


def survey(f: Array, counts: Array, frame: Frame, trade: Number) -> Survey:
    """Find the front. A point is also dominated if it gains less than `trade` times what it loses.

    Otherwise a point that is best in one objective by a hair, and far off in the others, would stay
    for ever and stretch the frame. The logarithm keeps a frame that is too small from rejecting all.
    """
    u = jnp.log1p(frame.units(f))
    u += trade * row_sums(u)
    if f.shape[1] == 2:
        rows, on_front = front_order(u, counts)
        return Survey(rows, f[rows], on_front)
    return Survey(lax.iota(np.int32, len(f)), f, non_dominated(u, counts))


def thinned(found: Survey, frame: Frame, *sizes: int) -> list[Array]:
    """For each size, that many rows spread over the front."""
    u = frame.units(found.f)
    if u.shape[1] == 2:
        return [found.rows[along_curve(u, found.on_front, size)] for size in sizes]
    rows = found.rows[farthest(u, found.on_front, max(sizes))]
    return [rows[:size] for size in sizes]


def representatives(found: Survey, frame: Frame, size: int) -> Array:
    """As `thinned`, with more care for evenness."""
    u = frame.units(found.f)
    if u.shape[1] == 2:
        return thinned(found, frame, size)[0]
    return found.rows[centred(u, found.on_front, size)]
