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

PROBES = 8  # loops of each harmonic
_TRIED = 4  # loops of each harmonic, each of them twice
_ALIKE = 100  # so many equal loops are no accident
_TRIAL_SECONDS = 10  # for all harmonics together. After that, a costly function gets the fewest loops.
_SEARCH_SECONDS = 2  # for a stable loop


def first_record(config: Config, name: str, role: Role) -> FunctionRecord:
    """Without any `probes` yet."""
    if role == "family":
        _check_keywords(config)
    place, found = _witness(config, config.origin, name, role)
    probe = None
    with suppress(UserCodeError):  # that loop is no part of this sweep
        other = _witness(config, config.origin.with_seed(0), name, role) if config.seed else (place, found)
        if other[1].keys() == found.keys():
            probe = (other[0], as_recorded(other[1][key] for key in found))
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
    function = config.code.function(config.family)
    try:
        signature = inspect.signature(function, follow_wrapped=False)  # A decorator may supply arguments.
    except (TypeError, ValueError):  # Some compiled functions have none, and calling them will tell.
        return
    declared = list(signature.parameters.values())
    if any(each.kind == each.VAR_KEYWORD for each in declared):
        return
    positional = [each for each in declared if each.kind != each.KEYWORD_ONLY][:2]
    keywords = [each for each in declared if each not in positional and each.kind != each.VAR_POSITIONAL]
    try:
        for name in config.parameters:
            if not keywords:
                raise ValueError(f"it takes nothing but rng and harmonic; add {name} to its arguments")
            check_known("parameter", name, [each.name for each in keywords])
        if needed := [
            each.name
            for each in keywords
            if each.default is each.empty and each.name not in config.parameters
        ]:
            raise ValueError(f"it needs a value for {needed[0]}; give one under parameters")
    except ValueError as error:
        raise InputError(
            f"{where_defined(function)}: {error}{'' if str(error).endswith('?') else '.'}"
        ) from None


def try_at(config: Config, record: FunctionRecord, harmonics: Iterable[int]) -> dict[int, Probes]:
    """Refuse a function that fails, or does not repeat itself, at these harmonics. Returns its probes."""
    name = record.name
    role = record.role
    probes = {}
    seconds = config.patience * _TRIAL_SECONDS / (2 * len(config.harmonics))
    origin = config.origin
    cutoff = config.cutoffs[-1]
    least = 2 if role == "family" else 1
    for harmonic in harmonics:
        for number in while_cheap(range(min(_TRIED, _loops_in(config))), least=least, seconds=seconds):
            place = (harmonic, number)
            if _is_called_for(origin, record, place, cutoff):
                _check_names(origin, record, repeated_values(origin, name, role, place), place)
        numbers = while_cheap(range(PROBES), least=least, seconds=seconds)
        probes[harmonic] = tuple(
            _probe(origin.with_seed(0), record, (harmonic, number), cutoff) for number in numbers
        )
    return probes


def _shapes(found: dict[Any, float], role: Role) -> dict[Any, tuple[int, ...]]:
    """Return those of a function's quantities. A family's values begin with its loop's landmarks."""
    return shapes_of(list(found)[len(LANDMARKS) if role == "family" else 0 :])


def _is_called_for(origin: Origin, record: FunctionRecord, place: Place, cutoff: float) -> bool:
    harmonic, number = place
    return record.role != "measure_stable" or bool(stable_among(origin, harmonic, np.array([number]), cutoff))


def _check_names(origin: Origin, record: FunctionRecord, found: dict[Any, float], place: Place) -> None:
    check_shapes(origin.caller(record.name, place[0]), place[1], _shapes(found, record.role), record.shapes)


def check_variety(config: Config) -> str:
    """Refuse a family that ignores its generator. Returns a warning if it uses that to no effect."""
    alike = [n for n in config.harmonics if _loops_in(config) > 1 and _draws_one_loop(config, n)]
    where = where_defined(config.code.function(config.family))
    if ignoring := [harmonic for harmonic in alike if not _uses_generator(config.origin, harmonic)]:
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
    """Of one harmonic. A function may be unable to give any loop that the sweep does not ask for."""
    return config.most_batches * config.batch_size


def _draws_one_loop(config: Config, harmonic: int) -> bool:
    numbers = while_cheap(
        range(min(_ALIKE, _loops_in(config))), least=4, seconds=config.patience * _SEARCH_SECONDS
    )
    loops = (values_at(config.origin, config.family, "family", (harmonic, number)) for number in numbers)
    first = next(loops)
    return all(each == first for each in loops)


def _uses_generator(origin: Origin, harmonic: int) -> bool:
    used, fresh = (generator_of_loop(origin.seed, harmonic, 0) for _ in range(2))
    with origin.code.active():
        origin.caller(origin.family_name, harmonic)(0, used, harmonic, **origin.parameters)
    # A family may draw only from generators that it spawns.
    return used.random() != fresh.random() or used.spawn(1)[0].random() != fresh.spawn(1)[0].random()


def _probe(origin: Origin, record: FunctionRecord, place: Place, cutoff: float) -> Values | None:
    with suppress(UserCodeError, KeyError):  # that loop is no part of this sweep
        if _is_called_for(origin, record, place, cutoff):
            found = values_at(origin, record.name, record.role, place)
            return as_recorded(found[key] for key in record.value_names)
    return None


def _witness(config: Config, origin: Origin, name: str, role: Role) -> tuple[Place, dict[str, float]]:
    """Where the family shows no stable loop, a function for those may suit either one of ours or its own."""
    place = _stable_place(config, origin) if role == "measure_stable" else None
    if role == "measure_stable" and not place:
        with suppress(UserCodeError):
            return STANDARD_LOOP, repeated_values(origin, name, role, STANDARD_LOOP)
    place = place or (config.harmonics[0], 0)
    return place, repeated_values(origin, name, role, place)


def _stable_place(config: Config, origin: Origin) -> Place | None:
    """A function for stable loops may fail on others. Our families have plenty at low harmonics."""
    harmonic = config.harmonics[0] if is_users(config.family) else min(config.harmonics[0], 11)
    first = 0
    deadline = math.inf
    while time.monotonic() < deadline:
        numbers = np.arange(first, first + min(first + 1, 100))
        stable = stable_among(origin, harmonic, numbers, config.cutoffs[-1])
        if stable:
            return harmonic, stable[0]
        first += len(numbers)
        deadline = min(
            deadline, time.monotonic() + config.patience * _SEARCH_SECONDS
        )  # from after any compilation
    return None
