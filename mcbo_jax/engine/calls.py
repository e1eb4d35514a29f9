"""Evaluating one step of several runs in Python, with no call for a point that is known already."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.engine import steps
from mcbo_jax.engine.completion import check_form
from mcbo_jax.engine.plan import Job
from mcbo_jax.engine.state import State
from mcbo_jax.model import host, objective, tables
from mcbo_jax.model.auxiliary import blank
from mcbo_jax.model.evaluation import Values
from mcbo_jax.model.grid import Grid
from mcbo_jax.model.ledger import Entries, Ledger
from mcbo_jax.xla.tracing import PyTree, Table


class Answer(NamedTuple):
    x: np.ndarray  # the points that the values belong to
    values: Values | None
    paid: np.ndarray  # which rows cost a call


class Caller:
    def __init__(self, job: Job, n_runs: int) -> None:
        self.was_cut = False  # by the deadline, in the last step
        self._n_runs, self._ledgers = n_runs, []
        if (
            job.problem.host
            and not (job.traced or job.problem.noisy)
            and Grid.covers(job.layout, job.setup.box)
        ):
            grid = Grid(job.layout, job.setup.box)
            self._ledgers = [Ledger(grid) for _ in range(n_runs)]
            if (f0 := job.setup.f0) is not None:
                for ledger in self._ledgers:
                    ledger.enter(grid.hashes(grid.cells(np.asarray(job.setup.x0))), f0)

    def evaluate(
        self, job: Job, state: State, asked: Table, due: np.ndarray, like: Values | None, deadline: float
    ) -> Answer:
        """`asked` and the answer have the axis of the runs, if there is one.

        `due` marks the runs to evaluate.
        """
        lead, (n, d) = asked.shape[:-2], asked.shape[-2:]
        x = np.array(asked).reshape(self._n_runs, n, d)
        paid, hashes = np.repeat(due.reshape(-1, 1), n, axis=1), {}
        for run in np.flatnonzero(due).tolist() if self._ledgers else ():
            ledger = self._ledgers[run]
            if job.plan.traits.explores:
                seed = [
                    *np.asarray(state.key).reshape(-1, 2)[run],
                    int(np.asarray(state.step).reshape(-1)[run]) + 1,
                ]
                x[run] = ledger.renewed(x[run], np.random.default_rng(seed))
            hashes[run] = ledger.grid.hashes(ledger.grid.cells(x[run]))
            paid[run] = ledger.unknown(hashes[run])
        values, reached = self._called(
            job, state, x[paid], paid, like or (None if paid.any() else state.like), deadline
        )
        self.was_cut, wanted = not reached.all(), paid.copy()
        paid[wanted] = reached
        if values is not None and (self.was_cut or not wanted.all() or self._ledgers):
            starts = np.cumsum([0, *wanted.sum(axis=1)])
            parts = [_rows(values, a + np.flatnonzero(reached[a:b])) for a, b in itertools.pairwise(starts)]
            values = jax.tree.map(
                lambda *leaves: np.concatenate(leaves),
                *(
                    self._filled(x[i], parts[i], paid[i], wanted[i], i, hashes.get(i))
                    for i in range(self._n_runs)
                ),
            )
        values = jax.tree.map(lambda leaf: leaf.reshape(*lead, n, *leaf.shape[1:]), values)
        return Answer(x.reshape(*lead, n, d), values, paid.reshape(*lead, n))

    def complete(self) -> np.ndarray:
        """Which runs have evaluated the whole space."""
        return np.array([ledger.is_complete for ledger in self._ledgers] or [False] * self._n_runs)

    def entries(self, batched: bool) -> Entries | None:
        found = [ledger.entries for ledger in self._ledgers]
        if not found or any(entries is None for entries in found):
            return None

        def stacked(*leaves: np.ndarray) -> np.ndarray:
            most = max(leaf.shape[:1] for leaf in leaves)
            gaps = [[(0, size - len(leaf)) for size in most] + [(0, 0)] * (leaf.ndim - 1) for leaf in leaves]
            return np.stack([np.pad(leaf, gap) if gap else leaf for leaf, gap in zip(leaves, gaps)])

        return jax.tree.map(stacked if batched else np.array, *found)

    def restore(self, entries: Entries | None, batched: bool) -> None:
        for run, ledger in enumerate(self._ledgers if entries is not None else ()):
            self._ledgers[run] = Ledger(ledger.grid, _rows(entries, run) if batched else entries)

    def _called(
        self, job: Job, state: State, x: np.ndarray, paid: np.ndarray, like: Values | None, deadline: float
    ) -> host.Evaluated:
        everything = np.ones(len(x), bool)
        if not len(x):
            return host.Evaluated(like, everything)
        if job.problem.host:
            check = None if like else lambda row: _check_size(job, row)
            return host.evaluate(job.problem, job.layout, job.args, x, like, deadline=deadline, check=check)
        # Under `disable_jit`, a JAX objective is called as it is written, with known values.
        words = None
        if job.problem.noisy:
            keys = zip(np.asarray(state.key).reshape(-1, 2), np.asarray(state.step).reshape(-1))
            words = np.stack(
                [
                    np.asarray(steps.words(job.plan, state.replace(key=k, step=s), paid.shape[1]))
                    for k, s in keys
                ]
            )[paid]

        def call(x: PyTree, words: PyTree) -> Values:
            return objective.call(job.problem, job.layout, job.args, x, words)

        first = None if words is None else words[0]
        values = (
            call(jnp.asarray(x), first) if job.problem.vectorized else jax.vmap(call)(jnp.asarray(x), words)
        )
        return host.Evaluated(jax.tree.map(np.asarray, values), everything)

    def _filled(
        self,
        x: np.ndarray,
        values: Values,
        paid: np.ndarray,
        wanted: np.ndarray,
        run: int,
        hashes: list[int] | None,
    ) -> Values:
        """The values of all rows of a run.

        A row that the deadline cut off becomes a copy of another, in `x` too.
        """
        if not paid.any() and (wanted.any() or hashes is None):
            return tables.failures(len(x), values.widths)._replace(aux=blank(values.aux, len(x)))
        if hashes is not None and (paid == wanted).all():
            return self._ledgers[run].completed(hashes, paid, values)
        if hashes is not None:
            self._ledgers[run].enter([value for value, was in zip(hashes, paid) if was], values)
        source = np.maximum(np.cumsum(paid) - 1, 0)
        x[:] = x[paid][source]
        return _rows(values, source)


def _rows(tree: PyTree, rows: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def _check_size(job: Job, row: Values) -> None:
    """From the first call alone, before a whole step of them fills the memory."""
    if tables.has_sound_row(row):
        numbers = [
            np.asarray(leaf)[None] for leaf in jax.tree.leaves(row.aux) if isinstance(leaf, np.ndarray)
        ]
        check_form(job, row._replace(aux=numbers))
