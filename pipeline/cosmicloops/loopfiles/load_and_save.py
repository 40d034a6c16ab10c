"""Saving and loading one loop."""

import json
import math
import re
import warnings
from pathlib import Path
from typing import Any

from cosmicloops.loopfiles.keys import LoopFile, keys_of
from cosmicloops.loopfiles.sample_table import read_samples
from cosmicloops.loopfiles.step_table import is_table_of_steps, read_steps, steps_text
from cosmicloops.loopfiles.tufts import is_tufts, read_tufts, tufts_bytes
from cosmicloops.loops.daughter import OneOfTheKinds
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.pieces import PolygonPiece
from cosmicloops.loops.polygon import polygon_loop
from cosmicloops.loops.smooth import Loop
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.paths import PathLike, as_path, output_file
from cosmicloops.support.settings import MAX_MEGABYTES
from cosmicloops.support.textfiles import read_text

_KEYED = (".yaml", ".yml", ".json")
_MOST_MEGABYTES = 40  # of a table
_TITLES = {
    "a": "Row n of a half holds the vectors that multiply cos nu and sin nu.",
    "steps_a": "Each row is a straight step of a half.",
}


def load_loop(path: PathLike) -> OneOfTheKinds:
    """Read what `save_loop` writes, YAML with a loop's angles, or a table of samples of a′ and b′.

    The content decides which it is, and not the name.
    """
    file = as_path("path", path)
    text = None if is_tufts(file) else read_text(file, max_megabytes=_MOST_MEGABYTES)
    settings = LoopFile.read(file) if text is not None and _is_keyed(file, text) else None
    try:
        if text is None:
            return read_tufts(file)
        return settings.build() if settings else _from_table(text)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _is_keyed(file: Path, text: str) -> bool:
    """A table of steps may have a: and b: for titles, but no bracket."""
    key = re.search(
        rf"""^[ \t{{]*["']?({"|".join(LoopFile.model_fields)})["']?\s*:""", text[: 2 * 10**6], re.MULTILINE
    )
    return file.suffix.lower() in _KEYED or bool(key and ("[" in text or not is_table_of_steps(text)))


def _from_table(text: str) -> OneOfTheKinds:
    if not is_table_of_steps(text):
        return Loop.from_samples(*read_samples(text))
    keys = read_steps(text)
    steps = {name: keys.pop(name) for name in ("steps_a", "steps_b")}
    if not keys:
        return polygon_loop(*steps.values())
    return (
        LoopFile.read(keys | dict.fromkeys(steps, ())).model_copy(update=steps).build()
    )  # too many to validate


def save_loop(loop: AnyLoop, path: PathLike) -> None:
    """Write a loop of any kind, so that `load_loop` reads it back.

    .json and .yaml take them all. Under any other name a smooth loop is YAML, and a polygon is a table of
    steps, or with .dat is in the binary form of the Tufts code.
    """
    piece, keys, file = piece_of(loop), keys_of(loop), output_file(path)
    suffix = file.suffix.lower()
    if isinstance(piece, PolygonPiece) and suffix == ".dat":  # That form holds only polygons.
        if "daughter" in keys:
            warnings.warn(
                "The Tufts form keeps only this daughter's shape and size. It loads as a first loop, whose "
                f"cutoff is {keys['daughter']['cutoff'] * math.tau / piece.length:.4g}; "
                "a .txt keeps everything.",
                CosmicLoopsWarning,
                stacklevel=2,
            )
        file.write_bytes(tufts_bytes(piece.a, piece.b, piece.rounding, loop.scale))
    elif "steps_a" in keys and suffix not in _KEYED:
        file.write_text(steps_text(keys, {".csv": ",", ".tsv": "\t"}.get(suffix, " ")), encoding="utf-8")
    else:
        text = json.dumps(keys) if suffix == ".json" else _yaml_text(keys)
        if len(text) > MAX_MEGABYTES * 10**6:
            raise InputError(
                f"{file} would pass the limit of {MAX_MEGABYTES} MB. Save this polygon as .txt or .dat."
            )
        file.write_text(text, encoding="utf-8")


def _yaml_text(keys: dict[str, Any]) -> str:
    lines = [f"# A cosmic string loop. {_TITLES[next(iter(keys))]}"]
    if "arcs_a" in keys:
        lines.append("# This daughter is the arcs of that loop, each given by its start and its length.")
    for name, value in keys.items():
        is_table = isinstance(value, list) and value and isinstance(value[0], list)
        lines += (
            [f"{name}:", *(f"  - {row}" for row in value)] if is_table else [f"{name}: {json.dumps(value)}"]
        )
    return "\n".join([*lines, ""])
