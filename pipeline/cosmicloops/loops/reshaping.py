"""Reshaping a loop: inscribing a polygon, smoothing, perturbing, and fitting a Fourier series.

These functions act on the loop's two *halves*, the curves a and b. Most take a *piece*, the bare shape of a
loop (see `piece.py`), and return *steps*, the vectors between successive points along each half. The
variables u and v are the distances along a and along b.

Inscribing a polygon or smoothing shortens the two halves by different amounts, but the halves of a loop must
be equally long. These operations are therefore done in the rest frame, where each half is a closed curve and
can be rescaled to its original length independently of the other. The loop then has exactly the energy and
the momentum that it had before.
"""

import math

import numpy as np

from cosmicloops.loops.fourier import MAX_HARMONIC, Tangents, fourier_vectors_of, highest, lengths, sizes
from cosmicloops.loops.lorentz import Halves, boost, rest_length_of, velocity_to_rest
from cosmicloops.loops.piece import Piece
from cosmicloops.loops.polygon_half import MAX_SEGMENTS
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import whole_number_in

# A smooth half is sampled at this many points, which gives 16 points per wavelength at `MAX_HARMONIC`.
FINE_GRID = 2**14

# A polygon that approximates a curved loop turns by about this angle, in radians, at each corner.
_ANGLE_PER_CORNER = 0.004
# A smoothed polygon has this many segments in one standard deviation of the Gaussian.
_SEGMENTS_PER_WIDTH = 32
# An approximating or smoothed polygon has at least this many segments in each half.
_MIN_SEGMENTS = 1024
# A Fourier series is fitted to this many points. That resolves harmonics beyond `MAX_HARMONIC`, so the fit
# can check that they are negligible.
_FITTED_POINTS = 2**12
_SPLINE_DEGREE = 7  # of the spline that interpolates the tangents at those points
# A fitted harmonic that is smaller than this is only the rounding error of the arithmetic.
_NEGLIGIBLE = 2e-15
# After reshaping, a half must still have this fraction of its length. Anything shorter is only numerical
# noise, which rescaling would magnify.
_MIN_LENGTH_FRACTION = 1e-6


def _steps_at_rest(piece: Piece, u: np.ndarray, v: np.ndarray) -> Halves:
    """Return the chords of a between neighbouring values of u, and likewise of b, in the rest frame."""
    a, b = piece.displacements(u, v)
    chords = np.diff(a, axis=0), np.diff(b, axis=0)
    return boost(chords, velocity_to_rest(piece), spans=(np.diff(u), np.diff(v)))


def with_momentum_of(piece: Piece, halves: Halves) -> Halves:
    """Rescale and boost two closed curves so that they make a loop with the energy and momentum of `piece`.

    `halves` holds the steps of the curves in the rest frame, and the result holds their steps in the frame of
    `piece`.
    """
    rest_length = rest_length_of(piece)
    totals = [lengths(half).sum() for half in halves]
    if min(totals) < _MIN_LENGTH_FRACTION * rest_length:
        raise InputError("That leaves nothing of one half of the loop. Give more segments, or less width.")
    a, b = (half * (rest_length / total) for half, total in zip(halves, totals, strict=True))
    return boost((a, b), piece.velocity)


def inscribed_steps(piece: Piece, segments: int) -> tuple[Halves, Halves]:
    """Return `(steps, splits)` for a polygon inscribed in the piece, with `segments` steps in each half.

    `splits` has a boolean array for each half, which marks the steps that begin at a kink made by a split.
    """
    count = whole_number_in("segments", segments, least=2, most=MAX_SEGMENTS)
    kinks_a, kinks_b = piece.kink_places()
    corners_a, corners_b = piece.corners()
    u = _knots(corners_a, kinks_a, count)
    v = _knots(corners_b, kinks_b, count)
    steps = with_momentum_of(piece, _steps_at_rest(piece, u, v))
    splits = np.isin(u[:-1], kinks_a), np.isin(v[:-1], kinks_b)
    return steps, splits


def fine_segment_count(piece: Piece) -> int:
    """Return the number of segments per half that a polygon needs to approximate a curved piece closely."""
    grid = np.linspace(0, piece.length, FINE_GRID + 1)
    directions = (half / lengths(half)[:, None] for half in _steps_at_rest(piece, grid, grid))
    # The distance between two neighbouring unit vectors is nearly the angle between them.
    total_angles = [lengths(np.diff(half, axis=0)).sum() for half in directions]
    return _clipped_segment_count(max(total_angles) / _ANGLE_PER_CORNER)


def smoothed_steps(piece: Piece, width: float) -> Halves:
    """Smooth the piece with a Gaussian of standard deviation `width`, and return it as many short steps."""
    segments = _clipped_segment_count(_SEGMENTS_PER_WIDTH * piece.length / width)
    grid = np.linspace(0, piece.length, segments + 1)
    steps = _steps_at_rest(piece, grid, grid)
    return with_momentum_of(piece, blurred(steps, width, period=piece.length))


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


def _clipped_segment_count(segments: float) -> int:
    return min(max(math.ceil(segments), _MIN_SEGMENTS), MAX_SEGMENTS)


def _knots(corners: np.ndarray, kinks: np.ndarray, segments: int) -> np.ndarray:
    """Divide one half into `segments` roughly equal segments, and return the values of u or v at their ends.

    `corners` holds the values at which the tangent jumps, together with both ends of the half, and `kinks`
    holds those at which a split made the jump. The result includes every corner if there are enough segments.
    Failing that, it includes every kink if there are enough segments for the kinks.
    """
    ends = corners[[0, -1]]
    choices = (np.unique(corners), np.union1d(kinks, ends), ends)  # in order of preference
    fixed_knots = next(choice for choice in choices if len(choice) - 1 <= segments)
    # Each interval between two fixed knots gets one segment. The spare segments are shared among the
    # intervals in proportion to their lengths.
    spare = segments + 1 - len(fixed_knots)
    spare_before = np.round(spare * fixed_knots / fixed_knots[-1])
    fixed_indices = np.arange(len(fixed_knots)) + spare_before  # where the fixed knots come in the result
    return np.interp(np.arange(segments + 1), fixed_indices, fixed_knots)


def blurred(halves: Halves, width: float, period: float) -> Halves:
    """Convolve each half's steps with a Gaussian of standard deviation `width`.

    The steps must cover equal ranges of σ, which add up to `period`.
    """
    count = len(halves[0])
    harmonics = np.arange(count // 2 + 1)
    radians_per_width = harmonics * math.tau * width / period
    factors = np.exp(-(radians_per_width**2) / 2)[:, None]  # the Fourier transform of the Gaussian
    a, b = (np.fft.irfft(np.fft.rfft(half, axis=0) * factors, count, axis=0) for half in halves)
    return a, b


def fourier_series(halves: Halves) -> Tangents | None:
    """Fit Fourier series to the unit tangents of two smooth curves, as functions of arc length.

    Each curve is given by its derivative at evenly spaced values of any smooth parameter. The result is None
    if a curve needs more than `MAX_HARMONIC` harmonics, or if it halts at a kink.
    """
    series = []
    means = []
    for derivatives in halves:
        tangents = _tangents_by_arc_length(derivatives)
        if tangents is None:
            return None
        spectrum = np.fft.rfft(tangents, axis=0) * (2 / _FITTED_POINTS)
        half = fourier_vectors_of(spectrum[1:])
        count = highest(sizes(half) > _NEGLIGIBLE)
        if count > MAX_HARMONIC:
            return None
        series.append(half[:count])
        means.append(tangents.mean(axis=0))
    # The mean of a′ and minus the mean of b′ are both estimates of the drift.
    return Tangents(series[0], series[1], drift=(means[0] - means[1]) / 2)


def _tangents_by_arc_length(derivatives: np.ndarray) -> np.ndarray | None:
    """Resample the derivative of a periodic curve as unit tangents at evenly spaced arc lengths.

    Return None if the arc length fails to increase somewhere, as happens where the curve halts at a kink.
    """
    from scipy.interpolate import make_interp_spline  # scipy is slow to import.

    count = len(derivatives)
    speeds = lengths(derivatives)
    # The arc length is the integral of the speed. The speed is periodic, so its integral is a linear term
    # plus a Fourier series. Dividing by the mean speed makes the whole length 2π.
    spectrum = np.fft.rfft(speeds / speeds.mean())
    integrated = spectrum[1:] / (1j * np.arange(1, len(spectrum)))
    periodic_part = np.fft.irfft(np.append(0, integrated), count)
    # The spline needs a few points beyond each end of the period.
    indices = np.arange(-_SPLINE_DEGREE, count + _SPLINE_DEGREE)
    arc_lengths = indices * (math.tau / count) + periodic_part[indices % count] - periodic_part[0]
    if not (speeds.all() and (np.diff(arc_lengths) > 0).all()):
        return None
    tangents = derivatives / speeds[:, None]
    spline = make_interp_spline(arc_lengths, tangents[indices % count], _SPLINE_DEGREE)
    return spline(np.arange(_FITTED_POINTS) * (math.tau / _FITTED_POINTS))
