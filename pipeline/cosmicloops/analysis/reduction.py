"""The summary of a sweep, built up a block at a time so that no more than one is in memory."""

import numpy as np

from cosmicloops.analysis.fits import NoFit, fit_law
from cosmicloops.analysis.laws import FIT_VARIABLES, LAWS, PARAMETERS
from cosmicloops.measures import measures
from cosmicloops.store.schema import Schema
from cosmicloops.store.variables import Arrays
from cosmicloops.sweep.config import Config


class Reduction:
    def __init__(self, config: Config, schema: Schema) -> None:
        self._config, self._schema, self._measures = config, schema, measures(config.measure)
        nothing = self._tally(
            {variable.name: schema.blank_batches(variable, 0) for variable in schema.per_batch}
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
        return summary | self._fits(summary["n_stable"], summary["n_loops"] - summary["n_undecided"])

    def _tally(self, batches: Arrays) -> Arrays:
        return {name: value for measure in self._measures for name, value in measure.tally(batches).items()}

    def _fits(self, stable: np.ndarray, decided: np.ndarray) -> Arrays:
        """Each cutoff is fitted alone: the cutoffs share their loops, so they are not independent data."""
        harmonics = np.array(self._config.harmonics)
        low, high = self._config.fit_range or (harmonics[0], harmonics[-1])
        used = (harmonics >= low) & (harmonics <= high)
        fits = {
            variable.name: np.full(self._schema.shape(variable), variable.blank, variable.dtype)
            for variable in FIT_VARIABLES
        }
        for cutoff in range(len(self._config.cutoffs)):
            for column, law in enumerate(LAWS.values()):
                try:
                    fit = fit_law(law, harmonics[used], stable[used, cutoff], decided[used, cutoff])
                except NoFit as reason:
                    fits["fit_status"][cutoff, column] = f"no fit: {reason}"
                    continue
                places = [PARAMETERS.index(name) for name in law.parameters]
                fits["fit_value"][cutoff, places] = fit.values
                fits["fit_error"][cutoff, places] = np.sqrt(np.diag(fit.covariance))
                fits["fit_covariance"][cutoff][np.ix_(places, places)] = fit.covariance
                for name in ("chi2", "dof", "p_value", "log_likelihood", "aic", "status"):
                    fits[f"fit_{name}"][cutoff, column] = getattr(fit, name)
        return fits
