"""From a request to a job. Everything that can be checked before a program is compiled is checked here."""

import dataclasses
import math

import numpy as np
from jax.sharding import Mesh

from mcbo_jax.engine import devices, limits
from mcbo_jax.engine.columnwise import Columns
from mcbo_jax.engine.completion import check_form, complete, with_dtype
from mcbo_jax.engine.plan import Job, Plan, Setup, effort_for
from mcbo_jax.engine.request import Request, checked_method, number_of_agents
from mcbo_jax.methods.context import Facts
from mcbo_jax.methods.tuning import Pace, Traits, paced, traits_of
from mcbo_jax.model import checks, tables
from mcbo_jax.model.description import describe
from mcbo_jax.model.host import Callback, make_callback
from mcbo_jax.model.objective import Objective, trace_objective
from mcbo_jax.model.problem import Problem, placed_bounds
from mcbo_jax.model.rules import traced_rule
from mcbo_jax.model.series import in_order_of
from mcbo_jax.model.space import make_box
from mcbo_jax.model.starts import started
from mcbo_jax.xla.compiler import Effort
from mcbo_jax.xla.fingerprint import is_slight
from mcbo_jax.xla.tracing import PyTree, default_dtype, is_traced, namespace


def prepare(
    request: Request,
    *,
    traced: bool,
    mesh: Mesh | None = None,
    callers_mesh: Mesh | None = None,
    spread_agents: bool = False,
    dtype: np.dtype | None = None,
    others: PyTree = None,
) -> Job:
    """Check a request, and make its job.

    `traced` tells that the call is known to be under a JAX transformation. What `fun` closes over may show
    that too.

    `others` are further arrays of the user's, which may tell where the result should lie.
    """
    problem, method, args = request.problem, checked_method(request.method), request.args
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {problem!r:.80}. Pass Problem(fun, lower, upper).")
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple, got {type(args).__name__}. For one value, pass args=(value,)."
        )
    space, f0 = started(problem, request.x0, request.f0)
    layout = space.layout
    weights = in_order_of(problem.names, "weights", request.weights, "objectives")
    weights = None if weights is None else checks.simplex_rows(weights)
    n = number_of_agents(request.n_agents, weights)
    traced = traced or is_traced(space[1:], args, method, weights, f0, request.prefer)
    host = problem.host or problem.fun is None
    dtype = np.dtype(dtype or (np.float64 if host and not traced else default_dtype()))
    facts = Facts(
        n, layout.size, dtype, discrete=layout.discrete, host=host, noisy=problem.noisy, smooth=problem.smooth
    )
    pace = request.pace._replace(
        in_python=not traced and mesh is None and not problem.smooth, known=0 if f0 is None else len(space.x0)
    )
    facts = paced(method, facts, pace)
    traits, box = traits_of(method, facts), make_box(space, dtype)
    shards = mesh.size if mesh is not None and spread_agents else 1
    columns = Columns.of(mesh, facts) if spread_agents and type(method) is traits.built_in else None
    theirs: PyTree = placed_bounds(problem), args, request.x0, request.weights
    if host and not traced:  # its arrays are NumPy's, and those in `args` are for the user's own code
        theirs, others = (), None
    device = devices.device_of(mesh, devices.home_of(mesh, callers_mesh, theirs, others))
    limits.check_runs(facts, traits, device, devices=shards if columns else 1)
    n_first = _first_sample_size(facts, traits, pace, len(space.x0))

    objective: Objective | Callback | None = None
    if not host:
        rows = [n, *(-(-size // shards) for size in (n, traits.proposals))]
        objective = trace_objective(problem, layout, args, rows, dtype)
    elif traced and problem.fun is not None:
        objective = make_callback(problem, layout, args, (box.sample_lower + box.sample_upper) / 2)

    rule = (
        traced_rule(problem, space, box, in_python=pace.in_python, is_host=host)
        if not host or traced
        else None
    )

    def cast(value: PyTree) -> PyTree:
        return None if value is None else namespace(value).asarray(value, dtype)

    home = devices.home_of(mesh, callers_mesh, theirs, objective, others)
    effort = _effort(facts, traits, objective)
    plan = Plan(facts, traits, n_first, problem.maximize, problem.names, None, shards, columns, effort)
    with_dtype(method, facts)  # for its checks
    setup = Setup(
        method=None,
        box=box,
        x0=cast(space.x0),
        f0=f0,
        weights=cast(weights),
        preference=None,
        tolerance=cast(problem.tolerance),
        objective=objective,
        allowed=rule,
    )
    job = Job(plan, setup, problem, layout, args, method, request.prefer, traced, mesh, home)
    needs_python = facts.surrogate > 0 or (problem.allowed is not None and rule is None)
    job = job._replace(in_python=needs_python and not host, description=describe(problem, layout))
    like = f0 if objective is None else objective.like
    if like is None and problem.n_outputs:
        check_form(job, tables.failures(0, problem.n_outputs))
    job = complete(job, like) if like is not None else job
    return as_traced(job, traced or job.closes_over_tracers or is_traced(job.setup))


def as_traced(job: Job, traced: bool) -> Job:
    platform = None if traced else job.device.platform
    if traced and job.in_python:
        raise ValueError(
            "surrogate=True, and a rule in allowed= that JAX cannot trace, do not work under jit, "
            "vmap or grad. "
            "Drop them there, or write the rule with jax.numpy."
        )
    return job._replace(traced=traced, plan=dataclasses.replace(job.plan, platform=platform))


def _first_sample_size(facts: Facts, traits: Traits, pace: Pace, n_starts: int) -> int:
    size = int(min(traits.first_sample, max(pace.max_evals // 2, 2), pace.max_evals)) or facts.n_agents
    size = max(size - pace.known, 0) if pace.known else max(size, n_starts)
    if traits.trials and pace.is_free and not facts.host and size < pace.max_evals < math.inf:
        size += int(pace.max_evals - size) % traits.proposals  # a compiled run takes whole steps only
    return size


def _effort(facts: Facts, traits: Traits, objective: Objective | Callback | None) -> Effort:
    """How hard to optimize a program that contains the objective: fully, if that has real work in it."""
    is_light = not isinstance(objective, Objective) or all(is_slight(t.code.jaxpr) for t in objective.traces)
    return effort_for(facts, traits) if is_light else Effort.FULL
