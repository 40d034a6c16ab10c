"""The lives of loops, in the form in which sweeps and tables store them.

A *life* is the evaporation of one loop under its own gravity. Computing a life is so costly that no quantity
(see `quantity.py`) does so itself. A quantity asks a `LifeCache`, which returns the lives that it holds and
records which ones are missing. The runner (`runner/driver.py`) has each missing life computed as a separate
task and saved, and then runs the measure again.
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
# - "output" is a flat list of spectra. The spectrum at birth comes first. Then comes one for each of the
#   finer stages of `support/output_stages.py`, times the fraction of that stage that the loop lives through.
# - "note" holds any warning.
LifeSummary = dict[str, Any]
# This stands for a life that is missing. Its "output" is a scalar, which broadcasts to spectra of zeros.
NO_LIFE: LifeSummary = {"numbers": {}, "by_stage": {}, "output": 0.0, "note": ""}


class LoopId(NamedTuple):
    """The identifier of a loop in a sweep.

    The fields `harmonic` and `number` identify a *first loop*, which is a loop as it was drawn. If `cutoff`
    is not None, the identifier is of one of that loop's final daughters at that cutoff, and `daughter` is its
    index among them.
    """

    harmonic: int = 0
    number: int = 0
    cutoff: float | None = None
    daughter: int = 0
    length: float = 0.0  # the daughter's length, for checking that the right daughter was found

    def of_daughter(self, cutoff: float, daughter: int, length: float) -> "LoopId":
        return LoopId(self.harmonic, self.number, cutoff, daughter, length)


class LifeCache:
    """A cache of computed lives. If a life is requested but absent, its loop is recorded in `missing`."""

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
    # The places and the time are arbitrary, but changing them would change the key of every stored life.
    sigma = loop.length * np.array([0, 0.13, 0.41, 0.77])
    points = loop.position(sigma, loop.birth + 0.1 * loop.length)
    offsets = (points - points[0]).ravel() / loop.length
    numbers = np.round([loop.length, *offsets], 7) + 0.0  # Adding zero turns −0.0 into 0.0.
    text = repr([segments, *numbers.tolist()])
    return hashlib.sha256(text.encode()).hexdigest()[:24]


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
        life = life_of(
            loop, to=DEFAULT_END, segments=segments, cutoff=LIFE_CUTOFF, split=True, on_progress=on_progress
        )
    except InputError as refusal:
        return impossible_life(str(refusal))
    history = life._columns
    # This is the stage at which the loop first crosses itself. NaN makes the test for "crossed" false below.
    crossing = np.nan if life.first_crossing is None else life.first_crossing
    output = lifetime_output(life)
    time_left = history["mass"][-1] / history["gamma"][-1]  # after the last stage, if Γ stays the same
    # `quantities/evaporation.py` describes each of these numbers, and each of the values by stage.
    numbers = {
        "status": STATUSES.index("doubtful" if life.note else "sound"),
        "span": history["time"][-1] + time_left,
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
    names_by_stage = ("gamma", "time", "crossed", "shed", "cusps", "sharpest_bend", "spectrum", "wiggles")
    spectrum_at_birth = history["spectrum"][0]
    later_spectra = output.powers * shares_reached(output.radiated)[:, None]
    return {
        "numbers": {name: float(value) for name, value in numbers.items()},
        "by_stage": {name: by_stage[name].ravel().tolist() for name in names_by_stage},
        "output": np.append(spectrum_at_birth, later_spectra).tolist(),
        "note": life.note,
    }
