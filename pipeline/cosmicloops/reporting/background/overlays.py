"""Overlays for the figure of a background: frequency bands, detectors' sensitivities and pulsar data.

The pulsar data at each frequency are drawn as a *violin*, which is an upright shape whose width shows the
posterior density of h²Ω.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cosmicloops.observables.free_spectrum import FreeSpectrum
from cosmicloops.observables.observations import BANDS, Observations

_DETECTOR_LINE_STYLES = ("-", "--", ":", "-.", (0, (6, 2, 1, 2, 1, 2)), (0, (9, 3)))
_VIOLIN_WIDTH = 0.45  # A violin's greatest half-width is this share of the gap to the next frequency.
_MIN_RELATIVE_DENSITY = 0.01  # A violin ends where the density falls to this fraction of its peak.
_VIOLIN_POINTS = 400  # A violin is drawn through at most this many values of h²Ω.


def mark_bands(top: Axes, bottom: Axes) -> None:
    """Shade and label the frequency band of each kind of observer, as far as it lies within the axes.

    Both panels of the figure are shaded, and the labels go in the `top` one.
    """
    low, high = top.get_xlim()
    for name, band in BANDS.items():
        start = max(low, band.low)
        end = min(high, band.high)
        if start < end:
            for axes in (top, bottom):
                axes.axvspan(start, end, color="0.94", zorder=0)
            placement: dict[str, Any] = {"transform": top.get_xaxis_transform(), "ha": "center", "va": "top"}
            middle = np.sqrt(start * end)  # on the logarithmic axis
            top.text(middle, 0.985, name.replace(" ", "\n"), fontsize=8.5, **placement)


def draw_observations(axes: Axes, observations: Observations) -> list[float]:
    """Draw each detector's power-law-integrated sensitivity curve, and any pulsar data.

    A detector can see any power-law background that reaches its curve.

    Return the values of h²Ω that the y axis should include: the minimum of each curve, and the top of each
    violin.
    """
    heights = []
    for detector, line_style in zip(observations.detectors, _DETECTOR_LINE_STYLES, strict=False):
        curve = detector.power_law_curve(observations.threshold)
        label = f"{detector.name}\nSNR {observations.threshold:g} in {detector.years:g} yr"
        axes.plot(detector.frequency, curve, color="black", linestyle=line_style, linewidth=1, label=label)
        heights.append(curve.min())
    if observations.pulsars:
        heights += _draw_violins(axes, observations.pulsars)
    return heights


def _draw_violins(axes: Axes, data: FreeSpectrum) -> list[float]:
    """Draw the posterior density at each frequency as a violin, and return each violin's highest h²Ω."""
    style: dict[str, Any] = {"color": "0.45", "alpha": 0.6, "linewidth": 0.4, "zorder": 1}
    posteriors = zip(data.frequency, data.h2_omega, data.ln_density, strict=True)
    tops = []
    for multiple, (f, h2_omega, ln_density) in enumerate(posteriors, start=1):
        density = np.exp(ln_density - ln_density.max())
        first, last = np.flatnonzero(density > _MIN_RELATIVE_DENSITY)[[0, -1]]
        step = 1 + (last - first) // _VIOLIN_POINTS
        shown = slice(first, last + 1, step)
        # `f` is `multiple` times the lowest frequency, so the next frequency is (1 + 1/multiple) times `f`.
        # The axis is logarithmic, so the violin extends by the same factor to each side.
        factor = (1 + 1 / multiple) ** (_VIOLIN_WIDTH * density[shown])
        axes.fill_betweenx(h2_omega[shown], f / factor, f * factor, **style)
        tops.append(h2_omega[last])
    axes.fill_between([], [], label=data.name, **style)  # This only adds an entry to the legend.
    return tops
