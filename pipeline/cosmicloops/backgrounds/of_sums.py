"""The emitters of a store that has each loop's Γ, but only sums of spectra. Formats 1 to 3 are like that.

Each sum is over a batch, or over a class of Γ within it. A loop is given the shape of the sum that it is in.
"""

import numpy as np

from cosmicloops.backgrounds.members import Members
from cosmicloops.backgrounds.source import shares_and_bins
from cosmicloops.backgrounds.sweep_choice import UNWEIGHTED, Choice
from cosmicloops.cosmology.emitters import Emitters
from cosmicloops.measures.quantities.background import CLASSES, MASS_POWERS, class_of
from cosmicloops.physics.radiation.bins import BIN_EDGES
from cosmicloops.statistics.estimates import ratio
from cosmicloops.support.output_stages import STAGE_MIDDLES, ages_in_stages, plateau_of, shares_reached

_FEW_IN_A_BATCH = 3
_GREATEST_SQUEEZE = 0.05  # It keeps ages above zero for a loop that falls to tiny pieces at birth.


def emitters_of_sums(members: Members, sums: np.ndarray, is_used: np.ndarray) -> Emitters:
    choice = members.choice
    classes = CLASSES if choice.has_classes else 1
    sums = sums.reshape(len(sums), classes, -1, len(BIN_EDGES))
    gamma = members.gamma[is_used]
    weight = members.weight[is_used]
    rows = np.nonzero(is_used)[0] * classes + (class_of(gamma) if choice.has_classes else 0)
    # Rounding may have put a loop's spectrum in the next class, and left its own empty.
    filled = np.where(sums.any(axis=(2, 3), keepdims=True), sums, sums.sum(axis=1, keepdims=True))
    powers = filled.reshape(-1, *sums.shape[2:])
    if choice.evolve:
        reached = shares_reached(members["life_radiated"][is_used])
        course = _courses(powers.sum(axis=-1), rows, weight ** MASS_POWERS.get(choice.loops, 1), reached)
        pace = _paces(gamma[:, None] * course, reached, members["life_steady_gamma"][is_used])
        powers = powers[:, 1:]
    else:
        reached = np.ones(1)
        pace = gamma[:, None]
        powers = powers[:, :1]
    size = weight if choice.loops == "cascades" else np.ones(len(weight))
    return Emitters(
        weight[:, None] * reached,
        pace / size[:, None],
        size,
        rows,
        members.group[is_used],
        *shares_and_bins(np.nan_to_num(powers)),
        members.group_weights(members.weight * is_used, is_used),
    )


def caveats_of_sums(choice: Choice, is_used: np.ndarray) -> list[str]:
    if choice.spectra == UNWEIGHTED:
        return [
            "This sweep's spectra count every daughter alike, though the heavy ones make the background. So "
            f"it may be up to twice too high below its peak, and only its plateau is right. {choice.upgrade}"
        ]
    if choice.loops == "stable" and is_used.sum() > _FEW_IN_A_BATCH * is_used.any(axis=1).sum():
        return [
            "Many stable loops share each batch's spectrum, so just below its peak the background may be out "
            f"by 10%, or by 30% for lives. {choice.upgrade}"
        ]
    return []


def _courses(sums: np.ndarray, rows: np.ndarray, weights: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """For each loop, the mean Γ of its row of `sums` in each stage, over that at birth, which comes first."""
    counts = np.zeros_like(sums)
    np.add.at(counts, rows, weights[:, None] * np.column_stack([np.ones(len(rows)), reached]))
    means = ratio(sums, counts)[rows]
    return means[:, 1:] / means[:, :1]


def _paces(gamma: np.ndarray, reached: np.ndarray, steady_gamma: np.ndarray) -> np.ndarray:
    """`gamma` is a guess for each stage. Later ages are stretched or squeezed until the plateau is right."""
    root_ages = np.sqrt(ages_in_stages(gamma, reached))
    missing = steady_gamma**-0.5 - plateau_of(root_ages, reached)
    stretch = missing / plateau_of(root_ages * STAGE_MIDDLES, reached)
    root_ages *= np.maximum(_GREATEST_SQUEEZE, 1 + np.outer(stretch, STAGE_MIDDLES))
    return STAGE_MIDDLES / root_ages**2
