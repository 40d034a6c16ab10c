"""The loops that are alive in a cascade with rejoining, and the proof of what happens to them next.

A queue holds everything that may happen, in order of the earliest time at which it could. An entry is a
contact, a doubt (an event that can be neither proved nor ruled out), or a pair of loops that has yet to be
searched. Entries for loops that have ended are dropped when they reach the front.
"""

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.daughter import Fragment
from cosmicloops.physics.cascade.instant import Contact, Spot
from cosmicloops.physics.cascade.split_rule import Earliest, chord_of, error_of_ends
from cosmicloops.physics.degeneracy import why_undecided
from cosmicloops.search.meetings.cell_search import BUDGET, MeetingSearch, Neighbour, neighbour_of
from cosmicloops.search.meetings.meeting_box import PLACE, PLACE_ERROR
from cosmicloops.search.meetings.null_curves import position
from cosmicloops.search.meetings.spheres import SPHERE_COLUMNS, overlaps
from cosmicloops.search.subdivision import T
from cosmicloops.search.twin_kinks import graze_margins

# Rounding errors grow with the time. Up to this time they stay below the margin of a graze.
LAST_TIME = 10_000.0
# All the searches for meetings in one cascade may visit this many cells, which takes about a minute.
MOST_CELLS = 300_000_000
# A search runs on past its end by at least this time, which is far more than the error of a meeting's time.
_OVERRUN = 1e-8

_Pair = tuple[Neighbour, Neighbour]


class UndecidedError(Exception):
    """An error that is raised when the next event cannot be proved. The message says why."""


class _Unsearched(NamedTuple):
    """A pair of loops that have not met since the time `near`, and cannot meet after the time `parted`.

    `parted` is infinite only if both loops are stable and have the same velocity.
    """

    near: float
    parted: float


class _Doubt(NamedTuple):
    """An event that can be neither proved nor ruled out.

    The reason is empty for a doubt about a single loop, because finding that reason takes another search.
    """

    reason: str


class Agenda:
    """The living loops of a cascade, and the queue of everything that may happen to them.

    If two loops are mirror images, only one of them is searched. `mirrors` maps each of them to the other.
    """

    def __init__(self, tolerance: float) -> None:
        self.living: dict[Fragment, Neighbour | None] = {}
        self.mirrors: dict[Fragment, Fragment] = {}
        self._images: set[Fragment] = set()  # the mirror images that are not searched
        self._tolerance = tolerance
        self._margins = graze_margins(tolerance)
        self._queue: list[tuple[float, int, tuple[Fragment, ...], Contact | _Unsearched | _Doubt]] = []
        self._order = itertools.count()
        # Each loop has the same row in these three: the loop, a sphere that holds it, and the time it ends.
        self._loops: list[Fragment] = []
        self._spheres = np.empty((16, SPHERE_COLUMNS))
        self._ends = np.empty(16)
        self._meetings = MeetingSearch()
        self._cells = 0

    def add(
        self, loop: Fragment, earliest: Earliest, mirror: Fragment | None, *, is_alone: bool = False
    ) -> None:
        """Add a loop, and queue its first crossings and a search with each loop that it may meet.

        `mirror` is the loop's mirror image, which may be the loop itself. If it is another loop, it is added
        too. A loop that `is_alone` has no others to meet.
        """
        contacts = []
        for root in earliest.roots:
            start, separation = chord_of(root, loop.length)
            places = Spot(loop, start), Spot(loop, start + separation)
            contact = Contact(loop.birth + root[T], places, error_of_ends(root))
            contacts.append(contact)
            self._plan(contact.t - contact.error, (loop,), contact)
        if earliest.doubt < math.inf:
            self._plan(loop.birth + earliest.doubt, (loop,), _Doubt(""))
        if mirror:
            self.mirrors |= {loop: mirror, mirror: loop}
        if is_alone:
            self.living[loop] = None
            return
        end = min((each.t + each.error for each in contacts), default=loop.birth + earliest.doubt)
        if mirror and mirror is not loop:
            self._images.add(mirror)
            self._enter(mirror, end + self._tolerance)
        halves, row, _ = self._enter(loop, end + self._tolerance)
        windows = overlaps(self._spheres, self._ends, row, loop.birth - self._tolerance, halves)
        for index, near, parted in windows.tolist():
            other = self._loops[int(index)]
            # A loop that is its own image meets another loop and that loop's image at the same times.
            if not (mirror is loop and other in self._images):
                self._plan(near, (loop, other), _Unsearched(near, parted))

    def remove(self, loop: Fragment) -> None:
        entry = self.living.pop(loop)
        if entry:
            self._ends[entry.row] = -math.inf

    def position(self, place: Spot, t: float) -> np.ndarray:
        entry = self.living[place.loop]
        return position(entry.halves, place.sigma, t) if entry else place.loop.position(place.sigma, t)

    def next_contacts(self) -> list[Contact]:
        """Return the earliest contact, and any others at the same instant.

        The list is empty if nothing more will ever happen.
        """
        contacts = []
        deadline = math.inf
        while self._queue and self._queue[0][0] <= deadline:
            t, _, loops, entry = heapq.heappop(self._queue)
            if loops[0] not in self.living or loops[-1] not in self.living:
                continue
            if isinstance(entry, _Unsearched):
                self._search(loops, t, entry)
            elif isinstance(entry, Contact):
                contacts.append(entry)
                deadline = min(deadline, entry.t + entry.error + self._tolerance)
            else:
                raise UndecidedError(entry.reason or _doubt_about(loops[0]))
        return contacts

    def _plan(self, t: float, loops: tuple[Fragment, ...], entry: Contact | _Unsearched | _Doubt) -> None:
        heapq.heappush(self._queue, (t, next(self._order), loops, entry))

    def _enter(self, loop: Fragment, end: float) -> Neighbour:
        """Give a loop its row for the searches for meetings. The loop will have ended by the time `end`."""
        row = len(self._loops)
        if row == len(self._ends):
            self._spheres = np.concatenate([self._spheres, self._spheres])
            self._ends = np.concatenate([self._ends, self._ends])
        entry = neighbour_of(loop._piece, loop.birth, loop._origin, self._spheres, row)
        self.living[loop] = entry
        self._loops.append(loop)
        self._ends[row] = end
        return entry

    def _search(self, loops: tuple[Fragment, ...], start: float, entry: _Unsearched) -> None:
        """Search a pair of loops for meetings from the time `start`, and queue what is found.

        If nothing is found and the loops may still meet, a further search is queued. Each search of a pair
        looks as far ahead as all the earlier ones together.
        """
        first = self.living[loops[0]]
        second = self.living[loops[1]]
        assert first and second
        pair = first, second
        if start == entry.near and entry.parted == math.inf and self._never_share_a_place(pair):
            return
        if start > LAST_TIME:
            raise UndecidedError(_never_parted(loops, start))
        look_ahead = max(loops[0].length, loops[1].length, start - entry.near)
        stop = min(entry.parted, start + look_ahead)
        # The search runs on a little, so that it cannot separate two meetings that count as simultaneous.
        overrun = 2 * self._tolerance + _OVERRUN
        count, doubt, cells = self._first_meetings(pair, start, stop + overrun)
        if count and stop < entry.parted and self._times_found(count).min() > stop:
            count = 0  # The next search will find these meetings again, with any that tie with them.
        if self._cells > MOST_CELLS:
            raise UndecidedError(
                f"by t = {start:.6g} the searches for meetings had used up the work that one cascade is "
                "allowed. Raise the cutoff."
            )
        for box in self._meetings.boxes[:count]:
            # Along a, a place is t − σ. Along b, it is t + σ.
            a, b, other_a, other_b = box[:, PLACE].tolist()
            places = Spot(loops[0], (b - a) / 2), Spot(loops[1], (other_b - other_a) / 2)
            contact = Contact(t=(a + b) / 2, places=places, error=float(box[:, PLACE_ERROR].sum()))
            self._plan(contact.t - contact.error, loops, contact)
        if doubt < math.inf:
            reason = _never_parted(loops, doubt) if cells > BUDGET else _touching(loops, doubt)
            self._plan(doubt, loops, _Doubt(reason))
        elif not count and stop < entry.parted:
            self._plan(stop, loops, entry)

    def _first_meetings(self, pair: _Pair, start: float, stop: float) -> tuple[int, float, int]:
        """Search with the narrowest margin of a graze that leaves no doubt before the first meeting.

        Return the number of meetings, the time of the first doubt, and the cells that the last try visited.
        """
        for margin in self._margins:
            count, doubt, cells = self._meetings.first_meetings(
                pair, self._spheres, margin, (start, stop), self._tolerance
            )
            self._cells += cells
            if doubt == math.inf:
                break
            if count and doubt > self._times_found(count).min() + self._tolerance + _OVERRUN:
                break
        return count, doubt, cells

    def _times_found(self, count: int) -> np.ndarray:
        """Return the times of the `count` meetings that the last search found."""
        return self._meetings.boxes[:count, :2, PLACE].mean(axis=1)

    def _never_share_a_place(self, pair: _Pair) -> bool:
        for margin in self._margins:
            is_proved, cells = self._meetings.never_share_a_place(pair, self._spheres, margin)
            self._cells += cells
            if is_proved:
                break
        return is_proved


def _doubt_about(loop: Fragment) -> str:
    return (
        f"it cannot be proved when a loop of length {loop.length:.3g}, born at t = {loop.birth:.6g}, first "
        f"crosses itself. {why_undecided(loop, loop.cutoff)}"
    )


def _named(loops: tuple[Fragment, ...]) -> str:
    return f"two loops of lengths {loops[0].length:.3g} and {loops[1].length:.3g}"


def _touching(loops: tuple[Fragment, ...], t: float) -> str:
    return (
        f"at about t = {t:.6g}, {_named(loops)} touch, run along each other or meet just at a kink, and "
        "rounding hides whether they join."
    )


def _never_parted(loops: tuple[Fragment, ...], t: float) -> str:
    return f"{_named(loops)} had still not drifted apart by t = {t:.6g}, and they may yet meet."
