"""How many loops of each length there are at each time."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

ScaleFactor = Callable[[ArrayLike], np.ndarray]
# The loops in unit volume and unit length, in 1/s⁴. It is given their length and the time, in seconds; the
# rate k = ΓGμ at which they shrink; and the scale factor, as a function of the time.
Density = Callable[[np.ndarray, np.ndarray, float, ScaleFactor], np.ndarray]

BIRTH_LENGTH = 0.1  # over the time, in the radiation era
USUAL_DENSITY = "The density of loops is that of Blanco-Pillado, Olum and Shlaer."


def blanco_pillado_olum_shlaer(equality: float) -> Density:
    """`equality` is the scale factor at which matter and radiation had the same density."""

    def density(length: np.ndarray, time: np.ndarray, k: float, scale_factor: ScaleFactor) -> np.ndarray:
        at_birth, a = length + k * time, scale_factor(time)
        birth = at_birth / (BIRTH_LENGTH + k)
        # The usual closed form has t^(−3/2) for this dilution, which is wrong once g changes.
        a_at_birth = scale_factor(birth)
        early = 0.18 * (a_at_birth / a) ** 3 / (birth * np.sqrt(birth * at_birth) * at_birth**2)
        late = (0.27 - 0.45 * (length / time) ** 0.31) / (time * at_birth) ** 2
        is_early = (a_at_birth < equality) & (length < BIRTH_LENGTH * time)
        is_late = (a > equality) & (length < 0.18 * time)
        return early * is_early + late * is_late

    return density
