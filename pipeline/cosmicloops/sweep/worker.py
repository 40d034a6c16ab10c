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
from cosmicloops.support.fingerprint import FINGERPRINT
from cosmicloops.sweep.batch import compute_batches

# Consecutive batches of one block, and what the store already holds of them, compressed.
Piece = tuple[int, int, dict[str, bytes]]


class Outcome(NamedTuple):
    results: list[tuple[Batches, np.ndarray | None]]  # for each piece, with its stable counts if asked for
    seconds: float


def describe_work(config: Config) -> str:
    """As text, so that the scheduler has nothing to unpickle."""
    return json.dumps(config.model_copy(update={"harmonics": config.harmonics[:1]}).attrs)


def run_on_worker(fingerprint: str, work: str, harmonic: int, pieces: list[Piece], counting: bool) -> Outcome:
    from distributed import Status, get_worker

    if fingerprint != FINGERPRINT:  # it joined after the workers were checked
        raise RuntimeError(f"the worker has cosmicloops {FINGERPRINT}")
    worker, closed = get_worker(), (Status.closing, Status.closed, Status.failed)
    return run_here(work, harmonic, pieces, counting, lambda: worker.status not in closed)


def run_here(
    work: str,
    harmonic: int,
    pieces: list[Piece],
    counting: bool,
    is_wanted: Callable[[], bool] = lambda: True,
) -> Outcome:
    schema, results, began = _schema_of(work), [], time.perf_counter()
    for start, stop, data in pieces:
        known = unpack(schema, data, stop - start)
        arrays = compute_batches(schema.config, harmonic, start, stop, known, is_wanted)
        stable = stable_counts((known | arrays)["verdict"]).astype(np.int32) if counting else None
        results.append((pack(schema, harmonic, start, stop, arrays), stable))
    return Outcome(results, time.perf_counter() - began)


@lru_cache(maxsize=4)
def _schema_of(work: str) -> Schema:
    return Schema(Config.from_attrs(json.loads(work)), [], 0)
