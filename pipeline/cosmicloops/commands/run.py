"""Running a sweep from config to finished store."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any

import xarray as xr

from cosmicloops.clusters.base import Cluster, check_one_place
from cosmicloops.clusters.existing import callers_cluster, existing_cluster
from cosmicloops.clusters.local import local_cluster, local_workers
from cosmicloops.clusters.slurm.driver_job_status import note_finished
from cosmicloops.clusters.slurm.profile import Profile
from cosmicloops.commands.load_and_report import load, with_warnings
from cosmicloops.commands.redraw_stored_loops import remember
from cosmicloops.store.create_or_rebuild import rebuild
from cosmicloops.store.lock import Claim, refuse_if_driven
from cosmicloops.store.manifest import read_manifest
from cosmicloops.store.metadata_damage import describe_damage
from cosmicloops.store.open_reader import open_store
from cosmicloops.store.pool import reduce_stores
from cosmicloops.store.staging import undisturbed
from cosmicloops.store.writer import finish_replacement
from cosmicloops.study.config import Config
from cosmicloops.study.config_reading import read_config
from cosmicloops.support.errors import explaining_write_errors
from cosmicloops.support.key_reference import docstring_with_keys
from cosmicloops.support.paths import PathLike
from cosmicloops.support.signals import StopRequest
from cosmicloops.support.yaml_settings import Source
from cosmicloops.sweep.batch import compile_kernels
from cosmicloops.sweep.driver import Driver
from cosmicloops.sweep.progress_display import Progress
from cosmicloops.sweep.remaining_work import RemainingWork, plan, remaining_work, store_path
from cosmicloops.sweep.result_saver import ResultSaver
from cosmicloops.sweep.user_code_precheck import with_approved_code
from cosmicloops.usercode.child_processes import closing_children


def run(
    config: Source,
    store: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: PathLike | None = None,
    cluster: Source | None = None,
    client: Any = None,
    progress: bool = True,
    accept_changed_code: bool = False,
) -> xr.Dataset:
    """Run a sweep, which draws random loops and tests each one for self-intersection.

    Results are saved in the store as they come. If the store already has part of the sweep, only the rest is
    computed. Give at most one of `workers`, `scheduler`, `cluster` and `client`.

    Parameters
    ----------
    config : str, path or dict
        A YAML file, the name of a shipped config such as "paper", or a dict. The notes list the keys.
    store : str or path, optional
        The Zarr store. By default it is the config's name with .zarr, or sweep.zarr for a dict.
    workers : int, optional
        The number of cores of this machine to use. By default all are used.
    scheduler : str or path, optional
        The address or the scheduler file of a Dask cluster that is already running.
    cluster : str, path or dict, optional
        A profile that describes the SLURM jobs to run on. `submit` lists its keys.
    client : distributed.Client, optional
        Your own Dask client. Its cluster is left running.
    progress : bool, default True
        Whether to show progress on standard error.
    accept_changed_code : bool, default False
        Set this to say that a function of yours has changed in a way that alters no stored result.

    Returns
    -------
    xarray.Dataset
        The results, as `load` gives them.

    Notes
    -----
    A config has these keys, with their defaults in brackets. In a dict, you may give a function itself in
    place of its name.

    {keys}

    Examples
    --------
    >>> ds = cl.run({"harmonics": [3, 11], "cutoffs": 0.126, "batches": 2}, "mine.zarr")
    >>> ds.p_stable.sel(cutoff=0.126).values
    array([0.67, 0.2 ])
    """
    check_one_place(workers=workers, scheduler=scheduler, cluster=cluster, client=client)
    settings = read_config(config)
    path, display = store_path(config, store), Progress(shown=progress)
    profile = None if cluster is None else Profile.read(cluster)
    threads = local_workers(workers)

    def start_cluster(work: Config) -> AbstractContextManager[Cluster]:
        if warning := work.sampler.warning(work):  # before the time is spent
            display.say(warning)
        if client is not None:
            return callers_cluster(client)
        if scheduler is not None:
            return existing_cluster(scheduler)
        if profile is not None:
            from cosmicloops.clusters.slurm.workers import slurm_cluster

            return slurm_cluster(profile, path, display.say)
        display.say("Loading the kernels; the first run compiles them.")
        compile_kernels(work)
        return local_cluster(threads)

    tried = partial(with_approved_code, path, settings, accept_changed_code=accept_changed_code)
    with closing_children():
        remember(settings := tried())
        dataset = undisturbed([path], lambda: _as_it_stands(path, settings))
        if dataset is None:
            refuse_if_driven(path)
            state = remaining_work(path, settings)
            if not state.is_finished:
                dataset = _fill(path, tried, state, start_cluster, display)
                note_finished(path)
                return with_warnings(dataset)
    display.say(f"{path} already holds this sweep.")
    note_finished(path)
    return load(path) if dataset is None else with_warnings(dataset)


run.__doc__ = docstring_with_keys(run.__doc__, Config)


def _as_it_stands(path: Path, config: Config) -> xr.Dataset | None:
    """One reading both checks a finished store and loads it."""
    if read_manifest(path) and plan(path, config, quickly=True).seems_finished:
        dataset, is_sound = reduce_stores([open_store(path)], None)
        return dataset if is_sound else None
    return None


def _fill(
    path: Path,
    tried: Callable[[], Config],
    state: RemainingWork,
    start_cluster: Callable[[Config], AbstractContextManager[Cluster]],
    display: Progress,
) -> xr.Dataset:
    with StopRequest() as stop, ExitStack() as claimed, ExitStack() as running:
        cluster = cache(lambda: running.enter_context(start_cluster(state.wanted.config)))
        if state.has_work:
            cluster()  # first, so that a cluster that cannot be had leaves no store behind
        stop.raise_if_asked()
        with explaining_write_errors(path):
            claim = claimed.enter_context(Claim(path))
            finish_replacement(path)
        if not state.is_current(path):  # only now can no other driver change it
            state = remaining_work(path, tried())
        if state.ledger.damage:
            display.say(f"Mending {describe_damage(state.ledger.damage)}.")
        if rebuilt := state.needs_rebuilding:
            rebuild(path, claim, state.reader, state.wanted)
        saver = ResultSaver(path, claim, state.wanted)
        for block in [] if rebuilt else state.unmarked:
            saver.writer.mark(*block)
        if state.has_work:
            work = state.wanted.config.model_copy(update={"harmonics": state.harmonics})
            Driver(work, state.ledger, saver, cluster()).run(stop, display)
        running.close()
        dataset = reduce_stores([open_store(path)], None).dataset
        summary = {variable.name: dataset[variable.name].values for variable in state.wanted.schema.summary}
        saver.writer.finish(summary, complete=bool(dataset.attrs["complete"]))
    return dataset
