"""The disk cache of compiled kernels. Whatever goes wrong with it costs a compilation and nothing more.

It replaces numba's own cache, for two reasons. First, numba checks only the source file of a cached function.
It would keep stale code after a change to a function or a constant in another file.

Second, numba trusts its cached files, and numbers them in an index that it updates without a lock. So nodes
that compile at the same time can load each other's machine code. Here there is no index: a file is named by a
hash of all that went into it, is written whole, and is checked before use.

This module needs private parts of numba, so each is imported and used only where a failure is caught.
"""

import hashlib
import inspect
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from cosmicloops.support.files import replace_file
from cosmicloops.support.turns import cache_folder, turn_at

# Imports are found with a pattern, because parsing every file would slow each start. A false match costs
# only a compilation.
_IMPORT = re.compile(rb"\n[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*|(?:\\\n|[^\n])*)")
_COMPILERS = {"numba", "compiled"}

_PACKAGE = Path(__file__).parent.parent
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# numba's settings that change the machine code, beside those that choose the processor.
_SETTINGS = (
    "BOUNDSCHECK",
    "DEBUG_JIT",
    "DEBUG_NRT",
    "DEBUGINFO_DEFAULT",
    "EXTEND_VARIABLE_LIFETIMES",
    "LLVM_REFPRUNE_FLAGS",
    "LLVM_REFPRUNE_PASS",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
    "USING_SVML",
)


def kernel_source_digest(package: Path) -> str:
    """Return a hash of all the source code that kernels may depend on.

    A *part* is a top-level folder or module of the package. The hash covers `compiled`, each part that
    imports numba or `compiled`, and every part that these import in turn.
    """
    parts: dict[str, dict[str, bytes]] = {}
    for file in package.rglob("*.py"):
        path = file.relative_to(package)
        if file.stem.isidentifier():  # This leaves out an editor's lock files and backups.
            part = path.parts[0].removesuffix(".py")
            parts.setdefault(part, {})[path.as_posix()] = file.read_bytes()
    imports = {part: _imported_names(b"\n".join(files.values())) for part, files in parts.items()}

    covered: set[str] = set()
    new_parts = {part for part in parts if imports[part] & _COMPILERS or part in _COMPILERS}
    while new_parts:
        covered |= new_parts
        imported = {name for part in new_parts for name in imports[part]}
        new_parts = imported.intersection(parts) - covered

    sources = sorted(item for part in covered for item in parts[part].items())
    digest = hashlib.sha256()
    for name, source in sources:
        digest.update(name.encode() + hashlib.sha256(source).digest())
    return digest.hexdigest()


def _imported_names(source: bytes) -> set[str]:
    """Return every word in the source's import statements that could name a top-level part."""
    words = set()
    for module, names in _IMPORT.findall(b"\n" + source):
        is_inside_a_part = re.fullmatch(rb"\w+\.[\w.]+|\.+\w[\w.]*", module)
        # In `from package import name`, the name may itself be a part.
        text = module if is_inside_a_part else module + b" " + names
        words |= set(re.findall(rb"\w+", text))
    return {word.decode() for word in words}


def cache_on_disk(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Give numba's dispatcher for a function this cache, and make it take turns to compile."""
    # This fails if there is no source to read or no home directory, or if numba's private parts have changed.
    with suppress(Exception):
        from numba.core.compiler_lock import global_compiler_lock

        kernels = _KernelCache(function, dispatcher._cache)
        compile_now = dispatcher.compile

        def compile_in_turn(signature: Any) -> Any:
            # numba's lock is taken first, so that no thread holds a turn while it waits for the lock.
            with global_compiler_lock, kernels.turn(signature, dispatcher):
                return compile_now(signature)

        dispatcher._cache = kernels
        dispatcher.compile = compile_in_turn


@cache
def _digest_at_import() -> str:
    return kernel_source_digest(_PACKAGE)


class _KernelCache:
    """One function's compilations, behind the interface that numba's dispatcher calls."""

    def __init__(self, function: Callable[..., Any], empty_cache: Any) -> None:
        self._empty_cache = empty_cache
        self._directory = cache_folder() / _digest_at_import()[:16]
        self._function = function
        self._own_source = hashlib.sha256(Path(inspect.getfile(function)).read_bytes()).hexdigest()

    @property
    def cache_path(self) -> str:
        return str(self._directory)

    def __getattr__(self, name: str) -> Any:
        """Pass any other attribute on to numba's null cache, which keeps nothing."""
        return getattr(self._empty_cache, name)

    def turn(self, signature: Any, dispatcher: Any) -> AbstractContextManager[None]:
        """Return a context in which no other process of this machine compiles the same signature."""
        with suppress(Exception):
            path = self._path(signature, dispatcher.targetctx.codegen())
            if tuple(signature) not in dispatcher.overloads and not path.exists():
                module_name = self._function.__module__.rpartition(".")[2]
                return turn_at(path, module_name.replace("_", " "))
        return nullcontext()

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        # Unpickling can raise anything. The kernel is then compiled again, which replaces the file.
        with suppress(Exception):
            return self._load(*arguments, **options)
        return None

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        with suppress(Exception):
            self._save(*arguments, **options)

    def _load(self, sig: Any, target_context: Any) -> Any:
        from numba.core.compiler import CompileResult

        target_context.refresh()
        path = self._path(sig, target_context.codegen())
        content = path.read_bytes()
        checksum = content[:_CHECKSUM_BYTES]
        payload = content[_CHECKSUM_BYTES:]
        if checksum != _checksum(path, payload):
            return None
        signature, compiled = pickle.loads(payload)
        if signature != sig:  # Two different types can print alike, and so share a file.
            return None
        return CompileResult._rebuild(target_context, *compiled)

    def _save(self, sig: Any, cres: Any) -> None:
        from numba.core import serialize

        # Such code holds memory addresses, which are valid only in this process.
        if cres.lifted or cres.library.has_dynamic_globals:
            return
        path = self._path(sig, cres.codegen)
        payload = serialize.dumps((sig, cres._reduce()))
        # After an edit or an upgrade, this process may hold a mixture of old and new modules.
        if kernel_source_digest(_PACKAGE) == _digest_at_import():
            path.parent.mkdir(parents=True, exist_ok=True)
            replace_file(path, _checksum(path, payload) + payload, shared=True)

    def _path(self, signature: Any, codegen: Any) -> Path:
        """Return the file for one signature, named by a hash of all that affects the machine code."""
        from numba.core import config, serialize

        function = self._function
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        inputs = (
            (function.__module__, function.__qualname__, function.__code__.co_firstlineno),
            (_digest_at_import(), self._own_source, serialize.dumps(closure), str(signature)),
            (sys.version, sys.flags.optimize, numba.__version__, llvmlite.__version__, np.__version__),
            codegen.magic_tuple(),  # the system, the processor and its features
            [getattr(config, name, None) for name in _SETTINGS],
        )
        key = hashlib.sha256(repr(inputs).encode()).hexdigest()[:32]
        return self._directory / f"{function.__name__}-{key}.kernel"


def _checksum(path: Path, payload: bytes) -> bytes:
    """Return a hash of a file's name and payload.

    The name is included so that an intact file is refused too if it has been given another kernel's name.
    """
    return hashlib.sha256(path.name.encode() + payload).digest()
