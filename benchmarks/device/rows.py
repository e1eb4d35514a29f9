"""What is timed. Plain JAX is `peers/plain.py`, at the best of several widths, block sizes and layouts."""

import functools
import importlib.util
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import mcbo_jax as mcbo
from benchmarks.harness.measure import seconds, side_by_side
from benchmarks.harness.section import section
from benchmarks.peers import plain
from mcbo_jax.methods.mcbo import streaming

P1, UF7, DTLZ2 = mcbo.problems.get("p1"), mcbo.problems.get("uf7", n_var=10), mcbo.problems.get("dtlz2")
DTLZ1 = mcbo.problems.get("dtlz1", n_var=500, n_obj=3)
GREEDY = mcbo.MCBO(sigma=10.0, acceptance="greedy")
FLAT = mcbo.MCBO(sigma=10.0, acceptance="greedy", alpha=1.0)  # nothing can be pruned
_MOST_FOR_A_WHOLE_STEP = (
    2**16
)  # agents. With more, plain JAX's step is estimated from a part of its consensus


def is_cpu():
    return jax.default_backend() == "cpu"


def plain_options(method):
    return {"sigma": method.sigma, "alpha": method.alpha, "greedy": method.acceptance == "greedy"}


def box_of(problem):
    return np.float32(problem.lower), np.float32(problem.upper)


def bandwidth():
    """Bytes a second that are read and written, as an array far larger than any cache is changed in place."""
    size, passes = (2**27, 4) if is_cpu() else (2**28, 50)
    shifted = jax.jit(lambda x: jax.lax.fori_loop(0, passes, lambda _, x: x + 1, x), donate_argnums=0)
    held = [jnp.zeros(size, np.float32)]

    def run():
        held[0] = shifted(held[0])
        return held[0]

    return {"bytes a second": 2 * 4 * size * passes / side_by_side([run], 3)[0]}


def many_runs(problem, method, n, n_runs, cpu_widths):
    """Seconds for so many runs of 500 steps. On a CPU, plain JAX is also timed with a thread for each core."""
    ours = functools.partial(mcbo.minimize, problem, method=method, n_agents=n, n_runs=n_runs)
    first, keys = seconds(ours), jax.random.split(jax.random.key(0), n_runs)
    costs = {}
    for transposed in (False, True):
        options = {"transposed": transposed, **plain_options(method)}
        run = plain.make_run(problem.fun, *box_of(problem), plain.line_weights(n), **options)
        for width in cpu_widths if is_cpu() else (n_runs // 2, n_runs):
            program = jax.jit(run if width == 1 else jax.vmap(run))
            chunks = list(keys if width == 1 else keys.reshape(-1, width))
            costs[side_by_side([functools.partial(program, chunks[0])], 3)[0] / width] = program, chunks
    program, chunks = costs[min(costs)]

    def threaded():
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return list(pool.map(lambda chunk: jax.block_until_ready(program(chunk)), chunks))

    ways = {"ours": ours, "plain": lambda: list(map(program, chunks))}
    ways |= {"threads": threaded} if is_cpu() else {}
    found = dict(zip(ways, side_by_side(list(ways.values()), 5, warm=False)))
    return found | {"compiling": first - found["ours"]}


def _mean_step(problem, method, n, n_steps, *others):
    """Our mean step, without the start and the end of the run. Each of `others` makes a function to time beside it."""
    solve = functools.partial(mcbo.minimize, problem, method=method, n_agents=n)
    functions = [functools.partial(solve, n_steps=count) for count in (n_steps, 0)]
    first = seconds(functions[0])
    functions += [make(solve) for make in others]
    whole, ends, *theirs = side_by_side(functions, 2 if first > 5 and is_cpu() else 5, warm=False)
    return {"ours": (whole - ends) / n_steps, "compiling": first - whole}, theirs


def published_step(problem, method, n, n_steps):
    """Seconds a step. Plain JAX starts from the middle of our run, since its work is the same at any step."""
    # A part of the weights is enough to choose among the forms. An accelerator takes several steps in one call.
    part, repeats = min(n, 2 ** int(np.log2((2**29 if is_cpu() else 2**33) / n))), 1 if is_cpu() else 10
    blocks = [size for size in ((16, 64, 256, 512, 1024) if is_cpu() else (128, 1024, 4096)) if size <= part]
    is_whole = n <= _MOST_FOR_A_WHOLE_STEP

    def best_plain(solve):
        middle, parts = solve(n_steps=n_steps // 2), {}
        for block in blocks:
            for transposed in (False, True):
                form = functools.partial(
                    plain.consensus, alpha=method.alpha, block=block, transposed=transposed
                )
                parts[block, transposed] = functools.partial(
                    jax.jit(form), middle.x, middle.fun, middle.weights[:part]
                )
        block, transposed = best = list(parts)[side_by_side(list(parts.values()), 2).argmin()]
        if not is_whole:
            return parts[best]
        options = {"block": block, "transposed": transposed, **plain_options(method)}
        step = plain.make_step(problem.fun, *box_of(problem), middle.weights, **options)
        operands = (middle.x, middle.fun), jax.random.split(jax.random.key(0), repeats)
        steps = jax.jit(functools.partial(jax.lax.scan, step)).lower(*operands).compile()
        return functools.partial(steps, *operands)

    found, (theirs,) = _mean_step(problem, method, n, n_steps, best_plain)
    return found | {"plain": theirs / repeats if is_whole else theirs * n / part}


def default_step(n):
    """Seconds a step, over enough steps to hold several reviews."""
    return _mean_step(DTLZ1, None, n, 30 if is_cpu() else 300)[0]


def peer_steps(library, n):
    """Seconds a step of each of a library's two methods, or None where it runs out of memory."""
    module = importlib.import_module(f"benchmarks.peers.{library}")
    return {"peers": {name: module.dtlz1_step_time(name, n, len(DTLZ1.lower)) for name in ("RVEA", "NSGA3")}}


ROWS = {  # the label in the manual, the function, and its arguments. The most telling come first
    "bandwidth": ("memory bandwidth", bandwidth),
    "p1_runs": ("Problem 1, N = 100, 1,000 runs", many_runs, P1, mcbo.MCBO(), 100, 1000, (1, 5, 20, 50, 100)),
    "uf7_65536": ("a step on UF7, N = 65,536", published_step, UF7, GREEDY, 65_536, 100),
    "uf7_million": ("a step on UF7, N = 10^6", published_step, UF7, GREEDY, 10**6, 10),
    "default_1024": ("a step of `AutoMCBO` on DTLZ1, N = 1,024", default_step, 1024),
    "default_32768": ("a step of `AutoMCBO` on DTLZ1, N = 32,768", default_step, 32_768),
    "uf7_runs": ("UF7, N = 300, 50 runs", many_runs, UF7, GREEDY, 300, 50, (1, 2, 5, 10)),
    "uf7_4096": ("a step on UF7, N = 4,096", published_step, UF7, GREEDY, 4096, 100),
    "flat_4096": ("a step on UF7, N = 4,096, alpha = 1", published_step, UF7, FLAT, 4096, 100),
    "dtlz2_65536": ("a step on DTLZ2, N = 65,536", published_step, DTLZ2, GREEDY, 65_536, 100),
    "cuda_moea_1024": ("a step of CUDA-MOEA on DTLZ1, N = 1,024", peer_steps, "cuda_moea", 1024),
    "cuda_moea_32768": ("a step of CUDA-MOEA on DTLZ1, N = 32,768", peer_steps, "cuda_moea", 32_768),
    "evomo_1024": ("a step of EvoMO on DTLZ1, N = 1,024", peer_steps, "evomo", 1024),
    "evomo_32768": ("a step of EvoMO on DTLZ1, N = 32,768", peer_steps, "evomo", 32_768),
}


def can_run(row, on_cpu):
    """A peer must be installed. On a CPU, CUDA-MOEA cannot run, and EvoMO's large tables would fill the memory."""
    _, function, *arguments = ROWS[row]
    if function is not peer_steps:
        return True
    return importlib.util.find_spec(arguments[0]) is not None and (not on_cpu or row == "evomo_1024")


@section(list(ROWS), timed=True)
def device(row):
    """One row."""
    if os.environ.get("STORE_THE_TABLE"):
        streaming._MOST_REDUCED_VARIABLES = 0
    _, function, *arguments = ROWS[row]
    return function(*arguments)
