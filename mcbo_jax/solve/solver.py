"""One step at a time."""

import dataclasses

import jax
import numpy as np

from mcbo_jax.engine import steps
from mcbo_jax.engine.calls import Caller
from mcbo_jax.engine.plan import Plan, Setup
from mcbo_jax.engine.prepare import prepare
from mcbo_jax.engine.request import Request, key_words
from mcbo_jax.engine.result import Result
from mcbo_jax.engine.state import State
from mcbo_jax.engine.stepwise import StepwiseEngine
from mcbo_jax.methods.base import Method
from mcbo_jax.model import tables
from mcbo_jax.model.arguments import Arguments
from mcbo_jax.model.outputs import Reader
from mcbo_jax.model.problem import Problem
from mcbo_jax.model.space import flat_points
from mcbo_jax.solve.door import entering
from mcbo_jax.storage.origin import origin_of
from mcbo_jax.storage.resume import conformed
from mcbo_jax.xla.tracing import PyTree, Table, default_dtype, flattened, is_traced, namespace, under_jit


class Solver:
    """The steps of `minimize` as pure functions of a state. Each works under `jit`, `scan` and `vmap`.

    >>> import numpy as np
    >>> solver = Solver(Problem(None, [-2], [2]), n_agents=10)
    >>> x, state = solver.ask(solver.init(key=0))
    >>> state = solver.tell(state, np.hstack([x**2, (x - 1) ** 2]))
    >>> int(solver.result(state).n_evals)
    10

    The arguments are those of `minimize`. If the problem has no `fun`, the first `ask` returns the
    first sample; otherwise `init` evaluates it. A JAX `fun` is traced anew by each `init`.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method | None = None,
        n_agents: int | None = None,
        *,
        args: Arguments = (),
        x0: PyTree = None,
        f0: PyTree = None,
        weights: PyTree = None,
        prefer: PyTree = None,
    ) -> None:
        self._request = Request(problem, method, n_agents, args, x0, weights, f0, prefer)
        self._engines: dict[np.dtype | None, StepwiseEngine] = {}
        self._known_forms: set[object] = set()
        with entering(None, True):
            self._engine()

    def init(self, key: int | jax.Array = 0) -> State:
        """The state at the start of a run."""
        self._engines.clear()
        with entering(None, True):
            words = key_words(key)
            engine = self._engine(None, words)
            job = engine.job
            (state,) = engine.start(words, origin_of(job, words), None).states
            if job.problem.fun is not None:
                return self._step(engine, state)
            if job.plan.n_first == 0:  # f0 covers the first sample
                state = engine.tell(state, engine.ask(state), job.like)[0]
            return _delivered(engine, state)

    def ask(self, state: State) -> tuple[PyTree, State]:
        """The points to evaluate, with a leading axis, and the state to give to `tell`."""
        with entering(None, True):
            engine, state, ledger = self._taken(state)
            # A state from a file may hold points that are being evaluated, which this release would not ask
            # for.
            x = _delivered(engine, engine.ask(state) if state.asked is None else state.asked)
            return engine.job.layout.decode(x.copy()), _delivered(
                engine, state.replace(asked=x, ledger=ledger)
            )

    def tell(self, state: State, values: PyTree, x: PyTree = None) -> State:
        """The next state, from an N x m array, an `Evaluation` of such tables, or a list of outputs.

        NaN, an infinity or, in a list, None marks a failed evaluation. `x` holds the points that were really
        evaluated, if those that `ask` gave were repaired or rounded.
        """
        with entering(None, True):
            engine, state, ledger = self._taken(state, values, x)
            if state.asked is None:
                raise ValueError("tell needs the state that ask returned: x, state = solver.ask(state).")
            points = state.asked if x is None else _checked_points(engine, x, state.asked)
            told = tables.told(Reader.of(engine.job.problem), values, len(points), engine.form(state))
            return _delivered(
                engine, engine.tell(state.replace(asked=None), points, told)[0].replace(ledger=ledger)
            )

    def step(self, state: State) -> State:
        """Ask, evaluate with the problem's `fun`, and tell."""
        with entering(None, True):
            engine, state, ledger = self._taken(state)
            if engine.job.problem.fun is None:
                raise ValueError("This problem has no fun to step with. Use ask and tell.")
            return self._step(engine, state.replace(asked=None, ledger=ledger))

    def result(self, state: State) -> Result:
        """What `minimize` would return now. `save` it to keep the state, at any point of the loop."""
        with entering(None, True):
            engine, state, ledger = self._taken(state)
            result = engine.result([state.replace(asked=None)])
            return dataclasses.replace(result, state=_delivered(engine, state.replace(ledger=ledger)))

    def _step(self, engine: StepwiseEngine, state: State) -> State:
        job, ledger, state = engine.job, state.ledger, state.replace(ledger=None)
        if not job.stepwise:
            after = engine.program(_step)(engine.setups[0], state)
            return after if state.memory is None else engine.reviewed(after)
        caller = Caller(job, 1)
        caller.restore(ledger, batched=False)
        x, values, paid = caller.evaluate(
            job, state, engine.ask(state), np.array(True), engine.form(state), np.inf
        )
        return _delivered(
            engine, engine.tell(state, x, values, paid)[0].replace(ledger=caller.entries(batched=False))
        )

    def _taken(self, state: State, *others: PyTree) -> tuple[StepwiseEngine, State, PyTree]:
        """The engine for a state, that state as the programs take it, and its ledger."""
        if not isinstance(state, State):
            raise TypeError(
                f"Expected a state from init, got {type(state).__name__}. ask returns (x, state)."
            )
        engine = self._engine(state, *others)
        engine.learn(state.like)
        form = jax.tree.structure(state.memory), tuple(np.shape(leaf) for leaf in jax.tree.leaves(state))
        if form not in self._known_forms or engine.job.traced:
            adapted = conformed(engine, state.replace(ledger=None), "Pass it to the solver that made it.")
            if flattened(adapted.memory)[1] != form[0]:
                return engine, adapted, state.ledger
            self._known_forms.add(form)
        return engine, state.replace(ledger=None), state.ledger

    def _engine(self, state: State | None = None, *others: PyTree) -> StepwiseEngine:
        """Inside a caller's transformation, a host problem takes JAX's precision and a callback."""
        if under_jit() or is_traced(state, others):
            return StepwiseEngine(prepare(self._request, traced=True, dtype=default_dtype()))
        dtype = None if state is None else np.dtype(state.bounds.dtype)
        if dtype not in self._engines:
            engine = StepwiseEngine(prepare(self._request, traced=False, dtype=dtype))
            if engine.job.traced:  # by what `fun` closes over, which must not outlive this call
                return engine
            self._engines[dtype] = self._engines[engine.job.plan.facts.dtype] = engine
        return self._engines[dtype]


def _step(plan: Plan, setup: Setup, state: State) -> State:
    return steps.step(plan, setup, state).state


def _delivered(engine: StepwiseEngine, tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree) if engine.job.in_numpy else tree


def _checked_points(engine: StepwiseEngine, x: PyTree, asked: Table) -> Table:
    points = flat_points(engine.job.layout, "x", x)
    if points.shape != asked.shape:
        raise ValueError(f"x holds {len(points)} points, but ask gave {len(asked)}. Pass one for each.")
    if not is_traced(points) and not np.isfinite(points).all():
        raise ValueError("x holds NaN or an infinity. For a point that failed, pass the one that ask gave.")
    return namespace(points).asarray(points, asked.dtype)
