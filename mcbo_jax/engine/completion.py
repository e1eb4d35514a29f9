"""The part of a job that needs the form of the objective's values, which a Python one tells only later."""

import dataclasses
import warnings
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.engine import limits, steps
from mcbo_jax.engine.plan import Job, Setup
from mcbo_jax.engine.programs import numpy_rules, precision
from mcbo_jax.engine.result import labels
from mcbo_jax.methods.base import Method
from mcbo_jax.methods.context import Facts
from mcbo_jax.methods.settings import unchecked_replace
from mcbo_jax.methods.tuning import specialized, traits_of
from mcbo_jax.model import checks, derivatives, tables
from mcbo_jax.model.arguments import is_number
from mcbo_jax.model.evaluation import Values
from mcbo_jax.model.objective import Objective
from mcbo_jax.xla.fingerprint import fingerprint
from mcbo_jax.xla.traces import Traced, has_custom_rules_in
from mcbo_jax.xla.tracing import PyTree, Table, is_traced, namespace


def complete(job: Job, like: Values) -> Job:
    """Complete the job, now that the numbers of objectives and constraints are known."""
    facts = check_form(job, like)
    like = jax.tree.map(lambda leaf: np.empty((0, *leaf.shape[1:]), leaf.dtype), like)
    with precision(facts.dtype):
        method = specialized(with_dtype(job.method, facts), facts)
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
    return job if type(method) is plan.traits.built_in else _with_content(job, like)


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
    limits.check_runs(
        facts, traits_of(job.method, facts), job.device, limits.aux_bytes(like), devices=job.plan.memories
    )
    return facts


def objective_support(job: Job, way_out: str, *, second: bool) -> derivatives.Support:
    """Find which derivatives JAX can take of the objective with respect to its variables."""
    objective, facts = job.setup.objective, job.plan.facts
    assert isinstance(objective, Objective)
    words: PyTree = np.zeros((facts.n_agents, 2), np.uint32) if facts.noisy else None

    def total(x: jax.Array, objective: Objective) -> jax.Array:
        return (jnp.concatenate(objective(x, words)[:3], axis=1) ** 2).sum()

    x = jax.ShapeDtypeStruct((facts.n_agents, facts.n_variables), facts.dtype)
    found = derivatives.support(total, x, objective, way_out, second=second)
    return found if has_custom_rules_in(objective) else found._replace(rules=None)


def _preference(job: Job, facts: Facts) -> jax.Array | None:
    if job.prefer is None:
        return None
    if not traits_of(job.method, facts).prefers or job.setup.weights is not None:
        raise ValueError(
            "prefer moves the weights of AutoMCBO. With another method, weights= or noisy=, drop it."
        )
    wished = checks.preference("prefer", job.prefer, labels(job.plan.names, facts.n_objectives))
    return (wished * job.plan.signs(facts.n_objectives)).astype(facts.dtype)  # type: ignore[return-value]


def with_dtype(method: Method, facts: Facts) -> Method:
    """Cast the method's numbers to the solver's type. Only fields of a user's own method may be arrays."""
    base, dtype = traits_of(method, facts).built_in, facts.dtype
    built_in = set() if base is None else {field.name for field in dataclasses.fields(base)}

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
            x = (trials := steps.ask(alone, setup, state)).x
            values = jax.tree.map(
                lambda leaf, x=x: jnp.full((len(x), *leaf.shape[1:]), zero, leaf.dtype), like
            )
            state = steps.tell(alone, setup, state, trials, values).state
        sizes.append(len(x))
        return steps.finish(alone, setup, steps.review(alone, setup, state) if plan.traits.review else state)

    alone = dataclasses.replace(plan, shards=1)
    with precision(plan.facts.dtype), numpy_rules(), jax.disable_jit(False):
        jaxpr = jax.make_jaxpr(rehearsal)(setup, np.zeros(2, np.uint32), np.float32(0))
    content: Hashable = object() if is_traced(jaxpr.consts) else (plan.content, fingerprint(jaxpr))
    plan = dataclasses.replace(plan, content=content, traits=plan.traits._replace(proposals=sizes[0]))
    return job._replace(plan=plan, setup=setup, closes_over_tracers=is_traced(jaxpr.consts))
