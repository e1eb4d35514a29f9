"""What is inside a compiled program, so that one that holds a user's code or data is never used for another.

A program's lowered text does not tell all. JAX 0.12 leaves large constants out of it, and pickles them beside
the machine code. So such a program is named by its text and its constants, and is stored only after a check
that the pickle holds no other array. On a version of JAX that we have not tested, it is not stored at all.
"""

import io
import pickle
import re
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jaxlib
import numpy as np

from mcbo_jax.xla.fingerprint import constants, fingerprint

TESTED_VERSIONS = ("0.10.2", "0.11.2", "0.12.1", "0.12.2")  # those that CI has run


class Contents(NamedTuple):
    text: str
    constants: tuple[Hashable, ...]


def is_tested_jax() -> bool:
    return jax.__version__ in TESTED_VERSIONS and jaxlib.__version__ in TESTED_VERSIONS


def contents_of(traced: jax.stages.Traced, lowered: jax.stages.Lowered) -> Contents | None:
    """All that tells this program from any other, or None if we cannot be sure of that."""
    if not is_tested_jax() or _calls_out(text := lowered.as_text()):
        return None
    return Contents(text, tuple(constants(traced.lojax.jaxpr)))


def holds_only(serialized: bytes, contents: Contents) -> bool:
    """Whether each array in a serialized executable is one of the constants that it is named by."""
    arrays = _ArrayFinder.within(_Unloaded(io.BytesIO(serialized)).load())
    return set(map(fingerprint, arrays)) <= set(contents.constants)


def _calls_out(text: str) -> bool:
    """Whether a program calls Python or an unknown library. Such a call would be saved as an address."""
    targets = re.findall(r"custom_call @([\w.]+)", text)
    return not all(target.startswith(("lapack_", "mhlo.")) for target in targets)


class _Unloaded(pickle.Unpickler):
    """It reads a serialized executable without loading its machine code."""

    def persistent_load(self, reference: tuple[object, ...]) -> object:
        return jax.devices("cpu")[0] if reference[0] == "device" else None


class _ArrayFinder(pickle.Pickler):
    """A pickler visits every object that a value holds. This one only notes the arrays among them."""

    arrays: list[object]

    @classmethod
    def within(cls, value: object) -> list[object]:
        finder = cls(io.BytesIO())
        finder.arrays = []
        finder.dump(value)
        return finder.arrays

    def persistent_id(self, value: object) -> str | None:
        if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
            self.arrays.append(value)
            return "array"
        return "device" if isinstance(value, jax.Device) else None
