"""Variables that the user has added to a store, which must go on fitting its dimensions."""

from pathlib import Path
from typing import Any

import numpy as np

from cosmicloops.store.arrays import read_metadata, read_whole
from cosmicloops.store.reader import StoreReader
from cosmicloops.store.schema import Schema


def realign(old: StoreReader, folder: Path, schema: Schema) -> None:
    """Write into `folder` each of the user's variables whose labels are to change."""
    ours = {variable.name for variable in schema.variables}
    new = {variable.name: labels for variable, labels in schema.coordinates.items()}
    for source in sorted(old.path.iterdir()):
        if source.name in ours or not (metadata := read_metadata(source)):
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
    """Those of the coordinate, which the user wrote last; failing that, ours."""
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
    """New places get NaN or the variable's own fill value. Integers with none become floats, as in xarray."""
    import dask.array
    import xarray as xr
    import zarr

    array: Any = zarr.open_array(source, mode="r")
    data, fill, attrs = dask.array.from_zarr(array), array.fill_value, array.attrs.asdict()
    if fill is None and any(len(new[dim]) > len(old[dim]) for dim in new):
        fill = np.nan if data.dtype.kind in "biufc" else np.zeros((), data.dtype).item()
        if data.dtype.kind in "biu":
            data = data.astype(float)
            attrs.pop("dtype", None)  # xarray's mark on a stored boolean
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
