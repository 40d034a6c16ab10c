"""Knowing a function again: a digest of its code, and of all the user's code and values that it uses.

Comments, docstrings and the rest of its file do not count, so a file can gain a measure while its family
stays the same.
"""

import ast
import dis
import hashlib
import importlib.util
import inspect
import numbers
import sys
import textwrap
from argparse import Namespace
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.usercode.modules import is_library

_PYTHON = "{}.{}".format(*sys.version_info)
_INCIDENTAL = ("NOP", "PUSH_NULL", "EXTENDED_ARG")
_MOST_SOURCE = 20_000  # characters


class Digest(NamedTuple):
    """Bytecode is what runs, even if the file has been edited since. Source outlasts a version of Python."""

    python: str
    bytecode: str
    source: str

    def matches(self, other: "Digest") -> bool:
        return self.bytecode == other.bytecode if self.python == other.python else self.source == other.source


class Survey:
    """`source` is the text of the functions met on the way, and `modules` are the user's among them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._own_package = _package_of(plain_function(function))
        self._bytecode, self._source = hashlib.sha256(), hashlib.sha256()
        self._seen: dict[int, object] = {}  # holding each keeps its id from being used again
        self._texts: list[str] = []
        self.modules: set[ModuleType] = set()
        waiting = [function]
        while waiting:
            waiting += reversed(list(self._visit(waiting.pop())))
        self.digest = Digest(_PYTHON, self._bytecode.hexdigest()[:16], self._source.hexdigest()[:16])
        self.source = "\n\n".join(self._texts)[:_MOST_SOURCE]

    def _note(self, text: str, source: str | None = None) -> None:
        self._bytecode.update(f"{text}\0".encode(errors="replace"))
        self._source.update(f"{source or text}\0".encode(errors="replace"))

    def _is_users(self, module_name: object) -> bool:
        module = sys.modules.get(str(module_name))
        if module is None or module_name == "__main__":
            return True
        if not is_library(getattr(module, "__file__", None)):
            self.modules.add(module)
            return True
        return module.__name__.split(".")[0] == self._own_package != "cosmicloops"

    def _visit(self, value: Any) -> Iterator[Any]:
        """Note a value, and give its parts."""
        if (text := _constant(value)) is not None:
            self._note(text)
            return
        if id(value) in self._seen:
            self._note("again")
            return
        self._seen[id(value)] = value
        if isinstance(value, FunctionType) and self._is_users(value.__globals__.get("__name__")):
            yield from self._visit_function(value)
        elif isinstance(value, type) and self._is_users(value.__module__):
            yield from (*value.__bases__, {k: v for k, v in vars(value).items() if _is_behaviour(k, v)})
        elif inner := _wrapped(value):
            yield from inner
        elif isinstance(value, Mapping | list | tuple):
            self._note(f"{type(value).__name__} of {len(value)}")
            yield from value.items() if isinstance(value, Mapping) else value
        elif isinstance(value, np.ndarray):
            self._note(f"array of {value.shape}")
            yield _rounded(value) if value.dtype.kind in "biufc" else value.tolist()
        elif isinstance(value, ModuleType | type) or inspect.isroutine(value) or isinstance(value, np.ufunc):
            self._note(getattr(value, "__name__", ""))
        else:
            yield type(value)
            yield _state(value, is_users=self._is_users(type(value).__module__))

    def _visit_function(self, function: FunctionType) -> Iterator[Any]:
        names = sorted(_names_in(function.__code__))
        self._note(_instructions(function.__code__), self._normal_source(function))
        used = [
            function.__globals__[name]
            for name in _globals_in(function.__code__)
            if name in function.__globals__
        ]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                used.append(cell.cell_contents)
        used += _imported_inside(function)
        yield from (function.__defaults__, function.__kwdefaults__)
        for value in used:  # which grows by the parts of the user's modules that the function names
            yield value
            if isinstance(value, ModuleType) and self._is_users(value.__name__):
                parts = (vars(value)[name] for name in names if name in vars(value))
                used += [part for part in parts if not any(part is each for each in used)]

    def _normal_source(self, function: FunctionType) -> str | None:
        try:
            text = textwrap.dedent(inspect.getsource(function.__code__))
            self._texts.append(text.rstrip())
            tree = ast.parse(text)
        except (OSError, TypeError, SyntaxError, IndexError):
            return None
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef) and ast.get_docstring(node) is not None:
                node.body = node.body[1:] or [ast.Pass()]
        return ast.unparse(tree)


def plain_function(function: Any) -> Any:
    """What lies under any partial or decorator."""
    for _ in range(100):
        if not (inner := _wrapped(function)):
            break
        function = inner[0]
    return function


def _package_of(function: Any) -> str:
    return str(getattr(function, "__module__", "")).split(".")[0]


def _wrapped(value: Any) -> list[Any]:
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if callable(value) and not isinstance(value, type):
        for name in ("py_func", "pyfunc", "__wrapped__", "__func__"):  # numba's, numpy's and Python's
            if callable(inner := getattr(value, name, None)):
                return [inner]
    return [value.__func__] if isinstance(value, classmethod) else []


def _state(value: Any, *, is_users: bool) -> object:
    """Of a library's object only the plain, public values count: the rest may be its machinery."""
    if hasattr(type(value), "__array__"):
        with suppress(Exception):  # whatever its own code raises
            return np.asarray(value)
    slots = [
        name
        for kind in type(value).__mro__
        for name, each in vars(kind).items()
        if inspect.ismemberdescriptor(each)
    ]
    state = {name: getattr(value, name, None) for name in slots} | getattr(value, "__dict__", {})
    if is_users or isinstance(value, Namespace | SimpleNamespace):
        return state
    return {
        name: each
        for name, each in state.items()
        if not name.startswith("_") and (_constant(each) or isinstance(each, np.ndarray | tuple | dict))
    }


def _is_behaviour(name: str, value: Any) -> bool:
    return isinstance(value, FunctionType) or not name.startswith(("__", "_abc_"))


def _constant(value: Any) -> str | None:
    if isinstance(value, float | complex | np.inexact):
        return f"{value:.12g}"  # the last digits of a computed one may differ between machines
    if value is None or isinstance(value, numbers.Number | np.generic | str | bytes | range | slice):
        return repr(value)
    if isinstance(value, PurePath):
        return value.name
    if isinstance(value, set | frozenset):
        return repr(sorted(_constant(each) or type(each).__name__ for each in value))
    return None


def _rounded(array: np.ndarray) -> str:
    with np.errstate(all="ignore"):
        rounded = array.astype(np.complex64) if array.dtype.kind in "fc" else array
    return hashlib.sha256(np.ascontiguousarray(rounded).tobytes()).hexdigest()


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _names_in(code: CodeType) -> set[str]:
    return {name for each in _nested(code) for name in each.co_names}


def _globals_in(code: CodeType) -> list[str]:
    steps = (step for each in _nested(code) for step in dis.get_instructions(each))
    return sorted({step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})


def _instructions(code: CodeType) -> str:
    """Python compiles np.sin(x) in two ways, by whether the import is in the same cell. Both read alike
    here.
    """
    words = []
    for each in _nested(code):
        steps = [step for step in dis.get_instructions(each) if step.opname not in _INCIDENTAL]
        offsets = [step.offset for step in steps]
        for step in steps:
            value = each.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
            value = bisect_left(offsets, value) if step.opcode in dis.hasjrel else value
            operand = "code" if isinstance(value, CodeType) else _constant(value) or repr(value)
            words.append(f"{step.opname.replace('LOAD_METHOD', 'LOAD_ATTR')} {operand}")
    return ";".join(words)


def _imported_inside(function: FunctionType) -> list[ModuleType]:
    """The user's modules that a function imports in its own body."""
    names, base = [], ""
    for step in (step for code in _nested(function.__code__) for step in dis.get_instructions(code)):
        if step.opname == "IMPORT_NAME":
            names.append(base := step.argval)
        elif step.opname == "IMPORT_FROM":
            names.append(f"{base}.{step.argval}".lstrip("."))
    package, modules = function.__globals__.get("__package__"), []
    for name in [*names, *(f"{package}.{name}" for name in names if package)]:
        with suppress(Exception):  # it is no module, or the call itself will say what is wrong
            top = importlib.util.find_spec(name.split(".")[0])
            if top and not is_library(top.origin or next(iter(top.submodule_search_locations or ()), None)):
                modules.append(importlib.import_module(name))
    return modules
