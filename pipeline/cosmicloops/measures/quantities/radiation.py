"""The quantity `radiation`: the gravitational waves that a loop emits at birth, before it evaporates."""

from collections.abc import Sequence

import numpy as np

from cosmicloops.measures.populations import Daughters, Population, StableLoops
from cosmicloops.measures.quantity import BatchSum, Quantity, Values
from cosmicloops.measures.subject import Subject
from cosmicloops.measures.summaries import Count, Distribution, Mean, MeanOfSums, Ratio, Sample, Summary
from cosmicloops.measures.variables import DRAWN_FRAME, REST_FRAME, Variable, column
from cosmicloops.physics.radiation.bins import BIN_EDGES

POWER = "G mu^2"  # the unit of radiated power
# The bin edges for the harmonic n and for Γ are part of the store format. In both cases the last bin has no
# upper limit.
N_BIN = Variable(
    "n_bin", dims=("n_bin",), dtype="i8", description="lowest harmonic n of the radiation in the bin"
)
_GAMMA_BIN = Variable(
    "gamma_bin",
    dims=("gamma_bin",),
    dtype="f8",
    description="lower edge of a bin of gamma",
    units=POWER,
    frame=REST_FRAME,
)
# The bins of Γ start at 32, and there are twelve for each factor of 2.
_GAMMA_BINS = {_GAMMA_BIN: np.round(32 * 2 ** (np.arange(72) / 12), 3)}

_GAMMA = column("gamma", "radiated power; infinite if it diverges", units=POWER, frame=REST_FRAME)
_ERROR = column("gamma_error", "bound on the error of gamma, at 95%", units=POWER, frame=REST_FRAME)
_ROCKET = column("rocket_fraction", "radiated momentum over radiated energy", frame=REST_FRAME)
_SPECTRUM = column("spectrum", "power in the bin", units=POWER, dims=("n_bin",), frame=REST_FRAME)
_SPECTRUM_SUM = column(
    "spectrum_sum", "power in the bin, summed over the batch", units=POWER, dims=("n_bin",), frame=REST_FRAME
)
_LIFETIME = column(
    "lifetime", "lifetime of a loop's daughters, weighted by energy", units="L/(G mu)", frame=DRAWN_FRAME
)
_IMPRECISE_WARNING = (
    "the Γ of {some} has an error above radiation_rtol, and may be only a lower bound. Their "
    "gamma_error shows which they are. The errors of the means do not allow for that."
)


class Radiation(Quantity):
    """The gravitational radiation of each stable loop: its power Γ, its spectrum and its rocket fraction.

    The config key `radiation_rtol` sets the relative error to which Γ is computed. In the spectrum and in the
    distribution of Γ, the last bin has no upper limit.
    """

    name = "radiation"
    columns = (_GAMMA, _ERROR, _ROCKET, _SPECTRUM)
    bins = {N_BIN: BIN_EDGES} | _GAMMA_BINS
    populations = (StableLoops, Daughters)

    def of(self, subject: Subject) -> Values:
        radiation = subject.radiation
        return {
            "gamma": radiation.gamma,
            "gamma_error": radiation.gamma_error,
            "rocket_fraction": float(np.linalg.norm(radiation.rocket)) / radiation.gamma,
            "spectrum": radiation._binned if np.isfinite(radiation.gamma) else None,
        }

    def note(self, subject: Subject) -> str:
        return subject.radiation.note

    def sums(self, population: Population) -> Sequence[BatchSum]:
        return [BatchSum(_SPECTRUM_SUM, of=spectrum_of)]

    def daughter_sums_name(self) -> str:
        return "daughter_spectrum"

    def summaries(self, population: Population) -> Sequence[Summary]:
        description = "{loops} with a finite gamma, which alone are in the means"
        lifetime_if_any = []
        if isinstance(population, Daughters):
            lifetime_if_any.append(Ratio(_LIFETIME, numerator=_energy_times_lifetime, denominator=_energy))
        return [
            Count(
                "n_{prefix}radiating",
                description,
                where=lambda sample: _has_finite_gamma(sample) & (sample.weights > 0),
            ),
            Mean(_GAMMA, where=_has_finite_gamma),
            Mean(_ROCKET, where=_has_finite_gamma),
            *lifetime_if_any,
            MeanOfSums(_SPECTRUM, shape=BIN_EDGES.shape, stored=_SPECTRUM_SUM.name, where=_has_finite_gamma),
            Distribution(_GAMMA, _GAMMA_BINS),
            # A count with no name stores nothing, and only issues its warning.
            Count(name="", description="", where=_is_imprecise, warning=_IMPRECISE_WARNING),
        ]


def spectrum_of(subject: Subject) -> np.ndarray:
    """Return the loop's power in each bin of harmonics. Every bin is 0 if Γ is not finite."""
    return np.nan_to_num(subject.radiation._binned)


def _has_finite_gamma(sample: Sample) -> np.ndarray:
    """Return a mask of the loops that count in the means and that have a finite Γ."""
    return sample.counted & np.isfinite(sample["gamma"])


def _is_imprecise(sample: Sample) -> np.ndarray:
    """Return a mask of the loops whose Γ has a relative error above `radiation_rtol`."""
    allowed_error = sample.settings.radiation_rtol * sample["gamma"]
    return _has_finite_gamma(sample) & (sample["gamma_error"] > allowed_error)


def _energy(sample: Sample) -> np.ndarray:
    """Return each daughter's energy as a fraction of its parent's, or 0 if it is left out of the means."""
    return np.where(_has_finite_gamma(sample), sample["length"] / (2 * np.pi), 0)


def _energy_times_lifetime(sample: Sample) -> np.ndarray:
    """Return each daughter's energy times its lifetime.

    A daughter of energy E lasts for E/(ΓGμ²) in the frame in which its parent was drawn, whatever its speed.
    """
    return np.where(_has_finite_gamma(sample), _energy(sample) ** 2 / sample["gamma"], 0)
