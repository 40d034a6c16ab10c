"""What is recorded of a loop at each stage of its life, and the polygon with which that life begins."""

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

RTOL = 0.01
# Γ is given only this share of its usual time. A polygon's sides may come close by chance, and its Γ is then
# slow to find.
PATIENCE = 0.1
# The sharpest bend is measured over this width. It is fixed, so that the angle does not depend on the number
# of segments.
_BEND_WIDTH = 0.02 * math.tau
_TRIES = 4  # This many first polygons are tried, each with one segment fewer.


class Column(NamedTuple):
    """A variable of a life's history. `dim` names its second dimension, after the stage, if it has one."""

    description: str
    units: str = "1"
    dim: str = ""


_POWER = "G mu^2"
COLUMNS = {
    "time": Column("proper time since birth", "L/(G mu), with L the rest length at birth"),
    "periods": Column("number of periods since birth", "1/(G mu)"),
    "mass": Column("rest mass, as a share of that at birth"),
    "radiated": Column("share of the mass at birth that has been radiated"),
    "shed": Column("share of the mass at birth that has been lost in splits"),
    "gamma": Column("radiated power", _POWER),
    "gamma_error": Column("bound on the error of the polygon's gamma, at 95%", _POWER),
    "spectrum": Column("power in the bin of harmonics", _POWER, "n_bin"),
    "energy_mismatch": Column("energy that the force takes from the loop, over gamma, less 1"),
    "momentum_mismatch": Column("size of the momentum that it takes, less the rocket vector, over gamma"),
    "recoil": Column("velocity in the frame in which the loop was born at rest", "c", "axis"),
    "angular_momentum": Column("angular momentum over the tension", "rad^2, with L = 2 pi", "axis"),
    "cusps": Column("the polygon's stand-in cusps in a period"),
    "widest_crossing": Column("greatest separation of a crossing; 0 if none, NaN if undecided", "rad"),
    "wiggles": Column("share of the mean square tangent that is in the band of harmonics", "1", "band"),
    "sharpest_bend": Column("greatest angle that a tangent turns within 2% of the length", "rad"),
}


def record_of(moment: Moment) -> dict[str, Any]:
    """Return the value of each of the `COLUMNS` at one moment of a life."""
    polygon = moment.loop.polygon()
    clocks = moment.clocks
    trend = moment.trend
    halves = polygon._a, polygon._b
    power = radiation_of(piece_of(polygon), RTOL, PATIENCE)
    if not math.isfinite(power.gamma):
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
        "gamma": power.gamma,
        "gamma_error": power.gamma_error,
        "spectrum": power._binned,
        "energy_mismatch": trend.gamma / power.gamma - 1,
        "momentum_mismatch": float(lengths(trend.rocket - power.rocket)) / power.gamma,
        "recoil": clocks.frame[1:, 0] / clocks.frame[0, 0],
        "angular_momentum": polygon.angular_momentum * clocks.mass**2,
        "cusps": len(cusp_rows_of(piece_of(polygon)).rows),
        "widest_crossing": moment.widest_crossing,
        "wiggles": np.mean([_wiggles(half) for half in halves], axis=0),
        "sharpest_bend": max(map(_sharpest_bend, halves)),
    }


def _wiggles(half: Half) -> np.ndarray:
    """Return the share of a half's mean square tangent that lies in each band of harmonics.

    The shares sum to 1, as the tangent is a unit vector whose mean is zero. That gives the last band's share.
    """
    n = np.arange(1, BAND_EDGES[-1])
    jumps = half.tangents - np.roll(half.tangents, 1, axis=0)
    series = np.exp(-1j * np.outer(n, half.knots[:-1])) @ jumps / (math.tau * n[:, None])
    shares = np.add.reduceat(2 * (abs(series) ** 2).sum(axis=1), BAND_EDGES[:-1] - 1)
    return np.append(shares, 1 - shares.sum())


def _sharpest_bend(half: Half) -> float:
    """Return the greatest angle between two tangents of a half that are `_BEND_WIDTH` apart."""
    starts = np.concatenate([half.knots, half.knots - _BEND_WIDTH]) + 1e-9
    chord = lengths(half.tangent(starts + _BEND_WIDTH) - half.tangent(starts)).max()
    return 2 * math.asin(min(1.0, chord / 2))


def first_polygon(loop: AnyLoop, segments: int) -> tuple[NullSteps, Radiation]:
    """Return the polygon with which a loop's life begins, and the radiation of the loop itself.

    The polygon's own radiation can later be judged against the loop's.
    """
    piece = piece_of(loop)
    velocity_to_rest(piece)  # This refuses a loop that has no rest frame.
    power = radiation_of(piece, 2 * RTOL, PATIENCE)
    if not math.isfinite(power.gamma):
        raise InputError(f"This loop cannot be evolved. {power.note} Give a loop whose Γ is finite.")
    with warnings.catch_warnings(action="ignore", category=CosmicLoopsWarning):
        # `at_rest` warns if it has to return a fine polygon, but a polygon serves just as well here.
        at_rest = loop.at_rest()
    # If a cusp of a symmetric loop falls in the middle of two chords, they are parallel and Γ is infinite.
    for count in range(segments, segments - _TRIES, -1):
        steps = null_steps_of(at_rest.to_polygon(count), segments)
        rough = radiation_of(piece_of(steps.polygon()), MOST_RTOL, PATIENCE)
        if math.isfinite(rough.gamma):
            return steps, power
    raise InputError(f"With {segments} segments, this loop's polygon has an infinite Γ. Give more segments.")
