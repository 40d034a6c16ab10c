"""Saving and loading one loop."""

import json
import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from cosmicloops.loopfiles.loop_file_schema import LoopFile, keys_of
from cosmicloops.loopfiles.numpy_files import is_numpy, read_numpy
from cosmicloops.loopfiles.sample_table import loop_of_samples, samples_in
from cosmicloops.loopfiles.step_table import steps_text
from cosmicloops.loopfiles.table import loop_of_text
from cosmicloops.loopfiles.tufts import about_other_tufts_files, is_tufts, read_tufts, tufts_bytes
from cosmicloops.loops.daughter import OneOfTheKinds
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.piece import PolygonPiece
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.files import output_draft, read_text
from cosmicloops.support.paths import PathLike, as_path, output_file
from cosmicloops.support.settings import MAX_MEGABYTES
from cosmicloops.support.table.text import has_rows

_KEYED = (".yaml", ".yml", ".json")
MOST_MEGABYTES = 40  # of a table
_TITLES = {
    "a": "Row n of a half holds the vectors that multiply cos nu and sin nu.",
    "steps_a": "Each row is a straight step of a half.",
}


def load_loop(path: PathLike) -> OneOfTheKinds:
    """Read one loop from a file.

    The content decides how the file is read, and not its name. The manual's page on loop files gives each
    form.

    Parameters
    ----------
    path : str or path
        Anything that `save_loop` writes, a file of the Tufts code, or one of these. YAML, JSON or .npz may
        hold a loop's angles, Fourier vectors, samples, steps or points. A table may hold samples, steps,
        points, or positions and velocities.

    Returns
    -------
    Loop, Polygon or Fragment
        The loop. If the file gives a physical length, that is kept as ``length * scale``.

    Examples
    --------
    >>> cl.save_loop(cl.turok_loop(0.3, 2.0), "turok.yaml")
    >>> cl.load_loop("turok.yaml")
    <Loop with 3/1 harmonics>
    """
    file = as_path("path", path)
    try:
        with np.errstate(all="ignore"):  # A damaged number may overflow on its way to being refused.
            return _read(file)
    except InputError as error:
        is_named = str(error).startswith((f"{file}:", f"{file},", f"{file} ", f"Cannot read {file}"))
        message = str(error) if is_named else f"{file}: {error}"
        raise InputError(" ".join(filter(None, [message, about_other_tufts_files(file)]))) from None


def _read(file: Path) -> OneOfTheKinds:
    if is_tufts(file):
        return read_tufts(file)
    if is_numpy(file):
        arrays = read_numpy(file, max_megabytes=MOST_MEGABYTES)
        if isinstance(arrays, dict):
            return LoopFile.of_arrays(arrays).build()
        return loop_of_samples(samples_in(arrays))
    text = read_text(file, max_megabytes=MOST_MEGABYTES)
    return LoopFile.read(file).build() if _is_keyed(file, text) else loop_of_text(text)


def _is_keyed(file: Path, text: str) -> bool:
    """A table may have titles such as a: or scale:, but no list."""
    start, titles = text[: 2 * 10**6], ("a_prime", "b_prime", "points_a", "points_b", "scale")
    names = [rf"""{name}["']?\s*:""" for name in LoopFile.model_fields if name not in titles]
    names += [rf"""{name}["']?\s*:\s*(\[|- )""" for name in titles]
    key = re.search(rf"""^[ \t{{]*["']?({"|".join(names)})""", start, re.MULTILINE)
    return file.suffix.lower() in _KEYED or bool(key and ("[" in text or not has_rows(text)))


def save_loop(loop: AnyLoop, path: PathLike) -> None:
    """Write a loop to a file that `load_loop` can read. Every form keeps the loop's physical size.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop, a polygon or a daughter.
    path : str or path
        The file to write. Any loop can be written as .yaml or .json. Under any other name, a smooth loop is
        YAML and a polygon is a table of steps, except that .dat gives a polygon in the Tufts code's form.

    Examples
    --------
    >>> cl.save_loop(cl.turok_loop(0.3, 2.0).to_polygon(100), "turok.csv")
    """
    piece, keys, file = piece_of(loop), keys_of(loop), output_file(path)
    suffix = file.suffix.lower()
    if suffix in (".npy", ".npz"):
        message = f"{file} is written as text, which numpy cannot read. Name it .yaml or .txt."
        warnings.warn(message, CosmicLoopsWarning, stacklevel=2)
    if isinstance(piece, PolygonPiece) and suffix == ".dat":  # That form holds only polygons.
        if "daughter" in keys:
            cutoff = keys["daughter"]["cutoff"] * math.tau / piece.length
            warnings.warn(
                "The Tufts form keeps only this daughter's shape and size. It loads with length 2π, so give "
                f"a cutoff of {cutoff:.4g} for the same verdict. A .txt keeps everything.",
                CosmicLoopsWarning,
                stacklevel=2,
            )
        elif piece.kinks:
            message = "The Tufts form does not say which kinks splits made, so the count of cusps may change."
            warnings.warn(message, CosmicLoopsWarning, stacklevel=2)
        content = tufts_bytes(piece.a, piece.b, piece.rounding, loop.scale)
    elif "steps_a" in keys and suffix not in _KEYED:
        content = steps_text(keys, {".csv": ",", ".tsv": "\t"}.get(suffix, " ")).encode()
    else:
        text = json.dumps(keys) if suffix == ".json" else _yaml_text(keys)
        if len(text) > MAX_MEGABYTES * 10**6:
            raise InputError(
                f"{file} would pass the limit of {MAX_MEGABYTES} MB. Save this polygon as .txt or .dat."
            )
        content = text.encode()
    with output_draft(file) as draft:
        draft.write_bytes(content)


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
