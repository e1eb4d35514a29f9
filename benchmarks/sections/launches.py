"""What a step asks of a GPU: kernel launches, and waits for the host. These are counts, not times.

XLA compiles for an A100 with no GPU present. In the compiled text, a fusion, custom
call, sort or copy is a launch. A loop of known length multiplies its body. Any other loop is a wait, because the host
reads its condition, and counts for one trip. A conditional counts as its dearest branch, and as a wait if it holds
a loop.
"""

import functools
import importlib.util
import os
import re
import sys
from typing import NamedTuple

import jax
import numpy as np

import mcbo_jax as mcbo
from benchmarks.harness.measure import in_new_process
from benchmarks.harness.section import section

# `make figures` puts the extra `count` here, since its plugin would slow the start of every other process.
TOOLS = os.path.join(sys.prefix, "count")
A100 = """
gpu_device_info {
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41 cuda_compute_capability { major: 8 }
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  l2_cache_size: 41943040 device_memory_size: 85100068864 memory_bandwidth: 2039040000000
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } device_description_str: "NVIDIA A100-SXM4-80GB"
"""
STEPS = 1000
CASES = {  # the method, N, m, d, and whether there is noise
    "`AutoMCBO`, N = 100, m = 2": (mcbo.AutoMCBO(), 100, 2),
    "`AutoMCBO`, N = 100, m = 3": (mcbo.AutoMCBO(), 100, 3),
    "`AutoMCBO`, N = 10^6, m = 2": (mcbo.AutoMCBO(), 10**6, 2),
    "`AutoMCBO`, N = 10^6, m = 3": (mcbo.AutoMCBO(), 10**6, 3),
    "`MCBO`, N = 100, m = 2": (mcbo.MCBO(), 100, 2),
    "`MCBO`, N = 65,536, m = 2": (mcbo.MCBO(), 65_536, 2),
    "noisy, N = 100, m = 2": (None, 100, 2, 10, True),
    "noisy, N = 100, m = 2, d = 353": (None, 100, 2, 353, True),
    "noisy, N = 4,096, m = 3, d = 353": (None, 4096, 3, 353, True),
}


class Cost(NamedTuple):
    launches: float = 0
    waits: float = 0
    loops: bool = False
    blocked: bool = False  # whether it holds a block of ten steps


def count(text, blocks=1):
    """Of a compiled module. Its outermost loop over blocks of steps makes `blocks` trips, if its length is an input."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def called(line, *keys):
        names = [
            name
            for key in keys
            for found in re.findall(rf"{key}=(\{{.*?\}}|%[\w.-]+)", line)
            for name in re.findall(r"%[\w.-]+", found)
        ]
        return [cost(name) for name in names]

    entry = re.search(r"^ENTRY (%\S+)", text, re.MULTILINE)[1]

    def of(line, outermost):
        match (re.search(r" = .*? ([a-z][a-z-]*)\(", line) or [None, None])[1]:
            case "fusion" | "custom-call" | "sort" | "copy":
                return Cost(1)
            case "call" | "async-start":
                return called(line, "to_apply", "calls")[0]
            case "while":
                (body, condition), known = (
                    called(line, "body", "condition"),
                    re.search(r'known_trip_count":\{"n":"(\d+)', line),
                )
                if known:
                    return Cost(
                        int(known[1]) * body.launches, int(known[1]) * body.waits, True, known[1] == "10"
                    )
                trips = blocks if outermost and body.blocked else 1
                return Cost(trips * (body.launches + condition.launches), trips * (body.waits + 1), True)
            case "conditional":
                launches, waits, loops, _ = np.max(
                    called(line, "branch_computations", "true_computation", "false_computation"), axis=0
                )
                return Cost(launches, waits + loops, bool(loops))
        return Cost()

    @functools.cache
    def cost(name):
        launches, waits, loops, blocked = np.sum(
            [of(line, name == entry) for line in bodies[name].splitlines()], axis=0
        )
        return Cost(launches, waits, bool(loops), bool(blocked))

    return cost(entry)


def load_the_compiler():
    """Before JAX looks for its devices."""
    nvcc = importlib.util.find_spec("nvidia") and importlib.util.find_spec("nvidia.cuda_nvcc")
    if not nvcc:
        raise SystemExit('This needs the CUDA compiler. Use `make figures`, or pip install ".[count]".')
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={nvcc.submodule_search_locations[0]}"
    jax.config.update("jax_platforms", "cpu")
    jax.devices()


def on_a100(tree):
    from jax.experimental.topologies import get_topology_desc

    place = jax.sharding.SingleDeviceSharding(
        get_topology_desc("t", "cuda", target_config=A100, topology="1x1x1").devices[0]
    )
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place), tree)


def distances(x, centres):
    return ((x - centres) ** 2).sum(axis=1)


def noisy_distances(x, key, centres):
    return distances(x, centres) + jax.random.normal(key, centres.shape[:1])


def under_jit(problem, method, n, centres):
    def solve(centres):
        return mcbo.minimize(problem, method=method, n_agents=n, n_steps=STEPS, args=(centres,)).fun

    return jax.jit(solve).lower(on_a100(centres)).compile()


def plain(problem, method, n, centres):
    """The loop of a plain call, whose bounds are inputs."""
    from mcbo_jax.api.build import build
    from mcbo_jax.api.entry import Place
    from mcbo_jax.kernel import loop, step
    from mcbo_jax.kernel.state import new_runs
    from mcbo_jax.run.job import Controls

    job, number = (
        build(problem, Controls(), Place(True, True, None, None), method, n, (centres,)),
        np.int32(0),
    )
    state = jax.eval_shape(lambda setup: step.start(job.plan, setup, new_runs(job.key))[0], job.setup)
    operands = on_a100((job.setup, state, loop.Piece(number, number, number)))
    return jax.jit(functools.partial(loop.advance, loop.PieceShape(), job.plan)).lower(*operands).compile()


def figures(method, n, m, d=10, noisy=False):
    """Launches, waits and GiB: under the caller's jit, and without noise as a plain call too."""
    load_the_compiler()
    problem = mcbo.Problem(noisy_distances if noisy else distances, [-2] * d, 2, noisy=noisy)
    for compile_ in [under_jit] if noisy else [under_jit, plain]:
        program = compile_(problem, method, n, np.eye(m, d, dtype=np.float32))
        cost, sizes = count(program.as_text(), STEPS // 10), program.memory_analysis()
        total = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
        yield from (cost.launches / STEPS, cost.waits / STEPS, total / 2**30)


@section(list(CASES), batch=1)
def launches(case):
    """For a step of a solve on m squared distances."""
    code = f"""
import sys
sys.path.append({TOOLS!r})  # JAX registers the plugin's linear algebra as it is imported
from benchmarks.sections.launches import CASES, figures
print(*figures(*CASES[{case!r}]))
"""
    rows = np.reshape(in_new_process(code), (-1, 3))
    return {way: dict(zip(("launches", "waits", "GiB"), row)) for way, row in zip(("jit", "plain"), rows)}
