"""Estimating how long it will take this machine to follow a loop's evaporation, which is its *life*.

A *moment* is the state of the loop between two time steps (course.py). A *record* holds the quantities that
are kept at each *stage*, when a further 5% of the mass has gone (record.py).
"""

import time
from collections.abc import Callable

from cosmicloops.loops.interface import AnyLoop
from cosmicloops.physics.evaporation.course import Moment
from cosmicloops.physics.evaporation.life import life_of
from cosmicloops.physics.evaporation.record import first_polygon, record_of
from cosmicloops.physics.evaporation.stages import DEFAULT_END, DEFAULT_SEGMENTS, LIFE_CUTOFF
from cosmicloops.physics.evaporation.trend import trend_of

_COARSE_SEGMENTS = 48  # the number of segments in the coarse life that is timed
_WARM_UP_END = 0.01  # the share of the mass that goes in the short life that loads the kernels


def expected_seconds(loop: AnyLoop, segments: int) -> float:
    """Estimate the seconds that a loop's life will take, with these `segments` and otherwise the defaults.

    A coarse life, with few segments, is timed in full. Most of that time goes on evaluating the self-force
    and on recording each stage, so those two costs are replaced by estimates for the requested resolution.
    The number of time steps hardly depends on the number of segments. The cost of a force grows as the cube
    of the number of segments, and the cost of a record grows linearly.
    """
    coarse_segments = min(segments, _COARSE_SEGMENTS)
    timed_segments = min(segments, DEFAULT_SEGMENTS)
    # This short life loads the kernels, so that their loading is not timed.
    life_of(loop, _WARM_UP_END, coarse_segments, LIFE_CUTOFF, split=True, on_progress=lambda _: None)
    began = time.perf_counter()
    life = life_of(loop, DEFAULT_END, coarse_segments, LIFE_CUTOFF, split=True, on_progress=lambda _: None)
    coarse_seconds = time.perf_counter() - began
    moments = life._moments
    force_count = sum(map(_forces_needed, moments))
    # If a split skips several stages, they share one record. So there is one record for each distinct mass.
    record_count = len(set(life._columns["mass"]))

    def cost(count: int, growth: float) -> float:
        """Return the seconds that a life spends on forces and records, with `count` × `growth` segments.

        One force and one record are timed with `count` segments, and their times are scaled up.
        """
        polygon, _ = first_polygon(life.at(DEFAULT_END / 2), count)
        force_seconds = _time_call(lambda: trend_of(polygon))  # `trend_of` evaluates the force once.
        if polygon.is_odd:
            # `force_count` counts a force on an odd loop as half a force, so convert to a full one.
            force_seconds *= 2
        moment = Moment(
            polygon, moments[0].clocks, moments[0].trend, widest_crossing=0.0, has_real_crossing=False
        )
        record_seconds = _time_call(lambda: record_of(moment))
        return force_count * force_seconds * growth**3 + record_count * record_seconds * growth

    if segments == coarse_segments:
        return coarse_seconds
    other_seconds = coarse_seconds - cost(coarse_segments, growth=1.0)
    return other_seconds + cost(timed_segments, growth=segments / timed_segments)


def _forces_needed(moment: Moment) -> float:
    """Return how many evaluations of the force one moment of a life needs.

    A split costs an extra evaluation, as the integration has to restart. An evaluation for an odd loop counts
    as a half, because symmetry halves the work.
    """
    count = 2 if moment.lost else 1  # `lost` holds the daughters that a split sheds.
    return count / 2 if moment.loop.is_odd else count


def _time_call(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began
