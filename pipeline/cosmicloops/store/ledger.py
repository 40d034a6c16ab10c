"""The ledger, an in-memory record of which batches a sweep has done and which it still needs.

A *goal* (see manifest.py) is the number of batches that is requested for one harmonic. A *block* is the run
of batches of one harmonic that share a chunk file.
"""

import math
from collections.abc import Iterable

import numpy as np

from cosmicloops.store.manifest import Goal, Manifest
from cosmicloops.store.reader import Block
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import VERDICT_CHECKSUM

# If a harmonic must reach a given relative error, the error is tested each time the number of batches has
# grown by this factor. The tests come at fixed numbers of batches, so the final number depends only on the
# verdicts, and not on the order in which results arrive. The factor is part of the store format.
_GROWTH = 1.25


class HarmonicLedger:
    """The record of which batches of one harmonic are done.

    `target` is the number of batches that are known so far to be needed, and `missing` is how many of those
    are not done. A batch is *partly done* if it has some verdicts but lacks a cutoff or a measure. `begun` is
    one more than the number of the last partly done batch that was found, or 0 if there was none.
    """

    def __init__(self, goal: Goal, batches: int, config: Config) -> None:
        self.goal = goal
        self._config = config
        self.done = np.zeros(batches, bool)
        self.target = goal.least
        self.missing = goal.least
        self._test_at = goal.least  # the number of batches at which the relative error is tested
        self.begun = 0
        # Each batch's stable loops are counted only if there is a relative error to test.
        batches_to_count = batches if goal.relative_error else 0
        self._stable_counts = config.sampler.blank_counts(config, batches_to_count)

    def record(self, start: int, done: np.ndarray, stable: np.ndarray | None) -> None:
        """Record which batches are done, and raise the target if the relative error is still too large.

        `done` has a flag for each batch from `start` on. `stable` has the sampler's `stable_counts` for the
        same batches, and is needed only if the goal has a relative error.
        """
        span = slice(start, start + len(done))
        newly_done = done & ~self.done[span]
        below_target = slice(max(0, self.target - start))
        self.missing -= int(newly_done[below_target].sum())
        self.done[span] |= done
        if self.goal.relative_error and stable is not None and newly_done.any():
            self._stable_counts[span][newly_done] = stable[newly_done]
        while not self.missing and self._test_at < self.goal.most and not self.is_precise():
            self._test_at = min(self.goal.most, math.ceil(self._test_at * _GROWTH))
            self._raise_target(self._test_at)

    def note_begun(self, end: int) -> None:
        """Record that the batches before `end` may be partly done.

        Those batches must be finished even if the goal asks for fewer, so that every cutoff is tested on the
        same loops.
        """
        self.begun = max(self.begun, end)
        self._raise_target(end)

    def _raise_target(self, target: int) -> None:
        """Raise the target to this number of batches, unless it is higher already."""
        self.missing += int((~self.done[self.target : target]).sum())
        self.target = max(self.target, target)

    def is_precise(self) -> bool:
        """Say whether the first `_test_at` batches reach the relative error. A goal with none gives True."""
        if not self.goal.relative_error:
            return True
        counts = self._stable_counts[: self._test_at]
        return self._config.sampler.is_precise(self._config, counts, self.goal.relative_error)


class Ledger(dict[int, HarmonicLedger]):
    """A dict from each harmonic of a store to its ledger. `damage` lists the names of any damaged files."""

    def __init__(self, manifest: Manifest, blocks: Iterable[Block] = ()) -> None:
        config = manifest.config
        self._config = config
        super().__init__(
            {n: HarmonicLedger(goal, manifest.batches, config) for n, goal in sorted(manifest.goals.items())}
        )
        self.damage: list[str] = []
        for block in blocks:
            self.record(block)

    def record(self, block: Block) -> None:
        """Note which batches of a block are done or partly done, and any damage."""
        entry = self[block.harmonic]
        stable = self._config.sampler.stable_counts(block.arrays) if entry.goal.relative_error else None
        has_verdicts = block.arrays[VERDICT_CHECKSUM].any(axis=0)  # at any cutoff
        partly_done = np.flatnonzero(has_verdicts & ~block.done)
        if len(partly_done):
            entry.note_begun(end=block.start + int(partly_done[-1]) + 1)
        entry.record(block.start, block.done, stable)
        self.damage += block.damage

    def missing(self, harmonics: Iterable[int] | None = None) -> int:
        """Return how many batches these harmonics still need. By default all harmonics are counted."""
        return sum(self[harmonic].missing for harmonic in harmonics or self)

    def shortfall(self) -> str:
        """Return a warning about harmonics that used all their batches without reaching the relative error.

        Return "" if there are no such harmonics.
        """
        short = [
            str(harmonic) for harmonic, entry in self.items() if not entry.missing and not entry.is_precise()
        ]
        if not short:
            return ""
        return f"N = {', '.join(short)} reached max_batches before the relative error; raise it to go on."

    def target(self, harmonics: Iterable[int] | None = None) -> int:
        """Return how many batches these harmonics need in all. By default all harmonics are counted."""
        return sum(self[harmonic].target for harmonic in harmonics or self)
