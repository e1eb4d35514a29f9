"""The quick form: some cases of the default method, measured now and compared with the stored results."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import mannwhitneyu

from benchmarks.harness import results, runner
from benchmarks.tables.text import geometric_mean, number, table

CHANCE = 0.01  # that other keys alone would give such a difference
OUTLIER = 5  # times the worst stored key
MOST_OUTLIERS = 2  # errors have long tails, so a few come with other keys, or on another processor


class Check(NamedTuple):
    cases: tuple[str, ...]
    read: Callable  # from a case's value to named samples, in which less is better
    tolerance: float = 1.05


def _by_budget(found):
    return dict(zip(("IGD at 5,000", "IGD"), np.transpose(found["ours"])))


def _both_ways(found):
    return {"IGD+": found["ours"], "IGD+ on the host": found["host"]}


def _times(found):
    return {
        f"{way} over pygmo's time": [found[way] / found["pygmo"]]
        for way in ("n_runs", "jit", "plain", "host")
    }


# None is of the unseen problems, which must play no part in a choice.
CHECKS = {
    "classics": Check(("zdt3", "zdt4", "uf1", "uf3", "uf6", "uf9", "dtlz1", "dtlz7"), _by_budget),
    "many": Check(("dtlz3-m5", "dtlz2-m8"), _by_budget),
    "moved": Check(("zdt4-shifted", "zdt1-rotated", "zdt3-rotated", "wfg9"), _by_budget),
    "coupled": Check(("valley", "discus", "huber"), _by_budget),
    "maf": Check(("MAF3-m5", "MAF6-m5"), _both_ways),
    "lsmop": Check(("LSMOP5-m2-d200",), _both_ways),
    "thin": Check(("LIRCMOP1",), _both_ways),
    "noise": Check(("zdt1, 0.03",), lambda found: {"IGD": found["ours"]}),
    "policies": Check(("regulator",), lambda found: {"1 - score": 1 - np.array(found["ours"])}),
    "few": Check(
        ("branin_currin",), lambda found: {"1 - share at 100": [1 - np.median(found["ours"]["100"])]}, 1.5
    ),
    "warm": Check(("all",), _times, 1.3),
    "wide_step": Check(("all",), lambda found: {"over pygmo's time": [found["ours"] / found["MOEA/D"]]}, 1.3),
}


def verdict(stored, now, tolerance):
    """A change of the median counts if it passes the tolerance and, given several keys, is unlikely by chance."""
    change = np.median(now) / np.median(stored)
    if (
        len(now) == 1 or mannwhitneyu(stored, now).pvalue < CHANCE
    ) and not 1 / tolerance <= change <= tolerance:
        return "WORSE" if change > 1 else "better"
    outliers = np.sum(np.greater(now, OUTLIER * max(stored)))
    if outliers > MOST_OUTLIERS:
        return f"WORSE in {outliers} keys"
    return f"{outliers} of {len(now)} keys far off, which may be chance" if outliers else ""


def report(measured):
    """The text for triples of a section's name, a case and its value; and whether anything got worse."""
    rows, changes = [], []
    for name, case, value in measured:
        before = CHECKS[name].read(results.values(name)[case])
        for what, now in CHECKS[name].read(value).items():
            medians = np.median(before[what]), np.median(now)
            rows.append(
                [name, case, what, *map(number, medians), verdict(before[what], now, CHECKS[name].tolerance)]
            )
            changes += [medians[1] / medians[0]] * (len(now) > 1)
    worse = [", ".join(row[:3]) for row in rows if "WORSE" in row[-1]]
    notes = (
        [f"The errors are {geometric_mean(changes):.2f} times the stored ones, in the geometric mean."]
        if changes
        else []
    )
    notes.append(f"Worse: {'; '.join(worse)}." if worse else "No case got worse.")
    return table("section | case | figure | stored | now | verdict", rows, *notes), bool(worse)


def run(sections, machine):
    """Nothing is stored. It returns whether all ran, and nothing got worse."""
    measured, work = [], [(section, CHECKS[section.name].cases) for section in sections]
    failed = runner.measure(
        work, machine, lambda section, case, value, _: measured.append((section.name, case, value))
    )
    text, is_worse = report(sorted(measured, key=lambda found: found[:2]))
    print(f"\n{text}", *(f"{name} failed." for name in failed), sep="\n")
    return not (failed or is_worse)
