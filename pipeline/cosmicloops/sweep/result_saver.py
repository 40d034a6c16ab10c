"""Saving the results that reach the driver, and widening the store if they need more room."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from cosmicloops.store.building import rebuild
from cosmicloops.store.lock import Claim
from cosmicloops.store.manifest import Manifest
from cosmicloops.store.opening import open_store
from cosmicloops.store.reader import Block, StoreReader
from cosmicloops.store.writer import Batches, StoreWriter

_BLOCKS_KEPT = 8
_SPARE_SLOTS = 1.5  # so that the store is seldom written afresh
_read_block = lru_cache(_BLOCKS_KEPT)(StoreReader.read_block)  # The points of a scan share this room.


class ResultSaver:
    """`read_block` may give a block as it was before some of its batches were saved."""

    def __init__(self, path: Path, claim: Claim, manifest: Manifest) -> None:
        self.path, self._claim = path, claim
        self._reader: StoreReader | None
        self._open(manifest)

    def read_block(self, harmonic: int, start: int) -> Block:
        self._reader = self._reader or open_store(self.path)
        return _read_block(self._reader, harmonic, start)

    def save(self, results: list[Batches]) -> None:
        """No one can say beforehand how many daughters a batch will have, so their lists grow as needed."""
        config = self._manifest.config
        if (needed := max((result.slots for result in results), default=0)) > config.slots:
            wider = replace(self._manifest, config=config.with_slots(int(_SPARE_SLOTS * needed)))
            rebuild(self.path, self._claim, open_store(self.path), wider)
            self._open(wider)
        self.writer.save(results)

    def _open(self, manifest: Manifest) -> None:
        self._manifest, self.schema = manifest, manifest.schema
        self.writer = StoreWriter(self.path, self._claim, manifest)
        self._reader = None
