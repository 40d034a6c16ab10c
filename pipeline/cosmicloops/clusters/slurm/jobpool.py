"""Keeping a number of worker jobs in SLURM, with few questions to its controller."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from cosmicloops.clusters.slurm.admission import refusal
from cosmicloops.clusters.slurm.commands import CHECK_THE_PROFILE, FORGOTTEN, JobState, Queue, SlurmError
from cosmicloops.clusters.slurm.logs import OTHER_CODE, SETUP_FAILED, end_of
from cosmicloops.clusters.slurm.profile import Profile
from cosmicloops.support.errors import CosmicLoopsError

# These limit the pause between calls of squeue. While any worker is connected, the pause is the longest.
# Otherwise it starts at the shortest, and doubles after each call.
_LEAST_POLL_SECONDS = 2
_MOST_POLL_SECONDS = 30
# While there are no workers, SLURM's commands may keep failing for this long before the run gives up.
_OUTAGE_SECONDS = 600
# A job that has been completing for this long is stuck on a faulty node, and is replaced.
_COMPLETING_SECONDS = 60
# sbatch can take minutes to refuse a job, and the tasks wait meanwhile. So the next attempt is put off until
# this many times the duration of the refusal has passed.
_PAUSE_PER_REFUSAL_SECOND = 10


@dataclass
class _Job:
    """What the pool knows of one worker job."""

    state: JobState
    connected: bool = False
    alone_since: float | None = None  # A job is alone while it runs with no worker at the scheduler.
    completing_since: float | None = None

    def holds_a_place(self, now: float) -> bool:
        """Say whether this job counts towards the number of jobs that the profile asks for."""
        return self.completing_since is None or now - self.completing_since < _COMPLETING_SECONDS


class JobPool:
    """The worker jobs of one run, which are submitted, watched, and replaced as they end.

    Every live job with the queue's name belongs to the pool, even if sbatch never reported its id.
    """

    def __init__(
        self,
        queue: Queue,
        script: str,
        profile: Profile,
        logs: Path,
        scheduler: str,
        say: Callable[[str], None],
    ) -> None:
        self._queue = queue
        self._script = script
        self._profile = profile
        self._logs = logs
        self._scheduler = scheduler
        self._say = say
        self._jobs: dict[str, _Job] = {}
        self._past: set[str] = set()  # the jobs that have ended or been cancelled
        self._unnamed = 0  # the number of jobs since the last poll for which sbatch gave no id
        self._working: set[str] = set()  # the jobs that have a worker at the scheduler
        self._cleared = False  # whether the jobs of any earlier driver have been cancelled
        self._announced = False
        self._ever_connected = False
        self._said_fewer = False
        self._most_held = 1
        self._failures = 0
        self._last_failure = ""
        self._refusals = 0
        self._pause = 0.0
        self._polled = 0.0
        self._next_submission = 0.0
        self._answered = time.monotonic()
        self.waiting_for = ""

    def tend(self, working: set[str]) -> None:
        """Note which jobs are `working`, and poll SLURM if that is due. The driver calls this often.

        A job is working if it has a worker at the scheduler.
        """
        if working - self._working:
            self._ever_connected = True
            self._failures = 0
        for job in working & self._jobs.keys():
            self._jobs[job].connected = True
            self._jobs[job].alone_since = None
        if working:
            self._pause = _MOST_POLL_SECONDS
            self._answered = time.monotonic()
        elif self._working:  # The last worker has just left.
            self._pause = _LEAST_POLL_SECONDS
            self._polled = time.monotonic()
            self.waiting_for = "waiting for workers"
        self._working = working
        if time.monotonic() - self._polled >= self._pause:
            self._pause = min(max(2 * self._pause, _LEAST_POLL_SECONDS), _MOST_POLL_SECONDS)
            self._poll()
            self._polled = time.monotonic()

    def close(self) -> None:
        try:
            self._queue.cancel()
        except SlurmError as error:
            self._say(f"Could not cancel the workers ({error}). Run: {self._queue.how_to_cancel()}")

    def _poll(self) -> None:
        """Ask SLURM about the jobs, and submit any that are lacking."""
        try:
            if self._cleared:
                self._review(self._queue.states())
            else:
                self._queue.cancel()  # A killed driver may have left jobs behind.
                self._cleared = True
            self._fill()
            self._answered = time.monotonic()
        except SlurmError as error:
            self.waiting_for = f"waiting for SLURM: {error}"
            if time.monotonic() - self._answered > _OUTAGE_SECONDS:
                raise CosmicLoopsError(
                    f"SLURM keeps failing: {error}. Run the same command again when it works."
                ) from None

    def _review(self, states: dict[str, JobState]) -> None:
        """Bring the pool up to date with these states from squeue, and cancel any surplus jobs."""
        # A stranger is a job that SLURM lists and the pool does not. The newest come first.
        strangers = [job for job in states.keys() - self._jobs.keys() if job.isdigit()]
        strangers.sort(key=int, reverse=True)
        unnamed = [job for job in strangers if job not in self._past][: self._unnamed]
        for job in strangers:
            if job in unnamed or states[job].is_queued or states[job].state == "RUNNING":
                self._jobs[job] = _Job(JobState("PENDING"), connected=job in self._working)
        self._unnamed = 0
        self._most_held = max(self._most_held, min(len(self._jobs), self._profile.jobs))
        for job in list(self._jobs):
            self._review_job(job, states.get(job, FORGOTTEN))
        # A job that had been replaced may come back, as when it is requeued after it ended.
        idle_last = sorted(
            self._held(), key=lambda job: (job not in self._working, self._jobs[job].state.is_queued)
        )
        for job in idle_last[self._profile.jobs :]:
            self._cancel(job)

    def _review_job(self, job: str, state: JobState) -> None:
        """Record the new state of one job, and deal with a job that has ended, cannot start or is silent."""
        record = self._jobs[job]
        now = time.monotonic()
        previous = record.state
        record.state = state
        if state.state != "COMPLETING":
            record.completing_since = None
        elif not record.completing_since:
            record.completing_since = now
        is_alone = state.state == "RUNNING" and job not in self._working
        if not is_alone:
            record.alone_since = None
        elif not record.alone_since:
            record.alone_since = now

        if state.has_ended:
            self._forget(job)
            if record.connected or state.state in ("CANCELLED", "PREEMPTED"):
                return
            if state.state == "DEADLINE" or state.reason == "BadConstraints":
                self._note_hopeless(job, state)
            else:
                self._note_failure(job, "ended before its workers connected")
        elif state.can_never_start and previous.can_never_start:  # SLURM's second reason is the more exact.
            self._cancel(job)
            self._note_hopeless(job, state)
        elif state.is_queued:
            record.connected = False  # A job that was requeued starts anew.
            self.waiting_for = f"waiting in the SLURM queue ({state.reason})"
        elif record.alone_since:
            self.waiting_for = "waiting for workers to connect"
            if now - record.alone_since > self._profile.connect_timeout:
                self._cancel(job)
                self._note_failure(job, f"ran for {self._profile.connect_timeout} s and no worker connected")

    def _held(self) -> list[str]:
        return [job for job, record in self._jobs.items() if record.holds_a_place(time.monotonic())]

    def _cancel(self, job: str) -> None:
        self._queue.cancel(job)
        self._forget(job)

    def _forget(self, job: str) -> None:
        del self._jobs[job]
        self._past.add(job)

    def _note_hopeless(self, job: str, state: JobState) -> None:
        self._failures += 1
        self._last_failure = f"SLURM can never start job {job}: {state.reason}. {CHECK_THE_PROFILE}."

    def _note_failure(self, job: str, what: str) -> None:
        ending = end_of(self._logs / f"worker-{job}.log")
        if SETUP_FAILED in ending:
            mend = "Mend the profile's setup"
        elif OTHER_CODE in ending:
            mend = "Install the same cosmicloops for the driver and for the profile's python"
        else:
            mend = (
                "Check the profile's interface, setup and python, "
                f"and that the nodes can reach {self._scheduler}"
            )
        self._failures += 1
        self._last_failure = f"SLURM job {job} {what}. {mend}. {ending}"

    def _fill(self) -> None:
        """Submit jobs up to the profile's number, unless they keep failing.

        One bad node does not end a sweep.
        """
        attempts_per_job = 3 if self._ever_connected else 1
        if self._failures >= self._most_held * attempts_per_job:
            if not self._working:
                raise CosmicLoopsError(self._last_failure)
            return
        if self._working and time.monotonic() < self._next_submission:
            return
        try:
            for _ in range(self._profile.jobs - len(self._held())):
                began = time.monotonic()
                self._submit()
        except SlurmError as error:
            self._next_submission = began + _PAUSE_PER_REFUSAL_SECOND * (time.monotonic() - began)
            self._handle_refusal(error)
        if not self._announced and self._jobs:
            self._announced = True
            self._say(f"Submitted SLURM jobs {', '.join(self._jobs)}; their logs are in {self._logs}")

    def _submit(self) -> None:
        job = self._queue.submit(self._script)
        if job:
            self._jobs[job] = _Job(JobState("PENDING"))
        else:
            self._unnamed += 1
        self._refusals = 0
        self.waiting_for = "waiting in the SLURM queue"
        if not self._working:
            self._pause = _LEAST_POLL_SECONDS

    def _handle_refusal(self, error: SlurmError) -> None:
        """Decide whether the run can go on after SLURM has refused a job.

        Having fewer jobs only makes the run slower. Having none is an error, unless waiting can mend it.
        """
        held = len(self._jobs) + self._unnamed
        if held:
            if not self._said_fewer:
                self._said_fewer = True
                self._say(
                    f"SLURM took {held} of {self._profile.jobs} jobs; the rest will be tried again. {error}"
                )
        elif error.is_submit_limit and self._queue.user_has_other_jobs():
            self._refusals = 0
            self.waiting_for = f"waiting for your other jobs to end ({error})"
        elif error.is_outage or self._ever_connected:
            raise error
        else:
            self._refusals += 1
            # One refusal is forgiven, as the job that was in the way may have ended just after it.
            if self._refusals > 1:
                raise refusal(error) from None
