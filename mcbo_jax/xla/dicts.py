"""The order of a dict's keys, which JAX sorts whenever it takes a pytree apart."""

from typing import TypeAlias

import jax

from mcbo_jax.xla.tracing import PyTree

# For each outermost dict of a tree, its keys, each with the order within its value. Empty if all are sorted.
KeyOrder: TypeAlias = tuple[tuple[tuple[object, "KeyOrder"], ...], ...]


def _is_dict(node: object) -> bool:
    return type(node) is dict


def key_order(tree: PyTree) -> KeyOrder:
    dicts = list(filter(_is_dict, jax.tree.leaves(tree, is_leaf=_is_dict)))
    order = tuple(tuple((key, key_order(value)) for key, value in each.items()) for each in dicts)
    is_sorted = all(list(each) == sorted(each) for each in dicts)
    return () if is_sorted and not any(inner for items in order for _, inner in items) else order


def in_key_order(tree: PyTree, order: KeyOrder) -> PyTree:
    """The tree with its dicts in that order. A dict that has other keys stays as it is."""
    if not order:
        return tree
    supply = iter(order)

    def reordered(node: PyTree) -> PyTree:
        if not _is_dict(node) or (items := dict(next(supply, ()))).keys() != node.keys():
            return node
        return {key: in_key_order(node[key], inner) for key, inner in items.items()}

    return jax.tree.map(reordered, tree, is_leaf=_is_dict)


def leaves_in_key_order(tree: PyTree) -> list[tuple[jax.tree_util.KeyPath, PyTree]]:
    """As `jax.tree.leaves_with_path`, but it goes through each dict in the dict's own order."""
    found = []
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=_is_dict):
        if not _is_dict(node):
            found.append((path, node))
            continue
        for key, value in node.items():
            to_value = (*path, jax.tree_util.DictKey(key))
            found += [((*to_value, *inner), leaf) for inner, leaf in leaves_in_key_order(value)]
    return found
