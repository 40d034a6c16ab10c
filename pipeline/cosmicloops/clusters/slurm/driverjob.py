"""Submitting the driver itself as a SLURM job."""

import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

import yaml

from cosmicloops.clusters.slurm.admission import check_can_start, check_script, refusal, submit_one
from cosmicloops.clusters.slurm.commands import Queue, SlurmError
from cosmicloops.clusters.slurm.job_status import SubmittedJob
from cosmicloops.clusters.slurm.jobscripts import driver_script, job_name
from cosmicloops.clusters.slurm.logs import log_directory
from cosmicloops.clusters.slurm.profile import Profile
from cosmicloops.clusters.slurm.workers import check_profile
from cosmicloops.support.errors import CosmicLoopsError, explaining_write_errors
from cosmicloops.support.signals import StopRequest

# The seconds to wait after each check of a job in the state COMPLETING. No wait follows the last check.
_COMPLETING_PAUSES = (1, 2, 4, 8, 0)


def submit_driver(
    profile: Profile, store: Path, files: Mapping[str, str], command: Callable[[list[str]], list[str]]
) -> SubmittedJob:
    """Submit a job that runs the driver for this store.

    `files` maps file names to their contents, and each is written to the log directory for the job to read.
    `command` takes the paths of the written files, and returns the command-line arguments for cosmicloops.
    """
    # The job's arguments are not known until the files are written, and SLURM needs only the script's header.
    trial_script = driver_script(profile, store, arguments=[])
    queue = Queue.for_script(job_name("driver", store), trial_script)
    check_profile(profile, store)
    check_script(queue, trial_script)
    logs = log_directory(store)
    try:
        _refuse_if_submitted(queue, store)
        with explaining_write_errors(logs):
            logs.mkdir(parents=True, exist_ok=True)
            copies = [_keep_copy(text, logs / name) for name, text in files.items()]
            profile_copy = _keep_copy(yaml.safe_dump(profile.as_typed()), logs / "profile.yaml")
        script = driver_script(profile, store, [*command(copies), "--cluster", profile_copy])
        return _submit_script(queue, script, logs)
    except SlurmError as error:
        raise refusal(error) from None


def _refuse_if_submitted(queue: Queue, store: Path) -> None:
    """Raise an error if the store already has a live driver job.

    `queue` selects the store's driver jobs on the SLURM clusters that are now in use. If the store's last
    driver job was submitted to another cluster, check that one too.
    """
    job = _live_job(queue)
    earlier = None if job else SubmittedJob.of(store)
    if earlier and earlier.queue.clusters != queue.clusters:
        with suppress(SlurmError):  # The earlier cluster may no longer exist.
            job = _live_job(earlier.queue)
            queue = earlier.queue
    if job:
        raise CosmicLoopsError(
            f"Job {job} is already submitted for {store}. Wait for it, or run: {queue.cancel_command(job)}"
        )


def _live_job(queue: Queue) -> str | None:
    """Return the id of a job in this queue that has not ended, or None.

    A job in the state COMPLETING may be about to end or about to be requeued, so wait briefly to see which.
    """
    for pause in _COMPLETING_PAUSES:
        live = {job: status.state for job, status in queue.states().items() if not status.has_ended}
        if set(live.values()) != {"COMPLETING"}:
            break
        time.sleep(pause)
    return next(iter(live), None)


def _submit_script(queue: Queue, script: str, logs: Path) -> SubmittedJob:
    """Submit the driver's script, and record its job. If anything fails, the job is cancelled."""
    try:
        with StopRequest():  # This puts off Ctrl-C until the end of the block.
            submitted = SubmittedJob(submit_one(queue, script), queue, logs)
            check_can_start(queue, submitted.job)
            with explaining_write_errors(logs):
                submitted.record()
    except BaseException:
        with suppress(SlurmError):
            queue.cancel()
        raise
    return submitted


def _keep_copy(text: str, template: Path) -> str:
    """Write the text to a new file, and return its path, which is `template` with a random end to its stem.

    The job reads this copy, so the user may edit the original while the job waits in the queue.
    """
    with tempfile.NamedTemporaryFile(
        "w",
        encoding="utf-8",
        delete=False,
        dir=template.parent,
        prefix=f"{template.stem}-",
        suffix=template.suffix,
    ) as file:
        file.write(text)
    return file.name
