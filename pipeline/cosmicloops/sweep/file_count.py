"""Counting the files that a sweep's stores will have, as clusters often have a quota on files."""

import math
import os
from contextlib import suppress
from pathlib import Path

from cosmicloops.sweep.remaining_work import RemainingWork

# In Zarr, each variable is an *array*, whose values are divided into files called *chunks*. A store, or the
# root of a scan, is a *group*.
_FILES_OF_A_GROUP = 4  # a folder and three files of metadata
_FILES_OF_AN_ARRAY = 3  # a folder and two files of metadata
# There is no portable way to read a user's quota of files, so we warn whenever a scan exceeds this number.
_MANY_FILES = 50_000


def count_files(states: list[RemainingWork], *, is_scan: bool, at_most: bool = False) -> int:
    """Return the number of files and folders that the stores will have when the sweep is finished.

    A harmonic that aims for a relative error may need more batches than are known to be needed so far. With
    `at_most`, each unfinished harmonic is taken to need the most batches that it is allowed.
    """
    count = sum(_count_store_files(state, at_most) for state in states)
    return count + _FILES_OF_A_GROUP if is_scan else count


def _count_store_files(state: RemainingWork, at_most: bool) -> int:
    schema = state.wanted.schema
    blocks = 0  # A block is the run of batches of one harmonic that share a chunk.
    for ledger in state.ledger.values():
        batches = ledger.goal.most if at_most and ledger.missing else ledger.target
        blocks += math.ceil(batches / schema.block_size)
    chunks = blocks * (len(schema.per_batch) + 1)  # The extra variable is `done`.
    for variable in (*schema.coordinates, *schema.summary):
        sizes = zip(schema.shape(variable), schema.chunks(variable), strict=True)
        chunks += math.prod(math.ceil(size / chunk_size) for size, chunk_size in sizes)
    return _FILES_OF_A_GROUP + _FILES_OF_AN_ARRAY * len(schema.variables) + chunks


def file_quota_warning(path: Path, states: list[RemainingWork], *, is_scan: bool) -> str:
    """Return a warning if a scan's new points could exhaust a quota of files, and otherwise return ""."""
    new = [state for state in states if state.reader is None]
    if not is_scan or not new:
        return ""
    total = count_files(states, is_scan=True, at_most=True)
    free = _free_inodes(path)
    if count_files(new, is_scan=True, at_most=True) > free:
        problem = f"its disk has room for only {free:,} more"
    elif total > _MANY_FILES:
        problem = "that may pass your quota of files (inodes)"
    else:
        return ""
    return (
        f"Warning: this scan will have up to {total:,} files and folders, and {problem}. "
        "Each point is a store of its own, so scan fewer values if there is no room."
    )


def _free_inodes(path: Path) -> float:
    """Return how many more files the file system can hold, or infinity if it does not report a limit."""
    with suppress(AttributeError, OSError):  # Windows has no `os.statvfs`.
        nearest = next(each for each in (path, *path.parents) if each.exists())
        disk = os.statvfs(nearest)
        if disk.f_files:  # the total number of inodes, or 0 if it is not reported
            return disk.f_favail  # the number that an ordinary user may still use
    return math.inf
