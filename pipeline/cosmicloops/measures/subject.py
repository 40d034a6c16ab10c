"""`Subject`, which wraps a loop that is being measured and caches the costly results that quantities share.

A *first loop* is a loop as it was drawn, before any split. Its *cascade* is the history of its fragmentation,
which ends in its final *daughters*. A loop's *life* is its evaporation under its own gravity. The *mirror
image* of a daughter has every point r moved to −r. A loop with only odd harmonics sheds such images in pairs.

The physics modules are imported inside the methods, so that reading a store does not import numba.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.config.settings import MeasureSettings
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.lives import LifeCache, LifeSummary, LoopId
from cosmicloops.support.errors import CosmicLoopsError

if TYPE_CHECKING:
    from cosmicloops.loops.daughter import Fragment
    from cosmicloops.physics.radiation.power import Radiation

# Two lengths that agree to this relative tolerance belong to the same daughter. Rounding moves a daughter's
# length by far less, and different daughters differ by more.
SAME_LENGTH = 1e-4

# These stored variables identify a daughter.
DAUGHTER_ID_VARIABLES = ("daughter_length", *(f"daughter_velocity_{axis}" for axis in "xyz"))

# The daughters that a store already holds, keyed by (number of the first loop, cutoff). Each daughter is a
# row that holds its values of the variables in `DAUGHTER_ID_VARIABLES`.
Listed = Mapping[tuple[int, float], Sequence[Sequence[float]]]


class CascadeOutcome(NamedTuple):
    """The parts of a cascade that the quantities need.

    The full cascade is not kept, because its intermediate loops could fill the memory.
    """

    daughters: tuple["Fragment", ...]
    length: float  # the length of the loop that the cascade started from
    depth: int  # the greatest number of splits and joins that led to a final daughter
    joins: int  # the number of times that two daughters rejoined
    why_undecided: str  # empty if the cascade is decided

    @property
    def decided(self) -> bool:
        return not self.why_undecided


@dataclass(frozen=True)
class Subject:
    """A first loop or a daughter, whose radiation, life and cascade are each computed at most once.

    `loop_id` identifies the loop within its sweep. `cutoff` is NaN when the quantity being measured does not
    depend on the cutoff.
    """

    loop: AnyLoop
    settings: MeasureSettings
    lives: LifeCache = field(default_factory=LifeCache)
    loop_id: LoopId = field(default_factory=LoopId)
    cutoff: float = np.nan
    # any named values that a user's family returned with the loop
    drawn_numbers: Mapping[str, Any] = field(default_factory=dict)
    # a cache, shared with the loop's daughters
    _cache: dict[tuple[Any, ...], Any] = field(default_factory=dict)

    def at(self, cutoff: float) -> "Subject":
        """Return a copy of this subject at the given cutoff. The copy shares the cache."""
        return replace(self, cutoff=cutoff)

    @property
    def radiation(self) -> "Radiation":
        """The loop's gravitational radiation.

        The same daughter often appears at several cutoffs, or as the mirror image of another daughter. So
        that its radiation is computed only once, the cache is keyed by the daughter's length, birth time and
        velocity, and not by `loop_id`. A mirror image uses the entry of the `original` that it was made from.
        """
        from cosmicloops.physics.radiation.power import mirrored_radiation, radiation_of

        piece = piece_of(self.loop)
        original = piece.original or piece
        key = ("radiation", original.length, self.loop.birth, *original.velocity.tolist())
        if key not in self._cache:
            self._cache[key] = radiation_of(original, self.settings.radiation_rtol)
        return mirrored_radiation(self._cache[key], piece) if piece.original else self._cache[key]

    @property
    def life(self) -> LifeSummary:
        """The summary of the loop's life, or `NO_LIFE` if the life has yet to be computed (see lives.py)."""
        key = ("life", self.loop_id)
        if key not in self._cache:
            self._cache[key] = self.lives.life_of(self.loop, self.settings.life_segments, self.loop_id)
        return self._cache[key]

    @property
    def cascade(self) -> CascadeOutcome:
        """The outcome of the loop's cascade at this subject's cutoff."""
        key = ("cascade", self.loop_id, self.cutoff)
        if key not in self._cache:
            from cosmicloops.physics.cascade.following import follow

            cascade = follow(self.loop, self.cutoff, self.settings.rule)
            daughters = cascade.daughters
            if cascade.joins:  # The links to parents would keep every intermediate loop in memory.
                daughters = tuple(each._without_parents() for each in daughters)
            self._cache[key] = CascadeOutcome(
                daughters,
                length=cascade.root.length,
                depth=cascade.depth,
                joins=len(cascade.joins),
                why_undecided=cascade.note,
            )
        return self._cache[key]

    @property
    def daughters(self) -> list["Subject"]:
        """The final daughters of the loop's cascade, longest first."""
        return [
            replace(self, loop=each, loop_id=self.loop_id.of_daughter(self.cutoff, index, each.length))
            for index, each in enumerate(self.cascade.daughters)
        ]

    def find(self, loop_id: LoopId) -> AnyLoop:
        """Return the loop that `loop_id` identifies, which is this first loop or one of its daughters.

        `loop_id` may have come from another worker, so the daughter's length is checked against it.
        """
        if loop_id.cutoff is None:
            return self.loop
        daughters = self.at(loop_id.cutoff).cascade.daughters
        # The other worker may have found more daughters. The check of the length then catches the mismatch.
        daughter = daughters[min(loop_id.daughter, len(daughters) - 1)]
        if not _are_same_lengths([daughter.length], [loop_id.length]):
            raise CosmicLoopsError(
                "Two workers found different daughters for one loop, as a long cascade magnifies their "
                "rounding. Run again on one kind of processor; finished lives are saved."
            )
        return daughter


class Subjects:
    """A `Subject` for each of some drawn loops.

    Each subject is created on first use, because a sweep that computes only verdicts needs none. `listed`
    holds the daughters that the store already has.
    """

    def __init__(
        self,
        drawn: Drawn,
        settings: MeasureSettings,
        lives: LifeCache | None = None,
        listed: Listed | None = None,
    ) -> None:
        self.drawn = drawn
        self._settings = settings
        self._lives = lives or LifeCache()
        self._listed = listed or {}
        self._subjects: dict[int, Subject] = {}

    def __len__(self) -> int:
        return len(self.drawn.numbers)

    def __getitem__(self, index: int) -> Subject:
        if index not in self._subjects:
            number = int(self.drawn.numbers[index])
            self._subjects[index] = Subject(
                self.drawn.loop(index),
                self._settings,
                self._lives,
                LoopId(self.drawn.harmonic, number),
                drawn_numbers=self.drawn.drawn_numbers.get(number, {}),
            )
        return self._subjects[index]

    def slots(self, index: int, cutoff: float) -> Sequence[Subject | None]:
        """Return the daughters of loop `index`, one for each of their slots (positions) in the stored list.

        If the store already lists this loop's daughters, they are returned in the stored order. That list may
        have come from another release or processor, on which the cascade ended differently. The listed
        daughters then cannot be reproduced or measured, so the result has None for each of them.
        """
        parent = self[index].at(cutoff)
        listed = self._listed.get((parent.loop_id.number, cutoff))
        daughters = parent.daughters
        if not listed:
            return daughters
        listed_lengths = [length for length, *_ in listed]
        if not _are_same_lengths(listed_lengths, [each.loop.length for each in daughters]):
            return [None] * len(listed)
        order = listed_order(parent.cascade.daughters, np.array(listed))
        return [daughters[position] for position in order]


def listed_order(daughters: Sequence["Fragment"], listed: np.ndarray) -> list[int]:
    """Return the indices of the daughters, in the order in which a store lists them.

    Each row of `listed` holds a daughter's length, optionally followed by the components of its velocity.
    Each row is matched with the nearest daughter, and any unmatched daughters come last.

    Sorting by length is not enough. Mirror images are equally long, so rounding errors in another release or
    on another processor may have put them in the opposite order.
    """
    lengths_and_velocities = np.array([[each.length, *each.velocity] for each in daughters])
    computed = lengths_and_velocities[:, : listed.shape[1]]
    unmatched = list(range(len(daughters)))
    order = []
    for row in listed[: len(daughters)]:
        distances = np.abs(computed[unmatched] - row).sum(axis=1)
        nearest = int(distances.argmin())
        order.append(unmatched.pop(nearest))
    return order + unmatched


def _are_same_lengths(lengths: ArrayLike, others: ArrayLike) -> bool:
    return np.shape(lengths) == np.shape(others) and np.allclose(lengths, others, rtol=SAME_LENGTH, atol=0)
