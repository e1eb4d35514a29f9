"""The kinds of variable. Each maps its values to and from the floats that agents move in."""

import abc
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mcbo_jax.model import checks
from mcbo_jax.xla.tracing import Table, is_traced, namespace

Bound: TypeAlias = ArrayLike | Sequence[float]
Shape: TypeAlias = int | Sequence[int] | None
Option: TypeAlias = Any


class Variable(abc.ABC):
    """`shape` is that of the floats that stand for one value. Leading axes of points are always kept."""

    shape: tuple[int, ...]

    @abc.abstractmethod
    def bounds(self) -> tuple[Table, Table]:
        """Of the floats."""

    @abc.abstractmethod
    def decode(self, floats: Table) -> Table:
        """The values that floats stand for."""

    @abc.abstractmethod
    def encode(self, values: object, name: str) -> Table:
        """The floats that stand for values, which `name` calls by the user's words."""

    def each(self, floats: np.ndarray) -> Sequence[object]:
        """The value of each row, as a Python function receives it."""
        values = np.asarray(self.decode(floats))
        return list(values) if self.shape else values.tolist()


class _Range(Variable):
    def __init__(self, lower: Bound, upper: Bound, *, log: bool = False, shape: Shape = None) -> None:
        kind = type(self).__name__
        low, high = checks.numbers(f"lower of {kind}", lower), checks.numbers(f"upper of {kind}", upper)
        try:
            self.shape = np.broadcast_shapes(low.shape, high.shape) if shape is None else _shape(shape)
            self.lower, self.upper = (namespace(b).broadcast_to(b, self.shape) for b in (low, high))
        except ValueError:
            raise ValueError(
                f"{kind} got bounds of shapes {low.shape} and {high.shape}, with shape={shape}. "
                "Pass scalars, or arrays of that one shape."
            ) from None
        self.log = bool(log)
        if not is_traced(low, high):
            if not (low <= high).all():
                raise ValueError(f"{self!r} is empty. Pass the lower bound first, then the upper.")
            if log and not (low > 0).all():
                raise ValueError(f"{self!r} cannot have a log scale. Pass a lower bound above 0.")

    def encode(self, values: object, name: str) -> Table:
        floats = checks.numbers(name, values)
        if not self.log:
            return floats
        if not is_traced(floats, self.lower, self.upper):  # a bound that float32 has rounded is still inside
            if ((floats < self.lower * (1 - 1e-6)) | (floats > self.upper * (1 + 1e-6))).any():
                raise ValueError(f"{name} is outside the bounds of {self!r}. Move it inside, or widen them.")
            floats = np.clip(floats, self.lower, self.upper)
        return namespace(floats).log(floats)

    def __repr__(self) -> str:
        low, high = (b.ravel()[0] if b.size and np.ptp(b) == 0 else b for b in (self.lower, self.upper))
        options = ", log=True" * self.log + f", shape={self.shape}" * bool(self.shape)
        return f"{type(self).__name__}({low}, {high}{options})"


class Real(_Range):
    """A real number, or an array of them, between two bounds.

    >>> Real(1e-6, 1, log=True)
    Real(1e-06, 1.0, log=True)

    Args:
        log: search every decade alike. The bounds must be positive.
        shape: an array of this shape. By default, that of the bounds.
    """

    def bounds(self) -> tuple[Table, Table]:
        log = namespace(self.lower, self.upper).log
        return (log(self.lower), log(self.upper)) if self.log else (self.lower, self.upper)

    def decode(self, floats: Table) -> Table:
        if not self.log:
            return floats
        xp = namespace(floats, self.lower, self.upper)
        values = xp.exp(floats)
        inside = xp.clip(values, self.lower.astype(floats.dtype), self.upper.astype(floats.dtype))
        # The clip only mends rounding, and must not hide the derivative of a point on a bound.
        return (
            inside if xp is np else jax.lax.stop_gradient(inside) + (values - jax.lax.stop_gradient(values))
        )


class Integer(_Range):
    """A whole number, or an array of them, from `lower` to `upper`, both included.

    >>> Integer(0, 1, shape=100)  # a hundred switches
    Integer(0.0, 1.0, shape=(100,))

    `log` and `shape` are as for `Real`.
    """

    def bounds(self) -> tuple[Table, Table]:
        xp = namespace(self.lower, self.upper)
        if not self.log:
            return self.lower, self.upper
        return xp.log(xp.ceil(self.lower) - 0.49), xp.log(xp.floor(self.upper) + 0.49)

    def decode(self, floats: Table) -> Table:
        xp = namespace(floats, self.lower, self.upper)
        whole = xp.round(xp.exp(floats) if self.log else floats)
        return xp.clip(whole, xp.ceil(self.lower), xp.floor(self.upper)).astype(int)


class Choice(Variable):
    """One of several options, with no order among them. `shape` makes it an array of such choices.

    >>> Choice(["steel", "oak"])
    Choice(['steel', 'oak'])

    A Python objective receives the option itself. For a JAX objective, the options must stack into an array.
    """

    def __init__(self, options: Iterable[Option], *, shape: Shape = None) -> None:
        if isinstance(options, str | set | frozenset) or not isinstance(options, Iterable):
            raise TypeError(f"Choice takes a list of options in a fixed order, got {options!r:.80}.")
        self.options, self.shape = tuple(options), () if shape is None else _shape(shape)
        if not self.options:
            raise ValueError("Choice got no options. Pass at least one.")
        self.table = _stacked(self.options)

    def bounds(self) -> tuple[Table, Table]:
        return np.zeros(self.shape), np.full(self.shape, len(self.options) - 1.0)

    def decode(self, floats: Table) -> Table:
        xp = namespace(floats, self.table)
        if xp is jnp and self.table.dtype == object:
            raise TypeError(
                f"The options of {self!r:.80} do not stack into an array, so JAX cannot pick one. "
                "Pass host=True, outside any jit, or make the options numbers or arrays of one shape."
            )
        return xp.asarray(self.table)[self._index(floats)]

    def each(self, floats: np.ndarray) -> Sequence[object]:
        return super().each(floats) if self.shape else [self.options[i] for i in self._index(floats)]

    def encode(self, values: object, name: str) -> Table:
        if self.table.dtype != object:
            given, inner = checks.numbers(name, values), self.table.ndim - 1
            xp = namespace(given, self.table)
            gaps = xp.abs(xp.expand_dims(given, given.ndim - inner) - self.table)
            gaps = (gaps / (xp.abs(self.table * 1.0) + 1e-300)).sum(axis=tuple(range(-inner, 0)))
            if xp is np and not (gaps.min(axis=-1) <= 1e-6 * self.table[0].size).all():
                raise ValueError(f"{name} holds a value that is no option of {self!r:.200}.")
            return xp.where(xp.isnan(gaps), np.inf, gaps).argmin(axis=-1) * 1.0
        for i, option in enumerate(self.options):
            if option is values or (not hasattr(values, "__array__") and _equal(option, values)):
                return np.asarray(float(i))
        if isinstance(values, np.generic) or getattr(values, "shape", None) == ():
            return self.encode(np.asarray(values).item(), name)
        if isinstance(values, list | tuple) or hasattr(values, "__array__"):
            return np.array([self.encode(item, name) for item in values])  # type: ignore[attr-defined]
        raise ValueError(f"{name} holds {values!r:.80}, which is no option of {self!r:.200}.")

    def _index(self, floats: Table) -> Table:
        xp = namespace(floats)
        return xp.clip(xp.round(floats), 0, len(self.options) - 1).astype(int)

    def __repr__(self) -> str:
        return f"Choice({list(self.options)}{f', shape={self.shape}' * bool(self.shape)})"


class Permutation(Variable):
    """An order of the numbers 0 to n - 1, as an integer array.

    >>> Permutation(12)
    Permutation(12)
    """

    def __init__(self, n: int) -> None:
        self.shape = (checks.whole("n of Permutation", n, 1),)

    def bounds(self) -> tuple[Table, Table]:
        return np.zeros(self.shape), np.full(self.shape, self.shape[0] - 1.0)

    def decode(self, floats: Table) -> Table:
        """The ranks: any floats stand for a permutation, and a permutation stands for itself."""
        xp = namespace(floats)
        return xp.argsort(xp.argsort(floats, axis=-1, stable=True), axis=-1, stable=True)

    def encode(self, values: object, name: str) -> Table:
        floats, (n,) = checks.numbers(name, values), self.shape
        if floats.shape[-1:] != (n,) or not (is_traced(floats) or (np.sort(floats) == np.arange(n)).all()):
            raise ValueError(f"{name} is no permutation. Pass each of the numbers 0 to {n - 1} once.")
        return floats

    def __repr__(self) -> str:
        return f"Permutation({self.shape[0]})"


def _shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    return tuple(checks.whole("shape", n, 0) for n in (shape if isinstance(shape, Iterable) else [shape]))


def _stacked(options: Sequence[Option]) -> Table:
    """A numeric array if the options are numbers or arrays of one shape, and otherwise one of objects."""
    plain = (bool, int, float, list, tuple)
    if all(type(o) in plain or isinstance(o, np.ndarray | np.generic | jax.Array) for o in options):
        try:
            table = namespace(options).asarray(options)
            if table.dtype.kind in "biuf":
                return table
        except (ValueError, TypeError):
            pass
    return np.fromiter(options, object, len(options))


def _equal(a: object, b: object) -> bool:
    try:
        return bool(a == b)
    except (ValueError, TypeError):
        return False
