"""Checking a background's dataset, and taking its ensembles one at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from cosmicloops.config.parameters import Point, describe_point
from cosmicloops.cosmology.assumptions import RECORD, with_own_assumptions, with_plain_record
from cosmicloops.measures.variables import POINT, Variable
from cosmicloops.study.scan_selection import parameter_option
from cosmicloops.support.display import as_options, at_command_line
from cosmicloops.support.errors import InputError

# The attributes that a picture or a summary repeats.
ASSUMPTIONS = ("source", "weighting", "evolution", "approximation", "density", "cosmology", "strings")
GROUPS = 32  # into which an ensemble is divided, for its errors
DEVIATIONS = "h2_omega_deviation"
_GRID = ("gmu", "frequency")
_UNLABELLED = "has no labels"  # an attribute of a coordinate that only counts places


def checked_background(omega: object, *, with_deviations: bool = False) -> xr.Dataset:
    """Return the user's dataset with labels for each ensemble, and with `gmu` and `frequency` last.

    The deviations are most of its size, so they are dropped unless they are asked for.
    """
    if not (
        isinstance(omega, xr.Dataset)
        and {"h2_omega", "h2_omega_usual", *_GRID} <= {*omega.variables}
        and ("software" in omega.attrs or RECORD in omega.coords)
        and omega.h2_omega.size
    ):
        raise InputError("Give the dataset that background returns, or a selection from it.")
    spread = with_plain_record(omega)
    deviations = spread.get(DEVIATIONS)
    spread = spread.drop_vars(DEVIATIONS, errors="ignore")
    spread = spread.drop_dims({*spread.dims} - {*spread.h2_omega.dims})
    if with_deviations and deviations is not None and deviations.sizes.get("group") == GROUPS:
        spread[DEVIATIONS] = deviations
    elif with_deviations and "h2_omega_error" in spread and "group" not in spread.dims:
        # The selection has lost some deviations, so the errors that need them are not known.
        spread[DEVIATIONS] = xr.full_like(spread.h2_omega, np.nan).expand_dims(group=GROUPS)
    spread = _unstacked(spread.compute())  # It may have been opened lazily.
    if any(spread[name].dims not in ((), (name,)) for name in _GRID):
        raise InputError("gmu and frequency must each be a dimension of its own. Unstack this selection.")
    spread = spread.expand_dims([name for name in _GRID if name not in spread.dims])
    for dim in spread.h2_omega.dims:
        if dim not in spread.coords:
            spread = spread.assign_coords({dim: (dim, np.arange(spread.sizes[dim]), {_UNLABELLED: 1})})
    return spread.transpose(..., *_GRID)


def _unstacked(omega: xr.Dataset) -> xr.Dataset:
    """Return the dataset with plain coordinates in place of any that `stack` made."""
    for dim in list(omega.dims):
        index = omega.indexes.get(dim)
        if isinstance(index, pd.MultiIndex):
            omega = omega.unstack([dim]) if {*index.names} & {*_GRID} else omega.reset_index(dim)
    # One place of a stacked dimension leaves a tuple, which repeats the other labels.
    tuples = [name for name, each in omega.coords.items() if not each.ndim and isinstance(each.item(), tuple)]
    return omega.drop_vars(tuples)


def each_background(omega: xr.Dataset) -> Iterator[tuple[Point, xr.Dataset]]:
    """Yield the labels and the background of each ensemble in turn, with its own assumptions."""
    dims = omega.h2_omega.dims[:-2]
    for index in np.ndindex(omega.h2_omega.shape[:-2]):
        one = with_own_assumptions(omega.isel(dict(zip(dims, index, strict=True))))
        yield labels_of(one), one


def only_background(omega: xr.Dataset) -> tuple[Point, xr.Dataset]:
    if several := [name for name in omega.h2_omega.dims[:-2] if omega.sizes[name] > 1]:
        first = {str(name): omega[name].values.tolist()[0] for name in several}
        if at_command_line.get():
            mend = " ".join(
                f"--{name} {each}" if name in POINT else parameter_option(name, each)
                for name, each in first.items()
            )
        elif any(_UNLABELLED in omega[name].attrs for name in several):
            mend = f".isel({as_options(**dict.fromkeys(first, 0))})"
        else:
            mend = f".sel({as_options(**first)})"
        raise InputError(f"These are the backgrounds of several ensembles. Pick one, as with {mend}.")
    return next(each_background(omega))


def loops_in(one: xr.Dataset) -> int | None:
    """Return the size of an ensemble's sample, if it has one. A join may have repeated it, or left a gap."""
    count = one.n_loops.max().item() if "n_loops" in one else np.nan
    return None if np.isnan(count) else int(count)


def with_places(caveats: Mapping[str, list[Point]], ensembles: int) -> list[str]:
    """Return each caveat with the ensembles that it is about, unless it is about them all."""
    texts = []
    for caveat, points in caveats.items():
        more = f" and at {len(points) - 1:,} more points" if len(points) > 1 else ""
        place = "" if len(points) == ensembles else f"At {describe_point(points[0])}{more}: "
        texts.append(place + caveat)
    return texts


def labels_of(one: xr.Dataset) -> Point:
    """Return the labels of one ensemble, which are its coordinates that have no dimension."""
    return {str(name): each.item() for name, each in one.coords.items() if not each.ndim}


def notes_of(one: xr.Dataset) -> list[str]:
    """Return the assumptions and the caveats that one ensemble has, for the foot of a picture."""
    return [one.attrs[name] for name in (*ASSUMPTIONS, "caveats") if one.attrs.get(name)]


def nearest_place(values: np.ndarray, wanted: float) -> int:
    """Return the place of the tension or frequency that is nearest to another, by their ratio."""
    return int(abs(np.log(values / wanted)).argmin())


def error_of(variable: Variable) -> Variable:
    """Return the variable that holds the standard error of another."""
    description = f"standard error of {variable.name}, from the sample of loops alone"
    return replace(variable, name=f"{variable.name}_error", description=description)
