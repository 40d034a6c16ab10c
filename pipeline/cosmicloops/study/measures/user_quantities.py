"""The numbers that a user's function gives for each loop, or for each stable one."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosmicloops.loops.verdict import Verdict
from cosmicloops.statistics.estimates import means_with_errors, moments, ratio_with_error
from cosmicloops.study.config_schema import Keys
from cosmicloops.study.drawn_loops_with_caches import Drawn
from cosmicloops.study.measures.base import Measure, Sums
from cosmicloops.study.measures.guided import weighted_sums
from cosmicloops.study.user_functions.calling import Caller, describe
from cosmicloops.study.user_functions.records import FunctionRecord
from cosmicloops.study.variables import POINT, Arrays, Variable

_LARGEST = 1e150  # so that squares can be summed
_RETURN_NUMBERS = "Return one real number, or a dict of them; NaN means that a loop has none."


class Quantities(Measure):
    """A loop with no value is NaN. Values on stable loops only have a cutoff, as stability does."""

    def __init__(self, record: FunctionRecord, *, is_weighted: bool = False) -> None:
        super().__init__(is_weighted=is_weighted)
        self.record, self.name, self.is_dormant = record, record.key, record.is_dormant
        self.stable_only = record.role == "measure_stable"
        dims = (*(POINT if self.stable_only else POINT[:1]), "batch", "loop")
        self.per_batch = tuple(
            Variable(name, dims, "f8", f"{name}, from {record.key}", None) for name in record.quantities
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
            call = Caller(config, self.record.name, loops.harmonic)
            for index in np.flatnonzero(wanted).tolist():
                number = loops.numbers[index]
                found = read_values(call, number, self.name, call(number, loops.loop(index)))
                if found.keys() != set(self.record.quantities):
                    expected = f"Return the same names for every loop: {', '.join(self.record.quantities)}."
                    raise call.returned(number, f"values for {', '.join(map(str, found))[:200]}", expected)
                values[:, index] = [found[name] for name in self.record.quantities]
        return {
            name: np.where(stable, row, np.nan) if self.stable_only else row
            for name, row in zip(self.record.quantities, values, strict=True)
        }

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


def read_values(call: Caller, number: int, name: str, result: Any) -> dict[Any, float]:
    """By quantity. A plain number takes the name of its function."""
    if hasattr(result, "_asdict"):
        result = result._asdict()
    values = dict(result) if isinstance(result, Mapping) else {name: result}
    if not values:
        raise call.returned(number, "an empty dict", _RETURN_NUMBERS)
    for key, value in values.items():
        plain: Any = value
        if getattr(value, "shape", None) == ():
            plain = math.nan if np.ma.is_masked(value) else value.item()
        under = f" under {key!r:.70}" if isinstance(result, Mapping) else ""
        if not isinstance(plain, numbers.Real):
            raise call.returned(number, describe(value) + under, _RETURN_NUMBERS)
        try:
            values[key] = float(plain)
        except OverflowError:
            values[key] = math.inf
        if abs(values[key]) > _LARGEST:
            raise call.returned(
                number, f"{values[key]:g}{under}, beyond the limit of {_LARGEST:g},", _RETURN_NUMBERS
            )
    return values
