"""A job's programs, applied to each chunk of its runs."""

import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp

from mcbo_jax.kernel.answer import finish
from mcbo_jax.kernel.plan import Setup, Varied, without_objective
from mcbo_jax.kernel.state import Progress, State
from mcbo_jax.kernel.stopping import is_within
from mcbo_jax.methods.base import Method
from mcbo_jax.problem.evaluation import Values
from mcbo_jax.run import limits
from mcbo_jax.run.chunks import Chunks, for_each_run
from mcbo_jax.run.completion import with_output_shapes
from mcbo_jax.run.devices import gathered, placed, workplace
from mcbo_jax.run.job import Job, Mode
from mcbo_jax.run.programs import Program, program
from mcbo_jax.xla.compiler import precision
from mcbo_jax.xla.traces import Traced, trace
from mcbo_jax.xla.tracing import AnyArray, PyTree, namespace

T = TypeVar("T")


class Runner:
    """It keeps the setup of each chunk on the devices, and remembers the programs that it has looked up.

    `vary` gives each run its own numbers, as a sweep does.
    """

    def __init__(self, job: Job, chunks: Chunks, vary: Callable[[Method], Varied] | None = None) -> None:
        self.chunks, self._vary = chunks, vary
        self.record = None if job.mode is Mode.HOST else traced_record(job)
        self.record_bytes = limits.tree_bytes(self.record and self.record.code.outputs)
        self._set_job(job)

    def set_output_shapes(self, like: Values | None) -> None:
        """Complete the job, once a host objective has shown the form of its values."""
        if like is not None and _row_shapes(like) != _row_shapes(self.job.outputs):
            self._set_job(with_output_shapes(self.job, like))

    def _set_job(self, job: Job) -> None:
        self.job, n = job, self.chunks.n_runs
        limits.check_job(job, n or 1, self.record_bytes)
        method = job.setup.method if n is None else for_each_run(job.setup.method, n)
        varied = Varied(method, {}) if self._vary is None else self._vary(method)
        shared = self.place(job.setup._replace(method=None))  # type: ignore[arg-type]
        self.setups = [chunk.within(shared) for chunk in self.place(self.chunks.split(varied))]
        self._programs: dict[Hashable, Program] = {}

    def program(
        self, function: Callable[..., PyTree], *static: Hashable, once: bool = False, calls_fun: bool = True
    ) -> Program:
        """`function(*static, plan, setup, own, *shared)` for a chunk, where `own` differs between runs.

        Unless it `calls_fun`, pass it a setup from `method_setup`, and it serves any objective.
        """
        batching = self.chunks.batching
        name = function, static, None if batching.width is None and batching.mesh is None else batching, once
        if name not in self._programs:
            job = self.job
            if not calls_fun:
                job = job._replace(plan=job.plan.replace(n_first=0), setup=self.method_setup(job.setup))
            lift = (job.plan.columns or batching).lift
            lifted = lift(functools.partial(function, *static, job.plan))
            once = once and batching.width is None
            self._programs[name] = program(job, name, lifted, once=once, calls_fun=calls_fun)
        return self._programs[name]

    def method_setup(self, setup: Setup) -> Setup:
        return without_objective(self.job.plan, setup)

    def call(self, function: Callable[..., T], own: Sequence[PyTree], *shared: PyTree) -> list[T]:
        """`function(setup, own, *shared)` for every chunk."""
        return self.chunks.each(lambda setup, chunk: function(setup, chunk, *shared), self.setups, own)

    def call_method(self, program: Program, states: Sequence[Progress]) -> list[PyTree]:
        return self.call(lambda setup, state: program(self.method_setup(setup), state), states)

    def place(self, tree: T) -> T:
        with precision(self.job.plan.facts.dtype):
            return tree if self.job.is_traced else placed(self.job.mesh, self.job.home, tree)

    def fetch(self, chunks: Sequence[T]) -> T:
        """The chunks as one tree: in NumPy, unless it is traced."""
        return jax.tree.map(lambda leaf: namespace(leaf).array(leaf), self.chunks.join(gathered(chunks)))

    @property
    def finisher(self) -> Program:
        """The program that picks the front. With over two objectives that takes long, so it is optimized."""
        return self.program(finish, once=self.job.plan.facts.n_objectives <= 2, calls_fun=False)

    def front(self, states: Sequence[Progress]) -> tuple[PyTree, AnyArray, AnyArray]:
        """The points, values and weights that the runs would return now, in NumPy."""
        answer = self.fetch(self.call_method(self.finisher, states))
        return self.job.layout.decode(answer.rows.x), answer.rows.fun, answer.weights

    def has_converged(self, state: Progress) -> bool:
        """Whether `tol` has stopped every run of a chunk."""
        tol = self.job.setup.tol
        if tol is None or not isinstance(state, State):
            return False
        return bool(is_within(jax.device_get(state.stopping.gains), tol).all())

    def warm_up(
        self, pool: ThreadPoolExecutor, first: Sequence[PyTree], steps: Callable[[State], list[tuple]]
    ) -> None:
        """Load or compile the programs of a solve side by side. Each is listed with its operands.

        `first` makes the first state, and `steps` lists the programs that go on from a state of those shapes.
        """
        sharding = workplace(self.job.mesh, self.job.home)
        shapes = first[0].prepare(pool, *first[1:])[0]
        state = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), shapes)
        for later, *operands in [*steps(state), (self.finisher, self.method_setup(self.setups[0]), state)]:
            later.prepare(pool, *operands)


def traced_record(job: Job) -> Traced | None:
    if (record := job.controls.record) is None:
        return None
    facts = job.plan.facts
    x = jax.ShapeDtypeStruct((facts.n_agents, facts.n_variables), facts.dtype)
    f = jax.ShapeDtypeStruct((facts.n_agents, facts.n_objectives), facts.dtype)

    def call(_: object, x: AnyArray, f: AnyArray, weights: AnyArray) -> PyTree:
        return jax.tree.map(jnp.asarray, recorded(record, job.layout.decode(x), f, weights))

    return trace(call, x, f, f)


def recorded(record: Callable[..., PyTree], x: PyTree, f: AnyArray, weights: AnyArray) -> PyTree:
    """What the user's `record` returns. It gets the weights if it has an open parameter for them."""
    parameter = inspect.signature(record).parameters.get("weights")
    is_wanted = parameter is not None and (parameter.default is parameter.empty or parameter.default is None)
    return record(x, f, weights=weights) if is_wanted else record(x, f)


def _row_shapes(like: Values | None) -> list[tuple[int, ...]]:
    return [leaf.shape[1:] for leaf in jax.tree.leaves(like)]
