"""How a loop's shape changes as it loses mass, and one step along that trend.

The variable of the evolution is the *depth* s = −ln(mass), so that a step of 0.01 loses about 1% of the mass.
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.fourier import lengths
from cosmicloops.physics.evaporation.null_steps import NullHalf, NullSteps
from cosmicloops.physics.evaporation.self_force import SelfForce
from cosmicloops.support.errors import InputError

# A symmetric loop may touch itself, and the least asymmetry then gives it a large force. So the rounding
# of the force, which is up to 10⁻⁴, must not bend a straight half or a flat loop.
_LEAST_TURN = 1e-3
_FLAT = 1e-9


class Trend(NamedTuple):
    """For each step of each half, the rates of change with depth of its log length and of its unit tangent.

    They keep the loop at rest with length 2π. `gamma` and `rocket` are the energy and the momentum that the
    force takes from the loop in unit time, in units of Gμ².
    """

    a: np.ndarray
    b: np.ndarray
    gamma: float
    rocket: np.ndarray


def trend_of(loop: NullSteps) -> Trend:
    a, b = (half.steps for half in loop.whole())
    changes = SelfForce(a, b).mean_changes(len(loop.a.steps)), SelfForce(b, a).mean_changes(len(loop.b.steps))
    totals = [each.sum(axis=0) / math.tau * ([2, 0, 0, 0] if loop.is_odd else 1) for each in changes]
    lost = -(totals[0] + totals[1])
    if not (np.isfinite(lost).all() and lost[0] > 0):
        raise InputError(
            "This loop cannot be evolved, as its own gravity is singular: its string runs along itself, or "
            "moves at the speed of light. Change it slightly with to_polygon(…).perturbed(), and try again."
        )
    # One period takes a share Γ/2 of the mass.
    a_rates, b_rates = (2 / lost[0] * _rates(*each) for each in zip(loop[:2], changes, totals, strict=True))
    _, extents, axes = np.linalg.svd(np.vstack([a, b])[:, 1:], full_matrices=False)
    for turns in (a_rates[:, 1:], b_rates[:, 1:]):
        if extents[2] < _FLAT * extents[0]:
            turns -= np.outer(turns @ axes[2], axes[2])
        turns *= lengths(turns).max() > _LEAST_TURN
    return Trend(a_rates, b_rates, float(lost[0]), lost[1:])


def _rates(half: NullHalf, changes: np.ndarray, total: np.ndarray) -> np.ndarray:
    """The change of scale and the boost that would undo the half's `total` change are taken out."""
    tangents = half.tangents
    relative = changes / half.steps[:, :1]
    growth = relative[:, :1] - tangents @ total[1:, None]
    pushed = relative[:, 1:] - total[1:]
    return np.column_stack([growth - total[0], pushed - tangents * growth])


def advanced(loop: NullSteps, trend: Trend, depth: float) -> NullSteps:
    halves = []
    for half, rates in ((loop.a, trend.a), (loop.b, trend.b)):
        tangents = half.tangents + depth * rates[:, 1:]
        halves.append(
            tangents * (half.steps[:, 0] * np.exp(depth * rates[:, 0]) / lengths(tangents))[:, None]
        )
    return loop.with_steps(*halves)


def plus_change(trend: Trend, share: float, loop: NullSteps, now: Trend, before: Trend) -> Trend:
    """Add to a trend this share of the change from `before` to `now`, between which the loop was refitted.

    A segment that was merged or divided then has no past, and gains nothing.
    """
    a = np.where(loop.a.sources[:, None] >= 0, now.a - before.a[loop.a.sources], 0.0)
    b = np.where(loop.b.sources[:, None] >= 0, now.b - before.b[loop.b.sources], 0.0)
    return trend._replace(a=trend.a + share * a, b=trend.b + share * b)


def difference(loop: NullSteps, one: Trend, other: Trend) -> float:
    """The rms along the string of the difference of their rates."""
    weights = np.concatenate([loop.a.steps[:, 0], loop.b.steps[:, 0]])
    return math.sqrt(
        np.average((np.vstack([one.a - other.a, one.b - other.b]) ** 2).sum(axis=1), weights=weights)
    )
