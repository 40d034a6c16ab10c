"""Does one loop cross itself, and where?"""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from cosmicloops.loops.loop import Loop, LoopBatch, as_batch, finite_number
from cosmicloops.physics.exact import exact_roots, exact_verdicts
from cosmicloops.physics.grid import cutoff_steps, grid_verdicts
from cosmicloops.physics.limits import check_cutoff, check_grid
from cosmicloops.physics.search import ERROR, H, T, X
from cosmicloops.physics.verdict import Verdict
from cosmicloops.support.errors import CosmicLoopsWarning, InputError

Item = TypeVar("Item")


class Findings(list[Item], Generic[Item]):
    """A list of proved findings. `complete` is true when it is also proved that there are no more."""

    def __init__(self, items: Iterable[Item], complete: bool) -> None:
        super().__init__(items)
        self.complete = complete

    def warn_if_incomplete(self, what: str) -> "Findings[Item]":
        if not self.complete:
            message = (
                f"This loop is degenerate, or nearly so: it may have more {what} than the {len(self)} listed."
            )
            warnings.warn(message, CosmicLoopsWarning, stacklevel=3)
        return self


@dataclass(frozen=True)
class Crossing:
    """r(sigma1, t) = r(sigma2, t), with 0 ≤ t < π. Going up from sigma1 by `separation`, the shorter
    way round, reaches sigma2 (modulo 2π).
    """

    sigma1: float
    sigma2: float
    t: float
    separation: float


def batch_verdicts(loops: LoopBatch, cutoffs: Iterable[float], method: str, grid_points: int) -> np.ndarray:
    """verdicts[cutoff, loop], for ascending cutoffs."""
    ascending = np.array(cutoffs, dtype=float)
    if method == "grid":
        return grid_verdicts(loops.series, loops.step, cutoff_steps(ascending, grid_points), grid_points)
    return exact_verdicts(loops.series, loops.step, ascending)


def classify(loop: Loop, cutoff: float = 0.126, *, method: str = "exact", grid_points: int = 600) -> Verdict:
    """Whether the loop crosses itself with a separation of at least `cutoff` radians of σ.

    The exact method proves its answer or says UNDECIDED. `method="grid"` is the paper's Appendix.
    """
    cutoff = check_cutoff(finite_number("cutoff", cutoff))
    if method not in ("exact", "grid"):
        raise InputError(f"Unknown method {method!r}; use 'exact' or 'grid'.")
    if method == "grid":
        check_grid(finite_number("grid_points", grid_points), cutoff)
    return Verdict(batch_verdicts(as_batch(loop), [cutoff], method, int(grid_points))[0, 0])


def find_crossings(loop: Loop, cutoff: float = 0.126) -> Findings[Crossing]:
    """Every crossing in one period with a separation of at least `cutoff`, once each, in order of time.

    If the list cannot be proved whole, its `complete` is false and a warning says so.
    """
    batch, h_low = as_batch(loop), check_cutoff(finite_number("cutoff", cutoff)) / 2
    roots, doubt_h, _ = exact_roots(batch.series[0], batch.step, h_low, 0.0, math.inf)
    h, error = roots[:, H], roots[:, ERROR + H]
    complete = doubt_h < h_low and not (np.abs(h - h_low) <= error).any()
    crossings: list[Crossing] = []
    for root in roots[(h - error > h_low) & (h - error <= math.pi / 2)]:
        for mirror in (0, math.pi) if batch.step == 2 else (0,):
            crossing = _crossing(root[X] + mirror, root[H], root[T])
            if not _is_seen_from_other_side(crossing, crossings, root[ERROR : ERROR + 3].sum()):
                crossings.append(crossing)
    crossings.sort(key=lambda crossing: (crossing.t, crossing.sigma1))
    return Findings(crossings, bool(complete)).warn_if_incomplete("crossings")


def _crossing(x: float, h: float, t: float) -> Crossing:
    h = min(h, math.pi / 2)
    return Crossing(float((x + t - h) % math.tau), float((x + t + h) % math.tau), float(t), float(2 * h))


def _is_seen_from_other_side(crossing: Crossing, listed: list[Crossing], error: float) -> bool:
    """A crossing that cuts the loop exactly in half is a root twice, with its ends swapped."""
    if math.pi - crossing.separation > 4 * error:
        return False
    return any(
        abs(other.t - crossing.t) <= 4 * error
        and abs(math.remainder(other.sigma1 - crossing.sigma2, math.tau)) <= 4 * error
        for other in listed
    )
