"""The forms that an accelerator gets, run on the CPU against the CPU's own."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from emulation import emulated_gpu
from helpers import LOWER, UPPER, b, igd
from hypothesis import given
from hypothesis import strategies as st

from mcbo_jax import MCBO, minimize
from mcbo_jax.kernel import counters, loop
from mcbo_jax.xla import platform

pytestmark = pytest.mark.versioned


@functools.cache
def counting(form):
    @jax.jit
    def run(n):
        with platform.tracing_for(form):
            return (
                platform.times(n, lambda k: 3 * k + 1, 0),
                platform.few_times(3, lambda k: 2 * k, n),
                platform.repeat(lambda k: k < n, lambda k: k + 1, 0, most=35),
                platform.when(n > 9, jnp.negative, n),
            )

    return run


@pytest.mark.parametrize("form", ["cpu", "accelerator"])
@given(st.integers(0, 19))
def test_control_flow(form, n):
    assert counting(form)(n) == ((3**n - 1) // 2, 8 * n, n, -n if n > 9 else n)


@pytest.mark.parametrize(
    "options", [{"method": MCBO()}, {"method": MCBO(), "tol": 0.1}, {}], ids=["blocks", "tol", "auto"]
)
def test_a_whole_solve_in_an_accelerators_forms(options, monkeypatch):
    options = {**options, "n_steps": 93, "record": lambda x, f: f.min(), "record_every": 4, "n_agents": 60}
    advance, platforms = loop.advance, []
    with emulated_gpu(), monkeypatch.context() as patch:
        patch.setattr(loop, "advance", lambda *a: platforms.append(platform._PLATFORM.get()) or advance(*a))
        wides = [minimize(b, LOWER, UPPER, key=key, **options) for key in range(7)]
    assert set(platforms) == {"gpu"}  # the one compiled loop ran, in those forms
    if "method" not in options:  # it selects, so rounding soon parts the two runs
        assert {(wide.n_evals, wide.history.shape) for wide in wides} == {(5640, (24,))}
        assert np.median([igd(wide.fun) for wide in wides]) < 0.03
        return
    plains = [minimize(b, LOWER, UPPER, key=key, **options) for key in range(7)]
    agree = [
        (wide.n_steps, wide.n_evals) == (plain.n_steps, plain.n_evals)
        and np.allclose(wide.history, plain.history, rtol=0.01, atol=0)
        for wide, plain in zip(wides, plains)
    ]
    assert sum(agree) >= 4  # now and then, rounding changes which agent leads


@given(st.integers(0, 2**60), st.integers(0, 2**31), st.sampled_from([0, 7, 10**6, 2**31]))
def test_counters_do_not_wrap(start, times, size):
    counter = np.uint32([start % 2**32, start >> 32])
    assert (
        counters.total(jax.jit(counters.add_product, static_argnums=2)(counter, np.uint32(times), size))
        == start + times * size
    )
    assert (
        counters.total(jax.jit(counters.add_all)(counter, np.full(50, times, np.uint32)))
        == start + 50 * times
    )


@pytest.mark.parametrize("count", [5, 2**31 - 1, 2**31, 2**32 + 5, 2**50])
def test_a_count_under_jit_is_true_or_saturates(count):
    counter = np.uint32([count % 2**32, count >> 32])
    assert jax.jit(counters.total)(counter) == min(count, 2**31 - 1)
    with jax.enable_x64(True):
        assert jax.jit(counters.total)(counter) == count
