"""Which code this is. Run as a module, it fails unless it is the code that its argument names."""

import hashlib
import sys
from pathlib import Path

from cosmicloops import __version__

_PACKAGE = Path(__file__).parent.parent


def _digest(package: Path) -> str:
    names = sorted(file.relative_to(package).with_suffix("").parts for file in package.rglob("*.py"))
    digest = hashlib.sha256()
    for parts in names:
        if all(part.isidentifier() for part in parts):  # editors leave other files about
            source = package.joinpath(*parts).with_suffix(".py").read_bytes().replace(b"\r\n", b"\n")
            digest.update("/".join(parts).encode() + hashlib.sha256(source).digest())
    return digest.hexdigest()[:12]


# Taken once, so that a process which outlives an upgrade still answers for the code that it loaded.
FINGERPRINT = f"{__version__} (source {_digest(_PACKAGE)})"

if __name__ == "__main__" and sys.argv[1:] != [FINGERPRINT]:
    sys.exit(f"{sys.executable} has cosmicloops {FINGERPRINT}, in {_PACKAGE}")
