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

FINE_GRID = 2**14  # points at which a smooth half is taken, which is 16 in its shortest wavelength

_FINE_TURN = 0.004  # the angle at each corner of a polygon that stands for a curved loop
_SEGMENTS_IN_WIDTH = 32  # of a smoothed polygon
_FEWEST_SEGMENTS = 1024  # of either
_FITTED_POINTS = 2**12  # enough to see that the harmonics beyond the limit are empty
_SPLINE_DEGREE = 7
_NEGLIGIBLE = 2e-15  # a harmonic of a fitted tangent, which is then the noise of the arithmetic
_LEAST_SHARE = 1e-6  # of a half's length: stretching less than this back would magnify only noise


def _steps_at_rest(piece: Piece, u: np.ndarray, v: np.ndarray) -> Halves:
    """The chords of a between neighbouring values of u, and those of b, in the rest frame."""
    a, b = piece.displacements(u, v)
    chords = np.diff(a, axis=0), np.diff(b, axis=0)
    return boost(chords, velocity_to_rest(piece), spans=(np.diff(u), np.diff(v)))


def with_momentum_of(piece: Piece, halves: Halves) -> Halves:
    """The steps of two closed curves, stretched and boosted to the piece's rest length and velocity."""
    rest_length = rest_length_of(piece)
    totals = [lengths(half).sum() for half in halves]
    if min(totals) < _LEAST_SHARE * rest_length:
        raise InputError("That leaves nothing of one half of the loop. Give more segments, or less width.")
    a, b = (half * (rest_length / total) for half, total in zip(halves, totals, strict=True))
    return boost((a, b), piece.velocity)


def inscribed_steps(piece: Piece, segments: int) -> tuple[Halves, Halves]:
    """The steps of an inscribed polygon, and which of them begin at the kink of a split."""
    count = whole_number_in("segments", segments, 2, MAX_SEGMENTS)
    kinks = piece.kink_places()
    u, v = (_knots(*half, count) for half in zip(piece.corners(), kinks, strict=True))
    splits = np.isin(u[:-1], kinks[0]), np.isin(v[:-1], kinks[1])
    return with_momentum_of(piece, _steps_at_rest(piece, u, v)), splits


def fine_segments(piece: Piece) -> int:
    """The number that a polygon needs in each half if it is to stand for a curved loop."""
    grid = np.linspace(0, piece.length, FINE_GRID + 1)
    directions = (half / lengths(half)[:, None] for half in _steps_at_rest(piece, grid, grid))
    turning = max(lengths(np.diff(half, axis=0)).sum() for half in directions)
    return _within_limits(turning / _FINE_TURN)


def smoothed_steps(piece: Piece, width: float) -> Halves:
    grid = np.linspace(0, piece.length, _within_limits(_SEGMENTS_IN_WIDTH * piece.length / width) + 1)
    return with_momentum_of(piece, blurred(_steps_at_rest(piece, grid, grid), width, piece.length))


def perturbed_steps(piece: Piece, size: float, rng: np.random.Generator) -> Halves:
    halves = []
    for steps in _steps_at_rest(piece, *piece.corners()):
        step_lengths = lengths(steps)
        moved = steps + size * step_lengths[:, None] * rng.standard_normal(steps.shape)
        halves.append(moved - np.outer(step_lengths / step_lengths.sum(), moved.sum(axis=0)))
    return with_momentum_of(piece, (halves[0], halves[1]))


def _within_limits(segments: float) -> int:
    return min(max(math.ceil(segments), _FEWEST_SEGMENTS), MAX_SEGMENTS)


def _knots(corners: np.ndarray, kinks: np.ndarray, segments: int) -> np.ndarray:
    """The ends of this many segments along one half, about evenly spaced.

    They include every corner if there is room for them all, and failing that every kink of a split.
    """
    ends = corners[[0, -1]]
    choices = (np.unique(corners), np.union1d(kinks, ends), ends)
    kept = next(choice for choice in choices if len(choice) - 1 <= segments)
    # Each stretch between them has one segment, and a share of the spare ones in proportion to its length.
    numbers = np.arange(len(kept)) + np.round((segments + 1 - len(kept)) * kept / kept[-1])
    return np.interp(np.arange(segments + 1), numbers, kept)


def blurred(halves: Halves, width: float, period: float) -> Halves:
    """Evenly spaced steps, convolved with a Gaussian whose standard deviation is `width`."""
    count = len(halves[0])
    factors = np.exp(-((np.arange(count // 2 + 1) * math.tau * width / period) ** 2) / 2)[:, None]
    a, b = (np.fft.irfft(np.fft.rfft(half, axis=0) * factors, count, axis=0) for half in halves)
    return a, b


def fourier_series(halves: Halves) -> Tangents | None:
    """The unit tangents of two smooth curves against arc length, or None if they need too many harmonics.

    Each curve is given by its derivative at evenly spaced values of any smooth parameter.
    """
    series = []
    means = []
    for derivatives in halves:
        if (tangents := _by_arc_length(derivatives)) is None:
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
    """Unit tangents at evenly spaced arc lengths, or None if the curve stops dead, as it does at a kink."""
    from scipy.interpolate import make_interp_spline  # It is slow to import.

    count = len(derivatives)
    speeds = lengths(derivatives)
    # The speed is periodic, so its integral is a straight line and a Fourier series.
    spectrum = np.fft.rfft(speeds / speeds.mean())
    wobble = np.fft.irfft(np.append(0, spectrum[1:] / (1j * np.arange(1, len(spectrum)))), count)
    places = np.arange(-_SPLINE_DEGREE, count + _SPLINE_DEGREE)
    arcs = places * (math.tau / count) + wobble[places % count] - wobble[0]
    if not (speeds.all() and (np.diff(arcs) > 0).all()):
        return None
    spline = make_interp_spline(arcs, (derivatives / speeds[:, None])[places % count], _SPLINE_DEGREE)
    return spline(np.arange(_FITTED_POINTS) * (math.tau / _FITTED_POINTS))
