"""The public function `evaporate`, the `Life` that it returns, and the warnings about that life.

The loop is approximated by a polygon, which course.py evolves. A *moment* is the state of the polygon between
two time steps, and a *stage* is a share of the mass lost at which the history is recorded.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cosmicloops.loops.daughter import Fragment
from cosmicloops.loops.fourier import lengths
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.polygon import Polygon
from cosmicloops.physics.evaporation.course import Moment, depth_of, has_reached, moments_of
from cosmicloops.physics.evaporation.record import COLUMNS, first_polygon, record_of
from cosmicloops.physics.evaporation.stages import (
    BAND_EDGES,
    DEFAULT_END,
    DEFAULT_SEGMENTS,
    LIFE_CUTOFF,
    checked_end,
    checked_segments,
    stages_up_to,
)
from cosmicloops.physics.evaporation.trend import advanced
from cosmicloops.physics.limits import check_cutoff
from cosmicloops.physics.radiation.bins import BIN_EDGES
from cosmicloops.physics.radiation.power import Radiation
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.number_checks import finite_number, true_or_false
from cosmicloops.support.progress import Progress

# If any of these three limits is exceeded, a warning says that the resolution is not enough.
#
# The energy or momentum that the loop's own gravity removes should equal what is radiated. The two may differ
# by this share of Γ, plus the error in Γ.
_MAX_MISMATCH = 0.02
_MAX_CHANGE_AT_BIRTH = 0.05  # The polygon's Γ may differ from the loop's by this share.
_MAX_MEAN_BEND = 0.4  # the mean angle of the polygon's corners, in radians
# A loop is nearly flat if its shortest axis is under this share of its longest. With the default number of
# segments, the thickness of such a loop is less than the length of one segment.
_FLAT_AXIS_RATIO = 0.02

if TYPE_CHECKING:
    import xarray as xr


def caveats_of(
    moments: Sequence[Moment],
    stages: np.ndarray,
    columns: dict[str, np.ndarray],
    original_radiation: Radiation,
) -> Iterator[str]:
    """Yield a message for each reason to distrust a life.

    `columns` holds the history at each of the `stages`. `original_radiation` is the radiation of the loop
    that the user gave, as opposed to the polygon that approximates it.
    """
    gamma = columns["gamma"]
    symptoms = []
    mismatch = np.maximum(abs(columns["energy_mismatch"]), columns["momentum_mismatch"])
    change = gamma[0] / original_radiation.gamma - 1
    if abs(change) > _MAX_CHANGE_AT_BIRTH:
        symptoms.append(f"at birth the polygon's Γ differs from the loop's by {change:+.0%}")
    bend = max(map(_mean_bend, moments))
    if bend > _MAX_MEAN_BEND:
        symptoms.append(f"the polygon bends by {bend:.2f} radians at an average corner")
    unexplained_mismatch = mismatch - columns["gamma_error"] / gamma
    worst = unexplained_mismatch.argmax()
    if unexplained_mismatch[worst] > _MAX_MISMATCH:
        symptoms.append(
            f"at {stages[worst]:.0%} evaporated, the force and the radiation disagree by "
            f"{mismatch[worst]:.1%}"
        )
    if symptoms:
        yield f"The resolution is not enough: {', and '.join(symptoms)}. {_resolution_advice(moments[0])}"
    undecided_at = [1 - each.clocks.mass for each in moments if math.isnan(each.widest_crossing)]
    if undecided_at:
        yield (
            f"From {undecided_at[0]:.0%} to {undecided_at[-1]:.0%} evaporated, it could not always be proved "
            "whether the loop crosses itself, as when a flat or symmetric loop touches itself. It was left "
            "whole there."
        )


def _resolution_advice(birth: Moment) -> str:
    """Return advice for a life whose resolution is not enough."""
    longest, _, shortest = birth.loop.polygon().axes
    if shortest >= _FLAT_AXIS_RATIO * longest:
        return "Give more segments."
    return (
        f"This loop is nearly flat, with its shortest axis {shortest / longest:.1g} of its longest. The "
        "force on such a loop does not converge steadily, so more segments may not help."
    )


def _mean_bend(moment: Moment) -> float:
    """Return the mean angle of the polygon's corners, for whichever of its two halves bends more.

    Each corner is weighted by the lengths of the two segments beside it.
    """
    bends = []
    for half in moment.loop.whole():
        # Two unit tangents at an angle θ are a chord of 2 sin(θ/2) apart.
        chords = lengths(half.tangents - np.roll(half.tangents, 1, axis=0))
        angles = 2 * np.arcsin(np.minimum(1, chords / 2))
        segment_lengths = half.steps[:, 0]
        bends.append(np.average(angles, weights=segment_lengths + np.roll(segment_lengths, 1)))
    return float(max(bends))


@dataclass(frozen=True, eq=False, repr=False)
class Life:
    """The course of one loop's evaporation, as `evaporate` finds it.

    A stage of the life is labelled by the share of the rest mass that has gone, whether that mass was
    radiated or was shed in splits. The same life is valid for every small Gμ, because Gμ only sets the time
    scale.

    Attributes
    ----------
    first_crossing : float or None
        The share of the mass that had gone when the loop first crossed itself, or None if it never did.
        Crossings that are artefacts of the polygon do not count (see `cutoff` in `evaporate`).
    shed : tuple of (float, Fragment)
        A pair for each daughter that was shed: the share of the mass that had gone just before the split, and
        the daughter. A daughter's velocity is in the rest frame of the loop that shed it, and
        ``length * scale`` is its length in your unit.
    note : str
        Any reasons to distrust the results, such as too few segments. It is empty if there are none.

    Examples
    --------
    >>> life = cl.evaporate(cl.turok_loop(0.3, 2.0), to=0.2, segments=48, progress=False)
    >>> life.first_crossing, life.shed, life.note
    (None, (), '')
    """

    first_crossing: float | None
    shed: tuple[tuple[float, Fragment], ...]
    note: str
    _stages: np.ndarray = field(repr=False)
    _columns: dict[str, np.ndarray] = field(repr=False)
    _moments: tuple[Moment, ...] = field(repr=False)
    _scale: float = field(repr=False)

    @property
    def history(self) -> xr.Dataset:
        """The time, Γ, the spectrum, the recoil and more, recorded each time 5% of the mass has gone.

        The stages lie along the dimension `evaporated`. Each variable is described by its attributes
        `long_name` and `units`. If a split loses so much mass that it skips a stage, that stage records the
        loop just after the split, and `mass` gives the mass that is actually left.

        Examples
        --------
        >>> life = cl.evaporate(cl.turok_loop(0.3, 2.0), to=0.1, segments=48, progress=False)
        >>> life.history.mass.values.round(2)
        array([1.  , 0.95, 0.9 ])
        """
        import xarray as xr  # xarray is slow to import.

        variables = {}
        for name, (text, units, dim) in COLUMNS.items():
            dims = ["evaporated", dim] if dim else ["evaporated"]
            variables[name] = (dims, self._columns[name].copy(), {"long_name": text, "units": units})
        coordinates = {
            "evaporated": (self._stages, "share of the rest mass that has gone"),
            "n_bin": (BIN_EDGES, "lowest harmonic n of the radiation in the bin"),
            "band": (BAND_EDGES, "lowest harmonic of the tangents in the band"),
            "axis": (list("xyz"), "component"),
        }
        coords = {name: (name, values, {"long_name": text}) for name, (values, text) in coordinates.items()}
        return xr.Dataset(variables, coords)

    def at(self, evaporated: float) -> Polygon:
        """Return the loop as it is when a given share of its rest mass has gone.

        Parameters
        ----------
        evaporated : float
            The share of the rest mass that has gone, from 0 up to the `to` that `evaporate` was given. If a
            split skips this value, the result is the loop just after the split.

        Returns
        -------
        Polygon
            The loop in its own rest frame. Its `length` is 2π, and ``length * scale`` is its length at that
            stage, in your unit.

        Examples
        --------
        >>> life = cl.evaporate(cl.turok_loop(0.3, 2.0), to=0.1, segments=48, progress=False)
        >>> round(life.at(0.07).scale, 9)
        0.93
        """
        share = finite_number("evaporated", evaporated)
        if not 0 <= share <= self._stages[-1]:
            raise InputError(f"evaporated is {share:g}; this life runs from 0 to {self._stages[-1]:g}.")
        index = next(k for k, moment in enumerate(self._moments) if has_reached(moment, share))
        before = self._moments[max(index - 1, 0)]
        moment = self._moments[index]
        is_at_moment = math.isclose(moment.clocks.mass, 1 - share, rel_tol=1e-11)
        if index > 0 and before.step_trend and not is_at_moment:
            # The share falls inside a time step, and not inside a split, so take just a part of that step.
            loop = advanced(before.loop, before.step_trend, depth_of(share) - before.clocks.depth)
            return loop.polygon(self._scale * (1 - share))
        return moment.loop.polygon(self._scale * moment.clocks.mass)

    def __repr__(self) -> str:
        first, last = self._columns["gamma"][[0, -1]]
        if self.first_crossing is None:
            crossing = "no crossing"
        else:
            crossing = f"a first crossing at {self.first_crossing:.1%}"
        return (
            f"<Life to {100 * self._stages[-1]:g}% evaporated, in which Γ goes from {first:.0f} to "
            f"{last:.0f}, with {crossing}>"
        )


def evaporate(
    loop: AnyLoop,
    to: float = DEFAULT_END,
    segments: int = DEFAULT_SEGMENTS,
    cutoff: float = LIFE_CUTOFF,
    *,
    split: bool = True,
    progress: bool = True,
) -> Life:
    """Follow a loop as its own gravitational radiation shrinks it and changes its shape.

    The loop is approximated by a polygon in its rest frame, and gravity is linearised, so the result is an
    estimate. At each stage, the energy that the loop loses is compared with its Γ. A warning is issued if the
    two differ, or if there are too few segments. With the default settings, a call takes about ten seconds,
    or five for an odd loop.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop, a polygon or a daughter.
    to : float, default 0.7
        The share of the rest mass to evaporate, above 0 and up to 0.99.
    segments : int, default 200
        The number of straight segments in each half, from 16 to 1,000. The cost grows as the cube of this
        number.
    cutoff : float, default 0.02
        A crossing is ignored if it would chop off a piece shorter than this, in units in which the loop's
        current length is 2π. A crossing is also ignored if it spans fewer than three segments, or if it
        disappears when the polygon's corners are rounded off.
    split : bool, default True
        Whether the loop splits where it crosses itself. If so, the daughter of greatest rest mass is followed
        further, and the others are shed. If not, the string passes through itself.
    progress : bool, default True
        Whether to show the progress on stderr.

    Returns
    -------
    Life
        The loop at any stage, and its history.

    Examples
    --------
    >>> life = cl.evaporate(cl.turok_loop(0.3, 2.0), to=0.2, segments=48, progress=False)
    >>> print(life.at(0.2), life.first_crossing)
    <Polygon with 48/48 segments> None
    """
    piece_of(loop)  # This raises an error for anything that is not a loop.
    to = checked_end(to)
    segments = checked_segments(segments, to)
    cutoff = check_cutoff(finite_number("cutoff", cutoff))
    split = true_or_false("split", split)
    display = Progress(shown=true_or_false("progress", progress), unit="per cent")
    # Progress is counted in whole per cents of the mass. The 1e-9 allows for rounding errors.
    total = math.ceil(100 * to - 1e-9)

    def show(evaporated: float) -> None:
        done = total if evaporated >= to - 1e-9 else int(100 * evaporated)
        display.update(done, total, "")

    try:
        life = life_of(loop, to, segments, cutoff, split=split, on_progress=show)
    finally:
        display.close()
    if life.note:
        warnings.warn(life.note, CosmicLoopsWarning, stacklevel=2)
    return life


def life_of(
    loop: AnyLoop,
    to: float,
    segments: int,
    cutoff: float,
    *,
    split: bool,
    on_progress: Callable[[float], None],
) -> Life:
    """Return the life of a loop as `evaporate` does, but with no checks of the settings and no warning.

    `on_progress` is called with the share of the mass that has gone. It may raise an error to stop the work.
    """
    on_progress(0.0)
    start, original_radiation = first_polygon(loop, segments)
    stages = stages_up_to(to)
    scale = loop.scale * loop.rest_length / math.tau  # converts the polygon's length of 2π to the user's unit
    moments: list[Moment] = []
    records: list[dict[str, Any]] = []
    for moment in moments_of(start, stages.tolist(), segments, cutoff, split=split, scale=scale):
        moments.append(moment)
        # Record the stages that this moment is the first to reach. A split may skip several stages, which
        # then share one record.
        reached = [stage for stage in stages[len(records) :] if has_reached(moment, stage)]
        if reached:
            records += [record_of(moment)] * len(reached)
        on_progress(1 - moment.clocks.mass)
    columns = {name: np.array([record[name] for record in records]) for name in COLUMNS}
    first_crossing = next((1 - moment.clocks.mass for moment in moments if moment.has_real_crossing), None)
    shed = [(1 - moment.clocks.mass, daughter) for moment in moments for daughter in moment.lost]
    return Life(
        first_crossing=first_crossing,
        shed=tuple(shed),
        note=" ".join(caveats_of(moments, stages, columns, original_radiation)),
        _stages=stages,
        _columns=columns,
        _moments=tuple(moments),
        _scale=scale,
    )
