"""The one step that everything drives, as pure functions of a plan, its inputs and a state."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.epsilon import first_slack
from mcbo_jax.core.stopping import INTERVAL, first_watch, look, settled
from mcbo_jax.core.types import Context, Points, all_at_once
from mcbo_jax.engine.devices import by_shards
from mcbo_jax.engine.plan import Plan, Setup, check_objectives
from mcbo_jax.engine.result import Outcome, Status
from mcbo_jax.engine.state import State, add
from mcbo_jax.model.evaluation import Evaluation, constraint_scale, grade, widths
from mcbo_jax.xla.arrays import when
from mcbo_jax.xla.random import Source

_SAMPLE = 0  # the stream of random numbers; methods use the others


def empty(setup: Setup, key: Array, origin: Array) -> State:
    zero = jnp.zeros(2, np.uint32)
    return State(key, jnp.asarray(-1, np.int32), zero, zero, jnp.stack(setup.box[:2]), origin)


def init(plan: Plan, setup: Setup, key: Array, origin: Array) -> State:
    """Evaluate the first sample, unless Python has to."""
    state = empty(setup, key, origin)
    return state if plan.objective is None else step(plan, setup, state)


def ask(plan: Plan, setup: Setup, state: State) -> Array:
    if state.memory is None:
        x = _sample(plan, setup, state, plan.n_agents)
        given = jnp.clip(setup.x0, setup.box.lower, setup.box.upper)
        return x.at[: len(given)].set(jnp.where(state.step < 0, given, x[: len(given)]))
    x = setup.method._ask(state.memory, _context(plan, setup, state))
    if plan.unrolled:
        return jnp.where(_blind(state), _sample(plan, setup, state, len(x)), x)
    return when(_blind(state), lambda x: _sample(plan, setup, state, len(x)), x)


def tell(plan: Plan, setup: Setup, state: State, x: Array, values: Evaluation | None) -> State:
    """`values` is None if every call has failed so far, so that not even their shapes are known."""
    counted = state._replace(step=state.step + 1, evals=add(state.evals, len(x)), asked=None)
    if values is None:
        return counted._replace(failed=add(state.failed, len(x)))
    values = Evaluation(*(jnp.asarray(field, plan.dtype) for field in values))
    m, constrained = widths(values)[0], any(widths(values)[1:])
    scale = lax.stop_gradient(constraint_scale(values, setup.tolerance))
    if state.memory is not None:
        scale = jnp.where(_blind(state), scale, state.scale)
    new = Points(x, *grade(values, plan.signs(m), scale, setup.tolerance))
    counted = counted._replace(failed=add(state.failed, jnp.isinf(new.violation).sum()), scale=scale)
    if state.memory is None:
        check_objectives(plan, setup, m)
        memory = setup.method._start(new, setup.weights, first_slack(new.violation) if constrained else None)
        return counted._replace(memory=memory, watch=first_watch(new.f), widths=widths(values))
    memory, watch = setup.method._tell(state.memory, new, _context(plan, setup, state)), state.watch
    if setup.tol is not None:
        watch = when(counted.step % INTERVAL == 0, lambda watch: look(watch, memory.agents), watch)
    return counted._replace(memory=memory, watch=watch)


def step(plan: Plan, setup: Setup, state: State) -> State:
    x = ask(plan, setup, state)
    values = _context(plan, setup, state).by_rows(functools.partial(plan.objective, setup.inputs), x)
    return tell(plan, setup, state, x, values)


def stopped(setup: Setup, state: State) -> Array:
    return jnp.zeros((), bool) if setup.tol is None else settled(state.watch.gains, setup.tol)


def shown(plan: Plan, points: Points) -> tuple[Array, Array]:
    """Flat positions, and values in the user's signs. A failure shows as the worst value possible."""
    f = jnp.where(jnp.isinf(points.violation)[:, None], jnp.inf, points.f)
    return points.x, f * plan.signs(f.shape[1])


def finish(plan: Plan, setup: Setup, state: State) -> Outcome:
    if state.memory is None:
        x = ask(plan, setup, state._replace(step=state.step - 1))
        none = jnp.full((len(x), len(plan.names or ())), jnp.inf, plan.dtype)
        failed = jnp.full(len(x), jnp.inf, plan.dtype)
        return Outcome(x, none, jnp.zeros_like(none), failed, jnp.asarray(Status.FAILED, np.int32))
    points, weights, negative = setup.method._front(state.memory)
    least = points.violation.min()
    status: Any = jnp.where(stopped(setup, state), Status.CONVERGED, Status.BUDGET)
    status = jnp.where(least > 0, Status.INFEASIBLE, jnp.where(negative, Status.NEGATIVE, status))
    status = jnp.where(jnp.isinf(least), Status.FAILED, status).astype(np.int32)
    return Outcome(*shown(plan, points), weights, points.violation, status)


def _context(plan: Plan, setup: Setup, state: State) -> Context:
    by_rows = all_at_once if plan.shards == 1 else functools.partial(by_shards, plan.shards)
    return Context(setup.box, Source(state.key, state.step), by_rows)


def _blind(state: State) -> Array:
    """Whether every agent's evaluation has failed, so that there is nothing to drift toward."""
    return jnp.isinf(state.memory.agents.violation).all()


def _sample(plan: Plan, setup: Setup, state: State, n: int) -> Array:
    _, _, low, high = setup.box
    draws = Source(state.key, state.step).uniform(_SAMPLE, (n, plan.layout.size), plan.dtype)
    return jnp.clip(low + (high - low) * draws, low, high)
