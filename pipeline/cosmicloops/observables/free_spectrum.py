"""Reading the free spectrum of a pulsar timing array from a folder, in the format of the package ceffyl.

A free spectrum gives the posterior density of log₁₀ ρ at each frequency. Here ρ² is the variance of the
timing residuals, in s², that the background causes in that frequency's bin.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosmicloops.cosmology.expansion import H_100
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import REAL_DTYPE_KINDS, whole_number_in
from cosmicloops.support.paths import PathLike, as_path

_FILES = ("density.npy", "log10rhogrid.npy", "freqs.npy")
_NO_SAMPLES = -36.0  # In place of NaN, ceffyl uses this log density.
_MOST_VALUES = 10**7  # the most numbers that one file may hold
_BAND = (1e-11, 1e-4)  # Hz. The frequencies of any array of pulsars lie within this band.
_LOG10_RHO_RANGE = (-30.0, -3.0)  # The grid of log₁₀ ρ must start within this range.
_MULTIPLE_RTOL = 1e-3  # the relative tolerance to which each frequency must be a multiple of the first
# The published densities are smoothed. That makes them too low near the lowest ρ that was sampled, out to
# this distance in log₁₀ ρ.
_SMOOTHING = 0.25
# The densities come from the samples of a Markov chain. We assume that the chain has samples wherever the
# log density is at most this far below its peak.
_SAMPLED_DEPTH = 10.0


class FreeSpectrum(NamedTuple):
    """The posterior density of log₁₀ ρ at each frequency of a pulsar timing array."""

    name: str
    frequency: np.ndarray  # Hz. The first is 1/T, where T is the span of the data.
    log10_rho: np.ndarray  # the grid on which the densities are tabulated
    ln_density: np.ndarray  # with the shape (frequencies, grid points)

    @property
    def _ln_scale(self) -> np.ndarray:
        """The logarithm of ρ²/h²Ω = H₁₀₀²/(8π⁴f⁵T) at each frequency, where 1/T is the first frequency."""
        return np.log(H_100**2 * self.frequency[0] / (8 * np.pi**4 * self.frequency**5))

    def log10_rho_of(self, ln_omega: np.ndarray) -> np.ndarray:
        """Return log₁₀ ρ from ln h²Ω, with the frequencies along a last axis."""
        return (ln_omega + self._ln_scale) / (2 * np.log(10))

    @property
    def h2_omega(self) -> np.ndarray:
        """The h²Ω that corresponds to each value of ρ, with the shape (frequencies, grid points)."""
        return 10 ** (2 * self.log10_rho) / np.exp(self._ln_scale)[:, None]

    @property
    def floors(self) -> np.ndarray:
        """For each frequency, the log₁₀ ρ below which the density falls only because the array's prior ends.

        Below this *floor*, a low density is not evidence against a model. The floor is −∞ if the data
        themselves rule out a low ρ, or if the grid ends where the prior does.
        """
        peaks = self.ln_density.max(axis=1)
        is_sampled = self.ln_density > peaks[:, None] - _SAMPLED_DEPTH
        # The lowest point of the grid that is sampled at any frequency is taken to be where the prior ends.
        first_sampled = is_sampled.any(axis=0).argmax()
        floors = np.full(len(peaks), self.log10_rho[first_sampled] + _SMOOTHING)
        at_floor = self.ln_density_at(floors)
        # The prior has cut a density off if the density is still flat and high at the floor, and if the grid
        # goes on below the end of the prior.
        is_flat = np.isclose(at_floor, self.ln_density_at(floors + _SMOOTHING), rtol=0, atol=1)
        is_high = at_floor > peaks - _SAMPLED_DEPTH / 2
        is_cut_off = is_flat & is_high & (first_sampled > 0)
        return np.where(is_cut_off, floors, -np.inf)

    def ln_density_at(self, log10_rho: np.ndarray) -> np.ndarray:
        """Return `ln_density` at the nearest point of the grid, as ceffyl does. Above the grid it is −∞.

        The last axis of `log10_rho` is the frequency.
        """
        grid = self.log10_rho
        midpoints = (grid[:-1] + grid[1:]) / 2
        nearest = np.searchsorted(midpoints, log10_rho)
        values = self.ln_density[np.arange(len(self.frequency)), nearest]
        return np.where(log10_rho > grid[-1], -np.inf, values)


def read_free_spectrum(folder: PathLike, frequencies: int | None) -> FreeSpectrum:
    """Read the free spectrum in a folder.

    `frequencies` is the number of the lowest frequencies to keep, or None to keep them all.
    """
    path = as_path("pulsars", folder)
    _check_has_files(path)
    ln_density, grid, frequency = (_read_array(path / name) for name in _FILES)
    # The densities may have an extra first axis, which runs over the pulsars or has the length 1.
    if ln_density.ndim == 3 and len(ln_density) > 1:
        raise InputError(
            f"{path} has the spectra of {len(ln_density)} single pulsars, each with its own noise. Give the "
            "one free spectrum of the whole array."
        )
    if ln_density.ndim == 3:
        ln_density = ln_density[0]
    if grid.ndim != 1 or frequency.ndim != 1 or ln_density.shape != (len(frequency), len(grid)):
        raise InputError(
            f"In {path}, density.npy has the shape {ln_density.shape}, for frequencies of the shape "
            f"{frequency.shape} and a grid of the shape {grid.shape}. Take all three files from one analysis."
        )
    _check_values(path, ln_density, grid, frequency)
    count = len(frequency) if frequencies is None else frequencies
    count = whole_number_in(f"The number of frequencies for {path.name}", count, least=1, most=len(frequency))
    ln_density = np.nan_to_num(ln_density, nan=_NO_SAMPLES, neginf=-np.inf)
    return FreeSpectrum(
        name=path.absolute().name, frequency=frequency[:count], log10_rho=grid, ln_density=ln_density[:count]
    )


def _check_has_files(path: Path) -> None:
    advice = f"Give the folder of a free spectrum in ceffyl's form, which has {', '.join(_FILES)}."
    if not path.exists():
        raise InputError(f"There is no folder {path}. {advice}")
    if not path.is_dir():
        raise InputError(f"{path} is a file. {advice} Unpack any archive first.")
    missing = [name for name in _FILES if not (path / name).is_file()]
    if not missing:
        return
    subfolders = sorted(each.parent.name for each in path.glob(f"*/{_FILES[0]}"))
    if subfolders:
        advice = f"Give one of the folders inside it, such as {', '.join(subfolders[:4])}."
    raise InputError(f"{path} is not a free spectrum, as it has no {missing[0]}. {advice}")


def _read_array(path: Path) -> np.ndarray:
    """Read a .npy file as an array of floats, refusing one that is too large or does not hold numbers."""
    try:
        array = np.lib.format.open_memmap(path, mode="r")  # This reads no values yet, and never unpickles.
    except Exception:  # numpy's parser of headers raises many kinds of error.
        raise InputError(f"{path} cannot be read as a NumPy array of numbers. Download it again.") from None
    if array.dtype.kind not in REAL_DTYPE_KINDS or not 0 < array.size <= _MOST_VALUES:
        raise InputError(f"{path} must hold from 1 to {_MOST_VALUES:,} real numbers. Save it again as that.")
    return np.array(array, float)


def _check_values(path: Path, ln_density: np.ndarray, grid: np.ndarray, frequency: np.ndarray) -> None:
    if not ((frequency > _BAND[0]) & (frequency < _BAND[1])).all():
        raise InputError(
            f"In {path}, freqs.npy runs from {frequency[0]:.3g} to {frequency[-1]:.3g}, which is not the "
            "band of pulsars in Hz. Give the frequencies in Hz."
        )
    multiples = frequency / frequency[0]
    if not np.allclose(multiples, 1 + np.arange(len(frequency)), rtol=_MULTIPLE_RTOL):
        raise InputError(
            f"In {path}, the frequencies are not 1/T, 2/T and so on, so the span T of the data is not known. "
            "Give a free spectrum with all those frequencies."
        )
    is_rising = len(grid) > 1 and np.isfinite(grid).all() and (np.diff(grid) > 0).all()
    if not is_rising or not _LOG10_RHO_RANGE[0] < grid[0] < _LOG10_RHO_RANGE[1]:
        raise InputError(
            f"In {path}, log10rhogrid.npy runs from {grid[0]:.3g} to {grid[-1]:.3g}. Give rising values of "
            "log₁₀ ρ, with ρ in seconds, such as −10 to −4."
        )
    if not (ln_density < 0).any():
        raise InputError(f"In {path}, density.npy has no value under 0. Give the logarithm of the density.")
    if np.isposinf(ln_density).any() or not np.isfinite(ln_density).any(axis=1).all():
        raise InputError(f"In {path}, density.npy is infinite or empty at a frequency. Download it again.")
