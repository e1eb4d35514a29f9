"""Steps that local quadratic models of the objectives propose.

Around an agent, each objective is fitted to the nearest points that were paid for already, in coordinates
that whiten those points. While they are few, the ridge leaves the cross terms small; at large d there are
none. A proposal is a damped Newton step on a weighted sum of the models: Y = X - (|H| + mu I)^-1 g, within a
trust radius. A fit is dear, so the agent's neighbours take such steps by the same models.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.normalization import Normalization
from mcbo_jax.core.types import Box, Number, Positions
from mcbo_jax.methods.auto import history
from mcbo_jax.methods.auto.history import History, nearby, ridge, slopes_of
from mcbo_jax.methods.auto.operators.base import Draws, Operator, Parents, below
from mcbo_jax.methods.auto.state import Population
from mcbo_jax.methods.context import Facts
from mcbo_jax.xla.arrays import product
from mcbo_jax.xla.platform import stored
from mcbo_jax.xla.streams import AutoStream

STARTS = 8  # for each model, each with its own weighted sum
_OUTLIER = 1e3  # a value this many quartiles above the least, as a penalty is, does not enter a fit
MOST_ROWS = 128
_COSTLY = 5000  # evaluations
_POINTS = 2.5  # for each coefficient


class Model(NamedTuple):
    """In whitened coordinates z, with x = centre + widths * (axes @ z)."""

    axes: Array  # (d, d), or a diagonal
    gradients: Array  # (m, d)
    hessians: Array  # (m, d, d), or their diagonals


@dataclasses.dataclass(frozen=True)
class Quadratic(Operator[None]):
    prior: float = 12.0
    floor: float = 0.1

    least_share: ClassVar[float] = 0.4
    first_success: ClassVar[float] = 1.0

    def suits(self, problem: Facts) -> bool:
        return history.models_objectives(problem)

    def share(self, state: None, population: Population, success: Array, best_gain: Array) -> Number:
        """Its share. In a long run of a host objective calls are cheap, so it fits in ever fewer steps."""
        facts, step = population.facts, population.context.step
        is_due = facts.models or facts.noisy or step % (1 + step // max(_COSTLY // facts.n_trials, 50)) == 0
        return super().share(state, population, success, best_gain) * is_due

    def places(self, problem: Facts) -> int:
        return min(problem.n_trials, MOST_ROWS)

    def history_size(self, problem: Facts) -> int:
        return 1536

    def propose(self, state: None, population: Population, parents: Parents, draws: Draws) -> Positions:
        facts, source, problems = population.facts, population.context.source, population.subproblems
        assert population.history is not None
        given = facts, population.box, population.history, problems.normalization
        uniform = source.quick_uniform(
            AutoStream.QUADRATIC_STEPS, (self.places(facts), 2 + facts.n_objectives), facts.dtype
        )
        if history.is_linear(facts):
            some = population.agents.take(parents.agent[: len(uniform)])
            return linear_steps(*given, some.x, jnp.maximum(problems.units(some.f), problems.offset), uniform)
        # Fewer fits for few trials, for large models, and for the rough ones without cross terms.
        n = np.clip(
            min(facts.n_trials // 10, 400 // _n_coefficients(facts) + 1),
            1,
            4 if _has_cross_terms(facts) else 2,
        )
        beside = population.neighbourhoods.neighbours[
            below(facts.n_agents, source.quick_uniform(AutoStream.QUADRATIC_CENTRES, (n,), np.float32))
        ]
        starts = population.agents.x[beside[:, np.linspace(0, beside.shape[1] - 1, STARTS).astype(int)]]
        return newton_steps(*given, starts, uniform)


def _has_cross_terms(problem: Facts) -> bool:
    return bool(problem.is_ordered.sum() <= history.MOST_FOR_CROSS_TERMS)


def _n_coefficients(problem: Facts) -> int:
    k = int(problem.is_ordered.sum())
    return (k + 1) * (k + 2) // 2 if _has_cross_terms(problem) else 2 * k + 1


def newton_steps(
    problem: Facts,
    box: Box,
    samples: History,
    normalization: Normalization,
    starts: Positions,
    uniform: Array,
) -> Positions:
    """A proposal for each row of `uniform`, which holds uniform draws: two, and one for each objective.

    `starts` has the shape (models, STARTS, d). Each model is fitted around its first start.
    """
    n, places = len(uniform), np.flatnonzero(problem.is_ordered)
    u = (samples.f - normalization.ideal) / normalization.extent
    uniform = jnp.resize(uniform, (-(-n // (len(starts) * STARTS)), STARTS, len(starts), uniform.shape[1]))

    def ordered(offsets: Array) -> Array:
        return offsets if problem.is_ordered.all() else offsets[:, places]

    def around(starts: Array, uniform: Array) -> Positions:
        centre = starts[0]
        offsets = (samples.x - centre) / box.widths
        mismatches = (offsets[:, ~problem.is_ordered] != 0).sum(axis=1).astype(u.dtype)
        model = _fitted(problem, ordered(offsets), u, mismatches)
        gradients = _gradients_at(model, ordered((starts - centre) / box.widths))
        steps = jax.vmap(lambda g, uniform: _steps(model._replace(gradients=g), uniform), (0, 1), 1)(
            gradients, uniform
        )
        steps = jnp.where(jnp.isfinite(steps), steps, 0) * box.widths[places]
        return jnp.where(problem.is_ordered, starts + steps[..., np.cumsum(problem.is_ordered) - 1], centre)

    return jax.vmap(around, (0, 2), 2)(starts, uniform).reshape(-1, starts.shape[2])[:n]


def linear_steps(
    problem: Facts,
    box: Box,
    samples: History,
    normalization: Normalization,
    x: Positions,
    u: Array,
    uniform: Array,
) -> Positions:
    """For many integers: from each point, a long step down a weighted sum of linear models.

    The bounds and the models of the constraints then cut it back, which leaves about a corner of a linear
    program.
    """
    values = (samples.f - normalization.ideal) / normalization.extent
    known = (jnp.abs(values) < _OUTLIER).all(axis=1)
    slopes = slopes_of((samples.x - x[0]) / box.widths * problem.is_ordered, known, values, True)
    weights = jnp.log(uniform[:, 2:]) ** 2 / u
    gradients = product(weights, slopes)
    lengths = jnp.exp(3.5 * uniform[:, :1] - 0.5) / (
        jnp.sqrt((gradients**2).mean(axis=1, keepdims=True)) + 1e-30
    )
    return x - jnp.nan_to_num(lengths * gradients) * box.widths ** uniform[:, 1:2]


def _fitted(problem: Facts, offsets: Array, u: Array, mismatches: Array) -> Model:
    d, full = offsets.shape[1], _has_cross_terms(problem)
    k = min(int(_POINTS * _n_coefficients(problem)) * (4 if problem.noisy else 1) + 8, len(u))
    near = nearby(offsets, jnp.isfinite(u).all(axis=1), k, 2.0, mismatches)
    values = jnp.where(near.weights[:, None] > 0, u[near.rows], jnp.inf)
    values -= values.min(axis=0)
    quartile = jnp.sort(values[:32], axis=0)[(near.weights[:32] > 0).sum() // 4]
    sound = ((values <= _OUTLIER * quartile) | ((quartile == 0) & (values < 1e6))).all(axis=1)
    weights, values = near.weights * sound, jnp.where(sound[:, None], values, 0)

    spreads = product(weights, near.offsets**2)
    floor = jnp.finfo(u.dtype).eps ** 0.75 * spreads.sum() + jnp.finfo(u.dtype).tiny
    if full:
        moments = product(near.offsets.T * weights, near.offsets)
        axes = lax.linalg.cholesky(moments + floor * jnp.eye(d, dtype=u.dtype), symmetrize_input=False)
        z = _whitened(axes, near.offsets)
    else:
        axes = jnp.sqrt(spreads + floor)
        z = near.offsets / axes
    rows, columns = np.triu_indices(d, 1) if full else np.zeros((2, 0), int)
    # The squared distance has a feature of its own, so that the simplest model is round in the user's box.
    round_ = (near.offsets**2).sum(axis=1, keepdims=True) / (spreads.sum() + floor)
    pairs = stored((z.T[rows] * z.T[columns]).T)
    features = jnp.concatenate([jnp.ones_like(round_), z, round_, z**2 / 2, pairs], axis=1)
    penalties = 1e-6 * np.repeat([1e-3, 1e-2, 1e-2, 1, 4], [1, d, 1, d, len(rows)]).astype(u.dtype)
    coefficients = ridge(features, weights, values, penalties).T
    gradients, bowl, diagonals, cross = jnp.split(coefficients[:, 1:], [d, d + 1, 2 * d + 1], axis=1)
    bowl = 2 * bowl / (spreads.sum() + floor)
    if not full:
        return Model(axes, gradients, diagonals + bowl * axes**2)
    upper = jnp.zeros((len(cross), d, d), u.dtype).at[:, rows, columns].set(cross)
    hessians = upper + jnp.swapaxes(upper, 1, 2) + jax.vmap(jnp.diag)(diagonals)
    return Model(axes, gradients, hessians + bowl[:, :, None] * product(axes.T, axes))


def _whitened(axes: Array, offsets: Array) -> Array:
    """Whiten the offsets by the inverse of the axes. A triangular solve would wake LAPACK's threads."""
    inverse = lax.linalg.triangular_solve(
        axes, jnp.eye(len(axes), dtype=axes.dtype), left_side=True, lower=True
    )
    return product(offsets, inverse.T)


def _gradients_at(model: Model, offsets: Array) -> Array:
    """The model's gradients at these offsets, of shape (offsets, m, d)."""
    if model.axes.ndim == 1:
        return model.gradients + model.hessians * (offsets / model.axes)[:, None]
    z = _whitened(model.axes, offsets)
    return model.gradients + (model.hessians * z[:, None, None]).sum(axis=3)


def _steps(model: Model, uniform: Array) -> Array:
    """For one weighted sum, a step for each of several trust radii."""
    weights = _weights(model.gradients, uniform[0])
    gradient, hessian = (
        product(weights, model.gradients),
        jnp.tensordot(weights, model.hessians, 1, precision="highest"),
    )
    if hessian.ndim == 2:
        curvatures, turn = jnp.linalg.eigh(jnp.nan_to_num(hessian), symmetrize_input=False)
        gradient = product(gradient, turn)
    else:
        curvatures = hessian
    radii = len(gradient) ** 0.5 * jnp.exp(4 * uniform[:, 0] - 2.1)
    # Of a ladder of dampings, take the least that keeps the step within the radius.
    dampings = (
        jnp.linalg.norm(gradient)
        / radii[:, None]
        * np.append(0.5 ** np.arange(0, 9), 1e-9).astype(uniform.dtype)
    )
    steps = -gradient / (jnp.abs(curvatures) + dampings[..., None])
    fitting = ((steps**2).sum(axis=2) <= radii[:, None] ** 2).sum(axis=1)
    steps = steps[np.arange(len(uniform)), jnp.maximum(fitting - 1, 0)]
    return product(product(steps, turn.T), model.axes.T) if hessian.ndim == 2 else steps * model.axes


def _weights(gradients: Array, uniform: Array) -> Array:
    """Weights for a Newton step.

    They blend random ones, which lead along the front, and those that balance the gradients, which lead onto
    it.
    """
    random = jnp.log(uniform[2:]) ** 2
    balanced = 1 / (jnp.linalg.norm(gradients, axis=1) + 1e-30)
    mix = uniform[1] ** 2
    return mix * random / random.sum() + (1 - mix) * balanced / balanced.sum()
