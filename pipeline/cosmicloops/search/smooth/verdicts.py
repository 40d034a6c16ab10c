"""Proved verdicts and roots of smooth loops.

A verdict has up to three stages: a hunt for one root, a search of every layer of h, and a slower search of
any loop that is still undecided. The kernels take `limits`, which are the cutoffs as values of h, and so half
as large.
"""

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

# The first two stages leave out the highest harmonics, as long as their amplitudes sum to less than both
# _TAIL × h² at the least cutoff and _LARGEST_TAIL. The scale is h² because F is of that order near a cusp.
# These numbers affect only the speed, and no proof.
_TAIL = 1e-4
_LARGEST_TAIL = 1e-7


def exact_verdicts(halves: np.ndarray, step: int, cutoffs: np.ndarray) -> np.ndarray:
    """Return verdicts[cutoff, loop] for the series of a LoopBatch and ascending cutoffs.

    Each stage is a separate entry, so that two processes can compile two stages at once. Few runs ever need
    the last stage.
    """
    limits = cutoffs / 2
    verdicts = np.full((len(halves), len(cutoffs)), Verdict.UNDECIDED.value, np.int8)
    undecided = hunt_each(halves, step, limits, verdicts)
    if undecided:
        undecided = search_each(halves, step, limits, verdicts)
    if undecided:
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
    """Search every layer of each undecided loop. Return how many loops are still undecided."""
    table = new_table(halves.shape[2])
    room = new_room(halves.shape[2])
    left = 0
    for index in range(len(halves)):
        if _is_undecided(verdicts[index]):
            is_decided = _search_one(halves[index], step, table, limits, room, verdicts[index])
            left += int(not is_decided)
    return left


@entry
def _judge_each_again(halves: np.ndarray, step: int, limits: np.ndarray, verdicts: np.ndarray) -> None:
    """Run the slower search on each loop that is still undecided."""
    table = new_table(halves.shape[2])
    work = new_workspace()
    for index in range(len(halves)):
        if _is_undecided(verdicts[index]):
            _judge_again(halves[index], step, table, limits, work, verdicts[index])


@entry
def exact_roots(
    halves: np.ndarray, step: int, h_low: float, lead: float, window: float
) -> tuple[np.ndarray, float, float]:
    """Return the table of one loop's roots, and the greatest h and least t at which one may be missing."""
    work = new_workspace()
    table = new_table(halves.shape[1])
    outcome = _search_smooth(halves, step, table, h_low, Timing(lead, window), work)
    return work.roots[: outcome.found].copy(), outcome.doubt_h, outcome.doubt_t


@kernel
def _search_smooth(
    halves: np.ndarray, step: int, table: np.ndarray, h_low: float, timing: Timing, work: Workspace
) -> Outcome:
    series = load_series(halves, step, table)
    no_steps = work.stack[0, :0]  # This is an empty view, because a kernel cannot allocate.
    return search(smooth_equation(series), whole_loop(series, h_low), no_steps, timing, work)


@inline
def starting_cells(series: Series, length: float) -> int:
    """Return the number of starting cubes along half the length.

    Larger cubes than these are hardly ever proved empty.
    """
    return math.ceil(math.sqrt(series.moments[1]) * length / math.tau)


@inline
def whole_loop(series: Series, h_low: float) -> Domain:
    """Return the domain that holds all of a first loop's crossings with h ≥ `h_low`."""
    is_odd = series.step == 2
    return Domain(math.tau, is_odd, h_low, math.pi / 2, starting_cells(series, math.tau))


@inline
def _first_equation(halves: np.ndarray, step: int, table: np.ndarray, limits: np.ndarray) -> TrimmedEquation:
    """Return the equation that the first two stages use, which leaves out the weakest harmonics."""
    series = load_series(halves, step, table)
    tail = min(_TAIL * (limits[0] * limits[0]), _LARGEST_TAIL)
    return trimmed_equation(series, tail)


@kernel
def _hunt_one(halves: np.ndarray, step: int, table: np.ndarray, limits: np.ndarray) -> bool:
    """Return whether Newton's method proves a crossing that counts at every cutoff."""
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
def _is_undecided(verdicts: np.ndarray) -> bool:
    """Say whether a loop is undecided at any cutoff."""
    is_undecided = False
    for index in range(len(verdicts)):
        is_undecided |= verdicts[index] == Verdict.UNDECIDED.value
    return is_undecided


@kernel
def _judge_again(
    halves: np.ndarray,
    step: int,
    table: np.ndarray,
    limits: np.ndarray,
    work: Workspace,
    verdicts: np.ndarray,
) -> None:
    """Search one loop with every harmonic, from cubes large enough to pass a curve of roots quickly."""
    equation = trimmed_equation(load_series(halves, step, table), 0.0)
    _hunt_or_search(equation, limits, work, verdicts)
    # Doubt at one cutoff must not spoil another, so each undecided cutoff is tried alone, the largest first.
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
    """Fill in one loop's verdicts by a hunt for one root or, if that fails, by a search of every cube."""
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
    """Fill in the verdicts that the outcome of a search proves. Return whether all are now decided."""
    proved = -math.inf  # Some root has at least this h.
    possible = outcome.doubt_h  # No root has a greater h than this.
    for index in range(outcome.found):
        h = roots[index, H]
        error = roots[index, ERROR + H]
        shorter_h = min(h, math.pi - h)
        proved = max(proved, shorter_h - error)
        possible = max(possible, shorter_h + error)
    decided = True
    for index in range(len(limits)):
        if proved >= limits[index]:
            verdicts[index] = Verdict.INTERSECTING.value
        elif possible < limits[index]:
            verdicts[index] = Verdict.STABLE.value
        decided &= verdicts[index] != Verdict.UNDECIDED.value
    return decided
