"""Which batches a sweep has, and which it still needs."""

import math
from collections.abc import Iterable

import numpy as np

from cosmicloops.store.manifest import Goal, Manifest
from cosmicloops.store.reader import Block
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import VERDICT_CHECKSUM

# A harmonic with a relative error to reach is looked at each time it has grown by this factor. The
# ladder is fixed, so where it stops depends on the verdicts alone. It is part of the store format.
_GROWTH = 1.25


class HarmonicLedger:
    """`target` is the number of batches now known to be needed. Those below `begun` may be partly done."""

    def __init__(self, goal: Goal, batches: int, config: Config) -> None:
        self.goal = goal
        self._config = config
        self.done = np.zeros(batches, bool)
        self.target = self.missing = self._rung = goal.least
        self.begun = 0
        rows = batches if goal.relative_error else 0
        self._stable = config.sampler.blank_counts(config, rows)

    def record(self, start: int, done: np.ndarray, stable: np.ndarray | None) -> None:
        """Note the batches from `start` on for which `done` is true, and their `stable_counts`."""
        span = slice(start, start + len(done))
        fresh = done & ~self.done[span]
        self.missing -= int(fresh[: max(0, self.target - start)].sum())
        self.done[span] |= done
        if self.goal.relative_error and stable is not None and fresh.any():
            self._stable[span][fresh] = stable[fresh]
        while not self.missing and self._rung < self.goal.most and not self.is_precise():
            self._rung = min(self.goal.most, math.ceil(self._rung * _GROWTH))
            self._need(self._rung)

    def note_begun(self, end: int) -> None:
        """A batch that is begun is finished, even beyond the goal, so that all cutoffs share their loops."""
        self.begun = max(self.begun, end)
        self._need(end)

    def _need(self, target: int) -> None:
        self.missing += int((~self.done[self.target : target]).sum())
        self.target = max(self.target, target)

    def is_precise(self) -> bool:
        if not self.goal.relative_error:
            return True
        counts = self._stable[: self._rung]
        return self._config.sampler.is_precise(self._config, counts, self.goal.relative_error)


class Ledger(dict[int, HarmonicLedger]):
    """By harmonic."""

    def __init__(self, manifest: Manifest, blocks: Iterable[Block] = ()) -> None:
        self._config = config = manifest.config
        super().__init__(
            {n: HarmonicLedger(goal, manifest.batches, config) for n, goal in sorted(manifest.goals.items())}
        )
        self.damage: list[str] = []
        for block in blocks:
            self.record(block)

    def record(self, block: Block) -> None:
        entry = self[block.harmonic]
        stable = self._config.sampler.stable_counts(block.arrays) if entry.goal.relative_error else None
        if len(partial := np.flatnonzero(block.arrays[VERDICT_CHECKSUM].any(axis=0) & ~block.done)):
            entry.note_begun(block.start + int(partial[-1]) + 1)
        entry.record(block.start, block.done, stable)
        self.damage += block.damage

    def missing(self, harmonics: Iterable[int] | None = None) -> int:
        return sum(self[harmonic].missing for harmonic in harmonics or self)

    def shortfall(self) -> str:
        """A sentence about any harmonics that stopped short of their relative error."""
        short = [
            str(harmonic) for harmonic, entry in self.items() if not entry.missing and not entry.is_precise()
        ]
        return (
            f"N = {', '.join(short)} reached max_batches before the relative error; raise it to go on."
            if short
            else ""
        )

    def target(self, harmonics: Iterable[int] | None = None) -> int:
        return sum(self[harmonic].target for harmonic in harmonics or self)
