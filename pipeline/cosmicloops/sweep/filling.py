"""Filling a sweep's stores: locking them, computing their missing batches, and writing their summaries."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import cache
from pathlib import Path

import xarray as xr

from cosmicloops.clusters.base import Cluster
from cosmicloops.runner.driver import Driver
from cosmicloops.store.building import rebuild
from cosmicloops.store.dataset import Totals, dataset_of, totals_of_sweeps
from cosmicloops.store.lock import Claim
from cosmicloops.store.opening import open_store
from cosmicloops.store.repair.metadata import describe_damage
from cosmicloops.store.scan import changing_point, write_scan_root
from cosmicloops.store.writer import finish_replacement
from cosmicloops.study.config import Config
from cosmicloops.support.display import as_options
from cosmicloops.support.errors import explaining_write_errors
from cosmicloops.support.progress import Progress
from cosmicloops.support.signals import StopRequest
from cosmicloops.sweep.job import PointWork, ResultSaver, SweepJob
from cosmicloops.sweep.points import Points
from cosmicloops.sweep.remaining_work import RemainingWork
from cosmicloops.usercode.tracebacks import UnsuitableEnvironment, UserCodeError


def fill(
    path: Path,
    points: Points,
    states: list[RemainingWork],
    plan_again: Callable[[], Points],
    start_cluster: Callable[[Config], AbstractContextManager[Cluster]],
    display: Progress,
) -> xr.Dataset | None:
    """Lock the stores, compute the batches that they lack, and write their summaries.

    `states` has the remaining work of each store in `points`. `plan_again` is called for a new list of stores
    if another driver has changed any store since `states` was computed.

    For a plain sweep, return its dataset, which is built in the same pass over the store as the summary. For
    a scan, return None, and the caller must load the dataset.
    """
    with StopRequest() as stop, ExitStack() as lock_stack, ExitStack() as cluster_stack:

        @cache
        def cluster() -> Cluster:
            """Return the cluster, which is started by the first call."""
            return cluster_stack.enter_context(start_cluster(states[0].wanted.config))

        if any(each.has_work for each in states):
            cluster()  # The cluster starts first, so that a failure to start it leaves no store behind.
        stop.raise_if_asked()
        with explaining_write_errors(path):
            claim = lock_stack.enter_context(Claim(path))
            for store in points.stores:
                finish_replacement(store.path)  # An earlier run may have been killed while rebuilding it.
        # Another driver may have changed the stores between our planning and our taking the lock.
        if not all(state.is_current(store.path) for store, state in zip(points.stores, states, strict=True)):
            points = plan_again()
            states = [each.remaining_work() for each in points.stores]
        if points.scan:
            write_scan_root(path, points.scan, complete=False, is_idle=False)
        else:  # This store may still be one point of a scan, whose metadata must then be kept valid.
            lock_stack.enter_context(changing_point(path))
        savers = {}
        work = []
        with display.saying_if_slow(f"Preparing {path}."):
            for store, state in zip(points.stores, states, strict=True):
                stop.raise_if_asked()
                if not points.scan or not state.is_finished:
                    saver = _prepare_store(store.path, claim, state, display)
                    savers[store.path] = saver
                    config = state.wanted.config.model_copy(update={"harmonics": state.harmonics})
                    if state.has_work:
                        work.append(PointWork(config, state.ledger, saver))
        if work:
            _run(SweepJob(work), cluster(), stop, display)
        cluster_stack.close()
        if not points.scan:
            return dataset_of(_write_summary(savers[path]))
        for saver in savers.values():
            stop.raise_if_asked()
            _write_summary(saver)
        complete = not any(each.ledger.missing() for each in states)
        write_scan_root(path, points.scan, complete=complete, is_idle=True)
    return None


def _prepare_store(path: Path, claim: Claim, state: RemainingWork, display: Progress) -> ResultSaver:
    """Create, repair or extend a store as necessary, and return it open for saving results."""
    if state.ledger.damage:
        display.say(f"Mending {describe_damage(state.ledger.damage)}.")
    needs_rebuilding = state.needs_rebuilding
    if needs_rebuilding:
        rebuild(path, claim, state.reader, state.wanted)
    saver = ResultSaver(path, claim, state.wanted)
    if not needs_rebuilding:
        # Bring the variable `done` up to date wherever it disagrees with the stored values.
        for harmonic, start, done in state.unmarked:
            saver.writer.mark(harmonic, start, done)
    return saver


def _run(job: SweepJob, cluster: Cluster, stop: StopRequest, display: Progress) -> None:
    try:
        Driver(job, cluster).run(stop, display)
    except UnsuitableEnvironment:  # This is a kind of `UserCodeError` to which the advice does not apply.
        raise
    except UserCodeError as error:
        raise UserCodeError(
            f"{error} Finished batches are saved: if your fix changes none of them, "
            f"run again with {as_options(accept_changed_code=True)}."
        ) from None
    finally:
        job.tidy()


def _write_summary(saver: ResultSaver) -> Totals:
    """Read all of a store, write its summary, and return the totals that were read."""
    totals = totals_of_sweeps([open_store(saver.path)], fit_range=None)
    summary = totals.points[0].summary  # A single store is a single point.
    saver.writer.finish(summary, complete=not totals.unfinished)
    return totals
