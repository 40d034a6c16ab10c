"""The subdivision search, which finds the crossings and cusps of smooth loops and the crossings of daughters.

The unknowns are (x, y, h). Two points of the string that cross lie at x ± h along the half a, and at y ± h
along the half b, so h is half their separation. The crossing happens at the time t = (y − x)/2.

The search splits cubes in (x, y, h) until each cube either is proved empty, or lies in a box that is proved
to hold one known root and no other. A cube is split into eight, and the eight parts are tested together in
the eight SIMD lanes (see compiled/lanes.py). Any region that is still unresolved when the cubes become too
small, or when the work budget runs out, is reported as *doubt*: a root may have been missed there.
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
    refine_and_enclose,
    sensitivity,
)

# The columns of a table of roots. The root's position, its ERROR and its REACH take three columns each, for
# x, y and h. The reach is the half-width of a box
# about the root that is proved to hold no other root. The last two columns are the root's time and the error
# of that time.
X = 0
Y = 1
H = 2
ERROR = 3
REACH = 6
T = 9
T_ERROR = 10
X_ERROR = ERROR + X
Y_ERROR = ERROR + Y
H_ERROR = ERROR + H
TABLE_COLUMNS = T_ERROR + 1

# Each row of the stack is a cube: the x, y and h of its centre, and then its half-width. _POINT is the column
# at which (x, y, h) begins, both in the stack and in a table of roots.
_POINT = 0
_HALF_WIDTH = 3

# The work of a search is counted in calls of `expand`. The budget is _BUDGET_PER_CUBE calls for each starting
# cube, but no less than _MIN_BUDGET in total, which takes about half a second at N = 41.
_MIN_BUDGET = 3_000_000
_BUDGET_PER_CUBE = 500
_NEWTON_COST = 20  # One run of Newton's method counts as this many calls.
# A cube of this half-width is not split, because rounding would hide whatever the split could show.
_MIN_HALF_WIDTH = 1e-10
# The smallest half-width doubles each time this many cubes have been left in doubt, so that a continuous
# curve of roots cannot use up the budget.
_DOUBTS_PER_DOUBLING = 16
OVERLAP = 1e-13  # This is added to each half-width, to cover the rounding of the centres.
# In cubes of about this half-width or less, Newton's method is tried on looser conditions than in large ones.
_SMALL_RADIUS = 1e-4
_MAX_ROOTS = 32768
# The stack has room for 48 levels of splitting, each of which leaves at most WIDTH cubes waiting.
_MAX_STACK = WIDTH * 48


class Domain(NamedTuple):
    """The region of (x, y, h) to search.

    Both x and y are periodic, with the period `length`. If the domain is `symmetric`, shifting both of them
    by half the length turns each root into another root, so only half the range of x is searched.
    """

    length: float
    symmetric: bool
    h_low: float
    h_high: float
    cubes_per_half_length: int  # This sets the size of the starting cubes.


class Timing(NamedTuple):
    """The times at which roots are wanted.

    Times run over one period of the loop, which is half its length, starting at −`lead`.

    Once a root is proved to have h ≥ `Domain.h_low`, any root that comes more than `window` later may be
    skipped.
    """

    lead: float
    window: float


ALL_TIMES = Timing(lead=0.0, window=math.inf)


class Workspace(NamedTuple):
    """The arrays that a search works in: a stack of cubes still to be searched, and a table of roots."""

    stack: np.ndarray
    roots: np.ndarray


class Outcome(NamedTuple):
    """The number of roots found, and the greatest h and least t at which a root may have been missed.

    If it is proved that no root was missed, `doubt_h` is −∞ and `doubt_t` is +∞.
    """

    root_count: int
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
    h_low: float  # Roots with a smaller h are not wanted. This is infinite once the search is over.
    deadline: float  # Roots after this time are not wanted.
    doubts: int  # the number of cubes left in doubt
    budget: int  # the number of calls of `expand` that remain


@allocating
def new_workspace() -> Workspace:
    # _HALF_WIDTH and T_ERROR are the last columns of their arrays.
    stack = np.empty((_MAX_STACK, _HALF_WIDTH + 1))
    roots = np.empty((_MAX_ROOTS, TABLE_COLUMNS))
    return Workspace(stack, roots)


@inline
def _time_of(root: np.ndarray, length: float, lead: float) -> tuple[float, float]:
    """Return the time of a root, reduced to the period that starts at −`lead`, and the error of that time.

    A time that equals a multiple of the period to within its error is returned as 0, with the error doubled.
    """
    t = ((root[Y] - root[X]) % length) / 2  # This lies in the first period, from 0 to length/2.
    error = (root[X_ERROR] + root[Y_ERROR]) / 2 + 1e-14  # The last term allows for rounding.
    if not error < t < length / 2 - error:
        return 0.0, 2 * error
    if t < length / 2 - lead:
        return t, error
    return t - length / 2, error


@inline
def _starting_cubes(domain: Domain) -> tuple[float, int, int, int]:
    """Return the side length of the starting cubes, and their numbers of diagonals, layers and columns.

    The cubes of a *diagonal* share their y − x, those of a *layer* their h, and those of a *column* their x.
    """
    per_half_length = max(1, domain.cubes_per_half_length)
    side = domain.length / (2 * per_half_length)
    layers = max(1, math.ceil((domain.h_high - domain.h_low) / side))
    diagonals = 2 * per_half_length
    columns = per_half_length if domain.symmetric else 2 * per_half_length
    return side, diagonals, layers, columns


@inline
def initial_state(domain: Domain, min_budget: int, budget_per_cube: int) -> SearchState:
    """Return the state of a search that has not yet looked at any cube."""
    _, diagonals, layers, columns = _starting_cubes(domain)
    budget = max(min_budget, budget_per_cube * diagonals * layers * columns)
    nothing_found = Outcome(0, -math.inf, math.inf)  # no roots, and no doubt
    deadline = math.inf
    doubts = 0
    return SearchState(nothing_found, domain.h_low, deadline, doubts, budget)


@inline
def is_over(progress: SearchState) -> bool:
    return progress.h_low == math.inf


@kernel
def search(equation: Any, domain: Domain, h_cutoffs: np.ndarray, timing: Timing, work: Workspace) -> Outcome:
    """Find the roots in a domain, and list each once in `work.roots`.

    Any roots that happen to be found just outside the domain are listed too.

    Two options let the search skip roots that cannot affect the caller's answer:

    - `h_cutoffs` holds the cutoffs as ascending values of h, or is empty. A root decides every cutoff at or
      below its own h, so the lower limit of h is then raised to the next cutoff. A root that reaches the last
      cutoff ends the search.
    - If `timing.window` is finite, times more than `timing.window` after a proved root are not searched.
    """
    side, diagonals, layers, columns = _starting_cubes(domain)
    progress = initial_state(domain, _MIN_BUDGET, _BUDGET_PER_CUBE)
    for diagonal in range(diagonals):  # The diagonals are in order of time, because t = (y − x)/2.
        known_roots = work.roots[: progress.outcome.root_count]
        distant_count = _move_distant_roots_first(known_roots, diagonal * side, side, domain.length)
        for cube_index in range(layers * columns):
            layer, column = divmod(cube_index, columns)
            x = (column + 0.5) * side
            h = domain.h_low + (layer + 0.5) * side
            cube = x, x + diagonal * side, h, side / 2
            progress = search_cube(equation, domain, h_cutoffs, timing, work, cube, distant_count, progress)
            if is_over(progress):
                return progress.outcome
    return progress.outcome


@inline
def search_cube(
    equation: Any,
    domain: Domain,
    h_cutoffs: np.ndarray,
    timing: Timing,
    work: Workspace,
    cube: tuple[float, float, float, float],
    distant_count: int,
    progress: SearchState,
) -> SearchState:
    """Search one cube, given as (x, y, h, half-width), and return the updated state of the search.

    The first `distant_count` rows of `work.roots` must be too far away to overlap the cube, and are not
    compared with it. The other arguments are the same as for `search`.
    """
    stack, roots = work
    outcome, h_low, deadline, doubts, budget = progress
    root_count, doubt_h, doubt_t = outcome
    stack[0, X], stack[0, Y], stack[0, H], stack[0, _HALF_WIDTH] = cube
    waiting = 1
    while waiting:
        # Split the top cube into eight, one in each lane, and drop any that lie outside the wanted ranges of
        # h and t. `alive` marks the cubes that may still hold a root.
        waiting -= 1
        half_width = stack[waiting, _HALF_WIDTH] / 2
        centres = _read(stack[waiting], _POINT) + corners() * half_width
        radius = half_width + OVERLAP  # The proofs cover this slightly larger half-width.
        alive = _in_range(centres, radius, h_low, domain.h_high)
        if deadline < math.inf:
            alive &= _earliest_time(centres, radius, domain.length, timing.lead) <= deadline
        if not bits(alive):
            continue
        budget -= 1
        if budget < 0 or root_count == _MAX_ROOTS:
            # Give up, and report the whole domain as in doubt.
            h_low = math.inf
            doubt_h = math.inf
            doubt_t = 0.0 - timing.lead  # A plain minus sign would turn a lead of 0 into −0.0.
            break
        f = expand(equation, centres, radius)
        alive &= ~holds_no_root(f, radius)
        if not bits(alive):
            continue

        # Drop the cubes that lie within the reach of a known root, and try to prove one new root.
        step = newton_step(f)
        covered, leads_to_known = _near_known_roots(
            roots[distant_count:root_count], domain, centres, centres + step, radius
        )
        alive &= ~covered
        promising = alive & ~leads_to_known & _newton_is_promising(f, step, radius)
        # A root below every undecided cutoff would decide nothing, so it is not sought from a large cube. A
        # small cube may be so near such a root that only the root's reach can clear it.
        if len(h_cutoffs) and radius > _SMALL_RADIUS:
            promising &= xyz(centres + step)[H] > h_low
        if bits(promising):
            budget -= _NEWTON_COST
            step_sizes = where(promising, largest_component(step), math.inf)
            best = lowest_lane(step_sizes)
            proved, root = refine_and_enclose(equation, one_lane(centres + step, best))
            if proved and _add_root(roots, root_count, domain, timing.lead, root):
                new_root = roots[root_count]
                root_count += 1
                # This is a lower bound on the root's h, measured the shorter way round the loop.
                least_h = min(new_root[H], domain.length / 2 - new_root[H]) - new_root[H_ERROR]
                h_low = max(h_low, _next_cutoff(h_cutoffs, least_h))
                if h_low == math.inf:  # The root has decided every cutoff.
                    break
                if least_h >= h_low:
                    deadline = min(deadline, new_root[T] + new_root[T_ERROR] + timing.window)

        # Push the remaining cubes onto the stack. Record any that are too small to split as being in doubt.
        for index in range(WIDTH):
            is_alive = (bits(alive) >> index) & 1
            if not is_alive:
                continue
            doublings = min(doubts // _DOUBTS_PER_DOUBLING, 62)  # A longer shift would overflow an int64.
            if half_width > _MIN_HALF_WIDTH * (1 << doublings):
                _write(stack[waiting], _POINT, centres, index)
                stack[waiting, _HALF_WIDTH] = half_width
                waiting += 1
            else:
                doubt_h = max(doubt_h, lane(xyz(centres)[H], index) + radius)
                earliest = _earliest_time(centres, radius, domain.length, timing.lead)
                doubt_t = min(doubt_t, lane(earliest, index))
                doubts += 1
    return SearchState(Outcome(root_count, doubt_h, doubt_t), h_low, deadline, doubts, budget)


@inline
def _next_cutoff(h_cutoffs: np.ndarray, h: float) -> float:
    """Return the first cutoff above a root at this h. Roots below that cutoff no longer matter.

    The result is −∞ if h is below every cutoff, and +∞ if h is at or above every cutoff.
    """
    if not (len(h_cutoffs) and h >= h_cutoffs[0]):
        return -math.inf
    for cutoff in h_cutoffs:
        if h < cutoff:
            return float(cutoff)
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
def _earliest_time(centres: Vectors, radius: float, length: float, lead: float) -> Any:
    """Return a lower bound on the time t = (y − x)/2 in each cube, with times running from −`lead`."""
    x, y, _ = xyz(centres)
    t = modulo(y - x + 2 * lead, length) / 2
    # A cube that reaches the end of the period wraps round, and so includes the earliest time of all.
    return where(t + radius < length / 2, t - radius, 0.0) - lead


@inline
def _newton_is_promising(f: Expansion, step: Vectors, radius: float) -> Mask:
    """Guess in which cubes Newton's method will converge to a root.

    Newton's step must be short, and the bound on the Taylor remainder must be small. Near an ill-conditioned
    root, that bound stays too large until the cubes are as small as the rounding errors, so the second
    condition is waived for small cubes. A wrong guess costs time, but never invalidates a proof.
    """
    lands_near = largest_component(step) < max(1.2 * radius, 1e-5)
    if radius < _SMALL_RADIUS or not bits(lands_near):
        return lands_near
    possible_shift = largest_component(sensitivity(f)) * f.remainder  # how far the remainder may move a root
    return lands_near & (possible_shift < 4 * radius)


@inline
def _from_nearest_image(points: Vectors, root: np.ndarray, domain: Domain) -> Vectors:
    """Return the offset of each point from the nearest periodic image of a root."""
    dx, dy, dh = xyz(points - _read(root, _POINT))
    period = domain.length / 2 if domain.symmetric else domain.length
    # Shift x and y together by the whole number of periods that is nearest to dx. Then wrap y by itself.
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
def _move_distant_roots_first(roots: np.ndarray, y_minus_x: float, side: float, length: float) -> int:
    """Move to the front the roots whose reach cannot overlap any starting cube on one diagonal.

    `y_minus_x` is the value of y − x at the centres of those cubes. Return the number of roots moved.
    """
    moved = 0
    for index in range(len(roots)):
        offset = (roots[index, Y] - roots[index, X] - y_minus_x) % length
        distance = min(offset, length - offset)
        # Within a cube, y − x is at most one side from its central value. The extra half side is a margin.
        if distance > 1.5 * side + roots[index, REACH + X] + roots[index, REACH + Y]:
            for column in range(roots.shape[1]):
                roots[moved, column], roots[index, column] = roots[index, column], roots[moved, column]
            moved += 1
    return moved


@inline
def _near_known_roots(
    roots: np.ndarray, domain: Domain, centres: Vectors, targets: Vectors, radius: float
) -> tuple[Mask, Mask]:
    """Return which cubes lie within the reach of a known root, and which cubes lead to a known root.

    `targets` holds the points at which Newton's steps from the `centres` land. A cube leads to a root if its
    target is near that root, in which case Newton's method would only find the same root again.
    """
    covered = leads_to_known = spread(0.0) > 1  # false in every lane
    for index in range(len(roots)):
        offsets = _from_nearest_image(centres, roots[index], domain)
        reach = _read(roots[index], REACH)
        covered |= _within(offsets, reach - radius)
        leads_to_known |= _within(offsets + (targets - centres), reach + 0.5 * radius)
    return covered, leads_to_known


@inline
def _add_root(roots: np.ndarray, count: int, domain: Domain, lead: float, root: Root) -> bool:
    """Write a root in row `count`, unless it may duplicate a listed root. Return whether it was written.

    It is safe to mistake a new root for a duplicate: no known root then covers the new root's cube, so that
    cube is eventually reported as in doubt.
    """
    for index in range(count):
        offset = _from_nearest_image(root.point, roots[index], domain)
        combined_error = root.error + _read(roots[index], ERROR) + 1e-14  # The last term allows for rounding.
        if bits(_within(offset, combined_error)):
            return False
    # Every lane holds the same root, so lane 0 is written.
    _write(roots[count], _POINT, root.point, 0)
    _write(roots[count], ERROR, root.error, 0)
    _write(roots[count], REACH, root.reach, 0)
    roots[count, T], roots[count, T_ERROR] = _time_of(roots[count], domain.length, lead)
    return True
