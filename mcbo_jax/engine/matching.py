"""Which pending trials the points that a user tells belong to."""

import warnings

import numpy as np

from mcbo_jax.engine.campaign import Campaign
from mcbo_jax.engine.queue import PENDING

_NEAR = 1e-6  # in widths of the box: as far as float32 or a text file may have moved a point
_FARTHEST_REPAIR = 0.25  # in widths of the box, in any variable
UNKNOWN = -1


def pending_rows(campaign: Campaign, x: np.ndarray) -> np.ndarray:
    """For each point, a row of the queue that no other point gets, or `UNKNOWN`."""
    grid, rows = campaign.engine.renewal.grid, campaign.queue.rows(PENDING)
    pending = campaign.queue.trials.x[rows]
    free: dict[int, list[int]] = {}
    for i, value in enumerate(grid.hashes(pending).tolist()):
        free.setdefault(value, []).append(i)
    found = np.array(
        [free[value].pop(0) if free.get(value) else UNKNOWN for value in grid.hashes(x).tolist()], int
    )
    is_left = ~np.isin(np.arange(len(rows)), found)
    for i in np.flatnonzero((found == UNKNOWN) & (campaign.ledger.places(grid.hashes(x)) < 0)).tolist():
        widths = grid.box.sample_upper - grid.box.sample_lower
        is_close = np.abs(pending - x[i]) <= _NEAR * np.minimum(widths + np.abs(x[i]), 100 * widths)
        is_close |= ~grid.layout.in_use(pending)
        is_same = grid.cells(pending) == grid.cells(x[i : i + 1])
        fits = is_left & (is_same | (is_close & grid.is_continuous)).all(axis=1)
        if fits.any():
            found[i] = fits.argmax()
            is_left[found[i]] = False
    return np.append(rows, UNKNOWN)[found]


def told_before(campaign: Campaign, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The points that match no pending trial and are not new.

    A noisy point, or one that failed, may come again.
    """
    if campaign.engine.job.problem.noisy:
        return np.zeros(len(x), bool)
    hashes, ledger = campaign.engine.renewal.grid.hashes(x), campaign.ledger
    is_known = np.append(ledger.failures == 0, False)[ledger.places(hashes)]
    firsts = np.unique(hashes, return_index=True)[1]
    is_repeat = ~np.isin(np.arange(len(x)), firsts) | np.isin(hashes, hashes[rows != UNKNOWN])
    return (rows == UNKNOWN) & (is_known | is_repeat)


def is_distant(campaign: Campaign, x: np.ndarray, asked: np.ndarray) -> bool:
    """Whether a point lies too far from the one that was asked for to be a repair of it."""
    box = campaign.engine.renewal.grid.box
    return bool((np.abs(x - asked) > _FARTHEST_REPAIR * (box.sample_upper - box.sample_lower)).any())


def by_position(rows: np.ndarray, batch: np.ndarray) -> np.ndarray:
    """Match a whole batch: a point that matches no pending trial is a repair of the one in its row."""
    rows = np.where(np.isin(rows, batch), rows, UNKNOWN)
    rows = np.where((rows == UNKNOWN) & ~np.isin(batch, rows), batch, rows)
    rows[rows == UNKNOWN] = batch[~np.isin(batch, rows)]
    return rows


def outside(campaign: Campaign, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The points that were not asked for and are no points of the space. They get a warning."""
    grid, is_allowed = campaign.engine.renewal.grid, campaign.engine.renewal.is_allowed
    slack = 1e-6 * np.abs(x)
    wrong = grid.layout.is_off_grid(x) | np.array(
        [is_allowed is not None and not is_allowed(row) for row in x], bool
    )
    if not campaign.in_whole_steps:  # another method may ask for points beyond the bounds itself
        wrong |= ((x + slack < grid.box.lower) | (x - slack > grid.box.upper)).any(axis=1)
    if (wrong := wrong & (rows == UNKNOWN)).any():
        warnings.warn(
            f"The rows {np.flatnonzero(wrong).tolist()!s:.200} of x lie outside the bounds, "
            f"between two steps, "
            "or where they are not allowed. Their values are left out.",
            stacklevel=3,
        )
    return wrong
