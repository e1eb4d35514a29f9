"""How the user's variables, an array or a pytree, map to one flat vector."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import numpy as np
from jax.tree_util import KeyPath, PyTreeDef

from mcbo_jax.problem import checks
from mcbo_jax.problem.box import Discrete
from mcbo_jax.problem.choice import Choice
from mcbo_jax.problem.tables.series import Labels, in_order_of
from mcbo_jax.problem.variables import Integer, Part, Permutation, Variable
from mcbo_jax.xla.dicts import KeyOrder, in_key_order, key_order
from mcbo_jax.xla.tracing import AnyArray, PyTree, is_half, is_key, namespace


def _is_list_of_numbers(node: object) -> bool:
    return type(node) in (list, tuple) and all(
        _is_list_of_numbers(item) or np.isscalar(item) or _is_scalar_array(item)
        for item in node  # type: ignore[attr-defined]
    )


def _is_scalar_array(item: object) -> bool:
    return isinstance(item, np.ndarray | jax.Array) and item.shape == ()


def is_one_array(node: object) -> bool:
    """A plain list or tuple of numbers counts as one leaf, and so does a None in place of one."""
    return node is None or _is_list_of_numbers(node)


def as_arrays(name: str, tree: PyTree) -> PyTree:
    """Turn each leaf into a float array."""
    return jax.tree.map(functools.partial(checks.numbers, name), tree, is_leaf=is_one_array)


def as_reals(values: PyTree) -> AnyArray:
    """Complex numbers as pairs of reals, along a new last axis."""
    xp = namespace(values)
    return xp.stack([xp.real(xp.asarray(values)), xp.imag(xp.asarray(values))], axis=-1)


def map_points(function: Callable[[AnyArray], AnyArray], tree: PyTree) -> PyTree:
    """Apply a function to the leaves that have a row for each point. A model's other leaves stay."""
    mapped = jax.tree.map(lambda leaf: function(leaf) if getattr(leaf, "ndim", 0) else leaf, tree)
    return in_key_order(mapped, key_order(tree))


@dataclasses.dataclass(frozen=True)
class Fixed:
    """A leaf of a model that is no variable, such as an activation function or a count."""

    value: object

    def repeated(self, lead: tuple[int, ...]) -> object:
        if not isinstance(self.value, np.ndarray | jax.Array):
            return self.value
        if not lead and isinstance(self.value, jax.Array):  # a model may update it, as flax does its counts
            return self.value
        xp = jax.numpy if is_key(self.value) else namespace(self.value)
        return xp.broadcast_to(self.value, lead + self.value.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The structure of one point. Each leaf is a plain array of floats (None), a `Variable`, or `Fixed`."""

    treedef: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    kinds: tuple[Variable | Fixed | None, ...]
    integer: tuple[int, ...] = ()  # the flat entries that are rounded to whole numbers
    labels: dict[KeyPath, Labels] = dataclasses.field(default_factory=dict)  # of the bounds that were Series
    dtypes: dict[KeyPath, np.dtype] = dataclasses.field(default_factory=dict)  # of leaves that keep theirs
    order: KeyOrder = ()  # the user's. The flat vector goes by sorted keys

    @classmethod
    def of(cls, point: PyTree) -> "Layout":
        leaves, treedef = jax.tree.flatten(point)
        kinds = tuple(leaf if isinstance(leaf, Variable | Fixed) else None for leaf in leaves)
        shapes = tuple((0,) if isinstance(leaf, Fixed) else leaf.shape for leaf in leaves)
        layout = cls(treedef, shapes, kinds)
        return dataclasses.replace(layout, integer=layout.entries(lambda v: v is not None and v.is_whole))

    def for_python(self) -> "Layout":
        kinds = tuple(kind.for_python() if isinstance(kind, Choice) else kind for kind in self.kinds)
        return dataclasses.replace(self, kinds=kinds)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @functools.cached_property
    def is_integer(self) -> np.ndarray:
        return np.isin(np.arange(self.size), self.integer)

    @functools.cached_property
    def is_real(self) -> np.ndarray:
        others = self.entries(lambda kind: isinstance(kind, Integer | Permutation))
        return ~(self.is_integer | np.isin(np.arange(self.size), others))

    @functools.cached_property
    def discrete(self) -> Discrete:
        choices = self.entries(lambda kind: isinstance(kind, Choice))
        return Discrete(
            integers=tuple(sorted(set(self.integer) - set(choices))),
            choices=choices,
            permutations=tuple((p.start, p.shape[0]) for p in self.parts if isinstance(p.kind, Permutation)),
            log_integers=self.entries(lambda kind: isinstance(kind, Integer) and kind.log),
            conditions=tuple(
                (i, *p.condition) for p in self.parts if p.condition for i in range(p.start, p.place.stop)
            ),
        )

    def leaves(self) -> Iterator[tuple[Variable | Fixed | None, tuple[int, ...], slice]]:
        """Each leaf's kind, its shape, and its place in the flat vector."""
        start = 0
        for kind, shape in zip(self.kinds, self.shapes):
            yield kind, shape, slice(start, start := start + math.prod(shape))

    @functools.cached_property
    def parts(self) -> list[Part]:
        """The variables in the order of the flat vector, with those inside options."""
        found: list[Part] = []
        for path, (kind, shape, place) in zip(self.paths(), self.leaves()):
            label = jax.tree_util.keystr(path)
            if not isinstance(kind, Fixed):
                plain = [Part(None, place.start, shape, label)]
                found += plain if kind is None else kind.parts(place.start, label)
        return found

    def entries(self, wanted: Callable[[Variable | None], bool]) -> tuple[int, ...]:
        return tuple(i for p in self.parts if wanted(p.kind) for i in range(p.start, p.place.stop))

    def in_use(self, flat: np.ndarray) -> np.ndarray:
        """False for the entries that belong to an option that was not chosen."""
        used = np.ones(flat.shape, bool)
        for entry, owner, option in self.discrete.conditions:
            used[:, entry] = used[:, owner] & (np.round(flat[:, owner]) == option)
        return used

    def is_off_grid(self, flat: np.ndarray) -> np.ndarray:
        """The rows of encoded points in which a value lies between two that the variable can take."""
        logs = list(self.discrete.log_integers)
        whole = np.concatenate([flat[:, self.is_integer], np.exp(flat[:, logs])], axis=1)
        return (np.abs(whole - np.round(whole)) > 1e-6 + 1e-12 * np.abs(whole)).any(axis=1)

    def paths(self) -> list[KeyPath]:
        """The key path of each leaf."""
        tree = self.treedef.unflatten(range(len(self.shapes)))
        return [path for path, _ in jax.tree.leaves_with_path(tree)]

    def label(self, index: int | np.integer) -> str:
        """How the user would write flat entry `index`, such as `['beam'][2]`."""
        for part in self.parts:
            if index < part.place.stop:
                inner = [int(i) for i in np.unravel_index(index - part.start, part.shape)]
                return part.label + (str(inner) if inner else "")
        raise IndexError(index)

    def flatten(self, tree: PyTree) -> AnyArray:
        """Floats in this layout as flat vectors; leading axes are kept."""
        flat = [
            leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))
            for leaf, (kind, shape, _) in zip(jax.tree.leaves(tree), self.leaves())
            if not isinstance(kind, Fixed)
        ]
        return namespace(flat).concatenate(flat, axis=-1)

    def floats(self, name: str, points: PyTree) -> list[AnyArray | Fixed]:
        """The user's values as floats, leaf by leaf. It raises a `LookupError` if the structure differs."""
        try:
            leaves = self.treedef.flatten_up_to(points)
        except (ValueError, TypeError) as error:
            raise LookupError from error

        def encode(kind: Variable | Fixed | None, path: KeyPath, leaf: object) -> AnyArray | Fixed:
            leaf = in_order_of(self.labels.get(path), name, leaf)
            if isinstance(kind, Variable):
                return kind.encode(leaf, name + jax.tree_util.keystr(path))
            if kind is None and isinstance(leaf, dict):
                raise LookupError
            is_complex = path in self.dtypes and self.dtypes[path].kind == "c"
            return kind or checks.numbers(name, as_reals(leaf) if is_complex else leaf)

        return list(map(encode, self.kinds, self.paths(), leaves))

    def encode(self, name: str, points: PyTree) -> AnyArray:
        """The user's points as flat vectors; leading axes are kept."""
        return self.flatten(self.floats(name, points))

    def decode(self, flat: AnyArray) -> PyTree:
        """Flat vectors as the user sees them.

        Agents move freely, and discrete values are read off only here.
        """

        def leaf(kind: Variable | Fixed | None, floats: AnyArray) -> object:
            if isinstance(kind, Fixed):
                return kind.repeated(flat.shape[:-1])
            return floats if kind is None else kind.decode(floats)

        return self.point_of(leaf(*pair) for pair in self._split(flat))

    def point_of(self, leaves: Iterable[object]) -> PyTree:
        return in_key_order(self.treedef.unflatten(leaves), self.order)

    def each(self, flat: np.ndarray) -> list[PyTree]:
        """`decode` of each row, as a Python function receives it."""

        def column(kind: Variable | Fixed | None, floats: AnyArray) -> Sequence[object]:
            if isinstance(kind, Fixed):
                return [kind.value] * len(flat)
            return (
                [floats[i, ...] for i in range(len(flat))] if kind is None else kind.each(np.asarray(floats))
            )

        return [self.point_of(row) for row in zip(*(column(*pair) for pair in self._split(flat)))]

    def _split(self, flat: AnyArray) -> list[tuple[Variable | Fixed | None, AnyArray]]:
        if self.integer:
            xp = namespace(flat)
            flat = xp.where(self.is_integer, xp.round(flat) + 0.0, flat)
        dtypes = map(self.dtypes.get, self.paths()) if self.dtypes else itertools.repeat(None)
        return [
            (kind, _typed(flat[..., place].reshape(flat.shape[:-1] + shape), dtype))
            for (kind, shape, place), dtype in zip(self.leaves(), dtypes)
        ]

    def coarsest(self, flat: AnyArray) -> np.ndarray:
        """A flat vector, rounded to float32 or to the half precision of its leaf."""
        dtypes = (dtype if is_half(dtype := self.dtypes.get(path)) else np.float32 for path in self.paths())
        return np.concatenate(
            [flat[place].astype(dtype).astype(float) for (*_, place), dtype in zip(self.leaves(), dtypes)]
        )


def _typed(floats: AnyArray, dtype: np.dtype | None) -> AnyArray:
    if dtype is None:
        return floats
    values = floats[..., 0] + 1j * floats[..., 1] if dtype.kind == "c" else floats
    return values.astype(
        dtype if isinstance(values, np.ndarray | np.generic) else jax.dtypes.canonicalize_dtype(dtype)
    )
