"""What a step asks of a GPU: kernel launches, waits for the host, and memory. These are counts, not times.

XLA compiles for an H100 with no GPU present. In the compiled text, a fusion, custom call, sort or copy is a launch.
A loop of known length multiplies its body. Any other loop is a wait, because the host reads its condition, and
counts for one trip. A conditional counts as its dearest branch. It is a wait if it holds a loop or a call of a
library, which can keep it out of a CUDA graph.
"""

import functools
import importlib.util
import json
import math
import os
import re
import sys
from typing import NamedTuple

import jax
import numpy as np

import mcbo_jax as mcbo
from benchmarks.harness.measure import last_lines
from benchmarks.harness.section import section

# The Makefile puts JAX's CUDA plugin and the CUDA compiler here, since they would slow the start of every process.
TOOLS = os.path.join(sys.prefix, "count")
# The figures are those of xla/backends/gpu/target_config/specs/h100_sxm.txtpb in openxla/xla. Without the versions,
# XLA takes the driver for an old one and keeps conditionals out of CUDA graphs. With a version of CUB, a long sort
# would need a real device to compile.
H100 = """
gpu_device_info {
  name: "NVIDIA H100 80GB HBM3" device_vendor: "NVIDIA Corporation" device_address_bits: 64
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  l2_cache_size: 52428800 device_memory_size: 84942979072 memory_bandwidth: 3352320000000
  driver_version: "13.0.0" runtime_version: "13.0.0" compile_time_toolkit_version: "13.0.0" dnn_version: "9.19.0"
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 19 } device_description_str: "NVIDIA H100 80GB HBM3"
"""
STEPS = 1000


class Solve(NamedTuple):
    """A solve of m squared distances."""

    method: mcbo.Method
    n: int
    m: int = 2
    d: int = 10
    n_runs: int | None = None
    noisy: bool = False
    n_inequalities: int = 0

    @property
    def centres(self):
        return np.eye(self.m, self.d, dtype=np.float32)

    @property
    def problem(self):
        def fun(x, *rest):
            f = ((x - rest[-1]) ** 2).sum(axis=1)
            f += jax.random.normal(rest[0], f.shape) if self.noisy else 0
            return mcbo.Evaluation(f, x[: self.n_inequalities] - 0.5) if self.n_inequalities else f

        return mcbo.Problem(fun, [-2] * self.d, 2, noisy=self.noisy)


AUTO, PAPER = mcbo.AutoMCBO(), mcbo.MCBO()
CASES = {
    "`AutoMCBO`, N = 100, m = 2": Solve(AUTO, 100),
    "`AutoMCBO`, N = 100, m = 3": Solve(AUTO, 100, 3),
    "`AutoMCBO`, N = 10^6, m = 2": Solve(AUTO, 10**6),
    "`AutoMCBO`, N = 10^6, m = 3": Solve(AUTO, 10**6, 3),
    "5 inequalities, N = 100, m = 2": Solve(AUTO, 100, n_inequalities=5),
    "noisy, N = 100, m = 2": Solve(AUTO, 100, noisy=True),
    "noisy, N = 100, m = 2, d = 353": Solve(AUTO, 100, d=353, noisy=True),
    "noisy, N = 4,096, m = 3, d = 353": Solve(AUTO, 4096, 3, 353, noisy=True),
    "`MCBO`, N = 100, m = 2": Solve(PAPER, 100),
    "`MCBO`, 1,000 runs, N = 100, d = 2": Solve(PAPER, 100, d=2, n_runs=1000),
    "`MCBO`, N = 4,096, m = 2": Solve(PAPER, 4096),
    "`MCBO`, N = 65,536, m = 2": Solve(PAPER, 65_536),
    "`MCBO`, N = 10^6, m = 2": Solve(PAPER, 10**6),
}


class Cost(NamedTuple):
    launches: float = 0
    waits: float = 0
    written: float = 0  # bytes
    largest: float = 0  # the bytes of the largest array that is written
    needs_host: bool = False  # whether it holds a loop or a call of a library
    has_block: bool = False  # whether it holds a block of ten steps

    def times(self, trips):
        return self._replace(
            launches=trips * self.launches, waits=trips * self.waits, written=trips * self.written
        )


def total(costs):
    return Cost(*np.sum(costs, axis=0)[:3], *np.max(costs, axis=0)[3:])


def array_bytes(shapes):
    """Of each array in a text such as `(f32[8,3]{1,0}, pred[])`."""
    return [
        int(bits or 8) // 8 * math.prod(int(size) for size in sizes.split(",") if size)
        for bits, sizes in re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    ]


def count(text, blocks=1):
    """Of a compiled module. Its outermost loop over blocks of steps makes `blocks` trips, if its length is an input."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))
    entry = re.search(r"^ENTRY (%\S+)", text, re.MULTILINE)[1]

    def called(line, *keys):
        lists = [found for key in keys for found in re.findall(rf"{key}=(\{{.*?\}}|%[\w.-]+)", line)]
        return [cost(name) for found in lists for name in re.findall(r"%[\w.-]+", found)]

    def of(line, outermost):
        shapes, operation = re.search(r" = (.*?) ([a-z][a-z-]*)\(|$", line).groups()
        match operation:
            case "fusion" | "custom-call" | "sort" | "copy":
                sizes = array_bytes(shapes)
                return Cost(1, 0, sum(sizes), max(sizes, default=0), operation == "custom-call")
            case "call" | "async-start":
                return called(line, "to_apply", "calls")[0]
            case "while":
                body, condition = called(line, "body", "condition")
                if known := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                    return body.times(int(known[1]))._replace(needs_host=True, has_block=known[1] == "10")
                trip = total([body, condition, Cost(waits=1, needs_host=True)])
                return trip.times(blocks if outermost and body.has_block else 1)._replace(has_block=False)
            case "conditional":
                branches = called(line, "branch_computations", "true_computation", "false_computation")
                dearest = Cost(*np.max(branches, axis=0))
                return dearest._replace(waits=dearest.waits + dearest.needs_host, has_block=False)
        return Cost()

    @functools.cache
    def cost(name):
        return total([of(line, name == entry) for line in bodies[name].splitlines()])

    return cost(entry)


def with_an_absent_h100(code):
    """The JSON that this code prints last, in a new process that can compile for an H100."""
    start = f"""
import sys
sys.path.append({TOOLS!r})  # JAX registers the plugin's linear algebra as it is imported
from benchmarks.sections.launches import *
load_the_compiler()
"""
    return json.loads(last_lines(start + code, 1)[0])


def load_the_compiler():
    """Before JAX looks for its devices."""
    nvcc = importlib.util.find_spec("nvidia") and importlib.util.find_spec("nvidia.cuda_nvcc")
    if not nvcc:
        raise SystemExit(f"This needs the CUDA compiler in {TOOLS}. Use `make figures` or `make test-h100`.")
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={nvcc.submodule_search_locations[0]}"
    jax.config.update("jax_platforms", "cpu")
    jax.devices()


@functools.cache
def h100():
    from jax.experimental.topologies import get_topology_desc

    return get_topology_desc("t", "cuda", target_config=H100, topology="1x1x1").devices[0]


def compiled_for_h100(function, *operands):
    place = jax.sharding.SingleDeviceSharding(h100())
    forms = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place), operands)
    return jax.jit(function).lower(*forms).compile()


def under_jit(solve):
    def one(centres):
        sizes = {"n_agents": solve.n, "n_steps": STEPS}
        return mcbo.minimize(solve.problem, method=solve.method, args=(centres,), **sizes).fun

    if solve.n_runs is None:
        return compiled_for_h100(one, solve.centres)
    return compiled_for_h100(jax.vmap(one), np.tile(solve.centres, (solve.n_runs, 1, 1)))


def job_of(solve):
    from mcbo_jax.api.build import build
    from mcbo_jax.api.entry import Place
    from mcbo_jax.run.job import Controls

    place = Place(True, True, None, None)
    return build(solve.problem, Controls(), place, solve.method, solve.n, (solve.centres,))


def plain(solve):
    """The loop of a plain call, whose bounds are inputs."""
    from mcbo_jax.kernel import loop, step
    from mcbo_jax.kernel.batching import Batching
    from mcbo_jax.kernel.state import new_runs
    from mcbo_jax.run.chunks import for_each_run

    job, number, lift = job_of(solve), np.int32(0), Batching(width=solve.n_runs).lift
    setup = job.setup._replace(method=for_each_run(job.setup.method, solve.n_runs))
    runs = new_runs(job.key, solve.n_runs and np.arange(solve.n_runs))
    state = jax.eval_shape(lift(functools.partial(step.start, job.plan)), setup, runs)[0]
    advance = lift(functools.partial(loop.advance, loop.PieceShape(), job.plan))
    return compiled_for_h100(advance, setup, state, loop.Piece(number, number, number))


def figures(program):
    cost, sizes = count(program.as_text(), STEPS // 10).times(1 / STEPS), program.memory_analysis()
    needed = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    return {**dict(zip(Cost._fields, map(float, cost[:4]))), "GiB": needed / 2**30}


@section(list(CASES), batch=1)
def launches(case):
    """For a step of a solve on m squared distances: under the caller's jit, and in a plain call."""
    return with_an_absent_h100(f"""
solve = CASES[{case!r}]
print(json.dumps({{"jit": figures(under_jit(solve)), "plain": figures(plain(solve))}}))
""")
