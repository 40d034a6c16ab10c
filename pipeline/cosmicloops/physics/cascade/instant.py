"""One instant of a cascade with rejoining: how strings that are in contact are cut and tied again.

Each contact has two *ends*, which are numbered 2k and 2k + 1 for contact k. So end e belongs to contact `e //
2`, whose other end is `e ^ 1`. The ends divide the loops into stretches, and stretch e is the one that starts
at end e. A loop is then a *circuit* of stretches.

Once a contact has happened, the string that arrives at either end goes on from the other. So the final
circuits do not depend on the order in which the contacts are taken.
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
    """A place on a loop."""

    loop: Fragment
    sigma: float


class Contact(NamedTuple):
    """A crossing or a meeting. `error` bounds the errors of its time and of its two places."""

    t: float
    places: tuple[Spot, Spot]
    error: float


class Step(NamedTuple):
    """Some contacts that happen together, and the circuits that they make.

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
    """The contacts of one instant, and which of them have happened so far.

    The ends of the contacts must all be distinct. `points` has the position in space of each contact.
    """

    def __init__(self, contacts: Sequence[Contact], points: Sequence[np.ndarray]) -> None:
        self.contacts = contacts
        self.points = points
        self.ends = [Spot(loop, sigma % loop.length) for each in contacts for loop, sigma in each.places]
        self._happened: set[int] = set()
        self._stop: dict[int, int] = {}  # the end at which each stretch stops
        for loop in dict.fromkeys(end.loop for end in self.ends):
            own = sorted((end.sigma, index) for index, end in enumerate(self.ends) if end.loop is loop)
            order = [index for _, index in own]
            following = order[1:] + order[:1]
            self._stop.update(zip(order, following, strict=True))

    def steps(self) -> Iterator[Step]:
        """Make the contacts happen, and yield each step that this takes.

        Crossings go first. One step takes as many of a loop's crossings as can all divide it further. Joins
        come afterwards, one to a step.
        """
        while len(self._happened) < len(self.contacts):
            waiting = [each for each in range(len(self.contacts)) if each not in self._happened]
            crossings = [each for each in waiting if self._is_crossing(each)]
            if not crossings:
                yield self._join(waiting[0])
                continue
            parent = self._circuit(2 * crossings[0])
            taken = []
            for contact in crossings:
                # A crossing whose ends an earlier one has separated is now a meeting of two of the pieces.
                if 2 * contact in parent and self._is_crossing(contact):
                    self._happened.add(contact)
                    taken.append(contact)
            children: list[Circuit] = []
            first_ends = [2 * contact for contact in taken]
            second_ends = [2 * contact + 1 for contact in taken]
            for end in first_ends + second_ends:
                if not any(end in child for child in children):
                    children.append(self._circuit(end))
            yield Step(taken, children)

    def is_settled(self, circuit: Circuit) -> bool:
        """Return whether nothing more will happen to this circuit at this instant."""
        return all(end // 2 in self._happened for end in circuit)

    def _length(self, end: int) -> float:
        """Return the length of the stretch that starts at this end."""
        loop, start = self.ends[end]
        stop = self._stop[end]
        return loop.length if stop == end else (self.ends[stop].sigma - start) % loop.length

    def sigmas(self, circuit: Circuit) -> list[float]:
        """Return the σ of each of a circuit's ends, measured along the circuit from its first end."""
        return [0.0, *accumulate(map(self._length, circuit[:-1]))]

    def stretches(self, circuit: Circuit) -> list[Stretch[Any]]:
        """Return the parts of the old loops that make up a circuit.

        Neighbouring stretches that have not been cut apart are merged. Each half is cut at each contact's own
        time, so a circuit closes exactly even if those times differ.
        """
        runs: list[list[int]] = []
        for end in circuit:
            if end // 2 in self._happened:
                runs.append([])
            runs[-1].append(end)
        stretches = []
        for run in runs:
            first_end = run[0]
            last_end = self._stop[run[-1]]
            loop, sigma = self.ends[first_end]
            length = sum(map(self._length, run))
            start = self.contacts[first_end // 2].t
            stop = self.contacts[last_end // 2].t
            age = start - loop.birth
            delay = stop - start
            u_span = sigma - age, length - delay
            v_span = sigma + age, length + delay
            stretches.append(Stretch(loop._piece, u_span, v_span))
        return stretches

    def _join(self, contact: int) -> Step:
        """Join the two circuits that meet at this contact. The new circuit goes round the longer first."""

        def circuit_length(end: int) -> float:
            return sum(map(self._length, self._circuit(end)))

        longer = max(2 * contact, 2 * contact + 1, key=circuit_length)
        self._happened.add(contact)
        return Step([contact], [self._circuit(longer)])

    def _is_crossing(self, contact: int) -> bool:
        """Return whether both ends of this contact are now on the same circuit."""
        return 2 * contact + 1 in self._circuit(2 * contact)

    def _circuit(self, start: int) -> Circuit:
        """Return the circuit that begins with the stretch `start`, given the contacts that have happened."""
        circuit = [start]
        while True:
            end = self._stop[circuit[-1]]
            onward = end ^ 1 if end // 2 in self._happened else end
            if onward == start:
                return tuple(circuit)
            circuit.append(onward)
