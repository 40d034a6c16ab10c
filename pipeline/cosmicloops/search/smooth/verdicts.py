"""Proved verdicts and roots of smooth loops. A verdict hunts for one root, and then searches every layer."""

import math

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.loops.verdict import Verdict
from cosmicloops.search.smooth.crossing_equation import smooth_equation
from cosmicloops.search.smooth.harmonic_sums import Series, load_series, new_table
from cosmicloops.search.smooth.layers.search import LayerWorkspace, new_room, search_layers
from cosmicloops.search.smooth.newton_hunt import hunt
from cosmicloops.search.smooth.trimmed_equation import TrimmedEquation, trimmed_equation
from cosmicloops.search.subdivision import (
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

# The tail that is left out of a series at first, in units of h² at the least cutoff: near a cusp, F is of
# that order. It affects speed, and no proof.
_TAIL = 1e-4
_LARGEST_TAIL = 1e-7


def exact_verdicts(halves: np.ndarray, step: int, cutoffs: np.ndarray) -> np.ndarray:
    """Return verdicts[cutoff, loop] for the series of a LoopBatch and ascending cutoffs.

    Each stage is compiled apart, so that two can be compiled at once. Few runs ever need the last.
    """
    limits = cutoffs / 2
    verdicts = np.full((len(halves), len(cutoffs)), Verdict.UNDECIDED.value, np.int8)
    if hunt_each(halves, step, limits, verdicts) and search_each(halves, step, limits, verdicts):
        _judge_each_again(halves, step, limits, verdicts)
    return verdicts.T


@entry
def hunt_each(halves: np.ndarray, step: int, limits: np.ndarray, verdicts: np.ndarray) -> int:
    """Mark the loops for which Newton's method proves a crossing. Return how many others there are."""
    table = new_table(halves.shape[2])
    left = 0
    for index in range(len(halves)):
        if _hunt_one(halves[index], step, table, limits):
            _all_intersect(limits, verdicts[index])
        else:
            left += 1
    return left


@entry
def search_each(halves: np.ndarray, step: int, limits: np.ndarray, verdicts: np.ndarray) -> int:
    """Search every layer of each loop that is undecided. Return how many are still so."""
    table = new_table(halves.shape[2])
    room = new_room(halves.shape[2])
    left = 0
    for index in range(len(halves)):
        if _is_open(verdicts[index]):
            left += not _search_one(halves[index], step, table, limits, room, verdicts[index])
    return left


@entry
def _judge_each_again(halves: np.ndarray, step: int, limits: np.ndarray, verdicts: np.ndarray) -> None:
    table = new_table(halves.shape[2])
    work = new_workspace()
    for index in range(len(halves)):
        if _is_open(verdicts[index]):
            _judge_again(halves[index], step, table, limits, work, verdicts[index])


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
def whole_loop(series: Series, h_low: float) -> Domain:
    return Domain(math.tau, series.step == 2, h_low, math.pi / 2, starting_cells(series, math.tau))


@inline
def _first_equation(halves: np.ndarray, step: int, table: np.ndarray, limits: np.ndarray) -> TrimmedEquation:
    series = load_series(halves, step, table)
    return trimmed_equation(series, min(_TAIL * (limits[0] * limits[0]), _LARGEST_TAIL))


@kernel
def _hunt_one(halves: np.ndarray, step: int, table: np.ndarray, limits: np.ndarray) -> bool:
    return hunt(_first_equation(halves, step, table, limits), limits[-1])


@kernel
def _search_one(
    halves: np.ndarray,
    step: int,
    table: np.ndarray,
    limits: np.ndarray,
    room: LayerWorkspace,
    verdicts: np.ndarray,
) -> bool:
    """Fill in one loop's verdicts, and say whether all are decided."""
    equation = _first_equation(halves, step, table, limits)
    outcome = search_layers(equation, whole_loop(equation.series, limits[0]), limits, room)
    return _decide(outcome, room.work.roots, limits, verdicts)


@kernel
def _is_open(verdicts: np.ndarray) -> bool:
    """Say whether a loop is undecided at any cutoff."""
    is_open = False
    for index in range(len(verdicts)):
        is_open |= verdicts[index] == Verdict.UNDECIDED.value
    return is_open


@kernel
def _judge_again(
    halves: np.ndarray,
    step: int,
    table: np.ndarray,
    limits: np.ndarray,
    work: Workspace,
    verdicts: np.ndarray,
) -> None:
    """Search with every term, and from cubes large enough to pass a curve of roots quickly."""
    equation = trimmed_equation(load_series(halves, step, table), 0.0)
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
    equation: TrimmedEquation, limits: np.ndarray, work: Workspace, verdicts: np.ndarray
) -> None:
    if hunt(equation, limits[-1]):
        _all_intersect(limits, verdicts)
    else:
        outcome = search(equation, whole_loop(equation.series, limits[0]), limits, ALL_TIMES, work)
        _decide(outcome, work.roots, limits, verdicts)


@inline
def _all_intersect(limits: np.ndarray, verdicts: np.ndarray) -> None:
    for index in range(len(limits)):
        verdicts[index] = Verdict.INTERSECTING.value


@kernel
def _decide(outcome: Outcome, roots: np.ndarray, limits: np.ndarray, verdicts: np.ndarray) -> bool:
    """Fill in the undecided verdicts that an outcome settles. Returns whether none is left."""
    proved = -math.inf
    possible = outcome.doubt_h
    for index in range(outcome.found):
        h, error = roots[index, H], roots[index, ERROR + H]
        proved = max(proved, min(h, math.pi - h) - error)
        possible = max(possible, min(h, math.pi - h) + error)
    decided = True
    for index in range(len(limits)):
        if proved >= limits[index]:
            verdicts[index] = Verdict.INTERSECTING.value
        elif possible < limits[index]:
            verdicts[index] = Verdict.STABLE.value
        decided &= verdicts[index] != Verdict.UNDECIDED.value
    return decided
