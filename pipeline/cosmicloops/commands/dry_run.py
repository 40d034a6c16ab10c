"""The public function `dry_run`, which estimates a sweep's cost by timing a short sample on this machine."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from tqdm import tqdm

from cosmicloops.clusters.children import closing_children
from cosmicloops.clusters.slurm.jobscripts import worker_script
from cosmicloops.commands.cluster import ClusterOptions
from cosmicloops.study.config_reading import read_config
from cosmicloops.support.display import Text
from cosmicloops.support.paths import PathLike
from cosmicloops.support.settings import Source
from cosmicloops.sweep.file_count import count_files, file_quota_warning
from cosmicloops.sweep.forecast import estimate_batch_costs
from cosmicloops.sweep.points import approved_points
from cosmicloops.sweep.remaining_work import store_path
from cosmicloops.sweep.tasks import batches_per_task
from cosmicloops.usercode.checks.approval import with_measures_to_recompute

_NOTABLE_ERROR = 0.1  # The relative error of the time is shown if it is above this.
_METADATA_BYTES = 60_000  # the approximate size of one store's metadata
_TINY_SECONDS = 1e-12  # This replaces a total time of 0, to avoid dividing by it.


def dry_run(
    config: Source,
    store: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: PathLike | None = None,
    cluster: Source | None = None,
    accept_changed_code: bool = False,
    recompute: str | Sequence[str] = (),
) -> str:
    """Say what a sweep would cost, without changing a store or contacting a cluster.

    The time is estimated by running for up to a few seconds at each of six harmonics, on this machine. A scan
    is timed at up to eight of its points. The estimate's error is shown if it is above 10%.

    Parameters
    ----------
    config : str, path or dict
        A YAML file, the name of a shipped config such as "paper", or a dict. `run` lists the keys.
    store : str or path, optional
        The Zarr store. By default it is the config's name with .zarr, or sweep.zarr for a dict.
    workers : int, optional
        The number of cores of this machine to use. By default all are used.
    scheduler : str or path, optional
        The address or the scheduler file of a Dask cluster that is already running.
    cluster : str, path or dict, optional
        A profile that describes the SLURM jobs to run on. `submit` lists its keys.
    accept_changed_code : bool, default False
        Set this to say that a function of yours has changed in a way that alters no stored result.
    recompute : str or list of str, optional
        The names of measures whose stored values are to be discarded and computed again. They may be your
        own, or built-in ones other than those of cascades. Recomputing also adds any columns that the
        store lacks because an older version wrote it.

    Returns
    -------
    str
        The loops, tasks, core-hours, disk space and files that are needed, and any SLURM job script.

    Examples
    --------
    >>> cl.dry_run("quick")  # doctest: +ELLIPSIS
    Store: ...quick.zarr (new)
    Loops:       2,000 still to test
    ...
    """
    cluster_options = ClusterOptions(workers, scheduler, cluster)
    path = store_path(config, store)
    settings = with_measures_to_recompute(read_config(config), recompute)
    profile = cluster_options.profile
    threads = cluster_options.threads
    with closing_children():
        points = approved_points(path, settings, accept_changed_code=accept_changed_code)
        states = [each.remaining_work() for each in points.stores]
        # These are the costs of one batch: the seconds to compute it, the bytes to store it, and the seconds
        # to finish it if it is partly done. Each of the two times is followed by its error.
        seconds, error, batch_bytes, finishing_seconds, finishing_error = estimate_batch_costs(states)
    # The costs above, and the counts of batches below, are arrays with an element for each harmonic of each
    # point. So `counts @ costs` is a total for the whole sweep. A ledger records which batches are done.
    ledgers = [state.ledger[harmonic] for state in states for harmonic in state.harmonics]
    # A harmonic's `target` is the number of batches that it is known to need. If the config asks for a
    # `relative_error`, the target of an unfinished harmonic may still grow, up to `goal.most`. So the number
    # of batches that remain lies between `least` and `most`.
    least = np.array([ledger.missing for ledger in ledgers])
    most = np.array(
        [ledger.missing + ledger.goal.most - ledger.target if ledger.missing else 0 for ledger in ledgers]
    )
    finished = np.array([ledger.done.sum() for ledger in ledgers])
    # Any unfinished batch whose number is below `begun` counts as partly done.
    partly_done = np.array([(~ledger.done[: ledger.begun]).sum() for ledger in ledgers])
    seconds_saved = partly_done @ (seconds - finishing_seconds)  # the work already done on them
    total_error = (most - partly_done) @ error + partly_done @ finishing_error
    time_uncertainty = total_error / max(most @ seconds - seconds_saved, _TINY_SECONDS)
    give_or_take = f" (give or take {time_uncertainty:.0%})" if time_uncertainty > _NOTABLE_ERROR else ""
    planned = sum(ledger.target for ledger in ledgers)
    per_task = [batches_per_task(settings, cost, planned, threads) for cost in seconds]

    def core_seconds(batches: np.ndarray) -> float:
        return batches @ seconds - seconds_saved

    def store_bytes(batches: np.ndarray) -> float:
        return (batches + finished) @ batch_bytes + len(states) * _METADATA_BYTES

    def format_range(describe: Callable[[np.ndarray], str]) -> str:
        """Format a cost as a range from `least` to `most` batches, or as one value if those are equal."""
        return describe(least) if (least == most).all() else f"{describe(least)} to {describe(most)}"

    loops = format_range(lambda batches: f"{batches.sum() * settings.batch_size:,}")
    tasks = format_range(lambda batches: f"{int(np.ceil(batches / per_task).sum()):,}")
    hours = format_range(lambda batches: f"{core_seconds(batches) / 3600:.2g}")
    store_size = format_range(lambda batches: tqdm.format_sizeof(store_bytes(batches), suffix="B"))
    is_scan = points.scan is not None
    # This set holds the least and the most files, or one number if those are equal.
    file_counts = {count_files(states, is_scan=is_scan, at_most=at_most) for at_most in (False, True)}
    files = " to ".join(f"{count:,}" for count in sorted(file_counts))
    done = f"{(finished + partly_done).sum():,} batches done"
    verb = "test"
    if partly_done.any():
        done += f", of which {partly_done.sum():,} lack a cutoff or a measure"
        verb = "test or measure"
    has_store = any(each.reader for each in states)
    lines = [f"Store:       {path} ({done if has_store else 'new'})"]
    if points.scan:
        lines.append(f"Points:      {len(states):,}, over {' and '.join(points.scan.axes)}")
    lines += [
        f"Loops:       {loops} still to {verb}",
        f"Tasks:       about {tasks}",
        f"Core-hours:  about {hours}, from a sample on this machine{give_or_take}",
        f"Store size:  about {store_size}, in {files} files and folders",
    ]
    if scheduler is None:  # The size of a running cluster is not known, as it is not contacted.
        duration = format_range(
            lambda batches: tqdm.format_interval(math.ceil(core_seconds(batches) / threads))
        )
        cores = "1 core" if threads == 1 else f"{threads} cores"
        lines.append(f"Time:        about {duration} on {cores}, once they have started")
    warnings = [settings.sampler.warning(settings), file_quota_warning(path, states, is_scan=is_scan)]
    for warning in filter(None, warnings):
        lines += ["", warning]
    if profile:
        lines += [
            "",
            f"Job script, to be submitted {profile.jobs} at a time:",
            "",
            worker_script(profile, path, scheduler="SCHEDULER_ADDRESS"),
        ]
    return Text("\n".join(lines))
