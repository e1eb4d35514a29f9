"""A single run whose objective is compiled apart from the method. `one_program` has the same three functions.

Python calls two programs in turn: the objective, and the method's "tell, then ask". The second does not
depend on the objective, so it is stored once and serves every edit. No value is read back between the calls.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from mcbo_jax.kernel import step, tape
from mcbo_jax.kernel.answer import finish
from mcbo_jax.kernel.plan import Plan, Setup
from mcbo_jax.kernel.state import Progress, State
from mcbo_jax.kernel.stopping import INTERVAL
from mcbo_jax.kernel.tape import Rows, Tape
from mcbo_jax.problem.evaluation import Values
from mcbo_jax.problem.shapes import Positions
from mcbo_jax.run import halves, limits
from mcbo_jax.run.chunks import stacked
from mcbo_jax.run.runner import Runner
from mcbo_jax.xla.packing import Packed
from mcbo_jax.xla.platform import materialize, select
from mcbo_jax.xla.traces import Traced
from mcbo_jax.xla.tracing import PyTree

_MOST_STEPS, _MOST_BYTES = 4096, 2**26  # of a piece, and of its tape


def start(runner: Runner, runs: list[Progress]) -> tuple[list[State], Tape]:
    (setup,), (progress,) = runner.setups, runs
    _warm_up(runner, progress)
    draw, for_sample = halves.sampler(runner)
    evaluate, for_values = halves.evaluator(runner, setup)
    begin, for_start = halves.beginner(runner, setup)
    trials, keys = draw(for_sample, progress)
    state, rows = begin(for_start, progress, trials, halves.whole(evaluate(for_values, trials.x, keys)))
    return [state], Tape(evaluations=jax.device_get(rows) if runner.job.controls.keep else None)


def advance(
    runner: Runner, states: list[State], start: int, stop: int, marks: range, lockstep: bool
) -> tuple[list[State], Tape]:
    (setup,), (state,) = runner.setups, states
    after, taped = _loop(runner, range(start, stop + 1), marks, setup, state)
    return [after], taped._replace(steps=marks)


def most_steps(runner: Runner) -> int:
    job = runner.job
    kept_bytes = job.controls.keep * job.plan.proposals * limits.point_bytes(job.plan.facts, job.outputs)
    return min(max(_MOST_BYTES // (runner.record_bytes + kept_bytes + 1), 1), _MOST_STEPS)


def _loop(runner: Runner, steps: range, marks: range, setup: Setup, state: State) -> tuple[State, Tape]:
    """The kernel's loop in Python. It passes bare arrays, since each microsecond counts."""
    reviews, (turn, *operands) = runner.job.plan.reviews, _first_turn(runner, setup, state)
    first, records, kept, is_going = int(state.step), [], [], not runner.has_converged(state)
    carried, trials, points, rows = turn(*operands)
    objective, for_values = halves.evaluator(runner, setup)
    with turn.rules():
        take_turn, evaluate = turn.flat(*operands), objective.flat(for_values, *points)
        review = reviews and runner.program(_review, calls_fun=False).flat(*operands[:2])
        given, numbers, tells, only_asks = jax.device_put(
            (operands[0].buffers, jax.tree.leaves(for_values), np.array(True), np.array(False))
        )
        # A turn returns the buffers of the state, those of the trials, the points, and the rows to keep.
        outputs = jax.tree.leaves((carried, trials, points))
        a, b, c = len(carried.buffers), len(carried.buffers) + len(trials.buffers), len(outputs)
        for count in steps:
            if count > first and is_going:
                values = evaluate(*numbers, *outputs[b:c])
                outputs = take_turn(*given, *outputs[:b], *values, tells)
                kept.append(outputs[c:])
                if reviews and review and reviews.is_due(count):
                    reviewed = review(*given, *outputs[:a])
                    outputs = take_turn(*given, *reviewed, *outputs[a:b], *values, only_asks)
                if setup.tol is not None and count % INTERVAL == 0:
                    is_going = not runner.has_converged(Packed(carried.form, outputs[:a]).unpacked())
            if count in marks:
                record = runner.program(_record, calls_fun=False)
                records.append(
                    record(runner.method_setup(setup), Packed(carried.form, outputs[:a]), runner.record)
                )
    columns = map(np.concatenate, zip(*kept))
    evaluations = jax.tree.unflatten(jax.tree.structure(rows), columns) if kept else None
    state = Packed(carried.form, outputs[:a]).unpacked()
    return state, Tape(stacked(records) if records else None, evaluations)


def _first_turn(runner: Runner, setup: Setup, state: State) -> tuple[Any, ...]:
    """The program of a turn, and the operands with which it only asks."""
    trials, values = halves.blank_batch(runner.job, runner.job.plan.proposals)
    packed = map(Packed.of, (runner.method_setup(setup), state, trials))
    turn = runner.program(_turn, runner.job.controls.keep, calls_fun=False)
    return turn, *packed, halves.thin(values), np.array(False)


def _warm_up(runner: Runner, progress: Progress) -> None:
    setup = runner.setups[0]
    draw, for_sample = halves.sampler(runner)
    begin = halves.beginner(runner, setup)
    evaluate = halves.evaluator(runner, setup)
    if not (begin[0].is_new or evaluate[0].is_new):
        return

    def steps(state: State) -> list[tuple]:
        turn = _first_turn(runner, setup, jax.tree.map(lambda form: np.zeros(form.shape, form.dtype), state))
        review = [(runner.program(_review, calls_fun=False), *turn[1:3])] if runner.job.plan.reviews else []
        return [turn, *review, (*evaluate, trials.x, keys)]

    with ThreadPoolExecutor(4) as pool:
        trials, keys = draw.prepare(pool, for_sample, progress)
        runner.warm_up(pool, (*begin, progress, *halves.blank_batch(runner.job, len(trials.x))), steps)


def _turn(
    keep: bool, plan: Plan, given: Packed, carried: Packed, asked: Packed, values: Values, tells: Array
) -> tuple[Packed, Packed, tuple[Positions, Array | None], Rows | None]:
    """Tell, then ask. At the start of a piece and after a review, `tells` is False.

    Only this program asks. A second one might round differently, and a resumed run would then not be exact.
    """
    setup = given.unpacked()
    state, new = step.tell(plan, setup, carried.unpacked(), asked.unpacked(), halves.whole(values))
    # A branch would cost more than the step, since XLA copies each array of the state into it.
    carried = materialize(select(tells, materialize(Packed.of(state)), carried))
    state = carried.unpacked()
    trials = step.ask(plan, setup, state)
    points = trials.x, step.objective_keys(plan, state.source, len(trials.x))
    return carried, Packed.of(trials), points, tape.shown(plan, new) if keep else None


def _review(plan: Plan, given: Packed, carried: Packed) -> Packed:
    """The review is a program of its own, since a call costs time in proportion to all of its branches."""
    return Packed.of(step.review(plan, given.unpacked(), carried.unpacked()))


def _record(plan: Plan, setup: Setup, carried: Packed, record: Traced) -> PyTree:
    answer = finish(plan, setup, carried.unpacked())
    return record(*answer.rows[:2], answer.weights)
