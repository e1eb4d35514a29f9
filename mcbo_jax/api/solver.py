"""One step at a time, or ask and tell in any order."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from mcbo_jax.api import whole_steps
from mcbo_jax.api.build import build
from mcbo_jax.api.entry import Place, check_timeout_works, checked_method, entering, key_words
from mcbo_jax.api.solver_gradient import SolverGradient
from mcbo_jax.api.solver_guard import Guard
from mcbo_jax.host import calls, edits
from mcbo_jax.host.ask_and_tell import campaign_of, more_trials, report, settled_snapshot, whole_step
from mcbo_jax.host.campaign import Campaign
from mcbo_jax.host.client import Client
from mcbo_jax.kernel import step as kernel
from mcbo_jax.kernel.plan import Plan, Setup
from mcbo_jax.kernel.state import Progress, State, new_runs, outputs_of
from mcbo_jax.kernel.tape import NOT_MADE
from mcbo_jax.methods.base import Method
from mcbo_jax.problem import batches, checks
from mcbo_jax.problem.arguments import Arguments
from mcbo_jax.problem.hints import Numbers, PointsLike, Preference, ValuesLike
from mcbo_jax.problem.outputs import Reader
from mcbo_jax.problem.problem import Problem
from mcbo_jax.problem.space import flat_points
from mcbo_jax.problem.tables.reading import read_told
from mcbo_jax.results.pytree import Remark
from mcbo_jax.results.result import Result
from mcbo_jax.results.snapshot import Snapshot
from mcbo_jax.run import two_programs
from mcbo_jax.run.chunks import Chunks
from mcbo_jax.run.identity import (
    check_same_space,
    identity_of,
)
from mcbo_jax.run.job import Controls, Job, Mode
from mcbo_jax.run.result import delivered, make_result
from mcbo_jax.run.runner import Runner
from mcbo_jax.run.staleness import marked_if_stale
from mcbo_jax.storage.resume import conformed
from mcbo_jax.xla.placement import Device
from mcbo_jax.xla.tracing import AnyArray, PyTree, default_dtype, flattened, is_traced, namespace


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
        gradient: How `jax.grad` sees the result, as for `minimize`. By default it is "implicit", unless the
            method is your own, has `Smoothed` or has traced numbers, and so may be meant to be unrolled.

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
        gradient: str | None = None,
    ) -> None:
        if devices is not None and getattr(problem, "fun", None) is not None and not problem.host:
            raise ValueError(
                "A Solver takes devices for a host objective, or for ask and tell. "
                "A JAX objective runs where its arrays are, so use jax.device_put or jax.default_device."
            )
        self._problem, self._devices = problem, devices
        self._inputs = method, n_agents, args, x0, f0, weights, prefer
        self._clients: dict[np.dtype | None, Client] = {}
        self._known_forms: set[object] = set()
        self._was_told = False  # once it is, the rows may hold values that are not those of `fun`
        self._guard = Guard()
        with entering(problem, devices) as place:
            self._gradient = SolverGradient.of(gradient, problem, checked_method(method))
            self._client(place)
            check_timeout_works(problem)

    def init(self, key: int | jax.Array = 0) -> Snapshot:
        """Start a run.

        Args:
            key: An int or a JAX key.

        Returns:
            Its state: a pytree, whose fields are private.
        """
        self._clients.clear()
        self._guard = self._guard if self._problem.host else Guard()  # as a JAX `fun` is traced anew
        with entering(self._problem, self._devices, key) as place:
            client = self._client(place)
            job = client.job._replace(key=key_words(key))
            state = Snapshot(new_runs(job.key), edits.with_checksum_now(job, identity_of(job)))
            if job.problem.fun is not None:
                return self._own(self._guard.after_calls(job, _stepped(client, state), is_new=True))
            if job.plan.n_first:
                return _delivered(job, state.replace(state=whole_steps.blank_state(job, state.state)))
            if job.is_traced:  # f0 covers the first sample
                return whole_steps.learned(client, state, client.ask(0, state.state), job.outputs)
            return _delivered(job, settled_snapshot(Campaign(client, 0, state)))

    def ask(self, state: Snapshot, n: int | None = None) -> tuple[PyTree, Snapshot]:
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
        with self._taking(state) as (client, state):
            job = client.job
            if job.is_traced:
                if n is not None:
                    raise ValueError(
                        "ask(n=) does not work under jit, scan or vmap. There, ask for whole steps."
                    )
                x = whole_steps.asked(client, state.state).x if state.asked is None else state.asked
                return job.layout.decode(x), state.replace(asked=x)
            campaign = campaign_of(client, state)
            count = None if n is None else checks.whole("n", n, 1)
            rows = whole_step(campaign, state.asked) if count is None else more_trials(campaign, count)
            x = campaign.queue.trials.x[rows]
            points = delivered(job, job.layout.decode(x.copy()))
            return points, _delivered(job, campaign.saved().replace(asked=x))

    def tell(self, state: Snapshot, values: PyTree, x: PyTree = None) -> Snapshot:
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
        with self._taking(state, values, x) as (client, state):
            job, reader, points = client.job, Reader.of(self._problem), state.asked
            if x is not None:
                points, values = read_told(job.layout, x, values, job.problem.names)
                points = _checked_points(job, x, points)
            if points is None:
                raise ValueError(
                    "tell needs the state that ask returned: x, state = solver.ask(state). "
                    "Once some of those points are told, name the others with x=."
                )
            self._was_told = True
            if job.is_traced:
                return whole_steps.told(client, state, *self._gradient.for_steps((points, values)))
            campaign = campaign_of(client, state)
            report(
                campaign,
                state.asked,
                np.asarray(points),
                batches.told(reader, values, len(points), campaign.form),
            )
            return self._own(_delivered(job, settled_snapshot(campaign)))

    def step(self, state: Snapshot) -> Snapshot:
        """Ask, evaluate with the problem's `fun`, and tell.

        Args:
            state: The latest state.

        Returns:
            The next state.

        Raises:
            ValueError: If the problem has no `fun`, or the state needs `refresh` first.
        """
        with self._taking(state) as (client, state):
            if self._problem.fun is None:
                raise ValueError("This problem has no fun to step with. Use ask and tell.")
            return self._guard.after_calls(client.job, _stepped(client, state))

    def refresh(self, state: Snapshot) -> Snapshot:
        """Evaluate the state's points again with this solver's `fun` and `args`.

        That is how a run follows a problem that changes, also inside `scan`.
        The default method evaluates 2 N points, and keeps what its operators have learned. Pending points are
        dropped.

        Args:
            state: Of a solver with the same variables and method, and any `fun` or `args`.

        Returns:
            The state for this solver. Its evaluations count in `n_evals`, and its steps stay as they are.

        Raises:
            ValueError: If the problem has no `fun`.
        """
        with self._taking(state, is_refresh=True) as (client, state):
            if self._problem.fun is None:
                raise ValueError(
                    "This problem has no fun to refresh with. Start a new Solver with x0=result.x."
                )
            job, now = client.job, edits.with_checksum_now(client.job, identity_of(client.job))
            has_finished_trials = state.queue is not None and not job.is_traced
            after = Campaign(client, 0, state).view().state if has_finished_trials else state.state
            after = client.refreshed(0, after) if isinstance(after, State) else after
            # The checksum of the settings covers the key, which only `init` knows.
            request = namespace(state.identity).stack([now.request[0], state.identity.request[1]])
            identity = dataclasses.replace(
                state.identity, bounds=now.bounds, request=request, args=now.args, fun=now.fun
            )
            blank_ledger = jax.tree.map(namespace(state.ledger).zeros_like, state.ledger)
            paid = state.paid and state.paid._replace(violation=0 * state.paid.violation + NOT_MADE)
            return self._guard.after_calls(
                job, _delivered(job, Snapshot(after, identity, ledger=blank_ledger, paid=paid)), is_new=True
            )

    def result(self, state: Snapshot) -> Result:
        """What `minimize` would return now.

        Args:
            state: Any state of the loop.

        Returns:
            A result that `save` can keep, with the state and its pending points. Its status is `STALE` if the
            state was made with another `fun` or other `args`, and not refreshed since.
        """
        with self._taking(state, may_be_stale=True) as (client, state):
            shown = state.state if client.job.is_traced else Campaign(client, 0, state).view().state
            answer = client.answer(0, shown)
            result = make_result(client.runner, [shown], [answer], _labelled(client.job, state))
            result = marked_if_stale(client.job, result, checks_rows=not self._was_told)
            result = dataclasses.replace(result, _is_stepwise=Remark(True))
            return self._gradient.attached(
                result, client.job, lambda: self._job(Place(True, True, None, None))
            )

    @contextlib.contextmanager
    def _taking(
        self, snapshot: Snapshot, *others: PyTree, is_refresh: bool = False, may_be_stale: bool = False
    ) -> Iterator[tuple[Client, Snapshot]]:
        """A context that yields the client for a state, and that state in the form of the client's method."""
        if not isinstance(snapshot, Snapshot):
            raise TypeError(
                f"Expected a state from init, got {type(snapshot).__name__}. ask returns (x, state)."
            )
        with entering(self._problem, self._devices, snapshot, others) as place:
            snapshot = snapshot if place.is_transformed else whole_steps.without_blank(snapshot)
            snapshot = self._gradient.for_steps(snapshot)
            client, form = self._client(place, np.dtype(snapshot.identity.bounds.dtype)), _form(snapshot)
            is_known = form in self._known_forms and not client.job.is_traced
            if not is_known:
                check_same_space(client.job, snapshot.identity, may_widen=True)
            client.runner.set_output_shapes(outputs_of(snapshot.state))
            if not is_known:
                snapshot = conformed(client.runner, snapshot, "Pass it to the solver that made it.")
                self._known_forms |= {form} & {_form(snapshot)}
            yield client, snapshot if is_refresh else self._guard.checked(client.job, snapshot, may_be_stale)

    def _own(self, snapshot: Snapshot) -> Snapshot:
        """Remember that this solver made a state, so that it needs no check when it comes back."""
        if not is_traced(snapshot):
            self._known_forms.add(_form(snapshot))
        return snapshot

    def _client(self, place: Place, dtype: np.dtype | None = None) -> Client:
        """Inside a caller's transformation, a host problem takes JAX's precision and a callback."""
        if place.is_transformed or dtype not in self._clients:
            dtype = default_dtype() if place.is_transformed else dtype
            job = self._job(place, dtype)
            client = Client(Runner(job._replace(setup=self._gradient.for_steps(job.setup)), Chunks()))
            if job.is_traced:  # its tracers must not outlive this call
                return client
            self._clients[dtype] = self._clients[job.plan.facts.dtype] = client
        return self._clients[dtype]

    def _job(self, place: Place, dtype: np.dtype | None = None) -> Job:
        return build(self._problem, Controls(), place, *self._inputs, dtype=dtype)


def _form(snapshot: Snapshot) -> object:
    (leaves, structure), identity = flattened(getattr(snapshot.state, "memory", None)), snapshot.identity
    bounds = None if is_traced(identity.bounds) else np.asarray(identity.bounds).tobytes()
    return structure, tuple(map(np.shape, leaves)), identity.description, bounds


def _labelled(job: Job, snapshot: Snapshot) -> Snapshot:
    labels = {"description": job.description, "is_paced": job.plan.facts.batch > 0}
    return snapshot.replace(identity=dataclasses.replace(snapshot.identity, **labels))  # type: ignore[arg-type]


def _delivered(job: Job, snapshot: Snapshot) -> Snapshot:
    """The state as the user gets it. The carry of a `scan` must keep its structure, and so its labels."""
    snapshot = snapshot if job.is_traced else _labelled(job, snapshot)
    return jax.tree.map(np.asarray, snapshot) if job.in_numpy else snapshot


def _stepped(client: Client, snapshot: Snapshot) -> Snapshot:
    job, runner, state = client.job, client.runner, snapshot.state
    if job.mode is Mode.HOST or (snapshot.queue is not None and not job.is_traced):
        campaign = Campaign(client, 0, snapshot)
        campaign.give_up_pending()
        if len(rows := campaign.hand_out(campaign.n_missing)):
            trials = campaign.queue.take(rows).trials
            if job.problem.host:
                campaign.report(
                    rows, calls.evaluate(job.problem, job.layout, job.args, trials.x, campaign.form)
                )
            else:
                campaign.report(rows, client.evaluate(campaign.state, trials))
        return _delivered(job, settled_snapshot(campaign))
    if job.mode is not Mode.TWO_PROGRAMS:
        after = runner.program(_step if isinstance(state, State) else _start)(runner.setups[0], state)
    elif isinstance(state, State):
        at = int(state.step)
        (after,), _ = two_programs.advance(runner, [state], at, at + 1, range(0), True)
    else:
        (after,), _ = two_programs.start(runner, [state])
    return _delivered(job, snapshot.replace(state=after, asked=None, queue=None))


def _start(plan: Plan, setup: Setup, progress: Progress) -> State:
    return kernel.start(plan, setup, progress)[0]


def _step(plan: Plan, setup: Setup, state: State) -> State:
    return kernel.review_if_due(plan, setup, kernel.step(plan, setup, state)[0])


def _checked_points(job: Job, given: PyTree, points: AnyArray | None) -> AnyArray:
    points = flat_points(job.layout, "x", given) if points is None else points
    if not is_traced(points) and not np.isfinite(points).all():
        raise ValueError("x holds NaN or an infinity. For a point that failed, pass the one that ask gave.")
    return namespace(points).asarray(points, job.plan.facts.dtype)
