"""A journal, which is an append-only file of results, so that a killed process loses no finished work.

Each line is a JSON list of a key, its result, and a checksum of the two.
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
            # Skip a line that cannot be parsed, such as one that was cut short when its writer was killed.
            with suppress(ValueError, TypeError, RecursionError):
                key, result, checksum = json.loads(line)
                if checksum == _checksum(key, result):
                    results[key] = result
    return results


def add_to_journal(path: Path, results: Mapping[str, Any]) -> None:
    lines = [json.dumps([key, result, _checksum(key, result)]) for key, result in results.items()]
    if lines:
        with explaining_write_errors(path), path.open("a", encoding="ascii") as file:
            # Each line starts with its newline, so that it is never joined to a truncated line.
            file.write("".join(f"\n{line}" for line in lines))


def _checksum(key: str, result: Any) -> int:
    return zlib.crc32(json.dumps([key, result]).encode())
