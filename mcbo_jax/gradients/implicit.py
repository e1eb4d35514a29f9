"""Derivatives of the returned points, through the optimality conditions of their sub-problems."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mcbo_jax.engine import limits
from mcbo_jax.engine.plan import Job, Setup
from mcbo_jax.engine.prepare import as_traced, prepare
from mcbo_jax.engine.programs import program
from mcbo_jax.engine.request import Request
from mcbo_jax.engine.result import Result
from mcbo_jax.gradients import kkt, systems
from mcbo_jax.gradients.calculus import Function
from mcbo_jax.gradients.tangents import Changes, Returned, Route, tangents, verdicts
from mcbo_jax.methods.base import Method
from mcbo_jax.model import derivatives
from mcbo_jax.model.arguments import Arguments
from mcbo_jax.model.objective import Objective
from mcbo_jax.model.problem import Problem
from mcbo_jax.xla.traces import has_custom_rules_in
from mcbo_jax.xla.tracing import PyTree, Table, constant, is_traced, under_jit

_SMOOTHING = (
    'Pass gradient="none" and smooth the loss with optax.perturbations.make_perturbed_fun, '
    "as docs/gradients.md shows."
)
_NO_DERIVATIVE = f'A host objective has no derivative, so gradient="implicit" cannot be used. {_SMOOTHING}'


class Diagnosis(NamedTuple):
    """Masks over the rows of a result. Each row is in exactly one."""

    regular: Table
    singular: Table  # the solution is not isolated, or the objective has no finite derivatives there
    unconverged: Table  # no solution lies near the point, or the point is infeasible


def with_gradient(job: Job, result: Result) -> Result:
    """The same result, with derivatives attached to `x` and `fun`.

    They cost nothing until they are asked for.
    """
    # The rule must hold no tracer.
    job, setup = job._replace(setup=jax.tree.map(lambda _: 0, job.setup)), job.setup

    @jax.custom_jvp
    def same(setup: Setup, rows: Returned) -> tuple[Array, Array]:
        return rows.x, rows.fun

    def rule(primals: tuple[Setup, Returned], changes: tuple[Setup, Returned]) -> tuple[PyTree, PyTree]:
        if job.problem.host:
            raise TypeError(_NO_DERIVATIVE)
        (setup, rows), change = _first_order(primals), changes[0]
        leaves = jax.tree.leaves(change.objective)
        varied = tuple(
            not isinstance(t, SymbolicZero) and jax.typeof(t).dtype != jax.dtypes.float0 for t in leaves
        )
        box, weights = jax.tree.map(_instantiated, (change.box, change.weights))
        moved = Changes([t for t, varies in zip(leaves, varied) if varies], box, weights)
        return (primals[1].x, primals[1].fun), _for_each_run(
            job._replace(setup=setup), tangents, varied, rows, moved
        )

    same.defjvp(rule, symbolic_zeros=True)
    x, fun = same(setup, _returned(job, result))
    return dataclasses.replace(result, x=job.layout.decode(x), fun=fun)


def check_size(job: Job) -> None:
    """Refuse an implicit gradient that would not fit in memory, before the solve is paid for."""
    n, d, k = (
        job.plan.facts.n_agents,
        job.plan.facts.n_variables,
        job.plan.facts.n_objectives + job.plan.facts.n_constraints,
    )
    floats = 6 * (d + k) ** 2 if d <= systems.MOST_DENSE else d * (24 + 8 * k) + 4 * k**2
    what = f"An implicit gradient for {n:,} agents with {d:,} variables and {k:,} objectives and constraints"
    limits.refuse_above(
        n * floats * job.plan.facts.dtype.itemsize,
        lambda: limits.device_bytes(job.device),
        what,
        'Lower n_agents, or pass gradient="none".',
    )


def diagnose(
    problem: Problem, result: Result, *, method: Method | None = None, args: Arguments = (), x0: PyTree = None
) -> Diagnosis:
    """Which rows of a result have an implicit gradient. Pass the arguments that `minimize` got.

    Args:
        problem: The problem that was solved.
        result: What `minimize` returned.
        method: As for `minimize`.
        args: As for `minimize`.
        x0: As for `minimize`.

    Returns:
        The masks `regular`, `singular` and `unconverged`. Each row of the result is in exactly one.

    Raises:
        TypeError: If the objective is a host one, or has no derivative.

    Examples:
        >>> import mcbo_jax as mcbo
        >>> problem, method = mcbo.problems.get("p1"), mcbo.MCBO()
        >>> bool(diagnose(problem, mcbo.minimize(problem, method=method), method=method).regular.mean() > 0.9)
        True
    """
    job = prepare(
        Request(problem, method, result.fun.shape[-2], args, x0), traced=under_jit() or is_traced(result)
    )
    if problem.host or problem.fun is None:
        raise TypeError(_NO_DERIVATIVE)
    job, result = job._replace(setup=constant(job.setup)), constant(result)
    verdict = _for_each_run(
        job, verdicts, (False,) * len(jax.tree.leaves(job.setup.objective)), _returned(job, result)
    )
    return Diagnosis(verdict == kkt.REGULAR, verdict == kkt.SINGULAR, verdict == kkt.UNCONVERGED)


def _returned(job: Job, result: Result) -> Returned:
    return Returned(
        *map(jnp.asarray, (job.layout.encode("x", result.x), result.fun, result.weights, result.feasible))
    )


def _for_each_run(
    job: Job, function: Callable[..., PyTree], varied: tuple[bool, ...], rows: Returned, *rest: PyTree
) -> PyTree:
    check_size(job)
    objective, facts = job.setup.objective, job.plan.facts
    assert isinstance(objective, Objective)

    def total(at: tuple[list[Array], Array], objective: Objective) -> Array:
        return (Function(objective, varied, facts.noisy)(*at) ** 2).sum()

    at = (
        Function(objective, varied, facts.noisy).inputs,
        jax.ShapeDtypeStruct(rows.x.shape[-2:], rows.x.dtype),
    )
    found = derivatives.support(total, at, objective, f"Give it a jax.custom_jvp rule. Or: {_SMOOTHING}")
    route, batched = (
        Route(found.order, varied, tuple(np.flatnonzero(~job.layout.is_real).tolist())),
        rows.x.ndim > 2,
    )
    job = as_traced(job, True)
    one = functools.partial(function, route, job.plan)

    def many(setup: Setup, rows: Returned, *rest: PyTree) -> PyTree:
        return lax.map(lambda rows: one(setup, rows, *rest), rows)

    rules = (
        found.rules if has_custom_rules_in(objective) else None,
        object() if has_custom_rules_in(job.setup.method) else None,
    )
    return program(job, (function, route, batched, rules), many if batched else one)(job.setup, rows, *rest)


def _instantiated(tangent: PyTree) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


@jax.custom_jvp
def _first_order(tree: PyTree) -> PyTree:
    return tree


@_first_order.defjvp
def _refuse_second_order(*_: PyTree) -> PyTree:
    raise TypeError("The implicit gradient of minimize is first-order only. Take finite differences of it.")
