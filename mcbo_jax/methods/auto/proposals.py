"""The first half of a step: each agent draws a move, and makes it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.types import Indices, Mask, Positions
from mcbo_jax.methods.auto import (
    averaging,
    constraints,
    discrete,
    models,
    moves,
    shares,
    strides,
    swarms,
    trading,
)
from mcbo_jax.methods.auto.moves import Dice, Scene, below
from mcbo_jax.methods.auto.setting import Setting
from mcbo_jax.methods.auto.state import AutoState
from mcbo_jax.methods.context import all_at_once
from mcbo_jax.xla.platform import stored, when

_DICE, _COINS, _NOISE, _MODELS, _CENTRES, _TURNS = range(1, 7)  # streams of random numbers
# Agents, below which devices would spend longer on gathering their rows than on making them.
_WORTH_SHARING = 2048


class Lot(NamedTuple):
    """What chance decides in a step. `tell` draws it again."""

    dice: Dice
    kinds: Indices
    turns: Mask  # for each move, whether any agent may make it
    draws: Positions


def lot(setting: Setting, state: AutoState) -> Lot:
    design, source, (n, d) = setting.design, setting.context.source, state.agents.x.shape
    dtype = state.agents.x.dtype
    table = source.quick_uniform(_DICE, (len(Dice._fields), n), dtype)
    rugged = 0 if state.swarms is None else state.swarms.rugged.mean()
    promise = rugged * (np.arange(len(design.moves)) == design.kind("swarm"))
    dice = Dice(**dict(zip(Dice._fields, table)))
    turns, earned = shares.gathered(
        shares.shares(setting.recipe, setting.priors, state.credit, promise),
        setting.priors.batch,
        source.quick_uniform(_TURNS, (len(design.moves),), dtype),
    )
    kinds = shares.choose(stored(earned), dice.kind)
    rows = lax.iota(np.int32, n)
    for move, most in (("swarm", design.n_swarms * design.swarm_rows), ("model", models.MOST_ROWS)):
        if move in design.moves and n > most:  # these have only so many places
            kinds = jnp.where((kinds == design.kind(move)) & (rows >= most), design.kind("drift"), kinds)
    if state.swarms is not None:
        is_early = (kinds == design.kind("swarm")) & ~swarms.have_started(state.swarms)
        kinds = jnp.where(is_early, design.kind("drift"), kinds)
    if design.n_descending:
        kinds = jnp.where(is_descending(setting), -1, kinds)
    return Lot(dice, stored(kinds), turns, source.quick_normal(_NOISE, (n, d), dtype))


def is_descending(setting: Setting) -> np.ndarray:
    return np.isin(np.arange(setting.design.facts.n_agents), descending_rows(setting))


def descending_rows(setting: Setting) -> np.ndarray:
    n, k = setting.design.facts.n_agents, setting.design.n_descending
    return np.arange(k) * (n // k)


def propose(setting: Setting, state: AutoState) -> Positions:
    design, context, chance = setting.design, setting.context, lot(setting, state)
    dice, kinds, turns, draws = chance
    n, d = draws.shape

    def by_themselves(
        own: Indices, kinds: Indices, columns: Dice, coins: Array, draws: Positions
    ) -> Positions:
        scene = _scene(setting, state, own, kinds, columns, coins, draws)
        y = scene.x
        for kind, name in enumerate(design.moves):
            if name in moves.MOVES:
                y = jnp.where(
                    (kinds == kind)[:, None] & (design.ordered | (name == "merge")),
                    moves.MOVES[name](scene),
                    y,
                )
            elif name in discrete.MOVES:
                y = jnp.where((kinds == kind)[:, None], discrete.MOVES[name](scene, design.facts.discrete), y)
        return stored(y)

    by_rows = context.by_rows if n >= _WORTH_SHARING else all_at_once
    y = by_rows(
        by_themselves,
        lax.iota(np.int32, n),
        kinds,
        dice,
        context.source.quick_uniform(_COINS, (n, d), np.float32),
        draws,
    )
    if "model" in design.moves:
        kind = design.kind("model")
        y = when(turns[kind], lambda y: _with_rows(y, kinds == kind, _by_models(setting, state)), y)
    if design.models_constraints:
        y = _with_rows(
            y,
            is_corrected(setting, state, chance) & ~is_scout(setting, state),
            _by_constraints(setting, state, y),
        )
    if state.swarms is not None:
        kind = design.kind("swarm")
        y = when(turns[kind], lambda y: _with_rows(y, kinds == kind, _by_swarms(setting, state, draws)), y)
    if state.descent is not None:
        y = y.at[descending_rows(setting)].set(state.descent.ahead)
    y = discrete.snapped(moves.confine(y, context.box), design.facts.discrete._replace(permutations=()))
    if state.averages is not None:
        turn = context.step % averaging.CYCLE
        y = jnp.where(
            turn == averaging.AGENTS,
            state.agents.x,
            jnp.where(turn == averaging.FINALISTS, state.averages.finalists.x, y),
        )
    return y


def by_swarm(setting: Setting, rows: Array) -> Array:
    design = setting.design
    return rows[: design.n_swarms * design.swarm_rows].reshape(
        design.n_swarms, design.swarm_rows, *rows.shape[1:]
    )


def _with_rows(y: Positions, mask: Array, first_rows: Positions) -> Positions:
    n = len(first_rows)
    return stored(y.at[:n].set(jnp.where(mask[:n, None], first_rows, y[:n])))


def _scene(
    setting: Setting,
    state: AutoState,
    own: Indices,
    kinds: Indices,
    dice: Dice,
    coins: Array,
    draws: Positions,
) -> Scene:
    agents, n = state.agents, len(state.agents.x)
    local = dice.local < jnp.asarray(setting.priors.local)[kinds]
    picks = jnp.stack([dice.first, dice.second, dice.third, dice.fourth, dice.fifth])
    partners = stored(moves.partner(state.neighbourhoods.neighbours, own, local, picks))
    if (scouts := setting.subproblems(state).scouts) is not None:
        partners = jnp.where(scouts[own], setting.scout_near(partners), partners)
        dice = dice._replace(
            past=jnp.where(scouts[own] & (kinds != setting.design.kind("mutation")), 1, dice.past)
        )
    (a, b), batch = partners[:2], partners[2:]
    x = agents.x if len(own) == n else agents.x[own]
    return Scene(
        recipe=setting.recipe,
        box=setting.context.box,
        lam=setting.lam,
        sigma=setting.sigma,
        dice=dice,
        coins=coins,
        draws=draws,
        x=x,
        pull=stored(
            moves.batch_consensus(agents.x[batch], _standing(setting, state, own, batch), setting.alpha) - x
        ),
        a=agents.x[a],
        b=agents.x[b],
        b_recently=state.recent.x[b + n * below(len(state.recent.x) // n, dice.slot)],
        donors=state.donors[below(len(state.donors), dice.slot)],
        stride=strides.recalled(state.strides, setting.recipe.stride_floor, dice.size),
        chances=_chances(setting, state),
    )


def _chances(setting: Setting, state: AutoState) -> Array:
    """Of each variable, to be mutated. Where gradients tell its influence, half of them follow that."""
    recipe, is_free = setting.recipe, setting.design.ordered & (setting.context.lower < setting.context.upper)
    chances = trading.chances(state.trades, is_free, recipe.trading_share, recipe.trading_most)
    if state.influence is None:
        return chances
    return chances + is_free * state.influence / ((is_free * state.influence).sum() + 1e-30)


def _standing(setting: Setting, state: AutoState, own: Indices, batch: Indices) -> Array:
    """Feasible members of a batch count by their G. If there is none, all count by their violation."""
    problems, owners = setting.subproblems(state), jnp.broadcast_to(own, batch.shape).reshape(-1)
    members = batch.reshape(-1)
    values = problems.value(stored(problems.units(state.agents.f))[members], owners).reshape(batch.shape)
    violations = problems.violation(state.agents.violation[members], owners).reshape(batch.shape)
    return jnp.where(violations == 0, values, jnp.where(violations.min(axis=0) == 0, jnp.inf, violations))


def _by_swarms(setting: Setting, state: AutoState, draws: Positions) -> Positions:
    assert state.swarms is not None
    members = swarms.propose(state.swarms, setting.context.box, by_swarm(setting, draws))
    members = jnp.where(setting.design.ordered, members, state.swarms.consensus[:, None])
    return members.reshape(-1, draws.shape[1])


def _by_models(setting: Setting, state: AutoState) -> Positions:
    design, source, (n, m) = setting.design, setting.context.source, state.agents.f.shape
    assert state.samples is not None
    luck = source.quick_uniform(_MODELS, (min(n, models.MOST_ROWS), 2 + m), state.agents.x.dtype)
    if design.linear:
        some, units = state.agents.take(slice(len(luck))), setting.subproblems(state).units
        u = jnp.maximum(units(some.f), setting.offset)
        return models.propose_linearly(
            design, setting.context.box, state.samples, state.normalization, some.x, u, luck
        )
    centres = below(n, source.quick_uniform(_CENTRES, (models.n_centres(design),), np.float32))
    beside = state.neighbourhoods.neighbours[centres]
    starts = state.agents.x[beside[:, np.linspace(0, beside.shape[1] - 1, models.STARTS).astype(int)]]
    return models.propose(
        design, setting.recipe, setting.context.box, state.samples, state.normalization, starts, luck
    )


def is_corrected(setting: Setting, state: AutoState, chance: Lot) -> Array:
    """Correcting earns its share as a move does. The other rows keep the fits informed about the way out."""
    if setting.design.linear or state.corrections is None:
        return chance.kinds == setting.design.kind("model")
    plain, corrected = (state.corrections.gains + 1e-3) / (state.corrections.trials + 1)
    share = jnp.clip(corrected**2 / (plain**2 + corrected**2), 0.05, setting.recipe.projected)
    return chance.dice.projection < share


def is_scout(setting: Setting, state: AutoState) -> Array:
    scouts = setting.subproblems(state).scouts
    return jnp.zeros(len(state.agents.x), bool) if scouts is None else scouts


def _by_constraints(setting: Setting, state: AutoState, y: Positions) -> Positions:
    box, k = setting.context.box, constraints.CENTRES
    assert state.samples is not None
    turns = (
        jnp.arange(k, dtype=np.float32) + setting.context.source.quick_uniform(_CENTRES, (), np.float32)
    ) / k
    centres = state.agents.x[below(len(y), turns)]
    y = y[: constraints.MOST_ROWS]
    return constraints.corrected(
        setting.design, box, state.samples, centres, y if setting.design.linear else moves.confine(y, box)
    )
