"""Selecting one point from the dataset of a scan, or iterating over all its points.

A *scan* is a sweep that varies the parameters of its family. A *point* is one combination of their values.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cosmicloops.config.parameters import Point, value_text
from cosmicloops.measures.variables import SUMMARY_DIMS
from cosmicloops.study.dataset_layout import DatasetLayout
from cosmicloops.study.recorded_config import config_of
from cosmicloops.support.display import at_command_line
from cosmicloops.support.errors import InputError
from cosmicloops.support.settings import check_known

_MAX_VALUES_IN_MESSAGE = 12
# Numbers match to this relative tolerance, because a user may have copied them from a report, which prints
# six digits.
_MATCH_RTOL = 1e-5


def one_point(dataset: xr.Dataset, parameters: Mapping[str, Any] | None) -> xr.Dataset:
    """Return the dataset at the point of a scan that has these values of the parameters.

    A parameter may be omitted if the dataset has only one value of it.
    """
    axes = _axes_of(dataset)
    given = dict(parameters or {})
    _check_scanned(given, axes)
    return dataset.isel({name: _index_of_value(name, values, given) for name, values in axes.items()})


def some_points(
    dataset: xr.Dataset, picked: Mapping[str, Any], parameters: Mapping[str, Any] | None
) -> xr.Dataset:
    """Return the part of the dataset at the given values.

    `picked` may give a harmonic and a cutoff, and `parameters` may give values of the scanned parameters.
    Every other dimension is kept in full.
    """
    _check_scanned(parameters or {}, _axes_of(dataset))
    given = {**picked, **(parameters or {})}
    indices = {}
    for name in given:
        values = np.ravel(dataset.coords.get(name, [])).tolist()
        indices[name] = _index_of_value(name, values, given)
    return dataset.isel(indices, missing_dims="ignore")


def in_stored_order(dataset: xr.Dataset, layout: DatasetLayout) -> xr.Dataset:
    """Return the dataset with its loops, daughters and histogram bins put back in their stored order.

    The user may have reordered those dimensions, and callers index them by position.
    """
    reordered = {}
    for coordinate, labels in layout.coordinates.items():
        dim = coordinate.name
        if dim in (*SUMMARY_DIMS, "batch") or dim not in dataset.indexes:
            continue
        actual = dataset[dim].values
        if not np.array_equal(actual, labels) and np.array_equal(np.sort(actual), np.sort(labels)):
            reordered[dim] = labels
    return dataset.sel(reordered)


def changed_dimension(dataset: xr.Dataset, layout: DatasetLayout, dims: Iterable[str]) -> str:
    """Return the alphabetically first of `dims` whose labels differ from the layout's, or "" if none."""
    labels = {each.name: values for each, values in layout.coordinates.items()}
    for dim in sorted(dims):
        if not np.array_equal(dataset.coords.get(dim, []), labels[dim]):
            return dim
    return ""


def _check_scanned(given: Mapping[str, Any], axes: Mapping[str, Any]) -> None:
    """Raise an InputError unless every given name is that of a scanned parameter."""
    for name in given:
        if not axes:
            raise InputError(
                "parameters: this dataset is not a scan, or is one point of one. Leave them out."
            )
        try:
            check_known("parameter", name, axes)
        except ValueError as error:
            full_stop = "" if str(error).endswith("?") else "."
            raise InputError(f"parameters: {error}{full_stop}") from None


def each_point(dataset: xr.Dataset) -> Iterator[tuple[Point, xr.Dataset]]:
    """Yield the parameter values and the dataset of each point.

    A point that the user has selected twice is yielded twice.
    """
    axes = _axes_of(dataset)
    shape = [len(values) for values in axes.values()]
    for positions in np.ndindex(*shape):
        index = dict(zip(axes, positions, strict=True))
        point = {name: axes[name][position] for name, position in index.items()}
        yield point, dataset.isel(index)


def table_of_each_point(
    dataset: xr.Dataset, table_of: Callable[[xr.Dataset], pd.DataFrame], later: Collection[str] = ()
) -> pd.DataFrame:
    """Call `table_of` on each point, and concatenate the tables, adding a column for each parameter.

    A parameter may have the same name as one of the table's columns. Usually the parameter's column then gets
    the prefix "parameter_". The exceptions are the columns in `later`, which the package gained in later
    versions. If one of those clashes, the parameter keeps its name, and the table's column gets the prefix
    "own_".
    """
    empty = [name for name, values in _axes_of(dataset).items() if not values]
    if empty:
        # The selection has no points. Use a dummy point with no batches, to get the columns but no rows.
        config_axes = config_of(dataset).axes
        dataset = dataset.isel(batch=slice(0), missing_dims="ignore")
        dataset = dataset.reindex({name: list(config_axes[name][:1]) for name in empty})
    parts = []
    for point, data in each_point(dataset):
        table = table_of(data).rename(columns={name: f"own_{name}" for name in later if name in point})
        for position, (name, value) in enumerate(point.items()):
            table.insert(position, f"parameter_{name}" if name in table else name, value)
        parts.append(table)
    return pd.concat(parts, ignore_index=True)


def _axes_of(dataset: xr.Dataset) -> dict[str, list[Any]]:
    """Return the values that a dataset has of each scanned parameter."""
    names = config_of(dataset).axes
    lost = [name for name in names if name not in dataset.indexes]
    if lost:
        raise InputError(
            f"This selection from a scan has lost its coordinate {lost[0]}. Select without dropping it."
        )
    return {name: dataset[name].values.tolist() for name in names}


def _index_of_value(name: str, values: list[Any], given: Mapping[str, Any]) -> int:
    """Return the index in `values` of the value that matches `given[name]`.

    Two values match if they have the same text, ignoring case, or are nearly the same number. `given` may
    lack the name if there is only one value to choose from.
    """
    if not values:
        raise InputError(f"This selection has no {name} left. Select at least one.")
    if name not in given and len(set(values)) == 1:
        return 0
    if name in given:
        texts = [str(value).lower() for value in values]
        text = str(given[name]).strip().lower()
        if text in texts:
            return texts.index(text)
        try:
            distances = np.abs(np.array(values, float) - float(given[name]))
            if distances.min() <= _MATCH_RTOL * abs(float(given[name])):
                return int(distances.argmin())
        except (TypeError, ValueError):
            pass
    known = ", ".join(map(value_text, values[:_MAX_VALUES_IN_MESSAGE]))
    if len(values) > _MAX_VALUES_IN_MESSAGE:
        known += ", …"
    if name in given:
        kind = "sweep" if name in SUMMARY_DIMS else "scan"
        raise InputError(f"This {kind} has no {name} {given[name]!r:.70}; it has {known}.")
    raise InputError(
        f"This is a scan, so pick a value of {name}, as in {parameter_option(name, values[0])}. It has "
        f"{known}."
    )


def parameter_option(name: str, value: Any) -> str:
    """Return what the user would type to pick this value, at the command line or in Python."""
    return f"--parameter {name}={value}" if at_command_line.get() else f"ds.sel({name}={value!r})"
