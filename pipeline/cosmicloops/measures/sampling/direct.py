"""Direct sampling: each loop is drawn independently from its family, and counts once."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.config.settings import Origin
from cosmicloops.families.base import BuiltInFamily
from cosmicloops.loops.batch import LoopBatch
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.sampling.base import Sampling
from cosmicloops.measures.sampling.users_family import draw_users
from cosmicloops.measures.variables import Arrays
from cosmicloops.measures.verdicts import Verdicts, count_by_batch
from cosmicloops.statistics.laws import LAWS

_DENSE = 4  # Drawing a smooth loop alone costs about as much as drawing this many in a row.


class Direct(Sampling):
    name, identity, is_weighted = "direct", (), False
    measures, loops_tested, laws = (Verdicts,), "n_loops", LAWS

    def describe(self, config: Keys) -> str:
        return "exact method" if config.method == "exact" else f"grid method, K = {config.grid_points}"

    def draw(self, origin: Origin, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
        family = origin.family
        if isinstance(family, BuiltInFamily):
            yield _draw_built_in(family, origin.seed, harmonic, numbers)
        else:
            yield from draw_users(origin, harmonic, numbers)

    def loops_drawn_together(self, config: Keys) -> int:
        return 1

    def stable_counts(self, batches: Arrays) -> np.ndarray:
        """The smallest cutoff has the fewest stable loops, and so the largest relative error."""
        return count_by_batch(batches["verdict"][0], Verdict.STABLE).astype(np.int32)

    def blank_counts(self, config: Keys, batches: int) -> np.ndarray:
        return np.zeros(batches, np.int32)

    def is_precise(self, config: Keys, counts: np.ndarray, relative_error: float) -> bool:
        """The binomial relative error of k stable loops is √((1 − p)/k).

        One extra unstable loop is counted, or a first few that are all stable would look exact.
        """
        stable = int(counts.sum())
        return 1 - stable / (len(counts) * config.batch_size + 1) <= stable * relative_error**2

    def counts_to_fit(self, summary: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(summary["n_stable"]), np.asarray(summary["n_loops"] - summary["n_undecided"])


def _draw_built_in(family: BuiltInFamily, seed: int, harmonic: int, numbers: np.ndarray) -> Drawn:
    halves, first, span = family.halves(harmonic), int(numbers[0]), int(np.ptp(numbers)) + 1
    if span == len(numbers) or (span <= _DENSE * len(numbers) and not family.draws_polygons):
        loops = Drawn(harmonic, numbers, family.draw(seed, harmonic, first, span), halves)
        return loops if span == len(numbers) else replace(loops, batch=loops.some(numbers - first))
    singles: list[Any] = [family.draw(seed, harmonic, number, 1) for number in numbers.tolist()]
    if not isinstance(singles[0], LoopBatch):
        return Drawn(harmonic, numbers, [loop for (loop,) in singles], halves)
    series, drifts, steps = zip(*singles, strict=True)
    return Drawn(
        harmonic, numbers, LoopBatch(np.concatenate(series), np.concatenate(drifts), steps[0]), halves
    )
