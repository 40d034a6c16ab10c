"""The means, errors and fits of a selection from a sweep."""

import numpy as np
import xarray as xr

from cosmicloops.measures.variables import POINT, Arrays, Variable
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DatasetLayout
from cosmicloops.study.recorded_config import config_of
from cosmicloops.study.reduction import Reduction
from cosmicloops.study.scan_selection import changed_dimension, in_stored_order
from cosmicloops.support.errors import InputError

_VALUES_AT_ONCE = 2_000_000
_SELECT = "Select only batches, harmonics, cutoffs or points of a scan, with sel or isel."


def summarise(dataset: xr.Dataset) -> xr.Dataset:
    """Work out the means, errors and fits again, for just the batches that a selection has.

    Selecting batches leaves variables such as ``p_stable`` as they were for the whole sweep.

    Parameters
    ----------
    dataset : xarray.Dataset
        A selection of whole batches, harmonics, cutoffs or points, from what `run` or `load` gives. A batch
        may be repeated, as in a bootstrap.

    Returns
    -------
    xarray.Dataset
        The same selection, in which every summary is that of its own batches. The units are unchanged, and
        the attribute ``caveats`` has any warnings that apply to these batches.

    Examples
    --------
    >>> half = cl.summarise(cl.run("quick").isel(batch=slice(2)))
    >>> half.n_loops.sel(harmonic=11, cutoff=0.126).item()
    200
    """
    config = config_of(dataset)
    dataset = in_stored_order(dataset, DatasetLayout(config, [], 0))
    _check_whole(dataset, config)
    dropped = [dim for dim in (*POINT, "batch") if dim not in dataset.dims]
    whole = dataset.expand_dims(dropped)
    harmonics = tuple(whole.harmonic.values.tolist())
    cutoffs = tuple(whole.cutoff.values.tolist())
    config = config.model_copy(update={"harmonics": harmonics, "cutoffs": cutoffs})
    grid = [whole.sizes[name] for name in config.axes]
    reductions = []
    for places in np.ndindex(*grid):
        point = whole.isel(dict(zip(config.axes, places, strict=True)))
        values = {name: point[name].item() for name in config.axes}
        reductions.append(_reduced(point, config.at(values) if values else config))
    summaries = [each.summary() for each in reductions]
    fresh = xr.Dataset()
    for variable in DatasetLayout(config, [], 0).summary:
        values_by_point = np.stack([each[variable.name] for each in summaries])
        shape = (*grid, *values_by_point.shape[1:])
        dims = (*config.axes, *variable.dims)
        fresh[variable.name] = (dims, values_by_point.reshape(shape), variable.attrs)
    fresh = fresh.isel(dict.fromkeys(dropped, 0), missing_dims="ignore")
    caveats = dict.fromkeys(caveat for each in reductions for caveat in each.caveats())
    return dataset.assign(fresh.data_vars).assign_attrs(caveats="\n".join(caveats))


def _check_whole(dataset: xr.Dataset, config: Config) -> None:
    """Raise an InputError unless a selection has whole batches, with every variable that is needed."""
    if "sampling" in dataset.coords:
        raise InputError("A direct and a guided store together give only estimates. Load one alone.")
    for name in (*config.axes, *POINT, "batch"):
        if name not in dataset.coords or not dataset[name].size:
            raise InputError(f"This selection has no {name} left. {_SELECT}")
    if len(np.unique(dataset.harmonic)) < dataset.harmonic.size:
        raise InputError(
            "This selection repeats a harmonic, which a fit would count twice. Select each once."
        )
    layout = DatasetLayout(config, [], 0)
    for variable in _needed(layout):
        if variable.name not in dataset:
            raise InputError(f"This selection lacks the variable {variable.name}. {_SELECT}")
        extra = {*dataset[variable.name].dims} - {*variable.dims, *config.axes}
        if extra:
            raise InputError(f"{variable.name} has gained the dimension {min(map(str, extra))}. {_SELECT}")
    inside = {dim for each in (*layout.per_batch, *layout.summary) for dim in each.dims} - {*POINT, "batch"}
    changed = changed_dimension(dataset, layout, inside)
    if changed:
        raise InputError(f"This selection has changed the dimension {changed}. {_SELECT}")


def _needed(layout: DatasetLayout) -> list[Variable]:
    return [variable for measure in layout.measures for variable in measure.per_batch]


def _reduced(point: xr.Dataset, config: Config) -> Reduction:
    """Return the sums over all the batches of one point, which are read a few at a time."""
    layout = DatasetLayout(config, [], 0)
    variables = _needed(layout)
    names = [each.name for each in variables]
    values_per_batch = sum(np.prod(layout.batches_shape(each, 1)) for each in variables)
    step = max(1, _VALUES_AT_ONCE // values_per_batch)
    reduction = Reduction(config)
    for row, harmonic in enumerate(config.harmonics):
        for start in range(0, point.sizes["batch"], step):
            part = point[names].isel(harmonic=row, batch=slice(start, start + step))
            reduction.add(harmonic, _as_stored(part.compute(), variables))
    return reduction


def _as_stored(part: xr.Dataset, variables: list[Variable]) -> Arrays:
    """Return the values in their stored form. xarray has NaN where the store has a blank integer."""
    arrays = {}
    for each in variables:
        array = part[each.name]
        if "cutoff" not in each.dims:
            # If the selection had only one cutoff, `summarise` has given every variable that dimension.
            array = array.isel(cutoff=0, missing_dims="ignore")
        values = array.transpose(*each.dims[1:]).values
        arrays[each.name] = np.where(np.isnan(values), each.blank, values).astype(each.dtype)
    return arrays
