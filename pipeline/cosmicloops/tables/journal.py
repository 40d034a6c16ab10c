"""The rows that a run has finished, kept in a file so that the next run can go on from them.

Each entry is one source. Its key covers the settings, the code and the source's content, so an entry is never
used for anything but what made it. The lives of loops are kept there too, as one source may need many.
"""

from pathlib import Path

from cosmicloops.measures.lives import LifeSummary
from cosmicloops.support.journal import add_to_journal, read_journal
from cosmicloops.tables.rows import Row


class Journal:
    def __init__(self, path: Path | None) -> None:
        """With no path, nothing is kept from one run to the next."""
        self._path, self.earlier = path, dict[str, list[Row]]()
        self.lives: dict[str, dict[str, LifeSummary]] = {}  # by the key of each unfinished source
        for key, result in read_journal(path).items() if path else ():
            source, _, life = key.partition(" ")
            if life:
                self.lives.setdefault(source, {})[life] = result
            else:
                self.earlier[source] = result

    def add(self, finished: list[tuple[str, list[Row]]]) -> None:
        """A row with an error is not kept, as its cause may be mended before the next run."""
        for key, _ in finished:
            self.lives.pop(key, None)
        if self._path:
            add_to_journal(
                self._path, {key: rows for key, rows in finished if not any(row.get("error") for row in rows)}
            )

    def add_lives(self, source: str, lives: dict[str, LifeSummary]) -> None:
        self.lives.setdefault(source, {}).update(lives)
        if self._path:
            add_to_journal(self._path, {f"{source} {key}": life for key, life in lives.items()})

    def remove(self) -> None:
        if self._path:
            self._path.unlink(missing_ok=True)
