"""The small objects that a config's keys become."""

from typing import NamedTuple

from cosmicloops.physics.cascade.rule import PAPERS_RULE, CascadeRule
from cosmicloops.physics.evaporation.stages import USUAL_SEGMENTS


class MeasureSettings(NamedTuple):
    """All that a quantity's value depends on, apart from its loop and the cutoff."""

    rule: CascadeRule = PAPERS_RULE
    life_segments: int = USUAL_SEGMENTS
