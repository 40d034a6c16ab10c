"""Computing a digest (a short hash) of a user's function, in order to detect when its code changes.

The digest covers the function's text, and also any plain values and other user-defined functions that the
function refers to. It does not depend on comments, docstrings, the rest of the file or the version of Python.
It cannot see data files, or the internal state of objects from libraries. A change in either of those is
detected only by running the function, which the `checks` package does.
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

from cosmicloops.support.files import NUMERIC_DTYPE_KINDS
from cosmicloops.usercode.modules import imported_names, is_library

_MAX_SOURCE_LENGTH = 20_000  # characters
# Nested values are followed to this depth, which is well below Python's recursion limit.
_MAX_DEPTH = 100

Definition = ast.FunctionDef | ast.Lambda


class Description(NamedTuple):
    """The digest of a function, and its source for people to read.

    `source` is the text of the function, followed by the text of the user's other functions that it uses.
    """

    digest: str
    source: str


def describe_function(function: Callable[..., Any]) -> tuple[Description, set[ModuleType]]:
    """Return a function's description, and the user's modules that the function depends on."""
    walk = _DependencyWalk(own_package=_package_of(unwrap_function(function)))
    digest = _digest(walk.text_of(function, depth=0))
    source = "\n\n".join(walk.sources)[:_MAX_SOURCE_LENGTH]
    return Description(digest, source), walk.modules


def has_no_new_functions(recorded: str, present: str) -> bool:
    """Say whether every function in the `present` source is also in `recorded`, ignoring comments."""
    # A source cannot be parsed if it was truncated, or is only the line that holds a lambda. The texts are
    # then compared directly.
    with suppress(SyntaxError, ValueError):
        present_forms = {_normal_form(each) for each in _definitions(present)}
        recorded_forms = {_normal_form(each) for each in _definitions(recorded)}
        return present_forms <= recorded_forms
    return present == recorded


def unwrap_function(function: Any) -> Any:
    """Return the underlying function, with any partials and decorators removed."""
    for _ in range(_MAX_DEPTH):
        contents = _wrapper_contents(function)
        if not contents:
            break
        function = contents[0]  # The rest are bound arguments.
    return function


class _DependencyWalk:
    """A traversal of everything that a function depends on, collecting the user's sources and modules.

    `own_package` is the top-level package that the function belongs to. That package counts as the user's
    code even if it is installed.
    """

    def __init__(self, own_package: str) -> None:
        self.sources: list[str] = []
        self.modules: set[ModuleType] = set()
        self._own_package = own_package
        # The values visited so far, by id. Keeping a reference to each stops Python from reusing its id.
        self._seen: dict[int, object] = {}

    def text_of(self, value: Any, depth: int) -> str:
        """Return a string that identifies a value: the text of a constant, or else a digest of its parts."""
        text = _constant_text(value)
        if text is not None:
            return text
        if id(value) in self._seen or depth > _MAX_DEPTH:
            return "again"  # This fixed text ends the recursion, as a value may refer to itself.
        # Python may or may not share one object between equal tuples or frozensets. They are never marked as
        # seen, so that the digest does not depend on such sharing.
        if not isinstance(value, tuple | frozenset):
            self._seen[id(value)] = value
        parts = [self.text_of(part, depth + 1) for part in self._parts(value)]
        if isinstance(value, set | frozenset):
            parts.sort()
        return _digest(repr(parts))

    def _parts(self, value: Any) -> list[Any]:
        """Return the parts of a value that count towards its digest."""
        if isinstance(value, FunctionType) and self._is_user_module(value.__globals__.get("__name__")):
            return [
                self._normalised_code(value.__code__),
                value.__defaults__,
                value.__kwdefaults__,
                *self._referenced_values(value),
            ]
        if isinstance(value, type) and self._is_user_module(value.__module__):
            attributes = dict(filter(_is_written_by_user, vars(value).items()))
            return [*value.__bases__, attributes]
        contents = _wrapper_contents(value)
        if contents:
            return contents
        if isinstance(value, Mapping):  # Sort the items, as a dict built from a set has no fixed order.
            return sorted(value.items(), key=lambda item: str(_constant_text(item[0]) or item[0]))
        if isinstance(value, list | tuple | set | frozenset):
            return list(value)
        if isinstance(value, np.ndarray):
            is_numeric = value.dtype.kind in NUMERIC_DTYPE_KINDS
            return [value.shape, _array_hash(value) if is_numeric else value.tolist()]
        if isinstance(value, ModuleType | type | np.ufunc) or inspect.isroutine(value):
            return [getattr(value, "__name__", "")]
        if isinstance(value, Namespace | SimpleNamespace) or self._is_user_module(type(value).__module__):
            return [type(value), object.__getstate__(value)]
        return [type(value).__name__]

    def _is_user_module(self, module_name: object) -> bool:
        """Say whether a module counts as the user's code.

        If the module is one of the user's own files, and not a library or `__main__`, it is also added to
        `self.modules`.
        """
        module = sys.modules.get(str(module_name))
        # A library's module would be in `sys.modules`, so an unknown module is taken to be the user's.
        if module is None or module_name == "__main__":
            return True
        if not is_library(getattr(module, "__file__", None)):
            self.modules.add(module)
            return True
        package = module.__name__.split(".")[0]
        return package == self._own_package and package != "cosmicloops"

    def _normalised_code(self, code: CodeType) -> object:
        """Return a function's code as `_normal_form` writes it, and add its text to `sources`.

        Code that was typed at a prompt has no text, so its bytecode is returned instead.
        """
        definitions = _definitions_of(code)
        if not definitions:
            return [(each.co_code, each.co_names, each.co_consts) for each in _nested_code(code)]
        source = inspect.getsource(code)
        self.sources.append(textwrap.dedent(source).rstrip())
        return list(map(_normal_form, definitions))

    def _referenced_values(self, function: FunctionType) -> list[Any]:
        """Return the globals, closure variables and user's modules that a function refers to."""
        codes = list(_nested_code(function.__code__))
        instructions = (instruction for code in codes for instruction in dis.get_instructions(code))
        global_names = {
            instruction.argval
            for instruction in instructions
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME")
        }
        defined_names = global_names & function.__globals__.keys()  # This leaves out Python's built-ins.
        used = [function.__globals__[name] for name in sorted(defined_names)]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # The variable is not yet assigned.
                used.append(cell.cell_contents)
        used += _imported_inside(function)
        mentioned_names = sorted({name for code in codes for name in code.co_names})
        # For each of the user's modules, add those of its attributes that the function mentions. They are
        # appended to the list that is being iterated over, so submodules are followed too.
        for value in used:
            if isinstance(value, ModuleType) and self._is_user_module(value.__name__):
                attributes = (vars(value)[name] for name in mentioned_names if name in vars(value))
                used += [new for new in attributes if not any(new is old for old in used)]
        return used


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def _package_of(function: Any) -> str:
    return str(getattr(function, "__module__", "")).split(".")[0]


def _wrapper_contents(value: Any) -> list[Any]:
    """Return the function inside a wrapper, followed by any bound arguments, or [] for any other value."""
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if callable(value) and not isinstance(value, type):
        # These attributes belong to numba's jit, numpy's vectorize and Python's own wrappers.
        for name in ("py_func", "pyfunc", "__wrapped__", "__func__"):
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
    code = getattr(unwrap_function(value), "__code__", None)
    return code is not None and not is_library(code.co_filename) and bool(_definitions_of(code))


def _constant_text(value: Any) -> str | None:
    """Return the text of a simple value, such as a number or a string. Return None for any other value."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float | complex):
        return f"{value:.12g}"  # The last digits of a computed number may differ between machines.
    if value is None or isinstance(value, numbers.Number | str | bytes | range | slice):
        return repr(value)
    return value.name if isinstance(value, PurePath) else None


def _array_hash(array: np.ndarray) -> str:
    """Return a hash of an array, with any floating-point numbers rounded to single precision."""
    with np.errstate(all="ignore"):
        is_float_or_complex = array.dtype.kind in "fc"
        rounded = array.astype(np.complex64) if is_float_or_complex else array
    return hashlib.sha256(np.ascontiguousarray(rounded).tobytes()).hexdigest()


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield this code, and the code of every function that is defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)


@lru_cache(maxsize=8)
def _definitions(text: str) -> list[Definition]:
    return [node for node in ast.walk(ast.parse(text)) if isinstance(node, Definition)]


def _definitions_of(code: CodeType) -> list[Definition]:
    """Return the syntax trees of the definitions that this code object may have been compiled from.

    The list is empty if the source text is unavailable, and has several items if one line has several
    lambdas.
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

    Unlike ast.dump, this leaves out empty fields, because new versions of Python keep adding such fields.
    """
    if isinstance(node, list):
        items = ",".join(filter(None, map(_dump, node)))  # The filter drops the "" of a docstring.
        return f"[{items}]"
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
            # Ignore errors, since the imported name need not be a module. A real import error will be raised
            # when the function is called.
            with suppress(Exception):
                top_level_spec = importlib.util.find_spec(name.split(".")[0])
                if not top_level_spec:
                    continue
                # A namespace package (one with no __init__.py) has no origin, so use its first folder as its
                # location.
                folders = top_level_spec.submodule_search_locations or ()
                location = top_level_spec.origin or next(iter(folders), None)
                if not is_library(location):
                    modules.append(importlib.import_module(name))
    return modules
