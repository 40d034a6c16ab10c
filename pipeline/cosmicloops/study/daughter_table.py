"""A dataset's lists of daughters, as one table."""

import math
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cosmicloops.loops.lorentz import relative_speed
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.populations import PREFIX
from cosmicloops.measures.quantities.daughters import Basics
from cosmicloops.measures.variables import SLOT
from cosmicloops.study.recorded_config import config_of
from cosmicloops.study.scan_selection import table_of_each_point
from cosmicloops.support.errors import InputError
from cosmicloops.usercode.records import Element, is_users

_PLACE = ("harmonic", "cutoff", "batch")
DERIVED_COLUMNS = (*_PLACE, "seed", "parent", "daughter", "rest_length", "speed")
# These columns were added after version 0.3.
LATER_COLUMNS = ("relative_speed", "verdict", "n_cusps", "cusps_complete")
_SLOTS_AT_ONCE = 2_000_000


def daughters(dataset: xr.Dataset) -> pd.DataFrame:
    """Tabulate the final daughters of a sweep that has ``measure: [daughters]``.

    A loop that never splits is its own only daughter. Each parent's daughters come longest first.

    Parameters
    ----------
    dataset : xarray.Dataset
        The sweep, as `run` or `load` gives it, or any selection from it.

    Returns
    -------
    pandas.DataFrame
        One row for each daughter. Lengths and times are in units of σ, velocities are in units of c, and all
        are in the frame in which the first loop was drawn. The columns are these.

        - ``harmonic``, ``cutoff``, ``batch`` and ``loop`` locate the first loop, as `sweep_loop` needs.
        - ``parent`` is the number of the first loop, which is batch × batch_size + loop.
        - ``daughter`` is the number that `sweep_loop` and `inspect` take. It is missing if a selection
          has dropped an earlier daughter of the batch.
        - ``length``, ``rest_length``, ``velocity_x``, ``velocity_y``, ``velocity_z``, ``speed``, ``kinks``,
          ``segments``, ``generation`` and ``birth`` are as for a `Fragment`.
        - ``cusps`` is the count in one period, and is NaN if that is not proved. ``n_cusps`` and
          ``cusps_complete`` say the same, under the names that first loops have.
        - ``verdict`` is "stable" or "undecided", and ``stable`` is true for the former.
        - ``relative_speed`` is the speed in the first loop's rest frame. It is NaN if a selection has dropped
          any of the daughter's sisters.
        - ``gamma``, ``gamma_error`` and ``rocket_fraction`` are there if the sweep measured ``radiation``.
          They are in the daughter's rest frame.
        - The angular momentum and the principal axes are there if it measured ``shape``. They are in the rest
          frame too.
        - Each quantity of ``measure_daughters`` has a column, and so has each parameter of a scan. An
          array has one for each element, as in ``size_0``. Spectra are left in the dataset.

    Examples
    --------
    >>> ds = cl.run({"harmonics": 11, "cutoffs": 0.126, "batches": 1, "measure": "daughters"})
    >>> table = cl.daughters(ds)
    >>> print(table.query("parent == 0").length.sum().round(4))
    6.2832
    """
    config = config_of(dataset)
    names = [PREFIX + each.name for each in Basics.columns]
    if not all(name in dataset for name in names):
        raise InputError(
            "This dataset has no daughters. Add daughters to the config's measure, and run it again."
        )
    if config.axes:
        return table_of_each_point(dataset, daughters)
    columns = [each for measure in config.measures for each in measure.per_batch if each.is_list]
    names = [each.name for each in columns if each.name in dataset and not each.inner_dims]
    # A built-in array would make a table far too wide, and is left in the dataset.
    users = [each for measure in config.users_measures for each in measure.per_batch if each in columns]
    for each in users:
        if each.inner_dims and each.name in dataset:
            elements = _elements(dataset[each.name], each.inner_dims)
            dataset = dataset.assign(elements)
            names += elements
    lists = dataset[names].expand_dims([dim for dim in (*_PLACE, SLOT) if dim not in dataset.dims])
    if "loop" in lists.dims:  # `where` has spread each list over the loops, and masked it for some of them.
        lists = lists.where(lists.daughter_loop == lists.loop).sum("loop", min_count=1)
    lists = lists.transpose(*_PLACE, SLOT)
    step = max(1, _SLOTS_AT_ONCE // max(1, lists.sizes["cutoff"] * lists.sizes[SLOT]))
    parts = [
        _rows(lists.isel(harmonic=[row], batch=slice(first, first + step)).compute())
        for row in range(lists.sizes["harmonic"])
        for first in range(0, lists.sizes["batch"], step)
    ]
    if not parts:  # An empty selection still gives the columns.
        parts = [_rows(lists.compute())]
    table = pd.concat(parts).sort_values(list(_PLACE), kind="stable", ignore_index=True)
    table = table.astype({"loop": int, "kinks": int, "segments": int, "generation": int, "stable": bool})
    table.insert(table.columns.get_loc("length"), "parent", table.batch * config.batch_size + table.loop)
    speed = np.sqrt(table.velocity_x**2 + table.velocity_y**2 + table.velocity_z**2)
    table.insert(table.columns.get_loc("kinks"), "speed", speed)
    # The remaining columns come last, so that the columns of version 0.2 keep their places.
    table["rest_length"] = table.length * np.sqrt((1 - speed**2).clip(0))
    table["daughter"] = _numbers(table, table.pop(SLOT))
    # A later column is left out if a quantity of the user's has the same name.
    later = _later_columns(table, may_be_any_length=is_users(config.family))
    table = table.assign(**{name: values for name, values in later.items() if name not in table})
    if "loop" in dataset.coords:  # Keep only the daughters of the loops that were selected.
        table = table[table.loop.isin(dataset.loop.values.ravel())].reset_index(drop=True)
    return table.astype({"cusps": float})


def _later_columns(table: pd.DataFrame, *, may_be_any_length: bool) -> dict[str, Any]:
    """Return the `LATER_COLUMNS`: the speed in the first loop's frame, and three that `tabulate` has too."""
    velocity = table[["velocity_x", "velocity_y", "velocity_z"]]
    parent = [table[name] for name in (*_PLACE, "loop")]
    energy = table.length.groupby(parent).transform("sum")
    # Splits conserve momentum, so a first loop's velocity is the total momentum of its daughters over their
    # total energy, provided that they are all there.
    momentum = velocity.mul(table.length, axis=0).groupby(parent).transform("sum")
    frame = momentum.div(energy, axis=0)
    if may_be_any_length:
        has_all = table.daughter.notna().groupby(parent).transform("all")
    else:
        has_all = np.isclose(energy, math.tau)
    speed = np.where(has_all, relative_speed(velocity.to_numpy(), frame.to_numpy()), np.nan)
    verdict = np.where(table.stable, str(Verdict.STABLE), str(Verdict.UNDECIDED))
    n_cusps = table.cusps.astype("Int64")
    cusps_complete = table.cusps.notna()
    return dict(zip(LATER_COLUMNS, (speed, verdict, n_cusps, cusps_complete), strict=True))


def _elements(array: xr.DataArray, dims: tuple[str, ...]) -> dict[str, xr.DataArray]:
    """Return each element of a user's array as a variable, under its heading in a table."""
    array = array.expand_dims([dim for dim in dims if dim not in array.dims])
    return {
        str(Element(str(array.name), place)): array.sel(dict(zip(dims, place, strict=True)), drop=True)
        for place in product(*(array[dim].values.tolist() for dim in dims))
    }


def _numbers(table: pd.DataFrame, slots: pd.Series) -> pd.Series:
    """Return each daughter's number among its sisters, or NA if a selection has dropped an earlier slot."""
    has_all_before = table.groupby(list(_PLACE)).cumcount() == slots
    return table.groupby([*_PLACE, "loop"]).cumcount().astype("Int64").where(has_all_before)


def _rows(lists: xr.Dataset) -> pd.DataFrame:
    """Return a table with a row for each filled slot, from lists of shape (harmonic, cutoff, batch, slot)."""
    places = np.nonzero(lists.daughter_length.values > 0)  # `fillna` may have filled the empty slots.
    columns = {dim: lists[dim].values[index] for dim, index in zip(_PLACE, places, strict=False)}
    _, _, batches, slots = places
    if "seed" in lists.coords:  # Only a pool of several seeds has this coordinate.
        columns["seed"] = np.broadcast_to(lists.seed.values, lists.sizes["batch"])[batches]
    columns[SLOT] = lists[SLOT].values[slots]
    values = {str(name).removeprefix(PREFIX): each.values[places] for name, each in lists.items()}
    return pd.DataFrame(columns | values)
