"""Recomputing single loops of a sweep, to check that a user's function still gives the same results.

A digest of a function's code cannot cover everything that the function depends on, so recomputation is the
decisive check. The *landmarks*, *probes* and *witness* that are compared here are defined in
usercode/records.py. An `Origin` says where a sweep's loops come from, and carries the user's code.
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
from cosmicloops.measures.users import UserMeasure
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

# Every release must reproduce these variables wherever their values were proved. Each name maps to a pair:
# the variable that flags whether the value was proved, and the values of that flag which mean that it was.
PROVED = {
    "verdict": ("verdict", (Verdict.STABLE.value, Verdict.INTERSECTING.value)),
    "n_cusps": ("cusps_complete", (1,)),
    "n_daughters": ("cascade_decided", (1,)),
}
_NAMES_AND_FLAGS = [(name, flag) for name, (flag, _) in PROVED.items()]
# The names of those variables and of their flags, each listed once.
PROVED_AND_FLAGS = tuple(dict.fromkeys(chain.from_iterable(_NAMES_AND_FLAGS)))
# The key under which the sum of the daughters' squared lengths is kept. It contains a space, so that it
# cannot clash with the name of a variable.
_SQUARED_LENGTHS = "squared lengths"
# The sum is compared with a tight tolerance, because at a small cutoff one extra daughter barely changes it.
_SQUARED_LENGTHS_RTOL = 1e-9


class StoredLoop(NamedTuple):
    """The results that a store holds for one loop.

    `values` has an array for each variable, with one entry for each cutoff if the variable depends on the
    cutoff. It includes the measures' checksums, which are 0 where the measure has not been computed.
    """

    number: int
    values: Arrays


def within_time_budget(items: Iterable[Item], *, least: int, seconds: float) -> Iterator[Item]:
    """Yield the first `least` items, and then more until `seconds` have passed.

    The time includes the caller's work on each item. The clock starts after the first `least` items, so that
    any compilation is not counted.
    """
    remaining = iter(items)
    yield from islice(remaining, least)
    deadline = time.monotonic() + seconds
    for item in remaining:
        if time.monotonic() > deadline:
            return
        yield item


def landmarks(loop: AnyLoop) -> list[float]:
    """Return the coordinates of two points of the string, which serve to identify a loop.

    The choice of points is part of the store format.
    """
    return loop.position(sigma=[1.0, 4.1], t=[0.25, 1.3]).ravel().tolist()


def values_at(origin: Origin, name: str, role: Role, place: Place) -> dict[Any, float]:
    """Return the values that a user's function gives for one loop, by quantity.

    For a family, the values are the landmarks of the loop that it draws, and any numbers that it returns with
    the loop.
    """
    return next(_possible_values(origin, name, role, place))


def _possible_values(origin: Origin, name: str, role: Role, place: Place) -> Iterator[dict[Any, float]]:
    """Yield each set of values that a store may have recorded for this function and loop.

    Usually there is only one set. But a measure of daughters is tried on the longest daughter, and if several
    daughters tie for longest, a store may have recorded the values of any of them.
    """
    harmonic, number = place
    drawn = None if place == STANDARD_LOOP else draw_one(origin, harmonic, number)
    loops: Sequence[AnyLoop] = [drawn.loop(0) if drawn else turok_loop(alpha=0.5, phi=1.0)]
    if drawn and role == "family":
        coordinates = dict(zip(LANDMARKS, landmarks(loops[0]), strict=True))
        returned_with_loop = drawn.drawn_numbers.get(number, {})
        yield coordinates | as_numbers(returned_with_loop)
        return
    if role == "measure_daughters":
        from cosmicloops.physics.cascade.following import follow

        # Use a fixed cutoff and not the sweep's, because a later run may add cutoffs to the store.
        daughters = follow(loops[0], USUAL_CUTOFF).daughters  # longest first
        loops = [each for each in daughters if math.isclose(each.length, daughters[0].length)]
    for loop in loops:
        with origin.code.active():
            call = origin.caller(name, harmonic)
            result = call(number, loop)
            values = read_values(call, number, short_name(name), result)
        yield as_numbers(values)


def repeated_values(origin: Origin, name: str, role: Role, place: Place) -> dict[Any, float]:
    """Like `values_at`, but call the function twice, and raise `Unrepeatable` if the results differ."""
    first = values_at(origin, name, role, place)
    second = values_at(origin, name, role, place)
    if first.keys() != second.keys() or not are_close(list(first.values()), [second[key] for key in first]):
        raise unrepeatable_error(origin, name, role, place)
    return first


def unrepeatable_error(origin: Origin, name: str, role: Role, place: Place) -> Unrepeatable:
    """Return the error for a function that gave two different results for one loop."""
    advice = (
        "Take all its random numbers from its first argument"
        if role == "family"
        else "Seed any random numbers inside it"
    )
    return Unrepeatable(
        f"{where_defined(origin.code.function(name))}: two calls for {origin.name_loop(*place)} "
        f"gave different results. {advice}, and let nothing carry over from one call to the next."
    )


def first_difference(
    config: Config,
    record: FunctionRecord,
    *,
    witness_seed: int | None = None,
    probes: Iterable[Place] = (),
    loops: Iterable[tuple[int, StoredLoop]] = (),
) -> str:
    """Recompute a function's earlier results, and say where they first differ, or return "" if none does.

    The result is a phrase for an error message. Three sets of loops are checked, in this order. The first is
    the record's witness loop, which is skipped unless `witness_seed` gives the seed that it was drawn with.
    The second is `probes`, the (harmonic, number) of some loops of seed 0. The third is `loops`, which holds
    pairs of a harmonic and a stored loop.
    """
    if witness_seed is not None:
        origin = config.origin.with_seed(witness_seed)
        if not _reproduces(origin, record, record.witness, record.values):
            return "for its trial loop"
    for harmonic, number in probes:
        recorded = record.probes.get(harmonic, ())
        expected = recorded[number] if number < len(recorded) else None
        place = (harmonic, number)
        if expected and not _reproduces(config.origin.with_seed(0), record, place, expected):
            return f"for its trial loops at harmonic {harmonic}"
    for harmonic, loop in loops:
        if function_to_blame(config, harmonic, loop) is not None:
            return f"for {config.origin.name_loop(harmonic, loop.number)}"
    return ""


def _reproduces(origin: Origin, record: FunctionRecord, place: Place, expected: Values) -> bool:
    """Say whether a function still gives the `expected` values for the loop that `place` identifies."""
    names = record.value_names
    return any(
        found.keys() == set(names) and are_close([found[key] for key in names], expected)
        for found in _possible_values(origin, record.name, record.role, place)
    )


def as_recorded(values: Iterable[float]) -> Values:
    """Return values as a store records them: with nine significant digits, and with None for NaN.

    JSON has no NaN, and nine digits are more than any comparison needs.
    """
    return tuple(None if math.isnan(value) else float(f"{value:.9g}") for value in values)


def compared_variables(config: Config) -> list[str]:
    """Return the names of the variables to compare: the verdict, and those of each repeatable measure."""
    names = ["verdict"]
    for measure in repeatable_measures(config):
        names += [each.name for each in (*measure.per_batch, measure.checksum)]
    return names


def repeatable_measures(config: Config) -> list[UserMeasure]:
    """Return the user's measures that have one value for each drawn loop, and that this run can compute.

    Measures of daughters are left out, and so are dormant measures, which the config no longer lists.
    """
    # A measure of daughters is one whose variables are lists.
    return [each for each in config.user_measures if not each.per_batch[0].is_list and not each.is_dormant]


def comparable(config: Config, batches: Arrays) -> Arrays:
    """Return the batches, with each array that a user's measure gives for a loop reduced to one number."""
    variables = (each for measure in config.user_measures for each in measure.per_batch)
    return batches | {
        each.name: _weighted_sum(each, batches[each.name]) for each in variables if each.name in batches
    }


def _weighted_sum(variable: Variable, values: np.ndarray) -> np.ndarray:
    """Reduce each loop's array to one number. The weights differ, so that reordering changes the sum."""
    if not variable.inner_dims:
        return values
    inner_shape = values.shape[-len(variable.inner_dims) :]  # the shape of one loop's array
    weights = np.linspace(1, 2, math.prod(inner_shape)).reshape(inner_shape)
    magnitudes = abs(np.nan_to_num(values))
    return np.tensordot(magnitudes, weights, axes=len(inner_shape))


def totals_by_loop(measure: UserMeasure, batches: Arrays, batch_size: int) -> Arrays:
    """Sum each variable of a measure of daughters over the daughters of each loop.

    Each total has the shape (cutoffs, batches, batch_size), and so can be checked like a value of the loop
    itself. The daughters' squared lengths are summed too, to show whether a recomputed cascade matches the
    stored one.
    """
    # A batch lists its daughters in *slots*. This array has the shape (cutoffs, batches, slots). It holds the
    # index in the batch of the loop that each daughter came from, or −1 for an empty slot.
    parents = batches["daughter_loop"]
    filled = np.nonzero(parents >= 0)
    cutoff_index, batch_index, _ = filled
    columns = {each.name: batches[each.name] for each in measure.per_batch}
    columns[_SQUARED_LENGTHS] = batches["daughter_length"] ** 2
    totals = {}
    for name, values in columns.items():
        totals[name] = np.zeros((*parents.shape[:2], batch_size))
        np.add.at(totals[name], (cutoff_index, batch_index, parents[filled]), np.nan_to_num(values[filled]))
    return totals


def stored_loops(batches: Arrays, numbers: np.ndarray, most: int) -> list[StoredLoop]:
    """Choose up to `most` loops from the start and the end of some batches, as a sample to recompute.

    The sample mixes stable and other loops evenly, as a sample of only the commoner kind would test little.
    `numbers` holds each loop's number, with the shape (batches, batch_size).
    """
    cutoff_count = len(batches["verdict"])
    verdict = batches["verdict"].reshape(cutoff_count, -1)  # with one column for each loop
    stable = (verdict == Verdict.STABLE.value).any(axis=0)
    # A verdict of 0 means that the loop has not been computed.
    others = verdict.any(axis=0) & ~stable
    candidates = []
    for is_of_kind in (stable, others):
        of_kind = np.flatnonzero(is_of_kind)
        candidates.append(of_kind[:most].tolist())
        candidates.append(of_kind[::-1][:most].tolist())
    # This removes duplicates, and keeps the order.
    flat_indices = list(dict.fromkeys(interleave(candidates)))
    batch_size = numbers.shape[1]
    return [
        stored_loop(batches, numbers, *divmod(flat_index, batch_size)) for flat_index in flat_indices[:most]
    ]


def stored_loop(batches: Arrays, numbers: np.ndarray, batch: int, index: int) -> StoredLoop:
    """Extract one loop's values from some batches. Checksums are by batch, so the loop gets its batch's."""
    values = {
        name: np.array(array[..., batch] if name.endswith("_checksum") else array[..., batch, index])
        for name, array in batches.items()
    }
    return StoredLoop(int(numbers[batch, index]), values)


def interleave(lists: Iterable[Sequence[Item]]) -> list[Item]:
    """Return the first item of each list, then the second of each, and so on."""
    return [item for items in zip_longest(*lists) for item in items if item is not None]


def function_to_blame(config: Config, harmonic: int, stored: StoredLoop) -> str | None:
    """Recompute a stored loop, and return the key of the function to blame if a result differs.

    If the value of a user's measure differs, that measure is blamed. If one of the `PROVED` results differs,
    the loop itself must have changed, so the family is blamed, and its key is "". Return None if everything
    in `stored` is reproduced.
    """
    loops = Subjects(draw_one(config.origin, harmonic, stored.number), config.settings)
    # The verdicts have the shape (cutoffs, 1 loop), and are 0 until the first measure has computed them.
    verdict = np.zeros((len(config.cutoffs), 1), np.int8)
    for measure in config.measures:
        if measure.per_batch[0].name not in stored.values:
            continue
        fresh = _recompute_values(measure, loops, config, verdict)
        if "verdict" in fresh:
            verdict = fresh["verdict"][:, None]
        if isinstance(measure, UserMeasure):
            if not _reproduces_stored(measure, fresh, stored.values, loops[0], config.cutoffs, verdict[:, 0]):
                return measure.record.key
            continue
        proved = PROVED.keys() & fresh.keys()
        # With rejoining, the number of daughters is not reproducible, because rounding decides whether two
        # daughters that barely touch are joined.
        if config.rule.changes:  # Rejoining is the only possible change from the default rule.
            proved -= {"n_daughters"}
        if not all(_agree_where_proved(name, stored.values, fresh) for name in proved):
            return key_of(config.family, role="family")
    return None


def _recompute_values(measure: Measure, loops: Subjects, config: Config, verdict: np.ndarray) -> Arrays:
    """Compute a measure for one loop, and return each variable, by cutoff if it depends on the cutoff.

    A variable that has a value for each daughter is summed over the daughters.
    """
    # There is a row for each cutoff, and `computed.row` gives the row to which each computed value belongs.
    row_count = len(config.cutoffs) if "cutoff" in measure.checksum.dims else 1
    nothing_done = np.zeros((row_count, 1), bool)
    known = {"verdict": verdict, measure.checksum.name: nothing_done}
    computed = measure.compute(loops, config, known)
    fresh = {}
    for variable in measure.per_batch:
        name = variable.name
        if not isinstance(measure, UserMeasure) and name not in PROVED_AND_FLAGS:
            continue
        values = _weighted_sum(variable, computed.values[name])
        if variable.is_list:
            fresh[name] = np.bincount(computed.row, weights=np.nan_to_num(values), minlength=row_count)
        else:
            fresh[name] = np.full(row_count, variable.blank, variable.dtype)
            fresh[name][computed.row] = values
        if "cutoff" not in variable.dims:
            fresh[name] = fresh[name][0, ...]  # The ellipsis keeps the result an array, and not a scalar.
    return fresh


def _reproduces_stored(
    measure: UserMeasure,
    fresh: Arrays,
    stored: Arrays,
    loop: Subject,
    cutoffs: Sequence[float],
    verdict: np.ndarray,
) -> bool:
    """Say whether a user's measure gives its stored values again.

    The values are compared only at the cutoffs where the measure applies to the same things as before: a loop
    that is still stable, or the same daughters.
    """
    is_compared = stored[measure.checksum.name] != 0
    # Require the stored and the new verdict both to be stable, as a later release may decide a loop that used
    # to be undecided.
    if isinstance(measure.population, StableLoops):
        is_compared = is_compared & (stored["verdict"] == verdict) & (verdict == Verdict.STABLE.value)
    if isinstance(measure.population, Daughters):
        cascades = (loop.at(cutoff).cascade for cutoff in cutoffs)
        squares = [sum(each.length**2 for each in cascade.daughters) for cascade in cascades]
        is_same_cascade = np.isclose(squares, stored[_SQUARED_LENGTHS], rtol=_SQUARED_LENGTHS_RTOL, atol=0)
        is_compared = is_compared & is_same_cascade
    if not is_compared.any():
        return True
    return all(are_close(fresh[name][is_compared], stored[name][is_compared]) for name in fresh)


def _agree_where_proved(name: str, stored: Arrays, fresh: Arrays) -> bool:
    """Say whether a stored result and a fresh one agree wherever both were proved."""
    flag, proved_values = PROVED[name]
    both_proved = np.isin(stored[flag], proved_values) & np.isin(fresh[flag], proved_values)
    differs = fresh[name] != stored[name]
    return not (differs & both_proved).any()
