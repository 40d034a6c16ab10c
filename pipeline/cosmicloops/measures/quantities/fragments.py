"""The quantity `fragments`: a count and histograms of the final daughters that each loop breaks into."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import partial

import numpy as np

from cosmicloops.measures.populations import Cascades, Population
from cosmicloops.measures.quantity import BatchSum, Quantity, Values, errors_last
from cosmicloops.measures.subject import Subject
from cosmicloops.measures.summaries import Count, Mean, Summary, Total
from cosmicloops.measures.variables import DRAWN_FRAME, Variable, column

# A daughter that is shorter than this many cutoffs cannot split into two pieces that are both as long as the
# cutoff. Its fragmentation was therefore stopped by the cutoff.
NEAR_CUTOFF = 2

# Each bin runs from its own lower edge to the next one. The first and the last bins also take any values that
# lie beyond them.
_LOWER_EDGES = {
    "length": 2 * np.pi * 2 ** (np.arange(-42, 0) / 3),  # three bins for each factor of 2, up to 2π
    "speed": np.arange(20) / 20,
    "kinks": np.arange(40.0),
}
# These are the edges between neighbouring bins.
_INNER_EDGES = {name: edges[1:].tolist() for name, edges in _LOWER_EDGES.items()}
_UNITS = {"length": "rad", "speed": "c", "kinks": "1"}
_BINS = {
    Variable(
        f"{name}_bin",
        dims=(f"{name}_bin",),
        dtype="f8",
        description=f"lower edge of a bin of daughter {name}",
        units=_UNITS[name],
        frame="" if name == "kinks" else DRAWN_FRAME,  # The number of kinks is the same in every frame.
    ): edges
    for name, edges in _LOWER_EDGES.items()
}
# The summary has the mean of each of these columns.
AVERAGED = (
    column("n_daughters", "final daughters", dtype="i4"),
    column("depth", "generations of splits", dtype="i4"),
    column("largest_share", "share of the length in the largest daughter", dtype="f4", frame=DRAWN_FRAME),
    column(
        "near_cutoff_share",
        "share of the length in daughters shorter than two cutoffs",
        dtype="f4",
        frame=DRAWN_FRAME,
    ),
)
_DECIDED = column(
    "cascade_decided", "whether every daughter is proved stable", dtype="i1", flags=("undecided", "decided")
)
_COUNTS = {
    name: column(
        f"{name}_counts", f"daughters of decided cascades, by {name}", dtype="i4", dims=(f"{name}_bin",)
    )
    for name in _LOWER_EDGES
}


class Fragments(Quantity):
    """Statistics of each loop's fragmentation, with histograms of its final daughters.

    The histograms count the daughters by length, by speed and by number of kinks. The first and the last bins
    of each histogram also include any values that lie beyond them.
    """

    name = "fragments"
    columns = (*AVERAGED, _DECIDED)
    bins = _BINS
    populations = (Cascades,)

    def of(self, subject: Subject) -> Values:
        cascade = subject.cascade
        lengths = [daughter.length for daughter in cascade.daughters]
        short = [length for length in lengths if length < NEAR_CUTOFF * subject.cutoff]
        return {
            "n_daughters": len(lengths),
            "depth": cascade.depth,
            "largest_share": max(lengths) / cascade.length,
            "near_cutoff_share": sum(short) / cascade.length,
            "cascade_decided": cascade.decided,
        }

    def sums(self, population: Population) -> Sequence[BatchSum]:
        return [BatchSum(counts, of=partial(_histogram, name)) for name, counts in _COUNTS.items()]

    def summaries(self, population: Population) -> Sequence[Summary]:
        description = "undecided cascades, left out of the means and histograms"
        return [
            Count("n_cascades_undecided", description, where=lambda sample: sample["cascade_decided"] == 0),
            *map(Mean, AVERAGED),
            *(Total(f"{name}_histogram", stored=counts) for name, counts in _COUNTS.items()),
        ]

    def in_order(self, summary: list[Variable]) -> list[Variable]:
        return errors_last(summary)


def _histogram(name: str, subject: Subject) -> np.ndarray:
    """Return how many of a loop's final daughters fall in each bin of length, speed or kinks."""
    daughters = subject.cascade.daughters
    if name == "speed":
        values = [math.hypot(*daughter.velocity.tolist()) for daughter in daughters]
    else:
        values = [getattr(daughter, name) for daughter in daughters]
    edges = _INNER_EDGES[name]
    bin_indices = [bisect_right(edges, value) for value in values]
    return np.bincount(bin_indices, minlength=len(edges) + 1)
