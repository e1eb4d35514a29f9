"""Moves for whole numbers, options and orders. The agents hold these as whole floats, an order as itself."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.types import Box, Discrete, Mask, Positions
from mcbo_jax.methods.auto.moves import Scene, below, one_of


def crossover(s: Scene, kinds: Discrete) -> Positions:
    """Y takes each variable but the orders from X or from X_a, with a chance that is drawn for each agent."""
    return jnp.where((s.coins < s.dice.size[:, None] / 2) & ~_in_orders(kinds, s.x), s.a, s.x)


def flip(s: Scene, kinds: Discrete) -> Positions:
    """One integer moves by 1, or one choice takes any other option.

    On average, half a variable more does too.
    """
    places, d = np.array([*kinds.integers, *kinds.choices]), s.x.shape[1]
    changed = one_of(places, s.dice.place, d) | (
        (s.coins < 0.5 / len(places)) & np.isin(np.arange(d), places)
    )
    low, high = _whole_bounds(s.box)
    stepped = s.x + jnp.where((s.x <= low) | ((s.draws > 0) & (s.x < high)), 1, -1)
    other = (s.x + 1 + jnp.floor(s.dice.size[:, None] * high)) % (high + 1)
    return jnp.where(changed, jnp.where(np.isin(np.arange(d), kinds.choices), other, stepped), s.x)


def swap(s: Scene, kinds: Discrete) -> Positions:
    """One integer rises by 1 and another falls, which keeps their sum. Or two choices are exchanged."""
    d, (low, high) = s.x.shape[1], _whole_bounds(s.box)
    is_integer, is_choice = (np.isin(np.arange(d), places) for places in kinds[:2])
    of_choices = (s.dice.size < len(kinds.choices) / (len(kinds.choices) + len(kinds.integers)))[:, None]
    first = _any_of(jnp.where(of_choices, is_choice, is_integer & (s.x < high)), s.coins)
    option = jnp.where(first, s.x, 0).sum(axis=1, keepdims=True)
    alike = is_choice & (s.x != option) & (high == jnp.where(first, high, 0).sum(axis=1, keepdims=True))
    second = _any_of(jnp.where(of_choices, alike, is_integer & (s.x > low) & ~first), s.draws)
    exchanged = jnp.where(
        second, option, jnp.where(first, jnp.where(second, s.x, 0).sum(axis=1, keepdims=True), s.x)
    )
    y = jnp.where(of_choices, exchanged, s.x + first - second)
    return jnp.where((first.any(axis=1) & second.any(axis=1))[:, None], y, s.x)


def reversal(s: Scene, kinds: Discrete) -> Positions:
    """A stretch of an order is turned round: the 2-opt move of a tour."""
    return _reordered(s, kinds, lambda x, a, i, j, k: _reversed(k, jnp.minimum(i, j), jnp.maximum(i, j)))


def insertion(s: Scene, kinds: Discrete) -> Positions:
    """One item of an order moves to another place, or, one time in three, swaps with the item there."""

    def sources(x: Array, a: Array, i: Array, j: Array, k: Array) -> Array:
        shifted = k + ((i <= k) & (k < j)) - ((j < k) & (k <= i))
        return jnp.where(k == j, i, jnp.where(s.dice.past[:, None] < 1 / 3, jnp.where(k == i, j, k), shifted))

    return _reordered(s, kinds, sources)


def adjacency(s: Scene, kinds: Discrete) -> Positions:
    """A reversal that puts beside an item a neighbour that it has in X_a, and lacks in X (inver-over).

    The operator is Tao and Michalewicz's (1998).
    """

    def sources(x: Array, a: Array, i: Array, j: Array, k: Array) -> Array:
        n, x, a = x.shape[1], x.astype(np.int32), a.astype(np.int32)
        a = jnp.where(s.dice.past[:, None] < 0.5, a, a[:, ::-1])
        follower = jnp.take_along_axis(jnp.roll(a, -1, axis=1), jnp.argsort(a, axis=1), axis=1)
        wanted = jnp.take_along_axis(jnp.argsort(x, axis=1), jnp.take_along_axis(follower, x, axis=1), axis=1)
        lacking = (jnp.abs(wanted - k) != 1) & (jnp.abs(wanted - k) != n - 1)
        here = jnp.where(lacking, (k - i) % n, n).argmin(axis=1, keepdims=True)
        there = jnp.take_along_axis(wanted, here, axis=1)
        low, high, after = jnp.minimum(here, there), jnp.maximum(here, there), s.dice.slot[:, None] < 0.5
        joined = _reversed(k, low + after, high - ~after)
        return jnp.where(
            lacking.any(axis=1, keepdims=True), joined, _reversed(k, jnp.minimum(i, j), jnp.maximum(i, j))
        )

    return _reordered(s, kinds, sources)


MOVES: dict[str, Callable[[Scene, Discrete], Positions]] = {
    move.__name__: move for move in (crossover, flip, swap, reversal, insertion, adjacency)
}


def snapped(x: Positions, kinds: Discrete) -> Positions:
    """The same points of the user's, in the form that these moves need."""
    if kinds.integers or kinds.choices:
        x = jnp.where(np.isin(np.arange(x.shape[1]), [*kinds.integers, *kinds.choices]), jnp.round(x), x)
    for start, n in kinds.permutations:
        x = x.at[:, start : start + n].set(jnp.argsort(jnp.argsort(x[:, start : start + n])).astype(x.dtype))
    return x


def _reordered(s: Scene, kinds: Discrete, sources: Callable[..., Array]) -> Positions:
    """Change one order: `sources(x, a, i, j, k)` tells whence place k is filled, for two distinct places i
    and j.
    """
    y, which = s.x, below(len(kinds.permutations), s.dice.projection)[:, None]
    for number, (start, n) in enumerate(kinds.permutations):
        x, a = s.x[:, start : start + n], s.a[:, start : start + n]
        i = below(n, s.dice.place)[:, None]
        j = (i + 1 + below(max(n - 1, 1), s.dice.size)[:, None]) % n
        moved = jnp.take_along_axis(x, sources(x, a, i, j, lax.iota(np.int32, n)), axis=1)
        y = y.at[:, start : start + n].set(jnp.where(which == number, moved, x))
    return y


def _reversed(k: Array, first: Array, last: Array) -> Array:
    return jnp.where((first <= k) & (k <= last), first + last - k, k)


def _in_orders(kinds: Discrete, x: Positions) -> np.ndarray:
    return np.isin(np.arange(x.shape[1]), Discrete(permutations=kinds.permutations).entries)


def _whole_bounds(box: Box) -> tuple[Array, Array]:
    return jnp.round(box.lower), jnp.round(box.upper)


def _any_of(allowed: Mask, draws: Array) -> Mask:
    """In each row, one of the allowed places, if there is any."""
    return allowed & (
        lax.iota(np.int32, allowed.shape[1]) == jnp.where(allowed, draws, -jnp.inf).argmax(axis=1)[:, None]
    )
