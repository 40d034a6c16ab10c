"""The quantity `cusps`: the number of cusps that a loop forms in one period."""

from collections.abc import Sequence

from cosmicloops.loops.interface import Loops
from cosmicloops.measures.populations import AllLoops, Population
from cosmicloops.measures.quantity import Quantity, Values
from cosmicloops.measures.subject import Subject
from cosmicloops.measures.summaries import Count, Mean, Summary
from cosmicloops.measures.variables import Arrays, column

_COUNT = column("n_cusps", "cusps proved in one period", dtype="i4")
_COMPLETE = column(
    "cusps_complete",
    "whether n_cusps is proved to be all of them",
    dtype="i1",
    flags=("degenerate", "complete"),
)


class Cusps(Quantity):
    """The number of cusps that each loop forms in one period.

    For a degenerate loop, it may be impossible to prove that every cusp has been found. Such loops are left
    out of the means.
    """

    name = "cusps"
    columns = (_COUNT, _COMPLETE)
    populations = (AllLoops,)

    def of(self, subject: Subject) -> Values:
        return {name: values[0] for name, values in self.of_batch([subject.loop]).items()}

    def of_batch(self, loops: Loops) -> Arrays:
        from cosmicloops.physics.cusp_search import batch_cusps

        counts, complete = batch_cusps(loops)
        return {"n_cusps": counts, "cusps_complete": complete}

    def summaries(self, population: Population) -> Sequence[Summary]:
        mean = Mean(_COUNT, where=lambda sample: sample["cusps_complete"] == 1, name="mean_cusps{suffix}")
        # The values of all the loops are also summarised over the stable loops, which get only the mean.
        if not isinstance(population, AllLoops):
            return [mean]
        description = "loops left out of the means, as their count is not proved"
        degenerate = Count(
            "n_cusps_degenerate", description, where=lambda sample: sample["cusps_complete"] == 0
        )
        return [degenerate, mean]
