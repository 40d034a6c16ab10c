"""Reshaping the halves of a loop: inscribing a polygon, smoothing, perturbing, and fitting a Fourier series.

Cutting corners or smoothing shortens the two halves by different amounts, which no loop allows. So each is
done in the rest frame, where both halves are closed curves and either can be stretched back alone. The loop
then has exactly the energy and the momentum that it had before.
"""

import math

import numpy as np

from cosmicloops.loops.fourier import MAX_HARMONIC, Tangents, highest, lengths, sizes, vectors_of
from cosmicloops.loops.lorentz import Halves, boost, rest_length_of, velocity_to_rest
from cosmicloops.loops.piece import Piece
from cosmicloops.loops.polygon_half import MAX_SEGMENTS
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import whole_number_in

# A smooth half is sampled at this many points, which gives 16 in the shortest wavelength that it may have.
FINE_GRID = 2**14

# A polygon that stands for a curved loop turns by about this angle at each corner.
_FINE_TURN = 0.004
# A smoothed polygon has this many segments in one standard deviation of the Gaussian.
_SEGMENTS_IN_WIDTH = 32
# Both of those polygons have at least this many segments in each half.
_FEWEST_SEGMENTS = 1024
# A Fourier series is fitted to this many points, which is enough to see that the harmonics beyond
# `MAX_HARMONIC` are empty.
_FITTED_POINTS = 2**12
_SPLINE_DEGREE = 7
# A fitted harmonic that is smaller than this is only the rounding error of the arithmetic.
_NEGLIGIBLE = 2e-15
# A half must keep this share of its length. Stretching a shorter one back would magnify only noise.
_LEAST_SHARE = 1e-6


def _steps_at_rest(piece: Piece, u: np.ndarray, v: np.ndarray) -> Halves:
    """Return the chords of a between neighbouring values of u, and likewise of b, in the rest frame."""
    a, b = piece.displacements(u, v)
    chords = np.diff(a, axis=0), np.diff(b, axis=0)
    return boost(chords, velocity_to_rest(piece), spans=(np.diff(u), np.diff(v)))


def with_momentum_of(piece: Piece, halves: Halves) -> Halves:
    """Stretch the steps of two closed curves to the piece's rest length, and boost them to its velocity."""
    rest_length = rest_length_of(piece)
    totals = [lengths(half).sum() for half in halves]
    if min(totals) < _LEAST_SHARE * rest_length:
        raise InputError("That leaves nothing of one half of the loop. Give more segments, or less width.")
    a, b = (half * (rest_length / total) for half, total in zip(halves, totals, strict=True))
    return boost((a, b), piece.velocity)


def inscribed_steps(piece: Piece, segments: int) -> tuple[Halves, Halves]:
    """Return the steps of an inscribed polygon, and flags for those that begin at the kink of a split."""
    count = whole_number_in("segments", segments, 2, MAX_SEGMENTS)
    kinks_a, kinks_b = piece.kink_places()
    corners_a, corners_b = piece.corners()
    u = _knots(corners_a, kinks_a, count)
    v = _knots(corners_b, kinks_b, count)
    steps = with_momentum_of(piece, _steps_at_rest(piece, u, v))
    splits = np.isin(u[:-1], kinks_a), np.isin(v[:-1], kinks_b)
    return steps, splits


def fine_segments(piece: Piece) -> int:
    """Return the number of segments that each half of a polygon needs, to stand for a curved loop."""
    grid = np.linspace(0, piece.length, FINE_GRID + 1)
    directions = (half / lengths(half)[:, None] for half in _steps_at_rest(piece, grid, grid))
    turning = max(lengths(np.diff(half, axis=0)).sum() for half in directions)
    return _within_limits(turning / _FINE_TURN)


def smoothed_steps(piece: Piece, width: float) -> Halves:
    """Return the steps of a fine polygon that is the piece, smoothed by a Gaussian of this width."""
    segments = _within_limits(_SEGMENTS_IN_WIDTH * piece.length / width)
    grid = np.linspace(0, piece.length, segments + 1)
    steps = _steps_at_rest(piece, grid, grid)
    return with_momentum_of(piece, blurred(steps, width, piece.length))


def perturbed_steps(piece: Piece, size: float, rng: np.random.Generator) -> Halves:
    """Return a polygon's steps, each changed at random by about `size` times its own length."""
    halves = []
    for steps in _steps_at_rest(piece, *piece.corners()):
        step_lengths = lengths(steps)
        moved = steps + size * step_lengths[:, None] * rng.standard_normal(steps.shape)
        # Close the half again, by sharing the gap among the steps in proportion to their lengths.
        gap = moved.sum(axis=0)
        halves.append(moved - np.outer(step_lengths / step_lengths.sum(), gap))
    return with_momentum_of(piece, (halves[0], halves[1]))


def _within_limits(segments: float) -> int:
    return min(max(math.ceil(segments), _FEWEST_SEGMENTS), MAX_SEGMENTS)


def _knots(corners: np.ndarray, kinks: np.ndarray, segments: int) -> np.ndarray:
    """Return the ends of this many segments along one half, about evenly spaced.

    They include every corner if there is room for them all, and failing that every kink of a split.
    """
    ends = corners[[0, -1]]
    choices = (np.unique(corners), np.union1d(kinks, ends), ends)
    kept = next(choice for choice in choices if len(choice) - 1 <= segments)
    # Each stretch between two kept places gets one segment, and a share of the spare ones in proportion to
    # its length.
    spare = segments + 1 - len(kept)
    numbers = np.arange(len(kept)) + np.round(spare * kept / kept[-1])
    return np.interp(np.arange(segments + 1), numbers, kept)


def blurred(halves: Halves, width: float, period: float) -> Halves:
    """Convolve evenly spaced steps with a Gaussian whose standard deviation is `width`."""
    count = len(halves[0])
    harmonics = np.arange(count // 2 + 1)
    factors = np.exp(-((harmonics * math.tau * width / period) ** 2) / 2)[:, None]
    a, b = (np.fft.irfft(np.fft.rfft(half, axis=0) * factors, count, axis=0) for half in halves)
    return a, b


def fourier_series(halves: Halves) -> Tangents | None:
    """Fit Fourier series to the unit tangents of two smooth curves, as functions of arc length.

    Each curve is given by its derivative at evenly spaced values of any smooth parameter. The result is None
    if a curve needs too many harmonics.
    """
    series = []
    means = []
    for derivatives in halves:
        tangents = _by_arc_length(derivatives)
        if tangents is None:
            return None
        spectrum = np.fft.rfft(tangents, axis=0) * (2 / _FITTED_POINTS)
        half = vectors_of(spectrum[1:])
        count = highest(sizes(half) > _NEGLIGIBLE)
        if count > MAX_HARMONIC:
            return None
        series.append(half[:count])
        means.append(tangents.mean(axis=0))
    return Tangents(series[0], series[1], (means[0] - means[1]) / 2)


def _by_arc_length(derivatives: np.ndarray) -> np.ndarray | None:
    """Return unit tangents at evenly spaced arc lengths, or None if the curve stops, as it does at a kink."""
    from scipy.interpolate import make_interp_spline  # It is slow to import.

    count = len(derivatives)
    speeds = lengths(derivatives)
    # The speed is periodic, so its integral is a straight line and a Fourier series.
    spectrum = np.fft.rfft(speeds / speeds.mean())
    integrated = spectrum[1:] / (1j * np.arange(1, len(spectrum)))
    wobble = np.fft.irfft(np.append(0, integrated), count)
    # The spline needs a few points beyond each end of the period.
    places = np.arange(-_SPLINE_DEGREE, count + _SPLINE_DEGREE)
    arcs = places * (math.tau / count) + wobble[places % count] - wobble[0]
    if not (speeds.all() and (np.diff(arcs) > 0).all()):
        return None
    tangents = derivatives / speeds[:, None]
    spline = make_interp_spline(arcs, tangents[places % count], _SPLINE_DEGREE)
    return spline(np.arange(_FITTED_POINTS) * (math.tau / _FITTED_POINTS))
