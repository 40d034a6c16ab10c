"""What a worker does with a task."""

import json
import time
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosmicloops.store.ledger import stable_counts
from cosmicloops.store.schema import Schema
from cosmicloops.store.writer import Batches, pack, unpack
from cosmicloops.study.config import Config
from cosmicloops.study.trial import gives_recorded_values
from cosmicloops.support.fingerprint import FINGERPRINT
from cosmicloops.sweep.batch import Abandoned, compute_batches
from cosmicloops.usercode.blame import UnfitWorker, UserCodeError
from cosmicloops.usercode.bundle import UserCode
from cosmicloops.usercode.children import Crashed, Interrupted, call_in_child

# Consecutive batches of one block, and what the store already holds of them, compressed.
Piece = tuple[int, int, dict[str, bytes]]


class Outcome(NamedTuple):
    results: list[tuple[Batches, np.ndarray | None]]  # for each piece, with its stable counts if asked for
    seconds: float


def describe_work(config: Config) -> str:
    """As text, so that the scheduler has nothing to unpickle."""
    attrs = config.model_copy(update={"harmonics": config.harmonics[:1]}).attrs
    return json.dumps(attrs | {"functions": config.code and config.code.text})


def run_on_worker(fingerprint: str, work: str, harmonic: int, pieces: list[Piece], counting: bool) -> Outcome:
    from distributed import Status, get_worker

    if fingerprint != FINGERPRINT:  # it joined after the workers were checked
        raise RuntimeError(f"the worker has cosmicloops {FINGERPRINT}")
    worker, closed = get_worker(), (Status.closing, Status.closed, Status.failed)
    if not _schema_of(work).config.code:
        return run_here(work, harmonic, pieces, counting, lambda: worker.status not in closed)
    try:
        return call_in_child(
            work, run_here, (work, harmonic, pieces, counting), lambda: worker.status not in closed
        )
    except Interrupted:
        raise Abandoned from None
    except Crashed as crash:
        names = " or ".join(name for name, _ in _schema_of(work).config.named_functions)
        raise UserCodeError(
            f"{names} ended its process ({crash}) in batches {pieces[0][0]} to {pieces[-1][1] - 1} "
            f"of harmonic {harmonic}. Mend the function."
        ) from None


def run_here(
    work: str,
    harmonic: int,
    pieces: list[Piece],
    counting: bool,
    is_wanted: Callable[[], bool] = lambda: True,
) -> Outcome:
    schema, results = _schema_of(work), []
    _check_functions(work)
    began = time.perf_counter()
    for start, stop, data in pieces:
        known = unpack(schema, data, stop - start)
        arrays = compute_batches(schema.config, harmonic, start, stop, known, is_wanted)
        stable = stable_counts(schema.config, known | arrays) if counting else None
        results.append((pack(schema, harmonic, start, stop, arrays), stable))
    return Outcome(results, time.perf_counter() - began)


@lru_cache(maxsize=4)
def _check_functions(work: str) -> None:
    """A worker may see other files, or import afresh a module that the user had altered."""
    config = _schema_of(work).config
    for record in config.functions:
        if not record.is_dormant and not gives_recorded_values(config, record.name, record):
            raise UnfitWorker(
                f"{record.name} gives other values on a worker than here. Check the files that it reads, and "
                "that it uses no setting of a module that it imports inside its own body."
            )


@lru_cache(maxsize=4)
def _schema_of(work: str) -> Schema:
    attrs = json.loads(work)
    code = attrs["functions"] and UserCode.from_text(attrs["functions"])  # which runs nothing yet
    return Schema(Config.from_attrs(attrs).model_copy(update={"code": code}), [], 0)
