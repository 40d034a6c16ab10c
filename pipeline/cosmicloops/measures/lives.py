"""The lives of loops, as sweeps and tables keep them.

A life costs so much that no quantity follows one itself. A quantity asks a `LifeBook`, which gives the lives
that it holds and notes the missing ones. The runner follows each missing life as a task of its own, saves
it, and then runs the measure again.
"""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.loops.interface import AnyLoop
from cosmicloops.physics.evaporation.stages import LIFE_CUTOFF, USUAL_END, stages_up_to
from cosmicloops.support.errors import InputError
from cosmicloops.support.output_stages import shares_reached

STAGES = stages_up_to(USUAL_END)
STATUSES = ("sound", "doubtful", "impossible")

# A summary of a life fits in JSON. It has `numbers` for the whole life, a list for each name under
# `by_stage`, a `note` and an `output`. The output is a flat list of spectra: first the spectrum at birth, and
# then one for each stage of `whole_output`, multiplied by the share of that stage that the life goes through.
LifeSummary = dict[str, Any]
NO_LIFE: LifeSummary = {"numbers": {}, "by_stage": {}, "output": 0.0, "note": ""}


class Whose(NamedTuple):
    """Which loop is meant: a first loop, or one of its final daughters at a cutoff."""

    harmonic: int = 0
    number: int = 0
    cutoff: float | None = None
    daughter: int = 0
    length: float = 0.0  # the daughter's length, which is used to check that the right one was found

    def of_daughter(self, cutoff: float, daughter: int, length: float) -> "Whose":
        return Whose(self.harmonic, self.number, cutoff, daughter, length)


class LifeBook:
    """The lives that have been followed, and the loops whose lives were asked for but are `missing`."""

    def __init__(self, held: Mapping[str, LifeSummary] | None = None) -> None:
        self._held = held or {}
        self.missing: dict[str, tuple[Whose, AnyLoop]] = {}

    @property
    def wanted(self) -> dict[str, Whose]:
        """The loop to which each missing life belongs, by the key of the life."""
        return {key: whose for key, (whose, _) in self.missing.items()}

    def life_of(self, loop: AnyLoop, segments: int, wanted: Whose) -> LifeSummary:
        """Return a loop's life. If the book does not hold it, note that it is missing and return a blank."""
        key = _key(loop, segments)
        if key not in self._held:
            self.missing.setdefault(key, (wanted, loop))
        return self._held.get(key, NO_LIFE)


def _key(loop: AnyLoop, segments: int) -> str:
    """Return a name for a life, made from a few points of the string.

    So a daughter that appears at two cutoffs is followed only once, and if edited code draws a different
    loop, that loop is followed afresh. Workers of different kinds may differ in the last digits, so those are
    rounded away.
    """
    sigma = loop.length * np.array([0, 0.13, 0.41, 0.77])
    points = loop.position(sigma, loop.birth + 0.1 * loop.length)
    offsets = (points - points[0]).ravel() / loop.length
    numbers = np.round([loop.length, *offsets], 7) + 0.0  # Adding zero turns −0.0 into 0.0.
    return hashlib.sha256(repr([segments, *numbers.tolist()]).encode()).hexdigest()[:24]


def impossible_life(why: str) -> LifeSummary:
    """Return the summary for a loop that could not be evolved, with the reason as its note."""
    return NO_LIFE | {"numbers": {"status": STATUSES.index("impossible")}, "note": why}


def follow_life(loop: AnyLoop, segments: int, on_progress: Callable[[float], None]) -> LifeSummary:
    """Follow a loop's life with the defaults of `evaporate`, and return its summary.

    A loop that cannot be evolved must not stop the others, so its life is marked as impossible.
    """
    from cosmicloops.physics.evaporation.life import life_of
    from cosmicloops.physics.evaporation.output import whole_output

    try:
        life = life_of(loop, USUAL_END, segments, LIFE_CUTOFF, split=True, on_progress=on_progress)
    except InputError as refusal:
        return impossible_life(str(refusal))
    history = life._columns
    crossing = np.nan if life.first_crossing is None else life.first_crossing
    output = whole_output(life)
    numbers = {
        "status": STATUSES.index("doubtful" if life.note else "sound"),
        "span": history["time"][-1] + history["mass"][-1] / history["gamma"][-1],
        "gamma_at_birth": history["gamma"][0],
        "gamma_at_end": history["gamma"][-1],
        "steady_gamma": output.steady_gamma,
        "radiated": output.radiated,
        "first_crossing": crossing,
        "shed": history["shed"][-1],
        "recoil": np.linalg.norm(history["recoil"][-1]),
        "mismatch": np.abs(history["energy_mismatch"]).max(),
    }
    by_stage = history | {"crossed": (crossing <= STAGES).astype(float)}
    names = ("gamma", "time", "crossed", "shed", "cusps", "sharpest_bend", "spectrum", "wiggles")
    spectrum_at_birth = history["spectrum"][0]
    later_spectra = output.powers * shares_reached(output.radiated)[:, None]
    return {
        "numbers": {name: float(value) for name, value in numbers.items()},
        "by_stage": {name: by_stage[name].ravel().tolist() for name in names},
        "output": np.append(spectrum_at_birth, later_spectra).tolist(),
        "note": life.note,
    }
