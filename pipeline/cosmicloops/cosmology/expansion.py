"""The public class `Cosmology`, and the history of the scale factor that is computed from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.cosmology.particles import DegreesOfFreedom, dof_of_table, standard_model
from cosmicloops.cosmology.users_functions import checked_call, describe_given
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import number_between
from cosmicloops.support.paths import PathLike

H_100 = 100 / 3.0856775814913673e19  # 100 km/s/Mpc, in 1/s
_TEMPERATURE_TODAY = 2.3487e-13  # GeV, which is 2.7255 K
# The history is tabulated at these values of ln a, where a is the scale factor. They begin long before the
# birth of any loop that contributes to the background, even at the highest frequency.
LN_A = np.linspace(-115, 0, 11_501)
# The degrees of freedom are evaluated at these values of ln(T / T_today).
_LN_TEMPERATURE_RATIO = np.linspace(0, 115, 2_301)
_RANGES = {"h": (0.1, 2.0), "omega_matter": (0.01, 1.0), "omega_radiation": (1e-6, 1e-2)}


@dataclass(frozen=True, eq=False)
class Cosmology:
    """A flat universe of radiation, matter and a cosmological constant, for `background`.

    Attributes
    ----------
    h : float, default 0.674
        Today's rate of expansion, in units of 100 km/s/Mpc.
    omega_matter, omega_radiation : float, default 0.315 and 9.2e-5
        Today's shares of the critical density. The radiation includes the neutrinos.
    dof : function, table or path, optional
        The degrees of freedom g and g_s, which count relativistic particles by energy and by entropy.
        Give a function from an array of temperatures in GeV to the pair ``(g, g_s)``, or a table with the
        columns T, g and g_s that reaches down to 10⁻⁵ GeV. With a header, the columns may be in any order,
        and T may be in another unit, as in ``T (MeV)``. The default is the Standard Model's g and g_s.
    hubble : function, optional
        The rate of expansion in 1/s, as a function of an array of scale factors from 10⁻⁵⁰ to today's 1. It
        replaces the whole history of the expansion. `omega_matter` and `omega_radiation` then fix only the
        time at which matter and radiation had equal densities.

    Examples
    --------
    >>> warmer = cl.Cosmology(omega_radiation=1.84e-4)
    >>> omega = cl.background(cl.PowerLaw(), 1e-10, 100, cosmology=warmer)
    >>> print(round(omega.h2_omega.item() / cl.background(cl.PowerLaw(), 1e-10, 100).h2_omega.item(), 1))
    2.0
    """

    h: float = 0.674
    omega_matter: float = 0.315
    omega_radiation: float = 9.2e-5
    dof: Callable[[np.ndarray], Any] | ArrayLike | PathLike | None = field(default=None, repr=False)
    hubble: Callable[[np.ndarray], ArrayLike] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for name, limits in _RANGES.items():
            object.__setattr__(self, name, number_between(name, getattr(self, name), limits))
        if self.hubble is not None and not callable(self.hubble):
            raise InputError("hubble must be a function of the scale factor. For today's rate, give h.")
        if self.hubble is not None and self.dof is not None:
            raise InputError("hubble fixes the whole expansion, so dof would have no effect. Give only one.")


class ExpansionHistory:
    """The scale factor a and the Hubble rate as functions of time. Times are in seconds, and a is 1 today.

    The arrays `rates` and `times` have the Hubble rate and the time at each value of `LN_A`. `equality` is
    the scale factor at which matter and radiation had equal densities. With `constant_dof`, the degrees of
    freedom keep today's values at all temperatures.
    """

    def __init__(self, cosmology: Cosmology, *, constant_dof: bool) -> None:
        if constant_dof and (cosmology.dof is not None or cosmology.hubble is not None):
            raise InputError("constant_dof would undo the cosmology's own dof or hubble. Leave one out.")
        self.equality = cosmology.omega_radiation / cosmology.omega_matter
        self.description = _describe(cosmology, constant_dof=constant_dof)
        self.rates = _hubble_rates(cosmology, constant_dof=constant_dof)
        self.times = _times(self.rates)
        self._ln_t = np.log(self.times)
        self.time_of_equality = float(np.exp(np.interp(np.log(self.equality), LN_A, self._ln_t)))
        self.ln_age = self._ln_t[-1]
        # A cosmological constant can make t/a fall at late times. Take the running maximum, so that
        # `ln_time_when` can invert this function.
        self._ln_t_over_a = np.maximum.accumulate(self._ln_t - LN_A)

    def scale_factor(self, time: ArrayLike) -> np.ndarray:
        return np.exp(np.interp(np.log(time), self._ln_t, LN_A))

    def time_and_rate(self, ln_a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the time and the Hubble rate at each of these values of ln a."""
        time = np.exp(np.interp(ln_a, LN_A, self._ln_t))
        rate = np.exp(np.interp(ln_a, LN_A, np.log(self.rates)))
        return time, rate

    def ln_time_when(self, ln_t_over_a: np.ndarray) -> np.ndarray:
        """Return the ln t at which ln(t/a) first reached each value, or today's for a value never reached."""
        return np.interp(ln_t_over_a, self._ln_t_over_a, self._ln_t)


def _hubble_rates(cosmology: Cosmology, *, constant_dof: bool) -> np.ndarray:
    """Return the rate of expansion H at each of `LN_A`, in 1/s."""
    a = np.exp(LN_A)
    if cosmology.hubble is not None:
        rates = checked_call("hubble", cosmology.hubble, a, positive=True)
        # The age is the integral of d(ln a)/H from a = 0, so test how fast H falls in the first step.
        falls_too_slowly = np.log(rates[0] / rates[1]) <= LN_A[1] - LN_A[0]
        h_today = rates[-1] / H_100
        if falls_too_slowly or not 0.1 < h_today < 2:
            raise InputError(
                "hubble must fall faster than 1/a at the earliest times, so that the universe has an age, "
                f"and must be in 1/s, in which today's rate is near {0.7 * H_100:.1e}. Mend the function."
            )
        return rates
    factor = 1.0 if constant_dof else _radiation_factor(_dof_of(cosmology))
    radiation = cosmology.omega_radiation * factor
    omega_lambda = 1 - cosmology.omega_matter - cosmology.omega_radiation
    return cosmology.h * H_100 * np.sqrt(radiation / a**4 + cosmology.omega_matter / a**3 + omega_lambda)


def _dof_of(cosmology: Cosmology) -> DegreesOfFreedom:
    """Return the function that gives the degrees of freedom (g, g_s) at each temperature."""
    if cosmology.dof is None:
        return standard_model
    if callable(cosmology.dof):
        return cosmology.dof
    return dof_of_table(cosmology.dof)


def _radiation_factor(dof: DegreesOfFreedom) -> np.ndarray:
    """Return a⁴ times the density of radiation, relative to its value today, at each of `LN_A`."""
    temperature = _TEMPERATURE_TODAY * np.exp(_LN_TEMPERATURE_RATIO)
    g, g_s = checked_call("dof", dof, temperature, positive=True, count=2)
    # Entropy is conserved, so a³T³g_s is constant.
    ln_a = -_LN_TEMPERATURE_RATIO - np.log(g_s / g_s[0]) / 3
    if (np.diff(ln_a) >= 0).any():
        raise InputError("dof: g_s falls so fast as T rises that the universe would shrink. Mend g_s.")
    factor = g / g[0] * (g_s[0] / g_s) ** (4 / 3)
    return np.interp(LN_A, ln_a[::-1], factor[::-1])  # `np.interp` needs ln a in ascending order.


def _times(rates: np.ndarray) -> np.ndarray:
    """Return the time at each of `LN_A`, by integrating d(ln a)/H as if H were a power of a in each step."""
    from scipy.special import exprel

    step = LN_A[1] - LN_A[0]
    ln_rate_drops = -np.diff(np.log(rates))
    # If H goes as a^(−p), then t = 1/(pH), where p is the drop in ln H divided by the step.
    first_time = step / (ln_rate_drops[0] * rates[0])
    # Over a step, the mean of 1/H is its first value times exprel(drop) = (exp(drop) − 1)/drop.
    intervals = step * exprel(ln_rate_drops) / rates[:-1]
    return np.cumsum([first_time, *intervals])


def _describe(cosmology: Cosmology, *, constant_dof: bool) -> str:
    shares = f"omega_matter = {cosmology.omega_matter:g} and omega_radiation = {cosmology.omega_radiation:g}"
    if cosmology.hubble is not None:
        return f"H(a) is from {describe_given(cosmology.hubble)}, and equality from {shares}."
    if constant_dof:
        dof = "constant"
    elif cosmology.dof is None:
        dof = "those of the Standard Model"
    else:
        dof = f"from {describe_given(cosmology.dof)}"
    return f"The universe is flat, with h = {cosmology.h:g}, {shares}. The degrees of freedom are {dof}."
