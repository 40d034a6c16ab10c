"""The gravitational radiation of a loop as it is born."""

from collections.abc import Sequence

import numpy as np

from cosmicloops.measures.populations import Daughters, Population, StableLoops
from cosmicloops.measures.quantity import BatchSum, Quantity, Values
from cosmicloops.measures.subject import Subject
from cosmicloops.measures.summaries import Count, Distribution, Mean, MeanOfSums, Ratio, Sample, Summary
from cosmicloops.measures.variables import DRAWN_FRAME, REST_FRAME, Variable, column
from cosmicloops.physics.radiation.bins import BIN_EDGES

POWER = "G mu^2"
# The edges of the bins of n and of Γ are part of the store format. The last bin of each is open.
N_BIN = Variable("n_bin", ("n_bin",), "i8", "lowest harmonic n of the radiation in the bin")
_GAMMA_BIN = Variable(
    "gamma_bin", ("gamma_bin",), "f8", "lower edge of a bin of gamma", POWER, frame=REST_FRAME
)
_GAMMA_BINS = {_GAMMA_BIN: np.round(32 * 2 ** (np.arange(72) / 12), 3)}

_GAMMA = column("gamma", "radiated power; infinite if it diverges", POWER, frame=REST_FRAME)
_ERROR = column("gamma_error", "bound on the error of gamma, at 95%", POWER, frame=REST_FRAME)
_ROCKET = column("rocket_fraction", "radiated momentum over radiated energy", frame=REST_FRAME)
_SPECTRUM = column("spectrum", "power in the bin", POWER, dims=("n_bin",), frame=REST_FRAME)
_SPECTRUM_SUM = column(
    "spectrum_sum", "power in the bin, summed over the batch", POWER, dims=("n_bin",), frame=REST_FRAME
)
_LIFETIME = column(
    "lifetime", "lifetime of a loop's daughters, weighted by energy", "L/(G mu)", frame=DRAWN_FRAME
)
_ROUGH = (
    "the Γ of {some} has an error above radiation_rtol, and may be only a lower bound. Their "
    "gamma_error shows which they are. The errors of the means do not allow for that."
)


class Radiation(Quantity):
    """The radiation of each stable loop, with Γ to `radiation_rtol`. Each distribution's last bin is open."""

    name = "radiation"
    columns = (_GAMMA, _ERROR, _ROCKET, _SPECTRUM)
    bins = {N_BIN: BIN_EDGES} | _GAMMA_BINS
    populations = (StableLoops, Daughters)

    def of(self, subject: Subject) -> Values:
        found = subject.radiation
        return {
            "gamma": found.gamma,
            "gamma_error": found.gamma_error,
            "rocket_fraction": float(np.linalg.norm(found.rocket)) / found.gamma,
            "spectrum": found._binned if np.isfinite(found.gamma) else None,
        }

    def note(self, subject: Subject) -> str:
        return subject.radiation.note

    def sums(self, population: Population) -> Sequence[BatchSum]:
        return [BatchSum(_SPECTRUM_SUM, spectrum_of)]

    def name_of_daughter_sums(self) -> str:
        return "daughter_spectrum"

    def summaries(self, population: Population) -> Sequence[Summary]:
        description = "{loops} with a finite gamma, which alone are in the means"
        lifetime = []
        if isinstance(population, Daughters):
            lifetime.append(Ratio(_LIFETIME, _energy_times_life, _energy))
        return [
            Count(
                "n_{prefix}radiating", description, lambda sample: _radiates(sample) & (sample.weights > 0)
            ),
            Mean(_GAMMA, _radiates),
            Mean(_ROCKET, _radiates),
            *lifetime,
            MeanOfSums(_SPECTRUM, BIN_EDGES.shape, _SPECTRUM_SUM.name, _radiates),
            Distribution(_GAMMA, _GAMMA_BINS),
            Count(name="", description="", where=_is_rough, warning=_ROUGH),
        ]


def spectrum_of(subject: Subject) -> np.ndarray:
    """Return the power in each bin, which is 0 if Γ is not finite."""
    return np.nan_to_num(subject.radiation._binned)


def _radiates(sample: Sample) -> np.ndarray:
    return sample.counted & np.isfinite(sample["gamma"])


def _is_rough(sample: Sample) -> np.ndarray:
    """Return which members have a Γ whose error is above the tolerance that was asked for."""
    return _radiates(sample) & (sample["gamma_error"] > sample.settings.radiation_rtol * sample["gamma"])


def _energy(sample: Sample) -> np.ndarray:
    """Return each daughter's share of its first loop's energy, or 0 if it is left out of the means."""
    return np.where(_radiates(sample), sample["length"] / (2 * np.pi), 0)


def _energy_times_life(sample: Sample) -> np.ndarray:
    """Return each daughter's energy times its lifetime.

    A daughter of energy E lasts for E/(ΓGμ²) in the first loop's frame, whatever its speed.
    """
    return np.where(_radiates(sample), _energy(sample) ** 2 / sample["gamma"], 0)
