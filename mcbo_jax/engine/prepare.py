"""From a request to a job. Everything that can be checked before a program is compiled is checked here."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from mcbo_jax.engine import devices, limits, steps
from mcbo_jax.engine.plan import MOST_STEPS, Budget, Job, Plan, Setup
from mcbo_jax.engine.programs import numpy_rules, precision
from mcbo_jax.engine.result import labels
from mcbo_jax.methods.auto.method import AutoMCBO
from mcbo_jax.methods.base import Method
from mcbo_jax.methods.context import Facts
from mcbo_jax.methods.mcbo.method import MCBO
from mcbo_jax.methods.settings import unchecked_replace
from mcbo_jax.methods.tuning import Traits, specialized, traits_of
from mcbo_jax.model import checks, derivatives, tables
from mcbo_jax.model.arguments import Arguments, is_number
from mcbo_jax.model.evaluation import Values
from mcbo_jax.model.host import Callback, make_callback
from mcbo_jax.model.objective import Objective, trace_objective
from mcbo_jax.model.outputs import Reader
from mcbo_jax.model.problem import Problem, placed_bounds
from mcbo_jax.model.space import make_box, make_space
from mcbo_jax.xla.fingerprint import fingerprint, is_slight
from mcbo_jax.xla.traces import Traced, has_custom_rules_in
from mcbo_jax.xla.tracing import PyTree, Table, default_dtype, is_traced, namespace

DEFAULT_AGENTS, DEFAULT_STEPS = 100, 500


class Request(NamedTuple):
    """The arguments that all the front doors share."""

    problem: Problem
    method: Method | None = None
    n_agents: int | None = None
    args: Arguments = ()
    x0: PyTree = None
    weights: PyTree = None
    f0: PyTree = None
    prefer: PyTree = None


def prepare(
    request: Request,
    *,
    traced: bool,
    mesh: Mesh | None = None,
    callers_mesh: Mesh | None = None,
    spread_agents: bool = False,
    dtype: np.dtype | None = None,
    others: PyTree = None,
) -> Job:
    """`traced` tells whether the call is known to be; what `fun` closes over may show that too.

    `others` are further arrays of the user's, which may tell where the result should lie.
    """
    problem, method, args = request.problem, checked_method(request.method), request.args
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {problem!r:.80}. Pass Problem(fun, lower, upper).")
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple, got {type(args).__name__}. For one value, pass args=(value,)."
        )
    layout, *_ = space = make_space(problem.lower, problem.upper, problem.integer, request.x0)
    weights = None if request.weights is None else checks.simplex_rows(request.weights)
    n = _n_agents(request.n_agents, weights)
    traced = traced or is_traced(space[1:], args, method, weights, request.f0, request.prefer)
    host = problem.host or problem.fun is None
    dtype = np.dtype(dtype or (np.float64 if host and not traced else default_dtype()))
    facts = Facts(
        n, layout.size, dtype, discrete=layout.discrete, host=host, noisy=problem.noisy, smooth=problem.smooth
    )
    traits, box = traits_of(method, facts), make_box(space, dtype)
    limits.check_runs(facts, traits)
    f0 = None if request.f0 is None else _given_values(problem, request.f0, len(space.x0))
    n_first = max(n, len(space.x0)) if f0 is None else max(n - len(space.x0), 0)
    shards = mesh.size if mesh is not None and spread_agents else 1

    objective: Objective | Callback | None = None
    if not host:
        rows = [n, *(-(-size // shards) for size in (n, traits.proposals))]
        objective = trace_objective(problem, layout, args, rows, dtype)
    elif traced and problem.fun is not None:
        objective = make_callback(problem, layout, args, (box.sample_lower + box.sample_upper) / 2)

    def cast(value: PyTree) -> PyTree:
        return None if value is None else namespace(value).asarray(value, dtype)

    home = devices.home_of(
        mesh, callers_mesh, placed_bounds(problem), args, request.x0, request.weights, objective, others
    )
    plan = Plan(
        facts,
        traits,
        n_first,
        problem.maximize,
        problem.names,
        None,
        shards,
        _is_small(facts, traits, objective),
    )
    setup = Setup(
        _with_dtype(method, dtype),
        box,
        cast(space.x0),
        f0,
        cast(weights),
        None,
        cast(problem.tolerance),
        objective,
    )
    job = Job(plan, setup, problem, layout, args, method, request.prefer, traced, mesh, home)
    like = f0 if objective is None else objective.like
    if like is None and problem.n_outputs:
        check_form(job, tables.failures(0, problem.n_outputs))
    job = knowing(job, like) if like is not None else job
    return as_traced(job, traced or job.closes_over_tracers or is_traced(job.setup))


def as_traced(job: Job, traced: bool) -> Job:
    platform = None if traced else devices.platform_of(job.mesh, job.home)
    return job._replace(traced=traced, plan=dataclasses.replace(job.plan, platform=platform))


def knowing(job: Job, like: Values) -> Job:
    """The job, completed by what needs the form of the objective's values."""
    facts = check_form(job, like)
    like = jax.tree.map(lambda leaf: np.empty((0, *leaf.shape[1:]), leaf.dtype), like)
    with precision(facts.dtype):
        method = specialized(_with_dtype(job.method, facts.dtype), facts)
    plan = dataclasses.replace(job.plan, facts=facts, traits=traits_of(job.method, facts))
    setup = job.setup._replace(method=method, preference=_preference(job, facts))
    job = job._replace(plan=plan, setup=setup, like=like)
    if facts.noisy and not plan.traits.averages:
        warnings.warn(
            f"With noisy=True, {type(method).__name__} may keep its luckiest draws. AutoMCBO averages them.",
            stacklevel=2,
        )
    if plan.traits.gradients:
        found = objective_support(job, "Pass smooth=False.", second=False)
        forward_only = found.order is derivatives.Order.FORWARD_ONCE
        job = job._replace(plan=dataclasses.replace(plan, content=found.rules, forward_only=forward_only))
    return job if type(method) in (AutoMCBO, MCBO) else _with_content(job, like)


def check_form(job: Job, like: Values) -> Facts:
    m, inequalities, equalities = like.widths
    facts = job.plan.facts._replace(n_objectives=m, n_inequalities=inequalities, n_equalities=equalities)
    limits.check_objectives(m)
    job.plan.signs(m)
    if job.setup.weights is not None and job.setup.weights.shape[1] != m:
        raise ValueError(
            f"weights has {job.setup.weights.shape[1]} columns for {m} objectives. "
            "Pass one for each objective."
        )
    if job.setup.f0 is not None:
        tables.check_widths(like, job.setup.f0)
    limits.check_runs(facts, traits_of(job.method, facts), limits.aux_bytes(like))
    return facts


def objective_support(job: Job, way_out: str, *, second: bool) -> derivatives.Support:
    """Of the objective, by its variables."""
    objective, facts = job.setup.objective, job.plan.facts
    assert isinstance(objective, Objective)
    words: PyTree = np.zeros((facts.n_agents, 2), np.uint32) if facts.noisy else None

    def total(x: jax.Array, objective: Objective) -> jax.Array:
        return (jnp.concatenate(objective(x, words)[:3], axis=1) ** 2).sum()

    x = jax.ShapeDtypeStruct((facts.n_agents, facts.n_variables), facts.dtype)
    found = derivatives.support(total, x, objective, way_out, second=second)
    return found if has_custom_rules_in(objective) else found._replace(rules=None)


def with_budget(job: Job, n_steps: object, max_evals: object, tol: PyTree) -> Job:
    most = DEFAULT_STEPS if n_steps is None and max_evals is None else MOST_STEPS
    most = most if n_steps is None else min(most, checks.whole("n_steps", n_steps, 0))
    evals = math.inf if max_evals is None else checks.whole("max_evals", max_evals, int(job.setup.f0 is None))
    if evals < job.plan.n_first:
        raise ValueError(
            f"max_evals = {max_evals} does not cover the first sample of {job.plan.n_first} points. "
            "Raise it, lower n_agents, or pass the values of x0 as f0."
        )
    if tol is not None:
        checks.number("tol", tol)
        tol = namespace(tol).asarray(tol, job.plan.facts.dtype)
    return job._replace(setup=job.setup._replace(tol=tol), budget=Budget(most, evals))


def fitting_swarm(n_agents: int | None, weights: PyTree, max_evals: object) -> int | None:
    """A budget below the default swarm gets a small one, which leaves it some steps."""
    if n_agents is not None or weights is not None or max_evals is None:
        return n_agents
    evals = checks.whole("max_evals", max_evals, 0)
    return None if not 0 < evals < DEFAULT_AGENTS else max(evals // 5, min(evals, 2))


def check_runnable(problem: Problem, mesh: Mesh | None) -> None:
    if problem.fun is None:
        raise ValueError("This problem has no fun. Evaluate its points yourself, with Solver.ask and tell.")
    if problem.host and mesh is not None:
        raise ValueError("devices spreads JAX objectives only. For a host objective, pass executor= instead.")


def checked_method(method: object) -> Method:
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be AutoMCBO(), MCBO(...) or another Method, got {method!r:.80}.")
    return AutoMCBO() if method is None else method


def key_words(key: PyTree) -> Table:
    """The two words of `jax.random.key(key)`, or of a JAX key."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return np.array([(int(key) >> 32) % 2**32 if key >= 0 else 0, int(key) % 2**32], np.uint32)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and shape == () and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(key)
        return words if words.shape == (2,) else jax.random.bits(key, (2,), np.uint32)
    if dtype is not None and shape == () and jnp.issubdtype(dtype, np.integer):
        return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    if shape == (2,) and dtype == np.uint32:
        return key
    raise TypeError(f"key must be an int or one JAX key, got {key!r:.80}. For several runs, pass n_runs.")


def _is_small(facts: Facts, traits: Traits, objective: Objective | Callback | None) -> bool:
    """The default method is many small kernels.

    An objective with real work in it gets the compiler's full effort.
    """
    is_light = not isinstance(objective, Objective) or all(is_slight(t.code.jaxpr) for t in objective.traces)
    return traits.explores and facts.n_agents <= 512 and facts.n_variables <= 128 and is_light


def _n_agents(given: object, weights: Table | None) -> int:
    if given is None:
        return DEFAULT_AGENTS if weights is None else len(weights)
    n = checks.whole("n_agents", given, 1)
    if weights is not None and len(weights) != n:
        raise ValueError(f"weights has {len(weights)} rows, but n_agents = {n}. Pass one row for each agent.")
    return n


def _given_values(problem: Problem, f0: PyTree, n: int) -> Values | None:
    """With `has_aux`, f0 may come with its aux or without."""
    if not n:
        raise ValueError("f0 holds the values of the points in x0. Pass x0 as well.")
    first = f0[0] if isinstance(f0, list) and f0 else f0
    has_aux = problem.has_aux and type(first) is tuple and len(first) == 2 and not np.isscalar(first[0])
    reader = Reader(problem.names, has_aux)
    try:
        if (
            n == 1
            and all(np.ndim(leaf) < 2 for leaf in jax.tree.leaves(f0))
            and not isinstance(first, np.ndarray | list)
        ):
            f0 = [f0]
        elif n == 1 and getattr(f0, "ndim", 0) == 1:
            f0 = f0[None]
        values = tables.told(reader, f0, n, None)
    except (ValueError, TypeError) as error:
        raise type(error)(f"f0 must hold what fun gave at each of the {n} points in x0. {error}") from None
    if values is None:
        raise ValueError("Every value in f0 is missing. Leave f0 out, and those points are evaluated.")
    return values


def _preference(job: Job, facts: Facts) -> jax.Array | None:
    if job.prefer is None:
        return None
    if not isinstance(job.method, AutoMCBO) or job.setup.weights is not None:
        raise ValueError(
            "prefer moves the weights of AutoMCBO. With another method or with weights=, drop it."
        )
    wished = checks.preference("prefer", job.prefer, labels(job.plan.names, facts.n_objectives))
    return (wished * job.plan.signs(facts.n_objectives)).astype(facts.dtype)  # type: ignore[return-value]


def _with_dtype(method: Method, dtype: np.dtype) -> Method:
    """Its numbers as arrays of the solver's type. Only a user's own fields may hold more than one."""
    built_in = {
        field.name for cls in (AutoMCBO, MCBO) if isinstance(method, cls) for field in dataclasses.fields(cls)
    }

    def cast(path: jax.tree_util.KeyPath, leaf: PyTree) -> Table:
        name = f"method{jax.tree_util.keystr(path)}"
        if not is_number(leaf):
            raise TypeError(
                f"{name} is {leaf!r:.80}. A method's fields hold numbers, arrays, strings or functions."
            )
        if np.ndim(leaf) and path[0].name in built_in:
            raise ValueError(
                f"{name} has shape {np.shape(leaf)}. Pass one number; to try several, use sweep or jax.vmap."
            )
        with np.errstate(over="ignore"):
            keeps_type = np.ndim(leaf) and not jnp.issubdtype(leaf.dtype, jnp.floating)
            return leaf if keeps_type else namespace(leaf).asarray(leaf, dtype)

    return jax.tree.map_with_path(cast, method)


@dataclasses.dataclass(frozen=True)
class _AnyFunction:
    """A function in a user's method. All are equal, since the plan holds the content of what they compute."""

    function: Callable[..., PyTree] = dataclasses.field(compare=False)

    def __call__(self, *arguments: PyTree, **options: PyTree) -> PyTree:
        return self.function(*arguments, **options)


def _with_content(job: Job, like: Values) -> Job:
    """Trace a user's own method as it is now, and let the programs be found by that."""
    method, plan = job.setup.method, job.plan
    static = {
        name: value
        for name, value in vars(method).items()
        if callable(value) and not isinstance(value, Traced)
    }
    setup = job.setup._replace(
        method=unchecked_replace(method, **{k: _AnyFunction(v) for k, v in static.items()})
    )
    sizes: list[int] = []

    def rehearsal(setup: Setup, key: jax.Array, zero: jax.Array) -> PyTree:
        state = steps.empty(setup, key, key)
        for _ in range(2):
            x = steps.ask(alone, setup, state)
            values = jax.tree.map(
                lambda leaf, x=x: jnp.full((len(x), *leaf.shape[1:]), zero, leaf.dtype), like
            )
            state = steps.tell(alone, setup, state, x, values).state
        sizes.append(len(x))
        return steps.finish(alone, setup, steps.review(alone, setup, state) if plan.traits.review else state)

    alone = dataclasses.replace(plan, shards=1)
    with precision(plan.facts.dtype), numpy_rules(), jax.disable_jit(False):
        jaxpr = jax.make_jaxpr(rehearsal)(setup, np.zeros(2, np.uint32), np.float32(0))
    content: Hashable = object() if is_traced(jaxpr.consts) else (plan.content, fingerprint(jaxpr))
    plan = dataclasses.replace(plan, content=content, traits=plan.traits._replace(proposals=sizes[0]))
    return job._replace(plan=plan, setup=setup, closes_over_tracers=is_traced(jaxpr.consts))
