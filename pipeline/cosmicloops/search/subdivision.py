"""The subdivision search that crossings, cusps and fragments share.

It splits cubes in (x, y, h) until each is proved empty, or lies in a box that is proved to hold one
known root. What is left when the cubes are too small, or the budget is spent, is reported as doubt.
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

# The columns of a table of roots: the point, its error and its reach, then its time and the error of that.
X = 0
Y = 1
H = 2
ERROR = 3
REACH = 6
T = 9
T_ERROR = 10

_LEAST_BUDGET = 3_000_000  # expansions for one search: about half a second at N = 41
_BUDGET_PER_CUBE = 500  # for each starting cube, if that is more
_SETTLE_COST = 20  # expansions charged for one run of Newton's method
_FINEST = 1e-10  # half-width below which rounding hides what a split would show
_DOUBTS_PER_DOUBLING = 16  # of the finest half-width, so that a curve of roots cannot use up the budget
OVERLAP = 1e-13  # added to each half-width, to cover the rounding of the centres
_MAX_ROOTS = 32768
_MAX_STACK = WIDTH * 48  # each level of splitting leaves at most WIDTH cubes waiting


class Domain(NamedTuple):
    """x and y have period `length`. With `symmetric`, roots repeat when both move by half of it."""

    length: float
    symmetric: bool
    h_low: float
    h_high: float
    cells: int  # starting cubes along half the length


class Timing(NamedTuple):
    """Times run from −`lead`. Roots more than `window` after the earliest that counts may be skipped."""

    lead: float
    window: float


ALL_TIMES = Timing(0.0, math.inf)


class Workspace(NamedTuple):
    stack: np.ndarray
    roots: np.ndarray


class Outcome(NamedTuple):
    """How many rows of roots were filled, and the greatest h and least t at which one may be missing."""

    found: int
    doubt_h: float
    doubt_t: float


class SearchState(NamedTuple):
    """What a search carries from one starting cube to the next."""

    outcome: Outcome
    h_low: float  # infinite once the search is over
    deadline: float
    doubts: int
    budget: int


@allocating
def new_workspace() -> Workspace:
    return Workspace(np.empty((_MAX_STACK, 4)), np.empty((_MAX_ROOTS, T_ERROR + 1)))


@inline
def _time_of(root: np.ndarray, length: float, lead: float) -> tuple[float, float]:
    """When in the period a root occurs, and the error of that. A time within error of 0 is 0."""
    t = (root[Y] - root[X]) % length / 2
    error = (root[ERROR + X] + root[ERROR + Y]) / 2 + 1e-14
    if not error < t < length / 2 - error:
        return 0.0, 2 * error
    return (t if t < length / 2 - lead else t - length / 2), error


@inline
def _starting_cubes(domain: Domain) -> tuple[float, int, int, int]:
    """Their side, and how many there are along y − x, h and x."""
    cells = max(1, domain.cells)
    side = domain.length / (2 * cells)
    layers = max(1, math.ceil((domain.h_high - domain.h_low) / side))
    return side, 2 * cells, layers, cells if domain.symmetric else 2 * cells


@inline
def begin(domain: Domain, least_budget: int, budget_per_cube: int) -> SearchState:
    _, diagonals, layers, columns = _starting_cubes(domain)
    budget = max(least_budget, budget_per_cube * diagonals * layers * columns)
    return SearchState(Outcome(0, -math.inf, math.inf), domain.h_low, math.inf, 0, budget)


@inline
def is_over(progress: SearchState) -> bool:
    return progress.h_low == math.inf


@kernel
def search(equation: Any, domain: Domain, steps: np.ndarray, timing: Timing, work: Workspace) -> Outcome:
    """Find the roots in a domain, each once. A few found just outside it are listed too.

    Two options skip roots that cannot matter. With ascending `steps`, a root raises the lower limit
    of h to the next step above it, or ends the search. With a finite window, it rules out later times.
    """
    side, diagonals, layers, columns = _starting_cubes(domain)
    progress = begin(domain, _LEAST_BUDGET, _BUDGET_PER_CUBE)
    for diagonal in range(diagonals):  # in order of time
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
    (count, doubt_h, doubt_t), h_low, deadline, doubts, budget = progress
    stack[0, X], stack[0, Y], stack[0, H], stack[0, 3] = cube
    waiting = 1
    while waiting:
        waiting -= 1
        half_width = stack[waiting, 3] / 2
        centres = _read(stack[waiting], 0) + corners() * half_width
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
            doubt_t = 0.0 - timing.lead
            break
        f = expand(equation, centres, radius)
        alive &= ~holds_no_root(f, radius)
        if not bits(alive):
            continue

        step = newton_step(f)
        covered, explained = _near_known_roots(roots[distant:count], domain, centres, centres + step, radius)
        alive &= ~covered
        promising = alive & ~explained & _newton_is_promising(f, step, radius)
        if len(steps) and radius > 1e-4:  # a root below every step settles nothing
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

        for index in range(WIDTH):
            if not bits(alive) >> index & 1:
                continue
            if half_width > _FINEST * (1 << min(doubts // _DOUBTS_PER_DOUBLING, 62)):
                _write(stack[waiting], 0, centres, index)
                stack[waiting, 3] = half_width
                waiting += 1
            else:
                doubt_h = max(doubt_h, lane(xyz(centres)[H], index) + radius)
                doubt_t = min(doubt_t, lane(_least_time(centres, radius, domain.length, timing.lead), index))
                doubts += 1
    return SearchState(Outcome(count, doubt_h, doubt_t), h_low, deadline, doubts, budget)


@inline
def _next_step(steps: np.ndarray, h: float) -> float:
    """Below what h no root matters, given one at this h."""
    if not (len(steps) and h >= steps[0]):
        return -math.inf
    for step in steps:
        if h < step:
            return float(step)
    return math.inf


@inline
def _read(row: np.ndarray, column: int) -> Vectors:
    return vectors(row[column + X], row[column + Y], row[column + H])


@inline
def _write(row: np.ndarray, column: int, value: Vectors, index: int) -> None:
    x, y, h = xyz(value)
    row[column + X], row[column + Y], row[column + H] = lane(x, index), lane(y, index), lane(h, index)


@inline
def _in_range(centres: Vectors, radius: float, h_low: float, h_high: float) -> Mask:
    h = xyz(centres)[H]
    return (h + radius >= h_low) & (h - radius <= h_high)


@inline
def _least_time(centres: Vectors, radius: float, length: float, lead: float) -> Any:
    x, y, _ = xyz(centres)
    t = modulo(y - x + 2 * lead, length) / 2
    return where(t + radius < length / 2, t - radius, 0.0) - lead


@inline
def _newton_is_promising(f: Expansion, step: Vectors, radius: float) -> Mask:
    """A guess, which costs time if wrong and never a proof.

    Near an ill-conditioned root the remainder bound stays pessimistic down to rounding, so small
    cubes do not wait for it.
    """
    lands_near = largest_component(step) < max(1.2 * radius, 1e-5)
    if radius < 1e-4 or not bits(lands_near):
        return lands_near
    return lands_near & (largest_component(sensitivity(f)) * f.remainder < 4 * radius)


@inline
def _from_nearest_image(points: Vectors, root: np.ndarray, domain: Domain) -> Vectors:
    dx, dy, dh = xyz(points - _read(root, 0))
    period = domain.length / 2 if domain.symmetric else domain.length
    shift = period * floor(dx * (1 / period) + 0.5)
    dy = dy - shift
    return vectors(dx - shift, dy - domain.length * floor(dy * (1 / domain.length) + 0.5), dh)


@inline
def _within(offsets: Vectors, limits: Vectors) -> Mask:
    x, y, h = xyz(limits - abs(offsets))
    return (x > 0) & (y > 0) & (h > 0)


@kernel
def _distant_roots_first(roots: np.ndarray, diagonal: float, side: float, length: float) -> int:
    """Move to the front the roots that cannot touch a starting cube with this y − x, and count them."""
    distant = 0
    for index in range(len(roots)):
        offset = (roots[index, Y] - roots[index, X] - diagonal) % length
        if min(offset, length - offset) > 1.5 * side + roots[index, REACH + X] + roots[index, REACH + Y]:
            for column in range(roots.shape[1]):
                roots[distant, column], roots[index, column] = roots[index, column], roots[distant, column]
            distant += 1
    return distant


@inline
def _near_known_roots(
    roots: np.ndarray, domain: Domain, centres: Vectors, targets: Vectors, radius: float
) -> tuple[Mask, Mask]:
    """Which cubes lie within the reach of a known root, and which Newton steps merely point at one."""
    covered = explained = spread(0.0) > 1
    for index in range(len(roots)):
        offsets = _from_nearest_image(centres, roots[index], domain)
        reach = _read(roots[index], REACH)
        covered |= _within(offsets, reach - radius)
        explained |= _within(offsets + (targets - centres), reach + 0.5 * radius)
    return covered, explained


@inline
def _add_root(roots: np.ndarray, count: int, domain: Domain, lead: float, root: Root) -> bool:
    """Write a root in row `count`, unless it may be one that is listed.

    A new root that is wrongly passed over is never covered, so the search ends in doubt about it.
    """
    for index in range(count):
        offset = _from_nearest_image(root.point, roots[index], domain)
        if bits(_within(offset, root.error + _read(roots[index], ERROR) + 1e-14)):
            return False
    _write(roots[count], 0, root.point, 0)
    _write(roots[count], ERROR, root.error, 0)
    _write(roots[count], REACH, root.reach, 0)
    roots[count, T], roots[count, T_ERROR] = _time_of(roots[count], domain.length, lead)
    return True


class Roots(NamedTuple):
    """Rows with the columns above, and the greatest h and least t at which one may be missing."""

    table: np.ndarray
    doubt_h: float
    doubt_t: float
