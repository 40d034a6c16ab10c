"""Watching an evolving polygon for crossings, and telling the real ones from those of its coarseness."""

import math

from cosmicloops.loops.verdict import Verdict
from cosmicloops.physics.crossings import classify, widest_separation
from cosmicloops.physics.evaporation.null_steps import NullSteps

# A polygon has false crossings beside its curve's cusps, which are mostly one or two segments long.
_RESOLVED_SEGMENTS = 3


class CrossingWatch:
    """Separations are in units where the loop, as it is at that moment, has length 2π."""

    def __init__(self, cutoff: float, segments: int) -> None:
        self._cutoff = cutoff
        self.least_real = max(cutoff, _RESOLVED_SEGMENTS * math.tau / segments)
        self._to_skip = self._last_skip = 0

    def widest(self, loop: NullSteps) -> float:
        """The greatest separation of any crossing: 0 if there is none, and NaN if that is not known.

        A search of a loop that touches itself can take seconds, so it is repeated ever more rarely.
        """
        if self._to_skip:
            self._to_skip -= 1
            return math.nan
        widest = widest_separation(loop.polygon(), self._cutoff)
        self._to_skip = self._last_skip = 2 * self._last_skip + 1 if math.isnan(widest) else 0
        return widest

    def is_real(self, loop: NullSteps) -> bool:
        """Whether it has a crossing that several segments span, and so does a smooth curve through them."""
        return (
            classify(loop.polygon(), self.least_real) == Verdict.INTERSECTING
            and classify(loop.rounded_off().polygon(), self.least_real) != Verdict.STABLE
        )
