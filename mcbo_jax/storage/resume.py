"""Going on from an earlier result, once it is known to belong to the run that is asked for."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.engine import steps
from mcbo_jax.engine.engine import Engine
from mcbo_jax.engine.plan import Job, Plan, Setup
from mcbo_jax.engine.programs import program
from mcbo_jax.engine.result import Result
from mcbo_jax.engine.state import Inheritance, State
from mcbo_jax.engine.stepwise import StepwiseEngine
from mcbo_jax.methods.auto.method import AutoMCBO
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
    facts, layout, state = job.plan.facts, job.layout, earlier.state
    assert state is not None

    def require(what: str, was: object, now: object) -> None:
        if was != now:
            raise ValueError(f"The earlier run has {what} {was}, but this one has {now}. {_FRESH}")

    require("another shape: its number of variables is", state.bounds.shape[-1], layout.size)
    require("n_agents and n_runs", sizes_of(earlier), (facts.n_agents, n_runs))
    if job.like is not None and state.widths is not None:
        require("another shape: objectives, inequalities and equalities", state.widths, job.like.widths)
    require("the precision (set by host= and jax_enable_x64)", state.bounds.dtype.name, facts.dtype.name)
    if not is_traced(state.bounds, job.setup.box):
        was, now = np.asarray(state.bounds).reshape(-1, 2, layout.size)[0], np.stack(job.setup.box[:2])
        for i in np.flatnonzero((was != now).any(axis=0))[:1]:
            require(f"other bounds: x{layout.label(i)} lies in", was[:, i].tolist(), now[:, i].tolist())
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


def adopted(engine: Engine, state: State | None, origin: np.ndarray) -> list[State]:
    """The chunks of an earlier state, as this engine's programs take them."""
    assert state is not None
    if isinstance(engine, StepwiseEngine):
        engine.learn(state.like)
    request, args = (np.broadcast_to(part, state.origin.shape) for part in np.split(origin, 2))
    state = state.replace(origin=request, args_origin=args, asked=None)
    return engine.resume(conformed(engine, state, f"Pass the same method. {_FRESH}"))


def conformed(engine: Engine, state: State, way_out: str) -> State:
    """A file knows neither the user's classes nor today's default method. This restores both."""
    job, lead = engine.job, np.ndim(state.step)
    mismatch = ValueError(
        f"The state holds another method, or other options, agents or aux than these. {way_out}"
    )
    if state.bounds.shape[lead + 1 :] != (job.layout.size,):
        raise mismatch
    if state.memory is None:
        return state
    if isinstance(state.memory, Inheritance):
        if (
            not isinstance(job.method, AutoMCBO)
            or state.memory.agents.x.shape[lead] != job.plan.facts.n_agents
        ):
            raise mismatch
        old = engine.place(engine.split(state.replace(asked=None, memory=state.memory._replace(unused={}))))
        state = engine.join(engine.call(engine.program(steps.inherit), old)).replace(asked=state.asked)
    like = state.like if job.stepwise else job.like
    weights: PyTree = (
        getattr(state.memory, "weights", None) if job.plan.traits.confines else job.setup.weights
    )
    weights = None if weights is None else jax.ShapeDtypeStruct(weights.shape[-2:], job.plan.facts.dtype)
    setup = job.setup._replace(weights=weights, f0=None)
    wanted = (
        program(job, _begun, lambda *operands, plan=job.plan: _begun(plan, *operands))
        .trace(setup, like)
        .out_info
    )
    found, forms = jax.tree.leaves(state.memory), jax.tree.leaves(wanted.memory)
    if [leaf.shape[lead:] for leaf in found] != [form.shape for form in forms]:
        raise mismatch
    return state.replace(memory=jax.tree.unflatten(jax.tree.structure(wanted.memory), found))


def _begun(plan: Plan, setup: Setup, like: Values) -> State:
    n, key = plan.facts.n_agents, jnp.zeros(2, np.uint32)
    values = jax.tree.map(lambda leaf: jnp.zeros((n, *leaf.shape[1:]), leaf.dtype), like)
    x = jnp.zeros((n, plan.facts.n_variables), plan.facts.dtype)
    return steps.tell(plan, setup, steps.empty(setup, key, key), x, values).state
