"""What a sweep would cost, from a short sample on this machine."""

import math
import time
from collections.abc import Callable

import numpy as np
from tqdm import tqdm

from cosmicloops.clusters.base import check_one_place
from cosmicloops.clusters.local import local_workers
from cosmicloops.clusters.slurm.jobscripts import worker_script
from cosmicloops.clusters.slurm.profile import Profile
from cosmicloops.store.chunks import encode
from cosmicloops.study.config import Config
from cosmicloops.study.contents import Contents
from cosmicloops.study.drawing import draw_one
from cosmicloops.study.reading import read_config
from cosmicloops.study.variables import Arrays
from cosmicloops.support.paths import PathLike
from cosmicloops.support.settings import Source
from cosmicloops.sweep.batch import compile_kernels, compute_batches
from cosmicloops.sweep.survey import Survey, store_path, survey
from cosmicloops.sweep.tasks import batches_per_task
from cosmicloops.sweep.vetting import with_trials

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
    accept_changed_code: bool = False,
) -> str:
    """Describe what `run` would do with these arguments. No store is changed and no cluster is contacted."""
    check_one_place(workers=workers, scheduler=scheduler, cluster=cluster)
    settings, profile = read_config(config), None if cluster is None else Profile.read(cluster)
    path, threads = (
        store_path(config, store),
        profile.jobs * profile.cores if profile else local_workers(workers),
    )
    state = survey(path, with_trials(path, settings, accept_changed_code=accept_changed_code))
    entries = [state.ledger[harmonic] for harmonic in state.harmonics]
    least = np.array([entry.missing for entry in entries])
    most = np.array([entry.missing and entry.missing + entry.goal.most - entry.target for entry in entries])
    held = np.array([entry.done.sum() for entry in entries])
    begun = np.array([(~entry.done[: entry.begun]).sum() for entry in entries])
    seconds, size, finishing = _batch_costs(state)
    saved = begun @ (seconds - finishing)
    per_task = [
        batches_per_task(settings, cost, state.ledger.target(state.harmonics), threads) for cost in seconds
    ]

    def span(describe: Callable[[np.ndarray], str]) -> str:
        return describe(least) if (least == most).all() else f"{describe(least)} to {describe(most)}"

    loops = span(lambda batches: f"{batches.sum() * settings.batch_size:,}")
    tasks = span(lambda batches: f"{int(np.ceil(batches / per_task).sum()):,}")
    hours = span(lambda batches: f"{(batches @ seconds - saved) / 3600:.2g}")
    room = span(lambda batches: tqdm.format_sizeof((batches + held) @ size + _METADATA_BYTES, "B"))
    contents = (
        f"{(held + begun).sum():,} batches done"
        + f", of which {begun.sum():,} lack a cutoff or a measure" * bool(begun.any())
    )
    lines = [
        f"Store:       {path} ({contents if state.reader else 'new'})",
        f"Loops:       {loops} still to test" + " or measure" * bool(begun.any()),
        f"Tasks:       about {tasks}",
        f"Core-hours:  about {hours}, from a sample on this machine",
        f"Store size:  about {room}",
    ]
    if scheduler is None:
        duration = span(
            lambda batches: tqdm.format_interval(math.ceil((batches @ seconds - saved) / threads))
        )
        cores = f"{threads} core" + "s" * (threads != 1)
        lines.append(f"Time:        about {duration} on {cores}, once they have started")
    if profile:
        lines += [
            "",
            f"Job script, to be submitted {profile.jobs} at a time:",
            "",
            worker_script(profile, path, "SCHEDULER_ADDRESS"),
        ]
    return "\n".join(lines)


def _batch_costs(state: Survey) -> tuple[np.ndarray, ...]:
    """For a batch of each harmonic: seconds, stored bytes, and the seconds to finish one that is begun."""
    config, harmonics = state.wanted.config, state.harmonics
    compile_kernels(config)
    sampled = sorted(
        {harmonics[round(place)] for place in np.linspace(0, len(harmonics) - 1, _SAMPLED_HARMONICS)}
    )
    costs = []
    for harmonic in sampled:
        seconds, size = _loop_cost(config, harmonic)
        finishing = seconds
        if state.reader and (begun := state.ledger[harmonic].begun):
            block = state.reader.read_block(
                harmonic, begun - 1 - (begun - 1) % state.reader.schema.block_size
            )
            known = state.wanted.schema.adopt(
                block.arrays, state.reader.manifest.config.cutoffs, begun - block.start
            )
            finishing, _ = _loop_cost(config, harmonic, block.start, known)
        costs.append(np.array([seconds, size, finishing]) * config.batch_size)
    return tuple(np.interp(harmonics, sampled, column) for column in np.transpose(costs))


def _loop_cost(
    config: Config, harmonic: int, start: int = 0, known: Arrays | None = None
) -> tuple[float, float]:
    most = known["verdict"][0].size if known else math.inf
    count = int(min(config.batch_size if config.is_guided else 4, most))
    if config.is_guided:  # each worker tunes its guide only once
        draw_one(config, harmonic, config.most_batches * config.batch_size)
    while True:
        batches = math.ceil(count / config.batch_size)
        part = known and Contents(config, [], 0).adopt(known, config.cutoffs, batches)
        began = time.perf_counter()
        arrays = compute_batches(config, harmonic, start, start + batches, part, most_loops=count)
        if (seconds := time.perf_counter() - began) > _SAMPLE_SECONDS or count == most:
            return seconds / count, sum(len(encode(values)) for values in arrays.values()) / count
        count = int(min(3 * count, most))
