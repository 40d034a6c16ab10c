"""From stores to a dataset and a report."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr

from cosmicloops.store.format import Schema
from cosmicloops.store.open_reader import open_store
from cosmicloops.store.pool import reduce_stores
from cosmicloops.store.staging import undisturbed
from cosmicloops.study.config import SAMPLINGS, config_of
from cosmicloops.study.config_schema import check_fit_range
from cosmicloops.study.direct_with_guided import combine
from cosmicloops.support.display import Text
from cosmicloops.support.errors import CosmicLoopsWarning, InputError, explaining_write_errors
from cosmicloops.support.paths import PathLike, as_path, beside_store


def load(*stores: PathLike | Sequence[PathLike], fit_range: Sequence[int] | None = None) -> xr.Dataset:
    """The finished batches of a sweep, with means, error bars and fits. Per-loop variables are lazy.

    Several stores of the same physics are pooled; direct and guided ones give only their estimates, along
    `sampling`, and one fit. A partial or damaged store gives a warning, and
    `attrs["complete"]` is 0. `fit_range` gives the lowest and highest harmonic to fit.
    """
    paths: list[Any] = [
        path for item in stores for path in (item if isinstance(item, list | tuple) else [item])
    ]
    if not paths:
        raise InputError("Give the path of one or more stores.")
    if fit_range is not None:
        try:
            fit_range = check_fit_range(fit_range)
        except ValueError as error:
            raise InputError(f"fit_range: {error}.") from None
    return with_warnings(
        undisturbed([as_path("store", path) for path in paths], lambda: _read(paths, fit_range))
    )


def _read(paths: list[PathLike], fit_range: Sequence[int] | None) -> xr.Dataset:
    readers = [open_store(path) for path in paths]
    groups = ([each for each in readers if each.manifest.config.sampling == name] for name in SAMPLINGS)
    first, *guided = (reduce_stores(group, fit_range).dataset for group in groups if group)
    return combine(first, guided[0], fit_range) if guided else first


def with_warnings(dataset: xr.Dataset) -> xr.Dataset:
    for caveat in dataset.attrs["caveats"].splitlines():
        warnings.warn(caveat, CosmicLoopsWarning, stacklevel=3)
    return dataset


def report(
    *sources: xr.Dataset | PathLike | Sequence[PathLike],
    out: PathLike | None = None,
    fit_range: Sequence[int] | None = None,
) -> str:
    """Write tables and figures for stores, or for a dataset from `load`, and return the text summary.

    They go in the directory `out`: by default beside the store and named after it.
    """
    from cosmicloops.reporting.directory import write_report

    if len(sources) == 1 and isinstance(dataset := sources[0], xr.Dataset):
        if fit_range is not None or not _is_as_loaded(dataset):
            raise InputError(
                "report takes stores, or a whole dataset from load; "
                "the fits of a slice would not be its own. "
                "To fit fewer harmonics, give the store and fit_range."
            )
    else:
        dataset = load(*cast(Any, sources), fit_range=fit_range)
    first, *others = (Path(path) for path in json.loads(dataset.attrs["source"]))
    directory = as_path("out", out) if out else beside_store(first, "pooled-report" if others else "report")
    with explaining_write_errors(directory):
        return Text(write_report(dataset, directory))


def _is_as_loaded(dataset: xr.Dataset) -> bool:
    if "source" not in dataset.attrs or not {"batch", "sampling"} & {*dataset.dims}:
        return False
    config = config_of(dataset)
    if "sampling" in dataset.dims:
        labels: dict[str, Any] = {
            "sampling": list(SAMPLINGS),
            "harmonic": config.harmonics,
            "cutoff": config.cutoffs,
        }
        return all(dim in dataset.dims and np.array_equal(dataset[dim], each) for dim, each in labels.items())
    tested = dataset.get(config.sampler.loops_tested, 0)
    schema = Schema(config, config.harmonics, dataset.sizes["batch"])
    return (
        all(
            each.name in dataset.variables and dataset[each.name].dims == each.dims
            for each in schema.variables
        )
        and all(np.array_equal(dataset[each.name], values) for each, values in schema.coordinates.items())
        and bool(np.all(tested <= dataset.sizes["batch"] * config.batch_size))
    )
