"""Working out which harmonic, cutoff, batch and loop each entry of a store's arrays belongs to.

A *reading* is one answer to that question, and there are two candidates:

- *As labelled* trusts the stored coordinates. It is right for a copy that a user has subsetted or reordered.
- *As written* trusts the manifest, which records the order in which the sweep wrote the arrays. It is right
  for a store whose coordinates were damaged, or were overwritten when a variable was appended.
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
from cosmicloops.support.number_checks import REAL_DTYPE_KINDS


def possible_readings(path: Path, manifest: Manifest) -> list[Reading]:
    """Return the one or two ways in which this store can be read, the likelier first."""
    schema = manifest.schema
    sizes = _sizes(path, manifest)
    # The "written" labels are those that the manifest gives, and the "stored" ones are those now on disk.
    written_labels = {each.name: values for each, values in schema.coordinates.items() if each.name in sizes}
    stored_labels = {dim: read_whole(array_folder(path, dim)) for dim in written_labels}
    # A driver of format 1 enlarged the arrays in place before it updated the manifest. If it stopped in
    # between, the arrays are longer along these dimensions than the manifest says.
    growable_dims = ("harmonic", "batch") if manifest.version == 1 and not manifest.complete else ()
    shapes_match = all(
        size == len(written_labels[dim]) or (dim in growable_dims and size > len(written_labels[dim]))
        for dim, sizes_found in sizes.items()
        for size in sizes_found
    )
    labels_match = all(
        labels is not None
        and labels.ndim == 1
        and np.array_equal(labels[: len(written_labels[dim])], written_labels[dim])
        for dim, labels in stored_labels.items()
    )
    readings = []
    if shapes_match:
        placement = Placement(manifest.rows, positions={})
        readings.append(Reading(manifest, placement, as_written=True, as_labelled=labels_match))
    if shapes_match and labels_match:
        return readings
    try:
        labels = {dim: _checked_labels(dim, stored_labels[dim], sizes[dim]) for dim in written_labels}
        return [_reading_from_labels(manifest, labels, written_labels), *readings]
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
    # These four dimensions get an entry even if no array's metadata could be read.
    return {dim: set() for dim in ("harmonic", "cutoff", "batch", "loop")} | sizes


def _checked_labels(dim: str, labels: np.ndarray | None, sizes: set[int]) -> np.ndarray:
    """Return the labels if they are distinct numbers that fit the arrays, and otherwise raise a ValueError.

    `sizes` has the lengths of the arrays along `dim`.
    """
    if (
        labels is None
        or labels.dtype.kind not in REAL_DTYPE_KINDS
        or labels.ndim != 1
        or any(size != len(labels) for size in sizes)
    ):
        raise ValueError(f"its {dim} coordinate is missing or does not fit its arrays")
    if not len(labels):
        raise ValueError(f"it holds no {dim}")
    if len(np.unique(labels)) < len(labels):
        raise ValueError(f"its {dim} coordinate has repeats; to pool stores, give them all to load or report")
    return labels


def _reading_from_labels(
    manifest: Manifest, labels: dict[str, np.ndarray], written: dict[str, np.ndarray]
) -> Reading:
    """Return the reading that trusts the stored coordinates, or raise a ValueError if they are impossible.

    For each dimension, `labels` has the stored coordinate and `written` has the coordinate that the manifest
    gives.
    """
    harmonics = labels.pop("harmonic")
    batches = labels.pop("batch")
    is_batch_number = (batches >= 0) & (batches < MAX_BATCHES) & (batches == batches.round())
    if not is_batch_number.all():
        raise ValueError("its batch coordinate does not hold batch numbers")
    # A copy may select harmonics, batches and cutoffs. Along any other dimension it may only reorder.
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
    # As `Placement` explains, a dimension needs positions only if its labels are out of order.
    positions = {dim: np.argsort(values) for dim, values in labels.items() if (np.diff(values) < 0).any()}
    batch_count = max(int(batches.max()) + 1, *(goal.most for goal in goals.values()))
    if not np.array_equal(batches, np.arange(len(batches))):
        positions["batch"] = np.full(batch_count, -1)  # −1 marks a batch that the copy has left out.
        positions["batch"][batches.astype(int)] = np.arange(len(batches))
    relabelled = replace(manifest, config=config, goals=goals, batches=batch_count, summary={})
    return Reading(relabelled, Placement(relabelled.rows, positions), as_written=False, as_labelled=True)
