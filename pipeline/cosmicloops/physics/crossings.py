"""Deciding whether a loop crosses itself, and listing its crossings.

The searches work on a loop's *piece*, which is its bare string (loops/piece.py). They report each crossing as
a *root* of the crossing equation, which is a row of a table whose columns are defined in
search/subdivision.py. A root's h is half the separation of the crossing.
"""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from cosmicloops.loops.batch import LoopBatch, as_batch
from cosmicloops.loops.interface import AnyLoop, Loops, piece_of
from cosmicloops.loops.piece import Piece, PolygonPiece
from cosmicloops.loops.verdict import Verdict
from cosmicloops.physics.degeneracy import allow_for_rounding, why_undecided
from cosmicloops.physics.limits import check_cutoff, check_grid
from cosmicloops.physics.paper_grid import cutoff_steps, grid_verdicts
from cosmicloops.search.polygon.crossings import polygon_verdicts
from cosmicloops.search.roots import roots_of
from cosmicloops.search.smooth.verdicts import exact_verdicts
from cosmicloops.search.subdivision import ERROR, H_ERROR, H, T, X
from cosmicloops.search.twin_kinks import has_twins, twins_of
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.number_checks import finite_number

Item = TypeVar("Item")


class Findings(list[Item], Generic[Item]):
    """A list of proved crossings or cusps, with a flag that says whether the list is complete.

    Parameters
    ----------
    items : iterable
        The crossings or the cusps.
    complete : bool
        Whether it is proved that there are no more. It becomes an attribute of the list.
    note : str, optional
        Why the list is not complete, or a remark on what has been counted, as for the cusps of a polygon. It
        also becomes an attribute.

    Examples
    --------
    >>> cusps = cl.find_cusps(cl.turok_loop(0.3, 2.0))
    >>> len(cusps), cusps.complete
    (2, True)
    """

    def __init__(self, items: Iterable[Item], complete: bool, note: str = "") -> None:
        super().__init__(items)
        self.complete = complete
        self.note = note

    def warn_if_incomplete(self, what: str) -> "Findings[Item]":
        """Give a `CosmicLoopsWarning` unless the list is proved to be complete.

        Parameters
        ----------
        what : str
            The word for the items in the warning, such as "cusps".

        Returns
        -------
        Findings
            The list itself.

        Examples
        --------
        >>> len(cl.find_cusps(cl.turok_loop(0.3, 2.0)).warn_if_incomplete("cusps"))
        2
        """
        if not self.complete:
            message = (
                f"This loop is degenerate, or nearly so: it may have more {what} than the {len(self)} listed."
            )
            warnings.warn(f"{message} {self.note}".strip(), CosmicLoopsWarning, stacklevel=3)
        return self


@dataclass(frozen=True)
class Crossing:
    """A meeting of two points of one loop, at which r(sigma1, t) = r(sigma2, t).

    All four numbers are in units of σ.

    Attributes
    ----------
    sigma1, sigma2 : float
        The two places along the string.
    t : float
        The time, within the first period after the loop's birth. For a first loop it lies from 0 to π.
    separation : float
        The length of string between the two places, the shorter way round. `sigma1` + `separation` equals
        `sigma2`, modulo the length of the loop.

    Examples
    --------
    >>> loop = cl.odd_harmonic_loop(theta_a=[1], phi_a=[3], tilt=1, theta_b=[2], phi_b=[2])
    >>> first = cl.find_crossings(loop)[0]
    >>> gap = loop.position(first.sigma1, first.t) - loop.position(first.sigma2, first.t)
    >>> print(abs(gap).max() < 1e-9)
    True
    """

    sigma1: float
    sigma2: float
    t: float
    separation: float


def batch_verdicts(loops: Loops, cutoffs: Iterable[float], method: str, grid_points: int) -> np.ndarray:
    """Return the verdicts as an array indexed by [cutoff, loop]. The cutoffs must be in ascending order."""
    ascending = np.array(cutoffs, dtype=float)
    if not isinstance(loops, LoopBatch):
        return _mixed_verdicts(loops, ascending, method, grid_points)
    if method == "grid":
        return grid_verdicts(loops.series, loops.step, cutoff_steps(ascending, grid_points), grid_points)
    return exact_verdicts(loops.series, loops.step, ascending)


def _mixed_verdicts(
    loops: Sequence[AnyLoop], cutoffs: np.ndarray, method: str, grid_points: int
) -> np.ndarray:
    """Return the verdicts of a list of loops that may be of different kinds, indexed by [cutoff, loop]."""
    verdicts = np.empty((len(cutoffs), len(loops)), np.int8)
    polygons = {}  # the polygons that are left until the end, by their index in `loops`
    for index, loop in enumerate(loops):
        piece = piece_of(loop)
        smooth_loop = piece.uncut_loop
        if smooth_loop:
            verdicts[:, index] = batch_verdicts(as_batch(smooth_loop), cutoffs, method, grid_points)[:, 0]
            if method == "exact" and smooth_loop.rounding:
                verdicts[:, index] = [
                    allow_for_rounding(smooth_loop, cutoff, Verdict(verdict))
                    for cutoff, verdict in zip(cutoffs, verdicts[:, index], strict=True)
                ]
        elif method == "grid":
            raise InputError("The grid needs a smooth loop, and this one has kinks. Use the exact method.")
        # The search of many polygons at once cannot handle twin kinks, which are matching kinks that only
        # rejoining puts on one loop (search/twin_kinks.py).
        elif isinstance(piece, PolygonPiece) and not (piece.kinks and has_twins(twins_of(piece))):
            polygons[index] = piece  # For speed, the polygons are searched together below.
        else:
            verdicts[:, index] = [_daughter_verdict(piece, h_low=cutoff / 2) for cutoff in cutoffs]
    if polygons:
        verdicts[:, list(polygons)] = polygon_verdicts(list(polygons.values()), cutoffs)
    return verdicts


def _daughter_verdict(piece: Piece, h_low: float) -> Verdict:
    """Return the verdict on a daughter that the batched searches cannot take. `h_low` is half the cutoff."""
    roots, complete = _roots_above_cutoff(piece, h_low, window=0.0)  # One root is enough for a verdict.
    if len(roots):
        return Verdict.INTERSECTING
    return Verdict.STABLE if complete else Verdict.UNDECIDED


def _roots_above_cutoff(piece: Piece, h_low: float, window: float) -> tuple[np.ndarray, bool]:
    """Return the roots that are proved to reach the cutoff, and whether that list is proved complete.

    `h_low` is half the cutoff. Roots that occur more than the time `window` after the earliest root may be
    left out.
    """
    # No separation can exceed half the length, so a short enough piece has no crossing that counts.
    if piece.length / 4 < h_low:
        no_roots = np.empty((0, T + 1))
        return no_roots, True
    # The search may have missed a root at any h up to `doubt_h`.
    roots, doubt_h, _ = roots_of(piece, h_low, window=window)
    h = roots[:, H]
    error = roots[:, H_ERROR]
    is_borderline = np.abs(h - h_low) <= error
    complete = doubt_h < h_low and not is_borderline.any()
    # A root whose h is beyond a quarter of the length measures its crossing the longer way round.
    reaches_cutoff = (h - error > h_low) & (h - error <= piece.length / 4)
    return roots[reaches_cutoff], bool(complete)


def widest_separation(loop: AnyLoop, cutoff: float) -> float:
    """Return the greatest separation of a proved crossing.

    If no crossing is found, return 0 when the loop is proved to be stable, and NaN otherwise.
    """
    roots, complete = _roots_above_cutoff(piece_of(loop), cutoff / 2, window=math.inf)
    if len(roots):
        return float(2 * roots[:, H].max())
    return 0.0 if complete else math.nan


def classify(
    loop: AnyLoop, cutoff: float = 0.126, *, method: str = "exact", grid_points: int = 600
) -> Verdict:
    """Decide whether a loop ever crosses itself.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop, a polygon or a daughter.
    cutoff : float, default 0.126
        A crossing is ignored if it would chop off a piece shorter than this. It is in units of σ, in which
        a first loop has length 2π, and must lie between 0 and π.
    method : {"exact", "grid"}, default "exact"
        The exact method proves its answer, or says that the loop is undecided. The grid is the method of
        the paper's Appendix. It takes only smooth loops, and proves nothing.
    grid_points : int, default 600
        The number of points along the loop for the grid: an even number from 16 to 10,000.

    Returns
    -------
    Verdict
        Stable, intersecting or undecided.

    Examples
    --------
    >>> print(cl.classify(cl.turok_loop(0.3, 2.0)))
    stable
    """
    cutoff = check_cutoff(finite_number("cutoff", cutoff))
    if method not in ("exact", "grid"):
        raise InputError(f"Unknown method {method!r}; use 'exact' or 'grid'.")
    if method == "grid":
        check_grid(finite_number("grid_points", grid_points), cutoff)
    return Verdict(batch_verdicts([loop], [cutoff], method, int(grid_points))[0, 0])


def find_crossings(loop: AnyLoop, cutoff: float = 0.126) -> Findings[Crossing]:
    """Find every place at which a loop crosses itself in one period.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop, a polygon or a daughter.
    cutoff : float, default 0.126
        A crossing is ignored if it would chop off a piece shorter than this. It is in units of σ, in which
        a first loop has length 2π, and must lie between 0 and π.

    Returns
    -------
    Findings of Crossing
        Each crossing once, in order of time. If it cannot be proved that there are no more, the list's
        `complete` is false and a warning says why.

    Examples
    --------
    >>> loop = cl.odd_harmonic_loop(theta_a=[1], phi_a=[3], tilt=1, theta_b=[2], phi_b=[2])
    >>> [round(crossing.separation, 3) for crossing in cl.find_crossings(loop)]
    [0.83, 0.83]
    """
    piece = piece_of(loop)
    cutoff = check_cutoff(finite_number("cutoff", cutoff))
    roots, complete = _roots_above_cutoff(piece, cutoff / 2, window=math.inf)
    length = piece.length
    # A symmetric piece is unchanged by the inversion r → −r, so each root also stands for a second crossing
    # halfway round the loop.
    shifts = [0.0, length / 2] if piece.symmetric else [0.0]
    crossings: list[Crossing] = []
    bisecting: list[Crossing] = []  # the crossings that cut the loop exactly in half
    for root in roots:
        h = min(float(root[H]), length / 4)
        t = loop.birth + float(root[T])
        # The errors of x, y and h give a generous bound on the errors of the time, the ends and the
        # separation.
        error = 4 * root[ERROR : ERROR + 3].sum()
        for shift in shifts:
            middle = float(root[X] + root[T]) + shift  # the σ midway between the two ends
            crossing = Crossing(
                sigma1=(middle - h) % length, sigma2=(middle + h) % length, t=t, separation=2 * h
            )
            if length / 2 - crossing.separation > error:
                crossings.append(crossing)
            elif not any(_are_same_crossing(crossing, other, length, error) for other in bisecting):
                bisecting.append(crossing)
    crossings = sorted(crossings + bisecting, key=lambda crossing: (crossing.t, crossing.sigma1))
    note = "" if complete else why_undecided(loop, cutoff)
    return Findings(crossings, complete, note).warn_if_incomplete("crossings")


def _are_same_crossing(first: Crossing, second: Crossing, length: float, error: float) -> bool:
    """Return whether two crossings are the same crossing with its two ends swapped.

    The search finds a crossing twice in this way if the crossing cuts the loop exactly in half.
    """
    return (
        abs(first.t - second.t) <= error
        and abs(math.remainder(second.sigma1 - first.sigma2, length)) <= error
    )
