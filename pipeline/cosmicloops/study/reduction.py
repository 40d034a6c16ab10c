"""The summary of a sweep, built up a block at a time so that no more than one is in memory."""

import numpy as np

from cosmicloops.study.config import Config
from cosmicloops.study.contents import Contents
from cosmicloops.study.fitting import fit_laws
from cosmicloops.study.measures import measures
from cosmicloops.study.variables import Arrays


class Reduction:
    def __init__(self, config: Config) -> None:
        self._config, self._measures, contents = config, measures(config.measure), Contents(config, [], 0)
        nothing = self._tally(
            {variable.name: contents.blank_batches(variable, 0) for variable in contents.per_batch}
        )
        self._sums = {name: np.stack([zero] * len(config.harmonics)) for name, zero in nothing.items()}

    def add(self, harmonic: int, batches: Arrays) -> None:
        for name, value in self._tally(batches).items():
            self._sums[name][self._config.harmonics.index(harmonic)] += value

    def estimates(self) -> Arrays:
        """The summary without its fits."""
        estimates: Arrays = {}
        for measure in self._measures:
            estimates |= measure.summarise(self._sums, self._config)
        return estimates

    def summary(self) -> Arrays:
        summary = self.estimates()
        return summary | fit_laws(
            self._config, summary["n_stable"], summary["n_loops"] - summary["n_undecided"]
        )

    def _tally(self, batches: Arrays) -> Arrays:
        return {name: value for measure in self._measures for name, value in measure.tally(batches).items()}
