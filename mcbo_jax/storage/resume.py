"""Checking that an earlier result belongs to the run that is asked for."""

import os
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mcbo_jax.core.types import is_traced
from mcbo_jax.engine import steps
from mcbo_jax.engine.plan import Job
from mcbo_jax.engine.result import Result
from mcbo_jax.engine.state import State
from mcbo_jax.model.evaluation import Evaluation
from mcbo_jax.model.traced import is_number
from mcbo_jax.storage.files import load

_FRESH = "To start afresh, pass another checkpoint path and no resume; x0=result.x gives a warm start."


def checksum(*trees: Any) -> int:
    """Of the numbers and strings in pytrees; never 0, which stands for unknown. Large arrays are sampled."""
    if is_traced(trees):
        return 0
    crc = 0
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if is_number(leaf):
            values = (
                np.ravel(leaf)[:: 1 + np.size(leaf) // 2**16] if np.size(leaf) < 2**24 else np.shape(leaf)
            )
            with np.errstate(over="ignore"):
                crc = zlib.crc32(np.real(values).astype("<f4").tobytes(), crc)
        elif isinstance(leaf, str):
            crc = zlib.crc32(leaf.encode(), crc)
    return crc or 1


def origin_of(job: Job, key: Any) -> np.ndarray:
    plan, setup = job.plan, job.setup
    problem = checksum(job.args, "integer", plan.layout.integer, "maximize", plan.maximize, setup.tolerance)
    return np.array([problem, checksum(setup.method._changes(), setup.x0, setup.weights, key)], np.uint32)


def saved_at(checkpoint: Any) -> Result | None:
    """The result in a checkpoint file, if there is one. An unwritable path fails now, not later."""
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, got {checkpoint!r:.80}. Pass a Result as resume=.")
    if Path(checkpoint).exists():
        return load(checkpoint)
    Path(checkpoint).parent.mkdir(parents=True, exist_ok=True)
    if not os.access(Path(checkpoint).parent, os.W_OK):
        raise PermissionError(f"The folder of checkpoint {checkpoint} cannot be written. Pass another path.")
    return None


def sizes_of(earlier: Any) -> tuple[int, int | None]:
    """The numbers of agents and of runs."""
    if not isinstance(earlier, Result):
        raise TypeError(f"resume must be a Result, got {earlier!r:.80}. For a file, pass resume=load(path).")
    if earlier.state is None or np.ndim(earlier.status) > 1:
        raise ValueError("This is the result of a sweep, which minimize cannot continue. Pass it to sweep.")
    return earlier.fun.shape[-2], len(earlier.status) if np.ndim(earlier.status) else None


def check_fits(
    job: Job, earlier: Result, n_runs: int | None, origin: np.ndarray, same_settings: bool
) -> None:
    plan, state = job.plan, earlier.state

    def require(what: str, was: Any, now: Any) -> None:
        if was != now:
            raise ValueError(f"The earlier run has {what} {was}, but this one has {now}. {_FRESH}")

    require("another shape: its number of variables is", state.bounds.shape[-1], plan.layout.size)
    require("n_agents and n_runs", sizes_of(earlier), (plan.n_agents, n_runs))
    if plan.objective is not None and state.widths is not None:
        require("another shape: objectives, inequalities and equalities", state.widths, plan.objective.widths)
    require("the precision (set by host= and jax_enable_x64)", state.bounds.dtype.name, plan.dtype.name)
    if not is_traced(state.bounds, job.setup.box):
        was, now = np.asarray(state.bounds).reshape(-1, 2, plan.layout.size)[0], np.stack(job.setup.box[:2])
        for i in np.flatnonzero((was != now).any(axis=0))[:1]:
            require(f"other bounds: x{plan.layout.label(i)} lies in", was[:, i].tolist(), now[:, i].tolist())
    if state.memory is not None and not _same_memory(job, state, n_runs is not None):
        raise ValueError(
            f"The earlier run used another method or other options. Pass the same method. {_FRESH}"
        )
    if not is_traced(state.origin):
        was = np.asarray(state.origin).reshape(-1, 2)[0]
        differs = (was != origin) & (was != 0) & (origin != 0)
        if differs[0]:
            raise ValueError(f"The earlier run has other args, maximize, integer or tolerance. {_FRESH}")
        if differs[1] and same_settings:
            raise ValueError(
                "The checkpoint was made with another key, x0, weights or method. To go on from it all the "
                f"same, pass resume=load(path) and a new checkpoint path. {_FRESH}"
            )


def _same_memory(job: Job, state: State, batched: bool) -> bool:
    plan = job.plan
    memory = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[batched:], a.dtype), state.memory)

    def begin(setup: Any, key: Any) -> Any:
        values = Evaluation(*(np.zeros((plan.n_agents, width)) for width in state.widths or ()))
        x = jax.numpy.zeros((plan.n_agents, plan.layout.size), plan.dtype)
        return steps.tell(plan, setup, steps.empty(setup, key, key), x, values).memory

    setup = job.setup._replace(weights=memory.weights, inputs=None)
    expected = job.precisely(jax.eval_shape, begin, setup, np.zeros(2, np.uint32))
    forms = [jax.tree.flatten(jax.tree.map(lambda leaf: leaf.size, tree)) for tree in (memory, expected)]
    return forms[0] == forms[1]
