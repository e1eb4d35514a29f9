"""What the loop needs from a method, and the pytree rules that all settings share."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.core.types import Context, Points, is_traced
from mcbo_jax.model import checks

Schedule = Any  # a number, or a function of the step such as an optax schedule


@dataclasses.dataclass(frozen=True)
class Settings:
    """A frozen pytree. Numbers are leaves; names, schedules and sizes are part of the structure."""

    _sizes: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        static = {k: v for k, v in values.items() if k in self._sizes or isinstance(v, str) or callable(v)}
        names = tuple(name for name in values if name not in static)
        children = [(jax.tree_util.GetAttrKey(name), values[name]) for name in names]
        return children, (names, tuple(static.items()))

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        settings = object.__new__(cls)  # JAX passes placeholders that the checks would refuse
        vars(settings).update(zip(structure[0], children), **dict(structure[1]))
        return settings

    def _changes(self) -> dict[str, Any]:
        """The fields that differ from their defaults. Fields that are added later then alter no checksum."""
        found: dict[str, Any] = {"": type(self).__name__}
        for field in dataclasses.fields(self):
            value, default = getattr(self, field.name), field.default
            if isinstance(value, Settings):
                found[field.name] = value._changes()
            elif callable(value):
                found[field.name] = field.name, "schedule"
            elif is_traced(value) or not (value is None or np.all(value == default)):
                found[field.name] = field.name, value
        return found

    def _with(self, **changes: Any) -> Self:
        return self._unflatten(((), {**vars(self), **changes}), ())


def check_schedule(name: str, value: Schedule, *, finite: bool = True, strict: bool = False) -> None:
    if not callable(value):
        checks.number(name, value, finite=finite, strict=strict)


def value_at(value: Schedule, step: Array, dtype: Any) -> Array:
    return jnp.asarray(value(step) if callable(value) else value, dtype)


class Front(NamedTuple):
    """The N points that a method returns, with the weights of their sub-problems."""

    points: Points
    weights: Array
    negative: Array  # whether the method met negative objectives that it cannot handle


class Method(Settings, abc.ABC):
    """A method is four pure functions of its own pytree of arrays, called its memory here."""

    def _prepared(self, n_agents: int, dtype: Any) -> Self:
        """The method as the compiled step takes it."""

        def cast(path: Any, leaf: Any) -> Any:
            if np.ndim(leaf):
                raise ValueError(
                    f"method{jax.tree_util.keystr(path)} has shape {np.shape(leaf)}. Pass one number; "
                    "to try several, use sweep or jax.vmap."
                )
            if isinstance(leaf, jax.core.Tracer):
                return jnp.asarray(leaf, dtype)
            with np.errstate(over="ignore"):
                return np.asarray(leaf, dtype)

        return jax.tree.map_with_path(cast, self)

    def _proposals(self, n_agents: int) -> int:
        """How many points a step evaluates."""
        return n_agents

    @abc.abstractmethod
    def _rows(self, n_agents: int) -> tuple[int, int]:
        """About how many points the memory and the result hold, and how many more a step needs."""

    def _cpu_width(self, n_agents: int, n_variables: int) -> int:
        """How many runs under one `vmap` suit a CPU."""
        return 1

    @abc.abstractmethod
    def _start(self, sample: Points, weights: Array | None, slack: Array | None) -> Any:
        """The memory after the first sample."""

    @abc.abstractmethod
    def _ask(self, memory: Any, context: Context) -> Array:
        """The points to evaluate."""

    @abc.abstractmethod
    def _tell(self, memory: Any, new: Points, context: Context) -> Any:
        """The memory after those points. Its field `agents` holds the N current points."""

    @abc.abstractmethod
    def _front(self, memory: Any) -> Front:
        """What to return if the run ends now."""
