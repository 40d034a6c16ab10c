"""The findings of a sweep or a scan: its main results at a few places, and what they come to in words."""

import numpy as np
import xarray as xr

from cosmicloops.config.parameters import Point, describe_point, value_text
from cosmicloops.reporting import paper
from cosmicloops.reporting.content import MOST_PLACES, Findings, Overview, spread_evenly, with_error
from cosmicloops.reporting.fits import best_fit
from cosmicloops.reporting.headings import means_of_sweep
from cosmicloops.reporting.summary import (
    cusp_note,
    describe_size,
    describe_sweep,
    middle_cutoff,
    stability_text,
)
from cosmicloops.study.joint import by_sampling
from cosmicloops.study.recorded_config import config_of

_STABLE = "share stable, p_stab"


def findings_of(dataset: xr.Dataset) -> Findings:
    """Return the findings of a whole dataset, which are all taken at one of its cutoffs."""
    config = config_of(dataset)
    if config.axes:
        data = _middle_harmonic(middle_cutoff(dataset))
        overview = _overview_of_scan(data)
        answers = [_range_over_points(data), *_effects_of_parameters(data)]
        dispensable = answers[::-1]
    else:
        cutoff = paper.comparable_cutoff(dataset)
        data = middle_cutoff(dataset) if cutoff is None else dataset.sel(cutoff=cutoff)
        overview = _overview_of_sweep(data)
        trend = _trend(data)
        fit = best_fit(data)
        cutoffs = _effect_of_cutoff(dataset)
        answers = [trend, paper.comparison(data), fit, cutoffs]
        dispensable = [cutoffs, trend, fit]
    caveats = dataset.attrs["caveats"].splitlines()
    if "cusps" in config.measure:
        caveats += cusp_note(dataset)
    return Findings(
        subject=describe_sweep(dataset),
        size=describe_size(dataset),
        overview=overview,
        answers=list(filter(None, answers)),
        caveats=caveats,
        dispensable=list(filter(None, dispensable)),
    )


def _overview_of_sweep(data: xr.Dataset) -> Overview:
    harmonics = data.harmonic.values[spread_evenly(data.sizes["harmonic"], MOST_PLACES)]
    parts = by_sampling(data)
    results = []
    for sampling, part in parts:
        label = f"p_stab, {sampling.name}" if len(parts) > 1 else _STABLE
        held = part.harmonic.values
        cells = [stability_text(part.sel(harmonic=n)) if n in held else "-" for n in harmonics]
        results.append([label, *cells])
    published = np.array(list(paper.papers_p_stable(harmonics).values()))
    if paper.has_papers_loops(data) and not np.isnan(published).all():
        cells = ["-" if np.isnan(pair[0]) else f"{pair[0]:#.2g}, {pair[1]:#.2g}" for pair in published.T]
        results.append(["the paper's two fits", *cells])
    results += _main_means(data, [data.sel(harmonic=harmonic) for harmonic in harmonics])
    title = f"At cutoff {data.cutoff.item():g}, with standard errors"
    return Overview(title, [["highest harmonic N", *map(str, harmonics)]], results)


def _overview_of_scan(data: xr.Dataset) -> Overview:
    config = config_of(data)
    every_point = config.points
    points = [every_point[place] for place in spread_evenly(len(every_point), MOST_PLACES)]
    places = [[name, *(value_text(point[name]) for point in points)] for name in config.axes]
    selections = [data.sel(point) for point in points]
    results = [[_STABLE, *map(stability_text, selections)], *_main_means(data, selections)]
    title = f"At N = {data.harmonic.item()} and cutoff {data.cutoff.item():g}, with standard errors"
    return Overview(title, places, results)


def _main_means(data: xr.Dataset, selections: list[xr.Dataset]) -> list[list[str]]:
    means = [mean for mean in means_of_sweep(config_of(data)) if mean.is_main]
    return [[mean.label, *map(mean.text_at, selections)] for mean in means]


def _middle_harmonic(data: xr.Dataset) -> xr.Dataset:
    """Select the middle one of the harmonics that have results. A partial scan may lack some."""
    has_results = data.p_stable.notnull().any(list(config_of(data).axes)).values
    places = np.flatnonzero(has_results) if has_results.any() else [0]
    return data.isel(harmonic=places[(len(places) - 1) // 2])


def _usable(data: xr.Dataset) -> xr.DataArray:
    """Return where p_stab has an estimate that can be relied on."""
    if "p_stable_reliable" in data:
        return data.p_stable.notnull() & data.p_stable_reliable
    return data.n_loops > data.n_undecided


def _trend(data: xr.Dataset) -> str:
    """Say how p_stab changes from the lowest harmonic to the highest."""
    points = []
    for _, part in by_sampling(data):
        points += [part.isel(harmonic=place) for place in np.flatnonzero(_usable(part))]
    if not points:
        return ""
    first = min(points, key=lambda point: point.harmonic.item())
    last = max(points, key=lambda point: point.harmonic.item())
    if first.harmonic == last.harmonic:
        return _share_that_cross(first)
    ends = f"{_share(first)} at N = {first.harmonic.item()}, and {_share(last)} at N = {last.harmonic.item()}"
    if last.p_stable_high < first.p_stable_low:
        return f"Stable loops get rarer as N grows. Their share is {ends}."
    if last.p_stable_low > first.p_stable_high:
        return f"Stable loops get commoner as N grows. Their share is {ends}."
    return f"The share of stable loops is {ends}. Their 95% intervals overlap."


def _share(point: xr.Dataset) -> str:
    p_stable = point.p_stable.item()
    return f"{p_stable:#.2g}" if p_stable else f"under {point.p_stable_high.item():.2g}"


def _share_that_cross(point: xr.Dataset) -> str:
    place = f"At N = {point.harmonic.item()}"
    if "p_intersect" not in point or not point.p_stable_error > 0:
        return f"{place}, the share of stable loops is {_share(point)}."
    percent = with_error(100 * point.p_intersect.item(), 100 * point.p_stable_error.item())
    return f"{place}, {percent}% of the loops cross themselves."


def _effect_of_cutoff(dataset: xr.Dataset) -> str:
    """Say how many more loops count as stable at the largest cutoff than at the smallest."""
    if dataset.sizes["cutoff"] == 1 or config_of(dataset).sampler.is_weighted:
        return ""
    # A partial sweep may have tested more loops at one cutoff than at another.
    if (dataset.n_loops[:, 0] != dataset.n_loops[:, -1]).any():
        return ""
    fewest, *_, most = dataset.n_stable.sum("harmonic").values
    smallest, *_, largest = dataset.cutoff.values
    return (
        f"Over all the harmonics, {fewest:,} loops are stable at the smallest cutoff, {smallest:g}, and "
        f"{most:,} at the largest, {largest:g}."
    )


def _range_over_points(data: xr.Dataset) -> str:
    """Say at which points of a scan p_stab is least and greatest."""
    axes = list(config_of(data).axes)
    p_stable = data.p_stable.where(_usable(data))
    if p_stable.count() < 2:
        return ""
    least = data.isel(p_stable.argmin(axes))
    greatest = data.isel(p_stable.argmax(axes))

    def place_of(selection: xr.Dataset) -> str:
        point: Point = {name: selection[name].item() for name in axes}
        return describe_point(point)

    start = f"At N = {data.harmonic.item()}, the share of stable loops"
    if least.p_stable == greatest.p_stable:
        return f"{start} is {_share(least)} at every point."
    text = f"{start} runs from {_share(least)} ({place_of(least)})"
    text += f" to {_share(greatest)} ({place_of(greatest)})."
    if greatest.p_stable_low <= least.p_stable_high:
        text += " Their 95% intervals overlap, so the points may not really differ."
    return text


def _effects_of_parameters(data: xr.Dataset) -> list[str]:
    """Say how far each parameter of a scan moves p_stab, on average over the other parameters."""
    varying = [name for name in config_of(data).axes if data.sizes[name] > 1]
    if len(varying) < 2 or not _usable(data).all():
        return []
    sentences = []
    for name in varying:
        others = [other for other in config_of(data).axes if other != name]
        means = data.p_stable.mean(others)
        least = means[int(means.values.argmin())]
        greatest = means[int(means.values.argmax())]
        start = "Averaged over the other parameters, the share"
        if least == greatest:
            sentences.append(f"{start} does not change with {name}.")
            continue
        ends = [
            f"{end.item():#.2g} ({describe_point({name: end[name].item()})})" for end in (least, greatest)
        ]
        sentences.append(f"{start} runs from {ends[0]} to {ends[1]}.")
    return sentences
