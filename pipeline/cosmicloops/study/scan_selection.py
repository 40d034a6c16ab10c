"""Taking one point of a scan's dataset, or each point in turn."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cosmicloops.config.parameters import Point, value_text
from cosmicloops.measures.variables import POINT
from cosmicloops.study.dataset_layout import DatasetLayout
from cosmicloops.study.recorded_config import config_of
from cosmicloops.support.display import at_command_line
from cosmicloops.support.errors import InputError
from cosmicloops.support.settings import check_known

_MOST_NAMED = 12  # A message lists at most this many values.
_PRINTED_ERROR = 1e-5  # A value may have been copied from a report, which has six digits.


def one_point(dataset: xr.Dataset, parameters: Mapping[str, Any] | None) -> xr.Dataset:
    """Return the point of a scan that has these values.

    A parameter need not be given if the dataset has only one value of it.
    """
    axes = _axes_of(dataset)
    given = dict(parameters or {})
    _check_scanned(given, axes)
    return dataset.isel({name: _place(name, values, given) for name, values in axes.items()})


def some_points(
    dataset: xr.Dataset, picked: Mapping[str, Any], parameters: Mapping[str, Any] | None
) -> xr.Dataset:
    """Return the dataset at the harmonic or the cutoff in `picked`, and at these values of parameters.

    Any dimension that neither of them names is kept whole.
    """
    _check_scanned(parameters or {}, _axes_of(dataset))
    given = {**picked, **(parameters or {})}
    places = {}
    for name in given:
        values = np.ravel(dataset.coords.get(name, [])).tolist()
        places[name] = _place(name, values, given)
    return dataset.isel(places, missing_dims="ignore")


def in_stored_order(dataset: xr.Dataset, layout: DatasetLayout) -> xr.Dataset:
    """Return a selection with its loops, slots and bins in their stored order, to be read by index."""
    reordered = {}
    for each, labels in layout.coordinates.items():
        if each.name in (*POINT, "batch") or each.name not in dataset.indexes:
            continue
        found = dataset[each.name].values
        if not np.array_equal(found, labels) and np.array_equal(np.sort(found), np.sort(labels)):
            reordered[each.name] = labels
    return dataset.sel(reordered)


def changed_dimension(dataset: xr.Dataset, layout: DatasetLayout, dims: Iterable[str]) -> str:
    """Return the first of these dimensions whose labels differ from the layout's, or "" if none does."""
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
    """Yield the values and the data of each point. A point that was selected twice comes twice."""
    axes = _axes_of(dataset)
    for places in np.ndindex(*map(len, axes.values())):
        index = dict(zip(axes, places, strict=True))
        point = {name: axes[name][place] for name, place in index.items()}
        yield point, dataset.isel(index)


def table_of_each_point(
    dataset: xr.Dataset, table_of: Callable[[xr.Dataset], pd.DataFrame], later: Collection[str] = ()
) -> pd.DataFrame:
    """Return the points' tables end to end, with a column for each parameter.

    If a parameter has the name of a column in `later`, the parameter keeps that name, and the column gets the
    prefix own_. If it has the name of any other column, the parameter gets the prefix parameter_.
    """
    empty = [name for name, values in _axes_of(dataset).items() if not values]
    if empty:  # A point with no batches gives the columns, and no rows.
        values = config_of(dataset).axes
        dataset = dataset.isel(batch=slice(0), missing_dims="ignore")
        dataset = dataset.reindex({name: list(values[name][:1]) for name in empty})
    parts = []
    for point, data in each_point(dataset):
        table = table_of(data).rename(columns={name: f"own_{name}" for name in later if name in point})
        for place, (name, value) in enumerate(point.items()):
            table.insert(place, f"parameter_{name}" if name in table else name, value)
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


def _place(name: str, values: list[Any], given: Mapping[str, Any]) -> int:
    """Return the index in `values` of the value that is given for this name.

    A value matches if it has the same text, or is nearly the same number. If there is only one value to
    choose, the name need not be given.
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
            misses = np.abs(np.array(values, float) - float(given[name]))
            if misses.min() <= _PRINTED_ERROR * abs(float(given[name])):
                return int(misses.argmin())
        except (TypeError, ValueError):
            pass
    known = ", ".join(map(value_text, values[:_MOST_NAMED]))
    if len(values) > _MOST_NAMED:
        known += ", …"
    if name in given:
        kind = "sweep" if name in POINT else "scan"
        raise InputError(f"This {kind} has no {name} {given[name]!r:.70}; it has {known}.")
    raise InputError(
        f"This is a scan, so pick a value of {name}, as in {parameter_option(name, values[0])}. It has "
        f"{known}."
    )


def parameter_option(name: str, value: Any) -> str:
    """Return what the user would type to pick this value, at the command line or in Python."""
    return f"--parameter {name}={value}" if at_command_line.get() else f"ds.sel({name}={value!r})"
