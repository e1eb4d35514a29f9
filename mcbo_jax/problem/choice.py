"""Choices among options, which may hold variables of their own."""

import copy
import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.problem import checks
from mcbo_jax.problem.variables import Part, Shape, Variable, checked_shape
from mcbo_jax.xla.dicts import KeyOrder, in_key_order, key_order
from mcbo_jax.xla.tracing import AnyArray, Structure, namespace

Option: TypeAlias = Any


class Branch(NamedTuple):
    """An option of a `Choice`, taken apart into its constants and its variables."""

    structure: Structure
    leaves: list[Option]
    paths: list[jax.tree_util.KeyPath]
    places: dict[int, slice]  # of the floats of each leaf that is a variable, among those of the choice
    order: KeyOrder


class Choice(Variable):
    """One of several options, with no order among them.

    A Python objective receives the option itself. For a JAX objective, the options must stack into an array.
    An option may hold variables, in dicts, lists and tuples to any depth. A Python objective then receives
    the chosen option with values in their place.

    Args:
        options: A list of any objects.
        shape: Makes it an array of such choices.

    Raises:
        TypeError: If the options are a set or a string, which have no order that can be saved.
        ValueError: If there is no option.

    Examples:
        >>> Choice(["steel", "oak"])
        Choice(['steel', 'oak'])
        >>> from mcbo_jax import Real
        >>> Choice([{"kind": "rod"}, {"kind": "tube", "wall": Real(0.1, 0.5)}])
        Choice([{'kind': 'rod'}, {'kind': 'tube', 'wall': Real(0.1, 0.5)}])
    """

    def __init__(self, options: Iterable[Option], *, shape: Shape = None) -> None:
        if isinstance(options, str | set | frozenset) or not isinstance(options, Iterable):
            raise TypeError(f"Choice takes a list of options in a fixed order, got {options!r:.80}.")
        self.options, self.shape = tuple(options), () if shape is None else checked_shape(shape)
        if not self.options:
            raise ValueError("Choice got no options. Pass at least one.")
        self.table = _stacked(self.options)
        self.branches: list[Branch] = []  # none, unless an option holds a variable
        if any(map(_holds_variables, self.options)):
            if shape is not None:
                raise ValueError(
                    "A Choice whose options hold variables has no shape. Use a list of such choices."
                )
            self.branches, size = _branches(self.options)
            self.shape = (size,)  # the option's number, and then the floats of all the inner variables

    def for_python(self) -> Self:
        """As `_stacked`, except that options of unlike types, such as 1 and 0.5, keep their types."""
        kinds = {np.asarray(option).dtype.kind for option in self.options if self.table.dtype != object}
        if len(kinds) <= 1:
            return self
        exact = copy.copy(self)
        exact.table = _objects(self.options)
        return exact

    def parts(self, start: int, label: str, condition: tuple[int, int] | None = None) -> Iterator[Part]:
        yield Part(self, start, () if self.branches else self.shape, label, condition)
        for number, branch in enumerate(self.branches):
            for i, place in branch.places.items():
                inner = f"{label}[option {number}]{jax.tree_util.keystr(branch.paths[i])}"
                yield from branch.leaves[i].parts(start + place.start, inner, (start, number))

    def bounds(self) -> tuple[AnyArray, AnyArray]:
        last = len(self.options) - 1.0
        if not self.branches:
            return np.zeros(self.shape), np.full(self.shape, last)
        inner = [branch.leaves[i].bounds() for branch in self.branches for i in branch.places]
        lower, upper = (np.concatenate([np.ravel(b) for b in side]) for side in zip((0.0, last), *inner))
        return lower, upper

    def decode(self, floats: AnyArray) -> AnyArray:
        xp = namespace(floats, self.table)
        if xp is jnp and self.table.dtype == object:
            raise TypeError(
                f"The options of {self!r:.80} do not stack into an array, so JAX cannot pick one. "
                "Pass host=True, outside any jit, or make the options numbers or arrays of one shape."
            )
        if self.branches:
            return _objects(self.each(np.reshape(floats, (-1, *self.shape)))).reshape(floats.shape[:-1])
        return xp.asarray(self.table)[self._index(floats)]

    def each(self, floats: np.ndarray) -> Sequence[object]:
        if self.branches:
            return [self._filled(int(self._index(row[0])), row) for row in floats]
        return super().each(floats) if self.shape else [self.options[i] for i in self._index(floats)]

    def encode(self, values: object, name: str) -> AnyArray:
        if self.table.dtype != object:
            return self._nearest(checks.numbers(name, values), name)
        if (found := self._matched(values, name)) is not None:
            return found
        if isinstance(values, np.generic) or getattr(values, "shape", None) == ():
            return self.encode(np.asarray(values).item(), name)
        if isinstance(values, list | tuple) or hasattr(values, "__array__"):
            return np.array([self.encode(item, name) for item in values])  # type: ignore[attr-defined]
        raise ValueError(f"{name} holds {values!r:.80}, which is no option of {self!r:.200}.")

    def resting(self, number: int) -> np.ndarray:
        """The floats of an option that holds variables, with all of those at the middle of their ranges."""
        floats = np.add(*self.bounds()) / 2
        for part in self.parts(0, ""):
            if part.kind is not None and part.kind.is_whole:
                floats[part.place] = np.floor(floats[part.place])
        floats[0] = number
        return floats

    @property
    def is_whole(self) -> bool:
        return True

    def _nearest(self, given: AnyArray, name: str) -> AnyArray:
        inner, xp = self.table.ndim - 1, namespace(given, self.table)
        given, table = xp.expand_dims(given, given.ndim - inner), self.table * 1.0
        with np.errstate(invalid="ignore", over="ignore"):
            gaps = xp.abs(given - table) / (xp.abs(table) + 1e-300)
        same = (given == table) | (xp.isnan(given) & xp.isnan(table))
        gaps = xp.where(same, 0, xp.where(xp.isnan(gaps), np.inf, gaps)).sum(axis=tuple(range(-inner, 0)))
        if xp is np and not (gaps.min(axis=-1) <= 1e-6 * self.table[0].size).all():
            raise ValueError(f"{name} holds a value that is no option of {self!r:.200}.")
        return gaps.argmin(axis=-1) * 1.0

    def _matched(self, value: object, name: str) -> np.ndarray | None:
        """The floats of one value, if it is an option. Of equal options, one of its own type is preferred."""
        error = None
        for number in range(len(self.branches)):
            try:
                if (floats := self._taken_apart(number, value, name)) is not None:
                    return floats
            except (ValueError, TypeError) as caught:  # another option may still fit
                error = caught
        if error is not None and not hasattr(value, "__array__"):
            raise error
        if type(value) is str and value in self._texts:
            return np.asarray(float(self._texts[value]))
        fits = [i for i, option in enumerate(self.options) if not self.branches and are_equal(option, value)]
        best = min(fits, key=lambda i: type(self.options[i]) is not type(value), default=None)
        return None if best is None else np.asarray(float(best))

    @functools.cached_property
    def _texts(self) -> dict[str, int]:
        """The first place of each option that is a string, since there may be thousands of those."""
        pairs = [] if self.branches else reversed(list(enumerate(self.options)))
        return {option: i for i, option in pairs if type(option) is str}

    def _taken_apart(self, number: int, value: object, name: str) -> np.ndarray | None:
        branch, floats = self.branches[number], self.resting(number)
        try:
            items = branch.structure.flatten_up_to(value)
        except (ValueError, TypeError):
            return None
        if not all(
            i in branch.places or are_equal(*pair) for i, pair in enumerate(zip(branch.leaves, items))
        ):
            return None
        for i, place in branch.places.items():
            variable, label = branch.leaves[i], name + jax.tree_util.keystr(branch.paths[i])
            inner, (low, high) = np.asarray(variable.encode(items[i], label)), variable.bounds()
            if inner.shape != variable.shape:
                return None
            if not ((inner >= low) & (inner <= high)).all():
                raise ValueError(
                    f"{label} is outside the bounds of {variable!r}. Move it inside, or widen them."
                )
            floats[place] = inner.ravel()
        return floats

    def _filled(self, number: int, floats: np.ndarray) -> Option:
        branch = self.branches[number]
        leaves = list(branch.leaves)
        for i, place in branch.places.items():
            (leaves[i],) = leaves[i].each(floats[place].reshape(1, *leaves[i].shape))
        return in_key_order(branch.structure.unflatten(leaves), branch.order)

    def _index(self, floats: AnyArray) -> AnyArray:
        xp = namespace(floats)
        return xp.clip(xp.round(floats), 0, len(self.options) - 1).astype(int)

    def __repr__(self) -> str:
        shape = f", shape={self.shape}" if self.shape and not self.branches else ""
        return f"Choice({list(self.options)}{shape})"


def _holds_variables(option: Option) -> bool:
    try:
        return any(isinstance(leaf, Variable) for leaf in jax.tree.leaves(option))
    except (TypeError, ValueError):  # a dict whose keys JAX cannot sort
        return False


def _branches(options: Sequence[Option]) -> tuple[list[Branch], int]:
    branches, size = [], 1
    for option in options:
        pairs, structure = jax.tree.flatten_with_path(option, is_leaf=lambda node: node is None)
        places = {}
        for i, (_, leaf) in enumerate(pairs):
            if isinstance(leaf, Variable):
                places[i] = slice(size, size := size + math.prod(leaf.shape))
        paths, leaves = [path for path, _ in pairs], [leaf for _, leaf in pairs]
        branches.append(Branch(structure, leaves, paths, places, key_order(option)))
    return branches, size


def _objects(items: Sequence[object]) -> np.ndarray:
    return np.fromiter(items, object, len(items))


def _stacked(options: Sequence[Option]) -> AnyArray:
    """The options as a numeric array if they are numbers or arrays of one shape, and otherwise as objects."""
    plain = (bool, int, float, list, tuple)
    if all(type(o) in plain or isinstance(o, np.ndarray | np.generic | jax.Array) for o in options):
        try:
            table = namespace(options).asarray(options)
            if table.dtype.kind in "biuf":
                return table
        except (ValueError, TypeError):
            pass
    return _objects(options)


def are_equal(option: object, value: object) -> bool:
    if option is value:
        return True
    if isinstance(value, np.ndarray) and isinstance(option, np.ndarray):
        return np.array_equal(option, value)
    try:
        return not getattr(value, "shape", ()) and bool(
            option == value or (option != option and value != value)
        )
    except (ValueError, TypeError):
        return False
