"""32 workers on a simulator whose calls take a log-normal time, with a median of 0.1 s and a sigma of 1."""

import time
from concurrent.futures import ThreadPoolExecutor

import moocore
import numpy as np
from measure import main, target

import mcbo_jax as mcbo

WORKERS, BUDGET, D = 32, 5000, 12
_LINE = np.linspace(0, 1, 1000)
FRONT = np.stack([_LINE, 1 - np.sqrt(_LINE)], axis=1)


def simulator():
    """ZDT1 with its optimum inside the box. It also returns when the call began and ended."""

    def simulate(x, pause=True):
        began = time.time()
        time.sleep(pause * np.random.default_rng().lognormal(np.log(0.1), 1))
        g = 1 + 9 * np.abs(x[1:] - np.linspace(0.2, 0.8, len(x) - 1)).mean()
        return [x[0], g - np.sqrt(x[0] * g)], np.array([began, time.time()])

    return simulate


def busy(spans):
    """The share of the workers' time in calls: over the whole run, and until the last call has begun."""
    start, ends = spans.min(), (spans.max(), spans[:, 0].max())
    return [(np.minimum(spans[:, 1], end) - spans[:, 0]).sum() / (WORKERS * (end - start)) for end in ends]


def report(what, spans, f):
    shares, igd = busy(spans), moocore.igd(moocore.filter_dominated(f), ref=FRONT)
    print(f"| {what} | {np.ptp(spans):.1f} | {shares[1]:.1%} | {shares[0]:.1%} | {igd:.4f} |", flush=True)
    return shares[1], igd


def solved(**options):
    return mcbo.minimize(
        simulator(), [0] * D, 1, host=True, has_aux=True, keep=True, max_evals=BUDGET, **options
    )


def optuna_run():
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    spans, simulate = [], simulator()

    def objective(trial):
        f, span = simulate(np.array([trial.suggest_float(f"x{j}", 0, 1) for j in range(D)]))
        spans.append(span)
        return f

    study = optuna.create_study(directions=["minimize"] * 2, sampler=optuna.samplers.NSGAIISampler(seed=0))
    study.optimize(objective, n_trials=BUDGET, n_jobs=WORKERS)
    return np.array(spans), np.array([trial.values for trial in study.trials])


def table():
    """5,000 evaluations, with programs stored."""
    in_steps = [solved(args=(False,), key=key) for key in range(5)]
    typical = np.median([moocore.igd(result.fun, ref=FRONT) for result in in_steps])
    print(
        "| way | seconds | busy until the last call begins | busy to the end | IGD |\n" + "| --- " * 5 + "|"
    )
    own = solved(workers=WORKERS)
    found = [report("`workers=32`, own processes", own.evaluated.aux, own.fun)]
    with ThreadPoolExecutor(WORKERS) as pool:
        threads, stepped = solved(workers=WORKERS, executor=pool, key=1), solved(executor=pool)
    found.append(report("`workers=32`, threads", threads.evaluated.aux, threads.fun))
    report("in steps, threads", stepped.evaluated.aux, stepped.fun)
    report("Optuna's NSGA-II, `n_jobs=32`", *optuna_run())
    shares, igds = np.transpose(found)
    target("busy", shares.min(), least=0.95)
    target("IGD over the median of five runs in steps", igds.mean() / typical, most=1.25)


if __name__ == "__main__":
    main(__doc__, table)
