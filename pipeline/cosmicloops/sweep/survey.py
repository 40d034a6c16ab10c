"""What a config would have to do to a store, found without changing anything."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cosmicloops.store.ledger import Ledger
from cosmicloops.store.manifest import Manifest
from cosmicloops.store.opening import find_store
from cosmicloops.store.outline import damaged_outline, has_own_form, has_root_attributes
from cosmicloops.store.reader import StoreReader
from cosmicloops.store.rebuild import check_rebuildable
from cosmicloops.store.staging import undisturbed
from cosmicloops.study.config import PHYSICS, Config
from cosmicloops.support.errors import CosmicLoopsError
from cosmicloops.support.paths import PathLike, as_path
from cosmicloops.support.settings import Source


@dataclass(frozen=True)
class Survey:
    reader: StoreReader | None  # None if there is no store yet
    wanted: Manifest
    ledger: Ledger
    unmarked: list[tuple[int, int, np.ndarray]]  # blocks whose `done` is behind, and what it should be
    harmonics: tuple[int, ...]  # to work on: the config's, and any that lost batches

    @property
    def has_work(self) -> bool:
        return self.ledger.missing(self.harmonics) > 0

    @property
    def is_finished(self) -> bool:
        if self.reader is None or self.has_work or self.ledger.damage:
            return False
        current = self.reader.manifest
        same_fits = current.config.fit_range == self.wanted.config.fit_range
        return current.complete and same_fits and has_root_attributes(self.reader)

    @property
    def needs_rebuilding(self) -> bool:
        if self.reader is None or self.ledger.damage or not has_own_form(self.reader):
            return True
        return self.reader.schema.sizes != self.wanted.schema.sizes


def store_path(source: Source, store: PathLike | None) -> Path:
    """By default the store is named after the config, in the current directory."""
    default = "sweep" if isinstance(source, Mapping) else Path(source).stem
    if "://" in str(store):
        raise CosmicLoopsError(f"The store must be a directory on a file system, not {store}.")
    return as_path("store", store or f"{default}.zarr").absolute()


def survey(path: Path, config: Config) -> Survey:
    state = undisturbed([path], lambda: _survey(path, config))
    if not state.is_finished:
        check_rebuildable(path)
    return state


def _survey(path: Path, config: Config) -> Survey:
    reader = find_store(path, config)
    if reader is None:
        wanted = Manifest(config, {}, 0).asked_for(config)
        return Survey(None, wanted, Ledger(wanted), [], config.harmonics)
    if differences := reader.manifest.config.differences(config, ("seed", *PHYSICS)):
        raise CosmicLoopsError(
            f"{path} holds another sweep, whose {differences}. Match the config to it, or use a new store."
        )
    wanted = reader.manifest.asked_for(config)
    ledger, unmarked, harmonics = Ledger(wanted), [], set(config.harmonics)
    for block in reader.blocks():
        ledger.record(block)
        if block.damage:
            harmonics.add(block.harmonic)
        if (block.done != block.marked).any():
            unmarked.append((block.harmonic, block.start, block.done))
    ledger.damage += damaged_outline(reader)
    return Survey(reader, wanted, ledger, unmarked, tuple(sorted(harmonics)))
