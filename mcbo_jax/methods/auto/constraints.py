"""Proposals moved onto what local linear models of the constraints allow.

This is how the agents follow an equality or a thin feasible set. The slopes come from a fit around one of a
few agents, and the level from the evaluated point that is nearest to the proposal, so that a curved set is
followed too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.types import Box, Positions
from mcbo_jax.methods.auto.design import Design
from mcbo_jax.methods.auto.regression import Samples, slopes_of
from mcbo_jax.xla.arrays import first_least, product

CENTRES, MOST_ROWS = 4, 1024
_ITERATIONS = 64
_MARGIN = 0.02  # an inequality is met with this share of the distance to spare


def corrected(design: Design, box: Box, samples: Samples, centres: Positions, y: Positions) -> Positions:
    movable = design.ordered if design.linear else design.real
    known = jnp.isfinite(samples.constraints).all(axis=1)
    centres = centres[:1] if design.linear else centres
    slopes = jax.vmap(
        lambda centre: slopes_of(
            (samples.x - centre) / box.widths * design.ordered, known, samples.constraints, design.linear
        )
    )(centres)
    own = slopes[first_least(_squared(centres, y, box), 0)]
    anchor = first_least(jnp.where(known[:, None], _squared(samples.x, y, box), jnp.inf), 0)
    levels = samples.constraints[anchor] + (own * ((y - samples.x[anchor]) / box.widths)[:, None]).sum(axis=2)
    is_equality = np.arange(design.facts.n_constraints) >= design.facts.n_inequalities
    room = (box.lower - y) / box.widths * movable, (box.upper - y) / box.widths * movable
    steps = jax.vmap(projection, (0, 0, None, 0, 0))(
        own * movable, levels, is_equality, *(jnp.where(movable, r, 0) for r in room)
    )
    return y + jnp.where(jnp.isfinite(steps).all(axis=1, keepdims=True), steps, 0) * box.widths


def _squared(a: Positions, b: Positions, box: Box) -> Array:
    a, b = (a - b[0]) / box.widths, (b - b[0]) / box.widths
    return jnp.maximum((a**2).sum(axis=1)[:, None] - 2 * product(a, b.T) + (b**2).sum(axis=1), 0)


def projection(slopes: Array, levels: Array, is_equality: np.ndarray, low: Array, high: Array) -> Array:
    """The shortest s between `low` and `high` with levels + slopes @ s <= 0, or = 0: by FISTA on the dual."""
    norms = jnp.sqrt((slopes**2).sum(axis=1))
    usable = norms > 1e-9 * jnp.abs(levels)
    norms = jnp.where(usable, norms, jnp.inf)
    slopes, levels = slopes / norms[:, None], levels / norms
    levels += (
        _MARGIN * jnp.where(is_equality, jnp.abs(levels), levels).max(initial=0) * (usable & ~is_equality)
    )
    rate = 1 / jnp.maximum((jnp.abs(slopes) * jnp.abs(slopes).sum(axis=0)).sum(axis=1), 1)

    def step(multipliers: Array) -> Array:
        return jnp.clip(-(multipliers[:, None] * slopes).sum(axis=0), low, high)

    def ascend(k: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        last, ahead = pair
        new = ahead + rate * (levels + (slopes * step(ahead)).sum(axis=1))
        new = jnp.where(is_equality, new, jnp.maximum(new, 0))
        return new, new + jnp.asarray(k / (k + 3), new.dtype) * (new - last)

    return step(
        lax.fori_loop(
            0, _ITERATIONS if len(levels) > 1 else _ITERATIONS // 2, ascend, (0 * levels, 0 * levels)
        )[0]
    )
