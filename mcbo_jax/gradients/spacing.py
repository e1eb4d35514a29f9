"""How the default method's points slide along the front, to stay spread as the method spreads them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.gradients import choice, surface
from mcbo_jax.methods.auto.archive import HALF_SIDE, is_near, stretched_curve
from mcbo_jax.problem.shapes import Mask
from mcbo_jax.xla.arrays import inverse, length, product, take_distinct

_GAP, _WIDE = 0.05, 4  # a gap spans this much of the frame, and so many times the spacing beside it


def slides(u: Array, du: Array, ways: Array, counts: Mask, n: int, wish: tuple[Array, Array] | None) -> Array:
    """How far each row slides in each of its `ways`, which are (m - 1, rows, m).

    `du` is its change without that. The first n rows are the returned ones. `wish` holds the preference and
    its change; with over two objectives, only the rows near it slide then.
    """
    centre = None if wish is None else _centre(u, du, ways, counts, *wish)
    if u.shape[1] == 2:
        return _along_curve(u, du, ways[0], counts, centre)[:, None]
    answers = jnp.swapaxes(choice.places_of(ways), 0, 1)
    if centre is None:
        owed = surface.even_flow(u, du, answers, counts, n) - choice.places_of(du)
    else:
        owed = is_near(u, centre[0]) * choice.places_of(centre[1] - du)
    # A row at the rim stays there, so its small answers are not inverted.
    damped = product(answers, jnp.swapaxes(answers, 1, 2)) + 1e-3 * jnp.eye(u.shape[1] - 1, dtype=u.dtype)
    return jnp.linalg.solve(damped, product(answers, owed[..., None]))[..., 0]


def beside_gaps(u: Array, counts: Mask) -> Mask:
    """For two objectives, the rows on either side of a gap in the front."""
    order = _order(u, counts)
    is_gap = _gaps(u[order], counts[order])
    return (jnp.pad(is_gap, (0, 1)) | jnp.pad(is_gap, (1, 0)))[inverse(order)]


def _centre(
    u: Array, du: Array, ways: Array, counts: Mask, wish: Array, d_wish: Array
) -> tuple[Array, Array]:
    """The point of the front that is nearest to the wish, and its change."""
    row = jnp.where(counts, jnp.nansum((u - wish) ** 2, axis=1), jnp.inf).argmin()
    patch = choice.Patch.around(u, counts, row)
    tangents = choice.best_tangents(patch, u, ways[:, row])[0]
    shift = choice.slide(u, du, patch, choice.Rule.CLOSEST, wish, d_wish, tangents)[1]
    return u[row], du[row] + product(shift, tangents)


def _order(u: Array, counts: Mask) -> Array:
    return jnp.argsort(jnp.where(counts, u[:, 0] - u[:, 1], jnp.inf))


def _gaps(u: Array, counts: Mask) -> Mask:
    """Which segments between rows in order are gaps. Those at the ends are long wherever there is a wish."""
    sizes = jnp.where(counts[1:], length(jnp.diff(u, axis=0))[:, 0], jnp.inf)
    padded = jnp.pad(jnp.pad(sizes, 1, constant_values=jnp.inf), 2)
    beside = jnp.stack([padded[k : k + len(sizes)] for k in (0, 1, 2, 4, 5, 6)]).max(axis=0)
    return counts[1:] & (sizes > _GAP) & (sizes > _WIDE * beside)


def _along_curve(u: Array, du: Array, way: Array, counts: Mask, centre: tuple[Array, Array] | None) -> Array:
    """Each row keeps its share of the curve's length, in the coordinates of `archive.coordinates`."""
    order = _order(u, counts)
    u, du, way, counts = (take_distinct(rows, order) for rows in (u, du, way, counts))
    middle, d_middle = centre or (None, None)
    is_measured = counts[1:] & ~_gaps(u, counts)

    def lengths(u: Array, middle: Array | None) -> Array:
        """From the first row to each."""
        if middle is None:
            sizes = length(jnp.diff(u, axis=0))[:, 0]
        else:  # the coordinates bend at the sides of a square, so each segment is cut there
            steps, sides = jnp.diff(u, axis=0), middle + HALF_SIDE * np.array([[[-1]], [[1]]], u.dtype)
            cuts = jnp.clip((sides - u[:-1]) / jnp.where(jnp.abs(steps) > 1e-9, steps, 1), 0, 1)
            cuts = jnp.sort(jnp.concatenate([cuts[..., 0], cuts[..., 1]]), axis=0)
            cuts = jnp.pad(cuts, ((1, 1), (0, 0)), constant_values=(0, 1))
            sizes = _cut_lengths(u[:-1] + cuts[..., None] * steps, middle)
        return jnp.pad(jnp.cumsum(jnp.where(is_measured, sizes, 0)), (1, 0))

    reached, change = jax.jvp(lengths, (u, middle), (du, d_middle))
    owed = reached / jnp.where(reached[-1] > 0, reached[-1], 1) * change[-1] - change
    seen = way if middle is None else jax.jvp(lambda u: stretched_curve(u, middle), (u,), (way,))[1]
    speed, moves = length(seen)[:, 0] * jnp.sign(way[:, 0] - way[:, 1]), counts & (length(way)[:, 0] > 0.05)
    return take_distinct(jnp.where(moves, owed / jnp.where(moves, speed, 1), 0), inverse(order))


def _cut_lengths(points: Array, middle: Array) -> Array:
    """The lengths of paths through points along a first axis, between which the coordinates are linear."""
    halfway = lax.stop_gradient(points[1:] + points[:-1]) / 2
    fixed = lax.stop_gradient(middle)
    stretch = jax.jvp(lambda u: stretched_curve(u, fixed), (halfway,), (jnp.ones_like(halfway),))[1]
    return length(stretch * jnp.diff(points, axis=0))[..., 0].sum(axis=0)
