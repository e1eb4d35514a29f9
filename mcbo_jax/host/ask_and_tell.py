"""A campaign whose points the user evaluates, through `Solver.ask` and `Solver.tell`."""

import warnings

import numpy as np

from mcbo_jax.host import matching
from mcbo_jax.host.campaign import Campaign
from mcbo_jax.host.client import Client
from mcbo_jax.host.queue import PENDING, SET_ASIDE
from mcbo_jax.problem import batches
from mcbo_jax.problem.evaluation import Values
from mcbo_jax.problem.rules import NO_MORE_ALLOWED
from mcbo_jax.results.snapshot import Snapshot
from mcbo_jax.run import limits
from mcbo_jax.xla.tracing import AnyArray

_NEAR = 0.15  # the root mean square of the differences, in widths of the box
_EXCUSED = 2  # incomplete rows in one neighbourhood


def campaign_of(client: Client, snapshot: Snapshot) -> Campaign:
    """The snapshot's campaign. Points from a traced `ask` or a file of format 3 or less are pending."""
    campaign = Campaign(client, 0, snapshot)
    if snapshot.asked is not None and snapshot.queue is None and len(snapshot.asked):
        campaign.add(np.asarray(snapshot.asked))
    return campaign


def settled_snapshot(campaign: Campaign) -> Snapshot:
    """The snapshot, once the method has taken every step that the finished trials allow."""
    while campaign.learn() is not None and campaign.size:
        pass
    return campaign.saved()


def whole_step(campaign: Campaign, asked: AnyArray | None) -> np.ndarray:
    """The rows of a step's worth of pending trials: the last ones again, until some of them are told."""
    if asked is not None and len(asked) == campaign.size:
        return matching.pending_rows(campaign, np.asarray(asked))
    if campaign.in_whole_steps:
        campaign.hand_out(campaign.size, recalls=False)
        return campaign.queue.rows(PENDING)
    rows = campaign.hand_out(campaign.size, or_repeats=True)
    if campaign.is_exhausted:
        may_miss = campaign.client.resampler.may_miss_points
        cause = NO_MORE_ALLOWED if may_miss else "Every point of the space has been asked for."
        warnings.warn(f"{cause} So some of these points are repeats.", stacklevel=3)
    return rows


def more_trials(campaign: Campaign, n: int) -> np.ndarray:
    """The rows of n new pending trials, or of fewer if the space has no more."""
    job, resampler = campaign.client.job, campaign.client.resampler
    most = campaign.size if campaign.in_whole_steps else n if job.problem.noisy else resampler.domain.size
    limits.check_asked(job.plan.facts, int(min(n, most)))
    rows = campaign.hand_out(int(min(n, most)), recalls=False)
    if campaign.is_exhausted and resampler.may_miss_points:
        warnings.warn(NO_MORE_ALLOWED, stacklevel=3)
    if campaign.in_whole_steps and len(rows) < n:
        raise ValueError(
            f"{type(campaign.client.job.method).__name__} learns from whole steps, and this one has only "
            f"{len(rows)} more points. Tell the pending ones first, or use AutoMCBO."
        )
    return rows


def report(campaign: Campaign, asked: AnyArray | None, x: np.ndarray, values: Values | None) -> None:
    """Enter what the user tells: pending points, repairs of them, and data that were never asked for."""
    rows = matching.pending_rows(campaign, x)
    matching.check_inside(campaign, x, rows)
    is_old = matching.told_before(campaign, x, rows)
    is_whole = asked is not None and len(asked) == len(x) == campaign.size
    batch = matching.pending_rows(campaign, np.asarray(asked)) if is_whole else rows[:0]
    is_whole = is_whole and bool(np.isin(rows[rows != matching.UNKNOWN], batch).all())
    if is_whole and len(x) == 1 and not campaign.in_whole_steps:  # one point alone may well be other data
        is_whole = not (rows[0] == matching.UNKNOWN and matching.is_distant(campaign, x, np.asarray(asked)))
    # Rounding may turn new points into old ones, but hardly all of them, unless the space is finite.
    if is_old.any() and (not is_whole or (is_old.all() and not campaign.client.resampler.domain.is_finite)):
        raise ValueError(
            f"The rows {np.flatnonzero(is_old).tolist()!s:.200} of x have been told already, "
            "and no point may be told twice. Leave them out. "
            "If repeated evaluations differ, pass noisy=True to the Problem."
        )
    if is_whole:
        rows = matching.by_position(rows, batch)
    elif campaign.in_whole_steps and (rows == matching.UNKNOWN).any():
        unknown = np.flatnonzero(rows == matching.UNKNOWN).tolist()
        name = type(campaign.client.job.method).__name__
        raise ValueError(
            f"x holds {len(x)} points, of which the rows {unknown!s:.200} are not pending, "
            f"and {name} learns only from the points that it asked for. "
            "Pass one for each of those, or pass earlier data as x0 and f0."
        )
    else:
        _check_complete(values, is_data := rows == matching.UNKNOWN)
        rows[is_data] = campaign.add(x[is_data])
    if len(rows):
        campaign.report(rows, values, x)
        _set_aside_stray_ones(campaign, rows, values)


def _check_complete(values: Values | None, is_data: np.ndarray) -> None:
    if values is not None and (rows := is_data & batches.partly_measured(values)).any():
        raise ValueError(
            f"The rows {np.flatnonzero(rows).tolist()!s:.200} of x were never asked for, and lack some "
            "values, so nothing was told. Complete or drop those rows. For a failure, leave all values blank."
        )


def _set_aside_stray_ones(campaign: Campaign, rows: np.ndarray, values: Values | None) -> None:
    """Of these rows of the queue, just reported, set aside the incomplete ones that stand alone.

    Taken for failures, they would steer the search away from good places. But a function may also really fail
    in one objective throughout a region. So Gaussian processes, which model where calls fail, get such a row
    as a failure only if it is the third in its neighbourhood, with no complete row in between.
    """
    if values is None or not campaign.client.job.plan.facts.surrogate:
        return
    x, widths = campaign.queue.trials.x, campaign.client.resampler.domain.box.widths
    disproved: list[int] = []
    for row, is_partial, has_failed in zip(
        rows, batches.partly_measured(values), batches.failed_rows(values)
    ):
        aside = np.setdiff1d(campaign.queue.rows(SET_ASIDE), np.array(disproved, int))
        near = aside[(((x[aside] - x[row]) / widths) ** 2).mean(axis=1) < _NEAR**2]
        if is_partial and len(near) < _EXCUSED:
            campaign.set_aside(np.array([row]))
        elif not has_failed:
            disproved += near.tolist()
    campaign.forget(np.array(disproved, int))
