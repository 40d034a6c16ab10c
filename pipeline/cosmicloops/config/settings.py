"""Small objects that each hold the part of a config that one kind of code needs."""

from functools import partial
from typing import Any, NamedTuple

from cosmicloops.config.parameters import describe_point
from cosmicloops.families.base import Family
from cosmicloops.physics.cascade.rule import PAPERS_RULE, CascadeRule
from cosmicloops.physics.evaporation.stages import DEFAULT_SEGMENTS
from cosmicloops.usercode.calling import STANDARD_LOOP, Caller
from cosmicloops.usercode.records import FunctionRecord

# These are the minimum, the default and the maximum of the key `radiation_rtol`. The bins of a mean spectrum
# have been checked for bias only at tolerances up to this maximum.
TIGHTEST_RTOL = 0.001
USUAL_RTOL = 0.01
LOOSEST_RTOL = 0.05


class MeasureSettings(NamedTuple):
    """Everything that a quantity's value depends on, other than the loop and the cutoff."""

    rule: CascadeRule = PAPERS_RULE
    life_segments: int = DEFAULT_SEGMENTS  # the number of segments in each half of an evaporating loop
    radiation_rtol: float = USUAL_RTOL


class Origin(NamedTuple):
    """The settings for drawing a sweep's loops.

    Together with a harmonic and a loop number, they determine one loop.
    """

    seed: int
    family_name: str
    family: Family
    parameters: dict[str, Any]  # the family's parameters, except any that have a config key of their own
    sampling: str
    batch_size: int
    must_be_smooth: bool  # true for the grid method, which cannot handle kinks
    code: Any  # the `UserCode` of all the user's functions, or None if there are none
    record: FunctionRecord | None  # the record of a user's family, once it has been checked on trial loops

    def with_seed(self, seed: int) -> "Origin":
        return self._replace(seed=seed)

    def caller(self, name: str, harmonic: int) -> Caller:
        """Return a `Caller` for the user's function `name`, to be called for loops of this harmonic."""
        return Caller(self.code.function(name), partial(self.name_loop, harmonic))

    def name_loop(self, harmonic: int, number: int) -> str:
        """Return a description of a loop, for use in messages."""
        # `STANDARD_LOOP` is a special pair that stands for a fixed trial loop, which is not in the sweep.
        if (harmonic, number) == STANDARD_LOOP:
            return "cl.turok_loop(0.5, 1)"
        batch, index = divmod(int(number), self.batch_size)
        where = f", with {describe_point(self.parameters)}" if self.parameters else ""
        return f"loop {number} of harmonic {harmonic} (batch {batch}, index {index}){where}"
