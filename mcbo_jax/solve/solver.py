"""One step at a time, or ask and tell in any order."""

import contextlib
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.core.types import Trials
from mcbo_jax.engine import incomplete, limits, matching, steps
from mcbo_jax.engine.campaign import Campaign
from mcbo_jax.engine.plan import Plan, Setup
from mcbo_jax.engine.prepare import prepare
from mcbo_jax.engine.queue import FINISHED, PENDING, RECALLED
from mcbo_jax.engine.request import Request, check_timeout_works, key_words, pace_for
from mcbo_jax.engine.result import Result
from mcbo_jax.engine.runs import is_split
from mcbo_jax.engine.split import SplitEngine
from mcbo_jax.engine.state import State
from mcbo_jax.engine.stepwise import StepwiseEngine
from mcbo_jax.methods.base import Method
from mcbo_jax.model import checks, host, tables
from mcbo_jax.model.arguments import Arguments
from mcbo_jax.model.evaluation import Values
from mcbo_jax.model.hints import Numbers, PointsLike, Preference, ValuesLike
from mcbo_jax.model.outputs import Reader
from mcbo_jax.model.problem import Problem
from mcbo_jax.model.records import read_told
from mcbo_jax.model.rules import NO_MORE_ALLOWED
from mcbo_jax.model.space import flat_points
from mcbo_jax.solve.door import Place, entering
from mcbo_jax.storage.origin import origin_of
from mcbo_jax.storage.resume import check_same_space, conformed
from mcbo_jax.xla.placement import Device
from mcbo_jax.xla.tracing import PyTree, Table, default_dtype, flattened, is_traced, namespace


class Solver:
    """The steps of `minimize` as pure functions of a state, for points that are evaluated elsewhere.

    With whole batches, each function also works under `jit`, `scan` and `vmap`. A JAX `fun` is traced anew by
    each `init`.

    Args:
        problem: If it has no `fun`, the first `ask` returns the first sample. Otherwise `init` evaluates
            that.
        method: As for `minimize`.
        n_agents: As for `minimize`.
        args: As for `minimize`.
        x0: As for `minimize`.
        f0: As for `minimize`.
        weights: As for `minimize`.
        prefer: As for `minimize`.
        devices: Without a JAX objective, the one device for the solver's own steps; by default the CPU.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If the arguments do not go together.

    Examples:
        >>> import numpy as np
        >>> solver = Solver(Problem(None, [-2], [2]), n_agents=10)
        >>> x, state = solver.ask(solver.init(key=0))
        >>> state = solver.tell(state, np.hstack([x**2, (x - 1) ** 2]))
        >>> x, state = solver.ask(state, n=3)
        >>> state = solver.tell(state, np.hstack([x**2, (x - 1) ** 2])[1:], x=x[1:])
        >>> int(solver.result(state).n_evals)
        12
    """

    def __init__(
        self,
        problem: Problem,
        method: Method | None = None,
        n_agents: int | None = None,
        *,
        args: Arguments = (),
        x0: PointsLike | None = None,
        f0: ValuesLike | None = None,
        weights: Numbers | None = None,
        prefer: Preference | None = None,
        devices: Sequence[Device] | None = None,
    ) -> None:
        if devices is not None and getattr(problem, "fun", None) is not None and not problem.host:
            raise ValueError(
                "A Solver takes devices for a host objective, or for ask and tell. "
                "A JAX objective runs where its arrays are, so use jax.device_put or jax.default_device."
            )
        self._devices = devices
        pace = pace_for(problem, None, n_agents is None and weights is None)
        self._request = Request(problem, method, n_agents, args, x0, weights, f0, prefer, pace)
        self._engines: dict[np.dtype | None, StepwiseEngine] = {}
        self._split: SplitEngine | None = None
        self._known_forms: set[object] = set()
        with self._entering() as place:
            check_timeout_works(self._engine(place).job.problem)

    def init(self, key: int | jax.Array = 0) -> State:
        """Start a run.

        Args:
            key: An int or a JAX key.

        Returns:
            Its state: a pytree, whose fields are private.
        """
        self._engines.clear()
        with self._entering(key) as place:
            words = key_words(key)
            engine = self._engine(place, None, words)
            job, origin = engine.job, origin_of(engine.job, words)
            if is_split(job):
                return self._own(
                    _delivered(engine, self._split_engine(engine).start(words, origin, None).states[0])
                )
            (state,) = engine.first_states(words, origin, None)
            if job.problem.fun is not None:
                return self._own(self._step(engine, state))
            if job.plan.n_first:
                return _delivered(engine, state)
            if job.traced:  # f0 covers the first sample
                return _delivered(
                    engine, engine.tell(0, state, engine.ask(0, state), job.like, np.ones(0, bool))[0]
                )
            return _settled(Campaign(engine, 0, state))

    def ask(self, state: State, n: int | None = None) -> tuple[PyTree, State]:
        """Get points to evaluate.

        Args:
            state: From `init`, `ask` or `tell`, or from a saved result.
            n: How many more points to give, none of them pending already. There are fewer only if a finite
                space has no more. By default, a step's worth: the same again, until some of them are told.

        Returns:
            The points along a leading axis, and the state to give to `tell`.

        Raises:
            MemoryError: If `n` points would not fit in memory.
            ValueError: If the state is of another problem, if nothing is allowed, or if a method that learns
                from whole steps has fewer than `n` points left in this one.
        """
        with self._entering(state) as place:
            engine, state = self._taken(place, state)
            if engine.job.traced:
                if n is not None:
                    raise ValueError(
                        "ask(n=) does not work under jit, scan or vmap. There, ask for whole steps."
                    )
                x = engine.ask(0, state.bare()).x if state.asked is None else state.asked
                return engine.job.layout.decode(x), state.replace(asked=x)
            campaign = _campaign(engine, state)
            rows = (
                _whole_step(campaign, state.asked) if n is None else _some(campaign, checks.whole("n", n, 1))
            )
            x = campaign.queue.trials.x[rows]
            decoded = engine.delivered(engine.job.layout.decode(x.copy()))
            return decoded, _delivered(engine, campaign.saved().replace(asked=x))

    def tell(self, state: State, values: PyTree, x: PyTree = None) -> State:
        """Report what some points gave.

        Args:
            state: The latest state.
            values: An n x m array, an `Evaluation` of such tables, or a list with an output for each point.
                NaN, an infinity or, in a list, None marks a failed evaluation.
            x: The points, if they are not just those of the last `ask`: any number in any order, matched to
                the pending ones by value. In a whole step, the others count as repaired or rounded versions
                of those that were asked for. Otherwise a point that was never asked for counts as data.

        Returns:
            The next state. The one that was passed stays usable, also after an error.

        Raises:
            ValueError: If a point is told twice, or the values have the wrong shape.
        """
        with self._entering(state, values, x) as place:
            engine, state = self._taken(place, state, values, x)
            problem, points = engine.job.problem, x
            if x is not None:
                points, values = read_told(engine.job.layout, x, values, problem.names)
                points = _checked_points(engine, x, points)
            elif state.asked is None:
                raise ValueError(
                    "tell needs the state that ask returned: x, state = solver.ask(state). "
                    "Once some of those points are told, name the others with x=."
                )
            if engine.job.traced:
                return _told_at_once(engine, state, values, points)
            campaign = _campaign(engine, state)
            told = np.asarray(state.asked if points is None else points)
            _report(
                campaign, state.asked, told, tables.told(Reader.of(problem), values, len(told), campaign.form)
            )
            return self._own(_settled(campaign))

    def step(self, state: State) -> State:
        """Ask, evaluate with the problem's `fun`, and tell.

        Args:
            state: The latest state.

        Returns:
            The next state.

        Raises:
            ValueError: If the problem has no `fun`.
        """
        with self._entering(state) as place:
            engine, state = self._taken(place, state)
            if engine.job.problem.fun is None:
                raise ValueError("This problem has no fun to step with. Use ask and tell.")
            return self._step(engine, state)

    def result(self, state: State) -> Result:
        """What `minimize` would return now.

        Args:
            state: Any state of the loop.

        Returns:
            A result that `save` can keep, with the state and its pending points.
        """
        with self._entering(state) as place:
            engine, state = self._taken(place, state)
            shown = state.bare() if engine.job.traced else Campaign(engine, 0, state).view().state
            return engine.result([shown], saved=state)

    def _entering(self, *inputs: PyTree) -> contextlib.AbstractContextManager[Place]:
        return entering(self._request.problem, self._devices, inputs)

    def _step(self, engine: StepwiseEngine, state: State) -> State:
        job = engine.job
        if job.traced or (state.queue is None and not job.stepwise):
            if is_split(job):
                step = int(state.step)
                (after,) = (
                    self._split_engine(engine).advance([state.bare()], step, step + 1, range(0), True).states
                )
            else:
                after = engine.program(_step)(engine.setups[0], state.bare())
            return _delivered(engine, after.replace(ledger=state.ledger), like=state)
        campaign = Campaign(engine, 0, state)
        campaign.give_up_pending()
        rows = campaign.hand_out(campaign.size - len(campaign.queue.rows(FINISHED, RECALLED)))
        if len(rows):
            trials = campaign.queue.take(rows).trials
            if job.problem.host:
                campaign.report(
                    rows, host.evaluate(job.problem, job.layout, job.args, trials.x, campaign.form)
                )
            else:
                campaign.report(rows, engine.evaluate(campaign.state, trials))
        return _settled(campaign)

    def _own(self, state: State) -> State:
        """Remember that this solver made a state, so that it needs no check when it comes back."""
        if not is_traced(state):
            self._known_forms.add(_form(state))
        return state

    def _split_engine(self, engine: StepwiseEngine) -> SplitEngine:
        if self._split is None or self._split.job is not engine.job:
            self._split = SplitEngine(engine.job)
        return self._split

    def _taken(self, place: Place, state: State, *others: PyTree) -> tuple[StepwiseEngine, State]:
        """The engine for a state, and that state in the form of the engine's method."""
        if not isinstance(state, State):
            raise TypeError(
                f"Expected a state from init, got {type(state).__name__}. ask returns (x, state)."
            )
        engine = self._engine(place, state, *others)
        form, structure = _form(state), flattened(state.memory)[1]
        is_known = form in self._known_forms and not engine.job.traced
        if not is_known:
            check_same_space(engine.job, state, may_widen=True)
        engine.learn(state.like)
        if is_known:
            return engine, state
        state = conformed(engine, state, "Pass it to the solver that made it.")
        if flattened(state.memory)[1] == structure:
            self._known_forms.add(form)
        return engine, state

    def _engine(self, place: Place, state: State | None = None, *others: PyTree) -> StepwiseEngine:
        """Inside a caller's transformation, a host problem takes JAX's precision and a callback."""
        if place.staged or is_traced(state, others):
            return StepwiseEngine(prepare(self._request, traced=True, dtype=default_dtype()))
        dtype = None if state is None else np.dtype(state.bounds.dtype)
        if dtype not in self._engines:
            engine = StepwiseEngine(prepare(self._request, traced=False, dtype=dtype))
            if engine.job.traced:  # by what `fun` closes over, which must not outlive this call
                return engine
            self._engines[dtype] = self._engines[engine.job.plan.facts.dtype] = engine
        return self._engines[dtype]


def _form(state: State) -> object:
    leaves, structure = flattened(state.memory)
    bounds = None if is_traced(state.bounds) else np.asarray(state.bounds).tobytes()
    return structure, tuple(map(np.shape, leaves)), state.description, bounds


def _step(plan: Plan, setup: Setup, state: State) -> State:
    trials = steps.ask(plan, setup, state)
    return steps.learn(plan, setup, state, trials, steps.evaluate(plan, setup, state, trials.x)).state


def _delivered(engine: StepwiseEngine, state: State, like: State | None = None) -> State:
    """The carry of a `scan` must keep its structure, so a traced state keeps its labels."""
    job = engine.job
    labels = like if like is not None and job.traced and like.memory is not None else job
    state = state.replace(description=labels.description, is_paced=labels.is_paced)
    return jax.tree.map(np.asarray, state) if job.in_numpy else state


def _settled(campaign: Campaign) -> State:
    while campaign.learn() is not None and campaign.size:
        pass
    return _delivered(campaign.engine, campaign.saved())


def _campaign(engine: StepwiseEngine, state: State) -> Campaign:
    """Points that an earlier release or a traced `ask` gave are pending too."""
    campaign = Campaign(engine, 0, state)
    if state.asked is not None and state.queue is None and len(state.asked):
        campaign.add(np.asarray(state.asked))
    return campaign


def _whole_step(campaign: Campaign, asked: Table | None) -> np.ndarray:
    if asked is not None and len(asked) == campaign.size:
        return matching.pending_rows(campaign, np.asarray(asked))
    if campaign.in_whole_steps:
        campaign.hand_out(campaign.size, recalls=False)
        return campaign.queue.rows(PENDING)
    rows = campaign.hand_out(campaign.size, or_repeats=True)
    if campaign.is_exhausted:
        cause = (
            NO_MORE_ALLOWED
            if campaign.engine.renewal.may_miss_points
            else "Every point of the space has been asked for."
        )
        warnings.warn(f"{cause} So some of these points are repeats.", stacklevel=3)
    return rows


def _some(campaign: Campaign, n: int) -> np.ndarray:
    job, renewal = campaign.engine.job, campaign.engine.renewal
    most = campaign.size if campaign.in_whole_steps else n if job.problem.noisy else renewal.grid.size
    limits.check_asked(job.plan.facts, int(min(n, most)))
    rows = campaign.hand_out(int(min(n, most)), recalls=False)
    if campaign.is_exhausted and renewal.may_miss_points:
        warnings.warn(NO_MORE_ALLOWED, stacklevel=3)
    if campaign.in_whole_steps and len(rows) < n:
        raise ValueError(
            f"{type(campaign.engine.job.method).__name__} learns from whole steps, and this one has only "
            f"{len(rows)} more points. Tell the pending ones first, or use AutoMCBO."
        )
    return rows


def _report(campaign: Campaign, asked: Table | None, x: np.ndarray, values: Values | None) -> None:
    rows = matching.pending_rows(campaign, x)
    is_old, is_outside = matching.told_before(campaign, x, rows), matching.outside(campaign, x, rows)
    is_whole = asked is not None and len(asked) == len(x) == campaign.size
    batch = matching.pending_rows(campaign, np.asarray(asked)) if is_whole else rows[:0]
    is_whole = is_whole and bool(np.isin(rows[rows != matching.UNKNOWN], batch).all())
    if is_whole and len(x) == 1 and not campaign.in_whole_steps:  # one point alone may well be other data
        is_whole = not (rows[0] == matching.UNKNOWN and matching.is_distant(campaign, x, np.asarray(asked)))
    # Rounding may turn new points into old ones, but hardly all of them, unless the space is finite.
    if is_old.any() and (not is_whole or (is_old.all() and not campaign.engine.renewal.grid.is_finite)):
        raise ValueError(
            f"The rows {np.flatnonzero(is_old).tolist()!s:.200} of x have been told already, "
            f"and no point may be "
            "told twice. Leave them out. If repeated evaluations differ, pass noisy=True to the Problem."
        )
    if is_whole:
        rows = matching.by_position(rows, batch)
        if is_outside.any():
            campaign.report(rows[is_outside], None)
    elif campaign.in_whole_steps and (rows == matching.UNKNOWN).any():
        raise ValueError(
            f"x holds {len(x)} points, "
            f"of which the rows {np.flatnonzero(rows == matching.UNKNOWN).tolist()!s:.200} "
            f"are not pending, and {type(campaign.engine.job.method).__name__} learns only from the "
            f"points that it "
            "asked for. Pass one for each of those, or pass earlier data as x0 and f0."
        )
    else:
        is_outside |= incomplete.left_out(values, (rows == matching.UNKNOWN) & ~is_outside)
        is_data = (rows == matching.UNKNOWN) & ~is_outside
        rows[is_data] = campaign.add(x[is_data])
    if not is_outside.all():
        rows, values = rows[~is_outside], tables.take(values, ~is_outside)
        campaign.report(rows, values, x[~is_outside])
        incomplete.set_aside_stray_ones(campaign, rows, values)


def _told_at_once(engine: StepwiseEngine, state: State, values: PyTree, x: Table | None) -> State:
    """Tell a whole step in the order in which it was asked for, as a caller's transformation requires."""
    job, bare = engine.job, state.bare()
    if state.asked is None or (state.queue is not None and len(state.queue.stage) != len(state.asked)):
        raise ValueError("Under jit, scan or vmap, tell takes the whole step of the state that ask returned.")
    if x is not None and x.shape != state.asked.shape:
        raise ValueError(f"x holds {len(x)} points, but ask gave {len(state.asked)}. Pass one for each.")
    x = state.asked if x is None else x
    trials = engine.ask(0, bare) if job.plan.traits.trials else Trials.bare(x, bare.step)
    told = tables.told(Reader.of(job.problem), values, len(x), state.like or job.like)
    after = engine.tell(0, bare, trials._replace(x=jnp.asarray(x)), told, np.ones(len(x), bool))[0]
    return _delivered(engine, after.replace(ledger=state.ledger), like=state)


def _checked_points(engine: StepwiseEngine, given: PyTree, points: Table | None) -> Table:
    points = flat_points(engine.job.layout, "x", given) if points is None else points
    if not is_traced(points) and not np.isfinite(points).all():
        raise ValueError("x holds NaN or an infinity. For a point that failed, pass the one that ask gave.")
    return namespace(points).asarray(points, engine.job.plan.facts.dtype)
