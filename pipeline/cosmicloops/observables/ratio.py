"""The ratio of two backgrounds, with its error."""

import numpy as np
import xarray as xr

from cosmicloops.cosmology.assumptions import with_own_assumptions
from cosmicloops.measures.variables import Variable
from cosmicloops.observables.ensembles import DEVIATIONS, checked_background
from cosmicloops.support.errors import InputError

_RATIO = Variable("ratio", dims=(), dtype="f8", description="one h2_omega over another")
_ERROR = Variable(
    "ratio_error", dims=(), dtype="f8", description="standard error of ratio, from the samples of loops alone"
)


def background_ratio(above: xr.Dataset, below: xr.Dataset) -> xr.Dataset:
    """Divide one background by another, and find the standard error of their ratio.

    If both backgrounds come from the same first loops (the loops as drawn, before any split), their errors
    partly cancel. The error of the ratio allows for that correlation, and is also right for independent
    samples, so you need not say which case applies. A loop that is in both samples must have the same
    position in both lists or sweeps. Otherwise it is treated as two independent loops, and the error is too
    large.

    Parameters
    ----------
    above, below : xarray.Dataset
        The numerator and the denominator, which are results of `background` or selections from them. A shared
        dimension must have the same labels in both, unless it has only one label in each. So you can also
        compare two different frequencies, or two different tensions.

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
    above = _checked_keeping_scalars(above)
    below = _checked_keeping_scalars(below)
    attrs = {
        f"{side}_{name}": text
        for side, omega in {"above": above, "below": below}.items()
        for name, text in with_own_assumptions(omega).attrs.items()
    }
    above, below = _aligned(above, below)
    above, below = _with_shared_labels(above, below)
    with np.errstate(divide="ignore", invalid="ignore"):  # A background may be zero in places.
        ratio = above.h2_omega / below.h2_omega
        # A deviation is one group of loops' contribution to the error. Shift both backgrounds by the same
        # group's deviations at once, which accounts for any correlation. If the samples are independent, the
        # cross terms average to zero. To first order, the ratio a/b shifts by (δa − (a/b) δb)/b.
        shifts = (above.get(DEVIATIONS, 0) - ratio * below.get(DEVIATIONS, 0)) / below.h2_omega
    # If neither background is a sample, there are no groups, and the shifts are zero.
    error = (shifts**2).sum("group", skipna=False) ** 0.5 if "group" in shifts.dims else shifts
    results = {_RATIO: ratio, _ERROR: abs(error).transpose(*ratio.dims)}
    variables = {each.name: (ratio.dims, array.values, each.attrs) for each, array in results.items()}
    return xr.Dataset(variables, ratio.coords, attrs)


def _checked_keeping_scalars(omega: xr.Dataset) -> xr.Dataset:
    """Validate a background, but keep `gmu` or `frequency` as a scalar if the user selected one value."""
    checked = checked_background(omega, with_deviations=True)
    return checked.squeeze([name for name in ("gmu", "frequency") if omega[name].ndim == 0])


def _aligned(above: xr.Dataset, below: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Give both backgrounds the same labels along each dimension that they share.

    Otherwise xarray would drop the labels that differ.
    """
    for dim in {*above.h2_omega.dims} & {*below.h2_omega.dims}:
        above_labels = above[dim].values
        below_labels = below[dim].values
        is_same_size = len(above_labels) == len(below_labels)
        if is_same_size and _are_alike(np.sort(above_labels), np.sort(below_labels)):
            # Put `below` in the order of `above`. The argsort of an argsort gives the rank of each label.
            above_ranks = np.argsort(np.argsort(above_labels, kind="stable"))
            order = np.argsort(below_labels, kind="stable")[above_ranks]
            below = below.isel({dim: order}).assign_coords({dim: above[dim].variable})
        elif len(above_labels) == len(below_labels) == 1:
            above = above.squeeze(dim, drop=True)
            below = below.squeeze(dim, drop=True)
        else:
            raise InputError(
                f"The two backgrounds have different values of {dim}. Find both for the same ones, or select "
                "with sel."
            )
    return above, below


def _with_shared_labels(above: xr.Dataset, below: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Drop each coordinate on which the backgrounds differ, so that the ratio inherits neither value."""
    shared = {*above.coords} & {*below.coords}
    differing = [name for name in shared if not above[name].variable.equals(below[name].variable)]
    above = above.drop_vars({*differing} - {*above.dims})
    below = below.drop_vars({*differing} - {*below.dims})
    return above, below


def _are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether two lists of labels are equal, apart from rounding."""
    if first.dtype.kind == second.dtype.kind == "f":
        return bool(np.allclose(first, second, rtol=1e-9, atol=0))
    return first.tolist() == second.tolist()
