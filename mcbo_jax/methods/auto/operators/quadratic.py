"""Steps that local quadratic models of the objectives propose.

Around an agent, each objective is fitted to the nearest points that were paid for already, in coordinates
that whiten those points. While they are few, the ridge leaves the cross terms small; at large d there are
none. A proposal is a damped Newton step on a weighted sum of the models: Y = X - (|H| + mu I)^-1 g, within a
trust radius. A fit is dear, so the agent's neighbours take such steps by the same models.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from mcbo_jax.methods.auto import history
from mcbo_jax.methods.auto.history import EvaluationLog, nearby, ridge, slopes_of
from mcbo_jax.methods.auto.operators.base import TINY, Bid, Draws, Needs, Operator, Parents, below
from mcbo_jax.methods.auto.state import Population
from mcbo_jax.methods.context import Facts
from mcbo_jax.methods.normalization import Normalization
from mcbo_jax.problem.box import Box
from mcbo_jax.problem.shapes import Positions
from mcbo_jax.xla.arrays import product
from mcbo_jax.xla.lapack import in_this_thread
from mcbo_jax.xla.platform import materialize
from mcbo_jax.xla.streams import AutoStream


class Model(NamedTuple):
    """In whitened coordinates z, with x = centre + widths * (axes @ z)."""

    axes: Array  # (d, d), or a diagonal
    gradients: Array  # (m, d)
    hessians: Array  # (m, d, d), or their diagonals


@dataclasses.dataclass(frozen=True)
class Quadratic(Operator[None]):
    prior: float = 12.0  # high, since a good model gains far more than any blind step
    floor: float = 0.1  # low, since a fit that does not gain wastes time too
    least_share: float = 0.4  # a fit costs as much for one row as for many
    first_success: float = 1.0  # so that a short run uses models from its first step
    most_rows: int = 128  # beyond these, further steps by the same models add little
    history_size: int = 1536  # enough for the largest model, with `points_each`
    costly: int = 5000  # after each so many evaluations, calls seem cheaper, and it fits in fewer steps
    least_period: int = 50  # but only after each so many steps
    starts: int = 8  # for each model, each with its own weighted sum
    rows_each: int = 10  # there is a model for each so many trials,
    coefficients: int = 400  # as long as together they have about so many coefficients,
    most_models: tuple[int, int] = (4, 2)  # and at most these: with cross terms, and without
    points_each: float = 2.5  # a fit takes so many points for each coefficient,
    noisy_factor: int = 4  # more if it must average noise,
    spare_points: int = 8  # and a few further ones
    falloff: float = 2.0  # the power by which a point's weight falls with its squared distance
    nearest: int = 32  # the points that set the scale of the values, by this `quantile`
    quantile: int = 4  # the lower quartile
    outlier: float = 1e3  # a value this many quartiles above the least, as a penalty is, does not enter a fit
    flat_outlier: float = 1e6  # the same, in extents of the front, if that quartile is 0
    least_spread: float = 0.75  # eps to this power bounds how thin the whitened cloud of points may be
    penalty: float = 1e-6  # of the ridge, on the coefficients
    # A factor on that for each kind: the level, slopes, the round bowl, squares and cross terms.
    penalties: tuple[float, ...] = (1e-3, 1e-2, 1e-2, 1, 4)
    radii: tuple[float, float] = (4, 2.1)  # log(trust radius) spans the first, from minus the second
    dampings: int = 9  # halvings of mu that are tried, before `least_damping`
    least_damping: float = 1e-9  # nearly a plain Newton step
    linear_lengths: tuple[float, float] = (3.5, 0.5)  # as `radii`, for a step by linear models

    def suits(self, facts: Facts) -> bool:
        return history.models_objectives(facts)

    def needs(self, facts: Facts) -> Needs:
        return Needs(places=self.most_rows, history=self.history_size)

    def bid(self, state: None, population: Population, success: Array, best_gain: Array) -> Bid:
        facts, step = population.facts, population.context.step
        period = max(self.costly // facts.n_trials, self.least_period)
        is_due = facts.models or facts.noisy or step % (1 + step // period) == 0
        return Bid(super().bid(state, population, success, best_gain).share * is_due)

    def propose(self, state: None, population: Population, parents: Parents, draws: Draws) -> Positions:
        facts, source, problems = population.facts, population.context.source, population.subproblems
        assert population.history is not None
        given = facts, population.box, population.history, problems.normalization
        shape = min(facts.n_trials, self.most_rows), 2 + facts.n_objectives
        uniform = source.quick_uniform(AutoStream.QUADRATIC_STEPS, shape, facts.dtype)
        if history.is_linear(facts):
            some = population.agents.take(parents.agent[: len(uniform)])
            u = jnp.maximum(problems.units(some.f), problems.offset)
            return self.linear_steps(*given, some.x, u, uniform)
        n = min(facts.n_trials // self.rows_each, self.coefficients // _n_coefficients(facts) + 1)
        n = min(max(n, 1), self.most_models[not _has_cross_terms(facts)])
        centres = below(facts.n_agents, source.quick_uniform(AutoStream.QUADRATIC_CENTRES, (n,), np.float32))
        beside = population.neighbourhoods.neighbours[centres]
        starts = population.agents.x[beside[:, np.linspace(0, beside.shape[1] - 1, self.starts).astype(int)]]
        return self.newton_steps(*given, starts, uniform)

    def newton_steps(
        self,
        facts: Facts,
        box: Box,
        samples: EvaluationLog,
        normalization: Normalization,
        starts: Float[Array, "models starts d"],
        uniform: Array,
    ) -> Positions:
        """A proposal for each row of `uniform`, which holds uniform draws: two, and one for each objective.

        Each model is fitted around its first start.
        """
        n, places = len(uniform), np.flatnonzero(facts.is_ordered)
        u = (samples.f - normalization.ideal) / normalization.extent
        rounds = -(-n // (len(starts) * self.starts))
        uniform = jnp.resize(uniform, (rounds, self.starts, len(starts), uniform.shape[1]))

        def ordered(offsets: Array) -> Array:
            return offsets if facts.is_ordered.all() else offsets[:, places]

        def around(starts: Float[Array, "starts d"], uniform: Array) -> Float[Array, "_ starts d"]:
            centre = starts[0]
            offsets = (samples.x - centre) / box.widths
            mismatches = (offsets[:, ~facts.is_ordered] != 0).sum(axis=1).astype(u.dtype)
            model = self._fitted(facts, ordered(offsets), u, mismatches)
            gradients = _gradients_at(model, ordered((starts - centre) / box.widths))
            from_each = jax.vmap(
                lambda g, uniform: self._steps(model._replace(gradients=g), uniform), (0, 1), 1
            )
            steps = from_each(gradients, uniform)
            steps = jnp.where(jnp.isfinite(steps), steps, 0) * box.widths[places]
            return jnp.where(facts.is_ordered, starts + steps[..., np.cumsum(facts.is_ordered) - 1], centre)

        return jax.vmap(around, (0, 2), 2)(starts, uniform).reshape(-1, starts.shape[2])[:n]

    def linear_steps(
        self,
        facts: Facts,
        box: Box,
        samples: EvaluationLog,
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
        known = (jnp.abs(values) < self.outlier).all(axis=1)
        slopes = slopes_of((samples.x - x[0]) / box.widths * facts.is_ordered, known, values, True)
        weights = jnp.log(uniform[:, 2:]) ** 2 / u
        gradients = product(weights, slopes)
        sizes = jnp.sqrt((gradients**2).mean(axis=1, keepdims=True)) + TINY
        lengths = jnp.exp(self.linear_lengths[0] * uniform[:, :1] - self.linear_lengths[1]) / sizes
        return x - jnp.nan_to_num(lengths * gradients) * box.widths ** uniform[:, 1:2]

    def _fitted(self, facts: Facts, offsets: Array, u: Array, mismatches: Array) -> Model:
        d, full = offsets.shape[1], _has_cross_terms(facts)
        k = int(self.points_each * _n_coefficients(facts)) * (self.noisy_factor if facts.noisy else 1)
        k = min(k + self.spare_points, len(u))
        near = nearby(offsets, jnp.isfinite(u).all(axis=1), k, self.falloff, mismatches)
        values = jnp.where(near.weights[:, None] > 0, u[near.rows], jnp.inf)
        values -= values.min(axis=0)
        n_near = (near.weights[: self.nearest] > 0).sum()
        quartile = jnp.sort(values[: self.nearest], axis=0)[n_near // self.quantile]
        is_usual = (values <= self.outlier * quartile) | ((quartile == 0) & (values < self.flat_outlier))
        sound = is_usual.all(axis=1)
        weights, values = near.weights * sound, jnp.where(sound[:, None], values, 0)

        spreads = product(weights, near.offsets**2)
        floor = jnp.finfo(u.dtype).eps ** self.least_spread * spreads.sum() + jnp.finfo(u.dtype).tiny
        if full:
            moments = product(near.offsets.T * weights, near.offsets)
            axes = in_this_thread(
                functools.partial(lax.linalg.cholesky, symmetrize_input=False),
                moments + floor * jnp.eye(d, dtype=u.dtype),
            )
            z = _whitened(axes, near.offsets)
        else:
            axes = jnp.sqrt(spreads + floor)
            z = near.offsets / axes
        rows, columns = np.triu_indices(d, 1) if full else np.zeros((2, 0), int)
        # The squared distance has a feature of its own, so the simplest model is round in the box.
        round_ = (near.offsets**2).sum(axis=1, keepdims=True) / (spreads.sum() + floor)
        pairs = materialize((z.T[rows] * z.T[columns]).T)
        features = jnp.concatenate([jnp.ones_like(round_), z, round_, z**2 / 2, pairs], axis=1)
        penalties = self.penalty * np.repeat(self.penalties, [1, d, 1, d, len(rows)]).astype(u.dtype)
        coefficients = ridge(features, weights, values, penalties).T
        gradients, bowl, diagonals, cross = jnp.split(coefficients[:, 1:], [d, d + 1, 2 * d + 1], axis=1)
        bowl = 2 * bowl / (spreads.sum() + floor)
        if not full:
            return Model(axes, gradients, diagonals + bowl * axes**2)
        upper = jnp.zeros((len(cross), d, d), u.dtype).at[:, rows, columns].set(cross)
        hessians = upper + jnp.swapaxes(upper, 1, 2) + jax.vmap(jnp.diag)(diagonals)
        return Model(axes, gradients, hessians + bowl[:, :, None] * product(axes.T, axes))

    def _steps(self, model: Model, uniform: Array) -> Array:
        """For one weighted sum, a step for each of several trust radii."""
        weights = _weights(model.gradients, uniform[0])
        gradient = product(weights, model.gradients)
        hessian = jnp.tensordot(weights, model.hessians, 1, precision="highest")
        if hessian.ndim == 2:
            curvatures, turn = in_this_thread(
                functools.partial(jnp.linalg.eigh, symmetrize_input=False), jnp.nan_to_num(hessian)
            )
            gradient = product(gradient, turn)
        else:
            curvatures = hessian
        radii = len(gradient) ** 0.5 * jnp.exp(self.radii[0] * uniform[:, 0] - self.radii[1])
        # Of a ladder of dampings, take the least that keeps the step within the radius.
        ladder = np.append(0.5 ** np.arange(self.dampings), self.least_damping).astype(uniform.dtype)
        dampings = jnp.linalg.norm(gradient) / radii[:, None] * ladder
        steps = -gradient / (jnp.abs(curvatures) + dampings[..., None])
        fitting = ((steps**2).sum(axis=2) <= radii[:, None] ** 2).sum(axis=1)
        steps = steps[np.arange(len(uniform)), jnp.maximum(fitting - 1, 0)]
        return product(product(steps, turn.T), model.axes.T) if hessian.ndim == 2 else steps * model.axes


def _has_cross_terms(facts: Facts) -> bool:
    return bool(facts.is_ordered.sum() <= history.MOST_FOR_CROSS_TERMS)


def _n_coefficients(facts: Facts) -> int:
    k = int(facts.is_ordered.sum())
    return (k + 1) * (k + 2) // 2 if _has_cross_terms(facts) else 2 * k + 1


def _whitened(axes: Array, offsets: Array) -> Array:
    """Whiten the offsets by the inverse of the axes. A triangular solve would wake LAPACK's threads."""
    eye = jnp.eye(len(axes), dtype=axes.dtype)
    inverse = in_this_thread(
        functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True), axes, eye
    )
    return product(offsets, inverse.T)


def _gradients_at(model: Model, offsets: Array) -> Array:
    """The model's gradients at these offsets, of shape (offsets, m, d)."""
    if model.axes.ndim == 1:
        return model.gradients + model.hessians * (offsets / model.axes)[:, None]
    z = _whitened(model.axes, offsets)
    return model.gradients + (model.hessians * z[:, None, None]).sum(axis=3)


def _weights(gradients: Array, uniform: Array) -> Array:
    """Weights for a Newton step.

    They blend random ones, which lead along the front, and those that balance the gradients, which lead onto
    it.
    """
    random = jnp.log(uniform[2:]) ** 2
    balanced = 1 / (jnp.linalg.norm(gradients, axis=1) + TINY)
    mix = uniform[1] ** 2
    return mix * random / random.sum() + (1 - mix) * balanced / balanced.sum()
