"""The angular momentum and the principal axes of each loop, and of each final daughter."""

from dataclasses import replace

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.lorentz import is_slower_than_light
from cosmicloops.loops.shape import angular_momentum_and_axes
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.base import Measure, Sums
from cosmicloops.measures.daughters import PREFIX, list_columns, means_of_columns, sums_of_columns
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.variables import POINT, REST_FRAME, SLOT, Arrays, Variable, means_of
from cosmicloops.statistics.estimates import means_with_errors, moments


def _declared(name: str, description: str, units: str) -> Variable:
    return Variable(name, ("harmonic", "batch", "loop"), "f8", description, units, frame=REST_FRAME)


SIZES = (
    _declared("angular_momentum", "size of the angular momentum over the tension", "rad^2"),
    _declared("axis_long", "longest principal rms radius", "rad"),
    _declared("axis_middle", "middle principal rms radius", "rad"),
    _declared("axis_short", "shortest principal rms radius", "rad"),
)
_COMPONENTS = tuple(
    _declared(f"angular_momentum_{axis}", f"angular momentum over the tension, along {axis}", "rad^2")
    for axis in "xyz"
)


def _values(loop: AnyLoop) -> tuple[float, ...]:
    if not is_slower_than_light(loop.velocity):
        return (np.nan,) * len(Shape.per_batch)
    spin, axes = angular_momentum_and_axes(piece_of(loop))
    return float(np.linalg.norm(spin)), *axes, *spin


class Shape(Measure):
    """The radii are averaged over a period. A loop that moves at the speed of light has no values."""

    name, per_batch = "shape", (*SIZES, *_COMPONENTS)
    summary = (*means_of(SIZES, POINT[:1]), *means_of(SIZES, POINT, "_stable", " of the stable loops"))

    def compute(self, loops: Drawn, config: Keys, known: Arrays) -> Arrays:
        columns = np.transpose([_values(loops.loop(index)) for index in range(len(loops.numbers))])
        return {each.name: column for each, column in zip(self.per_batch, columns, strict=True)}

    def tally(self, batches: Arrays) -> Sums:
        has_value = ~np.isnan(batches["axis_long"])
        kinds = {"": has_value, "_stable": has_value & (batches["verdict"] == Verdict.STABLE.value)}
        return {
            each.name + kind: moments(batches[each.name], loops)
            for each in SIZES
            for kind, loops in kinds.items()
        }

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        return means_with_errors(sums, sums)


class DaughterShape(Measure):
    """More columns of the list of daughters."""

    name = "daughter_shape"
    can_be_named, implied_by = False, (("daughters", "shape"),)
    per_batch = tuple(
        replace(each, name=PREFIX + each.name, dims=(*POINT, "batch", SLOT)) for each in Shape.per_batch
    )
    summary = means_of(per_batch[: len(SIZES)], POINT, of=" of a final daughter")

    def compute(self, loops: Drawn, config: Keys, known: Arrays) -> Arrays:
        wanted = ~known[self.checksum.name]
        return list_columns(self.per_batch, lambda _, daughter: _values(daughter), loops, config, wanted)

    def tally(self, batches: Arrays) -> Sums:
        return sums_of_columns(batches, self.per_batch[: len(SIZES)])

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        return means_of_columns(sums)
