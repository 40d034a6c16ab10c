"""Reading and writing polygons in the binary format of the Tufts cosmic string simulation code.

A file is a sequence of little-endian float64 numbers with no header, which holds the loop's two halves in
turn. Each half consists of its number of segments K, then K unit tangents that are each followed by one
number of *padding*, then K again, and then the K lengths of the segments. The first half is a function of
t − σ, so it runs in the opposite direction to our a(σ − t).

The format has no field for a polygon's `rounding`, the estimated error of its tangents, so we store that
value in the padding. The padding of the first tangent holds `_MARKER`, which shows that we wrote the file,
and the padding of the second holds the rounding times `_MARKER`. Both numbers are so small that their squares
underflow to zero, so they do not change the length of a padded tangent.

The Tufts code refuses a segment that is longer than 1, so we divide a longer segment into equal parts. In
every part but the first, the sign bit of the padding is set, which tells our reader to join the parts again.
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

_BYTES_PER_NUMBER = 8
_NUMBERS_PER_SEGMENT = 5  # the tangent's x, y and z, its padding, and the length
_COUNTS_PER_HALF = 2  # A half gives its number of segments twice.
_MAX_NUMBERS = 2 * (_NUMBERS_PER_SEGMENT * MAX_SEGMENTS + _COUNTS_PER_HALF)
_MARKER = 2.0**-700
# The indices, among all the numbers in a file, of the padding of the first two tangents.
_MARKER_INDEX = 4
_ROUNDING_INDEX = 8
_LONGEST_SEGMENT = 1.0
_COPY_AGAIN = "Copy it again, as a binary file."
_OTHER_FILES_ADVICE = (
    "Of the Tufts code's files, only those that its write-hats-dsigmas writes can be read, such as "
    "NAME-hs-0000.dat. To convert a network dump (step-N.dat), use that code's read-distribute-loops. Its "
    "logs (loops.dat, NAME-gljk.dat) hold no loop's shape."
)


def is_tufts(path: Path) -> bool:
    """Return whether the file begins with a count of segments, as a positive integer stored in a float64.

    The first eight bytes of a text file never form such a number.
    """
    try:
        with path.open("rb") as file:
            (count,) = struct.unpack("<d", file.read(_BYTES_PER_NUMBER))
    except (OSError, struct.error):
        return False
    return _is_count(count)


def _is_count(number: float) -> bool:
    """Return whether a number is a positive integer that fits in a signed 32-bit word."""
    return 1 <= number < 2**31 and number.is_integer()


def advice_about_other_tufts_files(path: Path) -> str:
    """Return advice for an unreadable file that may be another kind of Tufts file, or else an empty string.

    The Tufts code gives the suffix .dat to all its files, so a user may easily pick the wrong one.
    """
    try:
        with path.open("rb") as file:
            is_binary = b"\0" in file.read(4096)
    except OSError:
        return ""
    may_be_dump = is_binary and path.suffix == ".dat"  # A dump holds a whole network of strings.
    is_log = path.name.endswith("-gljk.dat")
    return _OTHER_FILES_ADVICE if may_be_dump or is_log else ""


def read_tufts(path: Path) -> Polygon:
    numbers = np.fromfile(path, dtype="<f8", count=_MAX_NUMBERS)
    is_marked = len(numbers) > _MARKER_INDEX and numbers[_MARKER_INDEX] == _MARKER
    a, rest = _read_half("a", numbers, is_marked)
    b, rest = _read_half("b", rest, is_marked)
    bytes_used = _BYTES_PER_NUMBER * (len(numbers) - len(rest))
    extra = path.stat().st_size - bytes_used
    if extra:
        raise InputError(f"There are {extra:,} more bytes after the loop. Give a file with one loop.")
    polygon = polygon_loop(-a[::-1], b)  # The Tufts code's first half runs backwards.
    if not is_marked:
        return polygon
    # The sign of the padding is not part of the rounding. It marks the later parts of a divided segment.
    rounding = abs(float(numbers[_ROUNDING_INDEX] / _MARKER))
    return replace(polygon, rounding=max(rounding, polygon.rounding))


def _read_half(name: str, numbers: np.ndarray, is_marked: bool) -> tuple[np.ndarray, np.ndarray]:
    """Read one half from the start of `numbers`, and return its steps and the numbers that follow it.

    `is_marked` says whether the file has our `_MARKER`, without which the padding has no meaning.
    """
    if len(numbers) and not _is_count(numbers[0]):
        raise InputError(f"It has {numbers[0]:g} where the segments of {name} are counted. {_COPY_AGAIN}")
    count = int(numbers[0]) if len(numbers) else 1  # With no numbers left, any count is refused below.
    if count > MAX_SEGMENTS:
        raise InputError(f"{name} has {count:,} segments; the limit is {MAX_SEGMENTS:,}.")
    if len(numbers) < _NUMBERS_PER_SEGMENT * count + _COUNTS_PER_HALF:
        raise InputError(f"It ends in the middle of {name}. {_COPY_AGAIN}")
    section_ends = np.cumsum([4 * count, 1, count])
    padded, count_again, lengths, rest = np.split(numbers[1:], section_ends)
    padded = padded.reshape(count, 4)  # a row (x, y, z, padding) for each segment
    tangents = padded[:, :3]
    padding = padded[:, 3]
    with np.errstate(all="ignore"):
        are_unit = (np.abs(np.linalg.norm(tangents, axis=1) - 1) <= TOLERANCE).all()
    if count_again != count or not are_unit or not (lengths >= 0).all():
        raise InputError(
            f"{name} is not {count} unit tangents and their lengths, as the Tufts code writes. {_COPY_AGAIN}"
        )
    # Join the parts of any segment that we divided when we wrote it.
    same_as_previous = (tangents[1:] == tangents[:-1]).all(axis=1)
    continues_previous = is_marked & np.signbit(padding[1:]) & same_as_previous
    starts = np.flatnonzero(np.append(True, ~continues_previous))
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
        parts = _part_counts(lengths)
        # Add the padding as column 3. It is −0, except that the first part of each segment has +0.
        padded = np.pad(tangents, [(0, 0), (0, 1)], constant_values=-0.0).repeat(parts, axis=0)
        first_parts = parts.cumsum() - parts
        padded[first_parts, 3] = 0.0
        part_lengths = (lengths / parts).repeat(parts)
        count = len(padded)
        numbers += [[count], padded.ravel(), [count], part_lengths]
        is_divided |= parts.max() > 1
    content = np.concatenate(numbers).astype("<f8")
    if rounding or is_divided:
        content[_MARKER_INDEX] = _MARKER
        # Keep the sign of the padding, which says whether this is a later part of a divided segment.
        content[_ROUNDING_INDEX] = np.copysign(_MARKER * rounding, content[_ROUNDING_INDEX])
    return content.tobytes()


def _part_counts(lengths: np.ndarray) -> np.ndarray:
    """Return the number of parts in which to write each segment of a half."""
    parts = np.ceil(lengths / _LONGEST_SEGMENT).clip(min=1)
    if parts.sum() <= MAX_SEGMENTS:
        return parts.astype(int)
    warnings.warn(
        f"The Tufts code refuses segments longer than {_LONGEST_SEGMENT:g}, and this loop is too long to "
        "divide them. It is written as it is. For that code, give the loop in a larger unit of length.",
        CosmicLoopsWarning,
        stacklevel=4,  # the caller of `save_loop`
    )
    return np.ones(len(lengths), int)
