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
    """What follows from the manifest alone."""

    reader: StoreReader | None  # None if there is no store yet
    wanted: Manifest

    @property
    def changes_no_record(self) -> bool:
        """Whether the store says that it is complete, and the config changes at most its goals."""
        if self.reader is None:
            return False
        current = self.reader.manifest
        is_same = not current.config.differences(self.wanted.config, ("fit_range", *QUESTIONS))
        if is_same:  # leaving a measure out changes nothing while there is no work to leave it out of
            pairs = zip(current.config.functions, self.wanted.config.functions, strict=True)
            is_same = all(new.is_dormant or _says_no_more(new, old) for old, new in pairs)
        return current.complete and is_same and has_root_attributes(self.reader)

    @property
    def seems_finished(self) -> bool:
        return (
            self.reader is not None
            and self.changes_no_record
            and self.reader.manifest.goals == self.wanted.goals
        )


@dataclass(frozen=True)
class RemainingWork(Plan):
    """What follows from reading every block."""

    ledger: Ledger
    unmarked: list[tuple[int, int, np.ndarray]]  # blocks whose `done` is behind, and what it should be
    harmonics: tuple[int, ...]  # to work on: the config's, and any that lost batches or have only begun them
    stamp: object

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
        old, new = self.reader.schema, self.wanted.schema
        return (old.sizes, old.variables, old.required) != (new.sizes, new.variables, new.required)

    def is_current(self, path: Path) -> bool:
        """Another driver may since have added batches. They would only be computed again."""
        return self.stamp == _stamp(path)


def _says_no_more(new: FunctionRecord, old: FunctionRecord) -> bool:
    """A store from version 0.2 is not rewritten only to give it probes and a digest of the present kind."""
    is_same_code = new.versions == old.versions or not (old.versions or new.is_accepted)
    return is_same_code and (new.name, new.is_dormant) == (old.name, old.is_dormant)


def _stamp(path: Path) -> object:
    return whereabouts(path), read_manifest(path)


def store_path(source: Source, store: PathLike | None) -> Path:
    """By default the store is named after the config, in the current directory."""
    default = "sweep" if isinstance(source, Mapping) else Path(source).stem
    return as_path("store", store or f"{default}.zarr").absolute()


def refuse_other_loops(path: Path, held: Config, config: Config) -> None:
    if differences := held.differences(config, ("seed", *PHYSICS)):
        raise CosmicLoopsError(
            f"{path} holds another sweep, whose {differences}. Match the config to it, or use a new store."
        )


def remaining_work(path: Path, config: Config, *, keep_goals: bool = False) -> RemainingWork:
    state = undisturbed([path], lambda: _read_remaining_work(path, config, keep_goals))
    if not state.is_finished:
        check_rebuildable(path)
    return state


def plan(path: Path, config: Config, *, quickly: bool = False, keep_goals: bool = False) -> Plan:
    reader = find_store(path, config, quickly=quickly)
    if reader is None:
        return Plan(None, Manifest(config, {}, 0).asked_for(config))
    refuse_other_loops(path, reader.manifest.config, config)
    reader = reader.without(config.recompute)
    wanted = reader.manifest.asked_for(config, keep_goals=keep_goals)
    added = {each.name for each in wanted.schema.variables} - {each.name for each in reader.schema.variables}
    added |= {"p_stable_error"} if reader.manifest.version == 1 and not quickly else set()
    if taken := sorted(name for name in added - reader.dropped if os.path.lexists(path / name)):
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
    """No batch is done that lacks a new cutoff or measure."""
    schema = wanted.schema
    if reader.manifest.config.cutoffs == wanted.config.cutoffs and {*schema.required} <= {
        *reader.schema.checked
    }:
        return block._replace(done=schema.held(block.arrays))
    return block._replace(done=np.zeros_like(block.done))
