"""`JobPool`, which keeps the requested number of worker jobs queued or running in SLURM.

The pool polls SLURM infrequently, to limit the load on the SLURM controller. A job is called *connected*
while at least one of its workers is connected to the Dask scheduler.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from cosmicloops.clusters.slurm.admission import refusal
from cosmicloops.clusters.slurm.commands import CHECK_THE_PROFILE, FORGOTTEN, JobState, Queue, SlurmError
from cosmicloops.clusters.slurm.logs import CODE_MISMATCH, SETUP_FAILED, log_tail
from cosmicloops.clusters.slurm.profile import Profile
from cosmicloops.support.errors import CosmicLoopsError

# The limits on the pause between calls of squeue. While any worker is connected, the maximum is used.
# Otherwise the pause starts at the minimum, and doubles after each call.
_MIN_POLL_SECONDS = 2
_MAX_POLL_SECONDS = 30
# While there are no workers, SLURM's commands may keep failing for this long before the run gives up.
_OUTAGE_SECONDS = 600
# A job that stays in the state COMPLETING for this long is assumed to be stuck on a faulty node, and is
# replaced.
_COMPLETING_SECONDS = 60
# sbatch can take minutes to refuse a job, and meanwhile the driver cannot hand out tasks. So after a refusal,
# the next attempt is delayed by this multiple of the time that sbatch took.
_REFUSAL_BACKOFF_FACTOR = 10
# The pool stops submitting after this many failures for each of its jobs. If no worker has ever connected, it
# stops after one failure for each.
_ATTEMPTS_PER_JOB = 3


@dataclass
class _Job:
    """What the pool knows of one worker job."""

    state: JobState
    has_connected: bool = False  # whether a worker has connected since the job last started
    # These two times are by `time.monotonic`. Each is None unless the job is now in that condition.
    unconnected_since: float | None = None  # when it was first seen running with no connected worker
    completing_since: float | None = None  # when it was first seen in the state COMPLETING

    def is_active(self, now: float) -> bool:
        """Say whether this job counts towards the number of jobs that the profile asks for."""
        return self.completing_since is None or now - self.completing_since < _COMPLETING_SECONDS


class JobPool:
    """The worker jobs of one run, which are submitted, watched, and replaced as they end.

    `queue` selects the user's jobs that have one job name. Every live job with that name belongs to the pool,
    even if sbatch never reported its id. `script` is the text of a worker job's script, and `say` prints a
    message for the user.
    """

    def __init__(
        self,
        queue: Queue,
        script: str,
        profile: Profile,
        logs: Path,
        scheduler_address: str,
        say: Callable[[str], None],
    ) -> None:
        self._queue = queue
        self._script = script
        self._profile = profile
        self._logs = logs
        self._scheduler_address = scheduler_address
        self._say = say
        self._jobs: dict[str, _Job] = {}
        self._past_jobs: set[str] = set()  # the jobs that have ended or been cancelled
        self._jobs_without_id = 0  # how many submissions since the last poll returned no job id
        self._connected_jobs: set[str] = set()
        self._cancelled_old_jobs = False  # whether the jobs of any earlier driver have been cancelled
        self._announced = False  # whether the user has been told the ids of the first jobs
        self._ever_connected = False
        self._reported_shortfall = False  # whether the user has been told that SLURM took only some jobs
        self._peak_job_count = 1  # the most jobs that the pool has had at once, up to `profile.jobs`
        self._failures = 0  # how many jobs have failed since a job last became connected
        self._last_failure_message = ""
        self._refusals = 0  # how many submissions in a row SLURM has refused while the pool was empty
        self._pause = 0.0  # the seconds between polls
        self._last_poll_at = 0.0
        self._next_submission_at = 0.0
        self._last_contact_at = time.monotonic()  # when SLURM last answered or a worker was last seen
        self.waiting_for = ""  # the status that is shown while no worker is connected

    def tend(self, connected_jobs: set[str]) -> None:
        """Record the ids of the connected jobs, and poll SLURM if a poll is due.

        The driver calls this method often.
        """
        newly_connected = connected_jobs - self._connected_jobs
        if newly_connected:
            self._ever_connected = True
            self._failures = 0
        for job in connected_jobs & self._jobs.keys():
            self._jobs[job].has_connected = True
            self._jobs[job].unconnected_since = None
        if connected_jobs:
            self._pause = _MAX_POLL_SECONDS
            self._last_contact_at = time.monotonic()
        elif self._connected_jobs:  # The last worker has just left.
            self._pause = _MIN_POLL_SECONDS
            self._last_poll_at = time.monotonic()
            self.waiting_for = "waiting for workers"
        self._connected_jobs = connected_jobs
        if time.monotonic() - self._last_poll_at >= self._pause:
            self._pause = min(max(2 * self._pause, _MIN_POLL_SECONDS), _MAX_POLL_SECONDS)
            self._poll()
            self._last_poll_at = time.monotonic()

    def close(self) -> None:
        try:
            self._queue.cancel()
        except SlurmError as error:
            self._say(f"Could not cancel the workers ({error}). Run: {self._queue.cancel_command()}")

    def _poll(self) -> None:
        """Ask SLURM for the jobs' states, and submit new jobs if there are too few."""
        try:
            if self._cancelled_old_jobs:
                self._update_jobs(self._queue.states())
            else:
                self._queue.cancel()  # A killed driver may have left jobs behind.
                self._cancelled_old_jobs = True
            self._submit_missing_jobs()
            self._last_contact_at = time.monotonic()
        except SlurmError as error:
            self.waiting_for = f"waiting for SLURM: {error}"
            if time.monotonic() - self._last_contact_at > _OUTAGE_SECONDS:
                raise CosmicLoopsError(
                    f"SLURM keeps failing: {error}. Run the same command again when it works."
                ) from None

    def _update_jobs(self, states: dict[str, JobState]) -> None:
        """Bring the pool up to date with these states from squeue, and cancel any surplus jobs."""
        # Find the jobs that SLURM lists but the pool does not track, newest first. If some submissions
        # returned no id, assume that they created the newest of these jobs that the pool has never had.
        untracked = [job for job in states.keys() - self._jobs.keys() if job.isdigit()]
        untracked.sort(key=int, reverse=True)
        never_tracked = [job for job in untracked if job not in self._past_jobs]
        newly_identified = never_tracked[: self._jobs_without_id]
        for job in untracked:
            if job in newly_identified or states[job].is_queued or states[job].state == "RUNNING":
                # The job's real state is recorded below, by `_update_job`.
                self._jobs[job] = _Job(JobState("PENDING"), has_connected=job in self._connected_jobs)
        self._jobs_without_id = 0
        self._peak_job_count = max(self._peak_job_count, min(len(self._jobs), self._profile.jobs))
        for job in list(self._jobs):
            self._update_job(job, states.get(job, FORGOTTEN))
        # There can be too many jobs, because a job that was replaced may be requeued after it ended. Keep the
        # connected jobs first, then other started jobs, and the queued jobs last.
        most_useful_first = sorted(
            self._active_jobs(),
            key=lambda job: (job not in self._connected_jobs, self._jobs[job].state.is_queued),
        )
        for job in most_useful_first[self._profile.jobs :]:
            self._cancel(job)

    def _update_job(self, job: str, state: JobState) -> None:
        """Record a job's new state, and handle a job that has ended, can never start, or fails to connect."""
        record = self._jobs[job]
        now = time.monotonic()
        previous = record.state
        record.state = state
        if state.state != "COMPLETING":
            record.completing_since = None
        elif not record.completing_since:
            record.completing_since = now
        is_unconnected = state.state == "RUNNING" and job not in self._connected_jobs
        if not is_unconnected:
            record.unconnected_since = None
        elif not record.unconnected_since:
            record.unconnected_since = now

        if state.has_ended:
            self._forget(job)
            if record.has_connected or state.state in ("CANCELLED", "PREEMPTED"):
                return  # The job did not fail, as it either worked or was stopped from outside.
            if state.state == "DEADLINE" or state.reason == "BadConstraints":
                self._note_cannot_start(job, state)
            else:
                self._note_failure(job, "ended before its workers connected")
        elif state.can_never_start and previous.can_never_start:
            # Two polls in a row must agree, because SLURM gives a more specific reason on the second.
            self._cancel(job)
            self._note_cannot_start(job, state)
        elif state.is_queued:
            record.has_connected = False  # A requeued job has to connect again.
            self.waiting_for = f"waiting in the SLURM queue ({state.reason})"
        elif record.unconnected_since:
            self.waiting_for = "waiting for workers to connect"
            if now - record.unconnected_since > self._profile.connect_timeout:
                self._cancel(job)
                self._note_failure(job, f"ran for {self._profile.connect_timeout} s and no worker connected")

    def _active_jobs(self) -> list[str]:
        return [job for job, record in self._jobs.items() if record.is_active(time.monotonic())]

    def _cancel(self, job: str) -> None:
        self._queue.cancel(job)
        self._forget(job)

    def _forget(self, job: str) -> None:
        del self._jobs[job]
        self._past_jobs.add(job)

    def _note_cannot_start(self, job: str, state: JobState) -> None:
        self._failures += 1
        self._last_failure_message = f"SLURM can never start job {job}: {state.reason}. {CHECK_THE_PROFILE}."

    def _note_failure(self, job: str, problem: str) -> None:
        """Count a failed job, and prepare an error message whose advice depends on the end of its log."""
        tail = log_tail(self._logs / f"worker-{job}.log")
        if SETUP_FAILED in tail:
            advice = "Fix the profile's setup"
        elif CODE_MISMATCH in tail:
            advice = "Install the same cosmicloops for the driver and for the profile's python"
        else:
            advice = (
                "Check the profile's interface, setup and python, "
                f"and that the nodes can reach {self._scheduler_address}"
            )
        self._failures += 1
        self._last_failure_message = f"SLURM job {job} {problem}. {advice}. {tail}"

    def _submit_missing_jobs(self) -> None:
        """Submit jobs until the pool has as many as the profile asks for, unless jobs keep failing.

        Once the failures reach the limit, no more jobs are submitted. An error is raised only if no worker is
        connected either, so that one bad node cannot end a sweep.
        """
        attempts_per_job = _ATTEMPTS_PER_JOB if self._ever_connected else 1
        if self._failures >= self._peak_job_count * attempts_per_job:
            if not self._connected_jobs:
                raise CosmicLoopsError(self._last_failure_message)
            return
        if self._connected_jobs and time.monotonic() < self._next_submission_at:
            return
        try:
            for _ in range(self._profile.jobs - len(self._active_jobs())):
                began = time.monotonic()
                self._submit()
        except SlurmError as error:
            sbatch_seconds = time.monotonic() - began
            self._next_submission_at = began + _REFUSAL_BACKOFF_FACTOR * sbatch_seconds
            self._handle_refusal(error)
        if not self._announced and self._jobs:
            self._announced = True
            self._say(f"Submitted SLURM jobs {', '.join(self._jobs)}; their logs are in {self._logs}")

    def _submit(self) -> None:
        job = self._queue.submit(self._script)
        if job:
            self._jobs[job] = _Job(JobState("PENDING"))
        else:
            self._jobs_without_id += 1
        self._refusals = 0
        self.waiting_for = "waiting in the SLURM queue"
        if not self._connected_jobs:
            self._pause = _MIN_POLL_SECONDS

    def _handle_refusal(self, error: SlurmError) -> None:
        """Decide whether the run can continue after SLURM has refused a job.

        If the pool has other jobs, the run is only slower. If it has none, raise an error, unless waiting may
        solve the problem.
        """
        job_count = len(self._jobs) + self._jobs_without_id
        if job_count:
            if not self._reported_shortfall:
                self._reported_shortfall = True
                self._say(
                    f"SLURM took {job_count} of {self._profile.jobs} jobs; the rest will be tried again. "
                    f"{error}"
                )
        elif error.is_submit_limit and self._queue.user_has_other_jobs():
            self._refusals = 0
            self.waiting_for = f"waiting for your other jobs to end ({error})"
        elif error.is_outage or self._ever_connected:
            raise error  # `_poll` catches this, and retries for up to `_OUTAGE_SECONDS`.
        else:
            self._refusals += 1
            # The next poll tries once more. The refusal may have been caused by another job of the user's,
            # which ended before `user_has_other_jobs` looked for it.
            if self._refusals > 1:
                raise refusal(error) from None
