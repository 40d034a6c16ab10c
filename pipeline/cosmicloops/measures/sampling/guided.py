"""Guided sampling, a form of importance sampling.

The draw is biased towards stable loops, and each loop has a weight that corrects for the bias.
docs/explanation/guided.md describes the method.
"""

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
from cosmicloops.measures.weights import GuidedVerdicts, Weights, unsuitable_cutoff_warning, weights_of
from cosmicloops.statistics.laws import ALL_LAWS
from cosmicloops.statistics.weighted import MIN_EFFECTIVE_SAMPLES, Estimate, equivalent_counts, estimate


class Guided(Sampling):
    """The sampling method that favours stable loops, and weights each loop to compensate."""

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
        # Refuse any change to the rule for cascades, such as `rejoin`, and name the first one.
        for key in config.rule.changes:
            raise ValueError(
                f"{key}: guided loops stand only for the stable ones, which never split; leave this key out"
            )
        needing_all_loops = [name for name in config.measure if not is_for_stable_loops(name)]
        if needing_all_loops:
            # Report the last name. The names are sorted, so this is `fragments` and not the `daughters` that
            # it may have added.
            asked = needing_all_loops[-1]
            raise ValueError(
                "measure: guided loops are a fair sample only of the stable ones, so "
                f"{asked} has no mean over all. Put a function of your own under measure_stable, "
                "or leave out sampling"
            )

    def warning(self, config: Keys) -> str:
        return unsuitable_cutoff_warning(config)

    def describe(self, config: Keys) -> str:
        return "guided sampling"

    def draw(self, origin: Origin, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
        from cosmicloops.families.guided.batches import GuidedLoops  # This imports numba.

        halves = origin.family.halves(harmonic)
        is_isotropic = origin.family.parameters["angles"] == "isotropic"
        sequence = GuidedLoops(origin.seed, halves, is_isotropic, origin.batch_size)
        batch_of_each = numbers // origin.batch_size
        batch_starts = np.flatnonzero(np.diff(batch_of_each)) + 1
        for batch_numbers in np.split(numbers, batch_starts):
            loops, weights = sequence.draw(batch_numbers)
            yield Drawn(harmonic, batch_numbers, loops, halves, weights)

    def loops_drawn_together(self, config: Keys) -> int:
        return config.batch_size

    def stable_counts(self, batches: Arrays) -> np.ndarray:
        """Return the summed weights of the stable loops, by batch and cutoff.

        All the cutoffs are kept, as any of them may have the largest relative error.
        """
        by_cutoff_and_batch = weights_of(batches, Verdict.STABLE).sum(axis=-1)
        return by_cutoff_and_batch.T

    def blank_counts(self, config: Keys, batches: int) -> np.ndarray:
        return np.zeros((batches, len(config.cutoffs)))

    def is_precise(self, config: Keys, counts: np.ndarray, relative_error: float) -> bool:
        """Return whether the relative error is small enough and there are enough effective batches.

        The *effective* number of batches is (Σw)²/Σw², where w is a batch's summed weight of stable loops.
        Without the second condition, the first few batches would look precise if they happened to agree.
        """
        mean, error, effective = estimate(
            count=np.array(len(counts)), total=counts.sum(axis=0), squares=(counts**2).sum(axis=0)
        )
        return bool(((error <= relative_error * mean) & (effective >= MIN_EFFECTIVE_SAMPLES)).all())

    def counts_to_fit(self, summary: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return the equivalent successes and trials, which are both 0 where an estimate is not reliable."""
        p_stable = Estimate(
            mean=np.asarray(summary["p_stable"]),
            error=np.asarray(summary["p_stable_error"]),
            effective_batches=np.asarray(summary["n_effective_batches"]),
        )
        stable, trials = equivalent_counts(p_stable)
        reliable = np.asarray(summary["p_stable_reliable"])
        return stable * reliable, trials * reliable
