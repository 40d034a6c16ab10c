"""The total radiation of a loop over its whole life, including the daughters that it sheds.

The gravitational-wave background needs that radiation in the form of a single *equivalent loop*, which never
splits, and whose mass falls by whatever the real loops radiate. In this file, *stages* are ranges of the
share of the mass that has been radiated (support/output_stages.py). They are not the stages at which a life
is recorded.

After the end of the simulated life, the loop is assumed to keep its final Γ and spectrum. Each shed daughter
keeps the Γ and the spectrum that it had at birth. Masses are shares of the original loop's mass at birth, and
times are in units of L/Gμ, where L is its rest length at birth.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.interface import piece_of
from cosmicloops.physics.evaporation.life import Life
from cosmicloops.physics.evaporation.record import RADIATION_PATIENCE, RADIATION_RTOL
from cosmicloops.physics.radiation.bins import BIN_EDGES
from cosmicloops.physics.radiation.power import radiation_of
from cosmicloops.support.output_stages import STAGE_EDGES, ages_in_stages, plateau_of, shares_reached

_STEPS_PER_STAGE = 4  # Each stage is divided into this many steps.
# The middle of a bin of harmonics is the geometric mean of its lowest and highest n. The last bin is taken to
# end at twice its lowest n.
_BIN_MIDDLES = np.sqrt(BIN_EDGES * np.append(BIN_EDGES[1:] - 1, 2 * BIN_EDGES[-1]))


class _History(NamedTuple):
    """The history of one radiating loop, which is either the loop that a life follows or a shed daughter.

    Each array has a row for each entry of `time`, and is interpolated linearly between those times.
    `radiated` is the mass that this loop has radiated so far.
    """

    time: np.ndarray
    mass: np.ndarray
    radiated: np.ndarray
    spectrum: np.ndarray


class Output(NamedTuple):
    """The total radiation of a loop and its shed daughters.

    `powers` holds the mean power, with the shape (stages, bins of harmonics). It is 0 in any stage that is
    never reached. `radiated` is the share of the mass that is eventually radiated.
    """

    powers: np.ndarray
    radiated: float

    @property
    def ages(self) -> np.ndarray:
        """The loop's age halfway through each stage."""
        return ages_in_stages(self.powers.sum(axis=1), shares_reached(self.radiated))

    @property
    def steady_gamma(self) -> float:
        """The constant Γ that would give the same high-frequency plateau of the background."""
        plateau = plateau_of(np.sqrt(self.ages), shares_reached(self.radiated))
        return float(plateau**-2)  # A loop of constant Γ has the plateau 1/√Γ.


def lifetime_output(life: Life) -> Output:
    """Return the radiation of a loop and all of its shed daughters, combined into one equivalent loop.

    Each real loop is shorter than the equivalent loop, so its harmonics have higher frequencies. Its power is
    therefore moved up to the harmonics of the equivalent loop that have those same frequencies.
    """
    histories = [_main_loop_history(life), *_shed_daughter_histories(life)]
    all_times = np.unique(np.concatenate([each.time for each in histories]))
    total_radiated = np.sum([np.interp(all_times, each.time, each.radiated) for each in histories], axis=0)
    # Divide the stages into steps, and find the time at which the total radiated mass reaches each step.
    edges = np.minimum(STAGE_EDGES, total_radiated[-1])
    step_starts = np.linspace(edges[:-1], edges[1:], _STEPS_PER_STAGE, endpoint=False).T  # [stage, step]
    shares = np.append(step_starts, edges[-1])
    times = np.interp(shares, total_radiated, all_times)
    energies = np.zeros((len(times) - 1, len(BIN_EDGES)))  # [step, bin]
    for history in histories:
        energy = np.diff(np.interp(times, history.time, history.radiated))
        active_steps = np.flatnonzero(energy > 0)
        mass = _middles(np.interp(times, history.time, history.mass))[active_steps]
        spectra = _interpolated(_middles(times)[active_steps], history.time, history.spectrum)
        # Scale each spectrum so that it sums to the energy that this loop radiates in the step.
        spectra *= energy[active_steps, None] / spectra.sum(axis=1, keepdims=True)
        equivalent_mass = 1 - _middles(shares)[active_steps]
        energies[active_steps] += _shifted_spectra(spectra, factors=equivalent_mass / mass)
    by_stage = energies.reshape(-1, _STEPS_PER_STAGE, len(BIN_EDGES)).sum(axis=1)
    durations = np.diff(times[::_STEPS_PER_STAGE])
    # A stage that is never reached has no duration, and dividing by infinity gives it the power 0.
    powers = by_stage / np.where(durations > 0, durations, np.inf)[:, None]
    return Output(powers, radiated=float(edges[-1]))


def _main_loop_history(life: Life) -> _History:
    """Return the history of the loop that the life follows, extrapolated until all of its mass has gone."""
    columns = life._columns
    clocks = [moment.clocks for moment in life._moments]
    time, mass, shed = np.array([[each.time, each.mass, each.shed] for each in clocks]).T
    time = np.append(time, time[-1] + mass[-1] / columns["gamma"][-1])
    mass = np.append(mass, 0)
    shed = np.append(shed, shed[-1])
    # The masses are negated because interpolation needs them to ascend.
    spectrum = _interpolated(-mass, -columns["mass"], columns["spectrum"])
    return _History(time, mass, radiated=1 - mass - shed, spectrum=spectrum)


def _shed_daughter_histories(life: Life) -> Iterator[_History]:
    """Yield the history of each shed daughter, leaving out any daughter whose Γ is not finite."""
    for moment in life._moments:
        for daughter in moment.lost:
            radiation = radiation_of(piece_of(daughter), RADIATION_RTOL, RADIATION_PATIENCE)
            mass = moment.clocks.mass * daughter.rest_length / math.tau
            if math.isfinite(radiation.gamma):
                # The daughter's power is constant, so it needs only two rows, for its birth and for its end.
                radiated = np.array([0, mass])
                time = moment.clocks.time + radiated / radiation.gamma
                spectrum = np.tile(radiation._binned, (2, 1))
                yield _History(time, mass=mass - radiated, radiated=radiated, spectrum=spectrum)


def _interpolated(places: np.ndarray, knots: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Interpolate linearly between `rows`, which are given at the ascending `knots`, at each of `places`."""
    return np.array([np.interp(places, knots, column) for column in rows.T]).T


def _middles(values: np.ndarray) -> np.ndarray:
    return (values[:-1] + values[1:]) / 2


def _shifted_spectra(spectra: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return the binned spectra, with the harmonic numbers of each row multiplied by that row's factor.

    The power of each bin is divided between the two bins nearest to its new harmonic number. The division
    preserves the sum of Pₙ/n^(3/2), on which the background depends at low frequencies.
    """
    moved = np.outer(factors, _BIN_MIDDLES)
    # This is a fractional index of a bin, which is linear in n^(−3/2) between the middles of the bins. The
    # powers of n are negated because interpolation needs them to ascend.
    bin_index = np.interp(-(moved**-1.5), -(_BIN_MIDDLES**-1.5), range(len(BIN_EDGES)))
    # weights[s, b, c] is the share of the power of bin b that goes to bin c, in spectrum s.
    weights = np.maximum(0, 1 - abs(bin_index[:, :, None] - np.arange(len(BIN_EDGES))))
    return np.einsum("sb,sbc->sc", spectra, weights)
