"""The user's Python files, as text that can be imported anywhere."""

import ast
import importlib.util
import linecache
import os
import shutil
import site
import sys
import sysconfig
import tempfile
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from cosmicloops.support.errors import InputError
from cosmicloops.support.files import read_text

_MOST_MEGABYTES = 20
_MOST_FILES = 1000
_ONE_AT_A_TIME = threading.RLock()


class SourceFile(NamedTuple):
    path: str
    text: str


def is_library(file: str | None) -> bool:
    """Say whether a file was installed, and so is not the user's own work and is not sent to workers."""
    return not file or file in ("built-in", "frozen") or file.startswith(("<frozen", *_library_folders()))


@cache
def _library_folders() -> tuple[str, ...]:
    """Return the folders of installed code, including this package, each with a separator at its end."""
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages(), str(Path(__file__).parent.parent)]
    return tuple(os.path.join(each, "") for folder in folders for each in (folder, os.path.realpath(folder)))


def folder_of(module: str, folders: Sequence[Path]) -> Path | None:
    """Return the first of these folders, or else of Python's path, that has the module.

    Return None if the module is installed, or is not found.
    """
    python_path = [Path(each).absolute() for each in sys.path]
    for folder in (*folders, *python_path):
        stem = folder.joinpath(*module.split("."))
        if os.path.isfile(stem.with_suffix(".py")) or os.path.isfile(stem / "__init__.py"):
            return None if is_library(str(stem.with_suffix(".py"))) else folder
    return None


def gather(module: str, folder: Path) -> dict[str, SourceFile]:
    """Read a module and all that it imports from the same folder, even indirectly. Return them by name."""
    files: dict[str, SourceFile] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name in files or name.split(".")[0] == "cosmicloops":
            continue
        path = _file_of(name, folder)
        if not path:
            continue
        files[name] = SourceFile(str(path), _read_source(path))
        if len(files) > _MOST_FILES:
            raise InputError(f"{module} imports over {_MOST_FILES} files beside it. Install it as a package.")
        for parent in _parents(name):
            waiting.append(parent)
            if not _file_of(parent, folder):  # This folder has no __init__.py, so it is given an empty one.
                files[parent] = SourceFile(str(folder.joinpath(*parent.split("."), "__init__.py")), "")
        with suppress(SyntaxError, ValueError):  # Importing the file will show the error.
            package = name if path.name == "__init__.py" else name.rpartition(".")[0]
            waiting += imported_names(ast.parse(files[name].text), package)
    return files


def _file_of(name: str, folder: Path) -> Path | None:
    stem = folder.joinpath(*name.split("."))
    return next((path for path in (stem / "__init__.py", stem.with_suffix(".py")) if path.is_file()), None)


def _parents(name: str) -> list[str]:
    """Return the packages that contain a module, such as a.b and a for a.b.c."""
    return [name.rsplit(".", count)[0] for count in range(1, name.count(".") + 1)]


def _read_source(path: Path) -> str:
    """Return a file's text, decoded as Python would. If that fails, guess how an editor saved it."""
    lenient = read_text(path, max_megabytes=_MOST_MEGABYTES)
    with suppress(SyntaxError, UnicodeError):
        text = importlib.util.decode_source(path.read_bytes())
        if "\0" not in text:
            return text
    return lenient


def imported_names(tree: ast.AST, package: str) -> Iterator[str]:
    """Yield every name in this code's import statements that may be the name of a module."""
    with suppress(ValueError, ImportError):  # Running the code will show the error.
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                dots = "." * node.level
                base = importlib.util.resolve_name(dots + (node.module or ""), package)
                yield base
                yield from (f"{base}.{alias.name}" for alias in node.names)


class Importer:
    """A finder and loader that lets Python import the user's files from their text.

    Python sees these files only inside `active`, so a module of the same name that was imported earlier is
    left alone.
    """

    def __init__(self, files: dict[str, SourceFile], folders: Sequence[str]) -> None:
        self._files = files
        self._folders = list(folders)
        self._modules: dict[str, ModuleType] = {}
        self._directory: str | None = None  # the working directory of the user's code, if it has changed
        self._numba_cache = os.path.join(tempfile.gettempdir(), f"cosmicloops-{uuid.uuid4().hex}")

    @contextmanager
    def active(self) -> Iterator[None]:
        """Let Python import the user's files inside the block, and restore its own state afterwards."""
        with _ONE_AT_A_TIME:
            if self in sys.meta_path:
                yield
                return
            hidden = self._take_modules()
            sys.modules.update(self._modules)
            sys.meta_path.insert(0, self)
            sys.path += self._folders  # These may hold what cannot be sent, such as a compiled module.
            # Tracebacks and `inspect` read source lines from this cache.
            for path, text in self._files.values():
                linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
            try:
                with self._own_directory(), self._own_numba_cache():
                    yield
            finally:
                for path, _ in self._files.values():
                    linecache.cache.pop(path, None)
                for folder in self._folders:
                    with suppress(ValueError):
                        # Remove the last copy, as the folder may have been on the path already.
                        from_end = sys.path[::-1].index(folder)
                        del sys.path[-1 - from_end]
                sys.meta_path.remove(self)
                self._modules = self._take_modules()
                sys.modules.update(hidden)

    @contextmanager
    def _own_directory(self) -> Iterator[None]:
        """Give the user's code its own working directory, so that its os.chdir does not move our paths."""
        ours = os.getcwd()
        if self._directory:
            os.chdir(self._directory)
        try:
            yield
        finally:
            theirs = os.getcwd()
            if theirs != ours:
                self._directory = theirs
                os.chdir(ours)

    @contextmanager
    def _own_numba_cache(self) -> Iterator[None]:
        """Give the user's numba functions an empty cache inside the block.

        numba's cache=True goes by the date of one file on disk. That file may have changed since its text was
        read, and a constant may have come from another file.
        """
        # An import statement would make this package count as kernel source, and recompile after each edit.
        settings = importlib.import_module("numba").config
        usual = settings.CACHE_DIR
        settings.CACHE_DIR = self._numba_cache
        try:
            yield
        finally:
            settings.CACHE_DIR = usual
            shutil.rmtree(self._numba_cache, ignore_errors=True)

    def _take_modules(self) -> dict[str, ModuleType]:
        """Remove the modules that have the names of the user's files from `sys.modules`, and return them."""
        return {name: sys.modules.pop(name) for name in self._files if name in sys.modules}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self._files:
            return None
        file = self._files[name].path
        loader = self
        inside = [os.path.dirname(file)] if file.endswith("__init__.py") else None
        return importlib.util.spec_from_file_location(
            name,
            file,
            loader=loader,  # type: ignore[arg-type]
            submodule_search_locations=inside,
        )

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        path, text = self._files[module.__name__]
        exec(compile(text, path, "exec", dont_inherit=True), module.__dict__)
