"""The cone model of bursts from cusps, which LIGO's searches use."""

from dataclasses import dataclass

from cosmicloops.cosmology.spectra import checked_gamma
from cosmicloops.support.number_checks import finite_number, number_between

_RANGES = {"cusps": (1e-3, 1e4), "g1": (1e-2, 1e2), "g2": (1e-2, 1e2)}


@dataclass(frozen=True)
class ConeModel:
    """A model for `burst_rate` in which all loops are alike, and each cusp radiates evenly into a cone.

    A loop of length l, at the redshift z and the comoving distance r, gives a burst of the amplitude
    g₁ Gμ l^(2/3) / [(1 + z)^(1/3) r]. At the frequency f, the burst is seen within the angle
    [g₂ f l (1 + z)]^(−1/3) of the cusp's direction, if that angle is under 1 radian. The defaults are those
    of LALSuite, which is LIGO's software.

    Attributes
    ----------
    cusps : float, default 1
        The number of cusps in each period.
    gamma : float, default 50
        The total power Γ, in units of Gμ².
    g1, g2 : float, default 1
        The dimensionless constants in the amplitude and in the angle.

    Examples
    --------
    >>> cl.ConeModel(cusps=2)
    ConeModel(cusps=2.0, gamma=50.0, g1=1.0, g2=1.0)
    """

    cusps: float = 1.0
    gamma: float = 50.0
    g1: float = 1.0
    g2: float = 1.0

    def __post_init__(self) -> None:
        gamma = checked_gamma("gamma", finite_number("gamma", self.gamma))
        object.__setattr__(self, "gamma", gamma)  # The class is frozen, so plain assignment would fail.
        for name, limits in _RANGES.items():
            object.__setattr__(self, name, number_between(name, getattr(self, name), limits))
