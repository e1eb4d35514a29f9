"""The sub-problem that each returned point solves, as terms for `kkt`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.methods.mcbo.scalarization import factors, norm
from mcbo_jax.methods.normalization import Normalization, lowest, reach
from mcbo_jax.xla.tracing import PyTree

_SHARP = 100  # from this p on, the norm is treated as a maximum
_END, _HEAD_START, _TIE_BREAK = 0.02, 0.05, 1e-3
_FIRMNESS = 10  # a factor on an end's own objectives: the tie-break must move it little, yet be resolved
_LOOSE = 0.1  # about how far an end may stray from its place, where it has the choice


class Parameters(NamedTuple):
    """What a sub-problem depends on besides the objectives."""

    shift: Array  # (N, m), always 0. A change in it moves each point along the front
    weights: Array
    p: Array | None = None
    frame: Normalization | None = None


class Terms(NamedTuple):
    """Row i minimizes the largest usable entry of `of(f, parameters)[i]`."""

    of: Callable[[Array, Parameters], Array]
    parameters: Parameters
    usable: Array


class EndRows(NamedTuple):
    """The rows that are best and worst in each objective, and the frame that they span."""

    best: Array
    worst: Array
    frame: Normalization

    @property
    def rows(self) -> Array:
        return jnp.append(self.best, self.worst)

    def follow(self, exact: Array, change: Array) -> Normalization:
        """The frame's change, as the exact ends stretch it. The returned ones are a little off."""

        def at(rows: Array, values: Array) -> Array:
            """Each column's entry in its row. An index would become a scatter in reverse mode."""
            return jnp.where(np.arange(len(values))[:, None] == rows, values, 0).sum(axis=0)

        (ideal, extent), low, lowest_change = self.frame, at(self.best, exact), at(self.best, change)
        size = at(self.worst, exact) - low
        apart = size > 0.1 * extent
        rate = jnp.where(apart, at(self.worst, change) - lowest_change, 0) / jnp.where(apart, size, 1)
        return Normalization(lowest_change + (ideal - low) * rate, extent * rate)


def ends_of(f: Array, counts: Array) -> EndRows:
    ideal = lowest(f, counts, f[0])
    extent = reach(f, counts, ideal)
    extent = jnp.where(extent > 0, extent, jnp.where(ideal != 0, jnp.abs(ideal), 1))
    best = jnp.where(counts[:, None], f, jnp.inf).argmin(0)
    # A point a little off the front may be worse than the end that truly bounds it, so ends get a head start.
    head_start = _HEAD_START * jnp.zeros_like(f).at[best].set(1)
    worst = jnp.where(counts[:, None], (f - ideal) / extent + head_start, -jnp.inf).argmax(0)
    return EndRows(best, worst, Normalization(ideal, extent))


def weighted(f: Array, counts: Array, weights: Array, p: Array | None) -> Terms:
    """G_p(g, w), divided by its size. Fixing the signs takes the kink out of |g| at g = 0."""
    signs = jnp.where(f < -1e-5 * jnp.where(counts[:, None], jnp.abs(f), 0).max(axis=0), -1, 1)
    largest = reach(jnp.abs(f), counts, jnp.zeros_like(f[0]))
    typical = (factors(weights, p) * largest).max(axis=1, keepdims=True)
    size = jnp.where(typical > 0, typical, 1)
    smooth = False if p is None else (p < _SHARP) & ((weights > 0).sum(axis=1, keepdims=True) > 1)

    def of(f: Array, given: Parameters) -> Array:
        terms = factors(given.weights * (1 - given.shift), given.p) * signs * f / size
        if p is None:
            return terms
        return jnp.where(
            smooth, norm(lambda term, _: term, jnp.abs(terms).T, terms.T, given.p)[:, None], terms
        )

    usable = jnp.where(smooth, np.arange(f.shape[1]) == 0, weights > 0)
    return Terms(of, Parameters(jnp.zeros_like(f), weights, p), usable)


def scalarized(g: Callable[[Array, Array], Array], f: Array, counts: Array, weights: Array) -> Terms:
    """A user's own G, as one term, divided by its size."""
    typical = jnp.where(counts, jnp.abs(jax.vmap(g)(f, weights)), 0).max()
    size = jnp.where((typical > 0) & (typical < jnp.inf), typical, 1)

    def of(f: Array, given: Parameters) -> Array:
        return jnp.broadcast_to(jax.vmap(g)(f, given.weights * (1 - given.shift))[:, None] / size, f.shape)

    return Terms(
        of, Parameters(jnp.zeros_like(f), weights), jnp.broadcast_to(np.arange(f.shape[1]) == 0, f.shape)
    )


def framed(
    f: Array,
    weights: Array,
    ends: EndRows,
    own: Callable[[Array, Array], Array] | None = None,
    outward: Array | float = 0.0,
) -> Terms:
    """Sub-problems in the frame that the front's ends span, where the values are u.

    `own(u, weights)` gives the terms. Without it each point keeps its place: it minimizes max_k (u_k - a_k),
    where the anchor a is the returned u, plus `outward`. A point that sets the frame minimizes the objectives
    in which it is best instead, and stays near its place among the others only where that leaves a choice.
    """
    returned = (f - ends.frame.ideal) / ends.frame.extent
    good_at, rows = returned < _END, np.arange(len(f))[:, None]
    is_same = (f[:, None] == f[ends.rows]).all(axis=2) if own is None else rows == ends.rows
    is_end = (is_same.any(axis=1) & good_at.any(axis=1))[:, None]
    is_scout = (outward + jnp.zeros_like(f) != 0).any(axis=1, keepdims=True)

    def of(f: Array, given: Parameters) -> Array:
        assert given.frame is not None
        u, held = ((f - frame.ideal) / frame.extent for frame in (given.frame, ends.frame))
        gaps = u - returned - given.shift
        terms = gaps - outward if own is None else own(u, given.weights * (1 - given.shift))
        # A sharp maximum would pin an end to its place, however small its weight.
        soft = _LOOSE * jax.nn.logsumexp(
            jnp.where(is_end & good_at, -1, gaps) / _LOOSE, axis=1, keepdims=True
        )
        terms = jnp.where(is_end, _FIRMNESS * (good_at * held).sum(axis=1, keepdims=True), terms)
        return terms + _TIE_BREAK * (is_end | is_scout) * soft

    parameters = Parameters(jnp.zeros_like(f), weights, frame=ends.frame)
    return Terms(of, parameters, ~is_end | (np.arange(f.shape[1]) == 0))


def soft_violation(values: Array, n_inequalities: int, scale: Array, tolerance: PyTree, size: Array) -> Array:
    """The violation of these constraints, with its kinks rounded over a small part of its `size`."""
    equalities, radius = values[:, n_inequalities:], 0.01 * size
    excess = jnp.concatenate(
        [values[:, :n_inequalities], equalities - tolerance, -equalities - tolerance], axis=1
    )
    scale = jnp.append(scale, scale[n_inequalities:])
    return (radius * jax.nn.softplus(excess / scale / radius)).sum(axis=1)
