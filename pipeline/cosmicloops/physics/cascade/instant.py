"""Reconnecting the strings that are in contact at one instant of a cascade with rejoining.

A *contact* is a crossing of one loop or a meeting of two loops. Each contact has two *ends*, which are the
two points of string that touch. The ends of contact k are numbered 2k and 2k + 1, so end e belongs to contact
`e // 2`, whose other end is `e ^ 1`. The ends divide the loops into *links*, and link e is the part of a
loop that starts at end e. A loop is then a *circuit*, which is a cyclic sequence of links.

To *apply* a contact is to reconnect the string there, so that the string which arrives at either end
continues from the other end. The final circuits do not depend on the order in which the contacts are applied.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.loops.daughter import Fragment
from cosmicloops.loops.piece import Stretch

Circuit = tuple[int, ...]


class Spot(NamedTuple):
    """A point of string, such as an end of a contact."""

    loop: Fragment
    sigma: float


class Contact(NamedTuple):
    """A crossing of one loop, or a meeting of two. `error` bounds the error in `t` and in each σ."""

    t: float
    places: tuple[Spot, Spot]
    error: float


class Step(NamedTuple):
    """One split or one join: the indices of its contacts, and the circuits that it makes.

    Each circuit starts at an end of one of those contacts.
    """

    contacts: list[int]
    children: list[Circuit]


def are_together(one: Spot, other: Spot, margin: float) -> bool:
    """Return whether two spots are on the same loop, and within `margin` of each other in σ."""
    return one.loop is other.loop and abs(math.remainder(one.sigma - other.sigma, one.loop.length)) <= margin


def are_same(one: Contact, other: Contact, margin: float) -> bool:
    """Return whether two contacts have the same two ends, in either order."""
    first, second = one.places
    return any(
        are_together(first, other_first, margin) and are_together(second, other_second, margin)
        for other_first, other_second in (other.places, other.places[::-1])
    )


class Instant:
    """The contacts of one instant, and which of them have been applied so far.

    The ends of the contacts must all be distinct. `points` has the position in space of each contact.
    """

    def __init__(self, contacts: Sequence[Contact], points: Sequence[np.ndarray]) -> None:
        self.contacts = contacts
        self.points = points
        self.ends = [Spot(loop, sigma % loop.length) for each in contacts for loop, sigma in each.places]
        self._applied: set[int] = set()
        self._next_end: dict[int, int] = {}  # the end at which each link stops
        for loop in dict.fromkeys(end.loop for end in self.ends):
            ends_on_loop = sorted(
                (end.sigma, index) for index, end in enumerate(self.ends) if end.loop is loop
            )
            order = [index for _, index in ends_on_loop]
            following = order[1:] + order[:1]
            self._next_end.update(zip(order, following, strict=True))

    def steps(self) -> Iterator[Step]:
        """Apply the contacts, and yield a `Step` for each split or join that results.

        Crossings are applied before joins. One step applies all of a circuit's crossings, except any whose
        two ends an earlier crossing has put on different circuits. Each join is a step of its own.
        """
        while len(self._applied) < len(self.contacts):
            waiting = [each for each in range(len(self.contacts)) if each not in self._applied]
            crossings = [each for each in waiting if self._is_crossing(each)]
            if not crossings:
                yield self._join(waiting[0])
                continue
            parent = self._circuit(2 * crossings[0])
            applied_now = []
            for contact in crossings:
                is_on_parent = 2 * contact in parent  # The crossings of other circuits get their own steps.
                # If an earlier crossing has separated this contact's two ends, the contact is now a meeting
                # of two circuits, and is left for a later step.
                if is_on_parent and self._is_crossing(contact):
                    self._applied.add(contact)
                    applied_now.append(contact)
            # Every child passes through an end of a contact that has just been applied.
            children: list[Circuit] = []
            first_ends = [2 * contact for contact in applied_now]
            second_ends = [2 * contact + 1 for contact in applied_now]
            for end in first_ends + second_ends:
                if not any(end in child for child in children):
                    children.append(self._circuit(end))
            yield Step(applied_now, children)

    def is_settled(self, circuit: Circuit) -> bool:
        """Return whether all of this circuit's contacts have been applied, so that it is final."""
        return all(end // 2 in self._applied for end in circuit)

    def _link_length(self, end: int) -> float:
        """Return the length of the link that starts at this end."""
        loop, start = self.ends[end]
        stop = self._next_end[end]
        if stop == end:  # This is the loop's only end, so the link goes all the way round.
            return loop.length
        return (self.ends[stop].sigma - start) % loop.length

    def sigmas(self, circuit: Circuit) -> list[float]:
        """Return the σ of each of a circuit's ends, measured along the circuit from its first end."""
        return [0.0, *accumulate(map(self._link_length, circuit[:-1]))]

    def stretches(self, circuit: Circuit) -> list[Stretch[Any]]:
        """Return the parts of the old loops that make up a circuit.

        Neighbouring links with no cut between them form a *run*, and each run becomes one `Stretch`.

        The contacts at the two ends of a run may be at slightly different times, although they count as
        simultaneous. So each cut uses its own contact's time. The run's parts of the halves a and b then
        differ slightly in length, but the circuit closes exactly.
        """
        runs: list[list[int]] = []
        for end in circuit:
            # A cut starts a new run. Every circuit begins at a cut, so `runs` is never empty below.
            if end // 2 in self._applied:
                runs.append([])
            runs[-1].append(end)
        stretches = []
        for run in runs:
            first_end = run[0]
            last_end = self._next_end[run[-1]]
            loop, sigma = self.ends[first_end]
            length = sum(map(self._link_length, run))
            start_time = self.contacts[first_end // 2].t
            stop_time = self.contacts[last_end // 2].t
            age = start_time - loop.birth
            delay = stop_time - start_time
            # Each span is (start, length). The half a has the parameter u = σ − age, and b has v = σ + age.
            u_span = sigma - age, length - delay
            v_span = sigma + age, length + delay
            stretches.append(Stretch(loop._piece, u_span, v_span))
        return stretches

    def _join(self, contact: int) -> Step:
        """Join the two circuits that meet at this contact. The result goes round the longer one first."""

        def circuit_length(end: int) -> float:
            return sum(map(self._link_length, self._circuit(end)))

        end_on_longer = max(2 * contact, 2 * contact + 1, key=circuit_length)
        self._applied.add(contact)
        return Step(contacts=[contact], children=[self._circuit(end_on_longer)])

    def _is_crossing(self, contact: int) -> bool:
        """Return whether both ends of this contact are now on the same circuit."""
        return 2 * contact + 1 in self._circuit(2 * contact)

    def _circuit(self, start: int) -> Circuit:
        """Return the circuit that begins with the link `start`, given the contacts applied so far."""
        circuit = [start]
        while True:
            end = self._next_end[circuit[-1]]
            onward = end ^ 1 if end // 2 in self._applied else end
            if onward == start:
                return tuple(circuit)
            circuit.append(onward)
