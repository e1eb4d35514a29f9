"""The runs of a sweep, in rounds, and what is kept of them."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.engine import limits
from mcbo_jax.engine.engine import Output
from mcbo_jax.engine.plan import Job
from mcbo_jax.engine.programs import precision
from mcbo_jax.engine.result import Result, Status
from mcbo_jax.engine.runs import best_width, in_chunks
from mcbo_jax.engine.stepwise import StepwiseEngine
from mcbo_jax.engine.sweep_result import Axes, Identity, Sweep
from mcbo_jax.methods.base import Method
from mcbo_jax.methods.settings import unchecked_replace
from mcbo_jax.model.digest import digest
from mcbo_jax.model.layout import map_points
from mcbo_jax.model.resources import host_bytes
from mcbo_jax.solve.drive import drive
from mcbo_jax.solve.host_run import HostRun
from mcbo_jax.solve.run import Run, make_engine
from mcbo_jax.storage.origin import checksum, has_other_args, origin_of
from mcbo_jax.storage.witness import check_same_function
from mcbo_jax.xla.tracing import PyTree, Table

_ROUND_SECONDS, _ROUND_BYTES = 1.0, 2**26
_POINTS = ("x", "fun", "weights", "feasible", "violation", "history", "history_steps", "aux", "noise")


class Grid:
    """A `Work` whose unit is the run."""

    unit = "run"

    def __init__(
        self,
        job: Job,
        axes: Axes,
        n_runs: int,
        key: Table,
        output: Output,
        reduce: Callable[[Result], PyTree] | None,
    ) -> None:
        self._job, self._axes, self._key, self._output, self._reduce = job, axes, key, output, reduce
        self._shape = (*(len(values) for _, values in axes), n_runs)
        self.done, self.total = 0, math.prod(self._shape)
        facts = job.plan.facts
        self._run_bytes = 32 + (
            facts.n_agents * (facts.n_variables + 5) * facts.dtype.itemsize if reduce is None else 0
        )
        _check_size(self._run_bytes, self.total)
        # The width depends on the problem alone, so that no bit of a run depends on the size of the sweep.
        self._runs = in_chunks(job, 1 if job.stepwise else best_width(job))
        self._reducer = reduce and jax.jit(jax.vmap(lambda result: jax.tree.map(jnp.asarray, reduce(result))))
        self._origin = origin_of(job, key)
        settings = facts.n_agents, job.n_steps, job.setup.tol, output.every, reduce is None
        request = checksum(str(self._origin[:2].tolist()), job.setup.box, *settings)
        self._identity = Identity(request, tuple(self._origin[2:].tolist()))
        self._whole: Sweep | None = None

    def go_on_from(self, saved: Result | None) -> None:
        if saved is None:
            return
        ours = self._axes, self._shape, self._identity.request
        if (
            not isinstance(saved, Sweep)
            or (saved._axes, np.shape(saved.status), saved._identity.request) != ours
        ):
            raise ValueError(
                "The checkpoint holds another sweep: its grid, n_runs, problem, method, "
                "key or budget differs. "
                "Pass the same arguments, or another path."
            )
        if has_other_args(saved._identity.args, self._identity.args[0]):
            raise ValueError(
                "The checkpoint holds another sweep, with other args. Pass the same, or another path."
            )
        check_same_function(self._job, saved._identity.witness, saved.run(*[0] * len(self._shape)))
        self._whole, self.done = saved, saved.n_done
        self._identity = dataclasses.replace(self._identity, witness=saved._identity.witness)

    def is_over(self) -> bool:
        return self.done == self.total

    def piece_seconds(self) -> float:
        return _ROUND_SECONDS

    def advance(self, size: int) -> int:
        runs, plan = self._runs, self._job.plan
        at_once = runs.size * runs.workers
        most = (
            1
            if self._job.stepwise
            else _ROUND_BYTES // (at_once * limits.run_bytes(plan.facts, plan.traits)[0])
        )
        size = max(1, min(size, most))
        rows = np.arange(self.done, min(self.total, self.done + size * at_once))
        self._whole = _stored(self._whole, self._summary(self._solved(rows)), rows, self._shape)
        self.done += len(rows)
        return size

    def close(self) -> None:
        """Do nothing, since each round ends its own calls."""

    def result(self, early: Status | None = None) -> Sweep:
        assert self._whole is not None
        self._whole.status.reshape(-1)[self.done :] = Status.RUNNING  # type: ignore[index]
        identity = dataclasses.replace(self._identity, args=(self._identity.args[0], digest(self._job.args)))
        return dataclasses.replace(self._whole, _axes=self._axes, n_done=self.done, _identity=identity)

    def partial_result(self) -> Sweep | None:
        return self.result() if self.done else None

    def _solved(self, rows: np.ndarray) -> Result:
        job, every = self._job, self._output.every
        *places, numbers = np.unravel_index(rows, self._shape)

        def vary(methods: Method) -> Method:
            for (name, values), place in zip(self._axes, places):
                methods = changed(
                    methods, name, np.array(values, job.plan.facts.dtype)[place], unchecked_replace
                )
            return methods

        numbers = numbers.astype(np.uint32)
        if job.stepwise:
            stepwise = StepwiseEngine(job, self._runs, len(rows), self._output, vary)
            work = HostRun(stepwise, stepwise.first_states(self._key, self._origin, numbers))
            return _with_full_history(drive(work, None), job.n_steps, every)
        engine = make_engine(job, self._runs, len(rows), self._output, vary)
        if self._reduce is None:
            _check_size(self._run_bytes + engine.entry_bytes * (job.n_steps // every + 1), self.total)
        run = Run(engine, lambda: engine.start(self._key, self._origin, numbers))
        return _with_full_history(drive(run, job.mesh), job.n_steps, every)

    def _summary(self, result: Result) -> Sweep:
        """What the sweep keeps of some runs."""
        if self._identity.witness is None and result.state is not None:
            witness = jax.tree.map(lambda leaf: np.asarray(leaf)[0], result.state.witness)
            self._identity = dataclasses.replace(self._identity, witness=witness)
        result = dataclasses.replace(result, state=None)
        if self._reducer is None:
            return Sweep(**vars(result))
        n = len(result.status)
        texts: dict[str, PyTree] = {
            name: None for name in ("x", "aux") if not _is_numeric(getattr(result, name))
        }  # JAX cannot take those
        with precision(self._job.plan.facts.dtype):
            runs = dataclasses.replace(self._runs, apart=False)
            chunks = [self._reducer(chunk) for chunk in runs.split(dataclasses.replace(result, **texts), n)]
        return Sweep(**{**vars(result), **dict.fromkeys(_POINTS)}, figures=runs.join(chunks, n))


def changed(settings: PyTree, name: str, value: np.ndarray, replace: Callable[..., PyTree]) -> PyTree:
    first, _, rest = name.partition(".")
    return replace(
        settings, **{first: changed(getattr(settings, first), rest, value, replace) if rest else value}
    )


def _is_numeric(tree: PyTree) -> bool:
    return all(
        np.asarray(leaf).dtype.kind not in "OU"
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, np.ndarray)
    )


def _check_size(run_bytes: int, count: int) -> None:
    way_out = "Pass reduce= to keep a few figures of each run, or sweep a smaller grid or fewer runs."
    limits.refuse_above(run_bytes * count, host_bytes, f"A sweep of {count:,} runs", way_out)


def _with_full_history(result: Result, n_steps: int, every: int) -> Result:
    """Runs that stopped early repeat their last entry, so that all have one length."""
    if result.history_steps is None:
        return result
    steps = np.arange(0, n_steps + 1, every, dtype=np.int32)
    rows = np.minimum(np.arange(len(steps)), result.history_steps.shape[1] - 1)
    history = jax.tree.map(lambda leaf: leaf[:, rows], result.history)
    return dataclasses.replace(result, history=history, history_steps=np.tile(steps, (len(result.status), 1)))


def _stored(whole: Sweep | None, part: Sweep, rows: np.ndarray, shape: tuple[int, ...]) -> Sweep:
    if whole is None:
        _check_size(limits.tree_bytes(part) // len(rows), math.prod(shape))
        whole = map_points(lambda leaf: np.zeros(shape + leaf.shape[1:], _roomy(leaf.dtype)), part)
    assert whole is not None
    if whole.noise is None:  # a file of version 3 has none
        part = dataclasses.replace(part, noise=None)
    forms = [
        [
            (jax.tree_util.keystr(path), np.shape(leaf)[lead:])
            for path, leaf in jax.tree.leaves_with_path(tree)
        ]
        for tree, lead in ((whole, len(shape)), (part, 1))
    ]
    if forms[0] != forms[1]:
        raise ValueError(
            "Earlier runs of this sweep kept other figures. Pass the same reduce, or a new checkpoint."
        )
    for store, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part)):
        if np.ndim(store):
            store[np.unravel_index(rows, shape)] = leaf
    return whole


def _roomy(dtype: np.dtype) -> np.dtype:
    """Later runs may bring longer strings."""
    return np.dtype(object) if dtype.kind == "U" else dtype
