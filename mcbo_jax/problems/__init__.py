"""Test problems with exact Pareto fronts."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from mcbo_jax.model import checks as _checks
from mcbo_jax.problems import dtlz, paper, uf, zdt
from mcbo_jax.problems.benchmark import Benchmark

__all__ = ["Benchmark", "get", "names"]

_FACTORIES: dict[str, Callable[..., Benchmark]] = {
    **{name: getattr(paper, name) for name in ("p1", "deb2dk", "do2dk", "lame")},
    **{f"zdt{i}": getattr(zdt, f"zdt{i}") for i in (1, 2, 3, 4, 6)},
    **{f"uf{i}": getattr(uf, f"uf{i}") for i in range(1, 11)},
    **{f"dtlz{i}": getattr(dtlz, f"dtlz{i}") for i in range(1, 8)},
}


def names() -> list[str]:
    """The names that `get` knows."""
    return list(_FACTORIES)


def get(name: str, **options: Any) -> Benchmark:
    """A built-in problem, such as `get("uf4", n_var=10)` or `get("dtlz2", n_obj=5)`."""
    name = name.lower() if isinstance(name, str) else name
    _checks.choice("problem", name, _FACTORIES)
    for option in options:
        _checks.choice(f"option of {name}:", option, inspect.signature(_FACTORIES[name]).parameters)
    return _build(name, **options)


@functools.lru_cache(maxsize=64)  # the same function object again means no new compilation
def _build(name: str, **options: Any) -> Benchmark:
    return _FACTORIES[name](**options)
