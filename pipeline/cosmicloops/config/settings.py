"""The small objects that a config's keys become."""

from functools import partial
from typing import Any, NamedTuple

from cosmicloops.config.parameters import describe_point
from cosmicloops.families.base import Family
from cosmicloops.physics.cascade.rule import PAPERS_RULE, CascadeRule
from cosmicloops.physics.evaporation.stages import USUAL_SEGMENTS
from cosmicloops.usercode.calling import STANDARD_LOOP, Caller
from cosmicloops.usercode.records import FunctionRecord

# These are values of the key `radiation_rtol`. The bins of a mean spectrum have been checked for bias at
# tolerances up to the loosest.
TIGHTEST_RTOL = 0.001
USUAL_RTOL = 0.01
LOOSEST_RTOL = 0.05


class MeasureSettings(NamedTuple):
    """All that a quantity's value depends on, apart from its loop and the cutoff."""

    rule: CascadeRule = PAPERS_RULE
    life_segments: int = USUAL_SEGMENTS
    radiation_rtol: float = USUAL_RTOL


class Origin(NamedTuple):
    """Where a sweep's loops come from. With a harmonic and a number, this fixes a loop."""

    seed: int
    family_name: str
    family: Family
    parameters: dict[str, Any]  # the family's parameters that have no key of their own
    sampling: str
    batch_size: int
    must_be_smooth: bool
    code: Any  # the `UserCode` of all the user's functions, or None if there are none
    record: FunctionRecord | None  # the record of the user's family, once it has been tried

    def with_seed(self, seed: int) -> "Origin":
        return self._replace(seed=seed)

    def caller(self, name: str, harmonic: int) -> Caller:
        """Return the `Caller` of one of the user's functions, for the loops of this harmonic."""
        return Caller(self.code.function(name), partial(self.name_loop, harmonic))

    def name_loop(self, harmonic: int, number: int) -> str:
        """Return the words by which a message names a loop."""
        if (harmonic, number) == STANDARD_LOOP:
            return "cl.turok_loop(0.5, 1)"
        batch, index = divmod(int(number), self.batch_size)
        where = f", with {describe_point(self.parameters)}" if self.parameters else ""
        return f"loop {number} of harmonic {harmonic} (batch {batch}, index {index}){where}"
