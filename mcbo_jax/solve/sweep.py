"""A grid over a method's numbers, times runs."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np

from mcbo_jax.engine.devices import check_same_progress
from mcbo_jax.engine.prepare import prepare
from mcbo_jax.engine.request import (
    Request,
    check_runnable,
    checked_method,
    fitting_swarm,
    key_words,
    pace_for,
    with_budget,
)
from mcbo_jax.engine.result import Result
from mcbo_jax.engine.sweep_result import Axes, Sweep
from mcbo_jax.methods.base import Method
from mcbo_jax.model import checks
from mcbo_jax.model.arguments import Arguments
from mcbo_jax.model.hints import Numbers, PointsLike, Preference, ValuesLike
from mcbo_jax.model.problem import Problem
from mcbo_jax.solve.door import checked_output, entering
from mcbo_jax.solve.drive import drive
from mcbo_jax.solve.grid import Grid, changed
from mcbo_jax.storage.files import checkpoint_path
from mcbo_jax.storage.lock import locked
from mcbo_jax.storage.resume import saved_at
from mcbo_jax.xla.tracing import PyTree, Table, is_traced


def sweep(
    problem: Problem,
    grid: Mapping[str, Sequence[float] | np.ndarray],
    *,
    n_runs: int = 1,
    method: Method | None = None,
    reduce: Callable[[Result], PyTree] | None = None,
    n_agents: int | None = None,
    n_steps: int | None = None,
    max_evals: int | None = None,
    tol: float | None = None,
    key: int | jax.Array = 0,
    args: Arguments = (),
    x0: PointsLike | None = None,
    f0: ValuesLike | None = None,
    weights: Numbers | None = None,
    prefer: Preference | None = None,
    record: Callable[[PyTree, Table], PyTree] | None = None,
    record_every: int = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[jax.Device] | None = None,  # type: ignore[valid-type]
) -> Sweep:
    """Solve a problem `n_runs` times at every point of a grid, with one compilation.

    Run i has the same key at every point: that of run i of `minimize(..., n_runs=)`.

    The other arguments are those of `minimize`.

    Args:
        problem: The problem to solve.
        grid: Maps names of the method's numbers, such as "sigma" or "repulsion.tau", to lists of values.
        n_runs: How many runs to make at each point of the grid.
        reduce: A JAX function from one run's `Result` to a few figures, such as a dict of scalars. Only those
            are kept.
        checkpoint: A path that finished runs are saved to, and continued from if it exists.

    Returns:
        A result whose leading axes are the grid's, and then the runs.

    Raises:
        ValueError: If a name is no number of the method, if the checkpoint holds another sweep, or under
            `jit`, `vmap` or `grad`.
        MemoryError: If the results would not fit in memory.

    Examples:
        >>> import mcbo_jax as mcbo
        >>> found = sweep(mcbo.problems.get("p1"), {"sigma": [2, 4]}, n_runs=3, method=mcbo.MCBO(), n_steps=5)
        >>> found.fun.shape
        (2, 3, 100, 2)
    """
    method, output = checked_method(method), checked_output(record, record_every)
    axes, n_runs = _checked_grid(method, grid), checks.whole("n_runs", n_runs, 1)
    checks.function("reduce", reduce, "a Result")
    checkpoint = None if checkpoint is None else checkpoint_path(checkpoint)
    with entering(problem, devices) as (staged, mesh, callers_mesh), locked(checkpoint, mesh):
        words = key_words(key)
        pace = pace_for(problem, max_evals, n_agents is None and weights is None and n_steps is None)
        request = Request(
            problem, method, fitting_swarm(n_agents, weights, max_evals), args, x0, weights, f0, prefer, pace
        )
        job = with_budget(
            prepare(request, traced=staged or is_traced(words, tol), mesh=mesh, callers_mesh=callers_mesh),
            n_steps,
            max_evals,
            tol,
        )
        check_runnable(problem)
        if job.traced:
            raise ValueError(
                "sweep runs in Python, not under jit, vmap or grad. There, vmap minimize instead."
            )
        work = Grid(job, axes, n_runs, words, output, reduce)
        work.go_on_from(None if checkpoint is None else saved_at(checkpoint))
        check_same_progress(mesh, work.done)
        drive(work, mesh, checkpoint, progress)
        return work.result()


def _checked_grid(method: Method, grid: object) -> Axes:
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must map names to values, such as {{'sigma': [2, 4]}}, got {grid!r:.80}.")
    known = [
        jax.tree_util.keystr(path, simple=True, separator=".")
        for path, leaf in jax.tree.leaves_with_path(method)
        if np.ndim(leaf) == 0
    ]
    axes = []
    for name, values in grid.items():
        try:
            checks.choice(f"grid name for {type(method).__name__}:", name, known)
        except ValueError as error:
            raise ValueError(
                f"{error} Only a method's numbers can vary; for the rest, call sweep once each."
            ) from None
        values = np.asarray(list(values) if isinstance(values, range) else values)
        if values.ndim != 1 or not len(values):
            raise ValueError(f"grid[{name!r}] has shape {values.shape}. Pass a list of one or more values.")
        changed(method, name, values, dataclasses.replace)  # runs the method's own checks
        axes.append((name, tuple(map(float, values))))
    return tuple(axes)
