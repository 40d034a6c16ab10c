"""Following a loop from one moment of its life to the next, and watching it for crossings.

Each step follows the loop's trend in the middle of that step. That trend is extrapolated from the last two
moments, as in the rule of Adams and Bashforth, so a step needs only one evaluation of the force. The next
step then makes up for the error of that guess.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.daughter import Fragment
from cosmicloops.loops.lorentz import seen_from
from cosmicloops.loops.verdict import Verdict
from cosmicloops.physics.cascade.following import follow
from cosmicloops.physics.crossings import classify, widest_separation
from cosmicloops.physics.evaporation.null_steps import NullSteps, null_steps_of
from cosmicloops.physics.evaporation.trend import Trend, advanced, difference, plus_change, trend_of

# A polygon has false crossings beside its curve's cusps. They mostly span one or two segments, so a real
# crossing must span this many.
_RESOLVED_SEGMENTS = 3

# Steps are measured in depth, which is −ln(mass). They are sized so that Euler's rule would make an error of
# `_TOLERANCE` in the tangents. The rule that we use does far better than Euler's.
_FIRST_STEP = 0.01
_LEAST_STEP = 0.005
_GREATEST_STEP = 0.057
_TOLERANCE = 4e-3
_MOST_GROWTH = 1.5
_FURTHEST_EXTRAPOLATION = 2.0  # A trend is extrapolated by at most this many times the last step.
# A step makes up this share of the last step's error. Making up all of it would be less stable.
_SHARE_MADE_UP = 0.8
_HALVINGS = 5  # A step is halved this many times to find when a crossing appears.
_REACHED = 1e-12  # A stage is reached when the depth is within this of it.


class CrossingWatch:
    """The searches for a loop's crossings during its life.

    Separations are in units where the loop, as it is at that moment, has length 2π. `least_real` is the least
    separation that a real crossing may have.
    """

    def __init__(self, cutoff: float, segments: int) -> None:
        self._cutoff = cutoff
        self.least_real = max(cutoff, _RESOLVED_SEGMENTS * math.tau / segments)
        self._to_skip = 0
        self._last_skip = 0

    def widest(self, loop: NullSteps) -> float:
        """Return the greatest separation of any crossing: 0 if there is none, and NaN if that is not known.

        A search of a loop that touches itself can take seconds. So after each undecided search in a row, the
        next 1, 3, 7 and so on are skipped.
        """
        if self._to_skip:
            self._to_skip -= 1
            return math.nan
        widest = widest_separation(loop.polygon(), self._cutoff)
        if math.isnan(widest):
            self._last_skip = 2 * self._last_skip + 1
        else:
            self._last_skip = 0
        self._to_skip = self._last_skip
        return widest

    def is_real(self, loop: NullSteps) -> bool:
        """Return whether the loop has a real crossing, and not just one that its corners make.

        The polygon must have a crossing that spans several segments, and it must not become stable when its
        corners are rounded off.
        """
        return (
            classify(loop.polygon(), self.least_real) == Verdict.INTERSECTING
            and classify(loop.rounded_off().polygon(), self.least_real) != Verdict.STABLE
        )


class Clocks(NamedTuple):
    """The totals that have built up since a loop's birth.

    `mass` and `shed` are shares of the mass at birth. `frame` is the Lorentz matrix that takes a vector from
    the loop's present rest frame to its rest frame at birth.
    """

    depth: float = 0.0
    time: float = 0.0
    periods: float = 0.0
    shed: float = 0.0
    frame: np.ndarray = np.eye(4)

    @property
    def mass(self) -> float:
        return math.exp(-self.depth)


class Moment(NamedTuple):
    """A loop at one moment of its life, and what it does next.

    The loop either goes on along the trend `onward`, or splits and sheds its `lost` daughters. `crosses` says
    whether it has a real crossing.
    """

    loop: NullSteps
    clocks: Clocks
    trend: Trend
    widest_crossing: float
    crosses: bool
    onward: Trend | None = None
    lost: tuple[Fragment, ...] = ()


class _Step(NamedTuple):
    """A step that has been taken: the trend at its start, the trend guessed for its middle, and its size."""

    start: Trend
    middle: Trend
    size: float


def depth_of(evaporated: float) -> float:
    """Return the depth, −ln(mass), at which this share of the mass has gone."""
    return -math.log1p(-evaporated)


def has_reached(moment: Moment, evaporated: float) -> bool:
    return moment.clocks.depth > depth_of(evaporated) - _REACHED


def moments_of(
    loop: NullSteps, stages: Sequence[float], segments: int, cutoff: float, *, split: bool, scale: float
) -> Iterator[Moment]:
    """Evolve a loop up to the last stage, and yield each moment on the way.

    There is a moment at each stage, unless a split has leapt over that stage. `scale` is the loop's scale at
    birth.
    """
    watch = CrossingWatch(cutoff, segments)
    clocks = Clocks()
    step = _FIRST_STEP
    has_crossed = False
    trend = trend_of(loop)
    last: _Step | None = None
    while True:
        widest = watch.widest(loop)
        crosses = widest >= watch.least_real and watch.is_real(loop)
        moment = Moment(loop, clocks, trend, widest, crosses)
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
                loop = null_steps_of(largest, segments)
                clocks = _after_split(clocks, largest)
                trend = trend_of(loop)
                last = None
                continue

        # The way to the next stage is divided into equal steps, none of them longer than `step`.
        next_stage = next(stage for stage in stages if not has_reached(moment, stage))
        room = depth_of(next_stage) - clocks.depth
        size = room / math.ceil(room / step)
        middle, onward = _trends_over(loop, trend, last, size)
        error = size * difference(loop, trend, middle)
        step = min(size * math.sqrt(_TOLERANCE / max(error, 1e-30)), step * _MOST_GROWTH)
        step = min(max(step, _LEAST_STEP), _GREATEST_STEP)
        next_crossing_matters = split or not has_crossed
        is_clear_now = not moment.crosses and not math.isnan(widest)
        if next_crossing_matters and is_clear_now:
            size = _up_to_first_crossing(watch, loop, onward, size, segments)
        yield moment._replace(onward=onward)
        loop = advanced(loop, onward, size).refitted(segments)
        last = _Step(trend, middle, size)
        trend = trend_of(loop)
        clocks = _after_step(clocks, last.start, trend, size)


def _trends_over(loop: NullSteps, trend: Trend, last: _Step | None, size: float) -> tuple[Trend, Trend]:
    """Return the trend in the middle of the next step, and the trend along which to take that step."""
    if last is None or size / 2 > _FURTHEST_EXTRAPOLATION * last.size:
        middle = trend_of(advanced(loop, trend, size / 2))
        return middle, middle
    middle = plus_change(trend, size / 2 / last.size, loop, trend, last.start)
    # The last step should have followed the mean of the trends at its two ends. It fell short of that by
    # (trend − last.middle) − (trend − last.start)/2.
    share = _SHARE_MADE_UP * last.size / size
    onward = plus_change(middle, share, loop, trend, last.middle)
    return middle, plus_change(onward, -share / 2, loop, trend, last.start)


def _up_to_first_crossing(
    watch: CrossingWatch, loop: NullSteps, trend: Trend, size: float, segments: int
) -> float:
    """Return the size of a step, shortened if need be so that it ends just after a real crossing appears."""

    def crosses_at(depth: float) -> bool:
        return watch.is_real(advanced(loop, trend, depth).refitted(segments))

    if not crosses_at(size):
        return size
    clear = 0.0
    for _ in range(_HALVINGS):
        middle = (clear + size) / 2
        if crosses_at(middle):
            size = middle
        else:
            clear = middle
    return size


def _after_step(clocks: Clocks, before: Trend, after: Trend, size: float) -> Clocks:
    """Return the clocks after a step of this size, given the trends at its two ends."""
    gamma = (before.gamma + after.gamma) / 2
    rocket = (before.rocket + after.rocket) / 2
    return Clocks(
        depth=clocks.depth + size,
        time=clocks.time - clocks.mass * math.expm1(-size) / gamma,
        periods=clocks.periods + 2 * size / gamma,
        shed=clocks.shed,
        frame=clocks.frame @ _boost_matrix(-size / gamma * rocket),
    )


def _after_split(clocks: Clocks, largest: Fragment) -> Clocks:
    """Return the clocks after a split, from which only the `largest` daughter goes on."""
    kept = largest.rest_length / math.tau
    return clocks._replace(
        depth=clocks.depth - math.log(kept),
        shed=clocks.shed + clocks.mass * (1 - kept),
        frame=clocks.frame @ _boost_matrix(largest.velocity),
    )


def _boost_matrix(velocity: np.ndarray) -> np.ndarray:
    """Return the Lorentz matrix that takes a vector out of a frame that moves with this velocity."""
    first_row = np.append(1, velocity) / math.sqrt(1 - velocity @ velocity)
    return np.vstack([first_row, *seen_from(-velocity, *np.eye(4))])
