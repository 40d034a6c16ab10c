"""Integrating a loop's evaporation from one time step to the next, while watching for crossings.

The independent variable is the *depth*, −ln(mass). A *trend* holds the rates at which the loop's shape
changes with depth (trend.py). A *moment* is the state of the loop between two time steps, and a *stage* is a
share of the mass lost at which results are recorded.

Each step follows the trend at its own midpoint. That trend is extrapolated from the last two moments, as in
the Adams–Bashforth method, so a step needs only one evaluation of the force. The following step then corrects
for the error of the extrapolation.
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
from cosmicloops.physics.evaporation.trend import Trend, advanced, plus_change, rms_difference, trend_of

# A polygon that approximates a smooth curve has spurious crossings near the curve's cusps. Most of them span
# one or two segments, so a crossing counts as *real* only if it spans at least this many.
_RESOLVED_SEGMENTS = 3

# Step sizes are in units of depth. They are chosen so that Euler's method would make an error of `_TOLERANCE`
# in the tangents. The second-order method that is used here has a far smaller error.
_FIRST_STEP = 0.01
_MIN_STEP = 0.005
_MAX_STEP = 0.057
_TOLERANCE = 4e-3
_MAX_GROWTH = 1.5  # The limit on the step size grows by at most this factor at each step.
_MAX_EXTRAPOLATION = 2.0  # A trend is extrapolated over at most this many times the last step's size.
# A step corrects this share of the previous step's error. A full correction would be less stable.
_CORRECTED_SHARE = 0.8
_BISECTIONS = 5  # the number of bisections that locate the first appearance of a crossing
_DEPTH_TOLERANCE = 1e-12  # A stage counts as reached when the depth is within this of the stage's depth.


class CrossingWatch:
    """The searches for a loop's crossings during its life.

    Separations are in units in which the loop's current length is 2π. `min_real_separation` is the least
    separation that a real crossing may have.
    """

    def __init__(self, cutoff: float, segments: int) -> None:
        self._cutoff = cutoff
        self.min_real_separation = max(cutoff, _RESOLVED_SEGMENTS * math.tau / segments)
        self._to_skip = 0  # how many more calls of `widest` will be skipped
        self._last_skip = 0  # how many calls were to be skipped after the latest search

    def widest(self, loop: NullSteps) -> float:
        """Return the greatest separation of any crossing: 0 if there is none, and NaN if that is not known.

        Searching a loop that touches itself can take seconds and still end undecided. So after an undecided
        search, the next call returns NaN without searching. If the searches keep ending undecided, the number
        of calls that are skipped grows to 3, then 7, and so on.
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
        """Return whether the loop has a real crossing, as opposed to an artefact of the polygon's corners.

        The polygon must have a crossing that spans several segments, and it must not become stable when its
        corners are rounded off.
        """
        return (
            classify(loop.polygon(), self.min_real_separation) == Verdict.INTERSECTING
            and classify(loop.rounded_off().polygon(), self.min_real_separation) != Verdict.STABLE
        )


class RunningTotals(NamedTuple):
    """The running totals of a loop's life since its birth.

    `time` is in units of L/Gμ, where L is the rest length at birth, and `periods` is in units of 1/Gμ. `mass`
    is the mass that remains, and `shed` is the mass that has been lost in splits, both as shares of the mass
    at birth. `frame` is the Lorentz matrix that takes a vector from the loop's present rest frame to its rest
    frame at birth.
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

    `clocks` holds the running totals up to this moment, and `trend` is the trend here. `widest_crossing` is
    the greatest separation of any crossing, which is 0 if there is none and NaN if that is not known.

    Unless the life ends here, the loop either takes a step along `step_trend`, or splits and sheds the
    daughters in `lost`.
    """

    loop: NullSteps
    clocks: RunningTotals
    trend: Trend
    widest_crossing: float
    has_real_crossing: bool
    step_trend: Trend | None = None
    lost: tuple[Fragment, ...] = ()


class _Step(NamedTuple):
    """A completed step: the trend at its start, the trend estimated for its midpoint, and its size."""

    start: Trend
    middle: Trend
    size: float


def depth_of(evaporated: float) -> float:
    """Return the depth, −ln(mass), at which this share of the mass has gone."""
    return -math.log1p(-evaporated)


def has_reached(moment: Moment, evaporated: float) -> bool:
    return moment.clocks.depth > depth_of(evaporated) - _DEPTH_TOLERANCE


def moments_of(
    loop: NullSteps, stages: Sequence[float], segments: int, cutoff: float, *, split: bool, scale: float
) -> Iterator[Moment]:
    """Evolve a loop up to the last stage, and yield each moment on the way.

    There is a moment at each stage, unless a split loses so much mass that it skips the stage. If `split` is
    false, the string passes through itself where it crosses. `scale` converts the loop's length of 2π at
    birth to the user's unit.
    """
    watch = CrossingWatch(cutoff, segments)
    clocks = RunningTotals()
    max_size = _FIRST_STEP
    has_crossed = False
    trend = trend_of(loop)
    last_step: _Step | None = None
    while True:
        widest = watch.widest(loop)
        has_real_crossing = widest >= watch.min_real_separation and watch.is_real(loop)
        moment = Moment(loop, clocks, trend, widest, has_real_crossing)
        has_crossed |= moment.has_real_crossing
        if has_reached(moment, stages[-1]):
            yield moment
            return
        if split and moment.has_real_crossing:
            cascade = follow(loop.polygon(scale * clocks.mass), watch.min_real_separation)
            if not cascade.decided:
                moment = moment._replace(widest_crossing=math.nan)
            # The heaviest daughter is followed further, and the others are shed.
            largest, *lost = sorted(cascade.daughters, key=lambda each: -each.rest_length)
            if lost:
                yield moment._replace(lost=tuple(each._without_parents() for each in lost))
                loop = null_steps_of(largest, segments)
                clocks = _after_split(clocks, largest)
                trend = trend_of(loop)
                last_step = None
                continue

        # Divide the depth that remains before the next stage into equal steps of at most `max_size`.
        next_stage = next(stage for stage in stages if not has_reached(moment, stage))
        remaining_depth = depth_of(next_stage) - clocks.depth
        size = remaining_depth / math.ceil(remaining_depth / max_size)
        middle, step_trend = _trends_for_step(loop, trend, last_step, size)
        # Estimate the error that Euler's method would make, and adapt the size of later steps. That error
        # grows as the square of the size. The floor of 1e-30 only prevents a division by zero.
        error = size * rms_difference(loop, trend, middle)
        max_size = min(size * math.sqrt(_TOLERANCE / max(error, 1e-30)), max_size * _MAX_GROWTH)
        max_size = min(max(max_size, _MIN_STEP), _MAX_STEP)
        # If `split` is false, only the first crossing of the life has to be located precisely.
        next_crossing_matters = split or not has_crossed
        is_clear_now = not moment.has_real_crossing and not math.isnan(widest)
        if next_crossing_matters and is_clear_now:
            size = _size_to_first_crossing(watch, loop, step_trend, size, segments)
        yield moment._replace(step_trend=step_trend)
        loop = advanced(loop, step_trend, size).refitted(segments)
        last_step = _Step(start=trend, middle=middle, size=size)
        trend = trend_of(loop)
        clocks = _after_step(clocks, before=last_step.start, after=trend, size=size)


def _trends_for_step(loop: NullSteps, trend: Trend, last: _Step | None, size: float) -> tuple[Trend, Trend]:
    """Return the estimated trend at the midpoint of the next step, and the trend that the step follows.

    The step follows the midpoint trend plus a correction for the error of the `last` step. If there is no
    last step, or it was too short to extrapolate from, the midpoint trend is computed directly.
    """
    if last is None or size / 2 > _MAX_EXTRAPOLATION * last.size:
        middle = trend_of(advanced(loop, trend, size / 2))
        return middle, middle
    # `plus_change` adds `factor` × (`now` − `before`) to its first argument.
    middle = plus_change(trend, factor=size / 2 / last.size, loop=loop, now=trend, before=last.start)
    # By the trapezium rule, the last step should have followed the mean of the trends at its two ends. That
    # mean exceeds the extrapolated trend by (trend − last.middle) − (trend − last.start)/2.
    share = _CORRECTED_SHARE * last.size / size
    step_trend = plus_change(middle, factor=share, loop=loop, now=trend, before=last.middle)
    return middle, plus_change(step_trend, factor=-share / 2, loop=loop, now=trend, before=last.start)


def _size_to_first_crossing(
    watch: CrossingWatch, loop: NullSteps, trend: Trend, size: float, segments: int
) -> float:
    """Return the size of a step, shortened if need be so that it ends just after a real crossing appears."""

    def crosses_at(trial_size: float) -> bool:
        return watch.is_real(advanced(loop, trend, trial_size).refitted(segments))

    if not crosses_at(size):
        return size
    clear_size = 0.0
    for _ in range(_BISECTIONS):
        trial_size = (clear_size + size) / 2
        if crosses_at(trial_size):
            size = trial_size
        else:
            clear_size = trial_size
    return size


def _after_step(clocks: RunningTotals, before: Trend, after: Trend, size: float) -> RunningTotals:
    """Return the running totals after a step of this size, given the trends at its two ends.

    In the units of `RunningTotals`, the loop loses mass at the rate Γ, and one period adds Γ/2 to the depth.
    The loop recoils against the momentum that it radiates, which is `rocket`/Γ for each unit of mass lost.
    """
    gamma = (before.gamma + after.gamma) / 2
    rocket = (before.rocket + after.rocket) / 2
    return RunningTotals(
        depth=clocks.depth + size,
        time=clocks.time - clocks.mass * math.expm1(-size) / gamma,
        periods=clocks.periods + 2 * size / gamma,
        shed=clocks.shed,
        frame=clocks.frame @ _boost_matrix(-size / gamma * rocket),
    )


def _after_split(clocks: RunningTotals, largest: Fragment) -> RunningTotals:
    """Return the running totals after a split, when only the `largest` daughter is followed further."""
    kept_share = largest.rest_length / math.tau
    return clocks._replace(
        depth=clocks.depth - math.log(kept_share),
        shed=clocks.shed + clocks.mass * (1 - kept_share),
        frame=clocks.frame @ _boost_matrix(largest.velocity),
    )


def _boost_matrix(velocity: np.ndarray) -> np.ndarray:
    """Return the Lorentz matrix that takes a vector from a frame moving at `velocity` to the lab frame."""
    time_row = np.append(1, velocity) / math.sqrt(1 - velocity @ velocity)
    space_rows = seen_from(-velocity, *np.eye(4))
    return np.vstack([time_row, *space_rows])
