"""Rebuilding a store: writing all its arrays again, and copying in every batch that the old arrays held.

A rebuild is how a store is created, extended, repaired or upgraded to the current format. If the user has
saved a copy of a store with other chunks or another encoding, a rebuild converts the copy, so that the sweep
can be continued there. The harmonics and cutoffs come out in ascending order, as `load` gives them. Any
variables that the user has added are reindexed, so that they still match the store's coordinates.

A *manifest* (manifest.py) is a store's record of its config, its goals and its size. A *schema* (format.py)
lists the store's arrays and their chunks.
"""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from cosmicloops.store import staging
from cosmicloops.store.format import Schema, chunk_name, encode
from cosmicloops.store.lock import Claim
from cosmicloops.store.manifest import Manifest
from cosmicloops.store.reader import StoreReader
from cosmicloops.store.writer import finish_replacement, write_attrs, write_whole
from cosmicloops.store.zarr_arrays import native_zarray, read_attrs, read_metadata, read_whole
from cosmicloops.study.dataset_layout import DONE
from cosmicloops.study.reduction import Reduction
from cosmicloops.support.errors import CosmicLoopsError, explaining_write_errors
from cosmicloops.support.files import NUMERIC_DTYPE_KINDS, replace_file

# These attributes are added by xarray, to record how it encoded a copy. A rebuild keeps the attributes that
# the user has added to a variable, but drops these.
_XARRAY_ENCODING_ATTRS = ("_FillValue", "missing_value", "scale_factor", "add_offset", "dtype", "_Unsigned")

_INTEGER_KINDS = "biu"  # the values of numpy's `dtype.kind` for booleans and for integers


def check_rebuildable(path: Path) -> None:
    if (path / "zarr.json").exists():
        raise CosmicLoopsError(
            f"{path} is in Zarr format 3, so it can be read but not continued. "
            "Copy it with drop_encoding().to_zarr(..., zarr_format=2), and run on the copy."
        )


def rebuild(path: Path, claim: Claim, old: StoreReader | None, wanted: Manifest) -> None:
    """Rewrite the store at `path` in the form that the manifest `wanted` describes, keeping its batches.

    The reader `old` is open on the existing store, or is None if there is no store yet. The `claim` is this
    driver's lock on the store. The new arrays are written in a separate folder (see staging.py), and no old
    array is replaced until all of them are ready.
    """
    with explaining_write_errors(path):
        try:
            folder = staging.begin(path)
            if old:
                # These arrays belong to a measure that has no values, or that is to be computed again.
                unwanted = (_variable_names(old.schema) | old.dropped) - _variable_names(wanted.schema)
                for name in unwanted:
                    shutil.rmtree(path / name, ignore_errors=True)
            _declare_arrays(path, folder, wanted)
            if old:
                _copy_batches(old, folder, wanted)
                _reindex_user_variables(old, folder, wanted.schema)
            claim.confirm()
        except OSError:
            staging.discard(path)  # The new arrays may be what filled the disk.
            raise
        staging.declare_ready(path)
        finish_replacement(path)


def _variable_names(schema: Schema) -> set[str]:
    return {variable.name for variable in schema.variables}


def _declare_arrays(path: Path, folder: Path, manifest: Manifest) -> None:
    """Write the metadata of every array into `folder`, and the values of the coordinates."""
    schema = manifest.schema
    for variable in schema.variables:
        array = folder / variable.name
        array.mkdir()
        zarray = native_zarray(schema, variable)
        (array / ".zarray").write_text(json.dumps(zarray, indent=2), encoding="utf-8")
        kept_attrs = {
            key: value
            for key, value in read_attrs(path / variable.name).items()
            if key not in _XARRAY_ENCODING_ATTRS
        }
        write_attrs(array, kept_attrs, manifest, variable)
    for variable, labels in schema.coordinates.items():
        write_whole(folder, schema, variable, labels)


def _copy_batches(old: StoreReader, folder: Path, wanted: Manifest) -> None:
    """Copy every batch of the old store into `folder`, and write the summary variables for those batches."""
    schema = wanted.schema
    reduction = Reduction(wanted.config)
    for block in old.blocks(schema.block_size):
        has_values = any(block.arrays[checksum.name].any() for checksum in old.schema.checked)
        if not has_values:
            continue
        _, batches_per_chunk = schema.chunks(DONE)  # The axes are the harmonic and the batch.
        arrays = schema.adopt_block(
            block.arrays,
            source=old.schema,
            harmonic=block.harmonic,
            start=block.start,
            count=batches_per_chunk,
        )
        arrays[DONE.name] = schema.held(arrays)
        reduction.add(block.harmonic, arrays)
        for variable in (*schema.per_batch, DONE):
            name = chunk_name(
                variable, row=wanted.rows[block.harmonic], block=block.start // schema.block_size
            )
            replace_file(folder / name, encode(arrays[variable.name]), durable=True)
    summary = reduction.summary()
    for variable in schema.summary:
        write_whole(folder, schema, variable, summary[variable.name])


def _reindex_user_variables(old: StoreReader, folder: Path, schema: Schema) -> None:
    """Write into `folder` a reindexed copy of each user-added variable whose coordinates will change."""
    sweep_names = _variable_names(schema)
    new_labels = {variable.name: labels for variable, labels in schema.coordinates.items()}
    for source in sorted(old.path.iterdir()):
        if source.name in sweep_names:
            continue
        metadata = read_metadata(source)
        if not metadata:  # This is not an array, or its metadata are damaged.
            continue
        sizes = dict(zip(metadata.dims, metadata.shape, strict=False))
        old_labels = {
            dim: _old_labels(old, dim, size, new_labels[dim])
            for dim, size in sizes.items()
            if dim in new_labels
        }
        outdated_labels = {
            dim: labels
            for dim, labels in old_labels.items()
            if labels is not None and not np.array_equal(labels, new_labels[dim])
        }
        if outdated_labels:
            _reindex(
                source,
                target=folder / source.name,
                dims=metadata.dims,
                old_labels=outdated_labels,
                new_labels={dim: new_labels[dim] for dim in outdated_labels},
            )


def _old_labels(old: StoreReader, dim: str, size: int, new_labels: np.ndarray) -> np.ndarray | None:
    """Return the labels that a user's variable has along `dim`, or None if they cannot be determined.

    There are two candidates. The coordinate on disk is tried first, because the user may have overwritten it
    when adding the variable. The labels in the old manifest are tried second. A candidate is accepted if it
    has `size` distinct labels, all of which are among `new_labels`.
    """
    matches = (labels for variable, labels in old.schema.coordinates.items() if variable.name == dim)
    from_manifest = next(matches, None)
    for labels in (read_whole(old.path / dim), from_manifest):
        if labels is not None and labels.shape == (size,):
            distinct = set(labels.tolist())
            if len(distinct) == size and distinct <= set(new_labels.tolist()):
                return labels
    return None


def _reindex(
    source: Path,
    target: Path,
    dims: tuple[str, ...],
    old_labels: dict[str, np.ndarray],
    new_labels: dict[str, np.ndarray],
) -> None:
    """Copy the array at `source` to `target`, reindexing it from `old_labels` to `new_labels`.

    The entries for added labels get the array's fill value, or NaN if it has none. An integer array with no
    fill value therefore becomes a float array, as it would in xarray. An array that does not hold numbers
    gets the zero of its type, such as an empty string, in place of NaN.
    """
    import dask.array
    import xarray as xr
    import zarr

    array: Any = zarr.open_array(source, mode="r")
    data = dask.array.from_zarr(array)
    fill = array.fill_value
    attrs = array.attrs.asdict()
    gains_labels = any(len(new_labels[dim]) > len(old_labels[dim]) for dim in new_labels)
    if fill is None and gains_labels:
        fill = np.nan if data.dtype.kind in NUMERIC_DTYPE_KINDS else np.zeros((), data.dtype).item()
        if data.dtype.kind in _INTEGER_KINDS:
            data = data.astype(float)
            attrs.pop("dtype", None)  # This attribute is how xarray marks a stored boolean.
    aligned = xr.DataArray(data, coords=old_labels, dims=dims).reindex(new_labels, fill_value=fill).data
    # Zarr needs equal chunks, and Dask cannot choose a chunk size automatically for strings.
    aligned = aligned.rechunk(aligned.chunksize if aligned.dtype.hasobject else "auto")
    dtype = array.metadata.dtype if aligned.dtype == array.dtype else aligned.dtype
    copy: Any = zarr.create_array(
        target,
        shape=aligned.shape,
        chunks=aligned.chunksize,
        dtype=dtype,
        fill_value=fill,
        attributes=attrs,
        zarr_format=2,
    )
    dask.array.store(aligned, copy, lock=False, scheduler="synchronous")
