"""The stores that a config asks for: one for a plain sweep, and one for each point of a scan.

A scan's *axes* are the parameters that it varies, and a *point* is one combination of their values. Its
*root* is the folder that holds the stores of its points.
"""

import os
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

from cosmicloops.config.parameters import Point, Value, describe_point
from cosmicloops.measures.registry import with_implied
from cosmicloops.measures.variables import Arrays
from cosmicloops.store.manifest import read_manifest
from cosmicloops.store.opening import is_vacant, open_store
from cosmicloops.store.scan import (
    axes_of,
    folder_of_point,
    is_root_current,
    point_folders,
    read_scan_root,
    read_stored_points,
)
from cosmicloops.store.staging import retry_if_replaced
from cosmicloops.study.config import Config
from cosmicloops.support.errors import CosmicLoopsError, CosmicLoopsWarning, InputError
from cosmicloops.sweep.remaining_work import RemainingWork, remaining_work, require_same_loops
from cosmicloops.usercode.checks.approval import Blocks, refuse_clashes, with_approved_code
from cosmicloops.usercode.records import is_user_defined


class PointStore(NamedTuple):
    """The path of one store, and the config to run on it.

    `is_left_out` is true for a point that is already in a stored scan, but that the present config does not
    list. Such a point keeps the number of batches that was requested for it, and gains only new cutoffs and
    measures.
    """

    path: Path
    config: Config
    is_left_out: bool = False

    def remaining_work(self) -> RemainingWork:
        return remaining_work(self.path, self.config, keep_goals=self.is_left_out)


class Points(NamedTuple):
    """All the stores that a config asks for.

    `scan` is the config for the root of a scan, and is None for a plain sweep.
    """

    stores: list[PointStore]
    scan: Config | None


def approved_points(path: Path, config: Config, *, accept_changed_code: bool) -> Points:
    """Return the stores that a config asks for, after running the user's functions on trial loops.

    The functions are tried at each point, and each store's config gains a record of the results. Nothing on
    disk is changed.
    """
    root = read_scan_root(path)
    if root:
        config = _with_axes_of(root.config, config, path)
    if not config.axes:
        # Only the store of a plain sweep has the array `verdict` at its top level.
        if point_folders(path) and not (path / "verdict").exists():
            raise CosmicLoopsError(
                f"{path} seems to hold a scan. Give a config that scans the same parameters."
            )
        config = with_checked_code(path, config, accept_changed_code=accept_changed_code)
        return Points([PointStore(path, config)], scan=None)
    if not root:
        _check_path_for_new_scan(path, config)
    points_and_configs = read_stored_points(path, config)
    stored_points = [point for point, _ in points_and_configs]
    config = _snap_to_stored_values(config, stored_points)
    axes_of([*config.points, *stored_points], config.axes)  # Called only to raise if the values are invalid.
    for _, stored in points_and_configs:
        config = _with_cutoffs_and_measures_of(stored, config)
    if root:
        config = _with_cutoffs_and_measures_of(root.config, config)
    stores = {}
    for point in config.points:
        folder = folder_of_point(path, point)
        stores[folder] = PointStore(folder, config.at(point))
    # Add the stored points that the config does not list.
    for point, stored in points_and_configs:
        point_config = config.at(point).model_copy(update={"harmonics": stored.harmonics})
        folder = folder_of_point(path, point)
        stores.setdefault(folder, PointStore(folder, point_config, is_left_out=True))
    approved = _approve_all(list(stores.values()), accept_changed_code)
    scan = approved[0].config.model_copy(update={"axes": config.axes})
    refuse_clashes(scan)
    return Points(approved, scan)


def with_checked_code(path: Path, config: Config, *, accept_changed_code: bool) -> Config:
    """Check the user's functions against the store, if any, and return the config with a record of each."""
    if config.code is None:
        return config
    manifest = read_manifest(path)
    stored = manifest.config.without(config.recompute) if manifest else None
    if stored:
        require_same_loops(path, stored, config)
    return with_approved_code(
        config, stored, partial(_first_and_last_blocks, path), accept_changed_code=accept_changed_code
    )


def _first_and_last_blocks(path: Path, checksum: str) -> Blocks:
    """Yield each harmonic, with the first and the last of its blocks that have values for one measure.

    `checksum` is the name of the measure's checksum variable. A block is the run of batches that share a
    chunk file. The two blocks come in a dict, which maps the number of a block's first batch to its arrays.
    """

    def read(harmonic: int) -> dict[int, Arrays]:
        reader = open_store(path)
        starts = [start for block_harmonic, start in reader.written_blocks() if block_harmonic == harmonic]
        found = {}
        for order in (starts, starts[::-1]):
            blocks = (reader.read_block(harmonic, start) for start in order)
            block = next((each for each in blocks if each.arrays[checksum].any()), None)
            if block:
                found[block.start] = block.arrays
        return found

    manifest = read_manifest(path)
    harmonics = manifest.goals if manifest else ()
    for harmonic in harmonics:
        yield harmonic, retry_if_replaced([path], partial(read, harmonic))


def _with_axes_of(stored: Config, config: Config, path: Path) -> Config:
    """Return `config` as a scan over the same parameters as the existing scan, whose config is `stored`.

    If `config` gives a single value for a scanned parameter, that value is treated as a list of length one.
    """
    require_same_loops(path, stored, config)
    values = config.loop_family.parameters
    scans_others = bool(config.axes.keys() - stored.axes.keys())
    lacks_value = any(values.get(name) is None for name in stored.axes)
    if scans_others or lacks_value:
        raise CosmicLoopsError(
            f"{path} holds a scan over {' and '.join(stored.axes)}. Give values for those, and lists for no "
            f"others, or use a new store."
        )
    axes = {name: config.axes.get(name, (values[name],)) for name in stored.axes}
    return config.model_copy(update={"axes": axes})


def _snap_to_stored_values(config: Config, stored_points: list[Point]) -> Config:
    """Return the config with each scanned value replaced by any stored value that differs only by rounding.

    For example, 0.1 + 0.2 then refers to the stored point 0.3, and does not create a new point next to it.
    """

    def rounded(value: Value) -> Value:
        return float(f"{value:.13g}") if isinstance(value, float) else value

    axes = {}
    for name, values in config.axes.items():
        exact = {point[name] for point in stored_points}
        by_rounded = {rounded(point[name]): point[name] for point in stored_points}
        matched = [each if each in exact else by_rounded.get(rounded(each), each) for each in values]
        axes[name] = tuple(dict.fromkeys(matched))
    return config.model_copy(update={"axes": axes})


def _check_path_for_new_scan(path: Path, config: Config) -> None:
    """Raise an error unless a new scan may be created at this path.

    The path must be absent, an empty folder, or a folder that holds only the stores of individual points.
    """
    if is_vacant(path):
        return
    visible = {name for name in os.listdir(path) if not name.startswith(".")}
    if visible and visible == {each.name for each in point_folders(path)}:
        return
    if (path / "verdict").is_dir():
        example = folder_of_point(Path("NEW.zarr"), config.points[0])
        raise CosmicLoopsError(
            f"{path} holds a plain sweep, and this config is a scan. Use a new store. To keep the sweep as "
            f"one point of it, first move it to a folder named after its values, such as {example}."
        )
    raise CosmicLoopsError(f"{path} is not a cosmicloops store, and was left as it is. Give another path.")


def _with_cutoffs_and_measures_of(stored: Config, config: Config) -> Config:
    """Return `config` with the cutoffs, the built-in measures and the columns of `stored` added.

    This gives the new points of a scan everything that the existing points have.
    """
    stored_built_in = [name for name in stored.measure if not is_user_defined(name)]
    measure = with_implied({*config.measure, *stored_built_in})
    joined = config.joined(stored)
    return config.model_copy(
        update={"cutoffs": joined.cutoffs, "measure": measure, "columns": joined.columns}
    )


def _approve_all(stores: list[PointStore], accept_changed_code: bool) -> list[PointStore]:
    """Try the user's functions at each point, and return the stores with the results in their configs.

    Only the first warning is shown, as many points are likely to give the same warning.
    """
    approved = []
    with warnings.catch_warnings(record=True, action="always", category=CosmicLoopsWarning) as caught:
        for store in stores:
            # The time allowed for the checks is multiplied by `patience`, so the points share one allowance.
            config = store.config.model_copy(update={"patience": 1 / len(stores)})
            config = with_checked_code(store.path, config, accept_changed_code=accept_changed_code)
            approved.append(store._replace(config=config))
            _check_same_quantities(approved[0].config, config)
    if caught:
        warnings.warn(caught[0].message, stacklevel=4)
    return approved


def _check_same_quantities(first: Config, other: Config) -> None:
    """Raise an error unless the user's functions return the same names and shapes at two points."""
    for at_first, at_other in zip(first.functions, other.functions, strict=True):
        if at_first.shapes != at_other.shapes:
            raise InputError(
                f"{at_first.name} returns other names or shapes for "
                f"{describe_point(other.loop_family.parameters)} than for "
                f"{describe_point(first.loop_family.parameters)}. Return the same at every point, "
                "with NaN for no value."
            )


def is_finished(path: Path, points: Points, states: list[RemainingWork]) -> bool:
    """Say whether a run would have nothing to write, either in any store or at the root of a scan."""
    return all(each.is_finished for each in states) and (not points.scan or is_root_current(path))
