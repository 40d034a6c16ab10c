"""Checking whether SLURM will accept a job, and whether the job could ever start."""

import re
import time
from contextlib import suppress
from dataclasses import replace

from cosmicloops.clusters.slurm.commands import CHECK_THE_PROFILE, FORGOTTEN, Queue, SlurmError
from cosmicloops.clusters.slurm.sbatch_options import header
from cosmicloops.support.errors import CosmicLoopsError

# These messages from `sbatch --test-only` are ambiguous. Either no node could ever hold the job, or the nodes
# that could are only drained (taken out of service) for now. A trial job tells the two cases apart.
_NO_NODE_AVAILABLE = re.compile("node configuration is not available|Required node not available")
# The pause before a pending job is checked again. SLURM gives only a vague reason for the wait until its own
# scheduler has considered the job.
_RECHECK_SECONDS = 3
_LOST_ANSWER_PAUSES = (0, 2, 4)  # seconds before each search for a job whose id sbatch did not return


def check_script(queue: Queue, script: str) -> None:
    """Raise an error if SLURM would refuse this job script.

    Drained nodes and a limit on the number of submitted jobs are not errors, as they only delay the job.
    """
    try:
        try:
            queue.test(script)
        except SlurmError as error:
            if not _NO_NODE_AVAILABLE.search(str(error)):
                raise
            _submit_trial_job(queue, script)
    except SlurmError as error:
        if not error.is_submit_limit:
            raise refusal(error) from None


def refusal(error: SlurmError) -> CosmicLoopsError:
    """Return the error that tells the user why SLURM did not take a job, and what to do."""
    if error.is_outage:
        return CosmicLoopsError(f"SLURM does not answer: {error}. Run the same command again when it does.")
    if error.is_submit_limit:
        advice = "Wait for other jobs to end. A submitted sweep needs room for two jobs, and `run` for one"
    elif re.search(r"--mem\b|memory", str(error), re.IGNORECASE):
        advice = "Lower the profile's memory and driver_memory, or leave them out if the site forbids --mem"
    else:
        advice = CHECK_THE_PROFILE
    return CosmicLoopsError(f"SLURM refuses the job: {error}. {advice}.")


def submit_one(queue: Queue, script: str, *options: str) -> str:
    """Submit a job and return its id. The user must have no other live job with the name `queue.name`.

    If sbatch times out or prints no id, the job is looked up by that name.
    """
    # This error is raised at the end if the job is not found. An outage's own error takes its place.
    no_id_error = SlurmError("sbatch gave no answer that holds a job id")
    try:
        job = queue.submit(script, *options)
        if job:
            return job
    except SlurmError as error:
        if not error.is_outage:
            raise
        no_id_error = error
    for pause in _LOST_ANSWER_PAUSES:
        time.sleep(pause)
        with suppress(SlurmError):
            for job, state in queue.states().items():
                if not state.has_ended:
                    return job
    raise no_id_error


def check_can_start(queue: Queue, job: str) -> None:
    """Raise an error if this queued job can never start.

    SLURM accepts some jobs that exceed its limits, and then leaves them in the queue for ever.
    """
    with suppress(SlurmError):
        if not queue.states().get(job, FORGOTTEN).can_never_start:
            return
        time.sleep(_RECHECK_SECONDS)
        state = queue.states().get(job, FORGOTTEN)
        if state.can_never_start:
            raise CosmicLoopsError(f"SLURM can never start the job: {state.reason}. {CHECK_THE_PROFILE}.")


def _submit_trial_job(queue: Queue, script: str) -> None:
    """Queue an empty job with this script's #SBATCH lines, and raise an error if it could never start."""
    trial_queue = replace(queue, name=f"{queue.name}-trial")
    empty_script = "\n".join([*header(script), "true\n"])  # The shell's command `true` does nothing.
    try:
        job = submit_one(trial_queue, empty_script, "--output=/dev/null")
        check_can_start(trial_queue, job)
    finally:
        trial_queue.cancel()
