"""The quantity `evaporation`: a loop's *life*, which is its evolution as it radiates its mass away.

A *stage* of a life is labelled by the fraction of the rest mass that has been lost. The lives themselves are
computed in `measures/lives.py`, and this module declares the variables that hold the results.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cosmicloops.measures.lives import STAGES, STATUSES
from cosmicloops.measures.populations import Daughters, Population, StableLoops
from cosmicloops.measures.quantities.radiation import N_BIN, POWER
from cosmicloops.measures.quantity import BatchSum, Quantity, Values
from cosmicloops.measures.subject import Subject
from cosmicloops.measures.summaries import Count, Mean, MeanOfSums, Sample, Summary
from cosmicloops.measures.variables import REST_FRAME, Variable, column
from cosmicloops.physics.evaporation.stages import BAND_EDGES
from cosmicloops.physics.radiation.bins import BIN_EDGES
from cosmicloops.support.output_stages import STAGE_MIDDLES, shares_reached

_TIME_UNIT = "L/(G mu)"
_STATUS = column("life_status", "whether its life has a warning, or was refused", dtype="i1", flags=STATUSES)
# These columns hold one number for each life. In their descriptions, "by then" means at 70% evaporated.
_SCALARS = tuple(
    column(f"life_{name}", description, units, frame=REST_FRAME)
    for name, description, units in [
        (
            "span",
            "time until it has gone, if gamma stays as at 70% evaporated; L is its own rest length",
            _TIME_UNIT,
        ),
        ("gamma_at_birth", "gamma of its polygon at birth", POWER),
        ("gamma_at_end", "gamma at 70% evaporated", POWER),
        ("shed", "share of its mass that splits have taken by then", "1"),
        ("recoil", "speed by then, in the frame of its birth", "c"),
        (
            "steady_gamma",
            "constant gamma with the same plateau of the background, shed daughters and all",
            POWER,
        ),
        ("radiated", "share of its mass that it and they radiate; the rest goes into their motion", "1"),
        ("first_crossing", "share evaporated when it first crosses itself; NaN if it has not by then", "1"),
        ("mismatch", "greatest relative difference between the energy that it loses and its gamma", "1"),
    ]
)
_AVERAGED = _SCALARS[:5]  # Only the columns from `life_span` to `life_recoil` have means in the summary.
# These values are recorded at each of the `STAGES`, and are stored only as sums over each batch. A fourth
# item in a row is the dimension of a value that is an array: "n_bin" runs over the harmonics of the
# radiation, and "band" over those of the tangents. docs/explanation/physics.md defines stand-in cusps.
_BY_STAGE = {
    name: column(f"life_{name}_by_stage", description, units, dims=("evaporated", *dims), frame=REST_FRAME)
    for name, description, units, *dims in [
        ("gamma", "radiated power", POWER),
        ("time", "time since birth", _TIME_UNIT),
        ("crossed", "share that have crossed themselves", "1"),
        ("shed", "share of the mass lost in splits", "1"),
        ("cusps", "stand-in cusps in a period", "1"),
        ("sharpest_bend", "greatest angle that a tangent turns within 2% of the length", "rad"),
        ("spectrum", "power in the bin", POWER, "n_bin"),
        ("wiggles", "share of the mean square tangent in the band", "1", "band"),
    ]
}
_SIZES = {"evaporated": len(STAGES), "n_bin": len(BIN_EDGES), "band": len(BAND_EDGES)}

# The gravitational-wave background needs each life's spectrum at birth, and its *output*. The output is the
# combined spectrum of the loop and of the daughters that it sheds, in each of the stages of
# `support/output_stages.py`. Those stages are finer than `STAGES`, and are intervals of the mass radiated.
_AT_BIRTH = column(
    "life_spectrum_at_birth",
    "power of its polygon in the bin",
    units=POWER,
    dims=("n_bin",),
    frame=REST_FRAME,
)
_OUTPUT = column(
    "life_spectrum",
    "power of the loop and its shed daughters in the bin; 0 in a stage that is never reached",
    units=POWER,
    dtype="f4",
    dims=("radiated_share", "n_bin"),
    frame=REST_FRAME,
)
# This is the length of the flat array that holds the spectrum at birth, followed by the output.
OUTPUT_SIZE = (1 + len(STAGE_MIDDLES)) * len(BIN_EDGES)
_OUTPUT_SUM = column(
    "life_spectrum_for_stable",
    "power of a loop and its shed daughters, summed over the batch's stable loops",
    units=POWER,
    dims=("output_bin",),
    frame=REST_FRAME,
)
# `Count` and `Mean` fill in the fields of these format strings (see `measures/summaries.py`).
_DOUBTFUL = "{some} have lives with a warning, mostly that the segments are too few. They are in the means."
_IMPOSSIBLE = "{some} could not be evolved, and are left out of the means."
_STATUS_ADVICE = " Their {prefix}life_status shows which they are, and evaporate says why."
_MEAN_NAME = "mean_{prefix}{column}"


def _coordinate(name: str, dtype: str, description: str) -> Variable:
    return Variable(name, dims=(name,), dtype=dtype, description=description)


def _flattened_coordinate(dim: str) -> dict[Variable, np.ndarray]:
    """Return the coordinate of an axis that combines the stages and the dimension `dim`."""
    description = f"stage number times {_SIZES[dim]}, plus {dim} number"
    coordinate = _coordinate(f"evaporated_and_{dim}", "i8", description)
    return {coordinate: np.arange(len(STAGES) * _SIZES[dim])}


_OUTPUT_BIN_DESCRIPTION = (
    f"n_bin number, plus {len(BIN_EDGES)} times the background's stage number; stage 0 is birth"
)
_RADIATED_SHARE = _coordinate("radiated_share", "f8", "share of the mass radiated, in the middle of a stage")
_BINS = {
    _coordinate("evaporated", "f8", "share of the rest mass that has gone"): STAGES,
    N_BIN: BIN_EDGES,
    _coordinate("band", "i8", "lowest harmonic of the tangents in the band"): BAND_EDGES,
    _RADIATED_SHARE: STAGE_MIDDLES,
    **_flattened_coordinate("n_bin"),
    **_flattened_coordinate("band"),
    _coordinate("output_bin", "i8", _OUTPUT_BIN_DESCRIPTION): np.arange(OUTPUT_SIZE),
}


class Evaporation(Quantity):
    """The evolution of each stable loop under its own gravity, until it has lost 70% of its mass.

    Each loop is evolved as by `cl.evaporate`, and is allowed to split if it comes to cross itself.
    """

    name = "evaporation"
    columns = (_STATUS, *_SCALARS, _AT_BIRTH, _OUTPUT)
    bins = _BINS
    populations = (StableLoops, Daughters)
    needs_life = True

    def of(self, subject: Subject) -> Values:
        values = {f"life_{name}": value for name, value in subject.life["numbers"].items()}
        if "life_radiated" in values:  # Otherwise the life is missing, or the loop could not be evolved.
            at_birth, *later_spectra = output_of(subject).reshape(-1, len(BIN_EDGES))
            reached = shares_reached(values["life_radiated"])[:, None]
            values[_AT_BIRTH.name] = at_birth
            # In `subject.life`, each spectrum is multiplied by the fraction of its stage that was reached.
            # Undo that factor.
            values[_OUTPUT.name] = later_spectra / np.where(reached > 0, reached, 1)
        return values

    def note(self, subject: Subject) -> str:
        return subject.life["note"]

    def sums(self, population: Population) -> Sequence[BatchSum]:
        by_stage = [
            BatchSum(_sum_variable(each), of=partial(_by_stage, name)) for name, each in _BY_STAGE.items()
        ]
        if isinstance(population, Daughters):
            return by_stage  # `WeightedStages`, in `background.py`, sums the daughters' output.
        return [*by_stage, BatchSum(_OUTPUT_SUM, of=output_of)]

    def daughter_sums_name(self) -> str:
        return "daughter_stages"

    def summaries(self, population: Population) -> Sequence[Summary]:
        return [
            Count(
                "n_{prefix}lives",
                "{loops} whose lives were followed, which alone are in the means",
                where=_has_life,
            ),
            Count(
                "n_{prefix}lives_doubtful",
                "those of them whose life has a warning",
                where=partial(_has_status, "doubtful"),
                warning=_DOUBTFUL + _STATUS_ADVICE,
            ),
            Count(
                "n_{prefix}lives_impossible",
                "{loops} that could not be evolved",
                where=partial(_has_status, "impossible"),
                warning=_IMPOSSIBLE + _STATUS_ADVICE,
            ),
            *(Mean(each, name=_MEAN_NAME) for each in _AVERAGED),
            *(
                MeanOfSums(
                    each,
                    shape=_shape(each),
                    stored=_sum_variable(each).name,
                    where=_has_life,
                    name=_MEAN_NAME,
                )
                for each in _BY_STAGE.values()
            ),
        ]


def output_of(subject: Subject) -> np.ndarray:
    """Return a life's spectrum at birth and its output, in a flat array, or zeros if the life is missing."""
    return np.broadcast_to(subject.life["output"], OUTPUT_SIZE)


def _by_stage(name: str, subject: Subject) -> np.ndarray:
    """Return the values of `name` at each stage of a life, as a flat array with 0 in place of NaN.

    The array is all 0 if the loop's life is missing.
    """
    size = math.prod(_shape(_BY_STAGE[name]))
    values = subject.life["by_stage"].get(name, 0.0)
    return np.broadcast_to(np.nan_to_num(values), size)


def _shape(by_stage: Variable) -> tuple[int, ...]:
    return tuple(_SIZES[dim] for dim in by_stage.dims)


def _sum_variable(by_stage: Variable) -> Variable:
    """Declare the variable that holds a column's sum over a batch, with its dimensions flattened into one."""
    description = f"{by_stage.description}, summed over the batch's lives"
    dims = ("_and_".join(by_stage.dims),)
    return replace(by_stage, name=f"{by_stage.name}_sum", dims=dims, description=description)


def _has_life(sample: Sample) -> np.ndarray:
    return ~np.isnan(sample["life_span"])


def _has_status(status: str, sample: Sample) -> np.ndarray:
    return sample["life_status"] == STATUSES.index(status)
