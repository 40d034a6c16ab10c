"""What a cluster's workers are doing, the memory that they need, and the words for any trouble."""

from collections.abc import Mapping
from typing import Any, NamedTuple

# A child process needs this much memory for any built-in measure, once its kernels are compiled.
CHILD_BYTES = 300 * 2**20
COMPILER_BYTES = 600 * 2**20
ADVICE = "Allow 1GB for each worker process, plus 300MB for each of its cores if it has several."

METRIC = "cosmicloops"  # the name under which a worker adds our news to its heartbeats


class Census(NamedTuple):
    """What the workers of a cluster are doing at one moment.

    `waiting_for` is shown beside the progress, for as long as it holds. Each of the `notices` is printed
    once.
    """

    threads: int  # the number of threads that can take a task
    waiting_for: str = ""
    notices: tuple[str, ...] = ()


def census_of(workers: Mapping[str, Mapping[str, Any]], kills: int) -> Census:
    """Sum up the scheduler's record of each worker, and the number that have been killed for memory."""
    paused = [each for each in workers.values() if each.get("status") == "paused"]
    threads = sum(each["nthreads"] for each in workers.values()) - sum(each["nthreads"] for each in paused)
    news = [each["metrics"].get(METRIC) or {} for each in workers.values()]
    compiling = sorted({purpose for each in news for purpose in each.get("compiling", ())})
    states = []
    notices = []
    if not workers:
        states.append("waiting for workers")
    if compiling:
        states.append(f"compiling the code for {' and '.join(compiling)}")
        notices.append("Compiling the numerical code. Only the first run needs to do that.")
    if paused:
        states.append(f"workers paused for lack of memory: {len(paused):,} of {len(workers):,}")
        notices.append(f"Dask has paused a worker that is near its limit of memory. {ADVICE}")
    if kills:
        states.append(f"workers killed for lack of memory: {kills:,}")
        notices.append(f"Dask has killed a worker that passed its limit of memory. {ADVICE}")
    if any(each.get("is_cramped") for each in news):
        notices.append(f"There is no room for a process on every core, so the work is slower. {ADVICE}")
    return Census(threads, "; ".join(states), tuple(notices))
