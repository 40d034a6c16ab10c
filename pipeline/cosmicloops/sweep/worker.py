"""What a worker does with a task."""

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
# Consecutive batches of one block, and what the store already holds of them, compressed.
TaskPart = tuple[int, int, dict[str, bytes]]

_PYTHON_IN_VERDICTS = 0.1  # the share of their time, for smooth loops that are sampled directly


def describe_work(config: Config) -> str:
    """As text, so that the scheduler has nothing to unpickle. Each task is sent its own probes."""
    records = tuple(each.model_copy(update={"probes": {}}) for each in config.functions)
    attrs = config.model_copy(update={"harmonics": config.harmonics[:1], "functions": records}).attrs
    return json.dumps(attrs | {"functions": config.code and config.code.text})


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
    when = f"in batches {parts[0][0]} to {parts[-1][1] - 1} of harmonic {harmonic}"
    return _on_worker(
        fingerprint, seconds_left, run_here, (work, harmonic, parts, counting, probes, lives), when
    )


def follow_on_worker(fingerprint: str, seconds_left: float, work: str, place: tuple[Any, ...]) -> LifeSummary:
    whose = Whose(*place)
    when = f"for loop {whose.number} of harmonic {whose.harmonic}"
    return _on_worker(fingerprint, seconds_left, follow_here, (work, whose), when)


def _on_worker(
    fingerprint: str, seconds_left: float, function: Callable[..., Result], task: tuple[Any, ...], when: str
) -> Result:
    """Do a task whose first argument is the text of its work."""
    check_fingerprint(fingerprint)
    config = _schema_of(task[0]).config
    try:
        return on_worker(function, task, _needs_of(task[0]), seconds_left)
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
    """Each finished part comes with its stable counts, if `counting`. There are none if a life is lacking."""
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
    return Outcome([] if book.missing else results, time.perf_counter() - began, book.wanted)


def follow_here(work: str, whose: Whose, note_progress: NoteProgress = ignore_progress) -> LifeSummary:
    return life_of(_subject(work, whose.harmonic, whose.number), whose, note_progress)


@lru_cache(maxsize=2)
def _subject(work: str, harmonic: int, number: int) -> Subject:
    """It keeps its cascade for the next daughter."""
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
    code = attrs["functions"] and code_from_text(attrs["functions"])
    return Schema(Config.from_attrs(attrs).model_copy(update={"code": code}), [], 0)
