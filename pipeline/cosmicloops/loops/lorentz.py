"""Lorentz transformations of loops, in units where the speed of light is 1.

A loop is r(σ, t) = [a(σ − t) + b(σ + t)] / 2, and each of its *halves* a and b is a null curve in spacetime.
When σ advances by ds, b takes the step (ds, Δb) in time and space. The half a depends on time with the
opposite sign, so it takes the step (ds, −Δa). A *piece* is the bare shape of a loop (see `piece.py`).
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.fourier import lengths
from cosmicloops.loops.piece import Piece
from cosmicloops.support.errors import InputError

Halves = tuple[np.ndarray, np.ndarray]  # an array for a and an array for b, each with a row for each step

# The smallest allowed value of (rest mass / energy)² = 1 − v². Below this value, rounding errors make it
# impossible to find the rest frame.
_LEAST_MASS_SQUARED = 1e-12


def seen_from(velocity: np.ndarray, t: Any, x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
    """Return the spatial part of the four-vector (t, x, y, z) in a frame that moves at `velocity`.

    The components are separate arguments so that numba kernels can compile this function too.
    """
    vx, vy, vz = velocity[0], velocity[1], velocity[2]
    gamma = 1 / math.sqrt(1 - (vx * vx + vy * vy + vz * vz))
    # The boost changes the spatial part only along `velocity`, by `shift` times that vector.
    shift = gamma * gamma / (1 + gamma) * (vx * x + vy * y + vz * z) - gamma * t
    return x + shift * vx, y + shift * vy, z + shift * vz


def boost(halves: Halves, velocity: np.ndarray, spans: tuple[ArrayLike, ArrayLike] | None = None) -> Halves:
    """Return the steps along a and b after a boost that gives this velocity to an object at rest.

    `halves` holds the steps before the boost, as rows of 3-vectors. `spans` gives the range of σ that each
    step covers. By default that range is the length of the step, which is right if the step is straight.
    """
    a, b = halves
    if spans is None:
        spans = lengths(a), lengths(b)
    span_a, span_b = spans
    # The boosted loop is the loop as seen from a frame that moves at −velocity. The four-vector of a holds
    # −Δa and not Δa, so the steps of a are transformed with the opposite sign of that velocity.
    boosted_a = np.stack(seen_from(velocity, span_a, *a.T), axis=-1)
    boosted_b = np.stack(seen_from(-velocity, span_b, *b.T), axis=-1)
    return boosted_a, boosted_b


def null_vectors_in_frame(directions: np.ndarray, velocity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Transform the null vectors (1, direction) to a frame that moves at `velocity`.

    Return the time component and the unit direction of each vector in that frame. `directions` has the shape
    (..., 3), and holds values of b′ or of −a′.
    """
    x, y, z = np.moveaxis(directions, -1, 0)
    spatial = np.stack(seen_from(velocity, t=1.0, x=x, y=y, z=z), axis=-1)
    time = lengths(spatial)  # The time component of a null vector is the length of its spatial part.
    return time, spatial / time[..., None]


def is_slower_than_light(velocity: np.ndarray) -> bool:
    return bool(1 - velocity @ velocity > _LEAST_MASS_SQUARED)


def velocity_to_rest(piece: Piece) -> np.ndarray:
    """Return the velocity of the boost that brings the piece to rest, which is minus its own velocity."""
    velocity = piece.velocity
    if not is_slower_than_light(velocity):
        raise InputError(
            "The loop moves at the speed of light, to within rounding, so it has no rest frame. "
            "Give a loop whose halves are not straight lines."
        )
    return -velocity


def rest_length_of(piece: Piece) -> float:
    velocity = piece.velocity
    return piece.length * math.sqrt(max(0.0, 1 - velocity @ velocity))


def doppler_factor(velocity: np.ndarray) -> float:
    """Return the largest factor by which a boost can magnify a small error in the direction of a tangent."""
    speed = float(lengths(velocity))
    return math.sqrt((1 + speed) / (1 - speed))


def relative_speed(velocity: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Return the speed of an object that has this `velocity`, as seen from a frame with the velocity `frame`.

    Both arguments have the shape (..., 3).
    """
    # For the velocities v and w, the relative speed is √(|v − w|² − |v × w|²) / (1 − v·w).
    squared = ((velocity - frame) ** 2).sum(axis=-1) - (np.cross(velocity, frame) ** 2).sum(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):  # A frame at the speed of light gives NaN.
        return np.sqrt(np.maximum(squared, 0)) / (1 - (velocity * frame).sum(axis=-1))
