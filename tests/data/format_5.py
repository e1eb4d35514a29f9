"""The runs behind the v5_*.npz files. To make the files, run this script with the package of commit 166031c."""

import contextlib
import sys
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np

import mcbo_jax as mcbo

LOWER, UPPER = [-2.0] * 3, [2.0] * 3


def beam(x):
    return [x["width"] * x["height"] * x["bars"], 1 / (x["bars"] * x["width"] * x["height"] ** 3)]


def noisy_pair():
    rng = np.random.default_rng(0)
    return lambda x: np.array([np.sum(x**2), np.sum((x - 1) ** 2)]) + rng.normal(0, 0.1, 2)


def traced_pair(x):
    return jnp.array([jnp.sum(x**2), jnp.sum((x - 1) ** 2)])


VARIABLES = {"width": mcbo.Real(1, 2), "height": mcbo.Real(5, 9), "bars": mcbo.Integer(1, 4)}
UNSORTED = dict(lower=VARIABLES, host=True, keep=True, n_agents=10, n_steps=8)
NOISY = dict(lower=LOWER, upper=UPPER, host=True, noisy=True, n_agents=10, n_steps=20)
_RECORDED = dict(fun=traced_pair, lower=LOWER, upper=UPPER, record=lambda x, f: f.min(axis=0))
TRACED = {"auto": dict(n_agents=10, **_RECORDED), "mcbo": dict(method=mcbo.MCBO(), n_agents=800, **_RECORDED)}
SWEEP = dict(
    problem=mcbo.Problem(traced_pair, LOWER, UPPER),
    grid={"noise": ["anisotropic", "isotropic"], "sigma": [1, 4]},
    method=mcbo.MCBO(),
    n_runs=2,
    n_steps=4,
    n_agents=10,
)


def breaking(function, after):
    calls = iter(range(after, -1, -1))
    return lambda *arguments: function(*arguments) if 1 / next(calls) else None


if __name__ == "__main__":
    from mcbo_jax.api import sweep_rounds

    folder = Path(sys.argv[1])
    with contextlib.suppress(ZeroDivisionError):
        mcbo.minimize(breaking(beam, 34), **UNSORTED, checkpoint=folder / "v5_unsorted.npz")
    with contextlib.suppress(ZeroDivisionError):
        mcbo.minimize(breaking(noisy_pair(), 134), **NOISY, checkpoint=folder / "v5_noisy.npz")
    for name, options in TRACED.items():
        mcbo.minimize(**options, n_steps=6, checkpoint=folder / f"v5_{name}.npz")
    # The sweep is interrupted between its two kinds of noise.
    with mock.patch.object(sweep_rounds, "run_to_end", breaking(sweep_rounds.run_to_end, 1)):
        with contextlib.suppress(ZeroDivisionError):
            mcbo.sweep(**SWEEP, checkpoint=folder / "v5_sweep.npz")
