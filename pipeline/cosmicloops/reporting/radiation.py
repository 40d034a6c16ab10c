"""The tables, the figures and the CSV file of spectra for a sweep that measures radiation.

Pₙ is the power that a loop radiates in its harmonic n, in units of Gμ², and Γ is the sum of all the Pₙ.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cosmicloops.reporting.content import Picture, Table, spaced_indices
from cosmicloops.reporting.style import (
    COLOURS,
    cutoff_label,
    legend_below,
    new_figure,
    plot_with_errors,
    series_style,
    set_log_scale,
)
from cosmicloops.reporting.summary import each_harmonic_and_cutoff, mean_text
from cosmicloops.study.recorded_config import config_of

# Each source of radiation gives a power law Pₙ ∝ n^(−q). The values are (q, q as text, line style).
_POWER_LAWS = {
    "cusps": (4 / 3, "4/3", "-"),
    "kinks": (5 / 3, "5/3", "--"),
    "kink collisions": (2.0, "2", ":"),
}
_USUAL_GAMMA = 50  # the Γ that most models of the background assume
_MAX_CURVES = len(COLOURS)
_MAX_HARMONIC_DRAWN = 2**16  # Above this harmonic, the power in a bin is estimated from few samples.


class _Population(NamedTuple):
    """A population of loops (stable loops or final daughters), with the affixes of its variables' names."""

    label: str
    prefix: str
    suffix: str

    def variable_name(self, quantity: str) -> str:
        return f"{self.prefix}{quantity}{self.suffix}"

    @property
    def count_name(self) -> str:
        """The name of the variable that counts the loops of this population whose Γ is finite."""
        return f"n_{self.prefix}radiating"


def _populations(dataset: xr.Dataset) -> list[_Population]:
    """Return the populations whose radiation the sweep has measured."""
    both = (
        _Population("stable loops", prefix="", suffix="_stable"),
        _Population("final daughters", prefix="daughter_", suffix=""),
    )
    return [population for population in both if f"mean_{population.variable_name('gamma')}" in dataset]


def tables(dataset: xr.Dataset) -> list[Table]:
    return [_table(dataset, population) for population in _populations(dataset)]


def _table(dataset: xr.Dataset, population: _Population) -> Table:
    columns = {
        "Γ": population.variable_name("gamma"),
        "rocket fraction": population.variable_name("rocket_fraction"),
    }
    if population.prefix:  # Only the daughters have a prefix.
        columns["lifetime of the energy, L/Gμ"] = "lifetime"
    rows = []
    for key_cells, point in each_harmonic_and_cutoff(dataset):
        means = [mean_text(point, name) for name in columns.values()]
        rows.append([*key_cells, f"{point[population.count_name].item():,}", *means])
    title = f"Mean radiation of the {population.label} whose Γ is finite, with standard errors"
    return Table(title, ["N", "cutoff", "loops", *columns], rows, key_count=2)


def csv_tables(dataset: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Return the mean spectra as one table, keyed by its file name.

    The units and the weighting are given in columns and not in comments, so that any CSV parser can read the
    file.
    """
    config = config_of(dataset)
    edges = dataset.n_bin.values  # the lowest harmonic n in each bin
    # This maps the lowest n of each bin to the highest. The last bin has no highest n, and so is left out.
    highest_in_bin = dict(zip(edges[:-1], edges[1:] - 1, strict=True))
    index_dims = [*config.axes, "harmonic", "cutoff"]  # The axes are the parameters that a scan varies.
    frames = []
    for population in _populations(dataset):
        mean = f"mean_{population.variable_name('spectrum')}"
        spectra = dataset[[mean, f"{mean}_error"]].reset_coords(drop=True)
        frame = spectra.to_dataframe([*index_dims, "n_bin"]).reset_index()
        frame.columns = pd.Index([*index_dims, "n_low", "power_in_bin", "power_in_bin_error"])
        n_high = frame.n_low.map(highest_in_bin).astype("Int64")  # Int64 allows for missing values.
        after_n_low = len(index_dims) + 1
        frame.insert(after_n_low, "n_high", n_high)
        width = (frame.n_high - frame.n_low + 1).astype(float)
        frame["P_n"] = frame.power_in_bin / width
        frame["P_n_error"] = frame.power_in_bin_error / width
        frame["units"] = "G mu^2, in each loop's rest frame"
        frame["weighting"] = "by weight" if config.sampler.is_weighted else "each loop once"
        frames.append(frame.assign(loops=population.label).dropna(subset="power_in_bin"))
    return {"spectrum": pd.concat(frames).set_index(["loops", *index_dims])}


def pictures(dataset: xr.Dataset) -> Iterator[Picture]:
    data = dataset.isel(cutoff=0)
    populations = [population for population in _populations(dataset) if data[population.count_name].any()]
    if not populations:
        return
    labels = [population.label for population in populations]
    loops = f"the {' and of the '.join(labels)}, at cutoff {data.cutoff.item():g}"
    caption = f"Histograms of the Γ of {loops}. Models of the background usually take Γ = {_USUAL_GAMMA}."
    yield Picture("gamma", _panel_for_each(populations, data, _plot_distribution), caption)
    caption = (
        f"The mean spectrum of {loops}, with standard errors. Pₙ is the power in harmonic n, in the loop's "
        "rest frame. The grey lines are the power laws of cusps, of kinks and of collisions of kinks."
    )
    yield Picture("spectrum", _panel_for_each(populations, data, _plot_spectrum), caption)


def _panel_for_each(
    populations: list[_Population], data: xr.Dataset, plot: Callable[[Axes, xr.Dataset, _Population], None]
) -> Figure:
    """Return a figure with a panel for each population, in which `plot` draws a few values of N."""
    figure = new_figure(data, width=1 + 5 * len(populations), height=4.6, top=0.65)
    figure.subplots_adjust(left=0.95 / figure.get_figwidth())
    (panels,) = figure.subplots(nrows=1, ncols=len(populations), squeeze=False)
    for population, axes in zip(populations, panels, strict=True):
        harmonics = data.harmonic.values[data[population.count_name].values > 0]
        shown = harmonics[spaced_indices(len(harmonics), _MAX_CURVES)]
        plot(axes, data.sel(harmonic=shown), population)
        axes.set_title(f"{population.label}, {cutoff_label(data.cutoff.item())}")
    return figure


def _plot_distribution(axes: Axes, data: xr.Dataset, population: _Population) -> None:
    """Draw a histogram of Γ for each highest harmonic N, one above another and all to the same scale."""
    lower_edges = data.gamma_bin.values
    shares = data[f"{population.prefix}gamma_distribution"].values  # with the shape (harmonics, bins)
    bin_count = np.flatnonzero(shares.sum(axis=0))[-1] + 1  # Empty bins at the top of the range are dropped.
    tallest = shares.max()
    last_edge = lower_edges[-1] ** 2 / lower_edges[-2]  # The bins grow by a constant factor.
    edges = np.append(lower_edges, last_edge)[: bin_count + 1]
    # Each histogram stands on the line y = row, and stops a little short of the next line.
    for row, share in enumerate(shares):
        heights = row + 0.92 * share[:bin_count] / tallest
        axes.stairs(heights, edges, baseline=row, fill=True, color=series_style(row)["color"])
        axes.axhline(row, color="0.85", linewidth=0.6, zorder=0)
    axes.axvline(_USUAL_GAMMA, color="0.45", linewidth=0.8)
    axes.set(xlabel=f"Γ; the line is the usual {_USUAL_GAMMA}", ylim=(0, len(shares)))
    axes.set_ylabel(f"share of loops in the bin; the tallest is {tallest:.0%}")
    row_labels = [f"N = {harmonic}" for harmonic in data.harmonic.values]
    axes.set_yticks(np.arange(len(shares)) + 0.4, row_labels, fontsize=8.5)
    axes.tick_params(axis="y", length=0)
    set_log_scale(axes, "x")
    axes.set_xticks([40, 50, 70, 100, 150, 200, 300, 500, 1000])
    axes.set_xlim(36, edges[-1] * 1.05)  # The least Γ in docs/results/radiation.md is about 40.


def _plot_spectrum(axes: Axes, data: xr.Dataset, population: _Population) -> None:
    mean = f"mean_{population.variable_name('spectrum')}"
    for index, harmonic in enumerate(data.harmonic.values):
        power = data[mean].sel(harmonic=harmonic).values
        error = data[f"{mean}_error"].sel(harmonic=harmonic).values
        plot_binned(axes, data.n_bin.values, power, error, label=f"N = {harmonic}", index=index)
    plot_power_laws(axes, _USUAL_GAMMA)
    # The legend has one column for the power laws, and enough columns of that height for the values of N.
    columns = 1 + math.ceil(data.harmonic.size / len(_POWER_LAWS))
    title = f"The lines are laws for Pₙ that sum to Γ = {_USUAL_GAMMA}"
    legend_below(axes, ncols=columns, title=title, title_fontsize=8.5)


def plot_binned(
    axes: Axes, edges: np.ndarray, power: np.ndarray, error: np.ndarray, *, label: str, index: int
) -> None:
    """Draw a binned spectrum as n Pₙ, which is the power per unit of ln n.

    `edges` holds the lowest harmonic of each bin, `power` the total power in each bin, and `error` its error.
    The last bin has no upper edge, and is omitted. `index` selects the colour and the marker.
    """
    low = edges[:-1]
    high = edges[1:] - 1
    middle = np.sqrt(low * high)
    shown = (low < _MAX_HARMONIC_DRAWN) & (power[:-1] > 1e-5 * np.nanmax(power))
    width = high - low + 1
    # Pₙ is the bin's power over its width, and n is taken at the bin's geometric middle.
    values = power[:-1] * middle / width
    bars = error[:-1] * middle / width
    plot_with_errors(axes, middle[shown], values[shown], bars[shown], label=label, **series_style(index))


def plot_power_laws(axes: Axes, gamma: float) -> None:
    """Draw the spectra of cusps, kinks and collisions of kinks, each scaled to the total power `gamma`."""
    from scipy.special import zeta

    axes.set(xlabel="harmonic n", ylabel="n Pₙ / Gμ²")
    set_log_scale(axes, "x")
    set_log_scale(axes, "y")
    bottom, top = axes.get_ylim()  # the limits that suit the data, before the laws are added
    n = np.array([1.0, _MAX_HARMONIC_DRAWN])
    for name, (exponent, exponent_text, line_style) in _POWER_LAWS.items():
        label = f"$n^{{-{exponent_text}}}$: {name}"
        # The sum of n^(−q) over all n is ζ(q), so Pₙ = Γ n^(−q) / ζ(q). The curve shows n Pₙ.
        n_times_power = gamma / zeta(exponent) * n ** (1 - exponent)
        axes.plot(n, n_times_power, line_style, color="0.55", linewidth=0.9, label=label)
    axes.set_ylim(bottom / 3, max(top, gamma))
    # Choose the ticks again, as the ranges have changed.
    set_log_scale(axes, "x")
    set_log_scale(axes, "y")
