"""From scans to one dataset, with a dimension for each parameter that is scanned."""

import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from cosmicloops.config.parameters import Point, describe_point
from cosmicloops.store.dataset import PointSums, assemble, damage_caveats, pooled, seeds_of
from cosmicloops.store.open_reader import open_store
from cosmicloops.store.pool import check_poolable
from cosmicloops.store.reader import StoreReader
from cosmicloops.store.scan import ScanRoot, axes_of, folder_of_point, held_points
from cosmicloops.store.staging import undisturbed
from cosmicloops.study.config import Config
from cosmicloops.study.config_of_dataset import TRIALS
from cosmicloops.support.errors import CosmicLoopsError

_MOST_CAVEATS = 6
_DIFFER_BY_POINT = {"witness", "values", "probe", "probes"}  # of a function's record


def reduce_scans(scans: list[tuple[Path, ScanRoot]], fit_range: Sequence[int] | None) -> xr.Dataset:
    """A point that no store holds is blank, and so is whatever a point has not yet gained."""
    first_path, first = scans[0]
    if others := [path for path, root in scans if root.config.axes.keys() != first.config.axes.keys()]:
        raise CosmicLoopsError(
            f"{others[0]} cannot be pooled with {first_path}: it scans other parameters. Report on them "
            f"apart."
        )
    held = {path: held_points(path, root.config) for path, root in scans}
    whole = [
        (path, _with_all_measures(root.config, [each for _, each in held[path]])) for path, root in scans
    ]
    check_poolable(whole)
    points = [
        point for path, root in scans for point in (*root.config.points, *(each for each, _ in held[path]))
    ]
    stored = [each for pairs in held.values() for _, each in pairs]
    roots = [root.config for _, root in scans]
    changes = {
        "axes": axes_of(points, first.config.axes),
        "fit_range": pooled(first.config, roots, fit_range).fit_range,
    }
    config = pooled(whole[0][1], [*roots, *stored], None).model_copy(update=changes)
    config = config.with_shared_columns(stored)
    folders = {folder_of_point(path, point) for path in held for point, _ in held[path]}

    def sums_at(point: Point) -> PointSums:
        paths = [folder for path in held if (folder := folder_of_point(path, point)) in folders]
        return undisturbed(
            paths, lambda: PointSums(_readers(paths, config), config.at(point), seeds_of(roots))
        )

    sums = [sums_at(point) for point in config.points]
    unfinished = [
        path
        for path, root in scans
        if not root.complete or not {folder_of_point(path, each) for each in root.config.points} <= folders
    ]
    if not unfinished and not all(each.is_complete for each in sums):
        unfinished = [first_path]
    caveats = [f"The scan in {path} is partial. Run it again to go on." for path in unfinished]
    dataset = assemble(config, sums, list(held), caveats + _caveats(config, sums))
    dataset.attrs |= {"complete": int(not unfinished), "software": first.software, "points": len(sums)}
    if config.functions:
        dataset.attrs[TRIALS] = json.dumps(
            [[point, _trials(each)] for pairs in held.values() for point, each in pairs]
        )
    return dataset


def _with_all_measures(root: Config, stored: list[Config]) -> Config:
    for config in stored:
        root = root.joined(config)
    return root


def _readers(paths: list[Path], scan: Config) -> list[StoreReader]:
    """A driver may have stopped before it had dropped the old values of a measure at every point."""
    readers = []
    for reader in map(open_store, paths):
        records = [(each, scan.record(each.key)) for each in reader.manifest.config.functions]
        outdated = [old.key for old, new in records if new and not old.has_same_code(new)]
        if "" in outdated:
            raise CosmicLoopsError(
                f"{reader.path} was drawn by other code than the rest of its scan. Move it out of the scan."
            )
        readers.append(reader.without(outdated))
    if len(readers) > 1:
        check_poolable([(each.path, each.manifest.config.joined(scan)) for each in readers])
    return readers


def _trials(config: Config) -> dict[str, object]:
    return {each.key: each.model_dump(include=_DIFFER_BY_POINT) for each in config.functions}


def _caveats(config: Config, sums: list[PointSums]) -> list[str]:
    """One that holds at several points is given once."""
    where, caveats = defaultdict(list), []
    for point, each in zip(config.points, sums, strict=True):
        caveats += [caveat for pair in each.ledgers.items() for caveat in damage_caveats(*pair)]
        shortfalls = filter(None, (ledger.shortfall() for ledger in each.ledgers.values()))
        for caveat in dict.fromkeys([*shortfalls, *each.reduction.caveats()]):
            where[caveat].append(point)
    for caveat, (point, *others) in where.items():
        more = f" and {len(others):,} more" if others else ""
        caveats.append(
            caveat
            if len(others) + 1 == len(sums)
            else f"For the point {describe_point(point)}{more}: {caveat}"
        )
    left_out = len(caveats) - _MOST_CAVEATS
    return caveats[:_MOST_CAVEATS] + [f"There are {left_out:,} more warnings of this kind."] * (left_out > 0)
