"""Calls of a Python objective that are under way: in this thread, or under an executor."""

import abc
import collections
import concurrent.futures as cf
import contextlib
import dataclasses
import math
import os
import queue
import shutil
import tempfile
import time
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from mcbo_jax.host import reach
from mcbo_jax.host.remote import Entropies, InExecutor, ModulesFile
from mcbo_jax.problem.evaluation import Values
from mcbo_jax.xla.compiler import callers_settings, with_callers_settings
from mcbo_jax.xla.placement import as_the_caller_set
from mcbo_jax.xla.tracing import PyTree

_PATIENCE = 10  # in timeouts, how long to wait for a worker when all are held by late calls
_LATE: weakref.WeakKeyDictionary[cf.Executor, list[cf.Future]] = weakref.WeakKeyDictionary()


class Call(NamedTuple):
    ticket: PyTree  # by which the caller knows it
    arguments: tuple[PyTree, ...]
    read: Callable[[PyTree], Values]  # for what `fun` returns


class Pool(abc.ABC):
    """A way to run calls. Those that have ended go to `finished`, with None for a failure."""

    def __init__(self, fun: Callable[..., PyTree]) -> None:
        self.fun = fun
        self.finished: list[tuple[Call, Values | None]] = []
        self._error: BaseException | None = None

    @abc.abstractmethod
    def submit(self, call: Call) -> None: ...

    @abc.abstractmethod
    def wait(self, until: float, for_all: bool) -> None:
        """Wait until one call has ended, or all have, or the monotonic clock has reached `until`.

        It raises the first error of any call.
        """

    def collect(self) -> None:  # noqa: B027
        """Take in the calls that have ended by now, without waiting. An error is kept for `wait`."""

    def close(self) -> None:  # noqa: B027
        """Give up the calls that have not ended."""

    @contextlib.contextmanager
    def _keeping_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._error = self._error or error

    def _raise_any_error(self) -> None:
        if self._error is not None:
            raise self._error


class SerialPool(Pool):
    def __init__(self, fun: Callable[..., PyTree]) -> None:
        super().__init__(fun)
        self._calls: collections.deque[Call] = collections.deque()

    def submit(self, call: Call) -> None:
        self._calls.append(call)

    def wait(self, until: float, for_all: bool) -> None:
        with as_the_caller_set():
            while self._calls:
                call = self._calls.popleft()
                self.finished.append((call, call.read(self.fun(*call.arguments))))
                if not for_all or time.monotonic() > until:
                    return


class ExecutorPool(Pool):
    def __init__(self, fun: Callable[..., PyTree], executor: cf.Executor, timeout: float | None) -> None:
        super().__init__(fun)
        self._executor, self._timeout = executor, timeout or math.inf
        self._in_threads = isinstance(executor, cf.ThreadPoolExecutor)
        self.fun = with_callers_settings(fun) if self._in_threads else fun
        self._calls: dict[cf.Future, Call] = {}
        self._ended: queue.SimpleQueue[cf.Future] = queue.SimpleQueue()
        self._begun: dict[cf.Future, float] = {}
        self._active = time.monotonic()  # when a call was last seen to run
        self._stamps: dict[cf.Future, Path] = {}
        self._folder = None if self._in_threads else Path(tempfile.mkdtemp())
        self._count = 0
        if self._folder is not None:
            found = reach.survey(fun)
            self._entropies, self._remote = Entropies(found), InExecutor(fun, callers_settings())
            # An initializer, or another kind of executor, may well prepare each process's modules itself.
            if (
                isinstance(executor, cf.ProcessPoolExecutor)
                and getattr(executor, "_initializer", None) is None
            ):
                modules = ModulesFile.written(self._folder / "modules", found)
                self._remote = dataclasses.replace(self._remote, modules=modules)

    def submit(self, call: Call) -> None:
        if self._error is not None:
            return
        fun, self._count = self.fun, self._count + 1
        # Other executors call a future running while it still waits, so a call marks its start with a file.
        stamp = self._folder / str(self._count) if self._folder and self._timeout < math.inf else None
        try:
            if self._in_threads:  # read in the worker, before its next call can overwrite a buffer
                future = self._executor.submit(lambda: call.read(fun(*call.arguments)))
            else:
                fun = dataclasses.replace(
                    self._remote, stamp=stamp, entropy=self._entropies.of(call.arguments)
                )
                future = self._executor.submit(fun, *call.arguments)
        except cf.BrokenExecutor as error:
            self._error = error
            self._calls[cf.Future()] = call
            return
        self._calls[future] = call
        if stamp is not None:
            self._stamps[future] = stamp
        if isinstance(future, cf.Future):
            future.add_done_callback(self._on_end)
        else:
            self._ended.put(future)

    def _on_end(self, future: cf.Future) -> None:
        """Note that a call has ended.

        This runs in the executor's thread, so that no call begins after an error.
        """
        if future in self._calls and not future.cancelled() and (error := future.exception()) is not None:
            self._error = self._error or error
            self._cancel()
        self._ended.put(future)

    def _cancel(self) -> None:
        # A broken pool is failing its futures, and in Python 3.11 it hangs if one is cancelled meanwhile.
        if not isinstance(self._error, cf.BrokenExecutor):
            for future in list(self._calls):
                getattr(future, "cancel", bool)()

    def wait(self, until: float, for_all: bool) -> None:
        while self._error is None and self._calls and (for_all or not self.finished):
            with contextlib.suppress(queue.Empty):
                self._take(
                    self._ended.get(timeout=max(min(until - time.monotonic(), self._timeout / 20, 0.2), 0))
                )
            self.collect()
            if self._timeout < math.inf:
                self._drop_late()
            if time.monotonic() >= until:
                break
        if self._error is not None:
            self.collect()
            if isinstance(self._error, cf.BrokenExecutor):
                in_flight = list(self._calls.values())[: workers_of(self._executor) + 1]
                points = [call.arguments[0] for call in in_flight]
                self._error.add_note(
                    f"A worker died. The points in flight were {points!s:.2000}. "
                    "With workers= in place of the executor, a crash costs only its own evaluation."
                )
            raise self._error

    def collect(self) -> None:
        while not self._ended.empty():
            with self._keeping_errors():
                self._take(self._ended.get())

    def _take(self, future: cf.Future) -> None:
        if (call := self._calls.get(future)) is None:  # it was late
            return
        if isinstance(future, cf.Future) and (future.cancelled() or future.exception() is not None):
            self._error = self._error or RuntimeError(
                "The executor cancelled a call, as it does when it is shut down. Keep it open until the run "
                "ends, or go on with another one and resume=error.result."
            )
            return
        self.finished.append((call, future.result() if self._in_threads else call.read(future.result())))
        del self._calls[future]
        self._begun.pop(future, None)
        self._active = time.monotonic()
        if (stamp := self._stamps.pop(future, None)) is not None:
            stamp.unlink(missing_ok=True)

    def _drop_late(self) -> None:
        now, late = time.monotonic(), _LATE.setdefault(self._executor, [])
        for future in list(self._calls):
            is_running = self._stamps[future].exists if self._folder else future.running
            has_begun = future in self._begun or is_running()
            if has_begun and not future.done():
                self._active = now
                if now - self._begun.setdefault(future, now) > self._timeout:
                    self.finished.append((self._calls.pop(future), None))
                    late.append(future)
        late[:] = [future for future in late if not future.done()]
        if now - self._active > _PATIENCE * max(self._timeout, 1) and len(late) >= workers_of(self._executor):
            raise TimeoutError(
                "Every worker of the executor is held by a call that passed its timeout and has not ended. "
                "Pass workers= in place of the executor, or let fun end its own work."
            )

    def close(self) -> None:
        self._cancel()
        self._calls.clear()
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)


def workers_of(executor: cf.Executor) -> int:
    if hasattr(executor, "_client"):  # Dask's
        with contextlib.suppress(Exception):
            return max(sum(executor._client.nthreads().values()), 1)
    return getattr(executor, "_max_workers", None) or 4 * (os.cpu_count() or 1)
