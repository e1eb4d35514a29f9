"""Whether a host objective still gives the values that a run holds.

Its calls are dear. So it is called for this only if its checksum differs from the run's, at one point or two.
"""

import dataclasses

import jax
import numpy as np

from mcbo_jax.host import calls, reach
from mcbo_jax.host.queue import FINISHED
from mcbo_jax.kernel.state import FirstCalls, State
from mcbo_jax.problem import batches
from mcbo_jax.results.pytree import Remark
from mcbo_jax.results.result import Result
from mcbo_jax.results.snapshot import Identity, Snapshot
from mcbo_jax.run.identity import changed_function
from mcbo_jax.run.job import Job
from mcbo_jax.run.staleness import known_values

_ROUNDING = 1e-5  # of the values' size, as between two machines, or after a passage through float32
_CALLS, _SCATTER = 5, 10  # one that does not repeat itself gets so many calls, and may miss by so many ranges


def checksum_of(job: Job) -> int:
    """Of all that a host objective can reach, or 0 if that is not known."""
    return reach.survey(job.problem.fun).checksum if job.problem.host and job.in_numpy else 0


def with_checksum_now(job: Job, identity: Identity) -> Identity:
    """The identity with a second checksum, since calls may change `fun` itself, as by counting or caching."""
    if not (now := checksum_of(job)):
        return identity
    return dataclasses.replace(identity, fun=Remark(((*identity.fun.value, now)[0], now)))


def first_calls_in(snapshot: Snapshot) -> FirstCalls | None:
    """Evaluations of a single run that no method has selected."""
    if isinstance(state := snapshot.state, State) and batches.has_sound_row(state.first_calls.values):
        return state.first_calls
    if (queue := snapshot.queue) is None or queue.values is None:
        return None
    return batches.take(FirstCalls(queue.trials.x, queue.values), queue.rows(FINISHED))


def check_unedited(job: Job, first: FirstCalls | None, earlier: Result | None, way_out: str) -> None:
    """Evaluate a point from the middle of the front again.

    One of the first points stands in if there is no front, and is added for its values of any constraints.
    """
    has_rows = earlier is not None and earlier.fun is not None and not job.problem.noisy
    for x, values in (known_values(job, None, earlier if has_rows else None), known_values(job, first, None)):
        sound = np.flatnonzero(np.isfinite(values[:, :1]).any(axis=1))
        if not len(sound):
            continue
        row = sound[np.argsort(values[sound, 0], kind="stable")[len(sound) // 2]]
        sizes = np.nan_to_num(np.abs(values[sound])).mean(axis=0)
        if (change := _change(job, np.asarray(x[row]), np.asarray(values[row]), sizes)) is not None:
            raise changed_function(*change, way_out)
        if first is None or not any(first.values.widths[1:]):
            return


def _change(job: Job, x: np.ndarray, was: np.ndarray, sizes: np.ndarray) -> tuple[float, float] | None:
    """A value that `fun` gave at x and the one it gives now, unless rounding or its scatter explains that."""
    draws, change = [], (was[0], np.nan)
    for _ in range(_CALLS):
        values = calls.evaluate(job.problem, job.layout, job.args, x[None], workers=job.controls.workers)
        if values is None or not batches.has_sound_row(values):  # it may fail now and then
            continue
        draws.append(np.resize(np.concatenate(jax.device_get(values[:3]), axis=1)[0], len(was)))
        with np.errstate(invalid="ignore"):
            scatter = np.ptp(draws, axis=0)
            allowed = _ROUNDING * (np.abs(was) + sizes) + _SCATTER * scatter
            differs = ~np.isnan(was) & ~(np.abs(draws[-1] - was) <= allowed)
        if not differs.any():
            return None
        change = was[differs][0], draws[-1][differs][0]
        if len(draws) > 1 and not scatter.any() and not job.problem.noisy:
            break
    return change
