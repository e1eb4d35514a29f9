"""The finalists of a noisy run: the N points that are next to be measured, and then returned.

Without a learned Pareto set they are the incumbents. With one, they are spread over its points and over those
incumbents and earlier finalists that it does not match.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.methods.auto.spreading import along_curve
from mcbo_jax.methods.auto.subproblems import Subproblems, merit
from mcbo_jax.methods.curve import curve_order, direction
from mcbo_jax.methods.normalization import Normalization, beyond_a_jump, lowest, reach
from mcbo_jax.methods.points import Points
from mcbo_jax.methods.weights import even_weights
from mcbo_jax.problem.shapes import Indices, Mask, Objectives, PerObjective, PerVariable, Positions, Scalar
from mcbo_jax.xla.arrays import fold, in_blocks, running

_MARGIN = 0.02  # in extents of the front. A difference below this decides nothing
_DIRECTIONS, _OFFSET, _FAR = 32, 0.3, 1e9
_AUGMENT = 0.15  # the weight of the sum term, as in the sub-problems of a noisy search
_JUMP = 100  # in ranges of the values below it
_MOST_RIVALS, _BLOCK = 256, 4096


class Offer(NamedTuple):
    """Points that have not been evaluated, with estimates of their values. Few get a position."""

    f: Objectives
    counts: Mask
    positions: Callable[[Indices], Positions]


class Standing(NamedTuple):
    """How the offer compares with the incumbents, on some Chebyshev sub-problems."""

    share: Scalar  # of those in which no incumbent is best
    lag: Scalar  # its mean lag behind the incumbents, in extents of the front
    level: PerObjective  # the mean of the incumbents' values
    extent: PerObjective  # of the front
    noise: PerObjective  # the deviation of one draw
    ends: Positions  # for each objective, an incumbent that is good in it
    rival: PerVariable  # an incumbent from the middle of where it lags


class Waiting(NamedTuple):
    """The next finalists."""

    points: Points
    stays: Mask  # the rows that go to their incumbents, whoever those are by then


def chosen(
    offer: Offer,
    incumbents: Points,
    earlier: Points,
    noise: PerObjective,
    problems: Subproblems,
    by_weights: bool,
) -> tuple[Waiting, Standing]:
    """The finalists, and how the offer fared.

    The values of the incumbents and of the earlier finalists must be cautious ones. An incumbent keeps its
    row. With `by_weights`, or more than two objectives, each row gets the best point for its sub-problem.
    """
    n, held = len(incumbents.x), incumbents.join(earlier)
    f, counts = jnp.concatenate([held.f, offer.f]), jnp.concatenate([held.violation == 0, offer.counts])
    is_penalty = beyond_a_jump(f, counts, _JUMP)  # it may be non-dominated, but must not set the frame
    counts &= ~is_penalty
    incumbents = incumbents._replace(violation=jnp.where(is_penalty[:n], jnp.inf, incumbents.violation))
    index = lax.iota(np.int32, len(f))
    is_offered = index >= 2 * n
    frame = _frame(f, counts & ~is_matched(f, f, counts, 0.0), problems.normalization)
    u = frame.units(f)
    lead = leads(u[: 2 * n], u[2 * n :], offer.counts)
    counts &= jnp.concatenate([lead > _MARGIN, offer.counts]) & ~is_matched(u, u, counts, _MARGIN)
    frame = _frame(f, counts, frame)
    u = frame.units(f)
    is_curve = f.shape[1] == 2 and not by_weights
    picks = _spread(u, counts, n) if is_curve else _best_for_each(u, counts, problems)
    picks = jnp.where(offer.counts.any(), picks, index[:n])
    old = held.take(jnp.minimum(picks, 2 * n - 1))
    new = old._replace(
        x=offer.positions(jnp.maximum(picks - 2 * n, 0)), f=f[picks], violation=0 * old.f[:, 0]
    )
    standing = _standing(u, jnp.concatenate([counts[: 2 * n], offer.counts]), incumbents, frame, noise)
    return Waiting(old.replace(is_offered[picks], new), picks == index[:n]), standing


def leads(u: Objectives, rivals: Objectives, counts: Mask) -> Array:
    """How far each point lies ahead of the rivals: the least by which one must gain to dominate it."""

    def of_block(u: Objectives) -> Array:
        behind = fold(jnp.maximum, lambda own, theirs: theirs[:, None] - own, u.T, rivals.T)
        return jnp.where(counts[:, None], behind, jnp.inf).min(axis=0)

    return in_blocks(of_block, _BLOCK, u)


def is_matched(u: Objectives, rivals: Objectives, counts: Mask, margin: float) -> Mask:
    """Whether one of a sample of the rivals is better by more than the margin in every objective."""
    stride = -(-len(rivals) // (3 * _MOST_RIVALS))
    return leads(u, rivals[::stride], counts[::stride]) < -margin


def _standing(
    u: Objectives, counts: Mask, incumbents: Points, frame: Normalization, noise: PerObjective
) -> Standing:
    n, m = incumbents.f.shape
    directions = jnp.asarray(even_weights(_DIRECTIONS, m) + _OFFSET, u.dtype)

    def values(directions: Array) -> Array:
        terms = fold(jnp.maximum, lambda own, r: (own[:, None] + _OFFSET) / r, u.T, directions.T)
        return jnp.where(counts[:, None], terms * directions.max(axis=1), _FAR)

    theirs, earlier, offered = (part.min(axis=0) for part in jnp.split(values(directions), [n, 2 * n]))
    lags = jnp.maximum(offered - theirs - _MARGIN, 0)
    weights = lags[:, None] + _MARGIN**2
    middle = (weights * directions).sum(axis=0, keepdims=True) / weights.sum()
    rival = merit(values(middle)[:n, 0], incumbents.violation).argmin()
    share = (jnp.minimum(earlier, offered) < theirs + _MARGIN).mean(dtype=u.dtype)
    own = u[:n].T + _AUGMENT * u[:n].sum(axis=1)
    ends = incumbents.x[merit(own, incumbents.violation).argmin(axis=1)]
    level = incumbents.f.mean(axis=0)
    return Standing(share, lags.mean(), level, frame.extent, noise, ends, incumbents.x[rival])


def _frame(f: Objectives, counts: Mask, old: Normalization) -> Normalization:
    ideal = lowest(f, counts, old.ideal)
    extent = reach(f, counts, ideal)
    return Normalization(ideal, jnp.where(extent > 0, extent, old.extent))


def _spread(u: Objectives, counts: Mask, n: int) -> Indices:
    """N rows, spread along the curve of those that count. One of the first N stays in its place."""
    index, order = lax.iota(np.int32, n), curve_order(direction(jnp.maximum(u, 0) + 1), last=~counts)
    picks = order[along_curve(u[order], counts[order], n)[0]]
    first = jnp.full(n, n, np.int32).at[picks].min(index, mode="drop")
    stays, moves = first < n, (picks >= n) | (first[jnp.minimum(picks, n - 1)] != index)
    turns = jnp.where(moves, running(jnp.sum, moves.astype(np.int32), 0), n)
    queue = jnp.zeros_like(picks).at[turns].set(picks, mode="drop")
    return jnp.where(stays, index, queue[running(jnp.sum, (~stays).astype(np.int32), 0)])


def _best_for_each(u: Objectives, counts: Mask, problems: Subproblems) -> Indices:
    """For each sub-problem, the best of its incumbent, its earlier finalist and the offer."""
    n = len(problems.directions)

    def of_block(own: Indices) -> Indices:
        offered = jnp.broadcast_to(jnp.arange(2 * n, len(u), dtype=np.int32), (len(own), len(u) - 2 * n))
        rows = jnp.column_stack([own, own + n, offered])
        values = problems.value((u + problems.offset)[rows.ravel()], jnp.repeat(own, rows.shape[1]))
        best = merit(values.reshape(rows.shape), 1 - counts[rows].astype(u.dtype)).argmin(axis=1)
        return jnp.take_along_axis(rows, best[:, None], axis=1)[:, 0]

    return in_blocks(of_block, _BLOCK, lax.iota(np.int32, n))
