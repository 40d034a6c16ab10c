"""Placing a spectrum Pₙ on the logarithmic lattice of harmonics, from a power law, a table or bins.

To *spread* a spectrum is to divide the power of each harmonic n among the four nearest nodes of the lattice
(see `lattice.py`), with the weights of cubic interpolation.
"""

from dataclasses import dataclass

import numpy as np

from cosmicloops.cosmology.lattice import neighbours
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_number

CUSP_SLOPE = 4 / 3
# A harmonic above this could reach even the highest allowed frequency only from a loop that is longer than
# the age of the universe.
HIGHEST_HARMONIC = 1e28
# The first element of a spectrum on the lattice belongs to this node. Harmonic 1 is at node 0, and cubic
# interpolation also uses the node below.
FIRST_NODE = -1
GAMMA_RANGE = (1e-3, 1e5)
_RUN_RATIO = 1.02  # Harmonics within this factor of each other are summed as one run.
# If the slope that is estimated from a bin's neighbours is steeper than this, use `CUSP_SLOPE` instead.
_STEEPEST_IN_A_BIN = 3.0


@dataclass(frozen=True)
class PowerLaw:
    """A spectrum in which the power Pₙ falls as a power of n, with no highest n, for `background`.

    The default is the usual model, in which cusps dominate.

    Attributes
    ----------
    gamma : float, default 50
        The total power Γ, which is the sum of all the Pₙ, in units of Gμ².
    slope : float, default 4/3
        Pₙ is proportional to n to the power −`slope`, which must be above 1. It is 4/3 for cusps, 5/3 for
        kinks, and 2 for collisions of kinks.

    Examples
    --------
    >>> cl.PowerLaw(slope=2)
    PowerLaw(gamma=50.0, slope=2.0)
    """

    gamma: float = 50.0
    slope: float = CUSP_SLOPE

    def __post_init__(self) -> None:
        gamma = checked_gamma("gamma", finite_number("gamma", self.gamma))
        object.__setattr__(self, "gamma", gamma)  # The class is frozen, so plain assignment would fail.
        object.__setattr__(self, "slope", finite_number("slope", self.slope))
        if self.slope <= 1:
            raise InputError(
                f"slope is {self.slope:g}; give one above 1, such as 4/3. Pₙ falls as n to the power −slope, "
                "and must have a finite sum."
            )


def checked_gamma(name: str, gamma: float) -> float:
    if not GAMMA_RANGE[0] <= gamma <= GAMMA_RANGE[1]:
        raise InputError(
            f"{name} is {gamma:g}; give a Γ from {GAMMA_RANGE[0]:g} to {GAMMA_RANGE[1]:g}, in units of Gμ²."
        )
    return gamma


def spread_power_law(slope: float) -> np.ndarray:
    """Return the share of the power at each node, for a spectrum that falls as n**-slope."""
    from scipy.special import zeta

    n, run_lengths = _runs(breaks=np.array([1, HIGHEST_HARMONIC]))
    return _spread(n, run_lengths * n**-slope / zeta(slope))  # ζ(slope) is the sum of n**-slope over all n.


def spread_table(harmonics: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Return the power at each node, for a table of Pₙ at some harmonics.

    Between two rows of the table, Pₙ follows a power law, or is zero if either row has no power.
    """
    # These breaks make each of the table's harmonics a run of its own.
    n, run_lengths = _runs(breaks=np.union1d(harmonics, harmonics + 1))
    radiates = powers > 0
    ln_powers = np.log(np.where(radiates, powers, 1))
    between = np.exp(np.interp(np.log(n), np.log(harmonics), ln_powers))
    # Interpolating the booleans gives exactly 1 only at a row that radiates, or between two such rows.
    both_rows_radiate = np.interp(n, harmonics, radiates) == 1
    return _spread(n, run_lengths * between * both_rows_radiate)


def spread_bins(lowest: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Return the fraction of each bin's power (rows) that belongs at each node (columns).

    A bin is a range of harmonics. `lowest` has the lowest harmonic of each bin, and the last bin has no upper
    limit. `typical` has the power in each bin of a typical spectrum. Inside a bin, Pₙ follows a power law
    whose slope is estimated from the two neighbouring bins of that spectrum.
    """
    # A bin's edges lie halfway between harmonics, and its middle is their geometric mean.
    middles = np.sqrt((lowest[:-1] - 0.5) * (lowest[1:] - 0.5))
    widths = np.diff(lowest)
    with np.errstate(divide="ignore", invalid="ignore"):  # A bin may be empty.
        slopes = -np.gradient(np.log(typical[:-1] / widths), np.log(middles))
    slopes = np.where(abs(slopes) <= _STEEPEST_IN_A_BIN, slopes, CUSP_SLOPE)
    n, run_lengths = _runs(breaks=np.append(lowest, HIGHEST_HARMONIC))
    bin_of_run = np.searchsorted(lowest, n, side="right") - 1
    slopes = np.append(slopes, CUSP_SLOPE)  # In the last bin, Pₙ falls as it does for cusps.
    powers = run_lengths * n ** -slopes[bin_of_run]
    shares = powers / np.bincount(bin_of_run, weights=powers)[bin_of_run]
    return np.array([_spread(n, shares * (bin_of_run == index)) for index in range(len(lowest))])


def _runs(breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Divide the harmonics into short consecutive runs, and return each run's middle n and its length.

    The runs go from the first of `breaks` up to, but not including, the last. No run crosses a break.
    """
    steps = np.arange(np.log(breaks[-1] / breaks[0]) / np.log(_RUN_RATIO))
    edges = np.union1d(np.floor(breaks[0] * _RUN_RATIO**steps), breaks)
    middles = (edges[:-1] + edges[1:] - 1) / 2
    return middles, np.diff(edges)


def _spread(n: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Share the power of each harmonic n among its four nearest nodes, and return the total at each node."""
    nodes, weights = neighbours(n)
    return np.bincount((nodes - FIRST_NODE).ravel(), weights=(powers[:, None] * weights).ravel())
