"""The work of one task: draw whole batches of loops and measure them."""

import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from cosmicloops.store.ledger import stable_counts
from cosmicloops.store.schema import Schema
from cosmicloops.store.writer import Batches, pack
from cosmicloops.study.config import Config
from cosmicloops.study.measures import measures
from cosmicloops.study.variables import Arrays
from cosmicloops.support.fingerprint import FINGERPRINT

# Loops are taken in slices that grow to about this time, so that Python's share is negligible and a
# worker that is closing is not kept waiting. The second limit keeps a slice in the processor's cache.
_SLICE_SECONDS = 0.05
_SLICE_HARMONICS = 40_000


class Abandoned(Exception):
    """The worker closed while a task ran."""


def compute_batches(
    config: Config, harmonic: int, start: int, stop: int, is_wanted: Callable[[], bool] = lambda: True
) -> Arrays:
    """Each per-batch variable for these batches, with batch as the last axis but one."""
    size, chosen = config.batch_size, measures(config.measure)
    first, last = start * size, stop * size
    parts, count = [], 128 if config.method == "exact" and not config.measure else 8
    most = _SLICE_HARMONICS // max(config.harmonics_of_halves(harmonic))
    while first < last:
        if not is_wanted():
            raise Abandoned
        began, count = time.perf_counter(), min(count, last - first)
        loops = config.draw(harmonic, first, count)
        parts.append(
            {name: values for measure in chosen for name, values in measure.compute(loops, config).items()}
        )
        first += count
        count = min(most, 8 * count, max(1, int(count * _SLICE_SECONDS / (time.perf_counter() - began))))
    arrays = {}
    for variable in (variable for measure in chosen for variable in measure.PER_BATCH):
        if variable.dims[-1] == "loop":
            values = np.concatenate([part[variable.name] for part in parts], axis=-1)
            values = values.reshape(*values.shape[:-1], stop - start, size)
        else:
            values = np.concatenate([part[variable.name] for part in parts], axis=-2)
            values = np.add.reduceat(values, np.arange(stop - start) * size, axis=-2)
        arrays[variable.name] = values.astype(variable.dtype)
    return arrays


def run_on_worker(
    fingerprint: str, settings: dict[str, Any], harmonic: int, start: int, stop: int, counting: bool
) -> tuple[list[tuple[Batches, np.ndarray | None]], float]:
    """Each block's results, with its stable counts if asked for, and the seconds that they took."""
    from distributed import Status, get_worker

    if fingerprint != FINGERPRINT:  # it joined after the workers were checked
        raise RuntimeError(f"the worker has cosmicloops {FINGERPRINT}")
    worker, began = get_worker(), time.perf_counter()
    closed = (Status.closing, Status.closed, Status.failed)
    config, results = Config.read(settings), []
    schema = Schema(config, [harmonic], stop)
    edges = [
        start,
        *range(start - start % schema.block_size + schema.block_size, stop, schema.block_size),
        stop,
    ]
    for first, last in pairwise(edges):
        arrays = compute_batches(config, harmonic, first, last, lambda: worker.status not in closed)
        stable = stable_counts(arrays["verdict"]).astype(np.int32) if counting else None
        results.append((pack(schema, harmonic, first, arrays), stable))
    return results, time.perf_counter() - began


def compile_kernels(config: Config) -> None:
    """Compile, or load from the cache, all that this config needs."""
    compute_batches(config.model_copy(update={"batch_size": 1, "grid_points": 64}), config.harmonics[0], 0, 1)
