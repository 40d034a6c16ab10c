"""Building a loop from a table of samples.

The table has one of two layouts. `SAMPLES` holds the unit tangents a′ and b′. `SNAPSHOT` holds the positions
and the velocities of points on the string at one moment.
"""

import math
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cosmicloops.loops.fourier import EXACT, TOLERANCE, lengths
from cosmicloops.loops.polygon import Polygon, polygon_loop
from cosmicloops.loops.restore.samples import is_one_period
from cosmicloops.loops.smooth import Loop
from cosmicloops.loops.steps import repeats_first_row
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.number_checks import finite_array
from cosmicloops.support.table.columns import Table
from cosmicloops.support.table.headings import Column, Layout
from cosmicloops.support.table.reader import explaining, table_of_array

# A harmonic of the positions is treated as noise if it is smaller than both of these limits.
_NOISE_FLOOR = 5  # as a multiple of the median size of the highest quarter of the harmonics
_MAX_RELATIVE_NOISE = 1e-5  # as a fraction of the size of the largest harmonic
_MAX_SPEED = 1.01  # This exceeds 1 because rounding can put the speed at a cusp a little above 1.

# The steps of a column count as equal if they vary by less than this fraction of their mean, plus this margin
# for rounded numbers.
_STEP_RELATIVE_TOLERANCE = 0.01
_STEP_ABSOLUTE_TOLERANCE = 2e-5

_SAMPLE_COLUMNS = 6  # the three components of a′, and then those of b′
# If the length of a vector differs from 1 by more than this, the vector cannot be a rounded unit tangent.
_FAR_FROM_UNIT = 0.05
_ADVICE = (
    "Give one row a sample, and six columns: a′x a′y a′z b′x b′y b′z, or x y z vx vy vz under that header."
)
# These regular expressions match the ways in which a heading may write an axis and a prime. An axis may be
# given by its letter or by its number.
_AXES = {"x": "[x1]", "y": "[y2]", "z": "[z3]"}
_PRIME = "(?:'|prime|p)?"
# In a heading such as a′(u) or da/du, the table reader mistakes u or du for a unit, like the m in x(m) or
# x/m. So these variables are listed as units of size 1.
_VARIABLES_AS_UNITS = dict.fromkeys(("u", "v", "du", "dv", "sigma", "dsigma"), 1.0)
_ANGLE_UNITS = dict.fromkeys(("deg", "degree", "degrees"), math.pi / 180)
# This column holds the argument u at which each row samples a′(u) and b′(u).
_U_COLUMN = Column("u", spellings="v|uv|u=v|u/v|s|sigma", kind="length", units=_ANGLE_UNITS, is_optional=True)


def loop_of_snapshot(positions: np.ndarray, velocities: np.ndarray) -> Loop | Polygon:
    """Build a loop from the positions and velocities of its string at one moment.

    Two kinds of data are accepted. Points that are evenly spaced in σ give a smooth loop. The corners of a
    polygon, each with the velocity of the side that begins there, give a polygon.

    Any other data are refused, because the velocities would have to be interpolated between the points. Near
    a cusp or a kink, a small error in the velocity causes a large error in the energy.
    """
    positions = finite_array("x, y, z", positions)
    velocities = finite_array("vx, vy, vz", velocities)
    if len(positions) > 1 and repeats_first_row(positions):
        positions = positions[:-1]
        velocities = velocities[:-1]
    if len(positions) < 3 or not np.ptp(positions, axis=0).any():
        raise InputError("There are fewer than three points. Give one row for each point round the loop.")
    speed = lengths(velocities).max()
    if speed > _MAX_SPEED:
        raise InputError(f"The string moves at a speed of {speed:.3g}. Give velocities in units of c.")
    with suppress(InputError):  # Points that do not fit a smooth loop may still fit a polygon.
        return _smooth_loop(positions, velocities)
    polygon = _polygon(positions, velocities)
    if polygon:
        return polygon
    raise InputError(
        f"These positions and velocities do not fit a string to within {TOLERANCE:g}. For a smooth loop, "
        "give points that are evenly spaced in σ, to six decimals or more. For one with kinks, give every "
        "corner, with the velocity of the side that begins there."
    )


def _smooth_loop(positions: np.ndarray, velocities: np.ndarray) -> Loop:
    """Build a smooth loop from points evenly spaced in σ. Its scale follows from |∂r/∂σ|² + |∂r/∂t|² = 1."""
    spectrum = np.fft.rfft(positions - positions.mean(axis=0), axis=0)
    sizes = np.linalg.norm(spectrum, axis=1)
    # Remove the harmonics that are only noise, as differentiating would magnify the high ones.
    last_quarter = sizes[3 * len(sizes) // 4 :]
    floor = min(_NOISE_FLOOR * np.median(last_quarter), _MAX_RELATIVE_NOISE * sizes.max())
    spectrum[sizes <= floor] = 0
    harmonics = np.arange(len(spectrum))[:, None]
    derivatives = np.fft.irfft(spectrum * 1j * harmonics, n=len(positions), axis=0)
    with np.errstate(all="ignore"):
        # Solve |derivative / scale|² + |velocity|² = 1, summed over all the points.
        scale = np.sqrt((derivatives**2).sum() / (len(positions) - (velocities**2).sum()))
        tangents = derivatives / scale
        a_prime = tangents - velocities
        b_prime = tangents + velocities
        return Loop.from_samples(a_prime, b_prime, scale=scale)


def _polygon(positions: np.ndarray, velocities: np.ndarray) -> Polygon | None:
    """Build a polygon from its corners and the velocities of its sides, or return None if those are invalid.

    Each side of a string must move at right angles to itself, and more slowly than light.
    """
    sides = np.roll(positions, -1, axis=0) - positions
    has_length = lengths(sides) > 0
    sides = sides[has_length]
    velocities = velocities[has_length]
    side_lengths = lengths(sides)
    speed_along = (velocities * sides).sum(axis=1) / side_lengths
    velocity_across = velocities - sides * (speed_along / side_lengths)[:, None]
    # The speed along each side should be zero, so its root mean square measures the error of the data.
    error = float(np.sqrt(np.average(speed_along**2, weights=side_lengths)))
    if error > TOLERANCE or lengths(velocity_across).max() >= 1:
        return None
    # A side spans a range of σ that is its length times its Lorentz factor. Over that range, the steps of a
    # and b are (∂r/∂σ − ∂r/∂t) Δσ and (∂r/∂σ + ∂r/∂t) Δσ.
    sigma_spans = side_lengths / np.sqrt(1 - lengths(velocity_across) ** 2)
    motion = velocity_across * sigma_spans[:, None]
    polygon = polygon_loop(sides - motion, sides + motion)
    if error > EXACT:
        # `rounding` estimates the greatest error of a tangent, which is several times the root-mean-square
        # error.
        return replace(polygon, rounding=max(polygon.rounding, 8 * error))
    return polygon


def _is_index_or_u(column: np.ndarray) -> bool:
    """Return whether an unnamed column may be a count of the rows, or the values of u."""
    return is_one_period(column) or _rises_evenly(column)


_TANGENTS = (
    Column(half + axis, spellings=f"d?{half}{_PRIME}{spelling}{_PRIME}", units=_VARIABLES_AS_UNITS)
    for half in "ab"
    for axis, spelling in _AXES.items()
)
_POSITIONS = (
    Column(axis, spellings=f"(?:r|x|pos){spelling}", kind="length") for axis, spelling in _AXES.items()
)
_VELOCITIES = (
    Column(f"v{axis}", spellings=f"(?:v|vel){spelling}", units={"c": 1.0}) for axis, spelling in _AXES.items()
)
SAMPLES = Layout((*_TANGENTS, _U_COLUMN), is_index=_is_index_or_u)
SNAPSHOT = Layout((*_POSITIONS, *_VELOCITIES), needs_header=True, is_index=_is_index_or_u)


def samples_in(array: np.ndarray) -> Table:
    """Interpret a numpy array, which has no column names, as a table of samples of a′ and b′."""
    if array.ndim != 2 or array.shape[1] < _SAMPLE_COLUMNS or not len(array):
        raise InputError(
            f"It holds an array of shape {array.shape}. {_ADVICE} "
            "For a polygon, use numpy.savez with the names steps_a and steps_b."
        )
    # An array with six rows is probably transposed, unless its last three columns hold unit vectors b′.
    if len(array) == _SAMPLE_COLUMNS and not _are_near_unit(array[:, -3:]):
        raise InputError(
            f"It holds an array of shape {array.shape}, which you may need to transpose. {_ADVICE}"
        )
    with explaining(_ADVICE):
        return table_of_array(array, SAMPLES)


def _are_near_unit(vectors: np.ndarray) -> bool:
    return np.allclose(np.linalg.norm(vectors, axis=1), 1, atol=_FAR_FROM_UNIT)


def loop_of_samples(table: Table) -> Loop | Polygon:
    """Build a loop from a table that has the layout `SAMPLES` or `SNAPSHOT`."""
    values = np.column_stack([table.columns[column.name] for column in table.layout.required])
    first = values[:, :3]  # a′, or the positions
    second = values[:, 3:]  # b′, or the velocities
    if table.layout is SNAPSHOT:
        return loop_of_snapshot(first, second)
    named_u = table.columns.get("u", np.empty(0))
    # The values of u may be in the column named u, or in any unnamed column that comes before the samples.
    candidates = [*table.leading, named_u]
    u = next((column for column in candidates if is_one_period(column)), None)
    try:
        return Loop.from_samples(first, second, u, scale=_scale_from_u(named_u, values))
    except InputError as error:
        length_errors = np.abs(np.linalg.norm([first, second], axis=-1) - 1)
        may_be_snapshot = length_errors.max(initial=0) > _FAR_FROM_UNIT
        if not may_be_snapshot:
            raise
        raise InputError(
            f"{error} If these are positions and velocities, save them as text under the header "
            "x y z vx vy vz."
        ) from None


def _rises_evenly(column: np.ndarray) -> bool:
    steps = np.diff(column)
    if not len(steps):
        return True
    return bool(
        steps.min() > 0 and np.ptp(steps) < _STEP_RELATIVE_TOLERANCE * steps.mean() + _STEP_ABSOLUTE_TOLERANCE
    )


def _scale_from_u(u: np.ndarray, values: np.ndarray) -> float:
    """Return the loop's `scale`, its physical length divided by 2π, as implied by the column named u.

    If that column rises evenly but does not span 2π, it is taken to be in the user's own unit of length.
    Otherwise the scale is 1. `values` holds the samples, which show whether the last row repeats the first.
    """
    if len(u) < 3 or not _rises_evenly(u) or is_one_period(u - u[0]):
        return 1.0
    repeats_first = np.abs(values[-1] - values[0]).max() < TOLERANCE
    length = float(u[-1] - u[0])
    if not repeats_first:
        length *= len(u) / (len(u) - 1)  # Add the step from the last row back to the first.
    if u[1] - u[0] == 1 or math.isclose(length, 360, rel_tol=1e-4):
        warnings.warn(
            f"The column of u gives this loop a physical length of {length:g}. If it is only an index, or is "
            "in degrees, rename it. That changes nothing but the loop's scale.",
            CosmicLoopsWarning,
            stacklevel=6,  # the caller of `load_loop`
        )
    return length / math.tau
