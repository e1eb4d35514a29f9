"""A call of a host objective in another process, which should give what it would give in this one."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from pathlib import Path

import jax

from mcbo_jax.host import reach
from mcbo_jax.problem.digest import digest
from mcbo_jax.xla.compiler import with_settings
from mcbo_jax.xla.forks import without_jax_if_forked
from mcbo_jax.xla.tracing import PyTree


class Entropies:
    """A seed for each call, if `fun` or its `args` hold a random generator, which each process copies."""

    def __init__(self, found: reach.Survey) -> None:
        self._found, self._count = found, itertools.count()
        self._are_needed: bool | None = None

    def of(self, arguments: tuple[PyTree, ...]) -> list[int] | None:
        if self._are_needed is None:
            self._are_needed = bool(self._found.generators or reach.survey(arguments).generators)
        return [self._found.checksum, next(self._count), digest(arguments[0])] if self._are_needed else None


@dataclasses.dataclass(frozen=True)
class ModulesFile:
    """It holds the state of the user's modules."""

    checksum: int
    path: Path = dataclasses.field(compare=False)

    @classmethod
    def written(cls, path: Path, found: reach.Survey) -> "ModulesFile":
        path.write_bytes(reach.packed(found.attributes))
        return cls(digest([each[1:] for each in found.attributes]), path)


@dataclasses.dataclass(frozen=True)
class InExecutor:
    """What an executor's process calls."""

    fun: Callable[..., PyTree]
    settings: dict[str, object]  # of JAX
    modules: ModulesFile | None = None
    stamp: Path | None = None  # a file to make, which marks the start of the call
    entropy: list[int] | None = None

    def __call__(self, *arguments: PyTree) -> PyTree:
        with with_settings(self.settings):
            _restore(self.modules)
            if self.stamp is not None:
                _touch(self.stamp)
            with without_jax_if_forked():
                output = reach.call_with_own_draws(self.fun, self.entropy, *arguments)
        # The executor's own thread would unpickle JAX's arrays in its own precision.
        has_jax_arrays = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(output))
        return jax.device_get(output) if has_jax_arrays else output


@functools.lru_cache(1)
def _restore(modules: ModulesFile | None) -> None:
    """Once for each state, so that what a process has cached in a module outlasts a step."""
    if modules is not None:
        reach.restore(modules.path.read_bytes())


def _touch(stamp: Path) -> None:
    try:
        stamp.touch()
    except OSError as error:
        raise RuntimeError(
            "timeout cannot work: the executor's workers do not see this machine's temporary folder, where a "
            "call marks its start. Set TMPDIR to a shared folder, or let fun end its own work."
        ) from error
