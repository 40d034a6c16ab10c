"""A table of a polygon's steps or points, as we, numpy or a spreadsheet write it."""

import json
import re
from typing import Any

import numpy as np

from cosmicloops.loopfiles.table_comments import settings_in_comments
from cosmicloops.support.errors import InputError
from cosmicloops.support.table_cells import COMMENT, best_delimiter, cells_of, number_in, numbers_in

_LAYOUT = "Give one row a step: its half, a or b, and then x, y and z."
_DAUGHTER = re.compile(r"daughter((?:\W+\w+=[\w.+-]+)+)")
_SAMPLED_LINES = 200


def is_table_of_steps(text: str) -> bool:
    """A table of samples has at least six numbers a row."""
    lines = _lines(text[:100_000])[:_SAMPLED_LINES]
    delimiter = _delimiter(lines)
    counts = [len(numbers_in(cells_of(line, delimiter))) for _, line in lines]
    rows = sorted(count for count in counts if count >= 3)
    return bool(rows) and rows[len(rows) // 2] < 5 + any(
        _half(cells_of(line, delimiter)) for _, line in lines
    )


def read_steps(text: str) -> dict[str, Any]:
    """The keys of a loop file. With no column of halves, a's rows come first, and a blank line or a title
    parts them.
    """
    lines, halves = _lines(text), dict[str, list[list[float]]](a=[], b=[])
    delimiter, header, block, last = _delimiter(lines), list[str](), "", 0
    rows_hold = "steps"
    for number, line in lines:
        cells = cells_of(line, delimiter)
        if len(numbers_in(cells)) < 2:
            names = [re.sub(r"^(d|step|point)[ _]?(?=[xyz]$)", "", cell.lower()) for cell in cells]
            if {"x", "y", "z"} <= set(names):
                header, rows_hold = names, "points" if "point" in line.lower() else "steps"
            if last and len(cells) >= 4 and _half(cells):
                raise InputError(f"line {number} is not a row of numbers. {_LAYOUT}")
            continue
        if not (half := _half(cells)):
            if "half" in header or (last and not block):
                raise InputError(f"line {number} does not say which half it is of. {_LAYOUT}")
            half = block = "a" if not last else block if number == last + 1 else chr(ord(block) + 1)
        if half not in halves:
            raise InputError(f"line {number} begins a third block of rows. {_LAYOUT}")
        halves[half].append(_row(cells, header, number))
        last = number
    if not halves["a"] or not halves["b"]:
        raise InputError(
            f"There are steps of only one half. {_LAYOUT} If these are positions of the string, they do not "
            "fix a loop alone: add its velocities, under the header x y z vx vy vz."
        )
    keys: dict[str, Any] = {f"{rows_hold}_{name}": np.array(rows)[:, :3] for name, rows in halves.items()}
    keys |= settings_in_comments(text)
    if facts := _DAUGHTER.search(text[:10_000]):
        keys["daughter"] = dict(re.findall(r"(\w+)=([\w.+-]+)", facts[1]))
    splits = {f"splits_{name}": [k for k, row in enumerate(rows) if row[3]] for name, rows in halves.items()}
    if facts or any(splits.values()):
        keys |= splits
    return keys


def steps_text(keys: dict[str, Any], delimiter: str) -> str:
    lines = ["# A cosmic string loop: the straight steps of its halves a and b."]
    lines += [f"# {name}={float(keys[name])!r}" for name in ("rounding", "scale") if name in keys]
    if daughter := keys.get("daughter"):
        lines.append(
            "# daughter " + " ".join(f"{name}={json.dumps(value)}" for name, value in daughter.items())
        )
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
                cells.append(str(int(k in splits)))
            lines.append(delimiter.join(cells))
    return "\n".join([*lines, ""])


def _lines(text: str) -> list[tuple[int, str]]:
    """Numbered, without comments and empty rows. A comment that names the columns is kept."""
    lines = []
    for number, line in enumerate(text.splitlines(), 1):
        data, *comment = COMMENT.split(line, maxsplit=1)
        if data.strip(' \t,;|"'):
            lines.append((number, data))
        elif comment and re.fullmatch(
            r"(\W*(half|split|(d|point_?)?[xyz])\b){3,5}\W*", comment[0], re.IGNORECASE
        ):
            lines.append((number, comment[0].strip()))
    return lines


def _delimiter(lines: list[tuple[int, str]]) -> str | None:
    return best_delimiter([line for _, line in lines[-5:]], least_numbers=3)


def _half(cells: list[str]) -> str:
    return next((cell.lower() for cell in cells if cell in ("a", "b", "A", "B")), "")


def _row(cells: list[str], header: list[str], line: int) -> list[float]:
    """x, y, z and the mark of a split."""
    while cells and not cells[-1] and len(cells) > len(header):
        cells = cells[:-1]
    if header and len(cells) >= len(header):
        named = dict(
            zip(header, cells[len(cells) - len(header) :], strict=True)
        )  # an index may have no heading
        cells = [named["x"], named["y"], named["z"], named.get("split") or "0"]
    else:
        first = next((k + 1 for k, cell in enumerate(cells) if _half([cell])), 0)
        cells = [*(cells[first:] or cells[: first - 1]), "0"]
        cells = cells[next(k for k, cell in enumerate(cells) if cell) :]
        if len(cells) != 4:
            raise InputError(f"line {line} has {len(cells) - 1} numbers. {_LAYOUT}")
    if wrong := [cell for cell in cells if number_in(cell) is None]:
        raise InputError(f"line {line}: {wrong[0][:30]!r} is not a number. {_LAYOUT}")
    return numbers_in(cells)
