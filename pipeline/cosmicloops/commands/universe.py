"""Validating the arguments that `background` and `burst_rate` share: the cosmology, density and sweep."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeGuard

import xarray as xr
from numpy.typing import ArrayLike

from cosmicloops.backgrounds.source import Setting
from cosmicloops.commands.results import load
from cosmicloops.cosmology.density import NAMED_DENSITIES, Density, users_density
from cosmicloops.cosmology.expansion import Cosmology, ExpansionHistory
from cosmicloops.cosmology.validity import (
    FACTOR_RANGE,
    FREQUENCY_RANGE,
    GMU_RANGE,
    check_large_at_birth,
    checked_axis,
)
from cosmicloops.reporting.summary import describe_sweep
from cosmicloops.study.scan_selection import some_points
from cosmicloops.support.display import as_options
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.number_checks import finite_number, number_between, true_or_false
from cosmicloops.support.paths import PathLike, as_path
from cosmicloops.usercode.bundle import UserCode
from cosmicloops.usercode.records import is_user_defined, read_name


def tenths_of_decades(low: int, high: int) -> list[float]:
    """Return logarithmically spaced values from 10**low to 10**high, with ten in each decade.

    With this spacing, interpolation in the logarithms is accurate to about 1%. Each power of ten is exactly
    the float that a user would type, such as 1e-10, so that `sel` can find it.
    """
    values = []
    for tenths in range(10 * low, 10 * high + 1):
        exponent, rest = divmod(tenths, 10)
        mantissa = 10 ** (rest / 10)
        values.append(float(f"{mantissa!r}e{exponent}"))
    return values


USUAL_GMU = tenths_of_decades(-17, -7)
USUAL_FREQUENCY = tenths_of_decades(-10, 3)  # in Hz, for a background


@contextmanager
def setting_of(
    gmu: ArrayLike | None,
    frequency: ArrayLike,
    loops: str | None,
    constant_dof: bool,
    cosmology: Cosmology | None,
    density: Any,
    density_factor: float,
) -> Iterator[Setting]:
    """Validate these arguments of `background` or `burst_rate`, and yield them as a `Setting`.

    If `density` is the name of a user's function, the setting's density must be called only inside this
    context. Only there can the function import other modules from its own folder.
    """
    gmu = checked_axis("gmu", USUAL_GMU if gmu is None else gmu, GMU_RANGE)
    frequency = checked_axis("frequency", frequency, FREQUENCY_RANGE, unit=" Hz")
    if not isinstance(cosmology, Cosmology | None):
        raise InputError("cosmology must be a Cosmology, such as cl.Cosmology(h=0.7).")
    constant_dof = true_or_false("constant_dof", constant_dof)
    expansion = ExpansionHistory(cosmology or Cosmology(), constant_dof=constant_dof)
    factor = number_between("density_factor", density_factor, FACTOR_RANGE)
    with ExitStack() as users_code:
        scaled_density = _density_of(density, expansion, users_code).scaled_by(factor)
        if isinstance(loops, str) and loops == "cascades":
            check_large_at_birth(scaled_density, what="cascades", alternative=as_options(loops="daughters"))
        yield Setting(expansion, scaled_density, gmu, frequency)


def sweep_of(
    source: Any,
    weights: ArrayLike | None,
    rows: Any,
    harmonic: int | None,
    cutoff: float | None,
    parameters: Mapping[str, Any] | None,
) -> xr.Dataset | None:
    """Return the selected part of a sweep, if `source` is a dataset or names stores, and otherwise None.

    Raise an error if any of the other arguments does not apply to this kind of source.
    """
    if _names_stores(source):
        source = load(source)
    if isinstance(source, list | tuple) and any(isinstance(each, xr.Dataset) for each in source):
        raise InputError("source is a list of datasets. To pool sweeps, give the paths of their stores.")
    given = {"harmonic": harmonic, "cutoff": cutoff}
    picked = {name: value for name, value in given.items() if value is not None}
    if not isinstance(source, xr.Dataset):
        if picked or parameters or rows is not None:
            raise InputError("harmonic, cutoff, parameters and rows choose from a sweep. Leave them out.")
        return None
    if weights is not None:
        raise InputError("weights are for a list. To choose the daughters of a sweep, give rows.")
    for name, value in picked.items():
        finite_number(name, value)
    return some_points(source, picked, parameters)


def with_warnings(
    result: xr.Dataset, sweep: xr.Dataset | None, setting: Setting, cosmology: Cosmology | None
) -> xr.Dataset:
    """Issue a result's caveats as warnings, and return the result with all its caveats in its attributes.

    If the result comes from a sweep, also record the sweep's description, config and caveats.
    """
    caveats = result.attrs["caveats"].splitlines()
    density = setting.density
    assumes_usual_eras = not (density.is_user_defined or density.follows_expansion)
    if cosmology and cosmology.hubble and assumes_usual_eras:
        caveats.append(
            "This density was found for eras of radiation and of matter, and may not fit your hubble."
        )
    for caveat in caveats:
        warnings.warn(caveat, CosmicLoopsWarning, stacklevel=3)
    sweep_caveats = []
    if sweep is not None:
        result.attrs = {
            "source": f"{describe_sweep(sweep)}.",
            **result.attrs,
            "config": sweep.attrs["config"],
        }
        # `load` has already issued the sweep's own caveats as warnings, so only record them here.
        sweep_caveats = sweep.attrs.get("caveats", "").splitlines()
        if not sweep_caveats and not sweep.attrs.get("complete"):
            # The sweep was opened with xarray, so it lacks the caveat that `load` would have added.
            sweep_caveats = ["The sweep is partial."]
    return result.assign_attrs(caveats="\n".join(sweep_caveats + caveats))


def _names_stores(source: object) -> TypeGuard[PathLike | Sequence[PathLike]]:
    """Return whether `source` is the path of a store, or a list of paths.

    A list of paths can only be stores to pool. A single path names a store only if it is a folder, because a
    file is read as a table of a spectrum.
    """
    if isinstance(source, list | tuple):
        return bool(source) and all(isinstance(each, str | os.PathLike) for each in source)
    return isinstance(source, str | os.PathLike) and as_path("source", source).is_dir()


def _density_of(given: Any, expansion: ExpansionHistory, users_code: ExitStack) -> Density:
    """Return the `Density` for a built-in name, a user's function, or the name of a user's function.

    For a function's name, the user's code is made importable until the stack `users_code` closes.
    """
    given = "bos" if given is None else given
    if isinstance(given, str) and given.lower() in NAMED_DENSITIES:
        return NAMED_DENSITIES[given.lower()](expansion)
    if isinstance(given, str) and is_user_defined(given):
        try:
            name = read_name(given)
        except ValueError:
            raise InputError(
                f"density is {given[:60]!r}; for a file mine.py here, write mine:density."
            ) from None
        code = UserCode.find([name], given={}, folders=[Path.cwd()])
        users_code.enter_context(code.active())
        given = code.function(name)
    if not callable(given):
        raise InputError(
            f"density must be one of {', '.join(NAMED_DENSITIES)}, or a function, or the name of one, as in "
            "mine:density."
        )
    return users_density(given, expansion)
