"""Finished calls, handed to the campaigns that asked for them.

A call's ticket is that of its trial, times the number of runs, plus the number of its run.
"""

import contextlib

from mcbo_jax.engine.campaign import Campaign
from mcbo_jax.engine.completion import check_form
from mcbo_jax.engine.queue import PENDING
from mcbo_jax.model import host, tables
from mcbo_jax.model.evaluation import Values
from mcbo_jax.model.pool import Call


def form_of(campaigns: list[Campaign]) -> Values | None:
    """The shapes of the objective's values, once any run knows them."""
    return next((campaign.form for campaign in campaigns if campaign.form is not None), None)


def n_finished(campaign: Campaign) -> int:
    return campaign.spent - len(campaign.queue.rows(PENDING))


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
    job, like, n = campaigns[0].engine.job, form_of(campaigns), len(campaigns)
    tickets, values = host.gathered(job.problem, finished, like)
    if like is None and values is not None and tables.has_sound_row(values):
        check_form(job, values)  # now, before a whole step of them fills the memory
    for campaign in campaigns:
        if (own := tickets % n == campaign.run).any():
            rows = campaign.rows_of(tickets[own] // n)
            campaign.report(rows, values if n == 1 else tables.take(values, own))
