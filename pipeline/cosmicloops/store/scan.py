"""A scan on disk: a Zarr group that holds one ordinary store for each point.

The root has the config that was last run. The points that it does not name are found by listing the folder,
so each point's own store is the only record of what that point holds.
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
from cosmicloops.support.files import when_unblocked
from cosmicloops.support.paths import real_path

_LONGEST_NAME = 250  # bytes in a folder's name


class ScanRoot(NamedTuple):
    """What the root attributes of a scan record."""

    config: Config
    complete: bool
    software: str


def folder_of_point(scan: Path, point: Point) -> Path:
    """Return the path of a point's store, which is named after its values, as in `tilt=0.3,width=1`."""
    name = ",".join(f"{key}={quote(str(canonical(value)), safe='')}" for key, value in sorted(point.items()))
    if name.endswith("."):  # Windows would drop a last full stop.
        name = name.removesuffix(".") + "%2E"
    if len(name.encode()) > _LONGEST_NAME:
        raise InputError(
            f"parameters: {name[:60]}… is too long to name a folder. Use shorter names and words."
        )
    return scan / name


def read_scan_root(path: Path) -> ScanRoot | None:
    """Return what the root of a scan records, or None if the path does not hold a scan."""
    if is_vacant(path):  # This also explains a path that cannot be read.
        return None
    copies = [each for each in root_attributes(path) if each.get("format") == FORMAT and "scan" in each]
    if not copies:
        return None
    attrs = copies[0]
    read_manifest(path)  # This refuses a newer format.
    try:
        return ScanRoot(Config.from_attrs(attrs), bool(attrs["complete"]), str(attrs["software"]))
    except (KeyError, TypeError, ValueError):
        raise CosmicLoopsError(
            f"The attributes of {path} have been altered. Delete its files .zattrs and .zmetadata, and run "
            f"its config again."
        ) from None


def write_scan_root(path: Path, config: Config, *, complete: bool, is_at_rest: bool) -> None:
    """Write the root attributes of a scan.

    The consolidated metadata would be out of date while points are written. So it is removed, and is written
    again only if the scan `is_at_rest`.
    """
    attrs = {"format": FORMAT, "format_version": format_for(config), "scan": 1, **config.attrs}
    with explaining_write_errors(path):
        when_unblocked((path / ".zmetadata").unlink, missing_ok=True)
        write_root(path, attrs | {"complete": int(complete), "software": software_in_use()})
        if is_at_rest:
            consolidate(path)


def is_root_current(path: Path) -> bool:
    """Say whether a scan's root is complete, and whether xarray would see the points that are there now."""
    root = read_scan_root(path)
    if not root or not root.complete:
        return False
    return (path / "zarr.json").exists() or is_consolidated(path)  # We never write to Zarr format 3.


@contextmanager
def changing_point(store: Path) -> Iterator[None]:
    """Keep a scan's consolidated metadata true while one of its points is run as a plain sweep."""
    scan = real_path(store).parent
    if "scan" not in read_json(scan / ".zattrs") or not os.access(scan, os.W_OK):
        yield
        return
    with explaining_write_errors(scan):
        when_unblocked((scan / ".zmetadata").unlink, missing_ok=True)
    yield
    with explaining_write_errors(scan):
        consolidate(scan, shared=True)  # Other points may be running too.


def point_folders(path: Path) -> list[Path]:
    """Return the folders in a scan whose names are like those of points."""
    names = os.listdir(path) if path.is_dir() else []
    return [
        path / name for name in sorted(names) if "=" in name and name[0] != "." and (path / name).is_dir()
    ]


def held_points(path: Path, scan: Config) -> list[tuple[Point, Config]]:
    """Return each point that has a store, with that store's config."""
    found = (held_point(folder, scan) for folder in point_folders(path))
    return [each for each in found if each]


def held_point(folder: Path, scan: Config) -> tuple[Point, Config] | None:
    """Return the point that a folder of a scan holds, with its config, or None if it has no store yet."""
    if is_vacant(folder):  # A driver stopped while it was making this one.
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
    proper = folder_of_point(folder.parent, point)
    if proper != folder:
        raise CosmicLoopsError(f"{folder} holds the point {describe_point(point)}. Rename it {proper.name}.")
    differences = manifest.config.differences(scan, ("seed", *PHYSICS))
    if differences:
        raise CosmicLoopsError(
            f"{folder} holds another sweep, whose {differences}. Match the config to it, or use a new store."
        )
    return point, manifest.config


def axes_of(points: list[Point], names: Axes) -> Axes:
    """Return all the values that these points have, for each of the named parameters.

    The dataset has a place for every combination of the values, so this raises an error if there are too
    many.
    """
    try:
        axes = {name: as_axis([point[name] for point in points]) for name in names}
        count_points(axes)
    except ValueError as error:
        raise InputError(
            f"parameters: with the values that are already stored, {error}, or use a new store."
        ) from None
    return axes
