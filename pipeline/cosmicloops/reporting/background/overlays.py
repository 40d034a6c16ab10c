"""Overlays for the figure of a background: frequency bands, detectors' sensitivities and pulsar data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cosmicloops.observables.free_spectrum import FreeSpectrum
from cosmicloops.observables.observations import BANDS, Observations

_DETECTOR_LINE_STYLES = ("-", "--", ":", "-.", (0, (6, 2, 1, 2, 1, 2)), (0, (9, 3)))
_VIOLIN_WIDTH = 0.45  # A violin's half-width is this share of the gap to the next frequency.
_MIN_RELATIVE_DENSITY = 0.01  # A violin ends where the density falls to this fraction of its peak.
_VIOLIN_POINTS = 400


def mark_bands(top: Axes, bottom: Axes) -> None:
    """Shade and label the frequency band of each kind of observer, as far as it lies within the axes."""
    low, high = top.get_xlim()
    for name, band in BANDS.items():
        start = max(low, band.low)
        end = min(high, band.high)
        if start < end:
            for axes in (top, bottom):
                axes.axvspan(start, end, color="0.94", zorder=0)
            placement: dict[str, Any] = {"transform": top.get_xaxis_transform(), "ha": "center", "va": "top"}
            top.text(np.sqrt(start * end), 0.985, name.replace(" ", "\n"), fontsize=8.5, **placement)


def draw_observations(axes: Axes, observations: Observations) -> list[float]:
    """Draw each detector's power-law-integrated sensitivity curve, and any pulsar data.

    Returns the values of h²Ω that the y axis should include: the minimum of each curve, and the top of each
    violin.
    """
    heights = []
    for detector, line in zip(observations.detectors, _DETECTOR_LINE_STYLES, strict=False):
        curve = detector.power_law_curve(observations.threshold)
        label = f"{detector.name}\nSNR {observations.threshold:g} in {detector.years:g} yr"
        axes.plot(detector.frequency, curve, color="black", linestyle=line, linewidth=1, label=label)
        heights.append(curve.min())
    if observations.pulsars:
        heights += _draw_violins(axes, observations.pulsars)
    return heights


def _draw_violins(axes: Axes, data: FreeSpectrum) -> list[float]:
    """Draw the posterior density at each frequency as a violin, and return each violin's highest h²Ω."""
    tops = []
    for number, (f, h2_omega, ln_density) in enumerate(
        zip(data.frequency, data.h2_omega, data.ln_density, strict=True), 1
    ):
        density = np.exp(ln_density - ln_density.max())
        first, last = np.flatnonzero(density > _MIN_RELATIVE_DENSITY)[[0, -1]]
        step = 1 + (last - first) // _VIOLIN_POINTS
        shown = slice(first, last + 1, step)
        # The frequencies are multiples of the lowest, so the next one is (1 + 1/number) times `f`. The axis
        # is logarithmic, so the violin's half-width is a factor.
        half_width = (1 + 1 / number) ** (_VIOLIN_WIDTH * density[shown])
        style: dict[str, Any] = {"color": "0.45", "alpha": 0.6, "linewidth": 0.4, "zorder": 1}
        axes.fill_betweenx(h2_omega[shown], f / half_width, f * half_width, **style)
        tops.append(h2_omega[last])
    axes.fill_between([], [], label=data.name, **style)  # This only adds an entry to the legend.
    return tops
