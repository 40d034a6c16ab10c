"""`DatasetLayout`, which lists every variable of a sweep's dataset and gives its shape.

The coordinates are declared here, and each measure declares its own variables. The final daughters of each
batch are stored as one list, whose positions are called *slots*.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cosmicloops.measures.variables import SLOT, Arrays, Variable
from cosmicloops.study.config import Config
from cosmicloops.study.fitting import FIT_VARIABLES, fit_coordinates

# Each `Variable` is given its name, dimensions, dtype and description, in that order.
HARMONIC = Variable("harmonic", ("harmonic",), "i8", "highest harmonic N")
CUTOFF = Variable("cutoff", ("cutoff",), "f8", "least separation that counts as a crossing", units="rad")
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
    """The variables of a sweep's dataset, and the sizes of their dimensions.

    `checked` maps the checksum variable of each measure to the variables that the checksum covers, and
    `per_batch` lists all those variables and checksums. `lists` holds the variables that have a value for
    each daughter, and `summary` holds those that are worked out from all the batches, such as `p_stable`.

    A batch is done when it has all the `required` checksums. Those leave out any *dormant* measure, which is
    a user's measure that a store has but the latest config omits.

    Code that needs only the variables, and not the numbers of harmonics and batches, uses
    `DatasetLayout(config, harmonics=[], batches=0)`.
    """

    def __init__(self, config: Config, harmonics: Sequence[int], batches: int) -> None:
        self.config = config
        self.checked: dict[Variable, tuple[Variable, ...]] = {}
        self.summary: list[Variable] = []
        self._labels = {  # the values of every coordinate except `batch`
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
        value_variables = [each for group in self.checked.values() for each in group]
        self.lists = [each for each in value_variables if each.is_list]
        if self.lists:
            self._labels[DAUGHTER] = np.arange(config.slots)
        self.required = [measure.checksum for measure in self.measures if not measure.is_dormant]
        self.summary += FIT_VARIABLES
        # The variables are written in this order, so that a checksum is never written before the values that
        # it covers.
        self.per_batch = [*value_variables, *self.checked]
        self.sizes = {variable.name: len(values) for variable, values in self._labels.items()}
        self.sizes["batch"] = batches

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the arguments of `__init__`.

        A lazily loaded dataset sends its layout to other processes. The measures cannot be pickled, because a
        quantity's summaries may hold lambdas.
        """
        return type(self), (self.config, self._labels[HARMONIC].tolist(), self.sizes["batch"])

    @property
    def coordinates(self) -> dict[Variable, np.ndarray]:
        return self._labels | {BATCH: np.arange(self.sizes["batch"])}

    @property
    def variables(self) -> list[Variable]:
        return [*self._labels, BATCH, DONE, *self.per_batch, *self.summary]

    @property
    def in_order_of_display(self) -> list[Variable]:
        """The data variables, in the order in which a dataset lists them.

        xarray prints only the first six and the last six variables, so the least interesting ones, such as
        the checksums, go in the middle.
        """
        by_name = {each.name: each for each in self.summary}
        means = [name for name in by_name if name.startswith("mean_") and f"{name}_error" in by_name]
        first_names = (*_HEADLINE, *means, "n_loops", "n_stable", "n_undecided")
        first = [by_name[name] for name in first_names if name in by_name]
        fits = [by_name[name] for name in _FIT_RESULTS]
        # The measures are reversed so that the verdicts, which are the first measure, come at the very end.
        values = [each for group in reversed(self.checked.values()) for each in group]
        rest = [each for each in self.summary if each not in first + fits]
        return [*first, *rest, DONE, *self.checked, *fits, *values]

    def shape(self, variable: Variable) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in variable.dims)

    def values_in(self, variable: Variable) -> int:
        """Return how many values a variable has per loop or daughter, or per batch if it is a sum."""
        dims_after_batch = variable.dims[variable.dims.index("batch") + 1 :]
        return math.prod(self.sizes[dim] for dim in dims_after_batch if dim not in (LOOP.name, SLOT))

    def batches_shape(self, variable: Variable, count: int) -> tuple[int, ...]:
        """Return the shape of a variable's values for `count` batches of one harmonic."""
        return tuple(count if dim == "batch" else self.sizes[dim] for dim in variable.dims[1:])

    def blank_batches(self, variable: Variable, count: int) -> np.ndarray:
        """Return an array for `count` batches of one harmonic, filled with the variable's `blank` value."""
        return np.full(self.batches_shape(variable, count), variable.blank, variable.dtype)

    def held(self, batches: Arrays) -> np.ndarray:
        """Return a mask of the batches that are done, having every required checksum at every cutoff."""
        # A checksum has the axes (cutoff, batch), or only (batch,) if its measure is the same at all cutoffs.
        by_measure = [np.atleast_2d(batches[each.name] != 0).all(axis=0) for each in self.required]
        return np.all(by_measure, axis=0)

    def slots_used(self, batches: Arrays) -> int:
        """Return the number of slots that the longest list of daughters in these batches needs."""
        used = 0
        for each in self.lists:
            if each.name in batches:
                is_filled = ~each.is_blank(batches[each.name])
                filled_slots = np.nonzero(is_filled.any(axis=(0, 1)))[0]  # at any cutoff, in any batch
                used = max(used, int(filled_slots.max(initial=-1)) + 1)
        return used

    def adopt(
        self, batches: Arrays, source: "DatasetLayout", count: int, only: Variable | None = None
    ) -> Arrays:
        """Convert the first `count` of these batches from the layout `source` to this layout.

        Any measure, cutoff or batch that the source lacks is left blank. If `only` is given, it is the
        checksum variable of a measure, and only that measure's variables are returned.
        """
        # Find the row of each shared cutoff in the two layouts.
        _, our_rows, source_rows = np.intersect1d(
            self.config.cutoffs, source.config.cutoffs, return_indices=True
        )
        adopted: Arrays = {}
        for checksum, variables in self.groups(only).items():
            adopted |= {each.name: self.blank_batches(each, count) for each in (*variables, checksum)}
            source_names = {each.name for each in source.checked.get(checksum, ())}
            if not source_names.issuperset(each.name for each in variables):
                continue
            common_batches = slice(min(count, batches[checksum.name].shape[-1]))
            for variable in (*variables, checksum):
                values = batches[variable.name]
                if variable.is_list:
                    values = variable.with_slots(values, self.config.slots)
                if "cutoff" in variable.dims:
                    adopted[variable.name][our_rows, common_batches] = values[source_rows, common_batches]
                else:
                    adopted[variable.name][common_batches] = values[common_batches]
        return adopted

    def groups(self, only: Variable | None) -> dict[Variable, tuple[Variable, ...]]:
        """Return all of `checked` if `only` is None, and otherwise any entry for the checksum `only`."""
        return {checksum: covered for checksum, covered in self.checked.items() if only in (None, checksum)}


def along_batch(variable: Variable, batches: slice | np.ndarray) -> tuple[slice | np.ndarray, ...]:
    """Return the index that picks these batches from a variable's array for one harmonic."""
    dims_before_batch = variable.dims[1 : variable.dims.index("batch")]  # `dims[0]` is "harmonic".
    return (*(slice(None) for _ in dims_before_batch), batches)
