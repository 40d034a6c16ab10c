"""What a report says of the laws that were fitted to p_stab."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from cosmicloops.reporting.content import Table, spread_evenly, with_error
from cosmicloops.statistics.fits import POOR_FIT_P_VALUE, NoFit, fit_law
from cosmicloops.statistics.laws import ALL_LAWS
from cosmicloops.study.joint import by_sampling
from cosmicloops.study.recorded_config import config_of
from cosmicloops.support.display import at_command_line

_MOST_RANGES_TRIED = 12
_FEWEST_DOF = 3  # With fewer degrees of freedom, a range would pass for lack of data.
_SIMILAR_AIC = 2.0  # Laws whose AIC differs by less describe the data about equally well.
_POOLING = (
    "For χ², neighbouring harmonics are pooled where a law expects few stable loops. So the degrees of "
    "freedom (dof) can be fewer than the harmonics less the parameters, and can differ between laws."
)


def fit_lines(data: xr.Dataset) -> Iterator[str]:
    """Yield the lines that give each law's fit at one cutoff."""
    fit_range = config_of(data).fit_range
    if fit_range:
        yield f"  Fits from N = {fit_range[0]} to {fit_range[1]}"
    for name in data.law.values:
        fit = data.sel(law=name)
        formula = ALL_LAWS[name].formula
        status = fit.fit_status.item()
        if status.startswith("no fit"):
            yield f"  {formula}: {status}"
            continue
        yield f"  {formula}: {_quality(fit)}, ΔAIC = {_excess_aic(data, name):.1f}"
        yield f"      {_parameters(data, name)}"
    if _are_all_poor(data):
        yield f"  {_range_that_fits(data)}"


def fit_table(dataset: xr.Dataset) -> Table:
    """Return a table with a row for each law at each cutoff."""
    rows = []
    for cutoff in dataset.cutoff.values:
        data = dataset.sel(cutoff=cutoff)
        for name in data.law.values:
            fit = data.sel(law=name)
            status = fit.fit_status.item()
            cells = [status, "-", "-"]
            if not status.startswith("no fit"):
                cells = [_quality(fit), f"{_excess_aic(data, name):.1f}", _parameters(data, name)]
            rows.append([f"{cutoff:g}", ALL_LAWS[name].formula, *cells])
    title = "Fits of p_stab against N"
    fit_range = config_of(dataset).fit_range
    if fit_range:
        title += f", from N = {fit_range[0]} to {fit_range[1]}"
    notes = [_POOLING, *fit_notes(dataset)]
    return Table(title, ["cutoff", "law", "quality", "ΔAIC", "parameters"], rows, notes, keys=2)


def fit_notes(dataset: xr.Dataset) -> list[str]:
    """Return the footnotes that the fits need."""
    notes = []
    if (dataset.fit_status == "poor").any():
        notes.append(
            f"A poor fit has p < {POOR_FIT_P_VALUE}: the law does not describe these data, "
            "and its errors mean little."
        )
    p_values = dataset.fit_p_value.values
    tabulated = chdtrc(dataset.fit_dof.values, dataset.fit_chi2.values)
    if (np.abs(p_values - tabulated) > 1e-9 * tabulated).any():
        notes.append("Where counts are sparse, p is found by simulation and not from the χ² distribution.")
    return notes


def best_fit(data: xr.Dataset) -> str:
    """Say which law describes one cutoff's data best, or return "" if no law could be fitted."""
    if _are_all_poor(data):
        return _range_that_fits(data)
    by_aic = data.isel(law=np.argsort(data.fit_aic.values))
    ranked = list(by_aic.law.values[by_aic.fit_status.values == "good"])
    if not ranked:
        is_untested = (data.fit_status == "untested").any()
        return "There are too few loops to test a law for p_stab." if is_untested else ""
    best, *others = ranked
    law = ALL_LAWS[best]
    fit_range = config_of(data).fit_range
    span = f" from N = {fit_range[0]} to {fit_range[1]}" if fit_range else ""
    text = f"The best fit{span} is the {law.label}, p_stab = {law.formula}, with {_parameters(data, best)}"
    text += f" ({_quality(data.sel(law=best))})."
    limit = _excess_aic(data, best) + _SIMILAR_AIC
    rivals = [ALL_LAWS[name].label for name in others if _excess_aic(data, name) < limit]
    if rivals:
        text += f" The data cannot tell it from the {' or the '.join(rivals)}."
    return text


def _are_all_poor(data: xr.Dataset) -> bool:
    """Return whether some law was fitted, and every law that was fitted is poor."""
    statuses = set(data.fit_status.values)
    return "poor" in statuses and statuses.isdisjoint({"good", "untested"})


def _excess_aic(data: xr.Dataset, name: str) -> float:
    return (data.fit_aic.sel(law=name) - data.fit_aic.min()).item()


def _quality(fit: xr.Dataset) -> str:
    status = fit.fit_status.item()
    if status == "untested":
        return "too few counts to test the fit"
    chance = f"p = {fit.fit_p_value.item():.2g}" if fit.fit_p_value > 1e-99 else "p < 1e-99"
    return f"{status} fit, χ² = {fit.fit_chi2.item():.1f} for {fit.fit_dof.item():.0f} dof, {chance}"


def _parameters(data: xr.Dataset, name: str) -> str:
    texts = []
    for parameter in ALL_LAWS[name].parameters:
        fit = data.sel(parameter=parameter)
        texts.append(f"{parameter} = {with_error(fit.fit_value.item(), fit.fit_error.item())}")
    return ", ".join(texts)


def _range_that_fits(data: xr.Dataset) -> str:
    """Say how many of the lowest harmonics must be left out before some law fits the rest."""
    harmonics, stable, trials = _counts_in_range(data)
    starts = np.unique(harmonics)[1:]
    high = harmonics.max()
    for low in starts[spread_evenly(len(starts), _MOST_RANGES_TRIED)]:
        kept = harmonics >= low
        label = _best_good_law(data, harmonics[kept], stable[kept], trials[kept])
        if label:
            option = f"--fit-range {low} {high}" if at_command_line.get() else f"fit_range=({low}, {high})"
            return (
                f"Every fit is poor, but the {label} fits from N = {low} to {high}. "
                f"To see that fit, report again with {option}."
            )
    return "Every fit is poor, and leaving out the lowest harmonics does not give a good one."


def _counts_in_range(data: xr.Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the harmonics that were fitted, with the stable loops and the trials at each."""
    parts = [(part.harmonic, *sampling.counts_to_fit(part)) for sampling, part in by_sampling(data)]
    harmonics, stable, trials = (np.concatenate(column) for column in zip(*parts, strict=True))
    low, high = config_of(data).fit_range or (harmonics.min(), harmonics.max())
    kept = (low <= harmonics) & (harmonics <= high) & (trials > 0)
    return harmonics[kept], stable[kept], trials[kept]


def _best_good_law(data: xr.Dataset, harmonics: np.ndarray, stable: np.ndarray, trials: np.ndarray) -> str:
    """Return the label of the best law that fits these counts well, or "" if none does."""
    aic_by_label = {}
    for name in data.law.values:
        try:
            fit = fit_law(ALL_LAWS[name], harmonics, stable, trials)
        except NoFit:
            continue
        if fit.status == "good" and fit.dof >= _FEWEST_DOF:
            aic_by_label[ALL_LAWS[name].label] = fit.aic
    return min(aic_by_label, key=lambda label: aic_by_label[label], default="")
