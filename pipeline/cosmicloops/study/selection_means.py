"""`cl.summarise`, which recomputes the means, errors and fits for a selection from a sweep's dataset."""

import numpy as np
import xarray as xr

from cosmicloops.measures.variables import SUMMARY_DIMS, Arrays, Variable
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DatasetLayout
from cosmicloops.study.recorded_config import config_of
from cosmicloops.study.reduction import Reduction
from cosmicloops.study.scan_selection import changed_dimension, in_stored_order
from cosmicloops.support.errors import InputError

_VALUES_AT_ONCE = 2_000_000
_SELECTION_ADVICE = "Select only batches, harmonics, cutoffs or points of a scan, with sel or isel."


def summarise(dataset: xr.Dataset) -> xr.Dataset:
    """Recompute the means, errors and fits, using only the batches that a selection contains.

    Selecting batches with xarray does not update summary variables such as ``p_stable``, which still describe
    the whole sweep. This function brings them up to date.

    Parameters
    ----------
    dataset : xarray.Dataset
        A selection of whole batches, harmonics, cutoffs or points, from what `run` or `load` gives. A batch
        may be repeated, as in a bootstrap.

    Returns
    -------
    xarray.Dataset
        The same selection, with every summary variable recomputed from its batches. The units are unchanged,
        and the attribute ``caveats`` has any warnings that apply to these batches.

    Examples
    --------
    >>> half = cl.summarise(cl.run("quick").isel(batch=slice(2)))
    >>> half.n_loops.sel(harmonic=11, cutoff=0.126).item()
    200
    """
    config = config_of(dataset)
    dataset = in_stored_order(dataset, DatasetLayout(config, harmonics=[], batches=0))
    _check_selection(dataset, config)
    # Restore any dimension that was dropped by selecting a single value. It is dropped again at the end.
    dropped = [dim for dim in (*SUMMARY_DIMS, "batch") if dim not in dataset.dims]
    expanded = dataset.expand_dims(dropped)
    harmonics = tuple(expanded.harmonic.values.tolist())
    cutoffs = tuple(expanded.cutoff.values.tolist())
    config = config.model_copy(update={"harmonics": harmonics, "cutoffs": cutoffs})
    # The `axes` are the scanned parameters. A plain sweep has none, and is treated as a single point.
    scan_shape = [expanded.sizes[name] for name in config.axes]
    reductions = []
    for indices in np.ndindex(*scan_shape):
        point = expanded.isel(dict(zip(config.axes, indices, strict=True)))
        parameters = {name: point[name].item() for name in config.axes}
        point_config = config.at(parameters) if parameters else config
        reductions.append(_reduce_point(point, point_config))
    summaries = [each.summary() for each in reductions]
    recomputed = xr.Dataset()
    for variable in DatasetLayout(config, harmonics=[], batches=0).summary:
        values_by_point = np.stack([each[variable.name] for each in summaries])
        shape = (*scan_shape, *values_by_point.shape[1:])
        dims = (*config.axes, *variable.dims)
        recomputed[variable.name] = (dims, values_by_point.reshape(shape), variable.attrs)
    recomputed = recomputed.isel(dict.fromkeys(dropped, 0), missing_dims="ignore")
    caveats = dict.fromkeys(caveat for each in reductions for caveat in each.caveats())
    return dataset.assign(recomputed.data_vars).assign_attrs(caveats="\n".join(caveats))


def _check_selection(dataset: xr.Dataset, config: Config) -> None:
    """Raise an InputError unless the selection consists of whole batches, with all the needed variables."""
    if "sampling" in dataset.coords:
        raise InputError("A direct and a guided store together give only estimates. Load one alone.")
    for name in (*config.axes, *SUMMARY_DIMS, "batch"):
        if name not in dataset.coords or not dataset[name].size:
            raise InputError(f"This selection has no {name} left. {_SELECTION_ADVICE}")
    if len(np.unique(dataset.harmonic)) < dataset.harmonic.size:
        raise InputError(
            "This selection repeats a harmonic, which a fit would count twice. Select each once."
        )
    layout = DatasetLayout(config, harmonics=[], batches=0)
    for variable in _per_batch_values(layout):
        if variable.name not in dataset:
            raise InputError(f"This selection lacks the variable {variable.name}. {_SELECTION_ADVICE}")
        extra_dims = {*dataset[variable.name].dims} - {*variable.dims, *config.axes}
        if extra_dims:
            example = min(map(str, extra_dims))
            raise InputError(f"{variable.name} has gained the dimension {example}. {_SELECTION_ADVICE}")
    all_dims = {dim for each in (*layout.per_batch, *layout.summary) for dim in each.dims}
    within_batch_dims = all_dims - {*SUMMARY_DIMS, "batch"}
    changed = changed_dimension(dataset, layout, within_batch_dims)
    if changed:
        raise InputError(f"This selection has changed the dimension {changed}. {_SELECTION_ADVICE}")


def _per_batch_values(layout: DatasetLayout) -> list[Variable]:
    """Return the variables that are stored for each batch, without the checksums."""
    return [variable for measure in layout.measures for variable in measure.per_batch]


def _reduce_point(point: xr.Dataset, config: Config) -> Reduction:
    """Return the sums over all the batches of a sweep, or of one point of a scan.

    The batches are read a few at a time, to limit the use of memory.
    """
    layout = DatasetLayout(config, harmonics=[], batches=0)
    variables = _per_batch_values(layout)
    names = [each.name for each in variables]
    values_per_batch = sum(np.prod(layout.batches_shape(each, count=1)) for each in variables)
    batches_at_once = max(1, _VALUES_AT_ONCE // values_per_batch)
    reduction = Reduction(config)
    for row, harmonic in enumerate(config.harmonics):
        for start in range(0, point.sizes["batch"], batches_at_once):
            part = point[names].isel(harmonic=row, batch=slice(start, start + batches_at_once))
            reduction.add(harmonic, _as_stored(part.compute(), variables))
    return reduction


def _as_stored(part: xr.Dataset, variables: list[Variable]) -> Arrays:
    """Convert xarray's values back to their stored form, with each variable's `blank` in place of NaN."""
    arrays = {}
    for each in variables:
        array = part[each.name]
        if "cutoff" not in each.dims:
            # If a single cutoff was selected, `summarise` has added the dimension "cutoff" to every variable.
            # Remove it from the variables that should not have it.
            array = array.isel(cutoff=0, missing_dims="ignore")
        dims_after_harmonic = each.dims[1:]
        values = array.transpose(*dims_after_harmonic).values
        arrays[each.name] = np.where(np.isnan(values), each.blank, values).astype(each.dtype)
    return arrays
