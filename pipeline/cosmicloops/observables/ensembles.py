"""Validating the dataset that `background` returns, and iterating over its ensembles.

An *ensemble* is one choice of index along each dimension other than `gmu` and `frequency`, such as one
harmonic and cutoff of a sweep. Its *labels* are the values of those coordinates, in a dict of the type
`Point`. If the loops are a random sample, the dataset also has *deviations*, which are the contributions of
independent groups of loops to the standard error (see `backgrounds/estimates.py`).
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from cosmicloops.config.parameters import Point, describe_point
from cosmicloops.cosmology.assumptions import has_assumptions, with_own_assumptions
from cosmicloops.measures.variables import SUMMARY_DIMS, Variable
from cosmicloops.study.scan_selection import parameter_option
from cosmicloops.support.display import as_options, at_command_line
from cosmicloops.support.errors import InputError

# These attributes state the assumptions, and are shown in pictures and summaries.
ASSUMPTIONS = ("source", "weighting", "evolution", "approximation", "density", "cosmology", "strings")
GROUPS = 32  # An ensemble is divided into this many independent groups, whose scatter gives its errors.
DEVIATIONS = "h2_omega_deviation"
_GRID = ("gmu", "frequency")  # the last two dimensions of `h2_omega`, after those of the ensembles
# This attribute marks a coordinate 0, 1, 2, ... that we added to a dimension which had no coordinate.
_UNLABELLED = "has no labels"


def checked_background(omega: object, *, with_deviations: bool = False) -> xr.Dataset:
    """Validate the user's dataset, and return it in a standard form.

    In that form every dimension of `h2_omega` has a coordinate, and `gmu` and `frequency` are the last two
    dimensions. The deviations take most of the memory, so they are dropped unless `with_deviations` is true.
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
    unused_dims = {*dataset.dims} - {*dataset.h2_omega.dims}
    dataset = dataset.drop_dims(unused_dims)
    if with_deviations and deviations is not None and deviations.sizes.get("group") == GROUPS:
        dataset[DEVIATIONS] = deviations
    elif with_deviations and "h2_omega_error" in dataset and "group" not in dataset.dims:
        # The user's selection has dropped some deviations, so use NaN to make any derived errors NaN too.
        dataset[DEVIATIONS] = xr.full_like(dataset.h2_omega, np.nan).expand_dims(group=GROUPS)
    dataset = _unstacked(dataset.compute())  # The dataset may have been opened lazily.
    if any(dataset[name].dims not in ((), (name,)) for name in _GRID):
        raise InputError("gmu and frequency must each be a dimension of its own. Unstack this selection.")
    dataset = dataset.expand_dims([name for name in _GRID if name not in dataset.dims])
    for dim in dataset.h2_omega.dims:
        if dim not in dataset.coords:
            positions = np.arange(dataset.sizes[dim])
            attrs = {_UNLABELLED: 1}
            dataset = dataset.assign_coords({dim: (dim, positions, attrs)})
    return dataset.transpose(..., *_GRID)


def _unstacked(omega: xr.Dataset) -> xr.Dataset:
    """Replace each MultiIndex that `Dataset.stack` made with ordinary coordinates."""
    for dim in list(omega.dims):
        index = omega.indexes.get(dim)
        if isinstance(index, pd.MultiIndex):
            is_of_grid = any(name in _GRID for name in index.names)
            omega = omega.unstack([dim]) if is_of_grid else omega.reset_index(dim)
    # Selecting one element of a stacked dimension leaves a tuple as a coordinate. Drop the tuple, as the
    # other coordinates have the same values.
    tuples = [name for name, each in omega.coords.items() if not each.ndim and isinstance(each.item(), tuple)]
    return omega.drop_vars(tuples)


def each_background(omega: xr.Dataset) -> Iterator[tuple[Point, xr.Dataset]]:
    """Yield the labels and the dataset of each ensemble, with that ensemble's assumptions as attributes."""
    dims = omega.h2_omega.dims[:-2]  # all but gmu and frequency
    for index in np.ndindex(omega.h2_omega.shape[:-2]):
        selection = dict(zip(dims, index, strict=True))
        ensemble = with_own_assumptions(omega.isel(selection))
        yield labels_of(ensemble), ensemble


def only_background(omega: xr.Dataset) -> tuple[Point, xr.Dataset]:
    """Return the labels and the background of the only ensemble, or raise an error if there are several."""
    varying_dims = [name for name in omega.h2_omega.dims[:-2] if omega.sizes[name] > 1]
    if varying_dims:
        first_labels = {str(name): omega[name].values.tolist()[0] for name in varying_dims}
        if at_command_line.get():
            example = " ".join(
                f"--{name} {each}" if name in SUMMARY_DIMS else parameter_option(name, each)
                for name, each in first_labels.items()
            )
        elif any(_UNLABELLED in omega[name].attrs for name in varying_dims):
            first_positions = dict.fromkeys(first_labels, 0)
            example = f".isel({as_options(**first_positions)})"
        else:
            example = f".sel({as_options(**first_labels)})"
        raise InputError(f"These are the backgrounds of several ensembles. Pick one, as with {example}.")
    return next(each_background(omega))


def sample_size_of(ensemble: xr.Dataset) -> int | None:
    """Return the number of loops in an ensemble's sample, or None if the ensemble is not a sample.

    If the user joined datasets with xarray, `n_loops` may have been broadcast to an array or filled with NaN.
    """
    count = ensemble.n_loops.max().item() if "n_loops" in ensemble else np.nan
    return None if np.isnan(count) else int(count)


def prefix_with_ensembles(caveats: Mapping[str, list[Point]], ensemble_count: int) -> list[str]:
    """Return the warnings, each prefixed with the ensembles that it applies to, unless it applies to all.

    `caveats` maps each warning to the labels of those ensembles, and `ensemble_count` is the total number of
    ensembles.
    """
    texts = []
    for caveat, points in caveats.items():
        more = f" and at {len(points) - 1:,} more points" if len(points) > 1 else ""
        prefix = "" if len(points) == ensemble_count else f"At {describe_point(points[0])}{more}: "
        texts.append(prefix + caveat)
    return texts


def labels_of(ensemble: xr.Dataset) -> Point:
    """Return the labels of one ensemble, which are its coordinates that have no dimension."""
    return {str(name): each.item() for name, each in ensemble.coords.items() if not each.ndim}


def notes_of(ensemble: xr.Dataset) -> list[str]:
    """Return one ensemble's assumptions and warnings, to be printed below a picture."""
    return [ensemble.attrs[name] for name in (*ASSUMPTIONS, "caveats") if ensemble.attrs.get(name)]


def nearest_index(values: np.ndarray, wanted: float) -> int:
    """Return the index of the tension or frequency that is nearest to `wanted`, on a logarithmic scale."""
    return int(abs(np.log(values / wanted)).argmin())


def error_of(variable: Variable) -> Variable:
    """Return the variable that holds the standard error of another."""
    description = f"standard error of {variable.name}, from the sample of loops alone"
    return replace(variable, name=f"{variable.name}_error", description=description)
