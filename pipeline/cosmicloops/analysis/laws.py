"""The laws fitted to p_stab(N), and the variables that hold the fits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosmicloops.store.variables import Variable


class Law(NamedTuple):
    """ln p = terms(N, s) · the linear parameters. A law with `has_exponent` has s as its last parameter."""

    label: str
    formula: str
    parameters: tuple[str, ...]
    terms: Callable[[np.ndarray, float], list[np.ndarray]]
    has_exponent: bool = False

    def design(self, harmonics: np.ndarray, exponent: float) -> np.ndarray:
        return np.stack(self.terms(np.asarray(harmonics, dtype=float), exponent), axis=-1)

    def log_p(self, harmonics: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.design(harmonics, values[-1]) @ (values[:-1] if self.has_exponent else values)


LAWS = {
    "exponential": Law("exponential", "exp(alpha + beta N)", ("alpha", "beta"), lambda n, s: [n**0, n]),
    "power_exponential": Law(
        "power × exponential",
        "N^delta exp(gamma + kappa N)",
        ("delta", "gamma", "kappa"),
        lambda n, s: [np.log(n), n**0, n],
    ),
    "stretched_exponential": Law(
        "stretched exponential",
        "exp(epsilon + lambda N^s)",
        ("epsilon", "lambda", "s"),
        lambda n, s: [n**0, n**s],
        True,
    ),
}
PARAMETERS = [name for law in LAWS.values() for name in law.parameters]

FIT_COORDINATES = {
    Variable("law", ("law",), "U24", "law fitted to p_stable against harmonic"): np.array(list(LAWS), "U24"),
    Variable("parameter", ("parameter",), "U8", "parameter of a law"): np.array(PARAMETERS, "U8"),
    Variable("parameter_2", ("parameter_2",), "U8", "second index of the covariance"): np.array(
        PARAMETERS, "U8"
    ),
}
_FIT = ("cutoff", "law")
FIT_VARIABLES = [
    Variable("fit_value", ("cutoff", "parameter"), "f8", "maximum-likelihood value"),
    Variable("fit_error", ("cutoff", "parameter"), "f8", "standard error"),
    Variable(
        "fit_covariance",
        ("cutoff", "parameter", "parameter_2"),
        "f8",
        "covariance; NaN between different laws",
    ),
    Variable("fit_chi2", _FIT, "f8", "Pearson chi-squared; a sparse group adds its deviance"),
    Variable("fit_dof", _FIT, "f8", "degrees of freedom of fit_chi2"),
    Variable("fit_p_value", _FIT, "f8", "chance of a larger fit_chi2 if the law holds"),
    Variable("fit_log_likelihood", _FIT, "f8", "binomial log-likelihood"),
    Variable("fit_aic", _FIT, "f8", "Akaike information criterion; lower is better"),
    Variable("fit_status", _FIT, "U120", "good, poor, untested, or why there is no fit"),
]
