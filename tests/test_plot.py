import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest

import mcbo_jax as mcbo
from mcbo_jax import plot


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def result_of(d, m, **fields):
    rng, n = np.random.default_rng(0), 20
    f = rng.dirichlet(np.ones(m), n)
    result = mcbo.Result(rng.random((n, d)), f, f, np.ones(n, bool), np.zeros(n), 3, 80, 0, np.int32(0))
    return dataclasses.replace(result, **fields)


def kind(ax):
    ax.figure.canvas.draw()
    return "lines" if ax.get_ylabel() == "share of the range" else ax.name


@pytest.mark.parametrize("d", [1, 2, 3, 30])
@pytest.mark.parametrize("m", [2, 3, 5])
def test_a_fitting_picture_each_time(d, m):
    result, kinds = result_of(d, m), {1: "rectilinear", 2: "rectilinear", 3: "3d"}
    assert kind(plot.front(result, reference=result.fun)) == kinds.get(m, "lines")
    assert kind(plot.pareto_set(result, reference=result.x)) == kinds.get(d, "lines")


def test_the_front_is_drawn_on_the_given_axes_with_its_names():
    result, ax = result_of(2, 2, names=("cost", "mass")), plt.subplot()
    assert plot.front(result, ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("cost", "mass")
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), result.pareto()[1])
    first, second = (c.get_facecolor() for c in plot.front(result.fun, ax=ax).collections)
    assert (first != second).any()


def test_convergence_has_a_band_over_runs():
    curves = np.arange(1, 12)[:, None] / np.arange(1, 5)
    result = result_of(
        2, 2, status=np.zeros(11), history={"igd": curves}, history_steps=np.tile([0, 5, 10, 15], (11, 1))
    )
    ax = plot.convergence(result)
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [[0, 5, 10, 15], curves[5]])
    assert (len(ax.collections), ax.get_ylabel(), ax.get_yscale()) == (1, "igd", "log")
    with pytest.raises(ValueError, match="record="):
        plot.convergence(result_of(2, 2))


@pytest.mark.parametrize("m", [2, 3, 5])
def test_an_animation_is_saved(tmp_path, m):
    result = result_of(2, m, history=np.random.default_rng(0).random((3, 20, m)), history_steps=np.arange(3))
    plot.animate(result).save(tmp_path / "agents.gif", writer="pillow", dpi=30)
    assert plt.gca().get_title() == "step 2"
    assert (tmp_path / "agents.gif").read_bytes()[:3] == b"GIF"


def test_a_heat_map_shows_medians():
    values = np.arange(18.0).reshape(2, 3, 3)
    axes = (("sigma", (1.0, 2.0)), ("alpha", (1.0, 10.0, 100.0)))
    sweep = mcbo.Sweep(*[None] * 8, np.zeros((2, 3, 3)), figures={"igd": values}, _axes=axes)
    ax = plot.heatmap(sweep, "igd")
    np.testing.assert_array_equal(ax.images[0].get_array(), values[..., 1])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("alpha", "sigma")


@pytest.mark.parametrize("d", [1, 2])
def test_the_density(d):
    problem = mcbo.Problem(lambda x: x[:, :1] ** [1, -1], [0.5] * d, 2, host=True, vectorized=True)
    ax = plot.density(mcbo.meanfield.solve(problem, n_cells=8, n_weights=3, t_end=0.1, exact=[1] * d))
    assert ax.get_ylabel() == ["density", "x[1]"][d - 1]


def heights(line, k):
    return line.get_ydata().reshape(-1, k + 1)[:, :k]


def test_a_worse_front_is_seen_on_the_same_scales():
    f = np.random.default_rng(0).random((20, 4))
    ax = plot.parallel(f + 5, ax=plot.parallel(f))
    low, extent = f.min(axis=0), np.ptp(f, axis=0) + 5
    np.testing.assert_allclose([heights(line, 4) * extent + low for line in ax.lines], [f, f + 5])
    assert (len(ax.texts), ax.texts[1].get_text()) == (8, f"{f[:, 0].max() + 5:.3g}")
    assert ax.get_xlim()[0] <= 0 and 3 <= ax.get_xlim()[1] < 4


def test_every_extreme_of_a_large_front_is_drawn():
    drawn = heights(plot.front(np.random.default_rng(0).random((3000, 5))).lines[0], 5)
    assert len(drawn) < 1100 and (drawn.min(axis=0) == 0).all() and (drawn.max(axis=0) == 1).all()


def test_convergence_shows_the_other_runs_where_some_are_nan():
    curves = np.arange(1.0, 6)[:, None] / np.arange(1, 4)
    curves[3:, 1:] = np.nan
    result = result_of(2, 2, status=np.zeros(5), history=curves, history_steps=np.tile([0, 5, 10], (5, 1)))
    ax = plot.convergence(result)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [3, 1, 2 / 3])
    assert "3 of 5 runs" in ax.get_legend().get_texts()[0].get_text() and ax.get_yscale() == "log"
