"""The forms in which people return objectives, constraints, failures and aux."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import LOWER, UPPER, assert_identical, b, b_host, b_rows

import mcbo_jax as mcbo
from mcbo_jax import MCBO, Evaluation, minimize

SMALL = {"method": MCBO(), "n_agents": 10, "n_steps": 6}
NAMES = ["cost", "area"]


def on_host(fun, **options):
    return minimize(fun, LOWER, UPPER, **{"host": True, "names": NAMES, **SMALL, **options})


@pytest.mark.parametrize(
    "form",
    [
        lambda f: [f[:1], f[1:]],
        lambda f: f[None],
        lambda f: (f[:1], f[1]),
        lambda f: {"area": f[1], "cost": f[0]},
        lambda f: pd.Series({"area": f[1], "cost": f[0]}),
        pd.Series,
        np.ma.masked_invalid,
    ],
)
def test_objectives(form):
    assert_identical(on_host(lambda x: form(b_host(x))), on_host(b_host))


def test_named_columns_and_a_jax_dict():
    table = on_host(lambda x: pd.DataFrame(b_rows(x)[:, ::-1], columns=NAMES[::-1]), vectorized=True)
    np.testing.assert_array_equal(table.fun, b_rows(table.x))
    traced = on_host(lambda x: dict(zip(NAMES, b(x))), host=False)
    np.testing.assert_allclose(traced.fun, b_rows(np.asarray(traced.x)), rtol=1e-5)
    with pytest.raises(TypeError, match=r"names=\['a', 'b'\]"):
        on_host(lambda x: {"a": 1, "b": 2})


def test_constraints_as_an_array_and_a_scalar():
    expected = on_host(lambda x: Evaluation(b_host(x), x - 1))
    assert_identical(on_host(lambda x: Evaluation(b_host(x), [x[:2] - 1, x[2] - 1])), expected)
    assert_identical(
        on_host(lambda x: Evaluation(b_rows(x), [x[:, :2] - 1, x[:, 2] - 1]), vectorized=True), expected
    )


def test_buffers_that_are_used_again():
    series, array = pd.Series([0.0, 0.0], NAMES), np.empty(2)

    def filling(buffer):
        def fun(x):
            buffer[:] = b_host(x)
            return buffer

        return fun

    with ThreadPoolExecutor(1) as pool:
        for result in (on_host(filling(series)), on_host(filling(array), executor=pool)):
            assert_identical(result, on_host(b_host))


@pytest.mark.parametrize(
    "bad",
    [
        pd.NA,
        [pd.NA, 1.0],
        np.ma.masked,
        np.ma.array([0.0, 0.0], mask=[1, 0]),
        [np.ma.masked, 1.0],
        {"cost": None, "area": 1},
        pd.Series([pd.NA, 1], NAMES, "Float64"),
        Evaluation(None),
    ],
    ids=range(8),
)
def test_a_missing_value_is_a_failure_however_it_is_spelled(bad):
    found, expected = (
        on_host(lambda x, value=value: value if x[0] > 0 else b_host(x)) for value in (bad, None)
    )
    assert_identical((found.x, found.fun, found.n_failed), (expected.x, expected.fun, expected.n_failed))
    assert found.n_failed > 0


def test_an_infinite_margin_is_met():
    result = on_host(lambda x: Evaluation(b_host(x), [-np.inf, -1, np.inf if x[0] > 1 else -1]), keep=True)
    assert result.success
    assert result.n_failed == (result.evaluated.x[:, 0] > 1).sum() < 30


@pytest.mark.parametrize("kind", ["inequality", "equality"])
@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(
    "form", [lambda x: x[0] <= 0.5, lambda x: x <= 0.5, lambda x: [x[1] - 1, x[0] <= 0.5]]
)
def test_a_constraint_that_is_a_truth_value_is_refused(kind, host, form):
    with pytest.raises(TypeError, match=f"^{kind} holds booleans"):
        minimize(lambda x: Evaluation(x[:2], **{kind: form(x)}), LOWER, UPPER, host=host)


def with_aux(x):
    if x[0] > 1:
        return None
    return b_host(x), {
        "stress": x * 2,
        "note": f"run é {x[0]:.3f}",
        "excess": max(0, x[1]),
        "count": 3,
        "ok": x[2] > 0,
    }


@pytest.mark.parametrize("n_runs", [None, 2])
def test_aux_belongs_to_its_row_and_is_saved_without_pickle(tmp_path, n_runs):
    options = {"has_aux": True, "keep": True, "n_runs": n_runs}
    on_host(with_aux, checkpoint=tmp_path / "run.npz", n_steps=3, **options)
    result = on_host(with_aux, checkpoint=tmp_path / "run.npz", **options)
    assert_identical(result, on_host(with_aux, **options))
    assert_identical(mcbo.load(tmp_path / "run.npz"), result)
    for x, fun, aux in [(result.x, result.fun, result.aux), (*result.evaluated[:2], result.evaluated.aux)]:
        sound = np.isfinite(fun).all(axis=-1)
        np.testing.assert_array_equal(aux["stress"][sound], 2 * x[sound])
        np.testing.assert_array_equal(aux["excess"][sound], np.maximum(x[sound][:, 1], 0))
        assert aux["note"][sound].tolist() == [f"run é {first:.3f}" for first in x[sound][:, 0]]
        assert np.isnan(aux["stress"][~sound]).all()
    frame = pd.DataFrame(result.table())
    assert list(frame)[:6] == ["x_0", "x_1", "x_2", "cost", "area", "count"]
    np.testing.assert_array_equal(frame.stress_1, 2 * frame.x_1)


def test_the_aux_of_a_jax_objective_under_jit():
    def fun(x):
        return Evaluation(b(x), x[0] - 0.5), (x.sum(), x > 0)

    result = jax.jit(lambda: minimize(fun, LOWER, UPPER, has_aux=True, keep=True, n_runs=2, **SMALL))()
    np.testing.assert_allclose(result.aux[0], result.x.sum(axis=-1), atol=1e-6)
    np.testing.assert_array_equal(result.evaluated.aux[1], result.evaluated.x > 0)
    assert result.evaluated.fun.shape == (2, 70, 2)


@pytest.mark.parametrize(
    ("fun", "host", "words"),
    [
        (b_host, True, r"\(values, aux\)"),
        (lambda x: (b_host(x), np.ones(1 + (x[0] > 0))), True, "aux must be numbers of one shape"),
        (lambda x: (b_host(x), {"a" if x[0] > 0 else "b": 1}), True, "same structure"),
        (lambda x: (b_host(x), object()), True, "numbers, arrays and strings"),
        (lambda x: (b_host(x), "x" * 600), True, "return the path"),
        (lambda x: (jnp.abs(x[:2]), "text"), False, "arrays only"),
    ],
)
def test_aux_that_cannot_be_kept(fun, host, words):
    with pytest.raises((ValueError, TypeError), match=words):
        on_host(fun, has_aux=True, host=host)


def test_an_int_in_args_may_be_a_shape():
    def fun(x, n, scale):
        return b(x) + scale * jnp.ones(n).sum() + x[:n].sum() * 0

    for n in (1, 2):
        result = minimize(fun, LOWER, UPPER, args=(n, 10.0), **SMALL)
        np.testing.assert_allclose(result.fun, b_rows(np.asarray(result.x)) + 10 * n, rtol=1e-5)
    with pytest.raises(TypeError, match="traced value in args"):
        jax.jit(lambda n: minimize(fun, LOWER, UPPER, args=(n, 1.0)))(2)


def test_a_built_in_problem_can_be_pickled():
    problem = pickle.loads(pickle.dumps(mcbo.problems.get("zdt1", n_var=3)))
    np.testing.assert_allclose(problem.fun(np.array([0.25, 0, 0])), [0.25, 0.5])
    assert problem.front(5).shape == (5, 2)
