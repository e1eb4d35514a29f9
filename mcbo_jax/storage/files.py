"""Results on disk. docs/file-format.md describes the format."""

import contextlib
import dataclasses
import json
import math
import os
import re
import shutil
import time
import zipfile
import zlib
from pathlib import Path
from typing import TypeAlias

import jax
import numpy as np

from mcbo_jax.kernel.answer import Status
from mcbo_jax.results.result import Result
from mcbo_jax.results.snapshot import Snapshot
from mcbo_jax.run import limits
from mcbo_jax.run.machine import host_bytes
from mcbo_jax.storage.schema import FORMAT, VERSION
from mcbo_jax.storage.trees import as_json, from_json
from mcbo_jax.xla.dicts import in_key_order, key_order
from mcbo_jax.xla.tracing import PyTree, flattened, is_traced

FilePath: TypeAlias = str | os.PathLike[str]
_RETRY_SECONDS = (0.02, 0.1, 0.3, 1.0)
_MOST_TREE_BYTES = 2**26


def checkpoint_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, got {path!r:.80}. Pass a Result as resume=.")
    return Path(os.path.abspath(os.path.expanduser(path)))  # a simulator may change the working directory


def save(path: FilePath, result: Result) -> None:
    """Write a result or a sweep to a versioned `.npz` at exactly this path. The old file stays until then.

    Args:
        path: Where to write.
        result: What `minimize`, `sweep` or `Solver.result` returned.

    Raises:
        TypeError: If it is no result, or inside `jit`.
        OSError: If the file cannot be written.

    Examples:
        >>> import mcbo_jax as mcbo
        >>> save("run.npz", mcbo.minimize(mcbo.problems.get("p1"), method=mcbo.MCBO(), n_steps=5))
        >>> int(load("run.npz").n_steps)
        5
    """
    if not isinstance(result, Result):
        raise TypeError(
            f"save(path, result) takes a Result, got {result!r:.80}. For a state, use Solver.result."
        )
    if is_traced(result):
        raise TypeError("A result cannot be saved inside jit, vmap or grad. Return it, and save it outside.")
    arrays: list[np.ndarray] = []
    with jax.transfer_guard("allow"):
        text = json.dumps(as_json(result, arrays)).encode()
    members: dict[str, PyTree] = {f"array_{i}": array for i, array in enumerate(arrays)}
    members |= {"tree": np.frombuffer(text, np.uint8), "tree_crc": np.uint32(zlib.crc32(text))}
    target = Path(os.path.realpath(os.path.expanduser(path)))
    draft = target.with_name(f".{target.name}.{os.getpid()}.draft")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist. Make it, or pass another path.")
    try:
        with open(draft, "wb") as file:
            with contextlib.suppress(OSError):  # first, so that private data is never open to others
                shutil.copymode(target, draft)
            np.savez(file, format=FORMAT, version=VERSION, **members)
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def remove_drafts(target: Path) -> None:
    """Delete what saves to this path have left half written. None may be under way."""
    with contextlib.suppress(OSError):
        for path in target.parent.iterdir():
            if re.fullmatch(rf"\.{re.escape(target.name)}\.\d+\.draft", path.name):
                path.unlink()


def _replace(draft: Path, target: Path) -> None:
    """Rename a file over another.

    Windows refuses while another program, such as a virus scanner, has it open.
    """
    for pause in _RETRY_SECONDS:
        with contextlib.suppress(OSError):
            return os.replace(draft, target)
        time.sleep(pause)
    return os.replace(draft, target)


def load(path: FilePath, *, like: PyTree = None) -> Result:
    """Read what `save` or `checkpoint=` wrote. Arrays come back in NumPy, and the file is never changed.

    A file holds no code. If the points are models, pass one as `like`, such as the `x0` of the run, and `x`
    comes back as that class.

    Args:
        path: The file.
        like: A point in the form that `x` should have.

    Returns:
        The `Result` or the `Sweep`.

    Raises:
        ValueError: If the file is corrupt, is no checkpoint, or has a newer format.
        MemoryError: If its arrays would not fit in memory.

    Examples:
        >>> import mcbo_jax as mcbo
        >>> problem, method = mcbo.problems.get("p1"), mcbo.MCBO()
        >>> save("run.npz", mcbo.minimize(problem, method=method, n_steps=5))
        >>> load("run.npz").fun.shape
        (100, 2)
    """
    with open(os.path.expanduser(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                result = _read(archive, path)
        except (_RefusedError, limits.TooLargeError):
            raise
        except Exception as error:  # damage can show as almost any error of the readers below
            raise ValueError(
                f"{path} is cut short or corrupt, or is no checkpoint at all ({error!s:.200}). "
                "Restore it from a copy, or move it away to start afresh."
            ) from error
    if like is None:
        return result
    evaluated = result.evaluated and result.evaluated._replace(x=_shaped(result.evaluated.x, like, path))
    return dataclasses.replace(result, x=_shaped(result.x, like, path), evaluated=evaluated)


def _shaped(x: PyTree, like: PyTree, path: FilePath) -> PyTree:
    saved, (models, structure) = jax.tree.leaves(x), flattened(like)
    if len(saved) != len(models):
        raise ValueError(
            f"The points in {path} have {len(saved)} leaves, but like has {len(models)}. Pass the run's x0."
        )
    leaves = (leaf if getattr(leaf, "ndim", 0) else model for leaf, model in zip(saved, models))
    return in_key_order(structure.unflatten(leaves), key_order(like))


class _RefusedError(ValueError):
    pass


def _read(archive: zipfile.ZipFile, path: FilePath) -> Result:
    declared = {info.filename: _declared_bytes(archive, info) for info in archive.infolist()}
    way_out = "If it is not corrupt, open it on a larger machine."
    limits.refuse_above(sum(declared.values()), host_bytes, f"The arrays that {path} declares", way_out)

    def member(name: str) -> np.ndarray:
        """Read an array, at most once, so that a tree cannot ask for more than the file declares."""
        if declared.pop(f"{name}.npy") > archive.getinfo(f"{name}.npy").file_size:
            raise EOFError(f"{name} declares more data than it holds")
        with archive.open(f"{name}.npy") as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
            if file.read(1):  # reading to the end also tests the checksum
                raise ValueError(f"{name} holds more data than it declares")
            return array

    if "format.npy" not in declared or str(member("format")) != FORMAT:
        raise _RefusedError(f"{path} is not a checkpoint of mcbo_jax. Pass another path.")
    version = int(member("version"))
    if version > VERSION:
        raise _RefusedError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({VERSION}). Upgrade mcbo_jax."
        )
    if declared["tree.npy"] > _MOST_TREE_BYTES:
        raise ValueError("its tree is too large")
    text = member("tree").tobytes()
    if version >= 3 and zlib.crc32(text) != member("tree_crc"):
        raise ValueError("its tree has been changed")
    result = from_json(json.loads(text), lambda i: member(f"array_{i}"), version)
    if any(name.startswith("array_") for name in declared):
        raise ValueError("its tree leaves some of its arrays out")
    _check_result(result)
    return result


def _declared_bytes(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> int:
    if not info.filename.endswith(".npy"):
        return 0
    with archive.open(info) as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
    return abs(math.prod(shape)) * dtype.itemsize


def _check_result(result: object) -> None:
    """Whether what a file held is a result. The earlier formats have no checksum of their tree."""
    if not isinstance(result, Result):
        raise TypeError("it holds no result")
    runs = _shape(result.status, "iu")
    wrong = [
        name for name in ("n_steps", "n_evals", "n_failed") if _shape(getattr(result, name), "iu") != runs
    ]
    if not np.isin(result.status, list(Status)).all():
        wrong.append("status")
    if result.fun is not None or type(result) is Result:
        *rows, m = _shape(result.fun, "f")
        shapes = {"weights": ("f", (*rows, m)), "feasible": ("b", (*rows,)), "violation": ("f", (*rows,))}
        wrong += [
            name for name, (kind, shape) in shapes.items() if _shape(getattr(result, name), kind) != shape
        ]
        arrays = [leaf for leaf in jax.tree.leaves(result.x) if isinstance(leaf, np.ndarray)]
        if (
            tuple(rows[:-1]) != runs
            or not arrays
            or any(leaf.shape[: len(rows)] != tuple(rows) for leaf in arrays)
        ):
            wrong.append("x")
        if not all(type(k) is int and 0 <= k < m for k in result.maximize):
            wrong.append("maximize")
        if result.names is not None and (
            m not in (0, len(result.names)) or not all(type(n) is str for n in result.names)
        ):
            wrong.append("names")
    if not isinstance(result.state, Snapshot | None) or (result.history is None) != (
        result.history_steps is None
    ):
        wrong.append("state or history")
    if wrong:
        raise ValueError(f"its {wrong[0]} does not fit the rest")


def _shape(array: object, kinds: str) -> tuple[int, ...]:
    if not isinstance(array, np.ndarray | np.generic) or array.dtype.kind not in kinds:
        raise TypeError(f"it holds {array!r:.40} where an array belongs")
    return array.shape
