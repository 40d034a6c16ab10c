"""Keeping a user's text as text when a spreadsheet opens a CSV file."""

import re
from typing import Any

import pandas as pd

# A spreadsheet runs a cell that begins with one of these as a formula.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def with_inert_text(table: pd.DataFrame) -> pd.DataFrame:
    """An apostrophe is the usual mark for text."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    words = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    return table.assign(**{name: table[name].map(inert) for name in words})
