"""The fingerprint of this package: its version, and a digest of its source.

When this module is run as a program, it fails unless its argument is that fingerprint.
"""

import hashlib
import sys
from pathlib import Path

from cosmicloops import __version__

_PACKAGE = Path(__file__).parent.parent


def _digest(package: Path) -> str:
    """Return a short hash of the names and the contents of a package's Python files."""
    names = sorted(file.relative_to(package).with_suffix("").parts for file in package.rglob("*.py"))
    digest = hashlib.sha256()
    for parts in names:
        if all(part.isidentifier() for part in parts):  # Editors leave other files about.
            source = package.joinpath(*parts).with_suffix(".py").read_bytes().replace(b"\r\n", b"\n")
            digest.update("/".join(parts).encode() + hashlib.sha256(source).digest())
    return digest.hexdigest()[:12]


# This is computed once, so that after an upgrade a running process still reports the code that it loaded.
FINGERPRINT = f"{__version__} (source {_digest(_PACKAGE)})"

if __name__ == "__main__" and sys.argv[1:] != [FINGERPRINT]:
    sys.exit(f"{sys.executable} has cosmicloops {FINGERPRINT}, in {_PACKAGE}")
