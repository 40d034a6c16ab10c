"""The description and the tables that every sweep's report has, as text and as CSV files.

In this file, `dataset` is a whole sweep, `data` is a selection such as one cutoff, and `point` is the data at
one harmonic and one cutoff. `config.axes` holds the parameters that a scan varies, and is empty for any other
sweep.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from cosmicloops.config.parameters import describe_point
from cosmicloops.families.base import BuiltInFamily
from cosmicloops.loops.polygon import POLYGON_CUSPS
from cosmicloops.measures.measure import QuantityMeasure
from cosmicloops.reporting.content import Picture, Table, compact, with_error
from cosmicloops.reporting.fits import fit_lines, fit_notes
from cosmicloops.reporting.headings import means_of_measure
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DatasetLayout
from cosmicloops.study.joint import by_sampling
from cosmicloops.study.recorded_config import config_of
from cosmicloops.usercode.records import is_user_defined

# `csv_tables` skips arrays with these dimensions. Either they are too large for a CSV file, or radiation.py
# or evaporation.py makes their tables.
_DIMS_WITHOUT_CSV = {"batch", "n_bin", "evaporated"}


def describe_sweep(dataset: xr.Dataset) -> str:
    """Return a phrase that says which loops a sweep drew, and how it tested them."""
    config = config_of(dataset)
    family = config.loop_family
    if not isinstance(family, BuiltInFamily):
        loops = f"Loops from {config.family}"
    elif config.axes:  # In a scan, `family.title` would give only the first values of the parameters.
        loops = f"Loops of the family {config.family}"
    else:
        loops = family.title
    fixed_parameters = {name: value for name, value in config.parameters.items() if name not in config.axes}
    method = "direct and guided sampling" if "sampling" in dataset.coords else config.sampler.describe(config)
    phrases = [loops, describe_point(fixed_parameters), method, config.rule.description]
    return ", ".join(filter(None, phrases))


def describe_size(dataset: xr.Dataset) -> str:
    """Return a phrase that says how many loops a sweep or a scan tested, and how many are undecided."""
    # Every cutoff has the same loops, so take the largest count over the cutoffs and not the sum.
    tested = sum(
        int(part[sampling.loops_tested].max("cutoff").sum()) for sampling, part in by_sampling(dataset)
    )
    undecided = int(dataset.n_undecided.max("cutoff").sum())
    scan_size = f" at {dataset.attrs['points']:,} points" if config_of(dataset).axes else ""
    return f"{tested:,} loops{scan_size}, {undecided:,} undecided"


def opening_lines(dataset: xr.Dataset) -> str:
    """Return the first lines of a summary, which say what was run and give any caveats."""
    first = f"{describe_sweep(dataset)}: {describe_size(dataset)}"
    return "\n".join([first, *dataset.attrs["caveats"].splitlines()])


def middle_cutoff(dataset: xr.Dataset) -> xr.Dataset:
    """Select the middle cutoff, which a report uses wherever it can show only one."""
    return dataset.isel(cutoff=dataset.sizes["cutoff"] // 2)


def each_harmonic_and_cutoff(dataset: xr.Dataset) -> Iterator[tuple[list[str], xr.Dataset]]:
    """Yield a pair for each harmonic and cutoff: the first two cells of its row in a table, and its data."""
    for harmonic in dataset.harmonic.values:
        for cutoff in dataset.cutoff.values:
            yield [str(harmonic), f"{cutoff:g}"], dataset.sel(harmonic=harmonic, cutoff=cutoff)


def cusp_note(dataset: xr.Dataset) -> list[str]:
    """Return the footnote that a count of cusps needs if some of the loops may be polygons."""
    config = config_of(dataset)
    if config.loop_family.draws_polygons:
        return [POLYGON_CUSPS]
    return [f"Among any polygons: {POLYGON_CUSPS}"] if is_user_defined(config.family) else []


def mean_text(data: xr.Dataset, name: str) -> str:
    """Format the variable `mean_<name>` with its standard error. `data` must hold a single value of it."""
    return with_error(data[f"mean_{name}"].item(), data[f"mean_{name}_error"].item())


def stability_text(point: Mapping[Any, Any]) -> str:
    """Format p_stab with its standard error, or as an upper limit if no loop was stable."""
    p_stable = float(point["p_stable"])
    if p_stable == 0:
        text = f"under {float(point['p_stable_high']):.2g}"
    else:
        text = compact(p_stable, float(point["p_stable_error"]))
    # Only guided sampling has the variable `p_stable_reliable`. A direct estimate always counts as reliable.
    if math.isnan(p_stable) or point.get("p_stable_reliable", True):
        return text
    return f"{text} unreliable"


def verdict_text(dataset: xr.Dataset) -> str:
    """Return, for each cutoff, the tables of verdicts and then the laws that were fitted to p_stab."""
    has_fits = dataset.sizes["harmonic"] > 1
    paragraphs = []
    for cutoff in dataset.cutoff.values:
        data = dataset.sel(cutoff=cutoff)
        paragraphs += [table.text() for table in verdict_tables(data)]
        if has_fits:
            paragraphs.append("\n".join(fit_lines(data)))
    return "\n\n".join([*paragraphs, *fit_notes(dataset)])


def verdict_tables(data: xr.Dataset) -> list[Table]:
    """Return the verdicts at one cutoff, as one table for each sampling method (direct or guided)."""
    parts = by_sampling(data)
    tables = []
    for sampling, part in parts:
        title = f"Cutoff {data.cutoff.item():g}"
        if len(parts) > 1:
            title += f", {sampling.name}"
        tables.append(_guided_table(title, part) if sampling.is_weighted else _direct_table(title, part))
    return tables


def _numbers_at_each_harmonic(data: xr.Dataset) -> Iterator[tuple[int, dict[str, float]]]:
    """Yield each harmonic, with the value there of every variable that depends only on the harmonic."""
    arrays = {str(name): each.values for name, each in data.items() if each.dims == ("harmonic",)}
    for row, harmonic in enumerate(data.harmonic.values):
        yield harmonic, {name: values[row] for name, values in arrays.items()}


def _interval(point: dict[str, float]) -> str:
    return f"{point['p_stable_low']:#.3g} to {point['p_stable_high']:#.3g}"


def _direct_table(title: str, data: xr.Dataset) -> Table:
    headings = ["N", "loops", "stable", "undecided", "p_SI", "batch std", "p_stab", "95% interval"]
    rows = []
    for harmonic, point in _numbers_at_each_harmonic(data):
        counts = [f"{point[name]:,}" for name in ("n_loops", "n_stable", "n_undecided")]
        estimates = ["-"] * 4
        if point["n_loops"] > point["n_undecided"]:
            scatter = "-" if math.isnan(point["batch_std"]) else f"{point['batch_std']:.4f}"
            estimates = [
                f"{point['p_intersect']:.4f}",
                scatter,
                f"{point['p_stable']:#.3g}",
                _interval(point),
            ]
        rows.append([str(harmonic), *counts, *estimates])
    return Table(title, headings, rows)


def _guided_table(title: str, data: xr.Dataset) -> Table:
    count_variables = {
        "batches": "n_batches",
        "guided loops": "n_guided",
        "stable": "n_guided_stable",
        "effective": "n_effective",
        "undecided": "n_undecided",
    }
    rows = []
    for harmonic, point in _numbers_at_each_harmonic(data):
        counts = [f"{point[name]:,.0f}" for name in count_variables.values()]
        estimates = ["-"] * 3
        if not math.isnan(point["p_stable_error"]):
            relative_error = point["p_stable_error"] / point["p_stable"]
            estimates = [f"{point['p_stable']:#.3g}", f"{relative_error:.1%}", _interval(point)]
        remark = "" if point["p_stable_reliable"] else "unreliable"
        rows.append([str(harmonic), *counts, *estimates, remark])
    return Table(title, ["N", *count_variables, "p_stab", "error", "95% interval", ""], rows)


class PlainMeans(NamedTuple):
    """The default section of a report for a measure: one table of its means, and no figure."""

    measure: QuantityMeasure

    def tables(self, dataset: xr.Dataset) -> list[Table]:
        means = means_of_measure(self.measure)
        if not means:
            return []
        rows = [
            [*key_cells, *(mean.text_at(point) for mean in means)]
            for key_cells, point in each_harmonic_and_cutoff(dataset)
        ]
        title = f"Means of the measure {self.measure.quantity.name}, with standard errors"
        headings = [mean.label for mean in means]
        # If all the means are over the same loops, say so once in the title and not in every heading.
        if means[0].loops and all(mean.loops == means[0].loops for mean in means):
            title += f", over the {means[0].loops}"
            headings = [mean.quantity for mean in means]
        note = f"The dataset calls these {', '.join(mean.name for mean in means)}."
        return [Table(title, ["N", "cutoff", *headings], rows, notes=[note], key_count=2)]

    def pictures(self, dataset: xr.Dataset) -> Iterator[Picture]:
        return iter(())


def csv_tables(dataset: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Return the tables to write as CSV files, keyed by file name without the extension."""
    config = config_of(dataset)
    index_dims = [dim for dim in (*config.axes, "sampling", "harmonic", "cutoff") if dim in dataset.dims]
    # Keep the columns in the order in which the variables are declared, as scripts may read them by position.
    # A dataset that joins direct and guided sampling has no one declaration, and so keeps its own order.
    declared = []
    if "sampling" not in index_dims:
        layout = DatasetLayout(config, harmonics=[], batches=0)
        declared = [variable.name for variable in layout.summary]
    ordered_names = list(dict.fromkeys([*declared, *dataset]))
    variables = dataset.reset_coords(drop=True)[ordered_names]
    scalar_names = [name for name, array in variables.items() if set(array.dims) <= set(index_dims)]
    tables = {
        "summary": variables[scalar_names].to_dataframe(dim_order=index_dims).dropna(how="all"),
        "fits": _fits_frame(variables, config),
    }
    # Each histogram, and each mean of an array, gets a table of its own.
    for name, array in variables.items():
        has_bins = set(array.dims) > set(index_dims)  # It has all the index's dimensions, and more.
        is_mean_of_array = str(name).startswith("mean_") and name not in scalar_names
        if (has_bins or is_mean_of_array) and _DIMS_WITHOUT_CSV.isdisjoint(array.dims):
            tables[str(name)] = array.to_dataframe()
    return tables


def _fits_frame(variables: xr.Dataset, config: Config) -> pd.DataFrame:
    """Return a table with a row for each parameter of each fitted law (see statistics/laws.py).

    Each row also says how well that law fits.
    """
    law_of_parameter = [name for name, law in config.sampler.laws.items() for _ in law.parameters]
    # Keep the variables whose dimensions are the scan's axes, the cutoff, and either the law or the
    # parameter. This omits the covariance, which has one more dimension.
    ndim = len(config.axes) + 2
    names = [name for name, array in variables.items() if str(name).startswith("fit_") and array.ndim == ndim]
    # Replace the dimension `law` by `parameter`, repeating a law's values for each of its parameters.
    fits = variables[names].sel(law=xr.DataArray(law_of_parameter, dims="parameter"))
    frame = fits.to_dataframe(dim_order=[*config.axes, "cutoff", "parameter"]).reset_index()
    frame = frame.set_index([*config.axes, "cutoff", "law", "parameter"])
    return frame.rename(columns=lambda name: name.removeprefix("fit_"))
