"""A second estimate of p_stab from N = 501, built to see the loops that the guides might miss.

A sweep picks each half by itself, and seldom pairs two that are unlikely to be stable together. This weighs
every pair of a batch's halves, and tests pairs that are far less promising. Its guides range from much weaker
to much stronger than a sweep's. The sum of e^(−Λ) over all pairs needs no verdicts, so it has little noise,
and shows whether the guides agree on where the stable loops lie.
"""

import numpy as np

import cosmicloops as cl
from benchmarks.timing import header, row
from cosmicloops.families.guided.batches import _paired, profiles
from cosmicloops.families.guided.guides import GUIDES, options_of
from cosmicloops.families.rotations.odd_halves import batch_of_angles
from cosmicloops.loops.batch import LoopBatch
from cosmicloops.physics.crossings import batch_verdicts

CUTOFF, HALVES = 0.126, 512
POWER = 0.6  # of a pair's guessed chance, in its chance of being tested
OTHER_GUIDES = {
    "weaker": GUIDES[0]._replace(share=0.37),
    "usual": GUIDES[0],
    "stronger": GUIDES[0]._replace(share=0.26),
}
WORK = {501: (150, 4000), 701: (130, 7000), 1001: (140, 12000)}  # batches for each guide, and pairs in each


def batch(harmonic, guide, pairs, rng):
    """Its estimates of the mean of e^(−Λ), and of p_stab."""
    pulls = options_of((harmonic, harmonic), False, (guide,))[0][0].pulls
    sizes = [HALVES * max(1, round(abs(pull.strength))) for pull in pulls]
    low, high = (
        pull.population(rng.random(3 * (harmonic // 2)), size, HALVES)
        for pull, size in zip(pulls, sizes, strict=True)
    )
    halves = batch_of_angles(low.angles, high.angles, np.zeros(HALVES)).series
    scores = (halves**2).sum(axis=(-1, -2)) @ pulls[0].grades(halves.shape[2])
    first, second = profiles(halves, CUTOFF / 2)
    overlaps = first @ second.T
    # By symmetry, the loops whose first half is the lower are half of all.
    weights = 2 * np.outer(low.weights, high.weights) / HALVES**2 * (scores[:, 0, None] < scores[None, :, 1])
    promise, total = weights * np.exp(-POWER * overlaps), 0.0
    for picks in np.split(rng.choice(promise.size, pairs, p=promise.ravel() / promise.sum()), pairs // 50):
        rows = np.column_stack(np.divmod(picks, HALVES))
        loops = LoopBatch(
            _paired(halves, rows, rng.uniform(0, 2 * np.pi, len(rows))), np.zeros((len(rows), 3)), 2
        )
        stable = batch_verdicts(loops, [CUTOFF], "exact", 0)[0] == cl.Verdict.STABLE
        total += np.exp(POWER * overlaps.ravel()[picks[stable]]).sum()
    return (weights * np.exp(-overlaps)).sum(), total * promise.sum() / pairs


def mean_text(values):
    return f"{values.mean():.2e} ± {values.std(ddof=1) / np.sqrt(len(values)) / values.mean():.0%}"


def by_pairs():
    header("N", *(f"e^(−Λ), {name} guide" for name in OTHER_GUIDES), "p_stab", "effective batches")
    for harmonic, (batches, pairs) in WORK.items():
        rng = np.random.default_rng(harmonic)
        found = np.array(
            [[batch(harmonic, each, pairs, rng) for _ in range(batches)] for each in OTHER_GUIDES.values()]
        )
        estimates = found[..., 1].ravel()
        effective = estimates.sum() ** 2 / (estimates @ estimates)
        row(harmonic, *map(mean_text, found[..., 0]), mean_text(estimates), f"{effective:.0f}")
