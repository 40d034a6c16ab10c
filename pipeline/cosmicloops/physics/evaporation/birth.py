"""The polygon with which a life begins."""

import math
import warnings

from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.lorentz import velocity_to_rest
from cosmicloops.physics.evaporation.null_steps import NullSteps, null_steps_of
from cosmicloops.physics.evaporation.record import PATIENCE, RTOL
from cosmicloops.physics.radiation.power import MOST_RTOL, Radiation, radiation_of
from cosmicloops.support.errors import CosmicLoopsWarning, InputError

_TRIES = 4


def first_polygon(loop: AnyLoop, segments: int) -> tuple[NullSteps, Radiation]:
    """It comes with the radiation of the loop itself, against which its own can be judged."""
    velocity_to_rest(piece := piece_of(loop))
    power = radiation_of(piece, 2 * RTOL, PATIENCE)
    if not math.isfinite(power.gamma):
        raise InputError(f"This loop cannot be evolved. {power.note} Give a loop whose Γ is finite.")
    with warnings.catch_warnings(action="ignore", category=CosmicLoopsWarning):
        at_rest = loop.at_rest()  # It warns if it gives a fine polygon, which serves as well here.
    # If a cusp of a symmetric loop falls in the middle of two chords, they are parallel and Γ is infinite.
    for count in range(segments, segments - _TRIES, -1):
        steps = null_steps_of(at_rest.to_polygon(count), segments)
        if math.isfinite(radiation_of(piece_of(steps.polygon()), MOST_RTOL, PATIENCE).gamma):
            return steps, power
    raise InputError(f"With {segments} segments, this loop's polygon has an infinite Γ. Give more segments.")
