"""The functions that a worker runs for a sweep: computing batches, and following lives.

A *life* is the simulated evaporation of one loop, and to *follow* a life is to compute it. Throughout this
file, `work` is the JSON text from `describe_work`, which holds the config and the user's code.
"""

import json
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

from cosmicloops.clusters.children import Crashed
from cosmicloops.measures.lives import LifeCache, LifeSummary, LoopId
from cosmicloops.measures.sampling.drawing import draw_one
from cosmicloops.measures.subject import Subject
from cosmicloops.runner.placement import Needs, on_worker
from cosmicloops.runner.warm_ups import warm_ups_for
from cosmicloops.runner.worker import NoteProgress, Outcome, check_fingerprint, ignore_progress, life_of
from cosmicloops.store.format import Schema
from cosmicloops.store.writer import pack, unpack
from cosmicloops.study.config import Config
from cosmicloops.support.errors import CosmicLoopsError
from cosmicloops.sweep.batch import compute_batches
from cosmicloops.usercode.bundle import code_from_text
from cosmicloops.usercode.calling import crash_error
from cosmicloops.usercode.checks.spot import SpotChecks
from cosmicloops.usercode.records import Probes

Result = TypeVar("Result")
# A part of a task is (start, stop, data). The batches from `start` to `stop` share one chunk of the store,
# and `data` has the compressed values that are already stored for them.
TaskPart = tuple[int, int, dict[str, bytes]]

# A task that only finds verdicts, for directly sampled smooth loops, spends this fraction of its time in
# Python and the rest in kernels.
_PYTHON_SHARE_OF_VERDICTS = 0.1


def describe_work(config: Config) -> str:
    """Return the config and the user's code as JSON, so that Dask's scheduler has nothing to unpickle.

    The probes, which are the recorded values of the user's functions for a few loops of each harmonic, are
    left out. Each task is sent only the probes for its own harmonic.
    """
    records = tuple(each.model_copy(update={"probes": {}}) for each in config.functions)
    # Each task is told its own harmonic, so the text need not list them all.
    attrs = config.model_copy(update={"harmonics": config.harmonics[:1], "functions": records}).attrs
    code = config.code.text if config.code else None
    return json.dumps(attrs | {"functions": code})


def run_on_worker(
    fingerprint: str,
    seconds_left: float,
    work: str,
    harmonic: int,
    parts: list[TaskPart],
    count_stable: bool,
    probes: dict[str, Probes],
    lives: dict[str, LifeSummary],
) -> Outcome:
    """Call `run_here` for a task, in the worker's thread or in a child process.

    The driver supplies the first two arguments: the fingerprint of its copy of the package's code, and its
    estimate of the seconds of work left in the job.
    """
    start, _, _ = parts[0]
    _, stop, _ = parts[-1]
    when = f"in batches {start} to {stop - 1} of harmonic {harmonic}"
    arguments = (work, harmonic, parts, count_stable, probes, lives)
    return _on_worker(fingerprint, seconds_left, run_here, arguments, when)


def follow_on_worker(
    fingerprint: str, seconds_left: float, work: str, loop_id_fields: tuple[Any, ...]
) -> LifeSummary:
    """Call `follow_here` for one life, in the worker's thread or in a child process.

    `loop_id_fields` has the fields of the `LoopId` that identifies the loop, as a plain tuple.
    """
    loop_id = LoopId(*loop_id_fields)
    when = f"for loop {loop_id.number} of harmonic {loop_id.harmonic}"
    return _on_worker(fingerprint, seconds_left, follow_here, (work, loop_id), when)


def _on_worker(
    fingerprint: str,
    seconds_left: float,
    function: Callable[..., Result],
    arguments: tuple[Any, ...],
    when: str,
) -> Result:
    """Call `function(*arguments)`, and raise a clear error if the child process that runs it crashes.

    `arguments[0]` must be the text from `describe_work`. `when` is a phrase that names the task in the error
    message.
    """
    check_fingerprint(fingerprint)
    work = arguments[0]
    config = _schema_of(work).config
    try:
        return on_worker(function, arguments, _needs_of(work), seconds_left)
    except Crashed as crash:
        if not config.code:
            raise CosmicLoopsError(
                f"A worker's process ended ({crash}) {when}. Run the same command again."
            ) from None
        names = " or ".join(name for name, _ in config.named_functions)
        raise crash_error(names, crash, when) from None


def run_here(
    work: str,
    harmonic: int,
    parts: list[TaskPart],
    count_stable: bool,
    probes: dict[str, Probes],
    lives: dict[str, LifeSummary],
    note_progress: NoteProgress = ignore_progress,
) -> Outcome:
    """Compute the parts of a task in this process, and return each part packed for the store.

    With `count_stable`, each part comes with its counts of stable loops, from which the driver finds the
    relative error. `probes` has the recorded values against which the user's functions are checked.

    `lives` has the lives that have been followed for this task so far. If any other life is needed, no part
    is returned, and the outcome lists the missing lives instead.
    """
    schema = _schema_of(work)
    results = []
    life_cache = LifeCache(lives)
    checks = _checks_of(work)
    began = time.perf_counter()
    for start, stop, data in parts:
        known = unpack(schema, data, stop - start)
        arrays = compute_batches(schema.config, harmonic, start, stop, known, note_progress, lives=life_cache)
        if life_cache.missing:
            continue  # The later parts are still computed, to find the lives that they need too.
        if checks:
            checks.check(harmonic, start, known | arrays, probes)
        stable = schema.config.sampler.stable_counts(known | arrays) if count_stable else None
        results.append((pack(schema, harmonic, start, stop, arrays), stable))
    finished = [] if life_cache.missing else results
    return Outcome(finished, seconds=time.perf_counter() - began, wanted=life_cache.wanted)


def follow_here(work: str, loop_id: LoopId, note_progress: NoteProgress = ignore_progress) -> LifeSummary:
    """Follow the life of the loop that `loop_id` identifies, in this process."""
    return life_of(_subject(work, loop_id.harmonic, loop_id.number), loop_id, note_progress)


@lru_cache(maxsize=2)
def _subject(work: str, harmonic: int, number: int) -> Subject:
    """Draw a loop and wrap it in a `Subject`.

    The result is cached, so that the loop's cascade is not recomputed for the life of each daughter.
    """
    config = _schema_of(work).config
    loop = draw_one(config.origin, harmonic, number).loop(0)
    return Subject(loop, config.settings)


@lru_cache(maxsize=4)
def _needs_of(work: str) -> Needs:
    config = _schema_of(work).config
    # The user's code must run in a child process, which no other code shares.
    needs = Needs(isolation=config.code.key if config.code else "", warm_ups=warm_ups_for(config))
    if config.measure or config.loop_family.draws_polygons or config.sampler.is_weighted:
        return needs
    return needs._replace(python_share=_PYTHON_SHARE_OF_VERDICTS)


@lru_cache(maxsize=4)
def _checks_of(work: str) -> SpotChecks | None:
    config = _schema_of(work).config
    return SpotChecks(config) if config.code else None


@lru_cache(maxsize=4)
def _schema_of(work: str) -> Schema:
    """Return the schema of the store's variables. A worker needs no list of harmonics or count of batches."""
    attrs = json.loads(work)
    code = code_from_text(attrs["functions"]) if attrs["functions"] else None
    config = Config.from_attrs(attrs).model_copy(update={"code": code})
    return Schema(config, harmonics=[], batches=0)
