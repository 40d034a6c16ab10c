"""The quantity `daughters`: the length, velocity, kinks and cusps of each final daughter.

The final daughters are the loops that remain when a drawn loop, their *parent*, has finished fragmenting.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from cosmicloops.loops.interface import piece_of
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.populations import Daughters, Population, is_first_daughter
from cosmicloops.measures.quantity import Quantity, Values, errors_last
from cosmicloops.measures.subject import Subject
from cosmicloops.measures.summaries import Count, Mean, Ratio, Sample, Summary
from cosmicloops.measures.variables import DRAWN_FRAME, Variable, column

if TYPE_CHECKING:
    from cosmicloops.loops.daughter import Fragment

_KINKS = column("kinks", "kinks made by splits and joins, in both halves", dtype="i4")


class DaughterProperties(Quantity):
    """The basic properties of every final daughter, such as its length and its velocity.

    The daughters of each batch are stored as one list along the dimension `daughter`, which is padded with
    NaN. `cl.daughters` turns these lists into a table with one row for each daughter.
    """

    name = "daughters"
    columns = (
        # `QuantityMeasure` fills in this column, so the method `of` leaves it out.
        column("loop", "index in its batch of the loop that it came from", dtype="i4"),
        column("length", "energy over tension, in the first loop's σ", units="rad", frame=DRAWN_FRAME),
        *(
            column(f"velocity_{axis}", f"velocity along {axis}", units="c", frame=DRAWN_FRAME)
            for axis in "xyz"
        ),
        _KINKS,
        column("segments", "straight segments in both halves; 0 if it is smooth", dtype="i4"),
        column("cusps", "cusps in a period; missing if the count is not proved", dtype="i4"),
        column("generation", "splits and joins since the first loop", dtype="i4"),
        column("birth", "time of its birth", units="rad", frame=DRAWN_FRAME),
        column("stable", "whether it is proved stable", dtype="i1", flags=("undecided", "stable")),
    )
    populations = (Daughters,)
    is_in_tables = False

    def of(self, subject: Subject) -> Values:
        from cosmicloops.physics.cusp_search import cusp_rows_of

        daughter = cast("Fragment", subject.loop)
        cusps = cusp_rows_of(piece_of(daughter))
        return {
            "length": daughter.length,
            **{f"velocity_{axis}": value for axis, value in zip("xyz", daughter.velocity, strict=True)},
            "kinks": daughter.kinks,
            "segments": daughter.segments,
            "cusps": len(cusps.rows) if cusps.complete else None,
            "generation": daughter.generation,
            "birth": daughter.birth,
            "stable": daughter.verdict == Verdict.STABLE,
        }

    def summaries(self, population: Population) -> Sequence[Summary]:
        description = "loops with a decided cascade, which alone are in the means"
        return [
            Count("n_parents_decided", description, where=_is_first_of_parent),
            # Each daughter adds 1 to the numerator, and each parent adds 1 to the denominator.
            Ratio(
                column("daughter_count", "number of daughters of a first loop"),
                numerator=lambda _: np.ones(()),
                denominator=_is_first_of_parent,
            ),
            Mean(_KINKS),
            Mean(
                column("has_cusp", "share that have a cusp"),
                where=lambda sample: sample["cusps"] >= 0,  # A count that is not proved is stored as −1.
                of=lambda sample: sample["cusps"] > 0,
            ),
        ]

    def in_order(self, summary: list[Variable]) -> list[Variable]:
        return errors_last(summary)


def _is_first_of_parent(sample: Sample) -> np.ndarray:
    """Return a mask that selects one daughter, the first, from each parent whose cascade is decided.

    Summing this mask therefore counts those parents. A cascade is decided if all its final daughters are
    proved stable.
    """
    return sample.counted & is_first_daughter(sample["loop"])
