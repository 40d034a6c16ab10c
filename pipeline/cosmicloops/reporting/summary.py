"""The tables that every sweep has, as text and as CSV files."""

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

# Arrays along these dimensions are too large for a CSV file, or have one that their measure writes.
_DIMS_WITHOUT_CSV = {"batch", "n_bin", "evaporated"}


def describe_sweep(dataset: xr.Dataset) -> str:
    """Say which loops a sweep drew, and how it tested them."""
    config = config_of(dataset)
    family = config.loop_family
    if not isinstance(family, BuiltInFamily):
        loops = f"Loops from {config.family}"
    elif config.axes:  # The family's title would give the values of the first point.
        loops = f"Loops of the family {config.family}"
    else:
        loops = family.title
    fixed = {name: value for name, value in config.parameters.items() if name not in config.axes}
    method = "direct and guided sampling" if "sampling" in dataset.coords else config.sampler.describe(config)
    phrases = [loops, describe_point(fixed), method, config.rule.description]
    return ", ".join(filter(None, phrases))


def describe_size(dataset: xr.Dataset) -> str:
    """Say how many loops a sweep or a scan tested, and how many of them are undecided."""
    tested = sum(
        int(part[sampling.loops_tested].max("cutoff").sum()) for sampling, part in by_sampling(dataset)
    )
    undecided = int(dataset.n_undecided.max("cutoff").sum())
    points = f" at {dataset.attrs['points']:,} points" if config_of(dataset).axes else ""
    return f"{tested:,} loops{points}, {undecided:,} undecided"


def opening_lines(dataset: xr.Dataset) -> str:
    """Return the first lines of a summary, which say what was run and give any caveats."""
    first = f"{describe_sweep(dataset)}: {describe_size(dataset)}"
    return "\n".join([first, *dataset.attrs["caveats"].splitlines()])


def middle_cutoff(dataset: xr.Dataset) -> xr.Dataset:
    """Select the cutoff that a report shows where it has room for only one."""
    return dataset.isel(cutoff=dataset.sizes["cutoff"] // 2)


def each_point(dataset: xr.Dataset) -> Iterator[tuple[list[str], xr.Dataset]]:
    """Yield the cells that name each harmonic and cutoff in a table, with the data there."""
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
    return with_error(data[f"mean_{name}"].item(), data[f"mean_{name}_error"].item())


def stability_text(point: Mapping[Any, Any]) -> str:
    """Write p_stab with its standard error, or as an upper limit if no loop was stable."""
    p_stable = float(point["p_stable"])
    if p_stable == 0:
        text = f"under {float(point['p_stable_high']):.2g}"
    else:
        text = compact(p_stable, float(point["p_stable_error"]))
    if math.isnan(p_stable) or point.get("p_stable_reliable", True):
        return text
    return f"{text} unreliable"


def verdict_text(dataset: xr.Dataset) -> str:
    """Return the table of verdicts at each cutoff, each followed by its fits."""
    has_fits = dataset.sizes["harmonic"] > 1
    paragraphs = []
    for cutoff in dataset.cutoff.values:
        data = dataset.sel(cutoff=cutoff)
        paragraphs += [table.text() for table in verdict_tables(data)]
        if has_fits:
            paragraphs.append("\n".join(fit_lines(data)))
    return "\n\n".join([*paragraphs, *fit_notes(dataset)])


def verdict_tables(data: xr.Dataset) -> list[Table]:
    """Return the verdicts at one cutoff, as one table for each way of sampling."""
    parts = by_sampling(data)
    tables = []
    for sampling, part in parts:
        title = f"Cutoff {data.cutoff.item():g}"
        if len(parts) > 1:
            title += f", {sampling.name}"
        tables.append(_guided_table(title, part) if sampling.is_weighted else _direct_table(title, part))
    return tables


def _numbers_at_each_harmonic(data: xr.Dataset) -> Iterator[tuple[int, dict[str, float]]]:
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
    counted = {
        "batches": "n_batches",
        "guided loops": "n_guided",
        "stable": "n_guided_stable",
        "effective": "n_effective",
        "undecided": "n_undecided",
    }
    rows = []
    for harmonic, point in _numbers_at_each_harmonic(data):
        counts = [f"{point[name]:,.0f}" for name in counted.values()]
        estimates = ["-"] * 3
        if not math.isnan(point["p_stable_error"]):
            relative_error = point["p_stable_error"] / point["p_stable"]
            estimates = [f"{point['p_stable']:#.3g}", f"{relative_error:.1%}", _interval(point)]
        remark = "" if point["p_stable_reliable"] else "unreliable"
        rows.append([str(harmonic), *counts, *estimates, remark])
    return Table(title, ["N", *counted, "p_stab", "error", "95% interval", ""], rows)


class PlainMeans(NamedTuple):
    """The part of a report for a measure that has no table or figure of its own."""

    measure: QuantityMeasure

    def tables(self, dataset: xr.Dataset) -> list[Table]:
        means = means_of_measure(self.measure)
        if not means:
            return []
        rows = [[*place, *(mean.text_at(point) for mean in means)] for place, point in each_point(dataset)]
        title = f"Means of the measure {self.measure.quantity.name}, with standard errors"
        headings = [mean.label for mean in means]
        if means[0].loops and all(mean.loops == means[0].loops for mean in means):
            title += f", over the {means[0].loops}"
            headings = [mean.words for mean in means]
        note = f"The dataset calls these {', '.join(mean.name for mean in means)}."
        return [Table(title, ["N", "cutoff", *headings], rows, [note], keys=2)]

    def pictures(self, dataset: xr.Dataset) -> Iterator[Picture]:
        return iter(())


def csv_tables(dataset: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Return the tables to write as CSV, by the names of their files."""
    config = config_of(dataset)
    place = [dim for dim in (*config.axes, "sampling", "harmonic", "cutoff") if dim in dataset.dims]
    # The columns keep the order in which they are declared, as scripts may read them by their place.
    declared = [] if "sampling" in place else [each.name for each in DatasetLayout(config, [], 0).summary]
    in_order = list(dict.fromkeys([*declared, *dataset]))
    plain = dataset.reset_coords(drop=True)[in_order]
    numbers = [name for name, array in plain.items() if set(array.dims) <= set(place)]
    tables = {
        "summary": plain[numbers].to_dataframe(dim_order=place).dropna(how="all"),
        "fits": _fits_frame(plain, config),
    }
    for name, array in plain.items():
        has_bins = set(array.dims) > set(place)
        is_mean_of_array = str(name).startswith("mean_") and name not in numbers
        if (has_bins or is_mean_of_array) and _DIMS_WITHOUT_CSV.isdisjoint(array.dims):
            tables[str(name)] = array.to_dataframe()
    return tables


def _fits_frame(plain: xr.Dataset, config: Config) -> pd.DataFrame:
    """Return a row for each fitted parameter, with the quality of its law's fit."""
    law_of_parameter = [name for name, law in config.sampler.laws.items() for _ in law.parameters]
    # This leaves out the covariance, which has one more dimension.
    ndim = len(config.axes) + 2
    names = [name for name, array in plain.items() if str(name).startswith("fit_") and array.ndim == ndim]
    fits = plain[names].sel(law=xr.DataArray(law_of_parameter, dims="parameter"))
    frame = fits.to_dataframe(dim_order=[*config.axes, "cutoff", "parameter"]).reset_index()
    frame = frame.set_index([*config.axes, "cutoff", "law", "parameter"])
    return frame.rename(columns=lambda name: name.removeprefix("fit_"))
