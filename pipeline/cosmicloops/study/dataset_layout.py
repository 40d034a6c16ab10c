"""Every variable of a sweep's dataset, with its shape. The measures declare their own."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cosmicloops.measures.variables import SLOT, Arrays, Variable
from cosmicloops.study.config import Config
from cosmicloops.study.fitting import FIT_VARIABLES, fit_coordinates

HARMONIC = Variable("harmonic", ("harmonic",), "i8", "highest harmonic N")
CUTOFF = Variable("cutoff", ("cutoff",), "f8", "least separation that counts as a crossing", "rad")
BATCH = Variable("batch", ("batch",), "i8", "batch number")
LOOP = Variable("loop", ("loop",), "i8", "index of the loop in its batch")
DAUGHTER = Variable(SLOT, (SLOT,), "i8", "place of a final daughter in its batch's list")
SEED = Variable("seed", ("batch",), "i8", "seed of the store that the batch came from")
SOURCE_BATCH = Variable("source_batch", ("batch",), "i8", "batch number in that store")
SAMPLING = Variable("sampling", ("sampling",), "U6", "way in which the loops were sampled")
DONE = Variable("done", ("harmonic", "batch"), "b1", "whether the batch is finished and saved")
VERDICT_CHECKSUM = "verdict_checksum"
_HEADLINE = ("p_stable", "p_stable_error", "p_intersect")
_FIT_RESULTS = ("fit_value", "fit_error", "fit_chi2", "fit_dof", "fit_status")


class DatasetLayout:
    """`checked` gives, for each measure's checksum, the variables that it vouches for. A batch is done when
    it has the `required` checksums.
    """

    def __init__(self, config: Config, harmonics: Sequence[int], batches: int) -> None:
        self.config = config
        self.checked: dict[Variable, tuple[Variable, ...]] = {}
        self.summary: list[Variable] = []
        self._labels = {
            HARMONIC: np.array(harmonics, dtype=int),
            CUTOFF: np.array(config.cutoffs),
            LOOP: np.arange(config.batch_size),
            **fit_coordinates(config),
        }
        self.measures = config.measures
        for measure in self.measures:
            self.checked[measure.checksum] = measure.per_batch
            self.summary += measure.summary
            self._labels |= measure.bins
        self.lists = [each for group in self.checked.values() for each in group if each.is_list]
        if self.lists:
            self._labels[DAUGHTER] = np.arange(config.slots)
        self.required = [measure.checksum for measure in self.measures if not measure.is_dormant]
        self.summary += FIT_VARIABLES
        # In the order of writing: no checksum before its values.
        self.per_batch = [*(each for group in self.checked.values() for each in group), *self.checked]
        self.sizes = {variable.name: len(values) for variable, values in self._labels.items()}
        self.sizes["batch"] = batches

    def __reduce__(self) -> tuple[Any, ...]:
        """A lazy dataset takes its layout to other processes, and a quantity's summaries may hold lambdas."""
        return type(self), (self.config, self._labels[HARMONIC].tolist(), self.sizes["batch"])

    @property
    def coordinates(self) -> dict[Variable, np.ndarray]:
        return self._labels | {BATCH: np.arange(self.sizes["batch"])}

    @property
    def variables(self) -> list[Variable]:
        return [*self._labels, BATCH, DONE, *self.per_batch, *self.summary]

    @property
    def in_order_of_display(self) -> list[Variable]:
        """xarray prints only the first and the last six variables, so the bookkeeping goes in the middle."""
        named = {each.name: each for each in self.summary}
        means = [name for name in named if name.startswith("mean_") and f"{name}_error" in named]
        first = [
            named[name]
            for name in (*_HEADLINE, *means, "n_loops", "n_stable", "n_undecided")
            if name in named
        ]
        last = [named[name] for name in _FIT_RESULTS]
        values = [each for group in reversed(self.checked.values()) for each in group]
        rest = [each for each in self.summary if each not in first + last]
        return [*first, *rest, DONE, *self.checked, *last, *values]

    def shape(self, variable: Variable) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in variable.dims)

    def values_in(self, variable: Variable) -> int:
        """Return how many values a variable has for each member, or for each batch if it is a sum."""
        own = variable.dims[variable.dims.index("batch") + 1 :]
        return math.prod(self.sizes[dim] for dim in own if dim not in (LOOP.name, SLOT))

    def batches_shape(self, variable: Variable, count: int) -> tuple[int, ...]:
        """Of some batches of one harmonic."""
        return tuple(count if dim == "batch" else self.sizes[dim] for dim in variable.dims[1:])

    def blank_batches(self, variable: Variable, count: int) -> np.ndarray:
        return np.full(self.batches_shape(variable, count), variable.blank, variable.dtype)

    def held(self, batches: Arrays) -> np.ndarray:
        """Which of these batches have every value that is required."""
        return np.all([np.atleast_2d(batches[each.name] != 0).all(axis=0) for each in self.required], axis=0)

    def slots_used(self, batches: Arrays) -> int:
        filled = (~each.is_blank(batches[each.name]) for each in self.lists if each.name in batches)
        return max(
            (int(np.nonzero(flags.any(axis=(0, 1)))[0].max(initial=-1)) + 1 for flags in filled), default=0
        )

    def adopt(
        self, batches: Arrays, theirs: "DatasetLayout", count: int, only: Variable | None = None
    ) -> Arrays:
        """Return the first `count` batches of a store with another layout, as ours. What it lacks is blank.

        With `only`, which is a checksum, they have just that measure.
        """
        _, our_rows, their_rows = np.intersect1d(
            self.config.cutoffs, theirs.config.cutoffs, return_indices=True
        )
        adopted: Arrays = {}
        for checksum, variables in self.groups(only).items():
            adopted |= {each.name: self.blank_batches(each, count) for each in (*variables, checksum)}
            held = {each.name for each in theirs.checked.get(checksum, ())}
            if not held.issuperset(each.name for each in variables):
                continue
            shared = slice(min(count, batches[checksum.name].shape[-1]))
            for variable in (*variables, checksum):
                values = batches[variable.name]
                values = variable.with_slots(values, self.config.slots) if variable.is_list else values
                if "cutoff" in variable.dims:
                    adopted[variable.name][our_rows, shared] = values[their_rows, shared]
                else:
                    adopted[variable.name][shared] = values[shared]
        return adopted

    def groups(self, only: Variable | None) -> dict[Variable, tuple[Variable, ...]]:
        """Return `checked`, or just its entry for one checksum if it has that."""
        return {checksum: each for checksum, each in self.checked.items() if only in (None, checksum)}


def along_batch(variable: Variable, batches: slice | np.ndarray) -> tuple[slice | np.ndarray, ...]:
    """An index for these batches, in an array of one harmonic."""
    return (*(slice(None) for _ in variable.dims[1 : variable.dims.index("batch")]), batches)
