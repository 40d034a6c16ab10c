"""The *trend* of a loop, which is the rate at which its shape changes as it loses mass.

The independent variable is the *depth* s = −ln(mass), so that advancing the depth by 0.01 loses about 1% of
the mass. The loop is a polygon, and a *step* is one straight segment of its half a or b (null_steps.py).
"""

import math
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.fourier import lengths
from cosmicloops.physics.evaporation.null_steps import NullHalf, NullSteps
from cosmicloops.physics.evaporation.self_force import SelfForce
from cosmicloops.support.errors import InputError

# A symmetric loop may touch itself, and the slightest asymmetry then gives it a large force. The numerical
# error of the force, which is up to 10⁻⁴, must therefore not be allowed to bend a straight half or a flat
# loop. The next two thresholds prevent that.
_MIN_TURN_RATE = 1e-3  # If no tangent of a half turns faster than this, the half is not turned at all.
_FLAT_EXTENT_RATIO = 1e-9  # A loop is kept flat if its least extent is under this share of its greatest.


class Trend(NamedTuple):
    """The rates at which a loop's shape changes with depth.

    `a` and `b` have a row for each step of that half. A row holds the rate of change of the logarithm of the
    step's length, and then the three rates of change of its unit tangent. The rates include the rescaling and
    the boost that keep the loop at rest with length 2π. `gamma` and `rocket` are the energy and the momentum
    that the self-force removes from the loop per unit time, in units of Gμ².
    """

    a: np.ndarray
    b: np.ndarray
    gamma: float
    rocket: np.ndarray


def trend_of(loop: NullSteps) -> Trend:
    """Return the trend of a loop under its own gravity."""
    a, b = (half.steps for half in loop.whole())
    a_changes = SelfForce(a, b).mean_changes(len(loop.a.steps))
    b_changes = SelfForce(b, a).mean_changes(len(loop.b.steps))
    a_total = _total_change(a_changes, loop.is_odd)
    b_total = _total_change(b_changes, loop.is_odd)
    lost = -(a_total + b_total)  # the energy and the momentum that the loop loses per unit time
    gamma = lost[0]
    rocket = lost[1:]
    if not (np.isfinite(lost).all() and gamma > 0):
        raise InputError(
            "This loop cannot be evolved, as its own gravity is singular: its string runs along itself, or "
            "moves at the speed of light. Change it slightly with to_polygon(…).perturbed(), and try again."
        )
    # In one period the loop loses a share ΓGμ/2 of its mass, so 2/Γ converts changes per period to rates per
    # unit depth.
    a_rates = 2 / gamma * _rates(loop.a, a_changes, a_total)
    b_rates = 2 / gamma * _rates(loop.b, b_changes, b_total)
    _, extents, axes = np.linalg.svd(np.vstack([a, b])[:, 1:], full_matrices=False)
    greatest_extent, _, least_extent = extents
    is_flat = least_extent < _FLAT_EXTENT_RATIO * greatest_extent
    normal = axes[2]  # the direction of the least extent
    # These slices are views, so the loop below changes `a_rates` and `b_rates`.
    for tangent_rates in (a_rates[:, 1:], b_rates[:, 1:]):
        if is_flat:
            tangent_rates -= np.outer(tangent_rates @ normal, normal)
        is_turning = lengths(tangent_rates).max() > _MIN_TURN_RATE
        if not is_turning:
            tangent_rates *= 0
    return Trend(a_rates, b_rates, float(gamma), rocket)


def _total_change(changes: np.ndarray, is_odd: bool) -> np.ndarray:
    """Return the sum of the changes (t, x, y, z) of all the steps of a half, divided by its length 2π."""
    total = changes.sum(axis=0) / math.tau
    if is_odd:
        # An odd loop stores only half of its steps. Their mirror images double the energy, and cancel the
        # momentum.
        total *= np.array([2, 0, 0, 0])
    return total


def _rates(half: NullHalf, changes: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Return the change in one period of each step's log length and unit tangent.

    The result includes a rescaling and a boost that undo the half's `total` change, so that the half stays
    closed and keeps the length 2π.
    """
    tangents = half.tangents
    per_unit_length = changes / half.steps[:, :1]
    # The small boost by `total[1:]` alters both the time and the space components of each step.
    growth = per_unit_length[:, :1] - tangents @ total[1:, None]
    spatial_change = per_unit_length[:, 1:] - total[1:]
    log_length_change = growth - total[0]  # The rescaling is the same for every step.
    tangent_change = spatial_change - tangents * growth  # Mere growth of a step does not turn its tangent.
    return np.column_stack([log_length_change, tangent_change])


def advanced(loop: NullSteps, trend: Trend, depth: float) -> NullSteps:
    """Return the loop after it has followed `trend` for an interval `depth`."""
    halves = []
    for half, rates in ((loop.a, trend.a), (loop.b, trend.b)):
        tangents = half.tangents + depth * rates[:, 1:]
        sizes = half.steps[:, 0] * np.exp(depth * rates[:, 0])
        halves.append(tangents * (sizes / lengths(tangents))[:, None])
    return loop.with_steps(*halves)


def plus_change(trend: Trend, factor: float, loop: NullSteps, now: Trend, before: Trend) -> Trend:
    """Return `trend` + `factor` × (`now` − `before`), for the rates of the halves a and b.

    Since the trend `before` was computed, some of the loop's steps may have been merged or divided. Each
    half's `previous_rows` gives the row of each step in `before`, or −1 for a step that was merged or
    divided. Such a step has no earlier rate, so its rate in `trend` is left unchanged.
    """
    a = np.where(loop.a.previous_rows[:, None] >= 0, now.a - before.a[loop.a.previous_rows], 0.0)
    b = np.where(loop.b.previous_rows[:, None] >= 0, now.b - before.b[loop.b.previous_rows], 0.0)
    return trend._replace(a=trend.a + factor * a, b=trend.b + factor * b)


def rms_difference(loop: NullSteps, one: Trend, other: Trend) -> float:
    """Return the root mean square, along the string, of the difference between the rates of two trends."""
    weights = np.concatenate([loop.a.steps[:, 0], loop.b.steps[:, 0]])
    gaps = np.vstack([one.a - other.a, one.b - other.b])
    return math.sqrt(np.average((gaps**2).sum(axis=1), weights=weights))
