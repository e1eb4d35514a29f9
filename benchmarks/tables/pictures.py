"""The plots of stored results. Those that show solves themselves are drawn by their sections."""

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.harness.measure import PICTURES
from benchmarks.harness.results import values

from . import scores
from .summary import speed_ups


def _axes(columns=1, size=(6, 3.6)):
    return plt.subplots(1, columns, figsize=size, layout="constrained")[1]


def summary():
    left, right = _axes(2, (10, 3.3))
    gains = dict(sorted(speed_ups().items(), key=lambda item: item[1]))
    left.barh(
        list(gains),
        np.subtract(list(gains.values()), 1),
        left=1,
        color=[f"C{int(g < 1)}" for g in gains.values()],
    )
    left.set(xscale="log", xlabel="the peer's time over ours", title="Speed")
    for row, section in enumerate(scores.SUITES):
        leads = 1 / np.clip(list(scores.ratios(section).values()), scores.TENFOLD, None)
        right.scatter(
            leads, row + np.linspace(-0.25, 0.25, len(leads)), 12, [f"C{int(lead < 1)}" for lead in leads]
        )
    right.set_yticks(range(len(scores.SUITES)), scores.SUITES.values())
    right.set(
        xscale="log",
        xlabel="the best peer's error over ours, up to 10",
        title="Fronts, a dot for each problem",
    )
    right.invert_yaxis()
    for ax, ticks in [(left, [0.5, 1, 2, 5, 10, 20, 50]), (right, [0.5, 1, 2, 5, 10])]:
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set_xticks(ticks, map(str, ticks))
        ax.minorticks_off()


def coco():
    ax = _axes()
    for section, agents in [("coco_long", 100), ("coco_short", 20)]:
        ax.semilogx(*zip(*scores.coco(section).items()), ".-", label=f"AutoMCBO, {agents} agents")
    for i, (name, marker) in enumerate([("HMO-CMA-ES, the record", "ks"), ("NSGA-II", "k^")]):
        points = [
            (budget, shares[i]) for (section, budget), shares in scores.COCO.items() if section != "coco_wide"
        ]
        ax.plot(*zip(*points), marker, label=name)
    ax.set(xlabel="evaluations / d", ylabel="share of the targets reached", title="bbob-biobj, d = 10")
    ax.legend()


def budgets():
    ax = _axes()
    for sampler in (None, "GPSampler", "TPESampler", "NSGAIISampler"):
        shares, label = scores.few(sampler), f"Optuna's {sampler}" if sampler else "mcbo_jax"
        ax.semilogx(
            list(shares), np.mean(list(shares.values()), axis=1), ".--" if sampler else "o-", label=label
        )
    ax.set(xlabel="evaluations", ylabel="mean share of the best hypervolume")
    ax.legend()


def widths():
    ax = _axes()
    for marker, (name, found) in zip("os^v", values("swarms").items()):
        ax.loglog(list(map(int, found["ours"])), found["ours"].values(), marker=marker, label=name)
    ax.set(xlabel="agents", ylabel="IGD+ after 100 steps")
    ax.legend()


def draw(folder=PICTURES):
    for picture in (summary, coco, budgets, widths):
        with plt.style.context("tableau-colorblind10"):
            picture()
            plt.savefig(folder / f"{picture.__name__}.png", dpi=110)
        plt.close()
