"""The public function `radiation`, which finds a loop's total power Γ, its spectrum and its recoil.

directions.py gives the power in one direction, and sky_integral.py integrates that power over the sky. The
internal functions work on a loop's *piece*, which is its bare string (loops/piece.py).
"""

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
from cosmicloops.physics.radiation.directions import TOP_GROUPS, Source, power_in_harmonics, total_power
from cosmicloops.physics.radiation.divergence import approaches_of, power_beyond
from cosmicloops.physics.radiation.null_tangents import tracks_of
from cosmicloops.physics.radiation.sky_integral import Samples, SkyIntegrator
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.number_checks import finite_array, finite_number

LEAST_RTOL = 1e-5
MOST_RTOL = 0.3
HIGHEST_HARMONIC = 10**9
_MOST_HARMONICS = 10_000  # One call of `spectrum` may ask for this many harmonics.

# A smooth half is divided into short stretches, on each of which the amplitude is approximated by a
# quadratic. If each stretch turns through an angle δ, the relative error in Γ is at most about
# `_CURVE_ERROR` × δ⁴.
_CURVE_ERROR = 0.08
_CURVE_SHARE = 0.2  # the share of rtol that is allotted to that error
_MAX_TURN = 0.5  # the greatest δ, in radians

_ATOL_FACTOR = 1e-7  # The absolute error allowed in Pₙ is never less than this times Γ/n².
# In that formula, Γ is capped at this value. Otherwise an infinite Γ would allow any error.
_MAX_GAMMA_FOR_ATOL = 500.0
_WIDEST_FEATURE = 0.3  # the angular size of the widest feature on the sky, in radians

# The *noise* is the relative error to expect in a small cell of the sky. The first two values apply to the
# sum over all harmonics, whose error comes mostly from sampling n. That error is larger for a polygon, whose
# Pₙ vary less smoothly with n.
_POLYGON_NOISE = 0.055
_SMOOTH_NOISE = 0.045
_HARMONIC_NOISE = 0.03  # for a single Pₙ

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
        The momentum that is radiated per unit time. The loop recoils in the opposite direction.
    rocket_error : float
        A bound on the magnitude of the error in `rocket`.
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
    _binned: np.ndarray = field(repr=False)  # the power in each bin of `BIN_EDGES`
    _piece: Piece = field(repr=False)
    _rtol: float = field(repr=False)

    def spectrum(self, n: ArrayLike) -> np.ndarray:
        """Return the power Pₙ in chosen harmonics of the radiation. All the Pₙ together sum to Γ.

        Each Pₙ is computed to the `rtol` that was given to `radiation`, and a warning is issued if that
        fails. For very weak harmonics, the error is instead bounded by the absolute tolerance 10⁻⁷Γ/n².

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
        distinct, inverse = np.unique(harmonics, return_inverse=True)
        if len(distinct) > _MOST_HARMONICS:
            raise InputError(
                f"n has {len(distinct):,} harmonics; the limit is {_MOST_HARMONICS:,} at a time."
            )
        source = _source(self._piece, self._rtol / 3)  # The string is divided more finely than it is for Γ.
        powers = np.zeros(len(distinct))
        missed: list[tuple[float, float]] = []  # the relative error and the n of each Pₙ that misses rtol
        radiating = np.flatnonzero(distinct % source.stride == 0)
        # The kernels handle `WIDTH` harmonics at once, so each group of that many shares one integration.
        for first in range(0, len(radiating), WIDTH):
            group = radiating[first : first + WIDTH]
            atol = _ATOL_FACTOR * min(self.gamma, _MAX_GAMMA_FOR_ATOL) / distinct[group] ** 2
            allowed_errors = partial(_allowed_harmonic_errors, self._rtol * (1 - _CURVE_SHARE), atol)
            integrand = partial(_sample_harmonics, source, distinct[group])
            integral = SkyIntegrator(integrand, allowed_errors, has_hidden_beams=True).integrate()
            powers[group] = integral.values
            has_missed = integral.errors > allowed_errors(integral.values)
            relative_errors = integral.errors / integral.values
            missed += zip(relative_errors[has_missed], distinct[group][has_missed], strict=True)
        if missed:
            error, harmonic = max(missed)
            message = (
                f"{len(missed)} of these Pₙ missed rtol in the time allowed. "
                f"The worst is n = {harmonic:.0f}, with an error of {100 * error:.2g}%."
            )
            warnings.warn(message, CosmicLoopsWarning, stacklevel=2)
        return powers[inverse].reshape(harmonics.shape)


def radiation(loop: AnyLoop, rtol: float = 0.01) -> Radiation:
    """Find the gravitational power of a loop, as if it never reconnected.

    The power is P = ΓGμ², where G is Newton's constant and μ is the tension. Γ is a pure number that depends
    only on the shape of the loop.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop, a polygon or a daughter.
    rtol : float, default 0.01
        The relative error to aim for, from 10⁻⁵ to 0.3. If it cannot be reached in about half a minute, a
        warning says so, and `gamma_error` gives the error that was reached.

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
    power = radiation_of(piece_of(loop), rtol)
    if power.note:
        warnings.warn(power.note, CosmicLoopsWarning, stacklevel=2)
    return power


def radiation_of(piece: Piece, rtol: float, patience: float = 1.0) -> Radiation:
    """Return the radiation of a piece as `radiation` does, but with no check of `rtol` and no warning.

    `patience` multiplies the usual limit on the work.
    """
    # If the piece was made by mirroring another (r → −r), `original` is that other piece.
    if piece.original:
        return mirrored_radiation(radiation_of(piece.original, rtol, patience), piece)
    if not is_slower_than_light(piece.velocity):
        return _non_finite_radiation(math.nan, _NO_REST_FRAME, piece, rtol)
    source = _source(piece, rtol)
    approaches = approaches_of(source)
    if approaches.coincide(piece.rounding):
        return _non_finite_radiation(math.inf, _DIVERGES, piece, rtol)
    is_smooth = any(piece.harmonics)  # The halves of a polygon have no harmonics.
    curve_rtol = _CURVE_SHARE * rtol if is_smooth else 0.0
    # First test cheaply against the least possible Γ, and then against a rough estimate of this loop's Γ. A
    # wiggly polygon has many nearly parallel segments by chance, but their power is small compared with its
    # large Γ.
    has_narrow_beams = approaches.may_hide_power(rtol)
    if has_narrow_beams:
        has_narrow_beams = approaches.may_hide_power(rtol, gamma=_rough_gamma(source))
    sky = SkyIntegrator(
        partial(_sample_total, source._replace(sums_all_strata=has_narrow_beams)),
        partial(_allowed_total_errors, rtol - curve_rtol),
        has_hidden_beams=has_narrow_beams,
        resolve_cores=is_smooth,  # A polygon has no true cusp.
        patience=patience,
        is_even=piece.symmetric,
    )
    integral = sky.integrate()
    # The extras are the power in each bin, and then in each of the highest groups of harmonics.
    binned, top_groups = np.split(integral.extras, [-TOP_GROUPS])
    # The integrated quantities are Γ and then the three components of the momentum.
    gamma = float(integral.values[0])
    unsummed = power_beyond(*top_groups) if has_narrow_beams else 0.0
    other_errors = curve_rtol * gamma + unsummed
    error = float(integral.errors[0] + other_errors)
    rocket = integral.values[1:]
    rocket_error = float(np.linalg.norm(integral.errors[1:]) + other_errors)
    if piece.symmetric:  # A loop that is its own mirror image radiates equally in opposite directions.
        rocket = np.zeros(3)
        rocket_error = 0.0
    if error <= rtol * gamma:
        note = ""
    elif has_narrow_beams:
        note = _NEARLY_DIVERGES
    else:
        note = f"Γ has an error of {100 * error / gamma:.2g}%: rtol could not be reached in the time allowed."
    return Radiation(
        gamma=gamma,
        gamma_error=error,
        rocket=rocket,
        rocket_error=rocket_error,
        note=note,
        _binned=binned,
        _piece=piece,
        _rtol=rtol,
    )


def mirrored_radiation(power: Radiation, image: Piece) -> Radiation:
    """Return the radiation of `image`, the point reflection of the loop whose radiation is `power`.

    Γ and the spectrum are the same, and the rocket vector is reversed.
    """
    # Subtracting from zero keeps a zero component as 0, where a plain minus sign would make it −0.
    return replace(power, rocket=0.0 - power.rocket, _piece=image)


def _rough_gamma(source: Source) -> float:
    """Return a quick estimate of Γ, which misses any narrow beams."""
    sky = SkyIntegrator(
        partial(_sample_total, source), partial(_allowed_total_errors, MOST_RTOL), has_hidden_beams=False
    )
    return float(sky.integrate().values[0])


def _non_finite_radiation(gamma: float, note: str, piece: Piece, rtol: float) -> Radiation:
    """Return a `Radiation` for a piece whose Γ is infinite or NaN. All its other numbers are NaN."""
    unknown = np.full(len(BIN_EDGES), np.nan)
    return Radiation(
        gamma=gamma,
        gamma_error=math.nan,
        rocket=unknown[:3],
        rocket_error=math.nan,
        note=note,
        _binned=unknown,
        _piece=piece,
        _rtol=rtol,
    )


def power_over_sky(power: Radiation, directions: np.ndarray, repeats: int) -> np.ndarray:
    """Return an estimate of dP/dΩ in these directions, for plotting.

    Each direction is sampled `repeats` times, so more repeats give less noise.
    """
    repeated = np.repeat(directions.reshape(-1, 3), repeats, axis=0)
    count = len(repeated)
    # Stratify the random numbers: each repeat of a direction draws from a different part of [0, 1).
    strata = np.arange(count)[:, None] % repeats
    uniforms = (np.random.default_rng(0).random((count, 2)) + strata) / repeats
    source = _source(power._piece, MOST_RTOL)
    weights = np.zeros(count)  # The weights affect only the binned power, which is not needed here.
    totals, *_ = total_power(source, repeated, uniforms, weights)
    return totals.reshape(*directions.shape[:-1], repeats).mean(axis=-1)


def _source(piece: Piece, rtol: float) -> Source:
    """Return the piece in the form that the kernels need, divided finely enough for this tolerance."""
    if not is_slower_than_light(piece.velocity):
        raise InputError(_NO_REST_FRAME)
    # Choose the turning angle δ at which the error, `_CURVE_ERROR` × δ⁴, just uses up its share of `rtol`.
    resolution = min(_MAX_TURN, (_CURVE_SHARE * rtol / _CURVE_ERROR) ** 0.25)
    stride = 1
    loop = piece.uncut_loop
    if loop:
        # A half that repeats m times radiates only in harmonics that are multiples of m.
        repeats = [find_pattern(half, negligible=0.0).first for half in (loop.a, loop.b)]
        stride = math.lcm(*repeats)
    a, b = tracks_of(piece, resolution)
    return Source(a=a, b=b, resolution=resolution, stride=float(stride))


def _allowed_harmonic_errors(rtol: float, atol: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the error that each Pₙ may have, which is never less than `atol`."""
    return np.maximum(rtol * values, atol)


def _allowed_total_errors(rtol: float, values: np.ndarray) -> np.ndarray:
    """Return the errors allowed in Γ and in the rocket vector's three components. Each is `rtol` × Γ."""
    gamma = values[0]
    return np.full(4, rtol * gamma)


def _sample_total(source: Source, directions: np.ndarray, uniforms: np.ndarray, areas: np.ndarray) -> Samples:
    """Return the power and the three components of the momentum that are radiated in these directions.

    The power in a direction is large if both −a′ and b′ pass close to that direction, and grows as the
    inverse of the angle within which both pass. That angle therefore sets the angular scale on which the
    power varies.
    """
    totals, binned, angles, work = total_power(source, directions, uniforms, areas)
    # Each direction has two angles, which are its least distances on the sky from −a′ and from b′.
    farther = np.maximum(*angles.T)
    nearer = np.minimum(*angles.T)
    scales = np.minimum(farther, nearer + _WIDEST_FEATURE)
    is_smooth = len(source.a.series) > 0
    noise = _SMOOTH_NOISE if is_smooth else _POLYGON_NOISE
    values = np.column_stack([totals, totals[:, None] * directions])
    return Samples(values=values, scales=scales, noise=noise, extras=binned, work=work)


def _sample_harmonics(
    source: Source, harmonics: np.ndarray, directions: np.ndarray, *_: np.ndarray
) -> Samples:
    """Return the power that is radiated in these directions, in each of up to eight harmonics.

    A curved stretch of string beams harmonic n within an angle n^(−1/3) of its tangents, and a straight
    segment beams it within n^(−1/2). The integrator also passes random numbers and solid angles, which are
    not needed here.
    """
    padded = np.resize(harmonics, WIDTH)  # The kernel takes exactly eight, so repeat some if there are fewer.
    powers, angles, work = power_in_harmonics(source, directions, padded)
    is_smooth = len(source.a.series) > 0
    exponent = -1 / 3 if is_smooth else -1 / 2
    beam_width = harmonics.max() ** exponent
    nearer = np.minimum(*angles.T)
    scales = np.maximum(nearer, beam_width)
    return Samples(
        values=powers[:, : len(harmonics)],
        scales=scales,
        noise=_HARMONIC_NOISE,
        extras=np.zeros(()),
        work=work,
    )
