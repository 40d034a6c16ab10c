"""The tables, the assumptions and the findings that summarise a gravitational-wave background.

An *ensemble* is the loops of a sweep that share a harmonic, a cutoff and the values of any parameters. Each
ensemble has its own background, and in this file the word also means the dataset of that background. The
*usual model* is the reference in which every loop has Γ = 50 and the spectrum of cusps.
"""

import textwrap
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from cosmicloops.config.parameters import Point, value_text
from cosmicloops.observables.detectability import SignalToNoise
from cosmicloops.observables.detectors import detector_of
from cosmicloops.observables.ensembles import (
    ASSUMPTIONS,
    each_background,
    labels_of,
    nearest_index,
    sample_size_of,
)
from cosmicloops.observables.inference import apply_method, covers
from cosmicloops.observables.observations import BANDS, Observations
from cosmicloops.observables.tension_fit import TensionFit
from cosmicloops.reporting.content import (
    MAX_OVERVIEW_COLUMNS,
    Findings,
    Overview,
    Table,
    scientific,
    spaced_indices,
    with_error,
)

_TYPICAL_GMU = 1e-10  # Results are quoted at the background's tension that is nearest to this.
_MAX_ROWS = 40  # A table shows at most this many ensembles.
_HEADINGS = {"harmonic": "highest harmonic N"}  # Any other dimension is shown under its own name.

# Each ensemble's dataset comes with its *point*, which holds the coordinates that identify the ensemble.
Ensembles = list[tuple[Point, xr.Dataset]]


class BackgroundSummary(NamedTuple):
    text: str
    tables: list[Table]
    assumptions: list[tuple[str, str]]  # (name, text) pairs
    findings: Findings
    warnings: list[str]  # from computing the detectors' limits and from fitting the pulsar data


def summary_of_background(omega: xr.Dataset, observations: Observations) -> BackgroundSummary:
    """Summarise a validated background. Ensembles with different assumptions get separate tables."""
    ensembles = list(each_background(omega))
    by_assumptions = defaultdict(list)
    for point, ensemble in ensembles:
        assumptions = tuple((name, ensemble.attrs[name]) for name in ASSUMPTIONS if name in ensemble.attrs)
        by_assumptions[assumptions].append((point, ensemble))
    # The last two dimensions are the tension and the frequency. Any others run over the ensembles.
    dims = list(map(str, omega.h2_omega.dims[:-2]))
    groups = []
    for assumptions, members in by_assumptions.items():
        group = _Group(members, dims, dict(assumptions))
        group.add_background()
        group.add_least_tensions(observations)
        group.add_fit(observations)
        groups.append(group)
    return BackgroundSummary(
        text="\n\n".join(group.text() for group in groups),
        tables=[table for group in groups for table in group.tables],
        assumptions=list(dict.fromkeys(pair for group in groups for pair in group.assumptions)),
        findings=_findings(ensembles, groups, dims),
        warnings=[warning for group in groups for warning in group.warnings],
    )


def _findings(ensembles: Ensembles, groups: list["_Group"], dims: list[str]) -> Findings:
    """Return the findings of all the ensembles. `dims` names the dimensions that run over the ensembles."""
    columns = [column for group in groups for column in group.columns]
    shown = [columns[index] for index in spaced_indices(len(columns), MAX_OVERVIEW_COLUMNS)]
    row_labels = dict.fromkeys(label for column in shown for label in column)  # in order, without repeats
    # The first rows identify the ensembles, with one row for each of `dims`.
    rows = [[label, *(column.get(label, "-") for column in shown)] for label in row_labels]
    _, first = ensembles[0]
    title = f"At Gμ = {_at_typical_tension(first).gmu.item():.3g}"
    if "harmonic" in labels_of(first) and "harmonic" not in dims:
        title += f" and N = {first.harmonic.item()}"
    if "h2_omega_error" in first:
        title += ", with standard errors"
    sources = list(dict.fromkeys(ensemble.attrs.get("source", "") for _, ensemble in ensembles))
    subject = "The gravitational-wave background"
    if len(sources) == 1 and sources[0]:
        subject += f": {sources[0].removesuffix('.')}"
    caveats = [line for _, ensemble in ensembles for line in ensemble.attrs.get("caveats", "").splitlines()]
    return Findings(
        subject=subject,
        size=_describe_size(ensembles),
        overview=Overview(title, header_rows=rows[: len(dims)], results=rows[len(dims) :]),
        answers=_against_usual_model(ensembles),
        caveats=list(dict.fromkeys(caveats)),
    )


def _describe_size(ensembles: Ensembles) -> str:
    """Return a phrase that gives the numbers of ensembles, tensions and frequencies."""
    _, first = ensembles[0]
    counts = {"ensemble": len(ensembles), "tension": first.sizes["gmu"]}
    phrases = [f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s" for noun, count in counts.items()]
    frequencies = first.sizes["frequency"]
    phrases.append("1 frequency" if frequencies == 1 else f"{frequencies:,} frequencies")
    return ", ".join(phrases)


def _against_usual_model(ensembles: Ensembles) -> list[str]:
    """Say how the background compares with the usual model near LISA's typical frequency."""
    ratios = []  # (ratio, error) pairs
    for _, ensemble in ensembles:
        lisa_index = nearest_index(ensemble.frequency.values, BANDS["LISA"].typical)
        nearest = _at_typical_tension(ensemble).isel(frequency=lisa_index)
        ratio, error = _ratio_to_usual(nearest)
        if np.isfinite(ratio):
            ratios.append((float(ratio), float(error)))
    if not ratios:
        return []
    opening = f"At Gμ = {nearest.gmu.item():.3g} and {nearest.frequency.item():.3g} Hz, the background is"
    least = with_error(*min(ratios))
    greatest = with_error(*max(ratios))
    if least == greatest:
        return [f"{opening} {least} times that of the usual model."]
    return [
        f"{opening} between {least} and {greatest} times that of the usual model, over all the ensembles."
    ]


def _at_typical_tension(ensemble: xr.Dataset) -> xr.Dataset:
    return ensemble.isel(gmu=nearest_index(ensemble.gmu.values, _TYPICAL_GMU))


def _ratio_to_usual(data: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratio of the background to the usual model's, and the error of that ratio."""
    mean, error = _values_and_errors(data, "h2_omega")
    usual = data.h2_omega_usual.values
    with np.errstate(divide="ignore", invalid="ignore"):
        return mean / usual, error / usual


class _Group:
    """A set of ensembles that share their assumptions, and the tables that describe them.

    Each `add_` method appends to `tables`. A table has a row for each of the first `_MAX_ROWS` ensembles.
    """

    def __init__(self, ensembles: Ensembles, dims: list[str], assumptions: dict[str, str]) -> None:
        self._ensembles = ensembles[:_MAX_ROWS]
        self._is_truncated = len(ensembles) > _MAX_ROWS
        _, self._first = ensembles[0]
        self._dims = dims
        self.tables: list[Table] = []
        self.assumptions = list(assumptions.items())
        self.warnings: list[str] = []
        # Each ensemble's column in the overview of the findings, as a dict from the row's label to the cell.
        self.columns = [
            {_HEADINGS.get(dim, dim): value_text(point[dim]) for dim in dims} for point, _ in self._ensembles
        ]

    def text(self) -> str:
        assumptions = [
            textwrap.fill(f"{name}: {text}", width=100, initial_indent="  ", subsequent_indent="    ")
            for name, text in self.assumptions
        ]
        paragraphs = [table.text() for table in self.tables]
        paragraphs.append("\n".join(["Assumptions", *assumptions]))
        return "\n\n".join(paragraphs)

    def add_background(self) -> None:
        """Add tables of h²Ω and of its ratio to the usual model, at each observer's typical frequency."""
        frequency = self._first.frequency.values
        band_indices = {nearest_index(frequency, band.typical) for band in BANDS.values()}
        indices = sorted(band_indices, key=frequency.item)  # from the lowest frequency to the highest

        def in_each_band(ensemble: xr.Dataset) -> xr.Dataset:
            return _at_typical_tension(ensemble).isel(frequency=indices)

        def ratio_cells(ensemble: xr.Dataset) -> list[str]:
            ratios, errors = _ratio_to_usual(in_each_band(ensemble))
            return list(map(with_error, ratios, errors))

        def value_cells(ensemble: xr.Dataset) -> list[str]:
            values, errors = _values_and_errors(in_each_band(ensemble), "h2_omega")
            return list(map(scientific, values, errors))

        first = in_each_band(self._first)
        headings = [f"{each:.3g} Hz" for each in first.frequency.values]
        tension = f"at Gμ = {first.gmu.item():.3g}"
        usual = ", ".join(f"{each:.3g}" for each in first.h2_omega_usual.values)
        note = f"There the usual model has h²Ω = {usual}."
        title = f"The background over that of the usual model, {tension}"
        ratio_table = Table(title, headings, rows=[], notes=[note])
        self._add_table(ratio_table, ratio_cells, overview_label="over the usual model, {}", with_count=True)
        value_table = Table(f"The background's own h²Ω, {tension}", headings, rows=[])
        self._add_table(value_table, value_cells, overview_label="h²Ω, {}")

    def add_least_tensions(self, observations: Observations) -> None:
        """Add a table of the least tension that each detector would see.

        If the user named no detector, LISA is used, provided that the background has at least two tensions
        and covers LISA's frequencies.
        """
        detectors = observations.detectors
        if not detectors:
            lisa = detector_of("lisa", observations.years)
            if self._first.sizes["gmu"] < 2 or not covers(self._first, lisa.frequency):
                return
            detectors = [lisa]
        # A *method* infers a few numbers from a background (see observables/inference.py).
        methods = [SignalToNoise(self._first, detector, observations.threshold) for detector in detectors]

        def cells(ensemble: xr.Dataset) -> list[str]:
            return [self._least_tension(ensemble, method, observations) for method in methods]

        title = f"The least Gμ that gives SNR {observations.threshold:g} in {detectors[0].years:g} yr"
        table = Table(title, headings=[detector.name for detector in detectors], rows=[])
        self._add_table(table, cells, overview_label="least Gμ seen by {}")
        self.assumptions += [(detector.name, detector.description) for detector in detectors]

    def _least_tension(self, ensemble: xr.Dataset, method: SignalToNoise, observations: Observations) -> str:
        """Format the least detectable tension, or a bound on it if it lies outside the computed tensions."""
        detection, caveats = apply_method(ensemble, method)
        if detection.snr[0] >= observations.threshold:  # Even the lowest tension would be seen.
            return f"under {method.gmu[0]:.3g}"
        if detection.snr.max() < observations.threshold:
            return f"over {method.gmu[-1]:.3g}"
        # Pass on the warnings only for detectors that the user asked for, and not for the default, LISA.
        if observations.detectors:
            self.warnings += caveats
        is_rough = bool(caveats) and detection.least_gmu.notnull()
        least_gmu, error = _values_and_errors(detection, "least_gmu")
        text = scientific(float(least_gmu), float(error))
        return f"about {text}" if is_rough else text

    def add_fit(self, observations: Observations) -> None:
        """Add a table of the tensions that the pulsar data prefer, if the user gave any data."""
        if not observations.pulsars:
            return
        method = TensionFit(self._first, observations.pulsars)
        headings = {
            "log10_gmu": "median",
            "log10_gmu_low": "5% point",
            "log10_gmu_high": "95% point",
            "log10_gmu_limit": "upper limit",
        }

        def cells(ensemble: xr.Dataset) -> list[str]:
            fit, caveats = apply_method(ensemble, method)
            self.warnings += caveats
            estimates = [_values_and_errors(fit, name) for name in headings]
            return [with_error(float(value), float(error)) for value, error in estimates]

        table = Table(f"log10 Gμ from {observations.pulsars.name}", list(headings.values()), rows=[])
        self._add_table(table, cells, overview_label="pulsars' log10 Gμ, {}")
        self.assumptions += method.assumptions.items()

    def _add_table(
        self,
        template: Table,
        cells: Callable[[xr.Dataset], list[str]],
        overview_label: str,
        *,
        with_count: bool = False,
    ) -> None:
        """Fill in a table with a row for each ensemble, append it to `tables`, and extend the overview.

        `template` has the table's title, headings and notes, and `cells` returns the values for one ensemble.
        The overview gets a row for each heading, labelled `overview_label.format(heading)`. If `with_count`
        is true and the ensembles are random samples, the table also gives the number of loops in each.
        """
        with_count = with_count and sample_size_of(self._first) is not None
        row_labels = [overview_label.format(heading) for heading in template.headings]
        rows = []
        for (point, ensemble), column in zip(self._ensembles, self.columns, strict=True):
            values = cells(ensemble)
            column.update(zip(row_labels, values, strict=True))
            count = [f"{sample_size_of(ensemble) or 0:,}"] if with_count else []
            rows.append([*(value_text(point[dim]) for dim in self._dims), *count, *values])
        if self._is_truncated:
            rows.append(["…"] * len(rows[0]))
        count_heading = ["loops"] if with_count else []
        headings = [*self._dims, *count_heading, *template.headings]
        self.tables.append(template._replace(headings=headings, rows=rows, key_count=len(self._dims)))


def _values_and_errors(dataset: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a variable's values and their errors. The errors are 0 if the dataset gives none."""
    values = dataset[name].values
    error = dataset.get(f"{name}_error")
    return values, np.zeros_like(values) if error is None else error.values
