"""The main entry point."""

import os
from collections.abc import Callable, Sequence

import jax

from mcbo_jax.api.build import build
from mcbo_jax.api.entry import check_runnable, checked_controls, entering
from mcbo_jax.api.solve import solve
from mcbo_jax.gradients.implicit import with_gradient
from mcbo_jax.methods.base import Method
from mcbo_jax.problem import checks
from mcbo_jax.problem.arguments import Arguments
from mcbo_jax.problem.hints import Bounds, Numbers, PointsLike, Preference, ValuesLike
from mcbo_jax.problem.problem import Problem, as_problem
from mcbo_jax.results.result import Result
from mcbo_jax.storage.resume import continuing
from mcbo_jax.xla.tracing import AnyArray, PyTree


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
    record: Callable[[PyTree, AnyArray], PyTree] | None = None,
    record_every: int = 1,
    keep: bool = False,
    callback: Callable[[PyTree, AnyArray], object] | None = None,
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
        lower: The lower bounds, or a pytree of variables.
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
        record: A function `record(x, f)` of the N rows that the run would return if it ended there. Its
            values are stacked into `result.history`. If it has a parameter `weights`, it gets those too.
        record_every: The number of steps between two records.
        keep: Keep every evaluation, as `result.evaluated`.
        callback: A Python function `callback(x, f)` of those rows. It is called after each step of a host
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
    problem = as_problem(fun, lower, upper, options, timeout)
    checks.choice("gradient", gradient, ("implicit", "unrolled", "none"))
    budget, watching = (n_steps, max_evals, n_runs), (record, record_every, progress, keep, callback)
    controls = checked_controls(*budget, *watching, max_time, workers, gradient)
    check_runnable(problem, controls.workers)
    inputs = method, n_agents, args, x0, f0, weights, prefer, tol, key
    with (
        entering(problem, devices, problem.lower, problem.upper, inputs, resume) as place,
        continuing(controls, checkpoint, resume, place.mesh) as controls,
    ):
        job = build(problem, controls, place, *inputs)
        result = solve(job)
        return with_gradient(job, result) if gradient == "implicit" else result
