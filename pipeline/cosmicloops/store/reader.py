"""Reading a store block by block, and checking every value against its checksum.

A *block* is the run of batches of one harmonic that share a chunk file. A value is *blank* if it has the
placeholder, such as NaN, that stands for work that has not been done.
"""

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
    """One interpretation of a store's arrays, which says what harmonic, cutoff, batch and loop each entry is.

    A store that has been copied or edited may have two plausible interpretations (see repair/readings.py).

    `manifest` describes the store under this interpretation, and may cover less than the sweep originally
    wrote. `placement` gives the index of each harmonic, cutoff and so on in the stored arrays.

    `as_written` is true if the values are taken to be where the sweep put them. `as_labelled` is true if they
    are taken to be where the stored coordinates say. Both are true for an intact store.
    """

    manifest: Manifest
    placement: Placement
    as_written: bool
    as_labelled: bool


class Edited(CosmicLoopsError):
    """The error raised when stored values are readable, but differ from what the sweep wrote."""


class Block(NamedTuple):
    """The batches of one harmonic from `start` on, after they have been read and verified.

    In `arrays`, any value without a valid checksum is blank. `done` says which batches were found to have
    every required value. `marked` is the stored variable `done`, which may be out of date. `damage` has the
    names of any missing or damaged files.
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
        self.dropped: set[str] = set()  # the names of arrays on disk that the method `without` has hidden
        self.has_checksums = self.manifest.version > 1
        self._arrays = {
            variable: BatchArray(array_folder(path, variable.name), variable, self.schema, reading.placement)
            for variable in (DONE, *self.schema.per_batch)
        }

    def without(self, keys: Collection[str]) -> "StoreReader":
        """Return a reader of the store as it would be if it had never had the measures with these keys.

        The keys are as for `Config.without`.
        """
        config = self.manifest.config.without(keys)
        drops_function = any(self.manifest.config.record(key) for key in keys)
        if len(config.measures) == len(self.schema.measures) and not drops_function:
            return self
        manifest = replace(self.manifest, config=config, complete=False)
        reader = StoreReader(self.path, self.reading._replace(manifest=manifest))
        hidden = set(self.schema.variables) - set(reader.schema.variables)
        reader.dropped = {variable.name for variable in hidden}
        return reader

    def written_blocks(self, size: int | None = None) -> list[tuple[int, int]]:
        """Return the (harmonic, start) of each block that has a chunk file, or that should have one.

        `size` is the number of batches in a block, and defaults to the store's own block size.
        """
        # These two variables show which batches were written.
        names = (DONE.name, VERDICT_CHECKSUM if self.has_checksums else "verdict")
        indicators = [array for variable, array in self._arrays.items() if variable.name in names]
        spans = [span for array in indicators for span in array.written_spans()]
        spans += [(harmonic, 0, self._batches_expected(harmonic)) for harmonic in self.manifest.goals]
        size = size or self.schema.block_size
        blocks: set[tuple[int, int]] = set()
        for harmonic, start, stop in spans:
            block_start = start - start % size
            blocks.update((harmonic, first) for first in range(block_start, stop, size))
        return sorted(blocks)

    def blocks(self, size: int | None = None) -> Iterator[Block]:
        """Read each written block in turn. `size` is as for `written_blocks`."""
        return (self.read_block(harmonic, start, size) for harmonic, start in self.written_blocks(size))

    def read_block(
        self, harmonic: int, start: int, size: int | None = None, only: Variable | None = None
    ) -> Block:
        """Read and verify the block of `size` batches that begins at batch `start`.

        If `only` is given, it is a checksum variable. Only its measure is then read, and the block's `done`
        is left false for every batch.

        The writer saves the values, then the checksums, then `done`. Reading in the opposite order means that
        a write in progress never looks like damage.
        """
        stop = min(start + (size or self.schema.block_size), self.manifest.batches)
        arrays = {}
        damage = []
        groups = self.schema.groups(only)  # from each checksum variable to the variables that it covers
        value_variables = [each for group in groups.values() for each in group]
        for variable in (DONE, *reversed(groups), *value_variables):
            is_checksum = variable in self.schema.checked
            if self.has_checksums or not is_checksum:
                arrays[variable.name], unreadable = self._arrays[variable].read(harmonic, start, stop)
                damage += unreadable
        marked = arrays.pop(DONE.name)
        block = Block(
            harmonic, start, done=np.zeros_like(marked), marked=marked, arrays=arrays, damage=damage
        )
        is_expected = np.arange(start, stop) < self._batches_expected(harmonic)
        self._note_damage(block, DONE, is_expected & ~marked)
        for checksum, variables in groups.items():
            self._verify(block, checksum, variables)
        if only:
            return block
        distinct_damage = list(dict.fromkeys(block.damage))
        return block._replace(done=self.schema.held(block.arrays), damage=distinct_damage)

    def _batches_expected(self, harmonic: int) -> int:
        """Return how many batches of a harmonic must be present if the store is undamaged."""
        if self.manifest.complete and self.reading.as_written:
            return self.manifest.goals[harmonic].least
        return 0

    def _verify(self, block: Block, checksum: Variable, variables: tuple[Variable, ...]) -> None:
        """Verify one measure in a block, and blank its values in any batch that has no valid checksum.

        If a checksum fails because the values are missing, record that as damage. If it fails for any other
        reason, raise `Edited`. A store of format 1 has no checksums, so it is checked only for impossible
        values. In either case, the block is left with the checksum of each valid batch, and 0 for the others.
        """
        value_arrays = [block.arrays[variable.name] for variable in variables]
        actual = checksums(
            self.manifest.config, checksum.name, block.harmonic, block.start, variables, block.arrays
        )
        if self.has_checksums:
            claimed_done = block.arrays[checksum.name] != 0
            if checksum in self.schema.required:
                self._note_damage(block, checksum, block.marked & ~claimed_done)
            wrong = claimed_done & (block.arrays[checksum.name] != actual)
        else:
            claimed_done = np.broadcast_to(block.marked, actual.shape)
            impossible = [each.is_impossible(block.arrays[each.name]).any(axis=-1) for each in variables]
            wrong = claimed_done & np.any(impossible, axis=0)
        if wrong.any():
            edited = wrong.copy()
            for variable, values in zip(variables, value_arrays, strict=True):
                within_batch = tuple(range(wrong.ndim, values.ndim))
                lost = wrong & variable.is_blank(values).all(axis=within_batch)
                self._note_damage(block, variable, lost)
                edited &= ~lost
            if edited.any():
                raise self._edited_error(block, variables, edited)
        valid = claimed_done & ~wrong
        block.arrays[checksum.name] = np.where(valid, actual, 0)
        if not valid.all():
            for variable, values in zip(variables, value_arrays, strict=True):
                values[~valid] = variable.blank

    def _note_damage(self, block: Block, variable: Variable, flags: np.ndarray) -> None:
        """Add to `block.damage` the chunk files of the first and the last batch for which `flags` is true."""
        if flags.any():
            batches = block.start + np.nonzero(flags)[-1]  # The last axis of `flags` is that of the batches.
            ends = (batches.min(), batches.max())
            block.damage.extend(self._arrays[variable].file_of(block.harmonic, batch) for batch in ends)

    def _edited_error(self, block: Block, variables: tuple[Variable, ...], flags: np.ndarray) -> Edited:
        """Return an `Edited` error that names the first batch for which `flags` is true."""
        batch = block.start + np.nonzero(flags)[-1].min()
        file = self._arrays[variables[0]].file_of(block.harmonic, batch)
        is_chunk_file = "/" in file  # Otherwise `file` is the name of the whole variable.
        remedy = f", or delete its file {file} and run the sweep again." if is_chunk_file else "."
        return Edited(
            f"{self.path} was edited or relabelled: in batch {batch} of harmonic {block.harmonic}, "
            f"{' or '.join(variable.name for variable in variables)} is not what its sweep wrote. "
            f"Use the original store{remedy}"
        )
