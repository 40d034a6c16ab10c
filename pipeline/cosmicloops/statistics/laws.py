"""The laws, or formulas, that are fitted to p_stab(N), the probability that a loop is stable."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Law(NamedTuple):
    """A formula for p_stab(N) in which ln p is a linear combination of functions of the highest harmonic N.

    `terms(N, s)` returns the values of those functions, and their coefficients are the parameters of the law.
    If `has_exponent` is true, the functions depend on an exponent s, which is fitted as one more parameter
    and comes last in `parameters`.
    """

    label: str
    formula: str
    parameters: tuple[str, ...]
    terms: Callable[[np.ndarray, float], list[np.ndarray]]
    has_exponent: bool = False

    def design(self, harmonics: np.ndarray, exponent: float) -> np.ndarray:
        """Return the design matrix, which has a row for each harmonic and a column for each term."""
        return np.stack(self.terms(np.asarray(harmonics, dtype=float), exponent), axis=-1)

    def log_p(self, harmonics: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return ln p at each harmonic, for these values of the parameters."""
        exponent = values[-1]  # A law that has no exponent ignores this.
        coefficients = values[:-1] if self.has_exponent else values
        return self.design(harmonics, exponent) @ coefficients


# In each law's terms, n**0 is an array of ones, whose coefficient is the constant part of ln p.
LAWS = {
    "exponential": Law(
        label="exponential",
        formula="exp(alpha + beta N)",
        parameters=("alpha", "beta"),
        terms=lambda n, s: [n**0, n],
    ),
    "power_exponential": Law(
        label="power × exponential",
        formula="N^delta exp(gamma + kappa N)",
        parameters=("delta", "gamma", "kappa"),
        terms=lambda n, s: [np.log(n), n**0, n],
    ),
    "stretched_exponential": Law(
        label="stretched exponential",
        formula="exp(epsilon + lambda N^s)",
        parameters=("epsilon", "lambda", "s"),
        terms=lambda n, s: [n**0, n**s],
        has_exponent=True,
    ),
}
# These laws can be told apart from the stretched exponential only at very high N, where p_stab is tiny.
TAIL_LAWS = {
    "root_exponential": Law(
        label="root exponential",
        formula="exp(mu - c sqrt(N))",
        parameters=("mu", "c"),
        terms=lambda n, s: [n**0, -(n**0.5)],
    ),
    "power_root_exponential": Law(
        label="power × root exponential",
        formula="N^nu exp(xi - d sqrt(N))",
        parameters=("nu", "xi", "d"),
        terms=lambda n, s: [np.log(n), n**0, -(n**0.5)],
    ),
}
ALL_LAWS = LAWS | TAIL_LAWS


def parameters_of(laws: dict[str, Law]) -> list[str]:
    return [name for law in laws.values() for name in law.parameters]
