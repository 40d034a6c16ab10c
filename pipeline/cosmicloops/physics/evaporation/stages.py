"""The limits of a life's settings, the stages at which it is recorded, and the bands of its wiggles."""

import math

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_number, whole_number_in

USUAL_END = 0.7
LAST_END = 0.99
LIFE_CUTOFF = 0.02
FEWEST_SEGMENTS = 16
USUAL_SEGMENTS = 200
MOST_SEGMENTS = 1000
_USUAL_SECONDS = 10  # for a life with the usual settings, on one core

# The stages and the bands are part of the store format.
STAGE_STEP = 0.05
# The lowest harmonic of each band of the tangents' Fourier series. The last has no upper end.
BAND_EDGES = 2 ** np.arange(8)


def stages_up_to(end: float) -> np.ndarray:
    """The shares of the mass that have gone."""
    return np.append(np.round(np.arange(0, end - 1e-9, STAGE_STEP), 9), end)


def checked_end(to: ArrayLike) -> float:
    if not 0 < (end := finite_number("to", to)) <= LAST_END:
        raise InputError(
            f"to is {end:g}; give the share of the mass that is to go, above 0 and up to {LAST_END}."
        )
    return end


def checked_segments(segments: object, to: float) -> int:
    if isinstance(segments, int | float | np.integer) and MOST_SEGMENTS < segments < 1e100:
        steps = math.log1p(-to) / math.log1p(-USUAL_END)
        seconds = _USUAL_SECONDS * steps * (float(segments) / USUAL_SEGMENTS) ** 3
        hours = max(1, int(float(f"{seconds / 3600:.2g}")))
        raise InputError(
            f"A life with {segments:,.0f} segments would take about {hours:,} hour{'s' * (hours > 1)}, as "
            f"the cost grows as their cube. Give at most {MOST_SEGMENTS:,}; {USUAL_SEGMENTS} are enough for "
            f"most loops."
        )
    return whole_number_in("segments", segments, FEWEST_SEGMENTS, MOST_SEGMENTS)
