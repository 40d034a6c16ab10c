"""Reading the user's Python files as text, and importing them from that text in any process."""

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

_MAX_MEGABYTES = 20  # for each file
_MAX_FILES = 1000
_IMPORT_LOCK = threading.RLock()


class SourceFile(NamedTuple):
    path: str
    text: str


def is_library(file: str | None) -> bool:
    """Say whether a file is part of Python or of an installed package, as opposed to the user's own code.

    Library files are not sent to workers. `file` is None for a module that has no file, which counts as a
    library.
    """
    # The names with "built-in" or "frozen" are Python's labels for the modules inside its own executable.
    return not file or file in ("built-in", "frozen") or file.startswith(("<frozen", *_library_folders()))


@cache
def _library_folders() -> tuple[str, ...]:
    """Return the folders of installed code, including this package, each with a separator at its end."""
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    this_package = str(Path(__file__).parent.parent)
    folders += [*site.getsitepackages(), site.getusersitepackages(), this_package]
    # List each folder both as it is written and with its symbolic links resolved.
    spellings = [each for folder in folders for each in (folder, os.path.realpath(folder))]
    return tuple(os.path.join(each, "") for each in spellings)


def find_source_folder(module: str, folders: Sequence[Path]) -> Path | None:
    """Return the first folder that contains the module, searching `folders` and then Python's path.

    Return None if the module is installed, or is not found.
    """
    python_path = [Path(each).absolute() for each in sys.path]
    for folder in (*folders, *python_path):
        stem = folder.joinpath(*module.split("."))
        if os.path.isfile(stem.with_suffix(".py")) or os.path.isfile(stem / "__init__.py"):
            return None if is_library(str(stem.with_suffix(".py"))) else folder
    return None


def gather(module: str, folder: Path) -> dict[str, SourceFile]:
    """Read a module, and every module that it imports from the same folder, directly or indirectly.

    The result maps each module's name to its file.
    """
    files: dict[str, SourceFile] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        if name in files or name.split(".")[0] == "cosmicloops":
            continue
        path = _file_of(name, folder)
        if not path:
            continue
        files[name] = SourceFile(str(path), _read_source(path))
        if len(files) > _MAX_FILES:
            raise InputError(f"{module} imports over {_MAX_FILES} files beside it. Install it as a package.")
        for parent in _parents(name):
            pending.append(parent)
            if not _file_of(parent, folder):  # The parent package has no __init__.py, so supply an empty one.
                init_path = folder.joinpath(*parent.split("."), "__init__.py")
                files[parent] = SourceFile(path=str(init_path), text="")
        with suppress(SyntaxError, ValueError):  # The error will be reported when the file is imported.
            package = name if path.name == "__init__.py" else name.rpartition(".")[0]
            pending += imported_names(ast.parse(files[name].text), package)
    return files


def _file_of(name: str, folder: Path) -> Path | None:
    stem = folder.joinpath(*name.split("."))
    candidates = (stem / "__init__.py", stem.with_suffix(".py"))
    return next((path for path in candidates if path.is_file()), None)


def _parents(name: str) -> list[str]:
    """Return the packages that contain a module, such as a.b and a for a.b.c."""
    return [name.rsplit(".", count)[0] for count in range(1, name.count(".") + 1)]


def _read_source(path: Path) -> str:
    """Return a file's text, decoded as Python would decode it. If that fails, guess the encoding."""
    # This comes first, because it also refuses a file that is too large.
    guessed = read_text(path, max_megabytes=_MAX_MEGABYTES)
    with suppress(SyntaxError, UnicodeError):
        text = importlib.util.decode_source(path.read_bytes())
        if "\0" not in text:  # Null characters suggest a wrong encoding, as when the file is in UTF-16.
            return text
    return guessed


def imported_names(tree: ast.AST, package: str) -> Iterator[str]:
    """Yield every name in this code's import statements that may be the name of a module.

    Relative imports are resolved against `package`.
    """
    with suppress(ValueError, ImportError):  # The error will be reported when the code runs.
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

    The files can be imported only inside a `with importer.active()` block. Any module of the same name that
    was imported earlier is hidden during the block, and restored afterwards.
    """

    def __init__(self, files: dict[str, SourceFile], folders: Sequence[str]) -> None:
        self._files = files
        self._folders = list(folders)
        self._modules: dict[str, ModuleType] = {}  # the user's imported modules, kept between blocks
        self._directory: str | None = None  # the working directory of the user's code, if it has changed
        self._numba_cache = os.path.join(tempfile.gettempdir(), f"cosmicloops-{uuid.uuid4().hex}")

    @contextmanager
    def active(self) -> Iterator[None]:
        """Let Python import the user's files inside the block, and restore the import system afterwards."""
        with _IMPORT_LOCK:
            if self in sys.meta_path:  # This block is nested in another, which has done the work.
                yield
                return
            hidden = self._pop_modules()
            sys.modules.update(self._modules)
            sys.meta_path.insert(0, self)
            # The folders may hold files that cannot be sent as text, such as a compiled module.
            sys.path += self._folders
            # Tracebacks and `inspect` read source lines from this cache. An entry is (size, modification
            # time, lines, path), and a time of None stops the cache from checking the file on disk.
            for path, text in self._files.values():
                linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
            try:
                with self._user_working_directory(), self._temporary_numba_cache():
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
                self._modules = self._pop_modules()
                sys.modules.update(hidden)

    @contextmanager
    def _user_working_directory(self) -> Iterator[None]:
        """Confine any os.chdir in the user's code to these blocks, so that our relative paths stay valid."""
        our_directory = os.getcwd()
        if self._directory:
            os.chdir(self._directory)
        try:
            yield
        finally:
            user_directory = os.getcwd()
            if user_directory != our_directory:
                self._directory = user_directory
                os.chdir(our_directory)

    @contextmanager
    def _temporary_numba_cache(self) -> Iterator[None]:
        """Give the user's numba functions an empty cache directory inside the block.

        numba's cache=True decides whether compiled code is current from the modification time of one source
        file. That is unreliable here: the file may have changed since we read its text, and the function may
        use a constant from another file.
        """
        # A plain `import numba` would make compiled/cache.py treat this package as source code of the
        # kernels, and then every edit here would make them recompile.
        settings = importlib.import_module("numba").config
        previous = settings.CACHE_DIR
        settings.CACHE_DIR = self._numba_cache
        try:
            yield
        finally:
            settings.CACHE_DIR = previous
            shutil.rmtree(self._numba_cache, ignore_errors=True)

    def _pop_modules(self) -> dict[str, ModuleType]:
        """Remove from `sys.modules` every module with the same name as a user's file, and return them."""
        return {name: sys.modules.pop(name) for name in self._files if name in sys.modules}

    # Python's import system calls the remaining methods.

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self._files:
            return None
        file = self._files[name].path
        search_locations = [os.path.dirname(file)] if file.endswith("__init__.py") else None
        return importlib.util.spec_from_file_location(
            name,
            file,
            loader=self,  # type: ignore[arg-type]
            submodule_search_locations=search_locations,
        )

    def create_module(self, spec: ModuleSpec) -> None:
        return None  # Python then creates an ordinary module.

    def exec_module(self, module: ModuleType) -> None:
        path, text = self._files[module.__name__]
        exec(compile(text, path, "exec", dont_inherit=True), module.__dict__)
