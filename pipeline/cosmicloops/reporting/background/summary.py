"""A background in a few lines of text."""

import textwrap
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import xarray as xr

from cosmicloops.config.parameters import Point, value_text
from cosmicloops.observables.detectability import SignalToNoise
from cosmicloops.observables.detectors import detector_of
from cosmicloops.observables.ensembles import ASSUMPTIONS, each_background, loops_in, nearest_place
from cosmicloops.observables.inference import covers, infer
from cosmicloops.observables.observations import BANDS, Observations
from cosmicloops.observables.tension_fit import TensionFit
from cosmicloops.reporting.content import aligned, scientific, with_error

_TYPICAL_GMU = 1e-10
_MOST_ROWS = 40

Ensembles = list[tuple[Point, xr.Dataset]]


def summary_of_background(omega: xr.Dataset, observations: Observations) -> tuple[str, list[str]]:
    """Return the tables and the assumptions of a checked background, and any warnings.

    Ensembles with different assumptions have separate tables.
    """
    alike = defaultdict(list)
    for point, one in each_background(omega):
        assumptions = _wrapped({name: one.attrs[name] for name in ASSUMPTIONS if name in one.attrs})
        alike[assumptions].append((point, one))
    dims = list(map(str, omega.h2_omega.dims[:-2]))
    parts = []
    caveats = []
    for assumptions, ensembles in alike.items():
        tables = _Tables(ensembles, dims)
        tables.add_background()
        tables.add_least_tensions(observations)
        tables.add_fit(observations)
        parts += [*tables.texts, "\n".join(["Assumptions", assumptions, *tables.assumptions])]
        caveats += tables.caveats
    return "\n\n".join(parts), caveats


class _Tables:
    """The tables of some ensembles that have the same assumptions, with a row for each."""

    def __init__(self, ensembles: Ensembles, dims: list[str]) -> None:
        self._ensembles = ensembles[:_MOST_ROWS]
        self._is_cut_short = len(ensembles) > _MOST_ROWS
        self._first = ensembles[0][1]
        self._dims = dims
        self.texts: list[str] = []
        self.assumptions: list[str] = []
        self.caveats: list[str] = []

    def add_background(self) -> None:
        """Add the ratios to the usual model, and the values, near a typical tension in each band."""
        frequency = self._first.frequency.values
        places = sorted(
            {nearest_place(frequency, band.typical) for band in BANDS.values()}, key=frequency.item
        )
        near = {"gmu": nearest_place(self._first.gmu.values, _TYPICAL_GMU), "frequency": places}
        first = self._first.isel(near)
        headings = [f"{each:.3g} Hz" for each in first.frequency.values]
        tension = f"at Gμ = {first.gmu.item():.3g}"

        def values(one: xr.Dataset) -> list[str]:
            return list(map(scientific, *_with_errors(one.isel(near), "h2_omega")))

        def ratios(one: xr.Dataset) -> list[str]:
            mean, error = _with_errors(one.isel(near), "h2_omega")
            usual = one.h2_omega_usual.isel(near).values
            with np.errstate(divide="ignore", invalid="ignore"):
                return list(map(with_error, mean / usual, error / usual))

        self._add(f"The background over that of the usual model, {tension}", headings, ratios, counted=True)
        usual = ", ".join(f"{each:.3g}" for each in first.h2_omega_usual.values)
        self.texts[-1] += f"\n  There the usual model has h²Ω = {usual}."
        self._add(f"The background's own h²Ω, {tension}", headings, values)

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
        self._add(title, [each.name for each in detectors], cells)
        self.assumptions += [_wrapped({each.name: each.description}) for each in detectors]

    def _least_tension(self, one: xr.Dataset, method: SignalToNoise, observations: Observations) -> str:
        seen, caveats = infer(one, method)
        if seen.snr[0] >= observations.threshold:
            return f"under {method.gmu[0]:.3g}"
        if seen.snr.max() < observations.threshold:
            return f"over {method.gmu[-1]:.3g}"
        if observations.detectors:
            self.caveats += caveats
        is_rough = bool(caveats) and seen.least_gmu.notnull()
        return ("about " if is_rough else "") + scientific(*map(float, _with_errors(seen, "least_gmu")))

    def add_fit(self, observations: Observations) -> None:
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
            fit, caveats = infer(one, method)
            self.caveats += caveats
            return [with_error(*map(float, _with_errors(fit, name))) for name in names]

        self._add(f"log10 Gμ from {observations.pulsars.name}", list(names.values()), cells)
        self.assumptions.append(_wrapped(method.assumptions))

    def _add(
        self,
        title: str,
        headings: list[str],
        cells: Callable[[xr.Dataset], list[str]],
        *,
        counted: bool = False,
    ) -> None:
        """Add a table. If it is `counted`, it also gives the size of any sample."""
        counted = counted and loops_in(self._first) is not None
        rows = []
        for point, one in self._ensembles:
            count = [f"{loops_in(one) or 0:,}"] if counted else []
            rows.append([*(value_text(point[name]) for name in self._dims), *count, *cells(one)])
        if self._is_cut_short:
            rows.append(["…"] * len(rows[0]))
        labels = [*self._dims, "loops"] if counted else self._dims
        self.texts.append("\n".join([title, *aligned([*labels, *headings], rows)]))


def _with_errors(dataset: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a variable's values and their errors, which are 0 if it has none."""
    values = dataset[name].values
    error = dataset.get(f"{name}_error")
    return values, np.zeros_like(values) if error is None else error.values


def _wrapped(assumptions: dict[str, str]) -> str:
    return "\n".join(
        textwrap.fill(f"{name}: {text}", 100, initial_indent="  ", subsequent_indent="    ")
        for name, text in assumptions.items()
    )
