"""What SLURM's states and reasons mean for a job."""

import re
from typing import NamedTuple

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
