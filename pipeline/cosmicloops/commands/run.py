"""The public function `run`, which takes a sweep from its config to a finished store."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import xarray as xr

from cosmicloops.clusters.base import Cluster
from cosmicloops.clusters.children import closing_children
from cosmicloops.clusters.slurm.job_status import note_finished
from cosmicloops.commands.cluster import ClusterOptions
from cosmicloops.commands.results import load, with_warnings
from cosmicloops.commands.stored_loops import remember_family
from cosmicloops.store.dataset import dataset_of, totals_of_sweeps
from cosmicloops.store.lock import refuse_if_locked
from cosmicloops.store.manifest import read_manifest
from cosmicloops.store.opening import open_store
from cosmicloops.store.staging import retry_if_replaced
from cosmicloops.study.config import Config
from cosmicloops.study.config_reading import read_config
from cosmicloops.support.paths import PathLike
from cosmicloops.support.progress import Progress
from cosmicloops.support.settings import Source, docstring_with_keys
from cosmicloops.sweep.file_count import file_quota_warning
from cosmicloops.sweep.filling import fill
from cosmicloops.sweep.points import PointStore, approved_points, is_finished
from cosmicloops.sweep.remaining_work import plan, store_path
from cosmicloops.usercode.checks.approval import with_measures_to_recompute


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
    recompute: str | Sequence[str] = (),
) -> xr.Dataset:
    """Run a sweep, which draws random loops and tests each one for self-intersection.

    Results are saved in the store as they come. If the store already has part of the sweep, only the rest is
    computed. A config whose parameters have lists is a scan, which is run in the same way. Give at most one
    of `workers`, `scheduler`, `cluster` and `client`.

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
    recompute : str or list of str, optional
        The names of measures whose stored values are to be discarded and computed again. They may be your
        own, or built-in ones other than those of cascades. Recomputing also adds any columns that the
        store lacks because an older version wrote it.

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
    cluster_options = ClusterOptions(workers, scheduler, cluster, client)
    display = Progress(shown=progress)
    settings = with_measures_to_recompute(read_config(config), recompute)
    path = store_path(config, store)

    def start_cluster(sweep_config: Config) -> AbstractContextManager[Cluster]:
        warning = sweep_config.sampler.warning(sweep_config)
        if warning:  # Show the warning now, before any computing time is spent.
            display.say(warning)
        return cluster_options.start(path, display.say)

    # Calling `approve` lists the stores to fill, one for each point of a scan, and checks the user's
    # functions. `fill` calls it again if another driver has changed a store in the meantime.
    approve = partial(approved_points, path, settings, accept_changed_code=accept_changed_code)
    with closing_children():
        points = approve()
        for each in points.stores:
            remember_family(each.config)
        # As a shortcut, try to load a plain sweep whose store is already finished.
        dataset = None
        if not points.scan:
            dataset = retry_if_replaced([path], lambda: _load_if_finished(*points.stores))
        if dataset is None:
            refuse_if_locked(path)  # Raise an error if another process is writing this store.
            states = [each.remaining_work() for each in points.stores]
            if not is_finished(path, points, states):
                warning = file_quota_warning(path, states, is_scan=points.scan is not None)
                if warning:
                    display.say(warning)
                dataset = fill(path, points, states, approve, start_cluster, display)  # None for a scan
                note_finished(path)  # Remove the record of any submitted job that has started.
                return load(path) if dataset is None else with_warnings(dataset)
    display.say(f"{path} already holds this sweep.")
    note_finished(path)
    return load(path) if dataset is None else with_warnings(dataset)


run.__doc__ = docstring_with_keys(run.__doc__, Config)


def _load_if_finished(store: PointStore) -> xr.Dataset | None:
    """Return the store's dataset if the store is finished and undamaged, and None otherwise.

    One pass over the store serves both to check it and to build the dataset.
    """
    if read_manifest(store.path) and plan(store.path, store.config, quickly=True).seems_finished:
        totals = totals_of_sweeps([open_store(store.path)], fit_range=None)
        return dataset_of(totals) if totals.is_complete_and_undamaged else None
    return None
