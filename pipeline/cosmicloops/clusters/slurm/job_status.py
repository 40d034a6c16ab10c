"""Recording the driver job that `submit` creates for a store, and reporting that job's status later."""

import json
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cosmicloops.clusters.slurm.commands import CHECK_THE_PROFILE, FORGOTTEN, Queue
from cosmicloops.clusters.slurm.logs import SETUP_FAILED, log_directory, log_tail
from cosmicloops.support.errors import CosmicLoopsError
from cosmicloops.support.files import replace_file

_RECORD_FILE = "submitted.json"
_SQUEUE_SECONDS = 10  # how long to wait for an answer from squeue
# If squeue does not answer, a job that has a log but no driver at work is assumed to be starting. It is taken
# to have failed once its log has not changed for `_STARTING_SECONDS`, or shows one of `_SIGNS_OF_FAILURE`.
_STARTING_SECONDS = 600
_SIGNS_OF_FAILURE = re.compile(
    f"{SETUP_FAILED}|Error: |: error: |Stopped\\.|No module named|No such file|not found"
)


class JobReport(NamedTuple):
    """A job's status as a message for the user. `is_live` is true if the job is queued or running."""

    text: str
    is_live: bool


class SubmittedJob(NamedTuple):
    """The SLURM job that runs a store's driver. `job` is its id, and `logs` is the store's log directory."""

    job: str
    queue: Queue
    logs: Path

    @classmethod
    def of(cls, store: Path) -> "SubmittedJob | None":
        """Return the job that is recorded for a store, or None if there is no readable record."""
        try:
            logs = log_directory(store)
            record = json.loads((logs / _RECORD_FILE).read_bytes())
            queue = Queue(
                record["name"], clusters=record["cluster"], user=record["user"], timeout=_SQUEUE_SECONDS
            )
            job = str(int(record["job"]))  # This rejects an id that is not a number.
            return cls(job, queue, logs)
        except (OSError, ValueError, KeyError, TypeError):
            return None

    @property
    def log(self) -> Path:
        return self.logs / f"driver-{self.job}.log"

    def record(self) -> None:
        """Save this job's id and queue among the logs, where `SubmittedJob.of` will find them."""
        # Record the cluster that sbatch chose or, if that is not known, all that it could have chosen.
        cluster = self.queue.cluster or self.queue.clusters
        record = {"job": self.job, "name": self.queue.name, "cluster": cluster, "user": self.queue.user}
        replace_file(self.logs / _RECORD_FILE, json.dumps(record).encode())

    def report_unless_superseded(self, *, is_driven: bool, is_complete: bool) -> JobReport | None:
        """Return the job's report, or None if the job has ended and another run has superseded it.

        `is_driven` says whether some driver is at work on the store, and `is_complete` whether the store's
        sweep has finished.
        """
        report = self.report(is_driven=is_driven)
        is_superseded = is_driven or (is_complete and not self.log.exists())
        return report if report.is_live or not is_superseded else None

    def report(self, *, is_driven: bool) -> JobReport:
        """Describe the job's state. `is_driven` says whether some driver is at work on the store."""
        try:
            state = self.queue.states().get(self.job, FORGOTTEN)
        except CosmicLoopsError:
            return self._report_from_log(is_driven)
        if state.can_never_start:
            advice = f"Run: {self.queue.cancel_command(self.job)}. {CHECK_THE_PROFILE}"
            return self._live_report(f"queued, but can never start ({state.reason}). {advice}.")
        if state.is_queued:
            return self._live_report(f"queued ({state.reason})")
        if not state.has_ended:
            return self._live_report(f"{state.state.lower()}; its log is {self.log}")
        # A job that succeeds removes its own record (see `note_finished`), so this one has failed.
        state_suffix = "" if state is FORGOTTEN else f" ({state.state})"
        if not self.log.exists():
            return JobReport(
                f"Job {self.job}: failed{state_suffix}, and left no log in {self.logs}", is_live=False
            )
        return self._failure_report(state_suffix)

    def _report_from_log(self, is_driven: bool) -> JobReport:
        """Guess the job's state from its log. This is the fallback for when squeue does not answer."""
        try:
            log_age = time.time() - self.log.stat().st_mtime
        except OSError:
            return self._live_report("submitted, and has not started; squeue does not answer here to say why")
        if not is_driven and (log_age > _STARTING_SECONDS or _SIGNS_OF_FAILURE.search(log_tail(self.log))):
            return self._failure_report(state_suffix="")
        return self._live_report(f"{'running' if is_driven else 'started'}; its log is {self.log}")

    def _live_report(self, text: str) -> JobReport:
        return JobReport(f"Job {self.job}: {text}", is_live=True)

    def _failure_report(self, state_suffix: str) -> JobReport:
        return JobReport(f"Job {self.job}: failed{state_suffix}. {log_tail(self.log)}", is_live=False)


def note_finished(store: Path) -> None:
    """Remove the record of a store's driver job after the sweep has finished, unless the job never started.

    A job has started if it has a log. Such a job either succeeded, or failed in a way that no longer matters.
    """
    submitted = SubmittedJob.of(store)
    if submitted and submitted.log.exists():
        with suppress(OSError):
            (submitted.logs / _RECORD_FILE).unlink()
