"""The runs behind the v3_*.npz files. To make the files, run this script with the package of commit ad1bd6a."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import mcbo_jax as mcbo

MIXED = {"v": mcbo.Real(-2, 2, shape=2), "how": mcbo.Choice(["a", "b", None]), "order": mcbo.Permutation(4)}
GRID = {"n": mcbo.Integer(0, 30), "how": mcbo.Choice([1, 2, 5])}


def mixed(x):
    lag = {"a": 0.0, "b": 0.2, None: 0.5}[x["how"]] + np.abs(x["order"] - np.arange(4)).sum() / 10
    f = [(x["v"] ** 2).sum() + lag, ((x["v"] - 1) ** 2).sum() + lag]
    return mcbo.Evaluation(f, x["v"][0] - 0.8), {"lag": lag, "note": str(x["how"])}


def grid(x):
    return None if x["n"] == 7 else [x["n"] * x["how"], (30 - x["n"]) ** 2 / x["how"]]


def pair(x):
    return jnp.array([jnp.sum(x**2), jnp.sum((x - 1) ** 2)])


def noisy(x, key):
    return pair(x) + 0.1 * jax.random.normal(key, (2,))


RUNS = {
    "mixed": dict(fun=mixed, lower=MIXED, host=True, has_aux=True, keep=True, names=["p", "q"]),
    "grid": dict(fun=grid, lower=GRID, host=True, keep=True),
    "grid_mcbo": dict(fun=grid, lower=GRID, host=True, method=mcbo.MCBO()),
    "noisy": dict(fun=noisy, lower=[-2] * 3, upper=2, noisy=True, n_runs=2),
    "smooth": dict(fun=pair, lower=[-2] * 3, upper=2, smooth=True, weights=np.linspace([0, 1], [1, 0], 10)),
}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name, options in RUNS.items():
        mcbo.minimize(**options, n_agents=10, n_steps=6, checkpoint=folder / f"v3_{name}.npz")
    solver = mcbo.Solver(mcbo.Problem(None, [-2] * 3, 2), n_agents=10)
    x, state = solver.ask(solver.init())
    for _ in range(3):
        x, state = solver.ask(solver.tell(state, np.stack([(x**2).sum(1), ((x - 1) ** 2).sum(1)], 1)))
    mcbo.save(folder / "v3_asked.npz", solver.result(state))
    options = dict(n_runs=2, n_steps=4, n_agents=10, method=mcbo.MCBO(), checkpoint=folder / "v3_sweep.npz")
    mcbo.sweep(mcbo.Problem(pair, [-2] * 3, 2), {"sigma": [1, 4]}, **options)
