"""What a state's numbers mean: its problem's variables and outputs, as text that is saved with it."""

import json
import warnings
from typing import Any

import jax
import numpy as np

from mcbo_jax.model.choice import Choice
from mcbo_jax.model.columns import branch_labels
from mcbo_jax.model.digest import digest
from mcbo_jax.model.layout import Layout
from mcbo_jax.model.problem import Problem
from mcbo_jax.model.variables import Part, Variable
from mcbo_jax.xla.tracing import is_traced

CARRY_OVER = (
    "To keep its data, start a new run with x0=table and f0=table, where table is the earlier result's "
    "table() with its columns renamed or added to fit, and with no resume and another checkpoint path."
)


def describe(problem: Problem, layout: Layout) -> str:
    """Describe the variables and objectives as JSON. The bounds may be traced, so the state holds those."""
    outputs = {"names": problem.names, "maximize": sorted(map(int, problem.maximize)), "noisy": problem.noisy}
    variables = [[part.label, list(part.shape), _kind(part, layout)] for part in layout.parts]
    return json.dumps({"variables": variables, "columns": branch_labels(layout), **outputs})


def inner_columns(description: str | None) -> dict[str, list[str]]:
    """For each choice whose options hold variables, the names of its columns in a table."""
    return {} if description is None else json.loads(description)["columns"]


def check_same_meaning(earlier: str | None, present: str) -> None:
    """Refuse a state whose numbers would now stand for something else.

    A file of version 3 or less has no text.
    """
    if earlier is None or earlier == present:
        return
    old, new = json.loads(earlier), json.loads(present)
    _check_names("variables", *([label for label, *_ in side["variables"]] for side in (old, new)))
    kinds = [_kinds_in_order(side["variables"]) for side in (old, new)]
    for (_, was), (label, now) in zip(*kinds):
        if was != now:
            _refuse(f"x{label} was {was}, and is now {now}")
    _check_names("objectives", old["names"] or [""], new["names"] or [""])
    for name in ("maximize", "noisy"):
        if old[name] != new[name]:
            _refuse(f"{name} was {old[name]}, and is now {new[name]}")


def _refuse(change: str) -> None:
    raise ValueError(f"The earlier run has other variables or objectives: {change:.600}. {CARRY_OVER}")


def _check_names(what: str, old: list[str], new: list[str]) -> None:
    """A name that has changed but kept its place mixes nothing up, and so is only worth a warning."""
    if old == new or (what == "objectives" and [""] in (old, new)):
        return
    change = f"the {what} were {', '.join(old) or 'one array'}, and are now {', '.join(new) or 'one array'}"
    renamed = [(a, b) for a, b in zip(old, new) if a != b]
    moved = any(a in new or b in old for a, b in renamed)
    # Keys are sorted, so if several have changed, there is no telling which became which.
    is_clear = len(old) == len(new) and not moved and (len(renamed) == 1 or what == "objectives")
    if not (is_clear or [""] in (old, new)):
        _refuse(change)
    warnings.warn(f"Since the earlier run, {change:.600}. They are matched by position.", stacklevel=2)


def _kinds_in_order(variables: list[Any]) -> list[tuple[str, str]]:
    """The kind of variable at each flat entry."""
    return [(label, kind) for label, shape, kind in variables for _ in range(int(np.prod(shape)))]


def _kind(part: Part, layout: Layout) -> str:
    kind = part.kind
    if isinstance(kind, Choice):
        return f"a choice of [{', '.join(map(_option, kind.options))}]"
    if getattr(kind, "step", None) is not None:
        return f"a number in steps of {float(kind.step):g} from {np.unique(kind.lower).tolist()}"  # type: ignore[union-attr]
    if kind is None:  # the checksum of the problem covers which of its entries are whole
        return "integer" if layout.is_integer[part.place].all() else "real"
    return type(kind).__name__.lower() + " on a log scale" * getattr(kind, "log", False)


def _option(option: object) -> str:
    if isinstance(option, Variable) or is_traced([option] if isinstance(option, jax.Array) else ()):
        return "..."
    if isinstance(option, dict):
        return f"{{{', '.join(sorted(f'{key!r}: {_option(value)}' for key, value in option.items()))}}}"
    if isinstance(option, list | tuple):
        return f"[{', '.join(map(_option, option))}]"
    if isinstance(option, np.generic | str | int | float | None):
        plain = option.item() if isinstance(option, np.generic) else option
        return repr(int(plain) if isinstance(plain, float) and plain.is_integer() else plain)
    return f"{getattr(option, '__name__', type(option).__name__)} #{digest(option):x}"
