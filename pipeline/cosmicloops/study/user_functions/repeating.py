"""Computing one loop of a sweep again, to see whether it gives what it gave before.

No digest can see all that a user's function depends on, so this is the check that counts.
"""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, zip_longest
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cosmicloops.loops.interface import USUAL_CUTOFF, AnyLoop
from cosmicloops.loops.turok_formula import turok_loop
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.base import ROW_CUTOFF
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.user_quantities import SQUARED_LENGTHS, DaughterQuantities, Quantities
from cosmicloops.measures.variables import Arrays
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DatasetLayout
from cosmicloops.study.loop_by_number import draw_one
from cosmicloops.usercode.calling import STANDARD_LOOP, read_values
from cosmicloops.usercode.error_location import Unrepeatable, where_defined
from cosmicloops.usercode.records import (
    LANDMARKS,
    FunctionRecord,
    Role,
    Values,
    are_close,
    key_of,
    short_name,
)

Item = TypeVar("Item")
Place = tuple[int, int]  # a harmonic, and a loop's number

# Results that every release must find again, wherever the flag named has one of these values.
PROVED = {
    "verdict": ("verdict", (Verdict.STABLE.value, Verdict.INTERSECTING.value)),
    "n_cusps": ("cusps_complete", (1,)),
    "n_daughters": ("cascade_decided", (1,)),
}
PROVED_AND_FLAGS = tuple(dict.fromkeys(each for name, (flag, _) in PROVED.items() for each in (name, flag)))
_SAME_SQUARES = 1e-9  # relative; one more daughter at a small cutoff changes their sum by little


class StoredLoop(NamedTuple):
    """`values` are by variable, and by any cutoff. A checksum is 0 where its measure is not done."""

    number: int
    values: Arrays


def while_cheap(items: Iterable[Item], *, least: int, seconds: float) -> Iterator[Item]:
    """The first few items, and then more while there is time. The first few pay for any compilation."""
    remaining = iter(items)
    yield from islice(remaining, least)
    deadline = time.monotonic() + seconds
    for item in remaining:
        if time.monotonic() > deadline:
            return
        yield item


def landmarks(loop: AnyLoop) -> list[float]:
    """Two points of the string, by which a loop is known again. They are part of the store format."""
    return loop.position([1.0, 4.1], [0.25, 1.3]).ravel().tolist()


def values_at(config: Config, name: str, role: Role, place: Place) -> dict[str, float]:
    """What a measure gives for a loop, by quantity. A family gives its loop's landmarks, and what it drew."""
    drawn = None if place == STANDARD_LOOP else draw_one(config, *place)
    loop = drawn.loop(0) if drawn else turok_loop(0.5, 1.0)
    if drawn and role == "family":
        return dict(zip(LANDMARKS, landmarks(loop), strict=True)) | drawn.drawn_numbers.get(place[1], {})
    if role == "measure_daughters":
        from cosmicloops.physics.cascade.following import follow

        loop = follow(loop, USUAL_CUTOFF).daughters[0]  # The cutoff is fixed, as a store may gain others.
    with config.code.active():
        call = config.caller(name, place[0])
        return read_values(call, place[1], short_name(name), call(place[1], loop))


def repeated_values(config: Config, name: str, role: Role, place: Place) -> dict[str, float]:
    """As `values_at`, but refusing a function that does not give the same twice."""
    first, second = (values_at(config, name, role, place) for _ in range(2))
    if first.keys() != second.keys() or not are_close(list(first.values()), [second[key] for key in first]):
        raise unrepeatable(config, name, role, place)
    return first


def unrepeatable(config: Config, name: str, role: Role, place: Place) -> Unrepeatable:
    mend = (
        "Take all its random numbers from its first argument"
        if role == "family"
        else "Seed any random numbers inside it"
    )
    return Unrepeatable(
        f"{where_defined(config.code.function(name))}: two calls for {config.name_loop(*place)} "
        f"gave different results. {mend}, and let nothing carry over from one call to the next."
    )


def gives(config: Config, record: FunctionRecord, place: Place, expected: Values) -> bool:
    found = values_at(config, record.name, record.role, place)
    names = record.value_names
    return found.keys() == set(names) and are_close([found[key] for key in names], expected)


def gives_probes(config: Config, record: FunctionRecord, harmonic: int, numbers: Iterable[int]) -> bool:
    """Whether a function gives its recorded values for these loops of seed 0."""
    probes, seed_0 = record.probes.get(harmonic, ()), config.model_copy(update={"seed": 0})
    return all(
        gives(seed_0, record, (harmonic, number), expected)
        for number in numbers
        if number < len(probes) and (expected := probes[number])
    )


def as_recorded(values: Iterable[float]) -> Values:
    """JSON has no NaN, and nine digits are more than any comparison uses."""
    return tuple(None if math.isnan(value) else float(f"{value:.9g}") for value in values)


def compared_variables(config: Config) -> list[str]:
    """The verdicts, and the values and checksums of the user's measures that can be computed now."""
    measures = repeatable_measures(config)
    return [
        "verdict",
        *(each.name for measure in measures for each in (*measure.per_batch, measure.checksum)),
    ]


def repeatable_measures(config: Config) -> list[Quantities]:
    """Those of the user's that have a value for each loop."""
    return [each for each in config.users_measures if isinstance(each, Quantities) and not each.is_dormant]


def stored_loops(batches: Arrays, numbers: np.ndarray, most: int) -> list[StoredLoop]:
    """Up to `most` loops from both ends of some batches, with the stable and the intersecting ones in turn.

    A sample of only the common kind would tell little. `numbers` gives each loop's, by batch and index.
    """
    verdict = batches["verdict"].reshape(len(batches["verdict"]), -1)
    stable = (verdict == Verdict.STABLE.value).any(axis=0)
    kinds = (np.flatnonzero(flags) for flags in (stable, verdict.any(axis=0) & ~stable))
    ends = [end[:most].tolist() for places in kinds for end in (places, places[::-1])]
    places = list(dict.fromkeys(place for place in in_turn(ends)))[:most]
    return [stored_loop(batches, numbers, *divmod(place, numbers.shape[1])) for place in places]


def stored_loop(batches: Arrays, numbers: np.ndarray, batch: int, index: int) -> StoredLoop:
    values = {
        name: np.array(array[..., batch] if name.endswith("_checksum") else array[..., batch, index])
        for name, array in batches.items()
    }
    return StoredLoop(int(numbers[batch, index]), values)


def in_turn(lists: Iterable[Sequence[Item]]) -> list[Item]:
    """The first of each list, then the second of each, and so on."""
    return [item for items in zip_longest(*lists) for item in items if item is not None]


def disagreement(config: Config, harmonic: int, stored: StoredLoop) -> str | None:
    """The key of the user's measure that now gives another value for a stored loop, or the family's key
    if a proved result differs. None if all that `stored` holds is found again.
    """
    layout = DatasetLayout(config.model_copy(update={"batch_size": 1}), [], 0)
    known = {each.name: layout.blank_batches(each, 1)[..., 0] for each in layout.per_batch}
    loop = draw_one(config, harmonic, stored.number)
    for measure in (each for each in layout.measures if each.per_batch[0].name in stored.values):
        if isinstance(measure, DaughterQuantities):
            if not _gives_totals(measure, loop, config, stored.values):
                return measure.name
            continue
        found = measure.compute(loop, config, known)
        fresh = {name: values[..., 0] for name, values in found.items()}
        if not isinstance(measure, Quantities):
            known |= {name: found[name] for name in found.keys() & {"verdict"}}
            proved = PROVED.keys() & fresh.keys()
            if config.rejoin:  # Rounding decides which contacts are too like a graze to count.
                proved -= {"n_daughters"}
            if not all(_is_proved_alike(name, stored.values, fresh) for name in proved):
                return key_of(config.family, "family")
            continue
        compared: Any = stored.values[measure.checksum.name] != 0
        if measure.stable_only:  # a later release may decide a loop that was undecided
            compared = compared & (stored.values["verdict"] == known["verdict"][:, 0])
        if not all(are_close(fresh[name][compared], stored.values[name][compared]) for name in fresh):
            return measure.record.key
    return None


def _gives_totals(measure: DaughterQuantities, loop: Drawn, config: Config, stored: Arrays) -> bool:
    """Say whether a loop's daughters give their stored totals, wherever its cascade is found again."""
    cascades = [loop.cascade(0, cutoff, rejoin=config.rejoin) for cutoff in config.cutoffs]
    squares = [sum(daughter.length**2 for daughter in each.daughters) for each in cascades]
    is_same = np.isclose(squares, stored[SQUARED_LENGTHS], rtol=_SAME_SQUARES, atol=0)
    is_done = is_same & (stored[measure.checksum.name] != 0)
    rows = measure.compute(loop, config, {measure.checksum.name: ~is_done[:, None]})
    return all(
        are_close(
            np.bincount(rows[ROW_CUTOFF], np.nan_to_num(rows[each.name]), len(is_done)),
            stored[each.name] * is_done,
        )
        for each in measure.per_batch
    )


def _is_proved_alike(name: str, stored: Arrays, fresh: Arrays) -> bool:
    flag, proved = PROVED[name]
    both = np.isin(stored[flag], proved) & np.isin(fresh[flag], proved)
    return not ((fresh[name] != stored[name]) & both).any()
