"""Where we win and where we lose: the first screen of docs/benchmarks.md, and the README's headlines."""

import numpy as np

from benchmarks.harness.results import values

from . import devices, scores
from .text import bullets, factor, geometric_mean, listed, number, table

TUNED_POLICIES = 6  # the first tasks of the section


def speed_ups():
    """The peer's time over ours."""
    warm, script, step = values("warm")["all"], values("first_answer"), values("wide_step")["all"]
    swarm, jax, host = (
        values("evomo_steps")["4,096"],
        script["JAX, m = 2"],
        script["Python, one point a call"],
    )
    return {
        "a warm solve (pymoo)": warm["pymoo"] / warm["plain"],
        "a warm solve (pygmo)": warm["pygmo"] / warm["plain"],
        "a solve under jit (pygmo)": warm["pygmo"] / warm["jit"],
        "200 runs (pygmo)": warm["pygmo"] / warm["n_runs"],
        "4,096 agents (pygmo)": step["MOEA/D"] / step["ours"],
        "4,096 agents (EvoMO)": min(swarm["peers"].values()) / swarm["ours"],
        "100 evaluations (Optuna)": geometric_mean(
            t["theirs"] / t["ours"] for t in values("few_time").values()
        ),
        "a script after an edit (pymoo)": jax["pymoo"] / jax["edited"],
        "the very first run (pymoo)": jax["pymoo"] / jax["first"],
        "a cheap Python objective (pymoo)": host["pymoo"] / host["edited"],
    }


def _policies_won():
    return np.array([ours > max(theirs) for ours, *theirs in scores.policies().values()])


def verdicts():
    gains = sorted(speed_ups().items(), key=lambda item: -item[1])
    faster, slower = (
        [f"{name} {factor(g)}" for name, g in gains if (g > 1) == side] for side in (True, False)
    )
    found = {name: r for section in scores.SUITES for name, r in scores.ratios(section).items()}
    won, lost = (
        sum(r < 1 / scores.LEVEL for r in found.values()),
        sum(r > scores.LEVEL for r in found.values()),
    )
    worst = listed(
        f"{name} ({number(found[name], 2)})" for name in sorted(found, key=found.get, reverse=True)[:3]
    )
    behind = [name.upper() for name, (ours, _, best) in scores.cec().items() if ours > best]
    records = sum(scores.coco(section)[budget] < best for (section, budget), (best, _) in scores.COCO.items())
    tasks = [name.replace("_", " ") for name, is_won in zip(scores.policies(), _policies_won()) if not is_won]
    rows = [
        ["speed", ", ".join(faster[:3]) + f", and {len(faster) - 3} more", ", ".join(slower)],
        [f"{len(found)} fronts", f"{won} by over 5%", f"{lost} by over 5%; most of all {worst}"],
        [
            "published records",
            f"{10 - len(behind)} of CEC 2009's ten, and {4 - records} of COCO's four",
            f"{listed(behind)}, and {records} of COCO's",
        ],
        ["policies", f"{_policies_won().sum()} of {len(_policies_won())} tasks", listed(tasks)],
    ]
    return table(" | we win | we do not", rows)


def headlines():
    gains = {name: number(gain, 2) for name, gain in speed_ups().items()}
    ours, theirs, won = scores.few(), scores.few("GPSampler"), _policies_won()
    return bullets(
        f"A warm solve of ZDT1 with 30,000 evaluations is {gains['a warm solve (pymoo)']} times as fast as pymoo's "
        f"NSGA-II, and {gains['a warm solve (pygmo)']} times as fast as pygmo's. 200 such runs are "
        f"{gains['200 runs (pygmo)']} times as fast as pygmo's on one core. After an edit of a JAX objective, a whole "
        f"script answers {gains['a script after an edit (pymoo)']} times as fast as pymoo's.",
        devices.paper_runs(),
        f"On 12 unseen problems, IGD is {scores.mean_ratio('unseen', floor=0):.2f} times that of the best of five peers, "
        f"in the geometric mean. On MaF and LSMOP, IGD+ is {scores.mean_ratio('maf'):.2f} and "
        f"{scores.mean_ratio('lsmop'):.2f} times that of EvoMO's best specialist. Those two were used in tuning.",
        f"With 30 evaluations, it reaches {ours[30].mean():.2f} of the best hypervolume, and Optuna's `GPSampler` "
        f"{theirs[30].mean():.2f}. With 100, it is {ours[100].mean():.2f} against {theirs[100].mean():.2f}. Those ten "
        "problems were used in tuning.",
        f"On policies that are judged by noisy rollouts, it beats the best of evosax and EvoMO on {won.sum()} of "
        f"{len(won)} tasks, and on {won[TUNED_POLICIES:].sum()} of the {len(won) - TUNED_POLICIES} that were not used in "
        "tuning.",
    )
