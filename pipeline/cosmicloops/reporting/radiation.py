"""The table, the figures and the spectrum's CSV for a sweep with radiation."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosmicloops.reporting.content import Picture, Table, spread_evenly
from cosmicloops.reporting.style import (
    COLOURS,
    cutoff_label,
    legend_below,
    logarithmic,
    new_figure,
    plot_with_errors,
    points,
)
from cosmicloops.reporting.summary import each_point, mean_text
from cosmicloops.study.recorded_config import config_of

# Each law has its exponent, that exponent as a fraction, and the style of its line.
_POWER_LAWS = {
    "cusps": (4 / 3, "4/3", "-"),
    "kinks": (5 / 3, "5/3", "--"),
    "kink collisions": (2.0, "2", ":"),
}
_USUAL_GAMMA = 50
_MOST_CURVES = len(COLOURS)
_HIGHEST_DRAWN = 2**16  # Above this harmonic, a bin rests on few samples.


class _Kind(NamedTuple):
    """The stable loops or the daughters, with the prefix and the suffix that their variables have."""

    label: str
    prefix: str
    suffix: str

    def name(self, quantity: str) -> str:
        return f"{self.prefix}{quantity}{self.suffix}"

    @property
    def count_name(self) -> str:
        """The variable that counts these loops if their Γ is finite."""
        return f"n_{self.prefix}radiating"


def _kinds(dataset: xr.Dataset) -> list[_Kind]:
    both = _Kind("stable loops", "", "_stable"), _Kind("final daughters", "daughter_", "")
    return [kind for kind in both if f"mean_{kind.name('gamma')}" in dataset]


def tables(dataset: xr.Dataset) -> list[Table]:
    return [_table(dataset, kind) for kind in _kinds(dataset)]


def _table(dataset: xr.Dataset, kind: _Kind) -> Table:
    columns = {"Γ": kind.name("gamma"), "rocket fraction": kind.name("rocket_fraction")}
    if kind.prefix:
        columns["lifetime of the energy, L/Gμ"] = "lifetime"
    rows = []
    for place, point in each_point(dataset):
        means = [mean_text(point, name) for name in columns.values()]
        rows.append([*place, f"{point[kind.count_name].item():,}", *means])
    title = f"Mean radiation of the {kind.label} whose Γ is finite, with standard errors"
    return Table(title, ["N", "cutoff", "loops", *columns], rows, keys=2)


def csv_tables(dataset: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Return the mean spectra as one table.

    The units and the weighting are columns and not comments, so that any reader of CSV takes the file.
    """
    config = config_of(dataset)
    edges = dataset.n_bin.values
    last_in_bin = dict(zip(edges[:-1], edges[1:] - 1, strict=True))
    place = [*config.axes, "harmonic", "cutoff"]
    parts = []
    for kind in _kinds(dataset):
        mean = f"mean_{kind.name('spectrum')}"
        part = dataset[[mean, f"{mean}_error"]].reset_coords(drop=True)
        frame = part.to_dataframe([*place, "n_bin"]).reset_index()
        frame.columns = pd.Index([*place, "n_low", "power_in_bin", "power_in_bin_error"])
        frame.insert(len(place) + 1, "n_high", frame.n_low.map(last_in_bin).astype("Int64"))
        width = (frame.n_high - frame.n_low + 1).astype(float)
        frame["P_n"] = frame.power_in_bin / width
        frame["P_n_error"] = frame.power_in_bin_error / width
        frame["units"] = "G mu^2, in each loop's rest frame"
        frame["weighting"] = "by weight" if config.sampler.is_weighted else "each loop once"
        parts.append(frame.assign(loops=kind.label).dropna(subset="power_in_bin"))
    return {"spectrum": pd.concat(parts).set_index(["loops", *place])}


def pictures(dataset: xr.Dataset) -> Iterator[Picture]:
    data = dataset.isel(cutoff=0)
    kinds = [kind for kind in _kinds(dataset) if data[kind.count_name].any()]
    if not kinds:
        return
    loops = f"the {' and of the '.join(kind.label for kind in kinds)}, at cutoff {data.cutoff.item():g}"
    caption = f"Histograms of the Γ of {loops}. Models of the background usually take Γ = {_USUAL_GAMMA}."
    yield Picture("gamma", _panel_for_each(kinds, data, _plot_distribution), caption)
    caption = (
        f"The mean spectrum of {loops}, with standard errors. Pₙ is the power in harmonic n, in the loop's "
        "rest frame. The grey lines are the power laws of cusps, of kinks and of collisions of kinks."
    )
    yield Picture("spectrum", _panel_for_each(kinds, data, _plot_spectrum), caption)


def _panel_for_each(
    kinds: list[_Kind], data: xr.Dataset, plot: Callable[[Axes, xr.Dataset, _Kind], None]
) -> Figure:
    figure = new_figure(data, 1 + 5 * len(kinds), 4.6, top=0.65)
    figure.subplots_adjust(left=0.95 / figure.get_figwidth())
    (panels,) = figure.subplots(1, len(kinds), squeeze=False)
    for kind, axes in zip(kinds, panels, strict=True):
        harmonics = data.harmonic.values[data[kind.count_name].values > 0]
        shown = harmonics[spread_evenly(len(harmonics), _MOST_CURVES)]
        plot(axes, data.sel(harmonic=shown), kind)
        axes.set_title(f"{kind.label}, {cutoff_label(data.cutoff.item())}")
    return figure


def _plot_distribution(axes: Axes, data: xr.Dataset, kind: _Kind) -> None:
    """Draw a histogram of Γ for each harmonic, one above another and all to one scale."""
    edges = data.gamma_bin.values
    shares = data[f"{kind.prefix}gamma_distribution"].values
    used = np.flatnonzero(shares.sum(axis=0))[-1] + 1
    tallest = shares.max()
    last_edge = edges[-1] ** 2 / edges[-2]  # The bins grow by a constant factor.
    edges = np.append(edges, last_edge)[: used + 1]
    for row, share in enumerate(shares):
        heights = row + 0.92 * share[:used] / tallest
        axes.stairs(heights, edges, baseline=row, fill=True, color=points(row)["color"])
        axes.axhline(row, color="0.85", linewidth=0.6, zorder=0)
    axes.axvline(_USUAL_GAMMA, color="0.45", linewidth=0.8)
    axes.set(xlabel=f"Γ; the line is the usual {_USUAL_GAMMA}", ylim=(0, len(shares)))
    axes.set_ylabel(f"share of loops in the bin; the tallest is {tallest:.0%}")
    axes.set_yticks(np.arange(len(shares)) + 0.4, [f"N = {n}" for n in data.harmonic.values], fontsize=8.5)
    axes.tick_params(axis="y", length=0)
    logarithmic(axes, "x")
    axes.set_xticks([40, 50, 70, 100, 150, 200, 300, 500, 1000])
    axes.set_xlim(36, edges[-1] * 1.05)


def _plot_spectrum(axes: Axes, data: xr.Dataset, kind: _Kind) -> None:
    mean = f"mean_{kind.name('spectrum')}"
    for index, n in enumerate(data.harmonic.values):
        power = data[mean].sel(harmonic=n).values
        error = data[f"{mean}_error"].sel(harmonic=n).values
        plot_binned(axes, data.n_bin.values, power, error, label=f"N = {n}", index=index)
    plot_power_laws(axes, _USUAL_GAMMA)
    columns = 1 + math.ceil(data.harmonic.size / len(_POWER_LAWS))
    title = f"The lines are laws for Pₙ that sum to Γ = {_USUAL_GAMMA}"
    legend_below(axes, ncols=columns, title=title, title_fontsize=8.5)


def plot_binned(
    axes: Axes, edges: np.ndarray, power: np.ndarray, error: np.ndarray, *, label: str, index: int
) -> None:
    """Draw a binned spectrum as n Pₙ, so that areas under it are shares of Γ. The last bin is left out."""
    low = edges[:-1]
    high = edges[1:] - 1
    middle = np.sqrt(low * high)
    shown = (low < _HIGHEST_DRAWN) & (power[:-1] > 1e-5 * np.nanmax(power))
    width = high - low + 1
    values = power[:-1] * middle / width
    bars = error[:-1] * middle / width
    plot_with_errors(axes, middle[shown], values[shown], bars[shown], label=label, **points(index))


def plot_power_laws(axes: Axes, gamma: float) -> None:
    """Draw the spectra of cusps, kinks and collisions of kinks, each scaled to the total power `gamma`."""
    from scipy.special import zeta

    axes.set(xlabel="harmonic n", ylabel="n Pₙ / Gμ²")
    logarithmic(axes, "x")
    logarithmic(axes, "y")
    limits = axes.get_ylim()
    n = np.array([1.0, _HIGHEST_DRAWN])
    for name, (power, text, style) in _POWER_LAWS.items():
        label = f"$n^{{-{text}}}$: {name}"
        axes.plot(n, gamma / zeta(power) * n ** (1 - power), style, color="0.55", linewidth=0.9, label=label)
    axes.set_ylim(limits[0] / 3, max(limits[1], gamma))
    logarithmic(axes, "x")
    logarithmic(axes, "y")
