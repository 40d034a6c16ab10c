"""How long a life will take on this machine, from a coarse one and from the time of one step."""

import time
from collections.abc import Callable

from cosmicloops.loops.interface import AnyLoop
from cosmicloops.physics.evaporation.course import Moment
from cosmicloops.physics.evaporation.life import life_of
from cosmicloops.physics.evaporation.record import first_polygon, record_of
from cosmicloops.physics.evaporation.stages import LIFE_CUTOFF, USUAL_END, USUAL_SEGMENTS
from cosmicloops.physics.evaporation.trend import trend_of

_COARSE = 48


def expected_seconds(loop: AnyLoop, segments: int) -> float:
    """The number of steps hardly depends on the segments. The force costs as their cube, and Γ as their
    number.
    """
    coarse = min(segments, _COARSE)
    timed = min(segments, USUAL_SEGMENTS)
    life_of(
        loop, 0.01, coarse, LIFE_CUTOFF, split=True, on_progress=lambda _: None
    )  # This loads the kernels.
    began = time.perf_counter()
    life = life_of(loop, USUAL_END, coarse, LIFE_CUTOFF, split=True, on_progress=lambda _: None)
    seconds = time.perf_counter() - began
    moments = life._moments
    forces = sum((1 + bool(each.lost)) / (1 + each.loop.is_odd) for each in moments)
    records = len(set(life._columns["mass"]))

    def cost(count: int, growth: float) -> float:
        steps = first_polygon(life.at(USUAL_END / 2), count)[0]
        force = _seconds(lambda: trend_of(steps)) * (1 + steps.is_odd)
        moment = Moment(steps, moments[0].clocks, moments[0].trend, 0.0, False)
        return forces * force * growth**3 + records * _seconds(lambda: record_of(moment)) * growth

    return seconds if segments == coarse else seconds - cost(coarse, 1.0) + cost(timed, segments / timed)


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began
