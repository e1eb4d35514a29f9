"""The one step that everything drives, as pure functions of a plan, its inputs and a state."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.feasibility import has_failed, measured
from mcbo_jax.core.selection import best_for_weights
from mcbo_jax.core.stopping import INTERVAL, first_stopping_state, look, settled
from mcbo_jax.core.types import Mask, Points, Positions, Trials
from mcbo_jax.engine import contract, sampling
from mcbo_jax.engine.devices import by_shards
from mcbo_jax.engine.plan import Plan, Setup
from mcbo_jax.engine.result import Outcome, Rows, Status
from mcbo_jax.engine.state import State, Witness, add
from mcbo_jax.methods.context import Context, Outlook, all_at_once
from mcbo_jax.model import derivatives
from mcbo_jax.model.auxiliary import blank
from mcbo_jax.model.evaluation import Values, constraint_scale, grade
from mcbo_jax.xla.platform import when
from mcbo_jax.xla.random import Source
from mcbo_jax.xla.streams import SolverStream
from mcbo_jax.xla.tracing import PyTree, Table, namespace

WITNESSES = 4


class Told(NamedTuple):
    state: State
    points: Points


def empty(setup: Setup, key: Table, origin: Table) -> State:
    xp = namespace(setup.box, key, origin)
    zero, bounds = xp.zeros(2, np.uint32), xp.stack(setup.box[:2])
    return State(xp.asarray(key), xp.asarray(-1, np.int32), zero, zero, zero, bounds, origin[:2], origin[-2:])


def ask(plan: Plan, setup: Setup, state: State, outlook: Outlook | None = None) -> Trials:
    """The first sample, or the method's proposals."""
    context, box = _context(plan, setup, state).replace(outlook=outlook), setup.box
    if state.memory is None:
        return Trials.bare(sampling.first_sample(plan, setup, context.source), state.step)
    if plan.traits.trials is not None:
        trials = plan.traits.trials.propose(setup.method, state.memory, context)
    else:
        x = contract.proposals(setup.method, setup.method.ask(state.memory, context), context)
        trials = Trials.bare(x if plan.traits.confines else jnp.clip(x, box.lower, box.upper), state.step)
    x = jnp.where(_blind(setup, state), sampling.anywhere(box, context.source, trials.x), trials.x)
    if setup.allowed is not None:
        x = sampling.retreated(
            setup.allowed, x, setup.method.agents(state.memory).x[trials.parent % plan.facts.n_agents]
        )
    return trials._replace(x=x)


def evaluate(plan: Plan, setup: Setup, state: State, x: Positions) -> Values:
    assert setup.objective is not None
    by_rows = _context(plan, setup, state).by_rows if plan.columns is None else plan.columns.by_rows
    values = by_rows(setup.objective, x, words(plan, state, len(x)))
    if setup.allowed is None:
        return values
    # A program cannot raise, so if it has found no allowed point, all its evaluations fail.
    return values._replace(
        objectives=jnp.where(jax.vmap(setup.allowed)(x)[:, None], values.objectives, np.nan)
    )


def words(plan: Plan, state: State, n: int) -> Array | None:
    """The data of a fresh key for each evaluation of a noisy JAX objective."""
    return (
        Source(state.key, state.step).words(SolverStream.OBJECTIVE_KEYS, (n,))
        if plan.facts.noisy and not plan.facts.host
        else None
    )


def tell(
    plan: Plan, setup: Setup, state: State, trials: Trials, values: Values, paid: Mask | None = None
) -> Told:
    """The next state, before any review. `paid` marks the rows that cost a call, if not all did."""
    cast = [jnp.asarray(field, plan.facts.dtype) for field in values[:3]]
    values = Values(*cast)._replace(aux=jax.tree.map(jnp.asarray, values.aux))
    after, new = (_begin if state.memory is None else _go_on)(plan, setup, state, trials, values)
    failed = has_failed(new.violation)
    counts = {
        "evals": add(state.evals, len(trials.x) if paid is None else paid.sum()),
        "failed": add(state.failed, (failed if paid is None else failed & paid).sum()),
    }
    return Told(after.replace(step=state.step + 1, **counts), new)


def step(plan: Plan, setup: Setup, state: State) -> Told:
    spread: PyTree = (lambda tree: tree) if plan.columns is None else plan.columns.spread
    trials = spread(ask(plan, setup, state))
    return spread(tell(plan, setup, state, trials, evaluate(plan, setup, state, trials.x)))


def review(plan: Plan, setup: Setup, state: State) -> State:
    """Run the method's periodic review, for a state that is due for it."""
    assert plan.traits.review is not None
    context = _context(plan, setup, state)
    return state.replace(memory=plan.traits.review.review(setup.method, state.memory, context))


def review_if(plan: Plan, setup: Setup, state: State, due: Array) -> State:
    memory = when(due, lambda memory: review(plan, setup, state.replace(memory=memory)).memory, state.memory)
    return state.replace(memory=memory)


def learn(
    plan: Plan, setup: Setup, state: State, trials: Trials, values: Values, paid: Mask | None = None
) -> Told:
    """`tell`, and the review if one is due."""
    after, new = tell(plan, setup, state, trials, values, paid)
    if plan.traits.review is None or state.memory is None:
        return Told(after, new)
    return Told(review_if(plan, setup, after, plan.traits.review.rhythm.is_due(after.step)), new)


def inherit(plan: Plan, setup: Setup, state: State) -> State:
    assert plan.traits.inherit is not None
    return state.replace(memory=plan.traits.inherit(setup.method, state.memory, _context(plan, setup, state)))


def stopped(setup: Setup, state: State) -> Array | bool:
    return setup.tol is not None and state.stopping is not None and settled(state.stopping.gains, setup.tol)


def shown(plan: Plan, points: Points) -> Rows:
    """The points as the user sees them: in the user's signs, and with the worst value for a failure."""
    f = namespace(points).where(has_failed(points.violation)[:, None], np.inf, points.f)
    return Rows(points.x, f * plan.signs(f.shape[1]), measured(points.violation), points.aux)


def agents(plan: Plan, setup: Setup, state: State) -> Rows:
    return shown(plan, setup.method.agents(state.memory))


def finish(plan: Plan, setup: Setup, state: State) -> Outcome:
    if state.memory is None:
        x = ask(plan, setup, state.replace(step=jnp.maximum(state.step - 1, -1))).x
        x = jnp.resize(x if len(x) else setup.x0, (plan.facts.n_agents, x.shape[1]))
        rows = Rows(x, x[:, :0], jnp.full(len(x), jnp.inf, x.dtype), None)
        return Outcome(rows, x[:, :0], jnp.asarray(Status.FAILED, np.int32), None)
    context = _context(plan, setup, state)
    points, weights, negative, noise = plan.traits.front(setup.method, state.memory, context)
    least = points.violation.min()
    status = jnp.select(
        [jnp.isinf(least), least > 0, negative, stopped(setup, state)],
        [Status.FAILED, Status.INFEASIBLE, Status.NEGATIVE, Status.CONVERGED],
        Status.BUDGET,
    )
    return Outcome(shown(plan, points), weights, status.astype(np.int32), noise)


def _begin(plan: Plan, setup: Setup, state: State, trials: Trials, values: Values) -> tuple[State, Points]:
    """Start the method from the first sample and the points whose values the user gave."""
    x, paid_for = trials.x, len(trials.x)
    kept = jax.tree.map(lambda leaf: lax.stop_gradient(leaf[:WITNESSES]), Witness(x, values))
    witness = jax.tree.map(lambda leaf: jnp.where(leaf != leaf, jnp.inf, leaf).astype(leaf.dtype), kept)
    if setup.f0 is not None:
        aux = (
            setup.f0.aux
            if values.aux is None
            else jax.tree.leaves(setup.f0.aux or blank(values.aux, len(setup.x0)))
        )
        given = setup.f0._replace(aux=jax.tree.unflatten(jax.tree.structure(values.aux), aux or []))
        x, values = jax.tree.map(_before, (jnp.clip(setup.x0, *setup.box[:2]), given), (x, values))
    scale = lax.stop_gradient(constraint_scale(values, setup.tolerance))
    known = Points(x, *grade(values, plan.signs(values.widths[0]), scale, setup.tolerance), values.aux)
    context = _context(plan, setup, state, earlier=known, constraints=_scaled(values, scale))
    sample, n = known, plan.facts.n_agents
    if len(x) != n:
        sample = known.take(
            best_for_weights(known, context.weights) if len(x) > n else jnp.arange(n) % len(x)
        )
    memory = contract.first_state(setup.method, setup.method.start(sample, context), context)
    found = {"scale": scale, "stopping": first_stopping_state(known.f), "widths": values.widths}
    return state.replace(memory=memory, witness=witness, **found), known.take(slice(len(x) - paid_for, None))


def _before(given: Array, new: Array) -> Array:
    """The given rows, then the new ones, if there are any.

    On one core, JAX 0.10 cannot compile a program that both appends no rows and calls LAPACK.
    """
    return jnp.concatenate([given.astype(new.dtype), new]) if len(new) else given.astype(new.dtype)


def _graded(plan: Plan, setup: Setup, state: State, x: Positions, values: Values) -> tuple[Points, Array]:
    """The points as the method sees them, and the scale of each constraint."""
    scale = state.scale
    assert scale is not None
    if plan.facts.n_constraints:
        found = lax.stop_gradient(constraint_scale(values, setup.tolerance))
        scale = jnp.where(_blind(setup, state), found, scale)
    return Points(x, *grade(values, plan.signs(values.widths[0]), scale, setup.tolerance), values.aux), scale


def _go_on(plan: Plan, setup: Setup, state: State, trials: Trials, values: Values) -> tuple[State, Points]:
    method, (new, scale) = setup.method, _graded(plan, setup, state, trials.x, values)
    context = _context(plan, setup, state, constraints=_scaled(values, scale))
    if plan.traits.trials is not None:
        memory = plan.traits.trials.learn(method, state.memory, trials, new, context)
    else:
        memory = method.tell(state.memory, new, context)
    memory = contract.next_state(method, memory, state.memory)
    stopping = state.stopping
    if setup.tol is not None and stopping is not None:
        due = (state.step + 1) % INTERVAL == 0
        stopping = when(due, lambda before: look(before, method.agents(memory)), stopping)
    grads = add(state.grads, plan.traits.gradients) if plan.traits.gradients else state.grads
    return state.replace(memory=memory, scale=scale, stopping=stopping, grads=grads), new


def _scaled(values: Values, scale: Array) -> Array:
    return jnp.concatenate([values.inequality, values.equality], axis=1) / scale


def _context(
    plan: Plan, setup: Setup, state: State, earlier: Points | None = None, constraints: Array | None = None
) -> Context:
    def jacobian(x: Positions) -> Array:
        def objectives(x: Positions) -> Array:
            assert setup.objective is not None
            f = setup.objective(x, words(plan, state, len(x))).objectives
            return jnp.asarray(f) * plan.signs(f.shape[1])

        return derivatives.row_jacobians(objectives, x, forward=plan.forward_only)[1]

    return Context(
        box=setup.box,
        source=Source(state.key, state.step),
        facts=plan.facts,
        given_weights=setup.weights,
        preference=setup.preference,
        by_rows=all_at_once
        if plan.shards == 1 or plan.columns
        else functools.partial(by_shards, plan.shards),
        jacobian=jacobian if plan.facts.smooth else None,
        earlier=earlier,
        constraints=constraints,
    )


def _blind(setup: Setup, state: State) -> Array:
    """Whether every agent's evaluation has failed, so that there is nothing to drift toward."""
    return setup.method.agents(state.memory).violation.min() == jnp.inf
