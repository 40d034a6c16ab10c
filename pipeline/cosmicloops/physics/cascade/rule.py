"""The rule by which a cascade is followed."""

from typing import Any, NamedTuple


class CascadeRule(NamedTuple):
    """The choices that say how a cascade is followed. The defaults are the paper's rule.

    Each field is also a key of a config, and an argument of `fragment`.
    """

    rejoin: bool = False

    @property
    def changes(self) -> dict[str, Any]:
        """The fields that differ from the paper's rule."""
        return {name: value for name, value in self._asdict().items() if value != self._field_defaults[name]}

    @property
    def identity(self) -> list[object]:
        """The items that this rule adds to a checksum. They are part of the store format."""
        return [name if value is True else [name, value] for name, value in self.changes.items()]

    @property
    def measures(self) -> tuple[str, ...]:
        """The measures that a sweep or a table with this rule takes even if they are not asked for."""
        return ("fragments", "joins") if self.rejoin else ()

    @property
    def description(self) -> str:
        """The end of a report's title, which is empty for the paper's rule."""
        return "with rejoining" if self.rejoin else ""


PAPERS_RULE = CascadeRule()
