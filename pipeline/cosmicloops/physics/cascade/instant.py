"""One instant of a cascade with rejoining: how strings that are in contact are cut and tied again.

Each contact has two *ends*, which are numbered 2k and 2k + 1 for contact k. The ends divide the loops into
stretches, and stretch e is the one that starts at end e. A loop is then a *circuit* of stretches. Once a
contact has happened, the string that arrives at either end goes on from the other. So the final circuits do
not depend on the order in which the contacts are taken.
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
    loop: Fragment
    sigma: float


class Contact(NamedTuple):
    """A crossing or a meeting. `error` bounds the errors of its time and of its two places."""

    t: float
    places: tuple[Spot, Spot]
    error: float


class Step(NamedTuple):
    """Some contacts happen, and make these circuits. Each circuit starts at one of their ends."""

    contacts: list[int]
    children: list[Circuit]


def are_together(one: Spot, other: Spot, margin: float) -> bool:
    return one.loop is other.loop and abs(math.remainder(one.sigma - other.sigma, one.loop.length)) <= margin


def are_same(one: Contact, other: Contact, margin: float) -> bool:
    return any(
        all(are_together(*pair, margin) for pair in zip(one.places, places, strict=True))
        for places in (other.places, other.places[::-1])
    )


class Instant:
    """The contacts must have ends that are all distinct. `points` says where in space each one is."""

    def __init__(self, contacts: Sequence[Contact], points: Sequence[np.ndarray]) -> None:
        self.contacts = contacts
        self.points = points
        self.ends = [Spot(loop, sigma % loop.length) for each in contacts for loop, sigma in each.places]
        self._happened: set[int] = set()
        self._stop: dict[int, int] = {}  # the end at which each stretch stops
        for loop in dict.fromkeys(end.loop for end in self.ends):
            own = sorted((end.sigma, index) for index, end in enumerate(self.ends) if end.loop is loop)
            order = [index for _, index in own]
            self._stop |= zip(order, order[1:] + order[:1], strict=True)

    def steps(self) -> Iterator[Step]:
        """Crossings go first, with as many of one loop's together as leave it in pieces. Joins go singly."""
        while waiting := [each for each in range(len(self.contacts)) if each not in self._happened]:
            crossings = [each for each in waiting if self._is_crossing(each)]
            if not crossings:
                yield self._join(waiting[0])
                continue
            parent = self._circuit(2 * crossings[0])
            taken = []
            for contact in crossings:
                # One that is linked with an earlier crossing has become a meeting of two of the pieces.
                if 2 * contact in parent and self._is_crossing(contact):
                    self._happened.add(contact)
                    taken.append(contact)
            children: list[Circuit] = []
            for end in (2 * contact + side for side in (0, 1) for contact in taken):
                if not any(end in child for child in children):
                    children.append(self._circuit(end))
            yield Step(taken, children)

    def is_settled(self, circuit: Circuit) -> bool:
        """Whether nothing more happens to it at this instant."""
        return all(end // 2 in self._happened for end in circuit)

    def _length(self, end: int) -> float:
        """That of one stretch."""
        (loop, start) = self.ends[end]
        stop = self._stop[end]
        return loop.length if stop == end else (self.ends[stop].sigma - start) % loop.length

    def sigmas(self, circuit: Circuit) -> list[float]:
        """Where each of its ends lies on it."""
        return [0.0, *accumulate(map(self._length, circuit[:-1]))]

    def stretches(self, circuit: Circuit) -> list[Stretch[Any]]:
        """Neighbours that have not been cut apart make one stretch.

        Each half is cut at each contact's own time, so a circuit closes exactly even if those times differ.
        """
        runs: list[list[int]] = []
        for end in circuit:
            if end // 2 in self._happened:
                runs.append([])
            runs[-1].append(end)
        stretches = []
        for run in runs:
            (loop, sigma), length = self.ends[run[0]], sum(map(self._length, run))
            start, stop = (self.contacts[end // 2].t for end in (run[0], self._stop[run[-1]]))
            age = start - loop.birth
            delay = stop - start
            stretches.append(
                Stretch(loop._piece, (sigma - age, length - delay), (sigma + age, length + delay))
            )
        return stretches

    def _join(self, contact: int) -> Step:
        longer = max(2 * contact, 2 * contact + 1, key=lambda end: sum(map(self._length, self._circuit(end))))
        self._happened.add(contact)
        return Step([contact], [self._circuit(longer)])

    def _is_crossing(self, contact: int) -> bool:
        return 2 * contact + 1 in self._circuit(2 * contact)

    def _circuit(self, start: int) -> Circuit:
        circuit = [start]
        while True:
            end = self._stop[circuit[-1]]
            onward = end ^ 1 if end // 2 in self._happened else end
            if onward == start:
                return tuple(circuit)
            circuit.append(onward)
