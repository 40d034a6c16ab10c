"""Trying each of the user's functions on one loop, before any work depends on it."""

import faulthandler
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from cosmicloops.loops.turok import turok_loop
from cosmicloops.physics.verdict import Verdict
from cosmicloops.study.calls import STANDARD_LOOP, Caller
from cosmicloops.study.config import Config
from cosmicloops.study.contents import Contents
from cosmicloops.study.drawing import draw, draw_one
from cosmicloops.study.functions import (
    FunctionRecord,
    Role,
    Values,
    are_close,
    check_variable_name,
    is_users,
    key_of,
)
from cosmicloops.study.keys import OPTIONAL_MEASURES
from cosmicloops.study.measures.quantities import Quantities, read_values
from cosmicloops.support.errors import InputError
from cosmicloops.usercode.blame import UserCodeError, where_defined

MAX_QUANTITIES = 64
_SEARCH_SECONDS = 2  # for a stable loop
_ALSO_TAKEN = ("seed", "source_batch")  # the coordinates of a pool

Place = tuple[int, int]  # a harmonic, and a loop's number


def with_records(
    config: Config,
    held: Config | None,
    is_used: Callable[[FunctionRecord], bool],
    *,
    accept_changed_code: bool,
) -> Config:
    """`held` is the store's config, and `is_used` says whether the store has any result of a function."""
    records = []
    for name, role in config.named_functions:
        old = held and held.record(key_of(name, role))
        if old and (cause := _difference(config, name, role, old, accept_changed_code)):
            if is_used(old):
                raise InputError(cause)
            old = None
        records.append(_renewed(config, name, old) if old else _first_record(config, name, role))
    config = config.model_copy(update={"functions": tuple(sorted(records, key=lambda each: each.key))})
    if records:
        _refuse_clashes(config.joined(held) if held else config)
    return config


def gives_recorded_values(config: Config, name: str, record: FunctionRecord) -> bool:
    found = _values(config, name, record.role, record.witness)
    if record.role != "family" and found.keys() != set(record.quantities):
        return False
    return are_close([found[key] for key in record.quantities or found], record.values)


def _difference(config: Config, name: str, role: Role, old: FunctionRecord, is_accepted: bool) -> str:
    afresh = "use a new store" if role == "family" else "give the function a new name to measure it afresh"
    if role != old.role:
        return f"The store has {old.key} under {old.role}. List it there, or {afresh}."
    is_same_code = old.is_version(config.code.digest(name))
    if not gives_recorded_values(config, name, old):
        cause = "A file or a library that it uses has changed" if is_same_code else "Its code has changed"
        return (
            f"{name} no longer gives what it gave this store for its trial loop. "
            f"{cause}. Restore that, or {afresh}."
        )
    if not is_same_code and not is_accepted:
        return (
            f"The code of {name} has changed since it wrote to this store. If no stored result would differ, "
            f"run again with --accept-changed-code (in Python, accept_changed_code=True). "
            f"If any would, {afresh}."
        )
    return ""


def _renewed(config: Config, name: str, old: FunctionRecord) -> FunctionRecord:
    digest, changes = config.code.digest(name), {"name": name, "is_dormant": False}
    if not old.is_version(digest):
        changes |= {"digests": (*old.digests, digest), "source": config.code.source(name)}
    return old.model_copy(update=changes)


def _first_record(config: Config, name: str, role: Role) -> FunctionRecord:
    place, found = _trial(config, name, role)
    where, probe = where_defined(config.code.function(name)), None
    with suppress(UserCodeError):  # that loop is no part of this sweep
        other = _trial(config.model_copy(update={"seed": 0}), name, role) if config.seed else (place, found)
        probe = (other[0], _recorded(other[1]))
    try:
        quantities = () if role == "family" else tuple(map(check_variable_name, found))
    except ValueError as error:
        raise InputError(f"{where}: {error}.") from None
    record = FunctionRecord(
        name=name,
        role=role,
        quantities=quantities,
        digests=(config.code.digest(name),),
        source=config.code.source(name),
        witness=place,
        values=_recorded(found),
        probe=probe,
    )
    if not gives_recorded_values(config, name, record):
        mend = (
            "Take all its random numbers from its first argument"
            if role == "family"
            else "Seed any random numbers inside it"
        )
        raise InputError(f"{where}: two calls for the same loop gave different results. {mend}.")
    return record


def _trial(config: Config, name: str, role: Role) -> tuple[Place, dict[str, float]]:
    """Where the family shows no stable loop, a function for those may suit either one of ours or its own."""
    place = _stable_place(config) if role == "measure_stable" else None
    if role == "measure_stable" and not place:
        with suppress(UserCodeError):
            return STANDARD_LOOP, _values(config, name, role, STANDARD_LOOP)
    place = place or (config.harmonics[0], 0)
    return place, _values(config, name, role, place)


def _recorded(found: dict[str, float]) -> Values:
    return tuple(None if math.isnan(value) else value for value in found.values())


@contextmanager
def _placing_crashes() -> Iterator[None]:
    """A trial runs in this process. If compiled code crashes it, Python can still print the line."""
    was_enabled = faulthandler.is_enabled()
    with suppress(OSError, RuntimeError):
        if not was_enabled:
            faulthandler.enable(2, all_threads=False)
    try:
        yield
    finally:
        if not was_enabled:
            faulthandler.disable()


@_placing_crashes()
def _values(config: Config, name: str, role: Role, place: Place) -> dict[str, float]:
    loop = turok_loop(0.5, 1.0) if place == STANDARD_LOOP else draw_one(config, *place).loop(0)
    if role == "family":
        return {
            str(index): x for index, x in enumerate(loop.position([1.0, 4.1], [0.25, 1.3]).ravel().tolist())
        }
    with config.code.active():
        call = Caller(config, name, place[0])
        return read_values(call, place[1], key_of(name, role), call(place[1], loop))


def _stable_place(config: Config) -> Place | None:
    """A function for stable loops may fail on others. Our families have plenty at low harmonics."""
    from cosmicloops.physics.crossings import batch_verdicts

    harmonic = config.harmonics[0] if is_users(config.family) else min(config.harmonics[0], 11)
    first, deadline = 0, math.inf
    while time.monotonic() < deadline:
        for loops in draw(config, harmonic, np.arange(first, first + min(first + 1, 100))):
            verdicts = batch_verdicts(loops.batch, config.cutoffs[-1:], "exact", 0)[0]
            if len(stable := loops.numbers[verdicts == Verdict.STABLE.value]):
                return harmonic, int(stable[0])
        first += min(first + 1, 100)
        deadline = min(deadline, time.monotonic() + _SEARCH_SECONDS)  # from after any compilation
    return None


def _refuse_clashes(config: Config) -> None:
    """Case is ignored, as some file systems ignore it."""
    ours = Contents(config.model_copy(update={"measure": OPTIONAL_MEASURES, "functions": ()}), [], 0)
    owners = dict.fromkeys([*(each.name.lower() for each in ours.variables), *_ALSO_TAKEN], "cosmicloops")
    users = [Quantities(record) for record in config.functions if record.role != "family"]
    if sum(len(measure.per_batch) for measure in users) > MAX_QUANTITIES:
        raise InputError(f"measure: the limit is {MAX_QUANTITIES} quantities in a store. Return fewer.")
    for measure in users:
        for variable in (*measure.per_batch, *measure.summary, measure.checksum):
            if owner := owners.get(variable.name.lower()):
                raise InputError(
                    f"{measure.record.name} would make a variable {variable.name}, a name that {owner} uses. "
                    "Rename the function, or the key of its dict."
                )
            owners[variable.name.lower()] = measure.record.name
