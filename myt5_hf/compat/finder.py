"""An import hook that answers old import paths from the tables in `names.py`.

There are three cases. A module that moved as a whole is the very module of its new name. A module that was split up
becomes a stand-in, which passes each name on to its new place. A module that still exists gets a `__getattr__` for
the names that have left it. Type checkers know only the new paths.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial, wraps
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from myt5_hf.compat.names import MOVED_MODULES, MOVED_NAMES, REMOVED_PACKAGES, RENAMED_ARGUMENTS

_PREFIX = "myt5_hf."
# By module and name, the values that were replaced through a stand-in, the latest last.
_REPLACED_VALUES: dict[tuple[ModuleType, str], list[object]] = {}


class MovedModules:
    """The finder for `sys.meta_path`, and the loader of the modules that no longer exist."""

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        old_module = name.removeprefix(_PREFIX)
        if old_module in MOVED_MODULES or old_module in REMOVED_PACKAGES:
            return ModuleSpec(name, self, is_package=old_module in REMOVED_PACKAGES)  # type: ignore[arg-type]
        if old_module not in MOVED_NAMES:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _LoaderWithOldNames(spec.loader.name, spec.loader.path)
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old_module = module.__name__.removeprefix(_PREFIX)
        if old_module in MOVED_NAMES:
            module.__class__ = _StandIn
        elif old_module in MOVED_MODULES:
            sys.modules[module.__name__] = import_module(_PREFIX + MOVED_MODULES[old_module])


class _LoaderWithOldNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = partial(_departed_name, module)


def _departed_name(module: ModuleType, name: str) -> object:
    old_module = module.__name__.removeprefix(_PREFIX)
    if name == "__all__":
        return _public([*vars(module), *MOVED_NAMES[old_module]])
    if name not in MOVED_NAMES[old_module]:
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
    return _look_up(old_module, name)


def _public(names: list[str]) -> list[str]:
    """The names that `from module import *` takes."""
    return [name for name in names if not name.startswith("_")]


class _StandIn(ModuleType):
    """A module that was split up. Setting a name sets it in its new place, so that patches still take effect."""

    @property
    def _old_module(self) -> str:
        return self.__name__.removeprefix(_PREFIX)

    def __getattr__(self, name: str) -> object:
        if name == "__all__":
            return _public(dir(self))
        if name.startswith("__"):
            raise AttributeError(name)
        return _look_up(self._old_module, name)

    def __setattr__(self, name: str, value: object) -> None:
        if name.startswith("__"):
            super().__setattr__(name, value)
            return
        place = _new_place(self._old_module, name)
        if hasattr(*place):
            _REPLACED_VALUES.setdefault(place, []).append(getattr(*place))
        setattr(*place, value)

    def __delattr__(self, name: str) -> None:
        # pytest and `unittest.mock` undo a patch by deleting it, as they find no such name in our `__dict__`.
        place = _new_place(self._old_module, name)
        if _REPLACED_VALUES.get(place):
            setattr(*place, _REPLACED_VALUES[place].pop())
        else:
            delattr(*place)

    def __dir__(self) -> list[str]:
        successor = import_module(_PREFIX + MOVED_MODULES[self._old_module])
        return sorted({*vars(successor), *MOVED_NAMES[self._old_module]})


def _new_place(old_module: str, name: str) -> tuple[ModuleType, str]:
    """The module that holds an old name now, and what it is called there."""
    place = MOVED_NAMES[old_module].get(name) or MOVED_MODULES[old_module]
    new_module, _, new_name = place.partition(":")
    return import_module(_PREFIX + new_module), new_name or name


def _look_up(old_module: str, name: str) -> object:
    value = getattr(*_new_place(old_module, name))
    old_path = f"{old_module}.{name}"
    if old_path in RENAMED_ARGUMENTS:
        return _with_old_arguments(value, old_path)
    return value


@cache
def _with_old_arguments(value: Any, old_path: str) -> object:
    """A function or class like `value` that takes its arguments by their old names."""
    new_names = RENAMED_ARGUMENTS[old_path]
    if not isinstance(value, type):
        return _translating(value, new_names)
    members: dict[str, object] = {"__init__": _translating(value.__init__, new_names)}  # type: ignore[misc]
    members["__module__"], _, class_name = f"{_PREFIX}{old_path}".rpartition(".")
    for old_name, new_name in new_names.items():
        members[old_name] = property(partial(_attribute, new_name))
    return type(class_name, (value,), members)


def _attribute(name: str, owner: object) -> object:
    return getattr(owner, name)


def _translating(function: Callable[..., object], new_names: Mapping[str, str]) -> Callable[..., object]:
    import inspect

    @wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        return function(*args, **{new_names.get(name, name): value for name, value in kwargs.items()})

    old_names = {new_name: old_name for old_name, new_name in new_names.items()}
    signature = inspect.signature(function)
    parameters = [one.replace(name=old_names.get(one.name, one.name)) for one in signature.parameters.values()]
    vars(call)["__signature__"] = signature.replace(parameters=parameters)
    return call


def install() -> None:
    """Puts the finder before Python's own, which would load a module that still exists without its old names."""
    sys.meta_path.insert(0, MovedModules())
