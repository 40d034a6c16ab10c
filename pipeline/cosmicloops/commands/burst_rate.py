"""The public function `burst_rate`, which computes the rate of bursts from cusps for any source."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from cosmicloops.bursts.dataset import CONE, rate_dataset
from cosmicloops.bursts.sources import rates_of_sweep, source_of
from cosmicloops.commands.universe import setting_of, sweep_of, tenths_of_decades, with_warnings
from cosmicloops.cosmology.assumptions import with_checksums
from cosmicloops.cosmology.cone import ConeModel
from cosmicloops.cosmology.expansion import Cosmology
from cosmicloops.cosmology.validity import AMPLITUDE_RANGE, FREQUENCY_RANGE, checked_axis
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.physics.cascade.history import Cascade
from cosmicloops.physics.radiation.power import Radiation
from cosmicloops.support.paths import PathLike

_USUAL_FREQUENCY = (1e-3, 100.0)  # Hz. One suits LISA, and the other suits detectors on the ground.
_USUAL_AMPLITUDE = tenths_of_decades(-24, -18)[::2]  # five in each decade, from 10⁻²⁴ to 10⁻¹⁸
_MOST_FREQUENCIES = 50
_MOST_AMPLITUDES = 200


def burst_rate(
    source: ConeModel
    | AnyLoop
    | Radiation
    | Sequence[AnyLoop | Radiation]
    | Cascade
    | Sequence[Cascade]
    | xr.Dataset
    | PathLike
    | Sequence[PathLike],
    gmu: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
    amplitude: ArrayLike | None = None,
    *,
    loops: str | None = None,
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
    """Find how many bursts from cusps reach us in a year above each amplitude.

    At the frequency f, the Fourier transform of a burst's strain has the size A f^(−4/3), where A is the
    burst's amplitude. Each cusp has its own strength and the true shape of its beam, and each loop its own Γ.
    The rates are for the cusps that loops have at birth. Bursts from kinks are not counted.

    Parameters
    ----------
    source : ConeModel, AnyLoop, Cascade, list, xarray.Dataset or path
        The cone model, or one loop or cascade that represents every loop in the network. A list of loops or
        of cascades is a sample, and a loop may be given as its `Radiation`, to save finding Γ again. A
        dataset or a store is a sweep that has measured ``bursts``. A polygon must approximate a smooth curve.
    gmu : float or array_like, optional
        The tensions Gμ, as for `background`.
    frequency : float or array_like, optional
        Up to 50 frequencies in Hz. By default they are 10⁻³ and 100.
    amplitude : float or array_like, optional
        Up to 200 values of A, in s^(−1/3), from 10⁻³⁶ to 10⁻¹⁰. By default there are five a decade, from
        10⁻²⁴ to 10⁻¹⁸.
    loops, weights, rows, harmonic, cutoff, parameters : optional
        Which loops represent the network, and how they are weighted, as for `background`.
    constant_dof, cosmology, density, density_factor : optional
        The universe and its density of loops, as for `background`.

    Returns
    -------
    xarray.Dataset
        ``per_year`` lies along ``gmu``, ``frequency`` and ``amplitude``, and along the harmonics, cutoffs and
        parameters of a sweep. ``per_year_cone`` is that of ``ConeModel()``, with the same density and
        cosmology. A sweep or a list also has ``n_loops``, the standard error ``per_year_error``, and its
        independent parts ``per_year_deviation``. The attributes state the assumptions, and ``caveats``
        repeats any warnings. ``assumptions_checksum`` ties each value to its assumptions, even after
        ``xarray.concat``.

    Examples
    --------
    >>> rate = cl.burst_rate(cl.turok_loop(0.3, 2.0), gmu=1e-10, frequency=1e-3, amplitude=1e-21)
    >>> print(f"{rate.per_year.item() / rate.per_year_cone.item():.1f} of {rate.per_year_cone.item():.0f}")
    0.8 of 53
    """
    frequency = _USUAL_FREQUENCY if frequency is None else frequency
    frequency = checked_axis("frequency", frequency, FREQUENCY_RANGE, unit=" Hz", most=_MOST_FREQUENCIES)
    amplitude = _USUAL_AMPLITUDE if amplitude is None else amplitude
    amplitude = checked_axis("amplitude", amplitude, AMPLITUDE_RANGE, unit=" s^(−1/3)", most=_MOST_AMPLITUDES)
    with setting_of(gmu, frequency, loops, constant_dof, cosmology, density, density_factor) as setting:
        sweep = sweep_of(source, weights, rows, harmonic, cutoff, parameters)
        if sweep is None:
            rate = rate_dataset([source_of(source, loops, weights)], setting, amplitude, labels={})
        else:
            rate = rates_of_sweep(sweep, setting, amplitude, loops, rows)
    rate = with_warnings(rate, sweep, setting, cosmology)
    return with_checksums(rate, like=CONE.name)
