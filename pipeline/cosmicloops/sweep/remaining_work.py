"""Working out what a config still has to do to a store, without changing anything on disk.

A store's *manifest* records its config and each harmonic's *goal*, which is the number of batches requested.
A *block* is the run of batches of one harmonic that share a chunk file. The store's variable `done` has a
flag for each batch, and the *ledger* (store/ledger.py) is the record in memory of which batches are done.
"""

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
from cosmicloops.store.repair.metadata import damaged_metadata, has_native_form, has_root_attributes
from cosmicloops.store.staging import arrays_signature, retry_if_replaced
from cosmicloops.study.config import EXTENSIBLE_KEYS, PHYSICS, Config
from cosmicloops.support.errors import CosmicLoopsError
from cosmicloops.support.paths import PathLike, as_path
from cosmicloops.support.settings import Source
from cosmicloops.usercode.records import FunctionRecord


@dataclass(frozen=True)
class Plan:
    """A store in its present state, and the manifest that it must have in order to run a config.

    A plan is made from the store's metadata, and does not say which batches are done.
    """

    reader: StoreReader | None  # None if there is no store yet
    wanted: Manifest

    @property
    def is_complete_with_same_settings(self) -> bool:
        """Whether the store says that it is complete, and the config changes at most its goals."""
        if self.reader is None:
            return False
        current = self.reader.manifest
        # The seed and the physics need no comparing, as `plan` has refused any change to them.
        is_same = not current.config.differences(self.wanted.config, ("fit_range", *EXTENSIBLE_KEYS))
        if is_same:
            # A user's measure that the config omits becomes *dormant*: its stored values are kept, but no
            # more are computed. That alone is no reason to rewrite the store.
            pairs = zip(current.config.functions, self.wanted.config.functions, strict=True)
            is_same = all(new.is_dormant or _needs_no_update(new, old) for old, new in pairs)
        return current.complete and is_same and has_root_attributes(self.reader)

    @property
    def seems_finished(self) -> bool:
        """Whether the manifest shows nothing to do. The blocks could still turn out to be damaged."""
        return (
            self.reader is not None
            and self.is_complete_with_same_settings
            and self.reader.manifest.goals == self.wanted.goals
        )


@dataclass(frozen=True)
class RemainingWork(Plan):
    """A plan, together with the batches that are missing or damaged, as found by reading every block."""

    ledger: Ledger
    # These are the blocks whose stored `done` is out of date, each as (harmonic, start, correct `done`).
    unmarked: list[tuple[int, int, np.ndarray]]
    # The harmonics to work on are those of the config, and any others with damaged or partly done batches.
    harmonics: tuple[int, ...]
    stamp: object  # the value of `_stamp` before the store was read, which `is_current` compares

    @property
    def has_work(self) -> bool:
        return self.ledger.missing(self.harmonics) > 0

    @property
    def is_finished(self) -> bool:
        return self.is_complete_with_same_settings and not self.has_work and not self.ledger.damage

    @property
    def needs_rebuilding(self) -> bool:
        if self.reader is None or self.ledger.damage or not has_native_form(self.reader):
            return True
        old = self.reader.schema
        new = self.wanted.schema
        # A schema's `required` lists the checksums that a batch must have in order to be done.
        return (old.sizes, old.variables, old.required) != (new.sizes, new.variables, new.required)

    def is_current(self, path: Path) -> bool:
        """Say whether the store still has the same arrays and the same manifest as when it was read.

        This does not detect batches that another driver has added since. At worst, those are computed twice.
        """
        return self.stamp == _stamp(path)


def _needs_no_update(new: FunctionRecord, old: FunctionRecord) -> bool:
    """Say whether the store can keep its `old` record of a user's function, given the `new` record.

    A record from version 0.2 has no probes (values for a few test loops), and has an older kind of digest of
    the code. A store is not rewritten merely to bring those up to date, unless this run was given
    `accept_changed_code`.
    """
    is_from_version_0_2 = not old.versions
    is_same_code = new.versions == old.versions or (is_from_version_0_2 and not new.is_accepted)
    return is_same_code and (new.name, new.is_dormant) == (old.name, old.is_dormant)


def _stamp(path: Path) -> object:
    """Return a value that changes whenever a store's arrays are replaced or its manifest changes."""
    return arrays_signature(path), read_manifest(path)


def store_path(source: Source, store: PathLike | None) -> Path:
    """Return the store's path. By default it is in the current directory, and named after the config."""
    default = "sweep" if isinstance(source, Mapping) else Path(source).stem
    return as_path("store", store or f"{default}.zarr").absolute()


def require_same_loops(path: Path, stored: Config, config: Config) -> None:
    """Raise an error if `config` differs in its seed or its physics from the store's config, `stored`."""
    differences = stored.differences(config, ("seed", *PHYSICS))
    if differences:
        raise CosmicLoopsError(
            f"{path} holds another sweep, whose {differences}. Match the config to it, or use a new store."
        )


def remaining_work(path: Path, config: Config, *, keep_goals: bool = False) -> RemainingWork:
    """Read every block of a store, and return the work that this config still has to do there.

    With `keep_goals`, the harmonics that are already in the store keep their goals.
    """
    remaining = retry_if_replaced([path], lambda: _read_remaining_work(path, config, keep_goals))
    if not remaining.is_finished:
        check_rebuildable(path)
    return remaining


def plan(path: Path, config: Config, *, quickly: bool = False, keep_goals: bool = False) -> Plan:
    """Open the store, if there is one, and work out the manifest that it needs in order to run `config`.

    `quickly` is as for `find_store`, and `keep_goals` is as for `remaining_work`.
    """
    reader = find_store(path, config, quickly=quickly)
    if reader is None:
        empty = Manifest(config, goals={}, batches=0)
        return Plan(reader=None, wanted=empty.updated_for(config))
    require_same_loops(path, reader.manifest.config, config)
    reader = reader.without(config.recompute)
    wanted = reader.manifest.updated_for(config, keep_goals=keep_goals)
    added = {each.name for each in wanted.schema.variables} - {each.name for each in reader.schema.variables}
    if reader.manifest.version == 1 and not quickly:
        added.add("p_stable_error")  # Format 1 did not have this variable.
    # The dropped arrays belong to the measures that are to be recomputed, so they may be overwritten.
    clashes = sorted(name for name in added - reader.dropped if os.path.lexists(path / name))
    if clashes:
        raise CosmicLoopsError(
            f"{path} has a variable {clashes[0]} of your own, which this run would overwrite. "
            "Rename one of them."
        )
    return Plan(reader, wanted)


def _read_remaining_work(path: Path, config: Config, keep_goals: bool) -> RemainingWork:
    stamp = _stamp(path)
    store_plan = plan(path, config, keep_goals=keep_goals)
    reader = store_plan.reader
    wanted = store_plan.wanted
    if reader is None:
        return RemainingWork(
            reader=None,
            wanted=wanted,
            ledger=Ledger(wanted),
            unmarked=[],
            harmonics=config.harmonics,
            stamp=stamp,
        )
    ledger = Ledger(wanted)
    unmarked = []
    harmonics = set(config.harmonics)
    for block in reader.blocks():
        ledger.record(_with_done_for(block, reader, wanted))
        has_partly_done_batch = ledger[block.harmonic].begun > 0
        if block.damage or has_partly_done_batch:
            harmonics.add(block.harmonic)
        if (block.done != block.marked).any():  # `marked` is the store's own `done`.
            unmarked.append((block.harmonic, block.start, block.done))
    ledger.damage += damaged_metadata(reader)
    return RemainingWork(reader, wanted, ledger, unmarked, tuple(sorted(harmonics)), stamp)


def _with_done_for(block: Block, reader: StoreReader, wanted: Manifest) -> Block:
    """Return the block with `done` recomputed for the manifest `wanted`.

    If `wanted` adds a cutoff or a measure to the store, no batch counts as done.
    """
    schema = wanted.schema
    has_cutoffs = reader.manifest.config.cutoffs == wanted.config.cutoffs
    has_measures = {*schema.required} <= {*reader.schema.checked}
    if has_cutoffs and has_measures:
        return block._replace(done=schema.held(block.arrays))
    return block._replace(done=np.zeros_like(block.done))
