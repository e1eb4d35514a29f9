"""The campaigns of several runs together: the calls that they get back, and the result that they make.

A call's ticket is that of its trial, times the number of runs, plus the number of its run.
"""

import contextlib
from collections.abc import Sequence

from mcbo_jax.host import calls
from mcbo_jax.host.campaign import Campaign, Update
from mcbo_jax.host.edits import with_checksum_now
from mcbo_jax.host.ledger import Ledger
from mcbo_jax.host.pool import Call
from mcbo_jax.host.queue import Queue
from mcbo_jax.kernel.answer import Answer, Status
from mcbo_jax.kernel.tape import Tape
from mcbo_jax.problem import batches
from mcbo_jax.problem.evaluation import Values
from mcbo_jax.results.result import Result
from mcbo_jax.results.snapshot import Snapshot
from mcbo_jax.run.chunks import stacked
from mcbo_jax.run.completion import plan_for_outputs
from mcbo_jax.run.history import Tapes, stacked_tapes, with_history
from mcbo_jax.run.identity import as_of_now
from mcbo_jax.run.result import make_result
from mcbo_jax.run.runner import Runner


def form_of(campaigns: list[Campaign]) -> Values | None:
    """The shapes of the objective's values, once any run knows them."""
    return next((campaign.form for campaign in campaigns if campaign.form is not None), None)


def enter(campaigns: list[Campaign], finished: list[tuple[Call, Values | None]]) -> None:
    """Report the values of these calls. A bad output raises an error, but costs no other call."""
    try:
        _enter_together(campaigns, finished)
    except (ValueError, TypeError):
        for pair in finished:
            with contextlib.suppress(ValueError, TypeError):
                _enter_together(campaigns, [pair])
        raise


def _enter_together(campaigns: list[Campaign], finished: list[tuple[Call, Values | None]]) -> None:
    if not finished:
        return
    job, like, n = campaigns[0].client.job, form_of(campaigns), len(campaigns)
    tickets, values = calls.in_one_table(job.problem, finished, like)
    if like is None and values is not None and batches.has_sound_row(values):
        plan_for_outputs(job, values)  # to refuse them now, before a whole step of them fills the memory
    for campaign in campaigns:
        if (own := tickets % n == campaign.run).any():
            rows = campaign.rows_of(tickets[own] // n)
            campaign.report(rows, values if n == 1 else batches.take(values, own))


def tape_of(runner: Runner, updates: Sequence[Update | None]) -> Tape:
    return stacked_tapes(runner.chunks, [Tape(evaluations=update and update.rows) for update in updates])


def result_of(
    runner: Runner,
    updates: Sequence[Update],
    answers: Sequence[Answer],
    saved: list[Snapshot],
    tapes: Tapes,
    early: Status | None,
) -> Result:
    """The result, from what each run makes of its finished trials, and from what it goes on from."""
    whole = saved[0]
    if runner.chunks.n_runs is not None:
        states, identities, _, queues, ledgers, fronts = zip(*(vars(snapshot).values() for snapshot in saved))
        paid = stacked_tapes(runner.chunks, [Tape(evaluations=rows) for rows in fronts]).evaluations
        whole = Snapshot(
            stacked(states), stacked(identities), None, _stacked(queues), _stacked(ledgers), paid
        )
    whole = whole.replace(identity=with_checksum_now(runner.job, as_of_now(whole.identity, runner.job.args)))
    result = make_result(runner, [update.state for update in updates], answers, whole, early)
    return with_history(runner.job, result, tapes.then(runner, tape_of(runner, updates)))


def _stacked(records: Sequence[Queue | Ledger | None]) -> Queue | Ledger | None:
    """Stack queues or ledgers, with their values in one form. A row of zeros means no entry."""
    known = [record.values for record in records if record is not None and record.values is not None]
    if not known:
        return stacked(records)
    model = max(known, key=lambda values: (batches.has_sound_row(values), values.widths))

    def in_one_form(record: Queue | Ledger) -> Queue | Ledger:
        values = record.values or batches.failures(len(record[1]), (1, 0, 0))
        return record._replace(values=batches.alike(values, model)[0])

    return stacked([record and in_one_form(record) for record in records])
