import dataclasses
import io
import json
import os
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LOWER, UPPER, assert_identical, b_host, b_rows
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbo_jax as mcbo
from mcbo_jax import MCBO, load, minimize, save
from mcbo_jax.kernel.state import State
from mcbo_jax.results.snapshot import Identity, Snapshot
from mcbo_jax.storage import files, schema

DATA = Path(__file__).parents[1] / "data"
SMALL = {"method": MCBO(), "n_agents": 10, "n_steps": 6, "host": True}


def pair(x, t):
    return jnp.array([jnp.sum(x**2), jnp.sum((x - t) ** 2)])


@pytest.mark.parametrize("version", [1, 2])
def test_earlier_files_of_a_jax_objective_go_on_with_that_objective_alone(tmp_path, version):
    run, swept = tmp_path / "run.npz", tmp_path / "sweep.npz"
    run.write_bytes((DATA / f"v{version}_traced.npz").read_bytes())
    swept.write_bytes((DATA / f"v{version}_traced_sweep.npz").read_bytes())
    old, options = load(run), {"args": (1.0,), "n_agents": 10}
    with pytest.raises(ValueError, match="a closure"):
        minimize(lambda x, t: pair(x, t + 0.1), LOWER, UPPER, checkpoint=run, **options)
    new = minimize(pair, LOWER, UPPER, checkpoint=run, n_steps=30, **options)
    assert new.n_evals == 310
    assert (new.fun.min(axis=0) < old.fun.min(axis=0)).all()
    problem = mcbo.Problem(pair, LOWER, UPPER)
    again = mcbo.sweep(
        problem, {"sigma": [1, 4]}, method=MCBO(), n_runs=2, n_steps=4, checkpoint=swept, **options
    )
    np.testing.assert_array_equal(again.x, load(DATA / f"v{version}_traced_sweep.npz").x)


def test_a_version_2_file_between_ask_and_tell_takes_its_answers():
    solver, state = (
        mcbo.Solver(mcbo.Problem(None, LOWER, UPPER), n_agents=10),
        load(DATA / "v2_asked.npz").state,
    )
    x = solver.ask(state)[0]
    np.testing.assert_array_equal(x, state.asked)
    result = solver.result(solver.tell(state, b_rows(x)))
    assert result.n_evals == 40
    np.testing.assert_array_equal(result.fun, b_rows(result.x))


def test_the_schema_covers_every_field():
    def fields(cls):
        return list(getattr(cls, "_fields", None) or [field.name for field in dataclasses.fields(cls)])

    of_a_run = ["asked", "queue", "ledger", "paid", "state.widths"]
    of_a_run += [f"state.{name}" for name in fields(State)] + [
        f"identity.{name}" for name in fields(Identity)
    ]
    assert fields(Snapshot) == ["state", "identity", *of_a_run[:4]]
    for record in schema.RECORDS.values():
        assert sorted(record.attributes.values()) == sorted(
            of_a_run if record.cls is Snapshot else fields(record.cls)
        )


def test_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    result = minimize(b_host, LOWER, UPPER, checkpoint="~/run.npz", **SMALL)
    assert [path.name for path in tmp_path.iterdir()] == ["run.npz"]
    assert_identical(load("~/run.npz"), result)


def test_the_mode_stays_and_a_rename_that_fails_does_not_end_the_run(tmp_path, monkeypatch):
    path, replace, refusals = tmp_path / "run.npz", os.replace, []
    minimize(b_host, LOWER, UPPER, checkpoint=path, **{**SMALL, "n_steps": 1})
    path.chmod(0o600)

    def busy(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(files.os, "replace", busy)
    monkeypatch.setattr(files, "_RETRY_SECONDS", (0, 0))
    refusals.append(PermissionError("in use"))
    minimize(b_host, LOWER, UPPER, checkpoint=path, **{**SMALL, "n_steps": 3})
    refusals.extend([PermissionError("in use")] * 4)
    with pytest.warns(UserWarning, match="The run goes on"):
        minimize(b_host, LOWER, UPPER, checkpoint=path, **SMALL)
    assert (load(path).n_steps, path.stat().st_mode & 0o777) == (6, 0o600)


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "damaged.npz"
    space = {"v": mcbo.Real(-2, 2, shape=3), "how": mcbo.Choice(["a", None])}
    result = minimize(
        lambda x: (b_host(x["v"]), str(x["how"])), space, has_aux=True, keep=True, names=["p", "q"], **SMALL
    )
    save(path, result)
    return path, path.read_bytes(), result


def opened(path, content):
    """The result, or None after an error that names the file, within a few megabytes."""
    path.write_bytes(content)
    tracemalloc.start()
    try:
        return load(path)
    except ValueError as error:
        assert path.name in str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 2**24


def with_tree(content, text, resealed):
    buffer, changed = io.BytesIO(), {"tree.npy": np.frombuffer(text.encode(), np.uint8)}
    changed |= {"tree_crc.npy": np.uint32(zlib.crc32(text.encode()))} if resealed else {}
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer, "w") as new:
        for name in old.namelist():
            with new.open(name, "w") as member:
                np.save(member, changed[name]) if name in changed else member.write(old.read(name))
    return buffer.getvalue()


@settings(max_examples=150)
@given(st.floats(0, 1), st.binary(max_size=8), st.booleans())
def test_a_cut_or_corrupted_file_is_the_result_or_an_error(good, place, noise, cut):
    path, content, result = good
    start = int(place * (len(content) - 1))
    found = opened(path, content[:start] + noise + (b"" if cut else content[start + len(noise) :]))
    if found is not None:
        assert_identical(found, result)


JUNK = st.sampled_from(
    [
        None,
        -1,
        10**30,
        "x",
        [],
        {},
        {"is": "array", "index": 0},
        {"class": "run", "keys": [], "items": []},
        0.5,
    ]
)


@settings(max_examples=150)
@given(
    st.lists(st.integers(0, 99), min_size=1, max_size=7),
    JUNK,
    st.sampled_from(["kept", "resealed", "version 2"]),
)
def test_a_changed_tree_is_a_result_or_an_error(good, way, junk, seal):
    path, content, result = good
    content = (DATA / "v2_auto.npz").read_bytes() if seal == "version 2" else content
    node = tree = json.loads(np.load(io.BytesIO(content))["tree"].tobytes())
    for turn in way:
        if isinstance(node, dict | list) and node:
            parent, key = node, list(node)[turn % len(node)] if isinstance(node, dict) else turn % len(node)
            node = parent[key]
    parent[key] = junk
    found = opened(path, with_tree(content, json.dumps(tree), seal == "resealed"))
    if found is not None and seal == "kept":
        assert_identical(found, result)
    elif found is not None:  # nothing tells a forged tree from a true one, but it must be a whole result
        assert len(found.table()) > 2
        assert "points" in repr(found)


def test_a_tree_that_is_nested_without_end(good):
    path, content, _ = good
    assert opened(path, with_tree(content, "[" * 10**5 + "]" * 10**5, True)) is None
