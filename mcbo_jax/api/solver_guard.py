"""Whether the states that come to a `Solver` hold the values of its own `fun` and `args`."""

import dataclasses
import time

import numpy as np

from mcbo_jax.host import edits
from mcbo_jax.problem.digest import digest
from mcbo_jax.results.pytree import Remark
from mcbo_jax.results.snapshot import MIXED_ARGS, Snapshot
from mcbo_jax.run.identity import StaleError, check_same_function, identity_of, noting_other_args
from mcbo_jax.run.job import Job

_REFRESH = "Pass it to Solver.refresh first."
_QUICK_SECONDS = 0.02


class Guard:
    """A call of a host objective may change it or its `args`, as by counting. That is no edit."""

    def __init__(self) -> None:
        self._latest: tuple[int, int] | None = None  # the checksums of `args` and of a host objective
        self._since_edit: set[int] = set()  # all that they have been
        self._true_calls: set[int] = set()  # checksums of the first calls that `fun` has borne out
        self._due = 0.0  # when a slow checksum may be taken again

    def after_calls(self, job: Job, snapshot: Snapshot, *, is_new: bool = False) -> Snapshot:
        """The state with the present checksums. `is_new` tells that all its values were just evaluated."""
        if job.is_traced:
            return snapshot
        (args, fun), was = self._checksums(job, after_calls=True), snapshot.identity
        if is_new:
            self._since_edit |= {*was.args.tolist(), *was.fun.value} - {0}
            self._true_calls.add(digest(edits.first_calls_in(snapshot)))
        if not job.problem.host:
            return snapshot
        funs = tuple(filter(None, (*was.fun.value[:1], fun)))
        identity = dataclasses.replace(was, args=np.array([was.args[0], args], np.uint32), fun=Remark(funs))
        return snapshot.replace(identity=identity)

    def checked(self, job: Job, snapshot: Snapshot, may_be_stale: bool) -> Snapshot:
        """Refuse a state whose values `fun` does not give. Where nothing may be raised, mark it."""
        if job.problem.fun is None:
            return snapshot
        if job.is_traced:
            return snapshot.replace(identity=noting_other_args(job, snapshot.identity, identity_of(job)))
        try:
            self._check(job, snapshot)
        except StaleError:
            if not may_be_stale:
                raise
            marked = dataclasses.replace(snapshot.identity, args=np.array([0, MIXED_ARGS], np.uint32))
            return snapshot.replace(identity=marked)
        return snapshot

    def _check(self, job: Job, snapshot: Snapshot) -> None:
        was, fun = snapshot.identity, self._checksums(job)[1]
        has_own_args = not self._since_edit.isdisjoint(was.args.tolist())
        if not has_own_args and noting_other_args(job, was, identity_of(job)).args[1] == MIXED_ARGS:
            raise StaleError(f"This state was made with other args. {_REFRESH}")
        if fun and has_own_args and not self._since_edit.isdisjoint(was.fun.value):
            return
        if (known := digest(first := edits.first_calls_in(snapshot))) in self._true_calls:
            return
        if job.problem.host:
            edits.check_unedited(job, first, None, _REFRESH)
            self._checksums(job, after_calls=True)
        else:
            check_same_function(job, first, None, snapshot.state.key, _REFRESH)
        self._true_calls.add(known)

    def _checksums(self, job: Job, *, after_calls: bool = False) -> tuple[int, int]:
        """A JAX `fun` keeps the `args` that it was traced with, so only a host objective's can change."""
        if job.problem.host or self._latest is None:
            now = digest(job.args), self._checksum_of_fun(job)
            if now != self._latest and not after_calls:
                self._since_edit, self._true_calls = set(), set()
            self._latest = now
            self._since_edit |= set(now) - {0}
        return self._latest

    def _checksum_of_fun(self, job: Job) -> int:
        """If `fun` holds so much data that this is slow, it gets at most a tenth of the time."""
        began = time.thread_time()
        if self._latest is not None and time.monotonic() < self._due:
            return self._latest[1]
        checksum, seconds = edits.checksum_of(job), time.thread_time() - began
        self._due = time.monotonic() + 10 * seconds if seconds > _QUICK_SECONDS else 0.0
        return checksum
