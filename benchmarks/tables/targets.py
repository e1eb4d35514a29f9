"""The targets that the project has set itself, against the stored results."""

import collections
from typing import NamedTuple

import numpy as np

from benchmarks.harness.results import values

from . import devices, scores
from .text import number, table


class Target(NamedTuple):
    what: str
    value: float
    least: float = -np.inf
    most: float = np.inf

    @property
    def is_met(self):
        return self.least <= self.value <= self.most


def fronts():
    mean, ratios = scores.mean_ratio, scores.ratios
    yield Target("classics, mean ratio", mean("classics", 0), most=0.6)
    yield Target("classics, worst ratio", max(ratios("classics").values()), most=1.05)
    yield Target("many, mean ratio", mean("many", 0), most=1)
    for section in ("classics", "unseen", "unseen_host"):
        yield Target(f"{section}, mean ratio at 5,000", mean(section, 0, budget=0), most=1)
    for name in ("zdt1-rotated", "zdt3-rotated", "zdt4-rotated", "dtlz1-rotated", "wfg9"):
        yield Target(f"{name}, ratio", ratios("moved")[name], most=1)
    for way in ("ours", "host"):
        for section in ("maf", "lsmop", "resized"):
            yield Target(f"{section}, {way}, mean ratio", mean(section, way=way), most=0.8)
            yield Target(f"{section}, {way}, worst ratio", max(ratios(section, way=way).values()), most=2)
        medians = [np.median(found[way]) for name, found in values("thin").items() if "LIR" in name]
        yield Target(f"LIR-CMOP, {way}, worst median", max(medians), most=0.03)
    yield Target("CEC, problems won", sum(ours < best for ours, _, best in scores.cec().values()), least=8)
    for name, most in {"uf6": 0.059, "uf8": 0.058}.items():
        yield Target(f"CEC, {name}", scores.cec()[name][0], most=most)
    for (section, budget), (record, _) in scores.COCO.items():
        yield Target(f"{section}, {budget:,} d", scores.coco(section)[budget], least=record)


def kinds_of_problems():
    for section in ("constrained", "infeasible"):
        found = np.array(list(scores.volumes(section).values()))
        yield Target(f"{section}, mean of ratios up to 2", found.clip(max=2).mean(), least=1)
        yield Target(f"{section}, worst ratio", found.min(), least=0.97)
    yield Target("variables, worst ratio", min(scores.volumes("variables").values()), least=1)
    yield Target("noise, worst ratio", max(scores.ratios("noise").values()), most=1)
    for name, found in values("smooth").items():
        yield Target(f"smooth, {name}", found["ours"] / found["theirs"], most=1.05 if "convex" in name else 1)
    for name, most in {"bowls": 0.002, "shifted": 0.005, "curved": 0.003, "ripples": 0.06}.items():
        found = values("swarms")[name]
        yield Target(f"{name}, 8,000 agents", found["ours"]["8000"], most=most)
        for n, peers in found["peers"].items():
            yield Target(f"{name}, {n} agents, over EvoMO", found["ours"][n] / min(peers.values()), most=1)
    for name, most in {
        "three bowls, d = 100, m = 3": 0.0095,
        "the 161 weights of a network": 0.00124,
    }.items():
        yield Target(name, values("swarm_sizes")[name], most=most)


def few_evaluations():
    ours, theirs = (
        {n: shares.mean() for n, shares in scores.few(who).items()} for who in (None, "GPSampler")
    )
    for budget, least in {30: theirs[30], 100: theirs[100], 300: 0.97}.items():
        yield Target(f"mean share at {budget}", ours[budget], least=least)
    yield Target("mean share at 600", ours[600], least=ours[300])
    yield Target("the least gain from one budget to the next", np.diff(list(ours.values())).min(), least=0)
    yield Target("share lost with four workers", ours[100] - scores.few_with_four_workers(), most=0.02)
    times = np.sum([[t["ours"], t["theirs"]] for t in values("few_time").values()], axis=0)
    yield Target("our time over GPSampler's", times[0] / times[1], most=0.2)


def policies():
    found = values("policies")
    for name, least in {"pendulum": 0.75, "regulator": 0.79}.items():
        yield Target(f"{name}, median", np.median(found[name]["ours"]), least=least)
        yield Target(f"{name}, worst key", min(found[name]["ours"]), least=0.85 * least)
    for name, (ours, *theirs) in scores.policies().items():
        yield Target(f"{name}, lead on the peers", ours - max(theirs), least=0.001)
        yield Target(f"{name}, error of result.fun", scores.claim_error(found[name]), most=0.04)
    for section in ("policy_budgets", "policy_width"):
        for name, runs in values(section).items():
            yield Target(
                f"{section}, {name}, least gain",
                np.diff(np.median(list(runs.values()), axis=1)).min(),
                least=0,
            )


def gradients():
    for method in ("AutoMCBO", "MCBO"):
        for what, most in {"error": 0.02, "time": 1.5}.items():
            yield Target(
                f"gradients, {method}, {what}",
                max(r[method][what] for r in values("gradients").values()),
                most=most,
            )
    found, large = values("applications").values(), values("large_gradients")
    yield Target(
        "applications off in silence",
        list(map(scores.gradient_verdict, found)).count("off in silence"),
        most=0,
    )
    yield Target("applications, time", max(values("application_times").values()), most=1.5)
    yield Target("large gradients, error", max(run["error"] for run in large.values()), most=0.02)
    yield Target("gradient at d = 1,000, time", large["1,000"]["time"], most=3)


def speed():
    t, step = values("warm")["all"], values("wide_step")["all"]
    goals = [
        ("n_runs", "pygmo", 6),
        ("jit", "pygmo", 4),
        ("plain", "pygmo", 2),
        ("plain", "pymoo", 20),
        ("host", "pymoo", 3),
    ]
    for way, peer, least in goals:
        yield Target(f"warm, {way}, speed-up over {peer}", t[peer] / t[way], least=least)
    for peer, least in {"MOEA/D": 5, "NSGA-II": 100}.items():
        yield Target(f"4,096 agents, speed-up over {peer}", step[peer] / step["ours"], least=least)
    yield Target(
        "reach, firsts", sum(t["ours"] == min(t.values()) for t in values("reach").values()), least=4
    )
    for name, t in values("first_answer").items():
        for way, most in zip(("edited", "first"), (0.7, 1.5) if "JAX" in name else (1, 2)):
            yield Target(f"{name}, {way}, time over pymoo's", t[way] / t["pymoo"], most=most)
    t = values("plain_start")["all"]
    yield Target("a new process, speed-up over plain JAX", t["plain"] / t["ours"], least=1 / 1.5)
    found = values("workers")["all"]
    ours = [run for way, run in found["ways"].items() if "workers=" in way]
    busy, errors = np.transpose([(run["busy"][1], run["IGD"]) for run in ours])
    yield Target("workers, busy", busy.min(), least=0.95)
    yield Target("workers, IGD over that in steps", errors.mean() / found["typical"], most=1.25)


def on_devices():
    """Those of an H100 count only once they have been measured on one."""
    gains = {
        "p1_runs": 4,
        "uf7_runs": 4,
        "uf7_4096": 4,
        "flat_4096": 1 / 1.2,
        "uf7_65536": 120,
        "dtlz2_65536": 20,
    }
    goals = {
        "cpu": (gains, {}),
        "NVIDIA H100": (
            {"p1_runs": 3, "uf7_65536": 20},
            {"p1_runs": 0.05, "uf7_65536": 1e-3, "uf7_million": 0.015},
        ),
    }
    for kind, (gains, times) in goals.items():
        for machine, rows in (devices.by_machine(kind) or {kind: {}}).items():
            found = collections.defaultdict(lambda: {"ours": np.nan, "plain": np.nan}, rows)
            for row, least in gains.items():
                gain = found[row]["plain"] / found[row]["ours"]
                yield Target(f"{machine}: {row}, speed-up over plain JAX", gain, least=least)
            for row, most in times.items():
                yield Target(f"{machine}: {row}, seconds", found[row]["ours"], most=most)
    for way, cost in values("launches")["`MCBO`, N = 4,096, m = 2"].items():
        yield Target(
            f"N = 4,096, {way}, bytes written over the table's", cost["written"] / (4 * 4096**2), most=0.1
        )


def scale():
    grid, (few, many) = values("grid")["all"], map(values("sweep_memory").get, ("10,000", "40,000"))
    yield Target("grid, GiB", grid["GiB"], most=1)
    yield Target("grid, time over n_runs", grid["sweep"] / grid["n_runs"], most=1.2)
    yield Target("programs for 40,000 values, over 10,000", many[0] / few[0], most=1)
    yield Target("memory for 40,000 values, over 10,000", many[1] / few[1], most=1.1)
    for section, most in {"million": 2, "heavy": 1}.items():
        yield Target(f"{section}, GiB", max(values(section).values()), most=most)
    yield Target("two devices, speed-up", min(values("two_devices")["all"].values()), least=1.6)
    yield Target(
        "memory on one of eight devices", max(b / a for a, b in values("spread_memory").values()), most=0.25
    )
    for name, goal in {
        "`AutoMCBO`, N = 100, m = 2": (150, 0.2),
        "`AutoMCBO`, N = 100, m = 3": (250, 0.2),
        "`AutoMCBO`, N = 10^6, m = 2": (600, 0.2),
        "`AutoMCBO`, N = 10^6, m = 3": (600, 0.2),
        "`MCBO`, N = 100, m = 2": (12, 0.2),
        "`MCBO`, N = 65,536, m = 2": (300, 2),
        "noisy, N = 100, m = 2": (197, 0),
        "noisy, N = 100, m = 2, d = 353": (135, 0),
        "noisy, N = 4,096, m = 3, d = 353": (149, 0),
    }.items():
        ways = values("launches")[name]
        for what, most in zip(("launches", "waits"), goal):
            counts = [cost[what] for way, cost in ways.items() if way == "jit" or "noisy" not in name]
            yield Target(f"{name}, {what}", max(counts), most=most)  # those for noise were set under jit


def upkeep():
    yield Target("all figures, minutes on two cores", sum(scores.minutes_to_renew()), most=180)


GROUPS = (fronts, kinds_of_problems, few_evaluations, policies, gradients, speed, on_devices, scale, upkeep)


def report():
    def row(target):
        goal = f"at most {target.most:.3g}" if target.most < np.inf else f"at least {target.least:.3g}"
        verdict = "unmeasured" if np.isnan(target.value) else "met" if target.is_met else "MISSED"
        return [verdict, target.what, number(target.value), goal]

    return table("verdict | what | measured | target", [row(t) for group in GROUPS for t in group()])
