"""The allowed ranges of tensions and frequencies, and the caveats that say where the model of loops fails.

A *caveat* is the text of a warning. Each function that looks for one returns a list, which may be empty.
"""

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.cosmology.density import BIRTH_LENGTH, Density
from cosmicloops.cosmology.expansion import ExpansionHistory
from cosmicloops.cosmology.spectra import PowerLaw
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_array

GMU_RANGE = (1e-22, 1e-4)
FREQUENCY_RANGE = (1e-14, 1e9)
AMPLITUDE_RANGE = (1e-36, 1e-10)  # a burst's amplitude, in s^(−1/3)
FACTOR_RANGE = (1e-6, 1e6)  # the factor that multiplies a density
_MOST_VALUES = 2000  # the default limit on the number of values along one axis of a result
_GREATEST_H2_OMEGA = 4e-5  # This is h²Ω of all the light and neutrinos today.
_PLANCK_TIME = 5.39e-44  # seconds
# Above this ΓGμ, a loop's lifetime is less than a hundred times the age of the universe at its birth.
_FASTEST_SHRINKING = 0.01 * BIRTH_LENGTH
CHECK_DENSITY = "Check any density_factor, and that a density of yours takes seconds and is in 1/s⁴."


class PaceStatistics:
    """Running statistics of how fast a sample's loops decay, from which the warnings are computed.

    A loop's *size* is its length as a fraction of the length of the loop that the density counts. It is 1
    except for the daughters in a sum over whole cascades. A loop's *pace* is its Γ divided by its size.
    """

    def __init__(self) -> None:
        self._gammas: list[float] = []
        self._excess = 0.0
        self._weight = 0.0

    def add(self, pace: np.ndarray, size: np.ndarray, weight: np.ndarray) -> None:
        """Add some loops to the statistics. `weight` is each loop's contribution to the result."""
        self._gammas.append(float(np.median(pace * size)))
        self._excess += float((weight * pace * (1 - size)).sum())
        self._weight += float(weight.sum())

    @property
    def typical_gamma(self) -> float:
        return float(np.median(self._gammas))

    @property
    def excess(self) -> float:
        """The weighted mean of pace − Γ, which is the extra pace that daughters have from being small."""
        return self._excess / self._weight


def checked_axis(
    name: str, given: ArrayLike, limits: tuple[float, float], unit: str = "", most: int = _MOST_VALUES
) -> np.ndarray:
    """Return a user's values for one axis of a result, after checking that they are distinct and in range."""
    values = np.atleast_1d(finite_array(name, given))
    if values.ndim > 1 or not 0 < len(values) <= most:
        raise InputError(f"{name} must be one number, or a list of up to {most:,}.")
    least, greatest = limits
    # Allow a little slack, as a value from np.logspace may lie beyond a limit by a rounding error.
    outside = values[(values < least * (1 - 1e-9)) | (values > greatest * (1 + 1e-9))]
    if len(outside):
        hint = ", and not their logarithms" if outside[0] < 0 else ""
        raise InputError(
            f"{name} has {outside[0]:g}; give values from {least:g} to {greatest:g}{unit}{hint}."
        )
    if len(np.unique(values)) < len(values):
        raise InputError(f"{name} has a value twice; give each once.")
    return values


def check_large_at_birth(density: Density, what: str, alternative: str) -> None:
    """Raise an error if the density is one in which many loops are born tiny.

    A sum over evaporating loops ("lives") or over cascades assumes that a loop's lifetime is far longer than
    the age that the universe had when the loop was born. For the message, `what` is "lives" or "cascades",
    and `alternative` is the option that the user could give instead.
    """
    if density.needs_tension:  # Only the density "lrs" needs the tension, and its loops are born tiny.
        raise InputError(
            f"This density has many loops that are born tiny, and a sum over {what} needs them to be "
            f"born large. Give {alternative}, or another density."
        )


def tension_caveats(gmu: np.ndarray, gamma: float) -> list[str]:
    """Return a caveat if loops decay too fast for the densities to be valid.

    `gamma` is the loops' typical Γ. The usual model's Γ is used instead if that is larger.
    """
    usual_gamma = PowerLaw().gamma
    too_high = gmu[gmu * max(gamma, usual_gamma) > _FASTEST_SHRINKING]
    if not too_high.size:
        return []
    return [
        f"From Gμ = {too_high.min():.2g} up, loops radiate away within a hundred times the time of "
        "their birth. The usual densities assume far longer lives, so do not rely on those results."
    ]


def friction_caveats(
    expansion: ExpansionHistory, gmu: np.ndarray, frequency: np.ndarray, gamma: float
) -> list[str]:
    """Return a caveat if some of the background comes from loops that friction would have damped."""
    caveats = []
    # Until a time of about t_Planck / (Gμ)², the plasma drags on the strings and damps their loops. A loop
    # that is born then has the length below, and the waves that it emits as it dies have the frequency
    # `damped_above` today.
    length = BIRTH_LENGTH * _PLANCK_TIME / gmu**2
    lifetime = length / (gamma * gmu)
    damped_above = 2 * expansion.scale_factor(lifetime) / length
    if (damped_above < frequency.max()).any():
        worst = damped_above.argmin()
        caveats.append(
            f"At Gμ = {gmu[worst]:.2g}, waves above about {damped_above[worst]:.1g} Hz come from loops that "
            "were born while friction still damped the strings. Friction is ignored, so the background is "
            "too high there. That frequency rises as √Gμ."
        )
    return caveats


def daughter_caveats(density: Density, gmu: np.ndarray, excess_pace: float, result: str) -> list[str]:
    """Return a caveat if the daughters of cascades are undercounted at some of these tensions.

    A daughter with the fraction m of its parent's mass is treated as a loop that shrinks at the rate
    k = ΓGμ/m. At that rate, the default density underestimates the number of births by the factor
    (1 + k/BIRTH_LENGTH)^(3/2). `excess_pace` is `PaceStatistics.excess`, and `result` is "background" or
    "rate", for the message.
    """
    too_high = gmu[gmu * excess_pace > _FASTEST_SHRINKING]
    # In a density that follows the expansion (the one-scale model), the birth rate does not depend on k.
    if not too_high.size or density.follows_expansion:
        return []
    shortfall = 1 - (1 + too_high.max() * excess_pace / BIRTH_LENGTH) ** -1.5
    return [
        f"From Gμ = {too_high.min():.2g} up, the small daughters radiate away too soon after their birth "
        f"for the density to count them correctly. The {result} is too low there, by up to about "
        f"{shortfall:.0%} at Gμ = {too_high.max():.2g}."
    ]


def magnitude_caveats(h2_omega: np.ndarray) -> list[str]:
    """Return a caveat if the background is too large to be possible, or if it is zero everywhere."""
    greatest = np.nanmax(h2_omega)
    if greatest > _GREATEST_H2_OMEGA:
        return [
            f"h²Ω reaches {greatest:.1g}, and such waves would change the expansion of the universe. "
            + CHECK_DENSITY
        ]
    if greatest > 0:
        return []
    return [f"The background is zero, as no loops radiate at these frequencies. {CHECK_DENSITY}"]
