"""`python -m mcbo_jax NAME [--plot FILE]` solves a built-in problem, and prints its quality and time."""

import argparse
import os
import time
from collections.abc import Sequence
from pathlib import Path

import jax

import mcbo_jax as mcbo

_METHODS: dict[str, mcbo.Method] = {
    "auto": mcbo.AutoMCBO(),
    "mcbo": mcbo.MCBO(),
    "greedy": mcbo.MCBO(sigma=10.0, acceptance="greedy"),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m mcbo_jax", description="Solve a built-in problem.")
    parser.add_argument("name", help=f"one of: {', '.join(mcbo.problems.names())}")
    parser.add_argument("--plot", metavar="FILE", help="draw the front to this file")
    parser.add_argument("--method", choices=_METHODS, default="auto", help="mcbo and greedy are the paper's")
    parser.add_argument("--n-agents", type=int, default=100)
    parser.add_argument("--n-steps", type=int, default=500)
    parser.add_argument("--n-var", type=int, help="the number of variables, where it can be chosen")
    parser.add_argument("--n-obj", type=int, help="the number of objectives, where it can be chosen")
    parser.add_argument("--no-cache", action="store_true", help="do not store compiled programs")
    parser.add_argument("--key", type=int, default=0)
    return parser


def _run(options: argparse.Namespace) -> None:
    if options.no_cache:
        os.environ["MCBO_JAX_CACHE"] = ""
    sizes = {
        name: getattr(options, name) for name in ("n_var", "n_obj") if getattr(options, name) is not None
    }
    problem = mcbo.problems.get(options.name, **sizes)
    if options.plot and not Path(options.plot).parent.is_dir():
        raise ValueError(f"The folder of {options.plot} does not exist. Make it, or pass another path.")
    method, start = _METHODS[options.method], time.perf_counter()
    result = mcbo.minimize(
        problem, method=method, n_agents=options.n_agents, n_steps=options.n_steps, key=options.key
    )
    seconds = time.perf_counter() - start
    f, reference = result.pareto()[1], problem.front(1000)
    print(f"{options.name}: d = {problem.n_var}, m = {problem.n_obj}, {type(method).__name__}")
    print(f"IGD {float(mcbo.metrics.igd(f, reference)):.4g} with {len(f)} non-dominated points")
    print(f"{result.n_evals:,} evaluations in {seconds:.2f} s on {jax.default_backend()}, with compilation")
    if options.plot:
        import matplotlib.pyplot as plt

        plt.switch_backend("Agg")
        ax = mcbo.plot.front(result, reference=reference, label=type(method).__name__)
        ax.set_title(options.name)
        plt.savefig(options.plot, dpi=150)
        print(f"Drew the front to {options.plot}")


def _main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    try:
        _run(parser.parse_args(arguments))
    except (ValueError, OSError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    _main()
