"""Some loops of a sweep, with the cascades and the radiation that several measures share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cosmicloops.loops.batch import LoopBatch
from cosmicloops.loops.interface import AnyLoop, Loops, piece_of
from cosmicloops.loops.smooth import only_loop
from cosmicloops.measures.lives import LifeBook

if TYPE_CHECKING:
    from cosmicloops.loops.daughter import Fragment
    from cosmicloops.physics.radiation.power import Radiation

RADIATION_RTOL = 0.01
SAME_LENGTH = 1e-4  # Rounding moves a daughter's length by far less, and another daughter differs by more.


class Remains(NamedTuple):
    """What the measures need of a cascade. The loops of its whole history could fill the memory."""

    daughters: tuple["Fragment", ...]
    length: float
    depth: int
    joins: int
    why_undecided: str

    @property
    def decided(self) -> bool:
        return not self.why_undecided


@dataclass(frozen=True)
class Drawn:
    """Loops of one form, for the kernels to take together: smooth ones of these `halves`, or any others."""

    harmonic: int
    numbers: np.ndarray
    batch: Loops
    halves: tuple[int, int]
    weights: np.ndarray | None = None  # of guided loops
    drawn_numbers: dict[int, dict[str, float]] = field(default_factory=dict)  # from a user's family, by loop
    lives: LifeBook = field(default_factory=LifeBook)
    # The lengths of the daughters that the store already lists, by the loop's number and the cutoff.
    listed: Mapping[tuple[int, float], Sequence[float]] = field(default_factory=dict)
    _cascades: dict[tuple[int, float, bool], Remains] = field(default_factory=dict)
    _powers: dict[tuple[float, ...], "Radiation"] = field(default_factory=dict)

    def loop(self, index: int) -> AnyLoop:
        some = self.some(np.array([index]))
        return only_loop(some, *self.halves) if isinstance(some, LoopBatch) else some[0]

    def some(self, indices: np.ndarray) -> Loops:
        if isinstance(self.batch, LoopBatch):
            return LoopBatch(self.batch.series[indices], self.batch.drift[indices], self.batch.step)
        return [self.batch[index] for index in indices]

    def cascade(self, index: int, cutoff: float, *, rejoin: bool) -> Remains:
        """Several measures may need it."""
        from cosmicloops.physics.cascade.following import follow

        if (key := (index, cutoff, rejoin)) not in self._cascades:
            cascade = follow(self.loop(index), cutoff, rejoin=rejoin)
            daughters = tuple(each._without_parents() if rejoin else each for each in cascade.daughters)
            self._cascades[key] = Remains(
                daughters, cascade.root.length, cascade.depth, len(cascade.joins), cascade.note
            )
        return self._cascades[key]

    def slots(self, index: int, cutoff: float, *, rejoin: bool) -> Sequence["Fragment | None"]:
        """Return the daughter for each of a loop's slots in the list of daughters.

        The store's list may have come from another release or processor, whose cascade ended otherwise. Its
        daughters cannot be measured, so their slots have None.
        """
        daughters = self.cascade(index, cutoff, rejoin=rejoin).daughters
        lengths = [daughter.length for daughter in daughters]
        listed = self.listed.get((int(self.numbers[index]), cutoff), lengths)
        if len(listed) == len(lengths) and np.allclose(listed, lengths, rtol=SAME_LENGTH, atol=0):
            return daughters
        return [None] * len(listed)

    def radiation(self, index: int, part: AnyLoop) -> "Radiation":
        """Of a loop or of one of its daughters, which several cutoffs may share."""
        from cosmicloops.physics.radiation.power import radiation_of

        piece = piece_of(part)
        if (key := (index, piece.length, part.birth, *part.velocity)) not in self._powers:
            self._powers[key] = radiation_of(piece, RADIATION_RTOL)
        return self._powers[key]
