"""What a sweep would cost, from a short sample on this machine."""

import math
import time
from collections.abc import Callable

import numpy as np
from numcodecs import Zstd
from tqdm import tqdm

from cosmicloops.clusters.base import check_one_place
from cosmicloops.clusters.local import local_workers
from cosmicloops.clusters.slurm.jobscripts import worker_script
from cosmicloops.clusters.slurm.profile import Profile
from cosmicloops.study.config import Config, read_config
from cosmicloops.support.paths import PathLike
from cosmicloops.support.settings import Source
from cosmicloops.sweep.batch import compile_kernels, compute_batches
from cosmicloops.sweep.survey import store_path, survey
from cosmicloops.sweep.tasks import batches_per_task

_SAMPLED_HARMONICS = 6
_SAMPLE_SECONDS = 0.15
_METADATA_BYTES = 60_000


def dry_run(
    config: Source,
    store: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: PathLike | None = None,
    cluster: Source | None = None,
) -> str:
    """Describe what `run` would do with these arguments. No store is changed and no cluster is contacted."""
    check_one_place(workers=workers, scheduler=scheduler, cluster=cluster)
    settings, profile = read_config(config), None if cluster is None else Profile.read(cluster)
    path, threads = (
        store_path(config, store),
        profile.jobs * profile.cores if profile else local_workers(workers),
    )
    state = survey(path, settings)
    entries = [state.ledger[harmonic] for harmonic in state.harmonics]
    least = np.array([entry.missing for entry in entries])
    most = np.array([entry.missing and entry.missing + entry.goal.most - entry.target for entry in entries])
    held = np.array([entry.done.sum() for entry in entries])
    seconds, size = _batch_costs(settings, state.harmonics)
    per_task = [
        batches_per_task(settings, cost, state.ledger.target(state.harmonics), threads) for cost in seconds
    ]

    def span(describe: Callable[[np.ndarray], str]) -> str:
        return describe(least) if (least == most).all() else f"{describe(least)} to {describe(most)}"

    loops = span(lambda batches: f"{batches.sum() * settings.batch_size:,}")
    tasks = span(lambda batches: f"{int(np.ceil(batches / per_task).sum()):,}")
    hours = span(lambda batches: f"{batches @ seconds / 3600:.2g}")
    room = span(lambda batches: tqdm.format_sizeof((batches + held) @ size + _METADATA_BYTES, "B"))
    lines = [
        f"Store:       {path} ({f'{held.sum():,} batches done' if state.reader else 'new'})",
        f"Loops:       {loops} still to test",
        f"Tasks:       about {tasks}",
        f"Core-hours:  about {hours}, from a sample on this machine",
        f"Store size:  about {room}",
    ]
    if scheduler is None:
        duration = span(lambda batches: tqdm.format_interval(math.ceil(batches @ seconds / threads)))
        lines.append(f"Time:        about {duration} on {threads} cores, once they have started")
    if profile:
        lines += [
            "",
            f"Job script, to be submitted {profile.jobs} at a time:",
            "",
            worker_script(profile, path, "SCHEDULER_ADDRESS"),
        ]
    return "\n".join(lines)


def _batch_costs(config: Config, harmonics: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Seconds and stored bytes for a batch of each harmonic."""
    compile_kernels(config)
    sampled = sorted(
        {harmonics[round(place)] for place in np.linspace(0, len(harmonics) - 1, _SAMPLED_HARMONICS)}
    )
    seconds, size = np.array([_loop_cost(config, harmonic) for harmonic in sampled]).T * config.batch_size
    return np.interp(harmonics, sampled, seconds), np.interp(harmonics, sampled, size)


def _loop_cost(config: Config, harmonic: int) -> tuple[float, float]:
    count = 4
    while True:
        began = time.perf_counter()
        arrays = compute_batches(config.model_copy(update={"batch_size": count}), harmonic, 0, 1)
        if (seconds := time.perf_counter() - began) > _SAMPLE_SECONDS:
            return seconds / count, sum(
                len(Zstd(3).encode(values.tobytes())) for values in arrays.values()
            ) / count
        count *= 3
