"""A scan on disk: a Zarr group that holds one ordinary store for each point.

A *point* is one combination of the values of the scanned parameters. The group's root attributes record only
the config that was run last. Earlier runs may have added other points, which are found by listing the folder.
So each point's own store is the only record of what that point holds.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from cosmicloops.config.parameters import Axes, Point, as_axis, count_points, describe_point
from cosmicloops.families.base import canonical
from cosmicloops.store.manifest import (
    FORMAT,
    format_for,
    read_manifest,
    root_attributes,
    software_in_use,
)
from cosmicloops.store.opening import is_vacant
from cosmicloops.store.writer import consolidate, is_consolidated, write_root
from cosmicloops.store.zarr_arrays import read_json
from cosmicloops.study.config import PHYSICS, Config
from cosmicloops.support.errors import CosmicLoopsError, InputError, explaining_write_errors
from cosmicloops.support.files import retry_if_denied
from cosmicloops.support.paths import real_path

_LONGEST_NAME = 250  # bytes in a folder's name


class ScanRoot(NamedTuple):
    """What the root attributes of a scan record."""

    config: Config
    complete: bool
    software: str


def folder_of_point(scan: Path, point: Point) -> Path:
    """Return the path of a point's store, which is named after its values, as in `tilt=0.3,width=1`."""
    # `canonical` gives 1 and 1.0 the same name, and `quote` escapes characters such as "/" and ",".
    texts = {key: quote(str(canonical(value)), safe="") for key, value in sorted(point.items())}
    name = ",".join(f"{key}={text}" for key, text in texts.items())
    if name.endswith("."):  # Windows would drop a trailing full stop.
        name = name.removesuffix(".") + "%2E"
    if len(name.encode()) > _LONGEST_NAME:
        raise InputError(
            f"parameters: {name[:60]}… is too long to name a folder. Use shorter names and words."
        )
    return scan / name


def read_scan_root(path: Path) -> ScanRoot | None:
    """Return what the root of a scan records, or None if the path does not hold a scan."""
    if is_vacant(path):  # This call also raises a clear error if the path cannot be read.
        return None
    copies = [each for each in root_attributes(path) if each.get("format") == FORMAT and "scan" in each]
    if not copies:
        return None
    attrs = copies[0]
    read_manifest(path)  # Called only to raise an error if the store's format is too new.
    try:
        return ScanRoot(Config.from_attrs(attrs), bool(attrs["complete"]), str(attrs["software"]))
    except (KeyError, TypeError, ValueError):
        raise CosmicLoopsError(
            f"The attributes of {path} have been altered. Delete its files .zattrs and .zmetadata, and run "
            f"its config again."
        ) from None


def write_scan_root(path: Path, config: Config, *, complete: bool, is_idle: bool) -> None:
    """Write the root attributes of a scan.

    The consolidated metadata (`.zmetadata`) goes out of date while points are being written, so it is always
    removed. It is written again only if `is_idle` is true, which means that the run has finished writing its
    points.
    """
    # The presence of the attribute "scan" is what tells a scan from a plain store.
    attrs = {"format": FORMAT, "format_version": format_for(config), "scan": 1, **config.attrs}
    with explaining_write_errors(path):
        retry_if_denied((path / ".zmetadata").unlink, missing_ok=True)
        write_root(path, attrs | {"complete": int(complete), "software": software_in_use()})
        if is_idle:
            consolidate(path)


def is_root_current(path: Path) -> bool:
    """Say whether a scan is marked complete, and its consolidated metadata matches the points on disk."""
    root = read_scan_root(path)
    if not root or not root.complete:
        return False
    # A copy in Zarr format 3 counts as current, because we never write to that format.
    return (path / "zarr.json").exists() or is_consolidated(path)


@contextmanager
def changing_point(store: Path) -> Iterator[None]:
    """Keep a scan's consolidated metadata valid while one of its points is run as a plain sweep.

    The metadata (`.zmetadata`) is removed on entry, and is written again if the `with` block succeeds.
    Nothing is done unless `store` is inside a writable scan.
    """
    scan = real_path(store).parent
    if "scan" not in read_json(scan / ".zattrs") or not os.access(scan, os.W_OK):
        yield
        return
    with explaining_write_errors(scan):
        retry_if_denied((scan / ".zmetadata").unlink, missing_ok=True)
    yield
    with explaining_write_errors(scan):
        consolidate(scan, shared=True)  # Other points may be running too.


def point_folders(path: Path) -> list[Path]:
    """Return the folders in a scan whose names have the form of a point's name, such as `tilt=0.3`."""
    names = os.listdir(path) if path.is_dir() else []
    return [
        path / name
        for name in sorted(names)
        if "=" in name and not name.startswith(".") and (path / name).is_dir()
    ]


def read_stored_points(path: Path, scan: Config) -> list[tuple[Point, Config]]:
    """Return each point that has a store, with that store's config."""
    found = (read_stored_point(folder, scan) for folder in point_folders(path))
    return [each for each in found if each]


def read_stored_point(folder: Path, scan: Config) -> tuple[Point, Config] | None:
    """Return the point and the config of the store in one folder of a scan, or None if it has no store.

    Raise an error if the folder does not belong to the scan whose config is `scan`.
    """
    if is_vacant(folder):  # A driver stopped while it was creating this point's store.
        return None
    manifest = read_manifest(folder)
    if not manifest:
        raise CosmicLoopsError(
            f"{folder} has lost its attributes. Copy the whole scan again with cp -r, or delete that folder."
        )
    values = manifest.config.loop_family.parameters
    point = {name: values[name] for name in scan.axes if values.get(name) is not None}
    if len(point) < len(scan.axes):
        raise CosmicLoopsError(
            f"{folder} is not a point of a scan over {' and '.join(scan.axes)}. Move it out of the scan."
        )
    expected_folder = folder_of_point(folder.parent, point)
    if expected_folder != folder:
        raise CosmicLoopsError(
            f"{folder} holds the point {describe_point(point)}. Rename it {expected_folder.name}."
        )
    differences = manifest.config.differences(scan, ("seed", *PHYSICS))
    if differences:
        raise CosmicLoopsError(
            f"{folder} holds another sweep, whose {differences}. Match the config to it, or use a new store."
        )
    return point, manifest.config


def axes_of(points: list[Point], names: Axes) -> Axes:
    """Return, for each parameter in `names`, all the values that it takes among these points.

    Raise an error if the values have too many combinations, since the dataset has an entry for every
    combination.
    """
    try:
        axes = {name: as_axis([point[name] for point in points]) for name in names}
        count_points(axes)  # Called only to raise a ValueError if there are too many points.
    except ValueError as error:
        raise InputError(
            f"parameters: with the values that are already stored, {error}, or use a new store."
        ) from None
    return axes
