"""Proved verdicts and roots of smooth loops.

A crossing is a root (x, y, h) of the crossing equation F = 0, where h is half the separation. The kernels
therefore take `h_cutoffs`, which are the cutoffs divided by two. A verdict is reached in up to three stages:

- A *hunt* tries to find one root by Newton's method (newton_hunt.py).
- If the hunt fails, the whole domain is searched, one layer of h at a time (layers/search.py).
- If the loop is still undecided, a slower search is run with every harmonic (search/subdivision.py).
"""

import math

import numpy as np

from cosmicloops.compiled.jit import entry, inline, kernel
from cosmicloops.loops.verdict import Verdict
from cosmicloops.search.smooth.crossing_equation import smooth_equation
from cosmicloops.search.smooth.harmonic_sums import Series, load_series, new_table
from cosmicloops.search.smooth.layers.search import LayerWorkspace, new_layer_workspace, search_layers
from cosmicloops.search.smooth.newton_hunt import hunt
from cosmicloops.search.smooth.trimmed_equation import TrimmedEquation, trimmed_equation
from cosmicloops.search.subdivision import (
    ALL_TIMES,
    H_ERROR,
    Domain,
    H,
    Outcome,
    Timing,
    Workspace,
    new_workspace,
    search,
)

# The first two stages leave out a *tail* of the highest harmonics, whose amplitudes sum to less than both
# _TAIL × h² and _LARGEST_TAIL. Here h is half the smallest cutoff, and the scale is h² because F is of that
# order near a cusp. These numbers affect only the speed, and not the validity of any proof.
_TAIL = 1e-4
_LARGEST_TAIL = 1e-7


def exact_verdicts(halves: np.ndarray, step: int, cutoffs: np.ndarray) -> np.ndarray:
    """Return verdicts[cutoff, loop] for a batch of loops. The cutoffs must be in ascending order.

    `halves` and `step` are the fields `series` and `step` of a LoopBatch. Each stage is a separate `@entry`,
    so that two processes can compile different stages at the same time. Few runs ever need the last stage.
    """
    h_cutoffs = cutoffs / 2
    # The kernels fill in a row for each loop, so this array is transposed at the end.
    verdicts = np.full((len(halves), len(cutoffs)), Verdict.UNDECIDED.value, np.int8)
    undecided_count = hunt_each(halves, step, h_cutoffs, verdicts)
    if undecided_count:
        undecided_count = search_each(halves, step, h_cutoffs, verdicts)
    if undecided_count:
        _search_each_slowly(halves, step, h_cutoffs, verdicts)
    return verdicts.T


@entry
def hunt_each(halves: np.ndarray, step: int, h_cutoffs: np.ndarray, verdicts: np.ndarray) -> int:
    """Mark each loop in which the hunt proves a crossing as intersecting. Return how many loops are left."""
    terms = halves.shape[2]
    table = new_table(terms)
    undecided_count = 0
    for index in range(len(halves)):
        if _hunt_one(halves[index], step, table, h_cutoffs):
            _mark_intersecting(h_cutoffs, verdicts[index])
        else:
            undecided_count += 1
    return undecided_count


@entry
def search_each(halves: np.ndarray, step: int, h_cutoffs: np.ndarray, verdicts: np.ndarray) -> int:
    """Search every layer of each undecided loop. Return how many loops are still undecided."""
    terms = halves.shape[2]
    table = new_table(terms)
    layer_work = new_layer_workspace(terms)
    undecided_count = 0
    for index in range(len(halves)):
        if _is_undecided(verdicts[index]):
            is_decided = _search_one(halves[index], step, table, h_cutoffs, layer_work, verdicts[index])
            undecided_count += int(not is_decided)
    return undecided_count


@entry
def _search_each_slowly(halves: np.ndarray, step: int, h_cutoffs: np.ndarray, verdicts: np.ndarray) -> None:
    """Run the slower search on each loop that is still undecided."""
    terms = halves.shape[2]
    table = new_table(terms)
    work = new_workspace()
    for index in range(len(halves)):
        if _is_undecided(verdicts[index]):
            _search_one_slowly(halves[index], step, table, h_cutoffs, work, verdicts[index])


@entry
def exact_roots(
    halves: np.ndarray, step: int, h_low: float, lead: float, window: float
) -> tuple[np.ndarray, float, float]:
    """Return the table of one loop's roots, and the greatest h and least t at which a root may be missing.

    Only roots with h ≥ `h_low` are sought. The arguments `lead` and `window` are the fields of `Timing`. That
    class and the columns of the table are defined in search/subdivision.py.
    """
    work = new_workspace()
    terms = halves.shape[1]
    table = new_table(terms)
    outcome = _search_smooth(halves, step, table, h_low, Timing(lead, window), work)
    return work.roots[: outcome.root_count].copy(), outcome.doubt_h, outcome.doubt_t


@kernel
def _search_smooth(
    halves: np.ndarray, step: int, table: np.ndarray, h_low: float, timing: Timing, work: Workspace
) -> Outcome:
    series = load_series(halves, step, table)
    no_cutoffs = work.stack[0, :0]  # This is an empty view, because a kernel cannot allocate.
    return search(smooth_equation(series), whole_loop_domain(series, h_low), no_cutoffs, timing, work)


@inline
def starting_cube_count(series: Series, length: float) -> int:
    """Return how many cubes a search starts with along x, in each half of a loop's `length`.

    With fewer cubes, each would be so large that it could hardly ever be proved empty.
    """
    return math.ceil(math.sqrt(series.moments[1]) * length / math.tau)


@inline
def whole_loop_domain(series: Series, h_low: float) -> Domain:
    """Return the domain that holds every crossing with h ≥ `h_low` of an unsplit loop, whose length is 2π."""
    is_odd = series.step == 2
    h_high = math.pi / 2  # The greatest separation is half the loop.
    return Domain(math.tau, is_odd, h_low, h_high, starting_cube_count(series, math.tau))


@inline
def _equation_without_tail(
    halves: np.ndarray, step: int, table: np.ndarray, h_cutoffs: np.ndarray
) -> TrimmedEquation:
    """Return the equation that the first two stages use, which leaves out the weakest harmonics."""
    series = load_series(halves, step, table)
    tolerance = min(_TAIL * (h_cutoffs[0] * h_cutoffs[0]), _LARGEST_TAIL)
    return trimmed_equation(series, tolerance)


@kernel
def _hunt_one(halves: np.ndarray, step: int, table: np.ndarray, h_cutoffs: np.ndarray) -> bool:
    """Return whether Newton's method proves a crossing that counts at every cutoff."""
    return hunt(_equation_without_tail(halves, step, table, h_cutoffs), h_cutoffs[-1])


@kernel
def _search_one(
    halves: np.ndarray,
    step: int,
    table: np.ndarray,
    h_cutoffs: np.ndarray,
    layer_work: LayerWorkspace,
    verdicts: np.ndarray,
) -> bool:
    """Fill in one loop's verdicts by searching its layers, and return whether every cutoff is decided."""
    equation = _equation_without_tail(halves, step, table, h_cutoffs)
    domain = whole_loop_domain(equation.series, h_cutoffs[0])
    outcome = search_layers(equation, domain, h_cutoffs, layer_work)
    return _decide(outcome, layer_work.work.roots, h_cutoffs, verdicts)


@kernel
def _is_undecided(verdicts: np.ndarray) -> bool:
    """Return whether a loop is undecided at any cutoff."""
    is_undecided = False
    for index in range(len(verdicts)):
        is_undecided |= verdicts[index] == Verdict.UNDECIDED.value
    return is_undecided


@kernel
def _search_one_slowly(
    halves: np.ndarray,
    step: int,
    table: np.ndarray,
    h_cutoffs: np.ndarray,
    work: Workspace,
    verdicts: np.ndarray,
) -> None:
    """Run the third stage on one loop, with every harmonic included.

    The search starts from large cubes, so that it gets past a continuous curve of roots quickly.
    """
    equation = trimmed_equation(load_series(halves, step, table), 0.0)  # A tolerance of 0 trims nothing.
    _hunt_or_search(equation, h_cutoffs, work, verdicts)
    # Retry each undecided cutoff by itself, so that a failure at one cutoff cannot leave another undecided.
    # Go from the largest down, because a crossing that counts at one cutoff also counts at every smaller
    # cutoff. If there is only one cutoff, it has already been tried by itself.
    for index in range(len(h_cutoffs) - 1, -1, -1):
        if verdicts[index] != Verdict.UNDECIDED.value or len(h_cutoffs) == 1:
            continue
        if index + 1 < len(h_cutoffs) and verdicts[index + 1] == Verdict.INTERSECTING.value:
            verdicts[index] = Verdict.INTERSECTING.value
        else:
            _hunt_or_search(equation, h_cutoffs[index : index + 1], work, verdicts[index:])


@kernel
def _hunt_or_search(
    equation: TrimmedEquation, h_cutoffs: np.ndarray, work: Workspace, verdicts: np.ndarray
) -> None:
    """Fill in one loop's verdicts by hunting for one root or, if the hunt fails, by searching every cube."""
    if hunt(equation, h_cutoffs[-1]):
        _mark_intersecting(h_cutoffs, verdicts)
    else:
        domain = whole_loop_domain(equation.series, h_cutoffs[0])
        outcome = search(equation, domain, h_cutoffs, ALL_TIMES, work)
        _decide(outcome, work.roots, h_cutoffs, verdicts)


@inline
def _mark_intersecting(h_cutoffs: np.ndarray, verdicts: np.ndarray) -> None:
    for index in range(len(h_cutoffs)):
        verdicts[index] = Verdict.INTERSECTING.value


@kernel
def _decide(outcome: Outcome, roots: np.ndarray, h_cutoffs: np.ndarray, verdicts: np.ndarray) -> bool:
    """Fill in the verdicts that the outcome of a search proves. Return whether all are now decided."""
    proved_h = -math.inf  # Some root has at least this h.
    possible_h = outcome.doubt_h  # No root has a greater h than this.
    for index in range(outcome.root_count):
        h = roots[index, H]
        h_error = roots[index, H_ERROR]
        shorter_h = min(h, math.pi - h)  # This is h measured the shorter way round the loop.
        proved_h = max(proved_h, shorter_h - h_error)
        possible_h = max(possible_h, shorter_h + h_error)
    is_decided = True
    for index in range(len(h_cutoffs)):
        if proved_h >= h_cutoffs[index]:
            verdicts[index] = Verdict.INTERSECTING.value
        elif possible_h < h_cutoffs[index]:
            verdicts[index] = Verdict.STABLE.value
        is_decided &= verdicts[index] != Verdict.UNDECIDED.value
    return is_decided
