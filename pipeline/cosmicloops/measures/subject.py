"""A loop that is being measured, with the costly work that several quantities share.

The physics is imported only where it is used, so that reading a store loads no compiler.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.config.settings import MeasureSettings
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.lives import LifeBook, LifeSummary, Whose
from cosmicloops.support.errors import CosmicLoopsError

if TYPE_CHECKING:
    from cosmicloops.loops.daughter import Fragment
    from cosmicloops.physics.radiation.power import Radiation

# Two lengths that agree to this relative tolerance belong to the same daughter. Rounding moves a daughter's
# length by far less, and different daughters differ by more.
SAME_LENGTH = 1e-4

# These stored variables identify a daughter.
KNOWN_BY = ("daughter_length", *(f"daughter_velocity_{axis}" for axis in "xyz"))

# The daughters that a store lists, by loop number and cutoff. Each has a row of its values of `KNOWN_BY`.
Listed = Mapping[tuple[int, float], Sequence[Sequence[float]]]


class Remains(NamedTuple):
    """What the quantities need of a cascade. Keeping the loops of its whole history could fill the memory."""

    daughters: tuple["Fragment", ...]
    length: float
    depth: int
    joins: int
    why_undecided: str

    @property
    def decided(self) -> bool:
        return not self.why_undecided


@dataclass(frozen=True)
class Subject:
    """A first loop or a daughter. Its radiation, its life and its cascade are each found at most once.

    `cutoff` is NaN for a quantity that is the same at every cutoff.
    """

    loop: AnyLoop
    settings: MeasureSettings
    lives: LifeBook = field(default_factory=LifeBook)
    whose: Whose = field(default_factory=Whose)
    cutoff: float = np.nan
    drawn_numbers: Mapping[str, Any] = field(default_factory=dict)  # what a user's family gave with the loop
    _found: dict[tuple[Any, ...], Any] = field(default_factory=dict)  # a cache, shared with its daughters

    def at(self, cutoff: float) -> "Subject":
        return replace(self, cutoff=cutoff)

    @property
    def radiation(self) -> "Radiation":
        """The loop's radiation.

        A daughter often appears at several cutoffs, or as a mirror image. So the key in the cache comes from
        the string itself, and not from `whose`.
        """
        from cosmicloops.physics.radiation.power import of_mirror_image, radiation_of

        piece = piece_of(self.loop)
        original = piece.original or piece
        key = ("radiation", original.length, self.loop.birth, *original.velocity.tolist())
        if key not in self._found:
            self._found[key] = radiation_of(original, self.settings.radiation_rtol)
        return of_mirror_image(self._found[key], piece) if piece.original else self._found[key]

    @property
    def life(self) -> LifeSummary:
        """The summary of the loop's life, which is blank until the runner has followed that life."""
        key = ("life", self.whose)
        if key not in self._found:
            self._found[key] = self.lives.life_of(self.loop, self.settings.life_segments, self.whose)
        return self._found[key]

    @property
    def cascade(self) -> Remains:
        """What remains of the loop's cascade at this cutoff."""
        key = ("cascade", self.whose, self.cutoff)
        if key not in self._found:
            from cosmicloops.physics.cascade.following import follow

            cascade = follow(self.loop, self.cutoff, self.settings.rule)
            daughters = cascade.daughters
            if cascade.joins:
                daughters = tuple(each._without_parents() for each in daughters)
            self._found[key] = Remains(
                daughters, cascade.root.length, cascade.depth, len(cascade.joins), cascade.note
            )
        return self._found[key]

    @property
    def daughters(self) -> list["Subject"]:
        """The final daughters of its cascade, longest first."""
        return [
            replace(self, loop=each, whose=self.whose.of_daughter(self.cutoff, number, each.length))
            for number, each in enumerate(self.cascade.daughters)
        ]

    def find(self, whose: Whose) -> AnyLoop:
        """Return the loop that `whose` means: this first loop, or a daughter that another worker found."""
        if whose.cutoff is None:
            return self.loop
        daughters = self.at(whose.cutoff).cascade.daughters
        daughter = daughters[min(whose.daughter, len(daughters) - 1)]
        if not _are_same([daughter.length], [whose.length]):
            raise CosmicLoopsError(
                "Two workers found different daughters for one loop, as a long cascade magnifies their "
                "rounding. Run again on one kind of processor; finished lives are saved."
            )
        return daughter


class Subjects:
    """The subjects of some drawn loops. Each is made when it is first needed, as verdicts need none.

    `listed` has the daughters that the store already holds.
    """

    def __init__(
        self,
        drawn: Drawn,
        settings: MeasureSettings,
        lives: LifeBook | None = None,
        listed: Listed | None = None,
    ) -> None:
        self.drawn = drawn
        self._settings = settings
        self._lives = lives or LifeBook()
        self._listed = listed or {}
        self._made: dict[int, Subject] = {}

    def __len__(self) -> int:
        return len(self.drawn.numbers)

    def __getitem__(self, index: int) -> Subject:
        if index not in self._made:
            number = int(self.drawn.numbers[index])
            self._made[index] = Subject(
                self.drawn.loop(index),
                self._settings,
                self._lives,
                Whose(self.drawn.harmonic, number),
                drawn_numbers=self.drawn.drawn_numbers.get(number, {}),
            )
        return self._made[index]

    def slots(self, index: int, cutoff: float) -> Sequence[Subject | None]:
        """Return the daughter for each of a loop's slots in the list of daughters.

        The store's list may have come from another release or processor, on which the cascade ended
        differently. The listed daughters then cannot be measured, so their slots have None.
        """
        parent = self[index].at(cutoff)
        listed = self._listed.get((parent.whose.number, cutoff))
        daughters = parent.daughters
        if not listed:
            return daughters
        listed_lengths = [row[0] for row in listed]
        if not _are_same(listed_lengths, [each.loop.length for each in daughters]):
            return [None] * len(listed)
        order = listed_order(parent.cascade.daughters, np.array(listed))
        return [daughters[number] for number in order]


def listed_order(daughters: Sequence["Fragment"], listed: np.ndarray) -> list[int]:
    """Return the indices of the daughters, in the order in which a store lists them. Unlisted ones come last.

    Each row of `listed` has a length, which the components of the velocity may follow. Mirror images are
    equally long, so the rounding of another release or processor may have put them the other way round.
    """
    found = np.array([[each.length, *each.velocity] for each in daughters])[:, : listed.shape[1]]
    unmatched = list(range(len(daughters)))
    order = []
    for row in listed[: len(daughters)]:
        distances = np.abs(found[unmatched] - row).sum(axis=1)
        nearest = int(distances.argmin())
        order.append(unmatched.pop(nearest))
    return order + unmatched


def _are_same(lengths: ArrayLike, others: ArrayLike) -> bool:
    return np.shape(lengths) == np.shape(others) and np.allclose(lengths, others, rtol=SAME_LENGTH, atol=0)
