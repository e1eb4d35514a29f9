"""The part of a job that needs the shapes of `fun`'s values, which a host objective shows only later."""

import dataclasses
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.kernel import step
from mcbo_jax.kernel.answer import Answer, finish
from mcbo_jax.kernel.plan import Evaluator, Plan, Setup
from mcbo_jax.kernel.state import State, new_runs
from mcbo_jax.methods import contract
from mcbo_jax.methods.base import Method
from mcbo_jax.methods.context import Facts
from mcbo_jax.methods.points import Trials
from mcbo_jax.methods.settings import unchecked_replace
from mcbo_jax.problem import batches, checks, derivatives
from mcbo_jax.problem.arguments import is_number
from mcbo_jax.problem.evaluation import Values
from mcbo_jax.problem.problem import objective_labels, objective_signs
from mcbo_jax.problem.shapes import Positions
from mcbo_jax.run import limits
from mcbo_jax.run.job import Job
from mcbo_jax.xla.compiler import Effort, numpy_rules, precision
from mcbo_jax.xla.fingerprint import fingerprint
from mcbo_jax.xla.traces import Traced, has_custom_rules_in
from mcbo_jax.xla.tracing import AnyArray, PyTree, is_traced, namespace

_MOST_FOR_QUICK = 128  # with more variables, kernels are large enough to be worth the compiler's full effort


class TracedConstants:
    """The content of a method that closes over tracers. It equals no other, so no program is shared."""


def planned(plan: Plan, method: Method, facts: Facts) -> Plan:
    """The plan with these facts, and with the method's answers to them."""
    footprint = method._footprint_for(facts)
    return plan.replace(
        facts=facts,
        proposals=footprint.proposals,
        jacobians=footprint.jacobians,
        features=tuple(sorted(contract.features_of(method, facts))),
        any_order=contract.takes_any_order(method),
        reviews=contract.reviews_of(method),
        effort=footprint.effort if facts.n_variables <= _MOST_FOR_QUICK else Effort.FULL,
    )


def with_output_shapes(job: Job, like: Values) -> Job:
    """Complete the job, now that the numbers of objectives and constraints are known."""
    plan = plan_for_outputs(job, like)
    with precision(plan.facts.dtype):
        method = with_dtype(job.method._with_defaults_marked(), plan.facts.dtype)._specialized_for(plan.facts)
    setup = job.setup._replace(method=method, preference=_preference(job, plan))
    if plan.facts.noisy and "noise" not in plan.features:
        warnings.warn(
            f"With noisy=True, {type(method).__name__} may keep its luckiest draws. AutoMCBO averages them.",
            stacklevel=2,
        )
    plan = _with_derivatives(plan, setup) if plan.jacobians else plan
    job = job._replace(plan=plan, setup=setup, outputs=batches.form(like))
    return job if type(method) is contract.built_in_base(method) else _with_content(job, like)


def plan_for_outputs(job: Job, like: Values) -> Plan:
    """The plan for values of this form. It raises if they do not fit the request or the memory."""
    m, inequalities, equalities = like.widths
    limits.check_objectives(m)
    objective_signs(job.problem.maximize, job.problem.names, m)
    if job.setup.weights is not None and job.setup.weights.shape[1] != m:
        raise ValueError(
            f"weights has {job.setup.weights.shape[1]} columns for {m} objectives. "
            "Pass one for each objective."
        )
    if job.setup.f0 is not None:
        batches.check_widths(like, job.setup.f0)
    facts = job.plan.facts._replace(n_objectives=m, n_inequalities=inequalities, n_equalities=equalities)
    plan = planned(job.plan, job.method, facts)
    limits.check_runs(plan, job.method, job.device, like)
    return plan


def rehearsed_start(plan: Plan, setup: Setup, like: Values) -> State:
    """A first state from made-up values. It is only ever traced, for its shapes and its code."""
    x = jnp.zeros((plan.facts.n_agents, plan.facts.n_variables), plan.facts.dtype)
    progress = jax.tree.map(jnp.asarray, new_runs(np.zeros(2, np.uint32)))
    return step.begin(
        plan, setup._replace(f0=None), progress, Trials.bare(x, -1), batches.zeros(like, len(x))
    )[0]


def _with_derivatives(plan: Plan, setup: Setup) -> Plan:
    """The plan, with what JAX can take of the objective's derivatives by its variables."""
    facts, objective = plan.facts, setup.objective
    keys: PyTree = np.zeros((facts.n_agents, 2), np.uint32) if facts.noisy else None

    def total(x: Positions, objective: Evaluator) -> Array:
        return (jnp.concatenate(objective(x, keys)[:3], axis=1) ** 2).sum()

    x = jax.ShapeDtypeStruct((facts.n_agents, facts.n_variables), facts.dtype)
    order, rules = derivatives.support(total, x, objective, "Pass smooth=False.", second=False)
    content = rules if has_custom_rules_in(objective) else None
    return plan.replace(content=content, forward_only=order is derivatives.Order.FORWARD_ONCE)


def _preference(job: Job, plan: Plan) -> Array | None:
    if job.prefer is None:
        return None
    if "prefer" not in plan.features or job.setup.weights is not None:
        raise ValueError(
            "prefer moves the weights of AutoMCBO. With another method, weights= or noisy=, drop it."
        )
    m = plan.facts.n_objectives
    wished = checks.preference("prefer", job.prefer, objective_labels(job.problem.names, m))
    return (wished * plan.signs(m)).astype(plan.facts.dtype)  # type: ignore[return-value]


def with_dtype(method: Method, dtype: np.dtype) -> Method:
    """Cast the method's numbers to the solver's type. Only fields of a user's own method may be arrays."""
    built_in = {field.name for field in dataclasses.fields(contract.built_in_base(method))}

    def cast(path: jax.tree_util.KeyPath, leaf: PyTree) -> AnyArray:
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
    method, plan, sizes = job.setup.method, job.plan.replace(shards=1), []
    functions = {
        name: _AnyFunction(value)
        for name, value in vars(method).items()
        if callable(value) and not isinstance(value, Traced)
    }
    setup = job.setup._replace(method=unchecked_replace(method, **functions))

    def rehearsal(setup: Setup) -> Answer:
        state = rehearsed_start(plan, setup, like)
        trials = step.ask(plan, setup, state)
        sizes.append(len(trials.x))
        state = step.tell(plan, setup, state, trials, batches.zeros(like, len(trials.x)))[0]
        return finish(plan, setup, step.review(plan, setup, state) if plan.reviews else state)

    with precision(plan.facts.dtype), numpy_rules(), jax.disable_jit(False):
        jaxpr = jax.make_jaxpr(rehearsal)(setup)
    content = TracedConstants() if is_traced(jaxpr.consts) else (plan.content, fingerprint(jaxpr))
    return job._replace(plan=job.plan.replace(content=content, proposals=sizes[0]), setup=setup)
