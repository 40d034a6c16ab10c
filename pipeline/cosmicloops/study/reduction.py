"""Computing a sweep's summary from running sums, so that only one block of batches is in memory at a time."""

from collections.abc import Iterator

import numpy as np

from cosmicloops.measures.base import Measure, Sums
from cosmicloops.measures.variables import Arrays
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DatasetLayout
from cosmicloops.study.fitting import fit_laws


class Reduction:
    """The running sums of every measure at each harmonic, from which the summary variables are computed."""

    def __init__(self, config: Config) -> None:
        layout = DatasetLayout(config, harmonics=[], batches=0)
        self._config = config
        self._measures = layout.measures
        no_batches = {each.name: layout.blank_batches(each, count=0) for each in layout.per_batch}
        # Each harmonic has a list with one dict of sums for each measure, and starts with the sums over no
        # batches. The harmonics can share that first list, because `add` replaces it and never changes it.
        self._sums = dict.fromkeys(config.harmonics, self._tally(no_batches))

    def add(self, harmonic: int, batches: Arrays) -> None:
        """Add some batches of one harmonic to the running sums."""
        pairs = zip(self._sums[harmonic], self._tally(batches), strict=True)
        self._sums[harmonic] = [{name: old[name] + new[name] for name in old} for old, new in pairs]

    def estimates(self) -> Arrays:
        """Return all the summary variables except the fits."""
        estimates: Arrays = {}
        for measure, sums in self._by_measure():
            estimates |= measure.summarise(sums, self._config)
        return estimates

    def caveats(self) -> list[str]:
        return [
            caveat for measure, sums in self._by_measure() for caveat in measure.caveats(sums, self._config)
        ]

    def summary(self) -> Arrays:
        """Return all the summary variables, including the fits."""
        summary = self.estimates()
        stable, decided = self._config.sampler.counts_to_fit(summary)
        return summary | fit_laws(self._config, self._config.harmonics, stable, decided)

    def _by_measure(self) -> Iterator[tuple[Measure, Arrays]]:
        """Yield each measure with its sums, which have the harmonics on their first axis."""
        for measure, *by_harmonic in zip(self._measures, *self._sums.values(), strict=True):
            names = by_harmonic[0].keys()  # Every harmonic has sums with the same names.
            stacked = {name: np.stack([np.asarray(sums[name]) for sums in by_harmonic]) for name in names}
            yield measure, stacked

    def _tally(self, batches: Arrays) -> list[Sums]:
        """Return each measure's sums over these batches."""
        return [measure.tally(batches, self._config) for measure in self._measures]
