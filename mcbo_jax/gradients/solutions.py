"""The exact solutions that the returned rows stand for, and whether each has a derivative to trust."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.gradients import kkt, probes, spacing, surface
from mcbo_jax.gradients.calculus import Calculus, Function, RowFunction
from mcbo_jax.gradients.doubts import Verdict
from mcbo_jax.gradients.kinks import Rounding
from mcbo_jax.gradients.posing import Returned, posed
from mcbo_jax.gradients.subproblems import (
    EndRows,
    Parameters,
    Terms,
    soft_violation,
)
from mcbo_jax.kernel.plan import Plan, Setup
from mcbo_jax.problem.derivatives import Order
from mcbo_jax.problem.objective import Objective
from mcbo_jax.run import limits
from mcbo_jax.xla.tracing import PyTree


class Route(NamedTuple):
    """The static choices for taking a derivative."""

    order: Order
    varied: tuple[bool, ...]  # which leaves of the objective have tangents
    frozen: tuple[int, ...]  # the variables that are not real
    is_default: bool  # whether the method is AutoMCBO
    is_spread: bool  # whether it picks the rows evenly along the front
    is_fresh: bool  # whether the run's first sample was made with the present inputs


class Solutions(NamedTuple):
    """The rows here are the returned ones, followed by any that only serve their derivatives."""

    plain: Function
    function: RowFunction  # the same, with its kinks rounded as at the solutions
    inputs: list[Array]
    x: Array  # where derivatives are taken
    f: Array  # the returned values, all minimized, or 0 where they do not count
    counts: Array
    ends: EndRows | None
    terms: Terms
    conditions: Callable[[Parameters, Array], Array]  # from the objective's values
    system: kkt.System
    optimum: kkt.Optimum
    verdict: Array  # of the returned rows


def verdicts(route: Route, plan: Plan, setup: Setup, rows: Returned) -> Array:
    return solutions_of(route, plan, setup, rows).verdict


def solutions_of(route: Route, plan: Plan, setup: Setup, rows: Returned) -> Solutions:
    facts, box, n = plan.facts, setup.box, len(rows.x)
    assert isinstance(setup.objective, Objective)
    (x, f, violation, _), terms, ends, follows_ends = posed(plan, setup, rows, route.is_spread)
    x, m = jnp.clip(x, box.lower, box.upper), facts.n_objectives
    counts, has_values = violation == 0, violation < jnp.inf
    # A failure borrows a sound point, since a NaN in one row would spoil sums over all of them.
    x, f = jnp.where(has_values[:, None], x, x[has_values.argmax()]), jnp.where(counts[:, None], f, 0)
    kinds = np.repeat([0, 1, 2], [m, facts.n_inequalities, facts.n_equalities])
    usable = jnp.pad(terms.usable, ((0, 0), (0, facts.n_constraints)), constant_values=True)
    # If no point is feasible, each minimizes the violation instead.
    is_hopeless, size = ~counts.any(), jnp.where(has_values & ~counts, violation, 1)[:, None]
    usable = jnp.where(is_hopeless, np.arange(len(kinds)) == 0, usable)

    def conditions(parameters: Parameters, values: Array) -> Array:
        own = terms.of(values[:, :m] * plan.signs(m), parameters)
        if facts.n_constraints:
            least = soft_violation(values[:, m:], facts.n_inequalities, rows.scale, setup.tolerance, size)
            own = jnp.where(is_hopeless, least[:, None] / size, own)
        return jnp.concatenate([own, values[:, m:]], axis=1)

    plain = Function(setup.objective, route.varied, facts.noisy)
    calculus = Calculus(route.order, is_heavy=setup.objective.chunk_size is not None)
    rounding, inputs = Rounding(plain, plain.inputs, x), plain.inputs
    _check_kinks_fit(rounding)
    frozen = (box.lower == box.upper) | np.isin(np.arange(facts.n_variables), route.frozen)
    exact = functools.partial(calculus.reversible(rounding.exact), inputs)
    near, length = probes.probes(lambda x: exact(x)[:, :m], x, has_values, box, ~frozen)
    gauges = rounding.gauges(x, near)

    def rounded(parabolas: PyTree) -> RowFunction:
        return calculus.reversible(functools.partial(rounding.rounded, parabolas))

    system = kkt.System(
        lambda parabolas, x: conditions(terms.parameters, rounded(parabolas)(inputs, x)),
        functools.partial(rounding.fitted, gauges, is_coarse=route.order is not Order.SECOND),
        length / 4 if rounding.has_kinks else None,
        calculus,
        box,
        kkt.Roles(kinds == 0, kinds == 2, usable, frozen),
    )
    is_end = (
        jnp.zeros(len(x), bool).at[np.zeros(0, int) if ends is None else ends.rows].set(True) & follows_ends
    )
    level = jnp.where(usable & (kinds == 0), conditions(terms.parameters, exact(x)), -jnp.inf).max(axis=1)
    optimum = kkt.find_optima(system, x, level, has_values, is_end)
    verdict, last = optimum.verdict, optimum.last
    if probes.may_jump(rounding.traced.jaxpr):
        jumps = probes.jumps(exact, near[0], near[1], has_values, kinds == 1)
        verdict = jnp.where(jumps, Verdict.JUMP, verdict)
    if setup.allowed is not None:
        verdict = jnp.where(jax.vmap(setup.allowed)(last.at.x), verdict, Verdict.FORBIDDEN)
    verdict = jnp.where(counts, verdict, Verdict.INFEASIBLE).astype(np.int32)
    if ends is not None:
        verdict = jnp.where(follows_ends, _within_frame(verdict, ends, f, counts, route.is_spread), verdict)

    at = system.for_curvature(
        jnp.where(last.is_finite[:, None], last.at.x, last.at.x[last.is_finite.argmax()])
    )
    parabolas = jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), 0, leaf), optimum.parabolas)
    functions, optimum = (plain, rounded(parabolas), inputs), optimum._replace(parabolas=parabolas)
    return Solutions(*functions, at, f, counts, ends, terms, conditions, system, optimum, verdict[:n])


def _check_kinks_fit(rounding: Rounding) -> None:
    """Each kink is followed at each point, from several probes, and chunks do not change that."""
    what = "Following the kinks of fun at all the points, for an implicit gradient,"
    way_out = "Lower n_agents, or use smooth functions, such as softplus for relu."
    limits.refuse_above(8 * limits.tree_bytes(rounding.readings), limits.device_bytes, what, way_out)


def _within_frame(verdict: Array, ends: EndRows, f: Array, counts: Array, is_spread: bool) -> Array:
    """Every row moves with the frame, so none is better than the worst of the ends, or than their spread."""
    of_frame, is_sound = verdict[ends.rows].max(), verdict < Verdict.UNSETTLED
    if is_spread and f.shape[1] == 2:
        verdict = jnp.where(
            is_sound & spacing.beside_gaps(ends.frame.units(f), counts), Verdict.GAP.value, verdict
        )
    elif is_spread:
        is_thin = surface.is_thin(ends.frame.units(f), counts)
        verdict = jnp.where(is_sound & is_thin, Verdict.THIN.value, verdict)
    return jnp.where(is_sound & (of_frame >= Verdict.UNSETTLED), of_frame, verdict)
