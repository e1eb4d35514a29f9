"""When to write a checkpoint."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

from mcbo_jax.engine import devices
from mcbo_jax.engine.result import Result
from mcbo_jax.storage.files import save

_SECONDS = 1.0


class Saver:
    """Saves by the clock, and spends no more than about a tenth of the time on it."""

    def __init__(self, path: Any, mesh: Any) -> None:
        self.path, self.mesh = path, mesh
        self.due = self.cost = 0.0

    def is_due(self) -> bool:
        return self.path is not None and devices.agreed(self.mesh, time.monotonic() - self.due) >= 0

    def write(self, make: Callable[[], Result]) -> Result:
        start = time.monotonic()
        result = make()
        if self.path is not None and devices.leads(self.mesh):
            save(self.path, result)
        earlier, self.cost = self.cost, time.monotonic() - start
        self.due = time.monotonic() + max(_SECONDS, 10 * min(earlier, self.cost))  # the first one compiles
        return result

    def rescue(self, make: Callable[[], Result]) -> None:
        """Save after an error, unless that needs other processes, which would never join in."""
        if self.path is not None and not devices.spans_processes(self.mesh):
            with contextlib.suppress(Exception):  # the first error is the one to show
                self.write(make)
