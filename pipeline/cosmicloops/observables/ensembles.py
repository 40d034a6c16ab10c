"""Checking a background's dataset, and taking its ensembles one at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from cosmicloops.config.parameters import Point, describe_point
from cosmicloops.cosmology.assumptions import has_assumptions, with_own_assumptions
from cosmicloops.measures.variables import POINT, Variable
from cosmicloops.study.scan_selection import parameter_option
from cosmicloops.support.display import as_options, at_command_line
from cosmicloops.support.errors import InputError

# A picture or a summary repeats these attributes.
ASSUMPTIONS = ("source", "weighting", "evolution", "approximation", "density", "cosmology", "strings")
GROUPS = 32  # An ensemble is divided into this many independent groups, whose scatter gives its errors.
DEVIATIONS = "h2_omega_deviation"
_GRID = ("gmu", "frequency")
_UNLABELLED = "has no labels"  # This attribute marks a coordinate that only counts 0, 1, 2 and so on.


def checked_background(omega: object, *, with_deviations: bool = False) -> xr.Dataset:
    """Return the user's dataset with labels for each ensemble, and with `gmu` and `frequency` last.

    The deviations are most of its size, so they are dropped unless they are asked for.
    """
    if not (
        isinstance(omega, xr.Dataset)
        and {"h2_omega", "h2_omega_usual", *_GRID} <= {*omega.variables}
        and has_assumptions(omega)
        and omega.h2_omega.size
    ):
        raise InputError("Give the dataset that background returns, or a selection from it.")
    deviations = omega.get(DEVIATIONS)
    dataset = omega.drop_vars(DEVIATIONS, errors="ignore")
    dataset = dataset.drop_dims({*dataset.dims} - {*dataset.h2_omega.dims})
    if with_deviations and deviations is not None and deviations.sizes.get("group") == GROUPS:
        dataset[DEVIATIONS] = deviations
    elif with_deviations and "h2_omega_error" in dataset and "group" not in dataset.dims:
        # The selection has lost some deviations, so the errors that need them are not known.
        dataset[DEVIATIONS] = xr.full_like(dataset.h2_omega, np.nan).expand_dims(group=GROUPS)
    dataset = _unstacked(dataset.compute())  # The dataset may have been opened lazily.
    if any(dataset[name].dims not in ((), (name,)) for name in _GRID):
        raise InputError("gmu and frequency must each be a dimension of its own. Unstack this selection.")
    dataset = dataset.expand_dims([name for name in _GRID if name not in dataset.dims])
    for dim in dataset.h2_omega.dims:
        if dim not in dataset.coords:
            dataset = dataset.assign_coords({dim: (dim, np.arange(dataset.sizes[dim]), {_UNLABELLED: 1})})
    return dataset.transpose(..., *_GRID)


def _unstacked(omega: xr.Dataset) -> xr.Dataset:
    """Return the dataset with plain coordinates in place of any that `stack` made."""
    for dim in list(omega.dims):
        index = omega.indexes.get(dim)
        if isinstance(index, pd.MultiIndex):
            is_of_grid = any(name in _GRID for name in index.names)
            omega = omega.unstack([dim]) if is_of_grid else omega.reset_index(dim)
    # Selecting one place of a stacked dimension leaves a tuple as its label, which repeats the other labels.
    tuples = [name for name, each in omega.coords.items() if not each.ndim and isinstance(each.item(), tuple)]
    return omega.drop_vars(tuples)


def each_background(omega: xr.Dataset) -> Iterator[tuple[Point, xr.Dataset]]:
    """Yield the labels and the background of each ensemble in turn, with its own assumptions."""
    dims = omega.h2_omega.dims[:-2]
    for index in np.ndindex(omega.h2_omega.shape[:-2]):
        one = with_own_assumptions(omega.isel(dict(zip(dims, index, strict=True))))
        yield labels_of(one), one


def only_background(omega: xr.Dataset) -> tuple[Point, xr.Dataset]:
    """Return the labels and the background of the only ensemble, or raise an error if there are several."""
    several = [name for name in omega.h2_omega.dims[:-2] if omega.sizes[name] > 1]
    if several:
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
    """Return the size of an ensemble's sample, or None if it is not a sample.

    Joining datasets in xarray may have repeated `n_loops`, or have left NaN in its place.
    """
    count = one.n_loops.max().item() if "n_loops" in one else np.nan
    return None if np.isnan(count) else int(count)


def with_places(caveats: Mapping[str, list[Point]], ensembles: int) -> list[str]:
    """Return the caveats as text. Each begins by naming its ensembles, unless it applies to them all."""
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
    """Return the index of the tension or frequency that is nearest to `wanted`, on a logarithmic scale."""
    return int(abs(np.log(values / wanted)).argmin())


def error_of(variable: Variable) -> Variable:
    """Return the variable that holds the standard error of another."""
    description = f"standard error of {variable.name}, from the sample of loops alone"
    return replace(variable, name=f"{variable.name}_error", description=description)
