"""How many loops of each length there are at each time. docs/explanation/background.md has the formulas."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.cosmology.expansion import LN_A, ExpansionHistory
from cosmicloops.cosmology.users_functions import describe_given, values_from

CHOPPING = 0.23  # the efficiency with which long strings turn into loops, from simulations
_TOLERANCE = 1e-6
# The solver's steps in ln a are at most this long. A longer one could pass over a change in the degrees of
# freedom.
_LONGEST_STEP = 0.5

# In the radiation era, a loop that is born at the time t has the length BIRTH_LENGTH * t.
BIRTH_LENGTH = 0.1
# In the one-scale model, this share of the string that is chopped off goes into loops of that length.
_LARGE_SHARE = 0.1
# Loops are born with this Lorentz factor. The expansion takes away the energy of that motion.
_LOOP_LORENTZ_FACTOR = np.sqrt(2)
# This is Υ, which sets the length under which back-reaction stops loops from forming.
_SMOOTHING = 20.0


class LongStrings(NamedTuple):
    """The history of the network of long strings. Times and lengths are in seconds."""

    time: np.ndarray
    scale_factor: np.ndarray
    spacing: np.ndarray  # L, such that there is the length 1/L² of string in unit volume
    growth: np.ndarray  # dL/dt
    speed: np.ndarray  # the root-mean-square speed
    spacing_with_radiation: float  # the value at which L/t settles while a grows as √t


def long_strings(expansion: ExpansionHistory) -> LongStrings:
    """Solve the one-scale model of the long strings through this history of the expansion.

    The solution forgets its initial values long before the birth of any loop that matters.
    """
    from scipy.integrate import solve_ivp
    from scipy.optimize import fsolve

    def with_radiation(state: np.ndarray) -> list[float]:
        stretching, acceleration = _rates(*state)
        return [stretching - 2, acceleration]  # L is proportional to t, and so to a².

    ln_hubble = np.log(expansion.rates)

    def in_this_history(ln_a: float, state: np.ndarray) -> tuple[float, float]:
        ln_spacing, speed = state
        return _rates(np.exp(ln_spacing + np.interp(ln_a, LN_A, ln_hubble)), speed)

    # Start from the values of L·H and of the speed that stay constant in a radiation era.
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
    ln_spacing, speed = solution.y
    spacing = np.exp(ln_spacing)
    in_hubble_lengths = spacing * expansion.rates
    stretching, _ = _rates(in_hubble_lengths, speed)
    growth = in_hubble_lengths * stretching
    return LongStrings(
        expansion.times, np.exp(LN_A), spacing, growth, speed, spacing_with_radiation=2 * settled
    )


def _rates(spacing: Any, speed: Any) -> tuple[Any, Any]:
    """Return the derivatives of ln L and of the speed with respect to ln a. `spacing` is L times H."""
    slowness = 1 - speed**2
    cube = 2 * np.sqrt(2) * speed**3
    curvature = 2 * np.sqrt(2) / np.pi * slowness * (1 + cube) * (1 - cube**2) / (1 + cube**2)
    stretching = 1 + speed**2 + CHOPPING * speed / (2 * spacing)
    acceleration = slowness * (curvature / spacing - 2 * speed)
    return stretching, acceleration


class Density(NamedTuple):
    """The number of loops in unit volume and unit length.

    `function(length, time, k, gmu)` gives that number in 1/s⁴, for lengths and times in seconds and loops
    that shrink at the rate k = ΓGμ. It ignores `gmu` unless the density `needs_tension`.

    A density that `follows_expansion` holds for any history, while the other built-in ones were fitted in
    eras of radiation and of matter. `factor` is the number by which the density has been multiplied.
    """

    function: Callable[[np.ndarray, np.ndarray, float, float], np.ndarray]
    description: str
    needs_tension: bool = False
    is_users: bool = False
    follows_expansion: bool = False
    factor: float = 1.0

    def times(self, factor: float) -> "Density":
        """Return the density with this many times as many loops."""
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
        at_birth = length + k * time
        birth = at_birth / (BIRTH_LENGTH + k)
        a_at_birth = expansion.scale_factor(birth)
        # The usual closed form has t^(−3/2) for the dilution (a_at_birth / a)**3. That is wrong once the
        # degrees of freedom change.
        early = 0.18 * (a_at_birth / a) ** 3 / (birth * np.sqrt(birth * at_birth) * at_birth**2)
        late = (0.27 - 0.45 * (length / time) ** 0.31) / (time * at_birth) ** 2
        is_early = (a_at_birth < expansion.equality) & (length < BIRTH_LENGTH * time)
        is_late = (a > expansion.equality) & (length < 0.18 * time)
        return early * is_early + late * is_late

    return Density(density, "The density of loops is that of Blanco-Pillado, Olum and Shlaer.")


def one_scale(expansion: ExpansionHistory) -> Density:
    """Return the density of loops that are born with a fixed share of the long strings' spacing."""
    strings = long_strings(expansion)
    share = BIRTH_LENGTH / strings.spacing_with_radiation
    born_length = share * strings.spacing
    # These are the length that is chopped off and the number of loops that are born, in unit time and unit
    # comoving volume.
    chopped = CHOPPING * strings.speed * (strings.scale_factor / strings.spacing) ** 3
    births = _LARGE_SHARE * chopped / (_LOOP_LORENTZ_FACTOR * born_length)

    def density(length: np.ndarray, time: np.ndarray, k: float, _gmu: float) -> np.ndarray:
        # The sum l + kt stays constant through a loop's life, so it says when the loop was born.
        ln_kept = np.log(length + k * time)
        ln_kept_by_birth = np.log(born_length + k * strings.time)
        ln_comoving = np.log(births / (share * strings.growth + k))
        comoving = np.exp(np.interp(ln_kept, ln_kept_by_birth, ln_comoving))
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
        least = _SMOOTHING * gmu ** (1 + 2 * self.chi)
        large = (x + k) ** -(slope + 1)
        small = (3 * self.nu - 2 * self.chi - 1) / (slope * k) * np.maximum(x, least) ** -slope
        scale = self.amplitude * (1 - self.nu) ** (3 - slope)
        return scale * np.where(x > k, large, small) * (x < 1) / (time * time) ** 2


_RADIATION = _Era(nu=1 / 2, chi=0.2, amplitude=0.21)
_MATTER = _Era(nu=2 / 3, chi=0.295, amplitude=0.09)


def lorenz_ringeval_sakellariadou(expansion: ExpansionHistory) -> Density:
    """Return the density of loops that are born with every length, down to one that Gμ sets."""
    equality = expansion.time_of_equality

    def density(length: np.ndarray, time: np.ndarray, k: float, gmu: float) -> np.ndarray:
        # After equality, the loops of the radiation era only shrink and are diluted.
        then = np.minimum(time, equality)
        dilution = np.minimum(1, expansion.equality / expansion.scale_factor(time)) ** 3
        early = dilution * _RADIATION.density(length + k * (time - then), then, k, gmu)
        late = _MATTER.density(length, time, k, gmu) * (time > equality)
        return early + late

    description = (
        f"The density of loops is that of Lorenz, Ringeval and Sakellariadou, with Upsilon = {_SMOOTHING:g}. "
        "The loops of the radiation era live on after it."
    )
    return Density(density, description, needs_tension=True)


NAMED_DENSITIES = {"bos": blanco_pillado_olum_shlaer, "vos": one_scale, "lrs": lorenz_ringeval_sakellariadou}


def users_density(given: Callable[..., Any], expansion: ExpansionHistory) -> Density:
    """Return the density of a user's function, whose values are checked at each call."""

    def density(length: np.ndarray, time: np.ndarray, k: float, _gmu: float) -> np.ndarray:
        return values_from("density", given, length, time, k, expansion.scale_factor, positive=False)

    return Density(density, f"The density of loops is from {describe_given(given)}.", is_users=True)
