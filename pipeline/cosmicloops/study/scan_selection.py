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

_MOST_NAMED = 12  # values in a message
_PRINTED_ERROR = 1e-5  # A value may have been copied from a report, which has six digits.


def one_point(dataset: xr.Dataset, parameters: Mapping[str, Any] | None) -> xr.Dataset:
    """The dataset at these values. A parameter that has only one value left needs none."""
    axes = _axes_of(dataset)
    given = dict(parameters or {})
    _check_scanned(given, axes)
    return dataset.isel({name: _place(name, values, given) for name, values in axes.items()})


def some_points(
    dataset: xr.Dataset, picked: Mapping[str, Any], parameters: Mapping[str, Any] | None
) -> xr.Dataset:
    """The dataset at any harmonic or cutoff that is `picked`, and at these parameters only."""
    _check_scanned(parameters or {}, _axes_of(dataset))
    given = {**picked, **(parameters or {})}
    places = {name: _place(name, np.ravel(dataset.coords.get(name, [])).tolist(), given) for name in given}
    return dataset.isel(places, missing_dims="ignore")


def in_stored_order(dataset: xr.Dataset, layout: DatasetLayout) -> xr.Dataset:
    """Return a selection with its loops, slots and bins in their first order, to be read by place."""
    reordered = {
        each.name: labels
        for each, labels in layout.coordinates.items()
        if each.name not in (*POINT, "batch")
        and each.name in dataset.indexes
        and not np.array_equal(dataset[each.name], labels)
        and np.array_equal(np.sort(dataset[each.name].values), np.sort(labels))
    }
    return dataset.sel(reordered)


def changed_dimension(dataset: xr.Dataset, layout: DatasetLayout, dims: Iterable[str]) -> str:
    """Return the first of these dimensions that no longer has the layout's labels, if any has not."""
    labels = {each.name: values for each, values in layout.coordinates.items()}
    return next(
        (dim for dim in sorted(dims) if not np.array_equal(dataset.coords.get(dim, []), labels[dim])), ""
    )


def _check_scanned(given: Mapping[str, Any], axes: Mapping[str, Any]) -> None:
    for name in given:
        if not axes:
            raise InputError(
                "parameters: this dataset is not a scan, or is one point of one. Leave them out."
            )
        try:
            check_known("parameter", name, axes)
        except ValueError as error:
            raise InputError(f"parameters: {error}{'' if str(error).endswith('?') else '.'}") from None


def each_point(dataset: xr.Dataset) -> Iterator[tuple[Point, xr.Dataset]]:
    """Yield the values and the data of each point. One that was selected twice comes twice."""
    axes = _axes_of(dataset)
    for places in np.ndindex(*map(len, axes.values())):
        index = dict(zip(axes, places, strict=True))
        yield {name: axes[name][place] for name, place in index.items()}, dataset.isel(index)


def table_of_each_point(
    dataset: xr.Dataset, table_of: Callable[[xr.Dataset], pd.DataFrame], later: Collection[str] = ()
) -> pd.DataFrame:
    """Return the points' tables end to end, with a column for each parameter.

    If a parameter has the name of a column in `later`, it keeps it, and the column gets the prefix own_.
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
    names = config_of(dataset).axes
    if lost := [name for name in names if name not in dataset.indexes]:
        raise InputError(
            f"This selection from a scan has lost its coordinate {lost[0]}. Select without dropping it."
        )
    return {name: dataset[name].values.tolist() for name in names}


def _place(name: str, values: list[Any], given: Mapping[str, Any]) -> int:
    if not values:
        raise InputError(f"This selection has no {name} left. Select at least one.")
    if name not in given and len(set(values)) == 1:
        return 0
    if name in given:
        texts = [str(value).lower() for value in values]
        if (text := str(given[name]).strip().lower()) in texts:
            return texts.index(text)
        try:
            misses = np.abs(np.array(values, float) - float(given[name]))
            if misses.min() <= _PRINTED_ERROR * abs(float(given[name])):
                return int(misses.argmin())
        except (TypeError, ValueError):
            pass
    known = ", ".join(map(value_text, values[:_MOST_NAMED])) + (", …" if len(values) > _MOST_NAMED else "")
    if name in given:
        kind = "sweep" if name in POINT else "scan"
        raise InputError(f"This {kind} has no {name} {given[name]!r:.70}; it has {known}.")
    raise InputError(
        f"This is a scan, so pick a value of {name}, as in {parameter_option(name, values[0])}. It has "
        f"{known}."
    )


def parameter_option(name: str, value: Any) -> str:
    return f"--parameter {name}={value}" if at_command_line.get() else f"ds.sel({name}={value!r})"
