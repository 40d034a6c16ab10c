"""The answer to "does this loop cross itself?"."""

from enum import IntEnum


class Verdict(IntEnum):
    """The values are those of a store's `verdict` array, in which 0 marks work not yet done."""

    STABLE = 1
    INTERSECTING = 2
    UNDECIDED = 3
