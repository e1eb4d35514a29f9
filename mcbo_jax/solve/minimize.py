"""The front door."""

import copy
import dataclasses
import math
import os
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

from mcbo_jax.engine import limits
from mcbo_jax.engine.devices import check_same_progress
from mcbo_jax.engine.engine import Leg
from mcbo_jax.engine.plan import Job
from mcbo_jax.engine.prepare import as_traced, prepare
from mcbo_jax.engine.request import (
    DEFAULT_AGENTS,
    Request,
    check_runnable,
    fitting_swarm,
    key_words,
    pace_for,
    with_budget,
)
from mcbo_jax.engine.result import Result, Status
from mcbo_jax.engine.runs import arrange
from mcbo_jax.engine.stepwise import StepwiseEngine
from mcbo_jax.gradients.implicit import with_gradient
from mcbo_jax.methods.base import Method
from mcbo_jax.model import checks
from mcbo_jax.model.arguments import Arguments
from mcbo_jax.model.hints import Bounds, Numbers, PointsLike, Preference, ValuesLike
from mcbo_jax.model.problem import Problem, as_problem, check_timeout
from mcbo_jax.solve.door import checked_output, entering, for_debugging
from mcbo_jax.solve.drive import drive
from mcbo_jax.solve.host_run import HostRun
from mcbo_jax.solve.run import Ending, Run, make_engine
from mcbo_jax.storage.files import checkpoint_path
from mcbo_jax.storage.lock import locked
from mcbo_jax.storage.origin import origin_of
from mcbo_jax.storage.resume import adopted, check_fits, saved_at, sizes_of
from mcbo_jax.xla.traces import has_custom_rules_in
from mcbo_jax.xla.tracing import PyTree, Table, constant, is_traced


def minimize(
    fun: Callable[..., PyTree] | Problem,
    lower: Bounds | None = None,
    upper: Bounds | None = None,
    *,
    method: Method | None = None,
    n_agents: int | None = None,
    n_steps: int | None = None,
    max_evals: int | None = None,
    tol: float | None = None,
    key: int | jax.Array = 0,
    n_runs: int | None = None,
    args: Arguments = (),
    x0: PointsLike | None = None,
    f0: ValuesLike | None = None,
    weights: Numbers | None = None,
    prefer: Preference | None = None,
    record: Callable[[PyTree, Table], PyTree] | None = None,
    record_every: int = 1,
    keep: bool = False,
    callback: Callable[[PyTree, Table], object] | None = None,
    max_time: float | None = None,
    timeout: float | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: Result | None = None,
    devices: Sequence[jax.Device] | None = None,  # type: ignore[valid-type]
    gradient: str = "implicit",
    **options: PyTree,
) -> Result:
    """Approximate the Pareto front of `fun` over a box. Works under `jit`, `vmap` and `grad`.

    Args:
        fun: The objectives, as for `Problem`. Or a `Problem`, with no bounds after it.
        lower: The lower bounds, or a pytree of variables. A `dict` reaches `fun` with its keys sorted, as
            everywhere in JAX; an `OrderedDict` keeps your order.
        upper: The upper bounds.
        method: `AutoMCBO()`, which is the default, `MCBO(...)`, or your own `Method`.
        n_agents: N, the number of rows in the result. By default it is 100, or the number of rows of
            `weights`, or a fifth of a `max_evals` under 100.
        n_steps: The budget in steps, counted from the very start of the run; by default 500. k steps cost
            N (k + 1) evaluations.
        max_evals: The budget in evaluations. If both are given, the smaller holds. With a small one and no
            `n_agents`, the default method takes steps of fewer than N points.
        tol: Stop once the front has twice moved by less than this share of its extent in 25 steps.
        key: An int or a JAX key.
        n_runs: Independent runs, along a new leading axis. Run i has the key `fold_in(key, i)`.
        args: Passed on as `fun(x, *args)`. New values of its numbers and arrays do not recompile.
        x0: Any number of starting points: in the form of the bounds, or as a table like `result.table()`.
        f0: What `fun` gave at those points, which then cost no budget. It may be the same table.
        weights: N x m weights of the sub-problems. By default they are evenly spread.
        prefer: Wished-for objective values, as `decide.closest` takes them. The points gather near them.
        record: A function `record(x, f)` of the agents, whose values are stacked into `result.history`.
        record_every: The number of steps between two records.
        keep: Keep every evaluation, as `result.evaluated`.
        callback: A Python function `callback(x, f)` of the agents. It is called after each step of a host
            objective, and otherwise about twice a second. A true value ends the run.
        max_time: Seconds, after which the run ends with what it has. The budget still holds.
        timeout: Seconds for one call under `workers` or an executor. A later call is a failure.
        workers: Keep this many calls of a host objective in flight at all times: in processes of the
            library's own, or in the problem's `executor`. The result then depends on the order in which
            they end.
        progress: Show a bar. By default, only for a long run on a terminal or in a notebook.
        checkpoint: A path that is saved to as the run goes, and continued from if it exists.
        resume: An earlier `Result` to continue. An existing checkpoint takes precedence.
        devices: JAX devices to spread the runs over, or the agents if there is one run. With a host
            objective, the one device for the solver's own steps, which is the CPU by default.
        gradient: How `jax.grad` sees the result: "implicit", "unrolled" or "none".
        **options: With a bare function, the keywords of `Problem`, such as `host=True`.

    Returns:
        N points on the front, with their values and the counts of the run.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace `fun` and `host` is not set.
        ValueError: If arguments do not go together, or the earlier run is of another problem.
        MemoryError: If the request would not fit in memory.
        RuntimeError: If another run is using the checkpoint, or every call under `workers` crashes or hangs.

    An exception from `fun` keeps its type. Like Ctrl-C, it gets an attribute `result` with the `Result` so
    far.

    Examples:
        >>> import jax.numpy as jnp
        >>> result = minimize(lambda x: [jnp.sum(x**2), jnp.sum((x - 1) ** 2)], [-2, -2], [2, 2], n_steps=50)
        >>> result.fun.shape, int(result.n_evals)
        ((100, 2), 5100)
    """
    problem = _with_timeout(as_problem(fun, lower, upper, options), timeout)
    checks.choice("gradient", gradient, ("implicit", "unrolled", "none"))
    output, ending = checked_output(record, record_every, keep), _checked_ending(callback, max_time)
    n_runs = None if n_runs is None else checks.whole("n_runs", n_runs, 1)
    workers = None if workers is None else checks.whole("workers", workers, 1)
    check_runnable(problem, workers)
    checkpoint = None if checkpoint is None else checkpoint_path(checkpoint)
    inputs = problem.lower, problem.upper, method, key, args, x0, f0, weights, prefer, tol, resume
    with entering(problem, devices, inputs) as (staged, mesh, callers_mesh), locked(checkpoint, mesh):
        saved = None if checkpoint is None else saved_at(checkpoint)
        earlier = resume if saved is None else saved
        is_free = spends_all = n_agents is None and weights is None and n_steps is None
        if earlier is not None:
            n_before, runs_before = sizes_of(earlier)
            is_free = is_free and earlier.state is not None and earlier.state.is_paced
            if saved is None:
                n_agents, n_runs = n_agents or n_before, n_runs or runs_before
            elif weights is None and n_before < DEFAULT_AGENTS:  # a small budget may have picked it
                n_agents = n_agents or n_before
        words, pace = key_words(key), pace_for(problem, max_evals, is_free, workers)
        n_agents = fitting_swarm(n_agents, weights, max_evals)
        job = prepare(
            Request(problem, method, n_agents, args, x0, weights, f0, prefer, pace),
            traced=staged or is_traced(words, tol, earlier),
            mesh=mesh,
            callers_mesh=callers_mesh,
            spread_agents=n_runs is None,
            others=key,
        )
        job = with_budget(job, n_steps, max_evals, tol)
        job = job._replace(
            budget=job.budget._replace(open_ended=ending != Ending(), spent=_spent(job, earlier))
        )
        origin = origin_of(job, words)
        if earlier is not None:
            check_fits(job, earlier, n_runs, origin, same_settings=saved is not None)

        # Under `grad` alone, the loop is a constant, and so runs as a plain call does.
        solved = _for_gradient(job, gradient, n_runs or 1)
        earlier = earlier if solved.plan.unrolled else constant(earlier)
        has_callback = problem.host and not solved.stepwise
        solved = as_traced(
            solved,
            staged or has_callback or solved.closes_over_tracers or is_traced(solved.setup, words, earlier),
        )
        if solved.traced:
            _refuse_what_needs_python(
                checkpoint=checkpoint, callback=callback, max_time=max_time, workers=workers
            )
        else:
            check_same_progress(mesh, -1 if earlier is None else int(np.min(earlier.n_steps)))
        solved = for_debugging(solved)
        numbers = None if n_runs is None else np.arange(n_runs, dtype=np.uint32)

        def point_by_point(job: Job, earlier: Result | None) -> Result:
            stepwise = StepwiseEngine(job, arrange(job, n_runs), n_runs or 1, output)
            if earlier is None:
                states = stepwise.first_states(words, origin, numbers)
            else:
                states = stepwise.split(adopted(stepwise, earlier, origin))
            return drive(
                HostRun(stepwise, states, earlier, ending, workers, checkpoint), mesh, checkpoint, progress
            )

        if solved.stepwise:
            return point_by_point(solved, earlier)
        engine = make_engine(solved, arrange(solved, n_runs), n_runs or 1, output)

        def first() -> Leg:
            if earlier is None:
                return engine.start(words, origin, numbers)
            return Leg(engine.resume(adopted(engine, earlier, origin)))

        run = Run(engine, first, earlier, ending)
        result = run.at_once() if solved.traced else drive(run, mesh, checkpoint, progress)
        if spends_all and _has_budget_left(solved, result):
            result = point_by_point(solved._replace(in_python=True), result)
        return with_gradient(job, result) if gradient == "implicit" and is_traced(job.setup) else result


def _has_budget_left(job: Job, result: Result) -> bool:
    """Whether whole steps have left part of `max_evals`, as they may in a run that was extended."""
    if (
        job.traced
        or job.mesh is not None
        or job.plan.traits.trials is None
        or math.isinf(job.budget.max_evals)
    ):
        return False
    is_spent = np.isin(result.status, (Status.BUDGET, Status.INFEASIBLE, Status.FAILED))
    return bool(np.any(is_spent & (result.n_evals < job.budget.max_evals)))


def _spent(job: Job, earlier: Result | None) -> tuple[int, int] | None:
    """What an earlier result has used of the budget. Its steps may have had another size."""
    if earlier is None or job.plan.traits.trials is None or is_traced(earlier.n_steps, earlier.n_evals):
        return None
    return int(np.max(earlier.n_steps)), int(np.max(earlier.n_evals))


def _with_timeout(problem: Problem, timeout: float | None) -> Problem:
    if timeout is None:
        return problem
    check_timeout(timeout)
    problem = copy.copy(problem)
    problem.timeout = timeout
    return problem


def _checked_ending(callback: Callable[[PyTree, Table], object] | None, max_time: float | None) -> Ending:
    checks.function("callback", callback, "(x, f)")
    if max_time is None:
        return Ending(callback)
    checks.number("max_time", max_time, finite=False)
    return Ending(callback, time.monotonic() + max_time, max_time if max_time < math.inf else 0)


def _refuse_what_needs_python(**options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"{name} works between compiled pieces, so it cannot be used under jit, vmap or grad. "
                "There, use resume=, record= and tol=."
            )


def _for_gradient(job: Job, gradient: str, n_runs: int) -> Job:
    """The job that the loop runs: a constant to differentiation, unless the loop is unrolled."""
    if gradient != "unrolled":
        return job._replace(setup=constant(job.setup))
    if job.plan.traits.explores:
        raise ValueError(
            'gradient="unrolled" needs method=MCBO(...): AutoMCBO selects, which has no derivative.'
        )
    if job.problem.host or job.setup.tol is not None or job.mesh is not None:
        raise ValueError('gradient="unrolled" needs a JAX objective, no tol and no devices. Leave those out.')
    if not is_traced(job.setup):
        return job
    limits.check_unrolled(job.plan.facts, job.plan.traits, job.n_steps, n_runs)
    # Custom derivative rules are not in a trace's content, so a program that holds any is not shared.
    content = object() if has_custom_rules_in(job.setup) else job.plan.content
    return job._replace(plan=dataclasses.replace(job.plan, unrolled=True, content=content))
