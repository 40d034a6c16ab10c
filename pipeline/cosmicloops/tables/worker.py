"""What a worker does with some sources of a table."""

import json
import pickle
import tempfile
import time
import warnings
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from cosmicloops.loopfiles.load_and_save import load_loop
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.measures.lives import LifeBook, LifeSummary, follow_life
from cosmicloops.study.config import Config
from cosmicloops.support.errors import Abandoned, CosmicLoopsError, CosmicLoopsWarning
from cosmicloops.support.fingerprint import FINGERPRINT
from cosmicloops.tables.rows import Row, RowKind, RowMaker
from cosmicloops.usercode.bundle import code_from_text
from cosmicloops.usercode.child_processes import Crashed, Interrupted, call_in_child

Parcel = tuple[str, bytes]  # a file's name and its content, or no name and a pickled loop
Lives = dict[str, LifeSummary]

_MOST_SECONDS = 5  # After this a task returns what it has, so that a stop loses little.


class TableResult(NamedTuple):
    """The rows of each parcel that was finished, and any new lives toward those of the next."""

    rows: list[list[Row]]
    seconds: float
    lives: Lives


def describe_table(config: Config, kind: RowKind) -> str:
    """As text, so that the scheduler has nothing to unpickle."""
    return json.dumps([config.model_dump(mode="json"), kind, config.code and config.code.text])


def tabulate_on_worker(fingerprint: str, work: str, parcels: list[Parcel], lives: Lives) -> TableResult:
    """Reading files holds the GIL, so the work is done in a child process even if it has no code of the
    user's.
    """
    from distributed import Status, get_worker

    if fingerprint != FINGERPRINT:  # It joined after the workers were checked.
        raise RuntimeError(f"the worker has cosmicloops {FINGERPRINT}")
    worker, closed = get_worker(), (Status.closing, Status.closed, Status.failed)

    def in_child(some: list[Parcel]) -> TableResult:
        return call_in_child(work, tabulate_here, (work, some, lives), lambda: worker.status not in closed)

    try:
        try:
            return in_child(parcels)
        except (
            Crashed
        ):  # Any of them may be to blame, so the first is tried alone, and the rest are left for later.
            return in_child(parcels[:1])
    except Crashed as crash:
        error = f"The process that measured this loop ended ({crash}). Look for a crash or an exit."
        return TableResult([[{"error": error}]], 1.0, {})
    except Interrupted:
        raise Abandoned from None


def rows_without_lives(work: str, parcels: list[Parcel]) -> list[list[Row]]:
    return tabulate_here(work, parcels, None).rows


def tabulate_here(work: str, parcels: list[Parcel], lives: Lives | None) -> TableResult:
    """`lives` are those that earlier tasks have followed for these parcels. With None, they are left
    blank.
    """
    maker, began, results, fresh = _maker_of(work), time.monotonic(), [], {}
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore", category=CosmicLoopsWarning),
    ):
        for name, content in parcels:
            book = LifeBook(lives)
            try:
                rows = maker.rows_of(
                    _loop_of(Path(folder, name), content) if name else pickle.loads(content), book
                )
            except CosmicLoopsError as error:
                rows = [{"error": str(error).replace(str(Path(folder, name)), name)}]
            for key, (_, loop) in book.missing.items() if lives is not None else ():
                fresh[key] = follow_life(loop, maker.config.life_segments, lambda _: None)
                if time.monotonic() - began > _MOST_SECONDS:
                    break
            if fresh:
                break
            results.append(rows)
            if time.monotonic() - began > _MOST_SECONDS:
                break
    return TableResult(results, time.monotonic() - began, fresh)


def _loop_of(copy: Path, content: bytes) -> AnyLoop:
    copy.write_bytes(content)
    try:
        return load_loop(copy)
    finally:
        copy.unlink()


@lru_cache(maxsize=4)
def _maker_of(work: str) -> RowMaker:
    keys, kind, code = json.loads(work)
    config = Config.read(keys).model_copy(update={"code": code and code_from_text(code)})
    for (
        name,
        _,
    ) in config.named_functions:  # One that a worker cannot load must stop the run, and not fail each row.
        config.code.function(name)
    return RowMaker(config, kind)
