"""Which sub-problems lie near each other, and near a point, without an N x N table at large N."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.curve import BITS, morton
from mcbo_jax.xla.arrays import as_integers, first_least, inverse, map_rows, order_of, squared_distances

_WINDOW = 128


class Chart(NamedTuple):
    """Directions on the simplex, and their order along a space-filling curve."""

    directions: Array
    order: Array
    codes: Array  # in that order
    neighbours: Array  # (N, k): the nearest directions, nearest first


def make_chart(directions: Array, k: int) -> Chart:
    n, m = directions.shape
    codes = morton(directions)
    order = order_of(codes, BITS)
    chart = Chart(directions, order, codes[order], order)
    if m <= 2:  # the curve's order is exact: take 0, 1, -1, 2, -2, ... and turn back at the ends
        turn, place = np.arange(min(k, n), dtype=np.int32), inverse(order)[:, None]
        near = place + (turn + 1) // 2 * np.where(turn % 2, 1, -1).astype(np.int32)
        near = jnp.where(turn > 2 * place, turn, jnp.where(turn > 2 * (n - 1 - place), n - 1 - turn, near))
        return chart._replace(neighbours=order[near])

    def closest(points: Array, place: Array) -> Array:
        rivals, squared = _window(chart, points, place)
        packed = (as_integers(squared.astype(np.float32)) & -_WINDOW) | lax.iota(np.int32, rivals.shape[1])

        def following(last: Array, _: None) -> tuple[Array, Array]:
            found = jnp.where(packed > last[:, None], packed, np.iinfo(np.int32).max).min(axis=1)
            return found, found & (_WINDOW - 1)

        columns = lax.scan(following, jnp.full_like(place, -1), length=min(k, n))[1]
        return jnp.take_along_axis(rivals, columns.T, axis=1)

    return chart._replace(neighbours=map_rows(closest, 2048, directions, inverse(order)))


def nearest(chart: Chart, points: Array) -> Array:
    """The index of the direction that is closest to each point of the simplex."""
    if len(chart.order) <= _WINDOW:
        return first_least(squared_distances(chart.directions, points), 0)

    def closest(points: Array) -> Array:
        rivals, squared = _window(chart, points, jnp.searchsorted(chart.codes, morton(points)))
        return jnp.take_along_axis(rivals, first_least(squared, 1)[:, None], axis=1)[:, 0]

    return map_rows(closest, 8192, points)


def _window(chart: Chart, points: Array, place: Array) -> tuple[Array, Array]:
    """The directions around each place on the curve, and their squared distances from the point."""
    n, m = chart.directions.shape
    width = min(n, 2 if m <= 2 else _WINDOW)
    span = jnp.clip(place - width // 2, 0, n - width)[:, None] + lax.iota(np.int32, width)
    columns = chart.directions[chart.order].T
    squared = sum((column[span] - own[:, None]) ** 2 for column, own in zip(columns, points.T))
    return chart.order[span], jnp.asarray(squared)
