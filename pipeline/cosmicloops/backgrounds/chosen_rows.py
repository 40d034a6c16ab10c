"""The daughters that a user has chosen, as rows of the table that `daughters` gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cosmicloops.backgrounds.members import Members
from cosmicloops.measures.populations import PREFIX
from cosmicloops.measures.variables import POINT
from cosmicloops.study.daughter_table import DERIVED_COLUMNS, LATER_COLUMNS
from cosmicloops.study.recorded_config import config_of
from cosmicloops.support.errors import InputError

_PLACE = ["batch", "loop", "daughter"]
_FROM_THE_SWEEP = "Give rows of the table that daughters gives for this same sweep, with all their columns."


class ChosenRows:
    """`columns` gives, for each coordinate that tells the ensembles apart, the column that has it."""

    def __init__(self, rows: pd.DataFrame, columns: Mapping[str, str]) -> None:
        self._rows = rows
        self._columns = columns

    @classmethod
    def of(cls, rows: Any, sweep: xr.Dataset) -> "ChosenRows":
        if not isinstance(rows, pd.DataFrame):
            raise InputError(f"rows is a {type(rows).__name__}, and not a table. {_FROM_THE_SWEEP}")
        if rows.empty:
            raise InputError("rows is empty, so no daughter is chosen. Keep some.")
        levels = [name for name in rows.index.names if name is not None and name not in rows]
        rows = rows.reset_index(levels) if levels else rows
        config = config_of(sweep)
        columns = {name: name for name in POINT}
        for name in filter(sweep.coords.__contains__, config.loop_family.parameters):
            is_taken = PREFIX + name in sweep or name in (*DERIVED_COLUMNS, *LATER_COLUMNS)
            column = f"parameter_{name}" if is_taken else name
            if column in rows or sweep.sizes.get(name, 1) > 1:
                columns[name] = column
        for column in columns.values():
            if column not in rows:
                raise InputError(f"rows has no column {column}. {_FROM_THE_SWEEP}")
        return cls(rows.reset_index(drop=True), columns)

    def at(self, ensemble: xr.Dataset) -> "ChosenRows | None":
        """Return those of one ensemble, if there are any."""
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
        batch, slot = filled = np.nonzero(members.loop >= 0)
        places = [members.batch[batch], members.loop[filled], members.daughter[filled]]
        slots = pd.DataFrame(dict(zip(_PLACE, places, strict=True)) | {"row": batch, "slot": slot})
        found = rows[[*_PLACE, "length"]].astype(dict.fromkeys(_PLACE, int)).merge(slots, "left", _PLACE)
        index = found.row.fillna(0).astype(int), found.slot.fillna(0).astype(int)
        if found.row.isna().any() or not np.allclose(found.length, members.length[index], rtol=1e-5, atol=0):
            raise InputError(f"Some of the rows are not daughters of this sweep. {_FROM_THE_SWEEP}")
        counts = np.zeros(members.loop.shape)
        np.add.at(counts, index, 1)
        return counts
