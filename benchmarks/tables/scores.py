"""What the tables, the pictures and the targets all derive from the results."""

from typing import NamedTuple

import numpy as np

from benchmarks.harness.results import minutes, values
from benchmarks.harness.section import all_sections

from .text import geometric_mean

# Mean IGD of MOEA/D, the winner of the CEC 2009 contest, on UF1 to 10, from the organisers' table.
CEC_WINNER = [0.00435, 0.00679, 0.00742, 0.06385, 0.18071, 0.00587, 0.00444, 0.0584, 0.07896, 0.47415]
# By section and evaluations / d: HMO-CMA-ES (Loshchilov and Glasmachers, 2016) and NSGA-II, from COCO's plots.
COCO = {
    ("coco_short", 100): (0.262, 0.134),
    ("coco_long", 1000): (0.378, 0.308),
    ("coco_long", 10_000): (0.505, 0.387),
    ("coco_wide", 1000): (0.373, None),
}
SUITES = {  # the sections that have errors by key, ours and the peers'
    "unseen": "unseen problems",
    "classics": "ZDT, UF and DTLZ",
    "many": "five and eight objectives",
    "moved": "shifted, rotated and WFG",
    "shapes": "other shapes",
    "coupled": "coupled variables",
    "maf": "MaF",
    "lsmop": "LSMOP",
    "resized": "MaF and LSMOP, resized",
}
TENFOLD = 0.1  # the least ratio that counts in a mean
LEVEL = 1.05  # a ratio within this factor of 1 is a tie


class Duel(NamedTuple):
    """Errors by key: ours, and those of the peer with the least median."""

    ours: np.ndarray
    peer: str
    theirs: np.ndarray

    @property
    def ratio(self):
        return np.median(self.ours) / np.median(self.theirs)


def duels(section, way="ours", budget=-1):
    """Where a key has an error for each of several budgets, `budget` is the index."""

    def duel(found):
        def errors(rows):
            return np.reshape(rows, (len(rows), -1))[:, budget]

        peer = min(found["peers"], key=lambda peer: np.median(errors(found["peers"][peer])))
        return Duel(errors(found[way]), peer, errors(found["peers"][peer]))

    return {name: duel(found) for name, found in values(section).items()}


def ratios(section, **options):
    return {name: duel.ratio for name, duel in duels(section, **options).items()}


def mean_ratio(section, floor=TENFOLD, **options):
    """The geometric mean, in which by default no win counts more than tenfold."""
    return geometric_mean(max(ratio, floor) for ratio in ratios(section, **options).values())


def cec():
    """By problem: our mean, our worst run, and the winner's mean."""
    return {
        name: (np.mean(runs), max(runs), best)
        for (name, runs), best in zip(values("cec").items(), CEC_WINNER)
    }


def coco(section):
    """The share of the targets, by evaluations / d."""
    rows = list(values(section).values())
    return {int(tick): np.mean([row[tick] for row in rows]) for tick in rows[0]}


def volumes(section):
    """Our median hypervolume over NSGA-II's."""
    medians = {name: (np.median(v["ours"]), np.median(v["theirs"])) for name, v in values(section).items()}
    return {name: a / b if b else np.inf if a else 1 for name, (a, b) in medians.items()}


def few(sampler=None):
    """By budget, the median share on each problem: ours, or that of one of Optuna's samplers."""
    rows = [found["peers"][sampler] if sampler else found["ours"] for found in values("few").values()]
    return {int(budget): np.array([np.median(row[budget]) for row in rows]) for budget in rows[0]}


def few_with_four_workers():
    """Our mean share at 100 evaluations."""
    return np.mean([np.median(found["four"]) for found in values("few").values()])


def policies():
    """By task, the median score: ours, evosax's and EvoMO's."""
    return {
        name: [np.median(found["ours"]), *(np.median(scores) for _, scores in found["peers"].values())]
        for name, found in values("policies").items()
    }


def claim_error(found):
    """The largest error of the score that `result.fun` claims."""
    return np.abs(np.subtract(found["claimed"], found["ours"])).max()


def gradient_verdict(found):
    if found["error"] <= 0.05:
        return "right"
    if found["warned"] >= 0.5:
        return "off, with a warning"
    return "undecided" if found["error"] <= 2 * found["doubt"] else "off in silence"


def minutes_to_renew():
    """On two cores, by the stored seconds: for the timed sections, and for the others, which run two at a time."""
    sections = all_sections().values()
    timed = sum(minutes(section.name) for section in sections if section.timed)
    others = sum(minutes(section.name) for section in sections if not section.timed)
    return timed, others / 2
