"""The tables, the assumptions and the findings of a background."""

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
    MOST_PLACES,
    Findings,
    Overview,
    Table,
    scientific,
    spread_evenly,
    with_error,
)

_TYPICAL_GMU = 1e-10
_MOST_ROWS = 40
_HEADINGS = {"harmonic": "highest harmonic N"}

Ensembles = list[tuple[Point, xr.Dataset]]


class BackgroundSummary(NamedTuple):
    text: str
    tables: list[Table]
    assumptions: list[tuple[str, str]]  # each with its name
    findings: Findings
    warnings: list[str]  # those that the detectors and the fit have given


def summary_of_background(omega: xr.Dataset, observations: Observations) -> BackgroundSummary:
    """Summarise a checked background. Ensembles with different assumptions have separate tables."""
    ensembles = list(each_background(omega))
    alike = defaultdict(list)
    for point, one in ensembles:
        assumptions = tuple((name, one.attrs[name]) for name in ASSUMPTIONS if name in one.attrs)
        alike[assumptions].append((point, one))
    dims = list(map(str, omega.h2_omega.dims[:-2]))
    groups = []
    for assumptions, members in alike.items():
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
    columns = [column for group in groups for column in group.columns]
    shown = [columns[place] for place in spread_evenly(len(columns), MOST_PLACES)]
    labels = dict.fromkeys(label for column in shown for label in column)
    rows = [[label, *(column.get(label, "-") for column in shown)] for label in labels]
    _, first = ensembles[0]
    title = f"At Gμ = {_near_typical(first).gmu.item():.3g}"
    if "harmonic" in labels_of(first) and "harmonic" not in dims:
        title += f" and N = {first.harmonic.item()}"
    if "h2_omega_error" in first:
        title += ", with standard errors"
    sources = list(dict.fromkeys(one.attrs.get("source", "") for _, one in ensembles))
    subject = "The gravitational-wave background"
    if len(sources) == 1 and sources[0]:
        subject += f": {sources[0].removesuffix('.')}"
    caveats = [line for _, one in ensembles for line in one.attrs.get("caveats", "").splitlines()]
    return Findings(
        subject=subject,
        size=_size(ensembles),
        overview=Overview(title, rows[: len(dims)], rows[len(dims) :]),
        answers=_against_usual_model(ensembles),
        caveats=list(dict.fromkeys(caveats)),
    )


def _size(ensembles: Ensembles) -> str:
    _, first = ensembles[0]
    counts = {"ensemble": len(ensembles), "tension": first.sizes["gmu"]}
    phrases = [f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s" for noun, count in counts.items()]
    frequencies = first.sizes["frequency"]
    phrases.append("1 frequency" if frequencies == 1 else f"{frequencies:,} frequencies")
    return ", ".join(phrases)


def _against_usual_model(ensembles: Ensembles) -> list[str]:
    """Say how the background compares with the usual model's, as near to LISA's band as the grid allows."""
    ratios = []
    for _, one in ensembles:
        near = _near_typical(one).isel(frequency=nearest_index(one.frequency.values, BANDS["LISA"].typical))
        ratio, error = _ratio_to_usual(near)
        if np.isfinite(ratio):
            ratios.append((float(ratio), float(error)))
    if not ratios:
        return []
    start = f"At Gμ = {near.gmu.item():.3g} and {near.frequency.item():.3g} Hz, the background is"
    least = with_error(*min(ratios))
    greatest = with_error(*max(ratios))
    if least == greatest:
        return [f"{start} {least} times that of the usual model."]
    return [f"{start} between {least} and {greatest} times that of the usual model, over all the ensembles."]


def _near_typical(one: xr.Dataset) -> xr.Dataset:
    return one.isel(gmu=nearest_index(one.gmu.values, _TYPICAL_GMU))


def _ratio_to_usual(data: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the background over that of the usual model, and the error of that ratio."""
    mean, error = _with_errors(data, "h2_omega")
    usual = data.h2_omega_usual.values
    with np.errstate(divide="ignore", invalid="ignore"):
        return mean / usual, error / usual


class _Group:
    """Some ensembles that have the same assumptions, and tables with a row for each of them."""

    def __init__(self, ensembles: Ensembles, dims: list[str], assumptions: dict[str, str]) -> None:
        self._ensembles = ensembles[:_MOST_ROWS]
        self._is_cut_short = len(ensembles) > _MOST_ROWS
        _, self._first = ensembles[0]
        self._dims = dims
        self.tables: list[Table] = []
        self.assumptions = list(assumptions.items())
        self.warnings: list[str] = []
        # Each ensemble has a column for the overview, which holds a cell under the label of each row.
        self.columns = [
            {_HEADINGS.get(dim, dim): value_text(point[dim]) for dim in dims} for point, _ in self._ensembles
        ]

    def text(self) -> str:
        assumptions = [
            textwrap.fill(f"{name}: {text}", 100, initial_indent="  ", subsequent_indent="    ")
            for name, text in self.assumptions
        ]
        return "\n\n".join(
            [*(table.text() for table in self.tables), "\n".join(["Assumptions", *assumptions])]
        )

    def add_background(self) -> None:
        """Add the ratios to the usual model, and the values, near a typical tension in each band."""
        frequency = self._first.frequency.values
        in_bands = {nearest_index(frequency, band.typical) for band in BANDS.values()}
        places = sorted(in_bands, key=frequency.item)

        def in_each_band(one: xr.Dataset) -> xr.Dataset:
            return _near_typical(one).isel(frequency=places)

        def ratios(one: xr.Dataset) -> list[str]:
            return list(map(with_error, *_ratio_to_usual(in_each_band(one))))

        def values(one: xr.Dataset) -> list[str]:
            return list(map(scientific, *_with_errors(in_each_band(one), "h2_omega")))

        first = in_each_band(self._first)
        headings = [f"{each:.3g} Hz" for each in first.frequency.values]
        tension = f"at Gμ = {first.gmu.item():.3g}"
        usual = ", ".join(f"{each:.3g}" for each in first.h2_omega_usual.values)
        note = f"There the usual model has h²Ω = {usual}."
        title = f"The background over that of the usual model, {tension}"
        self._add(Table(title, headings, [], [note]), ratios, "over the usual model, {}", counted=True)
        self._add(Table(f"The background's own h²Ω, {tension}", headings, []), values, "h²Ω, {}")

    def add_least_tensions(self, observations: Observations) -> None:
        """Add the least tension that each detector sees. With none, it is LISA's, if the grid allows."""
        detectors = observations.detectors
        if not detectors:
            lisa = detector_of("lisa", observations.years)
            if self._first.sizes["gmu"] < 2 or not covers(self._first, lisa.frequency):
                return
            detectors = [lisa]
        methods = [SignalToNoise(self._first, each, observations.threshold) for each in detectors]

        def cells(one: xr.Dataset) -> list[str]:
            return [self._least_tension(one, each, observations) for each in methods]

        title = f"The least Gμ that gives SNR {observations.threshold:g} in {detectors[0].years:g} yr"
        self._add(Table(title, [each.name for each in detectors], []), cells, "least Gμ seen by {}")
        self.assumptions += [(each.name, each.description) for each in detectors]

    def _least_tension(self, one: xr.Dataset, method: SignalToNoise, observations: Observations) -> str:
        seen, caveats = apply_method(one, method)
        if seen.snr[0] >= observations.threshold:
            return f"under {method.gmu[0]:.3g}"
        if seen.snr.max() < observations.threshold:
            return f"over {method.gmu[-1]:.3g}"
        if observations.detectors:
            self.warnings += caveats
        is_rough = bool(caveats) and seen.least_gmu.notnull()
        text = scientific(*map(float, _with_errors(seen, "least_gmu")))
        return f"about {text}" if is_rough else text

    def add_fit(self, observations: Observations) -> None:
        """Add the tensions that the pulsars' data prefer, if any data were given."""
        if not observations.pulsars:
            return
        method = TensionFit(self._first, observations.pulsars)
        names = {
            "log10_gmu": "median",
            "log10_gmu_low": "5% point",
            "log10_gmu_high": "95% point",
            "log10_gmu_limit": "upper limit",
        }

        def cells(one: xr.Dataset) -> list[str]:
            fit, caveats = apply_method(one, method)
            self.warnings += caveats
            return [with_error(*map(float, _with_errors(fit, name))) for name in names]

        table = Table(f"log10 Gμ from {observations.pulsars.name}", list(names.values()), [])
        self._add(table, cells, "pulsars' log10 Gμ, {}")
        self.assumptions += method.assumptions.items()

    def _add(
        self, empty: Table, cells: Callable[[xr.Dataset], list[str]], label: str, *, counted: bool = False
    ) -> None:
        """Fill a table with each ensemble's `cells`, and add it. A `counted` one also gives a sample's size.

        The overview gets a row for each heading, which takes the place of the braces in `label`.
        """
        counted = counted and sample_size_of(self._first) is not None
        rows = []
        for (point, one), column in zip(self._ensembles, self.columns, strict=True):
            values = cells(one)
            column.update(zip(map(label.format, empty.headings), values, strict=True))
            count = [f"{sample_size_of(one) or 0:,}"] if counted else []
            rows.append([*(value_text(point[dim]) for dim in self._dims), *count, *values])
        if self._is_cut_short:
            rows.append(["…"] * len(rows[0]))
        headings = [*self._dims, "loops", *empty.headings] if counted else [*self._dims, *empty.headings]
        self.tables.append(empty._replace(headings=headings, rows=rows, keys=len(self._dims)))


def _with_errors(dataset: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a variable's values and their errors, which are 0 if it has none."""
    values = dataset[name].values
    error = dataset.get(f"{name}_error")
    return values, np.zeros_like(values) if error is None else error.values
