"""Reading a store block by block, taking nothing on trust.

There are two readings of which harmonic, cutoff, batch and loop each place in the arrays holds. A copy that
was selected from or reordered is as its coordinates say. A store whose coordinates were damaged, or
overwritten by an appended variable's, is as it was written.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosmicloops.config.keys import MAX_BATCHES
from cosmicloops.measures.variables import Arrays, Variable
from cosmicloops.store.format import checksums
from cosmicloops.store.manifest import Goal, Manifest
from cosmicloops.store.staging import array_folder
from cosmicloops.store.zarr_arrays import BatchArray, Placement, read_metadata, read_whole
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DONE, VERDICT_CHECKSUM
from cosmicloops.support.errors import CosmicLoopsError


class Reading(NamedTuple):
    """The manifest describes what this reading finds, which may be less than what was written."""

    manifest: Manifest
    placement: Placement
    as_written: bool
    as_labelled: bool


def possible_readings(path: Path, manifest: Manifest) -> list[Reading]:
    """One or two, the likelier first."""
    schema, sizes = manifest.schema, _sizes(path, manifest)
    written = {each.name: values for each, values in schema.coordinates.items() if each.name in sizes}
    found = {dim: read_whole(array_folder(path, dim)) for dim in written}
    # Format 1 grew its arrays in place before it wrote the manifest, and may have stopped in between.
    growing = ("harmonic", "batch") if manifest.version == 1 and not manifest.complete else ()
    fits = all(
        size == len(written[dim]) or (dim in growing and size > len(written[dim]))
        for dim, each in sizes.items()
        for size in each
    )
    agree = all(
        labels is not None and labels.ndim == 1 and np.array_equal(labels[: len(written[dim])], written[dim])
        for dim, labels in found.items()
    )
    readings = [Reading(manifest, Placement(manifest.rows, {}), True, agree)] if fits else []
    if fits and agree:
        return readings
    try:
        labels = {dim: _checked_labels(dim, found[dim], sizes[dim]) for dim in written}
        return [_as_labelled(manifest, labels, written), *readings]
    except ValueError as cause:
        if readings:
            return readings
        raise CosmicLoopsError(f"{path} cannot be read, as {cause}. Use the original store.") from None


def _sizes(path: Path, manifest: Manifest) -> dict[str, set[int]]:
    """The lengths that the arrays of results have along each dimension."""
    sizes: dict[str, set[int]] = {}
    for variable in (DONE, *manifest.schema.per_batch):
        if found := read_metadata(array_folder(path, variable.name)):
            dims = found.dims or variable.dims
            if sorted(dims) != sorted(variable.dims) or len(found.shape) != len(dims):
                raise CosmicLoopsError(
                    f"{path} cannot be read, as its {variable.name} has the dimensions "
                    f"({', '.join(found.dims)}) and not ({', '.join(variable.dims)}). Copy the original "
                    "again with its dimensions kept: select with lists, and rename nothing."
                )
            for dim, size in zip(dims, found.shape, strict=True):
                sizes.setdefault(dim, set()).add(size)
    return {dim: set() for dim in ("harmonic", "cutoff", "batch", "loop")} | sizes


def _checked_labels(dim: str, labels: np.ndarray | None, sizes: set[int]) -> np.ndarray:
    if labels is None or labels.dtype.kind not in "iuf" or labels.ndim != 1 or sizes - {len(labels)}:
        raise ValueError(f"its {dim} coordinate is missing or does not fit its arrays")
    if not len(labels):
        raise ValueError(f"it holds no {dim}")
    if len(np.unique(labels)) < len(labels):
        raise ValueError(f"its {dim} coordinate has repeats; to pool stores, give them all to load or report")
    return labels


def _as_labelled(
    manifest: Manifest, labels: dict[str, np.ndarray], written: dict[str, np.ndarray]
) -> Reading:
    harmonics, batches = labels.pop("harmonic"), labels.pop("batch")
    if not ((batches >= 0) & (batches < MAX_BATCHES) & (batches == batches.round())).all():
        raise ValueError("its batch coordinate does not hold batch numbers")
    for dim, values in labels.items():
        if dim != "cutoff" and not np.array_equal(np.sort(values), written[dim]):
            raise ValueError(f"its {dim} coordinate has lost or gained labels, and a batch counts only whole")
    try:
        changes = {"harmonics": harmonics.tolist(), "cutoffs": labels["cutoff"].tolist()}
        config = Config.from_attrs(manifest.config.attrs, **changes)
        config = config.model_copy(update={"code": manifest.config.code})
    except ValueError:
        raise ValueError(
            "its harmonic or cutoff coordinate holds values that this sweep cannot have"
        ) from None
    goals = {int(n): manifest.goals.get(int(n), Goal.of(config)) for n in harmonics}
    positions = {dim: np.argsort(values) for dim, values in labels.items() if (np.diff(values) < 0).any()}
    most = max(int(batches.max()) + 1, *(goal.most for goal in goals.values()))
    if not np.array_equal(batches, np.arange(len(batches))):
        positions["batch"] = np.full(most, -1)
        positions["batch"][batches.astype(int)] = np.arange(len(batches))
    found = replace(manifest, config=config, goals=goals, batches=most, summary={})
    return Reading(found, Placement(found.rows, positions), False, True)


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
        self.path, self.reading = path, reading
        self.manifest, self.schema = reading.manifest, reading.manifest.schema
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
        arrays, damage = {}, []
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
