"""Timing and memory."""

import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

ROOT = Path(__file__).parents[2]
PICTURES = ROOT / "docs" / "figures"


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


def last_lines(code, count, cache=None):
    """What a script prints last, in a new process that has no compilation cache but the one that is given."""
    env = {name: value for name, value in os.environ.items() if "_CACHE_" not in name}
    if cache is not None:
        env["MCBO_JAX_CACHE"] = cache
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=env, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True)
    return done.stdout.splitlines()[-count:]


def in_new_process(code, peak=False, cache=None):
    """The numbers on a script's last line; with `peak`, followed by its peak resident memory in GiB (Linux)."""
    lines = last_lines(code + _PEAK * peak, 1 + peak, cache)
    return [float(word) for line in lines for word in line.split()]
