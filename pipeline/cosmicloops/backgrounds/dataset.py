"""The dataset of a background: its values, their errors, and the assumptions behind them."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from cosmicloops import __version__
from cosmicloops.backgrounds.source import BackgroundSource, Setting
from cosmicloops.cosmology.emitters import EmitterSum, h2_omega_by_group, steady
from cosmicloops.cosmology.lattice import neighbours
from cosmicloops.cosmology.response import Response
from cosmicloops.cosmology.spectra import FIRST_NODE, PowerLaw, spread_power_law
from cosmicloops.cosmology.validity import check_large_at_birth, daughter_caveats, range_caveats, size_caveats
from cosmicloops.measures.variables import Variable
from cosmicloops.observables.ensembles import GROUPS, with_places
from cosmicloops.support.display import at_command_line
from cosmicloops.support.errors import InputError

GRID = ("gmu", "frequency")
COORDINATES = (
    Variable("gmu", ("gmu",), "f8", "string tension, as Gμ"),
    Variable("frequency", ("frequency",), "f8", "frequency of the waves today", "Hz"),
)
H2_OMEGA = Variable("h2_omega", GRID, "f8", "h² times the share of the critical density in each unit of ln f")
USUAL = Variable("h2_omega_usual", GRID, "f8", "h2_omega of the usual model, with the same other assumptions")
ERROR = Variable("h2_omega_error", GRID, "f8", "standard error of h2_omega, from the sample of loops alone")
DEVIATION = Variable(
    "h2_omega_deviation", ("group", *GRID), "f8", "each group's part of that error, which add in squares"
)
N_LOOPS = Variable("n_loops", (), "i8", "loops in the sample")
OF_SAMPLES = (ERROR, DEVIATION, N_LOOPS)
_FEW_GROUPS = 8  # With fewer, the error is itself uncertain by more than a quarter.
_STRINGS = (
    "Strings are infinitely thin{reconnection} and lose energy only as gravitational waves. Long "
    "strings, friction, and the motion of the loops are left out."
)


def background_dataset(
    sources: Iterable[BackgroundSource], setting: Setting, labels: Mapping[str, xr.Variable]
) -> xr.Dataset:
    """There is a source for each point of a sweep, in the order of the `labels` that are dimensions."""
    axes = {name: each.values for name, each in labels.items() if each.ndim}
    shape = tuple(map(len, axes.values()))
    estimates: dict[Variable, np.ndarray] = {}
    caveats = defaultdict(list)
    response = None
    gammas = []
    paces = []
    for index, source in zip(np.ndindex(shape), sources, strict=True):
        point = {name: axes[name][place].item() for name, place in zip(axes, index, strict=True)}
        if source.emitters:
            response = response or _response_for(source.emitters, setting)
            gammas.append(source.emitters.typical_gamma)
            paces.append(source.emitters.excess_pace)
        estimates = estimates or _blank_estimates(shape, setting, is_sample=source.sample_size is not None)
        _estimate(
            source, response, setting, {each: values[*index, ...] for each, values in estimates.items()}
        )
        for caveat in (*source.caveats, *_sample_caveats(source)):
            caveats[caveat].append(point)
    if response is None:
        raise InputError(
            "This sweep has no such loops with a finite Γ. Run more batches, or choose other loops or rows."
        )

    variables: dict[str, Any] = {
        each.name: ((*axes, *each.dims), values, each.attrs) for each, values in estimates.items()
    }
    usual = setting.sum_of([steady(PowerLaw().gamma, spread_power_law(PowerLaw().slope))])
    assert usual
    variables[USUAL.name] = (
        GRID,
        _not_negative(h2_omega_by_group(usual, response, setting.gmu, setting.frequency)[0]),
        USUAL.attrs,
    )
    grid = {each.name: (each.dims, getattr(setting, each.name), each.attrs) for each in COORDINATES}
    warnings = with_places(caveats, int(np.prod(shape)))
    warnings += size_caveats(variables[H2_OMEGA.name][1])
    warnings += range_caveats(setting.expansion, setting.gmu, setting.frequency, max(gammas))
    if not setting.density.follows_expansion:  # Such a density has the same births at any k.
        warnings += daughter_caveats(setting.gmu, max(paces))
    reconnection = ", always reconnect," if setting.density.factor == 1 else ""  # A factor may stand for 1/p.
    attrs = {
        "density": setting.density.description,
        "cosmology": setting.expansion.description,
        "strings": _STRINGS.format(reconnection=reconnection),
    }
    attrs |= {"caveats": "\n".join(warnings), "software": json.dumps({"cosmicloops": __version__})}
    return xr.Dataset(variables, {**labels, **grid}, source.assumptions | attrs)


def _response_for(emitters: EmitterSum, setting: Setting) -> Response:
    if emitters.stages > 1:
        mend = "--at-birth" if at_command_line.get() else "evolve=False"
        check_large_at_birth(setting.density, "lives", mend)
    # The cubics for a harmonic and for a loop's size each reach one node further.
    highest = int(neighbours(setting.frequency)[0].max()) - 2 * FIRST_NODE + 1
    return Response(setting.expansion, setting.density, highest, by_stage=emitters.stages > 1)


def _blank_estimates(
    shape: tuple[int, ...], setting: Setting, *, is_sample: bool
) -> dict[Variable, np.ndarray]:
    sizes = {"group": GROUPS, "gmu": len(setting.gmu), "frequency": len(setting.frequency)}
    return {
        each: np.full((*shape, *(sizes[dim] for dim in each.dims)), each.blank, each.dtype)
        for each in ((H2_OMEGA, *OF_SAMPLES) if is_sample else (H2_OMEGA,))
    }


def _estimate(
    source: BackgroundSource, response: Response | None, setting: Setting, out: dict[Variable, np.ndarray]
) -> None:
    """Fill in one ensemble. The deviations are most of the result, so they are worked out in their place."""
    if N_LOOPS in out:
        out[N_LOOPS][...] = source.sample_size
    if not source.emitters or not response:
        return
    weights = source.emitters.group_weights
    count = np.count_nonzero(weights)
    room = out.get(DEVIATION) if count > 1 else None
    sums = h2_omega_by_group(source.emitters, response, setting.gmu, setting.frequency, room)
    mean = sums.sum(axis=0) / weights.sum()
    out[H2_OMEGA][...] = _not_negative(mean)
    if room is None:
        return
    # This is the jackknife: how far the mean moves when each group is left out.
    for part, weight in zip(room, weights, strict=True):
        part -= mean * weight
        part *= np.sqrt((count - 1) / count) / (weights.sum() - weight)
    out[ERROR][...] = np.sqrt(np.einsum("gij,gij->ij", room, room))


def _not_negative(h2_omega: np.ndarray) -> np.ndarray:
    """A cubic overshoots where a user's density makes the background end abruptly."""
    return np.maximum(h2_omega, 0)


def _sample_caveats(source: BackgroundSource) -> list[str]:
    if source.sample_size is None:
        return []
    if not source.emitters:
        return (
            []
            if source.caveats
            else ["There are no loops of this kind with a finite Γ, so the background is NaN."]
        )
    weights = source.emitters.group_weights
    if np.count_nonzero(weights) < 2:
        return ["The error is NaN, as it needs two independent batches or loops. Use more of them."]
    if weights.sum() ** 2 < _FEW_GROUPS * (weights**2).sum():
        return [
            f"The error is rough, as fewer than {_FEW_GROUPS} batches or loops carry the weight. Use more."
        ]
    return []
