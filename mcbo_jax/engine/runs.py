"""Independent runs, in chunks that suit the cache or fill an accelerator."""

import dataclasses
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from mcbo_jax.core.types import is_traced
from mcbo_jax.engine import limits
from mcbo_jax.engine.devices import by_shards, on_mesh
from mcbo_jax.engine.plan import Job, Setup
from mcbo_jax.model.layout import namespace
from mcbo_jax.xla.arrays import map_rows, padded


@dataclasses.dataclass(frozen=True)
class Runs:
    """How a function of one run is applied. `width` is None for a single run, which has no leading axis."""

    mesh: Mesh | None = None
    width: int | None = None  # runs under one `vmap`
    size: int = 1  # runs in one call

    def lift(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """From `function(setup, own, *shared)` to one whose method and `own` have a row for each run."""
        if self.width is None:
            return on_mesh(self.mesh, function)
        width = self.width

        def chunk(setup: Setup, own: Any, *shared: Any) -> Any:
            def one(row: Any) -> Any:
                return function(setup._replace(method=row[0]), row[1], *shared)

            def many(rows: Any) -> Any:
                if width == 1:  # no vmap, which would slow the branches of a large run
                    return lax.map(one, rows)
                return map_rows(jax.vmap(one), width, rows)

            rows = (setup.method, own)
            return many(rows) if self.mesh is None else by_shards(self.mesh.size, many, rows)

        return on_mesh(self.mesh, chunk)

    def split(self, tree: Any) -> list[Any]:
        """Chunks of equal size; the last run is repeated to fill the last."""
        if self.width is None:
            return [tree]
        n = len(jax.tree.leaves(tree)[0])
        tree = jax.tree.map(
            lambda leaf: padded(leaf if is_traced(leaf) else np.asarray(leaf), self.size), tree
        )
        return [jax.tree.map(lambda leaf, i=i: leaf[i : i + self.size], tree) for i in range(0, n, self.size)]

    def join(self, chunks: list[Any], n: int) -> Any:
        if self.width is None:
            return chunks[0]
        return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves)[:n], *chunks)

    def each(self, function: Callable[..., Any], *chunks: list[Any]) -> list[Any]:
        """Call a program on every chunk. A small program keeps only one core busy, so several run at once."""

        def call(*chunk: Any) -> Any:
            return jax.block_until_ready(function(*chunk))

        workers = min(self.workers, len(chunks[0]))
        if workers == 1:
            return list(map(call, *chunks))
        # Threads do not inherit JAX's settings, and each would compile a program whose settings differ.
        x64, device = jax.enable_x64.value, jax.default_device.value

        def in_thread(*chunk: Any) -> Any:
            with jax.enable_x64(x64), jax.default_device(device):
                return call(*chunk)

        pool = ThreadPoolExecutor(workers)
        try:
            return list(pool.map(in_thread, *chunks))
        finally:
            pool.shutdown(cancel_futures=True)

    @property
    def workers(self) -> int:
        if self.mesh is not None or jax.default_backend() != "cpu":
            return 1
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def best_width(job: Job, mesh: Mesh | None) -> int:
    """How many runs to put under one `vmap`."""
    plan, method = job.plan, job.setup.method
    if (jax.default_backend() if mesh is None else mesh.devices.flat[0].platform) == "cpu":
        return method._cpu_width(plan.n_agents, plan.layout.size)
    table = min(plan.n_agents**2, 2**26) * 3 * plan.dtype.itemsize
    needed = sum(limits.run_bytes(method, plan.n_agents, plan.layout.size, 2, plan.dtype)) + table
    return int(np.clip(limits.device_bytes() / 4 // needed, 1, 1024))


def arrange(job: Job, n_runs: int | None, mesh: Mesh | None, traced: bool) -> Runs:
    if n_runs is None:
        return Runs(mesh)
    if job.plan.objective is None:  # in lock-step, so that an executor gets all the points at once
        return Runs(None, n_runs, n_runs)
    each = -(-n_runs // _count(mesh))
    chunks = -(-each // best_width(job, mesh))
    width = -(-each // chunks)
    return Runs(mesh, width, width * _count(mesh) * (chunks if traced else 1))


def for_each_run(method: Any, n: int) -> Any:
    return jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, (n,)), method)
