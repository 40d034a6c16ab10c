"""Checking a background's dataset, and taking its ensembles one at a time."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from cosmicloops.study.parameters import Point
from cosmicloops.study.scan_selection import parameter_option
from cosmicloops.study.variables import POINT
from cosmicloops.support.display import as_options, at_command_line
from cosmicloops.support.errors import InputError

# The attributes that a picture or a summary repeats.
ASSUMPTIONS = ("source", "weighting", "evolution", "approximation", "density", "cosmology", "strings")


def checked_background(omega: object) -> xr.Dataset:
    """The dataset that the user gave, with `gmu` and `frequency` as its last two dimensions."""
    if not (
        isinstance(omega, xr.Dataset)
        and {"h2_omega", "h2_omega_usual", "gmu", "frequency"} <= {*omega.variables}
        and "software" in omega.attrs
        and omega.h2_omega.size
    ):
        raise InputError("Give the dataset that background returns, or a selection from it.")
    spread = omega.drop_dims("group", errors="ignore").compute()  # It may have been opened lazily.
    spread = spread.expand_dims([name for name in ("gmu", "frequency") if name not in omega.dims])
    return spread.transpose(..., "gmu", "frequency")


def each_background(omega: xr.Dataset) -> Iterator[tuple[Point, xr.Dataset]]:
    """The labels and the background of each ensemble in turn."""
    dims = omega.h2_omega.dims[:-2]
    for index in np.ndindex(omega.h2_omega.shape[:-2]):
        one = omega.isel(dict(zip(dims, index, strict=True)))
        yield {str(name): each.item() for name, each in one.coords.items() if not each.ndim}, one


def only_background(omega: xr.Dataset) -> tuple[Point, xr.Dataset]:
    if several := [name for name in omega.h2_omega.dims[:-2] if omega.sizes[name] > 1]:
        first = {str(name): omega[name].values[0].item() for name in several}
        if at_command_line.get():
            mend = " ".join(
                f"--{name} {each}" if name in POINT else parameter_option(name, each)
                for name, each in first.items()
            )
        else:
            mend = f".sel({as_options(**first)})"
        raise InputError(f"These are the backgrounds of several ensembles. Pick one, as with {mend}.")
    return next(each_background(omega))
