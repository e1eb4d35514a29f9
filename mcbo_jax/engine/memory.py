"""How much memory this process may use."""

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_CGROUPS, _MEMBERSHIP, _USAGE = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"), Path("/proc/self/statm")


def host_bytes() -> float:
    """The least of the machine's memory, the process's own limits, and that of each enclosing cgroup."""
    return min([math.inf, *_machine(), *_process(), *_cgroups()])


def _machine() -> Iterator[int]:
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Linux and macOS
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its own size and the load, then the total
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
            yield status[1]


def _process() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave, beyond what is mapped already."""
    try:
        import resource
    except ImportError:  # Windows
        return
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit, used = resource.getrlimit(kind)[0], 0
        if limit != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError):
                used = int(_USAGE.read_text().split()[column]) * resource.getpagesize()
            yield limit - used


def _cgroups() -> Iterator[int]:
    """A job's limit is often set on a group above its own, as Slurm does."""
    groups = {PurePosixPath()}
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = PurePosixPath(path.lstrip("/"))
                groups |= {own, *own.parents}
    for group in groups:
        for file in (_CGROUPS / group / "memory.max", _CGROUPS / "memory" / group / "memory.limit_in_bytes"):
            with contextlib.suppress(ValueError, OSError):
                yield int(file.read_text())
