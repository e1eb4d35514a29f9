"""What a sweep keeps of its runs, and the one result that they are written into."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.kernel.answer import Status
from mcbo_jax.kernel.batching import Batching
from mcbo_jax.kernel.tape import NOT_MADE, Rows
from mcbo_jax.problem import batches
from mcbo_jax.problem.layout import map_points
from mcbo_jax.results.result import Result
from mcbo_jax.results.sweep import Sweep
from mcbo_jax.run import limits
from mcbo_jax.run.chunks import Chunks
from mcbo_jax.run.history import decoded_rows
from mcbo_jax.run.job import Job, Mode
from mcbo_jax.run.machine import host_bytes
from mcbo_jax.run.runner import traced_record
from mcbo_jax.xla.compiler import precision
from mcbo_jax.xla.tracing import PyTree, flattened

T = TypeVar("T")
Form: TypeAlias = dict[str, list[tuple[str, tuple[int, ...]]]]  # by field, the paths and shapes in one run
_POINTS = ("x", "fun", "weights", "feasible", "violation", "aux", "noise", "fun_error", "_paid")
_HISTORY = ("history", "history_steps", "history_evals")
_OPTIONAL = ("noise", "history_evals", "fun_error")  # files of earlier formats lack them


@dataclasses.dataclass(frozen=True)
class Keeping:
    """What is kept of the runs of one problem."""

    reduce: Callable[[Result], PyTree] | None
    has_history: bool
    n_records: int  # in the longest history of the sweep
    has_noise: bool  # whether any problem of the sweep is noisy

    def of(self, job: Job, result: Result, size: int) -> Sweep:
        """That, of these runs. `reduce` takes `size` of them at a time."""
        result = self._uniform(job, result)
        if self.reduce is None:
            return Sweep(**vars(result))
        chunks = Chunks(len(result.status), Batching(width=1), size)
        with precision(job.plan.facts.dtype):
            figures = list(map(self._reducer, chunks.split(_without_texts(result))))
        return self._reduced(result, chunks.join(figures))

    def foreseen(self, job: Job) -> Form:
        """Its form, as far as that is known before any run."""
        n, d, dtype = job.plan.facts.n_agents, job.plan.facts.n_variables, job.plan.facts.dtype
        if job.mode is Mode.HOST:
            x = job.layout.decode(np.broadcast_to(dtype.type(0), (1, n, d)))
            return {} if self.reduce else {"x": _shapes(x, 1)}
        blank = _blank_run(job)
        check_size(limits.tree_bytes(blank.history) * self.n_records, 1)
        result = self._uniform(job, blank)
        if self.reduce is None:
            return form_of(Sweep(**vars(result)), 1)
        with precision(dtype):
            return form_of(self._reduced(result, jax.eval_shape(self._reducer, _without_texts(result))), 1)

    @functools.cached_property
    def _reducer(self) -> Callable[[Result], PyTree]:
        reduce = self.reduce
        assert reduce is not None
        return jax.jit(jax.vmap(lambda result: jax.tree.map(jnp.asarray, reduce(result))))

    def _reduced(self, result: Result, figures: PyTree) -> Sweep:
        dropped = _POINTS + _HISTORY * (not self.has_history)
        return Sweep(**{**vars(result), **dict.fromkeys(dropped)}, figures=figures)

    def _uniform(self, job: Job, result: Result) -> Result:
        """Runs that stopped early repeat their last record, and exact ones among noisy ones have no noise."""
        result = dataclasses.replace(result, state=None)
        if result._paid is not None:  # so that few sizes are compiled for
            result = dataclasses.replace(
                result, _paid=_padded(result._paid, 1 << result._paid.fun.shape[1].bit_length())
            )
        if self.has_noise and result.noise is None:
            result = dataclasses.replace(result, noise=np.zeros(result.fun.shape[::2], result.fun.dtype))
        if self.has_noise and result.fun_error is None:  # an exact run, or a method that gives no errors
            errors = np.broadcast_to(np.asarray(result.noise)[:, None] / 2, result.fun.shape)
            result = dataclasses.replace(result, fun_error=errors)
        if result.history_steps is None:
            return result
        marks = np.arange(self.n_records, dtype=np.int32)
        rows = np.minimum(marks, result.history_steps.shape[1] - 1)
        history, evals = jax.tree.map(lambda leaf: leaf[:, rows], (result.history, result.history_evals))
        steps = np.tile(marks * job.controls.record_every, (len(result.status), 1))
        return dataclasses.replace(result, history=history, history_steps=steps, history_evals=evals)


def form_of(sweep: Sweep, lead: int) -> Form:
    names = ("x", "fun", "aux", "history", "figures")
    return {name: _shapes(getattr(sweep, name), lead) for name in names}


def check_same_form(earlier: Form, form: Form, where: str) -> None:
    for name in earlier:
        if earlier[name] != form.get(name, earlier[name]):
            was, now = (
                ", ".join(f"{name}{path} {shape}" for path, shape in f[name]) for f in (earlier, form)
            )
            way_out = {
                "figures": "Let reduce return the same shapes everywhere. A checkpoint needs the same one.",
                "history": "Let record return the same shapes everywhere.",
            }.get(name, "Pass reduce= to keep figures of one shape.")
            raise ValueError(
                f"Earlier runs of this sweep keep other {'figures' if name == 'figures' else 'shapes'}: "
                f"{was or 'no ' + name:.200}, but {now or 'none':.200} with {where}. {way_out}"
            )


def check_size(run_bytes: int, count: int) -> None:
    way_out = "Pass reduce= to keep a few figures of each run, or sweep a smaller grid or fewer runs."
    limits.refuse_above(run_bytes * count, host_bytes, f"A sweep of {count:,} runs", way_out)


def blank_sweep(part: Sweep, shape: tuple[int, ...]) -> Sweep:
    """Room for runs like these, none of them finished."""
    check_size(limits.tree_bytes(part) // len(part.status), math.prod(shape))
    whole = _blank(dataclasses.replace(part, _paid=None), shape)
    return dataclasses.replace(whole, status=np.full(shape, Status.RUNNING, np.int32))


def with_runs(whole: Sweep, part: Sweep, rows: np.ndarray) -> Sweep:
    """The whole sweep, with these runs written into it. Their status comes last, in case of an interrupt."""
    index = np.unravel_index(rows, np.shape(whole.status))
    left_out: PyTree = {name: None for name in _OPTIONAL if getattr(whole, name) is None} | {
        "status": None,
        "_paid": None,
    }
    stores, structure = flattened(dataclasses.replace(whole, **left_out))

    def written(store: PyTree, leaf: PyTree) -> PyTree:
        if np.ndim(store):
            store = store.astype(np.result_type(store.dtype, _roomy(leaf.dtype)), copy=False)
            store[index] = leaf
        return store

    leaves = map(written, stores, jax.tree.leaves(dataclasses.replace(part, **left_out)))
    paid, status = whole._paid, np.array(whole.status)
    if part._paid is not None:
        paid = paid or _padded(_blank(batches.take(part._paid, np.s_[:, :0]), status.shape), 1)
        size = max(paid.fun.shape[-2], part._paid.fun.shape[-2])
        paid = jax.tree.map(written, _padded(paid, size), _padded(part._paid, size))
    whole = structure.unflatten(leaves)
    status[index] = part.status
    return dataclasses.replace(whole, status=status, _paid=paid)


def _blank(runs: T, shape: tuple[int, ...]) -> T:
    return map_points(lambda leaf: np.zeros(shape + leaf.shape[1:], _roomy(leaf.dtype)), runs)


def _padded(paid: Rows, size: int) -> Rows:
    """The paid rows of each run, filled up to this many with rows that do not count."""
    *lead, n = paid.violation.shape

    def filled(leaf: PyTree, value: int = 0) -> np.ndarray:
        rest = np.full((*lead, size - n, *leaf.shape[len(lead) + 1 :]), value, leaf.dtype)
        return np.concatenate([leaf, rest], axis=len(lead))

    return (
        paid if n == size else jax.tree.map(filled, paid)._replace(violation=filled(paid.violation, NOT_MADE))
    )


def _shapes(tree: PyTree, lead: int) -> list[tuple[str, tuple[int, ...]]]:
    leaves = jax.tree.leaves_with_path(tree)
    return [(jax.tree_util.keystr(path), a.shape[lead:]) for path, a in leaves if getattr(a, "ndim", 0)]


def _blank_run(job: Job) -> Result:
    """One run of zeros, in the form of this job's."""
    assert job.outputs is not None
    facts, count = job.plan.facts, np.zeros(1, np.int32)

    def zeros(shape: tuple[int, ...], dtype: np.dtype = facts.dtype) -> np.ndarray:
        return np.broadcast_to(np.zeros((), dtype), (1, *shape))

    f, violation = zeros((facts.n_agents, facts.n_objectives)), zeros((facts.n_agents,))
    aux = jax.tree.map(lambda leaf: leaf[None], batches.zeros(job.outputs, facts.n_agents).aux)
    rows = decoded_rows(job, Rows(zeros((facts.n_agents, facts.n_variables)), f, violation, aux))
    fields: PyTree = dict.fromkeys(("n_steps", "n_evals", "n_failed", "n_grads", "status"), count)
    if (record := traced_record(job)) is not None:
        history = jax.tree.map(lambda form: zeros((1, *form.shape), form.dtype), record.code.outputs)
        fields |= dict(zip(_HISTORY, (history, count[None], count[None])))
    maximize = tuple(np.flatnonzero(job.plan.signs(facts.n_objectives) < 0).tolist())
    fields |= {"weights": f, "feasible": violation == 0, "names": job.problem.names, "maximize": maximize}
    return Result(**rows._asdict(), **fields, _has_runs=True)


def _without_texts(result: Result) -> Result:
    """JAX can take no strings and no objects."""

    def has_texts(tree: PyTree) -> bool:
        return any(isinstance(a, np.ndarray) and a.dtype.kind in "OU" for a in jax.tree.leaves(tree))

    texts: PyTree = {name: None for name in ("x", "aux") if has_texts(getattr(result, name))}
    return dataclasses.replace(result, **texts, _paid=result._paid and result._paid._replace(**texts))


def _roomy(dtype: np.dtype) -> np.dtype:
    """Later runs may bring longer strings."""
    return np.dtype(object) if dtype.kind == "U" else dtype
