"""The table, the figures and the spectrum's CSV for a sweep with radiation."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosmicloops.reporting.style import (
    COLOURS,
    cutoff_label,
    legend_below,
    logarithmic,
    new_figure,
    plot_with_errors,
    points,
    spread_evenly,
)
from cosmicloops.reporting.summary import aligned, mean_text
from cosmicloops.study.recorded_config import config_of

_POWER_LAWS = {
    "cusps": (4 / 3, "4/3", "-"),
    "kinks": (5 / 3, "5/3", "--"),
    "kink collisions": (2.0, "2", ":"),
}
_USUAL_GAMMA = 50
_MOST_CURVES = len(COLOURS)
_HIGHEST_DRAWN = 2**16  # above this a bin rests on few samples


class _Kind(NamedTuple):
    """Which loops, and how their variables are named."""

    label: str
    prefix: str
    suffix: str

    def name(self, quantity: str) -> str:
        return f"{self.prefix}{quantity}{self.suffix}"


def _kinds(dataset: xr.Dataset) -> list[_Kind]:
    both = _Kind("stable loops", "", "_stable"), _Kind("final daughters", "daughter_", "")
    return [kind for kind in both if f"mean_{kind.name('gamma')}" in dataset]


def table(dataset: xr.Dataset) -> list[str]:
    lines: list[str] = []
    for kind in _kinds(dataset):
        columns = {"Γ": kind.name("gamma"), "rocket fraction": kind.name("rocket_fraction")}
        columns |= {"lifetime of the energy, L/Gμ": "lifetime"} if kind.prefix else {}
        rows = [
            [str(n), f"{cutoff:g}", f"{point[f'n_{kind.prefix}radiating'].item():,}"]
            + [mean_text(point, name) for name in columns.values()]
            for n in dataset.harmonic.values
            for cutoff in dataset.cutoff.values
            for point in [dataset.sel(harmonic=n, cutoff=cutoff)]
        ]
        if lines:
            lines.append("")
        lines.append(f"Mean radiation of the {kind.label} whose Γ is finite, with standard errors")
        lines += aligned(["N", "cutoff", "loops", *columns], rows)
    return lines


def csv_tables(dataset: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Units and weighting are columns, so that any reader of CSV takes the file as it is."""
    parts = []
    edges = dataset.n_bin.values
    place = [*config_of(dataset).axes, "harmonic", "cutoff"]
    for kind in _kinds(dataset):
        mean = f"mean_{kind.name('spectrum')}"
        part = dataset[[mean, f"{mean}_error"]].reset_coords(drop=True)
        frame = part.to_dataframe([*place, "n_bin"]).reset_index()
        frame.columns = pd.Index([*place, "n_low", "power_in_bin", "power_in_bin_error"])
        frame.insert(
            len(place) + 1,
            "n_high",
            frame.n_low.map(dict(zip(edges, edges[1:] - 1, strict=False))).astype("Int64"),
        )
        width = (frame.n_high - frame.n_low + 1).astype(float)
        frame["P_n"], frame["P_n_error"] = frame.power_in_bin / width, frame.power_in_bin_error / width
        frame["units"] = "G mu^2, in each loop's rest frame"
        frame["weighting"] = "by weight" if config_of(dataset).sampler.is_weighted else "each loop once"
        parts.append(frame.assign(loops=kind.label).dropna(subset="power_in_bin"))
    return {"spectrum": pd.concat(parts).set_index(["loops", *place])}


def figures(dataset: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    data = dataset.isel(cutoff=0)
    kinds = [kind for kind in _kinds(dataset) if data[f"n_{kind.prefix}radiating"].any()]
    for name, plot in (("gamma", _plot_distribution), ("spectrum", _plot_spectrum)) if kinds else ():
        figure = new_figure(dataset, 1 + 5 * len(kinds), 4.6)
        figure.subplots_adjust(left=0.95 / figure.get_figwidth(), top=0.86)
        for kind, axes in zip(kinds, figure.subplots(1, len(kinds), squeeze=False)[0], strict=True):
            seen = data.harmonic.values[data[f"n_{kind.prefix}radiating"].values > 0]
            shown = seen[spread_evenly(len(seen), _MOST_CURVES)]
            plot(axes, data.sel(harmonic=shown), kind)
            axes.set_title(f"{kind.label}, {cutoff_label(data.cutoff.item())}")
        yield name, figure


def _plot_distribution(axes: Axes, data: xr.Dataset, kind: _Kind) -> None:
    """A row for each harmonic, all to one scale."""
    edges = data.gamma_bin.values
    shares = data[f"{kind.prefix}gamma_distribution"].values
    used = np.flatnonzero(shares.sum(axis=0))[-1] + 1
    tallest = shares.max()
    edges = np.append(edges, edges[-1] ** 2 / edges[-2])[: used + 1]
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
        power, error = (data[name].sel(harmonic=n).values for name in (mean, f"{mean}_error"))
        plot_binned(axes, data.n_bin.values, power, error, label=f"N = {n}", index=index)
    plot_power_laws(axes, _USUAL_GAMMA)
    columns = 1 + math.ceil(data.harmonic.size / len(_POWER_LAWS))
    title = f"The lines are laws for Pₙ that sum to Γ = {_USUAL_GAMMA}"
    legend_below(axes, ncols=columns, title=title, title_fontsize=8.5)


def plot_binned(
    axes: Axes, edges: np.ndarray, power: np.ndarray, error: np.ndarray, *, label: str, index: int
) -> None:
    """n Pₙ, so that areas are shares of Γ."""
    low = edges[:-1]
    high = edges[1:] - 1
    middle = np.sqrt(low * high)
    shown = (low < _HIGHEST_DRAWN) & (power[:-1] > 1e-5 * np.nanmax(power))
    values, bars = ((each[:-1] * middle / (high - low + 1))[shown] for each in (power, error))
    plot_with_errors(axes, middle[shown], values, bars, label=label, **points(index))


def plot_power_laws(axes: Axes, gamma: float) -> None:
    """Each sums to `gamma`."""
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
