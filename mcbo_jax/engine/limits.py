"""Refusing what cannot fit in memory, before anything is allocated."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np


class TooLargeError(MemoryError, ValueError):
    """A request that would not fit. It is caught as either of its bases."""


def host_bytes() -> float:
    """The machine's memory, or the container's share of it."""
    sizes = [np.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(sizes)


def device_bytes() -> float:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or host_bytes()


def refuse_above(needed: float, available: float, what: str, way_out: str) -> None:
    if needed > available:
        raise TooLargeError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, "
            f"but there are {available / 2**30:,.1f} GiB. {way_out}"
        )


def run_bytes(method: Any, n: int, d: int, m: int, dtype: Any) -> tuple[int, int]:
    """What one run keeps, and what it needs on top while it takes a step."""
    kept, working = method._rows(n)
    row = (d + m + 2) * np.dtype(dtype).itemsize
    return kept * row, working * row


def check_runs(method: Any, n: int, d: int, m: int, dtype: Any, n_runs: int = 1) -> None:
    kept, working = run_bytes(method, n, d, m, dtype)
    what = f"{n:,} agents with {d:,} variables" + (f" in each of {n_runs:,} runs" if n_runs > 1 else "")
    way_out = "Lower n_runs, or use sweep with reduce=." if n_runs > 1 else "Lower n_agents."
    refuse_above(kept * (2 * n_runs if n_runs > 1 else 1) + working, device_bytes(), what, way_out)


def tree_bytes(tree: Any) -> int:
    return sum(int(leaf.size) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def check_history(entry_bytes: int, entries: int) -> None:
    way_out = "Raise record_every, or let record return less."
    refuse_above(2 * entry_bytes * entries, host_bytes(), f"A history of {entries:,} entries", way_out)
