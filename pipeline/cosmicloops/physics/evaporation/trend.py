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
_LEAST_TURN = 1e-3  # If no tangent of a half turns faster than this, the half is not turned at all.
_FLAT = 1e-9  # A loop is kept flat if its least extent is under this share of its greatest.


class Trend(NamedTuple):
    """The rates at which a loop's shape changes with depth.

    `a` and `b` have a row for each step of that half. It holds the rate of change of the step's log length,
    and then that of its unit tangent. These rates keep the loop at rest with length 2π. `gamma` and `rocket`
    are the energy and the momentum that the force takes from the loop in unit time, in units of Gμ².
    """

    a: np.ndarray
    b: np.ndarray
    gamma: float
    rocket: np.ndarray


def trend_of(loop: NullSteps) -> Trend:
    """Return the trend that a loop's own gravity gives it."""
    a, b = (half.steps for half in loop.whole())
    a_changes = SelfForce(a, b).mean_changes(len(loop.a.steps))
    b_changes = SelfForce(b, a).mean_changes(len(loop.b.steps))
    a_total = _total_change(a_changes, loop.is_odd)
    b_total = _total_change(b_changes, loop.is_odd)
    lost = -(a_total + b_total)
    gamma = lost[0]
    rocket = lost[1:]
    if not (np.isfinite(lost).all() and gamma > 0):
        raise InputError(
            "This loop cannot be evolved, as its own gravity is singular: its string runs along itself, or "
            "moves at the speed of light. Change it slightly with to_polygon(…).perturbed(), and try again."
        )
    # One period takes a share Γ/2 of the mass.
    a_rates = 2 / gamma * _rates(loop.a, a_changes, a_total)
    b_rates = 2 / gamma * _rates(loop.b, b_changes, b_total)
    _, extents, axes = np.linalg.svd(np.vstack([a, b])[:, 1:], full_matrices=False)
    is_flat = extents[2] < _FLAT * extents[0]
    normal = axes[2]
    for turns in (a_rates[:, 1:], b_rates[:, 1:]):
        if is_flat:
            turns -= np.outer(turns @ normal, normal)
        is_turning = lengths(turns).max() > _LEAST_TURN
        if not is_turning:
            turns *= 0
    return Trend(a_rates, b_rates, float(gamma), rocket)


def _total_change(changes: np.ndarray, is_odd: bool) -> np.ndarray:
    """Return the sum of the changes (t, x, y, z) of all the steps of a half, over its length of 2π."""
    total = changes.sum(axis=0) / math.tau
    if is_odd:
        # The mirror images of the kept steps double the energy, and cancel the momentum.
        total *= np.array([2, 0, 0, 0])
    return total


def _rates(half: NullHalf, changes: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Return the change in one period of each step's log length and unit tangent.

    The half is also rescaled and boosted so as to undo its `total` change, which keeps it closed and of
    length 2π.
    """
    tangents = half.tangents
    relative = changes / half.steps[:, :1]
    growth = relative[:, :1] - tangents @ total[1:, None]
    pushed = relative[:, 1:] - total[1:]
    return np.column_stack([growth - total[0], pushed - tangents * growth])


def advanced(loop: NullSteps, trend: Trend, depth: float) -> NullSteps:
    """Return the loop after it has followed a trend for this much depth."""
    halves = []
    for half, rates in ((loop.a, trend.a), (loop.b, trend.b)):
        tangents = half.tangents + depth * rates[:, 1:]
        sizes = half.steps[:, 0] * np.exp(depth * rates[:, 0])
        halves.append(tangents * (sizes / lengths(tangents))[:, None])
    return loop.with_steps(*halves)


def plus_change(trend: Trend, share: float, loop: NullSteps, now: Trend, before: Trend) -> Trend:
    """Return `trend` plus this share of the change from the trend `before` to the trend `now`.

    The loop was refitted between those two trends. A segment that the refitting merged or divided has no rate
    in `before`, so nothing is added to it.
    """
    a = np.where(loop.a.sources[:, None] >= 0, now.a - before.a[loop.a.sources], 0.0)
    b = np.where(loop.b.sources[:, None] >= 0, now.b - before.b[loop.b.sources], 0.0)
    return trend._replace(a=trend.a + share * a, b=trend.b + share * b)


def difference(loop: NullSteps, one: Trend, other: Trend) -> float:
    """Return the root mean square, along the string, of the difference between the rates of two trends."""
    weights = np.concatenate([loop.a.steps[:, 0], loop.b.steps[:, 0]])
    gaps = np.vstack([one.a - other.a, one.b - other.b])
    return math.sqrt(np.average((gaps**2).sum(axis=1), weights=weights))
