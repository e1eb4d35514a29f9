"""Derivatives of the returned points, through the optimality conditions of their sub-problems."""

import dataclasses
import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mcbo_jax.gradients import systems
from mcbo_jax.gradients.calculus import Function
from mcbo_jax.gradients.doubts import SMOOTHING, GradientWarning, doubted, warn_of_verdicts
from mcbo_jax.gradients.posing import Returned
from mcbo_jax.gradients.solutions import Route, verdicts
from mcbo_jax.gradients.tangents import Changes, Moved, Ways, tangents
from mcbo_jax.kernel.plan import Setup
from mcbo_jax.kernel.state import State
from mcbo_jax.methods.auto.method import AutoMCBO
from mcbo_jax.methods.auto.state import AutoState
from mcbo_jax.methods.mcbo.method import MCBOState
from mcbo_jax.problem import derivatives
from mcbo_jax.problem.box import Box
from mcbo_jax.problem.objective import Objective
from mcbo_jax.results.result import Result
from mcbo_jax.run import limits
from mcbo_jax.run.job import Job, Mode
from mcbo_jax.run.programs import program
from mcbo_jax.xla.traces import has_custom_rules_in
from mcbo_jax.xla.tracing import PyTree, constant, floats_of, is_traced, with_floats

_NO_DERIVATIVE = (
    f'A host objective has no derivative, so gradient="implicit" cannot be used. Instead, {SMOOTHING}.'
)
_OF_THE_LOOP = (
    "result.history, evaluated, noise and fun_error have no implicit derivative, and count as constants. "
    'Take the loss from x, fun, aux or violation, or pass gradient="unrolled" with MCBO.'
)
_OF_THE_METHOD = (
    "The implicit derivative by a method's numbers is 0, since the exact solutions do not depend on them. "
    'To learn those, pass gradient="unrolled" with MCBO.'
)
_OF_REPULSION = (
    "Repulsion moves the weights, but the implicit derivative holds them still. Use AutoMCBO, or drop it."
)


def with_gradient(job: Job, result: Result) -> Result:
    """The same result, with derivatives attached. They cost nothing until they are asked for."""
    if not is_traced(job.setup):
        return result
    rows, is_fresh = (
        _returned(job, result),
        job.controls.earlier is None and job.controls.gradient is not None,
    )
    # The rule must hold no tracer.
    controls = job.controls._replace(earlier=None)
    job, setup = job._replace(setup=jax.tree.map(lambda _: 0, job.setup), controls=controls), job.setup

    @jax.custom_jvp
    def same(
        setup: Setup, rows: Returned, moved: Moved, records: list[Array]
    ) -> tuple[Moved, list[Array], Ways]:
        (*lead, d), m = rows.x.shape, rows.fun.shape[-1]
        return moved, records, Ways(*(jnp.full((*lead, m - 1, k), jnp.nan, rows.x.dtype) for k in (d, m)))

    def rule(primals: tuple[Setup, Returned, Moved, list[Array]], changes: PyTree) -> tuple[PyTree, PyTree]:
        if job.problem.host:
            raise TypeError(_NO_DERIVATIVE)
        (setup, rows), (varied, change) = _first_order(primals[:2]), _changes(changes[0])
        slopes, ways, verdict = _for_each_run(
            job._replace(setup=setup), tangents, varied, is_fresh, rows, change
        )
        warn_of_verdicts(verdict)
        nothing = (
            0 * slopes.fun.ravel()[0]
        )  # it depends on the tangents, so that reverse mode keeps track of it
        unknown = [
            jnp.broadcast_to(doubted(nothing, _OF_THE_LOOP), a.shape).astype(a.dtype) for a in primals[3]
        ]
        return (*primals[2:], ways), (slopes, unknown, jax.tree.map(jnp.zeros_like, ways))

    same.defjvp(rule, symbolic_zeros=True)
    records = result.history, result.evaluated, result.noise, result.fun_error
    moved = Moved(rows.x, rows.fun, rows.weights, rows.violation, floats_of(result.aux))
    moved, leaves, ways = same(setup, rows, moved, floats_of(records))
    x, aux = job.layout.decode(moved.x), with_floats(result.aux, moved.aux)
    fields: dict[str, PyTree] = dict(
        zip(("history", "evaluated", "noise", "fun_error"), with_floats(records, leaves))
    )
    result = dataclasses.replace(result, **moved._replace(x=x, aux=aux)._asdict(), **fields)
    along = jax.vmap(lambda way: _decoded_change(job, rows.x, way), -2, rows.x.ndim - 1)(ways.x)
    return result._with_ways(ways._replace(x=along))


def refuse_if_too_large(job: Job) -> None:
    """Check the size as soon as a derivative is asked for, and not only after the solve."""
    if job.problem.host or not (inputs := list(filter(is_traced, jax.tree.leaves(job.setup)))):
        return
    sizes = job._replace(setup=None, controls=None, args=None)  # type: ignore[arg-type]

    @jax.custom_jvp
    def same(leaves: list[Array]) -> list[Array]:
        return leaves

    @same.defjvp
    def rule(primals: tuple[list[Array]], changes: tuple[list[Array]]) -> tuple[list[Array], list[Array]]:
        _check_size(sizes)
        return primals[0], changes[0]

    same(floats_of(inputs))


def without_gradient(result: Result, message: str) -> Result:
    """The same result, which warns if its points or values are differentiated."""

    @jax.custom_jvp
    def same(leaves: list[Array]) -> list[Array]:
        return leaves

    same.defjvp(lambda primals, changes: (primals[0], [doubted(change, message) for change in changes[0]]))
    x, fun = with_floats((result.x, result.fun), same(floats_of((result.x, result.fun))))
    return dataclasses.replace(result, x=x, fun=fun)


def verdicts_of(job: Job, result: Result) -> Array:
    """For each row, a `Verdict`."""
    if job.plan.facts.host:
        raise TypeError(_NO_DERIVATIVE)
    job = job._replace(setup=constant(job.setup))
    varied = (False,) * len(jax.tree.leaves(job.setup.objective))
    return _for_each_run(job, verdicts, varied, False, _returned(job, constant(result)))


def _decoded_change(job: Job, x: Array, change: Array) -> list[Array]:
    return jax.jvp(lambda x: floats_of(job.layout.decode(x)), (x,), (change,))[1]


def _changes(change: Setup) -> tuple[tuple[bool, ...], Changes]:
    """Which leaves of the objective have tangents, and all the tangents that count."""

    def varies(tangent: PyTree) -> bool:
        return not isinstance(tangent, SymbolicZero | None) and jax.typeof(tangent).dtype != jax.dtypes.float0

    leaves, p = jax.tree.leaves(change.objective), getattr(change.method, "p", None)
    is_repelled = getattr(change.method, "repulsion", None) is not None
    if is_repelled:
        warnings.warn(_OF_REPULSION, GradientWarning, stacklevel=2)
    if any(varies(leaf) and leaf is not p for leaf in jax.tree.leaves(change.method)):
        warnings.warn(_OF_THE_METHOD, GradientWarning, stacklevel=2)
    box = Box(*(jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t for t in change.box))
    others = (
        t if varies(t) else None for t in (None if is_repelled else change.weights, change.preference, p)
    )
    return tuple(map(varies, leaves)), Changes(list(filter(varies, leaves)), box, *others)


def _check_size(job: Job) -> None:
    """Refuse an implicit gradient that would not fit in memory."""
    facts = job.plan.facts
    n, d, k = facts.n_agents, facts.n_variables, facts.n_objectives + facts.n_constraints
    floats = 6 * (d + k) ** 2 if d <= systems.MOST_DENSE else d * (48 + 8 * k) + 4 * k**2
    what = f"An implicit gradient for {n:,} agents with {d:,} variables and {k:,} objectives and constraints"
    limits.refuse_above(
        n * floats * facts.dtype.itemsize,
        lambda: limits.device_bytes(job.device),
        what,
        'Lower n_agents, or pass gradient="none".',
    )


def _returned(job: Job, result: Result) -> Returned:
    lead, state, facts = np.shape(result.status), result.state and result.state.state, job.plan.facts
    rows = job.layout.encode("x", result.x), result.fun, result.weights, result.violation
    rest: PyTree = (
        np.ones((*lead, facts.n_constraints), facts.dtype),
        np.zeros((*lead, 2), np.uint32),
        None,
        None,
    )
    if isinstance(state, State):
        has_weights = isinstance(state.memory, AutoState) and state.memory.weights is not None
        frame = state.memory.frame if isinstance(state.memory, MCBOState) else None
        rest = state.scale, state.key, state.memory if has_weights else None, frame
    # The state may be spread over other devices than the rows.
    rest = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), rest)
    return Returned(*jax.tree.map(jnp.asarray, (*rows, *rest)))


def _for_each_run(
    job: Job,
    function: Callable[..., PyTree],
    varied: tuple[bool, ...],
    is_fresh: bool,
    rows: Returned,
    *rest: PyTree,
) -> PyTree:
    _check_size(job)
    objective, facts = job.setup.objective, job.plan.facts
    assert isinstance(objective, Objective)

    def total(at: tuple[list[Array], Array], objective: Objective) -> Array:
        return (Function(objective, varied, facts.noisy)(*at) ** 2).sum()

    x = jax.ShapeDtypeStruct(rows.x.shape[-2:], rows.x.dtype)
    at = Function(objective, varied, facts.noisy).inputs, x
    found = derivatives.support(total, at, objective, f"Give it a jax.custom_jvp rule, or {SMOOTHING}.")
    frozen, is_default = tuple(np.flatnonzero(~job.layout.is_real).tolist()), isinstance(job.method, AutoMCBO)
    is_spread = (
        is_default and rows.memory is None and not facts.noisy and 1 < facts.n_objectives < facts.n_agents
    )
    route = Route(found.order, varied, frozen, is_default, is_spread, is_fresh and job.setup.f0 is None)
    batched = rows.x.ndim > 2
    job = job.in_mode(Mode.TRACED)
    one = functools.partial(function, route, job.plan)

    def many(setup: Setup, rows: Returned, *rest: PyTree) -> PyTree:
        return lax.map(lambda rows: one(setup, rows, *rest), rows)

    rules = (
        found.rules if has_custom_rules_in(objective) else None,
        object() if has_custom_rules_in(job.setup.method) else None,
    )
    return program(job, (function, route, batched, rules), many if batched else one)(job.setup, rows, *rest)


@jax.custom_jvp
def _first_order(tree: PyTree) -> PyTree:
    return tree


@_first_order.defjvp
def _refuse_second_order(*_: PyTree) -> PyTree:
    raise TypeError("The implicit gradient of minimize is first-order only. Take finite differences of it.")
