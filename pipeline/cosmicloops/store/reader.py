"""Reading a store block by block, and checking every value against its checksum."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosmicloops.measures.variables import Arrays, Variable
from cosmicloops.store.format import checksums
from cosmicloops.store.manifest import Manifest
from cosmicloops.store.staging import array_folder
from cosmicloops.store.zarr_arrays import BatchArray, Placement
from cosmicloops.study.dataset_layout import DONE, VERDICT_CHECKSUM
from cosmicloops.support.errors import CosmicLoopsError


class Reading(NamedTuple):
    """One way of telling which harmonic, cutoff, batch and loop each place in a store's arrays holds.

    `manifest` describes what this reading finds, which may be less than what was written. `as_written` says
    that the values lie where the sweep put them, and `as_labelled` that they lie where the coordinates say.
    """

    manifest: Manifest
    placement: Placement
    as_written: bool
    as_labelled: bool


class Edited(CosmicLoopsError):
    """The error for stored values that can be read, but are not those that the sweep wrote."""


class Block(NamedTuple):
    """The batches of one harmonic from `start` on, as they were read and checked.

    In `arrays`, any value without a valid checksum is blank. `done` says which batches have every required
    value, and `marked` is the store's own record of that. `damage` names the files at fault.
    """

    harmonic: int
    start: int
    done: np.ndarray
    marked: np.ndarray
    arrays: Arrays
    damage: list[str]


class StoreReader:
    """A store that is open for reading, under one `Reading` of its arrays."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path = path
        self.reading = reading
        self.manifest = reading.manifest
        self.schema = reading.manifest.schema
        self.dropped: set[str] = set()  # the names of arrays that are on disk, and that `without` has hidden
        self.has_checksums = self.manifest.version > 1
        self._arrays = {
            variable: BatchArray(array_folder(path, variable.name), variable, self.schema, reading.placement)
            for variable in (DONE, *self.schema.per_batch)
        }

    def without(self, keys: Collection[str]) -> "StoreReader":
        """Return a reader of the store as it would be if it had never had the measures with these keys."""
        config = self.manifest.config.without(keys)
        drops_function = any(self.manifest.config.record(key) for key in keys)
        if len(config.measures) == len(self.schema.measures) and not drops_function:
            return self
        manifest = replace(self.manifest, config=config, complete=False)
        reader = StoreReader(self.path, self.reading._replace(manifest=manifest))
        reader.dropped = {each.name for each in {*self.schema.variables} - {*reader.schema.variables}}
        return reader

    def written_blocks(self, size: int | None = None) -> list[tuple[int, int]]:
        """Return the (harmonic, start) of each block that has a file, or should have one."""
        # These two variables show which batches were written.
        names = (DONE.name, VERDICT_CHECKSUM if self.has_checksums else "verdict")
        records = [array for variable, array in self._arrays.items() if variable.name in names]
        spans = [span for array in records for span in array.written_spans()]
        spans += [(harmonic, 0, self._batches_due(harmonic)) for harmonic in self.manifest.goals]
        size = size or self.schema.block_size
        blocks: set[tuple[int, int]] = set()
        for harmonic, start, stop in spans:
            blocks.update((harmonic, first) for first in range(start - start % size, stop, size))
        return sorted(blocks)

    def blocks(self, size: int | None = None) -> Iterator[Block]:
        """Read each written block in turn. `size` is in batches, and by default is the store's own."""
        return (self.read_block(*place, size) for place in self.written_blocks(size))

    def read_block(
        self, harmonic: int, start: int, size: int | None = None, only: Variable | None = None
    ) -> Block:
        """Read and check a block. With `only`, which is a checksum, read just that measure and not `done`.

        The writer puts down values, then checksums, then `done`. Reading in the opposite order means that a
        write in progress never looks like damage.
        """
        stop = min(start + (size or self.schema.block_size), self.manifest.batches)
        arrays = {}
        damage = []
        groups = self.schema.groups(only)
        value_variables = [each for group in groups.values() for each in group]
        for variable in (DONE, *reversed(groups), *value_variables):
            if self.has_checksums or variable not in self.schema.checked:
                arrays[variable.name], unreadable = self._arrays[variable].read(harmonic, start, stop)
                damage += unreadable
        marked = arrays.pop(DONE.name)
        block = Block(harmonic, start, np.zeros_like(marked), marked, arrays, damage)
        is_due = np.arange(start, stop) < self._batches_due(harmonic)
        self._note_damage(block, DONE, is_due & ~marked)
        for checksum, variables in groups.items():
            self._verify(block, checksum, variables)
        if only:
            return block
        return block._replace(done=self.schema.held(arrays), damage=list(dict.fromkeys(damage)))

    def _batches_due(self, harmonic: int) -> int:
        """Return how many batches of a harmonic must be there, if the store is not damaged."""
        if self.manifest.complete and self.reading.as_written:
            return self.manifest.goals[harmonic].least
        return 0

    def _verify(self, block: Block, checksum: Variable, variables: tuple[Variable, ...]) -> None:
        """Check one measure in a block, and blank the values of any batch that has no valid checksum.

        Values that are gone are noted as damage, and any other change raises `Edited`. A store without
        checksums is checked only for impossible values.
        """
        parts = [block.arrays[variable.name] for variable in variables]
        actual = checksums(
            self.manifest.config, checksum.name, block.harmonic, block.start, variables, block.arrays
        )
        if self.has_checksums:
            claimed = block.arrays[checksum.name] != 0
            if checksum in self.schema.required:
                self._note_damage(block, checksum, block.marked & ~claimed)
            wrong = claimed & (block.arrays[checksum.name] != actual)
        else:
            claimed = np.broadcast_to(block.marked, actual.shape)
            impossible = [each.is_impossible(block.arrays[each.name]).any(axis=-1) for each in variables]
            wrong = claimed & np.any(impossible, axis=0)
        if wrong.any():
            edited = wrong.copy()
            for variable, values in zip(variables, parts, strict=True):
                within_batch = tuple(range(wrong.ndim, values.ndim))
                gone = wrong & variable.is_blank(values).all(axis=within_batch)
                self._note_damage(block, variable, gone)
                edited &= ~gone
            if edited.any():
                raise self._edited_error(block, variables, edited)
        good = claimed & ~wrong
        block.arrays[checksum.name] = np.where(good, actual, 0)
        if not good.all():
            for variable, values in zip(variables, parts, strict=True):
                values[~good] = variable.blank

    def _note_damage(self, block: Block, variable: Variable, flags: np.ndarray) -> None:
        """Add to the block's damage the files of the first and the last of the flagged batches."""
        if flags.any():
            batches = block.start + np.nonzero(flags)[-1]
            ends = (batches.min(), batches.max())
            block.damage.extend(self._arrays[variable].file_of(block.harmonic, batch) for batch in ends)

    def _edited_error(self, block: Block, variables: tuple[Variable, ...], flags: np.ndarray) -> Edited:
        """Return the error that names the first of the flagged batches as edited."""
        batch = block.start + np.nonzero(flags)[-1].min()
        file = self._arrays[variables[0]].file_of(block.harmonic, batch)
        remedy = f", or delete its file {file} and run the sweep again." if "/" in file else "."
        return Edited(
            f"{self.path} was edited or relabelled: in batch {batch} of harmonic {block.harmonic}, "
            f"{' or '.join(variable.name for variable in variables)} is not what its sweep wrote. "
            f"Use the original store{remedy}"
        )
