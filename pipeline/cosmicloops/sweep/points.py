"""The stores that a config asks for: one for a plain sweep, and one for each point of a scan."""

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
    held_points,
    is_root_current,
    point_folders,
    read_scan_root,
)
from cosmicloops.store.staging import undisturbed
from cosmicloops.study.config import Config
from cosmicloops.support.errors import CosmicLoopsError, CosmicLoopsWarning, InputError
from cosmicloops.sweep.remaining_work import RemainingWork, refuse_other_loops, remaining_work
from cosmicloops.usercode.checks.approval import Blocks, refuse_clashes, with_approved_code
from cosmicloops.usercode.records import is_users


class PointStore(NamedTuple):
    """The path of one store, and the config to run on it.

    A stored point that the config leaves out keeps its goals, and gains only new cutoffs and measures.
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
    """Return the stores that a config asks for, after trying the user's functions at each point.

    Each store's config gains a record of those functions. Nothing on disk is changed.
    """
    root = read_scan_root(path)
    if root:
        config = _scanning_like(root.config, config, path)
    if not config.axes:
        if point_folders(path) and not (path / "verdict").exists():
            raise CosmicLoopsError(
                f"{path} seems to hold a scan. Give a config that scans the same parameters."
            )
        config = with_checked_code(path, config, accept_changed_code=accept_changed_code)
        return Points([PointStore(path, config)], None)
    if not root:
        _refuse_unless_free(path, config)
    held = held_points(path, config)
    stored_points = [point for point, _ in held]
    config = _with_stored_spellings(config, stored_points)
    axes_of([*config.points, *stored_points], config.axes)  # This refuses values that make no valid scan.
    for _, stored in held:
        config = _with_questions_of(stored, config)
    if root:
        config = _with_questions_of(root.config, config)
    stores = {}
    for point in config.points:
        folder = folder_of_point(path, point)
        stores[folder] = PointStore(folder, config.at(point))
    for point, stored in held:
        own = config.at(point).model_copy(update={"harmonics": stored.harmonics})
        folder = folder_of_point(path, point)
        stores.setdefault(folder, PointStore(folder, own, is_left_out=True))
    approved = _approved(list(stores.values()), accept_changed_code)
    scan = approved[0].config.model_copy(update={"axes": config.axes})
    refuse_clashes(scan)
    return Points(approved, scan)


def with_checked_code(path: Path, config: Config, *, accept_changed_code: bool) -> Config:
    """Return the config with a record of each of the user's functions, tried against the store."""
    if config.code is None:
        return config
    manifest = read_manifest(path)
    held = manifest.config.without(config.recompute) if manifest else None
    if held:
        refuse_other_loops(path, held, config)
    return with_approved_code(
        config, held, partial(_end_blocks, path), accept_changed_code=accept_changed_code
    )


def _end_blocks(path: Path, checksum: str) -> Blocks:
    """Yield each harmonic, with the first and the last of its blocks that have this checksum."""

    def read(harmonic: int) -> dict[int, Arrays]:
        reader = open_store(path)
        starts = [start for row, start in reader.written_blocks() if row == harmonic]
        found = {}
        for order in (starts, starts[::-1]):
            blocks = (reader.read_block(harmonic, start) for start in order)
            block = next((each for each in blocks if each.arrays[checksum].any()), None)
            if block:
                found[block.start] = block.arrays
        return found

    manifest = read_manifest(path)
    for harmonic in manifest.goals if manifest else ():
        yield harmonic, undisturbed([path], partial(read, harmonic))


def _scanning_like(held: Config, config: Config, path: Path) -> Config:
    """Return the config as a scan over the same parameters as the stored scan, whose config is `held`.

    A single value of such a parameter is taken as a list of one.
    """
    refuse_other_loops(path, held, config)
    values = config.loop_family.parameters
    scans_others = bool(config.axes.keys() - held.axes.keys())
    lacks_value = any(values.get(name) is None for name in held.axes)
    if scans_others or lacks_value:
        raise CosmicLoopsError(
            f"{path} holds a scan over {' and '.join(held.axes)}. Give values for those, and lists for no "
            f"others, or use a new store."
        )
    axes = {name: config.axes.get(name, (values[name],)) for name in held.axes}
    return config.model_copy(update={"axes": axes})


def _with_stored_spellings(config: Config, held: list[Point]) -> Config:
    """Return the config with each value replaced by any stored value that differs only by rounding.

    So 0.1 + 0.2 is the stored point 0.3, and not a new point beside it.
    """

    def rounded(value: Value) -> Value:
        return float(f"{value:.13g}") if isinstance(value, float) else value

    axes = {}
    for name, values in config.axes.items():
        exact = {point[name] for point in held}
        stored = {rounded(point[name]): point[name] for point in held}
        matched = [each if each in exact else stored.get(rounded(each), each) for each in values]
        axes[name] = tuple(dict.fromkeys(matched))
    return config.model_copy(update={"axes": axes})


def _refuse_unless_free(path: Path, config: Config) -> None:
    """Raise an error unless a new scan may be made at this path.

    The path may be vacant, or be a folder that holds only the stores of single points.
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


def _with_questions_of(stored: Config, config: Config) -> Config:
    """Return the config with the cutoffs, the built-in measures and the columns of a stored one added.

    New points of a scan then get all that the old ones have.
    """
    measure = with_implied({*config.measure, *(name for name in stored.measure if not is_users(name))})
    joined = config.joined(stored)
    return config.model_copy(
        update={"cutoffs": joined.cutoffs, "measure": measure, "columns": joined.columns}
    )


def _approved(stores: list[PointStore], accept_changed_code: bool) -> list[PointStore]:
    """Return the stores, each with a record of the user's functions as they were tried at its point.

    Only the first warning is shown, as it is likely to be the same at many points.
    """
    approved = []
    with warnings.catch_warnings(record=True, action="always", category=CosmicLoopsWarning) as caught:
        for store in stores:
            config = store.config.model_copy(update={"patience": 1 / len(stores)})
            config = with_checked_code(store.path, config, accept_changed_code=accept_changed_code)
            approved.append(store._replace(config=config))
            _check_same_quantities(approved[0].config, config)
    if caught:
        warnings.warn(caught[0].message, stacklevel=4)
    return approved


def _check_same_quantities(first: Config, other: Config) -> None:
    for ours, theirs in zip(first.functions, other.functions, strict=True):
        if ours.shapes != theirs.shapes:
            raise InputError(
                f"{ours.name} returns other names or shapes for "
                f"{describe_point(other.loop_family.parameters)} than for "
                f"{describe_point(first.loop_family.parameters)}. Return the same at every point, "
                "with NaN for no value."
            )


def is_finished(path: Path, points: Points, states: list[RemainingWork]) -> bool:
    return all(each.is_finished for each in states) and (not points.scan or is_root_current(path))
