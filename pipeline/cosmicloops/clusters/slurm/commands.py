"""SLURM's commands, shielded from the user's environment, and the meaning of the states that they report."""

import os
import re
import subprocess
import time
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from cosmicloops.clusters.slurm import sbatch_options
from cosmicloops.support.errors import CosmicLoopsError

# COMPLETING does not count as ended, because a job that is requeued passes through that state.
_ENDED = (
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT"),
)
_REFUSED_BY_PARTITION = re.compile(
    r"Partition(Config|TimeLimit|NodeLimit)|MaxMemPerLimit|BadConstraints|(Account|QOS)NotAllowed"
    r"|(QOS|Assoc)Max\w*Per(Job|Node)|QOSMin|.*use this partition"
)
_REFUSED_EVERYWHERE = re.compile(r"DependencyNeverSatisfied|InvalidQOS|JobHoldMaxRequeue|.*requeued.held")

CHECK_THE_PROFILE = "Check the profile's partition, account, walltime, sizes and directives"

_TIMEOUT_SECONDS = 120
_CANCEL_PAUSES = (1, 4)  # seconds between attempts
# Inside a job, the other SLURM_ variables describe that job, and would leak into the ones it submits.
_KEPT_VARIABLES = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT")
# No option of sbatch can undo these variables. The other SBATCH_ variables yield to the command line.
_DROPPED_VARIABLES = ("SBATCH_ARRAY_INX", "SBATCH_WAIT", "SBATCH_ERROR", "SBATCH_DEBUG")
# sbatch answers either "123;cluster", or in words.
_JOB_ID = re.compile(
    r"^\s*(?:(?P<job>\d+)(?:;(?P<cluster>\S+))?"
    r"|Submitted batch job (?P<worded_job>\d+)(?: on cluster (?P<worded_cluster>\S+))?)\s*$",
    re.MULTILINE,
)


class JobState(NamedTuple):
    """What squeue says of one job."""

    state: str
    reason: str = ""
    partitions: str = ""
    account: str = ""

    @property
    def has_ended(self) -> bool:
        return self.state in _ENDED

    @property
    def is_queued(self) -> bool:
        return self.state in ("PENDING", "REQUEUED", "REQUEUE_FED", "REQUEUE_HOLD", "SPECIAL_EXIT")

    @property
    def can_never_start(self) -> bool:
        if not self.is_queued:
            return False
        if self.reason == "InvalidAccount":
            # At a site with no accounting, a job that has no account can show this reason and still start.
            return self.account != "(null)"
        if _REFUSED_BY_PARTITION.match(self.reason):
            # If a job lists several partitions, SLURM gives the reason for only the last of them.
            return "," not in self.partitions
        return bool(_REFUSED_EVERYWHERE.match(self.reason))


FORGOTTEN = JobState("COMPLETED")  # SLURM forgets a job a few minutes after it ends.


class SlurmError(CosmicLoopsError):
    """A SLURM command failed."""

    @property
    def is_outage(self) -> bool:
        """Whether SLURM failed to answer. The request may have gone through all the same."""
        pattern = "no answer|timed out|Unable to contact|Zero Bytes|temporarily|try again|standby mode"
        return bool(re.search(pattern, str(self), re.IGNORECASE))

    @property
    def is_submit_limit(self) -> bool:
        """Whether the user has reached a limit on the number of submitted jobs.

        SLURM uses one sentence for every accounting limit. A code before that sentence, if there is one, says
        which limit is meant.
        """
        code = re.search(r"\b(?:QOS|Assoc|Max)[A-Z]\w+", str(self))
        return "Submit" in code[0] if code else "submit limit" in str(self)


def _own_user() -> int:
    if not hasattr(os, "getuid"):  # as on Windows
        raise CosmicLoopsError("SLURM does not run on this system. Run this on a SLURM login node.")
    return os.getuid()


@dataclass
class Queue:
    """The jobs of one user that have one name.

    `clusters` lists the SLURM clusters that the jobs may go to, and `cluster` is the one that they went to.
    """

    name: str
    clusters: str | None = None
    cluster: str | None = None
    user: int = field(default_factory=_own_user)
    timeout: float = _TIMEOUT_SECONDS

    @classmethod
    def for_script(cls, name: str, script: str) -> Self:
        """Return the queue of this name, on the clusters that the script or the environment chooses."""
        chosen = sbatch_options.clusters(sbatch_options.of_script(script))
        return cls(name, chosen or os.environ.get("SLURM_CLUSTERS") or os.environ.get("SBATCH_CLUSTERS"))

    def submit(self, script: str, *options: str) -> str | None:
        """Submit a script, and return the job's id. Return None if text that the site adds hides the id."""
        answer = self._sbatch(script, "--parsable", *options)
        found = {
            (match["job"] or match["worded_job"], match["cluster"] or match["worded_cluster"])
            for match in _JOB_ID.finditer(answer)
        }
        if len(found) != 1:
            return None
        job, cluster = found.pop()
        if cluster:  # Later jobs go to the same cluster, as ids are unique only within one.
            self.cluster = cluster
        return job

    def test(self, script: str) -> None:
        """Ask sbatch whether it would take a script, and raise a `SlurmError` if it would not."""
        self._sbatch(script, "--test-only")

    def states(self) -> dict[str, JobState]:
        return self._squeue("--states=all", f"--name={self.name}")

    def user_has_other_jobs(self) -> bool:
        """Say whether the user has any job besides the one that this process runs in."""
        return bool(self._squeue().keys() - {os.environ.get("SLURM_JOB_ID")})

    def cancel(self, *jobs: str) -> None:
        """Cancel these jobs, or all the jobs of this queue if none is given."""
        command = ["scancel", "--quiet", *self._mine(everywhere=not jobs), f"--name={self.name}", *jobs]
        for pause in _CANCEL_PAUSES:
            try:
                _call(command, self.timeout)
                return
            except SlurmError:
                time.sleep(pause)
        _call(command, self.timeout)

    def how_to_cancel(self, job: str | None = None) -> str:
        """Return the command with which the user can cancel this job, or all the jobs of this queue."""
        return " ".join(["scancel", *self._place(everywhere=not job), job or f"--name={self.name}"])

    def _sbatch(self, script: str, mode: str, *options: str) -> str:
        """Run sbatch on a script, and return its answer.

        SBATCH_ variables override a script's header, so the header is repeated on the command line.
        """
        header = sbatch_options.of_script(script)
        command = ["sbatch", mode, *header, *options, f"--job-name={self.name}", *self._place()]
        return _call(command, self.timeout, script)

    def _squeue(self, *options: str) -> dict[str, JobState]:
        """Run squeue with these options, and return the state of each of the user's jobs by its id."""
        # Without --all, only root sees the jobs in a hidden partition.
        command = ["squeue", "--noheader", "--all", *self._mine(), *options, "--format=%i|%T|%P|%a|%r"]
        output = _call(command, self.timeout)
        rows = re.findall(r"^ *(\d\S*?)\|(\w+)\|(.*?)\|(.*?)\|(.*?) *$", output, re.M)
        states = [
            (job, JobState(state, reason, partitions, account))
            for job, state, partitions, account, reason in rows
        ]
        # A federation of clusters lists a job twice. The row in which the job has not ended takes priority.
        ended = {job: state for job, state in states if state.has_ended}
        live = {job: state for job, state in states if not state.has_ended}
        return ended | live

    def _mine(self, *, everywhere: bool = False) -> list[str]:
        """Return the options that select this user's jobs, on the clusters that `_place` gives."""
        return [f"--user={self.user}", *self._place(everywhere=everywhere)]

    def _place(self, *, everywhere: bool = False) -> list[str]:
        """Return the option that names the cluster in use, or with `everywhere` all the possible ones."""
        place = self.cluster or self.clusters
        if everywhere and self.clusters:
            place = self.clusters
        return [f"--clusters={place}"] if place else []


def _environment(program: str) -> dict[str, str]:
    """Return the environment for one of SLURM's commands, without the variables that would mislead it."""
    # A submitted driver inherits sbatch's environment, and its workers must go where it did.
    kept = (*_KEPT_VARIABLES, "SLURM_CLUSTERS") if program == "sbatch" else _KEPT_VARIABLES
    return {
        name: value
        for name, value in os.environ.items()
        if name in kept
        or not (name in _DROPPED_VARIABLES or name.startswith(("SLURM_", "SQUEUE_", "SCANCEL_")))
    }


def _call(command: list[str], timeout: float, script: str = "") -> str:
    """Run one of SLURM's commands with `script` as its input, and return its output."""
    program = command[0]
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="surrogateescape",
            env=_environment(program),
            start_new_session=True,  # Ctrl-C must not cut a submission or a cancellation short.
        )
    except FileNotFoundError:
        raise CosmicLoopsError(f"{program} is not on the PATH. Run this on a SLURM login node.") from None
    except OSError as error:
        raise CosmicLoopsError(
            f"Cannot run {program}: {error.strerror}. Run this on a SLURM login node."
        ) from None
    with process:
        try:
            output, complaints = process.communicate(script, timeout)
        except subprocess.TimeoutExpired:
            process.kill()
            raise SlurmError(f"{program} gave no answer in {timeout:g} s") from None
        except KeyboardInterrupt:
            process.communicate(timeout=timeout)  # The command must finish before the clean-up starts.
            raise
    if process.returncode:
        text = complaints.strip() or output
        lines = [line.strip() for line in text.splitlines() if line.strip()]
        message = "; ".join(lines).rstrip(".")
        raise SlurmError(message or f"{program} failed")
    return output
