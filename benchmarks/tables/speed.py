"""The tables of docs/speed.md."""

import numpy as np

from benchmarks.harness.results import load, values

from . import scores
from .text import bold, bullets, duration, factor, listed, number, paragraph, table


def machine(*sections):
    machines = sorted({record["machine"] for section in sections for record in load(section).values()})
    return paragraph(f"Measured on: {'; '.join(machines)}.")


def renewal():
    timed, others = scores.minutes_to_renew()
    return paragraph(
        f"By the stored seconds of each case, all sections take {timed + others:.0f} minutes on two cores, of which the "
        f"timed ones take {timed:.0f}. Starting the processes adds a few more."
    )


def _gain(theirs, ours):
    return bold(factor(theirs / ours), theirs < ours)


def warm():
    t, step = values("warm")["all"], values("wide_step")["all"]
    ways = {
        "n_runs": "`n_runs=200`, on all cores",
        "jit": "one run under your own `jit`",
        "plain": "one plain call",
        "host": "one call with pymoo's problem as a host objective",
    }
    return table(
        f"way | a run | against pygmo's {duration(t['pygmo'])} | against pymoo's {duration(t['pymoo'])}",
        [
            [text, duration(t[way]), _gain(t["pygmo"], t[way]), _gain(t["pymoo"], t[way])]
            for way, text in ways.items()
        ],
        f"With 4,096 agents, a step takes {duration(step['ours'])}. One of pygmo takes "
        + listed(
            f"{duration(step[p])} with {p} ({_gain(step[p], step['ours'])})" for p in ("MOEA/D", "NSGA-II")
        )
        + ".",
    )


def reach():
    found = values("reach")
    rows = [
        [
            name,
            *(
                bold(number(1e3 * t, 2), who == "ours" and t > min(times.values()))
                for who, t in times.items()
            ),
        ]
        for name, times in found.items()
    ]
    return table(" | ".join(["problem, IGD", *next(iter(found.values()))]), rows)


def first_answer():
    rows = [
        [
            name,
            duration(t["pymoo"]),
            *(f"{duration(t[k])} ({_gain(t['pymoo'], t[k])})" for k in ("edited", "first")),
        ]
        for name, t in values("first_answer").items()
    ]
    return table("objective | pymoo | ours, after an edit | ours, the very first run", rows)


def scripts():
    found = values("scripts")["all"]
    rows = [
        [how, *(duration(t[i]) for t in found.values())]
        for i, how in enumerate(["after an edit", "without one"])
    ]
    return table(" | ".join(["runs", *(f"{int(n):,}" for n in found)]), rows)


def workers():
    found = values("workers")["all"]
    rows = [
        [way, number(run["seconds"]), f"{run['busy'][1]:.1%}", f"{run['busy'][0]:.1%}", number(run["IGD"], 2)]
        for way, run in found["ways"].items()
    ]
    note = f"The median IGD of five runs in steps is {number(found['typical'], 2)}."
    return table("way | seconds | busy until the last call begins | busy to the end | IGD", rows, note)


def few():
    times = listed(
        f"{duration(t['ours'])} against {duration(t['theirs'])} on `{n}`"
        for n, t in values("few_time").items()
    )
    return table(
        "earlier data | a new point | peak GiB",
        [[name, duration(time), f"{peak:.2f}"] for name, (time, peak) in values("few_large").items()],
        f"For 100 evaluations, our own time against that of Optuna's `GPSampler` is {times}.",
    )


def policy_cost():
    rows = [
        [
            size,
            duration(time),
            number(1e9 * time / np.prod([int(n) for n in size.split(" x ")]), 2),
            f"{peak:.2f}",
        ]
        for size, (time, peak) in values("policy_cost").items()
    ]
    return table("agents x weights | a step | ns for each | peak GiB", rows)


def evomo():
    found = values("evomo_steps")
    rows = [
        [n, duration(t["ours"]), *(f"{duration(p)} ({_gain(p, t['ours'])})" for p in t["peers"].values())]
        for n, t in found.items()
    ]
    return table(" | ".join(["agents | ours", *found["1,000"]["peers"]]), rows)


def plain_start():
    t = values("plain_start")["all"]
    return paragraph(
        f"Section `plain_start`: a new process that solves Problem 1 once takes {duration(t['ours'])}, and "
        f"{duration(t['plain'])} in plain JAX."
    )


def devices():
    gains = values("two_devices")["all"]
    return table(
        "method | GiB on one device | on each of eight",
        [
            [f"`{method}`", f"{one:.2f}", f"{eight:.2f}"]
            for method, (one, eight) in values("spread_memory").items()
        ],
        f"On a costly objective, two single-core CPU devices are {gains['agents']:.1f} times as fast as one with the "
        f"agents spread, and {gains['runs']:.1f} times with the runs spread. Each of those times needs its own process, "
        "so they are noisier than the others.",
    )


def memory():
    grid, sweeps = values("grid")["all"], values("sweep_memory")

    def peaks(section):
        return listed(f"{peak:.2f} GiB with `{method}`" for method, peak in values(section).items())

    return bullets(
        f"`million`: 10^6 agents with d = 10 take {peaks('million')}.",
        f"`heavy`: 10,000 networks of 401 weights on 20,000 samples take {peaks('heavy')}.",
        f"`grid`: a 10 x 10 sweep with 100 runs each of Problem 1 takes {grid['GiB']:.2f} GiB, and "
        f"{grid['sweep'] / grid['n_runs']:.2f} times as long a run as `n_runs`.",
        f"`sweep_memory`: sweeps of `MCBO` with `reduce` over {listed(sweeps)} values of `args` take "
        f"{listed(f'{peak:.2f}' for _, peak in sweeps.values())} GiB, and compile "
        f"{listed(f'{count:.0f}' for count, _ in sweeps.values())} programs.",
    )


def launches():
    def cells(ways):
        counts = [f"{number(cost['launches'])}; {cost['waits']:.1f}" for cost in (ways["jit"], ways["plain"])]
        return *counts, *(number(ways["plain"][size] / 1e6, 2) for size in ("written", "largest"))

    found = values("launches")
    return table(
        "solve | launches; waits under `jit` | in a plain call | MB written | the largest array, MB",
        [[name, *cells(ways)] for name, ways in found.items()],
        "For a million agents and three objectives, XLA estimates "
        f"{found['`AutoMCBO`, N = 10^6, m = 3']['plain']['GiB']:.2f} GiB of device memory.",
    )
