"""The picture of a background, or of several."""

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
from cosmicloops.reporting.content import spread_evenly
from cosmicloops.reporting.style import (
    COLOURS,
    draw_curve,
    given_or_new_figure,
    logarithmic,
    tension_label,
    write_at_foot,
)
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import true_or_false
from cosmicloops.support.paths import PathLike

MOST_CURVES = 6
BACKGROUND_SIZE = (8.0, 7.4)
_SIZE_WITHOUT_NOTES = (8.0, 5.6)
# When the colours stand for several ensembles, these lines stand for the tensions.
_TENSION_LINES = ("-", "--", ":")

CAPTION_OF_ONE = (
    "The background h²Ω against frequency, at several tensions Gμ. The dashed lines are the usual model, and "
    "the lower panel has the ratio to it."
)
CAPTION_OF_SEVERAL = (
    "The background h²Ω of each ensemble against frequency. The lower panel has its ratio to the first."
)

Ensembles = list[tuple[str, xr.Dataset]]  # Each ensemble follows its label.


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
    """Draw h²Ω(f) for one ensemble or several, with any detectors' curves and any data of pulsars.

    One ensemble is drawn at up to six tensions, beside the usual model, in which Γ = 50 and Pₙ falls as the
    power −4/3 of n, with the same density and cosmology. The lower panel has its ratio to that model. Several
    ensembles are drawn at up to three tensions, and the lower panel has their ratios to the first. The
    shading about a curve is its standard error.

    Parameters
    ----------
    omega : xarray.Dataset, list or dict
        The result of `background`, a list of them, or a dict from labels to them. There may be six ensembles
        in all, which need the same frequencies, and the same tensions unless each has only one. If there are
        too many tensions, some are drawn, from the first to the last.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on. By default a new one is made.
    detectors : str, table, list or dict, optional
        A detector as `detectability` takes it, a list of them, or a dict from labels to them. Each is drawn
        as its power-law-integrated curve, which a power law must touch if it is to be seen.
    years, threshold : float, default 4 and 10
        The time of observation and the signal-to-noise ratio for those curves.
    pulsars : str or path, optional
        A free spectrum as `fit_tension` takes it. At each frequency, the width of a violin shows its density.
    frequencies : int, optional
        How many of its lowest frequencies to draw. By default all are drawn.
    assumptions : bool, default True
        Whether to write the title and the assumptions. A paper has a caption for those.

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
    """Return each ensemble of a dataset, a list or a dict, with words that tell it from the others."""
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        named = [(str(name), each) for name, each in given.items()]
    elif isinstance(given, list | tuple):
        named = [(f"background {number}", each) for number, each in enumerate(given, 1)]
    else:
        named = [("", given)]
    ensembles = []
    for name, omega in named:
        omega = checked_background(omega, with_deviations=True)
        if np.prod(omega.h2_omega.shape[:-2]) > MOST_CURVES:
            only_background(omega)  # This refuses them, and says how to pick.
        varying = [str(dim) for dim in omega.h2_omega.dims[:-2] if omega.sizes[dim] > 1]
        for point, one in each_background(omega):
            words = describe_point({dim: point[dim] for dim in varying})
            ensembles.append((", ".join(filter(None, [name, words])), one))
    if not 0 < len(ensembles) <= MOST_CURVES:
        raise InputError(f"There are {len(ensembles)} ensembles to draw. Give from 1 to {MOST_CURVES}.")
    return ensembles


def draw_background(
    ensembles: Ensembles, figure: Figure | None, observations: Observations, *, with_notes: bool = True
) -> Figure:
    """Draw ensembles that are already checked and labelled, as `plot_background` describes."""
    ensembles = [(label, one) for label, one in ensembles if (one.h2_omega > 0).any()]
    if not ensembles:
        raise InputError("This background is zero or NaN everywhere, so it cannot be drawn. Select another.")
    count = MOST_CURVES if len(ensembles) == 1 else len(_TENSION_LINES)
    ensembles = [(label, _some_tensions(one, count)) for label, one in ensembles]
    _, first = ensembles[0]
    ratios = [background_ratio(one, first) for _, one in ensembles]  # This refuses grids that differ.
    if any("frequency" not in each.dims for each in ratios):
        raise InputError("These backgrounds have different frequencies. Find them all for the same ones.")
    figure = given_or_new_figure(figure, BACKGROUND_SIZE if with_notes else _SIZE_WITHOUT_NOTES)
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[2.4, 1])
    if len(ensembles) == 1:
        _draw_one(top, bottom, first)
    else:
        _draw_several(top, bottom, ensembles, ratios)
    _finish_axes(top, bottom, [one for _, one in ensembles], observations)
    if with_notes:
        _write_notes(figure, top, ensembles)
    return figure


def _some_tensions(one: xr.Dataset, count: int) -> xr.Dataset:
    """Return up to this many tensions, with the highest first, and with the frequencies in order."""
    places = np.argsort(one.gmu.values)[spread_evenly(one.sizes["gmu"], count)]
    return one.isel(gmu=places[::-1]).sortby("frequency")


def _draw_one(top: Axes, bottom: Axes, one: xr.Dataset) -> None:
    for index in range(one.sizes["gmu"]):
        curve = one.isel(gmu=index)
        usual = curve.h2_omega_usual
        error = curve.get("h2_omega_error")
        colour = COLOURS[index]
        draw_curve(top, curve.h2_omega, error, color=colour, label=tension_label(curve.gmu.item()))
        draw_curve(top, usual, None, color=colour, linestyle="--", linewidth=0.9, markerfacecolor="white")
        draw_curve(bottom, curve.h2_omega / usual, None if error is None else error / usual, color=colour)
    top.plot([], [], "--", color="0.4", linewidth=0.9, label="usual model")
    bottom.axhline(1, color="0.4", linestyle="--", linewidth=0.9)
    bottom.set_ylabel("ratio to the usual model")


def _draw_several(top: Axes, bottom: Axes, ensembles: Ensembles, ratios: list[xr.Dataset]) -> None:
    """Give each ensemble a colour, and each tension a kind of line."""
    first_label, first = ensembles[0]
    tensions = first.gmu.values
    for (label, one), ratio, colour in zip(ensembles, ratios, COLOURS, strict=False):
        for index, line in enumerate(_TENSION_LINES[: len(tensions)]):
            curve = one.isel(gmu=index)
            part = ratio.isel(gmu=index, missing_dims="ignore")
            draw_curve(top, curve.h2_omega, curve.get("h2_omega_error"), color=colour, linestyle=line)
            draw_curve(bottom, part.ratio, part.ratio_error, color=colour, linestyle=line)
        words = label if len(tensions) > 1 else f"{label}, {tension_label(one.gmu.item())}"
        top.plot([], [], color=colour, label=_wrapped(words, 28))
    if len(tensions) > 1:
        for gmu, line in zip(tensions, _TENSION_LINES, strict=False):
            top.plot([], [], color="0.55", linestyle=line, label=tension_label(gmu))
    words = _wrapped(f"ratio to {first_label}", 22)
    bottom.set_ylabel(words, parse_math=_is_maths(words))


def _wrapped(label: str, width: int) -> str:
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
    """Add the observations, the bands and the legend, and set limits that show them all."""
    top.set(ylabel="h²Ω", yscale="log")
    peaks = np.concatenate([one.h2_omega.where(one.h2_omega > 0).max("frequency") for one in backgrounds])
    lowest = max(top.get_ylim()[0], np.nanmin(peaks) / 1e3)
    highest = max(np.nanmax(peaks), *(one.h2_omega_usual.max().item() for one in backgrounds))
    heights = draw_observations(top, observations)
    lowest = min([lowest, *(each / 3 for each in heights)])
    highest = max([highest, *heights])
    headroom = max(8, (highest / lowest) ** 0.12)  # This leaves room for the names of the bands.
    top.set_ylim(lowest, headroom * highest)
    top.set_xlim(top.dataLim.minposx / 1.5, top.dataLim.xmax * 1.5)
    logarithmic(top, "x")
    logarithmic(top, "y")
    if bottom.dataLim.ymax > 30 * bottom.dataLim.minposy:
        logarithmic(bottom, "y")
    bottom.set_xlabel("frequency in Hz")
    mark_bands(top, bottom)
    legend = top.legend(frameon=False, fontsize=8.5, loc="center left", bbox_to_anchor=(1, 0.5))
    for text in legend.get_texts():
        text.set_parse_math(_is_maths(text.get_text()))


def _write_notes(figure: Figure, top: Axes, ensembles: Ensembles) -> None:
    """Write the title, and underneath the assumptions that all share and then those of each."""
    if len(ensembles) == 1:
        one = ensembles[0][1]
        loops = sample_size_of(one)
        count = {} if loops is None else {"n_loops": loops}
        top.set_title(
            textwrap.fill(describe_point({**labels_of(one), **count}), 80), fontsize=10, parse_math=False
        )
    notes = [notes_of(one) for _, one in ensembles]
    shared = [note for note in notes[0] if all(note in each for each in notes)]
    paragraphs = [" ".join(shared)]
    for (label, _), each in zip(ensembles, notes, strict=True):
        own = [note for note in each if note not in shared]
        if own:
            paragraphs.append(f"{label}: {' '.join(own)}")
    text = "\n".join(textwrap.fill(each, 150) for each in paragraphs)
    write_at_foot(figure, text)
