"""Diagnosing why a loop is undecided, by finding the degeneracy that prevents a proof.

A crossing is a *root* (x, y, h) of the crossing equation in docs/explanation/proofs.md, where h is half the
separation. A *near miss* is a place where two points of the string come so close that rounding could make
them cross. A loop's `rounding` is the uncertainty in the numbers that define it, and a *piece* is the bare
string of a loop (loops/piece.py).

A table of near misses has the columns x, y, h and `GAP`, which is the amount by which the crossing equation
fails there (search/smooth/closest_approaches.py). A search for roots returns `doubt_h` and `doubt_t`, which
are the greatest h and the least time at which it may have missed a root.
"""

import math

import numpy as np

from cosmicloops.loops.fourier import EXACT, FourierLoop, is_odd, sizes
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.piece import Piece, smooth_piece
from cosmicloops.loops.restore.symmetries import find_normal, find_pattern
from cosmicloops.loops.verdict import Verdict
from cosmicloops.search.roots import roots_of
from cosmicloops.search.smooth.closest_approaches import GAP, CrossingEquation, levels
from cosmicloops.search.subdivision import H_ERROR, H

# A root is robust only if rounding moves its h by at most this fraction of h, and by at most this fraction of
# the halves' radius of curvature.
_ROBUST_FRACTION = 0.1
# If a cutoff is too small to resolve, these cutoffs are tried in turn, to find one to recommend.
_FALLBACK_CUTOFFS = (1e-4, 1e-3, 1e-2)
_SLIDING_LEVELS = 3  # Near misses at this many values of h are taken to be one contact that slides.
_GRAZING_GAP = 1e-6  # Where a search was left in doubt, a gap of at most this counts as a near miss.
_PERTURB_ADVICE = "Change its shape slightly to get a loop that can be decided."

_PLANE_SAMPLES = 400  # The test for a planar loop samples the tangents at this many places.
# the least rounding that the test for a planar loop assumes
_PLANE_TOLERANCE = 1e-12
_MAX_LATTICE_CELLS = 1000  # One step of a polygon may span up to this many cells of a lattice.
_LATTICE_TOLERANCE = 1e-4  # A step may miss a whole number of cells by less than this share of a cell.
_PERTURB_POLYGON_ADVICE = (
    "Change its shape slightly to get a loop that can be decided: use loop.perturbed(seed=0) in Python, or "
    "cosmicloops inspect --perturb 0."
)


def allow_for_rounding(loop: FourierLoop, cutoff: float, verdict: Verdict) -> Verdict:
    """Return `verdict`, or UNDECIDED if the verdict may be an artefact of the loop's rounding.

    This affects only loops that were restored from rounded numbers (docs/explanation/rounded-loops.md).
    """
    if loop.rounding <= EXACT or verdict == Verdict.UNDECIDED:
        return verdict
    equation = CrossingEquation(loop)
    misses = equation.near_misses(cutoff, loop.rounding)
    if not len(misses):
        return verdict
    if verdict == Verdict.INTERSECTING and _has_robust_root(loop, equation, misses, cutoff):
        return verdict
    return Verdict.UNDECIDED


def _describe_degeneracy(loop: FourierLoop, cutoff: float) -> str:
    """Return a message that says why a smooth loop is undecided, and what the user can do about it."""
    equation = CrossingEquation(loop)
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
    """Return the table of the loop's roots, and the greatest h at which the search may have missed a root."""
    roots, doubt_h, _ = roots_of(smooth_piece(loop), cutoff / 2)
    return roots, doubt_h


def _is_resolved(loop: FourierLoop, cutoff: float) -> bool:
    """Return whether the search proves that it has found every crossing at this cutoff."""
    _, doubt_h = _search(loop, cutoff)
    return doubt_h < cutoff / 2


def _has_robust_root(
    loop: FourierLoop, equation: CrossingEquation, misses: np.ndarray, cutoff: float
) -> bool:
    """Return whether the loop has a root that rounding cannot remove.

    Rounding must move the root only a little, and not as far as the cutoff or any of the near `misses`.
    """
    roots, _ = _search(loop, cutoff)
    h = np.minimum(roots[:, H], math.pi - roots[:, H])  # measured the shorter way round
    jacobians = equation.at(roots)[:, 1:]  # the derivatives along x, y and h
    # how far each root's h moves for a unit error in the crossing equation
    sensitivity = np.linalg.norm(np.linalg.inv(jacobians)[:, :, H], axis=1)
    allowed_shift = np.minimum(h - cutoff / 2, _ROBUST_FRACTION * np.minimum(h, 1 / equation.curvature))
    # Two roots that merge and vanish move twice as far as a linear estimate predicts, so allow only half the
    # distance to the nearest near miss.
    to_nearest_miss = np.abs(h[:, None] - misses[:, H]).min(axis=1)
    allowed_shift = np.minimum(allowed_shift, to_nearest_miss / 2)
    possible_shift = sensitivity * equation.tolerance(h, loop.rounding)
    return bool((possible_shift <= allowed_shift).any())


def _global_cause(
    loop: FourierLoop, equation: CrossingEquation, misses: np.ndarray, cutoff: float
) -> str | None:
    """Describe a symmetry that makes the string meet itself along a whole curve, or return None."""
    negligible = max(loop.rounding, EXACT)
    nonconstant_halves = [half for half in (loop.a, loop.b) if sizes(half).max() > negligible]
    if not nonconstant_halves:
        return "The loop is a single point that moves at the speed of light. Give a′ and b′ some harmonics."
    # If every harmonic is a multiple of one number, the loop goes round the same curve that many times.
    windings = math.gcd(*(find_pattern(half, negligible).first for half in nonconstant_halves))
    if windings > 1:
        return (
            f"The loop is one curve traced {windings} times, so it lies on itself everywhere. "
            f"Divide the number of every harmonic by {windings} to trace it once."
        )
    is_planar = find_normal(np.concatenate([loop.a, loop.b]), negligible) is not None
    # Near misses are sought at a few fixed values of h, the levels. An isolated crossing falls between the
    # levels, so near misses at many levels reveal a whole curve of crossings.
    levels_with_misses = np.count_nonzero(np.isin(levels(cutoff), misses[:, H]))
    # A unit tangent whose Fourier vectors all lie in one plane stays on a circle of the unit sphere.
    halves_are_circles = all(find_normal(half, negligible) is not None for half in (loop.a, loop.b))
    if halves_are_circles and levels_with_misses >= len(levels(cutoff)) - 1:
        return _describe_one_one_loop(loop, is_planar)
    if is_planar and (len(misses) or not _is_resolved(loop, max(cutoff, _FALLBACK_CUTOFFS[-1]))):
        return (
            "The loop lies in a plane, so its crossings slide along the string and "
            "are not single events. Tilt a′ out of the plane of b′ to get a loop that can be decided."
        )
    if _folds_in_half(equation, negligible):
        fate = (
            "collapses to a point" if is_odd(loop) else "lies on itself, as a double loop of half the length"
        )
        return (
            f"The whole loop is at rest at one instant, and half a period later it {fate}. {_PERTURB_ADVICE}"
        )
    if levels_with_misses >= _SLIDING_LEVELS:
        return (
            "The string meets itself at a point that slides along it for a stretch of time, as it does "
            f"where a loop with a mirror symmetry passes through the mirror. {_PERTURB_ADVICE}"
        )
    return None


def _describe_one_one_loop(loop: FourierLoop, is_planar: bool) -> str:
    """Return the message for a 1/1 loop, whose halves each have only the first harmonic."""
    # The cross product of a harmonic's cosine and sine vectors is the axis about which the tangent turns. So
    # the second test asks whether a′ and b′ turn the same way.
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


def _folds_in_half(equation: CrossingEquation, negligible: float) -> bool:
    """Return whether, at some instant, every point of the loop meets the point halfway round from it.

    The roots at h = π/2 then fill a line of constant time.
    """
    table = equation.approaches(np.array([math.pi / 2]))
    # Adding the same amount to x and y moves along the string at a fixed time. Three arbitrary amounts are
    # tried.
    shifts = np.outer([0.7, 1.9, 2.9], [1, 1, 0, 0])
    for meeting in table[table[:, GAP] <= negligible]:
        residuals = equation.at(meeting + shifts)[:, 0]
        if np.abs(residuals).max() <= 10 * negligible:
            return True
    return False


def _local_cause(
    loop: FourierLoop, equation: CrossingEquation, misses: np.ndarray, cutoff: float
) -> str | None:
    """Describe a cause that is not a symmetry, or return None if there is no such cause.

    The possible causes are a cutoff that is too small, a crossing exactly at the cutoff, a place where the
    string grazes itself, and a search that gave up.
    """
    roots, doubt_h = _search(loop, cutoff)
    if cutoff < _FALLBACK_CUTOFFS[-1] and doubt_h >= cutoff / 2:
        for larger in _FALLBACK_CUTOFFS:
            if larger > cutoff and _is_resolved(loop, larger):
                return (
                    f"The cutoff {cutoff:g} is too small to resolve: beside a cusp, points so close along "
                    f"the string meet to within the precision of the arithmetic. Use {larger:g} or more."
                )
    roots_at_cutoff = roots[np.abs(roots[:, H] - cutoff / 2) <= roots[:, H_ERROR]]
    misses_at_cutoff = misses[misses[:, H] == cutoff / 2]
    at_cutoff = np.vstack([roots_at_cutoff[:, :3], misses_at_cutoff[:, :3]])  # rows of x, y and h
    if len(at_cutoff):
        return (
            f"The crossing {_describe_location(at_cutoff[0])} has a separation equal to the cutoff "
            f"{cutoff:g}, so it may or may not count. Raise or lower the cutoff a little."
        )
    if not len(misses) and cutoff / 2 <= doubt_h < math.inf:
        # No level has a near miss, so look for one at the h where the search was left in doubt.
        table = equation.approaches(np.array([doubt_h]))
        misses = table[table[:, GAP] <= _GRAZING_GAP]
    if len(misses):
        return (
            f"The string grazes itself {_describe_location(misses[0])} too closely to tell whether it passes "
            "through. " + _PERTURB_ADVICE
        )
    if doubt_h >= cutoff / 2:
        return (
            "The string runs so close to itself, for so long, that the search gave up. "
            "Try a larger cutoff, or change the loop's shape slightly."
        )
    return None


def _describe_location(point: np.ndarray) -> str:
    """Return a phrase that gives the time and both values of σ for a row that begins with x, y and h."""
    x, y, h = point[:3]
    # The period is π, so a time that rounds to π is reported as 0.
    t = round((y - x) % math.tau / 2, 6)
    if t >= round(math.pi, 6):
        t = 0.0
    return f"at t = {t:.4f}, between σ = {(x + t - h) % math.tau:.4f} and {(x + t + h) % math.tau:.4f},"


def why_undecided(loop: AnyLoop, cutoff: float) -> str:
    """Return a message that says why a loop of any kind is undecided, and what the user can do about it."""
    piece = piece_of(loop)
    smooth_loop = piece.uncut_loop
    if smooth_loop:
        return _describe_degeneracy(smooth_loop, cutoff)
    roots, doubt_h, doubt_t = roots_of(piece, cutoff / 2)
    if doubt_h < cutoff / 2 and (np.abs(roots[:, H] - cutoff / 2) <= roots[:, H_ERROR]).any():
        return "A crossing's separation equals the cutoff, to within rounding. Change the cutoff slightly."
    is_unsplit_polygon = any(piece.segments) and not piece.kinks
    advice = _PERTURB_POLYGON_ADVICE if is_unsplit_polygon else _PERTURB_ADVICE
    places = (np.arange(_PLANE_SAMPLES) + 0.5) * piece.length / _PLANE_SAMPLES
    a_prime, b_prime = piece.tangents(places, places)
    # Subtract the mean of each half's tangents, which is only the loop's overall motion.
    tangents = np.vstack([a_prime - a_prime.mean(axis=0), b_prime - b_prime.mean(axis=0)])
    greatest_extent, _, least_extent = np.linalg.svd(tangents, compute_uv=False)
    if least_extent <= 10 * max(piece.rounding, _PLANE_TOLERANCE) * greatest_extent:
        return f"The loop lies in a plane, so it meets itself along whole curves and not at points. {advice}"
    if is_unsplit_polygon and _is_on_a_lattice(piece):
        return (
            "The loop's steps lie on a cubic lattice, so it meets itself exactly at corners or along sides, "
            f"where it neither crosses nor misses itself. {advice}"
        )
    # An infinite `doubt_h` means that the search gave up, and may have missed a root at any separation.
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
    # A component that is too small to be one cell counts as zero.
    spacing = components[components > components.max() / _MAX_LATTICE_CELLS].min()
    cells = components / spacing
    return bool(np.abs(cells - cells.round()).max() < _LATTICE_TOLERANCE)
