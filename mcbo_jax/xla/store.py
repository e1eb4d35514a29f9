"""Compiled programs on disk. Whatever goes wrong here, the program is simply compiled again.

A file is machine code in a pickle, so it is read only from a folder that no other user can write to. Its name
is a hash of all that the code depends on, and it starts with a checksum of its name and its content.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import threading
import warnings
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.backend import get_compile_options

_MOST_BYTES = 2**29
_SUFFIX = ".program"
# The starts of the names of JAX's settings that change no program. Any other setting counts, also a new one.
_HARMLESS = (
    "jax_compilation_cache_",
    "jax_persistent_cache_",
    "jax_raise_persistent_cache_errors",
    "jax_enable_compilation_cache",
    "jax_explain_cache_misses",
    "jax_log_",
    "jax_logging_",
    "jax_debug_log_",
    "jax_traceback_",
    "jax_transfer_guard",
    "jax_disable_jit",  # this and the next are set anew around each program
    "jax_enable_x64",
)


def _source_hash() -> str | None:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    with contextlib.suppress(OSError):
        if files:
            return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()
    return None


_SOURCE = _source_hash()  # now, since the files may be edited while this process still runs their old code


def settings() -> str:
    """The settings of JAX that bear on a program, as they are in this thread."""
    values = jax.config.values
    return repr([values[name] for name in _settings_that_matter(len(values))])


@functools.cache
def _settings_that_matter(count: int) -> list[str]:
    return sorted(name for name in jax.config.values if not name.startswith(_HARMLESS))


@functools.cache
def _machine() -> str:
    """Describe this machine, since a home folder may be shared by unlike nodes of a cluster."""
    features = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as file:
        lines = file.read(2**14).split("\n\n")[0].splitlines()
        features = repr(
            [line for line in lines if line.startswith(("model name", "flags", "Features", "CPU part"))]
        )
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, platform.machine()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return repr((features, versions, cores, len(jax.devices("cpu"))))


def _compiler_flags() -> bytes:
    """The flags that XLA really uses. It reads `XLA_FLAGS` only once, so the variable may tell otherwise."""
    return get_compile_options(1, 1, backend=jax.devices("cpu")[0].client).SerializeAsString()


def path_for(content: str) -> Path | None:
    """Where the program that this text describes belongs, unless storing is turned off."""
    folder = os.environ.get("MCBO_JAX_CACHE")
    if folder is None:
        import platformdirs

        folder = platformdirs.user_cache_dir("mcbo_jax", appauthor=False)
    if not folder or _SOURCE is None:
        return None
    folder = os.path.abspath(os.path.expanduser(folder))
    with contextlib.suppress(OSError):
        if os.path.isdir(folder) and not _is_private(os.stat(folder)):
            _warn_of_open_folder(folder)
            return None
    name = hashlib.sha256(repr((_SOURCE, _machine(), _compiler_flags(), settings(), content)).encode())
    return Path(folder, name.hexdigest() + _SUFFIX)


@functools.cache  # once for each folder
def _warn_of_open_folder(folder: str) -> None:
    warnings.warn(
        f"Compiled programs are not stored in {folder}, because other users can write to it, so each start "
        f"compiles anew. If the folder is yours, run `chmod go-w {folder}`. "
        "Otherwise set MCBO_JAX_CACHE to a folder of your own, or to nothing to turn storing off.",
        stacklevel=2,
    )


def read(path: Path) -> Any:
    """The stored value, or None if the file is missing, damaged or not private."""
    with contextlib.suppress(Exception), open(path, "rb") as file:
        if _is_private(path.parent.stat()) and _is_private(os.fstat(file.fileno())):
            checksum, data = file.read(32), file.read()
            if checksum == _checksum(path, data):
                with contextlib.suppress(OSError):
                    os.utime(path)
                return pickle.loads(data)
    return None


def write(path: Path, value: object) -> None:
    draft = path.with_name(f"{path.stem}.{os.getpid()}.{threading.get_ident()}{_SUFFIX}")
    with contextlib.suppress(Exception):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(path.parent.stat()):
            data = pickle.dumps(value)
            with open(draft, "wb", opener=functools.partial(os.open, mode=0o600)) as file:
                file.write(_checksum(path, data) + data)
            os.replace(draft, path)
            _make_room(path.parent)
    with contextlib.suppress(OSError):
        draft.unlink()


def _checksum(path: Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()


def _is_private(status: os.stat_result) -> bool:
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _make_room(folder: Path) -> None:
    """Delete the files that were used longest ago, until the folder is within its limit."""
    files = [(entry.stat(), entry.path) for entry in os.scandir(folder) if entry.name.endswith(_SUFFIX)]
    total = 0
    for status, name in sorted(files, key=lambda pair: -pair[0].st_mtime):
        if (total := total + status.st_size) > _MOST_BYTES:
            os.unlink(name)
