"""Runs of a JAX objective that is compiled apart from the method.

Python calls two programs in turn: the objective, and the method's "tell, then ask". The second does not
depend on the objective, so it is stored once and serves every edit. No value is read back between the calls.
"""

import dataclasses
import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax import Array

from mcbo_jax.core.stopping import INTERVAL
from mcbo_jax.core.types import Trials
from mcbo_jax.engine import steps
from mcbo_jax.engine.engine import Kept, Leg, PieceEngine
from mcbo_jax.engine.plan import Job, Plan, Setup
from mcbo_jax.engine.programs import Program, StoredProgram, program
from mcbo_jax.engine.result import Rows
from mcbo_jax.engine.state import State
from mcbo_jax.model.evaluation import Values
from mcbo_jax.model.objective import Objective
from mcbo_jax.xla.packing import Packed
from mcbo_jax.xla.platform import select
from mcbo_jax.xla.traces import Traced
from mcbo_jax.xla.tracing import PyTree, Table

_MOST_STEPS = 4096


class SplitEngine(PieceEngine):
    def take_up(self, job: Job) -> None:
        super().take_up(job)
        self.most_steps = _MOST_STEPS
        self._objective = program(job, _evaluate, _evaluate)
        own = job._replace(setup=job.setup._replace(objective=None))
        self._own = own._replace(plan=dataclasses.replace(job.plan, effort=self.own_effort))

    def start(self, key: Table, origin: np.ndarray, numbers: np.ndarray | None) -> Leg:
        draw, begin = (self._program(self._own, function, (), True) for function in (_draw, _begin))
        states, like = self.first_states(key, origin, numbers), self.job.like
        assert like is not None
        if begin.is_new or self._objective.is_new:
            self._prepare(draw, begin, states[0], like)

        def started(setup: Setup, state: State) -> tuple[State, Rows]:
            trials, words = draw(setup._replace(objective=None), state)
            values = self._objective(setup.objective, trials.x, words)
            return begin(setup._replace(objective=None), state, trials, values)

        begun, rows = zip(*self.call(started, states))
        kept = jax.tree.map(np.asarray, self.join(list(rows))) if self.output.keep else None
        return Leg(list(begun), kept=kept and Kept(kept, np.ones(kept.violation.shape, bool)))

    def advance(self, states: list[State], start: int, stop: int, marks: range, lockstep: bool) -> Leg:
        walk = functools.partial(self._walk, start, stop, marks)
        after, records, kept = zip(*self.call(walk, states))
        return Leg(list(after), self.join(list(records)), self.join(list(kept)))

    def _prepare(self, draw: Program, begin: Program, state: State, like: Values) -> None:
        """Load or compile all the programs side by side."""
        setup, objective = self.setups[0]._replace(objective=None), self.setups[0].objective
        with ThreadPoolExecutor(4) as pool:
            trials, words = draw.prepare(pool, setup, state)
            first = _blank(like, len(trials.x))
            state = begin.prepare(pool, setup, state, trials, first)[0]
            state = jax.tree.map(lambda form: np.zeros(form.shape, form.dtype), state)
            operands = self._operands(setup, state)
            self._turn.prepare(pool, *operands)
            self.own_program(_review).prepare(pool, *operands[:2])
            self._objective.prepare(pool, objective, trials.x, words)
            self.finisher().prepare(pool, self.steady(setup), state)

    @property
    def _turn(self) -> Program:
        return self.own_program(_turn, self.output.keep)

    def _operands(self, setup: Setup, state: State) -> tuple[Packed, Packed, PyTree, np.ndarray]:
        """For a first turn, which only asks."""
        plan, like = self.job.plan, self.job.like
        assert like is not None
        x = np.zeros((plan.traits.proposals, plan.facts.n_variables), plan.facts.dtype)
        carried = Packed.of((state, Trials.bare(x, 0)))
        return Packed.of(self.steady(setup)), carried, _blank(like, len(x)), np.array(False)

    def _walk(
        self, start: int, stop: int, marks: range, setup: Setup, state: State
    ) -> tuple[State, PyTree, Kept | None]:
        first, turn, n = int(state.step), self._turn, self.job.plan.traits.proposals
        operands = self._operands(setup, state)
        carried, asked, blank = turn(*operands)
        records, rows, is_going = [], {}, bool(self.going(state))
        review = self.job.plan.traits.review
        assert review is not None
        with turn.rules():
            take_turn, evaluate = _flat(turn, *operands), _flat(self._objective, setup.objective, *asked)
            take_review = _flat(self.own_program(_review), *operands[:2])
            given, numbers = jax.device_put((operands[0].buffers, jax.tree.leaves(setup.objective)))
            tells, only_asks = jax.device_put((np.array(True), np.array(False)))
            buffers, points = carried.buffers, jax.tree.leaves(asked)
            a, b = len(buffers), len(buffers) + len(points)
            for step in range(start, stop + 1):
                if step > first and is_going:
                    values = evaluate(*numbers, *points)
                    outputs = take_turn(*given, *buffers, *values, tells)
                    rows[step] = outputs[b:]
                    if review.rhythm.is_due(step):
                        outputs = take_turn(*given, *take_review(*given, *outputs[:a]), *values, only_asks)
                    buffers, points = outputs[:a], outputs[a:b]
                    if setup.tol is not None and step % INTERVAL == 0:
                        is_going = bool(self.going(Packed(carried.form, buffers).unpacked()[0]))
                if step in marks:
                    records.append(self._recorded(setup, Packed(carried.form, buffers)))
        state, kept = Packed(carried.form, buffers).unpacked()[0], None
        if self.output.keep:
            taken = range(start + 1, stop + 1)
            parts = [rows.get(step, jax.tree.leaves(blank)) for step in (start, *taken)]
            leaves = [np.concatenate(column)[n:] for column in zip(*parts)]
            made = np.repeat(np.array([step in rows for step in taken], bool), n)
            kept = Kept(jax.tree.unflatten(jax.tree.structure(blank), leaves), made)
        return state, jax.tree.map(lambda *leaves: np.stack(leaves), *records) if records else None, kept

    def _recorded(self, setup: Setup, carried: Packed) -> PyTree:
        return self.own_program(_record)(self.steady(setup), carried, self._record)


def _flat(program: Program, *operands: PyTree) -> PyTree:
    """From leaves to leaves, which spares the work on pytrees in each call."""
    if isinstance(program, StoredProgram):
        return program.executable(*operands).flat
    structure = jax.tree.structure(operands)
    return lambda *leaves: jax.tree.leaves(program(*jax.tree.unflatten(structure, leaves)))


def _blank(like: Values, n: int) -> PyTree:
    return _thin(jax.tree.map(lambda leaf: np.zeros((n, *leaf.shape[1:]), leaf.dtype), like))


def _thin(values: Values) -> Values:
    """Without the arrays that are empty."""
    return Values(*(field if field.shape[1] else None for field in values[:3]), values.aux)  # type: ignore[arg-type, call-arg]


def _whole(values: Values) -> Values:
    none = values.objectives[:, :0]
    return Values(values.objectives, *(none if field is None else field for field in values[1:3]))._replace(
        aux=values.aux
    )


def _evaluate(objective: Objective, x: Array, words: Array | None) -> Values:
    return _thin(objective(x, words))


def _draw(plan: Plan, setup: Setup, state: State) -> tuple[Trials, Array | None]:
    return steps.ask(plan, setup, state), steps.words(plan, state, plan.n_first)


def _begin(plan: Plan, setup: Setup, state: State, trials: Trials, values: Values) -> tuple[State, Rows]:
    state, new = steps.tell(plan, setup, state, trials, _whole(values))
    return state, steps.shown(plan, new)


def _turn(
    keep: bool, plan: Plan, given: Packed, carried: Packed, values: Values, tells: Array
) -> tuple[Packed, tuple[Array, Array | None], Rows | None]:
    setup, (state, trials) = given.unpacked(), carried.unpacked()

    rows = steps.shown(plan, steps.graded(plan, setup, state, trials.x, _whole(values))[0]) if keep else None
    # A branch would cost more than the step, since XLA copies each array of the state into it.
    state = select(tells, steps.tell(plan, setup, state, trials, _whole(values)).state, state)
    trials = steps.ask(plan, setup, state)
    return Packed.of((state, trials)), (trials.x, steps.words(plan, state, len(trials.x))), rows


def _review(plan: Plan, given: Packed, carried: Packed) -> Packed:
    state, trials = carried.unpacked()
    return Packed.of((steps.review(plan, given.unpacked(), state), trials))


def _record(plan: Plan, setup: Setup, carried: Packed, record: Traced) -> PyTree:
    return record(*steps.agents(plan, setup, carried.unpacked()[0])[:2])
