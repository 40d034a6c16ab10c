"""`Variable`, the declaration of a variable in a sweep's dataset, and the names of the common dimensions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]
SUMMARY_DIMS = ("harmonic", "cutoff")  # the dimensions of a summary variable, such as a mean
LOOP = "loop"
# The final daughters of each batch are stored as one list along this dimension. A position in that list is
# called a *slot*, and the slots after the last daughter are blank.
SLOT = "daughter"
SLOT_AXIS = 2  # At one harmonic, such lists have the axes (cutoff, batch, slot).
DRAWN_FRAME = "as drawn"  # the frame in which the first loop was drawn
REST_FRAME = "at rest"  # each loop's own rest frame


@dataclass(frozen=True)
class Variable:
    """The declaration of one variable of the dataset.

    An entry that has not been computed yet holds the value `blank`, which differs from every valid result.
    The blank is NaN for a float, and 0 for an ordinary integer. An integer that is `masked` has the blank −1,
    which xarray reads as NaN.

    If the variable holds integer codes, `flags` names the codes 0, 1, and so on. If its value would change
    under a Lorentz boost, `frame` names the frame of reference.
    """

    name: str
    dims: tuple[str, ...]
    dtype: str
    description: str
    units: str | None = "1"  # None for a user's quantity, whose units we do not know
    masked: bool = False
    flags: tuple[str, ...] = ()
    frame: str = ""

    @property
    def fill_value(self) -> float | None:
        """Zarr's fill value. xarray reads this value as NaN, so no valid result may equal it."""
        if self.dtype.startswith("f"):
            return np.nan
        return -1 if self.masked else None

    @property
    def blank(self) -> Any:
        """The value that stands for work that is not yet done."""
        if self.fill_value is None:
            return np.zeros((), self.dtype)[()]  # a scalar zero of this dtype
        return self.fill_value

    @property
    def attrs(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {"long_name": self.description}
        if self.units:
            attrs["units"] = self.units
        if self.frame:
            attrs["frame"] = self.frame
        if self.flags:
            attrs |= {"flag_values": list(range(len(self.flags))), "flag_meanings": " ".join(self.flags)}
        return attrs

    @property
    def is_list(self) -> bool:
        """Whether the variable has a value for each daughter, stored in a list for each batch."""
        return SLOT in self.dims

    @property
    def inner_dims(self) -> tuple[str, ...]:
        """The dimensions of a single loop's or daughter's value. They are empty if that value is a scalar."""
        member_axes = [axis for axis, dim in enumerate(self.dims) if dim in (LOOP, SLOT)]
        return self.dims[member_axes[0] + 1 :] if member_axes else ()

    def with_slots(self, values: np.ndarray, slots: int) -> np.ndarray:
        """Return `values`, with each list of daughters padded with blanks or cut to this many slots."""
        if values.shape[SLOT_AXIS] >= slots:
            return values[:, :, :slots]
        widths = [(0, 0)] * values.ndim
        widths[SLOT_AXIS] = (0, slots - values.shape[SLOT_AXIS])
        return np.pad(values, widths, constant_values=self.blank)

    def is_blank(self, values: np.ndarray) -> np.ndarray:
        return np.isnan(values) if self.dtype.startswith("f") else values == self.blank

    def is_impossible(self, values: np.ndarray) -> np.ndarray:
        """Return a mask of the values that are invalid in a finished batch: blanks and unknown codes."""
        is_unknown_code = ((values < 0) | (values >= len(self.flags))) if self.flags else False
        return self.is_blank(values) | is_unknown_code


def column(name: str, description: str, units: str | None = "1", **options: Any) -> Variable:
    """Declare a *column*, which is a value that a quantity gives for one loop.

    The value is a float unless `dtype` is given, and a scalar unless `dims` is given. To store the column, a
    `Population` (populations.py) puts its own dimensions in front of `dims`. An integer column has the blank
    −1, so that 0 can be a valid result.
    """
    dtype = options.pop("dtype", "f8")
    dims = options.pop("dims", ())
    return Variable(name, dims, dtype, description, units, masked=dtype.startswith("i"), **options)
