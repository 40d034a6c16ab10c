"""An estimate of how long a life will take on this machine, from timing a coarse life and one step."""

import time
from collections.abc import Callable

from cosmicloops.loops.interface import AnyLoop
from cosmicloops.physics.evaporation.course import Moment
from cosmicloops.physics.evaporation.life import life_of
from cosmicloops.physics.evaporation.record import first_polygon, record_of
from cosmicloops.physics.evaporation.stages import LIFE_CUTOFF, USUAL_END, USUAL_SEGMENTS
from cosmicloops.physics.evaporation.trend import trend_of

_COARSE = 48  # segments


def expected_seconds(loop: AnyLoop, segments: int) -> float:
    """Return about how many seconds the usual life of this loop will take, with this many segments.

    A coarse life is timed, and then the costs of its forces and its records are scaled up. The number of
    steps hardly depends on the number of segments. The cost of a force grows as the cube of that number, and
    the cost of a record's Γ grows in proportion to it.
    """
    coarse = min(segments, _COARSE)
    timed = min(segments, USUAL_SEGMENTS)
    # This short life loads the kernels, so that their loading is not timed.
    life_of(loop, 0.01, coarse, LIFE_CUTOFF, split=True, on_progress=lambda _: None)
    began = time.perf_counter()
    life = life_of(loop, USUAL_END, coarse, LIFE_CUTOFF, split=True, on_progress=lambda _: None)
    seconds = time.perf_counter() - began
    moments = life._moments
    forces = sum(map(_forces_needed, moments))
    records = len(set(life._columns["mass"]))

    def cost(count: int, growth: float) -> float:
        """Time a force and a record at `count` segments. Return a life's total at `growth` times as many."""
        steps, _ = first_polygon(life.at(USUAL_END / 2), count)
        force_seconds = _seconds(lambda: trend_of(steps))
        if steps.is_odd:
            force_seconds *= 2
        moment = Moment(steps, moments[0].clocks, moments[0].trend, widest_crossing=0.0, crosses=False)
        record_seconds = _seconds(lambda: record_of(moment))
        return forces * force_seconds * growth**3 + records * record_seconds * growth

    if segments == coarse:
        return seconds
    return seconds - cost(coarse, 1.0) + cost(timed, segments / timed)


def _forces_needed(moment: Moment) -> float:
    """Return how many evaluations of the force a moment costs. One on an odd loop counts as a half."""
    count = 2 if moment.lost else 1
    return count / 2 if moment.loop.is_odd else count


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began
