"""The programs of runs whose points pass through Python, between `ask` and `tell`."""

import dataclasses
import functools
from concurrent.futures import ThreadPoolExecutor
from typing import SupportsInt

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.core.types import Points, Trials
from mcbo_jax.engine import steps
from mcbo_jax.engine.completion import complete
from mcbo_jax.engine.engine import Engine
from mcbo_jax.engine.plan import Plan, Setup
from mcbo_jax.engine.programs import program
from mcbo_jax.engine.result import Outcome, Rows
from mcbo_jax.engine.state import State, total
from mcbo_jax.methods.context import Outlook
from mcbo_jax.model import objective, tables
from mcbo_jax.model.evaluation import Values
from mcbo_jax.model.grid import Grid
from mcbo_jax.model.renewal import Renewal
from mcbo_jax.model.starts import python_rule
from mcbo_jax.xla.compiler import setting
from mcbo_jax.xla.tracing import PyTree, Table

_PROBES, _LEAST_PENDING, _MOST_PENDING = 1024, 8, 128


class StepwiseEngine(Engine):
    """Each run has a chunk of its own, and `run` is its number."""

    def ask(self, run: int, state: State, outlook: Outlook | None = None) -> Trials:
        if state.memory is None:  # the sample depends on nothing that the first values tell
            job, setup = self._sampler
            return program(job, steps.ask, functools.partial(steps.ask, job.plan), once=True)(setup, state)
        return self.own_program(steps.ask)(self.steady(self.setups[run]), state, outlook)

    def tell(
        self, run: int, state: State, trials: Trials, values: Values | None, paid: Table
    ) -> tuple[State, Rows]:
        """Take a step. `values` is None if all the calls failed, so that their form is not known."""
        n = len(paid)
        if values is None and state.memory is None:
            rows = Rows(trials.x, np.empty((n, 0)), np.full(n, np.inf), None)
            return counted(state, paid.sum(), paid.sum()).replace(
                step=np.asarray(state.step) + np.int32(1)
            ), rows
        values = values or tables.failures_like(state.like, n)  # type: ignore[arg-type]
        state = fitted(state, values)
        self.learn(values)
        if state.memory is None:
            return self.program(_learn, once=True)(self.setups[run], state, trials, values, paid)
        return self.own_program(_learn)(self.steady(self.setups[run]), state, trials, values, paid)

    def learn(self, like: Values | None) -> None:
        """Complete the job, once the form of the values is known."""
        if like is not None and (self.job.like is None or _form(like) != _form(self.job.like)):
            self.take_up(complete(self.job, like))

    def prepare(self, state: State, like: Values, pool: ThreadPoolExecutor) -> None:
        """Start to load or compile the programs that will follow the first sample."""
        self.learn(like)
        begin, plan, setup = self.program(_learn, once=True), self.job.plan, self.setups[0]
        if not begin.is_new or self.job.traced:
            return

        def batch(n: int) -> tuple[Trials, Values, np.ndarray]:
            x = np.zeros((n, plan.facts.n_variables), plan.facts.dtype)
            return Trials.bare(x, 0), tables.failures_like(like, n), np.ones(n, bool)

        state = begin.prepare(pool, setup, state, *batch(plan.n_first))[0]
        outlook = self.outlook(0, np.empty((0, plan.facts.n_variables)))
        self.own_program(steps.ask).prepare(pool, self.steady(setup), state, outlook)
        self.own_program(_learn).prepare(pool, self.steady(setup), state, *batch(plan.traits.proposals))
        self.finisher().prepare(pool, self.steady(setup), state)

    def outcomes(self, states: list[State]) -> list[Outcome]:
        if states[0].memory is None:
            return self.call(self.program(steps.finish, once=True), states)
        return super().outcomes(states)

    def outlook(self, row: int, pending: np.ndarray) -> Outlook | None:
        """The pending points and allowed places, for a method that chooses one point at a time."""
        facts = self.job.plan.facts
        if not facts.surrogate:
            return None
        room = int(
            np.clip(
                facts.n_trials, _LEAST_PENDING * (2 if self.job.problem.fun is None else 1), _MOST_PENDING
            )
        )
        padded = np.full((room, facts.n_variables), np.nan, facts.dtype)
        padded[: len(pending)] = pending[-room:]
        return Outlook(np.int32(row), padded, *self._probes)  # type: ignore[arg-type]

    def evaluate(self, state: State, trials: Trials) -> Values:
        """Evaluate a JAX objective. Under `disable_jit` it is called as it is written, with known values."""
        job, x = self.job, jnp.asarray(trials.x)
        words = steps.words(
            job.plan, state.replace(step=jnp.asarray(trials.step[0])), int(trials.row.max()) + 1
        )
        words = None if words is None else words[trials.row]
        if not setting("jax_disable_jit"):
            return jax.tree.map(np.asarray, self.program(_evaluate)(self.setups[0], x, words))
        call = functools.partial(objective.call, job.problem, job.layout, job.args)
        first = None if words is None else words[0]
        return jax.tree.map(
            np.asarray, call(x, first) if job.problem.vectorized else jax.vmap(call)(x, words)
        )

    @functools.cached_property
    def renewal(self) -> Renewal:
        job = self.job
        return Renewal(Grid(job.layout, job.setup.box), python_rule(job.problem, job.layout))

    @functools.cached_property
    def _probes(self) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
        if self.renewal.is_allowed is None:
            return None, None
        x = self.renewal.grid.sample(_PROBES, np.random.default_rng(0))
        return x.astype(self.job.plan.facts.dtype), np.array(list(map(self.renewal.is_allowed, x)))

    @functools.cached_property
    def _sampler(self) -> PyTree:
        job = self.job
        facts = job.plan.facts._replace(n_objectives=2, n_inequalities=0, n_equalities=0)
        plan = dataclasses.replace(job.plan, facts=facts, content=None, effort=self.own_effort)
        setup = self.setups[0]._replace(method=None, objective=None, preference=None, tol=None)
        return job._replace(plan=plan, setup=setup), setup


def fitted(state: State, values: Values | None) -> State:
    """Adapt the state to values of this form.

    The form changes only if all values so far were failures, or came without aux.
    """
    known = state.like
    if known is None or values is None:
        return state
    if known.widths == values.widths and (known.aux is not None or values.aux is None):
        return state
    if known.widths != values.widths:
        return state.replace(memory=None, scale=None, stopping=None, witness=None, widths=None)

    def with_aux(node: PyTree) -> PyTree:
        if not isinstance(node, Points | Values):
            return node
        return node._replace(aux=tables.failures_like(values, len(node[0])).aux)

    return jax.tree.map(with_aux, state, is_leaf=lambda node: isinstance(node, Points | Values))


def counted(state: State, evals: SupportsInt, failed: SupportsInt) -> State:
    """The state with so many more evaluations and failures, which its method does not learn from."""
    return state.replace(evals=_added(state.evals, int(evals)), failed=_added(state.failed, int(failed)))


def _added(counter: Table, amount: int) -> np.ndarray:
    high, low = divmod(int(total(counter)) + amount, 2**32)
    return np.array([low, high], np.uint32)


def _form(like: Values) -> list[tuple[int, ...]]:
    return [leaf.shape[1:] for leaf in jax.tree.leaves(like)]


def _evaluate(plan: Plan, setup: Setup, x: Array, words: Array | None) -> Values:
    assert setup.objective is not None
    return setup.objective(x, words)


def _learn(
    plan: Plan, setup: Setup, state: State, trials: Trials, values: Values, paid: Array
) -> tuple[State, Rows]:
    state, new = steps.learn(plan, setup, state, trials, values, paid)
    return state, steps.shown(plan, new)
