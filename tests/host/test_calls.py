import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LOWER, UPPER, assert_identical, b, b_host, b_rows, loopback_only, python, solved

import mcbo_jax as mcbo
from mcbo_jax import MCBO, Problem, Solver, minimize

SMALL = {"method": MCBO(), "n_agents": 10, "n_steps": 6}


def test_no_precision_is_lost():
    seen = []
    result = minimize(lambda x: seen.append(x) or b_host(x), [1] * 3, 1 + 1e-10, host=True, **SMALL)
    assert all(type(x) is np.ndarray and x.dtype == np.float64 for x in seen)
    assert len(np.unique(seen[:10])) == 30 and len(np.unique(result.x, axis=0)) == 10
    np.testing.assert_array_equal(result.fun, b_rows(result.x))
    assert not jax.config.jax_enable_x64


def test_a_function_may_change_its_input_and_reuse_its_output():
    buffer = np.empty(2)

    def untidy(x):
        buffer[:] = b_host(x)
        x[:] = 0
        return buffer

    assert_identical(*(minimize(fun, LOWER, UPPER, host=True, **SMALL) for fun in (untidy, b_host)))


def test_executors_give_the_serial_result():
    serial = minimize(b_host, LOWER, UPPER, host=True, **SMALL)
    with ProcessPoolExecutor(2, get_context("spawn")) as processes, ThreadPoolExecutor(3) as threads:
        assert_identical(minimize(b_host, LOWER, UPPER, host=True, executor=processes, **SMALL), serial)
        assert_identical(
            minimize(b_rows, LOWER, UPPER, host=True, vectorized=True, executor=threads, **SMALL), serial
        )
        with pytest.raises(np.linalg.LinAlgError) as caught:
            minimize(np.linalg.inv, LOWER, UPPER, host=True, executor=processes, **SMALL)
        assert "in inv" in str(caught.value.__cause__)


DASK = """
from distributed import Client, LocalCluster
import mcbo_jax as mcbo
from helpers import *
options = dict(host=True, method=mcbo.MCBO(), n_agents=10, n_steps=6)
def fun(x):
    return None if x[0] > 1.2 else [(x**2).sum(), ((x - 1) ** 2).sum()]
with LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None) as cluster, Client(cluster) as client:
    found = mcbo.minimize(fun, LOWER, UPPER, executor=client.get_executor(pure=False), **options)
    with pytest.raises(ZeroDivisionError):
        mcbo.minimize(lambda x: 1 // 0, LOWER, UPPER, executor=client.get_executor(), **options)
assert_identical(found, mcbo.minimize(fun, LOWER, UPPER, **options))
print(found.n_evals)
"""


def test_a_dask_cluster(child_env):
    assert python(DASK, child_env, prefix=loopback_only()).strip() == "70"


def test_an_exception_keeps_its_type_and_traceback():
    class SimulatorError(Exception):
        pass

    def simulator(x):
        raise SimulatorError

    with pytest.raises(SimulatorError) as caught:
        minimize(simulator, LOWER, UPPER, host=True)
    assert traceback.extract_tb(caught.tb)[-1].name == "simulator"


def test_repeated_first_samples_stay_within_max_evals():
    method = MCBO(batch_size=2, batch_moves="batch")
    assert (
        minimize(lambda x: None, LOWER, UPPER, host=True, method=method, n_agents=10, max_evals=35).n_evals
        == 30
    )


def test_outputs_that_change_their_length():
    with pytest.raises(ValueError, match="same numbers"):
        minimize(lambda x: x if x[0] > 0 else x[:2], LOWER, UPPER, host=True)


def test_runs_with_history_and_tol():
    calls = []
    result = minimize(
        lambda x: calls.append(len(x)) or b_rows(x),
        *(LOWER, UPPER),
        host=True,
        vectorized=True,
        method=MCBO(),
        n_runs=3,
        tol=2e-4,
        n_steps=2000,
        record=lambda x, f: float(f.mean()),
        record_every=25,
    )
    assert (result.status == mcbo.Status.CONVERGED).all()
    assert len(set(result.n_steps)) > 1
    assert result.n_evals.sum() == sum(calls)
    assert result.history.shape == (3, result.n_steps.max() // 25 + 1)
    np.testing.assert_allclose(result.history[:, -1], result.fun.mean(axis=(1, 2)))


def test_under_a_callers_jit_and_vmap():
    def run(scale):
        return minimize(lambda x, s: b_host(x) * s, LOWER, UPPER, host=True, args=(scale,), **SMALL)

    result = jax.jit(jax.vmap(run))(jnp.array([1.0, 3.0]))
    np.testing.assert_allclose(result.fun[1], 3 * b_rows(np.asarray(result.x[1])), rtol=1e-5)


def test_ask_and_tell_equal_minimize_and_survive_a_save(tmp_path):
    solver = Solver(Problem(None, LOWER, UPPER))
    state = solver.init(4)
    for k in range(61):
        x, state = solver.ask(state)
        if k == 30:
            mcbo.save(tmp_path / "waiting.npz", solver.result(state))
            state = mcbo.load(tmp_path / "waiting.npz").state
        state = solver.tell(state, list(map(b_host, x)) if k % 2 else b_rows(x))
    result, expected = solver.result(state), minimize(b_host, LOWER, UPPER, host=True, key=4, n_steps=60)
    assert solved(result.fun)
    assert_identical((result.x, result.fun, result.n_evals), (expected.x, expected.fun, expected.n_evals))


def test_ask_and_tell_inside_a_scan():
    solver = Solver(Problem(None, LOWER, UPPER), MCBO(), 10)

    def turn(state, _):
        x, state = solver.ask(state)
        return solver.tell(state, jax.vmap(b)(x)), None

    run = jax.jit(lambda key: jax.lax.scan(turn, turn(solver.init(key), None)[0], length=6)[0])
    np.testing.assert_allclose(
        solver.result(run(jax.random.key(0))).x, minimize(b, LOWER, UPPER, **SMALL).x, atol=1e-4
    )


def test_misuse_of_ask_and_tell():
    problem = Problem(None, LOWER, UPPER)
    solver = Solver(problem, MCBO(), 10)
    fresh = solver.init()
    x, asked = solver.ask(fresh)
    for call, words in [
        (lambda: solver.tell(fresh, b_rows(x)), "state that ask returned"),
        (lambda: solver.tell(asked, b_rows(x).T), r"\(2, 10\).*\(10, 2\)"),
        (lambda: solver.tell(asked, [None]), "1 values for 10"),
        (lambda: solver.ask((x, asked)), "ask returns"),
        (lambda: solver.step(fresh), "no fun"),
        (lambda: minimize(problem), "Solver.ask"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            call()
