"""Putting the driver itself in a SLURM job."""

import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import yaml

from cosmicloops.store.claim import refuse_if_driven
from cosmicloops.support.errors import CosmicLoopsError, explaining_write_errors
from cosmicloops.support.paths import PathLike
from cosmicloops.support.settings import Source
from cosmicloops.support.signals import StopRequest
from cosmicloops.sweep.admission import check_can_start, check_script, refusal, submit_one
from cosmicloops.sweep.config import read_config
from cosmicloops.sweep.joblogs import log_directory
from cosmicloops.sweep.jobscripts import driver_script, job_name
from cosmicloops.sweep.profile import Profile
from cosmicloops.sweep.sbatch import Queue, SlurmError
from cosmicloops.sweep.slurm import check_profile
from cosmicloops.sweep.submitted import SubmittedJob
from cosmicloops.sweep.survey import store_path, survey

_COMPLETING_PAUSES = (1, 2, 4, 8, 0)


@dataclass(frozen=True)
class Submission:
    """`job_id` and `log` are None if the store already held the sweep."""

    store: Path
    job_id: str | None
    log: Path | None

    def __str__(self) -> str:
        if self.job_id is None:
            return f"{self.store} already holds this sweep; nothing was submitted."
        return f"Submitted job {self.job_id}\nLog: {self.log}\nStore: {self.store}"


def submit(config: Source, store: PathLike | None = None, *, cluster: Source) -> Submission:
    """Submit a SLURM job that runs the sweep on workers of the profile `cluster`, and return at once."""
    settings, profile = read_config(config), Profile.read(cluster)
    path = store_path(config, store)
    if survey(path, settings).is_finished:
        return Submission(path, None, None)
    refuse_if_driven(path)
    trial = driver_script(profile, path, [])
    queue = Queue.for_script(job_name("driver", path), trial)
    check_profile(profile, path)
    check_script(queue, trial)
    logs = log_directory(path)
    try:
        _refuse_if_submitted(queue, path)
        with explaining_write_errors(logs):
            logs.mkdir(parents=True, exist_ok=True)
            config_copy = _keep_copy(settings.model_dump(mode="json"), logs, "config")
            profile_copy = _keep_copy(profile.as_typed(), logs, "profile")
        arguments = ["run", config_copy, "--store", str(path), "--cluster", profile_copy]
        submitted = _submit_driver(queue, driver_script(profile, path, arguments), logs)
    except SlurmError as error:
        raise refusal(error) from None
    return Submission(path, submitted.job, submitted.log)


def _refuse_if_submitted(queue: Queue, store: Path) -> None:
    job = _live_job(queue)
    if not job and (earlier := SubmittedJob.of(store)) and earlier.queue.clusters != queue.clusters:
        with suppress(SlurmError):  # that cluster may be gone
            job, queue = _live_job(earlier.queue), earlier.queue
    if job:
        raise CosmicLoopsError(
            f"Job {job} is already submitted for {store}. Wait for it, or run: {queue.how_to_cancel(job)}"
        )


def _live_job(queue: Queue) -> str | None:
    """A job that is completing may be on its way out, or back to the queue. A short wait shows which."""
    for pause in _COMPLETING_PAUSES:
        live = {job: state.state for job, state in queue.states().items() if not state.has_ended}
        if set(live.values()) != {"COMPLETING"}:
            break
        time.sleep(pause)
    return next(iter(live), None)


def _submit_driver(queue: Queue, script: str, logs: Path) -> SubmittedJob:
    """If this raises, no job is left."""
    try:
        with StopRequest():
            submitted = SubmittedJob(submit_one(queue, script), queue, logs)
            check_can_start(queue, submitted.job)
            with explaining_write_errors(logs):
                submitted.record()
    except BaseException:
        with suppress(SlurmError):
            queue.cancel()
        raise
    return submitted


def _keep_copy(settings: Mapping[str, object], directory: Path, name: str) -> str:
    """The job reads a copy, so the user may edit the original while it waits in the queue."""
    with tempfile.NamedTemporaryFile(
        "w", dir=directory, prefix=f"{name}-", suffix=".yaml", delete=False
    ) as file:
        yaml.safe_dump(settings, file)
    return file.name
