"""Reading and appending results in a file, so that a kill loses none that is finished.

Each line is a key and its result, as JSON.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cosmicloops.support.errors import explaining_write_errors


def read_journal(path: Path) -> dict[str, Any]:
    results = {}
    with suppress(FileNotFoundError), path.open("rb") as lines:
        for line in lines:
            with suppress(ValueError, TypeError):  # A kill may have cut a line short.
                key, result = json.loads(line)
                results[key] = result
    return results


def add_to_journal(path: Path, results: Mapping[str, Any]) -> None:
    if results:
        with explaining_write_errors(path), path.open("a", encoding="ascii") as file:
            file.write("".join(f"\n{json.dumps(each)}" for each in results.items()))
