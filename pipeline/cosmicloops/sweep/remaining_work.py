"""What a config would have to do to a store, found without changing anything."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cosmicloops.store.building import check_rebuildable
from cosmicloops.store.ledger import Ledger
from cosmicloops.store.manifest import Manifest, read_manifest
from cosmicloops.store.opening import find_store
from cosmicloops.store.reader import Block, StoreReader
from cosmicloops.store.repair.metadata import damaged_metadata, has_own_form, has_root_attributes
from cosmicloops.store.staging import undisturbed, whereabouts
from cosmicloops.study.config import PHYSICS, QUESTIONS, Config
from cosmicloops.support.errors import CosmicLoopsError
from cosmicloops.support.paths import PathLike, as_path
from cosmicloops.support.settings import Source
from cosmicloops.usercode.records import FunctionRecord


@dataclass(frozen=True)
class Plan:
    """A store as it is, and the manifest that a config wants it to have. This needs no block to be read."""

    reader: StoreReader | None  # None if there is no store yet
    wanted: Manifest

    @property
    def changes_no_record(self) -> bool:
        """Whether the store says that it is complete, and the config changes at most its goals."""
        if self.reader is None:
            return False
        current = self.reader.manifest
        is_same = not current.config.differences(self.wanted.config, ("fit_range", *QUESTIONS))
        if is_same:
            # A measure that the config leaves out is no change, as long as there is no work to do.
            pairs = zip(current.config.functions, self.wanted.config.functions, strict=True)
            is_same = all(new.is_dormant or _adds_nothing(new, old) for old, new in pairs)
        return current.complete and is_same and has_root_attributes(self.reader)

    @property
    def seems_finished(self) -> bool:
        """Whether the manifest shows nothing to do. The blocks could still turn out to be damaged."""
        return (
            self.reader is not None
            and self.changes_no_record
            and self.reader.manifest.goals == self.wanted.goals
        )


@dataclass(frozen=True)
class RemainingWork(Plan):
    """A plan, together with what a reading of every block shows is still to be done."""

    ledger: Ledger
    # These are the blocks whose stored `done` is out of date, each as (harmonic, start, correct `done`).
    unmarked: list[tuple[int, int, np.ndarray]]
    # The harmonics to work on are the config's, and any others that have lost batches or only begun them.
    harmonics: tuple[int, ...]
    stamp: object  # what `_stamp` gave before the store was read

    @property
    def has_work(self) -> bool:
        return self.ledger.missing(self.harmonics) > 0

    @property
    def is_finished(self) -> bool:
        return self.changes_no_record and not self.has_work and not self.ledger.damage

    @property
    def needs_rebuilding(self) -> bool:
        if self.reader is None or self.ledger.damage or not has_own_form(self.reader):
            return True
        old = self.reader.schema
        new = self.wanted.schema
        return (old.sizes, old.variables, old.required) != (new.sizes, new.variables, new.required)

    def is_current(self, path: Path) -> bool:
        """Say whether the store still has the same arrays and the same manifest as when it was read.

        Another driver may since have added batches. That does no harm, as they would only be computed again.
        """
        return self.stamp == _stamp(path)


def _adds_nothing(new: FunctionRecord, old: FunctionRecord) -> bool:
    """Say whether the new record of a function adds nothing for which the store should be rewritten.

    A store from version 0.2 is not rewritten only to give it probes and a digest of the present kind.
    """
    is_same_code = new.versions == old.versions or not (old.versions or new.is_accepted)
    return is_same_code and (new.name, new.is_dormant) == (old.name, old.is_dormant)


def _stamp(path: Path) -> object:
    """Return a value that changes whenever a store's arrays are replaced or its manifest changes."""
    return whereabouts(path), read_manifest(path)


def store_path(source: Source, store: PathLike | None) -> Path:
    """Return the store's path. By default it is in the current directory, and named after the config."""
    default = "sweep" if isinstance(source, Mapping) else Path(source).stem
    return as_path("store", store or f"{default}.zarr").absolute()


def refuse_other_loops(path: Path, held: Config, config: Config) -> None:
    """Raise an error if the store's config, `held`, has another seed or other physics than this one."""
    differences = held.differences(config, ("seed", *PHYSICS))
    if differences:
        raise CosmicLoopsError(
            f"{path} holds another sweep, whose {differences}. Match the config to it, or use a new store."
        )


def remaining_work(path: Path, config: Config, *, keep_goals: bool = False) -> RemainingWork:
    """Read a store through, and return what this config has still to do there."""
    state = undisturbed([path], lambda: _read_remaining_work(path, config, keep_goals))
    if not state.is_finished:
        check_rebuildable(path)
    return state


def plan(path: Path, config: Config, *, quickly: bool = False, keep_goals: bool = False) -> Plan:
    """Open the store, if there is one, and work out the manifest that this config wants it to have."""
    reader = find_store(path, config, quickly=quickly)
    if reader is None:
        return Plan(None, Manifest(config, {}, 0).asked_for(config))
    refuse_other_loops(path, reader.manifest.config, config)
    reader = reader.without(config.recompute)
    wanted = reader.manifest.asked_for(config, keep_goals=keep_goals)
    added = {each.name for each in wanted.schema.variables} - {each.name for each in reader.schema.variables}
    if reader.manifest.version == 1 and not quickly:
        added.add("p_stable_error")  # Format 1 did not have this variable.
    taken = sorted(name for name in added - reader.dropped if os.path.lexists(path / name))
    if taken:
        raise CosmicLoopsError(
            f"{path} has a variable {taken[0]} of your own, which this run would overwrite. "
            "Rename one of them."
        )
    return Plan(reader, wanted)


def _read_remaining_work(path: Path, config: Config, keep_goals: bool) -> RemainingWork:
    stamp = _stamp(path)
    intent = plan(path, config, keep_goals=keep_goals)
    reader = intent.reader
    wanted = intent.wanted
    if reader is None:
        return RemainingWork(None, wanted, Ledger(wanted), [], config.harmonics, stamp)
    ledger = Ledger(wanted)
    unmarked = []
    harmonics = set(config.harmonics)
    for block in reader.blocks():
        ledger.record(_as_wanted(block, reader, wanted))
        if block.damage or ledger[block.harmonic].begun:
            harmonics.add(block.harmonic)
        if (block.done != block.marked).any():
            unmarked.append((block.harmonic, block.start, block.done))
    ledger.damage += damaged_metadata(reader)
    return RemainingWork(reader, wanted, ledger, unmarked, tuple(sorted(harmonics)), stamp)


def _as_wanted(block: Block, reader: StoreReader, wanted: Manifest) -> Block:
    """Return a block with `done` as the wanted manifest would have it.

    No batch is done if it lacks a new cutoff or a new measure.
    """
    schema = wanted.schema
    has_cutoffs = reader.manifest.config.cutoffs == wanted.config.cutoffs
    has_measures = {*schema.required} <= {*reader.schema.checked}
    if has_cutoffs and has_measures:
        return block._replace(done=schema.held(block.arrays))
    return block._replace(done=np.zeros_like(block.done))
