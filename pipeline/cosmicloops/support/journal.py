"""Reading and appending results in a file, so that a killed process loses no finished result.

Each line is a key, its result and their checksum, as JSON.
"""

import json
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cosmicloops.support.errors import explaining_write_errors


def read_journal(path: Path) -> dict[str, Any]:
    """Return the intact results, by key. A damaged result is left out, so that it is computed again."""
    results = {}
    with suppress(FileNotFoundError), path.open("rb") as lines:
        for line in lines:
            with suppress(ValueError, TypeError, RecursionError):  # A kill may have cut a line short.
                key, result, checksum = json.loads(line)
                if checksum == _checksum(key, result):
                    results[key] = result
    return results


def add_to_journal(path: Path, results: Mapping[str, Any]) -> None:
    lines = [json.dumps([key, result, _checksum(key, result)]) for key, result in results.items()]
    if lines:
        with explaining_write_errors(path), path.open("a", encoding="ascii") as file:
            file.write("".join(f"\n{line}" for line in lines))


def _checksum(key: str, result: Any) -> int:
    return zlib.crc32(json.dumps([key, result]).encode())
