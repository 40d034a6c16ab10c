"""The search that proves a verdict by covering the domain (x, y, h) of the crossing equation with cubes.

A *layer* is all the cubes with the same h, which is half the separation. The *sieve* (sieve.py) cheaply
proves that most cubes of a layer are empty, and only the remaining cubes are subdivided. Along x and y the
cubes are grouped into *blocks* of eight, with one cube in each SIMD lane. A *tiling* (tiles.py) is a grid of
cubes of one size.

The search begins at the greatest h, because a root there decides the most cutoffs. Lower layers need smaller
cubes. When a layer is *crowded*, meaning that the sieve leaves too many cubes, the rest of the domain is
tiled again with cubes of half the size.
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
    initial_state,
    is_over,
    new_workspace,
    search_cube,
)

# These numbers were tuned for speed, and do not affect the validity of any proof. Here αₙ is the amplitude of
# harmonic n.
_FIRST_BLOCKS = 2.0  # The first tiling has _FIRST_BLOCKS × √(Σ nαₙ) blocks along a whole period.
# A layer is crowded if more than _CROWDED_BASE + _CROWDED_PER_BLOCK × blocks of its cubes survive the sieve.
# Tiling again is then cheaper than subdividing them.
_CROWDED_BASE = 24
_CROWDED_PER_BLOCK = 3
# A tiling is at most this many times as fine as the first. A limit is needed because a continuous curve of
# roots leaves some layers crowded however fine the tiling is.
_MAX_REFINEMENT = 8
# The work budget is counted in calls of `expand`, as in search/subdivision.py, but is far smaller here. A
# loop that exceeds it is nearly degenerate, and that file's `search` handles such loops faster.
_MIN_BUDGET = 5000
_BUDGET_PER_CUBE = 10


class LayerWorkspace(NamedTuple):
    """The arrays of this search, which are reused for one loop after another."""

    work: Workspace
    tables: Tables
    survivors: np.ndarray  # the indices along x and y of each cube that the sieve has not proved empty
    max_blocks: int  # the most blocks along x that the arrays have room for


@allocating
def new_layer_workspace(terms: int) -> LayerWorkspace:
    """Return a workspace for loops whose series have this many terms."""
    max_blocks = min(8 + 4 * terms, 32 + terms // 3)  # Longer series may need finer tilings.
    # There must be room for a layer that is almost crowded, and for one more call of `sift`. For each block
    # along x, that call tests WIDTH × WIDTH cubes, or twice as many for an odd loop.
    max_survivors = _CROWDED_BASE + (_CROWDED_PER_BLOCK + 2 * WIDTH * WIDTH) * max_blocks
    survivors = np.empty((max_survivors, 2), np.int64)
    return LayerWorkspace(new_workspace(), new_tables(max_blocks), survivors, max_blocks)


@inline
def search_layers(
    equation: TrimmedEquation, domain: Domain, h_cutoffs: np.ndarray, layer_work: LayerWorkspace
) -> Outcome:
    """Search the whole domain of a smooth loop, one layer at a time.

    The arguments and the outcome are like those of `search` in search/subdivision.py, but this search stops
    at the first cube that it cannot resolve, and reports everything from that layer down as in doubt.
    """
    series = equation.series
    # An odd loop, whose `series.step` is 2, is tiled over only half of a period.
    blocks = math.ceil(_FIRST_BLOCKS * math.sqrt(series.moments[1]) / series.step)
    blocks = max(1, min(blocks, layer_work.max_blocks))
    max_blocks = min(_MAX_REFINEMENT * blocks, layer_work.max_blocks)
    progress = initial_state(domain, _MIN_BUDGET, _BUDGET_PER_CUBE)
    top = domain.h_high  # Everything above this h has been searched.
    while top >= progress.h_low:
        tiling = tile(series, blocks, progress.h_low, top)
        blocks *= 2
        may_refine = blocks <= max_blocks
        progress, top = _descend(equation, domain, h_cutoffs, layer_work, tiling, may_refine, progress)
    return progress.outcome


@inline
def _descend(
    equation: TrimmedEquation,
    domain: Domain,
    h_cutoffs: np.ndarray,
    layer_work: LayerWorkspace,
    tiling: Tiling,
    may_refine: bool,
    progress: SearchState,
) -> tuple[SearchState, float]:
    """Search the layers of one tiling from the top down. If `may_refine`, stop at the first crowded layer.

    Return the state of the search, and the h below which the domain still has to be searched. That h is −∞ if
    the search is finished.
    """
    work, tables, survivors, _ = layer_work
    side = tiling.side
    tabulate(equation.series, tiling, tables)
    for layer in range(tiling.layers - 1, -1, -1):
        h = height(tiling, layer)
        if h + side < progress.h_low:
            break
        slack = expand_layer(equation, tiling, layer, tables)
        count = 0
        for block in range(tiling.blocks):
            count += sift(equation.series, tiling, tables.patches, slack, block, survivors[count:])
            is_crowded = count > _CROWDED_BASE + _CROWDED_PER_BLOCK * tiling.blocks
            if is_crowded and may_refine:
                top_of_layer = h + side / 2
                return progress, top_of_layer
            # Subdivide the survivors at the end of the layer, or sooner if their array might overflow.
            if is_crowded or block == tiling.blocks - 1:
                for index in range(count):
                    x = survivors[index, 0] * side
                    y = survivors[index, 1] * side
                    cube = x, y, h, side / 2
                    distant_count = 0  # The cube is compared with every known root.
                    progress = search_cube(
                        equation, domain, h_cutoffs, ALL_TIMES, work, cube, distant_count, progress
                    )
                    has_doubt = progress.outcome.doubt_h > -math.inf
                    if has_doubt:
                        return _give_up_below(h + side, progress), -math.inf
                    if is_over(progress):
                        return progress, -math.inf
                count = 0
    return progress, -math.inf


@inline
def _give_up_below(h: float, progress: SearchState) -> SearchState:
    """End the search, and mark everything below this h as in doubt."""
    doubt_t = 0.0  # A root may have been missed at any time.
    outcome = Outcome(progress.outcome.root_count, h, doubt_t)
    h_low = math.inf  # This marks the search as over.
    return SearchState(outcome, h_low, progress.deadline, progress.doubts, progress.budget)
