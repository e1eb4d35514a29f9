"""One run at a time for each checkpoint, or a warning."""

import errno
import os
import shutil
import sys

import pytest
from helpers import LOWER, UPPER, b_host, python

from mcbo_jax import MCBO, minimize
from mcbo_jax.storage import lock

SMALL = {"host": True, "method": MCBO(), "n_agents": 10, "n_steps": 1}
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has another kind of lock.")
TRY = """
import fcntl, sys
try:
    fcntl.flock(open(sys.argv[1]), fcntl.LOCK_EX | fcntl.LOCK_NB)
except BlockingIOError:
    print("held")
"""


def test_the_lock_holds_when_fun_copies_its_folder(tmp_path):
    seen = []

    def fun(x):
        if not seen:
            shutil.copytree(tmp_path / "run", tmp_path / "backup")
            seen.append(python(TRY, None, tmp_path / "run" / ".run.npz.lock").strip())
        return b_host(x)

    minimize(fun, LOWER, UPPER, checkpoint=tmp_path / "run" / "run.npz", **SMALL)
    assert (seen, os.listdir(tmp_path / "run")) == (["held"], ["run.npz"])


ORPHAN = """
import os, pathlib, signal, sys
from mcbo_jax.storage.lock import locked
path, (gone, alive) = pathlib.Path(sys.argv[1]), os.pipe()
if not (run := os.fork()):
    with locked(path, None):
        if os.fork():
            os.kill(os.getpid(), signal.SIGKILL)
        os.write(alive, str(os.getpid()).encode())
        signal.pause()
os.waitpid(run, 0)
orphan = int(os.read(gone, 20))
try:
    with locked(path, None):
        print("free")
finally:
    os.kill(orphan, signal.SIGKILL)
"""


def test_a_forked_child_of_a_killed_run_blocks_no_one(tmp_path, child_env):
    assert python(ORPHAN, child_env, tmp_path / "run.npz").strip() == "free"


@pytest.mark.parametrize("fault", ["no locks", "a file that is never the same"])
def test_a_lock_that_cannot_be_had_gets_a_warning(fault, tmp_path, monkeypatch):
    def refuse(descriptor):
        raise OSError(errno.ENOLCK, "No locks available")

    if fault == "no locks":
        monkeypatch.setattr(lock, "_lock", refuse)
    else:
        monkeypatch.setattr(os.path, "samestat", lambda *_: False)
    with pytest.warns(UserWarning, match="cannot be locked.*no other run"):
        assert minimize(b_host, LOWER, UPPER, checkpoint=tmp_path / "run.npz", **SMALL).n_evals == 20


def test_the_drafts_of_a_killed_run_are_removed(tmp_path):
    others = {".run[1].npz.old.77.draft", ".other.npz.77.draft"}
    for name in {".run[1].npz.77.draft", *others}:
        (tmp_path / name).touch()
    minimize(b_host, LOWER, UPPER, checkpoint=tmp_path / "run[1].npz", **SMALL)
    assert {path.name for path in tmp_path.iterdir()} == {"run[1].npz", *others}
