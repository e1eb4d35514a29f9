"""The one Python loop around compiled pieces of work: their pace, the bar, checkpoints, and errors."""

import abc
import contextlib
import functools
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence

from jax.sharding import Mesh

from mcbo_jax.kernel.answer import Status
from mcbo_jax.kernel.state import Progress
from mcbo_jax.results.result import Result
from mcbo_jax.run import devices
from mcbo_jax.run.job import Job
from mcbo_jax.run.runner import Runner
from mcbo_jax.xla.placement import as_the_caller_set

_SAVE_SECONDS = 1.0


class Work(abc.ABC):
    """The steps of some runs, or the runs of a sweep."""

    unit = "step"
    total: int

    @property
    @abc.abstractmethod
    def done(self) -> int: ...

    @abc.abstractmethod
    def is_over(self) -> bool: ...

    @abc.abstractmethod
    def piece_seconds(self) -> float:
        """About how long Ctrl-C and the bar should have to wait."""

    @abc.abstractmethod
    def advance(self, size: int) -> int:
        """Do at most `size` units, and return how many were done. An interrupt must leave the work whole."""

    @abc.abstractmethod
    def result(self, early: Status | None = None) -> Result: ...

    @abc.abstractmethod
    def partial_result(self) -> Result | None:
        """The result so far, after an error, or None if nothing was evaluated."""

    def close(self) -> None:  # noqa: B027
        """End the calls that are still under way."""


class Saver:
    """It writes checkpoints by the clock, and spends no more than about a tenth of the time on them."""

    def __init__(self, save: Callable[[Result], None] | None, mesh: Mesh | None) -> None:
        self.save, self.mesh = save, mesh
        self.due = self.cost = 0.0

    def is_due(self) -> bool:
        return self.save is not None and devices.agreed(self.mesh, time.monotonic() - self.due) >= 0

    def write(self, make: Callable[[], Result], *, must: bool) -> Result:
        """Unless it `must` be written, a file that the system refuses does not end the run."""
        start = time.monotonic()
        result = make()
        if self.save is not None and devices.leads(self.mesh):
            try:
                self.save(result)
            except OSError as error:
                if must:
                    raise
                warnings.warn(
                    f"The checkpoint was not saved ({error}). The run goes on, and will try again.",
                    stacklevel=2,
                )
        earlier, self.cost = self.cost, time.monotonic() - start
        cost = min(earlier, self.cost)  # not the first one's, which includes compiling
        self.due = time.monotonic() + max(_SAVE_SECONDS, 10 * cost)
        return result


def drive(work: Work, job: Job) -> Result:
    mesh, saver, size = job.mesh, Saver(job.controls.save, job.mesh), 1
    unfinished = functools.partial(work.result, Status.RUNNING)
    with contextlib.closing(work), _progress_bar(work, job) as show:
        try:
            while not work.is_over():
                began = time.perf_counter()
                size = work.advance(size)
                show()
                seconds = time.perf_counter() - began + 1e-9
                fitting = devices.agreed(mesh, size * work.piece_seconds() / seconds)
                size = int(max(1, min(fitting, 32 * size, 2**30)))
                if saver.is_due() and not work.is_over():
                    saver.write(unfinished, must=False)
        except BaseException as error:
            _rescue(error, work, saver)
            raise
    result = work.result()
    try:
        return saver.write(lambda: result, must=True)
    except BaseException as error:
        _attach(error, result)
        raise


def reason_to_stop(runner: Runner, states: Callable[[], Sequence[Progress] | None]) -> Status | None:
    """Whether the callback or the clock ends the runs now. `states` gives None if no callback is due."""
    callback, deadline, mesh = runner.job.controls.callback, runner.job.controls.deadline, runner.job.mesh
    if callback is not None and (shown := states()) is not None:
        x, f, _ = runner.front(shown)
        with as_the_caller_set():
            if devices.agreed(mesh, bool(callback(x, f))):
                return Status.STOPPED
    is_late = deadline < math.inf and devices.agreed(mesh, time.monotonic() - deadline) >= 0
    return Status.TIME if is_late else None


@contextlib.contextmanager
def _progress_bar(work: Work, job: Job) -> Iterator[Callable[[], object]]:
    """A context that shows the bar, and yields a function that moves it."""
    wanted = job.controls.progress
    watched = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
    if not (wanted or (wanted is None and watched)) or not devices.leads(job.mesh):
        yield lambda: None
        return
    from tqdm import tqdm

    style = {"unit": work.unit, "delay": 0 if wanted else 5, "leave": bool(wanted)}
    with tqdm(initial=max(work.done, 0), total=work.total, **style) as bar:
        yield lambda: bar.update(max(work.done, 0) - bar.n)


def _rescue(error: BaseException, work: Work, saver: Saver) -> None:
    """Attach the work so far to an error and save it, unless that would wait for other processes."""
    result = None
    if not devices.spans_processes(saver.mesh):
        with contextlib.suppress(Exception):  # the first error is the one to show
            if (result := work.partial_result()) is not None and saver.save is not None:
                saver.write(functools.partial(work.result, Status.RUNNING), must=True)
    _attach(error, result)


def _attach(error: BaseException, result: Result | None) -> None:
    if isinstance(getattr(error, "result", None), Result | None):  # an attribute of the user's own stays
        with contextlib.suppress(AttributeError):
            error.result = result  # type: ignore[attr-defined]
