"""A dataset's summary as text and as CSV tables."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import chdtrc

from cosmicloops.config.parameters import describe_point
from cosmicloops.families.base import BuiltInFamily
from cosmicloops.loops.polygon import POLYGON_CUSPS
from cosmicloops.measures.base import Measure
from cosmicloops.measures.variables import POINT
from cosmicloops.statistics.fits import POOR_BELOW
from cosmicloops.study.dataset_layout import DatasetLayout
from cosmicloops.study.joint import by_sampling
from cosmicloops.study.recorded_config import config_of
from cosmicloops.usercode.records import is_users


def describe_sweep(dataset: xr.Dataset) -> str:
    config = config_of(dataset)
    method = "direct and guided sampling" if "sampling" in dataset.coords else config.sampler.describe(config)
    family = config.loop_family
    loops = family.title if isinstance(family, BuiltInFamily) else f"Loops from {config.family}"
    if config.axes and isinstance(family, BuiltInFamily):  # Its title would give the first point's values.
        loops = f"Loops of the family {config.family}"
    fixed = describe_point(
        {name: value for name, value in config.parameters.items() if name not in config.axes}
    )
    return ", ".join(filter(None, [loops, fixed, method, config.rule.description]))


def cusp_note(dataset: xr.Dataset) -> list[str]:
    config = config_of(dataset)
    if config.loop_family.draws_polygons:
        return [f"  {POLYGON_CUSPS}"]
    return [f"  Among any polygons: {POLYGON_CUSPS}"] if is_users(config.family) else []


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return [
        "  " + "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
        for row in (header, *rows)
    ]


def with_error(value: float, error: float) -> str:
    """The error to two digits, and the value to the same place."""
    if math.isnan(value):
        return "-"
    if not error > 0:
        return f"{value:.4g}"
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{places}f} ± {error:.{places}f}"


def mean_text(data: xr.Dataset, name: str) -> str:
    return with_error(data[f"mean_{name}"].item(), data[f"mean_{name}_error"].item())


def summary_text(dataset: xr.Dataset) -> str:
    parts = by_sampling(dataset)
    tested = [part[sampling.loops_tested] for sampling, part in parts]
    total = sum(int(each.max("cutoff").sum()) for each in tested)
    undecided = int(dataset.n_undecided.max("cutoff").sum())
    lines = [
        f"{describe_sweep(dataset)}: {total:,} loops, {undecided:,} undecided",
        *dataset.attrs["caveats"].splitlines(),
    ]
    for cutoff in dataset.cutoff.values:
        for sampling, part in parts:
            table = _guided_lines if sampling.is_weighted else _verdict_lines
            title = f"Cutoff {cutoff:g}, {sampling.name}" if len(parts) > 1 else f"Cutoff {cutoff:g}"
            lines += ["", title, *table(part.sel(cutoff=cutoff))]
        lines += ["", *_fit_lines(dataset.sel(cutoff=cutoff))]
    if (dataset.fit_status == "poor").any():
        lines += [
            "",
            f"A poor fit has p < {POOR_BELOW}: the law does not describe these data, "
            "and its errors mean little.",
        ]
    if _any_p_value_is_simulated(dataset):
        lines += ["", "Where counts are sparse, p is found by simulation and not from the χ² distribution."]
    return "\n".join(lines)


def _any_p_value_is_simulated(dataset: xr.Dataset) -> bool:
    p_values = dataset.fit_p_value.values
    tabulated = chdtrc(dataset.fit_dof.values, dataset.fit_chi2.values)
    return bool((np.abs(p_values - tabulated) > 1e-9 * tabulated).any())


def _verdict_lines(data: xr.Dataset) -> list[str]:
    header = ["N", "loops", "stable", "undecided", "p_SI", "batch std", "p_stab", "95% interval"]
    names = [
        "harmonic",
        "n_loops",
        "n_stable",
        "n_undecided",
        "p_intersect",
        "batch_std",
        "p_stable",
        "p_stable_low",
        "p_stable_high",
    ]
    rows = []
    for n, loops, stable, undecided, p_si, spread, p, low, high in zip(
        *(data[name].values for name in names), strict=True
    ):
        estimates = [
            f"{p_si:.4f}",
            "-" if np.isnan(spread) else f"{spread:.4f}",
            f"{p:#.3g}",
            f"{low:#.3g} to {high:#.3g}",
        ]
        rows.append(
            [
                str(n),
                f"{loops:,}",
                f"{stable:,}",
                f"{undecided:,}",
                *(estimates if loops > undecided else ["-"] * 4),
            ]
        )
    return aligned(header, rows)


def _guided_lines(data: xr.Dataset) -> list[str]:
    header = [
        "N",
        "batches",
        "guided loops",
        "stable",
        "effective",
        "undecided",
        "p_stab",
        "error",
        "95% interval",
        "",
    ]
    rows = []
    for harmonic in data.harmonic.values:
        point = {
            str(name): each.item() for name, each in data.sel(harmonic=harmonic).items() if not each.ndim
        }
        counts = ("n_batches", "n_guided", "n_guided_stable", "n_effective", "n_undecided")
        p = point["p_stable"]
        error = point["p_stable_error"]
        estimates = ["-"] * 3
        if not math.isnan(error):
            estimates = [
                f"{p:#.3g}",
                f"{error / p:.1%}",
                "{p_stable_low:#.3g} to {p_stable_high:#.3g}".format(**point),
            ]
        remark = "" if point["p_stable_reliable"] else "unreliable"
        rows.append([str(harmonic), *(f"{point[name]:,.0f}" for name in counts), *estimates, remark])
    return [line.rstrip() for line in aligned(header, rows)]


def _fit_lines(data: xr.Dataset) -> Iterator[str]:
    if fit_range := config_of(data).fit_range:
        yield f"  Fits from N = {fit_range[0]} to {fit_range[1]}"
    for name, law in config_of(data).sampler.laws.items():
        fit = data.sel(law=name)
        status = fit.fit_status.item()
        if status.startswith("no fit"):
            yield f"  {law.formula}: {status}"
            continue
        chance = f"p = {fit.fit_p_value.item():.2g}" if fit.fit_p_value > 1e-99 else "p < 1e-99"
        quality = f"{status} fit, χ² = {fit.fit_chi2.item():.1f} for {fit.fit_dof.item():.0f} dof, {chance}"
        quality = "too few counts to test the fit" if status == "untested" else quality
        yield f"  {law.formula}: {quality}, ΔAIC = {(fit.fit_aic - data.fit_aic.min()).item():.1f}"
        values = [data.sel(parameter=parameter) for parameter in law.parameters]
        yield "      " + ", ".join(
            f"{v.parameter.item()} = {with_error(v.fit_value.item(), v.fit_error.item())}" for v in values
        )


def csv_tables(dataset: xr.Dataset) -> dict[str, Any]:
    """Data frames by file name: one row a point, one row a fitted parameter, and one row a bin."""
    config = config_of(dataset)
    order = [dim for dim in (*config.axes, "sampling", "harmonic", "cutoff") if dim in dataset.dims]
    point = set(order)
    fitted = config.sampler.laws
    # The columns keep the order in which they are declared, as scripts may read them by their place.
    declared = [] if "sampling" in point else [each.name for each in DatasetLayout(config, [], 0).summary]
    plain = dataset.reset_coords(drop=True)[list(dict.fromkeys([*declared, *dataset]))]
    summary = plain[[name for name, array in plain.items() if set(array.dims) <= point]]
    tables = {"summary": summary.to_dataframe(dim_order=order).dropna(how="all")}
    laws = xr.DataArray([name for name, law in fitted.items() for _ in law.parameters], dims="parameter")
    fits = plain[
        [
            name
            for name, array in plain.items()
            if str(name).startswith("fit_") and array.ndim == 2 + len(config.axes)
        ]
    ].sel(law=laws)
    frame = (
        fits.to_dataframe(dim_order=[*config.axes, "cutoff", "parameter"])
        .reset_index()
        .set_index([*config.axes, "cutoff", "law", "parameter"])
    )
    tables["fits"] = frame.rename(columns=lambda name: name.removeprefix("fit_"))
    for name, array in plain.items():
        is_mean_of_array = str(name).startswith("mean_") and not set(array.dims) <= point
        if (set(array.dims) > point or is_mean_of_array) and not {"batch", "n_bin", "evaporated"} & {
            *array.dims
        }:
            tables[str(name)] = array.to_dataframe()
    return tables


class DefaultTable(NamedTuple):
    measure: Measure

    def table(self, dataset: xr.Dataset) -> list[str]:
        names = [each.name for each in self.measure.summary if set(each.dims) <= set(POINT)]
        errors = {name: f"{name}_error" for name in names if f"{name}_error" in names}
        names = [name for name in names if name not in errors.values()]

        def cell(point: xr.Dataset, name: str) -> str:
            return with_error(point[name].item(), point[errors[name]].item() if name in errors else 0.0)

        rows = [
            [str(n), f"{cutoff:g}", *(cell(point, name) for name in names)]
            for n in dataset.harmonic.values
            for cutoff in dataset.cutoff.values
            for point in [dataset.sel(harmonic=n, cutoff=cutoff)]
        ]
        return [f"Summary of {self.measure.name}", *aligned(["N", "cutoff", *names], rows)]

    def figures(self, dataset: xr.Dataset) -> Iterator[tuple[str, Figure]]:
        return iter(())
