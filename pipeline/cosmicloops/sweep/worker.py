"""What a worker does with a task."""

import json
import time
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosmicloops.store.format import Schema
from cosmicloops.store.writer import Batches, pack, unpack
from cosmicloops.study.config import Config
from cosmicloops.study.user_functions.calling import ended_its_process
from cosmicloops.study.user_functions.records import Probes
from cosmicloops.support.errors import Abandoned
from cosmicloops.support.fingerprint import FINGERPRINT
from cosmicloops.sweep.batch import compute_batches
from cosmicloops.sweep.user_code_spot_checks import SpotChecks
from cosmicloops.usercode.bundle import code_from_text
from cosmicloops.usercode.child_processes import Crashed, Interrupted, call_in_child

# Consecutive batches of one block, and what the store already holds of them, compressed.
TaskPart = tuple[int, int, dict[str, bytes]]


class TaskResult(NamedTuple):
    results: list[tuple[Batches, np.ndarray | None]]  # for each part, with its stable counts if asked for
    seconds: float


def describe_work(config: Config) -> str:
    """As text, so that the scheduler has nothing to unpickle. Each task is sent its own probes."""
    records = tuple(each.model_copy(update={"probes": {}}) for each in config.functions)
    attrs = config.model_copy(update={"harmonics": config.harmonics[:1], "functions": records}).attrs
    return json.dumps(attrs | {"functions": config.code and config.code.text})


def run_on_worker(
    fingerprint: str,
    work: str,
    harmonic: int,
    parts: list[TaskPart],
    counting: bool,
    probes: dict[str, Probes],
) -> TaskResult:
    from distributed import Status, get_worker

    if fingerprint != FINGERPRINT:  # it joined after the workers were checked
        raise RuntimeError(f"the worker has cosmicloops {FINGERPRINT}")
    worker, closed = get_worker(), (Status.closing, Status.closed, Status.failed)
    config, task = _schema_of(work).config, (work, harmonic, parts, counting, probes)
    if not config.code:
        return run_here(*task, lambda: worker.status not in closed)
    try:
        return call_in_child(config.code.key, run_here, task, lambda: worker.status not in closed)
    except Interrupted:
        raise Abandoned from None
    except Crashed as crash:
        names = " or ".join(name for name, _ in config.named_functions)
        when = f"in batches {parts[0][0]} to {parts[-1][1] - 1} of harmonic {harmonic}"
        raise ended_its_process(names, crash, when) from None


def run_here(
    work: str,
    harmonic: int,
    parts: list[TaskPart],
    counting: bool,
    probes: dict[str, Probes],
    is_wanted: Callable[[], bool] = lambda: True,
) -> TaskResult:
    schema, results = _schema_of(work), []
    checks = _checks_of(work)
    began = time.perf_counter()
    for start, stop, data in parts:
        known = unpack(schema, data, stop - start)
        arrays = compute_batches(schema.config, harmonic, start, stop, known, is_wanted)
        if checks:
            checks.check(harmonic, start, known | arrays, probes)
        stable = schema.config.sampler.stable_counts(known | arrays) if counting else None
        results.append((pack(schema, harmonic, start, stop, arrays), stable))
    return TaskResult(results, time.perf_counter() - began)


@lru_cache(maxsize=4)
def _checks_of(work: str) -> SpotChecks | None:
    config = _schema_of(work).config
    return SpotChecks(config) if config.code else None


@lru_cache(maxsize=4)
def _schema_of(work: str) -> Schema:
    attrs = json.loads(work)
    code = attrs["functions"] and code_from_text(attrs["functions"])
    return Schema(Config.from_attrs(attrs).model_copy(update={"code": code}), [], 0)
