"""One run at a time for each checkpoint.

The operating system drops the lock when its process ends, however that happens. It is an `flock`, which
belongs to one open file. A POSIX record lock would be lost as soon as the process closed the same file
elsewhere, as a backup of the folder does.
"""

import contextlib
import errno
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

from jax.sharding import Mesh

from mcbo_jax.run import devices
from mcbo_jax.storage.files import remove_drafts

# The held locks, each with its descriptor. Even without one, an entry keeps out other threads.
_HELD: dict[Path, int | None] = {}
_GUARD = threading.Lock()
_MOST_TRIES = 20


def _forget_in_child() -> None:
    """A forked child shares the open files, and must not hold the locks once its parent has been killed."""
    for descriptor in _HELD.values():
        if descriptor is not None:
            os.close(descriptor)
    _HELD.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_child)


@contextlib.contextmanager
def locked(checkpoint: Path, mesh: Mesh | None) -> Iterator[None]:
    if not devices.leads(mesh):
        yield
        return
    target = Path(os.path.realpath(checkpoint))
    path = target.with_name(f".{target.name}.lock")
    with _GUARD:
        if path in _HELD:
            raise _busy(checkpoint)
        _HELD[path] = _taken(path, checkpoint)
    try:
        if _HELD[path] is not None:  # so any draft is that of a run that was killed
            remove_drafts(target)
        yield
    finally:
        with _GUARD:
            if (descriptor := _HELD.pop(path, None)) is not None:
                with contextlib.suppress(OSError):
                    path.unlink()
                os.close(descriptor)


def _taken(path: Path, checkpoint: Path) -> int | None:
    """Take the lock and return its descriptor. If none can be had, warn and return None."""
    cause = "its lock file keeps changing"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for _ in range(_MOST_TRIES):
            if (descriptor := _try_once(path, checkpoint)) is not None:
                return descriptor
    except OSError as error:
        if not os.access(path.parent, os.W_OK):  # then no run can write the checkpoint either
            return None
        cause = str(error)
    warnings.warn(
        f"The checkpoint {checkpoint} cannot be locked ({cause}), so a second run could overwrite this one's "
        "work. Start no other run with this path, or move it to a file system that has locks.",
        stacklevel=9,
    )
    return None


def _try_once(path: Path, checkpoint: Path) -> int | None:
    """The descriptor of the locked file, or None if its last holder has just removed that file."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    with contextlib.ExitStack() as unless_held, contextlib.suppress(FileNotFoundError):
        unless_held.callback(os.close, descriptor)
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise _busy(checkpoint) from None
            path.unlink(missing_ok=True)
            raise
        if os.path.samestat(os.fstat(descriptor), os.stat(path)):
            unless_held.pop_all()
            return descriptor
    return None


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _busy(checkpoint: Path) -> RuntimeError:
    return RuntimeError(
        f"Another run is using the checkpoint {checkpoint}, and each would overwrite the other's work. "
        "Wait for it to end, or pass another path."
    )
