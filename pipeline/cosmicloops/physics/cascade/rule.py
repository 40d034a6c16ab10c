"""`CascadeRule`, the options that control how a loop's fragmentation is simulated."""

from typing import Any, NamedTuple


class CascadeRule(NamedTuple):
    """The options that control a cascade. The defaults give the paper's rule, which has no rejoining.

    Each field is also a key of a config, and an argument of `fragment`.
    """

    rejoin: bool = False

    @property
    def changes(self) -> dict[str, Any]:
        """The name and the value of each field that differs from its default."""
        return {name: value for name, value in self._asdict().items() if value != self._field_defaults[name]}

    @property
    def identity(self) -> list[object]:
        """The items that this rule adds to a store's checksums, which are part of the store format.

        Each changed field gives the item [name, value], or just its name if the value is True.
        """
        return [name if value is True else [name, value] for name, value in self.changes.items()]

    @property
    def measures(self) -> tuple[str, ...]:
        """The measures that a sweep or a table always computes under this rule, even if not requested."""
        return ("fragments", "joins") if self.rejoin else ()

    @property
    def description(self) -> str:
        """The phrase to append to a report's title. It is empty for the paper's rule."""
        return "with rejoining" if self.rejoin else ""


PAPERS_RULE = CascadeRule()
