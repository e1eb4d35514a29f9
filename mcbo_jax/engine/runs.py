"""Independent runs, in chunks that suit the cache or fill an accelerator."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from mcbo_jax.engine import limits
from mcbo_jax.engine.devices import by_shards, is_first_cpu, on_mesh
from mcbo_jax.engine.plan import Job, Setup
from mcbo_jax.model.resources import usable_cores
from mcbo_jax.xla.arrays import map_rows, padded
from mcbo_jax.xla.tracing import PyTree, is_traced, namespace

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Runs:
    """How a function of one run is applied. `width` is None for a single run, which has no leading axis."""

    mesh: Mesh | None = None
    width: int | None = None  # runs under one `vmap`
    size: int = 1  # runs in one call
    workers: int = 1  # calls at once
    apart: bool = (
        False  # whether each chunk is one run without a leading axis, as a single run's programs take it
    )

    def lift(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """From `function(setup, own, *shared)` to one whose method and `own` have a row for each run."""
        if self.width is None:
            return on_mesh(self.mesh, function)
        width = self.width

        def chunk(setup: Setup, own: PyTree, *shared: PyTree) -> PyTree:
            def one(row: PyTree) -> PyTree:
                return function(setup._replace(method=row[0]), row[1], *shared)

            def many(rows: PyTree) -> PyTree:
                if width == 1:  # no vmap, which would slow the branches of a large run
                    return lax.map(one, rows)
                return map_rows(jax.vmap(one), width, rows)

            rows = (setup.method, own)
            return many(rows) if self.mesh is None else by_shards(self.mesh.size, many, rows)

        return on_mesh(self.mesh, chunk)

    def split(self, tree: T, n: int) -> list[T]:
        """Chunks of equal size, from n runs; the last run is repeated to fill the last."""
        if self.width is None:
            return [tree]
        if self.apart:
            return [jax.tree.map(lambda leaf, i=i: np.asarray(leaf)[i, ...], tree) for i in range(n)]
        tree = jax.tree.map(
            lambda leaf: padded(leaf if is_traced(leaf) else np.asarray(leaf), self.size), tree
        )
        return [jax.tree.map(lambda leaf, i=i: leaf[i : i + self.size], tree) for i in range(0, n, self.size)]

    def join(self, chunks: list[T], n: int) -> T:
        if self.width is None:
            return chunks[0]
        if self.apart:
            return jax.tree.map(lambda *leaves: np.stack(leaves), *chunks)
        return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves)[:n], *chunks)

    def each(self, function: Callable[..., PyTree], *chunks: list[PyTree]) -> list[PyTree]:
        """Call a program on every chunk. A small program keeps only one core busy, so several run at once."""

        def call(*chunk: PyTree) -> PyTree:
            return jax.block_until_ready(function(*chunk))

        workers = min(self.workers, len(chunks[0]))
        if workers == 1:
            return list(map(call, *chunks))
        # Threads do not inherit JAX's settings, and each would compile a program whose settings differ.
        x64, device = jax.enable_x64.value, jax.default_device.value

        def in_thread(*chunk: PyTree) -> PyTree:
            with jax.enable_x64(x64), jax.default_device(device), jax.transfer_guard("allow"):
                return call(*chunk)

        pool = ThreadPoolExecutor(workers)
        try:
            return list(pool.map(in_thread, *chunks))
        finally:
            pool.shutdown(cancel_futures=True)


def best_width(job: Job) -> int:
    """How many runs to put under one `vmap`."""
    facts, traits = job.plan.facts, job.plan.traits
    if job.device.platform == "cpu":
        return traits.cpu_width
    table = min(facts.n_agents**2, 2**26) * 3 * facts.dtype.itemsize
    room = limits.device_bytes(job.device) / 4
    return int(np.clip(room // (sum(limits.run_bytes(facts, traits)) + table), 1, 1024))


def in_chunks(job: Job, width: int, rounds: int = 1) -> Runs:
    """Calls of `rounds` times `width` runs on each device."""
    if job.mesh is not None:
        return Runs(job.mesh, width, width * rounds * job.mesh.size)
    cores = usable_cores()
    if job.stepwise or is_split(job):
        return Runs(None, 1, 1, 1 if job.stepwise else cores, apart=True)
    return Runs(None, width, width * rounds, cores if job.plan.platform == "cpu" else 1)


def is_split(job: Job) -> bool:
    """Whether a JAX objective is compiled apart from the method, so that an edit of it costs little.

    It depends on the request alone, and not on what is stored, because the two ways may round differently.
    """
    facts, traits = job.plan.facts, job.plan.traits
    is_small = facts.n_agents <= 1024 and facts.n_agents * facts.n_variables <= 2**17
    is_plain = traits.trials is not None and not (traits.gradients or job.stepwise or job.traced)
    return is_small and is_plain and is_first_cpu(job.mesh, job.home)


def arrange(job: Job, n_runs: int | None) -> Runs:
    if n_runs is None:
        return Runs(job.mesh)
    each = -(-n_runs // (1 if job.mesh is None else job.mesh.size))
    chunks = -(-each // best_width(job))
    return in_chunks(job, -(-each // chunks), chunks if job.traced else 1)


def for_each_run(method: T, n: int) -> T:
    return jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, (n, *np.shape(leaf))), method)
