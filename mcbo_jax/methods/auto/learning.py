"""The second half of a step: the sub-problems take the best offers, and each part learns from the outcome."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.feasibility import has_failed, next_epsilon_level, relaxed
from mcbo_jax.core.normalization import lowest
from mcbo_jax.core.types import Indices, Points
from mcbo_jax.methods.auto import averaging, descent, merging, shares, strides, swarms, trading
from mcbo_jax.methods.auto.archive import with_recent
from mcbo_jax.methods.auto.neighbourhoods import nearest
from mcbo_jax.methods.auto.offers import best_offers, merit
from mcbo_jax.methods.auto.proposals import Lot, by_swarm, descending_rows, is_corrected, is_scout, lot
from mcbo_jax.methods.auto.regression import Samples, with_samples
from mcbo_jax.methods.auto.setting import Setting
from mcbo_jax.methods.auto.state import AutoState
from mcbo_jax.xla.arrays import across
from mcbo_jax.xla.platform import select, stored, when

_LUCK = 7  # a stream of random numbers
_MOST_LEADERS = 128


def learn(setting: Setting, state: AutoState, new: Points) -> AutoState:
    if state.samples is not None:
        state = state._replace(samples=sampled(state.samples, new, setting.context.constraints))
    if state.averages is None:
        return _after_proposals(setting, state, new)
    turn = setting.context.step % averaging.CYCLE
    again = select(turn == averaging.AGENTS, _after_agents(setting, state, new), _after_finalists(state, new))
    return select(turn % 2 == 1, again, _after_proposals(setting, state, new))


def sampled(samples: Samples, new: Points, constraints: Array | None) -> Samples:
    assert constraints is not None
    f = jnp.where(has_failed(new.violation)[:, None], jnp.inf, new.f)
    return with_samples(samples, new.x, f, constraints[:, : samples.constraints.shape[1]])


def leaders(setting: Setting, state: AutoState) -> swarms.Leaders:
    some = state.agents.take(slice(None, None, -(-len(state.agents.x) // _MOST_LEADERS)))
    return swarms.Leaders(
        some.x, setting.subproblems(state).units(some.f), relaxed(some.violation, state.epsilon_level)
    )


def swarm_luck(setting: Setting) -> Array:
    facts = setting.design.facts
    return setting.context.source.quick_uniform(
        _LUCK, (setting.design.n_swarms, 4 + facts.n_objectives + facts.n_variables), facts.dtype
    )


def _after_proposals(setting: Setting, state: AutoState, new: Points) -> AutoState:
    recipe, agents, chance = setting.recipe, state.agents, lot(setting, state)
    state = _with_ideal(state, new)
    winners, home, gains = _offered(setting, state, new)
    kept = agents.replace(winners >= 0, new.take(winners))
    scouts, mutated = is_scout(setting, state), chance.kinds == setting.design.kind("mutation")
    after = state._replace(
        agents=kept,
        recent=with_recent(state.recent, setting.context.step, new, agents.take(home)),
        credit=shares.credited(recipe, state.credit, chance.kinds, gains.max(axis=0)),
        trades=trading.counted(state.trades, agents, new, mutated, recipe.trading_memory),
        strides=_strides(setting, state, new, jnp.where(mutated, gains[0], 0)),
        corrections=state.corrections
        and shares.credited(
            recipe,
            state.corrections,
            jnp.where(scouts, -1, is_corrected(setting, state, chance)),
            gains.max(axis=0),
        ),
        donors=_donors(setting, state, new, gains[0]),
        epsilon_level=next_epsilon_level(state.epsilon_level, jnp.where(scouts, 0, kept.violation)),
        averages=state.averages
        and state.averages._replace(draws=jnp.where(winners >= 0, 0, state.averages.draws)),
    )
    return _descended(setting, after._replace(swarms=_swarms(setting, after, new, chance)), new)


def _with_ideal(state: AutoState, new: Points) -> AutoState:
    """Under noise the best draws are no guide, and only a review moves the ideal point."""
    if state.averages is not None:
        return state
    old = state.normalization.ideal
    ideal = lowest(new.f, relaxed(new.violation, state.epsilon_level) == 0, old)
    ideal = jnp.where(
        relaxed(state.agents.violation, state.epsilon_level).min() == 0, jnp.minimum(old, ideal), ideal
    )
    return state._replace(normalization=state.normalization._replace(ideal=ideal))


def _offered(setting: Setting, state: AutoState, new: Points) -> tuple[Indices, Indices, Array]:
    """Offer each proposal to its own sub-problem, and to those near its direction.

    It returns the proposal that each sub-problem takes, or -1; the sub-problem that is each proposal's home;
    and each proposal's relative gain for its own sub-problem and at home.
    """
    problems, hoods, agents = setting.subproblems(state), state.neighbourhoods, state.agents
    own, offers = lax.iota(np.int32, len(new.x)), setting.recipe.offers
    f_new, f_held = new.f, agents.f
    if state.averages is not None:
        noise = state.averages.variance, setting.recipe.caution
        f_new, f_held = (
            averaging.cautious(f_new, 0 * own, *noise),
            averaging.cautious(f_held, state.averages.draws, *noise),
        )
        offers = min(offers, 3)
    u = stored(problems.units(f_new))
    travels = (
        ~has_failed(new.violation)
        if problems.scouts is not None
        else problems.violation(new.violation, own) == 0
    )
    home = jnp.where(travels, nearest(hoods, problems.direction_of(u)), own)
    targets = jnp.concatenate([own[None], jnp.where(travels, hoods.neighbours[home, :offers].T, own)])
    values, now = problems.value(u, targets), problems.violation(new.violation, targets)
    held, was = problems.value(problems.units(f_held), own), problems.violation(agents.violation, own)
    # An infeasible point goes to others only if they ignore that. Otherwise all would crowd to the first good
    # one.
    merits = merit(values, now)
    merits = jnp.where((now > 0) & (targets != own), jnp.iinfo(merits.dtype).max, merits)
    winners = best_offers(targets, merits, merit(held, was))

    held, was, values, now = held[targets[:2]], was[targets[:2]], values[:2], now[:2]
    gains = jnp.where((now == 0) & (was == 0), (held - values) / (jnp.abs(held) + 1e-3), 0)
    return winners, home, jnp.where(now < was, 1 - now / jnp.where(now < was, was, 1), gains)


def _donors(setting: Setting, state: AutoState, new: Points, gains: Array) -> Array:
    found = merging.best_changes(state.agents.x, new.x, gains, len(state.donors), setting.recipe.merge_most)
    orders = setting.design.facts.discrete._replace(integers=(), choices=()).entries
    return jnp.where(np.isin(np.arange(found.shape[1]), orders), merging.NONE, found) if orders else found


def _strides(setting: Setting, state: AutoState, new: Points, gains: Array) -> strides.Strides:
    """A step that trades objectives only moves along the front, and tells nothing of the way to it."""
    lengths = (jnp.abs(new.x - state.agents.x) / setting.context.box.widths).sum(axis=1)
    gains = jnp.where(across(jnp.logical_and, new.f <= state.agents.f), gains, 0)
    return strides.remembered(state.strides, *stored((lengths, gains)), setting.recipe.stride_memory)


def _swarms(setting: Setting, state: AutoState, new: Points, chance: Lot) -> swarms.Swarms | None:
    if state.swarms is None:
        return None
    design, kind = setting.design, setting.design.kind("swarm")

    def learned(old: swarms.Swarms) -> swarms.Swarms:
        rows = chance.kinds == kind, chance.draws, new.f, relaxed(new.violation, state.epsilon_level)
        members = swarms.Members(*(by_swarm(setting, field) for field in rows))
        box, units, best = setting.context.box, setting.subproblems(state).units, leaders(setting, state)
        return swarms.learn(design, setting.recipe, box, units, old, members, best, swarm_luck(setting))

    return when(chance.turns[kind] | ~swarms.have_started(state.swarms), learned, state.swarms)


def _descended(setting: Setting, state: AutoState, new: Points) -> AutoState:
    context, facts = setting.context, setting.design.facts
    if state.descent is None or state.influence is None or context.jacobian is None:
        return state
    own, extent = new.take(jnp.asarray(descending_rows(setting))), state.normalization.extent
    u, sound, jacobians = setting.subproblems(state).units(own.f), own.violation == 0, context.jacobian(own.x)
    influence = when(
        ~state.influence.any(), lambda _: descent.influence_of(jacobians, context.box), state.influence
    )
    units = context.box.widths / jnp.sqrt(jnp.where(influence > 0, influence, 1))
    v = descent.factors(len(u), facts.n_objectives, setting.offset, facts.dtype)
    moved = descent.descended(
        state.descent, context.box, units, setting.design.real, own.x, u, jacobians, v, extent, sound
    )
    best = leaders(setting, state)
    moved = descent.restarted(moved, u, sound, v, extent, units, best.x, best.u, best.violation == 0)
    return state._replace(descent=moved, influence=influence)


def _after_agents(setting: Setting, state: AutoState, new: Points) -> AutoState:
    """An agent that is now surely better than its finalist takes that place."""
    old, problems, own = state.averages, setting.subproblems(state), lax.iota(np.int32, len(new.x))
    assert old is not None
    variance = averaging.noise_variance(old.variance, state.agents, old.draws, new)
    agents, draws = averaging.averaged(state.agents, old.draws, new)

    def standing(points: Points, draws: Array) -> Array:
        f = averaging.cautious(points.f, draws, variance, setting.recipe.final_caution)
        return merit(problems.value(problems.units(f), own), points.violation)

    takes = standing(agents, draws) < standing(old.finalists, old.finalist_draws)
    averages = averaging.Averages(
        draws, old.finalists.replace(takes, agents), jnp.where(takes, draws, old.finalist_draws), variance
    )
    return state._replace(agents=agents, averages=averages)


def _after_finalists(state: AutoState, new: Points) -> AutoState:
    assert state.averages is not None
    finalists, draws = averaging.averaged(state.averages.finalists, state.averages.finalist_draws, new)
    return state._replace(averages=state.averages._replace(finalists=finalists, finalist_draws=draws))
