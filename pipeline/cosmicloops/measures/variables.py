"""How a variable of the dataset is declared."""

from dataclasses import dataclass
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]
POINT = ("harmonic", "cutoff")  # the dimensions of a summary
LOOP = "loop"
# A variable lists each batch's daughters along this dimension. The slots after the last daughter are blank.
SLOT = "daughter"
SLOT_AXIS = 2  # The arrays of one harmonic have the axes cutoff, batch and slot, in that order.
DRAWN_FRAME = "as drawn"  # the frame in which the first loop was drawn
REST_FRAME = "at rest"  # each loop's own rest frame


@dataclass(frozen=True)
class Variable:
    """The declaration of one variable of the dataset.

    Work that is not yet done reads as `blank`, which no result equals. The blank of a float is NaN. The blank
    of an integer is 0, or −1 if the variable is `masked`, and xarray reads that −1 as NaN.

    `flags` names the values 0, 1, … of a variable that holds codes.
    `frame` is given for a quantity that a boost would change.
    """

    name: str
    dims: tuple[str, ...]
    dtype: str
    description: str
    units: str | None = "1"  # None if only the user knows them
    masked: bool = False
    flags: tuple[str, ...] = ()
    frame: str = ""

    @property
    def fill_value(self) -> float | None:
        """Zarr's fill value. xarray would turn any real value that equals it into NaN."""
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
        """Whether the variable lists the daughters of each batch."""
        return SLOT in self.dims

    @property
    def inner_dims(self) -> tuple[str, ...]:
        """The dimensions of one loop's or one daughter's value, if that is an array."""
        members = [place for place, dim in enumerate(self.dims) if dim in (LOOP, SLOT)]
        return self.dims[members[0] + 1 :] if members else ()

    def with_slots(self, values: np.ndarray, slots: int) -> np.ndarray:
        """Return some batches of a list of daughters, padded with blanks or cut to have this many slots."""
        if values.shape[SLOT_AXIS] >= slots:
            return values[:, :, :slots]
        widths = [(0, 0)] * values.ndim
        widths[SLOT_AXIS] = (0, slots - values.shape[SLOT_AXIS])
        return np.pad(values, widths, constant_values=self.blank)

    def is_blank(self, values: np.ndarray) -> np.ndarray:
        return np.isnan(values) if self.dtype.startswith("f") else values == self.blank

    def is_impossible(self, values: np.ndarray) -> np.ndarray:
        """Return which values finished work could not have left: blanks, and codes that have no name."""
        unnamed = (values < 0) | (values >= len(self.flags)) if self.flags else False
        return self.is_blank(values) | unnamed


def column(name: str, description: str, units: str | None = "1", **options: Any) -> Variable:
    """Declare a value of one loop. It is a float unless a `dtype` is given, and an array if `dims` are.

    A population puts its own dimensions in front. An integer's blank is −1, so that 0 is free for results.
    """
    dtype = options.pop("dtype", "f8")
    dims = options.pop("dims", ())
    return Variable(name, dims, dtype, description, units, masked=dtype.startswith("i"), **options)
