"""`cl.daughters`, which turns the lists of daughters in a sweep's dataset into one table.

The dataset has one list of daughters for each harmonic, cutoff and batch. A position in such a list is called
a *slot*. The daughters of the same parent, or *first loop*, are called *sisters*.
"""

import math
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cosmicloops.loops.lorentz import relative_speed
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.populations import PREFIX
from cosmicloops.measures.quantities.daughters import DaughterProperties
from cosmicloops.measures.variables import SLOT
from cosmicloops.study.recorded_config import config_of
from cosmicloops.study.scan_selection import table_of_each_point
from cosmicloops.support.errors import InputError
from cosmicloops.usercode.records import Element, is_user_defined

_BATCH_DIMS = ("harmonic", "cutoff", "batch")
# These columns of the table are not stored as variables of the daughters.
DERIVED_COLUMNS = (*_BATCH_DIMS, "seed", "parent", "daughter", "rest_length", "speed")
# These columns were added after version 0.3, so a user's quantity may already have one of their names.
LATER_COLUMNS = ("relative_speed", "verdict", "n_cusps", "cusps_complete")
_SLOTS_AT_ONCE = 2_000_000  # About this many slots are read at a time, to limit the memory used.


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

        - ``harmonic``, ``cutoff``, ``batch`` and ``loop`` identify the first loop for `sweep_loop`.
        - ``parent`` is the number of the first loop, which is batch × batch_size + loop.
        - ``daughter`` is the daughter's number among those of its parent, which `sweep_loop` and `inspect`
          take. It is missing if a selection has dropped an earlier daughter of the batch.
        - ``length``, ``rest_length``, ``velocity_x``, ``velocity_y``, ``velocity_z``, ``speed``, ``kinks``,
          ``segments``, ``generation`` and ``birth`` are as for a `Fragment`.
        - ``cusps`` is the number of cusps in one period, or NaN if that number is not proved. ``n_cusps`` and
          ``cusps_complete`` give the same information, under the names that are used for first loops.
        - ``verdict`` is "stable" or "undecided", and ``stable`` is true if the verdict is "stable".
        - ``relative_speed`` is the speed in the first loop's rest frame. It is NaN if a selection has dropped
          any other daughter of the same parent.
        - ``gamma``, ``gamma_error`` and ``rocket_fraction`` are there if the sweep measured ``radiation``.
          They are in the daughter's rest frame.
        - The angular momentum and the principal axes are there if the sweep measured ``shape``. They are in
          the rest frame too.
        - Each quantity of ``measure_daughters`` has a column, and so does each parameter of a scan. A
          quantity that is an array has a column for each element, as in ``size_0``. Spectra are not included
          in the table, but remain in the dataset.

    Examples
    --------
    >>> ds = cl.run({"harmonics": 11, "cutoffs": 0.126, "batches": 1, "measure": "daughters"})
    >>> table = cl.daughters(ds)
    >>> print(table.query("parent == 0").length.sum().round(4))
    6.2832
    """
    config = config_of(dataset)
    required = [PREFIX + each.name for each in DaughterProperties.columns]
    if not all(name in dataset for name in required):
        raise InputError(
            "This dataset has no daughters. Add daughters to the config's measure, and run it again."
        )
    if config.axes:
        return table_of_each_point(dataset, daughters)
    variables = [each for measure in config.measures for each in measure.per_batch if each.is_list]
    # A variable with no inner dimensions has one number for each daughter, and so makes one column.
    names = [each.name for each in variables if each.name in dataset and not each.inner_dims]
    # Each element of a user's array gets a column. Built-in arrays, such as spectra, are left out, because
    # they would make the table far too wide.
    user_variables = [
        each for measure in config.user_measures for each in measure.per_batch if each in variables
    ]
    for variable in user_variables:
        if variable.inner_dims and variable.name in dataset:
            elements = _elements(dataset[variable.name], variable.inner_dims)
            dataset = dataset.assign(elements)
            names += elements
    # Restore any dimension that the user dropped by selecting a single value of it.
    lists = dataset[names].expand_dims([dim for dim in (*_BATCH_DIMS, SLOT) if dim not in dataset.dims])
    if "loop" in lists.dims:
        # The user has called `Dataset.where` with a condition on the loops, which broadcast each list along
        # the dimension "loop". Remove that dimension by keeping each daughter's value at its own parent.
        lists = lists.where(lists.daughter_loop == lists.loop).sum("loop", min_count=1)
    lists = lists.transpose(*_BATCH_DIMS, SLOT)
    batches_at_once = max(1, _SLOTS_AT_ONCE // max(1, lists.sizes["cutoff"] * lists.sizes[SLOT]))
    parts = [
        _table_of_lists(lists.isel(harmonic=[row], batch=slice(first, first + batches_at_once)).compute())
        for row in range(lists.sizes["harmonic"])
        for first in range(0, lists.sizes["batch"], batches_at_once)
    ]
    if not parts:  # An empty selection still gives the columns.
        parts = [_table_of_lists(lists.compute())]
    table = pd.concat(parts).sort_values(list(_BATCH_DIMS), kind="stable", ignore_index=True)
    table = table.astype({"loop": int, "kinks": int, "segments": int, "generation": int, "stable": bool})
    parent_numbers = table.batch * config.batch_size + table.loop
    table.insert(table.columns.get_loc("length"), "parent", parent_numbers)
    speed = np.sqrt(table.velocity_x**2 + table.velocity_y**2 + table.velocity_z**2)
    table.insert(table.columns.get_loc("kinks"), "speed", speed)
    # The remaining columns come last, so that the columns of version 0.2 keep their places.
    table["rest_length"] = table.length * np.sqrt((1 - speed**2).clip(0))
    table["daughter"] = _daughter_numbers(table, table.pop(SLOT))
    # Each of the `LATER_COLUMNS` is left out if one of the user's quantities already has its name.
    later = _later_columns(table, may_be_any_length=is_user_defined(config.family))
    table = table.assign(**{name: values for name, values in later.items() if name not in table})
    if "loop" in dataset.coords:  # Keep only the daughters of the loops that were selected.
        table = table[table.loop.isin(dataset.loop.values.ravel())].reset_index(drop=True)
    return table.astype({"cusps": float})


def _later_columns(table: pd.DataFrame, *, may_be_any_length: bool) -> dict[str, Any]:
    """Return the values of the `LATER_COLUMNS`, by name. `tabulate` has the same columns.

    The relative speed is NaN unless the table has all the daughter's sisters. First loops of a built-in
    family have length 2π, so the sisters are all present if their lengths add up to 2π. If
    `may_be_any_length` is true, that test cannot be used, and the sisters' numbers are checked for gaps
    instead.
    """
    velocity = table[["velocity_x", "velocity_y", "velocity_z"]]
    parent_keys = [table[name] for name in (*_BATCH_DIMS, "loop")]
    energy = table.length.groupby(parent_keys).transform("sum")  # A length is an energy over the tension.
    # Splits conserve momentum, so a first loop's velocity is the total momentum of its daughters over their
    # total energy, provided that they are all there.
    momentum = velocity.mul(table.length, axis=0).groupby(parent_keys).transform("sum")
    parent_velocity = momentum.div(energy, axis=0)
    if may_be_any_length:
        has_all_sisters = table.daughter.notna().groupby(parent_keys).transform("all")
    else:
        has_all_sisters = np.isclose(energy, math.tau)
    speed = np.where(has_all_sisters, relative_speed(velocity.to_numpy(), parent_velocity.to_numpy()), np.nan)
    verdict = np.where(table.stable, str(Verdict.STABLE), str(Verdict.UNDECIDED))
    n_cusps = table.cusps.astype("Int64")
    cusps_complete = table.cusps.notna()
    return dict(zip(LATER_COLUMNS, (speed, verdict, n_cusps, cusps_complete), strict=True))


def _elements(array: xr.DataArray, dims: tuple[str, ...]) -> dict[str, xr.DataArray]:
    """Return a separate variable for each element of a user's array, keyed by its column heading."""
    array = array.expand_dims([dim for dim in dims if dim not in array.dims])
    return {
        str(Element(str(array.name), index)): array.sel(dict(zip(dims, index, strict=True)), drop=True)
        for index in product(*(array[dim].values.tolist() for dim in dims))
    }


def _daughter_numbers(table: pd.DataFrame, slots: pd.Series) -> pd.Series:
    """Return each daughter's number among its sisters.

    The number is NA if a selection has dropped an earlier slot of the same batch.
    """
    # Slots are filled from 0 up, so a row's place in its batch equals its slot unless an earlier row is gone.
    has_all_before = table.groupby(list(_BATCH_DIMS)).cumcount() == slots
    return table.groupby([*_BATCH_DIMS, "loop"]).cumcount().astype("Int64").where(has_all_before)


def _table_of_lists(lists: xr.Dataset) -> pd.DataFrame:
    """Return a table with a row for each filled slot, from lists of shape (harmonic, cutoff, batch, slot)."""
    # Test for a positive length and not for NaN, as the user may have called `fillna` on the empty slots.
    filled = np.nonzero(lists.daughter_length.values > 0)
    harmonics, cutoffs, batches, slots = filled  # the indices along each axis
    indices = (harmonics, cutoffs, batches)
    columns = {dim: lists[dim].values[index] for dim, index in zip(_BATCH_DIMS, indices, strict=True)}
    # The coordinate `seed` exists only if stores with different seeds were loaded together.
    if "seed" in lists.coords:
        columns["seed"] = np.broadcast_to(lists.seed.values, lists.sizes["batch"])[batches]
    columns[SLOT] = lists[SLOT].values[slots]
    values = {str(name).removeprefix(PREFIX): each.values[filled] for name, each in lists.items()}
    return pd.DataFrame(columns | values)
