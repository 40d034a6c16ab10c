"""`plot_background`, which draws the spectra h²Ω(f) of one or more gravitational-wave backgrounds.

An *ensemble* is the loops of a sweep that share a harmonic, a cutoff and the values of any parameters. Each
ensemble has its own background, and in this file the word also means the dataset of that background. The
*usual model* is the reference in which every loop has Γ = 50 and the spectrum of cusps.
"""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from cosmicloops.config.parameters import describe_point
from cosmicloops.observables.ensembles import (
    checked_background,
    each_background,
    labels_of,
    notes_of,
    only_background,
    sample_size_of,
)
from cosmicloops.observables.observations import Observations, observations_of
from cosmicloops.observables.ratio import background_ratio
from cosmicloops.reporting.background.overlays import draw_observations, mark_bands
from cosmicloops.reporting.content import spaced_indices
from cosmicloops.reporting.style import (
    COLOURS,
    draw_curve,
    given_or_new_figure,
    set_log_scale,
    tension_label,
    write_footnote,
)
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import true_or_false
from cosmicloops.support.paths import PathLike

MOST_CURVES = 6  # the limit on the ensembles in a figure, and on the tensions of a single ensemble
BACKGROUND_SIZE = (8.0, 7.4)  # inches
_SIZE_WITHOUT_NOTES = (8.0, 5.6)
# In a figure of several ensembles, colours distinguish the ensembles and these line styles the tensions.
_TENSION_LINE_STYLES = ("-", "--", ":")

CAPTION_OF_ONE = (
    "The background h²Ω against frequency, at several tensions Gμ. The dashed lines are the usual model, and "
    "the lower panel has the ratio to it."
)
CAPTION_OF_SEVERAL = (
    "The background h²Ω of each ensemble against frequency. The lower panel has its ratio to the first."
)

Ensembles = list[tuple[str, xr.Dataset]]  # (label, dataset) pairs


def plot_background(
    omega: xr.Dataset | Sequence[xr.Dataset] | Mapping[str, xr.Dataset],
    figure: Figure | None = None,
    *,
    detectors: Any = None,
    years: float = 4.0,
    threshold: float = 10.0,
    pulsars: PathLike | None = None,
    frequencies: int | None = None,
    assumptions: bool = True,
) -> Figure:
    """Draw h²Ω(f) for one ensemble or several, optionally with detectors' sensitivities and pulsar data.

    One ensemble is drawn at up to six tensions, beside the usual model, in which Γ = 50 and Pₙ falls as the
    power −4/3 of n, with the same density and cosmology. The lower panel has its ratio to that model. Several
    ensembles are drawn at up to three tensions, and the lower panel has their ratios to the first. The
    shading about a curve is its standard error.

    Parameters
    ----------
    omega : xarray.Dataset, list or dict
        A result of `background`, a list of results, or a dict from labels to results. There may be up to six
        ensembles in all. They must have the same frequencies, and also the same tensions unless each has only
        one. If there are too many tensions to draw, a few are chosen, from the lowest to the highest.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on. By default a new one is made.
    detectors : str, table, list or dict, optional
        A detector as `detectability` takes it, a list of detectors, or a dict from labels to detectors. Each
        is drawn as its power-law-integrated curve. A power-law background is detectable if it reaches that
        curve.
    years, threshold : float, default 4 and 10
        The observing time in years, and the signal-to-noise ratio of a detection, for the detectors' curves.
    pulsars : str or path, optional
        A free spectrum as `fit_tension` takes it. It is drawn as a violin at each frequency, whose width
        shows the posterior density.
    frequencies : int, optional
        How many of the free spectrum's frequencies to draw, from the lowest. By default all are drawn.
    assumptions : bool, default True
        Whether to write the title and the assumptions. Turn this off if a caption will give them.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> tensions = [1e-16, 1e-13, 1e-10]
    >>> cusps, kinks = (cl.background(cl.PowerLaw(slope=each), tensions) for each in (4 / 3, 5 / 3))
    >>> cl.plot_background({"cusps": cusps, "kinks": kinks}, detectors="lisa").savefig("background.png")
    """
    if isinstance(figure, str | xr.Dataset):
        raise InputError(
            "The second argument is a figure. Put backgrounds in one list, and write detectors=."
        )
    ensembles = labelled_ensembles(omega)
    observations = observations_of(detectors, years, threshold, pulsars, frequencies)
    return draw_background(
        ensembles, figure, observations, with_notes=true_or_false("assumptions", assumptions)
    )


def caption_of_overlays(omega: xr.Dataset, observations: Observations) -> str:
    """Return the sentences that end a caption, which explain whatever is drawn besides the curves."""
    caption = " The grey bands are the frequencies that each kind of observer hears."
    if "h2_omega_error" in omega:
        caption += " The shading about a curve is its standard error."
    if observations.detectors:
        caption += " A detector would see a power law that touches its black curve."
    if observations.pulsars:
        caption += " The grey violins show which h²Ω the pulsars' data allow at each frequency."
    return caption


def labelled_ensembles(given: Any) -> Ensembles:
    """Return every ensemble in a dataset, a list or a dict, each with a label that distinguishes it."""
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        named = [(str(name), each) for name, each in given.items()]
    elif isinstance(given, list | tuple):
        named = [(f"background {number}", each) for number, each in enumerate(given, 1)]
    else:
        named = [("", given)]
    ensembles = []
    for name, omega in named:
        omega = checked_background(omega, with_deviations=True)
        # The last two dimensions are the tension and the frequency. Any others run over the ensembles.
        if np.prod(omega.h2_omega.shape[:-2]) > MOST_CURVES:
            only_background(omega)  # This raises an error that explains how to select one ensemble.
        varying = [str(dim) for dim in omega.h2_omega.dims[:-2] if omega.sizes[dim] > 1]
        for point, ensemble in each_background(omega):
            point_label = describe_point({dim: point[dim] for dim in varying})
            label = ", ".join(text for text in (name, point_label) if text)
            ensembles.append((label, ensemble))
    if not 0 < len(ensembles) <= MOST_CURVES:
        raise InputError(f"There are {len(ensembles)} ensembles to draw. Give from 1 to {MOST_CURVES}.")
    return ensembles


def draw_background(
    ensembles: Ensembles, figure: Figure | None, observations: Observations, *, with_notes: bool = True
) -> Figure:
    """Draw ensembles that are already checked and labelled, as `plot_background` describes."""
    ensembles = [(label, ensemble) for label, ensemble in ensembles if (ensemble.h2_omega > 0).any()]
    if not ensembles:
        raise InputError("This background is zero or NaN everywhere, so it cannot be drawn. Select another.")
    max_tensions = MOST_CURVES if len(ensembles) == 1 else len(_TENSION_LINE_STYLES)
    ensembles = [(label, _select_tensions(ensemble, max_tensions)) for label, ensemble in ensembles]
    _, first = ensembles[0]
    # `background_ratio` raises an error if the tensions or frequencies of two backgrounds cannot be matched.
    ratios = [background_ratio(ensemble, first) for _, ensemble in ensembles]
    if any("frequency" not in each.dims for each in ratios):
        raise InputError("These backgrounds have different frequencies. Find them all for the same ones.")
    figure = given_or_new_figure(figure, BACKGROUND_SIZE if with_notes else _SIZE_WITHOUT_NOTES)
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[2.4, 1])
    if len(ensembles) == 1:
        _draw_one(top, bottom, first)
    else:
        _draw_several(top, bottom, ensembles, ratios)
    _finish_axes(top, bottom, [ensemble for _, ensemble in ensembles], observations)
    if with_notes:
        _write_notes(figure, top, ensembles)
    return figure


def _select_tensions(ensemble: xr.Dataset, count: int) -> xr.Dataset:
    """Select up to `count` tensions, in descending order, and sort the frequencies into ascending order."""
    indices = np.argsort(ensemble.gmu.values)[spaced_indices(ensemble.sizes["gmu"], count)]
    return ensemble.isel(gmu=indices[::-1]).sortby("frequency")


def _draw_one(top: Axes, bottom: Axes, ensemble: xr.Dataset) -> None:
    """Draw one ensemble and the usual model on `top`, and their ratio on `bottom`, for each tension."""
    for index in range(ensemble.sizes["gmu"]):
        curve = ensemble.isel(gmu=index)
        usual = curve.h2_omega_usual
        error = curve.get("h2_omega_error")
        colour = COLOURS[index]
        draw_curve(top, curve.h2_omega, error, color=colour, label=tension_label(curve.gmu.item()))
        draw_curve(
            top, usual, error=None, color=colour, linestyle="--", linewidth=0.9, markerfacecolor="white"
        )
        ratio_error = None if error is None else error / usual
        draw_curve(bottom, curve.h2_omega / usual, ratio_error, color=colour)
    # Plotting no points adds only an entry to the legend.
    top.plot([], [], "--", color="0.4", linewidth=0.9, label="usual model")
    bottom.axhline(1, color="0.4", linestyle="--", linewidth=0.9)
    bottom.set_ylabel("ratio to the usual model")


def _draw_several(top: Axes, bottom: Axes, ensembles: Ensembles, ratios: list[xr.Dataset]) -> None:
    """Draw the ensembles on `top` and their `ratios` on `bottom`. The line style shows the tension."""
    first_label, first = ensembles[0]
    tensions = first.gmu.values
    for (label, ensemble), ratio, colour in zip(ensembles, ratios, COLOURS, strict=False):
        for index, line_style in enumerate(_TENSION_LINE_STYLES[: len(tensions)]):
            curve = ensemble.isel(gmu=index)
            # A ratio of backgrounds that each have a single tension may lack the dimension `gmu`.
            ratio_curve = ratio.isel(gmu=index, missing_dims="ignore")
            draw_curve(top, curve.h2_omega, curve.get("h2_omega_error"), color=colour, linestyle=line_style)
            draw_curve(bottom, ratio_curve.ratio, ratio_curve.ratio_error, color=colour, linestyle=line_style)
        text = label if len(tensions) > 1 else f"{label}, {tension_label(ensemble.gmu.item())}"
        top.plot([], [], color=colour, label=_wrapped(text, width=28))  # an entry for the legend
    if len(tensions) > 1:
        for gmu, line_style in zip(tensions, _TENSION_LINE_STYLES, strict=False):
            top.plot([], [], color="0.55", linestyle=line_style, label=tension_label(gmu))
    y_label = _wrapped(f"ratio to {first_label}", width=22)
    bottom.set_ylabel(y_label, parse_math=_is_maths(y_label))


def _wrapped(label: str, width: int) -> str:
    """Wrap a label to `width` characters, unless it contains LaTeX, which a line break could invalidate."""
    return label if _is_maths(label) else textwrap.fill(label, width, max_lines=4)


def _is_maths(label: str) -> bool:
    """Return whether a label has LaTeX that matplotlib can draw. Other dollar signs are plain text."""
    if label.count("$") < 2:
        return False
    try:
        MathTextParser("path").parse(label)
    except ValueError:
        return False
    return True


def _finish_axes(top: Axes, bottom: Axes, backgrounds: list[xr.Dataset], observations: Observations) -> None:
    """Add the observations, the observers' frequency bands and the legend, and set limits that show them."""
    top.set(ylabel="h²Ω", yscale="log")
    peaks = np.concatenate(
        [ensemble.h2_omega.where(ensemble.h2_omega > 0).max("frequency") for ensemble in backgrounds]
    )
    # Show the curves down to a thousandth of the weakest peak, and then widen the range for the observations.
    lowest = max(top.get_ylim()[0], np.nanmin(peaks) / 1e3)
    highest = max(np.nanmax(peaks), *(ensemble.h2_omega_usual.max().item() for ensemble in backgrounds))
    heights = draw_observations(top, observations)
    lowest = min([lowest, *(height / 3 for height in heights)])
    highest = max([highest, *heights])
    headroom = max(8, (highest / lowest) ** 0.12)  # This leaves room for the names of the bands.
    top.set_ylim(lowest, headroom * highest)
    # `dataLim` bounds what has been drawn, and its `minposx` and `minposy` are the least positive values.
    top.set_xlim(top.dataLim.minposx / 1.5, top.dataLim.xmax * 1.5)
    set_log_scale(top, "x")
    set_log_scale(top, "y")
    if bottom.dataLim.ymax > 30 * bottom.dataLim.minposy:
        set_log_scale(bottom, "y")
    bottom.set_xlabel("frequency in Hz")
    mark_bands(top, bottom)
    legend = top.legend(frameon=False, fontsize=8.5, loc="center left", bbox_to_anchor=(1, 0.5))
    for text in legend.get_texts():
        text.set_parse_math(_is_maths(text.get_text()))


def _write_notes(figure: Figure, top: Axes, ensembles: Ensembles) -> None:
    """Write the title of a single ensemble, and a footnote of the assumptions.

    The footnote gives the assumptions that all the ensembles share, and then those specific to each ensemble.
    """
    if len(ensembles) == 1:
        _, ensemble = ensembles[0]
        sample_size = sample_size_of(ensemble)
        count = {} if sample_size is None else {"n_loops": sample_size}
        title = describe_point({**labels_of(ensemble), **count})
        top.set_title(textwrap.fill(title, width=80), fontsize=10, parse_math=False)
    notes_by_ensemble = [notes_of(ensemble) for _, ensemble in ensembles]
    shared = [note for note in notes_by_ensemble[0] if all(note in notes for notes in notes_by_ensemble)]
    paragraphs = [" ".join(shared)]
    for (label, _), notes in zip(ensembles, notes_by_ensemble, strict=True):
        specific = [note for note in notes if note not in shared]
        if specific:
            paragraphs.append(f"{label}: {' '.join(specific)}")
    text = "\n".join(textwrap.fill(paragraph, width=150) for paragraph in paragraphs)
    write_footnote(figure, text)
