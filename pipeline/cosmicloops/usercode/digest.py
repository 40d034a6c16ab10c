"""Knowing a function again, by its text and by that of the user's functions and plain values that it uses.

Comments, docstrings, the rest of its file and the version of Python do not count. Data files and the insides
of libraries' objects are not seen at all. A change in those is found by running the function.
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
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.usercode.modules import imported_names, is_library

_MOST_SOURCE = 20_000  # characters
_DEEPEST = 100  # values within values, which keeps well inside Python's limit on recursion

Definition = ast.FunctionDef | ast.Lambda


class Description(NamedTuple):
    """`source` is the text of the function and of those that it uses, for people to read."""

    digest: str
    source: str


def describe_function(function: Callable[..., Any]) -> tuple[Description, set[ModuleType]]:
    """Also gives the user's modules that the function draws on."""
    walk = _Walk(_package_of(plain_function(function)))
    digest = _digest(walk.text_of(function, 0))
    return Description(digest, "\n\n".join(walk.sources)[:_MOST_SOURCE]), walk.modules


def has_same_functions(recorded: str, present: str) -> bool:
    """Whether each function in the `present` source is also in the `recorded` one, apart from comments."""
    with suppress(SyntaxError, ValueError):  # one was cut short, or holds only the line of a lambda
        return {*map(_normal_form, _definitions(present))} <= {*map(_normal_form, _definitions(recorded))}
    return present == recorded


def plain_function(function: Any) -> Any:
    """What lies under any partial or decorator."""
    for _ in range(_DEEPEST):
        if not (inner := _wrapped(function)):
            break
        function = inner[0]
    return function


class _Walk:
    """The installed package that a function belongs to counts as the user's."""

    def __init__(self, own_package: str) -> None:
        self.sources: list[str] = []
        self.modules: set[ModuleType] = set()
        self._own_package = own_package
        self._seen: dict[int, object] = {}  # holding each keeps its id from being used again

    def text_of(self, value: Any, depth: int) -> str:
        if (text := _constant(value)) is not None:
            return text
        if id(value) in self._seen or depth > _DEEPEST:
            return "again"
        if not isinstance(value, tuple | frozenset):  # Python shares equal ones as it sees fit
            self._seen[id(value)] = value
        parts = [self.text_of(part, depth + 1) for part in self._parts(value)]
        return _digest(repr(sorted(parts) if isinstance(value, set | frozenset) else parts))

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, FunctionType) and self._is_users(value.__globals__.get("__name__")):
            return [self._body(value.__code__), value.__defaults__, value.__kwdefaults__, *self._used(value)]
        if isinstance(value, type) and self._is_users(value.__module__):
            return [*value.__bases__, dict(filter(_is_written_by_user, vars(value).items()))]
        if inner := _wrapped(value):
            return inner
        if isinstance(value, Mapping):  # one that was built from a set has no fixed order
            return sorted(value.items(), key=lambda item: str(_constant(item[0]) or item[0]))
        if isinstance(value, list | tuple | set | frozenset):
            return list(value)
        if isinstance(value, np.ndarray):
            return [value.shape, _rounded(value) if value.dtype.kind in "biufc" else value.tolist()]
        if isinstance(value, ModuleType | type | np.ufunc) or inspect.isroutine(value):
            return [getattr(value, "__name__", "")]
        if isinstance(value, Namespace | SimpleNamespace) or self._is_users(type(value).__module__):
            return [type(value), object.__getstate__(value)]
        return [type(value).__name__]

    def _is_users(self, module_name: object) -> bool:
        module = sys.modules.get(str(module_name))
        if module is None or module_name == "__main__":
            return True
        if not is_library(getattr(module, "__file__", None)):
            self.modules.add(module)
            return True
        return module.__name__.split(".")[0] == self._own_package != "cosmicloops"

    def _body(self, code: CodeType) -> object:
        """Code that was typed at a prompt has no text, so its bytecode has to serve."""
        if not (definitions := _definitions_of(code)):
            return [(each.co_code, each.co_names, each.co_consts) for each in _nested(code)]
        self.sources.append(textwrap.dedent(inspect.getsource(code)).rstrip())
        return list(map(_normal_form, definitions))

    def _used(self, function: FunctionType) -> list[Any]:
        """The values that a function takes from outside itself."""
        codes = list(_nested(function.__code__))
        steps = (step for code in codes for step in dis.get_instructions(code))
        names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        used = [function.__globals__[name] for name in sorted(names & function.__globals__.keys())]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # it is not yet assigned
                used.append(cell.cell_contents)
        used += _imported_inside(function)
        attributes = sorted({name for code in codes for name in code.co_names})
        for value in used:  # which grows by the parts of the user's modules that the function names
            if isinstance(value, ModuleType) and self._is_users(value.__name__):
                parts = (vars(value)[name] for name in attributes if name in vars(value))
                used += [part for part in parts if not any(part is each for each in used)]
        return used


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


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


def _is_written_by_user(attribute: tuple[str, Any]) -> bool:
    """Each version of Python adds its own private attributes to a class, and more to a dataclass."""
    name, value = attribute
    if not name.startswith("_"):
        return True
    code = getattr(plain_function(value), "__code__", None)
    return code is not None and not is_library(code.co_filename) and bool(_definitions_of(code))


def _constant(value: Any) -> str | None:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float | complex):
        return f"{value:.12g}"  # the last digits of a computed one may differ between machines
    if value is None or isinstance(value, numbers.Number | str | bytes | range | slice):
        return repr(value)
    return value.name if isinstance(value, PurePath) else None


def _rounded(array: np.ndarray) -> str:
    with np.errstate(all="ignore"):
        rounded = array.astype(np.complex64) if array.dtype.kind in "fc" else array
    return hashlib.sha256(np.ascontiguousarray(rounded).tobytes()).hexdigest()


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


@lru_cache(maxsize=8)
def _definitions(text: str) -> list[Definition]:
    return [node for node in ast.walk(ast.parse(text)) if isinstance(node, Definition)]


def _definitions_of(code: CodeType) -> list[Definition]:
    """None if there is no text, and several if a line has several lambdas."""
    with suppress(OSError, SyntaxError, ValueError, IndexError):
        return [
            node
            for node in _definitions("".join(inspect.findsource(code)[0]))
            if getattr(node, "name", "<lambda>") == code.co_name
            and [*getattr(node, "decorator_list", ()), node][0].lineno == code.co_firstlineno
        ]
    return []


def _normal_form(definition: Definition) -> str:
    arguments = [node.arg for node in ast.walk(definition.args) if isinstance(node, ast.arg)]
    return f"{arguments} {_dump(definition.body)}"


def _dump(node: Any) -> str:
    """Unlike ast.dump, this leaves out the empty fields that each new version of Python adds."""
    if isinstance(node, list):
        return f"[{','.join(filter(None, map(_dump, node)))}]"
    if isinstance(node, ast.Constant):
        return repr(node.value)
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):  # a docstring
        return ""
    if isinstance(node, ast.AST):
        fields = ",".join(f"{name}={_dump(value)}" for name, value in ast.iter_fields(node) if value)
        return f"{type(node).__name__}({fields})"
    return repr(node)


def _imported_inside(function: FunctionType) -> list[ModuleType]:
    """The user's modules that a function imports in its own body."""
    package = function.__globals__.get("__package__") or ""
    modules = []
    for definition in _definitions_of(function.__code__):
        for name in imported_names(definition, package):
            with suppress(Exception):  # it is no module, or the call itself will say what is wrong
                top = importlib.util.find_spec(name.split(".")[0])
                if top and not is_library(
                    top.origin or next(iter(top.submodule_search_locations or ()), None)
                ):
                    modules.append(importlib.import_module(name))
    return modules
