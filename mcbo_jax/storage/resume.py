"""Going on from an earlier result, once it is known to belong to the run that is asked for."""

import os
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.core.types import DATA, Trials
from mcbo_jax.engine import steps
from mcbo_jax.engine.campaign import Campaign
from mcbo_jax.engine.engine import Engine
from mcbo_jax.engine.plan import Job, Plan, Setup
from mcbo_jax.engine.prepare import as_traced
from mcbo_jax.engine.programs import program
from mcbo_jax.engine.result import Result
from mcbo_jax.engine.runs import Runs
from mcbo_jax.engine.state import State
from mcbo_jax.engine.stepwise import StepwiseEngine
from mcbo_jax.methods.tuning import Inheritance
from mcbo_jax.model.description import CARRY_OVER, check_same_meaning
from mcbo_jax.model.evaluation import Values
from mcbo_jax.storage.files import load
from mcbo_jax.storage.origin import has_other_args
from mcbo_jax.storage.witness import check_same_function
from mcbo_jax.xla.tracing import PyTree, is_traced

_FRESH = "To start afresh, pass another checkpoint path and no resume; x0=result.x gives a warm start."


def saved_at(checkpoint: Path) -> Result | None:
    """The result in a checkpoint file, if there is one. An unwritable path fails now, not later."""
    if checkpoint.exists():
        return load(checkpoint)
    checkpoint.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(checkpoint.parent, os.W_OK):
        raise PermissionError(f"The folder of checkpoint {checkpoint} cannot be written. Pass another path.")
    return None


def sizes_of(earlier: object) -> tuple[int, int | None]:
    """The numbers of agents and of runs."""
    if not isinstance(earlier, Result):
        raise TypeError(f"resume must be a Result, got {earlier!r:.80}. For a file, pass resume=load(path).")
    if earlier.state is None or np.ndim(earlier.status) > 1:
        raise ValueError("This is the result of a sweep, which minimize cannot continue. Pass it to sweep.")
    return earlier.fun.shape[-2], len(earlier.status) if np.ndim(earlier.status) else None


def check_fits(
    job: Job, earlier: Result, n_runs: int | None, origin: np.ndarray, same_settings: bool
) -> None:
    facts, state = job.plan.facts, earlier.state
    assert state is not None

    def require(what: str, was: object, now: object) -> None:
        if was != now:
            raise ValueError(f"The earlier run has {what} {was}, but this one has {now}. {_FRESH}")

    check_same_space(job, state, may_widen=False)
    require("n_agents and n_runs", sizes_of(earlier), (facts.n_agents, n_runs))
    if job.like is not None and state.widths is not None:
        require("another shape: objectives, inequalities and equalities", state.widths, job.like.widths)
    require("the precision (set by host= and jax_enable_x64)", state.bounds.dtype.name, facts.dtype.name)
    if job.traced:
        return
    was = np.concatenate([np.reshape(part, (-1, 2))[0] for part in (state.origin, state.args_origin)])
    differs = (was != origin) & (was != 0) & (origin != 0)
    if differs[0] or has_other_args(was[2:], origin[2]):
        raise ValueError(
            f"The earlier run has other args, maximize, integer, tolerance, noisy or variables. {_FRESH}"
        )
    if differs[1] and same_settings:
        raise ValueError(
            "The checkpoint was made with another key, x0, weights or method: another method, "
            "other numbers in it, "
            "or another f0 or prefer. To go on from it all the same, "
            f"pass resume=load(path) and a new checkpoint path. {_FRESH}"
        )
    first = earlier if n_runs is None else jax.device_get(earlier).run(0)
    check_same_function(job, None if first.state is None else first.state.witness, first)


def check_same_space(job: Job, state: State, *, may_widen: bool) -> None:
    """The one check of what a state's numbers mean, for checkpoints, `resume=` and `Solver`."""
    layout, size = job.layout, state.bounds.shape[-1]
    if size != layout.size:
        raise ValueError(
            f"The earlier run has another shape: its number of variables is {size}, but this one has "
            f"{layout.size}. {CARRY_OVER}"
        )
    check_same_meaning(state.description, job.description or "")
    if is_traced(state.bounds, job.setup.box):
        return
    was, now = np.asarray(state.bounds).reshape(-1, 2, size)[0], np.stack(job.setup.box[:2])
    was, now = (
        side.astype(min(was.dtype, now.dtype, key=lambda dtype: dtype.itemsize)) for side in (was, now)
    )
    changed = np.flatnonzero((was != now).any(axis=0))
    harmful = [
        i for i in changed if now[0, i] > was[0, i] or now[1, i] < was[1, i] or i in layout.discrete.choices
    ]
    for i in (harmful or changed)[:1]:
        change = f"other bounds: x{layout.label(i)} lay in {was[:, i].tolist()}, not {now[:, i].tolist()}"
        if harmful or not may_widen:
            raise ValueError(f"The earlier run has {change}. {CARRY_OVER}")
        warnings.warn(f"The earlier run has {change}. It goes on in the wider ones.", stacklevel=2)


def adopted(engine: Engine, earlier: Result, origin: np.ndarray) -> State:
    """An earlier state, as this engine takes it."""
    state, job = earlier.state, engine.job
    assert state is not None
    if isinstance(engine, StepwiseEngine):
        engine.learn(state.like)
    request, args = (np.broadcast_to(part, state.origin.shape) for part in np.split(origin, 2))
    state = conformed(
        engine, state.replace(origin=request, args_origin=args), f"Pass the same method. {_FRESH}"
    )
    if job.stepwise or state.queue is None or is_traced(state):
        return state
    # A compiled run takes whole steps, so the method learns now from the part of one that has been evaluated.
    stepwise = StepwiseEngine(
        as_traced(job, False), Runs(None, 1, apart=True) if engine.batched else Runs(), engine.n_runs
    )
    views = [Campaign(stepwise, run, own).view().state for run, own in enumerate(stepwise.split(state))]
    return stepwise.join(views)


def conformed(engine: Engine, state: State, way_out: str) -> State:
    """Restore what a file cannot hold: the user's classes, and the state of the present default method."""
    job, lead, memory = engine.job, np.ndim(state.step), state.memory
    mismatch = ValueError(
        f"The state holds another method, or other options, agents or aux than these. {way_out}"
    )
    if memory is None:
        return state
    weights: PyTree = getattr(memory, "weights", None) if job.plan.traits.built_in else job.setup.weights
    weights = None if weights is None else jax.ShapeDtypeStruct(weights.shape[-2:], job.plan.facts.dtype)
    begun = program(job, _begun, lambda *operands, plan=job.plan: _begun(plan, *operands))
    wanted = begun.shapes(
        job.setup._replace(weights=weights, f0=None), state.like if job.plan.facts.host else job.like
    ).memory

    def fits(found: PyTree, wanted: PyTree) -> bool:
        return [leaf.shape[lead:] for leaf in jax.tree.leaves(found)] == [
            form.shape for form in jax.tree.leaves(wanted)
        ]

    is_kin = job.plan.traits.inherit is not None and isinstance(memory, Inheritance | type(wanted))
    if is_kin and not (
        type(memory) is type(wanted) and fits(memory, wanted) and _names(memory) == _names(wanted)
    ):
        if not fits(memory.agents, wanted.agents):
            raise mismatch
        old = engine.place(engine.split(state.bare()))
        memory = engine.join(engine.call_own(engine.own_program(steps.inherit, once=True), old)).memory
        if state.queue is not None:  # the operators that made these trials may be gone
            trials = state.queue.trials._replace(operator=np.full_like(state.queue.trials.operator, DATA))
            state = state.replace(queue=state.queue._replace(trials=trials))
    if isinstance(memory, Inheritance) or not fits(memory, wanted):
        raise mismatch
    return state.replace(memory=jax.tree.unflatten(jax.tree.structure(wanted), jax.tree.leaves(memory)))


def _names(memory: PyTree) -> list[str]:
    return sorted(getattr(memory, "operators", ()))


def _begun(plan: Plan, setup: Setup, like: Values) -> State:
    n, key = plan.facts.n_agents, jnp.zeros(2, np.uint32)
    values = jax.tree.map(lambda leaf: jnp.zeros((n, *leaf.shape[1:]), leaf.dtype), like)
    x = jnp.zeros((n, plan.facts.n_variables), plan.facts.dtype)
    return steps.tell(plan, setup, steps.empty(setup, key, key), Trials.bare(x, -1), values).state
