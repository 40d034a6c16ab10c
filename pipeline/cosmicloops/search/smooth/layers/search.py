"""The search behind a verdict: sift each layer of h, and subdivide only the cubes that are left.

The search begins at the greatest h, so that the first root decides the most cutoffs. Lower layers need
smaller squares. So once a layer is *crowded*, with too many cubes left, the rest of the domain is tiled
again at half the size.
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

# These numbers were found by timing. They affect only the speed, and no proof.
_FIRST_BLOCKS = 2.0  # The first tiling has _FIRST_BLOCKS × √(Σ nαₙ) blocks along a whole period.
# If a layer leaves more than _CROWD + _CROWD_PER_BLOCK × blocks cubes, it is cheaper to tile again than to
# subdivide them.
_CROWD = 24
_CROWD_PER_BLOCK = 3
# No tiling is more than this many times as fine as the first, because a curve of roots crowds every tiling.
_MOST_REFINED = 8
# The budget is counted in calls of `expand`. A loop that needs more is nearly degenerate, and the `search` of
# subdivision.py finishes such a loop sooner.
_LEAST_BUDGET = 5000
_BUDGET_PER_CUBE = 10


class LayerWorkspace(NamedTuple):
    """The arrays of this search, which are reused for one loop after another."""

    work: Workspace
    tables: Tables
    left: np.ndarray  # the cubes that the sieve has not proved empty
    most_blocks: int


@allocating
def new_room(terms: int) -> LayerWorkspace:
    """Return a workspace for loops whose series have this many terms."""
    blocks = min(8 + 4 * terms, 32 + terms // 3)
    left = np.empty((_CROWD + (_CROWD_PER_BLOCK + 2 * WIDTH * WIDTH) * blocks, 2), np.int64)
    return LayerWorkspace(new_workspace(), new_tables(blocks), left, blocks)


@inline
def search_layers(
    equation: TrimmedEquation, domain: Domain, steps: np.ndarray, room: LayerWorkspace
) -> Outcome:
    """Search the whole of a smooth loop, one layer at a time.

    The arguments and the outcome are like those of `search` in subdivision.py, but this search stops at the
    first doubt.
    """
    series = equation.series
    blocks = math.ceil(_FIRST_BLOCKS * math.sqrt(series.moments[1]) / series.step)
    blocks = max(1, min(blocks, room.most_blocks))
    most_blocks = min(_MOST_REFINED * blocks, room.most_blocks)
    progress = begin(domain, _LEAST_BUDGET, _BUDGET_PER_CUBE)
    top = domain.h_high
    while top >= progress.h_low:
        tiling = tile(series, blocks, progress.h_low, top)
        blocks *= 2
        may_refine = blocks <= most_blocks
        progress, top = _descend(equation, domain, steps, room, tiling, may_refine, progress)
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
    """Search the layers of one tiling from the top down. If `may_refine`, stop at the first crowded layer.

    Return the state of the search, and the h below which the domain has still to be searched. That h is −∞ if
    nothing is left to do.
    """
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
    """End the search, and mark everything below this h as in doubt."""
    outcome = Outcome(progress.outcome.found, h, 0.0)
    return SearchState(outcome, math.inf, progress.deadline, progress.doubts, progress.budget)
