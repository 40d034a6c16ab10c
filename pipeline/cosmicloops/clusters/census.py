"""`Census`, a summary of the state of a cluster's workers, with warning messages about their memory.

This module also holds our estimates of how much memory the workers' processes need.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

# The memory that a worker's child process needs for any built-in measure, once the kernels are compiled.
CHILD_BYTES = 300 * 2**20
# The memory that a process needs in order to compile the kernels.
COMPILER_BYTES = 600 * 2**20
ADVICE = "Allow 1GB for each worker process, plus 300MB for each of its cores if it has several."

# With every heartbeat, each worker sends the scheduler a custom Dask metric of this name. It is a dict that
# says what the worker is compiling, and whether it is short of memory. See `runner/placement.py`.
METRIC = "cosmicloops"


class Census(NamedTuple):
    """The state of a cluster's workers at one moment.

    `waiting_for` says what is delaying the work, and is shown beside the progress bar while the delay lasts.
    `notices` are messages for the user, each of which is printed only once in a run.
    """

    threads: int  # the number of threads that can take a task
    waiting_for: str = ""
    notices: tuple[str, ...] = ()


def census_of(workers: Mapping[str, Mapping[str, Any]], kills: int) -> Census:
    """Build a `Census` from the Dask scheduler's record of each worker.

    `kills` is the number of workers that Dask has killed for using too much memory.
    """
    paused = [worker for worker in workers.values() if worker.get("status") == "paused"]
    all_threads = sum(worker["nthreads"] for worker in workers.values())
    paused_threads = sum(worker["nthreads"] for worker in paused)
    reports = [worker["metrics"].get(METRIC) or {} for worker in workers.values()]
    compiling = sorted({purpose for report in reports for purpose in report.get("compiling", ())})
    delays = []
    notices = []
    if not workers:
        delays.append("waiting for workers")
    if compiling:
        delays.append(f"compiling the code for {' and '.join(compiling)}")
        notices.append("Compiling the numerical code. Only the first run needs to do that.")
    if paused:
        delays.append(f"workers paused for lack of memory: {len(paused):,} of {len(workers):,}")
        notices.append(f"Dask has paused a worker that is near its memory limit. {ADVICE}")
    if kills:
        delays.append(f"workers killed for lack of memory: {kills:,}")
        notices.append(f"Dask has killed a worker that exceeded its memory limit. {ADVICE}")
    # A worker sets "is_short_of_memory" if it has too little memory to start a child process for each thread.
    if any(report.get("is_short_of_memory") for report in reports):
        notices.append(
            "The work is slower because memory is short: there is no room for a process on every core. "
            f"{ADVICE}"
        )
    return Census(threads=all_threads - paused_threads, waiting_for="; ".join(delays), notices=tuple(notices))
