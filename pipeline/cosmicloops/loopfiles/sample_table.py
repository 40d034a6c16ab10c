"""A table of samples of a′ and b′, or of positions and velocities, as numpy or a spreadsheet writes it."""

import math
import warnings

import numpy as np

from cosmicloops.loopfiles.snapshot import loop_of_snapshot
from cosmicloops.loops.fourier import TOLERANCE
from cosmicloops.loops.polygon import Polygon
from cosmicloops.loops.restore.samples import is_one_period
from cosmicloops.loops.smooth import Loop
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.table.columns import Table
from cosmicloops.support.table.headings import Column, Layout
from cosmicloops.support.table.reader import explaining, table_of_array

_FAR_FROM_UNIT = 0.05  # Vectors whose length is this far from 1 are not rounded tangents.
_ADVICE = (
    "Give one row a sample, and six columns: a′x a′y a′z b′x b′y b′z, or x y z vx vy vz under that header."
)
_AXES = {"x": "[x1]", "y": "[y2]", "z": "[z3]"}
_PRIME = "(?:'|prime|p)?"
_OF_U = dict.fromkeys(("u", "v", "du", "dv", "sigma", "dsigma"), 1.0)  # as in a′(u) or da/du
_ANGLES = dict.fromkeys(("deg", "degree", "degrees"), math.pi / 180)
_U = Column("u", "v|uv|u=v|u/v|s|sigma", "length", _ANGLES, is_optional=True)


def _is_index_or_u(column: np.ndarray) -> bool:
    return is_one_period(column) or _rises_evenly(column)


_TANGENTS = (
    Column(half + axis, f"d?{half}{_PRIME}{spelling}{_PRIME}", units=_OF_U)
    for half in "ab"
    for axis, spelling in _AXES.items()
)
_POSITIONS = (Column(axis, f"(?:r|x|pos){spelling}", "length") for axis, spelling in _AXES.items())
_VELOCITIES = (
    Column(f"v{axis}", f"(?:v|vel){spelling}", units={"c": 1.0}) for axis, spelling in _AXES.items()
)
SAMPLES = Layout((*_TANGENTS, _U), is_index=_is_index_or_u)
SNAPSHOT = Layout((*_POSITIONS, *_VELOCITIES), needs_header=True, is_index=_is_index_or_u)


def samples_in(array: np.ndarray) -> Table:
    if array.ndim != 2 or array.shape[1] < 6 or not len(array):
        raise InputError(
            f"It holds an array of shape {array.shape}. {_ADVICE} "
            "For a polygon, use numpy.savez with the names steps_a and steps_b."
        )
    if len(array) == 6 and not np.allclose(np.linalg.norm(array[:, -3:], axis=1), 1, atol=_FAR_FROM_UNIT):
        raise InputError(
            f"It holds an array of shape {array.shape}, which you may need to transpose. {_ADVICE}"
        )
    with explaining(_ADVICE):
        return table_of_array(array, SAMPLES)


def loop_of_samples(table: Table) -> Loop | Polygon:
    """Make the loop of a table that has the layout `SAMPLES` or `SNAPSHOT`."""
    values = np.column_stack([table.columns[column.name] for column in table.layout.required])
    first, second = values[:, :3], values[:, 3:]
    if table.layout is SNAPSHOT:
        return loop_of_snapshot(first, second)
    named_u = table.columns.get("u", np.empty(0))
    u = next(filter(is_one_period, [*table.leading, named_u]), None)
    try:
        return Loop.from_samples(first, second, u, scale=_scale(named_u, values))
    except InputError as error:
        if not np.abs(np.linalg.norm([first, second], axis=-1) - 1).max(initial=0) > _FAR_FROM_UNIT:
            raise
        raise InputError(
            f"{error} If these are positions and velocities, save them as text under the header "
            "x y z vx vy vz."
        ) from None


def _rises_evenly(column: np.ndarray) -> bool:
    steps = np.diff(column)
    return not len(steps) or bool(steps.min() > 0 and np.ptp(steps) < 0.01 * steps.mean() + 2e-5)


def _scale(u: np.ndarray, values: np.ndarray) -> float:
    """A named u that does not cover 2π is in the user's own unit of length."""
    if len(u) < 3 or not _rises_evenly(u) or is_one_period(u - u[0]):
        return 1.0
    repeats = np.abs(values[-1] - values[0]).max() < TOLERANCE
    length = float((u[-1] - u[0]) * (1 if repeats else len(u) / (len(u) - 1)))
    if u[1] - u[0] == 1 or math.isclose(length, 360, rel_tol=1e-4):
        warnings.warn(
            f"The column of u gives this loop a physical length of {length:g}. If it is only an index, or is "
            "in degrees, rename it. That changes nothing but the loop's scale.",
            CosmicLoopsWarning,
            stacklevel=6,
        )
    return length / math.tau
