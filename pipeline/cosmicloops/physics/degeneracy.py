"""Why a loop is undecided: finding the degeneracy that it has to within its rounding, and naming it."""

import math

import numpy as np

from cosmicloops.loops.fourier import EXACT, FourierLoop, is_odd, sizes
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.piece import Piece, smooth_piece
from cosmicloops.loops.restore.symmetries import find_normal, find_pattern
from cosmicloops.loops.verdict import Verdict
from cosmicloops.search.roots import roots_of
from cosmicloops.search.smooth.closest_approaches import GAP, Equation, levels
from cosmicloops.search.subdivision import ERROR, H

# A root is firm if rounding moves it by at most this share of its h, and of the radius of curvature.
_FIRM = 0.1
_RESOLVED_CUTOFFS = (1e-4, 1e-3, 1e-2)  # These are tried in turn if a cutoff is too small to resolve.
PERTURB = "Change its shape slightly to get a loop that can be decided."

_PLACES = 400  # The tangents are compared with a plane at this many places.
_FLAT = 1e-12
_MOST_CELLS = 1000  # One step of a polygon may span up to this many cells of a lattice.
_PERTURB_POLYGON = (
    "Change its shape slightly to get a loop that can be decided: use loop.perturbed(seed=0) in Python, or "
    "cosmicloops inspect --perturb 0."
)


def allow_for_rounding(loop: FourierLoop, cutoff: float, verdict: Verdict) -> Verdict:
    """Return the given verdict on a restored loop, or UNDECIDED if it may be an accident of the rounding."""
    if loop.rounding <= EXACT or verdict == Verdict.UNDECIDED:
        return verdict
    equation = Equation(loop)
    misses = equation.near_misses(cutoff, loop.rounding)
    if not len(misses):
        return verdict
    if verdict == Verdict.INTERSECTING and _has_firm_root(loop, equation, misses, cutoff):
        return verdict
    return Verdict.UNDECIDED


def name_degeneracy(loop: FourierLoop, cutoff: float) -> str:
    """Return a sentence or two on why a smooth loop's crossings cannot be proved, and what can be done."""
    equation = Equation(loop)
    misses = equation.near_misses(cutoff, max(loop.rounding, EXACT))
    cause = _global_cause(loop, equation, misses, cutoff)
    if cause is None:
        cause = _local_cause(loop, equation, misses, cutoff)
    if cause is None:
        return f"Every crossing of the loop itself is resolved at the cutoff {cutoff:g}."
    if loop.rounding <= EXACT:
        return cause
    return f"To within its rounding of {loop.rounding:.1g}, {cause[0].lower()}{cause[1:]}"


def _search(loop: FourierLoop, cutoff: float) -> tuple[np.ndarray, float]:
    """Return the table of roots, and the greatest h at which a root may be missing."""
    roots, doubt_h, _ = roots_of(smooth_piece(loop), cutoff / 2)
    return roots, doubt_h


def _is_resolved(loop: FourierLoop, cutoff: float) -> bool:
    """Return whether the search proves that it has found every crossing at this cutoff."""
    _, doubt_h = _search(loop, cutoff)
    return doubt_h < cutoff / 2


def _has_firm_root(loop: FourierLoop, equation: Equation, misses: np.ndarray, cutoff: float) -> bool:
    """Return whether the loop has a root that rounding cannot remove.

    Rounding must move the root only a little, and not as far as the cutoff or a near miss.
    """
    roots, _ = _search(loop, cutoff)
    h = np.minimum(roots[:, H], math.pi - roots[:, H])
    jacobians = equation.at(roots)[:, 1:]
    sensitivity = np.linalg.norm(np.linalg.inv(jacobians)[:, :, H], axis=1)
    room = np.minimum(h - cutoff / 2, _FIRM * np.minimum(h, 1 / equation.curvature))
    # Two roots that meet and vanish move twice as far as their first derivatives say.
    to_nearest_miss = np.abs(h[:, None] - misses[:, H]).min(axis=1)
    room = np.minimum(room, to_nearest_miss / 2)
    return bool((sensitivity * equation.tolerance(h, loop.rounding) <= room).any())


def _global_cause(loop: FourierLoop, equation: Equation, misses: np.ndarray, cutoff: float) -> str | None:
    """Describe a symmetry that makes the string meet itself along a whole curve, or return None."""
    negligible = max(loop.rounding, EXACT)
    moving = [half for half in (loop.a, loop.b) if sizes(half).max() > negligible]
    if not moving:
        return "The loop is a single point that moves at the speed of light. Give a′ and b′ some harmonics."
    turns = math.gcd(*(find_pattern(half, negligible).first for half in moving))
    if turns > 1:
        return (
            f"The loop is one curve traced {turns} times, so it lies on itself everywhere. "
            f"Divide the number of every harmonic by {turns} to trace it once."
        )
    is_planar = find_normal(np.concatenate([loop.a, loop.b]), negligible) is not None
    levels_met = np.count_nonzero(np.isin(levels(cutoff), misses[:, H]))
    are_circles = all(find_normal(half, negligible) is not None for half in (loop.a, loop.b))
    if are_circles and levels_met >= len(levels(cutoff)) - 1:
        return _describe_one_one_loop(loop, is_planar)
    if is_planar and (len(misses) or not _is_resolved(loop, max(cutoff, _RESOLVED_CUTOFFS[-1]))):
        return (
            "The loop lies in a plane, so its crossings slide along the string and "
            "are not single events. Tilt a′ out of the plane of b′ to get a loop that can be decided."
        )
    if _folds_in_half(equation, negligible):
        fate = (
            "collapses to a point" if is_odd(loop) else "lies on itself, as a double loop of half the length"
        )
        return f"The whole loop is at rest at one instant, and half a period later it {fate}. {PERTURB}"
    if levels_met >= 3:
        return (
            "The string meets itself at a point that slides along it for a stretch of time, as it does "
            f"where a loop with a mirror symmetry passes through the mirror. {PERTURB}"
        )
    return None


def _describe_one_one_loop(loop: FourierLoop, is_planar: bool) -> str:
    if not is_planar:
        shape = "a 1/1 loop, which in its rest frame collapses to a double line"
    elif np.cross(*loop.a[0]) @ np.cross(*loop.b[0]) > 0:
        shape = "a circle, which collapses to a point"
    else:
        shape = "a 1/1 loop that is always a rotating double line"
    return (
        f"This is {shape}, so the whole string meets itself at once and there is no single crossing. "
        "Add a higher harmonic, as turok_loop does, to get a loop that can be decided."
    )


def _folds_in_half(equation: Equation, negligible: float) -> bool:
    """Return whether the roots at h = π/2 fill a line of constant time."""
    table = equation.approaches(np.array([math.pi / 2]))
    # Adding the same amount to x and y moves along the string at one time. Three arbitrary amounts are tried.
    along = np.outer([0.7, 1.9, 2.9], [1, 1, 0, 0])
    return any(
        np.abs(equation.at(row + along)[:, 0]).max() <= 10 * negligible
        for row in table[table[:, GAP] <= negligible]
    )


def _local_cause(loop: FourierLoop, equation: Equation, misses: np.ndarray, cutoff: float) -> str | None:
    """Describe a doubt that comes from the cutoff, a graze or a search that gave up, or return None."""
    roots, doubt_h = _search(loop, cutoff)
    if cutoff < _RESOLVED_CUTOFFS[-1] and doubt_h >= cutoff / 2:
        for larger in _RESOLVED_CUTOFFS:
            if larger > cutoff and _is_resolved(loop, larger):
                return (
                    f"The cutoff {cutoff:g} is too small to resolve: beside a cusp, points so close along "
                    f"the string meet to within the precision of the arithmetic. Use {larger:g} or more."
                )
    roots_at_cutoff = roots[np.abs(roots[:, H] - cutoff / 2) <= roots[:, ERROR + H]]
    misses_at_cutoff = misses[misses[:, H] == cutoff / 2]
    at_cutoff = np.vstack([roots_at_cutoff[:, :3], misses_at_cutoff[:, :3]])  # rows of x, y and h
    if len(at_cutoff):
        return (
            f"The crossing {_where(at_cutoff[0])} has a separation equal to the cutoff {cutoff:g}, so it "
            "may or may not count. Raise or lower the cutoff a little."
        )
    if not len(misses) and cutoff / 2 <= doubt_h < math.inf:
        table = equation.approaches(np.array([doubt_h]))
        misses = table[table[:, GAP] <= 1e-6]
    if len(misses):
        return (
            f"The string grazes itself {_where(misses[0])} too closely to tell whether it passes through. "
            + PERTURB
        )
    if doubt_h >= cutoff / 2:
        return (
            "The string runs so close to itself, for so long, that the search gave up. "
            "Try a larger cutoff, or change the loop's shape slightly."
        )
    return None


def _where(point: np.ndarray) -> str:
    """Return a phrase with the time and the two places of a row that begins with x, y and h."""
    x, y, h = point[:3]
    t = round((y - x) % math.tau / 2, 6)
    if t >= round(math.pi, 6):
        t = 0.0
    return f"at t = {t:.4f}, between σ = {(x + t - h) % math.tau:.4f} and {(x + t + h) % math.tau:.4f},"


def why_undecided(loop: AnyLoop, cutoff: float) -> str:
    """Return a sentence or two on why a loop of any kind is undecided, and what can be done."""
    piece = piece_of(loop)
    smooth = piece.unbroken
    if smooth:
        return name_degeneracy(smooth, cutoff)
    roots, doubt_h, doubt_t = roots_of(piece, cutoff / 2)
    if doubt_h < cutoff / 2 and (np.abs(roots[:, H] - cutoff / 2) <= roots[:, ERROR + H]).any():
        return "A crossing's separation equals the cutoff, to within rounding. Change the cutoff slightly."
    is_first_polygon = any(piece.segments) and not piece.kinks
    advice = _PERTURB_POLYGON if is_first_polygon else PERTURB
    places = (np.arange(_PLACES) + 0.5) * piece.length / _PLACES
    a, b = piece.tangents(places, places)
    # The mean of the tangents is taken out, as it is the loop's motion as a whole.
    tangents = np.vstack([a - a.mean(axis=0), b - b.mean(axis=0)])
    longest, _, shortest = np.linalg.svd(tangents, compute_uv=False)
    if shortest <= 10 * max(piece.rounding, _FLAT) * longest:
        return f"The loop lies in a plane, so it meets itself along whole curves and not at points. {advice}"
    if is_first_polygon and _is_on_a_lattice(piece):
        return (
            "The loop's steps lie on a cubic lattice, so it meets itself exactly at corners or along sides, "
            f"where it neither crosses nor misses itself. {advice}"
        )
    if doubt_h == np.inf:
        return "It has too many crossings, or near misses, to list. Raise the cutoff."
    when = f" at about t = {loop.birth + max(doubt_t, 0):.4f}" if doubt_h >= cutoff / 2 else ""
    return (
        f"Two parts of the string graze, run along each other or meet just at a kink{when}, and rounding "
        f"hides whether they cross. {advice}"
    )


def _is_on_a_lattice(piece: Piece) -> bool:
    """Return whether every component of every step is a whole multiple of the least nonzero component."""
    steps = [np.diff(half, axis=0) for half in piece.displacements(*piece.corners())]
    components = np.abs(np.vstack(steps))
    spacing = components[components > components.max() / _MOST_CELLS].min()
    cells = components / spacing
    return bool(np.abs(cells - cells.round()).max() < 1e-4)
