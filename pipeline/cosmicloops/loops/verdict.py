"""`Verdict`, which says whether a loop crosses itself."""

from enum import IntEnum


class Verdict(IntEnum):
    """Whether a loop crosses itself.

    A verdict prints as a word, and equals the number that a store's ``verdict`` holds for it. In a store,
    0 marks work that is not yet done.

    Attributes
    ----------
    STABLE : int
        The value 1. The loop has no crossing that chops off a piece at least as long as the cutoff.
    INTERSECTING : int
        The value 2. The loop has at least one such crossing.
    UNDECIDED : int
        The value 3. Neither could be proved, as happens for degenerate loops.

    Examples
    --------
    >>> verdict = cl.classify(cl.turok_loop(0.3, 2.0))
    >>> print(verdict, verdict == cl.Verdict.STABLE, int(verdict))
    stable True 1
    """

    STABLE = 1
    INTERSECTING = 2
    UNDECIDED = 3

    def __str__(self) -> str:
        return self.name.lower()

    def __format__(self, spec: str) -> str:
        # A format specification such as `d` or `3` gives the integer, for scripts that write verdicts in
        # columns. With no specification, the result is the word.
        return format(self.value, spec) if spec else str(self)
