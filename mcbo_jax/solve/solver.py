"""One step at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcbo_jax.core.types import is_traced
from mcbo_jax.engine import steps
from mcbo_jax.engine.plan import Job, default_dtype, key_words, prepare, under_jit
from mcbo_jax.engine.result import Result, make_result
from mcbo_jax.engine.state import State
from mcbo_jax.model import host
from mcbo_jax.model.problem import Problem
from mcbo_jax.storage.resume import origin_of


class Solver:
    """The steps of `minimize` as pure functions of a state. Each works under `jit`, `scan` and `vmap`.

    The arguments are those of `minimize`. If the problem has no `fun`, the first `ask` returns the
    first sample; otherwise `init` evaluates it.
    """

    def __init__(
        self,
        problem: Problem,
        method: Any = None,
        n_agents: int | None = None,
        *,
        args: tuple[Any, ...] = (),
        x0: Any = None,
        weights: Any = None,
    ) -> None:
        self._prepare = functools.partial(prepare, problem, method, n_agents, args, x0, weights)
        self._jobs = {(False, None): self._prepare()}

    def init(self, key: Any = 0) -> State:
        """The state at the start of a run."""
        key = key_words(key)
        job = self._job(None, key)
        state = _run(job, steps.init, key, origin_of(job, key))
        return self.step(state) if job.plan.objective is None and job.problem.fun is not None else state

    def ask(self, state: State) -> tuple[Any, State]:
        """The points to evaluate, with a leading axis, and the state to give to `tell`."""
        job = self._job(state)
        x = _run(job, steps.ask, state)
        return job.plan.layout.decode(x.copy()), state._replace(asked=x)

    def tell(self, state: State, values: Any) -> State:
        """The next state, from an N x m array, an `Evaluation` of such tables, or a list of outputs.

        NaN, an infinity or, in a list, None marks a failed evaluation.
        """
        job = self._job(state, values)
        if state.asked is None:
            raise ValueError("tell needs the state that ask returned: x, state = solver.ask(state).")
        return _run(job, steps.tell, state, state.asked, host.told(values, len(state.asked), state.widths))

    def step(self, state: State) -> State:
        """Ask, evaluate with the problem's `fun`, and tell."""
        job = self._job(state)
        if job.problem.fun is None:
            raise ValueError("This problem has no fun to step with. Use ask and tell.")
        if job.plan.objective is not None:
            return _run(job, steps.step, state)
        x = _run(job, steps.ask, state)
        values = host.evaluate(job.problem, job.plan.layout, job.args, x, state.widths)
        return _run(job, steps.tell, state, x, values)

    def result(self, state: State) -> Result:
        """What `minimize` would return now. `save` it to keep the state, even between `ask` and `tell`."""
        job = self._job(state)
        if not is_traced(state.step) and np.asarray(state.step) < 0:
            raise ValueError("Nothing has been evaluated yet. Call ask and tell first.")
        return make_result(job.plan, _run(job, steps.finish, state), state)

    def _job(self, state: State | None, *others: Any) -> Job:
        """Inside a caller's transformation, a host problem takes JAX's precision and a callback."""
        job = self._jobs[False, None]
        if state is not None:
            if not isinstance(state, State):
                raise TypeError(
                    f"Expected a state from init, got {type(state).__name__}. ask returns (x, state)."
                )
            held = state.bounds.shape[1:] if state.memory is None else state.memory.agents.x.shape
            if held != (job.plan.n_agents, job.plan.layout.size)[-len(held) :]:
                raise ValueError(
                    f"The state holds agents of shape {held}. Pass it to the solver that made it."
                )
        traced = is_traced(state, others) or under_jit()
        dtype = default_dtype() if traced else job.plan.dtype if state is None else state.bounds.dtype
        traced &= job.problem.host
        if not traced and dtype == job.plan.dtype:
            return job
        if (traced, dtype) not in self._jobs:
            with jax.ensure_compile_time_eval():
                self._jobs[traced, dtype] = self._prepare(traced=traced, dtype=dtype)
        return self._jobs[traced, dtype]


def _run(job: Job, function: Callable[..., Any], *operands: Any) -> Any:
    plan = job.plan
    output = job.program(function, lambda: functools.partial(function, plan))(job.setup, *operands)
    return jax.tree.map(np.asarray, output) if plan.objective is None and not is_traced(output) else output
