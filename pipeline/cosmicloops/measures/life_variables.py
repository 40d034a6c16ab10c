"""The variables that record lives. The stable loops and the daughters have the same ones."""

from dataclasses import replace

import numpy as np

from cosmicloops.measures.lives import STAGES, STATUSES
from cosmicloops.measures.radiation import N_BIN, POWER
from cosmicloops.measures.variables import POINT, REST_FRAME, Variable, means_of
from cosmicloops.physics.evaporation.stages import BAND_EDGES
from cosmicloops.physics.radiation.spectrum_bins import BIN_EDGES
from cosmicloops.support.output_stages import STAGE_MIDDLES

_LOOP, _TIME = (*POINT, "batch", "loop"), "L/(G mu)"
STATUS = Variable(
    "life_status", _LOOP, "i1", "whether its life has a warning, or was refused", masked=True, flags=STATUSES
)
NUMBERS = tuple(
    Variable(f"life_{name}", _LOOP, "f8", description, units, frame=REST_FRAME)
    for name, description, units in [
        (
            "span",
            "time until it has gone, if gamma stays as at 70% evaporated; L is its own rest length",
            _TIME,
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
AVERAGED = NUMBERS[:5]

_STAGE = Variable("evaporated", ("evaporated",), "f8", "share of the rest mass that has gone")
_BAND = Variable("band", ("band",), "i8", "lowest harmonic of the tangents in the band")
_SIZES = {"evaporated": len(STAGES), "n_bin": len(BIN_EDGES), "band": len(BAND_EDGES)}
BY_STAGE = tuple(
    Variable(
        f"life_{name}_by_stage", (*POINT, "evaporated", *dims), "f8", description, units, frame=REST_FRAME
    )
    for name, description, units, *dims in [
        ("gamma", "radiated power", POWER),
        ("time", "time since birth", _TIME),
        ("crossed", "share that have crossed themselves", "1"),
        ("shed", "share of the mass lost in splits", "1"),
        ("cusps", "stand-in cusps in a period", "1"),
        ("sharpest_bend", "greatest angle that a tangent turns within 2% of the length", "rad"),
        ("spectrum", "power in the bin", POWER, "n_bin"),
        ("wiggles", "share of the mean square tangent in the band", "1", "band"),
    ]
)
# A batch's values have only one dimension of their own, so two dimensions are laid out as one.
SUMS = tuple(
    replace(
        each,
        name=f"{each.name}_sum",
        dims=(*POINT, "batch", "_and_".join(each.dims[2:])),
        description=f"{each.description}, summed over the batch's lives",
    )
    for each in BY_STAGE
)

# The background needs each life's spectrum at birth, and then all that it radiates in each of finer stages.
OUTPUT_SIZE = (1 + len(STAGE_MIDDLES)) * len(BIN_EDGES)
OUTPUT_BIN = Variable(
    "output_bin",
    ("output_bin",),
    "i8",
    f"n_bin number, plus {len(BIN_EDGES)} times the background's stage number; stage 0 is birth",
)
OUTPUT = Variable(
    "life_spectrum_for_stable",
    (*POINT, "batch", OUTPUT_BIN.name),
    "f8",
    "power of a loop and its shed daughters, summed over the batch's stable loops",
    POWER,
    frame=REST_FRAME,
)


def _flat_bins(dim: str) -> dict[Variable, np.ndarray]:
    name, size = f"evaporated_and_{dim}", _SIZES[dim]
    return {
        Variable(name, (name,), "i8", f"stage number times {size}, plus {dim} number"): np.arange(
            len(STAGES) * size
        )
    }


BINS = {_STAGE: STAGES, N_BIN: BIN_EDGES, _BAND: BAND_EDGES} | _flat_bins("n_bin") | _flat_bins("band")
BINS[OUTPUT_BIN] = np.arange(OUTPUT_SIZE)


def shape_of(by_stage: Variable) -> tuple[int, ...]:
    """At one harmonic and cutoff."""
    return tuple(_SIZES[dim] for dim in by_stage.dims[len(POINT) :])


def counts_and_means(prefix: str, loops: str) -> tuple[Variable, ...]:
    return (
        Variable(
            f"n_{prefix}lives",
            POINT,
            "i8",
            f"{loops} whose lives were followed, which alone are in the means",
        ),
        Variable(f"n_{prefix}lives_doubtful", POINT, "i8", "those of them whose life has a warning"),
        Variable(f"n_{prefix}lives_impossible", POINT, "i8", f"{loops} that could not be evolved"),
        *means_of([replace(each, name=prefix + each.name) for each in AVERAGED], POINT),
    )


def means_by_stage(prefix: str) -> tuple[Variable, ...]:
    return tuple(
        mean for each in BY_STAGE for mean in means_of([replace(each, name=prefix + each.name)], each.dims)
    )
