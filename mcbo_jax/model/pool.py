"""Calls of a Python objective under an executor: their order, their time limits, and their errors."""

import concurrent.futures as cf
import contextlib
import dataclasses
import math
import os
import tempfile
import time
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from mcbo_jax.xla.tracing import PyTree

T = TypeVar("T")
_PATIENCE = 10  # in timeouts, how long to wait for a worker when all are held by late calls
_LATE: weakref.WeakKeyDictionary[cf.Executor, list[cf.Future]] = weakref.WeakKeyDictionary()


def workers(executor: cf.Executor) -> int:
    return getattr(executor, "_max_workers", None) or 4 * (os.cpu_count() or 1)


@dataclasses.dataclass(frozen=True)
class _Stamped:
    """Marks its start with a file, because a process pool calls a future running while it still waits."""

    fun: Callable[..., PyTree]
    stamp: Path

    def __call__(self, *arguments: PyTree) -> PyTree:
        with contextlib.suppress(OSError):
            self.stamp.touch()
        return self.fun(*arguments)


def run_all(
    executor: cf.Executor,
    fun: Callable[..., PyTree],
    calls: Sequence[tuple[PyTree, ...]],
    read: Callable[[int, PyTree], T],
    timeout: float | None,
    deadline: float,
) -> dict[int, T | None]:
    """`read(i, fun(*calls[i]))` by i: None for a late call, and no entry if the deadline cut it off."""
    in_threads = isinstance(executor, cf.ThreadPoolExecutor)
    stamped = timeout is not None and isinstance(executor, cf.ProcessPoolExecutor)
    futures: list[cf.Future] = []

    def cancel_all() -> None:
        for future in futures:
            future.cancel()

    def after(future: cf.Future) -> None:
        if not future.cancelled() and future.exception() is not None:
            failed.append(future)
            cancel_all()

    failed: list[cf.Future] = []
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        if stamped
        else contextlib.nullcontext("") as stamps
    ):
        try:
            for i, arguments in enumerate(calls):
                if in_threads:  # read in the worker, before its next call can overwrite a buffer
                    futures.append(executor.submit(lambda i=i: read(i, fun(*calls[i]))))  # type: ignore[misc]
                else:
                    futures.append(
                        executor.submit(_Stamped(fun, Path(stamps, str(i))) if stamped else fun, *arguments)
                    )
                if hasattr(futures[i], "add_done_callback"):
                    futures[i].add_done_callback(after)
                if failed:
                    break

            def has_begun(i: int) -> bool:
                return futures[i].running() and (not stamped or Path(stamps, str(i)).exists())

            late = _wait(executor, futures, has_begun, timeout or math.inf, deadline, failed)
            if failed:
                failed[0].result()
            cut = {
                i for i, future in enumerate(futures) if isinstance(future, cf.Future) and not future.done()
            }
            return {
                i: None if i in late else future.result() if in_threads else read(i, future.result())
                for i, future in enumerate(futures)
                if i in late or i not in cut
            }
        finally:
            cancel_all()


def _wait(
    executor: cf.Executor,
    futures: list[cf.Future],
    has_begun: Callable[[int], bool],
    timeout: float,
    deadline: float,
    failed: list[cf.Future],
) -> set[int]:
    """Wait until each call has ended or is late, one has raised, or the deadline has come."""
    waiting = {future: i for i, future in enumerate(futures) if isinstance(future, cf.Future)}
    begun: dict[int, float] = {}
    late, active = set(), time.monotonic()
    while waiting and not failed and (now := time.monotonic()) < deadline:
        for future, i in list(waiting.items()) if timeout < math.inf else ():
            if not future.done() and has_begun(i):
                active = now
                if now - begun.setdefault(i, now) > timeout:
                    late.add(waiting.pop(future))
                    _LATE[executor] = [f for f in _LATE.get(executor, []) if not f.done()] + [future]
        if now - active > _PATIENCE * max(timeout, 1) and _all_held(executor):
            raise TimeoutError(
                "Every worker of the executor is held by a call that passed its timeout and has not ended. "
                "Let fun end its own work, as with subprocess.run(..., timeout=), or add workers."
            )
        done = cf.wait(waiting, min(timeout / 20, deadline - now, 0.2), cf.FIRST_EXCEPTION).done
        for future in done:
            del waiting[future]
            if not future.cancelled() and future.exception() is not None:
                failed.append(future)
    return late


def _all_held(executor: cf.Executor) -> bool:
    return sum(not future.done() for future in _LATE.get(executor, [])) >= workers(executor)
