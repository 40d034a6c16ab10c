"""The text and the table that report the fits of p_stab, the probability that a loop is stable.

A *law* is a formula for p_stab as a function of the highest harmonic N (see statistics/laws.py). The laws are
ranked by the Akaike information criterion (AIC), for which lower is better. The status of a fit is "good",
"poor", "untested" or a message that begins "no fit". A fit is untested if the counts of loops are too small
to judge it. In this file, a plain p is the p-value of a fit, and dof is its number of degrees of freedom.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from cosmicloops.reporting.content import Table, spaced_indices, with_error
from cosmicloops.statistics.fits import POOR_FIT_P_VALUE, NoFit, fit_law
from cosmicloops.statistics.laws import ALL_LAWS
from cosmicloops.study.joint import by_sampling
from cosmicloops.study.recorded_config import config_of
from cosmicloops.support.display import at_command_line

_MAX_RANGES_TRIED = 12  # If every fit is poor, up to this many narrower ranges of N are tried.
_MIN_DOF = 3  # With fewer degrees of freedom, a fit could count as good merely for lack of data.
_SIMILAR_AIC = 2.0  # Laws whose AIC differs by less than this describe the data about equally well.
_POOLING_NOTE = (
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
        yield f"  {formula}: {_quality_text(fit)}, ΔAIC = {_excess_aic(data, name):.1f}"
        yield f"      {_parameters_text(data, name)}"
    if _are_all_poor(data):
        yield f"  {_advice_on_fit_range(data)}"


def fit_table(dataset: xr.Dataset) -> Table:
    """Return a table with a row for each law at each cutoff."""
    rows = []
    for cutoff in dataset.cutoff.values:
        data = dataset.sel(cutoff=cutoff)
        for name in data.law.values:
            fit = data.sel(law=name)
            status = fit.fit_status.item()
            if status.startswith("no fit"):
                cells = [status, "-", "-"]
            else:
                cells = [_quality_text(fit), f"{_excess_aic(data, name):.1f}", _parameters_text(data, name)]
            rows.append([f"{cutoff:g}", ALL_LAWS[name].formula, *cells])
    title = "Fits of p_stab against N"
    fit_range = config_of(dataset).fit_range
    if fit_range:
        title += f", from N = {fit_range[0]} to {fit_range[1]}"
    notes = [_POOLING_NOTE, *fit_notes(dataset)]
    return Table(title, ["cutoff", "law", "quality", "ΔAIC", "parameters"], rows, notes, key_count=2)


def fit_notes(dataset: xr.Dataset) -> list[str]:
    """Return the footnotes that the fits need."""
    notes = []
    if (dataset.fit_status == "poor").any():
        notes.append(
            f"A poor fit has p < {POOR_FIT_P_VALUE}: the law does not describe these data, "
            "and its errors mean little."
        )
    p_values = dataset.fit_p_value.values
    # `chdtrc` gives the tail probability of the χ² distribution. A p-value that differs from that by more
    # than rounding must have been simulated.
    chi2_p_values = chdtrc(dataset.fit_dof.values, dataset.fit_chi2.values)
    if (np.abs(p_values - chi2_p_values) > 1e-9 * chi2_p_values).any():
        notes.append("Where counts are sparse, p is found by simulation and not from the χ² distribution.")
    return notes


def best_fit(data: xr.Dataset) -> str:
    """Say which law describes one cutoff's data best, or return "" if no law could be fitted."""
    if _are_all_poor(data):
        return _advice_on_fit_range(data)
    by_aic = data.isel(law=np.argsort(data.fit_aic.values))
    good_laws = list(by_aic.law.values[by_aic.fit_status.values == "good"])
    if not good_laws:
        is_untested = (data.fit_status == "untested").any()
        return "There are too few loops to test a law for p_stab." if is_untested else ""
    best, *others = good_laws
    law = ALL_LAWS[best]
    fit_range = config_of(data).fit_range
    range_text = f" from N = {fit_range[0]} to {fit_range[1]}" if fit_range else ""
    parameters = _parameters_text(data, best)
    text = f"The best fit{range_text} is the {law.label}, p_stab = {law.formula}, with {parameters}"
    text += f" ({_quality_text(data.sel(law=best))})."
    similar_aic_limit = _excess_aic(data, best) + _SIMILAR_AIC
    rivals = [ALL_LAWS[name].label for name in others if _excess_aic(data, name) < similar_aic_limit]
    if rivals:
        text += f" The data cannot tell it from the {' or the '.join(rivals)}."
    return text


def _are_all_poor(data: xr.Dataset) -> bool:
    """Return whether at least one law was fitted, and all the fits are poor."""
    statuses = set(data.fit_status.values)
    return "poor" in statuses and statuses.isdisjoint({"good", "untested"})


def _excess_aic(data: xr.Dataset, name: str) -> float:
    """Return ΔAIC, the amount by which this law's AIC exceeds the lowest AIC of all the laws."""
    return (data.fit_aic.sel(law=name) - data.fit_aic.min()).item()


def _quality_text(fit: xr.Dataset) -> str:
    """Describe the goodness of fit of one law, with its χ², degrees of freedom and p-value."""
    status = fit.fit_status.item()
    if status == "untested":
        return "too few counts to test the fit"
    p_value_text = f"p = {fit.fit_p_value.item():.2g}" if fit.fit_p_value > 1e-99 else "p < 1e-99"
    return f"{status} fit, χ² = {fit.fit_chi2.item():.1f} for {fit.fit_dof.item():.0f} dof, {p_value_text}"


def _parameters_text(data: xr.Dataset, name: str) -> str:
    """Format the fitted parameters of the law called `name`, with their errors."""
    texts = []
    for parameter in ALL_LAWS[name].parameters:
        estimate = data.sel(parameter=parameter)  # No two laws share the name of a parameter.
        texts.append(f"{parameter} = {with_error(estimate.fit_value.item(), estimate.fit_error.item())}")
    return ", ".join(texts)


def _advice_on_fit_range(data: xr.Dataset) -> str:
    """Look for a good fit by omitting the lowest harmonics, and return advice on which range of N to fit."""
    harmonics, stable, trials = _counts_in_range(data)
    starts = np.unique(harmonics)[1:]  # The range that starts at the lowest harmonic has already failed.
    high = harmonics.max()
    for low in starts[spaced_indices(len(starts), _MAX_RANGES_TRIED)]:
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
    """Return the harmonics that were fitted, with the number of stable loops and of trials at each.

    A *trial* is a decided loop. Guided sampling gives effective counts in place of true ones.
    """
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
        if fit.status == "good" and fit.dof >= _MIN_DOF:
            aic_by_label[ALL_LAWS[name].label] = fit.aic
    return min(aic_by_label, key=lambda label: aic_by_label[label], default="")
