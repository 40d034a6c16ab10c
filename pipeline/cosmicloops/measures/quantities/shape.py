"""The quantity `shape`: a loop's angular momentum and its principal radii."""

from collections.abc import Sequence

import numpy as np

from cosmicloops.loops.interface import angular_momentum_and_axes, piece_of
from cosmicloops.loops.lorentz import is_slower_than_light
from cosmicloops.measures.populations import Population
from cosmicloops.measures.quantity import Quantity, Values
from cosmicloops.measures.subject import Subject
from cosmicloops.measures.summaries import Mean, Summary
from cosmicloops.measures.variables import REST_FRAME, column

# These columns do not depend on how the loop is turned, and only they have means in the summary.
SIZES = (
    column(
        "angular_momentum", "size of the angular momentum over the tension", units="rad^2", frame=REST_FRAME
    ),
    column("axis_long", "longest principal rms radius", units="rad", frame=REST_FRAME),
    column("axis_middle", "middle principal rms radius", units="rad", frame=REST_FRAME),
    column("axis_short", "shortest principal rms radius", units="rad", frame=REST_FRAME),
)
_COMPONENTS = tuple(
    column(
        f"angular_momentum_{axis}",
        f"angular momentum over the tension, along {axis}",
        units="rad^2",
        frame=REST_FRAME,
    )
    for axis in "xyz"
)


class Shape(Quantity):
    """Each loop's angular momentum, and its root-mean-square radii along its three principal axes.

    The radii are averaged over one period. All the values are in the loop's rest frame, so they are missing
    for a loop that moves at the speed of light.
    """

    name = "shape"
    columns = (*SIZES, *_COMPONENTS)

    def of(self, subject: Subject) -> Values:
        if not is_slower_than_light(subject.loop.velocity):
            return {}
        angular_momentum, radii = angular_momentum_and_axes(piece_of(subject.loop))
        values = (np.linalg.norm(angular_momentum), *radii, *angular_momentum)  # in the order of `columns`
        return {each.name: value for each, value in zip(self.columns, values, strict=True)}

    def summaries(self, population: Population) -> Sequence[Summary]:
        return [Mean(each) for each in SIZES]
