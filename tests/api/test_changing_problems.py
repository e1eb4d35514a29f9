"""A state that meets other args, `Solver.refresh`, and a `Solver` inside `scan` and `grad`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import mcbo_jax as mcbo
from mcbo_jax import MCBO, Evaluation, GradientWarning, Problem, Solver, Status, minimize

GREEDY = MCBO(sigma=2.0, dt=0.1, acceptance="greedy")


def pair(x, t):
    return [(x**2).sum(-1), ((x - t) ** 2).sum(-1)]


def values(x, t):
    return jnp.stack(pair(x, t), axis=-1)


PROBLEM, HOST = Problem(pair, [-2, -2], 2), Problem(pair, [-2, -2], 2, host=True)


def stepped(solver, state, n):
    for _ in range(n):
        state = solver.step(state)
    return state


def is_true(result, t):
    return np.allclose(result.fun, values(result.x, t), atol=1e-5)


@pytest.mark.parametrize("n_runs", [None, 2])
def test_resume_under_jit_fails_for_other_args_alone(n_runs):
    options = {"method": GREEDY, "n_agents": 10, "n_runs": n_runs}
    first = minimize(PROBLEM, args=(1.0,), n_steps=5, **options)
    again = jax.jit(lambda t, earlier: minimize(PROBLEM, args=(t,), resume=earlier, n_steps=9, **options))
    assert np.all(again(1.0, first).success) and is_true(again(1.0, first), 1.0)
    for t in (-1.0, 1.001):
        assert np.all(again(t, first).status == Status.STALE) and not np.any(again(t, first).success)
    assert "refresh" in again(-1.0, first).message


@pytest.mark.parametrize("problem", [PROBLEM, HOST], ids=["jax", "host"])
def test_a_state_that_meets_other_args_is_refused_until_it_is_refreshed(problem):
    old, new = (Solver(problem, GREEDY, 10, args=(t,)) for t in (1.0, -1.0))
    state = stepped(old, old.init(), 3)
    assert Solver(problem, GREEDY, 10, args=(1.0,)).result(state).success
    with pytest.raises(ValueError, match="other args"):
        new.step(state)
    assert new.result(state).status == Status.STALE
    result = new.result(new.step(new.refresh(state)))
    assert result.success and is_true(result, -1.0)
    assert (result.n_steps, result.n_evals) == (4, 60)


def test_a_host_objective_under_jit_is_told_by_a_checksum_of_its_args():
    @jax.jit
    def statuses(t):
        options = {"method": GREEDY, "n_agents": 5}
        first = minimize(HOST, args=(1.0,), n_steps=1, **options)
        second = minimize(HOST, args=(t,), n_steps=2, resume=first, **options)
        old, new = (Solver(HOST, GREEDY, 5, args=(each,)) for each in (1.0, t))
        mixed = new.step(old.init())
        results = second, minimize(HOST, args=(t,), n_steps=3, resume=second, **options), old.result(mixed)
        return [result.status for result in (*results, new.result(new.refresh(mixed)))]

    assert statuses(1.0) == [Status.BUDGET] * 4
    assert statuses(1.5) == [Status.STALE] * 3 + [Status.BUDGET]


def test_a_closure_that_changes_and_changes_back_is_seen_in_the_rows():
    old, new = (Solver(Problem(lambda x, t=t: pair(x, t), [-2, -2], 2), GREEDY, 10) for t in (1.0, 0.0))
    state = old.init()
    assert new.result(state).status == Status.STALE
    assert old.result(jax.jit(lambda state: stepped(new, state, 5))(state)).status == Status.STALE


def test_args_that_fun_writes_to_are_not_other_args():
    def counting(x, calls):
        calls += 1
        return pair(x, 1.0)

    solver = Solver(Problem(counting, [-2, -2], 2, host=True), GREEDY, 10, args=(np.zeros(1),))
    first, second = solver.init(0), solver.init(1)
    assert solver.result(solver.step(first)).success and solver.result(solver.step(second)).success


def test_the_default_method_refreshes_each_point_once_and_keeps_what_it_has_learned(tmp_path):
    calls = []
    problem = Problem(
        lambda x, t: calls.append(1) or (Evaluation(pair(x, t), x[0] - 1.5), t),
        [-2, -2],
        2,
        host=True,
        has_aux=True,
    )
    old, new = (Solver(problem, mcbo.AutoMCBO(models=False), 12, args=(t,)) for t in (1.0, 1.2))
    before = stepped(old, old.init(), 8)
    after = new.refresh(old.ask(before, n=3)[1])
    result = new.result(after)
    assert result.success and is_true(result, 1.2) and (result.aux == 1.2).all()
    assert result.n_evals == len(calls) and 12 * 9 < len(calls) <= 12 * 11
    for name in ("operators", "credit"):
        jax.tree.map(np.testing.assert_array_equal, *(getattr(s.state.memory, name) for s in (before, after)))
    mcbo.save(tmp_path / "run.npz", result)
    assert is_true(
        minimize(
            problem,
            method=mcbo.AutoMCBO(models=False),
            args=(1.2,),
            resume=mcbo.load(tmp_path / "run.npz"),
            n_steps=10,
        ),
        1.2,
    )


@pytest.mark.long
def test_a_scan_follows_a_moving_problem_and_has_its_slope():
    def last(shift, refreshes=True):
        def turn(state, t):
            solver = Solver(PROBLEM, n_agents=40, args=(t,))
            state = solver.refresh(state) if refreshes else state
            return lax.fori_loop(0, 15, lambda _, state: solver.step(state), state), None

        path = shift + jnp.linspace(0.5, 1.0, 8)
        state = lax.scan(turn, Solver(PROBLEM, n_agents=40, args=(0.5,)).init(), path)[0]
        result = Solver(PROBLEM, n_agents=40, args=(path[-1],)).result(state)
        return result.x.mean(), result

    slope, result = jax.jit(jax.grad(last, has_aux=True))(0.0)
    assert result.success and is_true(result, 1.0) and result.n_evals == 40 + 8 * 17 * 40
    assert mcbo.metrics.igd(result.fun, values(np.linspace(0, 1, 200)[:, None] * np.ones(2), 1.0)) < 0.04
    assert slope == pytest.approx(0.5, rel=0.05)
    assert jax.jit(last, static_argnums=1)(0.0, False)[1].status == Status.STALE


def test_a_users_method_is_refreshed_through_all_its_points():
    @dataclasses.dataclass(frozen=True)
    class Walk(mcbo.Method):
        def start(self, sample, context):
            return {
                "agents": sample,
                "past": jax.tree.map(lambda leaf: jnp.stack([leaf, leaf[::-1]]), sample),
            }

        def ask(self, state, context):
            return state["agents"].x

        def tell(self, state, new, context):
            return state

    state = Solver(PROBLEM, Walk(), 5, args=(1.0,)).init()
    after = Solver(PROBLEM, Walk(), 5, args=(0.3,)).refresh(state).state
    assert after.evals[0] == 20
    for points in after.memory.values():
        np.testing.assert_allclose(points.f, values(points.x, 0.3), atol=1e-6)
    with pytest.raises(ValueError, match="no fun to refresh"):
        (solver := Solver(Problem(None, [-2], 2), GREEDY)).refresh(solver.init())


def test_the_slope_through_a_scan_of_steps_is_that_of_the_front():
    def loss(t):
        solver = Solver(PROBLEM, GREEDY, 30, args=(t,))
        return solver.result(
            lax.scan(lambda state, _: (solver.step(state), None), solver.init(), length=300)[0]
        ).x.mean()

    assert jax.jit(jax.grad(loss))(1.0) == pytest.approx(0.5, rel=0.02)


def test_smooth_steps_are_still_unrolled(x64):
    @jax.jit
    def loss(sigma):
        solver = Solver(PROBLEM, MCBO(alpha=3.0, sigma=sigma, dt=0.1), 10, args=(1.0,))
        return solver.result(
            lax.scan(lambda s, _: (solver.step(s), None), solver.init(), length=5)[0]
        ).fun.mean()

    assert jax.grad(loss)(0.7) == pytest.approx(float(loss(0.7 + 1e-6) - loss(0.7 - 1e-6)) / 2e-6, rel=1e-4)


def told_in_a_scan(solver, measure, length=6):
    def turn(state, _):
        x, state = solver.ask(state)
        return solver.tell(state, measure(x)), None

    return lax.scan(turn, solver.init(), length=length)[0]


@pytest.mark.parametrize(
    ("method", "options", "measure"),
    [
        pytest.param(None, {}, lambda x: values(x, 1.0), marks=pytest.mark.versioned),
        (GREEDY, {"names": "abc"}, lambda x: x**2),
        (GREEDY, {"n_outputs": (2, 1, 0)}, lambda x: Evaluation(values(x, 1.0), x[:, :1])),
    ],
)
def test_a_plain_scan_over_ask_and_tell(method, options, measure):
    options = {key: list(value) if key == "names" else value for key, value in options.items()}
    solver = Solver(Problem(None, [-2] * 3, 2, **options), method, 10)
    result = solver.result(told_in_a_scan(solver, measure))
    assert result.success and (result.n_steps, result.n_evals) == (5, 60)
    np.testing.assert_allclose(result.fun, jax.tree.leaves(measure(result.x))[0], atol=1e-5)
    assert (
        solver.result(solver.tell(solver.ask(result.state)[1], measure(solver.ask(result.state)[0]))).n_evals
        == 70
    )


def test_a_scan_takes_the_steps_of_a_loop_and_a_blank_state_is_no_success():
    solver = Solver(Problem(None, [-2] * 3, 2), GREEDY, 10)
    ask, tell, state = jax.jit(solver.ask), jax.jit(solver.tell), solver.init()
    assert jax.jit(solver.result)(state).status == solver.result(state).status == Status.FAILED
    x, asked = ask(state)
    assert solver.result(tell(asked, x**2)).fun.shape == (10, 3)  # not the two that were expected
    for _ in range(6):
        x, state = ask(state)
        state = tell(state, values(x, 1.0))
    scanned = jax.jit(lambda: solver.result(told_in_a_scan(solver, lambda x: values(x, 1.0))))()
    np.testing.assert_allclose(scanned.x, solver.result(state).x, atol=1e-5)


def test_a_derivative_through_told_values_warns():
    solver = Solver(Problem(None, [-2] * 3, 2), GREEDY, 10)
    with pytest.warns(GradientWarning, match="give the Problem a JAX fun"):
        jax.make_jaxpr(
            jax.grad(lambda t: solver.result(told_in_a_scan(solver, lambda x: values(x, t))).fun.sum())
        )(1.0)
