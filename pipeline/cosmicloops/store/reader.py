"""Reading a store block by block, taking nothing on trust."""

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
    """The manifest describes what this reading finds, which may be less than what was written."""

    manifest: Manifest
    placement: Placement
    as_written: bool
    as_labelled: bool


class Edited(CosmicLoopsError):
    """Values that can be read, and are not those that the sweep wrote."""


class Block(NamedTuple):
    """The batches from `start` on. What no checksum vouches for is blank, and `done` batches have no
    such gap. `marked` is the store's own record of that. `damage` names the files at fault.
    """

    harmonic: int
    start: int
    done: np.ndarray
    marked: np.ndarray
    arrays: Arrays
    damage: list[str]


class StoreReader:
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
        """The store as it would be if it had never had the measures with these keys."""
        config = self.manifest.config.without(keys)
        if len(config.measures) == len(self.schema.measures) and not any(
            map(self.manifest.config.record, keys)
        ):
            return self
        manifest = replace(self.manifest, config=config, complete=False)
        reader = StoreReader(self.path, self.reading._replace(manifest=manifest))
        reader.dropped = {each.name for each in {*self.schema.variables} - {*reader.schema.variables}}
        return reader

    def written_blocks(self, size: int | None = None) -> list[tuple[int, int]]:
        """The (harmonic, start) of each block that has a file, or should have."""
        records = [
            array
            for variable, array in self._arrays.items()
            if variable.name in (DONE.name, VERDICT_CHECKSUM if self.has_checksums else "verdict")
        ]
        spans = [span for array in records for span in array.written_spans()]
        spans += [(harmonic, 0, self._due(harmonic)) for harmonic in self.manifest.goals]
        size = size or self.schema.block_size
        return sorted(
            {(n, first) for n, start, stop in spans for first in range(start - start % size, stop, size)}
        )

    def blocks(self, size: int | None = None) -> Iterator[Block]:
        """`size` is in batches, and by default the store's own."""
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
        for variable in (DONE, *reversed(groups), *(each for group in groups.values() for each in group)):
            if self.has_checksums or variable not in self.schema.checked:
                arrays[variable.name], unreadable = self._arrays[variable].read(harmonic, start, stop)
                damage += unreadable
        marked = arrays.pop(DONE.name)
        block = Block(harmonic, start, np.zeros_like(marked), marked, arrays, damage)
        self._blame(block, DONE, ~marked & (np.arange(start, stop) < self._due(harmonic)))
        for checksum, variables in groups.items():
            self._verify(block, checksum, variables)
        if only:
            return block
        return block._replace(done=self.schema.held(arrays), damage=list(dict.fromkeys(damage)))

    def _due(self, harmonic: int) -> int:
        """How many batches must be there."""
        return (
            self.manifest.goals[harmonic].least if self.manifest.complete and self.reading.as_written else 0
        )

    def _verify(self, block: Block, checksum: Variable, variables: tuple[Variable, ...]) -> None:
        """Blank whatever is not vouched for. Values that are gone are damage; other changes are edits."""
        parts = [block.arrays[variable.name] for variable in variables]
        actual = checksums(
            self.manifest.config, checksum.name, block.harmonic, block.start, variables, block.arrays
        )
        if self.has_checksums:
            claimed = block.arrays[checksum.name] != 0
            self._blame(block, checksum, block.marked & ~claimed & (checksum in self.schema.required))
            wrong = claimed & (block.arrays[checksum.name] != actual)
        else:
            claimed = np.broadcast_to(block.marked, actual.shape)
            wrong = claimed & np.any(
                [each.is_impossible(block.arrays[each.name]).any(-1) for each in variables], 0
            )
        if wrong.any():
            edited = wrong.copy()
            for variable, values in zip(variables, parts, strict=True):
                gone = wrong & variable.is_blank(values).all(axis=tuple(range(wrong.ndim, values.ndim)))
                self._blame(block, variable, gone)
                edited &= ~gone
            if edited.any():
                raise self._edit(block, variables, edited)
        good = claimed & ~wrong
        block.arrays[checksum.name] = np.where(good, actual, 0)
        if not good.all():
            for variable, values in zip(variables, parts, strict=True):
                values[~good] = variable.blank

    def _blame(self, block: Block, variable: Variable, flags: np.ndarray) -> None:
        if flags.any():
            batches = block.start + np.nonzero(flags)[-1]
            ends = (batches.min(), batches.max())
            block.damage.extend(self._arrays[variable].file_of(block.harmonic, batch) for batch in ends)

    def _edit(self, block: Block, variables: tuple[Variable, ...], flags: np.ndarray) -> Edited:
        batch = block.start + np.nonzero(flags)[-1].min()
        file = self._arrays[variables[0]].file_of(block.harmonic, batch)
        return Edited(
            f"{self.path} was edited or relabelled: in batch {batch} of harmonic {block.harmonic}, "
            f"{' or '.join(variable.name for variable in variables)} is not what its sweep wrote. "
            "Use the original store"
            + (f", or delete its file {file} and run the sweep again." if "/" in file else ".")
        )
