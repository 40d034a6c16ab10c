"""The dataset of the rates of bursts: its values, their errors, and the assumptions behind them."""

from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from cosmicloops.backgrounds.dataset import COORDINATES as OF_BACKGROUND
from cosmicloops.backgrounds.dataset import shared_attrs
from cosmicloops.backgrounds.estimates import estimate_each, of_samples
from cosmicloops.backgrounds.source import Setting, Source
from cosmicloops.bursts.beam_sum import BeamSum, ConeSum, Kinds
from cosmicloops.cosmology.burst_counts import BurstCounts
from cosmicloops.cosmology.cone import ConeModel
from cosmicloops.cosmology.validity import CHECK_DENSITY, daughter_caveats, tension_caveats
from cosmicloops.measures.quantities.bursts import STRENGTH_NODES
from cosmicloops.measures.variables import Variable
from cosmicloops.observables.detectors import YEAR

AMPLITUDE = Variable(
    "amplitude", ("amplitude",), "f8", "least A of a burst whose strain is A f^(-4/3)", "s^(-1/3)"
)
COORDINATES = (*OF_BACKGROUND, AMPLITUDE)
GRID = tuple(each.name for each in COORDINATES)
PER_YEAR = Variable("per_year", GRID, "f8", "bursts from cusps that are above the amplitude", "1/yr")
CONE = Variable(
    "per_year_cone", GRID, "f8", "per_year of ConeModel(), with the same other assumptions", "1/yr"
)
OF_SAMPLES = of_samples(PER_YEAR)
LACK = "no finite Γ, or with cusps whose strengths are not known"

# A beam has its high-frequency shape only well above the loop's lowest harmonic. So there is a warning if
# over `_NOTABLE_SHARE` of a rate comes from harmonics under `_LOW_HARMONIC` times the lowest.
_LOW_HARMONIC = 50
_NOTABLE_SHARE = 0.1
_COUNTED = "Each loop keeps the Γ and the cusps that it was born with. Bursts from kinks are not counted."

BurstSource = Source[BeamSum | ConeSum]


def rate_dataset(
    sources: Iterable[BurstSource], setting: Setting, amplitude: np.ndarray, labels: Mapping[str, xr.Variable]
) -> xr.Dataset:
    """Return the dataset of the rates. There is a source for each point, in the order of the `labels`."""
    sums = _Sums(setting, amplitude)
    grid = dict(zip(COORDINATES, (setting.gmu, setting.frequency, amplitude), strict=True))
    rate, warnings = estimate_each(sources, sums.by_group, PER_YEAR, grid, labels, LACK)
    warnings += sums.caveats()
    of_cone = sums.by_group(ConeSum(ConeModel()), None)[0]  # It has only one group.
    rate[CONE.name] = (GRID, of_cone, CONE.attrs)
    if not (rate[CONE.name].any() or (rate[PER_YEAR.name] > 0).any()):
        warnings.append(f"The rate is zero, as this density has no loops that are so loud. {CHECK_DENSITY}")
    return rate.assign_attrs({"evolution": _COUNTED} | shared_attrs(setting, warnings))


class _Sums:
    """A calculator that turns each ensemble's sum of beams into rates, and notes what the caveats need."""

    def __init__(self, setting: Setting, amplitude: np.ndarray) -> None:
        self._setting = setting
        self._amplitude = amplitude
        self._gamma = 0.0
        self._excess_pace = 0.0
        self._share_at_ends = 0.0
        self._is_low = np.zeros((len(setting.gmu), len(setting.frequency), len(amplitude)), bool)

    def by_group(self, total: BeamSum | ConeSum, out: np.ndarray | None) -> np.ndarray:
        """Return the bursts in a year by group, tension, frequency and amplitude, in `out` if it is given."""
        self._gamma = max(self._gamma, total.paces.typical_gamma)
        self._excess_pace = max(self._excess_pace, total.paces.excess)
        self._share_at_ends = max(self._share_at_ends, total.share_at_ends)
        kinds = total.kinds()
        rates = np.empty((len(kinds.sky), *self._is_low.shape)) if out is None else out
        leasts, least_of_kind = np.unique(kinds.least, return_inverse=True)
        # Each count is taken twice: over all the harmonics, and over only the high ones.
        lengths = np.multiply.outer([1, _LOW_HARMONIC], leasts / self._setting.frequency[:, None])
        places = np.arange(lengths.size).reshape(lengths.shape)[..., least_of_kind]
        table = self._table(kinds, lengths.ravel())
        sky = kinds.sky.reshape(len(kinds.sky), -1)
        for row, gmu in enumerate(self._setting.gmu):
            ln_loudness = np.log(self._amplitude / (gmu * kinds.height[:, None]))
            for column, frequency in enumerate(self._setting.frequency):
                of_all, of_high = (
                    table.counts(gmu * kinds.pace, gmu, each, ln_loudness).reshape(sky.shape[1], -1)
                    for each in places[:, column]
                )
                rates[:, row, column] = YEAR * frequency ** (-2 / 3) * sky @ of_all
                margin = sky.sum(axis=0) @ (of_high - (1 - _NOTABLE_SHARE) * of_all)
                self._is_low[row, column] |= margin < 0
        return rates

    def _table(self, kinds: Kinds, least_lengths: np.ndarray) -> BurstCounts:
        """Return a table of counts that covers every loudness that these kinds of loop will need."""
        expansion, density, gmu, _ = self._setting
        quietest = np.log(self._amplitude.min() / (gmu.max() * kinds.height.max()))
        loudest = np.log(self._amplitude.max() / (gmu.min() * kinds.height.min()))
        return BurstCounts(expansion, density, (quietest, loudest), least_lengths)

    def caveats(self) -> list[str]:
        _, density, gmu, frequency = self._setting
        caveats = tension_caveats(gmu, self._gamma)
        caveats += daughter_caveats(density, gmu, self._excess_pace, "rate")
        if self._share_at_ends > _NOTABLE_SHARE:
            caveats.append(
                f"The rate may be far out, as it rests on cusps with strengths near or beyond the limits of "
                f"{STRENGTH_NODES[0]:.1g} and {STRENGTH_NODES[-1]:.0f}."
            )
        if self._is_low.any():
            tension, column, place = np.nonzero(self._is_low)
            caveats.append(
                f"Some rates are rough ({len(place):,} of them), as they owe over a tenth to harmonics under "
                f"{_LOW_HARMONIC}, where a cusp is hardly a burst. They lie at a Gμ up to "
                f"{gmu[tension].max():.2g}, a frequency up to {frequency[column].max():.2g} Hz, and an "
                f"amplitude up to {self._amplitude[place].max():.2g}."
            )
        return caveats
