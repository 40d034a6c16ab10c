"""A table of a polygon's steps or points, as we, numpy or a spreadsheet write it."""

import json
import re
from typing import Any

import numpy as np

from cosmicloops.support.errors import InputError
from cosmicloops.support.table.columns import Table
from cosmicloops.support.table.headings import Column, Layout

STEPS = Layout(
    (
        *(Column(axis, f"(?:d|delta|δ|steps?|points?)?[ab]?{axis}", "length") for axis in "xyz"),
        Column("half", "half", "label", is_optional=True),
        Column("split", "split", "flag", is_optional=True),
    )
)
_ADVICE = "Give one row a step: its half, a or b, and then x, y and z."
# This matches the comment that holds a daughter's facts, as in "daughter birth=0.5 generation=2".
_DAUGHTER = re.compile(r"daughter((?:\W+\w+=[\w.+-]+)+)")


def keys_of_steps(table: Table) -> dict[str, Any]:
    """Turn a table that has the layout `STEPS` into the keys of a loop file."""
    halves = table.columns["half"] if "half" in table.columns else _halves_of_blocks(table)
    if len(set(halves)) < 2:
        raise InputError(
            f"There are steps of only one half. {_ADVICE} If these are positions of the string, they do not "
            "fix a loop alone: add its velocities, under the header x y z vx vy vz."
        )
    rows = np.column_stack([table.columns[axis] for axis in "xyz"])
    hold_points = any("point" in heading.text.lower() for heading in table.headings.values())
    form = "points" if hold_points else "steps"
    keys: dict[str, Any] = {f"{form}_{half}": rows[halves == half] for half in "ab"}
    notes = "\n".join(note.text for note in table.notes)
    facts = _DAUGHTER.search(notes[:10_000])
    if facts:
        keys["daughter"] = dict(re.findall(r"(\w+)=([\w.+-]+)", facts[1]))
    splits = table.columns.get("split", np.zeros(len(rows)))
    if facts or splits.any():
        for half in "ab":
            keys[f"splits_{half}"] = np.flatnonzero(splits[halves == half]).tolist()
    return keys


def _halves_of_blocks(table: Table) -> np.ndarray:
    """Return "a" or "b" for each row, in a table whose halves are separated by a blank line or a title.

    The rows of a come first, unless the titles of both blocks say otherwise.
    """
    lines = np.array(table.lines)
    starts = 1 + np.flatnonzero(np.diff(lines) > 1)
    if len(starts) > 1:
        raise InputError(f"line {lines[starts[1]]} begins a third block of rows. {_ADVICE}")
    second = starts[0] if len(starts) else len(lines)
    notes = [note for note in table.notes if note.number < lines[-1]]
    first_title = _half_named([note.text for note in notes if note.number < lines[0]])
    second_title = _half_named([note.text for note in notes if note.number > lines[0]])
    if not first_title and table.headings:
        first_title = _half_named([table.headings["x"].text])
    if first_title == second_title == "b":
        raise InputError(f"Both blocks of rows are titled b. {_ADVICE}")
    order = "ba" if (first_title, second_title) == ("b", "a") else "ab"
    return np.where(np.arange(len(lines)) < second, order[0], order[1])


def _half_named(titles: list[str]) -> str:
    """Return the half that is named by the last title to name any, as in "half b" or "bx by bz".

    The result is empty if no title names a half, or if that title names both.
    """
    for title in reversed(titles):
        named = set(re.findall(r"(?<![a-z])d?([ab])(?:_?[xyz])?(?![a-z])", title.lower()))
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
