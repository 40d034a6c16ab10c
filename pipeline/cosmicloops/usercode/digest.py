"""Recognising a function by a digest of its text, and of the user's functions and plain values that it uses.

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
# Values within values are followed to this depth, which is well inside Python's limit on recursion.
_DEEPEST = 100

Definition = ast.FunctionDef | ast.Lambda


class Description(NamedTuple):
    """The digest of a function, and a `source` for people to read.

    That source is the text of the function and of the functions that it uses.
    """

    digest: str
    source: str


def describe_function(function: Callable[..., Any]) -> tuple[Description, set[ModuleType]]:
    """Return a function's description, and the user's modules that the function draws on."""
    walk = _Walk(_package_of(plain_function(function)))
    digest = _digest(walk.text_of(function, 0))
    source = "\n\n".join(walk.sources)[:_MOST_SOURCE]
    return Description(digest, source), walk.modules


def has_same_functions(recorded: str, present: str) -> bool:
    """Say whether each function in the `present` source is also in the `recorded` one, comments apart."""
    with suppress(SyntaxError, ValueError):  # A source was cut short, or is only the line of a lambda.
        present_forms = {_normal_form(each) for each in _definitions(present)}
        recorded_forms = {_normal_form(each) for each in _definitions(recorded)}
        return present_forms <= recorded_forms
    return present == recorded


def plain_function(function: Any) -> Any:
    """Return the function that lies under any partials and decorators."""
    for _ in range(_DEEPEST):
        inner = _wrapped(function)
        if not inner:
            break
        function = inner[0]
    return function


class _Walk:
    """A walk through all that a function depends on, which collects the user's sources and modules.

    If the function belongs to an installed package, `own_package`, that package counts as the user's code.
    """

    def __init__(self, own_package: str) -> None:
        self.sources: list[str] = []
        self.modules: set[ModuleType] = set()
        self._own_package = own_package
        self._seen: dict[int, object] = {}  # Holding a value keeps its id from being used again.

    def text_of(self, value: Any, depth: int) -> str:
        """Return a text that stands for a value: a constant written out, or a digest of the value's parts."""
        text = _constant(value)
        if text is not None:
            return text
        if id(value) in self._seen or depth > _DEEPEST:
            return "again"
        # Python may or may not make equal tuples into one object, so their identity must not count.
        if not isinstance(value, tuple | frozenset):
            self._seen[id(value)] = value
        parts = [self.text_of(part, depth + 1) for part in self._parts(value)]
        if isinstance(value, set | frozenset):
            parts.sort()
        return _digest(repr(parts))

    def _parts(self, value: Any) -> list[Any]:
        """Return the parts of a value that count towards its digest."""
        if isinstance(value, FunctionType) and self._is_users(value.__globals__.get("__name__")):
            return [self._body(value.__code__), value.__defaults__, value.__kwdefaults__, *self._used(value)]
        if isinstance(value, type) and self._is_users(value.__module__):
            attributes = dict(filter(_is_written_by_user, vars(value).items()))
            return [*value.__bases__, attributes]
        inner = _wrapped(value)
        if inner:
            return inner
        if isinstance(value, Mapping):  # A dict that was built from a set has no fixed order.
            return sorted(value.items(), key=lambda item: str(_constant(item[0]) or item[0]))
        if isinstance(value, list | tuple | set | frozenset):
            return list(value)
        if isinstance(value, np.ndarray):
            is_numeric = value.dtype.kind in "biufc"
            return [value.shape, _rounded(value) if is_numeric else value.tolist()]
        if isinstance(value, ModuleType | type | np.ufunc) or inspect.isroutine(value):
            return [getattr(value, "__name__", "")]
        if isinstance(value, Namespace | SimpleNamespace) or self._is_users(type(value).__module__):
            return [type(value), object.__getstate__(value)]
        return [type(value).__name__]

    def _is_users(self, module_name: object) -> bool:
        """Say whether a module counts as the user's code. If it is not installed, add it to `modules`."""
        module = sys.modules.get(str(module_name))
        if module is None or module_name == "__main__":
            return True
        if not is_library(getattr(module, "__file__", None)):
            self.modules.add(module)
            return True
        package = module.__name__.split(".")[0]
        return package == self._own_package and package != "cosmicloops"

    def _body(self, code: CodeType) -> object:
        """Return a function's code in a normal form, and add its text to `sources`.

        Code that was typed at a prompt has no text, so its bytecode is returned instead.
        """
        definitions = _definitions_of(code)
        if not definitions:
            return [(each.co_code, each.co_names, each.co_consts) for each in _nested(code)]
        self.sources.append(textwrap.dedent(inspect.getsource(code)).rstrip())
        return list(map(_normal_form, definitions))

    def _used(self, function: FunctionType) -> list[Any]:
        """Return the values that a function takes from outside itself."""
        codes = list(_nested(function.__code__))
        steps = (step for code in codes for step in dis.get_instructions(code))
        names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        used = [function.__globals__[name] for name in sorted(names & function.__globals__.keys())]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # The variable is not yet assigned.
                used.append(cell.cell_contents)
        used += _imported_inside(function)
        attributes = sorted({name for code in codes for name in code.co_names})
        # The list grows during this loop, by the attributes of the user's modules that the function names.
        for value in used:
            if isinstance(value, ModuleType) and self._is_users(value.__name__):
                parts = (vars(value)[name] for name in attributes if name in vars(value))
                used += [part for part in parts if not any(part is each for each in used)]
        return used


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def _package_of(function: Any) -> str:
    return str(getattr(function, "__module__", "")).split(".")[0]


def _wrapped(value: Any) -> list[Any]:
    """Return the function that a wrapper holds, followed by any bound arguments. Other values give []."""
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if callable(value) and not isinstance(value, type):
        for name in ("py_func", "pyfunc", "__wrapped__", "__func__"):  # numba's, numpy's and Python's
            inner = getattr(value, name, None)
            if callable(inner):
                return [inner]
    return [value.__func__] if isinstance(value, classmethod) else []


def _is_written_by_user(attribute: tuple[str, Any]) -> bool:
    """Say whether the user wrote this attribute of a class, which is given as a name and a value.

    Each version of Python adds its own private attributes to a class, and more to a dataclass.
    """
    name, value = attribute
    if not name.startswith("_"):
        return True
    code = getattr(plain_function(value), "__code__", None)
    return code is not None and not is_library(code.co_filename) and bool(_definitions_of(code))


def _constant(value: Any) -> str | None:
    """Return the text of a simple value, such as a number or a string. Return None for any other value."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float | complex):
        return f"{value:.12g}"  # The last digits of a computed number may differ between machines.
    if value is None or isinstance(value, numbers.Number | str | bytes | range | slice):
        return repr(value)
    return value.name if isinstance(value, PurePath) else None


def _rounded(array: np.ndarray) -> str:
    """Return a hash of an array, with any floating-point numbers rounded to single precision."""
    with np.errstate(all="ignore"):
        rounded = array.astype(np.complex64) if array.dtype.kind in "fc" else array
    return hashlib.sha256(np.ascontiguousarray(rounded).tobytes()).hexdigest()


def _nested(code: CodeType) -> Iterator[CodeType]:
    """Yield this code, and the code of every function that is defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


@lru_cache(maxsize=8)
def _definitions(text: str) -> list[Definition]:
    return [node for node in ast.walk(ast.parse(text)) if isinstance(node, Definition)]


def _definitions_of(code: CodeType) -> list[Definition]:
    """Return the syntax trees of the definitions that this code may have come from.

    The list is empty if the code has no text, and has several items if one line has several lambdas.
    """
    with suppress(OSError, SyntaxError, ValueError, IndexError):
        lines, _ = inspect.findsource(code)
        return [
            node
            for node in _definitions("".join(lines))
            if getattr(node, "name", "<lambda>") == code.co_name and _first_line(node) == code.co_firstlineno
        ]
    return []


def _first_line(definition: Definition) -> int:
    """Return the number of the line on which a definition begins, counting its decorators."""
    decorators = getattr(definition, "decorator_list", ())
    return decorators[0].lineno if decorators else definition.lineno


def _normal_form(definition: Definition) -> str:
    """Return a function's arguments and body as a text that comments and layout do not affect."""
    arguments = [node.arg for node in ast.walk(definition.args) if isinstance(node, ast.arg)]
    return f"{arguments} {_dump(definition.body)}"


def _dump(node: Any) -> str:
    """Write a syntax tree as text, without its docstrings.

    Unlike ast.dump, this leaves out the empty fields that each new version of Python adds.
    """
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
    """Return the user's modules that a function imports in its own body."""
    package = function.__globals__.get("__package__") or ""
    modules = []
    for definition in _definitions_of(function.__code__):
        for name in imported_names(definition, package):
            # The name may not be a module's. Any other error will show when the function is called.
            with suppress(Exception):
                top = importlib.util.find_spec(name.split(".")[0])
                if not top:
                    continue
                # A package with no __init__.py has no origin, and is placed by its first folder.
                folders = top.submodule_search_locations or ()
                location = top.origin or next(iter(folders), None)
                if not is_library(location):
                    modules.append(importlib.import_module(name))
    return modules
