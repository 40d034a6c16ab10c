"""The null vectors (1, −a′) and (1, b′) of a loop's halves, tabulated in the loop's rest frame.

The halves a(u) and b(v) are divided into *stretches*, which are intervals of u or v. The table of a half's
stretches is its *track*. A polygon's stretches are its segments. A smooth half's stretches form binary trees:
a stretch is bisected when some viewing direction needs finer resolution, and its two children are kept for
reuse. The *roots* are the stretches with which a track begins.
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel, pasted
from cosmicloops.loops.arcs import UNBROKEN, Arcs
from cosmicloops.loops.lorentz import seen_from
from cosmicloops.loops.piece import Piece, SmoothPiece
from cosmicloops.loops.polygon_half import Half
from cosmicloops.loops.restore.symmetries import find_pattern

# These are the columns of a track's table, which has a row for each stretch. A polygon's segment uses only
# LOW, HIGH and MIDDLE.
LOW = 0  # the u or v at which the stretch starts
HIGH = 1  # the u or v at which the stretch ends
CHILD = 2  # the row of the stretch's first child, or 0 if the stretch has not been split
TURN = 3  # the angle through which the direction turns along the stretch
# The null vectors at the start, middle and end of the stretch take four columns each: three for the unit
# direction, and then one for the time component, at the offset TIME.
START = 4
MIDDLE = 8
END = 12
_COLUMNS = 16
TIME = 3
_VECTOR_COLUMNS = 4

_SPARE_ROWS = 40_000  # A smooth half's table has this many extra rows for children.
_NEGLIGIBLE = 1e-13  # A series is cut off after its last harmonic that is larger than this.


class Track(NamedTuple):
    """The null vectors of one half, as a table of stretches.

    The first `root_count` rows of `table` cover the half in order, and their children follow. `used[0]` is
    the number of rows that are filled, and is held in an array so that kernels can update it. The spatial
    part of a smooth half's null vector is the constant `mean` plus the Fourier `series`, which is indexed by
    [harmonic − 1, cos or sin, component]. A polygon has an empty `series`. `velocity` is the loop's velocity,
    which is needed for the boost to the rest frame.

    `kinks` holds the u or v of each kink of a smooth half. If a stretch ends at a kink, its TURN is
    multiplied by `kink_weight`, so that the stretch is split more finely. This is needed because the error of
    such a stretch interferes with the kink's own radiation, and so falls more slowly as the stretch shrinks.
    """

    table: np.ndarray
    root_count: int
    used: np.ndarray
    series: np.ndarray
    mean: np.ndarray
    velocity: np.ndarray
    kinks: np.ndarray
    kink_weight: float


def tracks_of(piece: Piece, resolution: float) -> tuple[Track, Track]:
    """Return the tracks of the halves a and b, in the piece's rest frame.

    `resolution` is roughly the angle through which a smooth stretch turns before it is split.
    """
    # This is a copy, because numba would compile the kernels again for a read-only array.
    velocity = np.array(piece.velocity)
    if isinstance(piece, SmoothPiece):
        loop = piece.loop
        # The mean of a′ is `drift` and that of b′ is the opposite, so −a′ and b′ have the same mean.
        return (
            _smooth_track(-loop.a, -loop.drift, piece.a, velocity, resolution),
            _smooth_track(loop.b, -loop.drift, piece.b, velocity, resolution),
        )
    return (
        _straight_track(piece.a, sign=-1.0, velocity=velocity),
        _straight_track(piece.b, sign=1.0, velocity=velocity),
    )


def _straight_track(half: Half, sign: float, velocity: np.ndarray) -> Track:
    """Return the track of a polygon's half, whose null vectors are (1, `sign` × tangent)."""
    has_length = np.diff(half.knots) > 0
    table = np.zeros((has_length.sum(), _COLUMNS))
    table[:, LOW] = half.knots[:-1][has_length]
    table[:, HIGH] = half.knots[1:][has_length]
    _fill_straight(table, sign * half.tangents[has_length], velocity)
    return Track(
        table=table,
        root_count=len(table),
        used=np.array([len(table)]),
        series=np.zeros((0, 2, 3)),
        mean=np.zeros(3),
        velocity=velocity,
        kinks=np.zeros(0),
        kink_weight=1.0,
    )


def _smooth_track(
    series: np.ndarray, mean: np.ndarray, arcs: Arcs, velocity: np.ndarray, resolution: float
) -> Track:
    """Return the track of a smooth half that consists of these `arcs` of a Fourier series.

    The arcs are `UNBROKEN` if the half has never been cut (see loops/arcs.py).
    """
    # If the half repeats several times in one period, its stretches must repeat in the same way. Otherwise
    # power would leak into harmonics that are assumed to carry none. A half repeats m times if its harmonics
    # are all multiples of m, and that m is the pattern's `first`.
    repeats = find_pattern(series, negligible=0.0).first if arcs == UNBROKEN else 1
    squared_sizes = (series**2).sum(axis=(1, 2))
    last_term = np.flatnonzero(squared_sizes > _NEGLIGIBLE**2).max(initial=0)
    series = np.ascontiguousarray(series[: last_term + 1])
    n = np.arange(1.0, len(squared_sizes) + 1)
    total = max(squared_sizes.sum(), 1e-300)  # The floor avoids 0/0 if the whole series is zero.
    mean_fourth_power = squared_sizes @ n**4 / total
    typical_harmonic = mean_fourth_power**0.25
    max_root_length = 2 * resolution / max(1, typical_harmonic)
    spans = [(0.0, math.tau)] if arcs == UNBROKEN else arcs
    edges_by_arc = []
    for start, length in spans:
        if length > 0:
            count = repeats * math.ceil(length / max_root_length / repeats)
            edges_by_arc.append(np.linspace(start, start + length, count + 1))
    lows = np.concatenate([edges[:-1] for edges in edges_by_arc])
    highs = np.concatenate([edges[1:] for edges in edges_by_arc])
    table = np.empty((len(lows) + _SPARE_ROWS, _COLUMNS))
    kinks = np.zeros(0) if arcs == UNBROKEN else np.concatenate([edges[[0, -1]] for edges in edges_by_arc])
    track = Track(
        table=table,
        root_count=len(lows),
        used=np.array([len(lows)]),
        series=series,
        mean=mean,
        velocity=velocity,
        kinks=kinks,
        kink_weight=1 / resolution,
    )
    _fill_smooth(track, lows, highs)
    return track


_seen_from = pasted(seen_from)  # the Lorentz boost, compiled so that kernels can call it


@inline
def _write_at_rest(x: float, y: float, z: float, velocity: np.ndarray, row: np.ndarray, column: int) -> None:
    """Boost the null vector (1, x, y, z) to the rest frame, and write it to `row[column:column + 4]`."""
    x, y, z = _seen_from(velocity, 1.0, x, y, z)
    time = math.sqrt(x * x + y * y + z * z)
    row[column] = x / time
    row[column + 1] = y / time
    row[column + 2] = z / time
    row[column + TIME] = time


@entry
def _fill_straight(table: np.ndarray, tangents: np.ndarray, velocity: np.ndarray) -> None:
    for index in range(len(table)):
        x = tangents[index, 0]
        y = tangents[index, 1]
        z = tangents[index, 2]
        _write_at_rest(x, y, z, velocity, table[index], MIDDLE)


@kernel
def _write_tangent(track: Track, u: float, row: np.ndarray, column: int) -> None:
    """Sum a smooth half's series at u, and write its null vector to `row[column:column + 4]`."""
    series = track.series
    x, y, z = track.mean[0], track.mean[1], track.mean[2]
    cos_step = math.cos(u)
    sin_step = math.sin(u)
    cos = cos_step
    sin = sin_step
    for n in range(len(series)):
        x += series[n, 0, 0] * cos + series[n, 1, 0] * sin
        y += series[n, 0, 1] * cos + series[n, 1, 1] * sin
        z += series[n, 0, 2] * cos + series[n, 1, 2] * sin
        # Adding u to the angle gives the cosine and the sine for the next harmonic.
        cos, sin = cos * cos_step - sin * sin_step, sin * cos_step + cos * sin_step
    _write_at_rest(x, y, z, track.velocity, row, column)


@inline
def _angle(row: np.ndarray, first: int, second: int) -> float:
    """Return the distance between two unit directions, which approximates the angle between them.

    `first` and `second` are the columns of `row` at which the two directions begin.
    """
    return math.sqrt(
        (row[first] - row[second]) ** 2
        + (row[first + 1] - row[second + 1]) ** 2
        + (row[first + 2] - row[second + 2]) ** 2
    )


@kernel
def _finish_row(track: Track, row: np.ndarray, low: float, high: float) -> None:
    """Fill in the rest of a stretch's row, once its START and END have been written."""
    row[LOW] = low
    row[HIGH] = high
    row[CHILD] = 0
    _write_tangent(track, (low + high) / 2, row, MIDDLE)
    row[TURN] = _angle(row, START, MIDDLE) + _angle(row, MIDDLE, END)
    for kink in track.kinks:
        if kink in (low, high):
            row[TURN] *= track.kink_weight
            break


@entry
def _fill_smooth(track: Track, lows: np.ndarray, highs: np.ndarray) -> None:
    for index in range(len(lows)):
        _write_tangent(track, lows[index], track.table[index], START)
        _write_tangent(track, highs[index], track.table[index], END)
        _finish_row(track, track.table[index], lows[index], highs[index])


@inline
def first_child(track: Track, index: int) -> int:
    """Return the row of a stretch's first child, splitting the stretch if it has no children yet.

    The second child is in the next row. Return 0 if the table has no free rows for the children.
    """
    table = track.table
    child = track.used[0]  # the first free row
    if not table[index, CHILD] and child + 2 <= len(table):
        middle = (table[index, LOW] + table[index, HIGH]) / 2
        # The children take the null vectors at their ends from the parent's start, middle and end.
        for k in range(_VECTOR_COLUMNS):
            table[child, START + k] = table[index, START + k]
            table[child + 1, END + k] = table[index, END + k]
            table[child, END + k] = table[child + 1, START + k] = table[index, MIDDLE + k]
        _finish_row(track, table[child], table[index, LOW], middle)
        _finish_row(track, table[child + 1], middle, table[index, HIGH])
        table[index, CHILD] = child
        track.used[0] = child + 2
    return int(table[index, CHILD])


@inline
def discard_children_if_crowded(track: Track) -> None:
    """Discard all the children if they fill more than half of the spare rows."""
    if track.used[0] > track.root_count + _SPARE_ROWS // 2:
        track.used[0] = track.root_count
        for index in range(track.root_count):
            track.table[index, CHILD] = 0
