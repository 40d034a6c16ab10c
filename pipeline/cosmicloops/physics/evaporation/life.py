"""The public function `evaporate`, the `Life` that it returns, and the warnings about that life."""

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
    LIFE_CUTOFF,
    USUAL_END,
    USUAL_SEGMENTS,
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

# Beyond any of these three limits, a life gets a warning that its resolution is not enough.
_MOST_MISMATCH = 0.02  # The force and the radiation may differ by this share of Γ, beyond Γ's own error.
_MOST_CHANGE_AT_BIRTH = 0.05  # The polygon's Γ may differ from the loop's by this share.
_MOST_MEAN_BEND = 0.4  # radians at each corner
# A loop is nearly flat if its shortest axis is under this share of its longest. Its thickness is then less
# than the length of one of the usual segments.
_FLAT = 0.02

if TYPE_CHECKING:
    import xarray as xr


def caveats_of(
    moments: Sequence[Moment], stages: np.ndarray, columns: dict[str, np.ndarray], own: Radiation
) -> Iterator[str]:
    """Yield a message for each reason to distrust a life.

    `own` is the radiation of the loop itself, and not of the polygon that stands for it.
    """
    gamma = columns["gamma"]
    signs = []
    mismatch = np.maximum(abs(columns["energy_mismatch"]), columns["momentum_mismatch"])
    change = gamma[0] / own.gamma - 1
    if abs(change) > _MOST_CHANGE_AT_BIRTH:
        signs.append(f"at birth the polygon's Γ differs from the loop's by {change:+.0%}")
    bend = max(map(_mean_bend, moments))
    if bend > _MOST_MEAN_BEND:
        signs.append(f"the polygon bends by {bend:.2f} radians at an average corner")
    excess = mismatch - columns["gamma_error"] / gamma
    worst = excess.argmax()
    if excess[worst] > _MOST_MISMATCH:
        signs.append(
            f"at {stages[worst]:.0%} evaporated, the force and the radiation disagree by "
            f"{mismatch[worst]:.1%}"
        )
    if signs:
        yield f"The resolution is not enough: {', and '.join(signs)}. {_advice(moments[0])}"
    unknown = [1 - each.clocks.mass for each in moments if math.isnan(each.widest_crossing)]
    if unknown:
        yield (
            f"From {unknown[0]:.0%} to {unknown[-1]:.0%} evaporated, it could not always be proved whether "
            f"the loop crosses itself, as when a flat or symmetric loop touches itself. It was left whole "
            f"there."
        )


def _advice(birth: Moment) -> str:
    """Return advice for a life whose resolution is not enough."""
    longest, _, shortest = birth.loop.polygon().axes
    if shortest >= _FLAT * longest:
        return "Give more segments."
    return (
        f"This loop is nearly flat, with its shortest axis {shortest / longest:.1g} of its longest. The "
        "force on such a loop does not converge steadily, so more segments may not help."
    )


def _mean_bend(moment: Moment) -> float:
    """Return the mean angle of the corners, in whichever half bends more.

    Each corner is weighted by the lengths of the two segments beside it.
    """
    bends = []
    for half in moment.loop.whole():
        chords = lengths(half.tangents - np.roll(half.tangents, 1, axis=0))
        angles = 2 * np.arcsin(np.minimum(1, chords / 2))
        sizes = half.steps[:, 0]
        bends.append(np.average(angles, weights=sizes + np.roll(sizes, 1)))
    return float(max(bends))


@dataclass(frozen=True, eq=False, repr=False)
class Life:
    """The course of one loop's evaporation, as `evaporate` finds it.

    A stage of the life is named by the share of the rest mass that has gone, whether it was radiated or was
    shed in splits. One life serves every small Gμ, as Gμ only sets the pace.

    Attributes
    ----------
    first_crossing : float or None
        The share that had gone when the loop first really crossed itself. It is None if it never did.
    shed : tuple of (float, Fragment)
        Each daughter that was shed, with the share that had gone just before. A daughter's velocity is in
        the frame of the loop that shed it, and ``length * scale`` is its length in your unit.
    note : str
        Why the life needs care, as when the segments are too few. Otherwise it is empty.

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
        """The time, Γ, the spectrum, the recoil and more, along `evaporated`, at every 5% of the mass.

        Each variable says what it is in its attributes `long_name` and `units`. If a split leaps over a
        stage, that stage has the loop just after the split, and `mass` says how much of it is really left.

        Examples
        --------
        >>> life = cl.evaporate(cl.turok_loop(0.3, 2.0), to=0.1, segments=48, progress=False)
        >>> life.history.mass.values.round(2)
        array([1.  , 0.95, 0.9 ])
        """
        import xarray as xr  # It is slow to import.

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
            That share, from 0 up to the `to` that `evaporate` was given. If a split leaps over it, the loop
            is the one just after the split.

        Returns
        -------
        Polygon
            The loop in its own rest frame. Its `length` is 2π, and ``length * scale`` is the length that it
            then has, in your unit.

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
        if index > 0 and before.onward and not is_at_moment:
            # The share falls inside a step, so take just a part of that step.
            loop = advanced(before.loop, before.onward, depth_of(share) - before.clocks.depth)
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
    to: float = USUAL_END,
    segments: int = USUAL_SEGMENTS,
    cutoff: float = LIFE_CUTOFF,
    *,
    split: bool = True,
    progress: bool = True,
) -> Life:
    """Follow a loop as its own gravitational radiation shrinks it and changes its shape.

    The loop is taken in its rest frame, as a polygon, and gravity is linearised. The result is an estimate.
    At each stage the energy that the loop loses is compared with its Γ, and a warning says if they differ or
    if the segments are too few. The default takes about ten seconds, or half that for an odd loop.

    Parameters
    ----------
    loop : AnyLoop
        A smooth loop, a polygon or a daughter.
    to : float, default 0.7
        The share of the rest mass that is to go, above 0 and up to 0.99.
    segments : int, default 200
        The number of straight segments in each half, from 16 to 1,000. The cost grows as its cube.
    cutoff : float, default 0.02
        A crossing is ignored if it would chop off a piece shorter than this, in units where the loop then
        has length 2π. A crossing is also ignored if it spans fewer than three segments, or if it goes away
        when the polygon's corners are rounded off.
    split : bool, default True
        Whether the loop splits where it crosses itself. The daughter of greatest rest mass then goes on,
        and the others are shed. Otherwise the string passes through itself.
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
    piece_of(loop)  # This refuses anything that is not a loop.
    to = checked_end(to)
    segments = checked_segments(segments, to)
    cutoff = check_cutoff(finite_number("cutoff", cutoff))
    split = true_or_false("split", split)
    display = Progress(shown=true_or_false("progress", progress), unit="per cent")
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
    start, own_radiation = first_polygon(loop, segments)
    stages = stages_up_to(to)
    scale = loop.scale * loop.rest_length / math.tau
    moments: list[Moment] = []
    records: list[dict[str, Any]] = []
    for moment in moments_of(start, stages.tolist(), segments, cutoff, split=split, scale=scale):
        moments.append(moment)
        # A split may leap over several stages, which then share one record.
        reached = [stage for stage in stages[len(records) :] if has_reached(moment, stage)]
        if reached:
            records += [record_of(moment)] * len(reached)
        on_progress(1 - moment.clocks.mass)
    columns = {name: np.array([record[name] for record in records]) for name in COLUMNS}
    first_crossing = next((1 - moment.clocks.mass for moment in moments if moment.crosses), None)
    shed = [(1 - moment.clocks.mass, daughter) for moment in moments for daughter in moment.lost]
    return Life(
        first_crossing=first_crossing,
        shed=tuple(shed),
        note=" ".join(caveats_of(moments, stages, columns, own_radiation)),
        _stages=stages,
        _columns=columns,
        _moments=tuple(moments),
        _scale=scale,
    )
