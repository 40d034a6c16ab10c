"""The three kinds of loop, behind one view."""

from collections.abc import Sequence

from cosmicloops.loops.daughter import Fragment
from cosmicloops.loops.pieces import Piece, SmoothPiece, polygon_piece, smooth_piece
from cosmicloops.loops.polygon import Polygon
from cosmicloops.loops.smooth import Loop, LoopBatch
from cosmicloops.support.errors import InputError

AnyLoop = Loop | Polygon | Fragment
Loops = LoopBatch | Sequence[AnyLoop]


def piece_of(loop: AnyLoop) -> Piece:
    if isinstance(loop, Fragment):
        return loop._piece
    if isinstance(loop, Polygon):
        return polygon_piece(loop)
    if isinstance(loop, Loop):
        return smooth_piece(loop)
    raise InputError(
        f"Expected a Loop, a Polygon or a daughter, not a {type(loop).__name__}. "
        "load_loop reads one from a file."
    )


def birth_of(loop: AnyLoop) -> float:
    """When its own clock starts."""
    return loop.birth if isinstance(loop, Fragment) else 0.0


def whole_loop(loop: AnyLoop) -> Loop | None:
    """The smooth loop that this is, if it has no kink."""
    piece = piece_of(loop)
    return piece.loop if isinstance(piece, SmoothPiece) and not piece.kinks else None
