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
# All the loops of a cascade may together hold this many arcs or segments, which take about a gigabyte.
MOST_ARCS = 30_000_000
# One loop may have this many pairs of twin kinks. Two polygons reach that if they collide a hundred times in
# a row.
MOST_TWINS = 100_000

_FEW_KINKS = 100  # A loop with no more kinks than this is far below `MOST_TWINS`.
_FOREBEARS = 5  # A loop's life is guessed from this many ancestors. The number was found by timing.
_LEAST_MARGIN = 1e-10  # Places that are closer than this are the same.


class _Settled(NamedTuple):
    """A new loop to which nothing more happens at the instant that made it.

    `earliest` is None if the loop was copied from its mirror image, and so was not searched. `image` is the
    set of ends that make up that mirror image.
    """

    loop: Fragment
    earliest: Earliest | None
    image: frozenset[int]


def follow_with_rejoining(loop: AnyLoop, cutoff: float) -> Cascade:
    return _Follower(loop, cutoff).follow()


class _Follower:
    """The state of a cascade with rejoining, while it is being followed."""

    def __init__(self, loop: AnyLoop, cutoff: float) -> None:
        piece = piece_of(loop)
        origin = loop._origin
        self._rule = SplitRule(piece, cutoff)
        self._agenda = Agenda(self._rule.tolerance)
        self._splits: list[Split] = []
        self._joins: list[Join] = []
        self._arcs = 0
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
        mirror = self._root if piece.is_own_mirror() else None
        self._agenda.add(self._root, earliest, mirror, is_alone=True)
        # This is used only for an odd loop, whose centre lies midway between any two opposite points.
        self._twice_the_centre = origin + loop.position(loop.length / 2, loop.birth)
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
        """Carry out the contacts of one instant, record the events, and put the new loops on the agenda."""
        margin = self._rule.tolerance + 2 * max(each.error for each in found) + _LEAST_MARGIN
        contacts = self._each_once_with_mirrors(found, margin)
        points = [self._agenda.position(each.places[0], each.t) for each in contacts]
        instant = Instant(contacts, points)
        if any(are_together(*pair, margin) for pair in itertools.combinations(instant.ends, 2)):
            raise UndecidedError(
                f"three or more strings meet at one point at t = {found[0].t:.6g}, and no rule says how "
                "they reconnect. Change the loop's shape slightly."
            )
        images = self._images_of(instant.ends, margin)
        for loop in dict.fromkeys(end.loop for end in instant.ends):
            self._agenda.remove(loop)

        places = list(instant.ends)  # Each step moves some of these onto the loops that it makes.
        settled: dict[frozenset[int], _Settled] = {}
        for step in instant.steps():
            start = step.children[0][0]
            one = places[start].loop
            other = places[start ^ 1].loop
            parents = (one,) if one is other else (one, other)
            children = [self._child(instant, circuit, parents, images, settled) for circuit in step.children]
            self._record(step, instant, places, parents, tuple(children))
            for circuit, child in zip(step.children, children, strict=True):
                for end, sigma in zip(circuit, instant.sigmas(circuit), strict=True):
                    places[end] = Spot(child, sigma)
        for loop, earliest, image in settled.values():
            if earliest:
                mirror = settled[image].loop if images else None
                self._agenda.add(loop, earliest, mirror)

    def _images_of(self, ends: list[Spot], margin: float) -> list[int]:
        """Return the index of each end's mirror image, or an empty list if the first loop is not odd."""
        if not self._agenda.mirrors:
            return []
        indices = []
        for image in map(self._image, ends):
            matches = (index for index, end in enumerate(ends) if are_together(image, end, margin))
            indices.append(next(matches))
        return indices

    def _child(
        self,
        instant: Instant,
        circuit: Circuit,
        parents: tuple[Fragment, ...],
        images: list[int],
        settled: dict[frozenset[int], _Settled],
    ) -> Fragment:
        """Return the loop that a circuit makes, and enter it in `settled` if it outlives the instant."""
        ends = frozenset(circuit)
        image = frozenset(images[end] for end in circuit) if images else frozenset()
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
            first_contact = circuit[0] // 2
            birth = instant.contacts[first_contact].t
            origin = instant.points[first_contact]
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
        self._arcs += loop.segments if loop.segments else loop.kinks
        if loop.kinks > _FEW_KINKS:
            pairs = sum(map(len, twins_of(piece))) // 2  # Each pair is listed both ways round.
            self._most_twins = max(self._most_twins, pairs)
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
        """Record one step as a split or a join.

        Contacts that count as simultaneous may be slightly out of order in time. So an event is never dated
        before the events that made its parents.
        """
        t = min(instant.contacts[contact].t for contact in step.contacts)
        t = max(t, *(self._made_at[parent] for parent in parents))
        self._made_at |= dict.fromkeys(children, t)
        if len(parents) == 2:
            start = step.children[0][0]
            sigmas = places[start].sigma, places[start ^ 1].sigma
            self._joins.append(Join(parents, t, sigmas, children[0]))
        else:
            crossings = [_crossing(places[2 * each], places[2 * each + 1], t) for each in step.contacts]
            crossings.sort(key=lambda crossing: crossing.sigma1)
            self._splits.append(Split(parents[0], t, tuple(crossings), children))

    def _each_once_with_mirrors(self, found: list[Contact], margin: float) -> list[Contact]:
        """Return the contacts without repeats, each followed by its mirror image if that is another contact.

        An image is always copied, and never taken from a search. Any difference between a contact and its
        image would otherwise grow with each event.
        """
        contacts: list[Contact] = []
        for contact in found:
            if any(are_same(contact, other, margin) for other in contacts):
                continue
            contacts.append(contact)
            if self._agenda.mirrors:
                one, other = contact.places
                image = contact._replace(places=(self._image(one), self._image(other)))
                if not are_same(contact, image, margin):
                    contacts.append(image)
        return contacts

    def _image(self, place: Spot) -> Spot:
        """Return the mirror image of a place. On a loop that is its own image, it lies halfway round."""
        mirror = self._agenda.mirrors[place.loop]
        shift = mirror.length / 2 if mirror is place.loop else 0
        return Spot(mirror, place.sigma + shift)


def _likely_life(piece: Piece, parent: Fragment, birth: float) -> float:
    """Return a time within which a new loop will probably end, or infinity if there is no such guess.

    A loop that keeps most of its parent seldom lives longer than its last few ancestors did together.
    """
    if piece.length < parent.length / 2:
        return math.inf
    ancestor = parent
    for _ in range(_FOREBEARS - 1):
        if ancestor.parent:
            ancestor = ancestor.parent
    return birth - ancestor.birth


def _crossing(one: Spot, other: Spot, t: float) -> Crossing:
    """Return the crossing of two places on one loop, in the order that goes the shorter way round."""
    length = one.loop.length
    if (other.sigma - one.sigma) % length > length / 2:
        one, other = other, one
    return Crossing(one.sigma, other.sigma, t, (other.sigma - one.sigma) % length)


def _left_undecided(cascade: Cascade, reason: str) -> Cascade:
    """Return the cascade with all of its remaining loops marked as undecided, and with `reason` as its note.

    None of those loops is final, because another loop might yet hit it.
    """
    marked = {loop: replace(loop, verdict=Verdict.UNDECIDED) for loop in cascade.daughters}

    def updated(loop: Fragment) -> Fragment:
        return marked.get(loop, loop)

    splits = tuple(replace(split, children=tuple(map(updated, split.children))) for split in cascade.splits)
    joins = tuple(replace(join, child=updated(join.child)) for join in cascade.joins)
    return Cascade(updated(cascade.root), splits, tuple(marked.values()), joins, reason)
