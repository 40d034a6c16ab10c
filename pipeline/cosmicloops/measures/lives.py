"""The lives of loops, in the form in which sweeps and tables store them.

A *life* is the evaporation of one loop under its own gravity. Computing a life is so costly that no quantity
does so itself. A quantity asks a `LifeCache`, which returns the lives that it holds and records which ones
are missing. The runner computes each missing life as a separate task, saves it, and then runs the measure
again.
"""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.loops.interface import AnyLoop
from cosmicloops.physics.evaporation.stages import DEFAULT_END, LIFE_CUTOFF, stages_up_to
from cosmicloops.support.errors import InputError
from cosmicloops.support.output_stages import shares_reached

STAGES = stages_up_to(DEFAULT_END)  # the fractions of the mass lost at which a life is recorded
# A life is "doubtful" if it has a warning, and "impossible" if the loop could not be evolved.
STATUSES = ("sound", "doubtful", "impossible")

# The summary of a life is a dict that can be written as JSON. It has these keys:
# - "numbers" holds the scalars that describe the whole life, by name.
# - "by_stage" holds flat lists of the values at each of the `STAGES`, by name.
# - "output" is a flat list of spectra. The spectrum at birth comes first. Then comes the spectrum of each
#   stage in `support/output_stages.py`, multiplied by the fraction of that stage that the loop lives through.
# - "note" holds any warning.
LifeSummary = dict[str, Any]
NO_LIFE: LifeSummary = {"numbers": {}, "by_stage": {}, "output": 0.0, "note": ""}


class LoopId(NamedTuple):
    """The identifier of a loop in a sweep.

    `harmonic` and `number` identify a first loop, that is, a loop as it was drawn. If `cutoff` is not None,
    the loop that is meant is that first loop's final daughter with the index `daughter`, at that cutoff.
    """

    harmonic: int = 0
    number: int = 0
    cutoff: float | None = None
    daughter: int = 0
    length: float = 0.0  # the daughter's length, for checking that the right daughter was found

    def of_daughter(self, cutoff: float, daughter: int, length: float) -> "LoopId":
        return LoopId(self.harmonic, self.number, cutoff, daughter, length)


class LifeCache:
    """A cache of the lives that have been computed, which records any other requested lives in `missing`."""

    def __init__(self, lives: Mapping[str, LifeSummary] | None = None) -> None:
        self._lives = lives or {}
        self.missing: dict[str, tuple[LoopId, AnyLoop]] = {}

    @property
    def wanted(self) -> dict[str, LoopId]:
        """The identifiers of the loops whose lives are missing, by the key of each life."""
        return {key: loop_id for key, (loop_id, _) in self.missing.items()}

    def life_of(self, loop: AnyLoop, segments: int, loop_id: LoopId) -> LifeSummary:
        """Return a loop's life. If it is not in the cache, record it as missing and return `NO_LIFE`."""
        key = _life_key(loop, segments)
        if key not in self._lives:
            self.missing.setdefault(key, (loop_id, loop))
        return self._lives.get(key, NO_LIFE)


def _life_key(loop: AnyLoop, segments: int) -> str:
    """Return the key of a life, which is a hash of `segments`, the loop's length and a few of its points.

    The key depends on the loop's shape and not on its number. A daughter that appears at two cutoffs is
    therefore evolved only once, and if edited code draws a different loop, the new loop gets a new life.
    Different processors may disagree in the last digits, so the values are rounded before they are hashed.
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
    """Evolve a loop with the defaults of `evaporate`, and return the summary of its life.

    If the loop cannot be evolved, its life is marked as impossible. No error is raised, so that one such loop
    cannot stop the run.
    """
    from cosmicloops.physics.evaporation.life import life_of
    from cosmicloops.physics.evaporation.output import lifetime_output

    try:
        life = life_of(loop, DEFAULT_END, segments, LIFE_CUTOFF, split=True, on_progress=on_progress)
    except InputError as refusal:
        return impossible_life(str(refusal))
    history = life._columns
    crossing = np.nan if life.first_crossing is None else life.first_crossing
    output = lifetime_output(life)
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
