"""Following a cascade whose daughters may rejoin, one instant at a time.

docs/explanation/rejoining.md states the rules. agenda.py finds the next *contacts*, which are crossings of
one loop or meetings of two. instant.py reconnects the strings at the two *ends* of each contact, and
describes each new loop as a *circuit* of those ends. The ends of contact k are numbered 2k and 2k + 1, so end
e belongs to contact `e // 2`, whose other end is `e ^ 1`.

The cascade of an odd loop is symmetric under inversion, so every loop and every contact in it has a mirror
image. Of a loop and its image, only one is searched, and the other is made as a copy.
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

# A cascade that reaches any of these four limits is abandoned as undecided.
MOST_JOINS = 2_000
MOST_EVENTS = 20_000
# All the loops of a cascade may together hold this many arcs or segments, which take about a gigabyte.
MOST_ARCS = 30_000_000
# One loop may have this many pairs of twin kinks, which are the matching kinks that a reconnection makes
# (search/twin_kinks.py). Two polygons reach the limit if they collide a hundred times in a row.
MOST_TWINS = 100_000

# A loop with at most this many kinks is far below `MOST_TWINS`, so its twins are not counted.
_FEW_KINKS = 100
_ANCESTORS = 5  # A loop's lifetime is guessed from this many ancestors. The number was tuned for speed.
_LEAST_MARGIN = 1e-10  # Two values of σ that are closer than this count as the same place.


class _Settled(NamedTuple):
    """A new loop that is not split or joined again at the instant of its birth.

    `earliest` holds the loop's earliest crossings. It is None if the loop was copied from its mirror image,
    and so was not searched. `image_ends` is the set of ends that make up the mirror image's circuit.
    """

    loop: Fragment
    earliest: Earliest | None
    image_ends: frozenset[int]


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
        self._arc_count = 0
        self._peak_twin_count = 0
        earliest = self._rule.earliest(piece)
        self._root = Fragment(
            length=piece.length,
            kinks=piece.kinks,
            generation=loop.generation,
            birth=loop.birth,
            verdict=earliest.verdict,
            parent=None,
            _piece=piece,
            _start=origin,
            cutoff=cutoff,
            scale=loop.scale,
        )
        mirror = self._root if piece.is_own_mirror() else None
        self._agenda.add(self._root, earliest, mirror, is_only_loop=True)
        # The centre is needed only in an odd loop's cascade, where the mirror image of a point r is at
        # 2 × centre − r. The centre of an odd loop lies midway between any two opposite points.
        self._twice_the_centre = origin + loop.position(loop.length / 2, loop.birth)
        self._made_at = {self._root: loop.birth}  # the recorded time of the event that made each loop

    def follow(self) -> Cascade:
        try:
            while contacts := self._agenda.next_contacts():
                self._check_limits(contacts[0].t)
                self._reconnect(contacts)
        except UndecidedError as error:
            return _mark_undecided(self._cascade(), str(error))
        return self._cascade()

    def _cascade(self) -> Cascade:
        return Cascade(
            root=self._root,
            splits=tuple(sorted(self._splits, key=lambda split: split.t)),
            daughters=tuple(sorted(self._agenda.living, key=lambda loop: -loop.length)),
            joins=tuple(sorted(self._joins, key=lambda join: join.t)),
        )

    def _check_limits(self, t: float) -> None:
        if len(self._joins) >= MOST_JOINS:
            raise UndecidedError(
                f"its loops were still colliding at t = {t:.6g}, after {MOST_JOINS:,} joins."
            )
        if self._peak_twin_count > MOST_TWINS:
            raise UndecidedError(
                f"by t = {t:.6g} the same strings had collided so often that one loop had over "
                f"{MOST_TWINS:,} pairs of twin kinks."
            )
        if len(self._splits) + len(self._joins) >= MOST_EVENTS:
            raise UndecidedError(
                f"it had not ended by t = {t:.6g}, after {MOST_EVENTS:,} events. Raise the cutoff."
            )
        if self._arc_count > MOST_ARCS:
            raise UndecidedError(
                f"by t = {t:.6g} its loops held over {MOST_ARCS:,} segments in all, which is the limit. Use "
                "fewer segments, or raise the cutoff."
            )

    def _reconnect(self, found_contacts: list[Contact]) -> None:
        """Apply the contacts of one instant, record the events, and put the new loops on the agenda."""
        # Two spots on one loop count as the same place if their σ differ by no more than this margin.
        margin = self._rule.tolerance + 2 * max(each.error for each in found_contacts) + _LEAST_MARGIN
        contacts = self._distinct_with_mirrors(found_contacts, margin)
        points = [self._agenda.position(each.places[0], each.t) for each in contacts]
        instant = Instant(contacts, points)
        if any(are_together(*pair, margin) for pair in itertools.combinations(instant.ends, 2)):
            raise UndecidedError(
                f"three or more strings meet at one point at t = {found_contacts[0].t:.6g}, and no rule "
                "says how they reconnect. Change the loop's shape slightly."
            )
        image_indices = self._image_indices(instant.ends, margin)
        for loop in dict.fromkeys(end.loop for end in instant.ends):
            self._agenda.remove(loop)

        # `places` holds the current loop and σ of each end. Each step, which is one split or one join, moves
        # some ends onto the loops that it makes.
        places = list(instant.ends)
        settled: dict[frozenset[int], _Settled] = {}
        for step in instant.steps():
            first_end = step.children[0][0]  # Every circuit starts at an end of one of the step's contacts.
            one = places[first_end].loop
            other = places[first_end ^ 1].loop
            parents = (one,) if one is other else (one, other)
            children = [
                self._make_child(instant, circuit, parents, image_indices, settled)
                for circuit in step.children
            ]
            self._record(step, instant, places, parents, tuple(children))
            for circuit, child in zip(step.children, children, strict=True):
                for end, sigma in zip(circuit, instant.sigmas(circuit), strict=True):
                    places[end] = Spot(child, sigma)
        for loop, earliest, image_ends in settled.values():
            # A loop that was copied has no `earliest`. It is added to the agenda along with its mirror image.
            if earliest:
                mirror = settled[image_ends].loop if image_indices else None
                self._agenda.add(loop, earliest, mirror)

    def _image_indices(self, ends: list[Spot], margin: float) -> list[int]:
        """Return the index of each end's mirror image, or an empty list if the first loop is not odd."""
        if not self._agenda.mirrors:
            return []
        indices = []
        for image in map(self._image, ends):
            matches = (index for index, end in enumerate(ends) if are_together(image, end, margin))
            indices.append(next(matches))
        return indices

    def _make_child(
        self,
        instant: Instant,
        circuit: Circuit,
        parents: tuple[Fragment, ...],
        image_indices: list[int],
        settled: dict[frozenset[int], _Settled],
    ) -> Fragment:
        """Return the loop that a circuit makes, and add it to `settled` if it survives this instant.

        If the circuit's mirror image is already in `settled`, the loop is copied from that image and is not
        searched. `image_indices` comes from `_image_indices`.
        """
        ends = frozenset(circuit)
        image_ends = frozenset(image_indices[end] for end in circuit) if image_indices else frozenset()
        is_settled = instant.is_settled(circuit)
        if is_settled and image_ends in settled:
            mirror = settled[image_ends].loop
            earliest = None
            piece = mirror._piece.mirrored()
            birth = mirror.birth
            verdict = mirror.verdict
            origin = self._twice_the_centre - mirror._origin
        else:
            stretches = instant.stretches(circuit)
            is_own_image = is_settled and image_ends == ends
            piece = self._root._piece.joined(stretches, symmetric=is_own_image)
            first_contact = circuit[0] // 2
            birth = instant.contacts[first_contact].t
            origin = instant.points[first_contact]
            likely_lifetime = _guess_lifetime(piece, parents[0], birth)
            earliest = self._rule.earliest(piece, likely_lifetime, stretches)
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
        # A smooth loop has no segments, but has one arc for each kink.
        self._arc_count += loop.segments if loop.segments else loop.kinks
        if loop.kinks > _FEW_KINKS:
            pairs = sum(map(len, twins_of(piece))) // 2  # Each pair is listed both ways round.
            self._peak_twin_count = max(self._peak_twin_count, pairs)
        if is_settled:
            settled[ends] = _Settled(loop, earliest, image_ends)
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

        Contacts that count as simultaneous may be slightly out of order in time. The event's time is
        therefore raised, if necessary, to the time of the latest event that made one of its parents.
        """
        t = min(instant.contacts[contact].t for contact in step.contacts)
        t = max(t, *(self._made_at[parent] for parent in parents))
        self._made_at |= dict.fromkeys(children, t)
        if len(parents) == 2:
            first_end = step.children[0][0]
            sigmas = places[first_end].sigma, places[first_end ^ 1].sigma
            self._joins.append(Join(parents, t, places=sigmas, child=children[0]))
        else:
            crossings = [_crossing(places[2 * k], places[2 * k + 1], t) for k in step.contacts]
            crossings.sort(key=lambda crossing: crossing.sigma1)
            self._splits.append(Split(parents[0], t, tuple(crossings), children))

    def _distinct_with_mirrors(self, found_contacts: list[Contact], margin: float) -> list[Contact]:
        """Return the distinct contacts, each followed by its mirror image if that is a different contact.

        A mirror image is always computed from its contact, and never taken from a search. Otherwise, rounding
        differences between a contact and its image would grow with each event.
        """
        contacts: list[Contact] = []
        for contact in found_contacts:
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
        """Return the mirror image of a spot, which is halfway round if the loop is its own image."""
        mirror = self._agenda.mirrors[place.loop]
        shift = mirror.length / 2 if mirror is place.loop else 0
        return Spot(mirror, place.sigma + shift)


def _guess_lifetime(piece: Piece, parent: Fragment, birth: float) -> float:
    """Return a time within which a new loop will probably split or join, or infinity for no guess.

    A loop that keeps most of its parent's string seldom lasts longer than its last few ancestors did
    together.
    """
    if piece.length < parent.length / 2:
        return math.inf
    ancestor = parent
    for _ in range(_ANCESTORS - 1):
        if ancestor.parent:
            ancestor = ancestor.parent
    return birth - ancestor.birth


def _crossing(one: Spot, other: Spot, t: float) -> Crossing:
    """Return the crossing between two spots on one loop, with the ends ordered the shorter way round."""
    length = one.loop.length
    if (other.sigma - one.sigma) % length > length / 2:
        one, other = other, one
    return Crossing(one.sigma, other.sigma, t, (other.sigma - one.sigma) % length)


def _mark_undecided(cascade: Cascade, reason: str) -> Cascade:
    """Return the cascade with all of its remaining loops marked as undecided, and with `reason` as its note.

    None of the remaining loops is known to be final, because another loop might still hit it.
    """
    marked = {loop: replace(loop, verdict=Verdict.UNDECIDED) for loop in cascade.daughters}

    def updated(loop: Fragment) -> Fragment:
        return marked.get(loop, loop)

    splits = tuple(replace(split, children=tuple(map(updated, split.children))) for split in cascade.splits)
    joins = tuple(replace(join, child=updated(join.child)) for join in cascade.joins)
    return Cascade(updated(cascade.root), splits, daughters=tuple(marked.values()), joins=joins, note=reason)
