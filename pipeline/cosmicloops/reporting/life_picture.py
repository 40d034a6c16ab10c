"""`plot_life`, which draws how one loop changes as it evaporates."""

from typing import Any, cast

import numpy as np
from matplotlib.figure import Figure

from cosmicloops.physics.evaporation.life import Life
from cosmicloops.reporting.content import spaced_indices
from cosmicloops.reporting.evaporation import label_evaporated, plot_spectra
from cosmicloops.reporting.loop_axes import frame_around, sigmas_to_draw
from cosmicloops.reporting.style import COLOURS, given_or_new_figure
from cosmicloops.support.errors import InputError

LIFE_SIZE = (10.0, 6.6)  # inches
_STAGES_DRAWN = 4  # the number of stages at which the loop's shape and spectrum are drawn


def plot_life(life: Life, figure: Figure | None = None) -> Figure:
    """Draw a loop's shape at four stages of its life, and how its Γ, its mass and its spectrum change.

    The shapes are all drawn to the same scale, in units where the loop had length 2π at birth.

    Parameters
    ----------
    life : Life
        The result of `evaporate`.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> life = cl.evaporate(cl.turok_loop(0.3, 2.0), to=0.2, segments=48, progress=False)
    >>> cl.plot_life(life).savefig("life.png")
    """
    if not isinstance(life, Life):
        raise InputError(f"Expected the result of evaporate, not a {type(life).__name__}.")
    figure = given_or_new_figure(figure, LIFE_SIZE)
    history = life.history
    top, bottom = cast(Any, figure.subfigures(nrows=2, ncols=1, height_ratios=[1, 1.35]))
    shown = history.isel(evaporated=spaced_indices(history.sizes["evaporated"], _STAGES_DRAWN))
    # The shapes and spectra are labelled by the share of the mass that has actually been lost, as a split may
    # take the loop well past the nominal stage.
    shares_lost = 1 - shown.mass.values
    shapes = []
    for stage, mass_left in zip(shown.evaporated.values, shown.mass.values, strict=True):
        loop = life.at(stage)
        points = loop.position(sigmas_to_draw(loop, t=0.0), t=0.0)
        shapes.append(mass_left * points)  # `life.at` gives every loop the length 2π, so shrink it to scale.
    for index, (shape, share_lost) in enumerate(zip(shapes, shares_lost, strict=True)):
        ax: Any = top.add_subplot(1, len(shapes), index + 1, projection="3d")
        ax.plot(*shape.T, color=COLOURS[index], linewidth=1.2)
        frame_around(ax, np.concatenate(shapes))
        ax.set(title=f"{share_lost:.0%} evaporated", xticklabels=[], yticklabels=[], zticklabels=[])
        ax.set(xlabel="", ylabel="", zlabel="")

    gamma_axes, mass_axes, spectrum_axes = bottom.subplots(nrows=1, ncols=3)
    gamma_axes.errorbar(
        history.evaporated, history.gamma, history.gamma_error, fmt="o-", markersize=3, label="radiated"
    )
    # The power that the back-reaction force takes from the loop should equal the radiated power, Γ.
    power_lost = history.gamma * (1 + history.energy_mismatch)
    gamma_axes.plot(history.evaporated, power_lost, "x", color=COLOURS[1], label="taken by the force")
    if life.first_crossing is not None:
        gamma_axes.axvline(life.first_crossing, color="0.5", linestyle=":", label="first crossing")
    label_evaporated(gamma_axes, "Γ")
    mass_axes.plot(history.time, history.mass, "o-", markersize=3, label="this loop")
    steady_lifetime = 1 / history.gamma[0]  # the time in which all the mass would go if Γ never changed
    mass_axes.plot([0, steady_lifetime], [1, 0], "--", color="0.5", label="if Γ stayed as at birth")
    mass_axes.set(xlabel="time, in units of L / Gμ", ylabel="share of the mass that is left", ylim=(0, 1.03))
    mass_axes.locator_params(axis="x", nbins=4)
    spectra = shown.spectrum.assign_coords(evaporated=shares_lost)
    zero_errors = 0 * spectra  # The spectra are drawn without error bars.
    plot_spectra(spectrum_axes, spectra, error=zero_errors)
    for axes in (gamma_axes, mass_axes, spectrum_axes):
        axes.legend(frameon=False, fontsize=8.5, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)
    return figure
