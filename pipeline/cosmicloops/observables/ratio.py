"""The ratio of two backgrounds, with its error."""

import numpy as np
import xarray as xr

from cosmicloops.cosmology.assumptions import with_own_assumptions
from cosmicloops.measures.variables import Variable
from cosmicloops.observables.ensembles import DEVIATIONS, checked_background
from cosmicloops.support.errors import InputError

_RATIO = Variable("ratio", (), "f8", "one h2_omega over another")
_ERROR = Variable("ratio_error", (), "f8", "standard error of ratio, from the samples of loops alone")


def background_ratio(above: xr.Dataset, below: xr.Dataset) -> xr.Dataset:
    """Divide one background by another, and find the standard error of their ratio.

    If both come from the same first loops, their errors partly cancel. The error allows for that, and is also
    right if they are independent, so there is no need to say which they are. Loops that both have must be in
    the same places of their lists or sweeps, or they count as independent and the error is too large.

    Parameters
    ----------
    above, below : xarray.Dataset
        Results of `background`, or selections from them. A dimension that both have must have the same
        labels in each, or only one label in each. So they may be at two different frequencies or tensions.

    Returns
    -------
    xarray.Dataset
        ``ratio`` and ``ratio_error`` lie along the dimensions of both. The error is 0 if neither is a sample.
        The attributes are those of both, as in ``above_density`` and ``below_density``.

    Examples
    --------
    >>> usual, weaker = (cl.background(cl.PowerLaw(gamma), 1e-9, 1e3) for gamma in (50, 200))
    >>> cl.background_ratio(weaker, usual).ratio.values.round(1)
    array([[0.5]])
    """
    above = _as_given(above)
    below = _as_given(below)
    attrs = {
        f"{side}_{name}": text
        for side, omega in {"above": above, "below": below}.items()
        for name, text in with_own_assumptions(omega).attrs.items()
    }
    above, below = _with_shared_labels(*_aligned(above, below))
    with np.errstate(divide="ignore", invalid="ignore"):  # A background may be zero in places.
        ratio = above.h2_omega / below.h2_omega
        # Each group's deviations move both backgrounds at once. Between independent samples, the products of
        # those deviations have a mean of zero.
        shifts = (above.get(DEVIATIONS, 0) - ratio * below.get(DEVIATIONS, 0)) / below.h2_omega
    if "group" in shifts.dims:
        shifts = (shifts**2).sum("group", skipna=False) ** 0.5
    found = {_RATIO: ratio, _ERROR: abs(shifts).transpose(*ratio.dims)}
    variables = {each.name: (ratio.dims, values.values, each.attrs) for each, values in found.items()}
    return xr.Dataset(variables, ratio.coords, attrs)


def _as_given(omega: xr.Dataset) -> xr.Dataset:
    """Return a checked background, with no dimension for a tension or a frequency that was selected."""
    checked = checked_background(omega, with_deviations=True)
    return checked.squeeze([name for name in ("gmu", "frequency") if omega[name].ndim == 0])


def _aligned(above: xr.Dataset, below: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Give both backgrounds the same labels along each dimension that they share.

    Otherwise xarray would drop the labels that differ.
    """
    for dim in {*above.h2_omega.dims} & {*below.h2_omega.dims}:
        ours = above[dim].values
        theirs = below[dim].values
        if len(ours) == len(theirs) and _are_alike(np.sort(ours), np.sort(theirs)):
            our_ranks = np.argsort(np.argsort(ours, kind="stable"))
            places = np.argsort(theirs, kind="stable")[our_ranks]
            below = below.isel({dim: places}).assign_coords({dim: above[dim].variable})
        elif len(ours) == len(theirs) == 1:
            above = above.squeeze(dim, drop=True)
            below = below.squeeze(dim, drop=True)
        else:
            raise InputError(
                f"The two backgrounds have different values of {dim}. Find both for the same ones, or select "
                "with sel."
            )
    return above, below


def _with_shared_labels(above: xr.Dataset, below: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Drop each label on which the two backgrounds differ, so that the ratio does not inherit either one."""
    shared = {*above.coords} & {*below.coords}
    unlike = [name for name in shared if not above[name].variable.equals(below[name].variable)]
    above = above.drop_vars({*unlike} - {*above.dims})
    below = below.drop_vars({*unlike} - {*below.dims})
    return above, below


def _are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether two lists of labels are equal, apart from rounding."""
    if first.dtype.kind == second.dtype.kind == "f":
        return bool(np.allclose(first, second, rtol=1e-9, atol=0))
    return first.tolist() == second.tolist()
