"""The daughters that a user has chosen, as rows of the table that `daughters` gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosmicloops.backgrounds.members import Members
from cosmicloops.support.errors import InputError

_PLACE = ["batch", "loop", "daughter"]
_FROM_THE_SWEEP = "Give rows of the table that daughters gives for this same sweep, with all their columns."


class ChosenRows:
    def __init__(self, rows: Any) -> None:
        if not isinstance(rows, pd.DataFrame):
            raise InputError(f"rows is a {type(rows).__name__}, and not a table. {_FROM_THE_SWEEP}")
        if rows.empty:
            raise InputError("rows is empty, so no daughter is chosen. Keep some.")
        self._rows = rows if rows.index.names == [None] else rows.reset_index()

    def at(self, point: Mapping[str, Any]) -> "ChosenRows | None":
        """Return those of one ensemble, if there are any."""
        rows = self._rows
        for name, value in point.items():
            column = f"parameter_{name}" if f"parameter_{name}" in rows else name
            if column in rows:
                rows = rows[rows[column] == value]
            elif name in ("harmonic", "cutoff"):
                raise InputError(f"rows has no column {name}. {_FROM_THE_SWEEP}")
        return None if rows.empty else ChosenRows(rows)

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
