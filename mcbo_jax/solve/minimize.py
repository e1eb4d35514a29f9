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
from mcbo_jax.engine.devices import check_same_progress, make_mesh
from mcbo_jax.engine.engine import Leg
from mcbo_jax.engine.plan import Job
from mcbo_jax.engine.prepare import as_traced, prepare
from mcbo_jax.engine.request import (
    DEFAULT_AGENTS,
    Request,
    check_runnable,
    fitting_swarm,
    key_words,
    with_budget,
)
from mcbo_jax.engine.result import Result
from mcbo_jax.engine.runs import arrange
from mcbo_jax.gradients.implicit import with_gradient
from mcbo_jax.methods.base import Method
from mcbo_jax.model import checks
from mcbo_jax.model.arguments import Arguments
from mcbo_jax.model.problem import Problem, as_problem, check_timeout
from mcbo_jax.solve.door import checked_output, entering, for_debugging
from mcbo_jax.solve.drive import drive
from mcbo_jax.solve.run import Ending, Run, make_engine
from mcbo_jax.storage.files import checkpoint_path
from mcbo_jax.storage.origin import origin_of
from mcbo_jax.storage.resume import adopted, check_fits, saved_at, sizes_of
from mcbo_jax.xla.traces import has_custom_rules_in
from mcbo_jax.xla.tracing import PyTree, Table, constant, is_traced, under_jit


def minimize(
    fun: Callable[..., PyTree] | Problem,
    lower: PyTree = None,
    upper: PyTree = None,
    *,
    method: Method | None = None,
    n_agents: int | None = None,
    n_steps: int | None = None,
    max_evals: int | None = None,
    tol: float | None = None,
    key: int | jax.Array = 0,
    n_runs: int | None = None,
    args: Arguments = (),
    x0: PyTree = None,
    f0: PyTree = None,
    weights: PyTree = None,
    prefer: PyTree = None,
    record: Callable[[PyTree, Table], PyTree] | None = None,
    record_every: int = 1,
    keep: bool = False,
    callback: Callable[[PyTree, Table], object] | None = None,
    max_time: float | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: Result | None = None,
    devices: Sequence[jax.Device] | None = None,  # type: ignore[valid-type]
    gradient: str = "implicit",
    **options: PyTree,
) -> Result:
    """Approximate the Pareto front of `fun` over a box. Works under `jit`, `vmap` and `grad`.

    >>> import jax.numpy as jnp
    >>> result = minimize(lambda x: [jnp.sum(x**2), jnp.sum((x - 1) ** 2)], [-2, -2], [2, 2], n_steps=50)
    >>> result.fun.shape, int(result.n_evals)
    ((100, 2), 5100)

    Args:
        fun, lower, upper: as for `Problem`; or a `Problem` alone.
        method: `AutoMCBO()`, the default, `MCBO(...)`, or your own `Method`.
        n_agents: N; by default 100, the number of rows of `weights`, or fewer if `max_evals` is under 100.
        n_steps, max_evals: the budget, counted from the very start of the run; by default 500 steps.
            k steps cost N (k + 1) evaluations. If both are given, the smaller holds.
        tol: stop once the front has twice moved by less than this share of its extent in 25 steps.
        key: an int or a JAX key.
        n_runs: independent runs, along a new leading axis. Run i has the key `fold_in(key, i)`.
        args: passed on as `fun(x, *args)`. New values of its numbers and arrays do not recompile.
        x0, f0: any number of starting points, and perhaps their values, which then cost no budget.
            If there are fewer than N, the other agents are sampled.
        weights: N x m weights of the sub-problems; by default evenly spread.
        record, record_every: `record(x, f)` of the agents at steps 0, `record_every`, 2 `record_every`, ...
            is stacked into `result.history`.
        keep: keep every evaluation, as `result.evaluated`.
        prefer: wished-for objective values, as `decide.closest` takes them. The points gather near them.
        callback: `callback(x, f)` of the agents, in Python: after each step of a host objective, and
            otherwise between compiled pieces. A true value ends the run.
        max_time: seconds, after which the run ends with what it has. The budget still holds.
        timeout: seconds for one call under an executor; see `Problem`.
        progress: show a bar. By default, only for a long run on a terminal or in a notebook.
        checkpoint: a path that is saved to as the run goes, and continued from if it exists.
        resume: an earlier `Result` to continue. An existing checkpoint takes precedence.
        devices: JAX devices to spread the runs over, or the agents if there is one run.
        gradient: "implicit", "unrolled" or "none".
        **options: with a bare function, the keywords of `Problem`, such as `host=True`.

    On Ctrl-C or an exception, the error's attribute `result` holds the `Result` so far.
    """
    problem, mesh = _with_timeout(as_problem(fun, lower, upper, options), timeout), make_mesh(devices)
    checks.choice("gradient", gradient, ("implicit", "unrolled", "none"))
    output, ending = checked_output(record, record_every, keep), _checked_ending(callback, max_time)
    n_runs = None if n_runs is None else checks.whole("n_runs", n_runs, 1)
    check_runnable(problem, mesh)
    checkpoint = None if checkpoint is None else checkpoint_path(checkpoint)
    saved = None if checkpoint is None else saved_at(checkpoint)
    earlier = resume if saved is None else saved
    if earlier is not None:
        n_before, runs_before = sizes_of(earlier)
        if saved is None:
            n_agents, n_runs = n_agents or n_before, n_runs or runs_before
        elif weights is None and n_before < DEFAULT_AGENTS:  # a small budget may have picked it
            n_agents = n_agents or n_before

    staged = under_jit()
    with entering(mesh, staged) as callers_mesh:
        words = key_words(key)
        request = Request(
            problem, method, fitting_swarm(n_agents, weights, max_evals), args, x0, weights, f0, prefer
        )
        traced = staged or is_traced(words, tol, earlier)
        job = prepare(
            request,
            traced=traced,
            mesh=mesh,
            callers_mesh=callers_mesh,
            spread_agents=n_runs is None,
            others=key,
        )
        job = with_budget(job, n_steps, max_evals, tol)
        job = job._replace(budget=job.budget._replace(open_ended=ending != Ending()))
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
            _refuse_what_needs_python(checkpoint=checkpoint, callback=callback, max_time=max_time)
        else:
            check_same_progress(mesh, -1 if earlier is None else int(np.min(earlier.n_steps)))
        solved = for_debugging(solved)
        engine = make_engine(solved, arrange(solved, n_runs), n_runs or 1, output)

        def first() -> Leg:
            if earlier is None:
                return engine.start(
                    words, origin, None if n_runs is None else np.arange(n_runs, dtype=np.uint32)
                )
            return Leg(adopted(engine, earlier.state, origin))

        run = Run(engine, first, earlier, ending)
        result = run.at_once() if solved.traced else drive(run, mesh, checkpoint, progress)
        return with_gradient(job, result) if gradient == "implicit" and is_traced(job.setup) else result


def _with_timeout(problem: Problem, timeout: float | None) -> Problem:
    if timeout is None:
        return problem
    check_timeout(timeout, problem.executor)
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
