"""The event queue of a cascade with rejoining, which proves which event happens next.

A *meeting* is an event in which two loops touch and join, and a *contact* is either a meeting or a loop's
crossing with itself. The queue holds everything that may happen, ordered by the earliest time at which it
could happen. An entry is a contact, a *doubt* (an event that can be neither proved nor ruled out), or a pair
of loops that has yet to be searched for meetings. Entries for loops that no longer exist are dropped when
they reach the front.

The searches ignore a *graze*, in which two strings touch at a pair of kinks without passing through each
other. A contact counts as a graze if it lies within a small *margin* of such kinks (search/twin_kinks.py).

The *mirror image* of a loop has every point r moved to −r. A loop with only odd harmonics is its own mirror
image, so each of its daughters either is its own image too, or is one of a pair of images.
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
from cosmicloops.search.meetings.cell_search import BUDGET, MeetingSearch, PreparedLoop, prepare_loop
from cosmicloops.search.meetings.meeting_box import PLACE, PLACE_ERROR
from cosmicloops.search.meetings.null_curves import position
from cosmicloops.search.meetings.spheres import SPHERE_COLUMNS, overlaps
from cosmicloops.search.subdivision import T
from cosmicloops.search.twin_kinks import graze_margins

# No search for meetings starts after this time. Rounding errors grow with time, and until this time they stay
# below the margin of a graze.
LAST_TIME = 10_000.0
# The searches for meetings in one cascade may visit this many cells in total, which takes about a minute. A
# cell is a region of the search space (search/meetings/cell_search.py).
MOST_CELLS = 300_000_000
# A search continues past its nominal end by at least this much time, which is far more than the error in the
# time of a meeting.
_OVERRUN = 1e-8
_INITIAL_ROWS = 16  # The tables of loops start with this many rows, and double whenever they are full.

_Pair = tuple[PreparedLoop, PreparedLoop]


class UndecidedError(Exception):
    """An error that is raised when the next event cannot be proved. The message says why."""


class _Unsearched(NamedTuple):
    """A pair of loops that still has to be searched for meetings.

    The two loops can meet only between the times `near_from` and `near_until`. `near_until` is infinite only
    if both loops are stable and have the same velocity.
    """

    near_from: float
    near_until: float


class _Doubt(NamedTuple):
    """An event that can be neither proved nor ruled out.

    `reason` is empty for a doubt about a single loop. Finding that reason takes another search, so it is put
    off until the doubt reaches the front of the queue.
    """

    reason: str


class Agenda:
    """The loops that currently exist in a cascade, and the queue of everything that may happen to them.

    `living` maps each current loop to the form in which it is searched for meetings, or to None if there is
    no other loop to meet. If two loops are mirror images, only one of them is searched, and `mirrors` maps
    each to the other. Contacts whose times differ by at most `tolerance` count as simultaneous.
    """

    def __init__(self, tolerance: float) -> None:
        self.living: dict[Fragment, PreparedLoop | None] = {}
        self.mirrors: dict[Fragment, Fragment] = {}
        self._images: set[Fragment] = set()  # the mirror images that are not searched
        self._tolerance = tolerance
        self._graze_margins = graze_margins(tolerance)
        # The queue is a heap of (earliest time, tie-breaker, the one or two loops involved, entry).
        self._queue: list[tuple[float, int, tuple[Fragment, ...], Contact | _Unsearched | _Doubt]] = []
        self._tie_breaker = itertools.count()
        # The next three containers share an index. They hold each loop, its moving bounding sphere, and a
        # time by which the loop will have ended.
        self._loops: list[Fragment] = []
        self._spheres = np.empty((_INITIAL_ROWS, SPHERE_COLUMNS))
        self._end_times = np.empty(_INITIAL_ROWS)
        self._meeting_search = MeetingSearch()
        self._cells_visited = 0

    def add(
        self, loop: Fragment, earliest: Earliest, mirror: Fragment | None, *, is_only_loop: bool = False
    ) -> None:
        """Add a loop, and queue its earliest crossings and a search against each loop that it may meet.

        `mirror` is the loop's mirror image, which may be the loop itself. An image that is a different loop
        is added too. Set `is_only_loop` if no other loop exists, so that no meeting is possible.
        """
        contacts = []
        for root in earliest.roots:
            start, separation = chord_of(root, loop.length)
            places = Spot(loop, start), Spot(loop, start + separation)
            contact = Contact(t=loop.birth + root[T], places=places, error=error_of_ends(root))
            contacts.append(contact)
            self._push(contact.t - contact.error, (loop,), contact)
        if earliest.doubt_age < math.inf:
            self._push(loop.birth + earliest.doubt_age, (loop,), _Doubt(reason=""))
        if mirror:
            self.mirrors |= {loop: mirror, mirror: loop}
        if is_only_loop:
            self.living[loop] = None
            return
        # The loop ends no later than its first crossing, or the first doubt about one.
        end_time = min((each.t + each.error for each in contacts), default=loop.birth + earliest.doubt_age)
        if mirror and mirror is not loop:
            self._images.add(mirror)
            self._register(mirror, end_time + self._tolerance)
        halves, row, _ = self._register(loop, end_time + self._tolerance)
        # Each window names an earlier loop, and the times between which its sphere may touch this loop.
        windows = overlaps(self._spheres, self._end_times, row, loop.birth - self._tolerance, halves)
        for index, near_from, near_until in windows.tolist():
            other = self._loops[int(index)]
            # A loop that is its own mirror image meets any other loop and that loop's image at the same
            # times, so only one of those two pairs is searched.
            if not (mirror is loop and other in self._images):
                self._push(near_from, (loop, other), _Unsearched(near_from, near_until))

    def remove(self, loop: Fragment) -> None:
        prepared = self.living.pop(loop)
        if prepared:
            self._end_times[prepared.row] = -math.inf  # No later loop will be paired with this one.

    def position(self, place: Spot, t: float) -> np.ndarray:
        prepared = self.living[place.loop]
        if prepared:
            return position(prepared.halves, place.sigma, t)
        return place.loop.position(place.sigma, t)

    def next_contacts(self) -> list[Contact]:
        """Return the earliest contact, and any others at the same instant.

        The list is empty if nothing more will ever happen. Raise `UndecidedError` if the next event cannot be
        proved.
        """
        contacts = []
        deadline = math.inf  # the latest time that still counts as the same instant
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
                raise UndecidedError(entry.reason or _uncertain_crossing_message(loops[0]))
        return contacts

    def _push(self, t: float, loops: tuple[Fragment, ...], entry: Contact | _Unsearched | _Doubt) -> None:
        heapq.heappush(self._queue, (t, next(self._tie_breaker), loops, entry))

    def _register(self, loop: Fragment, end_time: float) -> PreparedLoop:
        """Record a living loop and its bounding sphere. The loop will have ended by `end_time`."""
        row = len(self._loops)
        if row == len(self._end_times):  # Double the tables. The copied rows are overwritten before use.
            self._spheres = np.concatenate([self._spheres, self._spheres])
            self._end_times = np.concatenate([self._end_times, self._end_times])
        prepared = prepare_loop(loop._piece, loop.birth, loop._origin, self._spheres, row)
        self.living[loop] = prepared
        self._loops.append(loop)
        self._end_times[row] = end_time
        return prepared

    def _search(self, loops: tuple[Fragment, ...], start: float, entry: _Unsearched) -> None:
        """Search a pair of loops for meetings from the time `start`, and queue what is found.

        If nothing is found and the loops may still meet, a further search is queued. Each search of a pair
        covers at least as much time as all its earlier searches together, unless the loops part sooner.
        """
        first = self.living[loops[0]]
        second = self.living[loops[1]]
        assert first and second
        pair = first, second
        # Two loops that never drift apart could be searched for ever. So before their first search, try to
        # prove that the surfaces that they sweep out have no point in common.
        is_first_search = start == entry.near_from
        if is_first_search and entry.near_until == math.inf and self._never_share_a_place(pair):
            return
        if start > LAST_TIME:
            raise UndecidedError(_never_parted_message(loops, start))
        look_ahead = max(loops[0].length, loops[1].length, start - entry.near_from)
        stop = min(entry.near_until, start + look_ahead)
        # Search a little past `stop`, so that two simultaneous meetings cannot fall into different searches.
        overrun = 2 * self._tolerance + _OVERRUN
        count, doubt_time, cells = self._first_meetings(pair, start, stop + overrun)
        if count and stop < entry.near_until and self._meeting_times(count).min() > stop:
            count = 0  # The next search will find these meetings again, with any that tie with them.
        if self._cells_visited > MOST_CELLS:
            raise UndecidedError(
                f"by t = {start:.6g} the searches for meetings had used up the work that one cascade is "
                "allowed. Raise the cutoff."
            )
        for box in self._meeting_search.boxes[:count]:
            # A box encloses one meeting, and gives its coordinate along the halves a and b of both loops.
            # That coordinate is t − σ along a, and t + σ along b.
            a, b, other_a, other_b = box[:, PLACE].tolist()
            places = Spot(loops[0], (b - a) / 2), Spot(loops[1], (other_b - other_a) / 2)
            contact = Contact(t=(a + b) / 2, places=places, error=float(box[:, PLACE_ERROR].sum()))
            self._push(contact.t - contact.error, loops, contact)
        if doubt_time < math.inf:
            # The doubt comes either from a search that used up its budget of cells, or from rounding.
            reason = (
                _never_parted_message(loops, doubt_time)
                if cells > BUDGET
                else _touching_message(loops, doubt_time)
            )
            self._push(doubt_time, loops, _Doubt(reason))
        elif not count and stop < entry.near_until:
            self._push(stop, loops, entry)

    def _first_meetings(self, pair: _Pair, start: float, stop: float) -> tuple[int, float, int]:
        """Search for a pair's earliest meetings, widening the margin of a graze while doubt remains.

        A doubt that comes after the first meeting does not matter. Return the number of meetings, the time of
        the first doubt (infinite if there is none), and the number of cells that the last attempt visited.
        """
        for margin in self._graze_margins:
            count, doubt_time, cells = self._meeting_search.first_meetings(
                pair, self._spheres, margin, (start, stop), self._tolerance
            )
            self._cells_visited += cells
            if doubt_time == math.inf:
                break
            if count and doubt_time > self._meeting_times(count).min() + self._tolerance + _OVERRUN:
                break
        return count, doubt_time, cells

    def _meeting_times(self, count: int) -> np.ndarray:
        """Return the times of the `count` meetings that the last search found."""
        # The first two rows of a box hold t − σ and t + σ on the first loop, and their mean is t.
        return self._meeting_search.boxes[:count, :2, PLACE].mean(axis=1)

    def _never_share_a_place(self, pair: _Pair) -> bool:
        """Return whether two loops with the same velocity are proved to sweep out disjoint surfaces."""
        for margin in self._graze_margins:
            is_proved, cells = self._meeting_search.prove_surfaces_disjoint(pair, self._spheres, margin)
            self._cells_visited += cells
            if is_proved:
                break
        return is_proved


def _uncertain_crossing_message(loop: Fragment) -> str:
    return (
        f"it cannot be proved when a loop of length {loop.length:.3g}, born at t = {loop.birth:.6g}, first "
        f"crosses itself. {why_undecided(loop, loop.cutoff)}"
    )


def _describe_pair(loops: tuple[Fragment, ...]) -> str:
    return f"two loops of lengths {loops[0].length:.3g} and {loops[1].length:.3g}"


def _touching_message(loops: tuple[Fragment, ...], t: float) -> str:
    return (
        f"at about t = {t:.6g}, {_describe_pair(loops)} touch, run along each other or meet just at a "
        "kink, and rounding hides whether they join."
    )


def _never_parted_message(loops: tuple[Fragment, ...], t: float) -> str:
    return f"{_describe_pair(loops)} had still not drifted apart by t = {t:.6g}, and they may yet meet."
