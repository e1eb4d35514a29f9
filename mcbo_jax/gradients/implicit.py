"""Derivatives of the returned points, through the optimality conditions of their sub-problems."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.types import is_traced
from mcbo_jax.engine.plan import Job, Plan, Setup, prepare, with_numpy_rules
from mcbo_jax.engine.result import Result
from mcbo_jax.gradients import kkt
from mcbo_jax.gradients.subproblems import Terms, anchored, weighted
from mcbo_jax.methods.mcbo.method import MCBO
from mcbo_jax.model.problem import Problem

_NO_DERIVATIVE = (
    'A host objective has no derivative, so gradient="implicit" cannot be used. Pass gradient="none" and '
    "smooth the loss with optax.perturbations.make_perturbed_fun, as docs/gradients.md shows."
)


class Diagnosis(NamedTuple):
    """Masks over the rows of a result. Each row is in exactly one."""

    regular: Any
    singular: Any  # the solution is not isolated, or the objective has no finite derivatives there
    unconverged: Any  # no solution lies near the point, or the point is infeasible


class _Rows(NamedTuple):
    x: Array
    fun: Array
    weights: Array
    feasible: Array


def constant(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def with_gradient(job: Job, result: Result) -> Result:
    """The same result, with derivatives attached to `x` and `fun`."""
    plan, host = job.plan, job.problem.host

    def attach(setup: Setup, rows: _Rows) -> tuple[Array, Array]:
        @jax.custom_jvp
        def same(setup: Setup, rows: _Rows) -> tuple[Array, Array]:
            return rows.x, rows.fun

        @same.defjvp
        def _(primals: Any, tangents: Any) -> Any:
            if host:
                raise TypeError(_NO_DERIVATIVE)
            setup, rows = _first_order(primals)
            return (rows.x, rows.fun), with_numpy_rules(_tangents)(plan, setup, rows, tangents[0])

        return same(setup, rows)

    x, fun = _for_each_run(job, result, "attach", attach)
    return dataclasses.replace(result, x=plan.layout.decode(x), fun=fun)


def diagnose(
    problem: Problem, result: Result, *, method: Any = None, args: tuple[Any, ...] = (), x0: Any = None
) -> Diagnosis:
    """Which rows of a result have an implicit gradient. Pass the arguments that `minimize` got."""
    job = prepare(problem, method, result.fun.shape[-2], args, x0, None)
    if problem.host or problem.fun is None:
        raise TypeError(_NO_DERIVATIVE)
    plan = job.plan
    job, result = job._replace(setup=constant(job.setup)), constant(result)
    verdict = _for_each_run(
        job, result, "diagnose", lambda setup, rows: _solved(plan, setup, rows)[1].verdict
    )
    return Diagnosis(verdict == kkt.REGULAR, verdict == kkt.SINGULAR, verdict == kkt.UNCONVERGED)


def _for_each_run(job: Job, result: Result, name: str, function: Any) -> Any:
    def many(setup: Setup, rows: _Rows) -> Any:
        return lax.map(functools.partial(function, setup), rows)

    rows = _Rows(job.plan.layout.flatten(result.x), result.fun, result.weights, result.feasible)
    batched = np.ndim(result.status) > 0
    return job.program((name, batched), lambda: many if batched else function)(job.setup, rows)


@jax.custom_jvp
def _first_order(tree: Any) -> Any:
    return tree


@_first_order.defjvp
def _refuse_second_order(*_: Any) -> Any:
    raise TypeError("The implicit gradient of minimize is first-order only. Take finite differences of it.")


def _conditions(plan: Plan, terms: Terms, inputs: Any, parameters: Any, x: Array) -> Array:
    values = plan.objective(inputs, x)
    f = values.objectives * plan.signs(values.objectives.shape[1])
    return jnp.concatenate([terms.of(f, parameters), values.inequality, values.equality], axis=1)


def _solved(plan: Plan, setup: Setup, rows: _Rows) -> tuple[Terms, kkt.Solution]:
    m, inequalities, equalities = plan.objective.widths
    f, box = jnp.where(rows.feasible[:, None], rows.fun * plan.signs(m), 0), setup.box
    published = isinstance(setup.method, MCBO)
    terms = (
        weighted(f, rows.feasible, rows.weights, setup.method.p) if published else anchored(f, rows.feasible)
    )
    kinds = np.repeat([0, 1, 2], [m, inequalities, equalities])
    usable = jnp.pad(terms.usable, ((0, 0), (0, inequalities + equalities)), constant_values=True)
    roles = kkt.Roles(kinds == 0, kinds == 2, usable, plan.layout.is_integer | (box.lower == box.upper))
    conditions = functools.partial(_conditions, plan, terms, setup.inputs, terms.parameters)
    return terms, kkt.solve(conditions, jnp.clip(rows.x, box.lower, box.upper), box, roles, rows.feasible)


def _tangents(plan: Plan, setup: Setup, rows: _Rows, change: Setup) -> tuple[Array, Array]:
    terms, solution = _solved(plan, setup, rows)
    # Rows without finite derivatives borrow a sound point, and are masked: 0 * NaN would spoil the sum.
    sound = solution.finite[:, None]
    x = kkt.inside(jnp.where(sound, solution.x, solution.x[solution.finite.argmax()]), setup.box)
    walls = jnp.where(solution.side < 0, change.box.lower, jnp.where(solution.side > 0, change.box.upper, 0))
    walls += jnp.where(setup.box.lower == setup.box.upper, 0.5 * (change.box.lower + change.box.upper), 0)
    # With no sound row at all, only cutting the link to the inputs keeps NaN out.
    moved = jax.tree.map(
        lambda t: t if t.dtype == jax.dtypes.float0 else jnp.where(sound.any(), t, 0), change.inputs
    )
    walls = jnp.where(sound, walls, 0)

    def residuals(inputs: Any, parameters: Any, x: Array) -> tuple[Array, Array]:
        return kkt.stationarity(
            functools.partial(_conditions, plan, terms, inputs, parameters), x, solution.mu
        )

    def objectives(inputs: Any, x: Array) -> Array:
        # Through `vjp`, so that an objective with only a custom reverse rule works too.
        return jax.vjp(lambda x: plan.objective(inputs, x).objectives, x)[0]

    def respond(parameters: Any) -> tuple[Array, Array]:
        pushed = jax.jvp(residuals, (setup.inputs, terms.parameters, x), (moved, parameters, walls))[1]
        dx = walls + kkt.tangent(solution, setup.box, *pushed)
        return dx, jnp.where(sound, jax.jvp(objectives, (setup.inputs, x), (moved, dx))[1], 0)

    held = jax.tree.map(jnp.zeros_like, terms.parameters)
    if terms.follow is not None:
        signs, exact = plan.signs(rows.fun.shape[1]), jnp.where(sound, objectives(setup.inputs, x), rows.fun)
        exact = jnp.where(jnp.isfinite(exact), exact, 0)
        return respond(terms.follow(exact * signs, respond(held)[1] * signs))
    return respond(held if change.weights is None or setup.method.repulsion is not None else change.weights)
