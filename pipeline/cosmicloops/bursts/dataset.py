"""Building the dataset that `burst_rate` returns: the rates, their errors and their assumptions.

`backgrounds/source.py` defines a `Source` and a `Setting`, and `cosmology/cone.py` defines the cone model.
"""

from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from cosmicloops.backgrounds.dataset import COORDINATES as BACKGROUND_COORDINATES
from cosmicloops.backgrounds.dataset import shared_attrs
from cosmicloops.backgrounds.estimates import estimate_each, sample_variables
from cosmicloops.backgrounds.source import Setting, Source
from cosmicloops.bursts.beam_sum import BeamSum, ConeSum, Kinds
from cosmicloops.cosmology.burst_counts import BurstCounts
from cosmicloops.cosmology.cone import ConeModel
from cosmicloops.cosmology.validity import CHECK_DENSITY, daughter_caveats, tension_caveats
from cosmicloops.measures.quantities.bursts import STRENGTH_NODES
from cosmicloops.measures.variables import Variable
from cosmicloops.observables.detectors import YEAR

AMPLITUDE = Variable(
    "amplitude", ("amplitude",), "f8", "least A of a burst whose strain is A f^(-4/3)", units="s^(-1/3)"
)
COORDINATES = (*BACKGROUND_COORDINATES, AMPLITUDE)
GRID = tuple(each.name for each in COORDINATES)
PER_YEAR = Variable("per_year", GRID, "f8", "bursts from cusps that are above the amplitude", units="1/yr")
CONE = Variable(
    "per_year_cone", GRID, "f8", "per_year of ConeModel(), with the same other assumptions", units="1/yr"
)
# These are the extra variables of a source that is a random sample of loops.
SAMPLE_VARIABLES = sample_variables(PER_YEAR)
# This says why a loop may be left out of a rate. In messages it completes the phrase "loops with ...".
EXCLUSION_REASON = "no finite Γ, or with cusps whose strengths are not known"

# The formula for a beam holds only far above the loop's fundamental frequency. So warn if more than
# `_NOTABLE_SHARE` of a rate comes from frequencies under `_LOW_HARMONIC` times the fundamental. The same
# share is the limit for `BeamSum.share_at_ends`, which measures the cusps whose strengths are out of range.
_LOW_HARMONIC = 50
_NOTABLE_SHARE = 0.1
_EVOLUTION = "Each loop keeps the Γ and the cusps that it had at birth. Bursts from kinks are not counted."

BurstSource = Source[BeamSum | ConeSum]


def rate_dataset(
    sources: Iterable[BurstSource], setting: Setting, amplitude: np.ndarray, labels: Mapping[str, xr.Variable]
) -> xr.Dataset:
    """Compute the rates of each source, and return them all in one dataset.

    `labels` has the coordinates that identify a sweep's ensembles, and is empty for a single source. There is
    one source for each combination of the labels, with the last dimension varying fastest.
    """
    calculator = _RateCalculator(setting, amplitude)
    grid = dict(zip(COORDINATES, (setting.gmu, setting.frequency, amplitude), strict=True))
    rate, warnings = estimate_each(sources, calculator.by_group, PER_YEAR, grid, labels, EXCLUSION_REASON)
    warnings += calculator.caveats()
    # For comparison, add the rate of the default cone model. It is not a sample, so it has only the group 0.
    cone_sum = ConeSum(ConeModel())
    cone_rate = calculator.by_group(cone_sum, out=None)[0]
    rate[CONE.name] = (GRID, cone_rate, CONE.attrs)
    if not (rate[CONE.name].any() or (rate[PER_YEAR.name] > 0).any()):
        warnings.append(f"The rate is zero, as this density has no loops that are so loud. {CHECK_DENSITY}")
    return rate.assign_attrs({"evolution": _EVOLUTION} | shared_attrs(setting, warnings))


class _RateCalculator:
    """A calculator that converts each ensemble's sum of beams to rates, and gathers what `caveats` needs.

    `beam_sum.py` defines the kinds of loop and their paces, and `cosmology/burst_counts.py` defines the
    loudness and the counts.
    """

    def __init__(self, setting: Setting, amplitude: np.ndarray) -> None:
        self._setting = setting
        self._amplitude = amplitude
        self._greatest_gamma = 0.0
        self._greatest_excess_pace = 0.0
        self._greatest_share_at_ends = 0.0
        # This marks the rates that depend too much on low harmonics, in any ensemble.
        self._uses_low_harmonics = np.zeros((len(setting.gmu), len(setting.frequency), len(amplitude)), bool)

    def by_group(self, total: BeamSum | ConeSum, out: np.ndarray | None) -> np.ndarray:
        """Return each group's bursts per year, with the shape (groups, tensions, frequencies, amplitudes).

        The groups are independent parts of the sample. The result is written to `out` unless that is None.
        """
        self._greatest_gamma = max(self._greatest_gamma, total.paces.typical_gamma)
        self._greatest_excess_pace = max(self._greatest_excess_pace, total.paces.excess)
        self._greatest_share_at_ends = max(self._greatest_share_at_ends, total.share_at_ends)
        kinds = total.kinds()
        group_count = len(kinds.sky)
        grid_shape = self._uses_low_harmonics.shape
        rates = np.empty((group_count, *grid_shape)) if out is None else out
        minima, minimum_of_kind = np.unique(kinds.min_frequency, return_inverse=True)
        # A loop emits at the frequency f only if its redshifted length l/a is above `min_frequency` / f, and
        # f is a high harmonic only if l/a is `_LOW_HARMONIC` times that. Each count is computed for both
        # limits, so `min_lengths` has the shape (2, frequencies, distinct minima).
        min_lengths = np.multiply.outer([1, _LOW_HARMONIC], minima / self._setting.frequency[:, None])
        # These are indices into the flattened `min_lengths`, with the shape (2, frequencies, kinds).
        length_indices = np.arange(min_lengths.size).reshape(min_lengths.shape)[..., minimum_of_kind]
        table = self._table(kinds, min_lengths.ravel())
        sky = kinds.sky.reshape(group_count, -1)  # (groups, kinds × heights)
        for row, gmu in enumerate(self._setting.gmu):
            ln_loudness = np.log(self._amplitude / (gmu * kinds.height[:, None]))
            for column, frequency in enumerate(self._setting.frequency):
                # Both arrays of counts have the shape (kinds × heights, amplitudes).
                all_counts, high_counts = (
                    table.counts(gmu * kinds.pace, gmu, indices, ln_loudness).reshape(sky.shape[1], -1)
                    for indices in length_indices[:, column]
                )
                rates[:, row, column] = YEAR * frequency ** (-2 / 3) * sky @ all_counts
                # The margin is negative where the low harmonics give more than `_NOTABLE_SHARE` of the rate.
                margin = sky.sum(axis=0) @ (high_counts - (1 - _NOTABLE_SHARE) * all_counts)
                self._uses_low_harmonics[row, column] |= margin < 0
        return rates

    def _table(self, kinds: Kinds, min_lengths: np.ndarray) -> BurstCounts:
        """Return a table of counts that covers every loudness that these kinds of loop will need."""
        expansion, density, gmu, _ = self._setting
        quietest = np.log(self._amplitude.min() / (gmu.max() * kinds.height.max()))
        loudest = np.log(self._amplitude.max() / (gmu.min() * kinds.height.min()))
        return BurstCounts(expansion, density, ln_loudness=(quietest, loudest), least_lengths=min_lengths)

    def caveats(self) -> list[str]:
        _, density, gmu, frequency = self._setting
        caveats = tension_caveats(gmu, self._greatest_gamma)
        caveats += daughter_caveats(density, gmu, self._greatest_excess_pace, result="rate")
        if self._greatest_share_at_ends > _NOTABLE_SHARE:
            caveats.append(
                "The rate may be badly wrong, as it depends on cusps with strengths near or beyond the "
                f"limits of {STRENGTH_NODES[0]:.1g} and {STRENGTH_NODES[-1]:.0f}."
            )
        if self._uses_low_harmonics.any():
            gmu_index, frequency_index, amplitude_index = np.nonzero(self._uses_low_harmonics)
            caveats.append(
                f"Some rates are rough ({len(amplitude_index):,} of them), as over a tenth of each comes "
                f"from harmonics under {_LOW_HARMONIC}, where a cusp is hardly a burst. They lie at a Gμ up "
                f"to {gmu[gmu_index].max():.2g}, a frequency up to {frequency[frequency_index].max():.2g} "
                f"Hz, and an amplitude up to {self._amplitude[amplitude_index].max():.2g}."
            )
        return caveats
