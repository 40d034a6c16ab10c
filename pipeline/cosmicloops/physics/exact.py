"""Proved verdicts for a batch of smooth loops: a quick hunt for one root, then the full search."""

import math

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.compiled.lanes import WIDTH, Vectors, bits, constant, lane, spread, vectors, where, xyz
from cosmicloops.compiled.maths import largest_component, lowest_lane, modulo, one_lane, smaller
from cosmicloops.physics.boxes import Expansion, enclose, newton_step, sensitivity
from cosmicloops.physics.search import (
    ALL_TIMES,
    ERROR,
    Domain,
    H,
    Outcome,
    Timing,
    Workspace,
    new_workspace,
    search,
)
from cosmicloops.physics.series import Series, load_series, new_table
from cosmicloops.physics.smooth import SmoothEquation, expand_anywhere, smooth_equation
from cosmicloops.physics.verdict import Verdict

# Found by timing. They affect speed, and no proof.
_STRIDE = 3.0  # the longest Newton step, in radians of the typical harmonic
_PATIENCE = 20  # Newton steps from one start
_HUNT_STEPS = 1 / 8  # times (Σ nαₙ)²: about a tenth of the cost of the proof that a hit saves

# Steps of an additive recurrence that spreads points evenly in three dimensions: powers of 1/1.2207…,
# the root of g⁴ = g + 1.
_SCATTER = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)
_lane_numbers = constant(*range(WIDTH))


@entry
def exact_verdicts(halves: np.ndarray, step: int, cutoffs: np.ndarray) -> np.ndarray:
    """verdicts[cutoff, loop] for the series of a LoopBatch and ascending cutoffs."""
    verdicts = np.empty((len(halves), len(cutoffs)), np.int8)
    table, work, limits = new_table(halves.shape[2]), new_workspace(), cutoffs / 2
    for index in range(len(halves)):
        _judge(halves[index], step, table, limits, work, verdicts[index])
    return verdicts.T


@entry
def exact_roots(
    halves: np.ndarray, step: int, h_low: float, lead: float, window: float
) -> tuple[np.ndarray, float, float]:
    """The table of one loop's roots, and the greatest h and least t at which one may be missing."""
    work = new_workspace()
    outcome = _search_smooth(halves, step, new_table(halves.shape[1]), h_low, Timing(lead, window), work)
    return work.roots[: outcome.found].copy(), outcome.doubt_h, outcome.doubt_t


@kernel
def _search_smooth(
    halves: np.ndarray, step: int, table: np.ndarray, h_low: float, timing: Timing, work: Workspace
) -> Outcome:
    series = load_series(halves, step, table)
    return search(smooth_equation(series), whole_loop(series, h_low), work.stack[0, :0], timing, work)


@inline
def starting_cells(series: Series, length: float) -> int:
    """Larger cubes than these are hardly ever excluded."""
    return math.ceil(math.sqrt(series.moments[1]) * length / math.tau)


@inline
def typical_harmonic(series: Series) -> float:
    return series.moments[1] / series.moments[0]


@inline
def whole_loop(series: Series, h_low: float) -> Domain:
    return Domain(math.tau, series.step == 2, h_low, math.pi / 2, starting_cells(series, math.tau))


@kernel
def _judge(
    halves: np.ndarray,
    step: int,
    table: np.ndarray,
    limits: np.ndarray,
    work: Workspace,
    verdicts: np.ndarray,
) -> None:
    equation = smooth_equation(load_series(halves, step, table))
    _hunt_or_search(equation, limits, work, verdicts)
    # Trouble at one cutoff must not spoil another, so each undecided one is tried alone.
    for index in range(len(limits) - 1, -1, -1):
        if verdicts[index] != Verdict.UNDECIDED.value or len(limits) == 1:
            continue
        if index + 1 < len(limits) and verdicts[index + 1] == Verdict.INTERSECTING.value:
            verdicts[index] = Verdict.INTERSECTING.value
        else:
            _hunt_or_search(equation, limits[index : index + 1], work, verdicts[index:])


@kernel
def _hunt_or_search(
    equation: SmoothEquation, limits: np.ndarray, work: Workspace, verdicts: np.ndarray
) -> None:
    if _hunt(equation, limits[-1]):
        for index in range(len(limits)):
            verdicts[index] = Verdict.INTERSECTING.value
        return
    outcome = search(equation, whole_loop(equation.series, limits[0]), limits, ALL_TIMES, work)
    proved, possible = -math.inf, outcome.doubt_h
    for index in range(outcome.found):
        h, error = work.roots[index, H], work.roots[index, ERROR + H]
        proved = max(proved, min(h, math.pi - h) - error)
        possible = max(possible, min(h, math.pi - h) + error)
    for index in range(len(limits)):
        if proved >= limits[index]:
            verdicts[index] = Verdict.INTERSECTING.value
        else:
            verdicts[index] = Verdict.STABLE.value if possible < limits[index] else Verdict.UNDECIDED.value


@inline
def _scattered(numbers: Vectors, h_low: float) -> Vectors:
    x, y, h = xyz(modulo(0.5 + vectors(*_SCATTER) * numbers, 1.0))
    return vectors(2 * math.pi * x, 2 * math.pi * y, h_low + (math.pi / 2 - h_low) * h)


@kernel
def _hunt(equation: SmoothEquation, h_low: float) -> bool:
    """Try to prove one root with h ≥ h_low, by damped Newton from scattered starts, eight at a time."""
    series = equation.series
    stride = _STRIDE / typical_harmonic(series)
    starts, age = _lane_numbers(), spread(0.0)
    points = _scattered(starts, h_low)
    for _ in range(int(_HUNT_STEPS * series.moments[1] ** 2) + 4):
        f = expand_anywhere(equation, points)
        step = newton_step(f)
        size, h = largest_component(step), xyz(points)[H]
        room = smaller(h, math.pi - h) - h_low
        close = (size < room) & (size * largest_component(sensitivity(f)) * series.moments[1] < 1)
        if bits(close) and _proves_root(
            equation, points, f, lowest_lane(where(close, size, math.inf)), h_low
        ):
            return True
        points = points + step * smaller(stride / size, spread(1.0))
        age = age + 1
        keep = (age < _PATIENCE) & (abs(xyz(points)[H] - math.pi / 2) < math.pi / 2 - h_low)
        starts, age = where(keep, starts, starts + WIDTH), where(keep, age, 0.0)
        points = where(keep, points, _scattered(starts, h_low))
    return False


@inline
def _proves_root(equation: SmoothEquation, points: Vectors, f: Expansion, index: int, h_low: float) -> bool:
    f = Expansion(
        one_lane(f.value, index),
        one_lane(f.d_x, index),
        one_lane(f.d_y, index),
        one_lane(f.d_h, index),
        f.remainder,
        f.value_error,
        spread(lane(f.slope_error, index)),
        f.clearance,
    )
    reach = vectors(2.1, 2.1, 2.1) * largest_component(abs(newton_step(f)) + sensitivity(f) * f.value_error)
    proved, root = enclose(equation, one_lane(points, index), f, reach)
    h = lane(xyz(root.point)[H], 0)
    return proved and min(h, math.pi - h) - lane(xyz(root.error)[H], 0) >= h_low
