"""The stages into which a loop's life is divided when the gravitational-wave background is computed.

A stage is an interval in the fraction of the loop's initial mass that has been radiated. The edges of the
stages are part of the store format. A loop that splits never reaches the last stages, because some of its
mass becomes the kinetic energy of the pieces, which is not radiated. docs/explanation/background.md derives
the formulae.
"""

import numpy as np
from numpy.typing import ArrayLike

# The first stages are short, because only young loops matter at low frequencies. From 0.15 to 1, the edges
# are 0.05 apart.
STAGE_EDGES = np.array([0, 0.004, 0.01, 0.02, 0.03, 0.04, 0.055, 0.075, 0.1, 0.125, *np.arange(3, 21) / 20])
STAGE_MIDDLES = (STAGE_EDGES[:-1] + STAGE_EDGES[1:]) / 2
STAGE_WIDTHS = np.diff(STAGE_EDGES)


def shares_reached(radiated: ArrayLike) -> np.ndarray:
    """Return the fraction of each stage, from 0 to 1, that a loop passes through.

    `radiated` is the fraction of its initial mass that the loop radiates over its whole life. The result has
    the shape of `radiated`, with an extra last axis for the stages.
    """
    return np.clip((np.asarray(radiated)[..., None] - STAGE_EDGES[:-1]) / STAGE_WIDTHS, 0, 1)


def ages_in_stages(gamma: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """Return the loop's age halfway through each stage, in units of L/Gμ, where L is its initial length.

    `gamma` is Γ in each stage, and `reached` comes from `shares_reached`. The stages are on the last axis.
    """
    # A stage that is never reached takes no time, whatever its Γ.
    safe_gamma = np.where(reached > 0, gamma, 1)
    durations = STAGE_WIDTHS * reached / safe_gamma
    return durations.cumsum(axis=-1) - durations / 2


def plateau_of(root_ages: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """Return the height of a loop's plateau, scaled so that a loop of constant Γ gives 1/√Γ.

    The plateau is the flat part of the background at high frequencies. Radiated energy contributes to it in
    proportion to the square root of the loop's age at emission. `root_ages` holds the square roots of
    `ages_in_stages`, and `reached` comes from `shares_reached`.
    """
    height = (root_ages * reached) @ STAGE_WIDTHS
    height_for_unit_gamma = np.sqrt(STAGE_MIDDLES) @ STAGE_WIDTHS  # With Γ = 1, the ages are `STAGE_MIDDLES`.
    return height / height_for_unit_gamma
