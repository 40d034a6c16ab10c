"""Whether SLURM will take a job, and whether it could ever start it."""

import re
import time
from contextlib import suppress
from dataclasses import replace

from cosmicloops.clusters.slurm.commands import CHECK_THE_PROFILE, FORGOTTEN, Queue, SlurmError
from cosmicloops.clusters.slurm.sbatch_options import header
from cosmicloops.support.errors import CosmicLoopsError

# sbatch --test-only says this if the nodes are drained, but also if no node could ever hold the job.
_NO_NODE_NOW = re.compile("node configuration is not available|Required node not available")
_SECOND_LOOK_SECONDS = 3  # SLURM gives only a vague reason until its scheduler has seen the job.
_LOST_ANSWER_PAUSES = (0, 2, 4)  # seconds


def check_script(queue: Queue, script: str) -> None:
    """Raise if SLURM would refuse this job. A full queue or drained nodes only mean a wait."""
    try:
        try:
            queue.test(script)
        except SlurmError as error:
            if not _NO_NODE_NOW.search(str(error)):
                raise
            _try_for_real(queue, script)
    except SlurmError as error:
        if not error.is_submit_limit:
            raise refusal(error) from None


def refusal(error: SlurmError) -> CosmicLoopsError:
    """Return the error that tells the user why SLURM did not take a job, and what to do."""
    if error.is_outage:
        return CosmicLoopsError(f"SLURM does not answer: {error}. Run the same command again when it does.")
    if error.is_submit_limit:
        mend = "Wait for other jobs to end. A submitted sweep needs room for two jobs, and `run` for one"
    elif re.search(r"--mem\b|memory", str(error), re.IGNORECASE):
        mend = "Lower the profile's memory and driver_memory, or leave them out if the site forbids --mem"
    else:
        mend = CHECK_THE_PROFILE
    return CosmicLoopsError(f"SLURM refuses the job: {error}. {mend}.")


def submit_one(queue: Queue, script: str, *options: str) -> str:
    """Submit a job to a queue that has no other live job, and return its id.

    If sbatch's answer is lost, the job is found by its name.
    """
    lost = SlurmError("sbatch gave no answer that holds a job id")
    try:
        job = queue.submit(script, *options)
        if job:
            return job
    except SlurmError as error:
        if not error.is_outage:
            raise
        lost = error
    for pause in _LOST_ANSWER_PAUSES:
        time.sleep(pause)
        with suppress(SlurmError):
            for job, state in queue.states().items():
                if not state.has_ended:
                    return job
    raise lost


def check_can_start(queue: Queue, job: str) -> None:
    """Raise if this queued job can never start.

    SLURM queues some jobs that break its limits, and leaves them there for ever.
    """
    with suppress(SlurmError):
        if not queue.states().get(job, FORGOTTEN).can_never_start:
            return
        time.sleep(_SECOND_LOOK_SECONDS)
        state = queue.states().get(job, FORGOTTEN)
        if state.can_never_start:
            raise CosmicLoopsError(f"SLURM can never start the job: {state.reason}. {CHECK_THE_PROFILE}.")


def _try_for_real(queue: Queue, script: str) -> None:
    """Queue an empty job with the same header, to learn from SLURM whether it could ever start."""
    trial = replace(queue, name=f"{queue.name}-trial")
    empty_script = "\n".join([*header(script), "true\n"])
    try:
        job = submit_one(trial, empty_script, "--output=/dev/null")
        check_can_start(trial, job)
    finally:
        trial.cancel()
