"""The paper's three figures, and the numbers behind its claims."""

import argparse
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from measure import FIGURES

import mcbo_jax as mcbo

NAMES = {
    "p1": "Problem 1",
    "deb2dk": "Problem 2 (DEB2DK)",
    "uf4": "Problem 3 (UF4)",
    "uf7": "Problem 4 (UF7)",
}
PLAIN, GREEDY = mcbo.MCBO(), mcbo.MCBO(sigma=10, acceptance="greedy")
STYLES = ["-", "--", "-.", ":"]


def exact_solutions(problem, n):
    return problem.solution(np.stack([np.linspace(0, 1, n), np.linspace(1, 0, n)], axis=1))


def mean_curve(ax, name, label, style, problem, record, **options):
    result = mcbo.minimize(problem, record=record, record_every=5, **options)
    curves = np.asarray(result.history)
    (line,) = ax.semilogy(result.history_steps[0], curves.mean(axis=0), style, label=label)
    ax.fill_between(
        result.history_steps[0],
        *np.quantile(curves, [0.25, 0.75], axis=0),
        color=line.get_color(),
        alpha=0.15,
        lw=0,
    )
    ax.set(title=NAMES[name], xlabel="step")
    ax.legend()
    marks = ", ".join(f"{curves[:, k // 5].mean():.3g}" for k in (0, 100, 250, 500))
    print(
        f"{name}, {label}, steps 0, 100, 250, 500: {marks} +- {curves[:, -1].std() / len(curves) ** 0.5:.1g}",
        flush=True,
    )


def errors(sizes, n_runs):
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for ax, name in zip(axes, ("p1", "deb2dk")):
        problem = mcbo.problems.get(name)
        for n, style in zip(sizes, STYLES):

            def record(x, f, exact=exact_solutions(problem, n)):  # noqa: B008
                return mcbo.metrics.err2(x, exact)

            mean_curve(ax, name, f"N = {n}", style, problem, record, method=PLAIN, n_agents=n, n_runs=n_runs)
        ax.set_ylabel("Err$_2$")
    return figure


def agents(names):
    figure, axes = plt.subplots(
        2, len(names), figsize=(3 * len(names), 5.8), layout="constrained", squeeze=False
    )
    for (top, bottom), name in zip(axes.T, names):
        large = name.startswith("uf")
        problem = mcbo.problems.get(name, n_var=5) if large else mcbo.problems.get(name)
        result = mcbo.minimize(problem, method=GREEDY if large else PLAIN, n_agents=300 if large else 100)
        mcbo.plot.front(result.fun, reference=problem.front(), ax=top, label="agents", s=7).set_title(
            NAMES[name]
        )
        mcbo.plot.front(result.x[:, :2], reference=problem.pareto_set()[:, :2], ax=bottom, s=7)
        bottom.set(xlabel="x1", ylabel="x2")
        bottom.get_legend().remove()
    return figure


def distances(dimensions, n_runs):
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for ax, name in zip(axes, ("uf4", "uf7")):
        for d, style in zip(dimensions, STYLES):
            problem = mcbo.problems.get(name, n_var=d)

            def record(x, f, front=problem.front(1000)):  # noqa: B008
                return mcbo.metrics.igd(f, front)

            mean_curve(
                ax, name, f"d = {d}", style, problem, record, method=GREEDY, n_agents=300, n_runs=n_runs
            )
        ax.set_ylabel("IGD")
    return figure


def claims(n_runs):
    for name in ("p1", "deb2dk"):
        problem = mcbo.problems.get(name)
        exact = exact_solutions(problem, 100)
        found = mcbo.sweep(problem, {"alpha": [10, 1e5], "dt": [0.01, 0.1]}, method=PLAIN, n_runs=n_runs)
        error, spread = np.asarray(mcbo.metrics.err2(found.x, exact)), found.x[..., 0].std(axis=-1)
        for i, j in [(1, 0), (1, 1), (0, 0)]:
            setting = f"alpha = {found.grid['alpha'][i]:g}, dt = {found.grid['dt'][j]:g}"
            print(
                f"{name}, {setting}: Err_2 {error[i, j].mean():.3g}, deviation of x1 {spread[i, j].mean():.3g}"
            )
        front = problem.front(1000)  # even in arc length
        place = np.linalg.norm(found.fun[1, 0, :20].reshape(-1, 1, 2) - front, axis=2).argmin(axis=1)
        misses = ((found.x[1, 0] - exact) ** 2).sum(axis=2).mean(axis=0)
        print(
            f"{name}: {np.mean(abs(place - 499.5) < 125):.0%} of the agents lie on the middle quarter of the front;",
            end=" ",
        )
        print(f"the outer ten make {(misses[:5].sum() + misses[-5:].sum()) / misses.sum():.0%} of Err_2")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a few runs of the smallest sizes")
    parser.add_argument("--out", type=Path, default=FIGURES, help="the folder for the figures")
    options, start = parser.parse_args(), time.perf_counter()
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    plt.style.use("tableau-colorblind10")
    small = options.small
    figures = {
        "paper_errors": errors([20], 4) if small else errors([20, 50, 100, 500], 1000),
        "paper_agents": agents(["p1"] if small else list(NAMES)),
        "paper_igd": distances([5], 2) if small else distances([5, 7, 10], 50),
    }
    claims(2 if small else 200)
    options.out.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(options.out / f"{name}.png", dpi=100)
    print(f"{time.perf_counter() - start:.0f} s in all")
