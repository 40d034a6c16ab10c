"""The disk cache of compiled kernels. If the cache fails in any way, the kernel is simply compiled again.

This cache replaces numba's own, for two reasons. First, numba checks only the source file of a cached
function, so it would keep stale code after a change to a function or a constant in another file.

Second, numba does not verify its cached files, and numbers them in an index that it updates without a lock.
Cluster nodes that compile at the same time can therefore load the wrong machine code. This cache has no
index. Each file is named by a hash of all the inputs to its compilation, is written atomically, and is
verified by a checksum before use.

This module relies on numba's private API, which may change. That API is therefore imported and used only
where any exception is caught.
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

# Imports are found with a regular expression, because parsing every file would slow down each start. At
# worst, a false match causes an unnecessary recompilation. The first group is the module after `from`, if
# any. The second is the names after `import`, which may run over several lines in brackets or by backslashes.
_IMPORT = re.compile(rb"\n[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*|(?:\\\n|[^\n])*)")
# Code that imports either of these names may define kernels.
_KERNEL_IMPORTS = {"numba", "compiled"}

_PACKAGE = Path(__file__).parent.parent
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# These numba settings change the machine code. The settings that choose the processor are not listed, as
# `codegen.magic_tuple()` covers them.
_NUMBA_SETTINGS = (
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
    imports numba or `compiled`, and every part that those parts import, directly or indirectly.
    """
    parts: dict[str, dict[str, bytes]] = {}
    for file in package.rglob("*.py"):
        path = file.relative_to(package)
        if file.stem.isidentifier():  # This leaves out an editor's lock files and backups.
            part = path.parts[0].removesuffix(".py")
            parts.setdefault(part, {})[path.as_posix()] = file.read_bytes()
    imports = {part: _imported_names(b"\n".join(files.values())) for part, files in parts.items()}

    covered: set[str] = set()
    new_parts = {part for part in parts if imports[part] & _KERNEL_IMPORTS or part in _KERNEL_IMPORTS}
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
        # In `from package.part import name` or `from .part import name`, only the module can name a part. In
        # any other form, such as `from package import name`, the imported name may itself be a part.
        is_inside_a_part = re.fullmatch(rb"\w+\.[\w.]+|\.+\w[\w.]*", module)
        text = module if is_inside_a_part else module + b" " + names
        words |= set(re.findall(rb"\w+", text))
    return {word.decode() for word in words}


def cache_on_disk(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Install the disk cache in numba's dispatcher for `function`.

    The dispatcher is also made to take a *turn* before it compiles. A turn is a lock file that stops two
    processes on one machine from compiling the same kernel at once (see `support/turns.py`).
    """
    # The kernel stays uncached if there is no source file to read, if there is no home directory, or if
    # numba's private API has changed.
    with suppress(Exception):
        from numba.core.compiler_lock import global_compiler_lock

        kernel_cache = _KernelCache(function, null_cache=dispatcher._cache)
        compile_now = dispatcher.compile

        def compile_in_turn(signature: Any) -> Any:
            # Take numba's lock first, so that no thread holds a turn while it waits for that lock.
            with global_compiler_lock, kernel_cache.turn(signature, dispatcher):
                return compile_now(signature)

        dispatcher._cache = kernel_cache
        dispatcher.compile = compile_in_turn


@cache
def _digest_at_import() -> str:
    """Return the hash of the source as it was on the first call, when the first kernel was imported."""
    return kernel_source_digest(_PACKAGE)


class _KernelCache:
    """The cached compilations of one function, with the interface that numba's dispatcher expects."""

    def __init__(self, function: Callable[..., Any], null_cache: Any) -> None:
        self._null_cache = null_cache
        self._directory = cache_folder() / _digest_at_import()[:16]
        self._function = function
        self._own_source = hashlib.sha256(Path(inspect.getfile(function)).read_bytes()).hexdigest()

    @property
    def cache_path(self) -> str:
        return str(self._directory)

    def __getattr__(self, name: str) -> Any:
        """Delegate any other attribute to numba's null cache, which stores nothing."""
        return getattr(self._null_cache, name)

    def turn(self, signature: Any, dispatcher: Any) -> AbstractContextManager[None]:
        """Return a context manager that stops this machine's other processes compiling the same signature.

        The context manager does nothing if that signature is already compiled or cached.
        """
        with suppress(Exception):
            path = self._path(signature, dispatcher.targetctx.codegen())
            if tuple(signature) not in dispatcher.overloads and not path.exists():
                module_name = self._function.__module__.rpartition(".")[2]
                return turn_at(path, purpose=module_name.replace("_", " "))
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
        stored_signature, compiled = pickle.loads(payload)
        # Two different types can have the same str(), and so map to the same file.
        if stored_signature != sig:
            return None
        return CompileResult._rebuild(target_context, *compiled)

    def _save(self, sig: Any, cres: Any) -> None:
        from numba.core import serialize

        # `cres` is numba's `CompileResult`. It cannot be cached if it has dynamic globals or lifted loops
        # (loops that numba compiles separately), because it then holds memory addresses that are valid only
        # in this process.
        if cres.lifted or cres.library.has_dynamic_globals:
            return
        path = self._path(sig, cres.codegen)
        payload = serialize.dumps((sig, cres._reduce()))
        # Save only if the source is unchanged since import. After an edit or an upgrade, this process may
        # hold a mixture of old and new modules.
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
            [getattr(config, name, None) for name in _NUMBA_SETTINGS],
        )
        key = hashlib.sha256(repr(inputs).encode()).hexdigest()[:32]
        return self._directory / f"{function.__name__}-{key}.kernel"


def _checksum(path: Path, payload: bytes) -> bytes:
    """Return a hash of a file's name and payload.

    The name is included so that an otherwise intact file is rejected if it has another kernel's name.
    """
    return hashlib.sha256(path.name.encode() + payload).digest()
