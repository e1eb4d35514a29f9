"""The tables of the pages on the methods, the paper and gradients."""

import numpy as np

from benchmarks.harness.results import values

from .text import bold, bullets, listed, number, table

# Mean IGD of five runs, from the authors' repository borghig/AM-CBO, in the order of the section's cases.
AMCBO = [
    [0.114, 0.0245, 0.0424, 0.0251],
    [0.126, 0.0203, 0.0377, 0.0255],
    [0.0340, 0.0111, 0.0138, 0.0142],
    [0.279, 0.156, 0.100, 0.0987],
    [0.130, 0.0265, 0.0409, 0.0396],
]


def amcbo():
    rows, agree = [], 0
    for (name, runs), published in zip(values("amcbo").items(), AMCBO):
        rows.append([name])
        for (igd, gd), theirs in zip(runs, published):
            rows[-1].append(
                f"{number(np.mean(igd))} ± {number(np.std(igd), 2)} ({theirs}); {number(np.mean(gd), 2)}"
            )
            agree += abs(np.mean(igd) - theirs) <= 2 * np.std(igd)
    note = f"{agree} of the 20 cells agree within two deviations."
    return table("problem | fixed weights | Riesz | Newtonian | Morse", rows, note)


def _effect(found, part):
    """The logarithm of the error without the part over the error with it, and its variance. Keys are the last axis."""
    without, whole = np.log(found[part]), np.log(np.concatenate([found["whole"], found["nudged"]], axis=-1))
    variance = sum(logs.var(axis=-1, ddof=1) / logs.shape[-1] for logs in (without, whole))
    return without.mean(axis=-1) - whole.mean(axis=-1), variance


def _cell(effect, variance, errors=2):
    return bold(
        number(np.exp(effect)) if effect > 0 else f"{np.exp(effect):.2f}", effect**2 > errors**2 * variance
    )


def ablation():
    found, rows = values("ablation"), []
    names = list(found)
    for part in list(found[names[0]])[2:]:
        effects, variances = np.transpose([_effect(runs, part) for runs in found.values()], (1, 2, 0))
        rows.append([part, *map(_cell, effects.mean(axis=1), variances.mean(axis=1) / len(names))])
        for budget in (0, 1):
            i = np.argmax(effects[budget] / np.sqrt(variances[budget]))
            rows[-1].append(f"{_cell(effects[budget, i], variances[budget, i], 3)} {names[i]}")
    return table("without | IGD at 5,000 | IGD | GD | clearest IGD at 5,000 | clearest IGD", rows)


def special():
    rows = [
        [list(runs)[2], name, _cell(*_effect(runs, list(runs)[2]))]
        for name, runs in (values("ablation_special") | values("ablation_ends")).items()
    ]
    return table("without | problem | error", rows)


def unrolled():
    rows = [
        [name, *(number(spread, 2) for spread in row.values())] for name, row in values("unrolled").items()
    ]
    return table("run | alpha = 10 | alpha = 100 | alpha = 1e5", rows)


def _numbers(found):
    return listed(number(value, 2) for value in found)


def claims():
    errors, igds = values("paper_errors")["all"], values("paper_igd")["all"]
    one, two = values("paper_claims").values()

    def last(curves, name):
        return _numbers(curve["500"] for label, curve in curves.items() if label.startswith(name))

    rows = [
        [
            "Agents converge quickly, and are then almost stationary",
            f"On Problem 1 at N = 100, Err_2 is {_numbers(errors['p1, 100'].values())} at steps 0, 100, 250 and 500",
            "holds; at N = 500 it goes on falling",
        ],
        [
            "More agents are more accurate",
            f"Final Err_2 at N = 20, 50, 100 and 500 is {last(errors, 'p1')} on Problem 1, and "
            f"{last(errors, 'deb2dk')} on Problem 2",
            "holds",
        ],
        [
            "On Problem 1, N = 100 is almost as accurate as N = 500",
            f"They differ by a factor of {errors['p1, 100']['500'] / errors['p1, 500']['500']:.1f}",
            "**differs**",
        ],
        [
            "A small alpha draws agents together and raises the error",
            f"At alpha = 1e5 and 10, the deviation of x1 is {_numbers(np.array(one['deviation'])[::-1, 0])} on Problem 1, "
            f"and Err_2 is {_numbers(np.array(one['error'])[::-1, 0])}. On Problem 2 they are "
            f"{_numbers(np.array(two['deviation'])[::-1, 0])}, and {_numbers(np.array(two['error'])[::-1, 0])}",
            "holds on Problem 1",
        ],
        [
            "Agents crowd the centre of Problem 1's front, with low accuracy at the ends; less so on Problem 2",
            f"{one['middle quarter']:.0%} of them lie on the middle quarter of the front, against "
            f"{two['middle quarter']:.0%} on Problem 2. The outer ten agents make {one['outer ten']:.0%} and "
            f"{two['outer ten']:.0%} of Err_2",
            "holds, though the ends are the weak part on both",
        ],
        [
            "dt = 0.01 is more accurate than larger steps",
            f"At dt = 0.01 and 0.1, Err_2 is {_numbers(one['error'][1])} on Problem 1, but "
            f"{_numbers(two['error'][1])} on Problem 2 (200 runs)",
            "**differs on Problem 2**",
        ],
        [
            "IGD grows with d, but the method still converges at d = 10",
            f"Final IGD at d = 5, 7 and 10 is {last(igds, 'uf4')} on UF4, and {last(igds, 'uf7')} on UF7",
            "holds for UF7; UF4 levels off short of its front",
        ],
    ]
    return table("the paper says | we measure | verdict", rows)


def mean_field():
    found, bounds = values("particles")["all"], values("wasserstein")
    return bullets(
        "Particles approach the model. In d = 1, the 1-Wasserstein distance between the marginals at t = 1 falls from "
        f"{number(found['distances']['20'], 2)} at N = 20 to {number(found['distances']['2000'], 2)} at N = 2,000, at "
        f"the fitted rate N^{found['rate']:.2f}.",
        "Err_2^MF bounds the *squared* 2-Wasserstein distance from the limit, which a linear program gives. They are "
        + "; ".join(f"{_numbers(bounds[t])} at t = {t}" for t in ("0", "1", "4"))
        + ".",
    )
