"""The public function `background`, which computes the gravitational-wave background from any source."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from cosmicloops.backgrounds.dataset import USUAL, background_dataset
from cosmicloops.backgrounds.loops import source_of_cascades, source_of_loops
from cosmicloops.backgrounds.source import BackgroundSource, Setting
from cosmicloops.backgrounds.spectra import source_of_power_law, source_of_table
from cosmicloops.backgrounds.sweeps import background_of_sweep
from cosmicloops.commands.universe import USUAL_FREQUENCY, setting_of, sweep_of, with_warnings
from cosmicloops.cosmology.assumptions import CALL_ATTRIBUTE, with_checksums
from cosmicloops.cosmology.expansion import Cosmology
from cosmicloops.cosmology.spectra import PowerLaw
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.physics.cascade.history import Cascade
from cosmicloops.physics.evaporation.life import Life
from cosmicloops.physics.radiation.power import Radiation
from cosmicloops.reporting.background.recipe import record_of_call
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import true_or_false
from cosmicloops.support.paths import PathLike


def background(
    source: PowerLaw
    | Radiation
    | Life
    | Sequence[Radiation]
    | Sequence[Life]
    | Cascade
    | Sequence[Cascade]
    | xr.Dataset
    | PathLike
    | Sequence[PathLike]
    | Mapping[int, float]
    | ArrayLike,
    gmu: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
    *,
    loops: str | None = None,
    evolve: bool | None = None,
    weights: ArrayLike | None = None,
    rows: pd.DataFrame | None = None,
    harmonic: int | None = None,
    cutoff: float | None = None,
    parameters: Mapping[str, Any] | None = None,
    constant_dof: bool = False,
    cosmology: Cosmology | None = None,
    density: Callable[..., ArrayLike] | str | None = None,
    density_factor: float = 1.0,
) -> xr.Dataset:
    """Find the gravitational-wave background h²Ω(f) of a network of strings with these loops.

    Ω is the energy density of the waves in each unit of ln f, as a share of today's critical density, and h
    is today's rate of expansion in units of 100 km/s/Mpc. The source says how the loops radiate, and the
    density says how many there are. For many loops, the backgrounds are averaged, and not the spectra.

    Parameters
    ----------
    source : PowerLaw, table, Radiation, Life, Cascade, list, xarray.Dataset or path
        A table gives Pₙ in units of Gμ². It is a list that begins at n = 1, a dict from n to Pₙ, or an array
        or text file with the columns n and P_n. Between its rows Pₙ follows a power law, so list any zeros.
        A list of results of `radiation`, of `evaporate` or of `fragment` is a sample of loops. A dataset or a
        store is a sweep that has measured ``radiation`` or ``evaporation``, and a list of stores is pooled as
        by `load`.
    gmu : float or array_like, optional
        Up to 2,000 tensions Gμ, from 10⁻²² to 10⁻⁴. By default there are ten a decade, from 10⁻¹⁷ to 10⁻⁷.
    frequency : float or array_like, optional
        Up to 2,000 frequencies in Hz, from 10⁻¹⁴ to 10⁹. By default there are ten a decade, from 10⁻¹⁰ to
        10³.
    loops : {"stable", "daughters", "cascades"}, optional
        Which loops of a sweep represent the loops of the network. ``"stable"`` takes the stable loops, and
        ``"daughters"`` takes the final daughters, weighted by their rest mass. ``"cascades"`` takes the first
        loops, and replaces each by all its daughters. The default is ``"daughters"`` if the sweep has them,
        and otherwise ``"stable"``. For a list of cascades, ``"stable"`` is not allowed.
    evolve : bool, optional
        Whether the loops change as they evaporate, or stay as they were born. By default they change if the
        source has their lives, as `evaporate` finds them.
    weights : array_like, optional
        How much each member of a list counts. Only their ratios matter. By default each counts once.
    rows : pandas.DataFrame, optional
        The daughters of a sweep to use, as rows of the table that `daughters` returns. With
        ``loops="cascades"``, the result is these daughters' contribution to the background of all the
        first loops.
    harmonic : int, optional
        The only harmonic N to take from a sweep. By default all are taken.
    cutoff : float, optional
        The only cutoff to take from a sweep. By default all are taken.
    parameters : dict, optional
        For a scan, a dict from the name of a parameter to the only value to take. By default all are taken.
    constant_dof : bool, default False
        Whether to hold the number of relativistic degrees of freedom constant as the universe cools.
    cosmology : Cosmology, optional
        The history of the expansion. The default is ``Cosmology()``.
    density : {"bos", "vos", "lrs"}, function or str, optional
        How many loops there are. The default ``"bos"`` is the density of Blanco-Pillado, Olum and Shlaer,
        ``"vos"`` is the velocity-dependent one-scale model, and ``"lrs"`` is that of Lorenz, Ringeval and
        Sakellariadou, which cannot be used with evolving loops or with ``loops="cascades"``. Or give your own
        function ``density(length, time, k, scale_factor)``, or its name, as in ``"mine:density"``. It must
        return the number of loops in unit volume and unit length, in 1/s⁴, for arrays of lengths and times in
        seconds. Loops shrink at the rate k = ΓGμ, and `scale_factor` is a function of the time.
    density_factor : float, default 1
        A number from 10⁻⁶ to 10⁶ that multiplies the density. For superstrings that reconnect with the
        probability p, authors take 1/p or about p^(−0.6).

    Returns
    -------
    xarray.Dataset
        ``h2_omega`` lies along ``gmu`` and ``frequency``, and along the harmonics, cutoffs and parameters of
        a sweep. ``h2_omega_usual`` is that of ``PowerLaw()``, with the same density and cosmology. A sweep or
        a list also has ``n_loops``, the standard error ``h2_omega_error``, and its independent parts
        ``h2_omega_deviation``. The attributes state the assumptions, and ``caveats`` repeats any warnings.
        ``assumptions_checksum`` ties each value to its assumptions, even after ``xarray.concat``.

    Examples
    --------
    >>> omega = cl.background(cl.PowerLaw(gamma=50, slope=4 / 3), 1e-10, [1e-8, 1e-3], constant_dof=True)
    >>> (omega.h2_omega.values * 1e9).round(2)
    array([[1.17, 0.51]])
    """
    frequency = USUAL_FREQUENCY if frequency is None else frequency
    evolve = None if evolve is None else true_or_false("evolve", evolve)
    with setting_of(gmu, frequency, loops, constant_dof, cosmology, density, density_factor) as setting:
        sweep = sweep_of(source, weights, rows, harmonic, cutoff, parameters)
        if sweep is None:
            only_source = _source_of(source, setting, loops, evolve, weights)
            omega = background_dataset([only_source], setting, labels={})
        else:
            omega = background_of_sweep(sweep, setting, loops, evolve, rows)
    omega = with_warnings(omega, sweep, setting, cosmology)
    # Record the call, so that a saved background can include a script that repeats it. The tensions, the
    # frequencies and the selected ensembles are left out, as the dataset's coordinates already have them.
    arguments = {
        "loops": loops,
        "evolve": evolve,
        "weights": weights,
        "rows": rows,
        "constant_dof": constant_dof,
        "cosmology": cosmology,
        "density": density,
        "density_factor": density_factor,
    }
    omega.attrs[CALL_ATTRIBUTE] = record_of_call(source, sweep, arguments)
    return with_checksums(omega, like=USUAL.name)


def _source_of(
    given: Any, setting: Setting, loops: str | None, evolve: bool | None, weights: ArrayLike | None
) -> BackgroundSource:
    """Convert any input but a sweep to a `BackgroundSource`, and reject arguments that do not apply to it."""
    # A table may be a list too, but `is_sample` matters only if the members turn out to be loops.
    is_sample = isinstance(given, list | tuple) and bool(given)
    members = given if is_sample else [given]
    kinds = {type(each) for each in members}
    are_loops = kinds.issubset({Radiation, Life, Cascade})
    if weights is not None and not (are_loops and is_sample):
        raise InputError(
            "weights are for a list of results of radiation, evaporate or fragment. Leave them out."
        )
    if are_loops and len(kinds) > 1:
        raise InputError("A list must hold only results of radiation, or of evaporate, or of fragment.")
    if kinds == {Cascade}:
        if evolve:
            raise InputError(
                "evolve needs lives, and a cascade has none. Give its daughters' lives, with weights."
            )
        return source_of_cascades(members, setting, is_sample=is_sample, loops=loops, weights=weights)
    if loops is not None:
        raise InputError("loops is to choose from a sweep or from cascades. Leave it out.")
    if are_loops:
        return source_of_loops(members, setting, is_sample=is_sample, evolve=evolve, weights=weights)
    if given is PowerLaw:
        raise InputError("source is the class PowerLaw. Call it, as in cl.PowerLaw().")
    if isinstance(members[0], AnyLoop):
        raise InputError("source has a bare loop. Give radiation(loop), evaporate(loop) or fragment(loop).")
    if evolve:
        raise InputError("evolve needs lives, and a fixed spectrum has none. Leave it out.")
    if isinstance(given, PowerLaw):
        return source_of_power_law(given, setting)
    return source_of_table(given, setting)
