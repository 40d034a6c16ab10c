"""The loops in some batches of a sweep that a background or a burst rate is summed over, and their weights.

These *members* are either the stable loops or the final daughters. A batch stores its daughters in a row of
*slots*, some of which may be empty. The daughters of one parent are called *sisters*, and fill consecutive
slots. A *first loop* is a loop as it was drawn, before any split.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cosmicloops.backgrounds.choice import Choice
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.populations import PREFIX, in_decided_cascade, is_first_daughter, sisters_total
from cosmicloops.measures.variables import LOOP, SLOT, SUMMARY_DIMS
from cosmicloops.observables.ensembles import GROUPS
from cosmicloops.statistics.estimates import ratio
from cosmicloops.study.config import Config
from cosmicloops.study.daughter_table import DERIVED_COLUMNS, LATER_COLUMNS
from cosmicloops.study.recorded_config import config_of
from cosmicloops.support.errors import InputError

NEEDS_WHOLE_BATCHES = (
    "This needs whole batches, and this selection has changed what is in them. Select batches, "
    "harmonics, cutoffs or points of a scan, with sel or isel. To choose daughters, give rows."
)

_KEY_COLUMNS = ["batch", "loop", "daughter"]  # the columns that identify a daughter within an ensemble
_ROWS_ADVICE = "Give rows of the table that daughters gives for this same sweep, with all their columns."


class Members:
    """The stable loops or the daughters in some batches of one ensemble.

    Each array has a row for each batch. It has a column for each loop of the batch, whether stable or not, or
    for each daughter's slot. A column that holds no member has a `weight` of 0.
    """

    def __init__(self, dataset: xr.Dataset, choice: Choice, config: Config) -> None:
        self._dataset = dataset
        self._config = config
        self.choice = choice
        self.batch = dataset.batch.values

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a variable by its short name. For daughters, "length" stands for "daughter_length"."""
        return self.variable(self.choice.prefix + name)

    def variable(self, name: str, inner: tuple[str, ...] = ()) -> np.ndarray:
        """Return a variable by its full name, with the batches on the first axis.

        If the variable has an array for each member, `inner` names that array's dimensions, which come last.
        """
        if name not in self._dataset:
            raise InputError(f"The variable {name} is needed. Keep it in the selection.")
        if self._dataset[name].ndim != 2 + len(inner):  # The 2 counts the axes of the rows and the columns.
            raise InputError(NEEDS_WHOLE_BATCHES)
        return self._dataset[name].transpose("batch", ..., *inner).values

    @cached_property
    def gamma(self) -> np.ndarray:
        """Each member's Γ at birth."""
        return self["life_gamma_at_birth" if self.choice.from_lives else "gamma"]

    @cached_property
    def loop(self) -> np.ndarray:
        """For each member, the index of its first loop within the batch. An empty slot has −1."""
        if self.choice.loops == "stable":
            return np.broadcast_to(self._dataset[LOOP].values, self.gamma.shape)
        # An empty slot is stored as NaN, but the user may have changed that to 0 with `fillna`. In either
        # case the slot's length is not above 0.
        is_filled = self.length > 0
        return np.where(is_filled, self["loop"], -1).astype(int)

    @cached_property
    def length(self) -> np.ndarray:
        return self["length"]

    @cached_property
    def is_first(self) -> np.ndarray:
        """A mask that counts each first loop once: it marks a stable loop, or a parent's first daughter."""
        if self.choice.loops == "stable":
            return self["verdict"] == Verdict.STABLE.value
        return is_first_daughter(self.loop)

    @cached_property
    def weight(self) -> np.ndarray:
        """Each member's weight.

        A stable loop has the weight 1, or its guided-sampling weight. A daughter's weight is its rest mass as
        a fraction of its parent's length. An unstable loop, an empty slot and a daughter in an undecided
        cascade all have the weight 0.
        """
        if self.choice.loops == "stable":
            guided_weight = np.nan_to_num(self["weight"]) if self._config.sampler.is_weighted else 1.0
            return self.is_first * guided_weight
        # The sisters' lengths add up to their parent's, and a rest length is the length times √(1 − v²).
        share = ratio(self.length, sisters_total(self.loop, self.length))
        speed_squared = sum(self[f"velocity_{axis}"] ** 2 for axis in "xyz")
        mass = share * np.sqrt(np.maximum(0, 1 - speed_squared))
        return np.where(in_decided_cascade(self.loop, self["stable"]), mass, 0)

    @property
    def radiates(self) -> np.ndarray:
        """Whether each member has a weight above 0, and a Γ that is finite and above 0."""
        return (self.weight > 0) & np.isfinite(self.gamma) & (self.gamma > 0)

    @property
    def daughter(self) -> np.ndarray:
        """Each daughter's index among its sisters."""
        slot = np.arange(self._dataset.sizes[SLOT])
        slot_of_first_sister = np.maximum.accumulate(np.where(self.is_first, slot, 0), axis=1)
        return slot - slot_of_first_sister

    @property
    def group(self) -> np.ndarray:
        """The index of each member's group. The groups are independent, and their scatter gives the errors.

        First loops are assigned to the groups in rotation, and a daughter is in its parent's group. If the
        sampling is guided, or the store has only sums of spectra, the loops of a batch are not independent.
        Whole batches are then assigned in rotation instead.
        """
        batch = self.batch[:, None]
        if self._config.sampler.is_weighted or not self.choice.has_own_spectra:
            return np.broadcast_to(batch % GROUPS, self.loop.shape)
        loop_number = batch * self._config.batch_size + self.loop
        return loop_number % GROUPS

    def group_weights(self, weight: np.ndarray, radiates: np.ndarray) -> np.ndarray:
        """Return the number of loops of the string network that each group represents.

        This is normally the sum of `weight` over the group's members. With `loops="cascades"`, it is the
        number of first loops that have at least one daughter for which `radiates` is true.
        """
        if self.choice.loops == "cascades":
            some_sister_radiates = sisters_total(self.loop, radiates) > 0
            weight = self.is_first & some_sister_radiates
        return np.bincount(self.group.ravel(), weights=weight.ravel(), minlength=GROUPS)


class ChosenRows:
    """The daughters that the user chose, as rows of the table that `cl.daughters` returns.

    The ensembles differ in coordinates such as the harmonic. `columns` maps the name of each such coordinate
    to its column in the table.
    """

    def __init__(self, rows: pd.DataFrame, columns: Mapping[str, str]) -> None:
        self._rows = rows
        self._columns = columns

    @classmethod
    def of(cls, rows: Any, sweep: xr.Dataset) -> "ChosenRows":
        """Check that the user's rows are a table with the columns that this sweep needs, and wrap them."""
        if not isinstance(rows, pd.DataFrame):
            raise InputError(f"rows is a {type(rows).__name__}, and not a table. {_ROWS_ADVICE}")
        if rows.empty:
            raise InputError("rows is empty, so no daughter is chosen. Keep some.")
        # The user may have moved some columns into the table's index, so move them back.
        levels = [name for name in rows.index.names if name is not None and name not in rows]
        if levels:
            rows = rows.reset_index(levels)
        config = config_of(sweep)
        columns = {name: name for name in SUMMARY_DIMS}
        for name in config.loop_family.parameters:
            if name not in sweep.coords:
                continue
            # `cl.daughters` renames a parameter whose name clashes with another column of its table.
            name_clashes = PREFIX + name in sweep or name in (*DERIVED_COLUMNS, *LATER_COLUMNS)
            column = f"parameter_{name}" if name_clashes else name
            # A parameter that has only one value needs no column.
            if column in rows or sweep.sizes.get(name, 1) > 1:
                columns[name] = column
        for column in columns.values():
            if column not in rows:
                raise InputError(f"rows has no column {column}. {_ROWS_ADVICE}")
        return cls(rows.reset_index(drop=True), columns)

    def at(self, ensemble: xr.Dataset) -> "ChosenRows | None":
        """Return the rows that belong to one ensemble, or None if there are none."""
        rows = self._rows
        for name, column in self._columns.items():
            rows = rows[rows[column] == ensemble[name].item()]
        return None if rows.empty else ChosenRows(rows, columns={})

    def counts(self, members: Members) -> np.ndarray:
        """Return how many times each slot's daughter appears in the rows. A bootstrap may repeat a row.

        Raise an error if a row for these batches names a daughter that is missing, or has another length.
        """
        for name in (*_KEY_COLUMNS, "length"):
            if name not in self._rows or self._rows[name].isna().any():
                raise InputError(f"rows lacks values of {name}. {_ROWS_ADVICE}")
        rows = self._rows[self._rows.batch.isin(members.batch)]
        filled = np.nonzero(members.loop >= 0)
        batch_index, slot = filled
        keys = [members.batch[batch_index], members.loop[filled], members.daughter[filled]]
        # This table gives the keys of each daughter, and its place in the members' arrays.
        key_columns = dict(zip(_KEY_COLUMNS, keys, strict=True))
        slots = pd.DataFrame(key_columns | {"batch_index": batch_index, "slot": slot})
        wanted = rows[[*_KEY_COLUMNS, "length"]].astype(dict.fromkeys(_KEY_COLUMNS, int))
        matched = wanted.merge(slots, how="left", on=_KEY_COLUMNS)
        # A row with no match has NaN for its place. The 0 only lets that be cast, before the error below.
        index = (matched.batch_index.fillna(0).astype(int), matched.slot.fillna(0).astype(int))
        is_any_missing = matched.batch_index.isna().any()
        if is_any_missing or not np.allclose(matched.length, members.length[index], rtol=1e-5, atol=0):
            raise InputError(f"Some of the rows are not daughters of this sweep. {_ROWS_ADVICE}")
        counts = np.zeros(members.loop.shape)
        np.add.at(counts, index, 1)
        return counts
