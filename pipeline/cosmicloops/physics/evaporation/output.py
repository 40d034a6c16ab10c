"""All that a loop and the daughters that it sheds will ever radiate, as if they were one loop.

Beyond the last stage that was followed, the loop keeps its last Γ and spectrum. A shed daughter keeps its
first. Masses are shares of the loop's at birth, and times are in units of L/Gμ.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.interface import piece_of
from cosmicloops.physics.evaporation.life import Life
from cosmicloops.physics.evaporation.record import PATIENCE, RTOL
from cosmicloops.physics.radiation.bins import BIN_EDGES
from cosmicloops.physics.radiation.power import radiation_of
from cosmicloops.support.output_stages import STAGE_EDGES, ages_in_stages, plateau_of, shares_reached

_STEPS = 4  # in each stage
_BIN_MIDDLES = np.sqrt(BIN_EDGES * np.append(BIN_EDGES[1:] - 1, 2 * BIN_EDGES[-1]))


class _Course(NamedTuple):
    """Each has a row for each of some times, between which it changes evenly."""

    time: np.ndarray
    mass: np.ndarray
    radiated: np.ndarray
    spectrum: np.ndarray


class Output(NamedTuple):
    powers: np.ndarray  # the mean by stage and bin, which is 0 in a stage that is never reached
    radiated: float  # the share of the mass, in the end

    @property
    def ages(self) -> np.ndarray:
        return ages_in_stages(self.powers.sum(axis=1), shares_reached(self.radiated))

    @property
    def steady_gamma(self) -> float:
        """The constant Γ that leaves the same plateau."""
        return float(plateau_of(np.sqrt(self.ages), shares_reached(self.radiated)) ** -2)


def whole_output(life: Life) -> Output:
    """A piece is shorter than the one loop would be, so it radiates at higher frequencies. Its power is moved
    to the harmonics that the one loop would need for them.
    """
    courses = [_largest_piece(life), *_shed_daughters(life)]
    knots = np.unique(np.concatenate([each.time for each in courses]))
    total = np.sum([np.interp(knots, each.time, each.radiated) for each in courses], axis=0)
    edges = np.minimum(STAGE_EDGES, total[-1])
    shares = np.append(np.linspace(edges[:-1], edges[1:], _STEPS, endpoint=False).T, edges[-1])
    times = np.interp(shares, total, knots)
    energies = np.zeros((len(times) - 1, len(BIN_EDGES)))
    for course in courses:
        energy = np.diff(np.interp(times, course.time, course.radiated))
        steps = np.flatnonzero(energy > 0)
        mass = _middles(np.interp(times, course.time, course.mass))[steps]
        spectra = np.array(
            [np.interp(_middles(times)[steps], course.time, each) for each in course.spectrum.T]
        ).T
        spectra *= energy[steps, None] / spectra.sum(axis=1, keepdims=True)
        energies[steps] += _moved_up(spectra, (1 - _middles(shares)[steps]) / mass)
    by_stage = energies.reshape(-1, _STEPS, len(BIN_EDGES)).sum(axis=1)
    durations = np.diff(times[::_STEPS])
    return Output(by_stage / np.where(durations > 0, durations, np.inf)[:, None], float(edges[-1]))


def _largest_piece(life: Life) -> _Course:
    history = life._columns
    time, mass, shed = np.array([[m.clocks.time, m.clocks.mass, m.clocks.shed] for m in life._moments]).T
    time = np.append(time, time[-1] + mass[-1] / history["gamma"][-1])
    mass, shed = np.append(mass, 0), np.append(shed, shed[-1])
    spectrum = np.array([np.interp(-mass, -history["mass"], each) for each in history["spectrum"].T]).T
    return _Course(time, mass, 1 - mass - shed, spectrum)


def _shed_daughters(life: Life) -> Iterator[_Course]:
    """One whose Γ is infinite is left out."""
    for moment in life._moments:
        for daughter in moment.lost:
            power = radiation_of(piece_of(daughter), RTOL, PATIENCE)
            mass = moment.clocks.mass * daughter.rest_length / math.tau
            if math.isfinite(power.gamma):
                radiated = np.array([0, mass])
                time = moment.clocks.time + radiated / power.gamma
                yield _Course(time, mass - radiated, radiated, np.tile(power._binned, (2, 1)))


def _middles(values: np.ndarray) -> np.ndarray:
    return (values[:-1] + values[1:]) / 2


def _moved_up(spectra: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Each row's harmonics are multiplied by its factor, and the power is shared between the nearest bins.

    The shares keep the sum of Pₙ/n^(3/2), which is what the background depends on at low frequencies.
    """
    place = np.interp(
        -(np.outer(factors, _BIN_MIDDLES) ** -1.5), -(_BIN_MIDDLES**-1.5), range(len(BIN_EDGES))
    )
    shares = np.maximum(0, 1 - abs(place[:, :, None] - np.arange(len(BIN_EDGES))))
    return np.einsum("sb,sbc->sc", spectra, shares)
