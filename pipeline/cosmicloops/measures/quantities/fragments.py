"""What each loop breaks up into: the count of its daughters, and histograms of them."""

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.measures.base import Measure, Sums
from cosmicloops.measures.drawn import Drawn, Remains
from cosmicloops.measures.variables import DRAWN_FRAME, POINT, Arrays, Variable
from cosmicloops.statistics.estimates import means_with_errors, moments

# A loop shorter than two cutoffs has no crossing that counts: the cutoff ended its cascade.
NEAR_CUTOFF = 2
_LOOP = (*POINT, "batch", "loop")

# Each bin runs from its coordinate to the next. The first and the last are open-ended.
_LOWER_EDGES = {
    "length": 2 * np.pi * 2 ** (np.arange(-42, 0) / 3),
    "speed": np.arange(20) / 20,
    "kinks": np.arange(40.0),
}
_UNITS = {"length": "rad", "speed": "c", "kinks": "1"}
_BINS = {
    Variable(
        f"{name}_bin",
        (f"{name}_bin",),
        "f8",
        f"lower edge of a bin of daughter {name}",
        _UNITS[name],
        frame="" if name == "kinks" else DRAWN_FRAME,
    ): edges
    for name, edges in _LOWER_EDGES.items()
}
PER_LOOP = (
    Variable("n_daughters", _LOOP, "i4", "final daughters", masked=True),
    Variable("depth", _LOOP, "i4", "generations of splits", masked=True),
    Variable("largest_share", _LOOP, "f4", "share of the length in the largest daughter", frame=DRAWN_FRAME),
    Variable(
        "near_cutoff_share",
        _LOOP,
        "f4",
        "share of the length in daughters shorter than two cutoffs",
        frame=DRAWN_FRAME,
    ),
)
_PER_BATCH = (
    *PER_LOOP,
    Variable(
        "cascade_decided",
        _LOOP,
        "i1",
        "whether every daughter is proved stable",
        masked=True,
        flags=("undecided", "decided"),
    ),
    *(
        Variable(
            f"{name}_counts",
            (*POINT, "batch", f"{name}_bin"),
            "i4",
            f"daughters of decided cascades, by {name}",
            masked=True,
        )
        for name in _LOWER_EDGES
    ),
)
_SUMMARY = (
    Variable("n_cascades_undecided", POINT, "i8", "undecided cascades, left out of the means and histograms"),
    *(
        Variable(f"mean_{each.name}", POINT, "f8", f"mean {each.description}", frame=each.frame)
        for each in PER_LOOP
    ),
    *(
        Variable(
            f"mean_{each.name}_error", POINT, "f8", f"standard error of mean_{each.name}", frame=each.frame
        )
        for each in PER_LOOP
    ),
    *(
        Variable(f"{name}_histogram", (*POINT, f"{name}_bin"), "i8", f"{name}_counts over all batches")
        for name in _LOWER_EDGES
    ),
)


class Fragments(Measure):
    """Each loop is followed to its final daughters. The end bins of the histograms are open."""

    name, per_batch, summary, bins = "fragments", _PER_BATCH, _SUMMARY, _BINS

    def compute(self, loops: Drawn, config: Keys, known: Arrays) -> Arrays:
        unknown = known["cascade_decided"] < 0
        values = {each.name: known[each.name].copy() for each in _PER_BATCH if each.dims == _LOOP}
        values |= {
            f"{name}_counts": np.zeros((*unknown.shape, len(edges)), int)
            for name, edges in _LOWER_EDGES.items()
        }
        for row, index in np.argwhere(unknown):
            cutoff = config.cutoffs[row]
            for name, value in _describe(loops.cascade(index, cutoff, rejoin=config.rejoin), cutoff).items():
                values[name][row, index] = value
        return values

    def tally(self, batches: Arrays) -> Sums:
        decided = batches["cascade_decided"] == 1
        return {
            "n_cascades_undecided": (batches["cascade_decided"] == 0).sum(axis=(1, 2)),
            **{variable.name: moments(batches[variable.name], decided) for variable in PER_LOOP},
            **{
                f"{name}_histogram": batches[f"{name}_counts"].clip(0).sum(axis=1, dtype=np.int64)
                for name in _LOWER_EDGES
            },
        }

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        counts = {variable.name: sums[variable.name] for variable in _SUMMARY if variable.name in sums}
        return counts | means_with_errors(sums, [variable.name for variable in PER_LOOP])


def _describe(cascade: Remains, cutoff: float) -> dict[str, float | np.ndarray]:
    daughters = {
        "length": np.array([daughter.length for daughter in cascade.daughters]),
        "speed": np.linalg.norm([daughter.velocity for daughter in cascade.daughters], axis=1),
        "kinks": np.array([daughter.kinks for daughter in cascade.daughters]),
    }
    lengths = daughters["length"]
    values: dict[str, float | np.ndarray] = {
        "n_daughters": len(lengths),
        "depth": cascade.depth,
        "largest_share": lengths.max() / cascade.length,
        "near_cutoff_share": lengths[lengths < NEAR_CUTOFF * cutoff].sum() / cascade.length,
        "cascade_decided": cascade.decided,
    }
    for name, edges in _LOWER_EDGES.items():
        bins = np.searchsorted(edges[1:], daughters[name], side="right")
        values[f"{name}_counts"] = np.bincount(bins, minlength=len(edges)) * cascade.decided
    return values
