"""The velocity-dependent one-scale model, which follows the spacing and the speed of the long strings."""

from typing import Any, NamedTuple

import numpy as np

from cosmicloops.cosmology.expansion import LN_A, ExpansionHistory

CHOPPING = 0.23  # the efficiency with which long strings turn into loops, from simulations
_TOLERANCE = 1e-6
_LONGEST_STEP = 0.5  # in ln a. A longer one could pass over a change in the degrees of freedom.


class LongStrings(NamedTuple):
    """The history of the network, in seconds."""

    time: np.ndarray
    scale_factor: np.ndarray
    spacing: np.ndarray  # L, such that there is the length 1/L² of string in unit volume
    growth: np.ndarray  # dL/dt
    speed: np.ndarray  # the root of its mean square
    spacing_with_radiation: float  # L/t, where a has long grown as √t


def long_strings(expansion: ExpansionHistory) -> LongStrings:
    """Solve the model through this history. It forgets its start long before any loop that matters."""
    from scipy.integrate import solve_ivp
    from scipy.optimize import fsolve

    def with_radiation(state: np.ndarray) -> list[float]:
        stretching, acceleration = _rates(*state)
        return [stretching - 2, acceleration]  # L is proportional to t, and so to a².

    ln_hubble = np.log(expansion.rates)

    def in_this_history(ln_a: float, state: np.ndarray) -> tuple[float, float]:
        ln_spacing, speed = state
        return _rates(np.exp(ln_spacing + np.interp(ln_a, LN_A, ln_hubble)), speed)

    settled, first_speed = fsolve(with_radiation, [0.1, 0.6])
    start = [np.log(settled) - ln_hubble[0], first_speed]
    solution = solve_ivp(
        in_this_history,
        LN_A[[0, -1]],
        start,
        t_eval=LN_A,
        rtol=1e-12,
        atol=_TOLERANCE,
        max_step=_LONGEST_STEP,
    )
    spacing = np.exp(solution.y[0])
    speed = solution.y[1]
    in_hubble_lengths = spacing * expansion.rates
    growth = in_hubble_lengths * _rates(in_hubble_lengths, speed)[0]
    return LongStrings(expansion.times, np.exp(LN_A), spacing, growth, speed, 2 * settled)


def _rates(spacing: Any, speed: Any) -> tuple[Any, Any]:
    """Return the derivatives of ln L and of the speed with respect to ln a. `spacing` is L times H."""
    slowness = 1 - speed**2
    cube = 2 * np.sqrt(2) * speed**3
    curvature = 2 * np.sqrt(2) / np.pi * slowness * (1 + cube) * (1 - cube**2) / (1 + cube**2)
    stretching = 1 + speed**2 + CHOPPING * speed / (2 * spacing)
    return stretching, slowness * (curvature / spacing - 2 * speed)
