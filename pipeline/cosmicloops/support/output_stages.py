"""The stages into which the background divides a loop's life, and the loop's age in each.

A stage is a range of the share of the mass that has been radiated. The stages are part of the store format.
A loop that splits never reaches the last ones, as the energy of its pieces' motion is not radiated.
"""

import numpy as np
from numpy.typing import ArrayLike

# The first stages are short, because only young loops matter at low frequencies.
STAGE_EDGES = np.array([0, 0.004, 0.01, 0.02, 0.03, 0.04, 0.055, 0.075, 0.1, 0.125, *np.arange(3, 21) / 20])
STAGE_MIDDLES = (STAGE_EDGES[:-1] + STAGE_EDGES[1:]) / 2
STAGE_WIDTHS = np.diff(STAGE_EDGES)


def shares_reached(radiated: ArrayLike) -> np.ndarray:
    """Return how much of each stage a loop goes through, if it radiates this share of its mass in all."""
    return np.clip((np.asarray(radiated)[..., None] - STAGE_EDGES[:-1]) / STAGE_WIDTHS, 0, 1)


def ages_in_stages(gamma: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """Return the loop's age halfway through each stage, in units of L/Gμ.

    `gamma` is Γ in each stage, and `reached` comes from `shares_reached`. The stages are on the last axis.
    """
    durations = STAGE_WIDTHS * reached / np.where(reached > 0, gamma, 1)
    return durations.cumsum(axis=-1) - durations / 2


def plateau_of(root_ages: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """Return the height of the plateau that a loop leaves, scaled so that a constant Γ gives 1/√Γ.

    `root_ages` are the square roots of the loop's ages in the stages. On the plateau, radiated energy is
    weighted by the square root of the age at which it was radiated.
    """
    return (root_ages * reached) @ STAGE_WIDTHS / (np.sqrt(STAGE_MIDDLES) @ STAGE_WIDTHS)
