import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LOWER, UPPER, loopback_only, on_several_devices, python

import mcbo_jax as mcbo
from mcbo_jax import MCBO

pytestmark = pytest.mark.versioned

FOUR_DEVICES = """
import jax
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
from mcbo_jax import *
from helpers import *

def compare(solve, devices=jax.devices()):
    spread, single = solve(devices=devices), solve()
    np.testing.assert_allclose(spread.x, single.x, atol=1e-9, rtol=0)
    np.testing.assert_array_equal(spread.n_evals, single.n_evals)
    print("agrees")

def compare_most(solve, devices=jax.devices()):  # the default method selects, so rounding parts one run in fifty
    pairs = [(solve(key=key, devices=devices), solve(key=key)) for key in range(5)]
    agree = [np.abs(np.asarray(spread.x) - np.asarray(single.x)).max(axis=(-2, -1)) <= 1e-9 for spread, single in pairs]
    assert (np.sum(agree, axis=0) >= 3).all() and all(np.array_equal(a.n_evals, b.n_evals) for a, b in pairs)
    print("agrees")

def rows(x):
    assert len(x) in (4, 13)
    return Evaluation(jax.vmap(b)(x), inequality=x[:, 0] - 0.5)

problem, short = Problem(b, LOWER, UPPER), dict(n_agents=13, n_steps=12)
compare(lambda **on: minimize(rows, LOWER, UPPER, vectorized=True, method=MCBO(repulsion="morse"), **short, **on))
compare_most(lambda **on: minimize(problem, **short, **on))
compare_most(lambda **on: minimize(problem, n_runs=5, **short, **on), jax.devices()[1:])
compare(lambda **on: minimize(problem, method=MCBO(), n_agents=2001, n_steps=3, **on))
compare(lambda **on: jax.jit(lambda: minimize(problem, method=MCBO(), n_runs=7, **short, **on))())
compare(lambda **on: sweep(problem, {"sigma": [1, 2, 3]}, method=MCBO(), n_runs=3, **short, **on))

def slope(**on):
    loss = lambda t: minimize(lambda x: b(x - t), LOWER, UPPER, method=MCBO(), n_steps=300, **on).x.mean()
    return jax.grad(loss)(0.1)
assert abs(slope(devices=jax.devices()[2:]) - 1) < 0.05
"""


@pytest.mark.long
@on_several_devices
def test_four_devices_agree_with_one(child_env):
    assert python(FOUR_DEVICES, child_env).count("agrees") == 6


OWN_MESH = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import jax.numpy as jnp, numpy as np
from jax.sharding import NamedSharding, PartitionSpec as P
from mcbo_jax import MCBO, minimize

# The Pareto set runs from 0 to t, and the best of the first objective is at t.
fun = lambda x, t: jnp.stack([((x - t) ** 2).sum(), (x**2).sum()])
def end(t, method=MCBO(), closed=False):
    form = dict(fun=lambda x: fun(x, t)) if closed else dict(fun=fun, args=(t,))
    found = minimize(lower=[-2.0, -2.0], upper=2.0, method=method, n_agents=20, n_steps=300, **form)
    return found.x[jnp.argmin(found.fun[:, 0])].mean()

def check(found, expected):
    np.testing.assert_allclose(found, expected, atol=0.05)
    print("agrees")

mesh, t = jax.make_mesh((2,), ("p",)), jnp.array([0.4, 0.8, -1.2, 1.6])
spread = jax.device_put(t, NamedSharding(mesh, P("p")))
each = lambda f, out=P("p"), given=P("p"): jax.shard_map(f, mesh=mesh, in_specs=given, out_specs=out)
total = lambda scale, t: jax.vmap(end)(scale * t).sum()
alone, slope = jax.vmap(end)(t), jax.grad(total)(1.0, t)  # MCBO stops short of the end
assert slope > 0.5
with jax.set_mesh(mesh):
    check(jax.jit(each(jax.vmap(lambda t: end(t, None))))(spread), t)
    check(jax.jit(each(jax.vmap(lambda t: end(t, closed=True))))(spread), alone)
    found = jax.jit(jax.vmap(lambda t: end(t, None)))(spread)
    assert not found.is_fully_replicated
    check(found, t)
    # A parameter that all devices share gets the sum of their gradients, once.
    loss = lambda scale, t: jax.lax.psum(total(scale, t), "p")
    check(jax.jit(jax.grad(each(loss, P(), (P(), P("p")))))(1.0, spread), slope)
"""


@on_several_devices
def test_solves_under_a_users_shard_map_and_explicit_mesh(child_env):
    assert python(OWN_MESH, child_env).count("agrees") == 4


COLUMNS = """
import sys, jax
jax.config.update("jax_num_cpu_devices", 4)
from mcbo_jax import *
from helpers import *

def solve(count, d=2048, **options):
    fun = lambda x: jnp.stack([(x**2).mean(), ((x - 1) ** 2).mean()])
    result = minimize(fun, np.zeros(d), 1, n_agents=512, devices=jax.devices()[:count], **options)
    x = np.asarray(result.x)
    np.testing.assert_allclose(result.fun, np.stack([(x**2).mean(1), ((x - 1) ** 2).mean(1)], 1), rtol=1e-4)
    return result

first = solve(4, n_steps=5, checkpoint=sys.argv[1])
assert {shard.data.shape for shard in first.state.state.memory.archive.members.x.addressable_shards} == {(1024, 512)}
batch = dict(method=MCBO(batch_size=50), d=2050)  # four devices do not divide these columns
short = solve(4, n_steps=2, checkpoint=sys.argv[1] + "2", **batch)
assert not short.x.is_fully_replicated
longer = solve(2, n_steps=4, checkpoint=sys.argv[1] + "2", **batch)
np.testing.assert_allclose(longer.x, solve(1, n_steps=4, **batch).x, atol=5e-3)
"""


@on_several_devices
def test_devices_share_the_columns_and_a_checkpoint_goes_on_with_fewer(child_env, tmp_path):
    python(COLUMNS, child_env, tmp_path / "run.npz")


WORKER = """
import sys, jax
rank, port, folder, steps = int(sys.argv[1]), sys.argv[2], sys.argv[3], int(sys.argv[4])
address = "127.0.0.1:" + port
jax.distributed.initialize(address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address)
from mcbo_jax import *
from mcbo_jax.storage import resume
from helpers import *
write = resume.save
def save_once(path, result):
    assert rank == 0
    write(path, result)
resume.save = save_once
problem, options = Problem(b, LOWER, UPPER), dict(method=MCBO(), n_agents=11, devices=jax.devices())
resumed = minimize(problem, n_steps=steps, checkpoint=folder + "/run.npz", **options)
assert_identical(resumed.x, minimize(problem, n_steps=steps, **options).x)
grid = dict(problem=problem, grid={"sigma": [1, 2]}, n_runs=50, n_steps=5)
spread = sweep(**grid, checkpoint=folder + "/sweep.npz", **options)
np.testing.assert_allclose(spread.x, sweep(**grid, **{**options, "devices": None}).x, atol=1e-4)
wide = dict(options, n_agents=512, method=MCBO(batch_size=20), checkpoint=folder + "/wide.npz")
for k in (1, 2):
    shared = minimize(lambda x: b(x[:3]), np.zeros(2048), 1, n_steps=k, **wide)
    jax.experimental.multihost_utils.sync_global_devices("saved")
np.testing.assert_allclose(shared.fun, b_rows(np.asarray(shared.x)[:, :3]), rtol=1e-4, atol=1e-6)
print(resumed.n_steps, float(np.sum(resumed.x)))
"""

LAUNCHER = """
import os, subprocess, sys, time
import mcbo_jax
worker, folder = sys.argv[1:]
def launch(port, steps):
    command = [sys.executable, "-c", worker]
    return [subprocess.Popen([*command, str(rank), port, folder, str(steps)], stdout=subprocess.PIPE, text=True)
            for rank in (0, 1)]
first, second = [], []
try:
    first = launch("7101", 10**9)
    while not os.path.exists(folder + "/run.npz"):
        assert all(child.poll() is None for child in first)
        time.sleep(0.05)
    time.sleep(1.2)
    first[1].kill()
    time.sleep(0.3)
    first[0].kill()  # as a scheduler does once a task has died
    first[0].wait()
    steps = int(mcbo_jax.load(folder + "/run.npz").n_steps) + 50
    second = launch("7102", steps)
    ends = [child.communicate(timeout=900)[0].splitlines()[-1] for child in second]
    assert [child.returncode for child in second] == [0, 0]
    assert ends[0] == ends[1] and ends[0].split()[0] == str(steps)
    print("same")
finally:
    for child in first + second:
        child.kill()
"""


@on_several_devices
def test_two_processes_restart_after_a_kill(child_env, tmp_path):
    env = {name: value for name, value in child_env.items() if "proxy" not in name.lower()}
    assert python(LAUNCHER, env, WORKER, tmp_path, prefix=loopback_only()).strip() == "same"


def fun(x, target):
    return jnp.array([jnp.sum(x**2), jnp.sum((x - target) ** 2), jnp.sum((x + 1) ** 2)])


LARGE = 100_000


@pytest.mark.parametrize(
    ("method", "n", "differentiate"),
    [
        (MCBO(), 100, False),
        (MCBO(), LARGE, False),
        (MCBO(batch_size=100), LARGE, False),
        (None, LARGE, False),
        (MCBO(), LARGE, True),
        (None, 100, True),
    ],
    ids=["dense", "pruned", "batch", "auto", "gradient", "auto-gradient"],
)
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators(method, n, differentiate, platform):
    def loss(target):
        return mcbo.minimize(fun, LOWER, UPPER, method=method, n_agents=n, args=(target,)).fun.sum()

    program = jax.jit(jax.grad(loss) if differentiate else loss)
    text = jax.export.export(program, platforms=[platform])(np.float32(1)).mlir_module()
    text = re.sub(r"loc\(.*", "", text)
    assert "callback" not in text
    assert not re.search(r"[<x]f64>", text)
    largest = max(math.prod(map(int, s.split("x"))) for s in set(re.findall(r"tensor<([\dx]+)x[a-z]", text)))
    assert n < largest
    assert n < LARGE or largest < n**2 / 100
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products or platform == "cuda" or (method is None and n == LARGE)  # a GPU's consensus has none
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_a_jax_that_would_crash_on_several_devices_is_refused(child_env):
    code = """
import jax, pytest
jax.config.update("jax_num_cpu_devices", 2)
jax.__version__ = "0.11.2"
from mcbo_jax import MCBO, minimize
from helpers import *
solve = lambda key, **on: minimize(b, LOWER, UPPER, method=MCBO(), n_agents=10, n_steps=1, key=key, **on).x
assert solve(0, devices=jax.devices()[1:]).shape == (10, 3)
with pytest.raises(RuntimeError, match="several devices"):
    solve(0, devices=jax.devices())
mesh, each = jax.make_mesh((2,), ("p",)), jax.sharding.PartitionSpec("p")
with jax.set_mesh(mesh), pytest.raises(RuntimeError, match="several devices"):
    jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=each, out_specs=each)(jax.device_put(np.arange(2), each))
"""
    python(code, child_env)
