"""How often the daughters of each loop rejoin."""

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.measures.base import Measure, Sums
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.variables import POINT, Arrays, Variable
from cosmicloops.statistics.estimates import means_with_errors, moments


class Joins(Measure):
    """The joins of each cascade are counted. A sweep has this measure if it has `rejoin: true`."""

    name = "joins"
    per_batch = (Variable("n_joins", (*POINT, "batch", "loop"), "i4", "joins in the cascade", masked=True),)
    summary = (
        Variable("mean_n_joins", POINT, "f8", "mean joins in a decided cascade"),
        Variable("mean_n_joins_error", POINT, "f8", "standard error of mean_n_joins"),
    )

    def compute(self, loops: Drawn, config: Keys, known: Arrays) -> Arrays:
        counts = known["n_joins"].copy()
        for row, index in np.argwhere(counts < 0):
            counts[row, index] = loops.cascade(index, config.cutoffs[row], rejoin=True).joins
        return {"n_joins": counts}

    def tally(self, batches: Arrays) -> Sums:
        counted = (batches["n_joins"] >= 0) & (batches["cascade_decided"] == 1)
        return {"n_joins": moments(batches["n_joins"], counted)}

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        return means_with_errors(sums, ["n_joins"])
