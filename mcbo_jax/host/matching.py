"""Which pending trials the points that a user tells belong to."""

import numpy as np

from mcbo_jax.host.campaign import Campaign
from mcbo_jax.host.queue import PENDING
from mcbo_jax.problem.rules import forbidden_rows

_NEAR = 1e-6  # in widths of the box: as far as float32 or a text file may have moved a point
_FARTHEST_REPAIR = 0.25  # in widths of the box, in any variable
UNKNOWN = -1


def pending_rows(campaign: Campaign, x: np.ndarray) -> np.ndarray:
    """For each point, a row of the queue that no other point gets, or `UNKNOWN`."""
    domain, rows = campaign.client.resampler.domain, campaign.queue.rows(PENDING)
    pending = campaign.queue.trials.x[rows]
    free: dict[int, list[int]] = {}
    for i, value in enumerate(domain.hashes(pending).tolist()):
        free.setdefault(value, []).append(i)
    hashes = domain.hashes(x).tolist()
    found = np.array([free[value].pop(0) if free.get(value) else UNKNOWN for value in hashes], int)
    is_left = ~np.isin(np.arange(len(rows)), found)
    for i in np.flatnonzero((found == UNKNOWN) & (campaign.ledger.places(domain.hashes(x)) < 0)).tolist():
        widths = domain.box.sample_upper - domain.box.sample_lower
        is_close = np.abs(pending - x[i]) <= _NEAR * np.minimum(widths + np.abs(x[i]), 100 * widths)
        is_close |= ~domain.layout.in_use(pending)
        is_same = domain.cells(pending) == domain.cells(x[i : i + 1])
        fits = is_left & (is_same | (is_close & domain.is_continuous)).all(axis=1)
        if fits.any():
            found[i] = fits.argmax()
            is_left[found[i]] = False
    return np.append(rows, UNKNOWN)[found]


def told_before(campaign: Campaign, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The points that match no pending trial and are not new.

    A noisy point, or one that failed, may come again.
    """
    if campaign.client.job.problem.noisy:
        return np.zeros(len(x), bool)
    hashes, ledger = campaign.client.resampler.domain.hashes(x), campaign.ledger
    is_known = np.append(ledger.failures == 0, False)[ledger.places(hashes)]
    firsts = np.unique(hashes, return_index=True)[1]
    is_repeat = ~np.isin(np.arange(len(x)), firsts) | np.isin(hashes, hashes[rows != UNKNOWN])
    return (rows == UNKNOWN) & (is_known | is_repeat)


def is_distant(campaign: Campaign, x: np.ndarray, asked: np.ndarray) -> bool:
    """Whether a point lies too far from the one that was asked for to be a repair of it."""
    box = campaign.client.resampler.domain.box
    return bool((np.abs(x - asked) > _FARTHEST_REPAIR * (box.sample_upper - box.sample_lower)).any())


def by_position(rows: np.ndarray, batch: np.ndarray) -> np.ndarray:
    """Match a whole batch: a point that matches no pending trial is a repair of the one in its row."""
    rows = np.where(np.isin(rows, batch), rows, UNKNOWN)
    rows = np.where((rows == UNKNOWN) & ~np.isin(batch, rows), batch, rows)
    rows[rows == UNKNOWN] = batch[~np.isin(batch, rows)]
    return rows


def check_inside(campaign: Campaign, x: np.ndarray, rows: np.ndarray) -> None:
    """Refuse points that were not asked for and are no points of the space."""
    domain, is_allowed = campaign.client.resampler.domain, campaign.client.resampler.is_allowed
    slack = 1e-6 * np.abs(x)
    wrong = domain.layout.is_off_grid(x) | forbidden_rows(is_allowed, x)
    if not campaign.in_whole_steps:  # another method may ask for points beyond the bounds itself
        wrong |= ((x + slack < domain.box.lower) | (x - slack > domain.box.upper)).any(axis=1)
    if (wrong := wrong & (rows == UNKNOWN)).any():
        raise ValueError(
            f"The rows {np.flatnonzero(wrong).tolist()!s:.200} of x lie outside the bounds, between two "
            "steps, or where they are not allowed, so nothing was told. Correct or drop those rows. "
            "To keep a point beyond the bounds, pass the state to a Solver with wider ones."
        )
