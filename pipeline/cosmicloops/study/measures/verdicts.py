"""Whether each loop crosses itself: the measurement that every sweep makes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cosmicloops.physics.verdict import Verdict
from cosmicloops.study.variables import Arrays, Variable

if TYPE_CHECKING:
    from cosmicloops.loops.loop import LoopBatch
    from cosmicloops.study.config import Config

_POINT = ("harmonic", "cutoff")

NAME = "verdict"
BINS: dict[Variable, np.ndarray] = {}
PER_BATCH = (
    Variable(
        "verdict",
        (*_POINT, "batch", "loop"),
        "i1",
        "whether the loop crosses itself",
        flags=("not_done", *(verdict.name.lower() for verdict in Verdict)),
    ),
)
SUMMARY = (
    Variable("n_loops", _POINT, "i8", "loops tested"),
    Variable("n_stable", _POINT, "i8", "loops that do not cross themselves"),
    Variable("n_intersecting", _POINT, "i8", "loops that cross themselves"),
    Variable("n_undecided", _POINT, "i8", "loops with neither proof"),
    Variable("p_intersect", _POINT, "f8", "self-intersection probability"),
    Variable("p_intersect_low", _POINT, "f8", "lower 95% Clopper-Pearson bound on p_intersect"),
    Variable(
        "p_intersect_high", _POINT, "f8", "upper 95% bound on p_intersect, with undecided loops counted in"
    ),
    Variable("p_stable", _POINT, "f8", "stability probability"),
    Variable("p_stable_low", _POINT, "f8", "lower 95% Clopper-Pearson bound on p_stable"),
    Variable("p_stable_high", _POINT, "f8", "upper 95% bound on p_stable, with undecided loops counted in"),
    Variable("batch_std", _POINT, "f8", "sample standard deviation of p_intersect over batches"),
)


def compute(loops: LoopBatch, config: Config) -> Arrays:
    from cosmicloops.physics.crossings import batch_verdicts

    return {"verdict": batch_verdicts(loops, config.cutoffs, config.method, config.grid_points)}


def count_by_batch(verdict: np.ndarray, kind: Verdict) -> np.ndarray:
    return (verdict == kind.value).sum(axis=-1, dtype=np.int32).astype(np.int64)


def tally(batches: Arrays) -> Arrays:
    verdict = batches["verdict"]
    count = np.count_nonzero(verdict[..., 0], axis=-1)
    intersecting = count_by_batch(verdict, Verdict.INTERSECTING)
    return {
        "n_batches": count,
        "n_loops": count * verdict.shape[-1],
        "n_stable": np.array([np.count_nonzero(each == Verdict.STABLE.value) for each in verdict]),
        "n_intersecting": intersecting.sum(axis=-1),
        "intersecting_squares": (intersecting**2).sum(axis=-1),
    }


def summarise(sums: Arrays, config: Config) -> Arrays:
    from cosmicloops.statistics.estimates import binomial_bounds, ratio, sample_std

    loops, stable, intersecting = sums["n_loops"], sums["n_stable"], sums["n_intersecting"]
    undecided = loops - stable - intersecting
    spread = sample_std(sums["n_batches"], intersecting, sums["intersecting_squares"])
    summary = {"n_loops": loops, "n_stable": stable, "n_intersecting": intersecting, "n_undecided": undecided}
    for name, count in (("p_stable", stable), ("p_intersect", intersecting)):
        summary[name] = ratio(count, loops)
        summary[f"{name}_low"] = binomial_bounds(count, loops)[0]
        summary[f"{name}_high"] = binomial_bounds(count + undecided, loops)[1]
    return summary | {"batch_std": spread / config.batch_size}
