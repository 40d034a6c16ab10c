"""Guided sampling: loops are drawn to be often stable, and each has a weight that undoes the guide."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.config.settings import Origin
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.registry import is_for_stable_loops
from cosmicloops.measures.sampling.base import Sampling
from cosmicloops.measures.variables import Arrays
from cosmicloops.measures.weights import GuidedVerdicts, Weights, beyond_the_guides, weights_of
from cosmicloops.statistics.laws import ALL_LAWS
from cosmicloops.statistics.weighted import LEAST_SAMPLES, Estimate, equivalent_counts, estimate


class Guided(Sampling):
    """The sampling in which loops are steered towards stability, and count by their weights."""

    name = "guided"
    identity = ("guided",)
    is_weighted = True
    measures = (GuidedVerdicts, Weights)
    loops_tested = "n_guided"
    laws = ALL_LAWS

    def check(self, config: Keys) -> None:
        if not config.loop_family.can_be_guided:
            raise ValueError(
                f"sampling: only odd_harmonic loops can be guided; leave this key out for {config.family}"
            )
        if config.method == "grid":
            raise ValueError("method: guided sampling counts only proved verdicts; leave this key out")
        for key in config.rule.changes:
            raise ValueError(
                f"{key}: guided loops stand only for the stable ones, which never split; leave this key out"
            )
        of_all = [name for name in config.measure if not is_for_stable_loops(name)]
        if of_all:
            # Name the last, as `fragments` may have put `daughters` before itself without being asked.
            asked = of_all[-1]
            raise ValueError(
                "measure: guided loops are a fair sample only of the stable ones, so "
                f"{asked} has no mean over all. Put a function of your own under measure_stable, "
                "or leave out sampling"
            )

    def warning(self, config: Keys) -> str:
        return beyond_the_guides(config)

    def describe(self, config: Keys) -> str:
        return "guided sampling"

    def draw(self, origin: Origin, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
        from cosmicloops.families.guided.batches import GuidedLoops  # It loads the compiler.

        halves = origin.family.halves(harmonic)
        is_isotropic = origin.family.parameters["angles"] == "isotropic"
        sequence = GuidedLoops(origin.seed, halves, is_isotropic, origin.batch_size)
        batch_starts = np.flatnonzero(np.diff(numbers // origin.batch_size)) + 1
        for of_batch in np.split(numbers, batch_starts):
            loops, weights = sequence.draw(of_batch)
            yield Drawn(harmonic, of_batch, loops, halves, weights)

    def loops_drawn_together(self, config: Keys) -> int:
        return config.batch_size

    def stable_counts(self, batches: Arrays) -> np.ndarray:
        """Return the summed weights of the stable loops, by batch and cutoff.

        All the cutoffs are kept, as any of them may have the largest relative error.
        """
        return weights_of(batches, Verdict.STABLE).sum(axis=-1).T

    def blank_counts(self, config: Keys, batches: int) -> np.ndarray:
        return np.zeros((batches, len(config.cutoffs)))

    def is_precise(self, config: Keys, counts: np.ndarray, relative_error: float) -> bool:
        """Say whether the error is small enough, and the effective number of batches large enough.

        Without the second test, a first few batches that happen to agree would look precise.
        """
        mean, error, effective = estimate(np.array(len(counts)), counts.sum(axis=0), (counts**2).sum(axis=0))
        return bool(((error <= relative_error * mean) & (effective >= LEAST_SAMPLES)).all())

    def counts_to_fit(self, summary: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return the equivalent successes and trials, which are both 0 where an estimate is not reliable."""
        names = ("p_stable", "p_stable_error", "n_effective_batches")
        stable, trials = equivalent_counts(Estimate(*(np.asarray(summary[name]) for name in names)))
        reliable = np.asarray(summary["p_stable_reliable"])
        return stable * reliable, trials * reliable
