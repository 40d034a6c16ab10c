"""The functions that a Dask worker runs to compute the rows of a table.

Each loop or loop file in the table is a *source*, and is sent to the worker as a `Parcel`. The argument
`work` is the JSON text from `describe_table`, which holds the settings and the user's code. A *life* is the
evaporation of one loop, and to *follow* a life is to compute it, which is a separate task.

The driver (`runner/driver.py`) supplies the arguments `fingerprint`, which identifies its copy of the
package's code, and `seconds_left`, which is its estimate of the work left in the job.
"""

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
from cosmicloops.measures.lives import LifeCache, LifeSummary, LoopId, impossible_life
from cosmicloops.measures.subject import Subject
from cosmicloops.runner.placement import Needs, on_worker
from cosmicloops.runner.worker import Outcome, check_fingerprint, life_of
from cosmicloops.support.errors import CosmicLoopsError, CosmicLoopsWarning
from cosmicloops.tables.rows import Row, RowKind, RowMaker, TableSettings
from cosmicloops.usercode.bundle import code_from_text

# (file name, file content), or ("", pickled loop) for a loop that was given as an object
Parcel = tuple[str, bytes]
Lives = dict[str, LifeSummary]

# After this long, a task returns the rows that it has finished, so that little work is lost if the run is
# stopped.
_MAX_TASK_SECONDS = 5


def describe_table(config: TableSettings, kind: RowKind) -> str:
    """Return the settings and the user's code as JSON, so that Dask's scheduler has nothing to unpickle."""
    code = config.code.text if config.code else None
    return json.dumps([config.model_dump(mode="json"), kind, code])


def tabulate_on_worker(
    fingerprint: str, seconds_left: float, work: str, parcels: list[Parcel], lives: Lives
) -> Outcome:
    """Run `tabulate_here` in a child process. A loop that crashes the child gets a row with an error.

    A child process is used even if there is no user code, because parsing loop files holds the GIL.
    """
    check_fingerprint(fingerprint)
    needs = Needs(isolation=work)  # Any isolation that is not empty asks for a child process.
    try:
        try:
            return on_worker(tabulate_here, (work, parcels, lives), needs, seconds_left)
        except Crashed:
            # Any of the parcels may have caused the crash, so retry with only the first. The driver will send
            # the others again.
            return on_worker(tabulate_here, (work, parcels[:1], lives), needs, seconds_left)
    except Crashed as crash:
        error = f"The process that measured this loop ended ({crash}). Look for a crash or an exit."
        rows_of_first_parcel = [{"error": error}]
        # The time is nominal, as nothing was timed.
        return Outcome(finished=[rows_of_first_parcel], seconds=1.0, wanted={})


def follow_on_worker(
    fingerprint: str, seconds_left: float, work: str, parcel: Parcel, loop_id_fields: tuple[Any, ...]
) -> LifeSummary:
    """Run `follow_here` in a child process. If the child crashes, the life is marked as impossible.

    `loop_id_fields` has the fields of the loop's `LoopId`, as a plain tuple.
    """
    check_fingerprint(fingerprint)
    arguments = (work, tuple(parcel), LoopId(*loop_id_fields))
    try:
        return on_worker(follow_here, arguments, Needs(isolation=work), seconds_left)
    except Crashed as crash:
        return impossible_life(f"The process that followed its life ended ({crash}).")


def rows_without_lives(work: str, parcels: list[Parcel]) -> list[list[Row]]:
    """Return the rows of each parcel, with blanks for any values that need a life."""
    return [_rows_of(work, parcel, LifeCache()) for parcel in parcels]


def tabulate_here(work: str, parcels: list[Parcel], lives: Lives) -> Outcome:
    """Compute the rows of each parcel in turn, in this process.

    Stop early if the time limit is reached, or if a parcel needs a life that is not in `lives`.
    """
    start_time = time.monotonic()
    life_cache = LifeCache(lives)
    finished = []
    for parcel in parcels:
        rows = _rows_of(work, parcel, life_cache)
        if life_cache.missing:
            break
        finished.append(rows)
        if time.monotonic() - start_time > _MAX_TASK_SECONDS:
            break
    return Outcome(finished, seconds=time.monotonic() - start_time, wanted=life_cache.wanted)


def follow_here(work: str, parcel: Parcel, loop_id: LoopId) -> LifeSummary:
    """Compute the life of a parcel's loop, or of the daughter that `loop_id` identifies, in this process."""
    with _suppress_warnings():
        return life_of(_subject(work, parcel), loop_id)


def _rows_of(work: str, parcel: Parcel, life_cache: LifeCache) -> list[Row]:
    maker = _row_maker(work)
    try:
        with _suppress_warnings():
            return maker.rows_of(_loop_of(parcel), life_cache)
    except CosmicLoopsError as error:
        return [{"error": str(error)}]


def _suppress_warnings() -> AbstractContextManager[Any]:
    """Return a context manager that hides this package's warnings, as each row has a note instead."""
    return warnings.catch_warnings(action="ignore", category=CosmicLoopsWarning)


@lru_cache(maxsize=2)
def _subject(work: str, parcel: Parcel) -> Subject:
    """Return a parcel's loop as a `Subject`.

    The result is cached, so that the loop's cascade is not recomputed for the life of each daughter.
    """
    return _row_maker(work).subject_of(_loop_of(parcel), LifeCache())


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
            # The message should name the user's file, and not this temporary copy.
            message = str(error).replace(str(copy), name)
            raise CosmicLoopsError(message) from None


@lru_cache(maxsize=4)
def _row_maker(work: str) -> RowMaker:
    settings, kind, code_text = json.loads(work)
    code = code_from_text(code_text) if code_text else None
    config = TableSettings.read(settings).model_copy(update={"code": code})
    # Load every function now. A function that the worker cannot load then stops the run, instead of giving an
    # error in every row.
    for name, _ in config.named_functions:
        config.code.function(name)
    return RowMaker(config, kind)
