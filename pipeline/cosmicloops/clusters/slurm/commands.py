"""Running sbatch, squeue and scancel, and interpreting the job states and errors that they report.

Some environment variables would change how those commands behave, so `_environment` leaves them out.
"""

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
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "REVOKED",
    "TIMEOUT",
)
# These match the reasons that squeue gives for a pending job that can never start. The first pattern rules
# out only one partition, and the second rules out all of them.
_REFUSED_BY_PARTITION = re.compile(
    r"Partition(Config|TimeLimit|NodeLimit)|MaxMemPerLimit|BadConstraints|(Account|QOS)NotAllowed"
    r"|(QOS|Assoc)Max\w*Per(Job|Node)|QOSMin|.*use this partition"
)
_REFUSED_EVERYWHERE = re.compile(r"DependencyNeverSatisfied|InvalidQOS|JobHoldMaxRequeue|.*requeued.held")

CHECK_THE_PROFILE = "Check the profile's partition, account, walltime, sizes and directives"

_TIMEOUT_SECONDS = 120
_CANCEL_PAUSES = (1, 4)  # seconds between attempts
# These are the only SLURM_ variables that every command receives. Inside a job, most others describe that
# job, and would leak into any job that it submits.
_KEPT_VARIABLES = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT")
# These variables are removed because no option of sbatch can override them. The other SBATCH_ variables can
# stay, because options on the command line take priority over them.
_DROPPED_VARIABLES = ("SBATCH_ARRAY_INX", "SBATCH_WAIT", "SBATCH_ERROR", "SBATCH_DEBUG")
# The output of sbatch gives a job's id either as "123;cluster" or, in words, as "Submitted batch job 123 on
# cluster ...". The cluster is optional in both forms.
_JOB_ID = re.compile(
    r"^\s*(?:(?P<job>\d+)(?:;(?P<cluster>\S+))?"
    r"|Submitted batch job (?P<worded_job>\d+)(?: on cluster (?P<worded_cluster>\S+))?)\s*$",
    re.MULTILINE,
)


class JobState(NamedTuple):
    """What squeue says of one job."""

    state: str
    reason: str = ""  # why the job is in that state, such as what it is waiting for
    partitions: str = ""  # the partitions that the job may run in, separated by commas
    account: str = ""  # "(null)" if the job has no account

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
            # If a job lists several partitions, SLURM gives the reason only for the last, so the job may
            # still start in another.
            return "," not in self.partitions
        return bool(_REFUSED_EVERYWHERE.match(self.reason))


# The state assumed for a job that squeue no longer lists. SLURM forgets a job a few minutes after it ends.
FORGOTTEN = JobState(state="COMPLETED")


class SlurmError(CosmicLoopsError):
    """A SLURM command failed."""

    @property
    def is_outage(self) -> bool:
        """Whether SLURM failed to answer. SLURM may still have carried out the request."""
        pattern = "no answer|timed out|Unable to contact|Zero Bytes|temporarily|try again|standby mode"
        return bool(re.search(pattern, str(self), re.IGNORECASE))

    @property
    def is_submit_limit(self) -> bool:
        """Whether the user has reached a limit on the number of submitted jobs.

        SLURM prints the same sentence for every accounting limit. If a code such as
        QOSMaxSubmitJobPerUserLimit precedes the sentence, that code says which limit was reached. With no
        code, the sentence's words "submit limit" are taken at face value.
        """
        code = re.search(r"\b(?:QOS|Assoc|Max)[A-Z]\w+", str(self))
        if code:
            return "Submit" in code.group()
        return "submit limit" in str(self)


def _current_user_id() -> int:
    if not hasattr(os, "getuid"):  # as on Windows
        raise CosmicLoopsError("SLURM does not run on this system. Run this on a SLURM login node.")
    return os.getuid()


@dataclass
class Queue:
    """The SLURM jobs that belong to one user and share one job name. This is not a SLURM partition.

    `clusters` is the comma-separated list of SLURM clusters that the jobs may be submitted to. `cluster` is
    the cluster that sbatch chose, once that is known. `timeout` limits each command, in seconds.
    """

    name: str
    clusters: str | None = None
    cluster: str | None = None
    user: int = field(default_factory=_current_user_id)
    timeout: float = _TIMEOUT_SECONDS

    @classmethod
    def for_script(cls, name: str, script: str) -> Self:
        """Return the `Queue` for a job name, on the clusters that the script or the environment chooses."""
        chosen = sbatch_options.clusters(sbatch_options.script_options(script))
        clusters = chosen or os.environ.get("SLURM_CLUSTERS") or os.environ.get("SBATCH_CLUSTERS")
        return cls(name, clusters=clusters)

    def submit(self, script: str, *options: str) -> str | None:
        """Submit a script, and return the job's id.

        Some sites add their own text to sbatch's output. Return None if no single id can be found in it.
        """
        answer = self._sbatch(script, "--parsable", *options)
        ids_and_clusters = {
            (match["job"] or match["worded_job"], match["cluster"] or match["worded_cluster"])
            for match in _JOB_ID.finditer(answer)
        }
        if len(ids_and_clusters) != 1:
            return None
        job, cluster = ids_and_clusters.pop()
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
        command = [
            "scancel",
            "--quiet",
            *self._user_options(all_clusters=not jobs),
            f"--name={self.name}",
            *jobs,
        ]
        # Retry after each failure. Only the last attempt, after the loop, may raise its error.
        for pause in _CANCEL_PAUSES:
            try:
                _run_command(command, self.timeout)
                return
            except SlurmError:
                time.sleep(pause)
        _run_command(command, self.timeout)

    def cancel_command(self, job: str | None = None) -> str:
        """Return the command with which the user can cancel this job, or all the jobs of this queue."""
        cluster_options = self._cluster_options(all_clusters=not job)
        target = job or f"--name={self.name}"
        return " ".join(["scancel", *cluster_options, target])

    def _sbatch(self, script: str, mode: str, *options: str) -> str:
        """Run sbatch on a script, and return its answer.

        `mode` is "--parsable" to submit the script, or "--test-only". Environment variables that begin with
        SBATCH_ override a script's #SBATCH lines, so those lines' options are repeated on the command line.
        """
        header = sbatch_options.script_options(script)
        command = ["sbatch", mode, *header, *options, f"--job-name={self.name}", *self._cluster_options()]
        return _run_command(command, self.timeout, script)

    def _squeue(self, *options: str) -> dict[str, JobState]:
        """Run squeue with these options, and return the state of each of the user's jobs by its id."""
        # Without --all, only root sees the jobs in a hidden partition.
        command = [
            "squeue",
            "--noheader",
            "--all",
            *self._user_options(),
            *options,
            "--format=%i|%T|%P|%a|%r",  # the job's id, state, partitions, account and reason
        ]
        output = _run_command(command, self.timeout)
        rows = re.findall(r"^ *(\d\S*?)\|(\w+)\|(.*?)\|(.*?)\|(.*?) *$", output, re.MULTILINE)
        states = [
            (job, JobState(state, reason, partitions, account))
            for job, state, partitions, account, reason in rows
        ]
        # A federation of clusters lists a job twice. The row in which the job has not ended takes priority.
        ended = {job: state for job, state in states if state.has_ended}
        live = {job: state for job, state in states if not state.has_ended}
        return ended | live

    def _user_options(self, *, all_clusters: bool = False) -> list[str]:
        """Return the options that select this user's jobs, on the clusters that `_cluster_options` names."""
        return [f"--user={self.user}", *self._cluster_options(all_clusters=all_clusters)]

    def _cluster_options(self, *, all_clusters: bool = False) -> list[str]:
        """Return the --clusters option for the cluster in use, or for every candidate if `all_clusters`."""
        names = self.cluster or self.clusters
        if all_clusters and self.clusters:
            names = self.clusters
        return [f"--clusters={names}"] if names else []


def _environment(program: str) -> dict[str, str]:
    """Return the environment for one of SLURM's commands, without the variables that would mislead it."""
    # A submitted driver inherits sbatch's environment, and needs SLURM_CLUSTERS in order to submit its
    # workers to the same clusters.
    kept = (*_KEPT_VARIABLES, "SLURM_CLUSTERS") if program == "sbatch" else _KEPT_VARIABLES

    def would_mislead(name: str) -> bool:
        return name in _DROPPED_VARIABLES or name.startswith(("SLURM_", "SQUEUE_", "SCANCEL_"))

    return {name: value for name, value in os.environ.items() if name in kept or not would_mislead(name)}


def _run_command(command: list[str], timeout: float, script: str = "") -> str:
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
            output, error_output = process.communicate(input=script, timeout=timeout)
        except subprocess.TimeoutExpired:
            process.kill()
            raise SlurmError(f"{program} gave no answer in {timeout:g} s") from None
        except KeyboardInterrupt:
            process.communicate(timeout=timeout)  # The command must finish before the clean-up starts.
            raise
    if process.returncode:
        text = error_output.strip() or output
        lines = [line.strip() for line in text.splitlines() if line.strip()]
        message = "; ".join(lines).rstrip(".")
        raise SlurmError(message or f"{program} failed")
    return output
