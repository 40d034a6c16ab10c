"""The stable loops, the daughters or the chosen daughters in some batches, with the weight of each."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cosmicloops.backgrounds.choice import Choice
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.populations import PREFIX, in_decided_cascade, is_first_daughter, sisters_total
from cosmicloops.measures.variables import LOOP, POINT, SLOT
from cosmicloops.observables.ensembles import GROUPS
from cosmicloops.statistics.estimates import ratio
from cosmicloops.study.config import Config
from cosmicloops.study.daughter_table import DERIVED_COLUMNS, LATER_COLUMNS
from cosmicloops.study.recorded_config import config_of
from cosmicloops.support.errors import InputError

WHOLE_BATCHES = (
    "This needs whole batches, and this selection has changed what is in them. Select batches, "
    "harmonics, cutoffs or points of a scan, with sel or isel. To choose daughters, give rows."
)

_PLACE = ["batch", "loop", "daughter"]
_FROM_THE_SWEEP = "Give rows of the table that daughters gives for this same sweep, with all their columns."


class Members:
    """The stable loops or the daughters in some batches of one ensemble.

    Each array has a row for each batch, and a column for each loop or each daughter's slot.
    """

    def __init__(self, dataset: xr.Dataset, choice: Choice, config: Config) -> None:
        self._dataset = dataset
        self._config = config
        self.choice = choice
        self.batch = dataset.batch.values

    def __getitem__(self, name: str) -> np.ndarray:
        return self.plain(self.choice.prefix + name)

    def plain(self, name: str, inner: tuple[str, ...] = ()) -> np.ndarray:
        """Return a variable by its full name. If each member has an array, `inner` names its dimensions."""
        if name not in self._dataset:
            raise InputError(f"The variable {name} is needed. Keep it in the selection.")
        if self._dataset[name].ndim != 2 + len(inner):
            raise InputError(WHOLE_BATCHES)
        return self._dataset[name].transpose("batch", ..., *inner).values

    @cached_property
    def gamma(self) -> np.ndarray:
        return self["life_gamma_at_birth" if self.choice.from_lives else "gamma"]

    @cached_property
    def loop(self) -> np.ndarray:
        """The index of each member's first loop in its batch, which is −1 for an empty slot."""
        if self.choice.loops == "stable":
            return np.broadcast_to(self._dataset[LOOP].values, self.gamma.shape)
        is_filled = self.length > 0  # `fillna` may have put a number in the empty slots.
        return np.where(is_filled, self["loop"], -1).astype(int)

    @cached_property
    def length(self) -> np.ndarray:
        return self["length"]

    @cached_property
    def is_first(self) -> np.ndarray:
        """Whether each member is a stable loop, or is the first daughter of its parent."""
        if self.choice.loops == "stable":
            return self["verdict"] == Verdict.STABLE.value
        return is_first_daughter(self.loop)

    @cached_property
    def weight(self) -> np.ndarray:
        """A stable loop's weight, or a daughter's rest mass as a share of its parent's length.

        It is 0 for an empty slot, and in an undecided cascade.
        """
        if self.choice.loops == "stable":
            guided_weight = np.nan_to_num(self["weight"]) if self._config.sampler.is_weighted else 1.0
            return self.is_first * guided_weight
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
        """Each daughter's place among its sisters."""
        slot = np.arange(self._dataset.sizes[SLOT])
        slot_of_first_sister = np.maximum.accumulate(np.where(self.is_first, slot, 0), axis=1)
        return slot - slot_of_first_sister

    @property
    def group(self) -> np.ndarray:
        """The group that each member is in, for the errors.

        First loops are dealt into the groups in turn. Whole batches are dealt instead if the loops are guided
        or share their spectra, as then only the batches are independent.
        """
        batch = self.batch[:, None]
        if self._config.sampler.is_weighted or not self.choice.has_own_spectra:
            return np.broadcast_to(batch % GROUPS, self.loop.shape)
        return (batch * self._config.batch_size + self.loop) % GROUPS

    def group_weights(self, weight: np.ndarray, radiates: np.ndarray) -> np.ndarray:
        """Return how many of the density's loops each group stands for, if the members have these weights."""
        if self.choice.loops == "cascades":
            weight = self.is_first & (sisters_total(self.loop, radiates) > 0)
        return np.bincount(self.group.ravel(), weight.ravel(), minlength=GROUPS)


class ChosenRows:
    """The daughters that the user chose, as rows of the table that `daughters` gives.

    `columns` maps each coordinate that tells the ensembles apart to the table's column for it.
    """

    def __init__(self, rows: pd.DataFrame, columns: Mapping[str, str]) -> None:
        self._rows = rows
        self._columns = columns

    @classmethod
    def of(cls, rows: Any, sweep: xr.Dataset) -> "ChosenRows":
        """Check that the user's rows are a table with the columns that this sweep needs, and wrap them."""
        if not isinstance(rows, pd.DataFrame):
            raise InputError(f"rows is a {type(rows).__name__}, and not a table. {_FROM_THE_SWEEP}")
        if rows.empty:
            raise InputError("rows is empty, so no daughter is chosen. Keep some.")
        levels = [name for name in rows.index.names if name is not None and name not in rows]
        if levels:
            rows = rows.reset_index(levels)
        config = config_of(sweep)
        columns = {name: name for name in POINT}
        for name in config.loop_family.parameters:
            if name not in sweep.coords:
                continue
            is_taken = PREFIX + name in sweep or name in (*DERIVED_COLUMNS, *LATER_COLUMNS)
            column = f"parameter_{name}" if is_taken else name
            if column in rows or sweep.sizes.get(name, 1) > 1:
                columns[name] = column
        for column in columns.values():
            if column not in rows:
                raise InputError(f"rows has no column {column}. {_FROM_THE_SWEEP}")
        return cls(rows.reset_index(drop=True), columns)

    def at(self, ensemble: xr.Dataset) -> "ChosenRows | None":
        """Return the rows that belong to one ensemble, or None if there are none."""
        rows = self._rows
        for name, column in self._columns.items():
            rows = rows[rows[column] == ensemble[name].item()]
        return None if rows.empty else ChosenRows(rows, {})

    def counts(self, members: Members) -> np.ndarray:
        """Return how many times each slot's daughter is among the rows. A bootstrap may repeat one."""
        for name in (*_PLACE, "length"):
            if name not in self._rows or self._rows[name].isna().any():
                raise InputError(f"rows lacks values of {name}. {_FROM_THE_SWEEP}")
        rows = self._rows[self._rows.batch.isin(members.batch)]
        filled = np.nonzero(members.loop >= 0)
        batch, slot = filled
        places = [members.batch[batch], members.loop[filled], members.daughter[filled]]
        slots = pd.DataFrame(dict(zip(_PLACE, places, strict=True)) | {"row": batch, "slot": slot})
        wanted = rows[[*_PLACE, "length"]].astype(dict.fromkeys(_PLACE, int))
        found = wanted.merge(slots, how="left", on=_PLACE)
        index = (found.row.fillna(0).astype(int), found.slot.fillna(0).astype(int))
        if found.row.isna().any() or not np.allclose(found.length, members.length[index], rtol=1e-5, atol=0):
            raise InputError(f"Some of the rows are not daughters of this sweep. {_FROM_THE_SWEEP}")
        counts = np.zeros(members.loop.shape)
        np.add.at(counts, index, 1)
        return counts
