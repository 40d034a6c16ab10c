"""Computing one loop of a sweep again, to see whether it gives what it gave before.

No digest can see all that a user's function depends on, so this is the check that counts.
"""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, zip_longest
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cosmicloops.config.settings import Origin
from cosmicloops.loops.interface import USUAL_CUTOFF, AnyLoop
from cosmicloops.loops.turok import turok_loop
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.base import Measure
from cosmicloops.measures.populations import Daughters, StableLoops
from cosmicloops.measures.sampling.drawing import draw_one
from cosmicloops.measures.subject import Subject, Subjects
from cosmicloops.measures.users import UsersMeasure
from cosmicloops.measures.variables import Arrays, Variable
from cosmicloops.study.config import Config
from cosmicloops.usercode.calling import STANDARD_LOOP, read_values
from cosmicloops.usercode.records import (
    LANDMARKS,
    FunctionRecord,
    Role,
    Values,
    are_close,
    as_numbers,
    key_of,
    short_name,
)
from cosmicloops.usercode.tracebacks import Unrepeatable, where_defined

Item = TypeVar("Item")
Place = tuple[int, int]  # a harmonic, and a loop's number

# Every release must reproduce these results wherever they were proved. Each entry gives the variable that
# flags a proof, and the values of that flag which mean that the result was proved.
PROVED = {
    "verdict": ("verdict", (Verdict.STABLE.value, Verdict.INTERSECTING.value)),
    "n_cusps": ("cusps_complete", (1,)),
    "n_daughters": ("cascade_decided", (1,)),
}
_NAMES_AND_FLAGS = [(name, flag) for name, (flag, _) in PROVED.items()]
PROVED_AND_FLAGS = tuple(dict.fromkeys(chain.from_iterable(_NAMES_AND_FLAGS)))
# This is the key for the sum of the daughters' squared lengths. Its space keeps it apart from any variable.
_SQUARED_LENGTHS = "squared lengths"
# That sum has a tight relative tolerance, as one more daughter at a small cutoff changes it by little.
_SAME_SQUARES = 1e-9


class StoredLoop(NamedTuple):
    """The results that a store holds for one loop.

    `values` has an array for each variable, with an entry for each cutoff if the variable depends on that. A
    checksum is 0 where its measure is not done.
    """

    number: int
    values: Arrays


def while_cheap(items: Iterable[Item], *, least: int, seconds: float) -> Iterator[Item]:
    """Yield the first `least` items, and then more until `seconds` have passed.

    The clock starts after those first items, so that any compilation is not counted.
    """
    remaining = iter(items)
    yield from islice(remaining, least)
    deadline = time.monotonic() + seconds
    for item in remaining:
        if time.monotonic() > deadline:
            return
        yield item


def landmarks(loop: AnyLoop) -> list[float]:
    """Return the coordinates of two points of the string, by which a loop is recognised.

    The choice of points is part of the store format.
    """
    return loop.position([1.0, 4.1], [0.25, 1.3]).ravel().tolist()


def values_at(origin: Origin, name: str, role: Role, place: Place) -> dict[Any, float]:
    """Return what a user's function gives for one loop, by quantity.

    For a family, that is the landmarks of its loop, and any numbers that it returned with the loop.
    """
    return next(_possible_values(origin, name, role, place))


def _possible_values(origin: Origin, name: str, role: Role, place: Place) -> Iterator[dict[Any, float]]:
    """Yield each set of values that a store may have recorded for this function and loop.

    Usually there is one. But a measure of daughters is tried on the longest daughter, and if several tie, a
    store may have recorded any of them.
    """
    harmonic, number = place
    drawn = None if place == STANDARD_LOOP else draw_one(origin, harmonic, number)
    loops: Sequence[AnyLoop] = [drawn.loop(0) if drawn else turok_loop(0.5, 1.0)]
    if drawn and role == "family":
        points = dict(zip(LANDMARKS, landmarks(loops[0]), strict=True))
        yield points | as_numbers(drawn.drawn_numbers.get(number, {}))
        return
    if role == "measure_daughters":
        from cosmicloops.physics.cascade.following import follow

        # The cutoff is fixed, as a store may gain others.
        daughters = follow(loops[0], USUAL_CUTOFF).daughters
        loops = [each for each in daughters if math.isclose(each.length, daughters[0].length)]
    for loop in loops:
        with origin.code.active():
            call = origin.caller(name, harmonic)
            result = call(number, loop)
            values = read_values(call, number, short_name(name), result)
        yield as_numbers(values)


def repeated_values(origin: Origin, name: str, role: Role, place: Place) -> dict[Any, float]:
    """Return what `values_at` does, but call the function twice, and refuse it if the results differ."""
    first = values_at(origin, name, role, place)
    second = values_at(origin, name, role, place)
    if first.keys() != second.keys() or not are_close(list(first.values()), [second[key] for key in first]):
        raise unrepeatable(origin, name, role, place)
    return first


def unrepeatable(origin: Origin, name: str, role: Role, place: Place) -> Unrepeatable:
    """Return the error for a function that gave two different results for one loop."""
    mend = (
        "Take all its random numbers from its first argument"
        if role == "family"
        else "Seed any random numbers inside it"
    )
    return Unrepeatable(
        f"{where_defined(origin.code.function(name))}: two calls for {origin.name_loop(*place)} "
        f"gave different results. {mend}, and let nothing carry over from one call to the next."
    )


def difference(
    config: Config,
    record: FunctionRecord,
    *,
    witness_seed: int | None = None,
    probes: Iterable[Place] = (),
    loops: Iterable[tuple[int, StoredLoop]] = (),
) -> str:
    """Compute again what a function gave before. Say where it first differs, or return "" if it never does.

    The record's trial loop is taken first, if `witness_seed` gives the seed that it was drawn with. Then come
    the `probes`, which are loops of seed 0, and last the stored `loops`, each of which is paired with its
    harmonic.
    """
    if witness_seed is not None:
        origin = config.origin.with_seed(witness_seed)
        if not _gives(origin, record, record.witness, record.values):
            return "for its trial loop"
    for harmonic, number in probes:
        held = record.probes.get(harmonic, ())
        expected = held[number] if number < len(held) else None
        if expected and not _gives(config.origin.with_seed(0), record, (harmonic, number), expected):
            return f"for its trial loops at harmonic {harmonic}"
    for harmonic, loop in loops:
        if disagreement(config, harmonic, loop) is not None:
            return f"for {config.origin.name_loop(harmonic, loop.number)}"
    return ""


def _gives(origin: Origin, record: FunctionRecord, place: Place, expected: Values) -> bool:
    """Say whether a function still gives the `expected` values for the loop at this place."""
    names = record.value_names
    return any(
        found.keys() == set(names) and are_close([found[key] for key in names], expected)
        for found in _possible_values(origin, record.name, record.role, place)
    )


def as_recorded(values: Iterable[float]) -> Values:
    """Return values as a store records them: with nine digits, and with None for NaN.

    JSON has no NaN, and nine digits are more than any comparison uses.
    """
    return tuple(None if math.isnan(value) else float(f"{value:.9g}") for value in values)


def compared_variables(config: Config) -> list[str]:
    """Return the names of the verdict, and of the values and checksums of each repeatable measure."""
    names = ["verdict"]
    for measure in repeatable_measures(config):
        names += [each.name for each in (*measure.per_batch, measure.checksum)]
    return names


def repeatable_measures(config: Config) -> list[UsersMeasure]:
    """Return the user's measures that can be computed now, and that have a value for each first loop."""
    return [each for each in config.users_measures if not each.per_batch[0].is_list and not each.is_dormant]


def comparable(config: Config, batches: Arrays) -> Arrays:
    """Return the batches with each of the user's arrays reduced to one number, which is easy to compare."""
    variables = (each for measure in config.users_measures for each in measure.per_batch)
    return batches | {
        each.name: _as_one_number(each, batches[each.name]) for each in variables if each.name in batches
    }


def _as_one_number(variable: Variable, values: np.ndarray) -> np.ndarray:
    """Reduce each loop's array to a weighted sum. The weights differ, so the order of the elements counts."""
    if not variable.inner_dims:
        return values
    shape = values.shape[-len(variable.inner_dims) :]
    weights = np.linspace(1, 2, math.prod(shape)).reshape(shape)
    return np.tensordot(abs(np.nan_to_num(values)), weights, len(shape))


def totals_by_loop(measure: UsersMeasure, batches: Arrays, batch_size: int) -> Arrays:
    """Sum each column over the daughters of each loop, so that it can be checked like a loop's value.

    The daughters' squared lengths are summed too, to show whether the cascade is still the same one.
    """
    parents = batches["daughter_loop"]
    filled = np.nonzero(parents >= 0)  # the slots that hold a daughter
    cutoff, batch, _ = filled
    columns = {each.name: batches[each.name] for each in measure.per_batch}
    columns[_SQUARED_LENGTHS] = batches["daughter_length"] ** 2
    totals = {}
    for name, values in columns.items():
        totals[name] = np.zeros((*parents.shape[:2], batch_size))
        np.add.at(totals[name], (cutoff, batch, parents[filled]), np.nan_to_num(values[filled]))
    return totals


def stored_loops(batches: Arrays, numbers: np.ndarray, most: int) -> list[StoredLoop]:
    """Return up to `most` loops from both ends of some batches, with stable and other loops in turn.

    A sample of only the common kind would tell little. `numbers` gives each loop's number, by batch and
    index.
    """
    verdict = batches["verdict"].reshape(len(batches["verdict"]), -1)
    stable = (verdict == Verdict.STABLE.value).any(axis=0)
    others = verdict.any(axis=0) & ~stable
    ends = []
    for is_of_kind in (stable, others):
        of_kind = np.flatnonzero(is_of_kind)
        ends.append(of_kind[:most].tolist())
        ends.append(of_kind[::-1][:most].tolist())
    places = list(dict.fromkeys(in_turn(ends)))  # without repeats
    batch_size = numbers.shape[1]
    return [stored_loop(batches, numbers, *divmod(place, batch_size)) for place in places[:most]]


def stored_loop(batches: Arrays, numbers: np.ndarray, batch: int, index: int) -> StoredLoop:
    """Pick one loop's values out of some batches. A checksum belongs to the loop's whole batch."""
    values = {
        name: np.array(array[..., batch] if name.endswith("_checksum") else array[..., batch, index])
        for name, array in batches.items()
    }
    return StoredLoop(int(numbers[batch, index]), values)


def in_turn(lists: Iterable[Sequence[Item]]) -> list[Item]:
    """Return the first item of each list, then the second of each, and so on."""
    return [item for items in zip_longest(*lists) for item in items if item is not None]


def disagreement(config: Config, harmonic: int, stored: StoredLoop) -> str | None:
    """Compute a stored loop again, and return the key of the function to blame if a result differs.

    That is the key of a user's measure if its value differs, or the family's key if a proved result does.
    Return None if everything in `stored` is reproduced.
    """
    loops = Subjects(draw_one(config.origin, harmonic, stored.number), config.settings)
    verdict = np.zeros((len(config.cutoffs), 1), np.int8)
    for measure in config.measures:
        if measure.per_batch[0].name not in stored.values:
            continue
        fresh = _values_again(measure, loops, config, verdict)
        if "verdict" in fresh:
            verdict = fresh["verdict"][:, None]
        if isinstance(measure, UsersMeasure):
            if not _gives_stored(measure, fresh, stored.values, loops[0], config.cutoffs, verdict[:, 0]):
                return measure.record.key
            continue
        proved = PROVED.keys() & fresh.keys()
        # With rejoining, the count depends on rounding, which decides whether a near graze is a contact.
        if config.rule.changes:
            proved -= {"n_daughters"}
        if not all(_is_proved_alike(name, stored.values, fresh) for name in proved):
            return key_of(config.family, "family")
    return None


def _values_again(measure: Measure, loops: Subjects, config: Config, verdict: np.ndarray) -> Arrays:
    """Compute a measure for one loop, and return its values, by cutoff where they depend on that.

    The values of the loop's daughters are added up.
    """
    rows = len(config.cutoffs) if "cutoff" in measure.checksum.dims else 1
    nothing_done = np.zeros((rows, 1), bool)
    found = measure.compute(loops, config, {"verdict": verdict, measure.checksum.name: nothing_done})
    fresh = {}
    for each in measure.per_batch:
        if not isinstance(measure, UsersMeasure) and each.name not in PROVED_AND_FLAGS:
            continue
        values = _as_one_number(each, found.values[each.name])
        if each.is_list:
            fresh[each.name] = np.bincount(found.row, np.nan_to_num(values), rows)
        else:
            fresh[each.name] = np.full(rows, each.blank, each.dtype)
            fresh[each.name][found.row] = values
        if "cutoff" not in each.dims:
            fresh[each.name] = fresh[each.name][0, ...]
    return fresh


def _gives_stored(
    measure: UsersMeasure,
    fresh: Arrays,
    stored: Arrays,
    loop: Subject,
    cutoffs: Sequence[float],
    verdict: np.ndarray,
) -> bool:
    """Say whether a user's measure gives its stored values again.

    They are compared only at the cutoffs where the measure's population has the same members as before.
    """
    compared = stored[measure.checksum.name] != 0
    if isinstance(measure.population, StableLoops):  # A later release may decide a loop that was undecided.
        compared = compared & (stored["verdict"] == verdict) & (verdict == Verdict.STABLE.value)
    if isinstance(measure.population, Daughters):
        cascades = (loop.at(cutoff).cascade for cutoff in cutoffs)
        squares = [sum(each.length**2 for each in cascade.daughters) for cascade in cascades]
        compared = compared & np.isclose(squares, stored[_SQUARED_LENGTHS], rtol=_SAME_SQUARES, atol=0)
    if not compared.any():
        return True
    return all(are_close(fresh[name][compared], stored[name][compared]) for name in fresh)


def _is_proved_alike(name: str, stored: Arrays, fresh: Arrays) -> bool:
    """Say whether a stored result and a fresh one agree wherever both were proved."""
    flag, proved = PROVED[name]
    both = np.isin(stored[flag], proved) & np.isin(fresh[flag], proved)
    differs = fresh[name] != stored[name]
    return not (differs & both).any()
