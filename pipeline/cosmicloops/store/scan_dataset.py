"""Finding the stores of each point of some scans, and reading them."""

import json
from collections.abc import Sequence
from pathlib import Path

from cosmicloops.config.parameters import Point
from cosmicloops.store.dataset import PointSums, Totals, pooled, seeds_of
from cosmicloops.store.opening import open_store
from cosmicloops.store.pool import check_poolable
from cosmicloops.store.reader import StoreReader
from cosmicloops.store.scan import ScanRoot, axes_of, folder_of_point, held_points
from cosmicloops.store.staging import undisturbed
from cosmicloops.study.config import Config
from cosmicloops.study.recorded_config import TRIALS
from cosmicloops.support.errors import CosmicLoopsError

# These fields of a function's record differ from one point to another.
_DIFFER_BY_POINT = {"witness", "values", "probe", "probes"}


def totals_of_scans(scans: list[tuple[Path, ScanRoot]], fit_range: Sequence[int] | None) -> Totals:
    """Read a scan, or a pool of them. Whatever a point lacks is blank, even if it has no store."""
    first_path, first = scans[0]
    others = [path for path, root in scans if root.config.axes.keys() != first.config.axes.keys()]
    if others:
        raise CosmicLoopsError(
            f"{others[0]} cannot be pooled with {first_path}: it scans other parameters. Report on them "
            f"apart."
        )
    held = {path: held_points(path, root.config) for path, root in scans}
    whole = [(path, _with_all_measures(root.config, held[path])) for path, root in scans]
    check_poolable(whole)
    points: list[Point] = []
    for path, root in scans:
        points += root.config.points
        points += [point for point, _ in held[path]]
    stored = [each for pairs in held.values() for _, each in pairs]
    roots = [root.config for _, root in scans]
    changes = {
        "axes": axes_of(points, first.config.axes),
        "fit_range": pooled(first.config, roots, fit_range).fit_range,
    }
    _, first_whole = whole[0]
    config = pooled(first_whole, [*roots, *stored], None).model_copy(update=changes)
    config = config.with_shared_columns(stored)
    folders = {folder_of_point(path, point) for path in held for point, _ in held[path]}

    def sums_at(point: Point) -> PointSums:
        candidates = [folder_of_point(path, point) for path in held]
        paths = [folder for folder in candidates if folder in folders]
        return undisturbed(
            paths, lambda: PointSums(_readers(paths, config), config.at(point), seeds_of(roots))
        )

    def has_every_store(path: Path, root: ScanRoot) -> bool:
        return {folder_of_point(path, point) for point in root.config.points} <= folders

    sums = [sums_at(point) for point in config.points]
    unfinished = [path for path, root in scans if not root.complete or not has_every_store(path, root)]
    if not unfinished and not all(each.is_complete for each in sums):
        unfinished = [first_path]
    caveats = [f"The scan in {path} is partial. Run it again to go on." for path in unfinished]
    attrs = {"software": first.software, "points": len(sums)}
    if config.functions:
        trials = [[point, _trials(each)] for pairs in held.values() for point, each in pairs]
        attrs[TRIALS] = json.dumps(trials)
    return Totals(config, sums, list(held), caveats, attrs)


def _with_all_measures(root: Config, held: list[tuple[Point, Config]]) -> Config:
    """Return a scan's config with the cutoffs and the measures that any of its points holds."""
    for _, config in held:
        root = root.joined(config)
    return root


def _readers(paths: list[Path], scan: Config) -> list[StoreReader]:
    """Open the stores of one point, and hide any measure that other code than the scan's has computed.

    A driver may have stopped before it had dropped the old values of a measure at every point.
    """
    readers = []
    for reader in map(open_store, paths):
        records = [(each, scan.record(each.key)) for each in reader.manifest.config.functions]
        outdated = [old.key for old, new in records if new and not old.has_same_code(new)]
        if "" in outdated:  # A user's family has the empty key.
            raise CosmicLoopsError(
                f"{reader.path} was drawn by other code than the rest of its scan. Move it out of the scan."
            )
        readers.append(reader.without(outdated))
    if len(readers) > 1:
        check_poolable([(each.path, each.manifest.config.joined(scan)) for each in readers])
    return readers


def _trials(config: Config) -> dict[str, object]:
    """Return what each of the user's functions gave for its trial loops at one point."""
    return {each.key: each.model_dump(include=_DIFFER_BY_POINT) for each in config.functions}
