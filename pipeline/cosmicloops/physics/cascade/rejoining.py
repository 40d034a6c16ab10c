"""Following a cascade whose daughters may rejoin, one instant at a time.

docs/explanation/rejoining.md states the rules.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

from cosmicloops.loops.daughter import Fragment
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.piece import Piece
from cosmicloops.loops.verdict import Verdict
from cosmicloops.physics.cascade.agenda import Agenda, UndecidedError
from cosmicloops.physics.cascade.history import Cascade, Join, Split
from cosmicloops.physics.cascade.instant import Circuit, Contact, Instant, Spot, Step, are_same, are_together
from cosmicloops.physics.cascade.split_rule import Earliest, SplitRule
from cosmicloops.physics.crossings import Crossing
from cosmicloops.search.twin_kinks import twins_of

MOST_JOINS = 2_000
MOST_EVENTS = 20_000
MOST_ARCS = 30_000_000  # in all the loops that a cascade keeps: about a gigabyte
MOST_TWINS = 100_000  # pairs in one loop. Two polygons reach it if they collide a hundred times in a row.

_FEW_KINKS = 100  # A loop with no more than this is far from that limit.
_FOREBEARS = 5  # found by timing
_LEAST_MARGIN = 1e-10  # Places that are closer than this are the same.


class _Settled(NamedTuple):
    loop: Fragment
    earliest: Earliest | None  # A copy of its mirror image is not searched.
    image: frozenset[int]  # the ends of that image


def follow_with_rejoining(loop: AnyLoop, cutoff: float) -> Cascade:
    return _Follower(loop, cutoff).follow()


class _Follower:
    def __init__(self, loop: AnyLoop, cutoff: float) -> None:
        piece = piece_of(loop)
        origin = loop._origin
        self._rule = SplitRule(piece, cutoff)
        self._agenda = Agenda(self._rule.tolerance)
        self._splits, self._joins, self._arcs = list[Split](), list[Join](), 0
        self._most_twins = 0
        earliest = self._rule.earliest(piece)
        self._root = Fragment(
            piece.length,
            piece.kinks,
            loop.generation,
            loop.birth,
            earliest.verdict,
            None,
            piece,
            origin,
            cutoff,
            loop.scale,
        )
        self._agenda.add(self._root, earliest, self._root if piece.is_own_mirror() else None, is_alone=True)
        self._twice_the_centre = origin + loop.position(loop.length / 2, loop.birth)  # if it is odd
        self._made_at = {self._root: loop.birth}

    def follow(self) -> Cascade:
        try:
            while contacts := self._agenda.next_contacts():
                self._check_limits(contacts[0].t)
                self._reconnect(contacts)
        except UndecidedError as trouble:
            return _left_undecided(self._cascade(), str(trouble))
        return self._cascade()

    def _cascade(self) -> Cascade:
        return Cascade(
            self._root,
            tuple(sorted(self._splits, key=lambda split: split.t)),
            tuple(sorted(self._agenda.living, key=lambda loop: -loop.length)),
            tuple(sorted(self._joins, key=lambda join: join.t)),
        )

    def _check_limits(self, t: float) -> None:
        if len(self._joins) >= MOST_JOINS:
            raise UndecidedError(
                f"its loops were still colliding at t = {t:.6g}, after {MOST_JOINS:,} joins."
            )
        if self._most_twins > MOST_TWINS:
            raise UndecidedError(
                f"by t = {t:.6g} the same strings had collided so often that one loop had over "
                f"{MOST_TWINS:,} pairs of twin kinks."
            )
        if len(self._splits) + len(self._joins) >= MOST_EVENTS:
            raise UndecidedError(
                f"it had not ended by t = {t:.6g}, after {MOST_EVENTS:,} events. Raise the cutoff."
            )
        if self._arcs > MOST_ARCS:
            raise UndecidedError(
                f"by t = {t:.6g} its loops held over {MOST_ARCS:,} segments in all, which is the limit. Use "
                "fewer segments, or raise the cutoff."
            )

    def _reconnect(self, found: list[Contact]) -> None:
        margin = self._rule.tolerance + 2 * max(each.error for each in found) + _LEAST_MARGIN
        contacts = self._each_once_with_mirrors(found, margin)
        instant = Instant(contacts, [self._agenda.position(each.places[0], each.t) for each in contacts])
        if any(are_together(*pair, margin) for pair in itertools.combinations(instant.ends, 2)):
            raise UndecidedError(
                f"three or more strings meet at one point at t = {found[0].t:.6g}, and no rule says how "
                "they reconnect. Change the loop's shape slightly."
            )
        images = [
            next(index for index, other in enumerate(instant.ends) if are_together(image, other, margin))
            for image in map(self._image, instant.ends if self._agenda.mirrors else [])
        ]
        for loop in dict.fromkeys(end.loop for end in instant.ends):
            self._agenda.remove(loop)

        places = list(instant.ends)
        settled = dict[frozenset[int], _Settled]()
        for step in instant.steps():
            start = step.children[0][0]
            parents = tuple(dict.fromkeys((places[start].loop, places[start ^ 1].loop)))
            children = [self._child(instant, circuit, parents, images, settled) for circuit in step.children]
            self._record(step, instant, places, parents, tuple(children))
            for circuit, child in zip(step.children, children, strict=True):
                for end, sigma in zip(circuit, instant.sigmas(circuit), strict=True):
                    places[end] = Spot(child, sigma)
        for loop, earliest, image in settled.values():
            if earliest:
                self._agenda.add(loop, earliest, settled[image].loop if images else None)

    def _child(
        self,
        instant: Instant,
        circuit: Circuit,
        parents: tuple[Fragment, ...],
        images: list[int],
        settled: dict[frozenset[int], _Settled],
    ) -> Fragment:
        """Make one loop, and enter it in `settled` if it outlives the instant."""
        ends = frozenset(circuit)
        image = frozenset(images[end] for end in circuit if images)
        is_settled = instant.is_settled(circuit)
        if is_settled and image in settled:
            twin = settled[image].loop
            earliest = None
            piece = twin._piece.mirrored()
            birth = twin.birth
            verdict = twin.verdict
            origin = self._twice_the_centre - twin._origin
        else:
            stretches = instant.stretches(circuit)
            piece = self._root._piece.joined(stretches, symmetric=is_settled and image == ends)
            birth = instant.contacts[circuit[0] // 2].t
            origin = instant.points[circuit[0] // 2]
            earliest = self._rule.earliest(piece, _likely_life(piece, parents[0], birth), stretches)
            verdict = earliest.verdict
        generation = 1 + max(parent.generation for parent in parents)
        loop = Fragment(
            length=piece.length,
            kinks=piece.kinks,
            generation=generation,
            birth=birth,
            verdict=verdict,
            parent=parents[0],
            _other_parent=parents[1] if len(parents) == 2 else None,
            _piece=piece,
            _start=origin,
            cutoff=self._root.cutoff,
            scale=self._root.scale,
        )
        self._arcs += loop.segments or loop.kinks
        if loop.kinks > _FEW_KINKS:
            self._most_twins = max(self._most_twins, sum(map(len, twins_of(piece))) // 2)
        if is_settled:
            settled[ends] = _Settled(loop, earliest, image)
        return loop

    def _record(
        self,
        step: Step,
        instant: Instant,
        places: list[Spot],
        parents: tuple[Fragment, ...],
        children: tuple[Fragment, ...],
    ) -> None:
        """Contacts that count as simultaneous may be slightly out of order, but their events are not."""
        t = min(instant.contacts[contact].t for contact in step.contacts)
        t = max(t, *(self._made_at[parent] for parent in parents))
        self._made_at |= dict.fromkeys(children, t)
        if len(parents) == 2:
            start = step.children[0][0]
            self._joins.append(Join(parents, t, (places[start].sigma, places[start ^ 1].sigma), children[0]))
        else:
            crossings = (_crossing(places[2 * each], places[2 * each + 1], t) for each in step.contacts)
            self._splits.append(
                Split(parents[0], t, tuple(sorted(crossings, key=lambda each: each.sigma1)), children)
            )

    def _each_once_with_mirrors(self, found: list[Contact], margin: float) -> list[Contact]:
        """An image is copied and never taken from a search, as any difference would grow with each event."""
        contacts: list[Contact] = []
        for contact in found:
            if any(are_same(contact, other, margin) for other in contacts):
                continue
            contacts.append(contact)
            if self._agenda.mirrors:
                image = contact._replace(
                    places=(self._image(contact.places[0]), self._image(contact.places[1]))
                )
                if not are_same(contact, image, margin):
                    contacts.append(image)
        return contacts

    def _image(self, place: Spot) -> Spot:
        mirror = self._agenda.mirrors[place.loop]
        return Spot(mirror, place.sigma + (mirror.length / 2 if mirror is place.loop else 0))


def _likely_life(piece: Piece, parent: Fragment, birth: float) -> float:
    """A loop that keeps most of its parent seldom outlives its last few forebears together."""
    if piece.length < parent.length / 2:
        return math.inf
    for _ in range(_FOREBEARS - 1):
        parent = parent.parent or parent
    return birth - parent.birth


def _crossing(one: Spot, other: Spot, t: float) -> Crossing:
    length = one.loop.length
    if (other.sigma - one.sigma) % length > length / 2:
        one, other = other, one
    return Crossing(one.sigma, other.sigma, t, (other.sigma - one.sigma) % length)


def _left_undecided(cascade: Cascade, reason: str) -> Cascade:
    """Any loop that is left might yet be hit, so none is final."""
    marked = {loop: replace(loop, verdict=Verdict.UNDECIDED) for loop in cascade.daughters}
    return Cascade(
        marked.get(cascade.root, cascade.root),
        tuple(
            replace(split, children=tuple(marked.get(child, child) for child in split.children))
            for split in cascade.splits
        ),
        tuple(marked.values()),
        tuple(replace(join, child=marked.get(join.child, join.child)) for join in cascade.joins),
        reason,
    )
