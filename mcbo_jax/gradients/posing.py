"""From the rows of a result to the sub-problems that they solve, which depend on the method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from mcbo_jax.gradients import surface
from mcbo_jax.gradients.subproblems import EndRows, Parameters, Terms, ends_of, framed, scalarized, weighted
from mcbo_jax.kernel.plan import Plan, Setup
from mcbo_jax.methods.auto import reviews
from mcbo_jax.methods.auto.method import AutoMCBO
from mcbo_jax.methods.auto.state import AutoState
from mcbo_jax.methods.mcbo.frame import ROUNDING, Frame
from mcbo_jax.methods.mcbo.method import MCBO
from mcbo_jax.methods.points import Points


class Returned(NamedTuple):
    """The rows of one run, with flat positions, and what else of its state the derivative needs."""

    x: Float[Array, "*n d"]
    fun: Float[Array, "*n m"]
    weights: Float[Array, "*n m"]
    violation: Float[Array, "*n"]
    scale: Array  # of the constraints
    key: Array
    memory: AutoState | None  # of the default method with the user's weights, whose ends are not returned
    frame: Frame | None  # of `MCBO`


class Posed(NamedTuple):
    points: Points  # the returned ones, then any that only serve their derivatives. A failure has f = 0
    terms: Terms
    ends: EndRows | None = None
    follows_ends: Array | bool = True


def posed(plan: Plan, setup: Setup, rows: Returned, is_spread: bool) -> Posed:
    """`is_spread` tells whether the method picks the rows evenly along the front."""
    method, weights, f = setup.method, rows.weights, rows.fun * plan.signs(plan.facts.n_objectives)
    has_failed = ~jnp.isfinite(f).all(axis=1)
    points = Points(
        rows.x, jnp.where(has_failed[:, None], 0, f), jnp.where(has_failed, jnp.inf, rows.violation)
    )
    f, counts = points.f, points.violation == 0
    if isinstance(method, MCBO) and method.scalarization is not None:
        return Posed(points, scalarized(method.scalarization, f, counts, weights))
    if isinstance(method, MCBO):
        return _in_frame(points, weights, None if method.p is None else jnp.asarray(method.p), rows.frame)
    if isinstance(method, AutoMCBO) and rows.memory is not None:
        return _with_own_weights(plan, method, rows.memory, points, weights)
    ends, outward = ends_of(f, counts), jnp.zeros_like(f)
    if is_spread and f.shape[1] > 2 and setup.preference is None:
        picks, beyond = surface.scouts(ends.frame.units(f), counts)
        points = points.join(points.take(picks))
        weights, outward = jnp.concatenate([weights, weights[picks]]), jnp.concatenate([outward, beyond])
    return Posed(points, framed(points.f, weights, ends, outward=outward), ends)


def _in_frame(points: Points, weights: Array, p: Array | None, frame: Frame | None) -> Posed:
    """The paper's sub-problems. Where `MCBO` has moved their origin or their units, those follow the ends."""
    f, counts = points.f, points.violation == 0
    ends = ends_of(f, counts)
    origin, is_scaled = (
        (jnp.minimum(ends.frame.ideal, 0), False) if frame is None else (frame.origin, frame.spreads > 0)
    )
    is_shifted = is_scaled | (origin < -ROUNDING * ends.frame.extent)
    terms = weighted(f - origin, counts, weights, p)

    def of(f: Array, given: Parameters) -> Array:
        assert given.frame is not None
        shift = jnp.where(is_shifted, given.frame.ideal - ends.frame.ideal, 0)
        return terms.of(
            (f - origin - shift) * jnp.where(is_scaled, ends.frame.extent / given.frame.extent, 1), given
        )

    return Posed(
        points, Terms(of, terms.parameters._replace(frame=ends.frame), terms.usable), ends, is_shifted.any()
    )


def _with_own_weights(
    plan: Plan, method: AutoMCBO, memory: AutoState, points: Points, weights: Array
) -> Posed:
    """The default method's own sub-problems, and the ends from its archive, which set their frame."""
    selection = method._parts_for(plan.facts)[1]
    front, on_front = reviews.outline(selection, memory)
    ends, subproblems = ends_of(front.f, on_front), selection.subproblems(memory, plan.facts)
    extra = front._replace(aux=None).take(ends.rows)
    best, worst = jnp.split(len(weights) + jnp.arange(len(extra.x)), 2)
    points, weights = points.join(extra), jnp.concatenate([weights, jnp.ones_like(extra.f)])

    def own(u: Array, weights: Array) -> Array:
        directions, u = reviews.directions_of(weights), u + subproblems.offset
        terms = u / directions + subproblems.augment * u.sum(axis=1, keepdims=True)
        return terms * jnp.sqrt(lax.stop_gradient(directions.min(axis=1, keepdims=True)))  # of order 1

    ends = EndRows(best, worst, ends.frame)
    return Posed(points, framed(points.f, weights, ends, own=own), ends)
