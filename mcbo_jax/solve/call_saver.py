"""Checkpoints of finished calls that wait for no compiled program, and for no callback.

A full result needs the method's programs, which may take many seconds to compile. So the results that are
written here come from `Campaign.glance`. They hold all that a run needs to go on.
"""

import contextlib
import copy
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

from mcbo_jax.engine import reports
from mcbo_jax.engine.campaign import Campaign, Lesson
from mcbo_jax.engine.result import Result, Status
from mcbo_jax.engine.stacking import stacked_states
from mcbo_jax.model.pool import Pool
from mcbo_jax.solve.trail import Trail
from mcbo_jax.storage.saver import Saver

_SECONDS = 0.3  # between two looks at the pool


class CallSaver:
    """It does nothing without a path or a pool. `with_trail` adds the history and kept rows to a result."""

    def __init__(
        self,
        path: Path | None,
        pool: Pool | None,
        campaigns: list[Campaign],
        with_trail: Callable[[Result, Trail, list[Lesson]], Result],
    ) -> None:
        self._saver, self._pool, self._with_trail = Saver(path, None), pool if path else None, with_trail
        self._campaigns, self._n_saved = campaigns, _n_finished(campaigns)

    def save_now(self, trail: Trail) -> None:
        self._save(self._campaigns, trail)

    @contextlib.contextmanager
    def meanwhile(self, trail: Trail) -> Iterator[None]:
        """A context for work that may take long, and that leaves the pool alone.

        Another thread saves the calls that end meanwhile, as additions to the runs as they stand now.
        """
        if self._pool is None:
            yield
            return
        campaigns, is_over = list(map(copy.copy, self._campaigns)), threading.Event()

        def keep_saving() -> None:
            while not is_over.wait(_SECONDS):
                if self._saver.is_due():
                    self._save(campaigns, trail)

        (thread := threading.Thread(target=keep_saving, daemon=True)).start()
        try:
            yield
        finally:
            is_over.set()
            thread.join()

    def latest(self, full: Result, trail: Trail) -> Result:
        """The result to save next: the full one, unless calls that it lacks have been saved already."""
        if self._n_saved > _n_finished(self._campaigns):
            return self._glance(self._campaigns, trail) or full
        self._n_saved = _n_finished(self._campaigns)
        return full

    def _save(self, campaigns: list[Campaign], trail: Trail) -> None:
        if self._pool is None:
            return
        self._pool.collect()
        count = _n_finished(campaigns) + sum(len(call.ticket) for call, _ in self._pool.finished)
        if count > self._n_saved and (result := self._glance(campaigns, trail)) is not None:
            self._saver.write(lambda: result, must=False)
            self._n_saved = count

    def _glance(self, campaigns: list[Campaign], trail: Trail) -> Result | None:
        """A result with the pool's finished calls too, or None while the forms of the values differ."""
        assert self._pool is not None
        campaigns, engine = list(map(copy.copy, campaigns)), campaigns[0].engine
        with contextlib.suppress(ValueError, TypeError):  # a bad output raises when the run itself reads it
            reports.enter(campaigns, self._pool.finished)
        saved, like = [campaign.saved() for campaign in campaigns], reports.form_of(campaigns)
        widths = {state.widths for state in saved}
        if len(widths) > 1 or (like is not None and not widths <= {None, like.widths}):
            return None
        with jax.transfer_guard("allow"):
            lessons, outcomes = zip(*(campaign.glance(like) for campaign in campaigns))
            whole = stacked_states(saved) if engine.batched else saved[0]
            result = engine.result(
                [lesson.state for lesson in lessons], Status.RUNNING, whole, list(outcomes)
            )
            return self._with_trail(result, trail, list(lessons))


def _n_finished(campaigns: list[Campaign]) -> int:
    return sum(map(reports.n_finished, campaigns))
