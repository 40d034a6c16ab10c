"""How many files a sweep's stores will have, as a site may limit that number as well as their size."""

import math
import os
from contextlib import suppress
from pathlib import Path

from cosmicloops.sweep.remaining_work import RemainingWork

_FILES_OF_A_GROUP = 4  # a folder and three files of metadata
_FILES_OF_AN_ARRAY = 3  # a folder and two files of metadata
# No system call gives a user's quota of files on every file system, so we warn above this number.
_MANY_FILES = 50_000


def count_files(states: list[RemainingWork], *, is_scan: bool, at_most: bool = False) -> int:
    """Return the number of files and folders that the stores will have when all is done.

    With `at_most`, each unfinished harmonic is taken to need the most batches that its goal allows.
    """
    count = sum(_files_of(state, at_most) for state in states)
    return count + _FILES_OF_A_GROUP if is_scan else count


def _files_of(state: RemainingWork, at_most: bool) -> int:
    schema = state.wanted.schema
    batches = [each.goal.most if at_most and each.missing else each.target for each in state.ledger.values()]
    blocks = sum(math.ceil(count / schema.block_size) for count in batches)
    chunks = blocks * (len(schema.per_batch) + 1)  # The extra variable is `done`.
    for variable in (*schema.coordinates, *schema.summary):
        sides = zip(schema.shape(variable), schema.chunks(variable), strict=True)
        chunks += math.prod(math.ceil(size / chunk) for size, chunk in sides)
    return _FILES_OF_A_GROUP + _FILES_OF_AN_ARRAY * len(schema.variables) + chunks


def warning_of_files(path: Path, states: list[RemainingWork], *, is_scan: bool) -> str:
    """Return what to say before a scan makes new points, if their files could use up a quota."""
    new = [state for state in states if state.reader is None]
    if not is_scan or not new:
        return ""
    total = count_files(states, is_scan=True, at_most=True)
    free = _free_inodes(path)
    if count_files(new, is_scan=True, at_most=True) > free:
        trouble = f"its disk has room for only {free:,} more"
    elif total > _MANY_FILES:
        trouble = "that may pass your quota of files (inodes)"
    else:
        return ""
    return (
        f"Warning: this scan will have up to {total:,} files and folders, and {trouble}. "
        "Each point is a store of its own, so scan fewer values if there is no room."
    )


def _free_inodes(path: Path) -> float:
    """Return how many more files the disk can hold, which is infinite if it does not say."""
    with suppress(AttributeError, OSError):  # Windows has no such call.
        nearest = next(each for each in (path, *path.parents) if each.exists())
        disk = os.statvfs(nearest)
        if disk.f_files:
            return disk.f_favail
    return math.inf
