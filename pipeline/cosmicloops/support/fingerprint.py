"""The fingerprint of this package, which is its version together with a hash of its source.

When this module is run as a program, it exits with an error unless its argument equals the fingerprint. SLURM
job scripts use that to check that a worker has the same code as the driver.
"""

import hashlib
import sys
from pathlib import Path

from cosmicloops import __version__

_PACKAGE = Path(__file__).parent.parent


def _digest(package: Path) -> str:
    """Return a short hash of the names and the contents of a package's Python files."""
    # Each module is a tuple of the parts of its dotted name, such as ("support", "files").
    modules = sorted(file.relative_to(package).with_suffix("").parts for file in package.rglob("*.py"))
    digest = hashlib.sha256()
    for parts in modules:
        # Skip files that are not modules, such as editors' lock files.
        if all(part.isidentifier() for part in parts):
            source = package.joinpath(*parts).with_suffix(".py").read_bytes().replace(b"\r\n", b"\n")
            digest.update("/".join(parts).encode() + hashlib.sha256(source).digest())
    return digest.hexdigest()[:12]


# This is computed once, so that after an upgrade a running process still reports the code that it loaded.
FINGERPRINT = f"{__version__} (source {_digest(_PACKAGE)})"

if __name__ == "__main__" and sys.argv[1:] != [FINGERPRINT]:
    sys.exit(f"{sys.executable} has cosmicloops {FINGERPRINT}, in {_PACKAGE}")
