"""Trying a user's function on a few loops of every harmonic, before the sweep starts.

The results go into the function's record, whose *witness*, *probes* and *landmarks* are defined in
usercode/records.py. A *place* is a pair (harmonic, number), which identifies a loop.
"""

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
    within_time_budget,
)
from cosmicloops.usercode.records import (
    LANDMARKS,
    FirstDigest,
    FunctionRecord,
    Probes,
    Role,
    Values,
    check_variable_name,
    is_user_defined,
    shapes_of,
)
from cosmicloops.usercode.tracebacks import UserCodeError, where_defined

# A store records a function's values for this many loops of each harmonic. Those values are its probes.
PROBES = 8
# To test that a function is repeatable, it is called twice on this many loops of each harmonic.
_REPEATED_LOOPS = 4
# If a family draws this many identical loops in a row, we conclude that it always draws the same loop.
_IDENTICAL_LOOPS = 100
_MIN_IDENTICAL_LOOPS = 4  # If the family is slow, as few as this may be drawn.
# The built-in families have plenty of stable loops up to this harmonic.
_HARMONIC_WITH_STABLE_LOOPS = 11
# The time budget for the trials at all the harmonics together. A function that is too slow for it is tried on
# only a minimum number of loops. Each budget here is scaled by `config.patience`, so that the points of a
# scan can share it.
_TRIAL_SECONDS = 10
# The time budget for finding a stable loop, or for finding two loops that differ.
_SEARCH_SECONDS = 2


def new_record(config: Config, name: str, role: Role) -> FunctionRecord:
    """Try a function on one trial loop, its witness, and return a new record, which has no `probes` yet."""
    if role == "family":
        _check_keywords(config)
    place, witness_values = _choose_witness(config, config.origin, name, role)
    # The record's `probe` is a second witness, drawn with seed 0. The function is allowed to fail on it, as
    # that loop need not be part of this sweep.
    probe = None
    with suppress(UserCodeError):
        if config.seed != 0:
            probe_place, probe_values = _choose_witness(config, config.origin.with_seed(0), name, role)
        else:
            probe_place = place
            probe_values = witness_values
        if probe_values.keys() == witness_values.keys():
            probe = (probe_place, as_recorded(probe_values[key] for key in witness_values))
    shapes = _shapes(witness_values, role)
    try:
        quantities = tuple(map(check_variable_name, shapes))
    except ValueError as error:
        raise InputError(f"{where_defined(config.code.function(name))}: {error}.") from None
    description = config.code.description(name)
    return FunctionRecord(
        name=name,
        role=role,
        quantities=quantities,
        arrays={quantity: shape for quantity, shape in shapes.items() if shape},
        versions=(description.digest,),
        # cosmicloops 0.2 can load a store only if each record has a `FirstDigest` that compares equal to
        # itself, so supply a placeholder.
        digests=(FirstDigest(python="", bytecode=description.digest, source=description.digest),),
        source=description.source,
        witness=place,
        values=as_recorded(witness_values.values()),
        probe=probe,
    )


def _check_keywords(config: Config) -> None:
    """Refuse parameters that the user's family does not take, and required ones that the config lacks."""
    function = config.code.function(config.family)
    try:
        signature = inspect.signature(function, follow_wrapped=False)  # A decorator may supply arguments.
    except (TypeError, ValueError):
        # Some compiled functions have no signature. A wrong parameter will then show up when the function is
        # called.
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


def try_at_harmonics(config: Config, record: FunctionRecord, harmonics: Iterable[int]) -> dict[int, Probes]:
    """Try a function at these harmonics, and return its probes for each harmonic.

    Raise an error if the function fails, or gives two different results for one loop.
    """
    name = record.name
    role = record.role
    probes = {}
    # Each harmonic has two equal shares of the budget, one to test repeatability and one for the probes.
    seconds = config.patience * _TRIAL_SECONDS / (2 * len(config.harmonics))
    origin = config.origin
    cutoff = config.cutoffs[-1]  # the largest, at which the most loops are stable
    least = 2 if role == "family" else 1  # the number of loops to try even if the budget is spent
    for harmonic in harmonics:
        count = min(_REPEATED_LOOPS, _max_loops(config))
        for number in within_time_budget(range(count), least=least, seconds=seconds):
            place = (harmonic, number)
            if _is_called_for(origin, record, place, cutoff):
                values = repeated_values(origin, name, role, place)
                _check_names_and_shapes(origin, record, values, place)
        numbers = within_time_budget(range(PROBES), least=least, seconds=seconds)
        probes[harmonic] = tuple(
            _probe_values(origin.with_seed(0), record, (harmonic, number), cutoff) for number in numbers
        )
    return probes


def _shapes(values: dict[Any, float], role: Role) -> dict[Any, tuple[int, ...]]:
    """Return the shape of each quantity among the values that a function gave."""
    keys = list(values)
    if role == "family":  # A family's values begin with its loop's landmarks, which are not quantities.
        keys = keys[len(LANDMARKS) :]
    return shapes_of(keys)


def _is_called_for(origin: Origin, record: FunctionRecord, place: Place, cutoff: float) -> bool:
    """Say whether a sweep would call the function for this loop. `measure_stable` skips unstable loops."""
    harmonic, number = place
    if record.role != "measure_stable":
        return True
    return bool(stable_among(origin, harmonic, np.array([number]), cutoff))


def _check_names_and_shapes(
    origin: Origin, record: FunctionRecord, values: dict[Any, float], place: Place
) -> None:
    """Refuse values whose names or shapes differ from those in the function's record."""
    harmonic, number = place
    call = origin.caller(record.name, harmonic)
    check_shapes(call, number, found=_shapes(values, record.role), expected=record.shapes)


def check_variety(config: Config) -> str:
    """Refuse a family that ignores its random generator.

    Return a warning if the family uses the generator and still draws the same loop each time. Otherwise
    return "".
    """
    constant_harmonics = [
        harmonic
        for harmonic in config.harmonics
        if _max_loops(config) > 1 and _always_draws_same_loop(config, harmonic)
    ]
    where = where_defined(config.code.function(config.family))
    harmonics_ignoring_rng = [
        harmonic for harmonic in constant_harmonics if not _uses_generator(config.origin, harmonic)
    ]
    if harmonics_ignoring_rng:
        raise InputError(
            f"{where}: it takes no random number from its first argument at harmonic "
            f"{harmonics_ignoring_rng[0]}, so every loop there is the same. Draw from that argument, rng, in "
            "place of a generator or a seed of your own. To test one fixed loop, give batches: 1 and "
            "batch_size: 1."
        )
    if not constant_harmonics:
        return ""
    with_parameters = f", with {describe_point(config.parameters)}" if config.parameters else ""
    return (
        f"{where}: it drew the same loop every time that it was tried at N = "
        f"{', '.join(map(str, constant_harmonics))}{with_parameters}. The results there may describe only "
        "that one loop. Check that its random numbers reach the loop."
    )


def _max_loops(config: Config) -> int:
    """Return the largest number of loops that the sweep may draw at one harmonic.

    Trials stay within this number, because a family may be unable to supply more loops than the sweep needs.
    """
    return config.most_batches * config.batch_size


def _always_draws_same_loop(config: Config, harmonic: int) -> bool:
    """Say whether the family draws the same loop every time that it is tried at this harmonic."""
    count = min(_IDENTICAL_LOOPS, _max_loops(config))
    seconds = config.patience * _SEARCH_SECONDS
    numbers = within_time_budget(range(count), least=_MIN_IDENTICAL_LOOPS, seconds=seconds)
    values_by_loop = (
        values_at(config.origin, config.family, role="family", place=(harmonic, number)) for number in numbers
    )
    first = next(values_by_loop)
    return all(values == first for values in values_by_loop)


def _uses_generator(origin: Origin, harmonic: int) -> bool:
    """Say whether drawing a loop changes the state of the generator that the family is given."""
    number = 0  # Any loop would do.
    used = generator_of_loop(origin.seed, harmonic, number)
    fresh = generator_of_loop(origin.seed, harmonic, number)
    with origin.code.active():
        call = origin.caller(origin.family_name, harmonic)
        call(number, used, harmonic, **origin.parameters)
    # Compare spawned generators too, in case the family draws only from generators that it spawns.
    return used.random() != fresh.random() or used.spawn(1)[0].random() != fresh.spawn(1)[0].random()


def _probe_values(origin: Origin, record: FunctionRecord, place: Place, cutoff: float) -> Values | None:
    """Return a function's values for one loop, as a store records them, or None if it gives none."""
    # A failure is allowed here, because a probe need not be a loop of this sweep. A KeyError means that the
    # function left out one of its recorded quantities.
    with suppress(UserCodeError, KeyError):
        if _is_called_for(origin, record, place, cutoff):
            values = values_at(origin, record.name, record.role, place)
            return as_recorded(values[key] for key in record.value_names)
    return None


def _choose_witness(config: Config, origin: Origin, name: str, role: Role) -> tuple[Place, dict[str, float]]:
    """Choose a function's witness loop, and return its (harmonic, number) and the function's values.

    The witness is normally loop 0 of the first harmonic. A `measure_stable` function needs a stable loop, so
    the family is searched for one. If none is found, the fixed `STANDARD_LOOP` is tried. The function may
    work only for the family's own loops, so if it fails on the standard loop, loop 0 is the last resort.
    """
    if role == "measure_stable":
        place = _find_stable_loop(config, origin)
        if place:
            return place, repeated_values(origin, name, role, place)
        with suppress(UserCodeError):
            return STANDARD_LOOP, repeated_values(origin, name, role, STANDARD_LOOP)
    place = (config.harmonics[0], 0)
    return place, repeated_values(origin, name, role, place)


def _find_stable_loop(config: Config, origin: Origin) -> Place | None:
    """Search the family for a stable loop, and return its (harmonic, number), or None if time runs out.

    Such a loop is needed because a `measure_stable` function may fail on any other loop.
    """
    harmonic = config.harmonics[0]
    if not is_user_defined(config.family):
        harmonic = min(harmonic, _HARMONIC_WITH_STABLE_LOOPS)
    first = 0
    deadline = math.inf
    while time.monotonic() < deadline:
        count = min(first + 1, 100)  # The rounds draw 1, 2, 4 and so on, up to 100 loops each.
        numbers = np.arange(first, first + count)
        stable = stable_among(origin, harmonic, numbers, config.cutoffs[-1])
        if stable:
            return harmonic, stable[0]
        first += len(numbers)
        # The clock starts after the first round, so that any compilation is not counted.
        deadline = min(deadline, time.monotonic() + config.patience * _SEARCH_SECONDS)
    return None
