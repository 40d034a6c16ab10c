"""The importance weights of guided sampling, and the estimate of `p_stable` that uses them.

In guided sampling, *guides* bias the random draw towards loops that are likely to be stable. Each loop has a
weight that corrects for that bias. docs/explanation/guided.md describes the method.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.base import Measure, Rows, Sums
from cosmicloops.measures.subject import Subjects
from cosmicloops.measures.variables import SUMMARY_DIMS, Arrays, Variable
from cosmicloops.measures.verdicts import NOT_DONE, Verdicts
from cosmicloops.statistics.weighted import (
    MIN_EFFECTIVE_SAMPLES,
    effective_number,
    estimate,
    has_enough_batches,
    weighted_bounds,
)

# A weight's mantissa is rounded to this many bits. The lower bits would depend on the processor, and would
# not compress.
_KEPT_BITS = 24

# The guides favour loops in which one *half* (the curve a or b) is smooth. The wiggles of a typical half have
# a size proportional to 1/√N. Once the cutoff is large enough to hide those wiggles, most stable loops have
# no smooth half. The guides hardly ever draw such loops, so the estimate is then too low. The limits below
# come from the measurements in docs/explanation/guided.md.
_ALWAYS_SUITABLE_CUTOFF = 0.15  # The guides suit cutoffs up to this, at any N.
_MAX_CUTOFF_TIMES_ROOT_N = 2.2  # They also suit any cutoff for which cutoff × √N is at most this.
# At low N the guides are weak, so they draw typical loops often enough to suit larger cutoffs.
_MAX_WEAKLY_GUIDED_N = 41  # the highest N at which the guides count as weak
_MAX_WEAKLY_GUIDED_CUTOFF = 1.2  # the largest cutoff that weak guides suit
_MAX_BARELY_GUIDED_N = 11  # Up to this N, the guides suit every cutoff.


class Weights(Measure):
    """The measure that stores the weight of each guided loop."""

    name = "weight"
    summary = ()
    is_shared = True
    per_batch = (
        Variable("weight", ("harmonic", "batch", "loop"), "f8", "plain loops that a guided one stands for"),
    )

    def compute(self, loops: Subjects, config: Keys, known: Arrays) -> Rows:
        mantissa, exponent = np.frexp(np.asarray(loops.drawn.weights))
        weights = np.ldexp(np.round(mantissa * 2**_KEPT_BITS), exponent - _KEPT_BITS)
        return Rows.of_every_loop({"weight": weights})

    def tally(self, batches: Arrays, config: Keys) -> Sums:
        return {}

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        return {}


def weights_of(batches: Arrays, kind: Verdict) -> np.ndarray:
    """Return the weight of each loop that has this verdict, and 0 for every other loop.

    The result has the shape (cutoffs, batches, loops).
    """
    return np.where(batches["verdict"] == kind.value, np.nan_to_num(batches["weight"]), 0)


class GuidedVerdicts(Verdicts):
    """The measure that stores the verdicts of guided loops, and estimates `p_stable` from their weights."""

    per_batch = (
        replace(
            Verdicts.per_batch[0],
            description="whether the guided loop crosses itself; count it by its weight",
        ),
    )
    # In these descriptions, a "population" is one batch of guided loops.
    summary = (
        Variable("n_batches", SUMMARY_DIMS, "i8", "independent populations"),
        Variable("n_guided", SUMMARY_DIMS, "i8", "guided loops tested, which are not a fair sample"),
        Variable("n_guided_stable", SUMMARY_DIMS, "i8", "guided loops proved stable, without their weights"),
        Variable("n_undecided", SUMMARY_DIMS, "i8", "guided loops with neither proof"),
        Variable("n_effective", SUMMARY_DIMS, "f8", "effective sample size of the stable loops"),
        Variable("n_effective_batches", SUMMARY_DIMS, "f8", "effective sample size of the populations"),
        Variable("p_stable", SUMMARY_DIMS, "f8", "stability probability, from the weights"),
        Variable(
            "p_stable_error", SUMMARY_DIMS, "f8", "standard error of p_stable, from independent populations"
        ),
        Variable("p_stable_low", SUMMARY_DIMS, "f8", "lower 95% bound on p_stable"),
        Variable(
            "p_stable_high",
            SUMMARY_DIMS,
            "f8",
            "upper 95% bound on p_stable, with undecided loops counted in",
        ),
        Variable(
            "p_stable_reliable", SUMMARY_DIMS, "b1", "whether the estimate and its error can be trusted"
        ),
    )

    def tally(self, batches: Arrays, config: Keys) -> Sums:
        # The axes are (cutoff, batch, loop). A batch is done if its first loop has a verdict and a weight.
        is_done = (batches["verdict"][..., 0] != NOT_DONE) & ~np.isnan(batches["weight"][..., 0])
        verdict = batches["verdict"] * is_done[..., None]
        weights = weights_of(batches, Verdict.STABLE)
        return {
            "n_batches": is_done.sum(axis=-1),
            "n_guided_stable": (verdict == Verdict.STABLE.value).sum(axis=(1, 2)),
            "n_undecided": (verdict == Verdict.UNDECIDED.value).sum(axis=(1, 2)),
            "stable": weights.sum(axis=(1, 2)),
            "loop_squares": (weights**2).sum(axis=(1, 2)),
            "batch_squares": (weights.sum(axis=-1) ** 2).sum(axis=-1),
            "batch_cubes": (weights.sum(axis=-1) ** 3).sum(axis=-1),
            "undecided": weights_of(batches, Verdict.UNDECIDED).sum(axis=(1, 2)),
        }

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        batch_size = config.batch_size
        batch_count = sums["n_batches"]
        # Each batch's own estimate of `p_stable` is the summed weight of its stable loops, over `batch_size`.
        p_stable = estimate(
            batch_count, total=sums["stable"] / batch_size, squares=sums["batch_squares"] / batch_size**2
        )
        effective_loops = effective_number(sums["stable"], sums["loop_squares"])
        low, high = weighted_bounds(p_stable, batch_count, cubes=sums["batch_cubes"] / batch_size**3)
        undecided_share = sums["undecided"] / np.maximum(1, batch_count * batch_size)
        is_reliable = (
            (effective_loops >= MIN_EFFECTIVE_SAMPLES)
            & has_enough_batches(p_stable, batch_count)
            & suits_guides(config)
        )
        summary: dict[str, Any] = {
            name: sums[name] for name in ("n_batches", "n_guided_stable", "n_undecided")
        }
        return summary | {
            "n_guided": batch_count * batch_size,
            "n_effective": effective_loops,
            "n_effective_batches": p_stable.effective_batches,
            "p_stable": p_stable.mean,
            "p_stable_error": p_stable.error,
            "p_stable_low": low,
            "p_stable_high": np.minimum(1, high + undecided_share),
            "p_stable_reliable": is_reliable,
        }

    def caveats(self, sums: Arrays, config: Keys) -> list[str]:
        warning = unsuitable_cutoff_warning(config)
        caveats = [warning] if warning else []
        is_reliable = self.summarise(sums, config)["p_stable_reliable"]
        is_undersampled = ~is_reliable & suits_guides(config) & (sums["n_batches"] > 0)
        if is_undersampled.any():
            caveats.append(
                f"At N = {_list_harmonics(config, is_undersampled)}, too few loops or batches carry the "
                "weight: where p_stable_reliable is false, the estimate may be far too low, and is not "
                "fitted. Run more batches."
            )
        return caveats


def suits_guides(config: Keys) -> np.ndarray:
    """Return whether the guides can give a reliable estimate, as a mask of shape (harmonics, cutoffs).

    The answer comes from fixed limits and not from the results, because the results cannot reveal which kinds
    of loop the guides never drew.
    """
    # This column holds the highest harmonic of either half, and so broadcasts against the row of cutoffs.
    highest = np.array([[max(config.loop_family.halves(harmonic))] for harmonic in config.harmonics])
    largest_cutoff = np.maximum(_ALWAYS_SUITABLE_CUTOFF, _MAX_CUTOFF_TIMES_ROOT_N / np.sqrt(highest))
    largest_cutoff = np.where(highest <= _MAX_WEAKLY_GUIDED_N, _MAX_WEAKLY_GUIDED_CUTOFF, largest_cutoff)
    return (highest <= _MAX_BARELY_GUIDED_N) | (np.array(config.cutoffs) <= largest_cutoff)


def unsuitable_cutoff_warning(config: Keys) -> str:
    """Return a warning if the guides do not suit some cutoff, or an empty string if they suit every cutoff.

    At an unsuitable cutoff, no number of batches would make the estimate reliable.
    """
    suited = suits_guides(config)
    if suited.all():
        return ""
    suited_at_every_n = suited.all(axis=0)
    first = config.cutoffs[int(suited_at_every_n.argmin())]  # the smallest cutoff that fails at some N
    return (
        f"At N = {_list_harmonics(config, ~suited)}, the guides do not suit every cutoff from {first:g} up: "
        "where p_stable_reliable is false, the estimate may be far too low and is not fitted, and weighted "
        "means may be wrong. Stable loops are commoner at such cutoffs, so use direct sampling for them."
    )


def _list_harmonics(config: Keys, mask: np.ndarray) -> str:
    """List the harmonics at which `mask`, of shape (harmonics, cutoffs), is true for any cutoff."""
    return ", ".join(map(str, np.array(config.harmonics)[mask.any(axis=1)]))
