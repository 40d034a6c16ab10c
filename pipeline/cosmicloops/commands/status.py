"""How far a sweep has come."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from cosmicloops.clusters.slurm.driver_job_status import SubmittedJob
from cosmicloops.store.ledger import Ledger
from cosmicloops.store.lock import live_drivers
from cosmicloops.store.manifest import Manifest
from cosmicloops.store.open_reader import find_store, open_store
from cosmicloops.store.repair.metadata import damaged_metadata, describe_damage
from cosmicloops.store.scan import ScanRoot, folder_of_point, held_points, read_scan_root
from cosmicloops.store.staging import undisturbed
from cosmicloops.study.config import Config
from cosmicloops.support.paths import PathLike, as_path

_MOST_DETAILS = 20  # lines


@dataclass(frozen=True, repr=False)
class Status:
    """How far a sweep has come, as `status` found it. It prints as the command ``cosmicloops status`` does.

    Attributes
    ----------
    complete : bool
        Whether every batch is done and nothing is damaged.
    batches_done, batches_planned : int
        Counts over all harmonics. The plan can grow while a sweep seeks a ``relative_error``.
    driver : str or None
        The process that is writing the store, if there is one.
    damage : tuple of str
        The files of the store that are missing or damaged. Running the sweep again mends them.
    job : str or None
        The state of a submitted job that is queued, is running or has failed.

    Examples
    --------
    >>> _ = cl.run("quick")
    >>> state = cl.status("quick.zarr")
    >>> state.complete, state.batches_done
    (True, 20)
    """

    complete: bool
    batches_done: int
    batches_planned: int
    driver: str | None
    damage: tuple[str, ...]
    job: str | None
    _text: str

    def __repr__(self) -> str:
        return self._text


class _Found(NamedTuple):
    """`ledgers` has one for each point, under words that locate it. For a plain sweep those are empty."""

    config: Config
    ledgers: dict[str, Ledger]
    damage: list[str]
    is_marked_complete: bool


def _read_sweep(store: PathLike) -> _Found:
    reader = open_store(store, quickly=True)
    ledger = Ledger(reader.manifest, reader.blocks())
    return _Found(
        reader.manifest.config,
        {"": ledger},
        ledger.damage + damaged_metadata(reader),
        reader.manifest.complete,
    )


def _read_scan(path: Path, root: ScanRoot) -> _Found:
    unbegun, damage = Manifest(root.config, {}, 0).asked_for(root.config), list[str]()
    ledgers = {folder_of_point(path, point).name: Ledger(unbegun) for point in root.config.points}
    for point, _ in held_points(path, root.config):
        found = undisturbed([folder := folder_of_point(path, point)], partial(_read_sweep, folder))
        ledgers[folder.name] = found.ledgers[""]
        damage += [f"{folder.name}/{name}" for name in found.damage]
    return _Found(root.config, ledgers, damage, root.complete)


def status(store: PathLike) -> Status:
    """Check every chunk of a store, and say how far its sweep has come.

    Parameters
    ----------
    store : str or path
        The store. A sweep that `submit` has queued need not have made it yet.

    Returns
    -------
    Status
        What is done, what is damaged, and whether anything is still running.

    Examples
    --------
    >>> _ = cl.run("quick")
    >>> cl.status("quick.zarr")
    quick.zarr: complete
    Done: 20 of 20 batches (2,000 loops)
    Driver: none
    """
    path = as_path("store", store).absolute()
    submitted = SubmittedJob.of(path)
    root = read_scan_root(path)
    if submitted and not root and not undisturbed([path], lambda: find_store(path, quickly=True)):
        text = submitted.report(is_driven=False).text
        return Status(False, 0, 0, None, (), text, f"{store}: not started\n{text}")
    config, ledgers, damage, complete = (
        _read_scan(path, root) if root else undisturbed([path], lambda: _read_sweep(store))
    )
    entries = {
        f"{name}, N = {n}" if name else f"N = {n}": entry
        for name, each in ledgers.items()
        for n, entry in each.items()
    }
    size, driver = config.batch_size, next(map(str, live_drivers(path).values()), None)
    done, missing = (
        sum(int(each.done.sum()) for each in entries.values()),
        sum(each.missing for each in entries.values()),
    )
    planned, complete = done + missing, complete and not missing and not damage
    growing = any(entry.missing and entry.target < entry.goal.most for entry in entries.values())
    job = submitted.news(is_driven=bool(driver), is_complete=complete) if submitted else None
    is_seen_to = complete or (job and job.is_live)
    lines = [
        f"{store}: {'complete' if complete else 'partial'}",
        f"Done: {done:,} of {'at least ' if growing else ''}{planned:,} batches ({done * size:,} loops)",
        f"Driver: alive, {driver}"
        if driver
        else "Driver: none" + ("" if is_seen_to else "; run the sweep again to go on"),
        *([job.text] if job else []),
    ]
    if damage:
        lines.append(f"Damage: {describe_damage(damage)}; running the sweep again mends them")
    if root:
        lines.insert(1, f"Points: {len(ledgers):,}, over {' and '.join(config.axes)}")
    details = [
        f"{name}: {text}" if name else text for name, each in ledgers.items() if (text := each.shortfall())
    ]
    details += [
        f"  {name}: {entry.target - entry.missing:,} of {entry.target:,} batches"
        for name, entry in entries.items()
        if entry.missing
    ]
    lines += details[:_MOST_DETAILS]
    if len(details) > _MOST_DETAILS:
        lines.append(f"  and {len(details) - _MOST_DETAILS:,} more")
    return Status(complete, done, planned, driver, tuple(damage), job.text if job else None, "\n".join(lines))
