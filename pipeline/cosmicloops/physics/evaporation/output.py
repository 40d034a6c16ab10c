"""All that a loop and the daughters that it sheds will ever radiate, as if they were one loop.

Beyond the last stage that was followed, the loop keeps its last Γ and spectrum. A shed daughter always keeps
the Γ and spectrum that it was born with. Masses are shares of the loop's mass at birth, and times are in
units of L/Gμ.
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

_STEPS = 4  # Each stage is divided into this many steps.
_BIN_MIDDLES = np.sqrt(BIN_EDGES * np.append(BIN_EDGES[1:] - 1, 2 * BIN_EDGES[-1]))


class _Course(NamedTuple):
    """The history of one piece of the loop.

    Each array has a row for each of the times, and changes linearly between them.
    """

    time: np.ndarray
    mass: np.ndarray
    radiated: np.ndarray
    spectrum: np.ndarray


class Output(NamedTuple):
    """All that a loop and its shed daughters radiate.

    `powers` is the mean power, indexed by [stage, bin of harmonics]. It is 0 in a stage that is never
    reached. `radiated` is the share of the mass that is radiated in the end.
    """

    powers: np.ndarray
    radiated: float

    @property
    def ages(self) -> np.ndarray:
        """The loop's age halfway through each stage."""
        return ages_in_stages(self.powers.sum(axis=1), shares_reached(self.radiated))

    @property
    def steady_gamma(self) -> float:
        """The constant Γ that would give the background the same plateau."""
        return float(plateau_of(np.sqrt(self.ages), shares_reached(self.radiated)) ** -2)


def whole_output(life: Life) -> Output:
    """Return the radiation of a loop and all of its shed daughters, as if they were one loop.

    A piece is shorter than that one loop would be, so it radiates at higher frequencies. Its power is
    therefore moved up to the harmonics at which the one loop would have those frequencies.
    """
    courses = [_largest_piece(life), *_shed_daughters(life)]
    knots = np.unique(np.concatenate([each.time for each in courses]))
    total = np.sum([np.interp(knots, each.time, each.radiated) for each in courses], axis=0)
    # Divide the stages into steps, and find the time at which the total radiated reaches each step.
    edges = np.minimum(STAGE_EDGES, total[-1])
    shares = np.append(np.linspace(edges[:-1], edges[1:], _STEPS, endpoint=False).T, edges[-1])
    times = np.interp(shares, total, knots)
    energies = np.zeros((len(times) - 1, len(BIN_EDGES)))
    for course in courses:
        energy = np.diff(np.interp(times, course.time, course.radiated))
        steps = np.flatnonzero(energy > 0)
        mass = _middles(np.interp(times, course.time, course.mass))[steps]
        spectra = _interpolated(_middles(times)[steps], course.time, course.spectrum)
        spectra *= energy[steps, None] / spectra.sum(axis=1, keepdims=True)
        whole_mass = 1 - _middles(shares)[steps]
        energies[steps] += _moved_up(spectra, whole_mass / mass)
    by_stage = energies.reshape(-1, _STEPS, len(BIN_EDGES)).sum(axis=1)
    durations = np.diff(times[::_STEPS])
    powers = by_stage / np.where(durations > 0, durations, np.inf)[:, None]
    return Output(powers, float(edges[-1]))


def _largest_piece(life: Life) -> _Course:
    """Return the course of the piece that the life follows, extended until all of its mass has gone."""
    history = life._columns
    time, mass, shed = np.array([[m.clocks.time, m.clocks.mass, m.clocks.shed] for m in life._moments]).T
    time = np.append(time, time[-1] + mass[-1] / history["gamma"][-1])
    mass = np.append(mass, 0)
    shed = np.append(shed, shed[-1])
    # The masses are negated because interpolation needs them to ascend.
    spectrum = _interpolated(-mass, -history["mass"], history["spectrum"])
    return _Course(time, mass, 1 - mass - shed, spectrum)


def _shed_daughters(life: Life) -> Iterator[_Course]:
    """Yield the course of each shed daughter, leaving out any whose Γ is infinite."""
    for moment in life._moments:
        for daughter in moment.lost:
            power = radiation_of(piece_of(daughter), RTOL, PATIENCE)
            mass = moment.clocks.mass * daughter.rest_length / math.tau
            if math.isfinite(power.gamma):
                radiated = np.array([0, mass])
                time = moment.clocks.time + radiated / power.gamma
                yield _Course(time, mass - radiated, radiated, np.tile(power._binned, (2, 1)))


def _interpolated(places: np.ndarray, knots: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return a row for each place, by linear interpolation between the rows at the ascending knots."""
    return np.array([np.interp(places, knots, column) for column in rows.T]).T


def _middles(values: np.ndarray) -> np.ndarray:
    return (values[:-1] + values[1:]) / 2


def _moved_up(spectra: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return the spectra with the harmonics of each row multiplied by that row's factor.

    The power of each bin is shared between the two bins nearest to its new harmonic. The shares keep the sum
    of Pₙ/n^(3/2), which is what the background depends on at low frequencies.
    """
    moved = np.outer(factors, _BIN_MIDDLES)
    # This is a fractional index of a bin, which is linear in n^(−3/2) between the middles of the bins.
    place = np.interp(-(moved**-1.5), -(_BIN_MIDDLES**-1.5), range(len(BIN_EDGES)))
    shares = np.maximum(0, 1 - abs(place[:, :, None] - np.arange(len(BIN_EDGES))))
    return np.einsum("sb,sbc->sc", spectra, shares)
