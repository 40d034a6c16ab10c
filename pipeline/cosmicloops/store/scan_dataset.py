"""Reading one or more scans: finding the stores of each point, and adding up their results.

A *point* is one combination of the values of the scanned parameters. A *pool* is a set of stores, or of
scans, that are read together as one dataset.
"""

import json
from collections.abc import Sequence
from pathlib import Path

from cosmicloops.config.parameters import Point
from cosmicloops.store.dataset import PointSums, Totals, distinct_seeds, pooled_config
from cosmicloops.store.opening import open_store
from cosmicloops.store.pool import check_poolable
from cosmicloops.store.reader import StoreReader
from cosmicloops.store.scan import ScanRoot, axes_of, folder_of_point, read_stored_points
from cosmicloops.store.staging import retry_if_replaced
from cosmicloops.study.config import Config
from cosmicloops.study.recorded_config import TRIALS
from cosmicloops.support.errors import CosmicLoopsError

# These fields of a `FunctionRecord` describe a user's function on its trial loops, and vary between points.
_PER_POINT_FIELDS = {"witness", "values", "probe", "probes"}


def totals_of_scans(scans: list[tuple[Path, ScanRoot]], fit_range: Sequence[int] | None) -> Totals:
    """Read a scan, or several scans as a pool, and return the sums for each point.

    Values that a point lacks are left blank (NaN for a float). A point with no store is entirely blank.
    """
    first_path, first = scans[0]
    incompatible = [path for path, root in scans if root.config.axes.keys() != first.config.axes.keys()]
    if incompatible:
        raise CosmicLoopsError(
            f"{incompatible[0]} cannot be pooled with {first_path}: it scans other parameters. "
            "Report on them apart."
        )
    points_by_scan = {path: read_stored_points(path, root.config) for path, root in scans}
    full_configs = [(path, _with_all_measures(root.config, points_by_scan[path])) for path, root in scans]
    check_poolable(full_configs)
    points: list[Point] = []
    for path, root in scans:
        points += root.config.points
        points += [point for point, _ in points_by_scan[path]]
    stored_points = [pair for pairs in points_by_scan.values() for pair in pairs]
    point_configs = [point_config for _, point_config in stored_points]
    root_configs = [root.config for _, root in scans]
    changes = {
        "axes": axes_of(points, first.config.axes),
        "fit_range": pooled_config(first.config, root_configs, fit_range).fit_range,
    }
    _, first_full_config = full_configs[0]
    config = pooled_config(first_full_config, [*root_configs, *point_configs], fit_range=None)
    config = config.model_copy(update=changes).with_shared_columns(point_configs)
    folders = {folder_of_point(path, point) for path in points_by_scan for point, _ in points_by_scan[path]}

    def sums_at(point: Point) -> PointSums:
        candidates = [folder_of_point(path, point) for path in points_by_scan]
        paths = [folder for folder in candidates if folder in folders]

        def read() -> PointSums:
            readers = _open_point_stores(paths, config)
            return PointSums(readers, config.at(point), distinct_seeds(root_configs))

        return retry_if_replaced(paths, read)

    def has_every_store(path: Path, root: ScanRoot) -> bool:
        return {folder_of_point(path, point) for point in root.config.points} <= folders

    sums = [sums_at(point) for point in config.points]
    unfinished = [path for path, root in scans if not root.complete or not has_every_store(path, root)]
    if not unfinished and not all(each.is_complete for each in sums):
        unfinished = [first_path]  # No one scan is known to be at fault, so the warning names the first.
    caveats = [f"The scan in {path} is partial. Run it again to go on." for path in unfinished]
    attrs = {"software": first.software, "points": len(sums)}
    if config.functions:
        trials = [[point, _trials(point_config)] for point, point_config in stored_points]
        attrs[TRIALS] = json.dumps(trials)
    return Totals(config, points=sums, sources=list(points_by_scan), unfinished=caveats, attrs=attrs)


def _with_all_measures(root: Config, stored: list[tuple[Point, Config]]) -> Config:
    """Return a scan's config, extended with every cutoff and measure that any of its stored points has."""
    for _, config in stored:
        root = root.joined(config)
    return root


def _open_point_stores(paths: list[Path], scan: Config) -> list[StoreReader]:
    """Open the stores of one point, hiding any user's measure whose code differs from the scan's record.

    After a measure's code changes, the driver drops its old values point by point. If the driver is stopped
    part of the way through, some points still have the outdated values.
    """
    readers = []
    for reader in map(open_store, paths):
        records = [(each, scan.record(each.key)) for each in reader.manifest.config.functions]
        outdated = [old.key for old, new in records if new and not old.has_same_code(new)]
        if "" in outdated:  # The record of a user's family has the key "".
            raise CosmicLoopsError(
                f"{reader.path} was drawn by other code than the rest of its scan. Move it out of the scan."
            )
        readers.append(reader.without(outdated))
    if len(readers) > 1:
        check_poolable([(each.path, each.manifest.config.joined(scan)) for each in readers])
    return readers


def _trials(config: Config) -> dict[str, object]:
    """Return what each of the user's functions gave for its trial loops at one point."""
    return {each.key: each.model_dump(include=_PER_POINT_FIELDS) for each in config.functions}
