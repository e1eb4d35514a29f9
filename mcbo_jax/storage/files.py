"""Results on disk. docs/long-runs.md describes the format."""

import contextlib
import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from mcbo_jax.core.types import is_traced
from mcbo_jax.engine import limits
from mcbo_jax.engine.result import Result
from mcbo_jax.storage.migrations import VERSION
from mcbo_jax.storage.trees import describe, rebuild

FORMAT = "mcbo_jax"


def save(path: str | os.PathLike[str], result: Result) -> None:
    """Write a result or a sweep to a versioned `.npz` at exactly this path. The old file stays until then."""
    if not isinstance(result, Result):
        raise TypeError(
            f"save(path, result) takes a Result, got {result!r:.80}. For a state, use Solver.result."
        )
    if is_traced(result):
        raise TypeError("A result cannot be saved inside jit, vmap or grad. Return it, and save it outside.")
    arrays: list[np.ndarray] = []
    tree = json.dumps(describe(result, arrays))
    members: dict[str, Any] = {f"array_{i}": array for i, array in enumerate(arrays)}
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name}.{os.getpid()}.draft")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist. Make it, or pass another path.")
    try:
        with open(draft, "wb") as file:
            np.savez(
                file, format=FORMAT, version=VERSION, tree=np.frombuffer(tree.encode(), np.uint8), **members
            )
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def load(path: str | os.PathLike[str]) -> Result:
    """Read what `save` or `checkpoint=` wrote. Arrays come back in NumPy, and the file is never changed."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, path)
        except (_RefusedError, limits.TooLargeError):
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            LookupError,
            ValueError,
            TypeError,
        ) as error:
            raise ValueError(
                f"{path} is cut short or corrupt, or is no checkpoint at all ({error}). "
                "Restore it from a copy, or move it away to start afresh."
            ) from error


class _RefusedError(ValueError):
    pass


def _read(archive: zipfile.ZipFile, path: Any) -> Result:
    declared = {info.filename: _declared_bytes(archive, info) for info in archive.infolist()}
    way_out = "If it is not corrupt, open it on a larger machine."
    limits.refuse_above(
        sum(declared.values()), limits.host_bytes(), f"The arrays that {path} declares", way_out
    )

    def member(name: str) -> np.ndarray:
        if declared[f"{name}.npy"] > archive.getinfo(f"{name}.npy").file_size:
            raise EOFError(f"{name} declares more data than it holds")
        with archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    if "format.npy" not in declared or str(member("format")) != FORMAT:
        raise _RefusedError(f"{path} is not a checkpoint of mcbo_jax. Pass another path.")
    version = int(member("version"))
    if version > VERSION:
        raise _RefusedError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({VERSION}). Upgrade mcbo_jax."
        )
    result = rebuild(json.loads(member("tree").tobytes()), lambda i: member(f"array_{i}"), version)
    if not isinstance(result, Result):
        raise TypeError("it holds no result")
    return result


def _declared_bytes(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> int:
    if not info.filename.endswith(".npy"):
        return 0
    with archive.open(info) as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (
            np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        )(file)
    return abs(math.prod(shape)) * dtype.itemsize
