"""What each loop breaks up into."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cosmicloops.study.variables import Arrays, Variable

if TYPE_CHECKING:
    from cosmicloops.loops.loop import LoopBatch
    from cosmicloops.physics.fragments import Cascade
    from cosmicloops.study.config import Config

NAME = "fragments"
# A loop shorter than two cutoffs has no crossing that counts: the cutoff ended its cascade.
NEAR_CUTOFF = 2
_POINT = ("harmonic", "cutoff")
_LOOP = (*_POINT, "batch", "loop")

# Each bin runs from its coordinate to the next. The first and the last are open-ended.
_LOWER_EDGES = {
    "length": 2 * np.pi * 2 ** (np.arange(-42, 0) / 3),
    "speed": np.arange(20) / 20,
    "kinks": np.arange(40.0),
}
_UNITS = {"length": "rad", "speed": "c", "kinks": "1"}
BINS = {
    Variable(
        f"{name}_bin", (f"{name}_bin",), "f8", f"lower edge of a bin of daughter {name}", _UNITS[name]
    ): edges
    for name, edges in _LOWER_EDGES.items()
}
PER_LOOP = (
    Variable("n_daughters", _LOOP, "i4", "final daughters", masked=True),
    Variable("depth", _LOOP, "i4", "generations of splits", masked=True),
    Variable("largest_share", _LOOP, "f4", "share of the length in the largest daughter"),
    Variable("near_cutoff_share", _LOOP, "f4", "share of the length in daughters shorter than two cutoffs"),
)
PER_BATCH = (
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
            (*_POINT, "batch", f"{name}_bin"),
            "i4",
            f"daughters of decided cascades, by {name}",
            masked=True,
        )
        for name in _LOWER_EDGES
    ),
)
SUMMARY = (
    Variable(
        "n_cascades_undecided", _POINT, "i8", "undecided cascades, left out of the means and histograms"
    ),
    *(Variable(f"mean_{each.name}", _POINT, "f8", f"mean {each.description}") for each in PER_LOOP),
    *(
        Variable(f"mean_{each.name}_error", _POINT, "f8", f"standard error of mean_{each.name}")
        for each in PER_LOOP
    ),
    *(
        Variable(f"{name}_histogram", (*_POINT, f"{name}_bin"), "i8", f"{name}_counts over all batches")
        for name in _LOWER_EDGES
    ),
)


def compute(loops: LoopBatch, config: Config) -> Arrays:
    from cosmicloops.loops.loop import unpack
    from cosmicloops.physics.fragments import follow

    parents = unpack(loops)
    rows = [[_describe(follow(parent, cutoff), cutoff) for parent in parents] for cutoff in config.cutoffs]
    return {
        variable.name: np.array([[each[variable.name] for each in row] for row in rows])
        for variable in PER_BATCH
    }


def _describe(cascade: Cascade, cutoff: float) -> dict[str, float | np.ndarray]:
    daughters = {
        "length": np.array([daughter.length for daughter in cascade.daughters]),
        "speed": np.linalg.norm([daughter.velocity for daughter in cascade.daughters], axis=1),
        "kinks": np.array([daughter.kinks for daughter in cascade.daughters]),
    }
    lengths = daughters["length"]
    values: dict[str, float | np.ndarray] = {
        "n_daughters": len(lengths),
        "depth": cascade.depth,
        "largest_share": lengths.max() / (2 * np.pi),
        "near_cutoff_share": lengths[lengths < NEAR_CUTOFF * cutoff].sum() / (2 * np.pi),
        "cascade_decided": cascade.decided,
    }
    for name, edges in _LOWER_EDGES.items():
        bins = np.searchsorted(edges[1:], daughters[name], side="right")
        values[f"{name}_counts"] = np.bincount(bins, minlength=len(edges)) * cascade.decided
    return values


def tally(batches: Arrays) -> Arrays:
    from cosmicloops.statistics.estimates import moments

    decided = batches["cascade_decided"] == 1
    return {
        "n_cascades_undecided": (batches["cascade_decided"] == 0).sum(axis=(1, 2)),
        **{variable.name: moments(batches[variable.name], decided) for variable in PER_LOOP},
        **{
            f"{name}_histogram": batches[f"{name}_counts"].clip(0).sum(axis=1, dtype=np.int64)
            for name in _LOWER_EDGES
        },
    }


def summarise(sums: Arrays, config: Config) -> Arrays:
    from cosmicloops.statistics.estimates import means_with_errors

    counts = {variable.name: sums[variable.name] for variable in SUMMARY if variable.name in sums}
    return counts | means_with_errors(sums, [variable.name for variable in PER_LOOP])
