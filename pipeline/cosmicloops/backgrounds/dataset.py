"""The dataset of a background: its values, their errors, and the assumptions behind them."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cosmicloops import __version__
from cosmicloops.backgrounds.source import GROUPS, BackgroundSource
from cosmicloops.cosmology.emitters import Emitters, h2_omega_by_group, steady
from cosmicloops.cosmology.expansion import ExpansionHistory
from cosmicloops.cosmology.lattice import neighbours
from cosmicloops.cosmology.loop_density import Density
from cosmicloops.cosmology.response import Response
from cosmicloops.cosmology.spectra import FIRST_NODE, PowerLaw, spread_power_law
from cosmicloops.cosmology.validity import range_caveats, size_caveats
from cosmicloops.study.parameters import Point, describe_point
from cosmicloops.study.variables import Variable
from cosmicloops.support.errors import InputError

GRID = ("gmu", "frequency")
COORDINATES = (
    Variable("gmu", ("gmu",), "f8", "string tension, as Gμ"),
    Variable("frequency", ("frequency",), "f8", "frequency of the waves today", "Hz"),
)
H2_OMEGA = Variable("h2_omega", GRID, "f8", "h² times the share of the critical density in each unit of ln f")
USUAL = Variable("h2_omega_usual", GRID, "f8", "h2_omega of the usual model, with the same other assumptions")
OF_SAMPLES = (
    Variable("h2_omega_error", GRID, "f8", "standard error of h2_omega, from the sample of loops alone"),
    Variable(
        "h2_omega_deviation", ("group", *GRID), "f8", "each group's part of that error, which add in squares"
    ),
    Variable("n_loops", (), "i8", "loops in the sample"),
)
_FEW_GROUPS = 8  # With fewer, the error is itself uncertain by more than a quarter.
_STRINGS = (
    "Strings are infinitely thin, always reconnect, and lose energy only as gravitational waves. Long "
    "strings, friction, and the motion of the loops are left out."
)


class Setting(NamedTuple):
    """All that a background depends on, apart from its source."""

    expansion: ExpansionHistory
    density: Density | None  # None for the usual one
    density_text: str
    gmu: np.ndarray
    frequency: np.ndarray


def background_dataset(
    sources: Iterable[BackgroundSource], setting: Setting, labels: Mapping[str, xr.Variable]
) -> xr.Dataset:
    """There is a source for each point of a sweep, in the order of the `labels` that are dimensions."""
    axes = {name: each.values for name, each in labels.items() if each.ndim}
    shape = tuple(map(len, axes.values()))
    values, caveats = defaultdict(list), defaultdict(list)
    response, gammas = None, []
    for index, source in zip(np.ndindex(shape), sources, strict=True):
        point = {name: axes[name][place].item() for name, place in zip(axes, index, strict=True)}
        if source.emitters:
            response = response or _response_for(source.emitters, setting)
            gammas.append(np.median(source.emitters.pace * source.emitters.size[:, None]))
        for name, each in _estimates(source, response, setting).items():
            values[name].append(each)
        for caveat in (*source.caveats, *_sample_caveats(source)):
            caveats[caveat].append(point)
    if response is None:
        raise InputError(
            "This sweep has no loops of that kind with a finite Γ. Run more batches, or choose others."
        )

    variables: dict[str, Any] = {
        each.name: ((*axes, *each.dims), np.reshape(found, shape + np.shape(found[0])), each.attrs)
        for each in (H2_OMEGA, *OF_SAMPLES)
        if (found := values[each.name])
    }
    usual = steady(PowerLaw().gamma, spread_power_law(PowerLaw().slope))
    variables[USUAL.name] = (
        GRID,
        _not_negative(h2_omega_by_group(usual, response, setting.gmu, setting.frequency)[0]),
        USUAL.attrs,
    )
    grid = {each.name: (each.dims, getattr(setting, each.name), each.attrs) for each in COORDINATES}
    warnings = [_with_places(text, points, int(np.prod(shape))) for text, points in caveats.items()]
    warnings += size_caveats(variables[H2_OMEGA.name][1])
    warnings += range_caveats(setting.expansion, setting.gmu, setting.frequency, max(gammas))
    attrs = {"density": setting.density_text, "cosmology": setting.expansion.description, "strings": _STRINGS}
    attrs |= {"caveats": "\n".join(warnings), "software": json.dumps({"cosmicloops": __version__})}
    return xr.Dataset(variables, {**labels, **grid}, source.assumptions | attrs)


def _response_for(emitters: Emitters, setting: Setting) -> Response:
    # The cubics for a harmonic and for a loop's size each reach one node further.
    highest = int(neighbours(setting.frequency)[0].max()) - 2 * FIRST_NODE + 1
    return Response(setting.expansion, setting.density, highest, by_stage=emitters.pace.shape[1] > 1)


def _estimates(source: BackgroundSource, response: Response | None, setting: Setting) -> dict[str, Any]:
    mean = np.full((len(setting.gmu), len(setting.frequency)), np.nan)
    deviations = np.full((GROUPS, *mean.shape), np.nan)
    if source.emitters and response:
        sums = h2_omega_by_group(source.emitters, response, setting.gmu, setting.frequency)
        weights = source.emitters.group_weights[:, None, None]
        mean = sums.sum(axis=0) / weights.sum()
        if (count := np.count_nonzero(weights)) > 1:
            # This is the jackknife: how far the mean moves when each group is left out.
            deviations = np.sqrt((count - 1) / count) * (sums - mean * weights) / (weights.sum() - weights)
    if source.sample_size is None:
        return {H2_OMEGA.name: _not_negative(mean)}
    estimates = (_not_negative(mean), np.sqrt((deviations**2).sum(axis=0)), deviations, source.sample_size)
    return {each.name: value for each, value in zip((H2_OMEGA, *OF_SAMPLES), estimates, strict=True)}


def _not_negative(h2_omega: np.ndarray) -> np.ndarray:
    """A cubic overshoots where a user's density makes the background end abruptly."""
    return np.maximum(h2_omega, 0)


def _sample_caveats(source: BackgroundSource) -> list[str]:
    if source.sample_size is None:
        return []
    if not source.emitters:
        return ["There are no loops of this kind with a finite Γ, so the background is NaN."]
    weights = source.emitters.group_weights
    if np.count_nonzero(weights) < 2:
        return ["The error is NaN, as it needs two independent batches or loops. Use more, smaller batches."]
    if weights.sum() ** 2 < _FEW_GROUPS * (weights**2).sum():
        return [
            f"The error is rough, as fewer than {_FEW_GROUPS} batches or loops carry the weight. Use more."
        ]
    return []


def _with_places(caveat: str, points: list[Point], all_points: int) -> str:
    if len(points) == all_points:
        return caveat
    more = f" and at {len(points) - 1:,} more points" if len(points) > 1 else ""
    return f"At {describe_point(points[0])}{more}: {caveat}"
