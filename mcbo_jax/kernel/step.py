"""The one step that every solve takes: ask, evaluate, tell.

A function that takes a step returns the next state and, apart from it, the points that it evaluated.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from mcbo_jax.kernel import sampling
from mcbo_jax.kernel.counters import add
from mcbo_jax.kernel.plan import Plan, Setup
from mcbo_jax.kernel.sharding import by_shards
from mcbo_jax.kernel.state import N_FIRST_CALLS, FirstCalls, Progress, State
from mcbo_jax.kernel.stopping import INTERVAL, first_stopping_state, is_within, with_gain
from mcbo_jax.methods import contract
from mcbo_jax.methods.context import Context, SurrogateQuery, all_at_once
from mcbo_jax.methods.points import Points, Trials
from mcbo_jax.problem.auxiliary import blank
from mcbo_jax.problem.derivatives import row_jacobians
from mcbo_jax.problem.evaluation import Values, constraint_scale, grade
from mcbo_jax.problem.feasibility import has_failed
from mcbo_jax.problem.shapes import KeyWords, Mask, Objectives, Positions
from mcbo_jax.xla.platform import when
from mcbo_jax.xla.random import Source
from mcbo_jax.xla.streams import SolverStream
from mcbo_jax.xla.tracing import PyTree

T = TypeVar("T")


def start(plan: Plan, setup: Setup, progress: Progress) -> tuple[State, Points]:
    """Evaluate the first sample, and start the method from it."""
    trials = _spread(plan, sampling.first_sample(plan, setup, progress))
    return _spread(plan, begin(plan, setup, progress, trials, evaluate(plan, setup, progress, trials.x)))


def step(plan: Plan, setup: Setup, state: State) -> tuple[State, Points]:
    trials = _spread(plan, ask(plan, setup, state))
    return _spread(plan, tell(plan, setup, state, trials, evaluate(plan, setup, state, trials.x)))


def ask(plan: Plan, setup: Setup, state: State, query: SurrogateQuery | None = None) -> Trials:
    context, box = context_of(plan, setup, state).replace(query=query), setup.box
    trials = contract.asked(setup.method, state.memory, context)
    x = trials.x if "bounds" in plan.features else jnp.clip(trials.x, box.lower, box.upper)
    x = jnp.where(_all_failed(setup, state), sampling.anywhere(box, state.source, x), x)
    if setup.allowed is not None:
        parents = setup.method.agents(state.memory).x[trials.parent % plan.facts.n_agents]
        x = sampling.retreated(setup.allowed, x, parents)
    return trials._replace(x=x)


def evaluate(plan: Plan, setup: Setup, progress: Progress, x: Positions) -> Values:
    assert setup.objective is not None
    by_rows = _by_rows(plan) if plan.columns is None else plan.columns.by_rows
    values = by_rows(setup.objective, x, objective_keys(plan, progress.source, len(x)))
    if setup.allowed is None:
        return values
    # A program cannot raise, so if it has found no allowed point, all its evaluations fail.
    is_allowed = jax.vmap(setup.allowed)(x)[:, None]
    return values._replace(objectives=jnp.where(is_allowed, values.objectives, np.nan))


def tell(
    plan: Plan, setup: Setup, state: State, trials: Trials, values: Values, paid: Mask | None = None
) -> tuple[State, Points]:
    """Let the method learn from the trials. `paid` marks the rows that cost a call, if not all did."""
    method, values, scale = setup.method, _in_precision(plan, values), state.scale
    if plan.facts.n_constraints:
        scale = jnp.where(_all_failed(setup, state), _scale_of(setup, values), scale)
    new = graded(plan, setup, trials.x, values, scale)
    context = context_of(plan, setup, state).replace(constraints=_scaled_constraints(values, scale))
    memory = contract.told(method, state.memory, trials, new, context)
    stopping = state.stopping
    if setup.tol is not None:
        is_due = (state.step + 1) % INTERVAL == 0
        stopping = when(is_due, lambda before: with_gain(before, method.agents(memory)), stopping)
    grads = add(state.grads, plan.jacobians) if plan.jacobians else state.grads
    return _counted(state.replace(memory=memory, scale=scale, stopping=stopping, grads=grads), new, paid), new


def begin(
    plan: Plan, setup: Setup, progress: Progress, trials: Trials, values: Values, paid: Mask | None = None
) -> tuple[State, Points]:
    """As `tell`, for the first sample. The method starts from it, and from the points of `f0`."""
    values = _in_precision(plan, values)
    first_calls = jax.tree.map(_first_rows, FirstCalls(trials.x, values))
    x, values = _after_given_points(setup, trials.x, values)
    scale = _scale_of(setup, values)
    known = graded(plan, setup, x, values, scale)
    context = context_of(plan, setup, progress)
    context = context.replace(earlier=known, starts=setup.x0, constraints=_scaled_constraints(values, scale))
    memory = setup.method.start(sampling.first_agents(known, context), context)
    state = State(
        **vars(progress),
        memory=contract.first_state(setup.method, memory, context),
        scale=scale,
        stopping=first_stopping_state(known.f),
        first_calls=first_calls,
    )
    new = known.take(slice(len(x) - len(trials.x), None))
    return _counted(state, new, paid), new


def points_to_refresh(plan: Plan, setup: Setup, state: State) -> Trials:
    """They count as a first sample, so a noisy objective gets the keys that `first_calls` stands for."""
    return Trials.bare(setup.method.points_to_refresh(state.memory, context_of(plan, setup, state)), -1)


def refresh(
    plan: Plan, setup: Setup, state: State, x: Positions, values: Values, paid: Mask | None = None
) -> State:
    """Give the method the present values of those points. It counts as evaluations, but not as a step."""
    values = _in_precision(plan, values)
    new = graded(plan, setup, x, values, state.scale)
    context = context_of(plan, setup, state).replace(constraints=_scaled_constraints(values, state.scale))
    memory = setup.method.refresh_state(state.memory, new, context)
    memory = contract.next_state(f"{type(setup.method).__name__}.refresh_state", memory, state.memory)
    rows = np.arange(len(state.first_calls.x)) % len(x)
    first_calls = jax.tree.map(lambda leaf: _first_rows(leaf[rows]), FirstCalls(x, values))
    after = state.replace(memory=memory, stopping=first_stopping_state(new.f), first_calls=first_calls)
    return _counted(after, new, paid).replace(step=state.step)


def review(plan: Plan, setup: Setup, state: State) -> State:
    memory = setup.method.review_state(state.memory, context_of(plan, setup, state))
    source = f"{type(setup.method).__name__}.review_state"
    return state.replace(memory=contract.next_state(source, memory, state.memory))


def review_if_due(plan: Plan, setup: Setup, state: State, is_due: Array | None = None) -> State:
    """The state after its review, if the method has reviews. By default its schedule decides."""
    if plan.reviews is None:
        return state

    def reviewed(memory: PyTree) -> PyTree:
        return review(plan, setup, state.replace(memory=memory)).memory

    due = plan.reviews.is_due(state.step) if is_due is None else is_due
    return state.replace(memory=when(due, reviewed, state.memory))


def has_converged(setup: Setup, state: State) -> Array | bool:
    return setup.tol is not None and is_within(state.stopping.gains, setup.tol)


def objective_keys(plan: Plan, source: Source, n: int) -> KeyWords | None:
    """The data of a fresh key for each evaluation of a noisy JAX objective, or for each pair of a step."""
    if not plan.facts.noisy or plan.facts.host:
        return None
    keys = source.words(SolverStream.OBJECTIVE_KEYS, (n,))
    return jnp.where(source.step < 0, keys, keys[np.arange(n) // 2]) if "pairs" in plan.features else keys


def graded(
    plan: Plan, setup: Setup, x: Positions, values: Values, scale: Float[Array, "constraints"]
) -> Points:
    """Evaluations as methods see them: all objectives minimized, and the constraints as one violation."""
    return Points(x, *grade(values, plan.signs(values.widths[0]), scale, setup.tolerance), values.aux)


def context_of(plan: Plan, setup: Setup, progress: Progress) -> Context:
    def objectives(x: Positions) -> Objectives:
        assert setup.objective is not None
        f = setup.objective(x, objective_keys(plan, progress.source, len(x))).objectives
        return jnp.asarray(f) * plan.signs(f.shape[1])

    def jacobian(x: Float[Array, "n d"]) -> Float[Array, "n m d"]:
        return row_jacobians(objectives, x, forward=plan.forward_only)[1]

    return Context(
        box=setup.box,
        source=progress.source,
        facts=plan.facts,
        given_weights=setup.weights,
        preference=setup.preference,
        by_rows=_by_rows(plan),
        jacobian=jacobian if plan.facts.smooth else None,
        invariants=setup.invariants,
    )


def _by_rows(plan: Plan) -> Callable[..., PyTree]:
    return all_at_once if plan.shards == 1 or plan.columns else functools.partial(by_shards, plan.shards)


def _spread(plan: Plan, tree: T) -> T:
    return tree if plan.columns is None else plan.columns.spread(tree)


def _counted(state: State, new: Points, paid: Mask | None) -> State:
    failed = has_failed(new.violation)
    counts = (len(failed), failed.sum()) if paid is None else (paid.sum(), (failed & paid).sum())
    return state.counting(*counts).replace(step=state.step + 1)


def _all_failed(setup: Setup, state: State) -> Bool[Array, ""]:
    """Whether every agent's evaluation has failed, so that there is nothing to drift toward."""
    return setup.method.agents(state.memory).violation.min() == jnp.inf


def _in_precision(plan: Plan, values: Values) -> Values:
    f, g, h = (jnp.asarray(field, plan.facts.dtype) for field in values[:3])
    return Values(f, g, h, jax.tree.map(jnp.asarray, values.aux))


def _scale_of(setup: Setup, values: Values) -> Float[Array, "constraints"]:
    return lax.stop_gradient(constraint_scale(values, setup.tolerance))


def _scaled_constraints(values: Values, scale: Float[Array, "constraints"]) -> Float[Array, "_ constraints"]:
    return jnp.concatenate([values.inequality, values.equality], axis=1) / scale


def _first_rows(leaf: Array) -> Array:
    leaf = lax.stop_gradient(leaf[:N_FIRST_CALLS])
    return jnp.where(leaf != leaf, jnp.inf, leaf).astype(leaf.dtype)


def _after_given_points(setup: Setup, x: Positions, values: Values) -> tuple[Positions, Values]:
    """The points of `x0` with their values from `f0`, if there are any, followed by these."""
    if setup.f0 is None or setup.x0 is None:
        return x, values
    aux = jax.tree.leaves(setup.f0.aux or blank(values.aux, len(setup.x0))) if values.aux is not None else []
    given = setup.f0._replace(aux=jax.tree.unflatten(jax.tree.structure(values.aux), aux))

    def joined(old: Array, new: Array) -> Array:
        # On one core, JAX 0.10 cannot compile a program that both appends no rows and calls LAPACK.
        return jnp.concatenate([old.astype(new.dtype), new]) if len(new) else old.astype(new.dtype)

    return jax.tree.map(joined, (jnp.clip(setup.x0, *setup.box[:2]), given), (x, values))
