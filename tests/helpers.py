"""B is the problem (|x|^2, |x - 1|^2) on [-2, 2]^3."""

import contextlib
import subprocess
import sys
import time
import types
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

LOWER, UPPER = [-2.0] * 3, [2.0] * 3
_S = np.linspace(0, 1, 1000)
FRONT = 3 * np.stack([_S**2, (1 - _S) ** 2], axis=1)

on_several_devices = pytest.mark.skipif(jax.__version__ == "0.11.2", reason="it is refused on this JAX")


def b(x):
    return jnp.array([jnp.sum(x**2), jnp.sum((x - 1) ** 2)])


def b_host(x):
    return np.array([np.sum(x**2), np.sum((x - 1) ** 2)])


def b_rows(x):
    return np.stack([np.sum(x**2, axis=1), np.sum((x - 1) ** 2, axis=1)], axis=1)


def soon(condition, seconds=300):
    """Wait until a condition holds. The limit only ends a test that would hang."""
    end = time.perf_counter() + seconds
    while not condition() and time.perf_counter() < end:
        time.sleep(0.02)
    return condition()


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def hangs_at_the_corner(x, folder):
    """B, whose call at (2, 2, 2) goes on until the folder holds a file "go"."""
    Path(folder, "begun").touch()
    if x.min() == 2:
        Path(folder, "hanging").touch()
        soon(Path(folder, "go").exists)
    return b_host(x)


def under_way(pool):
    """The points of a pool's calls that have not ended, as lists."""
    calls = [worker.call for worker in pool._workers] if hasattr(pool, "_workers") else pool._calls.values()
    return [call.arguments[0].tolist() for call in calls if call is not None]


@contextlib.contextmanager
def clock_that_runs_while(condition):
    """Time limits then depend on what has happened, and not on how busy the machine is.

    The pools' clock stands still, except that it gains a quarter of a second each time it is read while
    `condition(pool)` holds. The context yields the clock's reading as a list, which a test may add to.
    """
    from mcbo_jax.host import calls, loop, pool, processes

    now, pools, make_pool = [0.0], [], calls.make_pool

    def monotonic():
        now[0] += 0.25 * bool(pools and condition(pools[-1]))
        return now[0]

    with contextlib.ExitStack() as patches:
        patches.enter_context(
            mock.patch.object(calls, "make_pool", lambda *a: pools.append(make_pool(*a)) or pools[-1])
        )
        for module in (pool, processes, loop):
            patches.enter_context(
                mock.patch.object(module, "time", types.SimpleNamespace(monotonic=monotonic))
            )
        yield now


def igd(f, front=FRONT):
    return np.linalg.norm(front[:, None] - np.asarray(f, float), axis=2).min(axis=1).mean()


def solved(f, front=FRONT):
    return igd(f, front) < 0.03


def assert_identical(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for left, right in zip(jax.tree.leaves(a), jax.tree.leaves(b)):
        np.testing.assert_array_equal(left, right, strict=True)


def has_nan(tree):
    return any(np.isnan(leaf).any() for leaf in jax.tree.leaves(tree))


def plain_g(f, w, p):
    terms = np.abs(f)
    return (w * terms).max(axis=-1) if p == np.inf else (w * terms**p).sum(axis=-1) ** (1 / p)


def plain_consensus(x, f, weights, alpha, p=np.inf):
    points = []
    for w in weights:
        gap = plain_g(f, w, p) - plain_g(f, w, p).min()
        mass = gap == 0 if alpha == np.inf else np.exp(-alpha * gap)
        points.append(mass @ x / mass.sum())
    return np.array(points)


@contextlib.contextmanager
def compilations():
    """A list that gains an item for each program that is compiled."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def python(code, env, *arguments, prefix=(), timeout=1500):
    done = subprocess.run(
        [*prefix, sys.executable, "-c", code, *map(str, arguments)],
        env=env,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


_CONFINE = """
import fcntl, os, socket, struct, sys
socket.sethostname("localhost")
with socket.socket() as s:  # SIOCSIFFLAGS: bring loopback up
    fcntl.ioctl(s, 0x8914, struct.pack("16sH22x", b"lo", 0x41))
assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == []
os.execvp(sys.argv[1], sys.argv[1:])
"""


def loopback_only():
    """A command prefix for a new network namespace with loopback alone, on a host called localhost."""
    for flags in (["-n", "-u"], ["-r", "-n", "-u"]):
        prefix = ["unshare", *flags, sys.executable, "-c", _CONFINE]
        with contextlib.suppress(OSError):
            if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
                return prefix
    pytest.skip("No network namespace can be made here, and servers must not listen beyond loopback.")
