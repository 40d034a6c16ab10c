"""Reading and writing a polygon as a text table, with a row for each step or point of its halves a and b.

The reader accepts the tables that `save_loop` writes, and also those from numpy or a spreadsheet.
"""

import json
import re
from typing import Any

import numpy as np

from cosmicloops.support.errors import InputError
from cosmicloops.support.table.columns import Table
from cosmicloops.support.table.headings import Column, Layout

# This matches what may come before the axis in a heading, as in "dx", "ax" or "points_bx".
_AXIS_PREFIX = "(?:d|delta|δ|steps?|points?)?[ab]?"
STEPS = Layout(
    (
        *(Column(axis, spellings=_AXIS_PREFIX + axis, kind="length") for axis in "xyz"),
        Column("half", spellings="half", kind="label", is_optional=True),
        # This column is 1 for a step that begins at a kink made by a split.
        Column("split", spellings="split", kind="flag", is_optional=True),
    )
)
_ADVICE = "Give one row a step: its half, a or b, and then x, y and z."
# This matches the comment that describes a daughter, such as "daughter birth=0.5 generation=2".
_DAUGHTER = re.compile(r"daughter((?:\W+\w+=[\w.+-]+)+)")
_CHARACTERS_SEARCHED = 10_000  # how much of a table's comments and titles is searched for that comment
# This matches a word that names a half, such as "a", "db" or "b_x", and captures the a or the b.
_HALF_NAME = re.compile(r"(?<![a-z])d?([ab])(?:_?[xyz])?(?![a-z])")


def keys_of_steps(table: Table) -> dict[str, Any]:
    """Convert a table that has the layout `STEPS` to the keys of a `LoopFile` (see `schema.py`)."""
    halves = table.columns["half"] if "half" in table.columns else _halves_of_blocks(table)
    if len(set(halves)) < 2:
        raise InputError(
            f"There are steps of only one half. {_ADVICE} If these are positions of the string, they do not "
            "fix a loop alone: add its velocities, under the header x y z vx vy vz."
        )
    rows = np.column_stack([table.columns[axis] for axis in "xyz"])
    holds_points = any("point" in heading.text.lower() for heading in table.headings.values())
    form = "points" if holds_points else "steps"
    keys: dict[str, Any] = {f"{form}_{half}": rows[halves == half] for half in "ab"}
    # A table's notes are its lines that hold no data, such as comments and titles.
    notes = "\n".join(note.text for note in table.notes)
    daughter_match = _DAUGHTER.search(notes[:_CHARACTERS_SEARCHED])
    if daughter_match:
        keys["daughter"] = dict(re.findall(r"(\w+)=([\w.+-]+)", daughter_match[1]))
    splits = table.columns.get("split", np.zeros(len(rows)))
    if daughter_match or splits.any():
        for half in "ab":
            keys[f"splits_{half}"] = np.flatnonzero(splits[halves == half]).tolist()
    return keys


def _halves_of_blocks(table: Table) -> np.ndarray:
    """Return "a" or "b" for each row of a table that has no column `half`.

    Such a table has two blocks of rows, separated by a blank line or a title. The first block is a, unless it
    is titled b and the second block is titled a.
    """
    lines = np.array(table.lines)  # the line number of each row
    block_starts = 1 + np.flatnonzero(np.diff(lines) > 1)  # the rows that follow a gap in the line numbers
    if len(block_starts) > 1:
        raise InputError(f"line {lines[block_starts[1]]} begins a third block of rows. {_ADVICE}")
    second_block_start = block_starts[0] if len(block_starts) else len(lines)
    # A note's `number` is its line number. The notes above the first row are titles of the first block, and
    # those among the rows are titles of the second.
    notes = [note for note in table.notes if note.number < lines[-1]]
    first_title = _half_named([note.text for note in notes if note.number < lines[0]])
    second_title = _half_named([note.text for note in notes if note.number > lines[0]])
    if not first_title and table.headings:
        first_title = _half_named([table.headings["x"].text])
    if first_title == second_title == "b":
        raise InputError(f"Both blocks of rows are titled b. {_ADVICE}")
    order = "ba" if (first_title, second_title) == ("b", "a") else "ab"
    in_first_block = np.arange(len(lines)) < second_block_start
    return np.where(in_first_block, order[0], order[1])


def _half_named(titles: list[str]) -> str:
    """Return "a" or "b", according to the last title that names a half, as "half b" or "bx by bz" does.

    The result is an empty string if no title names a half, or if that last title names both halves.
    """
    for title in reversed(titles):
        named = set(_HALF_NAME.findall(title.lower()))
        if named:
            return named.pop() if len(named) == 1 else ""
    return ""


def steps_text(keys: dict[str, Any], delimiter: str) -> str:
    """Return the text of a table of steps, from the keys of a polygon's file."""
    lines = ["# A cosmic string loop: the straight steps of its halves a and b."]
    lines += [f"# {name}={float(keys[name])!r}" for name in ("rounding", "scale") if name in keys]
    daughter = keys.get("daughter")
    if daughter:
        facts = " ".join(f"{name}={json.dumps(value)}" for name, value in daughter.items())
        lines.append(f"# daughter {facts}")
    header = ["half", "x", "y", "z"]
    if "splits_a" in keys:
        lines.append("# split is 1 for a step that begins at a kink made by a split.")
        header.append("split")
    lines.append(delimiter.join(header))
    for half in "ab":
        splits = set(keys.get(f"splits_{half}", ()))
        for k, step in enumerate(keys[f"steps_{half}"]):
            cells = [half, *map(repr, step)]
            if "split" in header:
                cells.append("1" if k in splits else "0")
            lines.append(delimiter.join(cells))
    return "\n".join([*lines, ""])
