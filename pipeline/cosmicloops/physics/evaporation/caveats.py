"""The signs that a life cannot be trusted, in words."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cosmicloops.loops.fourier import lengths
from cosmicloops.physics.evaporation.course import Moment
from cosmicloops.physics.radiation.power import Radiation

_MOST_MISMATCH = 0.02  # beyond the error of Γ itself
_MOST_CHANGE_AT_BIRTH = 0.05
_MOST_MEAN_BEND = 0.4  # radians at each corner
_FLAT = 0.02  # A loop whose axes have a smaller ratio is thinner than one of the usual segments is long.


def caveats_of(
    moments: Sequence[Moment], stages: np.ndarray, columns: dict[str, np.ndarray], own: Radiation
) -> Iterator[str]:
    """`own` is the radiation of the loop itself, and not of the polygon that stands for it."""
    gamma, signs = columns["gamma"], []
    mismatch = np.maximum(abs(columns["energy_mismatch"]), columns["momentum_mismatch"])
    change = gamma[0] / own.gamma - 1
    if abs(change) > _MOST_CHANGE_AT_BIRTH:
        signs.append(f"at birth the polygon's Γ differs from the loop's by {change:+.0%}")
    if (bend := max(map(_mean_bend, moments))) > _MOST_MEAN_BEND:
        signs.append(f"the polygon bends by {bend:.2f} radians at an average corner")
    excess = mismatch - columns["gamma_error"] / gamma
    if excess[worst := excess.argmax()] > _MOST_MISMATCH:
        signs.append(
            f"at {stages[worst]:.0%} evaporated, the force and the radiation disagree by "
            f"{mismatch[worst]:.1%}"
        )
    if signs:
        yield f"The resolution is not enough: {', and '.join(signs)}. {_advice(moments[0])}"
    unknown = [1 - each.clocks.mass for each in moments if math.isnan(each.widest_crossing)]
    if unknown:
        yield (
            f"From {unknown[0]:.0%} to {unknown[-1]:.0%} evaporated, it could not always be proved whether "
            f"the loop crosses itself, as when a flat or symmetric loop touches itself. It was left whole "
            f"there."
        )


def _advice(birth: Moment) -> str:
    longest, _, shortest = birth.loop.polygon().axes
    if shortest >= _FLAT * longest:
        return "Give more segments."
    return (
        f"This loop is nearly flat, with its shortest axis {shortest / longest:.1g} of its longest. The "
        "force on such a loop does not converge steadily, so more segments may not help."
    )


def _mean_bend(moment: Moment) -> float:
    """That of the more bent half, with each corner weighted by the segments beside it."""
    bends = []
    for half in moment.loop.whole():
        chords, sizes = lengths(half.tangents - np.roll(half.tangents, 1, axis=0)), half.steps[:, 0]
        bends.append(np.average(2 * np.arcsin(np.minimum(1, chords / 2)), weights=sizes + np.roll(sizes, 1)))
    return float(max(bends))
