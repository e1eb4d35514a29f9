"""What the engine knows about `AutoMCBO`."""

import jax

from mcbo_jax.core.types import Points
from mcbo_jax.methods.auto import method as auto
from mcbo_jax.methods.auto import weights
from mcbo_jax.methods.auto.archive import Archive, archive_sizes
from mcbo_jax.methods.auto.method import AutoMCBO
from mcbo_jax.methods.auto.state import AutoState
from mcbo_jax.methods.context import Context, Facts
from mcbo_jax.methods.tuning import Front, Inheritance, Pace, Review, Traits, TrialSteps, paced, traits_of
from mcbo_jax.xla.compiler import Effort

_MOST_FOR_SURROGATE, _MOST_FOR_SMALL_STEPS = 400, 3000  # evaluations
_FEW_POINTS, _MANY_POINTS = 128, 320  # the sizes to which a surrogate's data are padded


@traits_of.register
def _traits(method: AutoMCBO, facts: Facts) -> Traits:
    n, operators = facts.n_agents, auto.parts(method, facts)[0]
    held = 3 * n + sum(archive_sizes(n)) + auto.history_size(method, facts)
    return Traits(
        proposals=facts.n_trials,
        kept_rows=held + n,
        working_rows=3 * held + 3 * n,
        other_floats=sum(operator.floats(facts) for operator in operators),
        gradients=sum(operator.jacobians(facts) for operator in operators),
        effort=Effort.FRUGAL if n > 512 else Effort.QUICK,
        confines=type(method).ask is AutoMCBO.ask,
        explores=True,
        averages=True,
        prefers=not facts.noisy,
        first_sample=_first_sample(facts),
        built_in=AutoMCBO,
        review=Review(auto.review, weights.REVIEWS) if _is_plain(method) else None,
        trials=TrialSteps(auto.propose, auto.learn) if _is_plain(method) else None,
        front=_front,
        inherit=_inherit,
    )


def _first_sample(facts: Facts) -> int:
    """The size of the first sample of a run with small steps: just enough for the first models."""
    if not facts.batch:
        return 0
    return max(min(max(facts.n_variables + 1, 8), 24), facts.batch) if facts.surrogate else 2 * facts.batch


def _is_plain(method: AutoMCBO) -> bool:
    """Whether `ask` and `tell` are the built-in ones. A subclass with its own is driven through those."""
    return type(method).ask is AutoMCBO.ask and type(method).tell is AutoMCBO.tell


@paced.register
def _paced(method: AutoMCBO, facts: Facts, pace: Pace) -> Facts:
    """Choose the size of a step. A small budget goes further in small steps, which learn more often."""
    if not _is_plain(method):
        return facts
    is_small = pace.max_evals <= _MOST_FOR_SURROGATE and facts.host
    if pace.in_python and (is_small if method.surrogate is None else method.surrogate):
        modelled = facts._replace(
            surrogate=_FEW_POINTS if pace.known + pace.max_evals <= _FEW_POINTS else _MANY_POINTS
        )
        if len(auto.parts(method, modelled)[0]) > len(auto.parts(method, facts)[0]):
            return modelled._replace(batch=min(pace.at_once, facts.n_agents) if pace.is_free else 0)
    if not pace.is_free or facts.noisy or pace.max_evals >= _MOST_FOR_SMALL_STEPS:
        return facts
    batch = max(10 if pace.max_evals <= 1000 else 25, pace.at_once)
    return facts._replace(batch=batch if batch < facts.n_agents else 0)


def _front(method: AutoMCBO, state: AutoState, context: Context) -> Front:
    operators, selection = auto.parts(method, context.facts)
    population = auto.view(method, state, context)
    for operator in operators:
        estimated = jax.tree_util.Partial(operator.estimates, state.operators[operator.name], population)
        archive = Archive(*map(estimated, state.archive))
        state = state._replace(agents=estimated(state.agents), archive=archive)
    return weights.front(selection, state, context)


def _inherit(method: AutoMCBO, old: AutoState | Inheritance, context: Context) -> AutoState:
    """A state for this solve from one that was made with other operators, or by an earlier release."""
    others: tuple[Points, ...] = old.others if isinstance(old, Inheritance) else old.archive
    context = context.replace(given_weights=old.weights, earlier=old.agents.join(*others))
    new = method.start(old.agents, context)
    kept = old.unused if isinstance(old, Inheritance) else old._asdict()
    names = [
        name
        for name in ("neighbourhoods", "normalization", "epsilon_level", "history", "selection")
        if name in kept
    ]
    return new._replace(
        **{name: kept[name] for name in names if _shapes(kept[name]) == _shapes(getattr(new, name))}
    )


def _shapes(tree: object) -> object:
    return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]
