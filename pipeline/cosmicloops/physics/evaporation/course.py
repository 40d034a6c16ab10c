"""Following a loop from one moment of its life to the next, by the midpoint rule."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.daughter import Fragment
from cosmicloops.loops.lorentz import seen_from
from cosmicloops.physics.cascade.following import follow
from cosmicloops.physics.evaporation.crossing_watch import CrossingWatch
from cosmicloops.physics.evaporation.null_steps import NullSteps, null_steps_of
from cosmicloops.physics.evaporation.trend import Trend, advanced, difference, trend_of

# Steps in depth. They are sized so that Euler's rule would turn the tangents wrongly by `_TOLERANCE`, and the
# midpoint rule does far better than that.
_FIRST_STEP, _LEAST_STEP, _GREATEST_STEP, _TOLERANCE = 0.01, 0.005, 0.05, 3e-3
_MOST_GROWTH = 1.5
_HALVINGS = 5  # of a step, to find when a crossing appears
_REACHED = 1e-12  # A stage is reached when the depth is within this of it.


class Clocks(NamedTuple):
    """What has built up since birth. Masses are shares of the first, and `frame` leads to its rest frame."""

    depth: float = 0.0
    time: float = 0.0
    periods: float = 0.0
    shed: float = 0.0
    frame: np.ndarray = np.eye(4)

    @property
    def mass(self) -> float:
        return math.exp(-self.depth)


class Moment(NamedTuple):
    """The loop either goes on along the trend `onward`, or splits and sheds its `lost` daughters."""

    loop: NullSteps
    clocks: Clocks
    trend: Trend
    widest_crossing: float
    crosses: bool
    onward: Trend | None = None
    lost: tuple[Fragment, ...] = ()


def depth_of(evaporated: float) -> float:
    return -math.log1p(-evaporated)


def has_reached(moment: Moment, evaporated: float) -> bool:
    return moment.clocks.depth > depth_of(evaporated) - _REACHED


def moments_of(
    loop: NullSteps, stages: Sequence[float], segments: int, cutoff: float, *, split: bool, scale: float
) -> Iterator[Moment]:
    """There is one at each stage, unless a split has leapt over it. `scale` is that of the loop at birth."""
    watch, clocks, step, has_crossed = CrossingWatch(cutoff, segments), Clocks(), _FIRST_STEP, False
    while True:
        widest = watch.widest(loop)
        moment = Moment(
            loop, clocks, trend_of(loop), widest, widest >= watch.least_real and watch.is_real(loop)
        )
        has_crossed |= moment.crosses
        if has_reached(moment, stages[-1]):
            yield moment
            return
        if split and moment.crosses:
            cascade = follow(loop.polygon(scale * clocks.mass), watch.least_real)
            if not cascade.decided:
                moment = moment._replace(widest_crossing=math.nan)
            largest, *lost = sorted(cascade.daughters, key=lambda each: -each.rest_length)
            if lost:
                yield moment._replace(lost=tuple(each._without_parents() for each in lost))
                loop, clocks = null_steps_of(largest, segments), _after_split(clocks, largest)
                continue

        room = next(depth_of(each) for each in stages if not has_reached(moment, each)) - clocks.depth
        size = room / math.ceil(room / step)
        onward = trend_of(advanced(loop, moment.trend, size / 2))
        error = size * difference(loop, moment.trend, onward)
        step = min(size * math.sqrt(_TOLERANCE / max(error, 1e-30)), step * _MOST_GROWTH)
        step = min(max(step, _LEAST_STEP), _GREATEST_STEP)
        if (split or not has_crossed) and not (moment.crosses or math.isnan(widest)):
            size = _up_to_first_crossing(watch, loop, onward, size, segments)
        yield moment._replace(onward=onward)
        loop, clocks = advanced(loop, onward, size).refitted(segments), _after_step(clocks, onward, size)


def _up_to_first_crossing(
    watch: CrossingWatch, loop: NullSteps, trend: Trend, size: float, segments: int
) -> float:
    def crosses_at(depth: float) -> bool:
        return watch.is_real(advanced(loop, trend, depth).refitted(segments))

    clear = 0.0
    for _ in range(_HALVINGS if crosses_at(size) else 0):
        middle = (clear + size) / 2
        clear, size = (clear, middle) if crosses_at(middle) else (middle, size)
    return size


def _after_step(clocks: Clocks, trend: Trend, size: float) -> Clocks:
    return Clocks(
        clocks.depth + size,
        clocks.time - clocks.mass * math.expm1(-size) / trend.gamma,
        clocks.periods + 2 * size / trend.gamma,
        clocks.shed,
        clocks.frame @ _boost_matrix(-size / trend.gamma * trend.rocket),
    )


def _after_split(clocks: Clocks, largest: Fragment) -> Clocks:
    kept = largest.rest_length / math.tau
    return clocks._replace(
        depth=clocks.depth - math.log(kept),
        shed=clocks.shed + clocks.mass * (1 - kept),
        frame=clocks.frame @ _boost_matrix(largest.velocity),
    )


def _boost_matrix(velocity: np.ndarray) -> np.ndarray:
    """It takes a vector out of a frame that moves with this velocity."""
    first_row = np.append(1, velocity) / math.sqrt(1 - velocity @ velocity)
    return np.vstack([first_row, *seen_from(-velocity, *np.eye(4))])
