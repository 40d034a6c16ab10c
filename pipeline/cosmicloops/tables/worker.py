"""What a worker does with some sources of a table."""

import json
import pickle
import tempfile
import time
import warnings
from contextlib import AbstractContextManager
from functools import lru_cache
from pathlib import Path
from typing import Any

from cosmicloops.clusters.children import Crashed
from cosmicloops.loopfiles.files import load_loop
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.measures.lives import LifeBook, LifeSummary, Whose, impossible_life
from cosmicloops.measures.subject import Subject
from cosmicloops.runner.placement import Needs, on_worker
from cosmicloops.runner.worker import Outcome, check_fingerprint, life_of
from cosmicloops.support.errors import CosmicLoopsError, CosmicLoopsWarning
from cosmicloops.tables.rows import Row, RowKind, RowMaker, TableSettings
from cosmicloops.usercode.bundle import code_from_text

Parcel = tuple[str, bytes]  # a file's name and its content, or no name and a pickled loop
Lives = dict[str, LifeSummary]

_MOST_SECONDS = 5  # After this long a task returns what it has, so that a stop loses little.


def describe_table(config: TableSettings, kind: RowKind) -> str:
    """Return the settings and the user's code as text, so that the scheduler has nothing to unpickle."""
    code = config.code.text if config.code else None
    return json.dumps([config.model_dump(mode="json"), kind, code])


def tabulate_on_worker(
    fingerprint: str, seconds_left: float, work: str, parcels: list[Parcel], lives: Lives
) -> Outcome:
    """Have `tabulate_here` make the rows of these parcels in a child process. A crash becomes an error row.

    A child is used even if there is no code of the user's, because reading files holds Python's global lock.
    """
    check_fingerprint(fingerprint)
    try:
        try:
            return on_worker(tabulate_here, (work, parcels, lives), Needs(work), seconds_left)
        except Crashed:  # Any parcel may be to blame, so the first is tried alone, and the rest wait.
            return on_worker(tabulate_here, (work, parcels[:1], lives), Needs(work), seconds_left)
    except Crashed as crash:
        error = f"The process that measured this loop ended ({crash}). Look for a crash or an exit."
        return Outcome([[{"error": error}]], 1.0, {})


def follow_on_worker(
    fingerprint: str, seconds_left: float, work: str, parcel: Parcel, place: tuple[Any, ...]
) -> LifeSummary:
    """Have `follow_here` follow one life in a child process. After a crash the life counts as impossible."""
    check_fingerprint(fingerprint)
    try:
        return on_worker(follow_here, (work, tuple(parcel), Whose(*place)), Needs(work), seconds_left)
    except Crashed as crash:
        return impossible_life(f"The process that followed its life ended ({crash}).")


def rows_without_lives(work: str, parcels: list[Parcel]) -> list[list[Row]]:
    """Return the rows of each parcel, with blanks for any values that need a life."""
    return [_rows_of(work, parcel, LifeBook()) for parcel in parcels]


def tabulate_here(work: str, parcels: list[Parcel], lives: Lives) -> Outcome:
    """Return the rows of each parcel in turn, until the time is up or one lacks a life."""
    began = time.monotonic()
    book = LifeBook(lives)
    finished = []
    for parcel in parcels:
        rows = _rows_of(work, parcel, book)
        if book.missing:
            break
        finished.append(rows)
        if time.monotonic() - began > _MOST_SECONDS:
            break
    return Outcome(finished, time.monotonic() - began, book.wanted)


def follow_here(work: str, parcel: Parcel, whose: Whose) -> LifeSummary:
    with _quietly():
        return life_of(_subject(work, parcel), whose)


def _rows_of(work: str, parcel: Parcel, book: LifeBook) -> list[Row]:
    maker = _maker_of(work)
    try:
        with _quietly():
            return maker.rows_of(_loop_of(parcel), book)
    except CosmicLoopsError as error:
        return [{"error": str(error)}]


def _quietly() -> AbstractContextManager[Any]:
    """Return a context that hides our warnings, as a row has a column for its notes instead."""
    return warnings.catch_warnings(action="ignore", category=CosmicLoopsWarning)


@lru_cache(maxsize=2)
def _subject(work: str, parcel: Parcel) -> Subject:
    """Return a parcel's loop as a subject, which is cached to keep its cascade for the next daughter."""
    return _maker_of(work).subject_of(_loop_of(parcel), LifeBook())


def _loop_of(parcel: Parcel) -> AnyLoop:
    name, content = parcel
    if not name:
        return pickle.loads(content)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, name)
        copy.write_bytes(content)
        try:
            return load_loop(copy)
        except CosmicLoopsError as error:
            raise CosmicLoopsError(str(error).replace(str(copy), name)) from None


@lru_cache(maxsize=4)
def _maker_of(work: str) -> RowMaker:
    keys, kind, text = json.loads(work)
    code = code_from_text(text) if text else None
    config = TableSettings.read(keys).model_copy(update={"code": code})
    # A function that a worker cannot load must stop the run, and not fail each row.
    for name, _ in config.named_functions:
        config.code.function(name)
    return RowMaker(config, kind)
