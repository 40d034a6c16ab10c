"""Fitting *laws* (formulae for `p_stable` as a function of N), and the variables that hold the results."""

from collections.abc import Sequence

import numpy as np

from cosmicloops.measures.variables import Arrays, Variable
from cosmicloops.statistics.laws import parameters_of
from cosmicloops.study.config import Config

_FIT_DIMS = ("cutoff", "law")
# Each `Variable` is given its name, dimensions, dtype and description, in that order. statistics/fits.py
# defines the statistics. The dimension "parameter" runs over the parameters of all the laws together.
FIT_VARIABLES = [
    Variable("fit_value", ("cutoff", "parameter"), "f8", "maximum-likelihood value of the parameter"),
    Variable("fit_error", ("cutoff", "parameter"), "f8", "standard error of fit_value"),
    Variable(
        "fit_covariance",
        ("cutoff", "parameter", "parameter_2"),
        "f8",
        "covariance of the parameters; NaN between different laws",
    ),
    Variable("fit_chi2", _FIT_DIMS, "f8", "Pearson chi-squared; a sparse group adds its deviance"),
    Variable("fit_dof", _FIT_DIMS, "f8", "degrees of freedom of fit_chi2"),
    Variable("fit_p_value", _FIT_DIMS, "f8", "chance of a larger fit_chi2 if the law holds"),
    Variable("fit_log_likelihood", _FIT_DIMS, "f8", "binomial log-likelihood"),
    Variable("fit_aic", _FIT_DIMS, "f8", "Akaike information criterion; lower is better"),
    Variable("fit_status", _FIT_DIMS, "U120", "good, poor, untested, or why there is no fit"),
]


def fit_coordinates(config: Config) -> dict[Variable, np.ndarray]:
    """Return the coordinates that the `FIT_VARIABLES` need besides `cutoff`, each with its labels."""
    laws = np.array(list(config.sampler.laws), "U24")
    parameters = np.array(parameters_of(config.sampler.laws), "U8")
    return {
        Variable("law", ("law",), "U24", "law fitted to p_stable against harmonic"): laws,
        Variable("parameter", ("parameter",), "U8", "parameter of a law"): parameters,
        Variable("parameter_2", ("parameter_2",), "U8", "second index of the covariance"): parameters,
    }


def fit_laws(config: Config, harmonics: Sequence[int], stable: np.ndarray, decided: np.ndarray) -> Arrays:
    """Fit each law to the counts of stable and decided loops, and return the `FIT_VARIABLES`.

    The counts have the shape (harmonics, cutoffs). Each cutoff is fitted separately, because all the cutoffs
    use the same loops, and so are not independent data.
    """
    # The import is here because `fits` imports scipy, which is slow to load and which workers do not need.
    from cosmicloops.statistics.fits import NoFit, fit_law

    laws = config.sampler.laws
    n = np.array(harmonics)
    low, high = config.fit_range or (n.min(), n.max())
    rows = [row for row in np.argsort(n, kind="stable") if low <= n[row] <= high]
    sizes = {each.name: len(labels) for each, labels in fit_coordinates(config).items()}
    sizes["cutoff"] = len(config.cutoffs)
    fits = {
        variable.name: np.full([sizes[dim] for dim in variable.dims], variable.blank, variable.dtype)
        for variable in FIT_VARIABLES
    }
    for cutoff_index in range(len(config.cutoffs)):
        for law_index, law in enumerate(laws.values()):
            try:
                fit = fit_law(law, n[rows], stable[rows, cutoff_index], decided[rows, cutoff_index])
            except NoFit as reason:
                fits["fit_status"][cutoff_index, law_index] = f"no fit: {reason}"
                continue
            indices = [parameters_of(laws).index(name) for name in law.parameters]
            fits["fit_value"][cutoff_index, indices] = fit.values
            fits["fit_error"][cutoff_index, indices] = np.sqrt(np.diag(fit.covariance))
            fits["fit_covariance"][cutoff_index][np.ix_(indices, indices)] = fit.covariance
            for name in ("chi2", "dof", "p_value", "log_likelihood", "aic", "status"):
                fits[f"fit_{name}"][cutoff_index, law_index] = getattr(fit, name)
    return fits
