"""The rule by which a cascade is followed."""

from typing import Any, NamedTuple


class CascadeRule(NamedTuple):
    """Each field is a key of a config, and an argument of `fragment`. The defaults are the paper's rule."""

    rejoin: bool = False

    @property
    def changes(self) -> dict[str, Any]:
        """The fields that differ from the paper's rule."""
        return {name: value for name, value in self._asdict().items() if value != self._field_defaults[name]}

    @property
    def identity(self) -> list[object]:
        """What it adds to a checksum. This is part of the store format."""
        return [name if value is True else [name, value] for name, value in self.changes.items()]

    @property
    def measures(self) -> tuple[str, ...]:
        """Those that a sweep or a table with this rule takes unasked."""
        return ("fragments", "joins") if self.rejoin else ()

    @property
    def description(self) -> str:
        """The end of a report's title, which is empty for the paper's rule."""
        return "with rejoining" if self.rejoin else ""


PAPERS_RULE = CascadeRule()
