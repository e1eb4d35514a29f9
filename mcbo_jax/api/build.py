"""From the arguments of an entry point to a `Job`. It checks all that it can before compiling."""

import functools
import math
import warnings

import numpy as np
from jax.sharding import Sharding

from mcbo_jax.api.entry import Place, checked_method, key_words
from mcbo_jax.gradients.implicit import refuse_if_too_large
from mcbo_jax.host.calls import make_callback
from mcbo_jax.host.pool import workers_of
from mcbo_jax.kernel.plan import Evaluator, Plan, Setup
from mcbo_jax.kernel.sharding import ColumnSharding
from mcbo_jax.methods import contract
from mcbo_jax.methods.auto.method import AutoMCBO
from mcbo_jax.methods.base import Method, overrides
from mcbo_jax.methods.context import Facts
from mcbo_jax.problem import batches, checks
from mcbo_jax.problem.arguments import Arguments
from mcbo_jax.problem.box import Box
from mcbo_jax.problem.layout import Layout
from mcbo_jax.problem.objective import trace_objective
from mcbo_jax.problem.problem import Problem, n_variables, placed_bounds
from mcbo_jax.problem.rules import traced_rule
from mcbo_jax.problem.space import make_box
from mcbo_jax.problem.starts import started
from mcbo_jax.problem.tables.series import in_order_of
from mcbo_jax.run import budget, devices, heavy, limits
from mcbo_jax.run.completion import TracedConstants, plan_for_outputs, planned, with_dtype, with_output_shapes
from mcbo_jax.run.identity import describe
from mcbo_jax.run.job import Controls, Job, Mode
from mcbo_jax.xla.compiler import setting
from mcbo_jax.xla.placement import Device
from mcbo_jax.xla.traces import has_custom_rules_in
from mcbo_jax.xla.tracing import AnyArray, PyTree, constant, default_dtype, is_traced, namespace

# Up to these sizes, the objective and the method are compiled apart.
_MOST_AGENTS_APART, _MOST_ENTRIES_APART = 1024, 2**17


def build(
    problem: Problem,
    controls: Controls,
    place: Place,
    method: Method | None = None,
    n_agents: int | None = None,
    args: Arguments = (),
    x0: PyTree = None,
    f0: PyTree = None,
    weights: PyTree = None,
    prefer: PyTree = None,
    tol: PyTree = None,
    key: PyTree = 0,
    dtype: np.dtype | None = None,
) -> Job:
    method, mesh, is_host = checked_method(method), place.mesh, problem.host or problem.fun is None
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple, got {type(args).__name__}. For one value, pass args=(value,)."
        )
    if tol is not None:
        checks.number("tol", tol)
    is_free = n_agents is None and weights is None and controls.n_steps is None
    theirs: PyTree = placed_bounds(problem), args, x0, weights
    weights = in_order_of(problem.names, "weights", weights, "objectives")
    weights = None if weights is None else checks.simplex_rows(weights)
    n = _number_of_agents(n_agents, weights, controls)
    limits.check_points(method, n, n_variables(problem), mesh)
    space, f0 = started(problem, x0, f0)
    is_transformed = place.is_transformed or is_traced(space[1:], args, method, weights, f0, prefer)
    in_numpy = is_host and not is_transformed
    can_see_points = not is_transformed and mesh is None and not problem.smooth
    dtype = np.dtype(dtype or (np.float64 if in_numpy else default_dtype()))

    layout = space.layout
    facts = Facts(n, layout.size, dtype, discrete=layout.discrete)
    facts = facts._replace(host=is_host, noisy=problem.noisy, smooth=problem.smooth)
    plan = _plan(problem, controls, method, facts, len(space.x0), f0 is not None, is_free, can_see_points)
    if mesh is not None and controls.n_runs is None:  # the agents are spread, and not the runs
        is_built_in = type(method) is contract.built_in_base(method)
        plan = plan.replace(shards=mesh.size, columns=ColumnSharding.of(mesh, facts) if is_built_in else None)

    def home_beside(*others: PyTree) -> Sharding | None:
        # The arrays of a host problem are NumPy's, and those in its `args` are for the user's own code.
        return devices.home_of(mesh, place.callers_mesh, () if in_numpy else (theirs, others, key))

    def cast(value: PyTree) -> PyTree:
        return None if value is None else namespace(value).asarray(value, dtype)

    box = make_box(space, dtype)
    limits.check_runs(plan, method, device := devices.device_of(mesh, home_beside()))
    objective = None if in_numpy else _objective(problem, layout, args, plan, box, device)
    can_see_points &= not is_traced(objective)  # only its trace shows what `fun` closes over
    rule = None if in_numpy else traced_rule(problem, space, box, in_python=can_see_points, is_host=is_host)
    setup = Setup(with_dtype(method, dtype), box, cast(problem.tolerance), objective, cast(space.x0), f0)
    setup = setup._replace(weights=cast(weights), tol=cast(tol), allowed=rule)
    request = problem, layout, args, method, prefer, key_words(key), is_free, mesh, home_beside(objective)
    job = Job(plan, setup, controls, *request, describe(problem, layout))
    if (like := f0 if objective is None else objective.like) is not None:
        job = with_output_shapes(job, like)
    elif problem.n_outputs:
        plan_for_outputs(job, batches.failures(0, problem.n_outputs))  # for its checks
    if controls.gradient == "implicit":
        refuse_if_too_large(job)
    job = _unrolled(job) if controls.gradient == "unrolled" else job
    return job.in_mode(_mode(job, place, is_transformed))


def without_tangents(job: Job) -> Job:
    """The job that the loop runs: a constant to differentiation, unless the loop is unrolled."""
    if job.plan.unrolled:
        return job
    controls = job.controls._replace(earlier=constant(job.controls.earlier))
    return job._replace(setup=constant(job.setup), controls=controls)


def _mode(job: Job, place: Place, is_transformed: bool) -> Mode:
    """How the job runs. Nothing after this asks whether it is under a transformation."""
    plan, setup, facts, is_minimize = job.plan, job.setup, job.plan.facts, job.controls.gradient is not None
    has_python_rule = job.problem.allowed is not None and setup.allowed is None
    needs_python = not facts.host and (facts.surrogate > 0 or has_python_rule)
    closes_over_tracers = isinstance(plan.content, TracedConstants)
    if is_transformed or closes_over_tracers or is_traced(setup):
        if needs_python:
            raise ValueError(
                "surrogate=True, and a rule in allowed= that JAX cannot trace, do not work under jit, "
                "vmap or grad. Drop them there, or write the rule with jax.numpy."
            )
        # Under `grad` alone the loop of `minimize` is a constant, and so runs as a plain call does.
        loop = without_tangents(job)
        has_tracers = closes_over_tracers or is_traced(loop.setup, loop.key, loop.controls.earlier)
        if place.is_staged or has_tracers or facts.host or not is_minimize:
            _refuse_what_needs_python(job.controls)
            return Mode.TRACED
    can_step = job.mesh is None and not plan.jacobians
    is_debugged = is_minimize and can_step and setting("jax_disable_jit")  # `fun` is then to see known values
    if facts.host or needs_python or is_debugged:
        return Mode.HOST
    is_small = facts.n_agents <= min(_MOST_AGENTS_APART, _MOST_ENTRIES_APART // facts.n_variables)
    is_apart = is_small and can_step and plan.any_order and devices.is_first_cpu(job.mesh, job.home)
    # With `n_runs` it is one program however few they are, or their bits would depend on their number.
    return Mode.TWO_PROGRAMS if is_apart and job.controls.n_runs is None else Mode.ONE_PROGRAM


def _refuse_what_needs_python(controls: Controls) -> None:
    if controls.gradient is None and controls.n_runs is not None:
        raise ValueError("sweep runs in Python, not under jit, vmap or grad. There, vmap minimize instead.")
    given = controls.save, controls.callback, controls.max_time, controls.workers
    for name, value in zip(("checkpoint", "callback", "max_time", "workers"), given):
        if value is not None:
            raise ValueError(
                f"{name} works between compiled pieces, so it cannot be used under jit, vmap or grad. "
                "There, use resume=, record= and tol=."
            )


def _number_of_agents(given: object, weights: AnyArray | None, controls: Controls) -> int:
    if controls.earlier is not None:
        # A checkpoint needs the same call again, except that a small budget may have picked the number.
        before = controls.earlier.fun.shape[-2]
        if not controls.from_checkpoint or (weights is None and before < budget.DEFAULT_AGENTS):
            given = given or before
    if given is None:
        return budget.agents_for(controls.max_evals) if weights is None else len(weights)
    n = checks.whole("n_agents", given, 1)
    if weights is not None and len(weights) != n:
        raise ValueError(f"weights has {len(weights)} rows, but n_agents = {n}. Pass one row for each agent.")
    return n


def _plan(
    problem: Problem,
    controls: Controls,
    method: Method,
    facts: Facts,
    n_starts: int,
    has_f0: bool,
    is_free: bool,
    can_see_points: bool,
) -> Plan:
    """The plan, with the sizes of the first sample and of a step that suit the budget."""
    max_evals, earlier, n_known = controls.max_evals, controls.earlier, n_starts * has_f0
    is_free = is_free and (earlier is None or (earlier.state is not None and earlier.state.identity.is_paced))
    paced = facts._replace(
        surrogate=method._surrogate_size(facts, max_evals, n_known, is_free) if can_see_points else 0
    )
    if is_free:
        at_once = controls.workers or (1 if problem.executor is None else workers_of(problem.executor))
        size = method.trials_per_step(paced, max_evals, at_once)
        paced = paced._replace(batch=0 if size is None else checks.whole("trials_per_step", size, 1))
    if contract.takes_any_order(method):
        facts = paced
    elif paced != facts or (
        overrides(type(method), "tell_trials") and _needs_parts_of_steps(controls, facts, is_free)
    ):
        warnings.warn(
            f"{type(method).__name__} has its own ask or tell, so it takes whole steps of N points. "
            "It gets no small steps and no surrogate, its workers wait for each step, "
            "and part of max_evals may be left. To keep those, define ask_trials and tell_trials instead.",
            stacklevel=4,
        )
    wanted = method.first_sample_size(facts)
    wanted = None if wanted is None else checks.whole("first_sample_size", wanted, 1)
    n_first = budget.first_sample_size(facts.n_agents, wanted, max_evals, n_starts, n_known)
    plan = planned(Plan(facts, problem.maximize, n_first), method, facts)
    plan = budget.with_remainder(plan, max_evals) if is_free else plan
    if max_evals < math.inf and checks.whole("max_evals", max_evals, int(not has_f0)) < plan.n_first:
        raise ValueError(
            f"max_evals = {max_evals} does not cover the first sample of {plan.n_first} points. "
            "Raise it, lower n_agents, or pass the values of x0 as f0."
        )
    return plan


def _needs_parts_of_steps(controls: Controls, facts: Facts, is_free: bool) -> bool:
    has_remainder = is_free and controls.max_evals < math.inf and controls.max_evals % facts.n_agents > 0
    return has_remainder or (controls.workers or 1) > 1


def _objective(
    problem: Problem, layout: Layout, args: Arguments, plan: Plan, box: Box, device: Device
) -> Evaluator | None:
    """`fun` as a part of a program: traced, or for a host objective called back."""
    if problem.fun is None:
        return None
    if problem.host:
        return make_callback(problem, layout, args, (box.sample_lower + box.sample_upper) / 2)
    n = plan.facts.n_agents
    rows = [n, *(-(-size // plan.shards) for size in (n, plan.proposals))]
    traced = functools.partial(trace_objective, problem, layout, args, rows, plan.facts.dtype)
    return heavy.in_fitting_chunks(traced, plan, device)


def _unrolled(job: Job) -> Job:
    if isinstance(job.method, AutoMCBO):
        raise ValueError(
            'gradient="unrolled" needs method=MCBO(...): AutoMCBO selects, which has no derivative.'
        )
    if job.problem.host or job.setup.tol is not None or job.mesh is not None:
        raise ValueError('gradient="unrolled" needs a JAX objective, no tol and no devices. Leave those out.')
    if not is_traced(job.setup):
        return job
    limits.check_unrolled(job)
    # Custom derivative rules are not in a trace's content, so a program that holds any is not shared.
    content = object() if has_custom_rules_in(job.setup) else job.plan.content
    return job._replace(plan=job.plan.replace(unrolled=True, content=content))
