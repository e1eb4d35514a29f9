"""A grid over a method's numbers, times runs."""

import dataclasses
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.core.types import is_traced
from mcbo_jax.engine import limits
from mcbo_jax.engine.devices import agreed, check_same_progress, make_mesh
from mcbo_jax.engine.engine import make_engine
from mcbo_jax.engine.plan import (
    Job,
    check_runnable,
    checked_method,
    key_words,
    prepare,
    under_jit,
    with_budget,
)
from mcbo_jax.engine.result import Result
from mcbo_jax.engine.runs import Runs, best_width, for_each_run
from mcbo_jax.engine.table import Sweep
from mcbo_jax.methods.base import Settings
from mcbo_jax.model import checks
from mcbo_jax.model.problem import Problem
from mcbo_jax.solve.drive import drive
from mcbo_jax.solve.progress import progress_bar
from mcbo_jax.storage.resume import checksum, origin_of, saved_at
from mcbo_jax.storage.saver import Saver

_ROUND_SECONDS, _ROUND_BYTES = 1.0, 2**26


def sweep(
    problem: Problem,
    grid: Mapping[str, Any],
    *,
    n_runs: int = 1,
    method: Any = None,
    reduce: Callable[[Result], Any] | None = None,
    n_agents: int | None = None,
    n_steps: int | None = None,
    max_evals: int | None = None,
    tol: float | None = None,
    key: Any = 0,
    args: tuple[Any, ...] = (),
    x0: Any = None,
    weights: Any = None,
    record: Callable[[Any, Any], Any] | None = None,
    record_every: int = 1,
    progress: bool | None = None,
    checkpoint: Any = None,
    devices: Any = None,
) -> Sweep:
    """Solve a problem `n_runs` times at every point of a grid, with one compilation.

    Run i has the same key at every point: that of run i of `minimize(..., n_runs=)`.

    Args:
        grid: maps names of the method's numbers, such as "sigma" or "repulsion.tau", to lists of values.
        reduce: a JAX function from one run's `Result` to a few figures, such as a dict of scalars.
            Only those are kept.
        checkpoint: a path that finished runs are saved to, and continued from if it exists.

    The other arguments are those of `minimize`.
    """
    method, mesh, key = checked_method(method), make_mesh(devices), key_words(key)
    axes = _checked_grid(method, grid)
    shape = (*(len(values) for _, values in axes), checks.whole("n_runs", n_runs, 1))
    job = with_budget(prepare(problem, method, n_agents, args, x0, weights), n_steps, max_evals, tol)
    check_runnable(problem, mesh)
    if under_jit() or is_traced(job.setup, key):
        raise ValueError("sweep runs in Python, not under jit, vmap or grad. There, vmap minimize instead.")
    steps, every, count = job.n_steps, checks.whole("record_every", record_every, 1), math.prod(shape)
    plan, origin = job.plan, origin_of(job, key)
    kept = 32 + (plan.n_agents * (plan.layout.size + 5) * plan.dtype.itemsize if reduce is None else 0)
    _check_size(kept, count)

    # The width depends on the problem alone, so that no bit of a run depends on the size of the sweep.
    width = 1 if plan.objective is None else best_width(job, mesh)
    runs = Runs(mesh, width, width * (1 if mesh is None else mesh.size))
    summarize = _summarizer(job, reduce, runs)
    identity = checksum(str(origin.tolist()), job.setup.box, plan.n_agents, steps, tol, every, reduce is None)
    whole: Any = None if checkpoint is None else _continued(saved_at(checkpoint), axes, shape, identity)
    done = 0 if whole is None else whole.n_done
    check_same_progress(mesh, done)

    def solve(rows: np.ndarray) -> Sweep:
        *places, numbers = np.unravel_index(rows, shape)
        methods = for_each_run(job.setup.method, len(rows))
        for (name, values), place in zip(axes, places):
            methods = _changed(methods, name, np.array(values, plan.dtype)[place], Settings._with)
        engine = make_engine(job, runs, methods, record)
        if record is not None and reduce is None:
            _check_size(kept + engine.entry_bytes * (steps // every + 1), count)
        result = drive(engine, lambda: engine.start(key, origin, numbers.astype(np.uint32)), every=every)
        return summarize(_with_full_history(result, steps, every))

    def saved() -> Sweep:
        return dataclasses.replace(whole, _axes=axes, n_done=done, _origin=identity)

    saver, size = Saver(checkpoint, mesh), 1
    chunk_bytes = runs.size * limits.run_bytes(method, plan.n_agents, plan.layout.size, 2, plan.dtype)[0]
    with progress_bar(progress, mesh, done, count, "run") as show:
        try:
            while done < count:
                began = time.perf_counter()
                chunks = 1 if plan.objective is None else size * runs.workers
                rows = np.arange(done, min(count, done + chunks * runs.size))
                whole = _stored(whole, solve(rows), rows, shape)
                done += len(rows)
                show(done)
                wanted = size * _ROUND_SECONDS / agreed(mesh, time.perf_counter() - began)
                size = max(1, int(min(wanted, 4 * size, _ROUND_BYTES / chunk_bytes / runs.workers)))
                if done == count or saver.is_due():
                    saver.write(saved)
        except BaseException:
            if done:
                saver.rescue(saved)
            raise
    return saved()


def _checked_grid(method: Settings, grid: Any) -> tuple[tuple[str, tuple[float, ...]], ...]:
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must map names to values, such as {{'sigma': [2, 4]}}, got {grid!r:.80}.")
    known = [
        jax.tree_util.keystr(path, simple=True, separator=".")
        for path, _ in jax.tree.leaves_with_path(method)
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
        _changed(method, name, values, dataclasses.replace)  # runs the method's own checks
        axes.append((name, tuple(map(float, values))))
    return tuple(axes)


def _changed(settings: Any, name: str, value: Any, replace: Callable[..., Any]) -> Any:
    first, _, rest = name.partition(".")
    return replace(
        settings, **{first: _changed(getattr(settings, first), rest, value, replace) if rest else value}
    )


def _check_size(run_bytes: int, count: int) -> None:
    way_out = "Pass reduce= to keep a few figures of each run, or sweep a smaller grid or fewer runs."
    limits.refuse_above(run_bytes * count, limits.host_bytes(), f"A sweep of {count:,} runs", way_out)


def _summarizer(job: Job, reduce: Any, runs: Runs) -> Callable[[Result], Sweep]:
    """From the result of some runs to what the sweep keeps of them."""
    if reduce is not None and not callable(reduce):
        raise TypeError(f"reduce must be a function of a Result, got {reduce!r:.80}.")
    program = jax.jit(jax.vmap(lambda result: jax.tree.map(jnp.asarray, reduce(result))))

    def summarize(result: Result) -> Sweep:
        result = dataclasses.replace(result, state=None)
        if reduce is None:
            return Sweep(**vars(result))
        figures = runs.join(
            [job.precisely(program, chunk) for chunk in runs.split(result)], len(result.status)
        )
        dropped = dict.fromkeys(["x", "fun", "weights", "feasible", "violation", "history", "history_steps"])
        return Sweep(**{**vars(result), **dropped}, figures=figures)

    return summarize


def _with_full_history(result: Result, n_steps: int, every: int) -> Result:
    """Runs that stopped early repeat their last entry, so that all have one length."""
    if result.history is None:
        return result
    steps = np.arange(0, n_steps + 1, every, dtype=np.int32)
    rows = np.minimum(np.arange(len(steps)), result.history_steps.shape[1] - 1)
    history = jax.tree.map(lambda leaf: leaf[:, rows], result.history)
    return dataclasses.replace(result, history=history, history_steps=np.tile(steps, (len(result.status), 1)))


def _stored(whole: Sweep | None, part: Sweep, rows: np.ndarray, shape: tuple[int, ...]) -> Sweep:
    if whole is None:
        _check_size(limits.tree_bytes(part) // len(rows), math.prod(shape))
        whole = jax.tree.map(lambda leaf: np.zeros(shape + leaf.shape[1:], leaf.dtype), part)
    forms = [
        [(jax.tree_util.keystr(path), leaf.shape[lead:]) for path, leaf in jax.tree.leaves_with_path(tree)]
        for tree, lead in ((whole, len(shape)), (part, 1))
    ]
    if forms[0] != forms[1]:
        raise ValueError(
            "Earlier runs of this sweep kept other figures. Pass the same reduce, or a new checkpoint."
        )
    for store, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part)):
        store[np.unravel_index(rows, shape)] = leaf
    return whole


def _continued(saved: Result | None, axes: Any, shape: tuple[int, ...], identity: int) -> Sweep | None:
    if saved is None:
        return None
    if not isinstance(saved, Sweep) or (saved._axes, np.shape(saved.status), saved._origin) != (
        axes,
        shape,
        identity,
    ):
        raise ValueError(
            "The checkpoint holds another sweep: its grid, n_runs, problem, method, key or budget differs. "
            "Pass the same arguments, or another path."
        )
    return saved
