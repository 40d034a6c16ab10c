"""SLURM's commands, shielded from the user's environment, and the meaning of the states that they report."""

import os
import re
import subprocess
import time
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from cosmicloops.clusters.slurm import sbatch_options
from cosmicloops.support.errors import CosmicLoopsError

# COMPLETING is not among them: a job that is requeued passes through it.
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
_CANCEL_PAUSES = (1, 4)  # between attempts
# Inside a job, the other SLURM_ variables describe that job, and would leak into the ones it submits.
_KEPT_VARIABLES = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT")
# No option turns these off. The other SBATCH_ variables yield to the command line.
_DROPPED_VARIABLES = ("SBATCH_ARRAY_INX", "SBATCH_WAIT", "SBATCH_ERROR", "SBATCH_DEBUG")
_JOB_ID = re.compile(
    r"^\s*(?:(\d+)(?:;(\S+))?|Submitted batch job (\d+)(?: on cluster (\S+))?)\s*$", re.MULTILINE
)


class JobState(NamedTuple):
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
        if self.reason == "InvalidAccount":  # with no accounting, jobs that have none can show it and start
            return self.account != "(null)"
        if _REFUSED_BY_PARTITION.match(self.reason):  # of several, SLURM gives the reason of the last
            return "," not in self.partitions
        return bool(_REFUSED_EVERYWHERE.match(self.reason))


FORGOTTEN = JobState("COMPLETED")  # SLURM forgets a job a few minutes after it ends


class SlurmError(CosmicLoopsError):
    """A SLURM command failed."""

    @property
    def is_outage(self) -> bool:
        """The request may have gone through all the same."""
        pattern = "no answer|timed out|Unable to contact|Zero Bytes|temporarily|try again|standby mode"
        return bool(re.search(pattern, str(self), re.IGNORECASE))

    @property
    def is_submit_limit(self) -> bool:
        """SLURM's sentence covers every accounting limit; the code before it, if any, says which."""
        code = re.search(r"\b(?:QOS|Assoc|Max)[A-Z]\w+", str(self))
        return "Submit" in code[0] if code else "submit limit" in str(self)


def _own_user() -> int:
    if not hasattr(os, "getuid"):  # as on Windows
        raise CosmicLoopsError("SLURM does not run on this system. Run this on a SLURM login node.")
    return os.getuid()


@dataclass
class Queue:
    """A user's jobs of one name. `clusters` are where they may be, and `cluster` is where they went."""

    name: str
    clusters: str | None = None
    cluster: str | None = None
    user: int = field(default_factory=_own_user)
    timeout: float = _TIMEOUT_SECONDS

    @classmethod
    def for_script(cls, name: str, script: str) -> Self:
        chosen = sbatch_options.clusters(sbatch_options.of_script(script))
        return cls(name, chosen or os.environ.get("SLURM_CLUSTERS") or os.environ.get("SBATCH_CLUSTERS"))

    def submit(self, script: str, *options: str) -> str | None:
        """The job's id, or None if what a site adds to sbatch's answer hides it."""
        answer = self._sbatch(script, "--parsable", *options)
        found = {(match[1] or match[3], match[2] or match[4]) for match in _JOB_ID.finditer(answer)}
        if len(found) != 1:
            return None
        job, cluster = found.pop()
        self.cluster = cluster or self.cluster  # later jobs follow, as ids are unique only within a cluster
        return job

    def test(self, script: str) -> None:
        self._sbatch(script, "--test-only")

    def states(self) -> dict[str, JobState]:
        return self._squeue("--states=all", f"--name={self.name}")

    def user_has_other_jobs(self) -> bool:
        """Besides the one that this process runs in."""
        return bool(self._squeue().keys() - {os.environ.get("SLURM_JOB_ID")})

    def cancel(self, *jobs: str) -> None:
        """These jobs, or all of them."""
        command = ["scancel", "--quiet", *self._mine(everywhere=not jobs), f"--name={self.name}", *jobs]
        for pause in _CANCEL_PAUSES:
            try:
                _call(command, self.timeout)
                return
            except SlurmError:
                time.sleep(pause)
        _call(command, self.timeout)

    def how_to_cancel(self, job: str | None = None) -> str:
        return " ".join(["scancel", *self._place(everywhere=not job), job or f"--name={self.name}"])

    def _sbatch(self, script: str, mode: str, *options: str) -> str:
        """SBATCH_ variables beat a script's header, so it is repeated on the command line."""
        header = sbatch_options.of_script(script)
        command = ["sbatch", mode, *header, *options, f"--job-name={self.name}", *self._place()]
        return _call(command, self.timeout, script)

    def _squeue(self, *options: str) -> dict[str, JobState]:
        # Without --all, only root sees the jobs in a hidden partition.
        command = ["squeue", "--noheader", "--all", *self._mine(), *options, "--format=%i|%T|%P|%a|%r"]
        rows = re.findall(r"^ *(\d\S*?)\|(\w+)\|(.*?)\|(.*?)\|(.*?) *$", _call(command, self.timeout), re.M)
        states = [(job, JobState(state, reason, *rest)) for job, state, *rest, reason in rows]
        return dict(sorted(states, key=lambda row: not row[1].has_ended))  # a federation lists a job twice

    def _mine(self, *, everywhere: bool = False) -> list[str]:
        return [f"--user={self.user}", *self._place(everywhere=everywhere)]

    def _place(self, *, everywhere: bool = False) -> list[str]:
        place = self.clusters or self.cluster if everywhere else self.cluster or self.clusters
        return [f"--clusters={place}"] if place else []


def _environment(program: str) -> dict[str, str]:
    # A submitted driver inherits sbatch's environment, and its workers must go where it did.
    kept = (*_KEPT_VARIABLES, "SLURM_CLUSTERS") if program == "sbatch" else _KEPT_VARIABLES
    return {
        name: value
        for name, value in os.environ.items()
        if name in kept
        or not (name in _DROPPED_VARIABLES or name.startswith(("SLURM_", "SQUEUE_", "SCANCEL_")))
    }


def _call(command: list[str], timeout: float, script: str = "") -> str:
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
            start_new_session=True,  # Ctrl-C must not cut a submission or a cancellation short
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
            process.communicate(timeout=timeout)  # so that the clean-up comes after it
            raise
    if process.returncode:
        lines = filter(None, map(str.strip, (complaints.strip() or output).splitlines()))
        raise SlurmError("; ".join(lines).rstrip(".") or f"{program} failed")
    return output
