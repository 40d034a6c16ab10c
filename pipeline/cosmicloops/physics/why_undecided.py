"""Why a loop of any kind is undecided, in words."""

import numpy as np

from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.piece import Piece
from cosmicloops.physics.degenerate_smooth_loops import PERTURB, name_degeneracy
from cosmicloops.search.roots import roots_of
from cosmicloops.search.subdivision import ERROR, H

_PLACES = 400  # at which the tangents are compared with a plane
_FLAT = 1e-12
_MOST_CELLS = 1000  # of a lattice, in one step
_PERTURB_POLYGON = (
    "Change its shape slightly to get a loop that can be decided: use loop.perturbed(seed=0) in Python, or "
    "cosmicloops inspect --perturb 0."
)


def why_undecided(loop: AnyLoop, cutoff: float) -> str:
    if smooth := piece_of(loop).unbroken:
        return name_degeneracy(smooth, cutoff)
    piece = piece_of(loop)
    roots, doubt_h, doubt_t = roots_of(piece, cutoff / 2)
    if doubt_h < cutoff / 2 and (np.abs(roots[:, H] - cutoff / 2) <= roots[:, ERROR + H]).any():
        return "A crossing's separation equals the cutoff, to within rounding. Change the cutoff slightly."
    is_first_polygon = any(piece.segments) and not piece.kinks
    mend = _PERTURB_POLYGON if is_first_polygon else PERTURB
    places = (np.arange(_PLACES) + 0.5) * piece.length / _PLACES
    a, b = piece.tangents(places, places)
    # Less their mean, which is the loop's motion as a whole.
    sizes = np.linalg.svd(np.vstack([a - a.mean(axis=0), b - b.mean(axis=0)]), compute_uv=False)
    if sizes[2] <= 10 * max(piece.rounding, _FLAT) * sizes[0]:
        return f"The loop lies in a plane, so it meets itself along whole curves and not at points. {mend}"
    if is_first_polygon and _is_on_a_lattice(piece):
        return (
            "The loop's steps lie on a cubic lattice, so it meets itself exactly at corners or along sides, "
            f"where it neither crosses nor misses itself. {mend}"
        )
    if doubt_h == np.inf:
        return "It has too many crossings, or near misses, to list. Raise the cutoff."
    when = f" at about t = {loop.birth + max(doubt_t, 0):.4f}" if doubt_h >= cutoff / 2 else ""
    return (
        f"Two parts of the string graze, run along each other or meet just at a kink{when}, and rounding "
        f"hides whether they cross. {mend}"
    )


def _is_on_a_lattice(piece: Piece) -> bool:
    """Whether every component of every step is a whole multiple of the least one."""
    components = np.abs(np.vstack([np.diff(half, axis=0) for half in piece.displacements(*piece.corners())]))
    cells = components / components[components > components.max() / _MOST_CELLS].min()
    return bool(np.abs(cells - cells.round()).max() < 1e-4)
