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
    """Prints as `cosmicloops status` does.

    `driver` describes the live driver, and `job` a submitted job that is queued, running or has failed.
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
    """Check every chunk of a store, and say what is done and whether a driver is alive."""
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
