"""All that a Python function can reach: its code, what it closes over, and the state of the user's modules.

Pickle only names a module, so another process would miss what a script has changed in it. The library's
workers get this module by value, and start without JAX. So it must import nothing from the package.
"""

import contextlib
import dis
import functools
import importlib.machinery
import os
import pickle
import random
import site
import sys
import sysconfig
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


class Attribute(NamedTuple):
    """Of one of the user's modules, or of a class or a function in one."""

    owner: Any
    name: str | int  # a number stands for that cell of a closure
    checksum: int


class Reach(cloudpickle.Pickler):
    """It pickles a value into a checksum, without line numbers and the like, and notes what it meets."""

    def __init__(self, value: object) -> None:
        self.checksum, self.is_whole = 0, True
        self.owned: list[tuple[Any, str | int]] = []
        self.generators: list[Any] = []
        self._followed: set[int] = set()
        super().__init__(types.SimpleNamespace(write=self._add))
        self.dump(value)

    def _add(self, data: bytes | pickle.PickleBuffer) -> None:
        self.checksum = zlib.crc32(pickle.PickleBuffer(data).raw(), self.checksum)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            self._own_modules(map(sys.modules.get, value.co_names))  # it may import them when it runs
            self.is_whole &= not any(map(_is_still_to_import, _imports(value)))
            return tuple, ((value.co_code, value.co_consts, value.co_names),)
        if type(value).__module__ == "_thread" or value is sys.stdout or value is sys.stderr:
            return tuple, ()
        if isinstance(value, np.random.Generator | np.random.RandomState) or type(value) is random.Random:
            self.generators.append(value)
        reduced = super().reducer_override(value)
        if isinstance(value, types.ModuleType):
            self._own_modules([value])
        elif isinstance(value, type) and reduced is not NotImplemented and len(reduced) > 2:
            return tuple, ((value.__qualname__, value.__bases__),), *reduced[2:]  # less a random number
        elif isinstance(value, type):
            self._own_class(value)
        elif reduced is NotImplemented and callable(value):
            self._own_function(value)
        return reduced

    def _own_modules(self, modules: Any) -> None:
        for module in filter(_is_the_users, modules):
            self.owned += [(module, name) for name in vars(module) if not name.startswith("__")]

    def _own_class(self, cls: type) -> None:
        for base in cls.__mro__:
            if _is_the_users(sys.modules.get(base.__module__)):
                named = (
                    n for n, part in vars(base).items() if not n.startswith(("__", "_abc")) or callable(part)
                )
                self.owned += [(base, name) for name in named]

    def _own_function(self, function: Any) -> None:
        """For a function that pickle only names, and for those that it wraps."""
        if id(function) in self._followed:
            return
        self._followed.add(id(function))
        inner = [getattr(function, "__dict__", {}).get("__wrapped__")]
        if isinstance(function, types.FunctionType):
            module = sys.modules.get(function.__globals__.get("__name__", ""))
            if _is_the_users(module):
                self.owned += [(function, name) for name in ("__code__", "__defaults__", "__kwdefaults__")]
                self.owned += [(module, name) for name in _names(function.__code__) if name in vars(module)]
                cells = {i: cell for i, cell in enumerate(function.__closure__ or ()) if _is_filled(cell)}
                inner += [cell.cell_contents for cell in cells.values()]
                self.owned += [(function, i) for i, cell in cells.items() if not callable(cell.cell_contents)]
        for each in filter(callable, inner):
            self._own_function(each)


class Survey(NamedTuple):
    checksum: int  # of it all, or 0 if some of it cannot be pickled or is yet to be imported
    attributes: list[Attribute]
    generators: list[Any]  # of random numbers


def survey(value: object) -> Survey:
    """What the value can reach. It leaves out the modules that are installed."""
    try:
        root = Reach(value)
    except Exception:  # pickling runs the user's code, which may raise anything
        return Survey(0, [], [])
    attributes, waiting, seen, generators, is_whole = [], root.owned, set(), root.generators, root.is_whole
    for owner, name in waiting:
        if (id(owner), name) in seen:
            continue
        seen.add((id(owner), name))
        try:
            reach = Reach(_value_of(owner, name))
        except Exception:
            is_whole = False
            continue
        attributes.append(Attribute(owner, name, reach.checksum))
        is_whole &= reach.is_whole
        waiting += reach.owned
        generators += reach.generators
    checksum = zlib.crc32(str([root.checksum, *(each.checksum for each in attributes)]).encode())
    return Survey((checksum or 1) * is_whole, attributes, generators)


def packed(attributes: list[Attribute]) -> bytes:
    """The attributes with their values, for `restore` in another process."""

    def with_value(attribute: Attribute) -> tuple[bytes | None, str | int, int, bytes | None]:
        owner, name, checksum = attribute
        return _pickled(owner), name, checksum, _pickled(_value_of(owner, name))

    return pickle.dumps(list(map(with_value, attributes)))


def restore(state: bytes) -> None:
    """Set the attributes that differ here. The others stay the very objects that the import has made."""
    for pickled_owner, name, checksum, value in pickle.loads(state):
        if pickled_owner is None:
            continue
        owner = pickle.loads(pickled_owner)
        with contextlib.suppress(Exception):
            if Reach(_value_of(owner, name)).checksum == checksum:
                continue
        if value is None:
            raise TypeError(
                f"{owner.__name__}.{name} has changed since its import, and cannot be pickled for the "
                "workers. Make it inside fun, or pass executor=ThreadPoolExecutor(n)."
            )
        if isinstance(name, int):
            owner, name = owner.__closure__[name], "cell_contents"
        with contextlib.suppress(AttributeError):  # an enumeration's members cannot be set, nor changed
            setattr(owner, name, pickle.loads(value))
    np.random.seed()  # each process may have set the same seed, at an import
    random.seed()


def reseed(generators: list[Any], entropy: list[int]) -> None:
    for generator, seed in zip(generators, np.random.SeedSequence(entropy).spawn(len(generators))):
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(seed).state
        else:
            generator.seed(int(seed.generate_state(1)[0]))


def call_with_own_draws(fun: Callable[..., Any], entropy: list[int] | None, *arguments: Any) -> Any:
    """Call a copy of `fun`. Given `entropy`, its random generators first part from those of other copies."""
    if entropy is not None:
        reseed(survey((fun, arguments)).generators, entropy)
    return fun(*arguments)


def in_worker(state: bytes, fun: bytes) -> Callable[..., Any]:
    """What one of the library's workers calls."""
    loaded = pickle.loads(fun)
    restore(state)
    return functools.partial(call_with_own_draws, loaded)


def _value_of(owner: Any, name: str | int) -> Any:
    if isinstance(name, int):
        return owner.__closure__[name].cell_contents
    return getattr(owner, name) if isinstance(owner, types.FunctionType) else vars(owner)[name]


def _pickled(value: object) -> bytes | None:
    with contextlib.suppress(Exception):
        return cloudpickle.dumps(value)
    return None


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_filled(cell: types.CellType) -> bool:
    with contextlib.suppress(ValueError):
        return cell.cell_contents is not None
    return False


def _imports(code: types.CodeType) -> Iterator[str]:
    if dis.opmap["IMPORT_NAME"] in code.co_code[::2]:
        yield from (each.argval for each in dis.get_instructions(code) if each.opname == "IMPORT_NAME")


def _is_still_to_import(name: str) -> bool:
    """Whether it is a module of the user's that this process has not imported."""
    if not name or name in sys.modules:
        return False
    spec = importlib.machinery.PathFinder.find_spec(name.partition(".")[0])
    return spec is not None and not _is_installed(spec.origin or "")


def _is_installed(path: str) -> bool:
    return path.startswith(_INSTALLED) or "site-packages" in path


def _is_the_users(module: Any) -> bool:
    """Whether it is Python code that is not installed. Pickle takes the script itself by value."""
    own = vars(module) if isinstance(module, types.ModuleType) else {}
    path = os.fspath(own.get("__file__") or "")
    is_ours = own.get("__name__", "").partition(".")[0] in ("__main__", "__mp_main__", "mcbo_jax")
    return path.endswith(".py") and not (is_ours or _is_installed(path))


cloudpickle.register_pickle_by_value(sys.modules[__name__])
