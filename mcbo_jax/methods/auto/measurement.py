"""The values that a noisy run returns, from draws that played no part in choosing its points.

The finalists are fixed, and are then evaluated a number of times that grows with the run. Those draws may
help to choose the next finalists, but these start with no draws, even where they are the same points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.methods.auto.neighbourhoods import make_neighbourhoods
from mcbo_jax.methods.curve import direction
from mcbo_jax.methods.normalization import Normalization
from mcbo_jax.methods.points import Points
from mcbo_jax.problem.feasibility import has_failed
from mcbo_jax.problem.shapes import Mask, Objectives, PerPoint
from mcbo_jax.xla.arrays import select_rows
from mcbo_jax.xla.lapack import in_this_thread

_NEIGHBOURS = 21
_POOLED = 3.0  # the neighbours' variance counts as so many draws of a point's own
_MOST_MOVED = 3.0  # standard errors
_CHANCE = 1.6  # by chance, the scatter of so few neighbours may be this many times their noise
_LEAST_HIDDEN = 0.02
_RIDGE = 1e-3


class Measured(NamedTuple):
    """Finalists with the means of their draws."""

    points: Points
    draws: PerPoint
    squares: Objectives  # the sums of their squared deviations from the means
    expected: Objectives  # the values by which they were chosen. They only tell which are neighbours


def unmeasured(points: Points) -> Measured:
    return Measured(points, jnp.zeros_like(points.violation), jnp.zeros_like(points.f), points.f)


def averaged(old: Points, draws: Array, new: Points) -> tuple[Points, Array]:
    """The running means of the objectives and of the violation. A call that fails now is left out."""
    counts = ~has_failed(new.violation)
    share = jnp.where(counts, 1 / jnp.where(has_failed(old.violation), 1, draws + 1), 0)
    change = jnp.where(counts, new.violation - old.violation, 0)
    violation = jnp.where(share == 1, new.violation, old.violation + share * change)
    f = jnp.where(share[:, None] == 1, new.f, old.f + share[:, None] * (new.f - old.f))
    mean = old.replace(counts, new)._replace(x=old.x, f=f, violation=violation)
    return mean, draws + counts


def with_draws(old: Measured, new: Points) -> Measured:
    """Add a draw to each point, by Welford's update."""
    points, draws = averaged(old.points, old.draws, new)
    squares = jnp.where((draws > old.draws)[:, None], (new.f - old.points.f) * (new.f - points.f), 0)
    return Measured(points, draws, old.squares + squares, old.expected)


def better_known(present: Measured, earlier: Measured) -> Measured:
    """In each row the present finalist, once it has over half of the draws that the earlier one got."""
    return select_rows(2 * present.draws > earlier.draws, present, earlier)


def neighbours_of(measured: Measured, normalization: Normalization) -> tuple[Array, Array]:
    """Each point's place on the simplex, and its nearest points there, with itself first."""
    places = direction(jnp.maximum(normalization.units(measured.expected), 0) + 0.5)
    rows = make_neighbourhoods(places, _NEIGHBOURS).neighbours
    return places, rows


def variances(measured: Measured, neighbours: Array, otherwise: Objectives) -> Objectives:
    """Of one draw at each point: from its own draws, and while those are few, from its neighbours'."""
    freedom = jnp.maximum(measured.draws - 1, 0)[:, None]
    total = freedom[neighbours].sum(axis=1)
    pooled = jnp.where(total > 0, measured.squares[neighbours].sum(axis=1) / jnp.maximum(total, 1), otherwise)
    return (measured.squares + _POOLED * pooled) / (freedom + _POOLED)


def smoothed(
    f: Objectives, errors: Objectives, counts: Mask, places: Array, neighbours: Array
) -> tuple[Objectives, Objectives]:
    """The means, moved toward a smooth fit through their neighbours', and their squared standard errors.

    Among many noisy means some are lucky, and a front is made of those. So each moves by the share of its
    neighbours' scatter around the fit that noise explains: all the way if they lie on a smooth front, and
    not at all if they truly differ (Efron and Morris, 1972). `errors` holds the squared errors of the means.
    """

    def one(f_own: Array, own: Array, place: Array, rows: Array) -> tuple[Array, Array]:
        weights = counts[rows] / jnp.maximum(counts[rows].sum(), 1).astype(f.dtype)
        # The squared distance lets the fit bend, as a front does. A plane would lie inside every bend.
        offsets = places[rows] - place
        squares = (offsets**2).sum(axis=1, keepdims=True)
        features = jnp.concatenate([offsets, squares * lax.rsqrt(squares.max() + 1e-12)], axis=1)
        centre = (weights[:, None] * features).sum(axis=0)
        offsets, values = features - centre, jnp.where(counts[rows, None], f[rows] - f_own, 0)
        gram = (weights[:, None, None] * offsets[:, :, None] * offsets[:, None]).sum(axis=0)
        gram += (_RIDGE * jnp.trace(gram) + 1e-12) * np.eye(len(gram), dtype=f.dtype)
        levers = weights[:, None] * in_this_thread(jnp.linalg.solve, gram, offsets.T).T
        hat = weights + (offsets[:, None] * levers).sum(axis=2)  # from the values to the fit's at each row
        at_own = (weights - (levers * centre).sum(axis=1))[:, None]
        misses = values - (hat[:, :, None] * values).sum(axis=1)
        free = 1 - (weights * jnp.diagonal(hat)).sum()
        scatter = (weights[:, None] * misses**2).sum(axis=0) / jnp.maximum(free, 1e-3)
        noise = (weights[:, None] * errors[rows]).sum(axis=0)
        real = jnp.maximum(scatter - _CHANCE * noise, 0)
        pull = jnp.where((own > 0) & (free > 0.5), own / (own + real + jnp.finfo(f.dtype).tiny), 0)
        limit = _MOST_MOVED * jnp.sqrt(own)
        move = jnp.clip(pull * (at_own * values).sum(axis=0), -limit, limit)
        # Some real differences hide within chance, and the move wipes those out too.
        hidden = jnp.clip(scatter - noise, _LEAST_HIDDEN * noise, (_CHANCE - 1) * noise)
        return f_own + move, (1 - pull) * own + pull * (
            (at_own**2 * errors[rows]).sum(axis=0) + pull * hidden
        )

    means, squared = jax.vmap(one)(f, errors, places, neighbours)
    return jnp.where(counts[:, None], means, f), jnp.where(counts[:, None], squared, errors)
