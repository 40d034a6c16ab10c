"""A digest of all the source that kernels can be compiled from.

numba checks only the file of a cached function, and would keep stale code after a change in a
function or a constant that it takes from another.
"""

import hashlib
import re
from pathlib import Path

# A pattern, as parsing every file would slow each start. To match too much costs only a compilation.
_IMPORT = re.compile(rb"\n[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*|(?:\\\n|[^\n])*)")
_COMPILERS = {"numba", "compiled"}


def kernel_source_digest(package: Path) -> str:
    """Covers each top-level folder or module that imports a compiler, and all that these import in turn."""
    parts: dict[str, dict[str, bytes]] = {}
    for file in package.rglob("*.py"):
        path = file.relative_to(package)
        if file.stem.isidentifier():  # not an editor's lock or backup
            parts.setdefault(path.parts[0].removesuffix(".py"), {})[path.as_posix()] = file.read_bytes()
    imports = {part: _imported_names(b"\n".join(files.values())) for part, files in parts.items()}
    covered = {part for part in parts if imports[part] & _COMPILERS or part in _COMPILERS}
    while more := {name for part in covered for name in imports[part] if name in parts} - covered:
        covered |= more
    digest = hashlib.sha256()
    for name, source in sorted(file for part in covered for file in parts[part].items()):
        digest.update(name.encode() + hashlib.sha256(source).digest())
    return digest.hexdigest()


def _imported_names(source: bytes) -> set[str]:
    """Every word of an import statement that can name a top-level part."""
    words = set()
    for module, names in _IMPORT.findall(b"\n" + source):
        is_inside_a_part = re.fullmatch(rb"\w+\.[\w.]+|\.+\w[\w.]*", module)
        words |= set(re.findall(rb"\w+", module if is_inside_a_part else module + b" " + names))
    return {word.decode() for word in words}
