"""The front door."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from mcbo_jax.core.types import is_traced
from mcbo_jax.engine import limits
from mcbo_jax.engine.devices import check_same_progress, make_mesh
from mcbo_jax.engine.engine import make_engine
from mcbo_jax.engine.plan import Job, check_runnable, key_words, prepare, under_jit, with_budget
from mcbo_jax.engine.result import Result
from mcbo_jax.engine.runs import arrange, for_each_run
from mcbo_jax.gradients.implicit import constant, with_gradient
from mcbo_jax.methods.mcbo.method import MCBO
from mcbo_jax.model import checks
from mcbo_jax.model.problem import Problem, as_problem
from mcbo_jax.solve.drive import drive
from mcbo_jax.storage.resume import check_fits, origin_of, saved_at, sizes_of


def minimize(
    fun: Callable[..., Any] | Problem,
    lower: Any = None,
    upper: Any = None,
    *,
    method: Any = None,
    n_agents: int | None = None,
    n_steps: int | None = None,
    max_evals: int | None = None,
    tol: float | None = None,
    key: Any = 0,
    n_runs: int | None = None,
    args: tuple[Any, ...] = (),
    x0: Any = None,
    weights: Any = None,
    record: Callable[[Any, Any], Any] | None = None,
    record_every: int = 1,
    progress: bool | None = None,
    checkpoint: Any = None,
    resume: Result | None = None,
    devices: Any = None,
    gradient: str = "implicit",
    **options: Any,
) -> Result:
    """Approximate the Pareto front of `fun` over a box. Works under `jit`, `vmap` and `grad`.

    >>> import jax.numpy as jnp
    >>> result = minimize(lambda x: [jnp.sum(x**2), jnp.sum((x - 1) ** 2)], [-2, -2], [2, 2], n_steps=50)
    >>> result.fun.shape, int(result.n_evals)
    ((100, 2), 5100)

    Args:
        fun, lower, upper: as for `Problem`; or a `Problem` alone.
        method: `AutoMCBO()`, the default, or `MCBO(...)`.
        n_agents: N; by default 100, or the number of rows of `weights`.
        n_steps, max_evals: the budget, counted from the very start of the run; by default 500 steps.
            k steps cost N (k + 1) evaluations. If both are given, the smaller holds.
        tol: stop once the front has twice moved by less than this share of its extent in 25 steps.
        key: an int or a JAX key.
        n_runs: independent runs, along a new leading axis. Run i has the key `fold_in(key, i)`.
        args: passed on as `fun(x, *args)`. New values of its numbers and arrays do not recompile.
        x0: one or several starting points. The other agents are sampled.
        weights: N x m weights of the sub-problems; by default evenly spread.
        record, record_every: `record(x, f)` of the agents at steps 0, `record_every`, 2 `record_every`, ...
            is stacked into `result.history`.
        progress: show a bar. By default, only for a long run on a terminal or in a notebook.
        checkpoint: a path that is saved to as the run goes, and continued from if it exists.
        resume: an earlier `Result` to continue. An existing checkpoint takes precedence.
        devices: JAX devices to spread the runs over, or the agents if there is one run.
        gradient: "implicit", "unrolled" or "none".
        **options: with a bare function, the keywords of `Problem`, such as `host=True`.
    """
    problem, mesh = as_problem(fun, lower, upper, options), make_mesh(devices)
    checks.choice("gradient", gradient, ("implicit", "unrolled", "none"))
    every, key = checks.whole("record_every", record_every, 1), key_words(key)
    n_runs = None if n_runs is None else checks.whole("n_runs", n_runs, 1)
    check_runnable(problem, mesh)
    saved = None if checkpoint is None else saved_at(checkpoint)
    earlier = resume if saved is None else saved
    if earlier is not None:
        sizes = sizes_of(earlier)
        if saved is None:
            n_agents, n_runs = n_agents or sizes[0], n_runs or sizes[1]

    shards = mesh.size if mesh is not None and n_runs is None else 1
    job = prepare(
        problem, method, n_agents, args, x0, weights, traced=is_traced(key, tol, earlier), shards=shards
    )
    job = with_budget(job, n_steps, max_evals, tol)
    plan = job.plan
    m = 2 if plan.objective is None else plan.objective.widths[0]
    limits.check_runs(job.setup.method, plan.n_agents, plan.layout.size, m, plan.dtype, n_runs or 1)
    origin = origin_of(job, key)
    if earlier is not None:
        check_fits(job, earlier, n_runs, origin, same_settings=saved is not None)

    solved = _for_gradient(job, gradient, mesh)
    earlier = earlier if solved.plan.unrolled else constant(earlier)
    traced = under_jit() or is_traced(solved.setup, key, earlier)
    if traced and checkpoint is not None:
        raise ValueError(
            "checkpoint writes files, so it cannot be used under jit, vmap or grad. Use resume=."
        )
    if not traced:
        check_same_progress(mesh, -1 if earlier is None else int(np.min(earlier.n_steps)))
    methods = solved.setup.method if n_runs is None else for_each_run(solved.setup.method, n_runs)
    engine = make_engine(solved, arrange(solved, n_runs, mesh, traced), methods, record, traced)
    engine.check_history(every)

    def begin() -> list[Any]:
        if earlier is None:
            return engine.start(key, origin, None if n_runs is None else np.arange(n_runs, dtype=np.uint32))
        known = np.broadcast_to(origin, earlier.state.origin.shape)
        return engine.place(engine.runs.split(earlier.state._replace(origin=known, asked=None)))

    result = drive(engine, begin, every=every, earlier=earlier, checkpoint=checkpoint, progress=progress)
    return with_gradient(job, result) if gradient == "implicit" and is_traced(job.setup) else result


def _for_gradient(job: Job, gradient: str, mesh: Any) -> Job:
    """The job that the loop runs: a constant to differentiation, unless the loop is unrolled."""
    if gradient != "unrolled":
        return job._replace(setup=constant(job.setup))
    if not isinstance(job.setup.method, MCBO):
        raise ValueError(
            'gradient="unrolled" needs method=MCBO(...): AutoMCBO selects, which has no derivative.'
        )
    if job.problem.host or job.setup.tol is not None or mesh is not None:
        raise ValueError('gradient="unrolled" needs a JAX objective, no tol and no devices. Leave those out.')
    return job._replace(plan=dataclasses.replace(job.plan, unrolled=is_traced(job.setup)))
