"""What the width of a GPU can buy: the error after 100 steps, against the number of agents."""

import functools

import moocore
import wide
from measure import FIGURES, in_new_process, main, target

import mcbo_jax as mcbo
from mcbo_jax.methods.auto.operators import OPERATORS

GOALS = {wide.bowls: 0.002, wide.shifted: 0.005, wide.curved: 0.003, wide.ripples: 0.06}
RELEASED = {wide.three_bowls: 0.019, wide.network: 0.00248}  # the errors of commit ad1bd6a, by the same call


@functools.cache
def error(make, n=8000, method=None, key=0, **sizes):
    problem, front = wide.problem(make, **sizes)
    result = mcbo.minimize(problem, method=method, n_agents=n, n_steps=100, key=key)
    return moocore.igd_plus(result.pareto()[1], ref=front)


def targets():
    """IGD+ with 8,000 agents, with one key."""
    for make, goal in GOALS.items():
        target(make.__name__, error(make), most=goal)
    for make, before in RELEASED.items():
        target(make.__name__, error(make), most=before / 2)


def keys():
    """On a rugged problem, the key matters."""
    for n in (1000, 8000):
        errors = sorted(error(wide.ripples, n, key=key) for key in range(9))
        print(f"ripples with {n} agents:", *(f"{value:.2g}" for value in errors), flush=True)


def widths():
    """It draws docs/figures/widths.png."""
    import matplotlib.pyplot as plt

    sizes, (_, ax) = (100, 1000, 8000), plt.subplots(figsize=(6, 3.6), layout="constrained")
    for marker, make in zip("os^v", wide.MAIN):
        errors = [error(make, n) for n in sizes]
        print(make.__name__, *(f"{value:.2g}" for value in errors), flush=True)
        ax.loglog(sizes, errors, marker=marker, label=make.__name__)
    ax.set(xlabel="agents", ylabel="IGD+ after 100 steps")
    ax.legend()
    ax.figure.savefig(FIGURES / "widths.png", dpi=110)


def dimensions():
    """With 8,000 agents."""
    for make, d in [(wide.ripples, 150), (wide.shifted, 1000), (wide.curved, 1000), (wide.curved, 5000)]:
        print(f"{make.__name__}, d = {d}: {error(make, d=d):.2g}", flush=True)


def ablation():
    """The error with 8,000 agents, without each of the operators that grow with N."""
    for name, makes in {"Differences": wide.MAIN[:3], "Crowds": wide.MAIN[3:]}.items():
        others = tuple(operator for operator in OPERATORS if operator.name != name)
        method = type("Variant", (mcbo.AutoMCBO,), {"_operators": others})()
        for make in makes:
            print(
                f"{make.__name__} without {name}: {error(make, method=method):.2g}, with it {error(make):.2g}",
                flush=True,
            )


MEMORY = """
import jax
jax.config.update("jax_num_cpu_devices", 8)
import mcbo_jax as mcbo
problem = mcbo.problems.get("zdt1", n_var=1000)
def needed(devices):
    solve = lambda key: mcbo.minimize(problem, method=mcbo.{method}, n_agents=65_536, n_steps=20, key=key, devices=devices)
    found = jax.jit(solve).lower(0).compile().memory_analysis()
    return (found.temp_size_in_bytes + found.output_size_in_bytes + found.argument_size_in_bytes) / 2**30
print(needed(None), needed(jax.devices("cpu")))
"""


def memory():
    """XLA's analysis of a whole solve with 65,536 agents and 1,000 variables, for each of eight devices."""
    for method in ("AutoMCBO()", "MCBO(batch_size=100)"):
        one, eight = in_new_process(MEMORY.format(method=method))
        target(
            f"{method}, share of one device's memory",
            eight / one,
            most=0.25,
            note=f"{eight:.2f} of {one:.2f} GiB",
        )


if __name__ == "__main__":
    main(__doc__, targets, keys, widths, dimensions, ablation, memory)
