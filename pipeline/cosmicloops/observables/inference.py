"""Applying an analysis to each ensemble of a background, and propagating the background's sampling errors.

An analysis is a `Method`, such as the signal-to-noise ratio in a detector or the fit to pulsar timing data.
`ensembles.py` defines the ensembles of a background and their deviations.
"""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from typing import Protocol

import numpy as np
import xarray as xr

from cosmicloops.cosmology.assumptions import with_own_assumptions
from cosmicloops.measures.variables import Variable
from cosmicloops.observables.ensembles import DEVIATIONS, each_background, error_of, prefix_with_ensembles
from cosmicloops.support.errors import CosmicLoopsWarning, InputError

Values = Mapping[str, np.ndarray | float]

_TINY = 1e-150  # This replaces a background of zero, which has no logarithm.
_ROUNDING = 1e-6  # A value coincides with a grid point if their logarithms differ by less than this.
# The widest acceptable step of a grid is 0.26 decades, here as a step in the natural logarithm. That is about
# four points in a decade, with which linear interpolation is accurate to about 2%.
_WIDEST_STEP = 0.26 * np.log(10)
_NO_BACKGROUND = "The background is NaN at some of the frequencies that are needed, and so is the result."


class Method(Protocol):
    """An analysis that computes some numbers from the background of one ensemble.

    `values` returns those numbers, keyed by the names of the `variables`, and `caveats` returns any warnings
    about them. The argument `ln_omega` is ln h²Ω, with the shape (tensions, frequencies). Its tensions are
    the background's, in increasing order, and its frequencies are the method's own `frequency`.
    """

    frequency: np.ndarray
    gmu: np.ndarray  # the tensions at which the method gives its results
    variables: tuple[Variable, ...]
    without_errors: tuple[str, ...]  # the names of the variables that get no standard error
    assumptions: dict[str, str]

    def values(self, ln_omega: np.ndarray) -> Values: ...

    def caveats(self, ln_omega: np.ndarray, values: Values) -> list[str]: ...


def apply_method(omega: xr.Dataset, method: Method) -> tuple[xr.Dataset, list[str]]:
    """Apply a method to each ensemble, and return a dataset of the results and a list of new warnings.

    `omega` must have come from `checked_background`.
    """
    omega = omega.isel(gmu=np.argsort(omega.gmu.values), frequency=np.argsort(omega.frequency.values))
    # The ensembles lie along every dimension but the last two, which are gmu and frequency.
    dims = omega.h2_omega.dims[:-2]
    shape = omega.h2_omega.shape[:-2]
    variables = list(method.variables)
    if DEVIATIONS in omega:
        variables += [error_of(each) for each in method.variables if each.name not in method.without_errors]
    arrays = {}
    for each in variables:
        own_shape = (len(method.gmu),) * len(each.dims)  # A variable lies along gmu, or is a single number.
        arrays[each.name] = np.full(shape + own_shape, np.nan)
    labels_by_caveat = defaultdict(list)  # the labels of the ensembles to which each warning applies
    for index, (labels, ensemble) in zip(np.ndindex(shape), each_background(omega), strict=True):
        values, caveats = _apply_to_ensemble(ensemble, method)
        for name in arrays.keys() & values.keys():
            arrays[name][index] = values[name]
        for caveat in caveats:
            labels_by_caveat[caveat].append({name: labels[name] for name in map(str, dims)})

    new_caveats = prefix_with_ensembles(labels_by_caveat, ensemble_count=int(np.prod(shape)))
    if is_coarse(omega.frequency.values, method.frequency):
        new_caveats.append(
            "The background has few frequencies in this band, so the result may be out by several per cent. "
            "Give ten in each decade."
        )
    attrs = with_own_assumptions(omega).attrs | method.assumptions
    attrs["caveats"] = "\n".join([*attrs.get("caveats", "").splitlines(), *new_caveats])
    coords = {name: each.variable for name, each in omega.coords.items() if {*each.dims} <= {*dims}}
    coords["gmu"] = xr.Variable("gmu", method.gmu, omega.gmu.attrs)
    data = {each.name: ((*dims, *each.dims), arrays[each.name], each.attrs) for each in variables}
    return xr.Dataset(data, coords, attrs), new_caveats


def issue_warnings(caveats: list[str]) -> None:
    """Issue each distinct warning, attributed to the user's line that called the public function."""
    for caveat in dict.fromkeys(caveats):
        warnings.warn(caveat, CosmicLoopsWarning, stacklevel=3)


def _apply_to_ensemble(ensemble: xr.Dataset, method: Method) -> tuple[Values, list[str]]:
    """Return a method's values for one ensemble, with their standard errors, and the method's warnings.

    To find an error, each group's deviation is added to the background in turn, and the resulting changes in
    the value are added in quadrature.
    """
    ln_known = np.log(ensemble.frequency.values)
    ln_wanted = np.log(method.frequency)
    h2_omega = np.maximum(ensemble.h2_omega.values, _TINY)
    ln_omega = interpolate(ln_wanted, ln_known, np.log(h2_omega))
    if np.isnan(ln_omega).any():
        return {}, [_NO_BACKGROUND]
    values = dict(method.values(ln_omega))
    caveats = method.caveats(ln_omega, values)
    if DEVIATIONS not in ensemble:
        return values, caveats
    # To first order, a deviation shifts ln h²Ω by the deviation over h²Ω. The first axis is the group.
    relative = np.where(h2_omega > _TINY, ensemble[DEVIATIONS].values / h2_omega, 0)
    shifts = interpolate(ln_wanted, ln_known, relative)
    # If the sample is too small to have an error, `background` has already warned of it.
    if np.isnan(shifts).any():
        return values, caveats
    shifted = [method.values(ln_omega + shift) for shift in shifts]
    for name in {*values} - {*method.without_errors}:
        variance = sum((each[name] - values[name]) ** 2 for each in shifted)
        values[f"{name}_error"] = np.sqrt(variance)
    return values, caveats


def interpolate(wanted: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate `values` linearly along their last axis, from the increasing points `known` to `wanted`."""
    position = np.interp(wanted, known, np.arange(len(known)))  # a fractional index into `known`
    below = np.floor(position).astype(int)
    above = np.ceil(position).astype(int)
    return values[..., below] + (position - below) * (values[..., above] - values[..., below])


def first_crossing(x: np.ndarray, y: np.ndarray, level: float) -> float:
    """Return the x at which y first reaches `level`, by linear interpolation.

    Return NaN if y starts at or above the level, or never reaches it.
    """
    after = int(np.argmax(y >= level))
    if after == 0:  # `argmax` also gives 0 if no element is true.
        return np.nan
    step = slice(after - 1, after + 1)
    return float(np.interp(level, y[step], x[step]))


def is_coarse(known: np.ndarray, wanted: np.ndarray) -> bool:
    """Return whether any `wanted` value lies in a step of the increasing grid `known` that is too wide.

    A value that coincides with a grid point needs no interpolation, and so does not count.
    """
    ln_known = np.log(known)
    ln_wanted = np.log(wanted)[:, None]
    is_inside = (ln_wanted > ln_known[:-1] + _ROUNDING) & (ln_wanted < ln_known[1:] - _ROUNDING)
    return bool((is_inside & (np.diff(ln_known) > _WIDEST_STEP)).any())


def covers(omega: xr.Dataset, frequency: np.ndarray) -> bool:
    """Return whether a background's range of frequencies includes all of these increasing frequencies."""
    known = omega.frequency.values
    lowest = known.min() * (1 - _ROUNDING)
    highest = known.max() * (1 + _ROUNDING)
    return bool(lowest <= frequency[0] and frequency[-1] <= highest)


def check_covers(omega: xr.Dataset, frequency: np.ndarray, owner: str) -> None:
    """Raise an error unless a background covers these frequencies. `owner` names the detector or the data."""
    if covers(omega, frequency):
        return
    known = omega.frequency.values
    # Suggest the band, widened to whole decades.
    low = 10 ** np.floor(np.log10(frequency[0]) + _ROUNDING)
    high = 10 ** np.ceil(np.log10(frequency[-1]) - _ROUNDING)
    raise InputError(
        f"The background's frequencies run from {known.min():.3g} to {known.max():.3g} Hz, and do not cover "
        f"the band of {owner}, from {frequency[0]:.3g} to {frequency[-1]:.3g} Hz. Find it again, with "
        f"frequencies that cover {low:g} to {high:g} Hz."
    )
