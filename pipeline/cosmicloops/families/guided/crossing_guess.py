"""A guess at how many crossings two odd halves would have, from each half alone.

A crossing needs their mean tangents over the same span 2h to be equally long. So each half gets a profile:
at several h, how much of its curve of mean tangents lies at each distance r from the origin.
"""

import math

import numpy as np

from cosmicloops.compiled.jit import entry, kernel
from cosmicloops.compiled.lane_maths import add_angles, cos_sin
from cosmicloops.compiled.lanes import WIDTH, lane_numbers, store, vectors, xyz

_LEVEL_RATIO = 1.5  # between one h and the next
_BINS, _BIN_WIDTH = 80, 0.25  # of ln(r²/(1 − r²)), about 0
# With this factor, the chance that a pair is stable is close to exp(−Σ profile of a × profile of b).
_SCALE = 0.046 / _BIN_WIDTH


@entry
def profiles(halves: np.ndarray, least_h: float) -> np.ndarray:
    """profiles[side, loop] for the series of a batch of odd loops."""
    levels, top = (
        int(math.log(math.pi / 2 / least_h) / math.log(_LEVEL_RATIO)) + 1,
        3 * math.sqrt(2 * halves.shape[2]),
    )
    found = np.zeros((2, len(halves), levels, _BINS))
    for level in range(levels):
        h = least_h * _LEVEL_RATIO**level
        highest = min(top, 10 / h)  # of the harmonics that matter
        n = 1.0 + 2 * np.arange(min(halves.shape[2], int(highest / 2) + 1))
        means, curve = np.sin(n * h) / (n * h), np.empty((3, WIDTH * (int(2 * highest / WIDTH) + 1)))
        for index in range(len(halves)):
            for side in range(2):
                _trace(halves[index, side], means, curve)
                _add_lengths(curve, found[side, index, level])
    inverse_squares = 1 + np.exp(_BIN_WIDTH * (_BINS // 2 - np.arange(_BINS)))
    found *= np.sqrt(_SCALE * inverse_squares)
    return found.reshape(2, len(halves), -1)


@kernel
def _trace(half: np.ndarray, means: np.ndarray, curve: np.ndarray) -> None:
    """The mean tangent about evenly spaced points of [0, π)."""
    points = curve.shape[1]
    for row in range(points // WIDTH):
        cos, sin = cos_sin((WIDTH * row + lane_numbers()) * (math.pi / points))
        (cos_step, sin_step), total = add_angles(cos, sin, cos, sin), vectors(0.0, 0.0, 0.0)
        for term in range(len(means)):
            first = vectors(half[term, 0, 0], half[term, 0, 1], half[term, 0, 2])
            second = vectors(half[term, 1, 0], half[term, 1, 1], half[term, 1, 2])
            total += first * (means[term] * cos) + second * (means[term] * sin)
            cos, sin = add_angles(cos, sin, cos_step, sin_step)
        for axis in range(3):
            store(curve[axis], row, xyz(total)[axis])


@kernel
def _add_lengths(curve: np.ndarray, profile: np.ndarray) -> None:
    last_x, last_y, last_z = -curve[0, -1], -curve[1, -1], -curve[2, -1]
    for point in range(curve.shape[1]):
        x, y, z = curve[0, point], curve[1, point], curve[2, point]
        length = math.sqrt((x - last_x) ** 2 + (y - last_y) ** 2 + (z - last_z) ** 2)
        square = min(max(x * x + y * y + z * z, 1e-4), 1 - 1e-4)
        place = math.log(square / (1 - square)) / _BIN_WIDTH + _BINS // 2
        profile[int(place)] += length * (1 - (place - int(place)))
        profile[int(place) + 1] += length * (place - int(place))
        last_x, last_y, last_z = x, y, z
