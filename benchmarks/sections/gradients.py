"""Gradients by a parameter t: against sub-problems that SciPy solves, and against differences of whole solves."""

import functools
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import mcbo_jax as mcbo
from benchmarks.harness.measure import in_new_process, side_by_side
from benchmarks.harness.section import section
from benchmarks.peers import store
from benchmarks.problems.applications import APPLICATIONS
from benchmarks.problems.parametric import CASES, T, expected

STEP = 0.05
USES = ("methods/auto", "gradients")


def compare(case, method):
    """The worst relative error over ten keys, and the time of a warm gradient over that of a warm solve."""

    def loss(t, key, gradient="implicit"):
        result = case.solve(t, key=key, method=method, gradient=gradient)
        return jnp.mean(result.x) + jnp.mean(result.fun), result

    solve, implicit = jax.jit(loss), jax.jit(jax.grad(loss, has_aux=True))
    slopes, results = zip(*(implicit(T, key) for key in range(10)))
    exact = np.array(
        [expected(case, result, method is not None) for result in results[: 1 if method else 10]]
    )
    times = side_by_side([functools.partial(program, T, 0) for program in (solve, implicit)], 9)
    found = {"error": np.abs(np.array(slopes) / exact - 1).max(), "time": times[1] / times[0]}
    if method is not None:
        unrolled = jax.jit(jax.grad(functools.partial(loss, gradient="unrolled"), has_aux=True))
        found["unrolled"] = np.abs(np.array([unrolled(T, key)[0] for key in range(10)]) / exact - 1).max()
    return found


@section(list(CASES), timed=True, uses=USES)
def gradients(name):
    """The slope of mean(x) + mean(fun) on smooth problems, after 500 steps."""
    methods = {"AutoMCBO": None, "MCBO": mcbo.MCBO(sigma=10.0, acceptance="greedy")}
    return {label: compare(CASES[name], method) for label, method in methods.items()}


def summary(case, t, key, **options):
    """The mean design, followed by the mean objectives."""
    result = mcbo.minimize(case.fun, case.lower, case.upper, args=(t,), key=key, **case.options, **options)
    return jnp.concatenate([jax.vmap(case.design)(result.x).mean(axis=0), result.fun.mean(axis=0)])


def differences(case, keys=64):
    """Central differences of whole solves of 1,000 steps: their mean over keys, and its standard error."""
    solve = jax.jit(
        functools.partial(summary, case, n_steps=1000),
        compiler_options={"xla_cpu_multi_thread_eigen": False},
    )
    ends = [[np.asarray(solve(t, key)) for key in range(keys)] for t in (T + STEP, T - STEP)]
    slopes = np.subtract(*np.array(ends, float)) / (2 * STEP)
    return [
        np.round(part, 6).tolist() for part in (slopes.mean(axis=0), slopes.std(axis=0) / (keys - 1) ** 0.5)
    ]


def heard(program, *operands):
    """What it returns, and whether it warns."""
    with warnings.catch_warnings(record=True, action="always") as said:
        answer = np.asarray(program(*operands))
        jax.effects_barrier()
    return answer, bool(said)


@section(list(APPLICATIONS), batch=4, uses=USES)
def applications(name):
    """AutoMCBO on a problem from applications. `doubt` is the standard error of the differences."""
    case = APPLICATIONS[name]
    exact, unsure = map(np.array, store.remembered(f"{name} | differences", lambda: differences(case)))
    slopes = jax.jit(jax.jacrev(functools.partial(summary, case)))
    # The differences are the mean slope over their interval, in which that slope may well have steps.
    places = T + STEP * np.linspace(-0.98, 0.98, 50)
    found, is_warned = zip(*(heard(slopes, float(t), key) for key, t in enumerate(places)))
    d = np.size(case.design(jnp.ones(len(case.lower))))

    def relative(misses):
        """The larger of the relative errors of the design's slopes and of the objectives'."""
        return max(np.linalg.norm(misses[p]) / np.linalg.norm(exact[p]) for p in (np.s_[:d], np.s_[d:]))

    error = relative(np.mean(found, axis=0) - exact)
    return {"error": error, "doubt": relative(unsure), "warned": np.mean(is_warned)}


@section(list(APPLICATIONS)[4::6], timed=True, uses=USES)
def application_times(name):
    """The time of the whole Jacobian over that of a solve, on every sixth of those problems."""
    read = functools.partial(summary, APPLICATIONS[name])
    with ThreadPoolExecutor() as pool:
        programs = [pool.submit(jax.jit(f).lower(T, 0).compile) for f in (read, jax.jacrev(read))]
    with warnings.catch_warnings(action="ignore"):
        solve, slopes = side_by_side([functools.partial(program.result(), T, 0) for program in programs])
    return slopes / solve


@section({"1,000": (1000, 500, 3), "20,000": (20_000, 10, 1)}, timed=True, uses=USES)
def large_gradients(d, steps, repeats):
    """AutoMCBO on squared distances in a stretched norm, where each point is proportional to t."""
    code = """
import jax, jax.numpy as jnp, numpy as np, mcbo_jax as mcbo
from benchmarks.harness.measure import side_by_side
axes, start = np.geomspace(1, 10, {d}, dtype="f4"), np.linspace(0, 1, 100)[:, None] + np.random.default_rng(0).normal(0, 0.05, (100, {d}))
fun = lambda x, t: jnp.stack([((axes * x) ** 2).mean(), ((axes * (x - t)) ** 2).mean()])
loss = lambda t: mcbo.minimize(fun, [-2] * {d}, 2, args=(t,), x0=start, n_steps={steps}).x.mean()
solve, slope = jax.jit(loss), jax.jit(jax.grad(loss))
print(slope(1.0), solve(1.0), *side_by_side([lambda: solve(1.0), lambda: slope(1.0)], {repeats}, warm=False))
"""
    slope, mean, solve, gradient, peak = in_new_process(
        code.format(d=d, steps=steps, repeats=repeats), peak=True
    )
    return {"error": abs(slope / mean - 1), "time": gradient / solve, "GiB": peak}


@section(
    {f"{n} steps, sigma = {s:g}": (n, s) for n, s in [(20, 1.0), (100, 4.0), (500, 4.0)]}, uses=("gradients",)
)
def unrolled(n_steps, sigma):
    """By alpha, the deviation over 20 keys of the unrolled gradient on the first problem, under `Smoothed(0.1)`."""

    @jax.jit
    def slope(alpha, key):
        method = mcbo.MCBO(alpha=alpha, sigma=sigma, acceptance=mcbo.Smoothed(0.1))
        options = {"method": method, "key": key, "n_steps": n_steps, "gradient": "unrolled"}
        return jax.grad(lambda t: CASES["interior"].solve(t, **options).x.mean())(T)

    return {f"{alpha:g}": np.std([slope(alpha, key) for key in range(20)]) for alpha in (10.0, 100.0, 1e5)}
