"""Models of the loop density, which is the number of loops in unit volume and unit length at each time.

docs/explanation/background.md has the formulas. Throughout, a is the scale factor, H is the Hubble rate, and
k = ΓGμ is the rate at which a loop shrinks. *Equality* is the time when matter and radiation had equal
densities. The *one-scale model* describes the network of long strings by one spacing L and one speed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.cosmology.expansion import LN_A, ExpansionHistory
from cosmicloops.cosmology.users_functions import checked_call, describe_given

CHOPPING = 0.23  # the efficiency with which long strings turn into loops, from simulations
_TOLERANCE = 1e-6  # the absolute tolerance of the solver in `long_strings`
# The solver's steps in ln a are at most this long. A longer step could skip over a change in the number of
# relativistic degrees of freedom.
_LONGEST_STEP = 0.5

# In the radiation era, a loop that is born at the time t has the length BIRTH_LENGTH * t.
BIRTH_LENGTH = 0.1
# In the one-scale model, this fraction of the chopped-off string goes into the loops that the density counts.
_LARGE_SHARE = 0.1
# Loops are born with this Lorentz factor, and the expansion redshifts their kinetic energy away.
_LOOP_LORENTZ_FACTOR = np.sqrt(2)
# This is Υ in the density of Lorenz, Ringeval and Sakellariadou. It sets the length below which back-reaction
# stops loops from forming.
_SMOOTHING = 20.0


class LongStrings(NamedTuple):
    """The history of the network of long strings. Times and lengths are in seconds."""

    time: np.ndarray
    scale_factor: np.ndarray
    spacing: np.ndarray  # L, defined so that unit volume contains a length 1/L² of string
    growth: np.ndarray  # dL/dt
    speed: np.ndarray  # the root-mean-square speed
    spacing_with_radiation: float  # the constant value that L/t approaches in a radiation era


def long_strings(expansion: ExpansionHistory) -> LongStrings:
    """Solve the one-scale model for the spacing and the speed of the long strings, as the universe expands.

    The solution becomes independent of its initial values long before the birth of any loop that matters.
    """
    from scipy.integrate import solve_ivp
    from scipy.optimize import fsolve

    def scaling_residuals(state: np.ndarray) -> list[float]:
        """Return two values that vanish if the state (L·H, speed) stays constant in a radiation era."""
        stretching, acceleration = _log_derivatives(*state)
        return [stretching - 2, acceleration]  # L is proportional to t, and so to a², so d(ln L)/d(ln a) = 2.

    ln_hubble = np.log(expansion.rates)

    def derivatives(ln_a: float, state: np.ndarray) -> tuple[float, float]:
        ln_spacing, speed = state
        ln_in_hubble_lengths = ln_spacing + np.interp(ln_a, LN_A, ln_hubble)
        return _log_derivatives(np.exp(ln_in_hubble_lengths), speed)

    # Start from the values of L·H and of the speed that stay constant in a radiation era.
    first_in_hubble_lengths, first_speed = fsolve(scaling_residuals, x0=[0.1, 0.6])
    start = [np.log(first_in_hubble_lengths) - ln_hubble[0], first_speed]
    solution = solve_ivp(
        derivatives,
        t_span=LN_A[[0, -1]],
        y0=start,
        t_eval=LN_A,
        rtol=1e-12,
        atol=_TOLERANCE,
        max_step=_LONGEST_STEP,
    )
    ln_spacing, speed = solution.y
    spacing = np.exp(ln_spacing)
    in_hubble_lengths = spacing * expansion.rates
    stretching, _ = _log_derivatives(in_hubble_lengths, speed)
    growth = in_hubble_lengths * stretching
    return LongStrings(
        time=expansion.times,
        scale_factor=np.exp(LN_A),
        spacing=spacing,
        growth=growth,
        speed=speed,
        spacing_with_radiation=2 * first_in_hubble_lengths,  # In a radiation era, 1/t = 2H.
    )


def _log_derivatives(in_hubble_lengths: Any, speed: Any) -> tuple[Any, Any]:
    """Return the derivatives of ln L and of the speed with respect to ln a. `in_hubble_lengths` is L·H."""
    inverse_lorentz_squared = 1 - speed**2
    cube = 2 * np.sqrt(2) * speed**3
    # This is κ in docs/explanation/background.md. It says how much the strings' curvature accelerates them.
    curvature = 2 * np.sqrt(2) / np.pi * inverse_lorentz_squared * (1 + cube) * (1 - cube**2) / (1 + cube**2)
    stretching = 1 + speed**2 + CHOPPING * speed / (2 * in_hubble_lengths)
    acceleration = inverse_lorentz_squared * (curvature / in_hubble_lengths - 2 * speed)
    return stretching, acceleration


class Density(NamedTuple):
    """A model of the number of loops in unit volume and unit length.

    `function(length, time, k, gmu)` gives that number in 1/s⁴, for lengths and times in seconds, and for
    loops that shrink at the rate k = ΓGμ. The function ignores `gmu` unless `needs_tension` is true.

    `follows_expansion` is true if the model holds for any history of the expansion. The other built-in models
    were fitted only to eras of radiation and of matter. `factor` is the number by which `scaled_by` has
    multiplied the density.
    """

    function: Callable[[np.ndarray, np.ndarray, float, float], np.ndarray]
    description: str
    needs_tension: bool = False
    is_user_defined: bool = False
    follows_expansion: bool = False
    factor: float = 1.0

    def scaled_by(self, factor: float) -> "Density":
        """Return this density multiplied by `factor`."""
        if factor == 1:
            return self
        return self._replace(
            function=lambda *arguments: factor * self.function(*arguments),
            description=f"{self.description} It is multiplied by {factor:g}.",
            factor=factor,
        )


def blanco_pillado_olum_shlaer(expansion: ExpansionHistory) -> Density:
    """Return the density from simulations that count only the loops which no longer cross themselves."""

    def density(length: np.ndarray, time: np.ndarray, k: float, _gmu: float) -> np.ndarray:
        a = expansion.scale_factor(time)
        # The sum l + kt is conserved during a loop's life, and at birth l is BIRTH_LENGTH × t.
        conserved = length + k * time
        birth_time = conserved / (BIRTH_LENGTH + k)
        a_at_birth = expansion.scale_factor(birth_time)
        # `early` is for loops that were born before equality, and `late` is for those born after it. The
        # numbers in both are fits to the simulations.
        # The usual closed form of `early` assumes that the dilution (a_at_birth / a)**3 goes as t^(−3/2). We
        # use the true dilution, which differs once the number of degrees of freedom changes.
        early = 0.18 * (a_at_birth / a) ** 3 / (birth_time * np.sqrt(birth_time * conserved) * conserved**2)
        late = (0.27 - 0.45 * (length / time) ** 0.31) / (time * conserved) ** 2
        is_early = (a_at_birth < expansion.equality) & (length < BIRTH_LENGTH * time)
        is_late = (a > expansion.equality) & (length < 0.18 * time)
        return early * is_early + late * is_late

    return Density(density, "The density of loops is that of Blanco-Pillado, Olum and Shlaer.")


def one_scale(expansion: ExpansionHistory) -> Density:
    """Return the density of the one-scale model, in which a loop's length at birth is proportional to L.

    L is the spacing of the long strings, as `long_strings` computes it.
    """
    strings = long_strings(expansion)
    length_per_spacing = BIRTH_LENGTH / strings.spacing_with_radiation
    born_length = length_per_spacing * strings.spacing
    # `chopped` is the length of string that is chopped off, and `births` is the number of loops that are
    # born, both in unit time and unit comoving volume.
    chopped = CHOPPING * strings.speed * (strings.scale_factor / strings.spacing) ** 3
    births = _LARGE_SHARE * chopped / (_LOOP_LORENTZ_FACTOR * born_length)

    def density(length: np.ndarray, time: np.ndarray, k: float, _gmu: float) -> np.ndarray:
        # The sum l + kt is conserved during a loop's life, so its value identifies the loop's time of birth.
        ln_conserved = np.log(length + k * time)
        ln_conserved_at_birth = np.log(born_length + k * strings.time)
        # To turn births in unit time into loops in unit length, divide by the rate at which the newborn
        # loops' l + kt grows. The result is the density in comoving volume.
        ln_comoving = np.log(births / (length_per_spacing * strings.growth + k))
        comoving = np.exp(np.interp(ln_conserved, ln_conserved_at_birth, ln_comoving))
        ln_newborn_length = np.interp(np.log(time), np.log(strings.time), np.log(born_length))
        is_born = np.log(length) < ln_newborn_length
        return is_born * comoving / expansion.scale_factor(time) ** 3

    description = (
        "The density of loops is that of the velocity-dependent one-scale model, with "
        f"alpha = {BIRTH_LENGTH:g} and F = {_LARGE_SHARE:g}."
    )
    return Density(density, description, follows_expansion=True)


class _Era(NamedTuple):
    """The parameters of the density of Lorenz, Ringeval and Sakellariadou in one era.

    The scale factor grows as t^ν, and the density of large loops goes as l^(2χ − 3).
    """

    nu: float
    chi: float
    amplitude: float

    def density(self, length: np.ndarray, time: np.ndarray, k: float, gmu: float) -> np.ndarray:
        x = length / time
        slope = 2 - 2 * self.chi
        least_x_at_birth = _SMOOTHING * gmu ** (1 + 2 * self.chi)
        # These are the forms of the density for large loops, which have x > k, and for small ones.
        large = (x + k) ** -(slope + 1)
        small = (3 * self.nu - 2 * self.chi - 1) / (slope * k) * np.maximum(x, least_x_at_birth) ** -slope
        scale = self.amplitude * (1 - self.nu) ** (3 - slope)
        return scale * np.where(x > k, large, small) * (x < 1) / (time * time) ** 2


_RADIATION = _Era(nu=1 / 2, chi=0.2, amplitude=0.21)
_MATTER = _Era(nu=2 / 3, chi=0.295, amplitude=0.09)


def lorenz_ringeval_sakellariadou(expansion: ExpansionHistory) -> Density:
    """Return the density of a model in which loops are born with all lengths above a minimum set by Gμ."""
    time_of_equality = expansion.time_of_equality

    def density(length: np.ndarray, time: np.ndarray, k: float, gmu: float) -> np.ndarray:
        # After equality, the loops of the radiation era only shrink and are diluted.
        radiation_time = np.minimum(time, time_of_equality)
        dilution = np.minimum(1, expansion.equality / expansion.scale_factor(time)) ** 3
        length_then = length + k * (time - radiation_time)
        early = dilution * _RADIATION.density(length_then, radiation_time, k, gmu)
        late = _MATTER.density(length, time, k, gmu) * (time > time_of_equality)
        return early + late

    description = (
        f"The density of loops is that of Lorenz, Ringeval and Sakellariadou, with Upsilon = {_SMOOTHING:g}. "
        "The loops of the radiation era live on after it."
    )
    return Density(density, description, needs_tension=True)


NAMED_DENSITIES = {"bos": blanco_pillado_olum_shlaer, "vos": one_scale, "lrs": lorenz_ringeval_sakellariadou}


def users_density(given: Callable[..., Any], expansion: ExpansionHistory) -> Density:
    """Wrap a user's function as a `Density`, and check the function's values at each call."""

    def density(length: np.ndarray, time: np.ndarray, k: float, _gmu: float) -> np.ndarray:
        return checked_call("density", given, length, time, k, expansion.scale_factor, positive=False)

    return Density(density, f"The density of loops is from {describe_given(given)}.", is_user_defined=True)
