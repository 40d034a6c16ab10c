"""The number of cusps in a period, for all loops and for the stable ones."""

from cosmicloops.config.keys import Keys
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.base import Measure, Sums
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.variables import POINT, Arrays, Variable
from cosmicloops.statistics.estimates import means_with_errors, moments

_LOOP = ("harmonic", "batch", "loop")

_PER_BATCH = (
    Variable("n_cusps", _LOOP, "i4", "cusps proved in one period", masked=True),
    Variable(
        "cusps_complete",
        _LOOP,
        "i1",
        "whether n_cusps is proved to be all of them",
        masked=True,
        flags=("degenerate", "complete"),
    ),
)
_SUMMARY = (
    Variable(
        "n_cusps_degenerate", ("harmonic",), "i8", "loops left out of the means, as their count is not proved"
    ),
    Variable("mean_cusps", ("harmonic",), "f8", "mean cusps in a period"),
    Variable("mean_cusps_error", ("harmonic",), "f8", "standard error of mean_cusps"),
    Variable("mean_cusps_stable", POINT, "f8", "mean cusps in a period of the stable loops"),
    Variable("mean_cusps_stable_error", POINT, "f8", "standard error of mean_cusps_stable"),
)


class Cusps(Measure):
    """The means leave out any loop whose count of cusps is not proved to be complete."""

    name, per_batch, summary = "cusps", _PER_BATCH, _SUMMARY

    def compute(self, loops: Drawn, config: Keys, known: Arrays) -> Arrays:
        from cosmicloops.physics.cusps import batch_cusps

        counts, complete = batch_cusps(loops.batch)
        return {"n_cusps": counts, "cusps_complete": complete}

    def tally(self, batches: Arrays) -> Sums:
        complete = batches["cusps_complete"] == 1
        return {
            "n_cusps_degenerate": (batches["cusps_complete"] == 0).sum(),
            "cusps": moments(batches["n_cusps"], complete),
            "cusps_stable": moments(
                batches["n_cusps"], complete & (batches["verdict"] == Verdict.STABLE.value)
            ),
        }

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        return {
            "n_cusps_degenerate": sums["n_cusps_degenerate"],
            **means_with_errors(sums, ("cusps", "cusps_stable")),
        }
