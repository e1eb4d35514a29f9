"""The library's own worker processes.

Each makes one call at a time, so a crash or a hang costs only that call.
"""

import collections
import contextlib
import dataclasses
import functools
import math
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from typing import BinaryIO, cast

import cloudpickle
import jax

from mcbo_jax.host import reach, worker
from mcbo_jax.host.pool import Call, Pool
from mcbo_jax.host.remote import Entropies
from mcbo_jax.run.machine import usable_cores
from mcbo_jax.xla.compiler import SHARED_SETTINGS
from mcbo_jax.xla.tracing import PyTree

_MOST_LOSSES = 20  # if so many calls crash or hang before any has returned, the run ends
_THREADS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class WorkerTracebackError(Exception):
    """Holds the traceback of an exception in a worker, as its cause."""


@dataclasses.dataclass(eq=False)
class _Worker:
    process: subprocess.Popen
    outbox: queue.SimpleQueue[bytes | None]
    call: Call | None = None
    begun: float = math.inf


class ProcessPool(Pool):
    def __init__(self, fun: Callable[..., PyTree], size: int, timeout: float | None) -> None:
        super().__init__(fun)
        found, code = reach.survey(fun), _pickled("fun", fun)
        self._code = _pickled("fun", functools.partial(reach.in_worker, reach.packed(found.attributes), code))
        self._timeout, self._entropies = timeout or math.inf, Entropies(found)
        self._environment = worker_environment(size)
        self._guard: subprocess.Popen | None = None
        self._workers: list[_Worker] = []
        self._inbox: queue.SimpleQueue[tuple[_Worker, bytes | None]] = queue.SimpleQueue()
        self._losses: collections.Counter[str] = collections.Counter()
        self._has_returned = False

    def submit(self, call: Call) -> None:
        if self._error is not None:
            return
        request = _pickled("a point or args", (self._entropies.of(call.arguments), *call.arguments))
        idle = next((each for each in self._workers if each.call is None), None) or self._started()
        idle.call, idle.begun = call, math.inf
        idle.outbox.put(request)

    def wait(self, until: float, for_all: bool) -> None:
        self._raise_any_error()
        while any(each.call for each in self._workers) and (for_all or not self.finished):
            soonest = min(until, *(each.begun + self._timeout for each in self._workers))
            with contextlib.suppress(queue.Empty):
                self._hear(*self._inbox.get(timeout=min(max(soonest - time.monotonic(), 0), 0.5)))
            self.collect()
            self._raise_any_error()
            for each in list(self._workers):
                if each.process.poll() is not None:  # a child of its own may still hold its pipe open
                    _kill(each.process)
                elif time.monotonic() - each.begun > self._timeout:
                    self._lose(each, f"passed the timeout of {self._timeout:g} s")
            if not self._has_returned and self._losses.total() >= _MOST_LOSSES:
                raise RuntimeError(self._complaint())
            if time.monotonic() >= until:
                return

    def collect(self) -> None:
        while not self._inbox.empty():
            with self._keeping_errors():
                self._hear(*self._inbox.get())

    def close(self) -> None:
        workers, self._workers = self._workers, []
        for each in workers:
            _kill(each.process)
            each.outbox.put(None)
        if self._guard is not None:
            self._guard.kill()
            self._guard.communicate()
            self._guard = None
        if not self._has_returned and 0 < self._losses.total() < _MOST_LOSSES:
            warnings.warn(self._complaint(), stacklevel=2)

    def _complaint(self) -> str:
        causes = ", and ".join(f"{count} {cause}" for cause, count in self._losses.items())
        return f"No call of fun has returned: {causes}. Try fun at one point by itself, or raise timeout."

    def _hear(self, sender: _Worker, message: bytes | None) -> None:
        if sender not in self._workers:
            return
        if message is None or sender.call is None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                sender.process.wait(1)
            self._lose(sender, f"crashed with the exit code {sender.process.returncode}")
            return
        kind, *content = pickle.loads(message)
        if kind == "begun":
            sender.begun = time.monotonic()
            return
        call, sender.call, sender.begun, self._has_returned = sender.call, None, math.inf, True
        if kind == "raised":
            self._error = self._error or _rebuilt(*content)
        else:
            self.finished.append((call, call.read(content[0])))

    def _lose(self, lost: _Worker, cause: str) -> None:
        _kill(lost.process)
        lost.outbox.put(None)
        self._workers.remove(lost)
        self._tell_guard()
        if lost.call is not None:
            self._losses[cause] += 1
            self.finished.append((lost.call, None))

    def _tell_guard(self) -> None:
        """Give the present workers to the process that ends them if this one is killed."""
        messages: list[object] = [[each.process.pid for each in self._workers]]
        if self._guard is None:
            command = [sys.executable, "-P", "-S", worker.__file__, "guard"]
            self._guard = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
            messages.insert(0, sys.path)
        with contextlib.suppress(OSError):
            for message in messages:
                worker.send(cast(BinaryIO, self._guard.stdin), pickle.dumps(message))

    def _started(self) -> _Worker:
        output = os.dup(1) if os.name == "posix" else 2
        try:
            process = subprocess.Popen(
                [sys.executable, "-P", worker.__file__, str(output)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=self._environment,
                pass_fds=[output] if os.name == "posix" else [],
                start_new_session=True,  # so that all that it starts can be ended with it
            )
        finally:
            if os.name == "posix":
                os.close(output)
        self._workers.append(new := _Worker(process, queue.SimpleQueue()))
        self._tell_guard()
        new.outbox.put(pickle.dumps(sys.path))
        new.outbox.put(self._code)
        for target in (self._write, self._read):
            threading.Thread(target=target, args=(new,), daemon=True).start()
        return new

    def _write(self, to: _Worker) -> None:
        with contextlib.suppress(OSError), cast(BinaryIO, to.process.stdin) as file:
            while (message := to.outbox.get()) is not None:
                worker.send(file, message)

    def _read(self, sender: _Worker) -> None:
        with cast(BinaryIO, sender.process.stdout) as file:
            while (message := worker.receive(file)) is not None:
                self._inbox.put((sender, message))
        self._inbox.put((sender, None))


def _pickled(name: str, value: object) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise TypeError(
            f"workers must send {name} to other processes, but it cannot be pickled ({error}). "
            "Open files and locks inside fun, or pass executor=ThreadPoolExecutor(n) as well."
        ) from error


def _rebuilt(form: PyTree, trace: str) -> BaseException:
    error: PyTree = form
    if isinstance(form, tuple):
        error = form[0].__new__(form[0])
        error.args = form[1]
        error.__dict__.update(form[2])
    error.__cause__ = WorkerTracebackError(f"in a worker process\n{trace}")
    return error


def _kill(process: subprocess.Popen) -> None:
    if getattr(process, "is_ended", False):  # its number may belong to another by now
        return
    worker.kill_with_children(process.pid, has_ended=process.poll() is not None)
    process.kill()
    process.wait()
    process.is_ended = True  # type: ignore[attr-defined]


def worker_environment(n_workers: int) -> dict[str, str]:
    """The variables for one of the library's own processes."""
    defaults = dict.fromkeys(_THREADS, str(_threads_each(n_workers)))
    defaults["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or the first worker takes 75% of a GPU
    values = {name: jax.config.values.get(name) for name in SHARED_SETTINGS}
    settings = {name.upper(): str(getattr(v, "value", v)) for name, v in values.items() if v is not None}
    return defaults | dict(os.environ) | settings


def _threads_each(n_workers: int) -> int:
    """The fewest threads that the user has set for any library, or else a share of the job's cores."""
    firsts = (os.environ.get(name, "").split(",")[0].strip() for name in _THREADS)  # OpenMP takes a list
    chosen = [int(first) for first in firsts if first.isdecimal() and int(first)]
    return min(chosen, default=max(usable_cores() // n_workers, 1))
