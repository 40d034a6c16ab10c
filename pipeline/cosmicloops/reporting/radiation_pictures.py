"""Pictures of one loop's radiation."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from cosmicloops.physics.cusps import Cusp
from cosmicloops.physics.radiation.beam import harmonic_on_axis
from cosmicloops.physics.radiation.bins import BIN_EDGES
from cosmicloops.physics.radiation.power import Radiation, power_over_sky
from cosmicloops.reporting.content import with_error
from cosmicloops.reporting.radiation import plot_binned, plot_power_laws
from cosmicloops.reporting.style import COLOURS

_SKY_ROWS = 100  # the number of latitudes in the map of the sky
WAVEFORM_SIZE = (9.0, 4.2)  # inches
# The amplitude axis goes no lower than this fraction of the greatest amplitude.
_MIN_RELATIVE_AMPLITUDE = 1e-9


def plot_spectrum(radiation: Radiation, axes: Axes) -> None:
    """Draw a loop's spectrum, with the power laws of cusps, kinks and kink collisions for comparison."""
    no_error = np.zeros_like(radiation._binned)
    plot_binned(axes, BIN_EDGES, radiation._binned, no_error, label="this loop, in bins of n", index=0)
    plot_power_laws(axes, radiation.gamma)
    axes.set_title(f"Γ = {with_error(radiation.gamma, radiation.gamma_error)}, at 95%")
    title = "The lines are laws for Pₙ that sum to this Γ"
    axes.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=2, title=title)


def plot_sky(radiation: Radiation, axes: Axes) -> None:
    """Draw a loop's power over the sky on Mollweide axes, with x at the centre and z at the top."""
    longitude_edges = np.linspace(-np.pi, np.pi, 2 * _SKY_ROWS + 1)
    latitude_edges = np.linspace(-np.pi / 2, np.pi / 2, _SKY_ROWS + 1)
    edges = (longitude_edges, latitude_edges)
    centres = [(each[1:] + each[:-1]) / 2 for each in edges]
    longitude, latitude = np.meshgrid(*centres)
    cos_latitude = np.cos(latitude)
    directions = np.stack(
        [cos_latitude * np.cos(longitude), cos_latitude * np.sin(longitude), np.sin(latitude)], axis=-1
    )
    power = power_over_sky(radiation, directions, repeats=2)
    # The colours leave out the most extreme values, and span at most a factor of 1,000.
    low, high = np.percentile(power, [1, 99.9])
    norm = LogNorm(vmin=max(low, 1e-3 * high), vmax=high, clip=True)
    mesh = axes.pcolormesh(*edges, power, norm=norm, cmap="magma", rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, location="bottom", shrink=0.6, label="dP/dΩ / Gμ²", format="%g")
    # White letters with a black outline can be read on every colour of the map.
    outline = withStroke(linewidth=3, foreground="black")
    axes.set_xticks(
        np.radians([-90, 0, 90]), ["−y", "x", "y"], color="white", size=14, path_effects=[outline]
    )
    axes.set_yticks(np.radians([-60, -30, 0, 30, 60]))
    axes.set_ylabel("latitude, with z at the top")
    axes.set_title("Power over the sky, in the loop's rest frame", pad=16)


def plot_waveform(wave: xr.Dataset, cusp: Cusp | None, figure: Figure) -> None:
    """Draw a waveform against time, and its amplitude against the harmonic n.

    If the waveform is seen from the direction of a cusp, pass that `cusp`. The power law that the cusp
    predicts for the amplitude is then drawn too.
    """
    time_axes, harmonic_axes = figure.subplots(nrows=1, ncols=2)
    period = wave.rest_length / 2
    periods = wave.t / period
    time_axes.plot(periods, wave.h_plus, color=COLOURS[0], label="h₊")
    time_axes.plot(periods, wave.h_cross, color=COLOURS[1], label="hₓ")
    time_axes.set(xlabel="time of arrival, in periods", ylabel="strain, in units of GμL/r", xlim=(0, 1))
    harmonic_axes.plot(
        wave.n, wave.amplitude, ".", color=COLOURS[0], markersize=3, label="both polarisations"
    )
    if cusp:
        label = f"a cusp of strength {cusp.strength:.3g}"
        cusp_amplitude = harmonic_on_axis(cusp.strength, wave.n.values)
        harmonic_axes.plot(wave.n, cusp_amplitude, "--", color="0.3", label=label)
    greatest = wave.amplitude.max().item()
    if greatest > 0:
        harmonic_axes.set(xscale="log", yscale="log")
        bottom, _ = harmonic_axes.get_ylim()
        harmonic_axes.set_ylim(max(bottom, _MIN_RELATIVE_AMPLITUDE * greatest), 3 * greatest)
    harmonic_axes.set(xlabel="harmonic n", ylabel="amplitude, in units of GμL/r")
    for axes in (time_axes, harmonic_axes):
        axes.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2)
    # Adding 0.0 turns −0.0 into 0.0.
    direction_text = ", ".join(f"{round(component, 3) + 0.0:g}" for component in wave.direction)
    title = f"Toward ({direction_text}) in the loop's rest frame"
    if cusp:
        title += ", which is the direction of its strongest cusp"
    figure.suptitle(title, fontsize=11)
