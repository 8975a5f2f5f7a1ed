"""A short text that changes when a function does, and is the same in every process.

It covers the function's instructions, its defaults, and the values and functions of the user's own that it refers to.
Comments, docstrings, line numbers and the name of the file do not count. An installed library counts by name alone.
Instructions differ between minor releases of Python, and so does the fingerprint.
"""

from __future__ import annotations

import dis
import functools
import hashlib
import numbers
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

_DIGITS = 16
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
_PLAIN = (numbers.Number, str, bytes, range, type(None))
_CHANGING_CALLS = {"append", "extend", "insert", "add", "update", "setdefault", "pop", "remove", "clear", "put"}
_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")


def fingerprint(function: Callable[..., Any]) -> str:
    """Sixteen hexadecimal digits for any callable.

    Example:
        >>> def times(factor):
        ...     return lambda x: factor * x
        >>> fingerprint(times(2)) == fingerprint(times(2)), fingerprint(times(2)) == fingerprint(times(3))
        (True, False)
    """
    description = _Describer(getattr(function, "__module__", None)).describe(function)
    return hashlib.sha256(repr(description).encode()).hexdigest()[:_DIGITS]


class _Describer:
    """Turns a value into nested lists of text. `home` is a module that counts as the user's even if it is installed."""

    def __init__(self, home: str | None) -> None:
        self._home = home
        self._seen: dict[int, object] = {}

    def describe(self, value: Any) -> Any:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, tuple):
            return [self.describe(each) for each in value]
        if isinstance(value, set | frozenset):
            return sorted(repr(self.describe(each)) for each in value)
        if id(value) in self._seen:
            return "seen before"
        self._seen[id(value)] = value  # held, so that no other object takes its id
        return self._describe_object(value)

    def _describe_object(self, value: Any) -> Any:
        if isinstance(value, list):
            return self.describe(tuple(value))
        if isinstance(value, Mapping):
            return self.describe(tuple(value.items()))
        if isinstance(value, types.ModuleType):
            return value.__name__
        if isinstance(value, types.CodeType):
            return [(each.opname, self.describe(each.argval)) for each in dis.get_instructions(value)]
        if isinstance(value, functools.partial):
            return self.describe((value.func, value.args, value.keywords))
        if isinstance(value, types.MethodType):
            return self.describe((value.__func__, value.__self__))
        if isinstance(value, types.FunctionType) and self._is_own(value.__globals__):
            return self.describe((value.__code__, value.__defaults__, value.__kwdefaults__, _references(value)))
        if isinstance(value, type):
            return self._describe_class(value)
        if hasattr(value, "__wrapped__"):  # jax.jit, functools.cache and other decorators
            return self.describe(value.__wrapped__)
        if hasattr(value, "__array__"):
            array = np.asarray(value)
            if array.dtype.hasobject:
                return self.describe(array.tolist())
            return [array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest()]
        return self._describe_instance(value)

    def _describe_class(self, kind: type) -> Any:
        if not self._is_own_class(kind):
            return kind.__name__
        members = {name: each for name, each in vars(kind).items() if callable(each) or not name.startswith("_")}
        return self.describe((kind.__bases__, members))

    def _describe_instance(self, value: object) -> Any:
        attributes = getattr(value, "__dict__", {})
        if self._is_own_class(type(value)):
            changed = _attributes_changed(type(value))
            return self.describe((type(value), {name: attributes[name] for name in attributes if name not in changed}))
        if hasattr(value, "__name__"):
            return str(value.__name__)
        if " at 0x" not in (text := repr(value)):
            return text
        # A library's object may hold caches and generators, so only its plain settings count.
        settings = {name: each for name, each in attributes.items() if isinstance(each, (*_PLAIN, tuple, dict))}
        return self.describe((type(value), {name: each for name, each in settings.items() if name[0] != "_"}))

    def _is_own_class(self, kind: type) -> bool:
        module = sys.modules.get(kind.__module__)
        return module is None or self._is_own(vars(module))

    def _is_own(self, namespace: Mapping[str, Any]) -> bool:
        is_home = namespace.get("__name__") == self._home and namespace.get("__name__") not in sys.stdlib_module_names
        return is_home or not _is_library(namespace)


def _is_library(namespace: Mapping[str, Any]) -> bool:
    package = str(namespace.get("__name__")).partition(".")[0]
    if package == "__main__":
        return False
    return package in ("jpalt", *sys.stdlib_module_names) or str(namespace.get("__file__")).startswith(_INSTALLED)


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Those of a function, and of the functions and comprehensions inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _is_changed(following: list[dis.Instruction]) -> bool:
    """Whether the instructions after a value is loaded change it, as `.append(x)`, `[key] = x` and `[key] += x` do."""
    if following and following[0].opname in _ATTRIBUTES:
        return following[0].argval in _CHANGING_CALLS
    names = [each.opname for each in following[1:3]]
    return names[:1] == ["STORE_SUBSCR"] or names == ["COPY", "COPY"]


def _references(function: types.FunctionType) -> dict[str, Any]:
    """The values outside a function that it reads. A log, a counter or a cache that it writes to is no setting."""
    outside = dict(function.__globals__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            outside[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    steps = list(_instructions(function.__code__))
    read: dict[str, Any] = {}
    changed = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for place, step in enumerate(steps):
        is_outside = step.opname == "LOAD_GLOBAL" or step.argval in function.__code__.co_freevars
        if step.opname not in _LOADS or not is_outside or step.argval not in outside:
            continue
        value = read[step.argval] = outside[step.argval]
        following = steps[place + 1 : place + 4]
        if not isinstance(value, types.ModuleType):
            if _is_changed(following):
                changed.add(step.argval)
        elif following[0].opname in _ATTRIBUTES and not _is_library(vars(value)):
            read[f"{step.argval}.{following[0].argval}"] = getattr(value, following[0].argval, None)
    return {name: value for name, value in read.items() if name not in changed}


def _attributes_changed(kind: type) -> set[str]:
    """The attributes that an object writes to when it is called."""
    code = getattr(getattr(kind, "__call__", None), "__code__", None)  # noqa: B004
    steps = list(_instructions(code)) if code else []
    return {
        step.argval
        for place, step in enumerate(steps)
        if step.opname == "STORE_ATTR" or (step.opname in _ATTRIBUTES and _is_changed(steps[place + 1 : place + 4]))
    }
