"""The quantity `joins`: how often the daughters of a loop rejoin."""

from cosmicloops.measures.populations import Cascades
from cosmicloops.measures.quantity import Quantity, Values
from cosmicloops.measures.subject import Subject
from cosmicloops.measures.variables import column


class Joins(Quantity):
    """The number of times that two daughters rejoin during each loop's cascade.

    A sweep gets this measure automatically if its config has `rejoin: true`.
    """

    name = "joins"
    columns = (column("n_joins", "joins in the cascade", dtype="i4"),)
    populations = (Cascades,)

    def of(self, subject: Subject) -> Values:
        return {"n_joins": subject.cascade.joins}
