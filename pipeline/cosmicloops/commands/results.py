"""The public functions `load` and `report`, which read stores into a dataset and write a report on them."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr

from cosmicloops.config.keys import check_fit_range
from cosmicloops.measures.sampling.drawing import SAMPLINGS
from cosmicloops.store.dataset import dataset_of, totals_of_sweeps
from cosmicloops.store.format import Schema
from cosmicloops.store.opening import open_store
from cosmicloops.store.scan import read_scan_root
from cosmicloops.store.scan_dataset import totals_of_scans
from cosmicloops.store.staging import retry_if_replaced
from cosmicloops.study.config import Config
from cosmicloops.study.joint import combine
from cosmicloops.study.recorded_config import config_of
from cosmicloops.support.errors import CosmicLoopsWarning, InputError, explaining_write_errors
from cosmicloops.support.paths import PathLike, as_path, beside_store


def load(*stores: PathLike | Sequence[PathLike], fit_range: Sequence[int] | None = None) -> xr.Dataset:
    """Read the results of a sweep from its store, with their means, errors and fits.

    Every chunk is checked as it is read. If the store is incomplete or damaged, this issues a warning and
    returns the results of the batches that are finished and intact. If any batch is missing, the dataset's
    attribute ``complete`` is 0.

    Parameters
    ----------
    *stores : str or path
        One or more stores, or a list of them. Several stores must have the same physics, and are pooled into
        one sample. If some used direct sampling and others used guided sampling, the dataset has no values
        for single loops. It then has each method's estimates along the dimension ``sampling``, and one joint
        fit to both.
    fit_range : (int, int), optional
        The lowest and the highest harmonic to fit. The default is the config's ``fit_range``, or all the
        harmonics if the config has none.

    Returns
    -------
    xarray.Dataset
        Summaries such as ``p_stable`` lie along ``harmonic`` and ``cutoff``. Values for each loop, such as
        ``verdict``, also lie along ``batch`` and ``loop``, and are read from disk only when you use them.
        A scan has one more dimension for each parameter that it scans.

    Examples
    --------
    >>> _ = cl.run("quick")
    >>> ds = cl.load("quick.zarr")
    >>> ds.n_stable.sel(harmonic=11, cutoff=0.126).item()
    76
    >>> ds.verdict.dims
    ('harmonic', 'cutoff', 'batch', 'loop')
    """
    paths: list[Any] = []
    for item in stores:
        paths += item if isinstance(item, list | tuple) else [item]
    if not paths:
        raise InputError("Give the path of one or more stores.")
    if fit_range is not None:
        try:
            fit_range = check_fit_range(fit_range)
        except ValueError as error:
            raise InputError(f"fit_range: {error}.") from None
    folders = [as_path("store", path) for path in paths]
    # If a running driver replaces a store's arrays while they are being read, the reading starts again.
    dataset = retry_if_replaced(folders, lambda: _read(paths, fit_range))
    return with_warnings(dataset)


def _read(paths: list[PathLike], fit_range: Sequence[int] | None) -> xr.Dataset:
    """Read the stores, which must be either all scans or all plain sweeps, and pool them into one dataset.

    Stores with direct sampling and stores with guided sampling are pooled separately. If there are both
    kinds, the two pooled datasets are then combined.
    """
    scans = []
    for path in paths:
        folder = as_path("store", path).absolute()
        root = read_scan_root(folder)  # None unless the store is a scan
        if root:
            scans.append((folder, root))
    if scans:
        if len(scans) < len(paths):
            first_scan, _ = scans[0]
            raise InputError(
                f"{first_scan} is a scan, so it can be pooled only with other scans. Report on the scans "
                "and the other stores separately."
            )
        return dataset_of(totals_of_scans(scans, fit_range))
    readers = [open_store(path) for path in paths]
    datasets = []
    for sampling in SAMPLINGS:
        group = [reader for reader in readers if reader.manifest.config.sampling == sampling]
        if group:
            datasets.append(dataset_of(totals_of_sweeps(group, fit_range)))
    if len(datasets) == 1:
        return datasets[0]
    direct, guided = datasets  # This is the order of `SAMPLINGS`.
    return combine(direct, guided, fit_range)


def with_warnings(dataset: xr.Dataset) -> xr.Dataset:
    """Issue each line of the dataset's attribute `caveats` as a warning, and return the dataset."""
    for caveat in dataset.attrs["caveats"].splitlines():
        warnings.warn(caveat, CosmicLoopsWarning, stacklevel=3)
    return dataset


def report(
    *sources: xr.Dataset | PathLike | Sequence[PathLike],
    out: PathLike | None = None,
    fit_range: Sequence[int] | None = None,
) -> str:
    """Write the report of a sweep, replacing any earlier report in the same folder.

    The folder's index.html has the findings, the figures and the tables, with the config and the command that
    repeat the sweep. Each figure and each table is also saved as a separate file.

    Parameters
    ----------
    *sources : str, path or xarray.Dataset
        One or more stores, which are pooled as by `load`, or one dataset from `run` or `load`. The dataset
        must be as that function returned it, and not a selection from it.
    out : str or path, optional
        The folder to write. By default it lies beside the store, as paper-report does for paper.zarr.
    fit_range : (int, int), optional
        The lowest and the highest harmonic to fit. The default is the config's ``fit_range``, or all the
        harmonics if the config has none. This can be given only with stores, and not with a dataset.

    Returns
    -------
    str
        The summary tables, which are also written to summary.txt.

    Examples
    --------
    >>> cl.report(cl.run("quick"))  # doctest: +ELLIPSIS
    N/N odd-harmonic loops, flat angles, exact method: 2,000 loops, 0 undecided
    ...
    Tables and figures are in ...quick-report
    """
    from cosmicloops.reporting.directory import write_report

    if len(sources) == 1 and isinstance(sources[0], xr.Dataset):
        dataset = sources[0]
        if fit_range is not None or not _is_as_loaded(dataset):
            raise InputError(
                "report takes stores, or a whole dataset from load. A selection would still carry the fits "
                "to the whole sweep, which would not match its data. "
                "To fit fewer harmonics, give the store and fit_range."
            )
    else:
        dataset = load(*cast(Any, sources), fit_range=fit_range)
    # The attribute `source` lists the paths of the stores that were read.
    first, *others = (Path(path) for path in json.loads(dataset.attrs["source"]))
    directory = as_path("out", out) if out else beside_store(first, "pooled-report" if others else "report")
    with explaining_write_errors(directory):
        return write_report(dataset, directory)


def _is_as_loaded(dataset: xr.Dataset) -> bool:
    """Return whether a dataset is still as `load` returned it, and is not a selection from such a dataset."""
    if "source" not in dataset.attrs:
        return False
    if "batch" not in dataset.dims and "sampling" not in dataset.dims:
        return False
    # For a scan, use the config as it was stored. `config_of` would narrow it to the selected points.
    is_scan = "points" in dataset.attrs
    config = Config.from_attrs(dataset.attrs) if is_scan else config_of(dataset)
    # Every scanned parameter must still have all its values.
    if not all(
        name in dataset.dims and dataset[name].values.tolist() == list(values)
        for name, values in config.axes.items()
    ):
        return False
    if "sampling" in dataset.dims:  # The dataset combines direct and guided stores, and has no batches.
        labels: dict[str, Any] = {
            "sampling": list(SAMPLINGS),
            "harmonic": config.harmonics,
            "cutoff": config.cutoffs,
        }
        return all(
            dim in dataset.dims and np.array_equal(dataset[dim], values) for dim, values in labels.items()
        )
    # The schema lists the variables and the coordinates that a whole dataset has.
    schema = Schema(config, config.harmonics, dataset.sizes["batch"])
    has_variables = all(
        variable.name in dataset.variables and dataset[variable.name].dims == (*config.axes, *variable.dims)
        for variable in schema.in_order_of_display
    )
    has_labels = all(
        np.array_equal(dataset.variables.get(coordinate.name, ()), values)
        for coordinate, values in schema.coordinates.items()
    )
    # If batches were dropped, the summaries count more loops than the remaining batches can hold.
    tested = dataset.get(config.sampler.loops_tested, 0)  # `loops_tested` is the name of a variable.
    has_all_batches = bool(np.all(tested <= dataset.sizes["batch"] * config.batch_size))
    return has_variables and has_labels and has_all_batches
