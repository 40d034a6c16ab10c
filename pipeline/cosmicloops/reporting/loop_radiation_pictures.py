"""Pictures of one loop's radiation."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patheffects import withStroke

from cosmicloops.physics.radiation.power import Radiation, power_over_sky
from cosmicloops.physics.radiation.spectrum_bins import BIN_EDGES
from cosmicloops.reporting.radiation import plot_binned, plot_power_laws
from cosmicloops.reporting.summary_text_and_csv import with_error

_ROWS = 100  # of the sky


def plot_spectrum(found: Radiation, axes: Axes) -> None:
    plot_binned(axes, BIN_EDGES, found._binned, 0 * found._binned, label="this loop, in bins of n", index=0)
    plot_power_laws(axes, found.gamma)
    axes.set_title(f"Γ = {with_error(found.gamma, found.gamma_error)}, at 95%")
    title = "The lines are laws for Pₙ that sum to this Γ"
    axes.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=2, title=title)


def plot_sky(found: Radiation, axes: Axes) -> None:
    """On Mollweide axes, with x at the centre and z at the top."""
    edges = np.linspace(-np.pi, np.pi, 2 * _ROWS + 1), np.linspace(-np.pi / 2, np.pi / 2, _ROWS + 1)
    longitude, latitude = np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges))
    across = np.cos(latitude)
    directions = np.stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], axis=-1)
    power = power_over_sky(found, directions, repeats=2)
    low, high = np.percentile(power, [1, 99.9])
    norm = LogNorm(max(low, 1e-3 * high), high, clip=True)
    mesh = axes.pcolormesh(*edges, power, norm=norm, cmap="magma", rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, location="bottom", shrink=0.6, label="dP/dΩ / Gμ²", format="%g")
    # White letters with a black edge can be read on every colour of the map.
    edge = withStroke(linewidth=3, foreground="black")
    axes.set_xticks(np.radians([-90, 0, 90]), ["−y", "x", "y"], color="white", size=14, path_effects=[edge])
    axes.set_yticks(np.radians([-60, -30, 0, 30, 60]))
    axes.set_ylabel("latitude, with z at the top")
    axes.set_title("Power over the sky, in the loop's rest frame", pad=16)
