"""Finding the cases that are due, and measuring them in processes of their own."""

import json
import math
import os
import queue
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from . import results
from .fingerprint import fingerprint
from .measure import ROOT

# A GPU is shared with PyTorch and with children.
ENVIRONMENT = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "MPLBACKEND": "Agg", **os.environ}


class Machine(NamedTuple):
    device: str
    cores: int
    jax: str

    def __str__(self):
        return f"{self.device}, {self.cores} cores, JAX {self.jax}"


def this_machine():
    """A child asks, since a TPU serves one process at a time."""
    code = "import jax; print(jax.devices()[0].device_kind, jax.__version__, sep='\\n')"
    said = subprocess.check_output([sys.executable, "-c", code], env=ENVIRONMENT, text=True)
    device, version = said.splitlines()[-2:]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return Machine(device, cores, version)


def due(section, machine, folder=results.FOLDER):
    """The cases that have no result from this code on this kind of device."""
    stored, code = results.load(section.name, folder), fingerprint(section)
    done = {c for c, r in stored.items() if r["code"] == code and r["machine"].startswith(machine.device)}
    return [case for case in section.cases if case not in done]


def expire(section, folder=results.FOLDER):
    """Its results stand until new ones replace them, and are due until then, also after an interruption."""
    if stored := results.load(section.name, folder):
        results.save(section.name, {case: record | {"code": ""} for case, record in stored.items()}, folder)


def renew(sections, machine, folder=results.FOLDER):
    """Measure what is due, and store each case as it ends. It returns the sections that failed."""
    codes, lock = {section.name: fingerprint(section) for section in sections}, threading.Lock()

    def store(section, case, value, seconds):
        record = {"value": value, "code": codes[section.name], "machine": str(machine), "seconds": seconds}
        with lock:
            stored = results.load(section.name, folder) | {case: record}
            results.save(section.name, {c: stored[c] for c in section.cases if c in stored}, folder)

    return measure([(section, due(section, machine, folder)) for section in sections], machine, store)


def measure(work, machine, receive):
    """`work` has pairs of a section and cases. Those that are not timed run first, one on each core."""
    free, count = queue.SimpleQueue(), machine.cores if machine.device == "cpu" else 1
    for core in range(count):
        free.put(str(core) if count > 1 else "")

    def on_a_free_core(section, cases):
        core = free.get()
        try:
            return in_a_worker(section, cases, core, receive)
        finally:
            free.put(core)

    batches = [(section, batch) for section, cases in work for batch in _batches(cases, section.batch)]
    shared, alone = ([job for job in batches if job[0].timed == timed] for timed in (False, True))
    with ThreadPoolExecutor(count) as pool:
        outcomes = list(pool.map(lambda job: on_a_free_core(*job), shared))
    outcomes += [in_a_worker(*job, "", receive) for job in alone]
    return sorted({section.name for (section, _), is_done in zip(shared + alone, outcomes) if not is_done})


def _batches(cases, most):
    size = math.ceil(len(cases) / math.ceil(len(cases) / most)) if cases else 1
    return [cases[i : i + size] for i in range(0, len(cases), size)]


def in_a_worker(section, cases, core, receive, env=ENVIRONMENT, limit=threading.TIMEOUT_MAX):
    """Whether one new process measured them all. It is killed after `limit` seconds."""
    arguments = [section.measure.__module__, section.name, core, *cases]
    command = [sys.executable, "-m", "benchmarks.harness.worker", *arguments]
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        with subprocess.Popen(command, cwd=ROOT, env=env, stdout=subprocess.PIPE, stderr=log) as child:
            timer = threading.Timer(limit, child.kill)
            timer.daemon = True
            timer.start()
            for case, value, seconds in map(json.loads, child.stdout):
                receive(section, case, value, seconds)
                print(f"{section.name}, {case}: {seconds:.0f} s", flush=True)
        timer.cancel()
        if child.returncode:
            log.seek(0)
            print(f"{section.name} failed with code {child.returncode}:\n{log.read()[-2000:]}", flush=True)
    return child.returncode == 0
