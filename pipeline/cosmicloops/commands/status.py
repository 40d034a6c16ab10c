"""How far a sweep has come."""

from dataclasses import dataclass

from cosmicloops.clusters.slurm.driver_job_status import SubmittedJob
from cosmicloops.store.ledger import Ledger
from cosmicloops.store.lock import live_drivers
from cosmicloops.store.metadata_damage import damaged_metadata, describe_damage
from cosmicloops.store.open_reader import find_store, open_store
from cosmicloops.store.reader import StoreReader
from cosmicloops.store.staging import undisturbed
from cosmicloops.support.paths import PathLike, as_path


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


def _scan(store: PathLike) -> tuple[StoreReader, Ledger, list[str]]:
    reader = open_store(store, quickly=True)
    ledger = Ledger(reader.manifest, reader.blocks())
    return reader, ledger, ledger.damage + damaged_metadata(reader)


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
    if submitted and not undisturbed([path], lambda: find_store(path, quickly=True)):
        text = submitted.report(is_driven=False).text
        return Status(False, 0, 0, None, (), text, f"{store}: not started\n{text}")
    reader, ledger, damage = undisturbed([path], lambda: _scan(store))
    size = reader.manifest.config.batch_size
    driver = next((str(driver) for driver in live_drivers(reader.path).values()), None)
    done = sum(int(entry.done.sum()) for entry in ledger.values())
    planned = done + ledger.missing()
    complete = reader.manifest.complete and not ledger.missing() and not damage
    growing = any(entry.missing and entry.target < entry.goal.most for entry in ledger.values())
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
    lines += filter(None, [ledger.shortfall()])
    unfinished = [(harmonic, entry) for harmonic, entry in ledger.items() if entry.missing]
    lines += [
        f"  N = {n}: {entry.target - entry.missing:,} of {entry.target:,} batches"
        for n, entry in unfinished[:20]
    ]
    if len(unfinished) > 20:
        lines.append(f"  and {len(unfinished) - 20} more harmonics")
    return Status(complete, done, planned, driver, tuple(damage), job.text if job else None, "\n".join(lines))
