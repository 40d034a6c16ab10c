"""Writing a store's arrays afresh, with every batch that they held.

This is how a store is made, extended, mended and brought up to the present format, and how a copy in
another form is continued. Harmonics and cutoffs come out in ascending order, as `load` gives them.
Variables that the user has added are carried along, so that they go on fitting the dimensions.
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
from cosmicloops.store.zarr_arrays import own_zarray, read_attrs, read_metadata, read_whole
from cosmicloops.study.dataset_layout import DONE
from cosmicloops.study.reduction import Reduction
from cosmicloops.support.errors import CosmicLoopsError, explaining_write_errors
from cosmicloops.support.files import replace_file

# These attributes describe how xarray wrote a copy. They are not the user's own, so they are dropped.
_ENCODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "dtype", "_Unsigned")


def check_rebuildable(path: Path) -> None:
    if (path / "zarr.json").exists():
        raise CosmicLoopsError(
            f"{path} is in Zarr format 3, so it can be read but not continued. "
            "Copy it with drop_encoding().to_zarr(..., zarr_format=2), and run on the copy."
        )


def rebuild(path: Path, claim: Claim, old: StoreReader | None, wanted: Manifest) -> None:
    """Write a store afresh in the form that `wanted` describes, with all the batches that `old` reads.

    No old array is replaced until all of the new ones are written.
    """
    with explaining_write_errors(path):
        try:
            folder = staging.begin(path)
            if old:
                # These arrays belong to a measure that has no values, or that is to be computed again.
                unwanted = (_names(old.schema) | old.dropped) - _names(wanted.schema)
                for name in unwanted:
                    shutil.rmtree(path / name, ignore_errors=True)
            _declare_arrays(path, folder, wanted)
            if old:
                _copy_batches(old, folder, wanted)
                _realign_users_variables(old, folder, wanted.schema)
            claim.confirm()
        except OSError:
            staging.discard(path)  # The new arrays may be what filled the disk.
            raise
        staging.declare_ready(path)
        finish_replacement(path)


def _names(schema: Schema) -> set[str]:
    return {variable.name for variable in schema.variables}


def _declare_arrays(path: Path, folder: Path, manifest: Manifest) -> None:
    """Write the metadata of every array into `folder`, and the values of the coordinates."""
    schema = manifest.schema
    for variable in schema.variables:
        array = folder / variable.name
        array.mkdir()
        (array / ".zarray").write_text(json.dumps(own_zarray(schema, variable), indent=2), encoding="utf-8")
        kept = {key: value for key, value in read_attrs(path / variable.name).items() if key not in _ENCODING}
        write_attrs(array, kept, manifest, variable)
    for variable, labels in schema.coordinates.items():
        write_whole(folder, schema, variable, labels)


def _copy_batches(old: StoreReader, folder: Path, wanted: Manifest) -> None:
    """Copy every batch of the old store into `folder`, and write the summary of those batches."""
    schema = wanted.schema
    reduction = Reduction(wanted.config)
    for block in old.blocks(schema.block_size):
        if not any(block.arrays[checksum.name].any() for checksum in old.schema.checked):
            continue
        chunks = schema.adopt_block(
            block.arrays, old.schema, block.harmonic, block.start, schema.chunks(DONE)[1]
        )
        chunks[DONE.name] = schema.held(chunks)
        reduction.add(block.harmonic, chunks)
        for variable in (*schema.per_batch, DONE):
            name = chunk_name(variable, wanted.rows[block.harmonic], block.start // schema.block_size)
            replace_file(folder / name, encode(chunks[variable.name]), durable=True)
    summary = reduction.summary()
    for variable in schema.summary:
        write_whole(folder, schema, variable, summary[variable.name])


def _realign_users_variables(old: StoreReader, folder: Path, schema: Schema) -> None:
    """Write into `folder` each of the user's variables whose labels are to change."""
    ours = {variable.name for variable in schema.variables}
    new = {variable.name: labels for variable, labels in schema.coordinates.items()}
    for source in sorted(old.path.iterdir()):
        if source.name in ours:
            continue
        metadata = read_metadata(source)
        if not metadata:
            continue
        sizes = dict(zip(metadata.dims, metadata.shape, strict=False))
        labels = {dim: _old_labels(old, dim, size, new[dim]) for dim, size in sizes.items() if dim in new}
        moved = {
            dim: values
            for dim, values in labels.items()
            if values is not None and not np.array_equal(values, new[dim])
        }
        if moved:
            _reindex(source, folder / source.name, metadata.dims, moved, {dim: new[dim] for dim in moved})


def _old_labels(old: StoreReader, dim: str, size: int, new: np.ndarray) -> np.ndarray | None:
    """Return the labels that a user's variable has along a dimension, or None if they cannot be told.

    The stored coordinate is tried first, as the user wrote it last, and then the labels that the manifest
    gives. Labels fit if there are `size` of them, and they are distinct and all among the `new` ones.
    """
    ours = next((labels for each, labels in old.schema.coordinates.items() if each.name == dim), None)
    for labels in (read_whole(old.path / dim), ours):
        if labels is not None and labels.shape == (size,):
            distinct = set(labels.tolist())
            if len(distinct) == size and distinct <= set(new.tolist()):
                return labels
    return None


def _reindex(
    source: Path, target: Path, dims: tuple[str, ...], old: dict[str, np.ndarray], new: dict[str, np.ndarray]
) -> None:
    """Copy the array at `source` to `target`, and change its labels from `old` to `new`.

    New places get the variable's own fill value, or else NaN. Integers with no fill value become floats, as
    they do in xarray.
    """
    import dask.array
    import xarray as xr
    import zarr

    array: Any = zarr.open_array(source, mode="r")
    data = dask.array.from_zarr(array)
    fill = array.fill_value
    attrs = array.attrs.asdict()
    if fill is None and any(len(new[dim]) > len(old[dim]) for dim in new):
        fill = np.nan if data.dtype.kind in "biufc" else np.zeros((), data.dtype).item()
        if data.dtype.kind in "biu":
            data = data.astype(float)
            attrs.pop("dtype", None)  # xarray marks a stored boolean with this attribute.
    aligned = xr.DataArray(data, old, dims).reindex(new, fill_value=fill).data
    # Zarr needs equal chunks, and Dask cannot choose a size for text.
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
