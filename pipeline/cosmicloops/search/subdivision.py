"""The subdivision search that crossings, cusps and fragments share.

It splits cubes in (x, y, h) until each is proved empty, or lies in a box that is proved to hold one
known root. What is left when the cubes are too small, or the budget is spent, is reported as *doubt*:
a region in which a root may have been missed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, inline, kernel
from cosmicloops.compiled.lane_maths import largest_component, lowest_lane, modulo, one_lane
from cosmicloops.compiled.lanes import WIDTH, Mask, Vectors, bits, floor, lane, spread, vectors, where, xyz
from cosmicloops.search.box_proofs import (
    Expansion,
    Root,
    corners,
    expand,
    holds_no_root,
    newton_step,
    sensitivity,
    settle,
)

# The columns of a table of roots. The point, its error and its reach take three each, for x, y and h. No
# other root is within the reach. The last two columns are the root's time and the error of that time.
X = 0
Y = 1
H = 2
ERROR = 3
REACH = 6
T = 9
T_ERROR = 10

# A row of the stack is a cube: x, y and h of its centre, and then its half-width. So a row of either array
# begins with a point.
_POINT = 0
_HALF_WIDTH = 3

# The work of a search is counted in calls of `expand`. The budget is _BUDGET_PER_CUBE for each starting cube,
# and at least _LEAST_BUDGET, which lasts about half a second at N = 41.
_LEAST_BUDGET = 3_000_000
_BUDGET_PER_CUBE = 500
_SETTLE_COST = 20  # One run of Newton's method counts as this many calls.
# A cube of this half-width is not split, because rounding would hide whatever the split could show.
_FINEST = 1e-10
# That limit doubles after this many cubes are left in doubt, so a curve of roots cannot use up the budget.
_DOUBTS_PER_DOUBLING = 16
OVERLAP = 1e-13  # This is added to each half-width, to cover the rounding of the centres.
_MAX_ROOTS = 32768
_MAX_STACK = WIDTH * 48  # Each level of splitting leaves at most WIDTH cubes waiting.


class Domain(NamedTuple):
    """The region of (x, y, h) to search.

    x and y have the period `length`. If the domain is `symmetric`, each root repeats when both x and y move
    by half of the length.
    """

    length: float
    symmetric: bool
    h_low: float
    h_high: float
    cells: int  # the number of starting cubes along half the length


class Timing(NamedTuple):
    """The times at which roots are wanted.

    Times run from −`lead`. Once a root is proved to reach the domain's `h_low`, any root that comes more than
    `window` later may be skipped.
    """

    lead: float
    window: float


ALL_TIMES = Timing(0.0, math.inf)


class Workspace(NamedTuple):
    """The arrays of a search: a stack of the cubes that wait, and a table of the roots found."""

    stack: np.ndarray
    roots: np.ndarray


class Outcome(NamedTuple):
    """The number of roots found, and the greatest h and least t at which a root may have been missed.

    With no doubt, `doubt_h` is −∞ and `doubt_t` is +∞.
    """

    found: int
    doubt_h: float
    doubt_t: float


class Roots(NamedTuple):
    """A table of roots, and the greatest h and least t at which a root may have been missed."""

    table: np.ndarray
    doubt_h: float
    doubt_t: float


class SearchState(NamedTuple):
    """What a search carries from one starting cube to the next."""

    outcome: Outcome
    h_low: float  # No lower root is wanted. This is infinite once the search is over.
    deadline: float  # No later root is wanted.
    doubts: int  # the number of cubes left in doubt
    budget: int  # the number of calls of `expand` that remain


@allocating
def new_workspace() -> Workspace:
    return Workspace(np.empty((_MAX_STACK, _HALF_WIDTH + 1)), np.empty((_MAX_ROOTS, T_ERROR + 1)))


@inline
def _time_of(root: np.ndarray, length: float, lead: float) -> tuple[float, float]:
    """Return the time of a root within the period, and the error of that time.

    A time that is within its error of a whole period is returned as 0.
    """
    t = (root[Y] - root[X]) % length / 2
    error = (root[ERROR + X] + root[ERROR + Y]) / 2 + 1e-14
    if not error < t < length / 2 - error:
        return 0.0, 2 * error
    if t < length / 2 - lead:
        return t, error
    return t - length / 2, error


@inline
def _starting_cubes(domain: Domain) -> tuple[float, int, int, int]:
    """Return the side of the starting cubes, and how many of them there are along y − x, h and x."""
    cells = max(1, domain.cells)
    side = domain.length / (2 * cells)
    layers = max(1, math.ceil((domain.h_high - domain.h_low) / side))
    diagonals = 2 * cells
    columns = cells if domain.symmetric else 2 * cells
    return side, diagonals, layers, columns


@inline
def begin(domain: Domain, least_budget: int, budget_per_cube: int) -> SearchState:
    """Return the state of a search that has not yet looked at any cube."""
    _, diagonals, layers, columns = _starting_cubes(domain)
    budget = max(least_budget, budget_per_cube * diagonals * layers * columns)
    nothing_found = Outcome(0, -math.inf, math.inf)
    return SearchState(nothing_found, domain.h_low, math.inf, 0, budget)


@inline
def is_over(progress: SearchState) -> bool:
    return progress.h_low == math.inf


@kernel
def search(equation: Any, domain: Domain, steps: np.ndarray, timing: Timing, work: Workspace) -> Outcome:
    """Find the roots in a domain, and list each once in `work.roots`.

    A few roots that are found just outside the domain are listed too.

    Two options skip roots that cannot matter. `steps` holds ascending values of h, or is empty. Each root
    raises the lower limit of h to the next step above that root, and a root above the last step ends the
    search. With a finite `timing.window`, each root also rules out the times more than that much later.
    """
    side, diagonals, layers, columns = _starting_cubes(domain)
    progress = begin(domain, _LEAST_BUDGET, _BUDGET_PER_CUBE)
    for diagonal in range(diagonals):  # This is the order of time, as t = (y − x)/2.
        known = work.roots[: progress.outcome.found]
        distant = _distant_roots_first(known, diagonal * side, side, domain.length)
        for start in range(layers * columns):
            layer, column = divmod(start, columns)
            x = (column + 0.5) * side
            h = domain.h_low + (layer + 0.5) * side
            cube = x, x + diagonal * side, h, side / 2
            progress = search_cube(equation, domain, steps, timing, work, cube, distant, progress)
            if is_over(progress):
                return progress.outcome
    return progress.outcome


@inline
def search_cube(
    equation: Any,
    domain: Domain,
    steps: np.ndarray,
    timing: Timing,
    work: Workspace,
    cube: tuple[float, float, float, float],
    distant: int,
    progress: SearchState,
) -> SearchState:
    """Search one cube, given as its centre and half-width. The first `distant` roots cannot touch it."""
    stack, roots = work
    outcome, h_low, deadline, doubts, budget = progress
    count, doubt_h, doubt_t = outcome
    stack[0, X], stack[0, Y], stack[0, H], stack[0, _HALF_WIDTH] = cube
    waiting = 1
    while waiting:
        # Split the top cube into eight, with one in each lane, and drop those that hold no wanted root.
        waiting -= 1
        half_width = stack[waiting, _HALF_WIDTH] / 2
        centres = _read(stack[waiting], _POINT) + corners() * half_width
        radius = half_width + OVERLAP
        alive = _in_range(centres, radius, h_low, domain.h_high)
        if deadline < math.inf:
            alive &= _least_time(centres, radius, domain.length, timing.lead) <= deadline
        if not bits(alive):
            continue
        budget -= 1
        if budget < 0 or count == _MAX_ROOTS:
            h_low = math.inf
            doubt_h = math.inf
            doubt_t = 0.0 - timing.lead  # A plain minus sign would turn a lead of 0 into −0.0.
            break
        f = expand(equation, centres, radius)
        alive &= ~holds_no_root(f, radius)
        if not bits(alive):
            continue

        # Drop the cubes that a known root covers, and try to prove one new root.
        step = newton_step(f)
        covered, explained = _near_known_roots(roots[distant:count], domain, centres, centres + step, radius)
        alive &= ~covered
        promising = alive & ~explained & _newton_is_promising(f, step, radius)
        if len(steps) and radius > 1e-4:  # A root below every step would decide nothing.
            promising &= xyz(centres + step)[H] > h_low
        if bits(promising):
            budget -= _SETTLE_COST
            best = lowest_lane(where(promising, largest_component(step), math.inf))
            proved, root = settle(equation, one_lane(centres + step, best))
            if proved and _add_root(roots, count, domain, timing.lead, root):
                found = roots[count]
                count += 1
                least_h = min(found[H], domain.length / 2 - found[H]) - found[ERROR + H]
                h_low = max(h_low, _next_step(steps, least_h))
                if h_low == math.inf:
                    break
                if least_h >= h_low:
                    deadline = min(deadline, found[T] + found[T_ERROR] + timing.window)

        # Stack the cubes that are left. Any that are too small to split are left in doubt.
        for index in range(WIDTH):
            is_alive = (bits(alive) >> index) & 1
            if not is_alive:
                continue
            doublings = min(doubts // _DOUBTS_PER_DOUBLING, 62)
            if half_width > _FINEST * (1 << doublings):
                _write(stack[waiting], _POINT, centres, index)
                stack[waiting, _HALF_WIDTH] = half_width
                waiting += 1
            else:
                doubt_h = max(doubt_h, lane(xyz(centres)[H], index) + radius)
                earliest = _least_time(centres, radius, domain.length, timing.lead)
                doubt_t = min(doubt_t, lane(earliest, index))
                doubts += 1
    return SearchState(Outcome(count, doubt_h, doubt_t), h_low, deadline, doubts, budget)


@inline
def _next_step(steps: np.ndarray, h: float) -> float:
    """Return the first step above a root at this h. Roots below that step no longer matter.

    The result is −∞ if the root reaches no step, and +∞ if it reaches them all.
    """
    if not (len(steps) and h >= steps[0]):
        return -math.inf
    for step in steps:
        if h < step:
            return float(step)
    return math.inf


@inline
def _read(row: np.ndarray, column: int) -> Vectors:
    """Read three columns of a row as (x, y, h), in every lane."""
    return vectors(row[column + X], row[column + Y], row[column + H])


@inline
def _write(row: np.ndarray, column: int, value: Vectors, index: int) -> None:
    """Write the (x, y, h) of one lane into three columns of a row."""
    x, y, h = xyz(value)
    row[column + X] = lane(x, index)
    row[column + Y] = lane(y, index)
    row[column + H] = lane(h, index)


@inline
def _in_range(centres: Vectors, radius: float, h_low: float, h_high: float) -> Mask:
    """Return which cubes overlap the range of h from `h_low` to `h_high`."""
    h = xyz(centres)[H]
    return (h + radius >= h_low) & (h - radius <= h_high)


@inline
def _least_time(centres: Vectors, radius: float, length: float, lead: float) -> Any:
    """Return a lower bound on the time t = (y − x)/2 in each cube, with times running from −`lead`."""
    x, y, _ = xyz(centres)
    t = modulo(y - x + 2 * lead, length) / 2
    return where(t + radius < length / 2, t - radius, 0.0) - lead


@inline
def _newton_is_promising(f: Expansion, step: Vectors, radius: float) -> Mask:
    """Guess in which cubes Newton's method will find a root.

    A wrong guess costs time, but never spoils a proof. Near an ill-conditioned root, the bound on the
    remainder stays too large until the cubes are as small as the rounding errors. So small cubes ignore that
    bound.
    """
    lands_near = largest_component(step) < max(1.2 * radius, 1e-5)
    if radius < 1e-4 or not bits(lands_near):
        return lands_near
    return lands_near & (largest_component(sensitivity(f)) * f.remainder < 4 * radius)


@inline
def _from_nearest_image(points: Vectors, root: np.ndarray, domain: Domain) -> Vectors:
    """Return the offset of each point from the nearest periodic image of a root."""
    dx, dy, dh = xyz(points - _read(root, _POINT))
    period = domain.length / 2 if domain.symmetric else domain.length
    shift = period * floor(dx * (1 / period) + 0.5)
    dy = dy - shift
    dx = dx - shift
    dy = dy - domain.length * floor(dy * (1 / domain.length) + 0.5)
    return vectors(dx, dy, dh)


@inline
def _within(offsets: Vectors, limits: Vectors) -> Mask:
    """Return which offsets are smaller than their limits along all three axes."""
    x, y, h = xyz(limits - abs(offsets))
    return (x > 0) & (y > 0) & (h > 0)


@kernel
def _distant_roots_first(roots: np.ndarray, diagonal: float, side: float, length: float) -> int:
    """Move to the front the roots that cannot touch a starting cube with this y − x, and count them."""
    distant = 0
    for index in range(len(roots)):
        offset = (roots[index, Y] - roots[index, X] - diagonal) % length
        distance = min(offset, length - offset)
        if distance > 1.5 * side + roots[index, REACH + X] + roots[index, REACH + Y]:
            for column in range(roots.shape[1]):
                roots[distant, column], roots[index, column] = roots[index, column], roots[distant, column]
            distant += 1
    return distant


@inline
def _near_known_roots(
    roots: np.ndarray, domain: Domain, centres: Vectors, targets: Vectors, radius: float
) -> tuple[Mask, Mask]:
    """Return which cubes lie within the reach of a known root, and which merely lead to one.

    A cube leads to a root if its target, where Newton's step from its centre lands, is near that root.
    """
    covered = explained = spread(0.0) > 1  # false in every lane
    for index in range(len(roots)):
        offsets = _from_nearest_image(centres, roots[index], domain)
        reach = _read(roots[index], REACH)
        covered |= _within(offsets, reach - radius)
        explained |= _within(offsets + (targets - centres), reach + 0.5 * radius)
    return covered, explained


@inline
def _add_root(roots: np.ndarray, count: int, domain: Domain, lead: float, root: Root) -> bool:
    """Write a root in row `count`, unless it may be one that is already listed. Return whether it was new.

    If a new root is wrongly skipped, no known root covers its cube, so the search ends in doubt about it.
    """
    for index in range(count):
        offset = _from_nearest_image(root.point, roots[index], domain)
        if bits(_within(offset, root.error + _read(roots[index], ERROR) + 1e-14)):
            return False
    _write(roots[count], _POINT, root.point, 0)
    _write(roots[count], ERROR, root.error, 0)
    _write(roots[count], REACH, root.reach, 0)
    roots[count, T], roots[count, T_ERROR] = _time_of(roots[count], domain.length, lead)
    return True
