"""The rows that a run has finished, kept in a file so that the next run can go on from them.

Each line is one source. Its key covers the settings, the code and the source's content, so a line is never
used for anything but what made it.
"""

import json
from contextlib import suppress
from pathlib import Path

from cosmicloops.support.errors import explaining_write_errors
from cosmicloops.tables.rows import Row


class Journal:
    def __init__(self, path: Path | None) -> None:
        """With no path, nothing is kept."""
        self._path, self.earlier = path, dict[str, list[Row]]()
        if path and path.exists():
            with path.open("rb") as lines:
                for line in lines:
                    with suppress(ValueError, TypeError):  # A kill may have cut a line short.
                        key, rows = json.loads(line)
                        self.earlier[key] = rows

    def add(self, finished: list[tuple[str, list[Row]]]) -> None:
        """A row with an error is not kept, as its cause may be mended before the next run."""
        lines = [json.dumps(each) for each in finished if not any(row.get("error") for row in each[1])]
        if self._path and lines:
            with explaining_write_errors(self._path), self._path.open("a", encoding="ascii") as file:
                file.write("".join(f"\n{line}" for line in lines))

    def remove(self) -> None:
        if self._path:
            self._path.unlink(missing_ok=True)
