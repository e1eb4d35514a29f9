"""Told rows in which only some values were measured.

Taken for failures, they would steer the search away from good places. But a function may also really fail in
one objective throughout a region. So Gaussian processes, which model where calls fail, get such a row as a
failure only if it is the third in its neighbourhood, with no complete row in between.
"""

import warnings

import numpy as np

from mcbo_jax.engine.campaign import Campaign
from mcbo_jax.engine.queue import SET_ASIDE
from mcbo_jax.model import tables
from mcbo_jax.model.evaluation import Values

_NEAR = 0.15  # the root mean square of the differences, in widths of the box
_EXCUSED = 2


def left_out(values: Values | None, is_data: np.ndarray) -> np.ndarray:
    """The incomplete rows among those that were never asked for. They get a warning."""
    rows = is_data & (values is not None and tables.partly_measured(values))
    if rows.any():
        warnings.warn(
            f"The rows {np.flatnonzero(rows).tolist()!s:.200} of x lack some of their values, "
            "and are left out. For a failure, leave all of them blank.",
            stacklevel=4,
        )
    return rows


def set_aside_stray_ones(campaign: Campaign, rows: np.ndarray, values: Values | None) -> None:
    """Of these rows of the queue, just reported, set aside the incomplete ones that stand alone."""
    if values is None or not campaign.engine.job.plan.facts.surrogate:
        return
    x, box = campaign.queue.trials.x, campaign.engine.renewal.grid.box
    widths = np.where(box.sample_upper > box.sample_lower, box.sample_upper - box.sample_lower, 1)
    disproved: list[int] = []
    for row, is_partial, has_failed in zip(rows, tables.partly_measured(values), tables.failed_rows(values)):
        aside = np.setdiff1d(campaign.queue.rows(SET_ASIDE), np.array(disproved, int))
        near = aside[(((x[aside] - x[row]) / widths) ** 2).mean(axis=1) < _NEAR**2]
        if is_partial and len(near) < _EXCUSED:
            campaign.set_aside(np.array([row]))
        elif not has_failed:
            disproved += near.tolist()
    campaign.forget(np.array(disproved, int))
