"""Models as variables, and the settings that a caller may have made."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen
from flax.training.train_state import TrainState
from helpers import LOWER, UPPER, b, b_rows, on_several_devices, python

import mcbo_jax as mcbo
from mcbo_jax import MCBO, minimize

pytestmark = pytest.mark.versioned

SMALL = {"method": MCBO(), "n_agents": 10, "n_steps": 6}
POINT = jnp.array([0.3, -0.2])


def losses(model):
    assert isinstance(model, eqx.nn.MLP)
    return (model(POINT)[0] - 1) ** 2, (model.layers[0].weight ** 2).sum()


def test_an_equinox_module_comes_back_as_one(tmp_path):
    model, path = eqx.nn.MLP(2, 1, 3, 1, use_final_bias=False, key=jax.random.key(0)), tmp_path / "run.npz"
    minimize(losses, -2, 2, x0=model, checkpoint=path, n_runs=2, **{**SMALL, "n_steps": 2})
    result = minimize(losses, -2, 2, x0=model, checkpoint=path, n_runs=2, **SMALL)
    assert result.x.layers[0].weight.shape == (2, 10, 3, 2)
    for found in (result, result.run(1), mcbo.load(path, like=model), jax.jit(lambda same: same)(result)):
        best, f = mcbo.decide.knee(found)
        np.testing.assert_allclose(losses(best), f, rtol=1e-4)
        x, f = found.pareto()
        np.testing.assert_allclose(jnp.stack(eqx.filter_vmap(losses)(x), axis=1), f, rtol=1e-4)
    assert "layers.0.weight_2_1" in result.table()


def test_a_flax_state_keeps_its_counts():
    layer = linen.Dense(1)
    state = TrainState.create(
        apply_fn=layer.apply, params=layer.init(jax.random.key(0), POINT), tx=optax.sgd(0.1)
    )

    def fun(state):
        y = state.apply_fn(state.params, POINT)[0]
        return y**2, (y - 1) ** 2

    best, f = mcbo.decide.knee(minimize(fun, -3, 3, x0=state.replace(step=1000), **SMALL))
    assert best.step == 1000
    np.testing.assert_allclose(fun(best), f, rtol=1e-4)


def test_with_jit_disabled_fun_sees_known_values():
    seen = []

    def fun(x):
        seen.append(x)
        return jax.vmap(b)(x)

    with jax.disable_jit():
        result = minimize(fun, LOWER, UPPER, vectorized=True, **SMALL)
        assert minimize(b, LOWER, UPPER, n_runs=2, record=lambda x, f: f.sum(), **SMALL).history.shape == (
            2,
            7,
        )
    np.testing.assert_array_equal(seen[-1], result.x)
    np.testing.assert_allclose(result.x, minimize(b, LOWER, UPPER, **SMALL).x, atol=1e-5)


@pytest.mark.parametrize("host", [False, True])
def test_under_a_transfer_guard(host, tmp_path):
    shift, fun = jnp.zeros(3), (lambda x, _: b_rows(x[None])[0]) if host else (lambda x, shift: b(x - shift))
    with jax.transfer_guard("disallow"):
        result = minimize(
            fun, LOWER, UPPER, args=(shift,), host=host, n_runs=40, checkpoint=tmp_path / "run.npz", **SMALL
        )
        assert len(mcbo.decide.knee(result)[1]) == 2
        assert "40 runs" in repr(result)


def test_a_solver_under_vmap_while_a_mesh_is_set():
    solver = mcbo.Solver(mcbo.Problem(None, LOWER, UPPER), MCBO(), 10)
    with jax.set_mesh(jax.sharding.Mesh(jax.devices()[:1], ("data",))):
        assert jax.vmap(lambda key: solver.ask(solver.init(key))[0])(jnp.arange(2)).shape == (2, 10, 3)


PLACES = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
from jax.sharding import NamedSharding, PartitionSpec as P
from mcbo_jax import *
from helpers import *
first, second = jax.devices()
options = dict(method=MCBO(), n_agents=10, n_steps=6)
solve = lambda lower=LOWER, shift=np.zeros(4, "f4"), **more: minimize(lambda x, s: b(x) + s.sum(), lower, UPPER, args=(shift,), **options, **more)
expected = np.asarray(solve().x)

def check(result, *devices):
    assert result.x.devices() == result.fun.devices() == set(devices), result.x.sharding
    np.testing.assert_allclose(result.x, expected, atol=1e-4)
    print("placed")

there = jax.device_put(jnp.zeros(4), second)
check(solve(shift=there), second)
check(solve(lower=jax.device_put(jnp.array(LOWER), second)), second)
check(solve(shift=there, devices=[first, second]), second)
check(solve(devices=[second]), second)
with jax.default_device(second):
    check(solve(), second)
for kind in (jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto):
    with jax.set_mesh(jax.make_mesh((2,), ("data",), axis_types=(kind,))):
        spread = jax.device_put(jnp.zeros(4), P("data"))
        check(solve(), first, second)
        check(solve(shift=spread), first, second)
        result = solve(shift=spread, devices=jax.devices())
        check(result, first, second)
        assert (result.fun.sum() + spread).shape == (4,)
"""


@pytest.mark.long
@on_several_devices
def test_the_result_lies_where_the_inputs_do(child_env):
    assert python(PLACES, child_env).count("placed") == 11
