"""The table of AM-CBO (arXiv:2208.01362): N = 100, d = 10, sigma = 3, alpha = 1e6, 5,000 steps."""

import numpy as np
from measure import geometric_mean, main

import mcbo_jax as mcbo

POTENTIALS = [None, "riesz", "newtonian", "morse"]
# The problem, its penalty outside the box, and the mean IGD of 5 runs in the authors' repository, borghig/AM-CBO.
ROWS = [
    ("lame", {"gamma": 0.25}, np.pi / 0.25, [0.114, 0.0245, 0.0424, 0.0251]),
    ("lame", {"gamma": 1}, np.pi, [0.126, 0.0203, 0.0377, 0.0255]),
    ("lame", {"gamma": 3}, np.pi / 3, [0.0340, 0.0111, 0.0138, 0.0142]),
    ("do2dk", {"knees": 2, "skew": 1}, 10, [0.279, 0.156, 0.100, 0.0987]),
    ("do2dk", {"knees": 4, "skew": 2}, 10, [0.130, 0.0265, 0.0409, 0.0396]),
]


def table():
    """Mean IGD +- its standard deviation over 20 runs (the authors' figure), and GD."""
    ratios = []
    print("| problem | fixed weights | Riesz | Newtonian | Morse |\n| --- | --- | --- | --- | --- |")
    for name, options, penalty, published in ROWS:
        problem, cells = mcbo.problems.get(name, **options), []
        for potential, theirs in zip(POTENTIALS, published):
            method = mcbo.MCBO(sigma=3, alpha=1e6, penalty=penalty, repulsion=potential)
            f = mcbo.minimize(problem, method=method, n_steps=5000, n_runs=20).fun
            igd, gd = (
                np.asarray(metric(f, problem.front(100))) for metric in (mcbo.metrics.igd, mcbo.metrics.gd)
            )
            cells.append(f"{igd.mean():.3g} ± {igd.std():.2g} ({theirs}); {gd.mean():.2g}")
            ratios.append((igd.mean() / theirs, abs(igd.mean() - theirs) <= 2 * igd.std()))
        print(f"| {name} {options} |", " | ".join(cells), "|", flush=True)
    ratio, within = np.transpose(ratios)
    print(
        f"ours over theirs: geometric mean {geometric_mean(ratio):.2f}; {within.sum():.0f} of 20 within two deviations"
    )


if __name__ == "__main__":
    main(__doc__, table)
