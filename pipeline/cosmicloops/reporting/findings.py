"""The findings of a sweep or a scan: a small table of its main results, and its conclusions in sentences.

p_stab is the probability that a loop is stable. A function here that composes a sentence returns "" if it has
nothing to say. A *selection* is the dataset at one harmonic, one cutoff and, in a scan, one point.
"""

import numpy as np
import xarray as xr

from cosmicloops.config.parameters import Point, describe_point, value_text
from cosmicloops.reporting import paper
from cosmicloops.reporting.content import (
    MAX_OVERVIEW_COLUMNS,
    Findings,
    Overview,
    compact,
    spaced_indices,
    with_error,
)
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

_STABLE_LABEL = "share stable, p_stab"


def findings_of(dataset: xr.Dataset) -> Findings:
    """Return the findings of a sweep or a scan. The main results are quoted at a single cutoff."""
    config = config_of(dataset)
    if config.axes:  # Only a scan has axes, which are the parameters that it varies.
        data = _middle_harmonic(middle_cutoff(dataset))
        overview = _overview_of_scan(data)
        answers = [_range_over_points(data), *_effects_of_parameters(data)]
        dispensable = answers[::-1]  # If the terminal is too short, the last answers are omitted first.
    else:
        # Prefer a cutoff at which the results can be compared with the paper's.
        cutoff = paper.comparable_cutoff(dataset)
        data = middle_cutoff(dataset) if cutoff is None else dataset.sel(cutoff=cutoff)
        overview = _overview_of_sweep(data)
        trend = _trend(data)
        fit = best_fit(data)
        cutoff_effect = _effect_of_cutoff(dataset)
        answers = [trend, paper.comparison(data), fit, cutoff_effect]
        dispensable = [cutoff_effect, trend, fit]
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
    """Return the table of main results at a few harmonics, from the data at one cutoff."""
    harmonics = data.harmonic.values[spaced_indices(data.sizes["harmonic"], MAX_OVERVIEW_COLUMNS)]
    parts = by_sampling(data)  # There are two parts if direct and guided sweeps were loaded together.
    results = []
    for sampling, part in parts:
        label = f"p_stab, {sampling.name}" if len(parts) > 1 else _STABLE_LABEL
        sampled_harmonics = part.harmonic.values
        cells = [stability_text(part.sel(harmonic=n)) if n in sampled_harmonics else "-" for n in harmonics]
        results.append([label, *cells])
    # `published` is indexed by [fit, harmonic], and is NaN outside the paper's range of N.
    published = np.array(list(paper.published_p_stable(harmonics).values()))
    if paper.matches_paper(data) and not np.isnan(published).all():
        cells = ["-" if np.isnan(one) else f"{one:#.2g}, {other:#.2g}" for one, other in published.T]
        results.append(["the paper's two fits", *cells])
    results += _main_means(data, [data.sel(harmonic=harmonic) for harmonic in harmonics])
    title = f"At cutoff {data.cutoff.item():g}, with standard errors"
    return Overview(
        title, header_rows=[[config_of(data).loop_family.size_label, *map(str, harmonics)]], results=results
    )


def _overview_of_scan(data: xr.Dataset) -> Overview:
    """Return the table of main results at a few points of a scan, from the data at one N and one cutoff."""
    config = config_of(data)
    every_point = config.points
    points = [every_point[index] for index in spaced_indices(len(every_point), MAX_OVERVIEW_COLUMNS)]
    header_rows = [[name, *(value_text(point[name]) for point in points)] for name in config.axes]
    selections = [data.sel(point) for point in points]
    results = [[_STABLE_LABEL, *map(stability_text, selections)], *_main_means(data, selections)]
    title = f"At N = {data.harmonic.item()} and cutoff {data.cutoff.item():g}, with standard errors"
    return Overview(title, header_rows, results)


def _main_means(data: xr.Dataset, selections: list[xr.Dataset]) -> list[list[str]]:
    """Return a row for each main mean (see headings.py), with a cell for each of the `selections`."""
    means = [mean for mean in means_of_sweep(config_of(data)) if mean.is_main]
    return [[mean.label, *map(mean.text_at, selections)] for mean in means]


def _middle_harmonic(data: xr.Dataset) -> xr.Dataset:
    """Select the middle harmonic among those that have results, as an unfinished scan may lack some."""
    parameters = list(config_of(data).axes)
    has_results = data.p_stable.notnull().any(dim=parameters).values
    indices = np.flatnonzero(has_results) if has_results.any() else [0]
    return data.isel(harmonic=indices[(len(indices) - 1) // 2])


def _is_reliable(data: xr.Dataset) -> xr.DataArray:
    """Return a mask that is true where p_stab has a reliable estimate."""
    # Without the flag `p_stable_reliable`, an estimate counts as reliable if at least one loop was decided.
    if "p_stable_reliable" in data:
        return data.p_stable.notnull() & data.p_stable_reliable
    return data.n_loops > data.n_undecided


def _trend(data: xr.Dataset) -> str:
    """Say how p_stab changes from the lowest harmonic to the highest."""
    selections = []
    for _, part in by_sampling(data):
        selections += [part.isel(harmonic=index) for index in np.flatnonzero(_is_reliable(part))]
    if not selections:
        return ""
    first = min(selections, key=lambda selection: selection.harmonic.item())
    last = max(selections, key=lambda selection: selection.harmonic.item())
    if first.harmonic == last.harmonic:
        return _share_that_cross(first)
    first_and_last = (
        f"{_stable_share_text(first)} at N = {first.harmonic.item()}, "
        f"and {_stable_share_text(last)} at N = {last.harmonic.item()}"
    )
    # `p_stable_low` and `p_stable_high` are the ends of the 95% interval.
    if last.p_stable_high < first.p_stable_low:
        return f"Stable loops get rarer as N grows. Their share is {first_and_last}."
    if last.p_stable_low > first.p_stable_high:
        return f"Stable loops get commoner as N grows. Their share is {first_and_last}."
    return f"The share of stable loops is {first_and_last}. Their 95% intervals overlap."


def _stable_share_text(selection: xr.Dataset) -> str:
    """Format the share of loops that are stable, or its upper limit if no loop was stable."""
    p_stable = selection.p_stable.item()
    return f"{p_stable:#.2g}" if p_stable else f"under {selection.p_stable_high.item():.2g}"


def _share_that_cross(selection: xr.Dataset) -> str:
    """Say what percentage of the loops cross themselves at one harmonic, or else what share are stable."""
    opening = f"At N = {selection.harmonic.item()}"
    if "p_intersect" not in selection or not selection.p_stable_error > 0:
        return f"{opening}, the share of stable loops is {_stable_share_text(selection)}."
    # Apart from any undecided loops, the two probabilities add up to 1, so one error serves for both.
    percent = with_error(100 * selection.p_intersect.item(), 100 * selection.p_stable_error.item())
    return f"{opening}, {percent}% of the loops cross themselves."


def _effect_of_cutoff(dataset: xr.Dataset) -> str:
    """Say how many more loops count as stable at the largest cutoff than at the smallest."""
    if dataset.sizes["cutoff"] == 1 or config_of(dataset).sampler.is_weighted:
        return ""
    # A partial sweep may have tested more loops at one cutoff than at another, and the counts of stable loops
    # could then not be compared. `n_loops` is indexed by [harmonic, cutoff].
    if (dataset.n_loops[:, 0] != dataset.n_loops[:, -1]).any():
        return ""
    stable_at_smallest, *_, stable_at_largest = dataset.n_stable.sum("harmonic").values
    smallest, *_, largest = dataset.cutoff.values
    return (
        f"Over all the harmonics, {stable_at_smallest:,} loops are stable at the smallest cutoff, "
        f"{smallest:g}, and {stable_at_largest:,} at the largest, {largest:g}."
    )


def _range_over_points(data: xr.Dataset) -> str:
    """Say at which points of a scan p_stab is least and greatest."""
    parameters = list(config_of(data).axes)
    p_stable = data.p_stable.where(_is_reliable(data))
    if p_stable.count() < 2:
        return ""
    least = data.isel(p_stable.argmin(dim=parameters))
    greatest = data.isel(p_stable.argmax(dim=parameters))

    def point_text(selection: xr.Dataset) -> str:
        point: Point = {name: selection[name].item() for name in parameters}
        return describe_point(point)

    opening = f"At N = {data.harmonic.item()}, the share of stable loops"
    if least.p_stable == greatest.p_stable:
        return f"{opening} is {_stable_share_text(least)} at every point."
    text = f"{opening} runs from {_stable_share_text(least)} ({point_text(least)})"
    text += f" to {_stable_share_text(greatest)} ({point_text(greatest)})."
    if greatest.p_stable_low <= least.p_stable_high:
        text += " Their 95% intervals overlap, so the points may not really differ."
    return text


def _effects_of_parameters(data: xr.Dataset) -> list[str]:
    """Say how much p_stab varies with each parameter of a scan, when averaged over the other parameters."""
    varying = [name for name in config_of(data).axes if data.sizes[name] > 1]
    if len(varying) < 2 or not _is_reliable(data).all():
        return []
    sentences = []
    for name in varying:
        others = [other for other in config_of(data).axes if other != name]
        # The points share a seed, so they are not independent. The mean of their errors is the largest that
        # the error of their mean can be.
        means = data[["p_stable", "p_stable_error"]].mean(others)
        least = means.isel({name: int(means.p_stable.values.argmin())})
        greatest = means.isel({name: int(means.p_stable.values.argmax())})
        opening = "Averaged over the other parameters, the share"
        if least.p_stable == greatest.p_stable:
            sentences.append(f"{opening} is the same for every value of {name}.")
            continue
        extremes = []
        for extreme in (least, greatest):
            share = compact(extreme.p_stable.item(), extreme.p_stable_error.item())
            extremes.append(f"{share} ({describe_point({name: extreme[name].item()})})")
        sentences.append(f"{opening} runs from {extremes[0]} to {extremes[1]}.")
    return sentences
