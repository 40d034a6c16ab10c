"""Verdicts on rounded loops against those on the loops that were meant."""

from collections import Counter, defaultdict
from itertools import combinations_with_replacement

import numpy as np

import cosmicloops as cl
from benchmarks.timing import config, cpu_seconds, header, row, target
from cosmicloops.loops.fourier import is_odd
from cosmicloops.loops.smooth import unpack
from rounded import burden, flips, noisy, rounded_one_ones, typed

CUTOFFS = (0.126, 0.042, 0.01, 0.001)
SAMPLES = [
    ("odd_harmonic", 3, 50_000),
    ("odd_harmonic", 11, 2000),
    ("odd_harmonic", 21, 500),
    ("general", 3, 2000),
    ("general", 7, 1000),
]
NOISES = 10.0 ** np.arange(-16, -6)


def run():
    for part in (six_digits, one_ones, symmetric, costs):
        part()
        print()


def drawn(harmonic, count, family="odd_harmonic"):
    return unpack(config(harmonic, family=family).draw(harmonic, 0, count))


def six_digits():
    header("family", "N", "loops", *(f"flipped; undecided at {cutoff}" for cutoff in CUTOFFS))
    counts = []
    for family, harmonic, count in SAMPLES:
        counts.append(flips(drawn(harmonic, count, family), CUTOFFS))
        row(family, harmonic, f"{count:,}", *(f"{flipped}; {undecided}" for flipped, undecided in counts[-1]))
    print()
    target("most flips of 50,000 3/3 loops, down to cutoff 0.01", counts[0][:3, 0].max(), at_most=5)
    target("most undecided", counts[0][:3, 1].max(), at_most=50)


def one_ones():
    rng, verdicts = np.random.default_rng(7), defaultdict(Counter)
    for _ in range(40):
        for name, loop in rounded_one_ones(rng):
            verdicts[name][cl.classify(loop)] += 1
    header("1/1 loops from", *(each.name.lower() for each in cl.Verdict))
    for name, counts in verdicts.items():
        row(name, *(counts[each] for each in cl.Verdict))
    print()
    target("called stable", sum(counts[cl.Verdict.STABLE] for counts in verdicts.values()), at_most=0)


def symmetric():
    rng, changed, impure = np.random.default_rng(7), 0, 0
    for loop in [*drawn(3, 20), *drawn(7, 20), *drawn(21, 10)]:
        lengths = daughters(loop)
        for noise in NOISES:
            back = noisy(loop, noise, rng, 31)
            found = daughters(back) if is_odd(back) else []
            changed += len(found) != len(lengths) or not np.allclose(found, lengths, atol=1e-3)
    target("of 500 noisy odd loops, those not odd or with another cascade", changed, at_most=0)
    for first, second in combinations_with_replacement(range(1, 10), 2):
        for noise in NOISES:
            back = noisy(burden(first, second, rng.uniform(0.1, 3)), noise, rng, 16)
            harmonics = [np.flatnonzero(half.any(axis=(1, 2))).tolist() for half in (back.a, back.b)]
            impure += harmonics != [[first - 1], [second - 1]] or back.drift.any()
    target("of 450 noisy Burden loops, those with other harmonics", impure, at_most=0)


def daughters(loop):
    return sorted(daughter.length for daughter in cl.fragment(loop).daughters)


def costs():
    header("N", "from_fourier, exact", "from_fourier, six digits")
    for harmonic, count in {3: 500, 21: 100, 201: 5, 1001: 2}.items():
        loops = drawn(harmonic, count)
        exact = sum(cpu_seconds(cl.Loop.from_fourier, loop.a, loop.b) for loop in loops)
        rounded = sum(cpu_seconds(typed, loop) for loop in loops)
        row(harmonic, *(f"{1e3 * seconds / count:.2g} ms" for seconds in (exact, rounded)))
