"""One run at a time for each checkpoint.

The operating system drops the lock when its process ends, however that happens. It is a POSIX record lock,
which a forked worker does not inherit: under `flock`, the orphans of a killed run would hold it for ever.
"""

import contextlib
import errno
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from jax.sharding import Mesh

from mcbo_jax.engine import devices

_HELD: set[Path] = set()  # a record lock does not keep out other threads of its own process
_GUARD = threading.Lock()


@contextlib.contextmanager
def locked(checkpoint: Path | None, mesh: Mesh | None) -> Iterator[None]:
    if checkpoint is None or not devices.leads(mesh):
        yield
        return
    target = Path(os.path.realpath(checkpoint))
    path = target.with_name(f".{target.name}.lock")
    with _GUARD:
        if path in _HELD:
            raise _busy(checkpoint)
        descriptor = _taken(path, checkpoint)
        _HELD.add(path)
    try:
        yield
    finally:
        with _GUARD:
            _HELD.discard(path)
            if descriptor is not None:
                with contextlib.suppress(OSError):
                    path.unlink()
                os.close(descriptor)


def _taken(path: Path, checkpoint: Path) -> int | None:
    """Take the lock. Return None if the file system offers none, or the folder cannot be written."""
    while True:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            return None
        try:
            _lock(descriptor)
            # Else its last holder has just removed it.
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return descriptor
        except FileNotFoundError:
            pass
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EAGAIN):
                return descriptor
            os.close(descriptor)
            raise _busy(checkpoint) from None
        os.close(descriptor)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _busy(checkpoint: Path) -> RuntimeError:
    return RuntimeError(
        f"Another run is using the checkpoint {checkpoint}, and each would overwrite the other's work. "
        "Wait for it to end, or pass another path."
    )
