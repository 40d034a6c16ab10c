"""`save_loop` and `load_loop`, which choose the format of a loop file and call its writer or reader.

The formats are YAML, JSON and .npz with named keys (`schema.py`), tables of samples (`samples.py`), tables of
a polygon's steps (`steps.py`), and the binary format of the Tufts simulation code (`tufts.py`).
"""

import json
import math
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from cosmicloops.loopfiles.samples import SAMPLES, SNAPSHOT, loop_of_samples, samples_in
from cosmicloops.loopfiles.schema import LoopFile, keys_of
from cosmicloops.loopfiles.steps import STEPS, keys_of_steps, steps_text
from cosmicloops.loopfiles.tufts import advice_about_other_tufts_files, is_tufts, read_tufts, tufts_bytes
from cosmicloops.loops.daughter import ConcreteLoop
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.piece import PolygonPiece
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.files import output_draft, read_text
from cosmicloops.support.number_checks import REAL_DTYPE_KINDS
from cosmicloops.support.paths import PathLike, as_path, output_file
from cosmicloops.support.settings import MAX_MEGABYTES
from cosmicloops.support.table.cells import number_in
from cosmicloops.support.table.reader import explaining, table_of_text
from cosmicloops.support.table.text import has_rows

# These are the first bytes of a .npy file, and of a .npz file, which is a zip archive.
_NUMPY_SIGNATURES = (b"\x93NUMPY", b"PK\x03\x04")
_LONGEST_SIGNATURE = max(map(len, _NUMPY_SIGNATURES))
_SAVE_AGAIN = "Save arrays of real numbers with numpy.save or numpy.savez, or save a spreadsheet as CSV."

_ADVICE = (
    "A table has the columns ax ay az bx by bz for samples of a′ and b′, x y z vx vy vz for positions and "
    "velocities, or half x y z for the steps of a polygon."
)
# This matches a comment such as "rounding=1e-06", "scale=12.9" or "Scale: 12.9".
_SETTING_COMMENT = re.compile(
    r"#[ \t\"]*"
    r"(rounding(?=\W{0,9}=)|(?i:scale))"  # the name; "rounding" must be in lower case and followed by =
    r"\W{0,9}?[=:][ \t]*"
    r"(\d+,\d[\w+-]*|[\w.+*^-]*)"  # the value, with or without a decimal comma
)

# A file with one of these suffixes holds keys and values, and not a table.
_YAML_OR_JSON_SUFFIXES = (".yaml", ".yml", ".json")
MAX_TABLE_MEGABYTES = 40  # the largest table or numpy file that may be read
_CHARACTERS_SEARCHED = 2 * 10**6  # how much of a text file is searched for the keys of YAML or JSON
# The comment for the top of a saved YAML file, according to the first key in the file.
_YAML_COMMENTS = {
    "a": "Row n of a half holds the vectors that multiply cos nu and sin nu.",
    "steps_a": "Each row is a straight step of a half.",
}


def load_loop(path: PathLike) -> ConcreteLoop:
    """Read one loop from a file.

    The format is detected from the content of the file, except that a file named .yaml, .yml or .json is
    never read as a table. The manual's page on loop files describes each format.

    Parameters
    ----------
    path : str or path
        A file that `save_loop` or the Tufts code wrote, or one of your own. YAML, JSON or .npz may hold a
        loop's angles, Fourier vectors, samples, steps or points. A table may hold samples, steps, points, or
        positions and velocities.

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
        with np.errstate(all="ignore"):  # A corrupt number may overflow before it is rejected.
            return _read(file)
    except InputError as error:
        names_the_file = str(error).startswith((f"{file}:", f"{file},", f"{file} ", f"Cannot read {file}"))
        message = str(error) if names_the_file else f"{file}: {error}"
        advice = advice_about_other_tufts_files(file)
        if advice:
            message += f" {advice}"
        raise InputError(message) from None


def save_loop(loop: AnyLoop, path: PathLike) -> None:
    """Write a loop to a file that `load_loop` can read. Every format keeps the loop's physical size.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop, a polygon or a daughter.
    path : str or path
        The file to write. Any loop can be written as .yaml or .json. With any other suffix, a smooth loop is
        written as YAML, and a polygon as a table of steps. The exception is .dat, with which a polygon is
        written in the binary format of the Tufts simulation code.

    Examples
    --------
    >>> cl.save_loop(cl.turok_loop(0.3, 2.0).to_polygon(100), "turok.csv")
    """
    piece = piece_of(loop)
    keys = keys_of(loop)  # the keys and values of `schema.py`
    file = output_file(path)
    suffix = file.suffix.lower()
    if suffix in (".npy", ".npz"):
        message = f"{file} is written as text, which numpy cannot read. Name it .yaml or .txt."
        warnings.warn(message, CosmicLoopsWarning, stacklevel=2)
    if isinstance(piece, PolygonPiece) and suffix == ".dat":  # The Tufts format holds only polygons.
        if "daughter" in keys:
            rescaled_cutoff = keys["daughter"]["cutoff"] * math.tau / piece.length
            warnings.warn(
                "The Tufts form keeps only this daughter's shape and size. It loads with length 2π, so give "
                f"a cutoff of {rescaled_cutoff:.4g} for the same verdict. A .txt keeps everything.",
                CosmicLoopsWarning,
                stacklevel=2,
            )
        elif piece.kinks:
            message = "The Tufts form does not say which kinks splits made, so the count of cusps may change."
            warnings.warn(message, CosmicLoopsWarning, stacklevel=2)
        content = tufts_bytes(piece.a, piece.b, piece.rounding, loop.scale)
    elif "steps_a" in keys and suffix not in _YAML_OR_JSON_SUFFIXES:
        # The loop is a polygon, as only a polygon has the key "steps_a". Write its steps as a table.
        delimiter = {".csv": ",", ".tsv": "\t"}.get(suffix, " ")
        content = steps_text(keys, delimiter).encode()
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
    """Return the keys of a loop as YAML, with a line for each row of an array."""
    first_key = next(iter(keys))
    lines = [f"# A cosmic string loop. {_YAML_COMMENTS[first_key]}"]
    if "arcs_a" in keys:
        lines.append("# This daughter is the arcs of that loop, each given by its start and its length.")
    for name, value in keys.items():
        is_list_of_rows = isinstance(value, list) and value and isinstance(value[0], list)
        if is_list_of_rows:
            lines.append(f"{name}:")
            lines += [f"  - {row}" for row in value]
        else:
            lines.append(f"{name}: {json.dumps(value)}")
    return "\n".join([*lines, ""])


def _read(file: Path) -> ConcreteLoop:
    if is_tufts(file):
        return read_tufts(file)
    if is_numpy(file):
        arrays = read_numpy(file, max_megabytes=MAX_TABLE_MEGABYTES)
        if isinstance(arrays, dict):
            return LoopFile.of_arrays(arrays).build()
        return loop_of_samples(samples_in(arrays))
    text = read_text(file, max_megabytes=MAX_TABLE_MEGABYTES)
    if _is_yaml_or_json(file, text):
        return LoopFile.read(file).build()
    return loop_of_text(text)


def _is_yaml_or_json(file: Path, text: str) -> bool:
    """Return whether a text file is YAML or JSON, rather than a table.

    A table may have title lines that look like keys, such as "a:" or "scale:", but it never contains a list.
    So a file that has a key is still a table if it has rows of numbers and no "[".
    """
    if file.suffix.lower() in _YAML_OR_JSON_SUFFIXES:
        return True
    # These names may also be titles in a table, so they count as keys only if a list follows them.
    ambiguous_names = ("a_prime", "b_prime", "points_a", "points_b", "scale")
    patterns = [rf"""{name}["']?\s*:""" for name in LoopFile.model_fields if name not in ambiguous_names]
    patterns += [rf"""{name}["']?\s*:\s*(\[|- )""" for name in ambiguous_names]
    any_key = "|".join(patterns)
    # A key begins its line, except for any indentation, opening brace or quote.
    line_with_key = rf"""^[ \t{{]*["']?({any_key})"""
    if not re.search(line_with_key, text[:_CHARACTERS_SEARCHED], re.MULTILINE):
        return False
    return "[" in text or not has_rows(text)


def loop_of_text(text: str) -> ConcreteLoop:
    """Build the loop that a text table describes, with any scale or rounding that its comments give."""
    with explaining(_ADVICE):
        table = table_of_text(text, (SAMPLES, SNAPSHOT, STEPS))
    settings = _settings_in_comments(text)
    if table.layout is STEPS:
        return LoopFile.of_arrays(keys_of_steps(table) | settings).build()
    settings.pop("rounding", None)  # The rounding of samples is estimated from the samples themselves.
    return LoopFile.of_arrays(settings).with_settings(loop_of_samples(table))


def _settings_in_comments(text: str) -> dict[str, str | float]:
    """Return any values of `scale` and `rounding` that are given in the comments of a table.

    A value that is not a number, or that has a decimal comma, is returned as text for `LoopFile` to reject.
    """
    settings: dict[str, str | float] = {}
    for spelling, cell in _SETTING_COMMENT.findall(text):
        name = spelling.lower()
        if name == "scale" and cell[:1].isalpha():
            continue  # This is some other program's setting, such as scale=log.
        number = None if "," in cell else number_in(cell)
        value = cell if number is None else number
        first_value = settings.setdefault(name, value)
        if first_value != value:
            raise InputError(f"Its comments give two values of {name}. Keep one.")
    return settings


def is_numpy(path: Path) -> bool:
    """Return whether the file begins with the signature of a .npy or a .npz file."""
    try:
        with path.open("rb") as file:
            return file.read(_LONGEST_SIGNATURE).startswith(_NUMPY_SIGNATURES)
    except OSError:
        return False


def read_numpy(path: Path, *, max_megabytes: int) -> np.ndarray | dict[str, np.ndarray]:
    """Return the one array of a .npy file, or the arrays of a .npz file by name. Nothing is unpickled."""
    try:
        if _unpacked_size(path) > max_megabytes * 10**6:
            raise InputError(f"It is larger than the limit of {max_megabytes} MB. Check the path.")
        with path.open("rb") as file:
            content = np.load(file, allow_pickle=False)
            if isinstance(content, np.ndarray):
                return _as_floats(content)
            return {name: _as_floats(content[name]) for name in content}
    except InputError:
        raise
    except Exception:  # For a corrupt header, numpy, zipfile and Python's parser raise many error types.
        raise InputError(f"It is damaged, or holds Python objects. {_SAVE_AGAIN}") from None


def _unpacked_size(path: Path) -> int:
    if not zipfile.is_zipfile(path):
        return path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def _as_floats(array: object) -> np.ndarray:
    """Return an array as floats, and refuse anything but an array of real numbers."""
    if not isinstance(array, np.ndarray) or array.dtype.kind not in REAL_DTYPE_KINDS:
        raise InputError(f"It holds something other than arrays of real numbers. {_SAVE_AGAIN}")
    return array.astype(float)
