"""Which harmonic, cutoff, batch and loop each place in a store's arrays holds.

There are two readings. A copy that was selected from or reordered must be read as its coordinates say. A
store whose coordinates were damaged, or were overwritten when a variable was appended, must be read as it was
written.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cosmicloops.config.keys import MAX_BATCHES
from cosmicloops.store.manifest import Goal, Manifest
from cosmicloops.store.reader import Reading
from cosmicloops.store.staging import array_folder
from cosmicloops.store.zarr_arrays import Placement, read_metadata, read_whole
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import DONE
from cosmicloops.support.errors import CosmicLoopsError


def possible_readings(path: Path, manifest: Manifest) -> list[Reading]:
    """Return the one or two ways in which this store can be read, the likelier first."""
    schema = manifest.schema
    sizes = _sizes(path, manifest)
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
    readings = []
    if fits:
        readings.append(Reading(manifest, Placement(manifest.rows, {}), as_written=True, as_labelled=agree))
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
    """Return, for each dimension, the set of lengths that the per-batch arrays have along it."""
    sizes: dict[str, set[int]] = {}
    for variable in (DONE, *manifest.schema.per_batch):
        found = read_metadata(array_folder(path, variable.name))
        if found:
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
    """Return the labels, or raise a ValueError unless they are distinct numbers that fit the arrays."""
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
    """Return the reading that follows the stored coordinates. Raise a ValueError if they are impossible."""
    harmonics = labels.pop("harmonic")
    batches = labels.pop("batch")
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
    return Reading(found, Placement(found.rows, positions), as_written=False, as_labelled=True)
