"""Polygons in the binary form of the Tufts simulation code.

A file is little-endian float64 with no header. Each half has the number K of its segments, then K unit
tangents that are each padded to four numbers, then K again, and then K lengths. The first half is a function
of t − σ, so it runs in the opposite direction to our a.

The form has no field for a polygon's rounding, so we keep the rounding in the padding of the first two
tangents. The first holds a mark, and the second holds the rounding times the mark. Both are so small that
their squares are exactly zero.

The Tufts code refuses a segment longer than 1, so we write a longer one in equal parts. The padding of each
part after the first has a minus sign, which tells us to join the parts again when we read them.
"""

import struct
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.fourier import TOLERANCE
from cosmicloops.loops.polygon import Polygon, polygon_loop
from cosmicloops.loops.polygon_half import MAX_SEGMENTS, Half
from cosmicloops.support.errors import CosmicLoopsWarning, InputError

_MOST_NUMBERS = 2 * (5 * MAX_SEGMENTS + 2)
_MARK = 2.0**-700
# These are the places, among all the numbers of a file, of the padding of the first two tangents.
_MARK_PLACE = 4
_ROUNDING_PLACE = 8
_LONGEST_SEGMENT = 1.0
_COPY_AGAIN = "Copy it again, as a binary file."
_OTHER_KINDS = (
    "Of the Tufts code's files, only those that its write-hats-dsigmas writes can be read, such as "
    "NAME-hs-0000.dat. To convert a network dump (step-N.dat), use that code's read-distribute-loops. Its "
    "logs (loops.dat, NAME-gljk.dat) hold no loop's shape."
)


def is_tufts(path: Path) -> bool:
    """Return whether the file's first eight bytes are a whole number as a float64, which text never is."""
    try:
        with path.open("rb") as file:
            (count,) = struct.unpack("<d", file.read(8))
    except (OSError, struct.error):
        return False
    return 1 <= count < 2**31 and count.is_integer()


def about_other_tufts_files(path: Path) -> str:
    """Return advice for an unreadable file that may be another kind of Tufts file, or else an empty string.

    All of the Tufts code's files end in .dat.
    """
    try:
        with path.open("rb") as file:
            is_binary = b"\0" in file.read(4096)
    except OSError:
        return ""
    may_be_dump = is_binary and path.suffix == ".dat"
    is_log = path.name.endswith("-gljk.dat")
    return _OTHER_KINDS if may_be_dump or is_log else ""


def read_tufts(path: Path) -> Polygon:
    numbers = np.fromfile(path, "<f8", _MOST_NUMBERS)
    is_marked = len(numbers) > _MARK_PLACE and numbers[_MARK_PLACE] == _MARK
    a, rest = _steps("a", numbers, is_marked)
    b, rest = _steps("b", rest, is_marked)
    bytes_used = 8 * (len(numbers) - len(rest))
    extra = path.stat().st_size - bytes_used
    if extra:
        raise InputError(f"There are {extra:,} more bytes after the loop. Give a file with one loop.")
    polygon = polygon_loop(-a[::-1], b)
    if not is_marked:
        return polygon
    rounding = abs(float(numbers[_ROUNDING_PLACE] / _MARK))
    return replace(polygon, rounding=max(rounding, polygon.rounding))


def _steps(name: str, numbers: np.ndarray, is_marked: bool) -> tuple[np.ndarray, np.ndarray]:
    """Read one half from the start of `numbers`, and return its steps and the numbers that follow it."""
    if len(numbers) and not (1 <= numbers[0] < 2**31 and numbers[0].is_integer()):
        raise InputError(f"It has {numbers[0]:g} where the segments of {name} are counted. {_COPY_AGAIN}")
    count = int(numbers[0]) if len(numbers) else 1
    if count > MAX_SEGMENTS:
        raise InputError(f"{name} has {count:,} segments; the limit is {MAX_SEGMENTS:,}.")
    if len(numbers) < 5 * count + 2:
        raise InputError(f"It ends in the middle of {name}. {_COPY_AGAIN}")
    tangents, count_again, lengths, rest = np.split(numbers[1:], np.cumsum([4 * count, 1, count]))
    padding = tangents[3::4]
    tangents = tangents.reshape(count, 4)[:, :3]
    with np.errstate(all="ignore"):
        are_unit = (np.abs(np.linalg.norm(tangents, axis=1) - 1) <= TOLERANCE).all()
    if count_again != count or not are_unit or not (lengths >= 0).all():
        raise InputError(
            f"{name} is not {count} unit tangents and their lengths, as the Tufts code writes. {_COPY_AGAIN}"
        )
    # Join the parts of any segment that we divided when we wrote it.
    continues = is_marked & np.signbit(padding[1:]) & (tangents[1:] == tangents[:-1]).all(axis=1)
    starts = np.flatnonzero(np.append(True, ~continues))
    steps = tangents[starts] * np.add.reduceat(lengths, starts)[:, None]
    return steps, rest


def tufts_bytes(a: Half, b: Half, rounding: float, scale: float) -> bytes:
    """Return the content of a Tufts file for the polygon with these halves."""
    numbers: list[ArrayLike] = []
    halves = [
        (-a.tangents[::-1], a.lengths[::-1] * scale),  # The Tufts code's first half runs backwards.
        (b.tangents, b.lengths * scale),
    ]
    is_divided = False
    for tangents, lengths in halves:
        parts = _parts(lengths)
        # The padding is −0, except that the first part of each segment has +0.
        padded = np.pad(tangents, [(0, 0), (0, 1)], constant_values=-0.0).repeat(parts, axis=0)
        first_parts = parts.cumsum() - parts
        padded[first_parts, 3] = 0.0
        part_lengths = (lengths / parts).repeat(parts)
        count = len(padded)
        numbers += [[count], padded.ravel(), [count], part_lengths]
        is_divided |= parts.max() > 1
    content = np.concatenate(numbers).astype("<f8")
    if rounding or is_divided:
        content[_MARK_PLACE] = _MARK
        content[_ROUNDING_PLACE] = np.copysign(_MARK * rounding, content[_ROUNDING_PLACE])
    return content.tobytes()


def _parts(lengths: np.ndarray) -> np.ndarray:
    """Return the number of parts in which to write each segment of a half."""
    parts = np.ceil(lengths / _LONGEST_SEGMENT).clip(min=1)
    if parts.sum() <= MAX_SEGMENTS:
        return parts.astype(int)
    warnings.warn(
        f"The Tufts code refuses segments longer than {_LONGEST_SEGMENT:g}, and this loop is too long to "
        "divide them. It is written as it is. For that code, give the loop in a larger unit of length.",
        CosmicLoopsWarning,
        stacklevel=4,
    )
    return np.ones(len(lengths), int)
