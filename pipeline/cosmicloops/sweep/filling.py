"""Doing the work that a sweep's stores lack, from claiming them to writing their summaries."""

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
from cosmicloops.usercode.tracebacks import UnfitSetting, UserCodeError


def fill(
    path: Path,
    points: Points,
    states: list[RemainingWork],
    plan_again: Callable[[], Points],
    start_cluster: Callable[[Config], AbstractContextManager[Cluster]],
    display: Progress,
) -> xr.Dataset | None:
    """Claim the stores, compute the batches that they lack, and write their summaries.

    Return the dataset of a plain sweep, which comes from the same reading of the store as its summary. Return
    None for a scan, whose dataset must be loaded afterwards.
    """
    with StopRequest() as stop, ExitStack() as claimed, ExitStack() as running:

        @cache
        def cluster() -> Cluster:
            return running.enter_context(start_cluster(states[0].wanted.config))

        if any(each.has_work for each in states):
            cluster()  # The cluster starts first, so that a failure to start it leaves no store behind.
        stop.raise_if_asked()
        with explaining_write_errors(path):
            claim = claimed.enter_context(Claim(path))
            for store in points.stores:
                finish_replacement(store.path)
        # Another driver may have changed the stores before we claimed them.
        if not all(state.is_current(store.path) for store, state in zip(points.stores, states, strict=True)):
            points = plan_again()
            states = [each.remaining_work() for each in points.stores]
        if points.scan:
            write_scan_root(path, points.scan, complete=False, is_at_rest=False)
        else:
            claimed.enter_context(changing_point(path))
        opened = {}
        work = []
        with display.saying_if_slow(f"Preparing {path}."):
            for store, state in zip(points.stores, states, strict=True):
                stop.raise_if_asked()
                if not points.scan or not state.is_finished:
                    saver = _opened(store.path, claim, state, display)
                    opened[store.path] = saver
                    config = state.wanted.config.model_copy(update={"harmonics": state.harmonics})
                    if state.has_work:
                        work.append(PointWork(config, state.ledger, saver))
        if work:
            _run(SweepJob(work), cluster(), stop, display)
        running.close()
        if not points.scan:
            return dataset_of(_finish(opened[path]))
        for saver in opened.values():
            stop.raise_if_asked()
            _finish(saver)
        complete = not any(each.ledger.missing() for each in states)
        write_scan_root(path, points.scan, complete=complete, is_at_rest=True)
    return None


def _opened(path: Path, claim: Claim, state: RemainingWork, display: Progress) -> ResultSaver:
    """Make, mend or extend a store as it needs, and return it open for saving."""
    if state.ledger.damage:
        display.say(f"Mending {describe_damage(state.ledger.damage)}.")
    needs_rebuilding = state.needs_rebuilding
    if needs_rebuilding:
        rebuild(path, claim, state.reader, state.wanted)
    saver = ResultSaver(path, claim, state.wanted)
    if not needs_rebuilding:
        for harmonic, start, done in state.unmarked:
            saver.writer.mark(harmonic, start, done)
    return saver


def _run(job: SweepJob, cluster: Cluster, stop: StopRequest, display: Progress) -> None:
    try:
        Driver(job, cluster).run(stop, display)
    except UnfitSetting:
        raise
    except UserCodeError as error:
        raise UserCodeError(
            f"{error} Finished batches are saved: if the mend changes none of them, "
            f"run again with {as_options(accept_changed_code=True)}."
        ) from None
    finally:
        job.tidy()


def _finish(saver: ResultSaver) -> Totals:
    """Read a store through, and write its summary."""
    totals = totals_of_sweeps([open_store(saver.path)], None)
    saver.writer.finish(totals.points[0].summary, complete=not totals.unfinished)
    return totals
