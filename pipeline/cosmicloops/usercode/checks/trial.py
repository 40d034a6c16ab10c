"""Trying one of the user's functions at every harmonic, before any work depends on it."""

import inspect
import math
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from cosmicloops.config.parameters import describe_point
from cosmicloops.config.settings import Origin
from cosmicloops.families.base import generator_of_loop
from cosmicloops.measures.sampling.drawing import stable_among
from cosmicloops.study.config import Config
from cosmicloops.support.errors import InputError
from cosmicloops.support.settings import check_known
from cosmicloops.usercode.calling import STANDARD_LOOP, check_shapes
from cosmicloops.usercode.checks.repeating import (
    Place,
    as_recorded,
    repeated_values,
    values_at,
    while_cheap,
)
from cosmicloops.usercode.records import (
    LANDMARKS,
    FirstDigest,
    FunctionRecord,
    Probes,
    Role,
    Values,
    check_variable_name,
    is_users,
    shapes_of,
)
from cosmicloops.usercode.tracebacks import UserCodeError, where_defined

# A store records a function's values for this many loops of each harmonic, which are its probes.
PROBES = 8
# A function is called twice for each of this many loops of each harmonic.
_TRIED = 4
# If a family draws this many equal loops, that is no accident.
_ALIKE = 100
# All the harmonics share this time. After that, a costly function is tried on only the fewest loops.
_TRIAL_SECONDS = 10
# This limits the search for a stable loop, or for two loops that differ.
_SEARCH_SECONDS = 2


def first_record(config: Config, name: str, role: Role) -> FunctionRecord:
    """Try a function on its trial loop, and return a new record of it, which has no `probes` yet."""
    if role == "family":
        _check_keywords(config)
    place, found = _witness(config, config.origin, name, role)
    probe = None
    with suppress(UserCodeError):  # The function may fail for seed 0, whose loops are no part of this sweep.
        if config.seed:
            probe_place, probe_values = _witness(config, config.origin.with_seed(0), name, role)
        else:
            probe_place = place
            probe_values = found
        if probe_values.keys() == found.keys():
            probe = (probe_place, as_recorded(probe_values[key] for key in found))
    shapes = _shapes(found, role)
    try:
        quantities = tuple(map(check_variable_name, shapes))
    except ValueError as error:
        raise InputError(f"{where_defined(config.code.function(name))}: {error}.") from None
    description = config.code.description(name)
    return FunctionRecord(
        name=name,
        role=role,
        quantities=quantities,
        arrays={name: shape for name, shape in shapes.items() if shape},
        versions=(description.digest,),
        # Version 0.2 cannot load a store unless each record has a digest of this kind that matches itself.
        digests=(FirstDigest("", description.digest, description.digest),),
        source=description.source,
        witness=place,
        values=as_recorded(found.values()),
        probe=probe,
    )


def _check_keywords(config: Config) -> None:
    """Refuse parameters that the user's family does not take, and required ones that the config lacks."""
    function = config.code.function(config.family)
    try:
        signature = inspect.signature(function, follow_wrapped=False)  # A decorator may supply arguments.
    except (TypeError, ValueError):  # Some compiled functions have none, and calling them will tell.
        return
    declared = list(signature.parameters.values())
    if any(each.kind == each.VAR_KEYWORD for each in declared):
        return
    positional = [each for each in declared if each.kind != each.KEYWORD_ONLY][:2]  # rng and harmonic
    keywords = [each for each in declared if each not in positional and each.kind != each.VAR_POSITIONAL]
    try:
        for name in config.parameters:
            if not keywords:
                raise ValueError(f"it takes nothing but rng and harmonic; add {name} to its arguments")
            check_known("parameter", name, [each.name for each in keywords])
        for each in keywords:
            if each.default is each.empty and each.name not in config.parameters:
                raise ValueError(f"it needs a value for {each.name}; give one under parameters")
    except ValueError as error:
        full_stop = "" if str(error).endswith("?") else "."
        raise InputError(f"{where_defined(function)}: {error}{full_stop}") from None


def try_at(config: Config, record: FunctionRecord, harmonics: Iterable[int]) -> dict[int, Probes]:
    """Try a function at these harmonics, and return its probes. Refuse it if it fails or is unrepeatable."""
    name = record.name
    role = record.role
    probes = {}
    seconds = config.patience * _TRIAL_SECONDS / (2 * len(config.harmonics))
    origin = config.origin
    cutoff = config.cutoffs[-1]
    least = 2 if role == "family" else 1
    for harmonic in harmonics:
        count = min(_TRIED, _loops_in(config))
        for number in while_cheap(range(count), least=least, seconds=seconds):
            place = (harmonic, number)
            if _is_called_for(origin, record, place, cutoff):
                found = repeated_values(origin, name, role, place)
                _check_names(origin, record, found, place)
        numbers = while_cheap(range(PROBES), least=least, seconds=seconds)
        probes[harmonic] = tuple(
            _probe(origin.with_seed(0), record, (harmonic, number), cutoff) for number in numbers
        )
    return probes


def _shapes(found: dict[Any, float], role: Role) -> dict[Any, tuple[int, ...]]:
    """Return the shape of each quantity among the values that a function gave."""
    keys = list(found)
    if role == "family":  # A family's values begin with its loop's landmarks, which are not quantities.
        keys = keys[len(LANDMARKS) :]
    return shapes_of(keys)


def _is_called_for(origin: Origin, record: FunctionRecord, place: Place, cutoff: float) -> bool:
    """Say whether a sweep would call the function for this loop, as `measure_stable` skips unstable ones."""
    harmonic, number = place
    return record.role != "measure_stable" or bool(stable_among(origin, harmonic, np.array([number]), cutoff))


def _check_names(origin: Origin, record: FunctionRecord, found: dict[Any, float], place: Place) -> None:
    """Refuse values whose names or shapes differ from those in the function's record."""
    harmonic, number = place
    call = origin.caller(record.name, harmonic)
    check_shapes(call, number, _shapes(found, record.role), record.shapes)


def check_variety(config: Config) -> str:
    """Refuse a family that ignores its random generator.

    Return a warning if the family uses the generator and still draws the same loop each time, or else "".
    """
    alike = [n for n in config.harmonics if _loops_in(config) > 1 and _draws_one_loop(config, n)]
    where = where_defined(config.code.function(config.family))
    ignoring = [harmonic for harmonic in alike if not _uses_generator(config.origin, harmonic)]
    if ignoring:
        raise InputError(
            f"{where}: it takes no random number from its first argument at harmonic {ignoring[0]}, so every "
            "loop there is the same. Draw from that argument, rng, in place of a generator or a seed of your "
            "own. To test one fixed loop, give batches: 1 and batch_size: 1."
        )
    if not alike:
        return ""
    with_parameters = f", with {describe_point(config.parameters)}" if config.parameters else ""
    return (
        f"{where}: it drew the same loop every time that it was tried at N = "
        f"{', '.join(map(str, alike))}{with_parameters}. The results there may describe only that one loop. "
        f"Check that its random numbers reach the loop."
    )


def _loops_in(config: Config) -> int:
    """Return the most loops that the sweep may draw at one harmonic.

    A function may be unable to give any loop beyond those, so it must not be refused for such a loop.
    """
    return config.most_batches * config.batch_size


def _draws_one_loop(config: Config, harmonic: int) -> bool:
    """Say whether the family draws the same loop every time that it is tried at this harmonic."""
    count = min(_ALIKE, _loops_in(config))
    numbers = while_cheap(range(count), least=4, seconds=config.patience * _SEARCH_SECONDS)
    loops = (values_at(config.origin, config.family, "family", (harmonic, number)) for number in numbers)
    first = next(loops)
    return all(each == first for each in loops)


def _uses_generator(origin: Origin, harmonic: int) -> bool:
    """Say whether drawing a loop changes the state of the generator that the family is given."""
    used = generator_of_loop(origin.seed, harmonic, 0)
    fresh = generator_of_loop(origin.seed, harmonic, 0)
    with origin.code.active():
        call = origin.caller(origin.family_name, harmonic)
        call(0, used, harmonic, **origin.parameters)
    # A family may draw only from generators that it spawns.
    return used.random() != fresh.random() or used.spawn(1)[0].random() != fresh.spawn(1)[0].random()


def _probe(origin: Origin, record: FunctionRecord, place: Place, cutoff: float) -> Values | None:
    """Return a function's values for one loop, as a store records them, or None if it gives none."""
    with suppress(UserCodeError, KeyError):  # A failure is allowed, as this loop is no part of the sweep.
        if _is_called_for(origin, record, place, cutoff):
            found = values_at(origin, record.name, record.role, place)
            return as_recorded(found[key] for key in record.value_names)
    return None


def _witness(config: Config, origin: Origin, name: str, role: Role) -> tuple[Place, dict[str, float]]:
    """Choose a function's trial loop, and return its place and the function's values for it.

    A function for stable loops needs a stable loop. If none is found in the family, the standard loop is
    tried. The function may suit only the family's own loops, so the family's first loop is the last resort.
    """
    if role == "measure_stable":
        place = _stable_place(config, origin)
        if place:
            return place, repeated_values(origin, name, role, place)
        with suppress(UserCodeError):
            return STANDARD_LOOP, repeated_values(origin, name, role, STANDARD_LOOP)
    place = (config.harmonics[0], 0)
    return place, repeated_values(origin, name, role, place)


def _stable_place(config: Config, origin: Origin) -> Place | None:
    """Search for a stable loop of the family, and return its place, or None if the time runs out.

    A function for stable loops may fail on any other loop.
    """
    harmonic = config.harmonics[0]
    if not is_users(config.family):  # The built-in families have plenty of stable loops at low harmonics.
        harmonic = min(harmonic, 11)
    first = 0
    deadline = math.inf
    while time.monotonic() < deadline:
        count = min(first + 1, 100)  # 1, 2, 4 and so on, up to 100
        numbers = np.arange(first, first + count)
        stable = stable_among(origin, harmonic, numbers, config.cutoffs[-1])
        if stable:
            return harmonic, stable[0]
        first += len(numbers)
        # The clock starts after the first round, so that any compilation is not counted.
        deadline = min(deadline, time.monotonic() + config.patience * _SEARCH_SECONDS)
    return None
