"""The record of a cascade: its splits, its joins and its final daughters.

The *first loop* is the original loop, which no split has made. All times are measured on its clock. Times
and lengths are in *units of σ*, in which the first loop has length 2π and the speed of light is 1.
"""

from dataclasses import dataclass

from cosmicloops.loops.daughter import Fragment
from cosmicloops.loops.verdict import Verdict
from cosmicloops.physics.crossings import Crossing
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_number


@dataclass(frozen=True, eq=False)
class Split:
    """One event of a cascade, in which a loop crosses itself and falls into pieces.

    Attributes
    ----------
    parent : Fragment
        The loop that splits.
    t : float
        The time on the first loop's clock, in units of σ.
    crossings : tuple of Crossing
        The simultaneous crossings that make up the split. Their places are values of the parent's σ.
    children : tuple of Fragment
        The loops that the split makes. A split with n crossings has n + 1 children.

    Examples
    --------
    >>> loop = cl.odd_harmonic_loop(theta_a=[1], phi_a=[3], tilt=1, theta_b=[2], phi_b=[2])
    >>> split = cl.fragment(loop).splits[0]
    >>> len(split.crossings), len(split.children)
    (2, 3)
    """

    parent: Fragment
    t: float
    crossings: tuple[Crossing, ...]
    children: tuple[Fragment, ...]

    @property
    def parents(self) -> tuple[Fragment]:
        """A tuple that holds only the parent, so that splits and joins have the same interface."""
        return (self.parent,)


@dataclass(frozen=True, eq=False)
class Join:
    """One event of a cascade with rejoining, in which two loops meet and become one.

    Attributes
    ----------
    parents : tuple of Fragment
        The two loops, with the longer first.
    t : float
        The time on the first loop's clock, in units of σ.
    places : tuple of float
        The σ at which the meeting happens on each of the two parents.
    child : Fragment
        The loop that the join makes. Starting from σ = 0, it goes once round the first parent, and then once
        round the second.

    Examples
    --------
    >>> loop = cl.odd_harmonic_loop(theta_a=[2], phi_a=[1], tilt=3, theta_b=[2], phi_b=[1])
    >>> join = cl.fragment(loop, rejoin=True).joins[0]
    >>> one, other = (parent.position(sigma, join.t) for parent, sigma in zip(join.parents, join.places))
    >>> print(abs(one - other).max() < 1e-9)
    True
    """

    parents: tuple[Fragment, Fragment]
    t: float
    places: tuple[float, float]
    child: Fragment

    @property
    def children(self) -> tuple[Fragment]:
        """A tuple that holds only the child, so that splits and joins have the same interface."""
        return (self.child,)


@dataclass(frozen=True, eq=False)
class Cascade:
    """The whole history of a loop's fragmentation, as `fragment` finds it.

    Attributes
    ----------
    root : Fragment
        The loop that the cascade began with.
    splits : tuple of Split
        Every split, in order of time.
    daughters : tuple of Fragment
        The final loops, longest first. A loop that never splits is its own only daughter.
    joins : tuple of Join
        Every join, in order of time. There are none unless the daughters may rejoin.
    note : str
        A message that says why the cascade is undecided. It is empty if the cascade is decided.

    Examples
    --------
    >>> loop = cl.odd_harmonic_loop(theta_a=[1], phi_a=[3], tilt=1, theta_b=[2], phi_b=[2])
    >>> cascade = cl.fragment(loop)
    >>> round(sum(daughter.length for daughter in cascade.daughters), 4), cascade.decided
    (6.2832, True)
    """

    root: Fragment
    splits: tuple[Split, ...]
    daughters: tuple[Fragment, ...]
    joins: tuple[Join, ...] = ()
    note: str = ""

    @property
    def events(self) -> tuple[Split | Join, ...]:
        """All the splits and joins, in order of time.

        Even among simultaneous events, the event that makes a loop comes before the event that ends it.
        """
        events: list[Split | Join] = [*self.splits, *self.joins]
        # A loop's generation is higher than that of its parents, so it breaks ties in the right order.
        return tuple(sorted(events, key=lambda event: (event.t, event.children[0].generation)))

    @property
    def decided(self) -> bool:
        """Whether every final daughter is proved never to split or join. If not, `note` says why."""
        return all(daughter.verdict == Verdict.STABLE for daughter in self.daughters)

    @property
    def depth(self) -> int:
        """The greatest number of events between the first loop and a final daughter."""
        return max(daughter.generation for daughter in self.daughters)

    def loops_at(self, t: float) -> tuple[Fragment, ...]:
        """Return the loops that exist at one time.

        Parameters
        ----------
        t : float
            The time on the first loop's clock, in units of σ. An event at exactly t has already happened.

        Returns
        -------
        tuple of Fragment
            The loops, longest first. Their lengths add up to the length of the first loop.

        Examples
        --------
        >>> loop = cl.odd_harmonic_loop(theta_a=[1], phi_a=[3], tilt=1, theta_b=[2], phi_b=[2])
        >>> cascade = cl.fragment(loop)
        >>> len(cascade.loops_at(0)), len(cascade.loops_at(10))
        (1, 7)
        """
        t = finite_number("t", t)
        past = [event for event in self.events if event.t <= t]
        ended = {parent for event in past for parent in event.parents}
        children = [child for event in past for child in event.children]
        living = [loop for loop in [self.root, *children] if loop not in ended]
        return tuple(sorted(living, key=lambda loop: -loop.length))

    def __repr__(self) -> str:
        parts = [f"{len(self.daughters)} daughters"]
        if self.joins:
            noun = "joins" if len(self.joins) > 1 else "join"
            parts.append(f"{len(self.joins)} {noun}")
        parts.append(f"depth {self.depth}")
        if not self.decided:
            parts.append("undecided")
        return f"<Cascade of {', '.join(parts)}>"


def checked_cascade(cascade: Cascade) -> Cascade:
    if not isinstance(cascade, Cascade):
        raise InputError(f"Expected the result of fragment, not a {type(cascade).__name__}.")
    return cascade
