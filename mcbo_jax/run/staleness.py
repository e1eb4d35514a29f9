"""Whether `fun` still gives the values that a run holds.

This sees numbers that come through `args`, a closure or a global, and outlasts an upgrade of JAX. A host
objective has a check of its own, in `host/edits.py`.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.kernel.answer import Status
from mcbo_jax.kernel.plan import Plan, Setup
from mcbo_jax.kernel.state import N_FIRST_CALLS, FirstCalls, State
from mcbo_jax.kernel.step import objective_keys
from mcbo_jax.problem.objective import Objective
from mcbo_jax.results.result import Result
from mcbo_jax.results.snapshot import MIXED_ARGS
from mcbo_jax.run.job import Job
from mcbo_jax.run.programs import program
from mcbo_jax.xla.fingerprint import has_half_precision
from mcbo_jax.xla.random import Source
from mcbo_jax.xla.tracing import AnyArray, namespace

_ROWS = 12  # of an earlier result, at which `fun` is evaluated again before the run goes on
# A value may differ by so many units in its last place, plus so many times the effect of rounding in x.
_ROUNDING, _SWAY = 64, 8
_HALF_ROUNDING = 2.0**-6  # the compiler rounds the steps of a half-precision sum as it sees fit


def changed_value(
    job: Job, first: FirstCalls | None, earlier: Result | None, key: AnyArray | None
) -> tuple[float, float] | None:
    """A value of one earlier run that `fun` no longer gives, and what it gives now. `key` is the run's."""
    if not isinstance(job.setup.objective, Objective):
        return None
    first = first if not job.problem.noisy or key is not None else None
    has_rows = earlier is not None and earlier.fun is not None and not job.problem.noisy
    x, values = (np.asarray(each) for each in known_values(job, first, earlier if has_rows else None))
    n_first = 0 if first is None else len(first.x)
    sound = n_first + np.flatnonzero(~np.isnan(values[n_first:, 0]))
    rows = np.append(np.arange(n_first), sound[:: max(1, -(-len(sound) // _ROWS))])
    if not len(rows):
        return None
    padded = np.resize(rows, _ROWS + N_FIRST_CALLS)
    values = np.where(np.arange(len(padded))[:, None] < len(rows), values[padded], np.nan)
    key = np.zeros(2, np.uint32) if key is None else np.asarray(key)
    now, differs = jax.device_get(
        program(job, _compared, functools.partial(_compared, job.plan))(job.setup, x[padded], values, key)
    )
    return (values[differs][0], now[differs][0]) if differs.any() else None


def marked_if_stale(job: Job, result: Result, *, checks_rows: bool = True) -> Result:
    """The result, with the status `STALE` in each run whose values `fun` does not give. It can be traced."""
    assert result.state is not None
    state, is_mixed = result.state.state, result.state.identity.args[..., 1] == np.uint32(MIXED_ARGS)
    result = _marked(result, is_mixed)
    if not isinstance(job.setup.objective, Objective) or not isinstance(state, State):
        return result
    has_rows = checks_rows and not job.problem.noisy
    x, values = known_values(job, state.first_calls, result if has_rows else None)
    if not x.shape[-2]:
        return result

    def is_stale(setup: Setup, *runs: Array) -> Array:
        def one(run: tuple[Array, ...]) -> Array:
            return _compared(plan, setup, *run)[1].any()

        return lax.map(one, runs) if runs[0].ndim > 2 else one(runs)

    plan = job.plan
    return _marked(result, program(job, marked_if_stale, is_stale)(job.setup, x, values, state.key))


def _marked(result: Result, is_stale: AnyArray | bool) -> Result:
    status = namespace(is_stale, result.status).where(is_stale, Status.STALE.value, result.status)
    return dataclasses.replace(result, status=status.astype(np.int32)[()])


def known_values(job: Job, first: FirstCalls | None, result: Result | None) -> tuple[AnyArray, AnyArray]:
    """Points, and all the values that `fun` gave there side by side, with NaN for those not known."""
    width = sum(first.values.widths) if first is not None else result.fun.shape[-1] if result else 0
    box, parts = job.setup.box, []
    if job.setup.objective is not None:
        width = sum(job.setup.objective.like.widths)
    xp = namespace(first, result and (result.x, result.fun), box, job.setup.f0)
    if first is not None:
        parts.append((xp.asarray(first.x), xp.concatenate(first.values[:3], axis=-1)))
    if result is not None:
        x = xp.asarray(job.layout.encode("x", job.layout.treedef.unflatten(jax.tree.leaves(result.x))))
        # Outside the box, a penalty may have changed the values.
        f = xp.asarray(result.fun)
        f = xp.where(((x >= box.lower) & (x <= box.upper)).all(axis=-1, keepdims=True), f, np.nan)
        if job.setup.f0 is not None:  # those values may come from elsewhere, such as a measurement
            given = xp.asarray(job.setup.f0.objectives)[:, 0].astype(f.dtype)
            f = xp.where(xp.isin(f[..., :1], given), np.nan, f)
        parts.append((x, xp.concatenate([f, xp.full((*f.shape[:-1], width - f.shape[-1]), np.nan)], axis=-1)))
    parts = parts or [(np.empty((0, job.layout.size)), np.empty((0, width)))]
    x, values = (xp.concatenate(each, axis=-2).astype(job.plan.facts.dtype) for each in zip(*parts))
    return x, xp.where(xp.isfinite(values), values, np.nan)


def _compared(plan: Plan, setup: Setup, x: Array, values: Array, key: Array) -> tuple[Array, Array]:
    """What `fun` gives now, and where that differs. A noisy one gets the keys that the first sample had."""
    objective, eps = setup.objective, jnp.finfo(x.dtype).eps
    assert isinstance(objective, Objective)
    is_half = any(has_half_precision(each.code.jaxpr) for each in objective.traces)
    keys = objective_keys(plan, Source(key, jnp.int32(-1)), len(x))
    signs = np.where(np.arange(x.shape[1]) % 2, -1, 1)
    ways = jnp.asarray([way + 0 * signs for way in (0, 2, -4, 4 * signs, -2 * signs)], x.dtype)
    size = jnp.nan_to_num(jnp.abs(values) + jnp.nanmedian(jnp.abs(values), axis=0), nan=0)
    rounding = (_HALF_ROUNDING if is_half else _ROUNDING * eps) * size

    def differs(now: Array, sway: Array) -> Array:
        return ~jnp.isnan(values) & ~(
            jnp.abs(now - values) <= jnp.where(jnp.isfinite(now), rounding + _SWAY * sway, 0)
        )

    def again(at: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The first turn evaluates the points, and the others show how much rounding in them matters."""
        turn, now, sway = at
        nudged = jnp.clip(x * (1 + ways[turn] * eps), *setup.box[:2])
        found = jnp.concatenate(objective(nudged, keys)[:3], axis=1)
        now = jnp.where(turn == 0, found, now)
        return turn + 1, now, jnp.maximum(sway, jnp.nan_to_num(jnp.abs(found - now), nan=jnp.inf))

    def goes_on(at: tuple[Array, Array, Array]) -> Array:
        return (at[0] == 0) | ((at[0] < len(ways)) & differs(*at[1:]).any())

    _, now, sway = lax.while_loop(goes_on, again, (jnp.int32(0), values, jnp.zeros_like(values)))
    return now, differs(now, sway)
