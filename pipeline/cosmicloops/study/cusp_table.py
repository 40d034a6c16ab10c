"""The rows of a table of cusps, with one row for each cusp of a loop."""

import math

from cosmicloops.loops.interface import AnyLoop
from cosmicloops.physics.cusps import cusps_of

CUSP_COLUMNS = (
    "cusp",
    "t",
    "sigma",
    *(f"direction_{axis}" for axis in "xyz"),
    "a_curvature",
    "b_curvature",
    "sharpness",
    "cusps_complete",
)
# These columns describe a cusp's burst. If a user's own quantity has one of these names, a table gives the
# user's value in that column.
BURST_COLUMNS = ("strength", "beam_width")


def cusp_rows(loop: AnyLoop, unit: float = 1.0) -> list[dict[str, float]]:
    """Return a row for each cusp of a loop.

    Lengths and times are multiplied by `unit`, and curvatures are divided by it, to convert them from units
    of σ to the units of the table.
    """
    cusps = cusps_of(loop)
    rows = []
    for number, cusp in enumerate(cusps):
        curvatures = cusp.a_curvature / unit, cusp.b_curvature / unit
        # The sharpness is a pure number, which is 1 if both halves curve like circles of the loop's length.
        sharpness = math.sqrt(cusp.a_curvature * cusp.b_curvature) * loop.length / math.tau
        values = (  # in the order of `CUSP_COLUMNS`, and then of `BURST_COLUMNS`
            number,
            cusp.t * unit,
            cusp.sigma * unit,
            *cusp.direction,
            *curvatures,
            sharpness,
            cusps.complete,  # whether the list of cusps is proved to be complete
            cusp.strength,
            cusp.beam_width,
        )
        rows.append(dict(zip((*CUSP_COLUMNS, *BURST_COLUMNS), values, strict=True)))
    return rows
