"""A researcher's method gets all that the built-in ones get: reviews, trials in any order, its own answer."""

import dataclasses
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LOWER, UPPER, assert_identical, b, b_host, b_rows, igd

import mcbo_jax as mcbo
from mcbo_jax import MCBO, AutoMCBO, Front, Problem, Solver, Trials, minimize

PROBLEM, HOST = Problem(b, LOWER, UPPER), Problem(b_host, LOWER, UPPER, host=True)


class Counts(NamedTuple):
    agents: mcbo.Points
    told: jax.Array  # the trials that it has learned from
    reviews: jax.Array  # the sum of the steps at which it was reviewed
    mixed_up: jax.Array  # the trials whose notes were not those of their point


@dataclasses.dataclass(frozen=True)
class InSteps(mcbo.Method):
    """It counts what it is given, and shows the counts as the weights of its front."""

    sigma: float = 0.1

    def start(self, sample, context):
        return Counts(sample, *jnp.zeros(3, sample.f.dtype))

    def ask(self, state, context):
        x = state.agents.x[: context.facts.n_trials]
        return x + self.sigma * jax.random.normal(context.key, x.shape, x.dtype)

    def tell(self, state, new, context):
        return state._replace(told=state.told + len(new.x))

    def review_state(self, state, context):
        return state._replace(reviews=state.reviews + context.step)

    def review_schedule(self):
        return 5, 2

    def final_front(self, state, context):
        counts = jnp.zeros_like(state.agents.f).at[:3, 0].set(jnp.stack(state[1:]))
        return Front(state.agents.take(slice(None, None, -1)), counts)


class InAnyOrder(InSteps):
    def ask_trials(self, state, context):
        x = jnp.clip(InSteps.ask(self, state, context), context.lower, context.upper)
        return Trials.bare(x, context.step)._replace(draws=2 * x, operator=jnp.zeros(len(x), int))

    def tell_trials(self, state, trials, new, context):
        is_own = trials.is_present & (trials.operator == 0)
        mixed_up = (is_own & (jnp.abs(trials.draws - 2 * new.x).max(axis=1) > 1e-5)).sum()
        return state._replace(told=state.told + trials.is_present.sum(), mixed_up=state.mixed_up + mixed_up)

    def trials_per_step(self, facts, max_evals, at_once):
        return 7 if max_evals < 1000 else None


def counts(result):
    return np.asarray(result.weights[..., :3, 0]).tolist()


def stepped(method):
    solver = Solver(PROBLEM, method, 10)
    return solver.result(
        jax.jit(lambda key: jax.lax.fori_loop(0, 13, lambda _, s: solver.step(s), solver.init(key)))(0)
    )


def unrolled(method):
    def loss(t):
        result = minimize(
            lambda x: t * b(x), LOWER, UPPER, method=method, n_agents=10, n_steps=13, gradient="unrolled"
        )
        return result.fun.sum(), result

    return jax.grad(loss, has_aux=True)(1.0)[1]


def resumed(method):
    first = minimize(PROBLEM, method=method, n_agents=10, n_steps=7)
    return minimize(PROBLEM, method=method, n_steps=13, resume=first)


WAYS = {
    "plain": lambda method: minimize(PROBLEM, method=method, n_agents=10, n_steps=13),
    "runs": lambda method: minimize(PROBLEM, method=method, n_agents=10, n_steps=13, n_runs=2).run(1),
    "jit": lambda method: jax.jit(lambda: minimize(PROBLEM, method=method, n_agents=10, n_steps=13))(),
    "host": lambda method: minimize(HOST, method=method, n_agents=10, n_steps=13),
    "resumed": resumed,
    "stepped": stepped,
    "unrolled": unrolled,
}


@pytest.mark.parametrize("method", [InSteps(), InAnyOrder()], ids=["in steps", "in any order"])
@pytest.mark.parametrize("way", WAYS)
def test_reviews_come_on_schedule_and_the_front_is_the_methods_own(way, method):
    assert counts(WAYS[way](method)) == [130, 2 + 7 + 12, 0]


def test_the_front_holds_the_points_that_the_method_chose():
    result = minimize(PROBLEM, method=InSteps(), n_agents=10, n_steps=0, record=lambda x, f: x)
    np.testing.assert_array_equal(result.x, InSteps().agents(result.state.state.memory).x[::-1])
    np.testing.assert_array_equal(result.x, result.history[0])


def test_trials_come_back_in_any_order_with_their_notes():
    solver = Solver(Problem(None, LOWER, UPPER), InAnyOrder(), 10)
    x, state = solver.ask(solver.init())
    x, state = solver.ask(solver.tell(state, b_rows(x)), n=27)  # more than two steps at once
    for rows in np.array_split(np.random.default_rng(0).permutation(27)[:24], 5):
        state = solver.tell(state, b_rows(x[rows]), x=x[rows])
    assert counts(solver.result(state)) == [24, 2, 0]


def test_workers_need_not_wait_for_whole_steps_and_a_small_budget_is_spent_in_small_steps():
    with ThreadPoolExecutor(3) as threads:
        problem = Problem(b_host, LOWER, UPPER, host=True, executor=threads)
        result = minimize(problem, method=InAnyOrder(), max_evals=150, workers=3)
    assert (result.n_evals, result.n_steps, counts(result)) == (150, 7, [50, 2 + 7, 0])


@pytest.mark.parametrize("name", ["ask", "tell"])
def test_a_subclass_with_its_own_ask_or_tell_keeps_its_reviews_and_hears_what_it_loses(name):
    def passed_on(self, *given):
        return getattr(super(type(self), self), name)(*given)

    method = type("Wrapped", (InAnyOrder,), {name: passed_on})()
    with warnings.catch_warnings(action="error"):  # in whole steps anyway, it loses nothing
        assert counts(WAYS["plain"](method)) == [130, 2 + 7 + 12, 0]
    with pytest.warns(UserWarning, match="Wrapped has its own ask or tell.*define ask_trials"):
        assert minimize(PROBLEM, method=method, max_evals=350).n_evals == 300


@pytest.mark.parametrize(
    ("options", "changes"),
    [({"max_evals": 200}, {}), ({"n_steps": 1}, {"surrogate": True}), ({"n_steps": 1, "workers": 2}, {})],
)
def test_the_default_method_loses_no_feature_in_silence(options, changes):
    class Wrapped(AutoMCBO):
        def ask(self, state, context):
            return super().ask(state, context)

    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="no surrogate"):
        minimize(HOST, method=Wrapped(**changes), **options)


def test_the_default_method_keeps_its_small_steps_if_its_trials_are_overridden():
    class Positive(AutoMCBO):
        def ask_trials(self, state, context):
            trials = super().ask_trials(state, context)
            return trials._replace(x=jnp.abs(trials.x) + 1)

    with warnings.catch_warnings(action="error"):
        result = minimize(PROBLEM, method=Positive(), max_evals=200, keep=True)
    assert (result.n_evals, result.n_steps) == (200, 18)
    assert (result.evaluated.x[20:].min(), result.evaluated.x.max()) == pytest.approx((1, 2), abs=0.05)


def test_ask_trials_counts_in_a_subclass_of_a_method_that_has_only_ask():
    class Outward(MCBO):
        def ask_trials(self, state, context):
            trials = super().ask_trials(state, context)
            return trials._replace(x=trials.x + 9)

    assert (minimize(PROBLEM, method=Outward(), n_agents=10, n_steps=1).x == 2).all()


def test_helpers_with_everyday_names_are_left_alone():
    def never(self):
        raise AssertionError

    names = "review front propose learn finish result trials traits adopt inherit features step_size needs"
    helped = type("Helped", (InSteps,), dict.fromkeys(names.split(), never))
    assert_identical(WAYS["plain"](helped()).x, WAYS["plain"](InSteps()).x)


def test_a_method_says_which_features_it_has():
    class Wishful(InSteps):
        def supported_features(self, facts):
            return {"prefer", "noise"}

        def final_front(self, state, context):
            return Front(state.agents, jnp.broadcast_to(context.preference, state.agents.f.shape))

    noisy, options = (
        Problem(lambda x, key: b(x), LOWER, UPPER, noisy=True, maximize=1),
        {"n_agents": 10, "n_steps": 1},
    )
    with warnings.catch_warnings(action="error"):
        assert minimize(noisy, method=Wishful(), prefer=[3, 4], **options).weights[0].tolist() == [3, -4]
    with pytest.raises(ValueError, match="prefer"):
        minimize(PROBLEM, method=InSteps(), prefer=[3, 4], **options)
    with pytest.warns(UserWarning, match="luckiest"):
        minimize(noisy, method=InSteps(), **options)


def test_a_method_may_adopt_the_state_of_another():
    class Heir(InSteps):
        def adopt_state(self, old, context):
            return self.start(old.agents, context)

    earlier = minimize(PROBLEM, method=MCBO(), n_agents=10, n_steps=5)
    result = minimize(PROBLEM, method=Heir(), n_steps=8, resume=earlier)
    assert counts(result) == [30, 7, 0]
    np.testing.assert_array_equal(result.x, earlier.x[::-1])
    for method in (InSteps(), AutoMCBO()):
        with pytest.raises(ValueError, match="holds another method"):
            minimize(PROBLEM, method=method, n_steps=8, resume=earlier)


@pytest.mark.parametrize(
    ("name", "function", "words"),
    [
        ("start", lambda self, sample, c: Counts(sample, c.key, 0, 0), "random key in the state"),
        ("ask_trials", lambda self, state, context: state.agents.x, "must return Trials"),
        (
            "ask_trials",
            lambda self, s, c: Trials.bare(s.agents.x, 0)._replace(parent=0),
            r"gave parent the shape \(\)",
        ),
        ("review_state", lambda self, state, context: state.agents, "review_state returned"),
        ("review_schedule", lambda self: (0, 0), "period of Faulty.review_schedule"),
        ("final_front", lambda self, state, context: state.agents, r"must return Front\(points, weights\)"),
        (
            "final_front",
            lambda self, s, c: Front(s.agents.take(slice(3)), c.weights),
            "points of Faulty.final_front",
        ),
        ("final_front", lambda self, s, c: Front(s.agents, c.weights[0]), "weights of Faulty.final_front"),
        ("supported_features", lambda self, facts: ["noisy"], "Did you mean 'noise'"),
        ("trials_per_step", lambda self, *_: 0, "trials_per_step = 0 is too small"),
        ("first_sample_size", lambda self, facts: -3, "first_sample_size = -3 is too small"),
    ],
)
def test_a_faulty_function_is_named(name, function, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(PROBLEM, method=type("Faulty", (InAnyOrder,), {name: function})())


def test_a_method_without_a_way_to_learn_is_abstract():
    with pytest.raises(TypeError, match="Define tell, or else tell_trials"):
        type("Half", (mcbo.Method,), {"start": InSteps.start, "ask": InSteps.ask})()


def test_the_manuals_method_in_any_order_finds_the_front():
    page = (Path(__file__).parents[2] / "docs" / "writing-your-own.md").read_text()
    (block,) = [
        code for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "def tell_trials" in code
    ]
    exec(block, names := {"__name__": __name__})
    assert igd(minimize(PROBLEM, method=names["Climbers"]()).fun) < 0.06
