"""The numbers that users' measures and families give."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.base import Measure, Sums
from cosmicloops.measures.daughters import PREFIX, list_columns, means_of_columns, sums_of_columns
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.guided import weighted_sums
from cosmicloops.measures.variables import POINT, SLOT, Arrays, Variable, means_of
from cosmicloops.statistics.estimates import means_with_errors, moments, ratio_with_error
from cosmicloops.usercode.calling import Caller, read_values
from cosmicloops.usercode.records import FunctionRecord, Role, short_name

SQUARED_LENGTHS = "squared lengths"  # No variable can have a name with a space.


class UsersMeasure(Measure):
    def __init__(self, record: FunctionRecord, *, is_weighted: bool = False) -> None:
        super().__init__(is_weighted=is_weighted)
        self.record, self.name, self.is_dormant = record, record.key or "family", record.is_dormant

    def _in_order(self, call: Caller, number: int, found: Mapping[Any, float]) -> list[float]:
        if found.keys() != set(self.record.quantities):
            expected = f"Return the same names for every loop: {', '.join(self.record.quantities)}."
            raise call.returned(
                number, f"values for {', '.join(map(str, found))[:200] or 'no name'}", expected
            )
        return [found[name] for name in self.record.quantities]

    def _measured(self, call: Caller, number: int, loop: AnyLoop) -> list[float]:
        found = read_values(call, number, short_name(self.record.name), call(number, loop))
        return self._in_order(call, number, found)


class Quantities(UsersMeasure):
    """A loop with no value is NaN. Values on stable loops only have a cutoff, as stability does."""

    def __init__(self, record: FunctionRecord, *, is_weighted: bool = False) -> None:
        super().__init__(record, is_weighted=is_weighted)
        self.stable_only = record.role == "measure_stable"
        dims = (*(POINT if self.stable_only else POINT[:1]), "batch", "loop")
        self.per_batch = tuple(
            Variable(name, dims, "f8", f"{name}, from {self.name}", None) for name in record.quantities
        )
        self.summary = tuple(
            variable
            for name in record.quantities
            for ending, dims, loops in [
                ("", POINT[:1], "all loops"),
                ("_stable", POINT, "the stable loops, by weight" if is_weighted else "the stable loops"),
            ][self.stable_only :]
            for variable in (
                Variable(f"mean_{name}{ending}", dims, "f8", f"mean {name} of {loops}", None),
                Variable(
                    f"mean_{name}{ending}_error", dims, "f8", f"standard error of mean_{name}{ending}", None
                ),
                Variable(f"mean_{name}{ending}_count", dims, "i8", f"loops in mean_{name}{ending}"),
            )
        )

    def deduce(self, known: Arrays, gaps: np.ndarray) -> np.ndarray:
        if not self.stable_only:
            return gaps
        values, has_value = self._at_any_cutoff(known)
        known_stable = known["verdict"] == Verdict.STABLE.value
        for name, row in zip(self.record.quantities, values, strict=True):
            np.copyto(known[name], row, where=known_stable)
        return gaps & known_stable & ~has_value

    def compute(self, loops: Drawn, config: Keys, known: Arrays) -> Arrays:
        (values, has_value), stable = self._at_any_cutoff(known), known["verdict"] == Verdict.STABLE.value
        wanted = ~has_value & stable.any(axis=0) if self.stable_only else ~has_value
        with config.code.active():
            call = config.caller(self.record.name, loops.harmonic)
            for index in np.flatnonzero(wanted).tolist():
                values[:, index] = self._values_of(call, loops, index)
        return {
            name: np.where(stable, row, np.nan) if self.stable_only else row
            for name, row in zip(self.record.quantities, values, strict=True)
        }

    def _values_of(self, call: Caller, loops: Drawn, index: int) -> list[float]:
        return self._measured(call, loops.numbers[index], loops.loop(index))

    def _at_any_cutoff(self, known: Arrays) -> tuple[np.ndarray, np.ndarray]:
        values = np.array([np.fmax.reduce(np.atleast_2d(known[name])) for name in self.record.quantities])
        return values, ~np.isnan(values).all(axis=0)

    def tally(self, batches: Arrays) -> Sums:
        sums, stable = Sums(), batches["verdict"] == Verdict.STABLE.value
        for name in self.record.quantities:
            has_value = ~np.isnan(batches[name])
            sums[f"{name}_stable"] = moments(batches[name], has_value & stable)
            if self.is_weighted:
                sums[f"{name} weighted"] = weighted_sums(batches, batches[name])
            if not self.stable_only:
                sums[name] = moments(batches[name], has_value)
        return sums

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        plain = [name for name in sums if not name.endswith(" weighted")]
        summary = means_with_errors(sums, plain)
        for name in self.record.quantities if self.is_weighted else ():
            mean = f"mean_{name}_stable"
            summary[mean], summary[f"{mean}_error"] = ratio_with_error(sums[f"{name} weighted"])
        return summary | {f"mean_{name}_count": sums[name][..., 0].astype(np.int64) for name in plain}


class DrawnNumbers(Quantities):
    """Those that a family returns beside its loop."""

    def _values_of(self, call: Caller, loops: Drawn, index: int) -> list[float]:
        return self._in_order(call, loops.numbers[index], loops.drawn_numbers.get(loops.numbers[index], {}))


class DaughterQuantities(UsersMeasure):
    """More columns of the list of daughters."""

    def __init__(self, record: FunctionRecord, *, is_weighted: bool = False) -> None:
        super().__init__(record, is_weighted=is_weighted)
        self.per_batch = tuple(
            Variable(PREFIX + name, (*POINT, "batch", SLOT), "f8", f"{name} of a final daughter", None)
            for name in record.quantities
        )
        self.summary = means_of(self.per_batch, POINT)

    def compute(self, loops: Drawn, config: Keys, known: Arrays) -> Arrays:
        with config.code.active():
            call = config.caller(self.record.name, loops.harmonic)

            def describe(index: int, daughter: AnyLoop) -> tuple[float, ...]:
                return tuple(self._measured(call, loops.numbers[index], daughter))

            return list_columns(self.per_batch, describe, loops, config, ~known[self.checksum.name])

    def totals_by_loop(self, batches: Arrays, batch_size: int) -> Arrays:
        """Sum each column over the daughters of each loop, so that it can be checked like a loop's value.

        `SQUARED_LENGTHS` is summed too, to show whether the cascade is still the same one.
        """
        parents = batches["daughter_loop"]
        cutoff, batch, _ = filled = np.nonzero(parents >= 0)
        columns = {each.name: batches[each.name] for each in self.per_batch}
        columns[SQUARED_LENGTHS] = batches["daughter_length"] ** 2
        totals = {}
        for name, values in columns.items():
            totals[name] = np.zeros((*parents.shape[:2], batch_size))
            np.add.at(totals[name], (cutoff, batch, parents[filled]), np.nan_to_num(values[filled]))
        return totals

    def tally(self, batches: Arrays) -> Sums:
        return sums_of_columns(batches, self.per_batch)

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        return means_of_columns(sums)


USERS_MEASURES: dict[Role, type[UsersMeasure]] = {
    "family": DrawnNumbers,
    "measure": Quantities,
    "measure_stable": Quantities,
    "measure_daughters": DaughterQuantities,
}
