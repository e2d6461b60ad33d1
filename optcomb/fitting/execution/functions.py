"""Know a user's Python function again in another process: by its code and the values it can reach."""

import copyreg
import dis
import hashlib
import sys
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
from pydantic import BaseModel

from optcomb.models.base.spec import Spec, has_custom_formulation


def lasting_repr(task: Any) -> str:
    """The task's repr, with a digest for each function among its options, and for each method of the user's own."""
    text, functions = repr(task), [function for part in _options_of(task) for function in _functions_in(part)]
    functions += _user_methods_in(task)
    try:
        digests = [_Digests().of(function) for function in functions]
    except RecursionError:  # Too deep to compare, so the address stays and only this process can resume.
        return text
    for shown in sorted(map(repr, functions), key=len, reverse=True):
        text = text.replace(shown, "<function>")
    return " ".join([text, *digests])


def _options_of(value: Any) -> list[Any]:
    if isinstance(value, BaseModel):
        return [item for _, item in value]
    if is_dataclass(value):
        return [getattr(value, field.name) for field in fields(value) if field.repr]
    if isinstance(value, Mapping):
        return list(value.values())
    return list(value) if isinstance(value, list | tuple) else []


def _functions_in(value: Any) -> list[Any]:
    return [value] if callable(value) else [function for part in _options_of(value) for function in _functions_in(part)]


def _user_methods_in(value: Any) -> list[type]:
    if isinstance(value, Spec):
        return [type(value)] if has_custom_formulation(type(value)) else []
    parts = vars(value).values() if is_dataclass(value) else _options_of(value)
    return list(dict.fromkeys(kind for part in parts for kind in _user_methods_in(part)))


class _Digests:
    def __init__(self) -> None:
        # Each value is held, so that no other can take its id.
        self._seen: dict[int, tuple[Any, str]] = {}

    def of(self, value: Any) -> str:
        if value is None or type(value) in (bool, int, float, complex, str):
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "a cycle"
            content = value if type(value) is bytes else repr(list(map(self.of, self._parts(value)))).encode()
            self._seen[id(value)] = value, type(value).__qualname__ + hashlib.sha256(content).hexdigest()
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind in (list, tuple):
            return list(value)
        if kind in (dict, MappingProxyType):
            return list(value.items())
        if kind in (set, frozenset):  # Their order changes from one process to the next.
            return sorted(map(self.of, value))
        if kind is np.ndarray:
            return [str(value.dtype), value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()]
        return _parts_of_object(value)


def _parts_of_object(value: Any) -> list[Any]:
    if isinstance(value, CodeType):  # Not its file or lines, so that a function may move.
        shape = value.co_argcount, value.co_kwonlyargcount, value.co_varnames, value.co_exceptiontable
        return [value.co_code, value.co_consts, value.co_names, shape]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property | cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        return _class_parts(value)
    if callable(value) and _is_library(type(value).__module__) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]  # Such as lru_cache, whose contents do not change the answers.
    return [type(value), *_state(value)]


def _is_library(name: Any) -> bool:
    """Installed code is known by its name. The user's own is followed into what it uses."""
    name = str(name)
    if name.partition(".")[0] in {"optcomb", *sys.stdlib_module_names} - {"__main__"}:
        return True
    file = getattr(sys.modules.get(name), "__file__", None)
    return name != "__main__" and bool(file and {"site-packages", "dist-packages"} & set(Path(file).parts))


def _function_parts(function: FunctionType) -> list[Any]:
    reached: dict[str, Any] = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            reached[name] = cell.cell_contents
        except ValueError:  # Not assigned yet.
            continue
    definition = [function.__name__, function.__code__, function.__defaults__, function.__kwdefaults__]
    if _is_library(function.__globals__.get("__name__")):
        return [*definition, reached]
    steps = list(_instructions(function.__code__))
    for step in steps:
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
            reached[f"global {step.argval}"] = function.__globals__[step.argval]
    attributes = sorted({step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")})
    modules, members = [value for value in reached.values() if isinstance(value, ModuleType)], []
    for module in modules:  # It grows, to follow package.module.name.
        if not _is_library(module.__name__):
            used = [vars(module)[name] for name in attributes if name in vars(module)]
            modules += [value for value in used if isinstance(value, ModuleType) and value not in modules]
            members += used
    return [*definition, reached, members, vars(function)]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _class_parts(kind: type) -> list[Any]:
    if _is_library(kind.__module__):
        return [kind.__module__, kind.__qualname__]
    members = {
        name: member
        for name, member in vars(kind).items()
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
    }
    return [kind.__qualname__, kind.__bases__, members]


def _state(value: Any) -> list[Any]:
    """What pickle would keep. An open file, a lock and the like have only their attributes."""
    try:
        reducer: Any = copyreg.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # An object may refuse in any way it likes.
        return [getattr(value, "__dict__", None)]
    if isinstance(reduced, str):
        return [getattr(value, "__module__", None), reduced]
    return [list(part) if place in (3, 4) and part is not None else part for place, part in enumerate(reduced)]
