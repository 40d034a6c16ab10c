"""How a variable of the dataset is declared."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]
POINT = ("harmonic", "cutoff")  # the dimensions of a summary
# The last dimension of a variable that lists each batch's daughters. The slots past them are blank.
SLOT = "daughter"
DRAWN_FRAME, REST_FRAME = (
    "as drawn",
    "at rest",
)  # The first is that of the first loop, and the second a loop's own.


@dataclass(frozen=True)
class Variable:
    """Work not yet done reads as `blank`, which no result equals.

    Floats are blank as NaN. Integers are blank as 0, unless `masked`: then they are stored as −1,
    which xarray reads as NaN. `flags` names the values 0, 1, … of a variable that holds codes.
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
        return np.nan if self.dtype.startswith("f") else -1 if self.masked else None

    @property
    def blank(self) -> Any:
        return np.zeros((), self.dtype)[()] if self.fill_value is None else self.fill_value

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
        return self.dims[-1] == SLOT

    def with_slots(self, values: np.ndarray, slots: int) -> np.ndarray:
        """A list, with blank slots added or dropped."""
        if values.shape[-1] >= slots:
            return values[..., :slots]
        return np.pad(
            values, [*[(0, 0)] * (values.ndim - 1), (0, slots - values.shape[-1])], constant_values=self.blank
        )

    def is_blank(self, values: np.ndarray) -> np.ndarray:
        return np.isnan(values) if self.dtype.startswith("f") else values == self.blank

    def is_impossible(self, values: np.ndarray) -> np.ndarray:
        """Whether finished work could not have left these values."""
        unnamed = (values < 0) | (values >= len(self.flags)) if self.flags else False
        return self.is_blank(values) | unnamed


def means_of(
    values: Iterable[Variable], dims: tuple[str, ...], ending: str = "", of: str = ""
) -> tuple[Variable, ...]:
    """The mean of each, and its standard error, in the same units and frame."""
    return tuple(
        replace(each, name=name, dims=dims, description=description)
        for each in values
        for name, description in [
            (f"mean_{each.name}{ending}", f"mean {each.description}{of}"),
            (f"mean_{each.name}{ending}_error", f"standard error of mean_{each.name}{ending}"),
        ]
    )
