"""The rare work: the first state, the review of the archive and the weights, and the result."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.curve import direction
from mcbo_jax.core.feasibility import admitted, first_epsilon_level, has_failed, relaxed
from mcbo_jax.core.normalization import Normalization, first_normalization, fitted, lowest, outlier_limit
from mcbo_jax.core.types import Points
from mcbo_jax.core.weights import even_weights
from mcbo_jax.methods.auto import averaging, descent, discrete, merging, strides, swarms
from mcbo_jax.methods.auto.archive import NonDominated, coordinates, find_front, representatives, thinned
from mcbo_jax.methods.auto.design import NEIGHBOURS
from mcbo_jax.methods.auto.learning import sampled
from mcbo_jax.methods.auto.neighbourhoods import make_neighbourhoods
from mcbo_jax.methods.auto.proposals import descending_rows
from mcbo_jax.methods.auto.regression import no_samples
from mcbo_jax.methods.auto.setting import Setting
from mcbo_jax.methods.auto.shares import Credit
from mcbo_jax.methods.auto.state import AutoState
from mcbo_jax.methods.auto.trading import Trades
from mcbo_jax.methods.tuning import Front
from mcbo_jax.xla.tracing import Table


def first_state(setting: Setting, sample: Points) -> AutoState:
    design, context, (n, m) = setting.design, setting.context, sample.f.shape
    dtype, known = sample.f.dtype, context.earlier or sample
    sample, known = (p._replace(x=discrete.snapped(p.x, design.facts.discrete)) for p in (sample, known))
    normalization = first_normalization(known.f, ~has_failed(known.violation))
    archive = known.take(lax.iota(np.int32, design.n_archive) % len(known.x))
    if len(known.x) > design.n_archive:
        found = find_front(known.f, admitted(known.violation), normalization, 0.0)
        archive = known.take(thinned(found, coordinates(found, normalization, None), design.n_archive)[0])
    # Until the first gains are known, a move that costs nothing but thought has the benefit of the doubt.
    hopes = jnp.asarray([name == "model" for name in design.moves], dtype)
    state = AutoState(
        agents=sample,
        neighbourhoods=make_neighbourhoods(
            direction(_first_directions(setting, sample) + setting.offset), NEIGHBOURS
        ),
        normalization=normalization,
        archive=archive,
        recent=sample.take(lax.iota(np.int32, design.n_recent) % n),
        credit=Credit(hopes, jnp.zeros_like(hopes)),
        corrections=Credit(*jnp.zeros((2, 2), dtype)) if design.models_constraints else None,
        donors=jnp.full((design.n_merging, sample.x.shape[1]), merging.NONE, dtype),
        trades=Trades(*jnp.zeros((2, sample.x.shape[1]), dtype)),
        strides=strides.no_strides(dtype),
        epsilon_level=first_epsilon_level(sample.violation) if design.facts.n_constraints else None,
        weights=context.given_weights,
        swarms=swarms.first_swarms(design, setting.recipe, sample.x[: design.n_swarms], m)
        if design.n_swarms
        else None,
        samples=None,
        descent=descent.first_descent(sample.x[descending_rows(setting)], m) if design.n_descending else None,
        influence=jnp.zeros_like(sample.x[0]) if design.n_descending else None,
        averages=averaging.first_averages(sample) if design.facts.noisy else None,
    )
    if design.n_samples:
        unknown = jnp.full((len(known.x), design.facts.n_constraints), jnp.inf, dtype)
        values = unknown if context.constraints is None else context.constraints
        ring = no_samples(
            design.n_samples, known.x, known.f, values[:, : None if design.models_constraints else 0]
        )
        state = state._replace(samples=sampled(ring, known, values))
    return state


def _first_directions(setting: Setting, sample: Points) -> Array:
    (n, m), weights, fixed = sample.f.shape, setting.context.given_weights, setting.design.n_fixed
    if weights is not None:
        return direction(1 / (weights / weights.max(axis=1, keepdims=True) + 1e-6))
    lattice: Table = np.concatenate([even_weights(size, m) for size in (fixed, n - fixed) if size])
    if setting.design.facts.noisy:
        lattice = lattice + setting.recipe.noisy_overhang * (m * lattice - 1)
    # Left a constant, the lattice would be sorted by the compiler, which takes minutes at large N.
    return jnp.asarray(lattice, sample.f.dtype) + 0 * sample.f[0]


def review(setting: Setting, state: AutoState) -> AutoState:
    """Update the archive and the normalization, and spread the roaming weights over the front."""
    fixed, size, preference = setting.design.n_fixed, len(state.archive.x), setting.context.preference
    roaming = len(state.agents.x) - fixed
    pool, found, normalization = _surveyed(setting, state, state.epsilon_level)
    kept, seats = thinned(found, coordinates(found, normalization, preference), size, max(roaming, 1))
    if state.epsilon_level is not None:  # agents may bend the constraints for now; the archive may not
        _, strict, its_own = _surveyed(setting, state, None)
        (kept,) = thinned(strict, coordinates(strict, its_own, preference), size)
    state = state._replace(archive=pool.take(kept), normalization=normalization)
    if not roaming:
        return state
    problems, seated = setting.subproblems(state), pool.take(seats)
    directions = jnp.concatenate(
        [problems.directions[:fixed], problems.direction_of(problems.units(seated.f))]
    )
    agents = state.agents.take(slice(fixed)).join(seated)
    return state._replace(agents=agents, neighbourhoods=make_neighbourhoods(directions, NEIGHBOURS))


def front(setting: Setting, state: AutoState) -> Front:
    if state.averages is not None:
        points, normalization = state.averages.finalists, state.normalization
    elif state.weights is not None:
        points = state.agents
    else:
        pool, found, normalization = _surveyed(setting, state, None)
        u = coordinates(found, normalization, setting.context.preference)
        points = pool.take(representatives(found, u, len(state.agents.x)))
    if state.weights is not None:
        return Front(points, state.weights)
    return Front(points, direction(1 / (jnp.maximum(normalization.units(points.f), 0) + 1e-6)))


def _surveyed(
    setting: Setting, state: AutoState, level: Array | None
) -> tuple[Points, NonDominated, Normalization]:
    """All the points in memory, their front, and the normalization that fits it."""
    recipe, (ideal, extent), archive = setting.recipe, state.normalization, state.archive
    pool = (
        state.agents.join(archive, state.recent)
        if state.averages is None
        else state.agents.join(state.averages.finalists)
    )
    counts = admitted(relaxed(pool.violation, level))
    if state.epsilon_level is not None or state.averages is not None:
        ideal = lowest(pool.f, counts, ideal)
    found = find_front(pool.f, counts, Normalization(ideal, extent), recipe.trade_at(len(ideal)))
    limit = outlier_limit(state.agents.f, ~has_failed(state.agents.violation), ideal, recipe.outlier)
    return pool, found, fitted(Normalization(ideal, extent), found.f, found.on_front, limit)
