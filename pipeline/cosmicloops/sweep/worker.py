"""What a worker does with a sweep's task."""

import json
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

from cosmicloops.clusters.children import Crashed
from cosmicloops.measures.lives import LifeBook, LifeSummary, Whose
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
from cosmicloops.usercode.calling import ended_its_process
from cosmicloops.usercode.checks.spot import SpotChecks
from cosmicloops.usercode.records import Probes

Result = TypeVar("Result")
# A part is (start, stop, data). Its batches lie in one block, and `data` has whatever the store already holds
# of them, compressed.
TaskPart = tuple[int, int, dict[str, bytes]]

# The verdicts of smooth loops that are sampled directly spend this share of their time in Python.
_PYTHON_IN_VERDICTS = 0.1


def describe_work(config: Config) -> str:
    """Return the config and the user's code as text, so that the scheduler has nothing to unpickle.

    The probes of the user's functions are left out, as each task is sent those of its own harmonic.
    """
    records = tuple(each.model_copy(update={"probes": {}}) for each in config.functions)
    attrs = config.model_copy(update={"harmonics": config.harmonics[:1], "functions": records}).attrs
    code = config.code.text if config.code else None
    return json.dumps(attrs | {"functions": code})


def run_on_worker(
    fingerprint: str,
    seconds_left: float,
    work: str,
    harmonic: int,
    parts: list[TaskPart],
    counting: bool,
    probes: dict[str, Probes],
    lives: dict[str, LifeSummary],
) -> Outcome:
    """Have `run_here` do a task, in the worker's thread or in a child process."""
    start, _, _ = parts[0]
    _, stop, _ = parts[-1]
    when = f"in batches {start} to {stop - 1} of harmonic {harmonic}"
    task = (work, harmonic, parts, counting, probes, lives)
    return _on_worker(fingerprint, seconds_left, run_here, task, when)


def follow_on_worker(fingerprint: str, seconds_left: float, work: str, place: tuple[Any, ...]) -> LifeSummary:
    """Have `follow_here` follow one life, in the worker's thread or in a child process."""
    whose = Whose(*place)
    when = f"for loop {whose.number} of harmonic {whose.harmonic}"
    return _on_worker(fingerprint, seconds_left, follow_here, (work, whose), when)


def _on_worker(
    fingerprint: str, seconds_left: float, function: Callable[..., Result], task: tuple[Any, ...], when: str
) -> Result:
    """Call `function` with the arguments in `task`, and explain any crash of its process.

    The first argument must be the text from `describe_work`. `when` says in a message which task crashed.
    """
    check_fingerprint(fingerprint)
    work = task[0]
    config = _schema_of(work).config
    try:
        return on_worker(function, task, _needs_of(work), seconds_left)
    except Crashed as crash:
        if not config.code:
            raise CosmicLoopsError(
                f"A worker's process ended ({crash}) {when}. Run the same command again."
            ) from None
        names = " or ".join(name for name, _ in config.named_functions)
        raise ended_its_process(names, crash, when) from None


def run_here(
    work: str,
    harmonic: int,
    parts: list[TaskPart],
    counting: bool,
    probes: dict[str, Probes],
    lives: dict[str, LifeSummary],
    note_progress: NoteProgress = ignore_progress,
) -> Outcome:
    """Compute the parts of a task in this process, and return each one packed for the store.

    If `counting`, each part comes with its counts of stable loops. If any life is lacking, no part is
    returned, and the outcome lists the lives that are wanted.
    """
    schema = _schema_of(work)
    results = []
    book = LifeBook(lives)
    checks = _checks_of(work)
    began = time.perf_counter()
    for start, stop, data in parts:
        known = unpack(schema, data, stop - start)
        arrays = compute_batches(schema.config, harmonic, start, stop, known, note_progress, lives=book)
        if book.missing:
            continue
        if checks:
            checks.check(harmonic, start, known | arrays, probes)
        stable = schema.config.sampler.stable_counts(known | arrays) if counting else None
        results.append((pack(schema, harmonic, start, stop, arrays), stable))
    finished = [] if book.missing else results
    return Outcome(finished, time.perf_counter() - began, book.wanted)


def follow_here(work: str, whose: Whose, note_progress: NoteProgress = ignore_progress) -> LifeSummary:
    return life_of(_subject(work, whose.harmonic, whose.number), whose, note_progress)


@lru_cache(maxsize=2)
def _subject(work: str, harmonic: int, number: int) -> Subject:
    """Return a first loop as a subject. It is cached, so that its cascade is kept for the next daughter."""
    config = _schema_of(work).config
    return Subject(draw_one(config.origin, harmonic, number).loop(0), config.settings)


@lru_cache(maxsize=4)
def _needs_of(work: str) -> Needs:
    config = _schema_of(work).config
    needs = Needs(config.code.key if config.code else "", warm_ups=warm_ups_for(config))
    if config.measure or config.loop_family.draws_polygons or config.sampler.is_weighted:
        return needs
    return needs._replace(python_share=_PYTHON_IN_VERDICTS)


@lru_cache(maxsize=4)
def _checks_of(work: str) -> SpotChecks | None:
    config = _schema_of(work).config
    return SpotChecks(config) if config.code else None


@lru_cache(maxsize=4)
def _schema_of(work: str) -> Schema:
    attrs = json.loads(work)
    code = code_from_text(attrs["functions"]) if attrs["functions"] else None
    return Schema(Config.from_attrs(attrs).model_copy(update={"code": code}), [], 0)
