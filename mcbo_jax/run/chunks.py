"""Independent runs, in chunks that suit the cache or fill an accelerator. A program takes one chunk."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from mcbo_jax.kernel.batching import Batching
from mcbo_jax.problem import batches
from mcbo_jax.problem.objective import Objective
from mcbo_jax.run import heavy, limits
from mcbo_jax.run.job import Job, Mode
from mcbo_jax.run.machine import usable_cores
from mcbo_jax.xla.arrays import padded
from mcbo_jax.xla.compiler import with_callers_settings
from mcbo_jax.xla.lapack import may_wait_for_threads
from mcbo_jax.xla.tracing import AnyArray, PyTree, is_traced, namespace

T = TypeVar("T")
_MOST_ROUNDS = 8  # batches in one call of a program, which saves Python's time for the others


class Chunks(NamedTuple):
    """If there are several runs but `batching` has no width, each chunk is one run without a leading axis."""

    n_runs: int | None = None  # None for a single run, which has no leading axis
    batching: Batching = Batching()
    size: int = 1  # the runs in a chunk
    threads: int = 1  # how many chunks run at once

    @property
    def lead(self) -> int:
        """The number of leading axes of a result."""
        return int(self.n_runs is not None)

    def split(self, tree: T) -> list[T]:
        """Chunks of equal size. The last run is repeated to fill the last one."""
        if self.n_runs is None:
            return [tree]
        tree = jax.tree.map(lambda leaf: padded(namespace(leaf).asarray(leaf), self.size), tree)
        if self.batching.width is None:
            return [batches.take(tree, (i, ...)) for i in range(self.n_runs)]
        return [batches.take(tree, slice(i, i + self.size)) for i in range(0, self.n_runs, self.size)]

    def join(self, chunks: Sequence[T]) -> T:
        if self.n_runs is None:
            return chunks[0]
        if self.batching.width is None:
            return stacked(chunks)
        return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves)[: self.n_runs], *chunks)

    def each(self, function: Callable[..., T], *chunks: Sequence[PyTree]) -> list[T]:
        """Call a program on every chunk. A small program keeps only one core busy, so several run at once."""
        if (threads := min(self.threads, len(chunks[0]))) == 1:
            return [_finished(function(*chunk)) for chunk in zip(*chunks)]
        device = jax.default_device.value

        @with_callers_settings  # or each thread would compile a program whose settings differ
        def in_thread(*chunk: PyTree) -> T:
            with jax.default_device(device), jax.transfer_guard("allow"):
                return _finished(function(*chunk))

        pool = ThreadPoolExecutor(threads)
        try:
            return list(pool.map(in_thread, *chunks))
        finally:
            pool.shutdown(cancel_futures=True)


def _finished(outputs: T) -> T:
    """Wait for a program. JAX takes tracers too, but prints the whole jaxpr into an error for each."""
    return outputs if is_traced(outputs) else jax.block_until_ready(outputs)


def for_each_run(tree: T, n_runs: int | None) -> T:
    """The same tree for every run, along a leading axis if there are several."""
    lead = () if n_runs is None else (n_runs,)
    return jax.tree.map(lambda leaf: namespace(leaf).tile(leaf, lead + (1,) * np.ndim(leaf)), tree)


def stacked(trees: Sequence[PyTree], fill: int = 0) -> PyTree:
    """Stack the trees of several runs in NumPy. Tables that are shorter, or None, are padded with `fill`."""
    model = next((tree for tree in trees if tree is not None), None)

    def stack(*leaves: AnyArray) -> np.ndarray:
        if len(set(map(np.shape, leaves))) == 1:
            return np.stack(leaves)
        shape = len(leaves), max(map(len, leaves)), *leaves[0].shape[1:]
        whole = np.full(shape, fill, np.result_type(*leaves))
        for row, leaf in zip(whole, leaves):
            row[: len(leaf)] = leaf
        return whole

    return jax.tree.map(stack, *(batches.take(model, slice(0)) if tree is None else tree for tree in trees))


def chunks_for(job: Job, *, fixed_width: bool = False, has_large_args: bool = False) -> Chunks:
    """How to divide a job's runs. With `fixed_width`, no bit of a run on a CPU depends on how many there are.

    An accelerator's batch is so wide that a few runs would be mostly padding, so it always fits the runs.
    """
    is_cpu = job.device.platform == "cpu"
    n_runs, mesh = job.controls.n_runs, job.mesh
    if n_runs is None:
        return Chunks(None, Batching(mesh))
    if job.mode is Mode.HOST:
        return Chunks(n_runs)
    width = 1 if has_large_args and is_cpu else _best_width(job)
    threads = usable_cores() if mesh is None and job.plan.platform == "cpu" else 1
    if isinstance(objective := job.setup.objective, Objective):
        if may_wait_for_threads([each.code.jaxpr for each in objective.traces]):
            threads = max(threads // 2, 1)
        rows = heavy.rows_at_once(job.plan)
        width = max(heavy.fitting_rows(objective, job.plan, job.device, width * rows) // rows, 1)
        threads = int(np.clip((objective.chunk_size or np.inf) / (width * rows), 1, threads))
    if width == 1 and mesh is None and not job.is_traced:
        return Chunks(n_runs, threads=threads)
    rounds, devices = 1, 1 if mesh is None else mesh.size
    if not (fixed_width and is_cpu):
        each = -(-n_runs // devices)
        n_batches = -(-each // width)
        if job.is_traced:
            rounds = n_batches
        elif is_cpu:  # each thread still gets several chunks, so that all end at about the same time
            rounds = int(np.clip(n_batches // (4 * threads), 1, _MOST_ROUNDS))
        n_chunks = -(-n_batches // (rounds * threads)) * threads
        width = -(-each // (n_chunks * rounds))
    return Chunks(n_runs, Batching(mesh, width), width * devices * rounds, threads)


def _best_width(job: Job) -> int:
    """How many runs to put under one `vmap`."""
    facts = job.plan.facts
    if job.device.platform == "cpu":
        return job.method._footprint_for(facts).cpu_width
    table = min(facts.n_agents**2, 2**26) * 3 * facts.dtype.itemsize  # what any method might compare
    room = limits.device_bytes(job.device) / 4
    return int(np.clip(room // (sum(limits.run_bytes(job.plan, job.method, job.device)) + table), 1, 1024))
