"""With `smooth=True`, a few agents descend their own sub-problems by the objectives' gradients.

Each takes the step that minimizes max_k v_k (u_k + J_k s) + L |s|^2 / 2, with Nesterov's momentum. Unlike a
weighted sum, that maximum reaches every part of a concave front. L follows the change of the gradients, and
|s| weighs each variable by its influence at the first points. Their points are offered like any others, and
one that has settled behind the agents starts again from the best of them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.core.curve import direction
from mcbo_jax.core.types import Box, Mask, Objectives, Positions, Trials, by_row
from mcbo_jax.core.weights import even_weights
from mcbo_jax.methods.auto.operators.base import Draws, Operator, Outcome, Parents, by_parent
from mcbo_jax.methods.auto.state import Population
from mcbo_jax.methods.context import Facts
from mcbo_jax.xla.arrays import product
from mcbo_jax.xla.platform import few_times, when

_FIRST_STEP, _LONGEST_STEP = 0.01, 0.25  # root mean square, in widths of the box
_RELAX = 0.85  # the factor by which L may fall in a step
_SETTLED, _PATIENCE = 0.02, 12
_ITERATIONS = 24
_LEAST_INFLUENCE = 0.1


class Descent(NamedTuple):
    ahead: Positions  # the points to evaluate next
    iterate: Positions  # the same, without the momentum
    previous: Positions  # the points evaluated last
    jacobian: Array  # theirs, in the objectives' own units
    multipliers: Array
    curvature: Array  # L, for each objective, in those units
    run: Array  # steps since the momentum was last dropped
    age: Array  # and since the start


class Descents(NamedTuple):
    descent: Descent
    influence: Array  # of each variable, by the first gradients


@dataclasses.dataclass(frozen=True)
class Gradient(Operator[Descents]):
    prior: float = 0.0

    def suits(self, problem: Facts) -> bool:
        return problem.smooth and bool(problem.is_real.any())

    def jacobians(self, problem: Facts) -> int:
        return min(-(-problem.n_trials // 4), 64)

    def init(self, population: Population) -> Descents:
        x = population.agents.x[self._rows(population.facts)]
        return Descents(first_descent(x, population.facts.n_objectives), jnp.zeros_like(x[0]))

    def claims(self, state: Descents, population: Population) -> Mask:
        return jnp.asarray(np.isin(np.arange(population.facts.n_trials), self._rows(population.facts)))

    def propose(self, state: Descents, population: Population, parents: Parents, draws: Draws) -> Positions:
        return parents.x.at[self._rows(population.facts)].set(state.descent.ahead)

    def update(self, state: Descents, population: Population, trials: Trials, outcome: Outcome) -> Descents:
        facts, jacobian = population.facts, population.context.jacobian
        assert jacobian is not None
        rows = by_parent(trials._replace(parent=trials.row), outcome.own, facts.n_trials)[self._rows(facts)]
        own = outcome.points.take(rows)
        after = advanced(state, population, own.x, own.f, own.violation == 0, jacobian(own.x))
        return after._replace(descent=_chosen(rows >= 0, after.descent, state.descent))

    def _rows(self, problem: Facts) -> np.ndarray:
        return np.arange(self.jacobians(problem)) * (problem.n_trials // self.jacobians(problem))


def advanced(
    state: Descents, population: Population, x: Positions, f: Objectives, sound: Mask, jacobians: Array
) -> Descents:
    """Take a descent step from each look-ahead point, and restart those that settled behind the front."""
    facts, box, problems = population.facts, population.box, population.subproblems
    u, extent, best = problems.units(f), problems.normalization.extent, problems.leaders(population.agents)
    influence = when(~state.influence.any(), lambda _: influence_of(jacobians, box), state.influence)
    units = box.widths / jnp.sqrt(jnp.where(influence > 0, influence, 1))
    v = factors(len(u), facts.n_objectives, problems.offset, facts.dtype)
    moved = descend(state.descent, box, units, facts.is_real, x, u, jacobians, v, extent, sound)
    return Descents(
        restarted(moved, u, sound, v, extent, units, best.x, best.u, best.violation == 0), influence
    )


def first_descent(x: Positions, m: int) -> Descent:
    zero = jnp.zeros(len(x), x.dtype)
    even = jnp.full((len(x), m), 1 / m, x.dtype)
    return Descent(x, x, x, jnp.zeros((len(x), m, x.shape[1]), x.dtype), even, 0 * even, zero, zero)


def factors(n: int, m: int, offset: float | Array, dtype: np.dtype) -> Array:
    """The weights v of each descent. Those at the corners take one objective, and find the ideal point."""
    even = even_weights(n, m).astype(dtype)
    alone = (even == 0) & (even.max(axis=1, keepdims=True) == 1)
    shares = 1 / direction(even + offset)
    return jnp.where(
        alone.any(axis=1, keepdims=True) & (m == 2), alone + 1e-6, shares / shares.max(axis=1, keepdims=True)
    )


def influence_of(jacobians: Array, box: Box) -> Array:
    """How much each variable matters: its root mean square slope, over the geometric mean of all of them.

    Across a box, that is in proportion to the curvature. It is 0 for all if there is no slope anywhere.
    """
    slopes = jnp.where(jnp.isfinite(jacobians), jnp.abs(jacobians) * box.widths, 0)
    slopes /= slopes.max(axis=2, keepdims=True) + jnp.finfo(slopes.dtype).tiny
    sizes = jnp.sqrt((slopes**2).mean(axis=(0, 1)))
    typical = jnp.exp(jnp.log(jnp.where(sizes > 0, sizes, 1)).sum() / jnp.maximum((sizes > 0).sum(), 1))
    return jnp.where(sizes > 0, jnp.maximum(sizes / typical, _LEAST_INFLUENCE), sizes.any())


def descend(
    old: Descent,
    box: Box,
    units: Array,
    movable: np.ndarray,
    x: Positions,
    u: Objectives,
    jacobian: Array,
    v: Array,
    extent: Array,
    sound: Mask,
) -> Descent:
    """Take one descent step, from the values `u` and the Jacobians at the points `x`, which were `old.ahead`.

    Lengths are measured in `units`, one for each variable. `sound` is false for a failure.
    """
    jacobian = jnp.where(jnp.isfinite(jacobian) & movable, jacobian, 0) * units
    moved = jnp.linalg.norm((x - old.previous) / units, axis=1, keepdims=True)
    seen = jnp.linalg.norm(jacobian - old.jacobian, axis=2) / jnp.where(moved > 0, moved, jnp.inf)
    sizes, root = jnp.linalg.norm(jacobian, axis=2), x.shape[1] ** 0.5
    curvature = jnp.where(
        old.age[:, None] == 0, sizes / (_FIRST_STEP * root), jnp.maximum(seen, _RELAX * old.curvature)
    )
    curvature = jnp.where(old.age[:, None] == 1, seen, curvature)
    scale = v / extent
    pushed = product((old.multipliers * scale)[:, None], jacobian)[:, 0]
    held = ((x <= box.lower) & (pushed > 0)) | ((x >= box.upper) & (pushed < 0))
    rows = jnp.where(held[:, None], 0, jacobian * scale[..., None])
    stiffness = ((old.multipliers + 0.1 / v.shape[1]) * scale * curvature).sum(axis=1)
    stiffness = (
        jnp.maximum(stiffness, jnp.linalg.norm(jnp.where(held, 0, pushed), axis=1) / (_LONGEST_STEP * root))
        + 1e-30
    )
    multipliers = jax.vmap(_balanced)(
        v * u, product(rows, jnp.swapaxes(rows, 1, 2)) / stiffness[:, None, None], old.multipliers
    )
    gradient = product((multipliers * scale)[:, None], jacobian)[:, 0]
    iterate = jnp.clip(x - gradient / stiffness[:, None] * units, box.lower, box.upper)
    run = jnp.where((gradient * (iterate - old.iterate) / units).sum(axis=1) > 0, 0, old.run + 1)
    ahead = jnp.clip(iterate + (run / (run + 3))[:, None] * (iterate - old.iterate), box.lower, box.upper)
    new = Descent(ahead, iterate, x, jacobian, multipliers, curvature, run, old.age + 1)
    back = (x + old.previous) / 2
    retreat = old._replace(
        ahead=back, iterate=back, curvature=2 * old.curvature, run=0 * run, age=old.age + (old.age > 0)
    )
    return _chosen(sound & jnp.isfinite(ahead.sum(axis=1) + curvature.sum(axis=1)), new, retreat)


def restarted(
    descent: Descent,
    u: Objectives,
    sound: Mask,
    v: Array,
    extent: Array,
    units: Array,
    x: Positions,
    agents_u: Objectives,
    counts: Mask,
) -> Descent:
    """Move a descent to the best agent, if it gains little compared with its lag behind that agent."""
    values = jnp.where(counts, (v[:, None] * agents_u).max(axis=2), jnp.inf)
    lag = jnp.where(sound, (v * u).max(axis=1), jnp.inf) - values.min(axis=1)
    gradient = product((descent.multipliers * v / extent)[:, None], descent.jacobian)[:, 0]
    pace = jnp.abs((gradient * (descent.ahead - descent.previous) / units).sum(axis=1))
    behind = (lag > 0) & (pace < _SETTLED * lag) & ((descent.age > _PATIENCE) | (descent.age == 0))
    return _chosen(behind, first_descent(x[values.argmin(axis=1)], v.shape[1]), descent)


def _balanced(values: Array, gram: Array, start: Array) -> Array:
    """The point of the simplex that maximizes w . values - w' gram w / 2, by exact steps between pairs."""

    def improve(w: Array) -> Array:
        slope = values - (gram * w).sum(axis=1)
        toward = jax.nn.one_hot(slope.argmax(), len(w), dtype=w.dtype)
        away = jax.nn.one_hot(jnp.where(w > 0, slope, jnp.inf).argmin(), len(w), dtype=w.dtype)
        way = toward - away
        length = (way * slope).sum() / ((way[:, None] * gram * way).sum().clip(0) + 1e-30)
        return w + jnp.clip(length, 0, (away * w).sum()) * way

    return improve(start) if len(values) <= 2 else few_times(_ITERATIONS, improve, start)


def _chosen(mask: Mask, new: Descent, old: Descent) -> Descent:
    return jax.tree.map(lambda a, b: jnp.where(by_row(mask, a), a, b), new, old)
