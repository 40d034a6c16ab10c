"""The quantities that are recorded as a loop evaporates, and the polygon from which the evolution starts.

A loop's *life* is recorded at *stages*, each time a further 5% of its mass has gone. A `Moment` is the state
of the loop between two time steps (course.py).
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.loops.fourier import lengths
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.lorentz import velocity_to_rest
from cosmicloops.loops.polygon_half import Half
from cosmicloops.physics.cusp_search import cusp_rows_of
from cosmicloops.physics.evaporation.course import Moment
from cosmicloops.physics.evaporation.null_steps import NullSteps, null_steps_of
from cosmicloops.physics.evaporation.stages import BAND_EDGES
from cosmicloops.physics.radiation.power import MOST_RTOL, Radiation, radiation_of
from cosmicloops.support.errors import CosmicLoopsWarning, InputError

RADIATION_RTOL = 0.01  # the relative tolerance of each recorded Γ
# The computation of Γ is allowed only this share of its usual limit on work, because it converges slowly when
# two of a polygon's segments happen to be nearly parallel.
RADIATION_PATIENCE = 0.1
# The sharpest bend is measured over this length of string. The length is fixed, so that the result does not
# depend on the number of segments.
_BEND_WIDTH = 0.02 * math.tau
# `first_polygon` makes up to this many attempts, each with one segment fewer than the last.
_POLYGON_ATTEMPTS = 4


class Column(NamedTuple):
    """A variable of a life's history. Its first dimension is the stage, and `dim` names any second one."""

    description: str
    units: str = "1"
    dim: str = ""


_POWER_UNITS = "G mu^2"
COLUMNS = {
    "time": Column("proper time since birth", units="L/(G mu), with L the rest length at birth"),
    "periods": Column("number of periods since birth", units="1/(G mu)"),
    "mass": Column("rest mass, as a share of that at birth"),
    "radiated": Column("share of the mass at birth that has been radiated"),
    "shed": Column("share of the mass at birth that has been lost in splits"),
    "gamma": Column("radiated power", units=_POWER_UNITS),
    "gamma_error": Column("bound on the error of the polygon's gamma, at 95%", units=_POWER_UNITS),
    "spectrum": Column("power in the bin of harmonics", units=_POWER_UNITS, dim="n_bin"),
    "energy_mismatch": Column("energy that the force takes from the loop, over gamma, less 1"),
    "momentum_mismatch": Column("size of the momentum that it takes, less the rocket vector, over gamma"),
    "recoil": Column("velocity in the frame in which the loop was born at rest", units="c", dim="axis"),
    "angular_momentum": Column("angular momentum over the tension", units="rad^2, with L = 2 pi", dim="axis"),
    "cusps": Column("the polygon's stand-in cusps in a period"),
    "widest_crossing": Column("greatest separation of a crossing; 0 if none, NaN if undecided", units="rad"),
    "wiggles": Column("share of the mean square tangent that is in the band of harmonics", dim="band"),
    "sharpest_bend": Column("greatest angle that a tangent turns within 2% of the length", units="rad"),
}


def record_of(moment: Moment) -> dict[str, Any]:
    """Return the value of each of the `COLUMNS` at one moment of a life."""
    polygon = moment.loop.polygon()
    clocks = moment.clocks
    trend = moment.trend
    halves = polygon._a, polygon._b
    radiation = radiation_of(piece_of(polygon), RADIATION_RTOL, RADIATION_PATIENCE)
    if not math.isfinite(radiation.gamma):
        raise InputError(
            f"This loop cannot be evolved past {1 - clocks.mass:.0%} evaporated, as part of it then moves "
            f"at the speed of light. Give another number of segments."
        )
    return {
        "time": clocks.time,
        "periods": clocks.periods,
        "mass": clocks.mass,
        "radiated": max(0.0, 1 - clocks.mass - clocks.shed),
        "shed": clocks.shed,
        "gamma": radiation.gamma,
        "gamma_error": radiation.gamma_error,
        "spectrum": radiation._binned,
        "energy_mismatch": trend.gamma / radiation.gamma - 1,
        "momentum_mismatch": float(lengths(trend.rocket - radiation.rocket)) / radiation.gamma,
        # The first column of `frame` is the loop's four-velocity in its rest frame at birth.
        "recoil": clocks.frame[1:, 0] / clocks.frame[0, 0],
        # The polygon is kept at the length 2π, and angular momentum grows as the square of the length.
        "angular_momentum": polygon.angular_momentum * clocks.mass**2,
        # A polygon has no true cusps. cusp_beams.py defines the stand-ins that are counted here.
        "cusps": len(cusp_rows_of(piece_of(polygon)).rows),
        "widest_crossing": moment.widest_crossing,
        "wiggles": np.mean([_wiggles(half) for half in halves], axis=0),
        "sharpest_bend": max(map(_sharpest_bend, halves)),
    }


def _wiggles(half: Half) -> np.ndarray:
    """Return the share of a half's mean square tangent that lies in each band of harmonics.

    The shares sum to 1, because the tangent is a unit vector whose mean is zero. The share of the last band,
    which has no upper end, is found from that sum.
    """
    n = np.arange(1, BAND_EDGES[-1])
    jumps = half.tangents - np.roll(half.tangents, 1, axis=0)
    # Integration by parts gives the Fourier coefficients of the tangent from its jumps, up to a phase.
    series = np.exp(-1j * np.outer(n, half.knots[:-1])) @ jumps / (math.tau * n[:, None])
    by_harmonic = 2 * (abs(series) ** 2).sum(axis=1)  # The harmonics n and −n contribute equally.
    shares = np.add.reduceat(by_harmonic, BAND_EDGES[:-1] - 1)  # Harmonic n is at the index n − 1.
    return np.append(shares, 1 - shares.sum())


def _sharpest_bend(half: Half) -> float:
    """Return the greatest angle between two tangents of a half that are `_BEND_WIDTH` apart."""
    # The angle changes only when one of the two tangents passes a corner, so try just after each such place.
    starts = np.concatenate([half.knots, half.knots - _BEND_WIDTH]) + 1e-9
    chord = lengths(half.tangent(starts + _BEND_WIDTH) - half.tangent(starts)).max()
    return 2 * math.asin(min(1.0, chord / 2))


def first_polygon(loop: AnyLoop, segments: int) -> tuple[NullSteps, Radiation]:
    """Return the polygon with which a loop's life begins, and the radiation of the original loop.

    The caller can compare that radiation with the polygon's, to check that there are enough segments.
    """
    piece = piece_of(loop)
    velocity_to_rest(piece)  # This raises an error if the loop has no rest frame.
    radiation = radiation_of(piece, 2 * RADIATION_RTOL, RADIATION_PATIENCE)
    if not math.isfinite(radiation.gamma):
        raise InputError(f"This loop cannot be evolved. {radiation.note} Give a loop whose Γ is finite.")
    with warnings.catch_warnings(action="ignore", category=CosmicLoopsWarning):
        # `at_rest` warns if it has to approximate the loop by a fine polygon, but a polygon is wanted here
        # anyway.
        at_rest = loop.at_rest()
    # A cusp of a symmetric loop may fall exactly in the middle of a segment of each half. The two segments
    # are then parallel, and the polygon's Γ is infinite. If that happens, try again with one segment fewer.
    for count in range(segments, segments - _POLYGON_ATTEMPTS, -1):
        steps = null_steps_of(at_rest.to_polygon(count), segments)
        # The loosest tolerance is enough to show whether Γ is finite.
        rough = radiation_of(piece_of(steps.polygon()), MOST_RTOL, RADIATION_PATIENCE)
        if math.isfinite(rough.gamma):
            return steps, radiation
    raise InputError(f"With {segments} segments, this loop's polygon has an infinite Γ. Give more segments.")
