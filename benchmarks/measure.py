"""Timing, memory and reporting, shared by the benchmarks."""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

HERE = Path(__file__).parent
FIGURES = HERE.parent / "docs" / "figures"


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def side_by_side(functions, repeats=5, warm=True):
    """The least time of each. They take turns, so that a busy spell hits them all."""
    times = [[seconds(function) for function in functions] for _ in range(repeats + warm)]
    return np.min(times[warm:], axis=0)


_PEAK = """
status = dict(line.split(":") for line in open("/proc/self/status"))
print(int(status["VmHWM"].split()[0]) / 2**20)
"""


def in_new_process(code, peak=False, timeout=None, cache=None):
    """The numbers on a script's last line; with `peak`, followed by its peak resident memory in GiB (Linux)."""
    path = os.pathsep.join(filter(None, [str(HERE), str(HERE.parent), os.environ.get("PYTHONPATH")]))
    env = {**os.environ, "PYTHONPATH": path, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    env = {name: value for name, value in env.items() if "_CACHE_" not in name}
    if cache is not None:
        env["MCBO_JAX_CACHE"] = cache
    command = [sys.executable, "-c", code + _PEAK * peak]
    lines = subprocess.run(
        command, env=env, check=True, stdout=subprocess.PIPE, text=True, timeout=timeout
    ).stdout.splitlines()
    return [float(word) for line in lines[-1 - peak :] for word in line.split()]


def recall(path, key, default=None):
    """An entry of a file of scores, which keeps what peers take long to measure."""
    return (json.loads(path.read_text()) if path.exists() else {}).get(key, default)


def record(path, key, value):
    known = (json.loads(path.read_text()) if path.exists() else {}) | {key: value}
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(known.items())]
    draft = path.with_suffix(".tmp")
    draft.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    draft.replace(path)


def remembered(path, key, compute):
    if recall(path, key) is None:
        record(path, key, compute())
    return recall(path, key)


def target(what, value, *, least=None, most=None, note=""):
    met = value >= least if most is None else value <= most
    goal = f">= {least}" if most is None else f"<= {most}"
    print(f"{'met   ' if met else 'MISSED'} {what}: {value:.3g} (target {goal}) {note}", flush=True)


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def main(description, *sections):
    """Run the sections that the command line names, or all of them."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(by_name)}")
    names = parser.parse_args().sections or by_name
    if unknown := set(names) - set(by_name):
        parser.error(f"unknown sections {sorted(unknown)}; choose from {', '.join(by_name)}")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} CPU cores")
    for name in names:
        print(f"\n## {name}: {by_name[name].__doc__}", flush=True)
        by_name[name]()
