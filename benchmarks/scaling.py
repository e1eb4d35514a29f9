"""Time and memory from 10^2 to 10^6 agents, large sweeps, and two devices."""

import subprocess

import matplotlib.pyplot as plt
import numpy as np
from measure import FIGURES, in_new_process, main, target

OURS = """
import mcbo_jax as mcbo
from measure import side_by_side
problem, k = mcbo.problems.get("zdt1", n_var=10), max(10, min(500, 10**6 // {n}))
print(side_by_side([lambda: mcbo.minimize(problem, method=mcbo.{method}, n_agents={n}, n_steps=k).n_steps], 1)[0] / k)
"""
PYGMO = """
import time, pygmo
def run(k):
    population, start = pygmo.population(pygmo.zdt(1, 10), {n}, seed=0), time.perf_counter()
    pygmo.algorithm(pygmo.{method}(gen=k)).evolve(population)
    return time.perf_counter() - start
k = max(2, 10**4 // {n}) * (1 if "{method}" == "nsga2" else 50)
print((run(k + 1) - run(1)) / k)
"""
SIZES = [10**k for k in range(2, 7)]


def measured(script, methods, n):
    """Seconds a step and peak GiB, of the fastest variant that runs."""
    found = []
    for method in methods:
        try:
            found.append(in_new_process(script.format(method=method, n=n), peak=True, timeout=300))
        except subprocess.SubprocessError as error:
            print(f"{method} at N = {n} did not finish: {type(error).__name__}")
    return min(found, default=[np.nan, np.nan])


def agents():
    """A step on ZDT1 with d = 10, each size in a new process. The peers are quadratic, and stop at 10^4."""
    solvers = {
        "MCBO, exact": (OURS, ["MCBO()"], SIZES),
        "MCBO, batch of 100": (OURS, ["MCBO(batch_size=100)"], SIZES),
        "AutoMCBO": (OURS, ["AutoMCBO()"], SIZES),
        "pygmo MOEA/D": (PYGMO, ["moead"], SIZES[:3]),
        "pygmo NSGA-II": (PYGMO, ["nsga2"], SIZES[:3]),
    }
    plt.style.use("tableau-colorblind10")
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for marker, (name, (script, methods, sizes)) in zip("os^vDx", solvers.items()):
        times, peaks = np.transpose([measured(script, methods, n) for n in sizes])
        print(f"{name}: ms a step", *(f"{1e3 * t:.3g}" for t in times), "; GiB", *peaks.round(2), flush=True)
        for ax, values in zip(axes, (times, peaks)):
            ax.loglog(sizes, values, marker=marker, linestyle="-" if script is OURS else "--", label=name)
        if script is OURS:
            target(f"{name}, 10^6 agents, GiB", peaks[-1], most=2)
    axes[0].set(xlabel="agents", ylabel="seconds a step")
    axes[1].set(xlabel="agents", ylabel="peak memory of the process, GiB")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(FIGURES / "scaling.png", dpi=110)


def grid():
    """A 10 x 10 grid with 100 runs each of Problem 1, all points kept."""
    code = """
import numpy as np, mcbo_jax as mcbo
from measure import seconds
problem, method = mcbo.problems.get("p1"), mcbo.MCBO()
grid = {"sigma": np.linspace(1, 10, 10), "alpha": np.logspace(1, 6, 10)}
runs = lambda: mcbo.minimize(problem, method=method, n_runs=1000)
runs(), mcbo.sweep(problem, {"sigma": [1]}, method=method)
before, swept, after = map(seconds, [runs, lambda: mcbo.sweep(problem, grid, method=method, n_runs=100), runs])
print(swept / 10**4, (before + after) / 2000)
"""
    swept, runs, peak = in_new_process(code, peak=True)
    target("GiB", peak, most=1)
    target(
        "time a run over that of n_runs",
        swept / runs,
        most=1.2,
        note=f"{1e3 * swept:.2f} ms against {1e3 * runs:.2f} ms",
    )


def devices():
    """A costly objective on one CPU device with one core, and on two with a core each (Linux)."""
    code = """
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{count}])
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
import jax, jax.numpy as jnp, mcbo_jax as mcbo
from measure import side_by_side
jax.config.update("jax_num_cpu_devices", {count})
def pendulums(x):
    swing = lambda _, s: (s[0] + 1e-3 * s[1], s[1] - 1e-3 * jnp.sin(s[0]))
    angle, speed = jax.lax.fori_loop(0, 2000, swing, (x, jnp.zeros_like(x)))
    return jnp.sum(angle**2), jnp.sum((speed - 1) ** 2)
solve = lambda **options: mcbo.minimize(pendulums, [-2] * 10, 2, devices=jax.devices("cpu"), **options).fun
print(*side_by_side([lambda: solve(n_steps=40), lambda: solve(n_steps=20, n_runs=2)], 3))
"""
    one, two = np.min(
        [[in_new_process(code.format(count=count)) for count in (1, 2)] for _ in range(2)], axis=0
    )
    for what, slow, fast in zip(("agents", "runs"), one, two):
        target(
            f"{what} over two devices, speed-up", slow / fast, least=1.6, note=f"{slow:.2f} s to {fast:.2f} s"
        )


def linearity():
    """The time of AutoMCBO with ten times the agents, variables or steps."""
    code = """
import functools, mcbo_jax as mcbo
from measure import side_by_side
def solve(n, d, k):
    return mcbo.minimize(mcbo.problems.get("zdt1", n_var=d), n_agents=n, n_steps=k).fun
sizes = [(2000, 30, 100), (20000, 30, 100), (2000, 300, 100), (2000, 30, 1000)]
print(*side_by_side([functools.partial(solve, *size) for size in sizes], 3))
"""
    base, *others = in_new_process(code)
    print(", ".join(f"{what}: {t / base:.1f}x" for what, t in zip(("agents", "variables", "steps"), others)))


if __name__ == "__main__":
    main(__doc__, agents, grid, devices, linearity)
