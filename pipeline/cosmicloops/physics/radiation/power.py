"""Γ, the spectrum and the rocket effect of any loop."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.compiled.lanes import WIDTH
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.lorentz import is_slower_than_light
from cosmicloops.loops.piece import Piece
from cosmicloops.loops.restore.symmetries import find_pattern
from cosmicloops.physics.radiation.bins import BIN_EDGES
from cosmicloops.physics.radiation.directions import TOP_GROUPS, Source, chosen_power, total_power
from cosmicloops.physics.radiation.divergence import approaches_of, power_beyond
from cosmicloops.physics.radiation.null_tangents import tracks_of
from cosmicloops.physics.radiation.sky_integral import Samples, Sky
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.number_checks import finite_array, finite_number

LEAST_RTOL = 1e-5
MOST_RTOL = 0.3
HIGHEST_HARMONIC = 10**9
_MOST_HARMONICS = 10_000  # in one call of `spectrum`
# Quadratics on stretches that turn by δ err by up to about `_CURVE_ERROR` δ⁴ of Γ. They get a share of rtol.
_CURVE_ERROR = 0.08
_CURVE_SHARE = 0.2
_COARSEST = 0.5
_FAINT = 1e-7  # a Pₙ under this times Γ/n² is found only to that
_BRIGHTEST = 500.0  # stands for any larger Γ there, as an infinite one would make every Pₙ faint
_WIDEST_FEATURE = 0.3  # on the sky, in radians
# Of a small cell. That of the sum is mostly from sampling n, and a polygon's Pₙ are the rougher.
_POLYGON_NOISE = 0.055
_SMOOTH_NOISE = 0.045
_HARMONIC_NOISE = 0.03
_DIVERGES = (
    "The power diverges: a′ and −b′ coincide along a stretch, so that part of the string moves at the speed "
    "of light, as a circle does when it collapses. Each Pₙ is finite."
)
_NEARLY_DIVERGES = (
    "Γ may be too low by more than rtol: a′ and −b′ nearly coincide, so the loop radiates in narrower "
    "beams or higher harmonics than can be summed. Take it as a lower bound. Each Pₙ is unaffected."
)
_NO_REST_FRAME = "The loop moves at the speed of light, to within rounding, so it has no rest frame and no Γ."


@dataclass(frozen=True, eq=False)
class Radiation:
    """The gravitational radiation of one loop, as `radiation` finds it.

    Everything is in the loop's rest frame and in units of Gμ², where G is Newton's constant and μ is the
    tension. Each error is a bound that holds at least 95% of the time.

    Attributes
    ----------
    gamma, gamma_error : float
        The total power Γ, and its error. Γ is infinite if the power diverges, as it does for a circle.
    rocket : ndarray, shape (3,)
        The momentum that is radiated in unit time. The loop recoils the other way.
    rocket_error : float
        The length of the error of `rocket`.
    note : str
        Why Γ is infinite, is only a lower bound, or has missed its tolerance. Otherwise it is empty.

    Examples
    --------
    >>> power = cl.radiation(cl.turok_loop(0.3, 2.0))
    >>> print(round(power.gamma), power.gamma_error < 0.47, power.rocket)
    47 True [0. 0. 0.]
    """

    gamma: float
    gamma_error: float
    rocket: np.ndarray
    rocket_error: float
    note: str
    _binned: np.ndarray = field(repr=False)
    _piece: Piece = field(repr=False)
    _rtol: float = field(repr=False)

    def spectrum(self, n: ArrayLike) -> np.ndarray:
        """The power Pₙ in chosen harmonics of the radiation. All the Pₙ together sum to Γ.

        Each is found to the `rtol` that `radiation` was given, or a warning says that it was not. Very weak
        harmonics have an absolute error of 10⁻⁷Γ/n², in place of the relative one.

        Parameters
        ----------
        n : int or array_like
            Up to 10,000 whole numbers from 1 to 10⁹. Harmonic n has the frequency 2n / `rest_length`.

        Returns
        -------
        ndarray
            Pₙ in units of Gμ², in the shape of `n`.

        Examples
        --------
        >>> cl.radiation(cl.turok_loop(0.3, 2.0)).spectrum([1, 2]).round()
        array([8., 6.])
        """
        harmonics = finite_array("n", n)
        if ((harmonics < 1) | (harmonics > HIGHEST_HARMONIC) | (harmonics % 1 != 0)).any():
            raise InputError(f"n must hold whole numbers from 1 to {HIGHEST_HARMONIC:,}.")
        distinct, places = np.unique(harmonics, return_inverse=True)
        if len(distinct) > _MOST_HARMONICS:
            raise InputError(
                f"n has {len(distinct):,} harmonics; the limit is {_MOST_HARMONICS:,} at a time."
            )
        source = _source(self._piece, self._rtol / 3)
        powers = np.zeros(len(distinct))
        short = list[tuple[float, float]]()
        radiating = np.flatnonzero(distinct % source.stride == 0)
        for group in (radiating[first : first + WIDTH] for first in range(0, len(radiating), WIDTH)):
            faint = _FAINT * min(self.gamma, _BRIGHTEST) / distinct[group] ** 2
            allowed = partial(_allowed, self._rtol * (1 - _CURVE_SHARE), faint)
            found = Sky(partial(_chosen, source, distinct[group]), allowed, hidden_beams=True).integrate()
            powers[group] = found.values
            late = found.errors > allowed(found.values)
            short += zip((found.errors / found.values)[late], distinct[group][late], strict=True)
        if short:
            error, harmonic = max(short)
            message = (
                f"{len(short)} of these Pₙ missed rtol in the time allowed. The worst is n = {harmonic:.0f}"
            )
            warnings.warn(
                f"{message}, with an error of {100 * error:.2g}%.", CosmicLoopsWarning, stacklevel=2
            )
        return powers[places].reshape(harmonics.shape)


def radiation(loop: AnyLoop, rtol: float = 0.01) -> Radiation:
    """Find the gravitational power of a loop, as if it never reconnected.

    The power is P = ΓGμ², where G is Newton's constant and μ is the tension. Γ is a pure number that depends
    only on the shape of the loop.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop, a polygon or a daughter.
    rtol : float, default 0.01
        The relative error to aim for, from 10⁻⁵ to 0.3. If that cannot be had in about half a minute, a
        warning says so, and `gamma_error` is what was reached.

    Returns
    -------
    Radiation
        Γ, the rocket effect and the spectrum.

    Examples
    --------
    >>> round(cl.radiation(cl.turok_loop(0.3, 2.0)).gamma)
    47
    """
    rtol = finite_number("rtol", rtol)
    if not LEAST_RTOL <= rtol <= MOST_RTOL:
        raise InputError(f"rtol is {rtol:g}; give a relative error from {LEAST_RTOL:g} to {MOST_RTOL:g}.")
    found = radiation_of(piece_of(loop), rtol)
    if found.note:
        warnings.warn(found.note, CosmicLoopsWarning, stacklevel=2)
    return found


def radiation_of(piece: Piece, rtol: float, patience: float = 1.0) -> Radiation:
    if piece.original:
        return of_mirror_image(radiation_of(piece.original, rtol, patience), piece)
    if not is_slower_than_light(piece.velocity):
        return _without_gamma(math.nan, _NO_REST_FRAME, piece, rtol)
    source = _source(piece, rtol)
    approaches = approaches_of(source)
    if approaches.coincide(piece.rounding):
        return _without_gamma(math.inf, _DIVERGES, piece, rtol)
    share = _CURVE_SHARE * rtol if any(piece.harmonics) else 0.0
    # A wiggly polygon has many close segments by chance, which matter little beside its large Γ.
    has_narrow_beams = approaches.hide_power(rtol) and approaches.hide_power(rtol, _rough_gamma(source))
    sky = Sky(
        partial(_total, source._replace(is_thorough=has_narrow_beams)),
        lambda values: np.full(4, (rtol - share) * values[0]),
        hidden_beams=has_narrow_beams,
        cores=any(piece.harmonics),  # A polygon has no true cusp.
        patience=patience,
        even=piece.symmetric,
    )
    found = sky.integrate()
    binned, top = np.split(found.extras, [-TOP_GROUPS])
    gamma = float(found.values[0])
    other_errors = share * gamma + (power_beyond(*top) if has_narrow_beams else 0.0)
    error = float(found.errors[0] + other_errors)
    rocket = found.values[1:]
    rocket_error = float(np.linalg.norm(found.errors[1:]) + other_errors)
    if piece.symmetric:  # it sends as much along −k as along k
        rocket = np.zeros(3)
        rocket_error = 0.0
    if error <= rtol * gamma:
        note = ""
    elif has_narrow_beams:
        note = _NEARLY_DIVERGES
    else:
        note = f"Γ has an error of {100 * error / gamma:.2g}%: rtol could not be reached in the time allowed."
    return Radiation(gamma, error, rocket, rocket_error, note, binned, piece, rtol)


def of_mirror_image(found: Radiation, image: Piece) -> Radiation:
    """Return the radiation of a loop's image through a point, which sends the same power the other way."""
    return replace(found, rocket=0.0 - found.rocket, _piece=image)


def _rough_gamma(source: Source) -> float:
    """A quick and plain sum, which misses any narrow beams."""
    sky = Sky(partial(_total, source), lambda values: np.full(4, MOST_RTOL * values[0]), hidden_beams=False)
    return float(sky.integrate().values[0])


def _without_gamma(gamma: float, note: str, piece: Piece, rtol: float) -> Radiation:
    unknown = np.full(len(BIN_EDGES), np.nan)
    return Radiation(gamma, math.nan, unknown[:3], math.nan, note, unknown, piece, rtol)


def power_over_sky(found: Radiation, directions: np.ndarray, repeats: int) -> np.ndarray:
    """dP/dΩ in these directions, for a picture. Its noise falls with `repeats`."""
    repeated = np.repeat(directions.reshape(-1, 3), repeats, axis=0)
    uniforms = (
        np.random.default_rng(0).random((len(repeated), 2)) + np.arange(len(repeated))[:, None] % repeats
    ) / repeats
    totals, *_ = total_power(_source(found._piece, MOST_RTOL), repeated, uniforms, np.zeros(len(repeated)))
    return totals.reshape(*directions.shape[:-1], repeats).mean(axis=-1)


def _source(piece: Piece, rtol: float) -> Source:
    if not is_slower_than_light(piece.velocity):
        raise InputError(_NO_REST_FRAME)
    resolution = min(_COARSEST, (_CURVE_SHARE * rtol / _CURVE_ERROR) ** 0.25)
    stride = 1
    if loop := piece.unbroken:  # A half that repeats radiates only in multiples.
        stride = math.lcm(*(find_pattern(half, 0.0).first for half in (loop.a, loop.b)))
    return Source(*tracks_of(piece, resolution), resolution, float(stride))


def _allowed(rtol: float, faint: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.maximum(rtol * values, faint)


def _total(source: Source, directions: np.ndarray, uniforms: np.ndarray, areas: np.ndarray) -> Samples:
    """The power grows as the inverse of the angle at which both halves' directions pass."""
    totals, binned, angles, work = total_power(source, directions, uniforms, areas)
    scales = np.minimum(np.maximum(*angles.T), np.minimum(*angles.T) + _WIDEST_FEATURE)
    noise = _SMOOTH_NOISE if len(source.a.series) else _POLYGON_NOISE
    return Samples(np.column_stack([totals, totals[:, None] * directions]), scales, noise, binned, work)


def _chosen(source: Source, harmonics: np.ndarray, directions: np.ndarray, *_: np.ndarray) -> Samples:
    """A curved stretch beams within n^(−1/3) of its directions, and a straight one within n^(−1/2)."""
    powers, angles, work = chosen_power(source, directions, np.resize(harmonics, WIDTH))
    width = harmonics.max() ** (-1 / 3 if len(source.a.series) else -1 / 2)
    scales = np.maximum(np.minimum(*angles.T), width)
    return Samples(powers[:, : len(harmonics)], scales, _HARMONIC_NOISE, np.zeros(()), work)
