"""The answer to "does this loop cross itself?"."""

from enum import IntEnum


class Verdict(IntEnum):
    """The values are those of a store's `verdict` array, in which 0 marks work not yet done."""

    STABLE = 1
    INTERSECTING = 2
    UNDECIDED = 3

    def __str__(self) -> str:
        return self.name.lower()

    def __format__(self, spec: str) -> str:
        # A format such as d or 3 asks for the number, which scripts write into columns.
        return format(self.value, spec) if spec else str(self)
