"""A row for each final daughter, with its length, velocity, kinks and cusps."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.base import ROW_CUTOFF, ROW_LOOP, Measure, Sums
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.variables import DRAWN_FRAME, POINT, SLOT, Arrays, Variable
from cosmicloops.statistics.estimates import ratio_sums, ratio_with_error

if TYPE_CHECKING:
    from cosmicloops.loops.daughter import Fragment

PREFIX = "daughter_"
_LIST = (*POINT, "batch", SLOT)
COLUMNS = (
    Variable("daughter_loop", _LIST, "i4", "index in its batch of the loop that it came from", masked=True),
    Variable(
        "daughter_length", _LIST, "f8", "energy over tension, in the first loop's σ", "rad", frame=DRAWN_FRAME
    ),
    *(
        Variable(f"daughter_velocity_{axis}", _LIST, "f8", f"velocity along {axis}", "c", frame=DRAWN_FRAME)
        for axis in "xyz"
    ),
    Variable("daughter_kinks", _LIST, "i4", "kinks made by splits, in both halves", masked=True),
    Variable(
        "daughter_segments", _LIST, "i4", "straight segments in both halves; 0 if it is smooth", masked=True
    ),
    Variable(
        "daughter_cusps", _LIST, "i4", "cusps in a period; missing if the count is not proved", masked=True
    ),
    Variable("daughter_generation", _LIST, "i4", "splits since the first loop", masked=True),
    Variable("daughter_birth", _LIST, "f8", "time of its birth", "rad", frame=DRAWN_FRAME),
    Variable(
        "daughter_stable",
        _LIST,
        "i1",
        "whether it is proved stable",
        masked=True,
        flags=("undecided", "stable"),
    ),
)
MEANS = {
    "daughter_count": "final daughters of a loop",
    "daughter_kinks": "kinks of a daughter",
    "daughter_has_cusp": "share of daughters that have a cusp",
}


class Daughters(Measure):
    """Each batch has a list of its final daughters, padded with NaN. `cl.daughters` makes a table of them."""

    name, per_batch = "daughters", COLUMNS
    is_shared = True
    # The radiation, the shapes and the lives of a cascade are kept beside this list.
    implied_by = (
        ("fragments", "radiation"),
        ("fragments", "shape"),
        ("fragments", "evaporation"),
        ("background",),
    )
    summary = (
        Variable(
            "n_parents_decided", POINT, "i8", "loops with a decided cascade, which alone are in the means"
        ),
        *(Variable(f"mean_{name}", POINT, "f8", f"mean {meaning}") for name, meaning in MEANS.items()),
        *(Variable(f"mean_{name}_error", POINT, "f8", f"standard error of mean_{name}") for name in MEANS),
    )

    def compute(self, loops: Drawn, config: Keys, known: Arrays) -> Arrays:
        def describe(index: int, daughter: "Fragment") -> tuple[float, ...]:
            return loops.numbers[index] % config.batch_size, *_describe(daughter)

        return list_columns(COLUMNS, describe, loops, config, ~known[self.checksum.name])

    def tally(self, batches: Arrays) -> Sums:
        filled, cusps = batches["daughter_loop"] >= 0, batches["daughter_cusps"]
        is_first = np.diff(batches["daughter_loop"], prepend=-1) != 0
        pairs = [(filled, is_first), (batches["daughter_kinks"], filled), (cusps > 0, cusps >= 0)]
        return sums_by_parent(batches, dict(zip(MEANS, pairs, strict=True)))

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        return {
            "n_parents_decided": sums["daughter_count"][..., 0].astype(np.int64),
            **means_of_columns(sums),
        }


def list_columns(
    variables: tuple[Variable, ...],
    describe: Callable[[int, "Fragment"], tuple[float, ...]],
    loops: Drawn,
    config: Keys,
    wanted: np.ndarray,
) -> Arrays:
    """A row for each daughter of the loops `wanted` at each cutoff. `describe` also gets the loop's index."""
    blanks = tuple(each.blank for each in variables)
    rows = [
        (row, index, *(describe(index, daughter) if daughter else blanks))
        for row, index in np.argwhere(wanted).tolist()
        for daughter in loops.slots(index, config.cutoffs[row], rejoin=config.rejoin)
    ]
    return as_list_columns(variables, rows)


def listed_lengths(batches: Arrays, config: Keys, start: int) -> dict[tuple[int, float], list[float]]:
    """Return the lengths of the daughters in these batches, by their parent's number and the cutoff."""
    lengths = defaultdict(list)
    if "daughter_loop" in batches:
        is_done = batches["daughters_checksum"][..., None] != 0
        for row, batch, slot in np.argwhere(is_done & (batches["daughter_loop"] >= 0)).tolist():
            number = (start + batch) * config.batch_size + int(batches["daughter_loop"][row, batch, slot])
            lengths[number, config.cutoffs[row]].append(batches["daughter_length"][row, batch, slot])
    return dict(lengths)


def as_list_columns(variables: tuple[Variable, ...], rows: Sequence[tuple[float, ...]]) -> Arrays:
    """Each row has the index of its cutoff and of its loop, and then a value of each variable."""
    cutoff, loop, *columns = np.array(rows, float).reshape(-1, 2 + len(variables)).T
    values = {each.name: column for each, column in zip(variables, columns, strict=True)}
    return values | {ROW_CUTOFF: cutoff.astype(int), ROW_LOOP: loop.astype(int)}


def sums_by_parent(batches: Arrays, pairs: dict[str, tuple[np.ndarray, np.ndarray]]) -> Sums:
    """For the ratio of each pair of columns, over decided cascades. Only parents are independent."""
    sums = defaultdict(list)
    for row, kept in enumerate(in_decided_cascade(batches)):
        parents = _parents(batches["daughter_loop"][row], kept)
        for name, pair in pairs.items():
            sums[name].append(ratio_sums(*(np.bincount(parents, each[row][kept]) for each in pair)))
    return {name: np.array(rows) for name, rows in sums.items()}


def sums_of_columns(batches: Arrays, columns: Iterable[Variable]) -> Sums:
    """For the mean of each column, over the daughters that have a value in it."""
    values = {each.name: batches[each.name] for each in columns}
    return sums_by_parent(
        batches, {name: (np.nan_to_num(each), ~np.isnan(each)) for name, each in values.items()}
    )


def means_of_columns(sums: Arrays) -> Arrays:
    summary = {}
    for name in sums:
        summary[f"mean_{name}"], summary[f"mean_{name}_error"] = ratio_with_error(sums[name])
    return summary


def in_decided_cascade(batches: Arrays) -> np.ndarray:
    """Which slots hold a daughter that, like all its sisters, is proved stable."""
    kept = batches["daughter_loop"] >= 0
    for row, filled in enumerate(kept.copy()):
        parents = _parents(batches["daughter_loop"][row], filled)
        kept[row][filled] = (np.bincount(parents, batches["daughter_stable"][row][filled] == 0) == 0)[parents]
    return kept


def _parents(loop: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Of the daughters in these slots of each batch, numbered from 0."""
    places = np.nonzero(slots)[0] * (int(loop.max(initial=0)) + 1) + loop[slots]
    return np.unique(places, return_inverse=True)[1]


def _describe(daughter: "Fragment") -> tuple[float, ...]:
    """In the order of the columns, from the length on."""
    from cosmicloops.physics.cusps import cusps_of

    cusps = cusps_of(daughter)
    counts = (daughter.kinks, daughter.segments, len(cusps) if cusps.complete else -1, daughter.generation)
    return daughter.length, *daughter._velocity, *counts, daughter.birth, daughter.verdict == Verdict.STABLE
