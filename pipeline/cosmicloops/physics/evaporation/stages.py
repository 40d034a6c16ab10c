"""The defaults and limits of the settings of `evaporate`, and the points at which its results are recorded.

A loop's *life* is its evolution as it evaporates. A *stage* of a life is labelled by the share of the rest
mass that has been lost, and the *end* is the last stage.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_number, whole_number_in

DEFAULT_END = 0.7
LAST_END = 0.99  # the greatest end that is allowed
LIFE_CUTOFF = 0.02  # the default cutoff for crossings during a life
FEWEST_SEGMENTS = 16
DEFAULT_SEGMENTS = 200
MOST_SEGMENTS = 1000
_USUAL_SECONDS = 10  # A life with the default settings takes about this long on one core.

# The stages and the bands are part of the store format.
STAGE_STEP = 0.05
# A loop's *wiggles* are the shares of its mean square tangent that lie in bands of harmonics. Each edge is
# the lowest harmonic in a band, and the last band has no upper end.
BAND_EDGES = 2 ** np.arange(8)


def stages_up_to(end: float) -> np.ndarray:
    """Return the share of the mass that has gone at each stage of a life, from 0 to `end` inclusive."""
    # The 1e-9 keeps a rounding error from listing `end` twice.
    earlier_stages = np.arange(0, end - 1e-9, STAGE_STEP)
    return np.append(np.round(earlier_stages, 9), end)


def checked_end(to: ArrayLike) -> float:
    end = finite_number("to", to)
    if not 0 < end <= LAST_END:
        raise InputError(
            f"to is {end:g}; give the share of the mass that is to go, above 0 and up to {LAST_END}."
        )
    return end


def checked_segments(segments: object, to: float) -> int:
    """Return `segments` as an integer, or raise `InputError` if it is out of range.

    If there are too many segments, the error estimates how long it would take to reach the stage `to`.
    """
    # Above 1e100 the estimate could overflow, so such a number gets the ordinary error at the end.
    if isinstance(segments, int | float | np.integer) and MOST_SEGMENTS < segments < 1e100:
        # The number of time steps is roughly proportional to −ln(the mass that remains).
        relative_depth = math.log1p(-to) / math.log1p(-DEFAULT_END)
        seconds = _USUAL_SECONDS * relative_depth * (float(segments) / DEFAULT_SEGMENTS) ** 3
        hours_to_two_figures = float(f"{seconds / 3600:.2g}")
        hours = max(1, int(hours_to_two_figures))
        unit = "hours" if hours > 1 else "hour"
        raise InputError(
            f"A life with {segments:,.0f} segments would take about {hours:,} {unit}, as the cost grows as "
            f"their cube. Give at most {MOST_SEGMENTS:,}; {DEFAULT_SEGMENTS} are enough for most loops."
        )
    return whole_number_in("segments", segments, FEWEST_SEGMENTS, MOST_SEGMENTS)
