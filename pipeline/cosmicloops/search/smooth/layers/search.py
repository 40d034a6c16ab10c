"""The search behind a verdict: sift each layer of h, and subdivide only the cubes that are left.

It goes from the top down, so the first root settles the most cutoffs. Lower layers need smaller squares,
and where too many cubes are left the rest of the domain is tiled again.
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, inline
from cosmicloops.compiled.lanes import WIDTH
from cosmicloops.search.smooth.layers.sieve import sift
from cosmicloops.search.smooth.layers.tiles import (
    Tables,
    Tiling,
    expand_layer,
    height,
    new_tables,
    tabulate,
    tile,
)
from cosmicloops.search.smooth.trimmed_equation import TrimmedEquation
from cosmicloops.search.subdivision import (
    ALL_TIMES,
    Domain,
    Outcome,
    SearchState,
    Workspace,
    begin,
    is_over,
    new_workspace,
    search_cube,
)

# Found by timing. They affect speed, and no proof.
_FIRST_BLOCKS = 2.0  # along a whole period, times √(Σ nαₙ)
# With more cubes left in a layer than these, it is cheaper to tile again than to subdivide them.
_CROWD = 24
_CROWD_PER_BLOCK = 3
_MOST_REFINED = 8  # times the first tiling: a curve of roots is crowded in any
# Expansions. A loop that needs more is nearly degenerate, and `search` passes through those sooner.
_LEAST_BUDGET = 5000
_BUDGET_PER_CUBE = 10


class LayerWorkspace(NamedTuple):
    """The arrays that one loop after another is searched in."""

    work: Workspace
    tables: Tables
    left: np.ndarray
    most_blocks: int


@allocating
def new_room(terms: int) -> LayerWorkspace:
    blocks = min(8 + 4 * terms, 32 + terms // 3)
    left = np.empty((_CROWD + (_CROWD_PER_BLOCK + 2 * WIDTH * WIDTH) * blocks, 2), np.int64)
    return LayerWorkspace(new_workspace(), new_tables(blocks), left, blocks)


@inline
def search_layers(
    equation: TrimmedEquation, domain: Domain, steps: np.ndarray, room: LayerWorkspace
) -> Outcome:
    """As `search` with these `steps`, for the whole of a smooth loop, but it stops at the first doubt."""
    series = equation.series
    blocks = math.ceil(_FIRST_BLOCKS * math.sqrt(series.moments[1]) / series.step)
    blocks = max(1, min(blocks, room.most_blocks))
    most_blocks = min(_MOST_REFINED * blocks, room.most_blocks)
    progress = begin(domain, _LEAST_BUDGET, _BUDGET_PER_CUBE)
    top = domain.h_high
    while top >= progress.h_low:
        tiling = tile(series, blocks, progress.h_low, top)
        blocks *= 2
        progress, top = _descend(equation, domain, steps, room, tiling, blocks <= most_blocks, progress)
    return progress.outcome


@inline
def _descend(
    equation: TrimmedEquation,
    domain: Domain,
    steps: np.ndarray,
    room: LayerWorkspace,
    tiling: Tiling,
    may_refine: bool,
    progress: SearchState,
) -> tuple[SearchState, float]:
    """Search down to the first crowded layer. Also returns the h below which that leaves the domain open."""
    work, tables, left, _ = room
    side = tiling.side
    tabulate(equation.series, tiling, tables)
    for layer in range(tiling.layers - 1, -1, -1):
        h = height(tiling, layer)
        if h + side < progress.h_low:
            break
        slack = expand_layer(equation, tiling, layer, tables)
        count = 0
        for block in range(tiling.blocks):
            count += sift(equation.series, tiling, tables.patches, slack, block, left[count:])
            is_crowded = count > _CROWD + _CROWD_PER_BLOCK * tiling.blocks
            if is_crowded and may_refine:
                return progress, h + side / 2
            if is_crowded or block == tiling.blocks - 1:
                for index in range(count):
                    cube = left[index, 0] * side, left[index, 1] * side, h, side / 2
                    progress = search_cube(equation, domain, steps, ALL_TIMES, work, cube, 0, progress)
                    if progress.outcome.doubt_h > -math.inf:
                        return _in_doubt_below(h + side, progress), -math.inf
                    if is_over(progress):
                        return progress, -math.inf
                count = 0
    return progress, -math.inf


@inline
def _in_doubt_below(h: float, progress: SearchState) -> SearchState:
    outcome = Outcome(progress.outcome.found, h, 0.0)
    return SearchState(outcome, math.inf, progress.deadline, progress.doubts, progress.budget)
