"""The tables of docs/quality.md."""

import numpy as np

from benchmarks.harness.results import values

from . import scores
from .scores import LEVEL
from .text import bold, geometric_mean, listed, number, paragraph, ratio, table


def _spread(errors):
    return number(np.median(errors)), number(np.max(errors))


def _duels(section, columns, note):
    """`columns` has more of them: for each heading, a cell for each problem."""
    rows = [
        [name, *_spread(d.ours), d.peer, *_spread(d.theirs), *(cells[name] for cells in columns.values())]
        for name, d in scores.duels(section).items()
    ]
    return table(
        " | ".join(["problem | ours | worst | best peer | its median | its worst", *columns]), rows, note
    )


def _ratios(section, **options):
    return {name: ratio(value, value > LEVEL) for name, value in scores.ratios(section, **options).items()}


def _means(section):
    late, early = (scores.mean_ratio(section, floor=0, budget=budget) for budget in (1, 0))
    return f"{late:.2f}, and {early:.2f} at 5,000 evaluations"


def _worst_keys(section, **options):
    duels = scores.duels(section, **options).values()
    return f"{geometric_mean(max(scores.TENFOLD, duel.ours.max() / duel.theirs.max()) for duel in duels):.2f}"


def fronts(section, host=None):
    columns = {"ratio": _ratios(section), "at 5,000": _ratios(section, budget=0)}
    note = (
        f"The geometric mean of the ratios is {_means(section)}. With no win over tenfold, it is "
        f"{scores.mean_ratio(section):.2f}, and that of the worst keys' ratios is {_worst_keys(section)}."
    )
    if host:
        columns |= {"host": _ratios(host), "host at 5,000": _ratios(host, budget=0)}
        note += f" As host objectives, the geometric mean is {_means(host)}."
    return _duels(section, columns, note)


def suite(section):
    worst = {name: number(duel.ours.max()) for name, duel in scores.duels(section, way="host").items()}
    note = (
        f"With no win over tenfold, the geometric mean of the ratios is {scores.mean_ratio(section):.2f}, and "
        f"{scores.mean_ratio(section, way='host'):.2f} as host objectives. That of the worst keys' ratios is "
        f"{_worst_keys(section)}, and {_worst_keys(section, way='host')}."
    )
    columns = {"ratio": _ratios(section), "host ratio": _ratios(section, way="host"), "host worst": worst}
    return _duels(section, columns, note)


def thin():
    rows = [
        [name, *_spread(found["ours"]), *_spread(found["host"]), *_spread(found["peers"]["NSGA2"])]
        for name, found in values("thin").items()
    ]
    return table("problem | ours | worst | as a host objective | worst | NSGA-II | worst", rows)


def unusual():
    return table(
        "problem | median | worst", [[name, *_spread(runs)] for name, runs in values("unusual").items()]
    )


def cec():
    rows = [
        [name.upper(), bold(number(mean), mean > best), number(worst), number(best)]
        for name, (mean, worst, best) in scores.cec().items()
    ]
    return table("problem | our mean | our worst run | the winner's mean", rows)


def coco():
    sizes = {"coco_short": (10, 20), "coco_long": (10, 100), "coco_wide": (20, 100)}
    rows = [
        [*sizes[section], f"{budget:,} d", bold(f"{ours:.3f}", ours < record), record, nsga2 or ""]
        for (section, budget), (record, nsga2) in scores.COCO.items()
        for ours in [scores.coco(section)[budget]]
    ]
    return table("d | agents | evaluations | ours | HMO-CMA-ES | NSGA-II", rows)


def constraints():
    def row(section, *cells):
        found = scores.volumes(section)
        losses = listed(f"{name} {value:.3f}" for name, value in found.items() if value < 0.9995)
        return [f"`{section}`", *cells, f"{np.median(list(found.values())):.3f}", losses]

    rows = [
        row("infeasible", "all 14 MW and 9 DAS-CMOP", "30,000", 3),
        row("constrained", "ten classic and engineering ones", "10,000", 5),
    ]
    return table("section | pymoo's problems | evaluations | keys | median ratio | losses", rows)


def variables():
    described = {
        "knapsack": ("a knapsack of 100 items", "20,000"),
        "subset": ("15 of 80 sites", "10,000"),
        "salesman": ("a tour of 40 cities on two maps", "20,000"),
        "design": ("a cantilever with 8 choices, 4 integers and 4 reals", "5,000"),
    }
    rows = [
        [*described[name], ratio(value, value < 1)] for name, value in scores.volumes("variables").items()
    ]
    return table("problem | evaluations | ratio", rows)


def noise():
    biases = values("noise")
    rows = [
        [name, *_spread(duel.ours), *_spread(duel.theirs), f"{biases[name]['bias']:.3f}"]
        for name, duel in scores.duels("noise").items()
    ]
    return table("problem, deviation | ours | worst | NSGA-II | worst | `fun` minus the true value", rows)


def _shares(shares):
    return listed(f"{share:.2f}" for share in shares)


def policies():
    kinds = {"hill": "where doing nothing is a local optimum", "groups": "error rates"}
    kinds |= dict.fromkeys(["rover", "reacher"], "three objectives")
    kinds |= dict.fromkeys(["loyalty", "interference"], "a concave front")
    rows = []
    for (name, found), (ours, *theirs) in zip(values("policies").items(), scores.policies().values()):
        label = ", ".join(filter(None, [name.replace("_", " "), kinds.get(name)]))
        cells = [min(found["ours"]), *theirs, scores.claim_error(found)]
        rows.append([label, bold(f"{ours:.3f}", ours < max(theirs)), *(f"{cell:.3f}" for cell in cells)])
    return table("task | ours | our worst key | evosax | EvoMO | largest error of `result.fun`'s score", rows)


def policy_trends():
    def medians(runs):
        return _shares(map(np.median, runs))

    def row(section, what, cell):
        return [
            f"`{section}`",
            what,
            "; ".join(f"{name}: {cell(found)}" for name, found in values(section).items()),
        ]

    rows = [
        row(
            "policy_budgets",
            "10,000, 30,000, 100,000 and 300,000 rollouts",
            lambda found: medians(found.values()),
        ),
        row("policy_width", "100 and 4,096 agents, in equal steps", lambda found: medians(found.values())),
        row(
            "policy_weights", "the pendulum, by the number of weights", lambda found: medians([found["ours"]])
        ),
        row("policy_host", "a host objective, with each of three keys", lambda found: _shares(found["ours"])),
        row(
            "policy_exact",
            "a fit to fixed data, without and with `noisy=True`",
            lambda found: medians(found.values()),
        ),
    ]
    return table("section | what varies | scores", rows)


def smooth():
    found = [run["ours"] / run["theirs"] for run in values("smooth").values()]
    names = ("a convex front", "a concave front", "ripples in eight variables")
    rows = [
        [name, *(bold(number(r), r > LEVEL) for r in row)]
        for name, row in zip(names, np.reshape(found, (3, 3)))
    ]
    return table("problem | d = 100 | d = 1,000 | d = 10,000", rows)


def few():
    ours, theirs, names = scores.few(), scores.few("GPSampler"), list(values("few"))
    columns = np.array([ours[30], theirs[30], ours[100], theirs[100], ours[300]])

    def row(name, shares):
        return [name, *(bold(f"{s:.3f}", i in (0, 2) and s < shares[i + 1]) for i, s in enumerate(shares))]

    without = np.delete(columns, names.index("dtlz2"), axis=1).mean(axis=1)
    four = scores.few_with_four_workers()
    return table(
        "problem | ours at 30 | GPSampler | ours at 100 | GPSampler | ours at 300",
        [*map(row, names, columns.T), row("the mean", columns.mean(axis=1))],
        "DTLZ2's optimum at the centre of the box suits the quadratic trend of our models. Without it, the means at 30 "
        f"are {without[0]:.3f} and {without[1]:.3f}. With four calls in flight, our mean at 100 is {four:.3f}.",
    )


def budgets():
    means = {f"{budget:,}": f"{shares.mean():.3f}" for budget, shares in scores.few().items()}
    return table(" | ".join(["evaluations", *means]), [["our mean share", *means.values()]])


def swarms():
    rows = []
    for name, found in values("swarms").items():
        ours, (operator, without) = found["ours"], found["without"]
        best = {n: min(peers.items(), key=lambda item: item[1]) for n, peers in found["peers"].items()}
        cells = [
            cell for n, (peer, e) in best.items() for cell in (number(ours[n], 2), f"{number(e, 2)} {peer}")
        ]
        rows.append(
            [
                name,
                number(ours["100"], 2),
                *cells,
                number(ours["8000"], 2),
                f"{number(without, 2)} `{operator}`",
            ]
        )
    keys = [
        f"{number(min(e), 2)} to {number(max(e), 2)} with {n} agents" for n, e in values("swarm_keys").items()
    ]
    return table(
        "problem | N = 100 | 1,000 | EvoMO's best | 4,096 | EvoMO's best | 8,000 | without an operator",
        rows,
        f"On `ripples`, the key matters. Over nine keys, the error is {listed(keys)}.",
    )


def swarm_sizes():
    return table("problem | N = 8,000", [[name, number(e, 2)] for name, e in values("swarm_sizes").items()])


def _percent(share):
    return "under 0.01%" if share < 1e-4 else f"{number(100 * share, 2)}%"


def gradients():
    rows = [
        [name, *(cell for m in both.values() for cell in (_percent(m["error"]), ratio(m["time"])))]
        + [f"{number(both['MCBO']['unrolled'], 2)} times"]
        for name, both in values("gradients").items()
    ]
    return table("problem | `AutoMCBO` error | time | `MCBO` error | time | `MCBO` unrolled error", rows)


def large_gradients():
    large, huge = values("large_gradients").values()
    return paragraph(
        f"A gradient of `AutoMCBO` at d = 1,000 takes {large['time']:.1f} solves, and one at d = 20,000 peaks at "
        f"{huge['GiB']:.1f} GiB. They are within {_percent(max(large['error'], huge['error']))} of the closed form."
    )


def applications():
    found, rows = values("applications"), []
    for verdict in ("right", "undecided", "off, with a warning", "off in silence"):
        errors = {
            name: run["error"] for name, run in found.items() if scores.gradient_verdict(run) == verdict
        }
        named = listed(f"{name.replace('_', ' ')} ({_percent(error)})" for name, error in errors.items())
        rows.append(
            [bold(verdict, "silence" in verdict), len(errors), "within 5%" if verdict == "right" else named]
        )
    times = values("application_times").values()
    note = f"In a sample of {len(times)}, a whole Jacobian costs {min(times):.2f} to {max(times):.2f} solves."
    return table("verdict | problems | errors", rows, note)
