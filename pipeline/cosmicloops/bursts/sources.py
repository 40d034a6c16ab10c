"""Building the `Source` of a burst rate from the cone model, the user's loops or cascades, or a sweep.

A rate needs each loop's Γ and its *beams*, which are the beam widths of its cusps, summed in a histogram over
the cusps' strengths (see `beam_sum.py`). `is_sample` is true if the user gave a list, which is treated as a
random sample of loops.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cosmicloops.backgrounds.choice import Choice, resolve_loops
from cosmicloops.backgrounds.ensembles import Ensemble, ensembles_of
from cosmicloops.backgrounds.lists import caveats_of_list, describe_list, weigh_cascades, weigh_list
from cosmicloops.backgrounds.source import Setting, Source
from cosmicloops.bursts.beam_sum import BeamSum, ConeSum, LoopBeams
from cosmicloops.bursts.dataset import EXCLUSION_REASON, GRID, BurstSource, rate_dataset
from cosmicloops.config.settings import MeasureSettings
from cosmicloops.cosmology.cone import ConeModel
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.piece import Piece
from cosmicloops.measures.populations import PREFIX
from cosmicloops.measures.quantities.bursts import BEAMS, Bursts, on_nodes
from cosmicloops.measures.subject import Subject
from cosmicloops.physics.cascade.history import Cascade
from cosmicloops.physics.cusp_beams import all_beams_of
from cosmicloops.physics.radiation.power import Radiation, radiation_of
from cosmicloops.study.recorded_config import config_of
from cosmicloops.support.display import as_options
from cosmicloops.support.errors import InputError

# If more than this fraction of the weight is left out, the remaining loops do not represent the ensemble.
_MOST_LOST = 0.25
_SMOOTHNESS_ADVICE = "Use smooth loops, or polygons with many more segments than wiggles."


def source_of(given: Any, loops: str | None, weights: ArrayLike | None) -> BurstSource:
    """Return the source for anything but a sweep."""
    is_sample = isinstance(given, list | tuple) and bool(given)
    items = given if is_sample else [given]
    if weights is not None and not is_sample:
        raise InputError("weights are for a list of loops or of cascades. Leave them out.")
    if all(isinstance(each, Cascade) for each in items):
        return _source_of_cascades(items, loops, weights, is_sample=is_sample)
    if loops is not None:
        raise InputError("loops is to choose from a sweep or from cascades. Leave it out.")
    if isinstance(given, ConeModel):
        return Source(
            ConeSum(given), assumptions={"source": f"Each cusp lights a cone evenly, as in {given}."}
        )
    if all(isinstance(each, AnyLoop | Radiation) for each in items):
        return _source_of_loops(items, weights, is_sample=is_sample)
    raise InputError(
        "source must be cl.ConeModel(), a loop, a cascade, a list of loops or of cascades, or a sweep that "
        "has measured bursts. A spectrum or a life does not say what the cusps are."
    )


def _source_of_loops(
    given: Sequence[AnyLoop | Radiation], weights: ArrayLike | None, *, is_sample: bool
) -> BurstSource:
    """Return the source for the user's own loops.

    The user chose each loop, so a loop whose cusps are not known raises an error, and is not just left out.
    The cusps are checked first, because computing Γ is slow.
    """
    kept, loop_weights = weigh_list(len(given), weights, is_sample=is_sample)
    loops = [given[index] for index in kept]
    pieces = [each._piece if isinstance(each, Radiation) else piece_of(each) for each in loops]
    names = [f"Loop {index} of the list" if is_sample else "This loop" for index in kept]
    beams = np.array([_checked_beams(piece, name) for piece, name in zip(pieces, names, strict=True)])
    rtol = MeasureSettings().radiation_rtol
    radiations = [
        each if isinstance(each, Radiation) else radiation_of(piece_of(each), rtol) for each in loops
    ]
    for radiation, name in zip(radiations, names, strict=True):
        if not math.isfinite(radiation.gamma):
            raise InputError(f"{name} has no finite Γ, and so no rate. {radiation.note} Give another loop.")
    gamma = np.array([each.gamma for each in radiations])
    total = BeamSum.of([LoopBeams(gamma, beams, loop_weights)])
    notes = tuple(each.note for each in radiations if each.note)
    caveats = notes[:1] + caveats_of_list(pieces, weights)  # Only the first of the loops' warnings is shown.
    if is_sample:
        description = describe_list(len(kept), weights)
    else:
        description = f"All the loops are born alike, with Γ = {radiations[0].gamma:.1f}."
    sample_size = len(kept) if is_sample else None
    return Source(total, {"source": description}, sample_size, caveats)


def _checked_beams(piece: Piece, name: str) -> np.ndarray:
    """Return a loop's histogram of beam widths, or raise an error if the widths are unreliable.

    `name` identifies the loop in the message.
    """
    beams = all_beams_of(piece)
    if beams.doubt:
        is_straight_sided = any(piece.segments)
        advice = _SMOOTHNESS_ADVICE if is_straight_sided else "Give another loop."
        raise InputError(f"{name} has no rate of bursts, as {beams.doubt}. {advice}")
    return on_nodes(beams.strength, beams.limited_width)


def _source_of_cascades(
    given: Sequence[Cascade], loops: str | None, weights: ArrayLike | None, *, is_sample: bool
) -> BurstSource:
    """Return the source for the final daughters of the user's own cascades."""
    weighing = weigh_cascades(
        given, _gamma_and_beams, EXCLUSION_REASON, is_sample=is_sample, loops=loops, weights=weights
    )
    _check_lost_share(weighing.lost_share)
    gamma = np.array([daughter_gamma for daughter_gamma, _ in weighing.measured])
    beams = np.array([daughter_beams for _, daughter_beams in weighing.measured])
    total = BeamSum.of([LoopBeams(gamma, beams, weighing.loop_weights)])
    sample_size = len(gamma) if is_sample else None
    return Source(total, weighing.assumptions, sample_size, weighing.caveats)


def _gamma_and_beams(subject: Subject) -> tuple[float, np.ndarray] | None:
    """Return a daughter's Γ and its beam widths, or None if either is not known."""
    values = Bursts().of(subject)
    if not values or not math.isfinite(subject.radiation.gamma):
        return None
    return subject.radiation.gamma, values[BEAMS.name]


def _check_lost_share(share: float) -> None:
    """Raise an error if too large a share of the weight is in loops that were left out."""
    if share > _MOST_LOST:
        raise InputError(
            f"{share:.0%} of the weight is in loops whose cusps have no strengths, so there is no rate. A "
            "polygon has no true cusps, and its stand-ins count only if it stands for a smooth curve. "
            f"{_SMOOTHNESS_ADVICE}"
        )


def rates_of_sweep(
    sweep: xr.Dataset, setting: Setting, amplitude: np.ndarray, loops: str | None, rows: Any
) -> xr.Dataset:
    """Return the dataset of the rates for each ensemble of a sweep."""
    loops = resolve_loops(sweep, loops)
    name = BEAMS.name if loops == "stable" else PREFIX + BEAMS.name
    # The variable must come from a built-in measure, because a user's measure could have the same name.
    if name not in sweep or not any(name in each.names for each in config_of(sweep).built_in_measures):
        needed = "bursts" if loops == "stable" else "daughters and bursts"
        raise InputError(
            f"This sweep lacks the cusps' strengths for {as_options(loops=loops)}. Add {needed} to the "
            "config's measure, and run it again."
        )
    # Reuse the background's code for reading a sweep, with the variable of the beams in place of the spectra.
    choice = Choice(loops, evolve=False, from_lives=False, spectra=name, has_own_spectra=True)
    sizes = (len(setting.gmu), len(setting.frequency), len(amplitude))
    grid = dict(zip(GRID, sizes, strict=True))
    labels, ensembles = ensembles_of(sweep, choice, rows, grid)
    del labels["evolve"]  # A rate always uses the loops as they were at birth.
    return rate_dataset(map(_source_of_ensemble, ensembles), setting, amplitude, labels)


def _source_of_ensemble(ensemble: Ensemble) -> BurstSource:
    total: BeamSum | ConeSum | None = BeamSum.of(_loop_beams(ensemble))
    _check_lost_share(ensemble.lost_share)
    return ensemble.source(total, EXCLUSION_REASON)


def _loop_beams(ensemble: Ensemble) -> Iterator[LoopBeams]:
    """Yield the loops of an ensemble whose Γ and beams are known, a few batches at a time."""
    for members in ensemble.members():
        beams = members.variable(members.choice.spectra, inner=BEAMS.dims)
        has_beams = ~np.isnan(beams[..., 0])  # A histogram that is not known is NaN throughout.
        is_used, loop_weights = ensemble.weigh(members, is_known=members.radiates & has_beams)
        if is_used.any():
            yield LoopBeams(members.gamma[is_used], beams[is_used], loop_weights)
