"""The measure that every sweep has: the verdict on whether each loop crosses itself.

A verdict is stored as the value of a `Verdict`, or as `NOT_DONE` if it has not been computed yet. The first
axis of an array of verdicts is the cutoff, in ascending order, and the last axis is the loop.
"""

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.base import Measure, Rows, Sums
from cosmicloops.measures.subject import Subjects
from cosmicloops.measures.variables import SUMMARY_DIMS, Arrays, Variable
from cosmicloops.statistics.estimates import binomial_bounds, ratio, sample_std

NOT_DONE = 0

_PER_BATCH = (
    Variable(
        "verdict",
        (*SUMMARY_DIMS, "batch", "loop"),
        "i1",
        "whether the loop crosses itself",
        flags=("not_done", *(verdict.name.lower() for verdict in Verdict)),
    ),
)
_SUMMARY = (
    Variable("n_loops", SUMMARY_DIMS, "i8", "loops tested"),
    Variable("n_stable", SUMMARY_DIMS, "i8", "loops that do not cross themselves"),
    Variable("n_intersecting", SUMMARY_DIMS, "i8", "loops that cross themselves"),
    Variable("n_undecided", SUMMARY_DIMS, "i8", "loops with neither proof"),
    Variable("p_intersect", SUMMARY_DIMS, "f8", "self-intersection probability"),
    Variable("p_intersect_low", SUMMARY_DIMS, "f8", "lower 95% Clopper-Pearson bound on p_intersect"),
    Variable(
        "p_intersect_high",
        SUMMARY_DIMS,
        "f8",
        "upper 95% bound on p_intersect, with undecided loops counted in",
    ),
    Variable("p_stable", SUMMARY_DIMS, "f8", "stability probability"),
    Variable("p_stable_error", SUMMARY_DIMS, "f8", "standard error of p_stable"),
    Variable("p_stable_low", SUMMARY_DIMS, "f8", "lower 95% Clopper-Pearson bound on p_stable"),
    Variable(
        "p_stable_high", SUMMARY_DIMS, "f8", "upper 95% bound on p_stable, with undecided loops counted in"
    ),
    Variable("batch_std", SUMMARY_DIMS, "f8", "sample standard deviation of p_intersect over batches"),
)


def count_by_batch(verdict: np.ndarray, kind: Verdict) -> np.ndarray:
    """Return how many loops of each batch have this kind of verdict."""
    return (verdict == kind.value).sum(axis=-1, dtype=np.int32).astype(np.int64)


class Verdicts(Measure):
    """The measure that stores each loop's verdict at each cutoff, and estimates `p_stable` from them."""

    name = "verdict"
    is_shared = True
    per_batch: tuple[Variable, ...] = _PER_BATCH
    summary: tuple[Variable, ...] = _SUMMARY

    def deduce(self, known: Arrays, gaps: np.ndarray) -> np.ndarray:
        """Fill in the verdicts that follow from the verdicts at other cutoffs, and return the gaps left.

        `gaps` is a mask of the verdicts that are missing from `known`, which is changed in place. A stable
        loop is also stable at every larger cutoff, and an intersecting loop also intersects at every smaller
        cutoff.
        """
        if gaps.all():
            return gaps
        verdict = known["verdict"]
        stable = np.logical_or.accumulate(verdict == Verdict.STABLE.value)
        intersecting = np.logical_or.accumulate(verdict[::-1] == Verdict.INTERSECTING.value)[::-1]
        verdict[gaps & stable] = Verdict.STABLE.value
        verdict[gaps & intersecting] = Verdict.INTERSECTING.value
        return verdict == NOT_DONE

    def compute(self, loops: Subjects, config: Keys, known: Arrays) -> Rows:
        from cosmicloops.physics.crossings import batch_verdicts

        verdict = known["verdict"]
        cutoffs = np.array(config.cutoffs)
        if not verdict.any():  # Every verdict is still NOT_DONE.
            computed = batch_verdicts(loops.drawn.batch, cutoffs, config.method, config.grid_points)
            return Rows.of_every_loop({"verdict": computed})
        # Search only at the cutoffs (rows) and in the loops (columns) that still lack some verdict.
        rows = (verdict == NOT_DONE).any(axis=1)
        columns = (verdict == NOT_DONE).any(axis=0)
        computed = np.zeros_like(verdict)
        if rows.any():
            computed[np.ix_(rows, columns)] = batch_verdicts(
                loops.drawn.some(np.flatnonzero(columns)), cutoffs[rows], config.method, config.grid_points
            )
        return Rows.of_every_loop({"verdict": np.where(verdict == NOT_DONE, computed, verdict)})

    def tally(self, batches: Arrays, config: Keys) -> Sums:
        verdict = batches["verdict"]
        # A batch's verdicts are saved together, so its first loop shows whether the batch is finished.
        finished_batches = np.count_nonzero(verdict[..., 0], axis=-1)
        intersecting = count_by_batch(verdict, Verdict.INTERSECTING)
        return {
            "n_batches": finished_batches,
            "n_loops": finished_batches * verdict.shape[-1],
            "n_stable": np.array([np.count_nonzero(row == Verdict.STABLE.value) for row in verdict]),
            "n_intersecting": intersecting.sum(axis=-1),
            "intersecting_squares": (intersecting**2).sum(axis=-1),
        }

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        loops = sums["n_loops"]
        stable = sums["n_stable"]
        intersecting = sums["n_intersecting"]
        undecided = loops - stable - intersecting
        count_std = sample_std(sums["n_batches"], intersecting, sums["intersecting_squares"])
        summary = {
            "n_loops": loops,
            "n_stable": stable,
            "n_intersecting": intersecting,
            "n_undecided": undecided,
        }
        for name, count in (("p_stable", stable), ("p_intersect", intersecting)):
            summary[name] = ratio(count, loops)
            # The undecided loops might go either way, so they count only towards the upper bound.
            summary[f"{name}_low"], _ = binomial_bounds(count, loops)
            _, summary[f"{name}_high"] = binomial_bounds(count + undecided, loops)
        error = np.sqrt(ratio(summary["p_stable"] * (1 - summary["p_stable"]), loops))
        return summary | {"p_stable_error": error, "batch_std": count_std / config.batch_size}

    def caveats(self, sums: Arrays, config: Keys) -> list[str]:
        if config.loop_family.is_random or sums["n_loops"].max() <= 1:
            return []
        return [
            "Every parameter of the family is held, so all its loops are the same and the errors mean "
            "nothing. One batch with a batch_size of 1 is enough."
        ]
