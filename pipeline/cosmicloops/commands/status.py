"""The public function `status`, which reports the progress of a sweep and any damage to its store."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from cosmicloops.clusters.children import map_parts_in_parallel
from cosmicloops.clusters.slurm.job_status import SubmittedJob
from cosmicloops.store.ledger import Ledger
from cosmicloops.store.lock import live_drivers
from cosmicloops.store.manifest import Manifest
from cosmicloops.store.opening import find_store, open_store
from cosmicloops.store.repair.metadata import damaged_metadata, describe_damage
from cosmicloops.store.scan import ScanRoot, folder_of_point, point_folders, read_scan_root, read_stored_point
from cosmicloops.store.staging import retry_if_replaced
from cosmicloops.study.config import Config
from cosmicloops.support.paths import PathLike, as_path

_MOST_DETAILS = 20  # the most lines of details that are printed
_POINTS_FOR_A_PROCESS = 250  # Reading this many points takes about as long as starting a process.


@dataclass(frozen=True, repr=False)
class Status:
    """A sweep's progress, as `status` found it. Printing it gives the output of ``cosmicloops status``.

    Attributes
    ----------
    complete : bool
        Whether every batch is done and nothing is damaged.
    batches_done, batches_planned : int
        The numbers of batches, summed over all harmonics. If the config has a ``relative_error``, the planned
        number can grow until the sweep reaches that error.
    driver : str or None
        The process that is writing the store, if there is one.
    damage : tuple of str
        The files of the store that are missing or damaged. Running the sweep again repairs them.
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


def status(store: PathLike) -> Status:
    """Check every chunk of a store, and say how far its sweep has come.

    Parameters
    ----------
    store : str or path
        The store. It need not exist yet if `submit` has queued the sweep.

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
    root = read_scan_root(path)  # None unless the store is a scan
    # A submitted job may not have created the store yet.
    if submitted and not root and _has_no_store(path):
        job_text = submitted.report(is_driven=False).text
        return Status(
            complete=False,
            batches_done=0,
            batches_planned=0,
            driver=None,
            damage=(),
            job=job_text,
            _text=f"{store}: not started\n{job_text}",
        )
    if root:
        config, tallies, is_marked_complete = _read_scan(path, root)
    else:
        config, tallies, is_marked_complete = retry_if_replaced([path], lambda: _read_sweep(store))
    # The keys of `tallies` name the folders of a scan's points. A plain sweep has the single key "".
    counts = {
        f"{folder}, N = {n}" if folder else f"N = {n}": count
        for folder, tally in tallies.items()
        for n, count in tally.counts.items()
    }
    damage = [
        f"{folder}/{file}" if folder else file for folder, tally in tallies.items() for file in tally.damage
    ]
    batch_size = config.batch_size
    drivers = live_drivers(path).values()
    driver = next(map(str, drivers), None)
    done = sum(count.done for count in counts.values())
    missing = sum(count.missing for count in counts.values())
    planned = done + missing
    complete = is_marked_complete and not missing and not damage
    plan_may_grow = any(count.missing and count.may_grow for count in counts.values())
    job = (
        submitted.report_unless_superseded(is_driven=bool(driver), is_complete=complete)
        if submitted
        else None
    )
    lines = [f"{store}: {'complete' if complete else 'partial'}"]
    if root:
        lines.append(f"Points: {len(tallies):,}, over {' and '.join(config.axes)}")
    at_least = "at least " if plan_may_grow else ""
    lines.append(f"Done: {done:,} of {at_least}{planned:,} batches ({done * batch_size:,} loops)")
    if driver:
        lines.append(f"Driver: alive, {driver}")
    elif complete or (job and job.is_live):
        lines.append("Driver: none")
    else:
        lines.append("Driver: none; run the sweep again to go on")
    if job:
        lines.append(job.text)
    if damage:
        lines.append(f"Damage: {describe_damage(damage)}; running the sweep again mends them")
    details = [
        f"{folder}: {tally.shortfall}" if folder else tally.shortfall
        for folder, tally in tallies.items()
        if tally.shortfall
    ]
    details += [
        f"  {label}: {count.target - count.missing:,} of {count.target:,} batches"
        for label, count in counts.items()
        if count.missing
    ]
    lines += details[:_MOST_DETAILS]
    if len(details) > _MOST_DETAILS:
        lines.append(f"  and {len(details) - _MOST_DETAILS:,} more")
    return Status(
        complete=complete,
        batches_done=done,
        batches_planned=planned,
        driver=driver,
        damage=tuple(damage),
        job=job.text if job else None,
        _text="\n".join(lines),
    )


def _has_no_store(path: Path) -> bool:
    reader = retry_if_replaced([path], lambda: find_store(path, quickly=True))
    return not reader


class _Count(NamedTuple):
    """The numbers of batches of one harmonic."""

    done: int
    missing: int  # how many of the `target` are not done
    target: int  # how many are now known to be needed
    may_grow: bool  # whether the target may rise, to reach a relative error


class _Tally(NamedTuple):
    """The progress of one store, which is a plain sweep or one point of a scan."""

    counts: dict[int, _Count]  # by harmonic
    shortfall: str  # a sentence about any harmonics that stopped before reaching their relative error
    damage: list[str]  # the names of the missing or damaged files


class _StoreProgress(NamedTuple):
    """The progress that was read from the store of a sweep or a scan.

    For a scan, `tallies` maps the name of each point's folder to its tally. For a plain sweep, it has a
    single entry whose key is the empty string.
    """

    config: Config
    tallies: dict[str, _Tally]
    is_marked_complete: bool


def _tally_of(ledger: Ledger) -> _Tally:
    """Summarise a store's ledger, which records the batches that are done at each harmonic."""
    counts = {
        harmonic: _Count(
            done=int(entry.done.sum()),
            missing=entry.missing,
            target=entry.target,
            may_grow=entry.target < entry.goal.most,  # `goal.most` is the most that the config allows.
        )
        for harmonic, entry in ledger.items()
    }
    return _Tally(counts, ledger.shortfall(), ledger.damage)


def _read_sweep(store: PathLike) -> _StoreProgress:
    reader = open_store(store, quickly=True)
    ledger = Ledger(reader.manifest, reader.blocks())
    ledger.damage += damaged_metadata(reader)
    return _StoreProgress(reader.manifest.config, {"": _tally_of(ledger)}, reader.manifest.complete)


def _read_points(scan: Config, folders: list[Path]) -> dict[str, _Tally]:
    """Read these folders of a scan's points, and return their tallies by name. Skip any that has no store."""
    return {
        folder.name: retry_if_replaced([folder], partial(_read_sweep, folder)).tallies[""]
        for folder in folders
        if read_stored_point(folder, scan)
    }


def _read_scan(path: Path, root: ScanRoot) -> _StoreProgress:
    """Read every point of a scan.

    Reading a point takes a few milliseconds of Python code, so a large scan is divided among processes.
    """
    # Start with a tally of no finished batches for every point, and replace it for each point that has a
    # store.
    blank_manifest = Manifest(root.config, goals={}, batches=0)
    new_store_manifest = blank_manifest.updated_for(root.config)  # This has the goals of the config.
    empty_tally = _tally_of(Ledger(new_store_manifest))
    tallies = {folder_of_point(path, point).name: empty_tally for point in root.config.points}
    read_folders = partial(_read_points, root.config)
    for stored_tallies in map_parts_in_parallel(
        read_folders, point_folders(path), least=_POINTS_FOR_A_PROCESS
    ):
        tallies |= stored_tallies
    return _StoreProgress(root.config, tallies, root.complete)
