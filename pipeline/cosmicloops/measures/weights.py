"""The weights of guided loops, and what follows from them."""

from dataclasses import replace
from typing import Any

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.base import Measure, Rows, Sums
from cosmicloops.measures.subject import Subjects
from cosmicloops.measures.variables import POINT, Arrays, Variable
from cosmicloops.measures.verdicts import Verdicts
from cosmicloops.statistics.weighted import (
    LEAST_SAMPLES,
    effective_number,
    estimate,
    has_enough_batches,
    weighted_bounds,
)

# A weight is rounded to this many bits. The rest would depend on the processor, and would not compress.
_KEPT_BITS = 24

# The guides steer towards loops with one smooth half. The wiggles of a typical half have a size that goes as
# 1/√N. Once the cutoff is large enough to hide them, most stable loops have no smooth half, and the guides
# hardly ever draw those loops. docs/explanation/guided.md has the measurements.
_GUIDED_CUTOFF = 0.15  # The guides suit cutoffs up to this, at any N.
_WIGGLES_HIDDEN = 2.2  # They also suit cutoffs up to this number divided by √N.
# At low N the guides are weak, so they draw typical loops often enough to suit larger cutoffs.
_WEAKLY_GUIDED = 41  # the highest such N
_CUTOFF_IF_WEAK = 1.2  # the largest cutoff that they then suit
_BARELY_GUIDED = 11  # Up to this N any cutoff will do.


class Weights(Measure):
    """The measure that stores the weight of each guided loop."""

    name = "weight"
    summary = ()
    is_shared = True
    per_batch = (
        Variable("weight", ("harmonic", "batch", "loop"), "f8", "plain loops that a guided one stands for"),
    )

    def compute(self, loops: Subjects, config: Keys, known: Arrays) -> Rows:
        fraction, exponent = np.frexp(np.asarray(loops.drawn.weights))
        weights = np.ldexp(np.round(fraction * 2**_KEPT_BITS), exponent - _KEPT_BITS)
        return Rows.of_every_loop({"weight": weights})

    def tally(self, batches: Arrays, config: Keys) -> Sums:
        return {}

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        return {}


def weights_of(batches: Arrays, kind: Verdict) -> np.ndarray:
    """Return the weight of each loop with this verdict, and 0 for the others, by cutoff, batch and loop."""
    return np.where(batches["verdict"] == kind.value, np.nan_to_num(batches["weight"]), 0)


class GuidedVerdicts(Verdicts):
    """The verdicts of guided loops, which count by their weights in the estimate of p_stab."""

    per_batch = (
        replace(
            Verdicts.per_batch[0],
            description="whether the guided loop crosses itself; count it by its weight",
        ),
    )
    summary = (
        Variable("n_batches", POINT, "i8", "independent populations"),
        Variable("n_guided", POINT, "i8", "guided loops tested, which are not a fair sample"),
        Variable("n_guided_stable", POINT, "i8", "guided loops proved stable, without their weights"),
        Variable("n_undecided", POINT, "i8", "guided loops with neither proof"),
        Variable("n_effective", POINT, "f8", "effective sample size of the stable loops"),
        Variable("n_effective_batches", POINT, "f8", "effective sample size of the populations"),
        Variable("p_stable", POINT, "f8", "stability probability, from the weights"),
        Variable("p_stable_error", POINT, "f8", "standard error of p_stable, from independent populations"),
        Variable("p_stable_low", POINT, "f8", "lower 95% bound on p_stable"),
        Variable(
            "p_stable_high", POINT, "f8", "upper 95% bound on p_stable, with undecided loops counted in"
        ),
        Variable("p_stable_reliable", POINT, "b1", "whether the estimate and its error can be trusted"),
    )

    def tally(self, batches: Arrays, config: Keys) -> Sums:
        is_done = (batches["verdict"][..., 0] != 0) & ~np.isnan(batches["weight"][..., 0])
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
        size = config.batch_size
        count = sums["n_batches"]
        found = estimate(count, sums["stable"] / size, sums["batch_squares"] / size**2)
        effective = effective_number(sums["stable"], sums["loop_squares"])
        low, high = weighted_bounds(found, count, sums["batch_cubes"] / size**3)
        undecided_share = sums["undecided"] / np.maximum(1, count * size)
        is_reliable = (effective >= LEAST_SAMPLES) & has_enough_batches(found, count) & suits_guides(config)
        summary: dict[str, Any] = {
            name: sums[name] for name in ("n_batches", "n_guided_stable", "n_undecided")
        }
        return summary | {
            "n_guided": count * size,
            "n_effective": effective,
            "n_effective_batches": found.effective_batches,
            "p_stable": found.mean,
            "p_stable_error": found.error,
            "p_stable_low": low,
            "p_stable_high": np.minimum(1, high + undecided_share),
            "p_stable_reliable": is_reliable,
        }

    def caveats(self, sums: Arrays, config: Keys) -> list[str]:
        warning = beyond_the_guides(config)
        caveats = [warning] if warning else []
        is_reliable = self.summarise(sums, config)["p_stable_reliable"]
        too_few = ~is_reliable & suits_guides(config) & (sums["n_batches"] > 0)
        if too_few.any():
            caveats.append(
                f"At N = {_name_harmonics(config, too_few)}, too few loops or batches carry the weight: "
                "where p_stable_reliable is false, the estimate may be far too low, and is not fitted. Run "
                "more batches."
            )
        return caveats


def suits_guides(config: Keys) -> np.ndarray:
    """Return whether the guides can give a reliable estimate, by harmonic and cutoff.

    The answer does not depend on the results, as a run cannot see the loops that it misses.
    """
    highest = np.array([[max(config.loop_family.halves(harmonic))] for harmonic in config.harmonics])
    largest_cutoff = np.maximum(_GUIDED_CUTOFF, _WIGGLES_HIDDEN / np.sqrt(highest))
    largest_cutoff = np.where(highest <= _WEAKLY_GUIDED, _CUTOFF_IF_WEAK, largest_cutoff)
    return (highest <= _BARELY_GUIDED) | (np.array(config.cutoffs) <= largest_cutoff)


def beyond_the_guides(config: Keys) -> str:
    """Return a warning if no number of batches would make some estimate reliable, or else an empty string."""
    suited = suits_guides(config)
    if suited.all():
        return ""
    first = config.cutoffs[int(suited.all(axis=0).argmin())]  # the smallest cutoff that fails at some N
    return (
        f"At N = {_name_harmonics(config, ~suited)}, the guides do not suit every cutoff from {first:g} up: "
        "where p_stable_reliable is false, the estimate may be far too low and is not fitted, and weighted "
        "means may be wrong. Stable loops are commoner at such cutoffs, so use direct sampling for them."
    )


def _name_harmonics(config: Keys, flags: np.ndarray) -> str:
    """Return the harmonics that are flagged at any cutoff, as text."""
    return ", ".join(map(str, np.array(config.harmonics)[flags.any(axis=1)]))
