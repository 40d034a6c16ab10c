"""The lives of the stable loops, and of the final daughters, under their own gravity."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.base import Measure, Sums, name_harmonics
from cosmicloops.measures.daughters import PREFIX, as_list_columns, means_of_columns, sums_of_columns
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.life_variables import (
    AVERAGED,
    BINS,
    BY_STAGE,
    NUMBERS,
    OUTPUT,
    OUTPUT_SIZE,
    STATUS,
    SUMS,
    counts_and_means,
    means_by_stage,
    shape_of,
)
from cosmicloops.measures.lives import NO_LIFE, LifeSummary, WantedLife
from cosmicloops.measures.radiation import sums_over_batches, sums_over_stable
from cosmicloops.measures.variables import POINT, SLOT, Arrays

if TYPE_CHECKING:
    from cosmicloops.loops.daughter import Fragment


def _numbers_of(life: LifeSummary) -> list[float]:
    return [life["numbers"].get(each.name.removeprefix("life_"), each.blank) for each in (STATUS, *NUMBERS)]


def _blank_sums(shape: tuple[int, ...]) -> list[np.ndarray]:
    return [np.zeros((*shape, math.prod(shape_of(each)))) for each in BY_STAGE]


def _add(sums: list[np.ndarray], place: tuple[int, int], life: LifeSummary, weight: float = 1.0) -> None:
    for each, values in zip(BY_STAGE, sums, strict=True):
        name = each.name.removeprefix("life_").removesuffix("_by_stage")
        values[place] += weight * np.nan_to_num(life["by_stage"].get(name, 0.0))


def _sums_by_stage(batches: Arrays, prefix: str, weights: np.ndarray) -> Sums:
    sums = {}
    for each, total in zip(BY_STAGE, SUMS, strict=True):
        flat = sums_over_batches(batches[prefix + total.name], weights)
        sums[prefix + each.name] = flat.reshape(len(flat), *shape_of(each), -1)
    return sums


def _counts(prefix: str, status: np.ndarray) -> Sums:
    kinds = {"": (status == 0) | (status == 1), "_doubtful": status == 1, "_impossible": status == 2}
    return {f"n_{prefix}lives{name}": flags.sum(axis=(1, 2)) for name, flags in kinds.items()}


class _Lives(Measure):
    loops, prefix = "stable loops", ""

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        counts = {name: values for name, values in sums.items() if name.startswith("n_")}
        return counts | means_of_columns({name: sums[name] for name in sums.keys() - counts.keys()})

    def caveats(self, sums: Arrays, config: Keys) -> list[str]:
        endings = {
            "doubtful": "have lives with a warning, mostly that the segments are too few. They are in the "
            "means.",
            "impossible": "could not be evolved, and are left out of the means.",
        }
        return [
            f"At N = {name_harmonics(config, counts > 0)}, some {self.loops} ({counts.max(axis=1).sum():,} "
            f"of them) {ending} Their {self.prefix}life_status shows which they are, and evaporate says why."
            for status, ending in endings.items()
            if (counts := sums.get(f"n_{self.prefix}lives_{status}", np.zeros(1))).any()
        ]


class StableLives(_Lives):
    """Each stable loop is followed as by `evaporate`, with its splits, until 70% of its mass has gone."""

    name, stable_only = "evaporation", True
    per_batch = (STATUS, *NUMBERS, *SUMS, OUTPUT)
    summary = (*counts_and_means("", "stable loops"), *means_by_stage(""))
    bins: ClassVar = BINS

    def deduce(self, known: Arrays, gaps: np.ndarray) -> np.ndarray:
        return gaps & (known["verdict"] == Verdict.STABLE.value)

    def compute(self, loops: Drawn, config: Keys, known: Arrays) -> Arrays:
        wanted = self.deduce(known, ~known[self.checksum.name])
        numbers = np.array([np.full(wanted.shape, each.blank, float) for each in (STATUS, *NUMBERS)])
        sums, output = _blank_sums(wanted.shape), np.zeros((*wanted.shape, OUTPUT_SIZE))
        for row, index in np.argwhere(wanted).tolist():
            life = loops.lives.life_of(
                loops.loop(index), config.life_segments, WantedLife(int(loops.numbers[index]))
            )
            numbers[:, row, index] = _numbers_of(life)
            weight = known["weight"][index] if self.is_weighted else 1.0
            _add(sums, (row, index), life, weight)
            output[row, index] = weight * np.array(life["output"])
        return dict(zip((each.name for each in self.per_batch), (*numbers, *sums, output), strict=True))

    def tally(self, batches: Arrays) -> Sums:
        is_followed = ~np.isnan(batches["life_span"])
        weights = is_followed * (np.nan_to_num(batches["weight"]) if self.is_weighted else 1.0)
        sums = _counts("", batches["life_status"]) | _sums_by_stage(batches, "", weights)
        for each in AVERAGED:
            sums[each.name] = sums_over_stable(batches[each.name], weights, by_batch=self.is_weighted)
        return sums


def daughters_lives(
    loops: Drawn, config: Keys, wanted: np.ndarray
) -> Iterator[tuple[int, int, "Fragment | None", LifeSummary]]:
    """Each daughter and its life, after the row of its cutoff and the index of its parent.

    The daughters of an undecided cascade have blank lives, and so do those that are not found again.
    """
    for row, index in np.argwhere(wanted).tolist():
        cascade = loops.cascade(index, config.cutoffs[row], rejoin=config.rejoin)
        for number, daughter in enumerate(loops.slots(index, config.cutoffs[row], rejoin=config.rejoin)):
            if daughter and cascade.decided:
                place = WantedLife(int(loops.numbers[index]), config.cutoffs[row], number, daughter.length)
                yield row, index, daughter, loops.lives.life_of(daughter, config.life_segments, place)
            else:
                yield row, index, daughter, NO_LIFE


class DaughterLives(_Lives):
    """More columns of the list of daughters."""

    name, loops, prefix = "daughter_evaporation", "daughters", PREFIX
    can_be_named, implied_by = False, (("daughters", "evaporation"),)
    per_batch = tuple(
        replace(each, name=PREFIX + each.name, dims=(*POINT, "batch", SLOT)) for each in (STATUS, *NUMBERS)
    )
    summary = counts_and_means(PREFIX, "final daughters")

    def compute(self, loops: Drawn, config: Keys, known: Arrays) -> Arrays:
        lives = daughters_lives(loops, config, ~known[self.checksum.name])
        return as_list_columns(
            self.per_batch, [(row, index, *_numbers_of(life)) for row, index, _, life in lives]
        )

    def tally(self, batches: Arrays) -> Sums:
        averaged = [replace(each, name=PREFIX + each.name) for each in AVERAGED]
        return _counts(PREFIX, batches["daughter_life_status"]) | sums_of_columns(batches, averaged)


class DaughterStages(_Lives):
    """Each daughter counts once, whatever its length."""

    name, prefix = "daughter_stages", PREFIX
    can_be_named, implied_by = False, (("daughters", "evaporation"),)
    per_batch = tuple(replace(each, name=PREFIX + each.name) for each in SUMS)
    summary = means_by_stage(PREFIX)

    def compute(self, loops: Drawn, config: Keys, known: Arrays) -> Arrays:
        wanted = ~known[self.checksum.name]
        sums = _blank_sums(wanted.shape)
        for row, index, _, life in daughters_lives(loops, config, wanted):
            _add(sums, (row, index), life)
        return dict(zip((each.name for each in self.per_batch), sums, strict=True))

    def tally(self, batches: Arrays) -> Sums:
        return _sums_by_stage(batches, PREFIX, ~np.isnan(batches["daughter_life_span"]) * 1.0)
