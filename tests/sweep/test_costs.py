"""What a dry run expects a loop to cost. The clock here counts only the work that each test charges for."""

import itertools
import time
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest

import cosmicloops as cl
from cosmicloops.measures.quantities.cusps import Cusps
from cosmicloops.measures.quantities.radiation import Radiation
from cosmicloops.measures.subject import Subject
from cosmicloops.physics.radiation.bins import BIN_EDGES
from cosmicloops.study.config_reading import read_config
from cosmicloops.sweep import costs, file_count
from helpers import SMALL

STABLE_AT_41 = 4.79e-3  # at cutoff 0.126, from a million loops
WALKS = {"family": "random_walk", "harmonics": 4, "cutoffs": 0.126, "batches": 1, "batch_size": 10}


@pytest.fixture
def charge(monkeypatch):
    """Makes a quantity cost so many seconds for each loop that it is asked about."""
    now = [0.0]
    monkeypatch.setattr(costs, "time", SimpleNamespace(perf_counter=lambda: now[0], monotonic=lambda: now[0]))

    def timed(work):
        began, result = now[0], work()
        return now[0] - began + 1e-6, result

    monkeypatch.setattr(costs, "_timed", timed)

    def charge(quantity, seconds):
        def of(self, subject):
            now[0] += next(seconds)
            return {}

        monkeypatch.setattr(quantity, "of", of)
        monkeypatch.setattr(quantity, "of_batch", lambda *_: None)
        monkeypatch.setattr(Subject, "radiation", SimpleNamespace(_binned=np.zeros(len(BIN_EDGES))))

    return charge


@pytest.mark.parametrize("seed", range(4))
def test_a_costly_measure_of_rare_stable_loops_is_priced_alike_for_every_seed(charge, monkeypatch, seed):
    monkeypatch.setattr(costs, "_TIMING_SECONDS", 0)
    charge(Radiation, itertools.repeat(0.5))
    config = read_config(
        {"seed": seed, "harmonics": 41, "cutoffs": 0.126, "batches": 1, "measure": "radiation"}
    )
    ((cost, _),) = costs.loop_costs(config, {41: None})
    assert (
        cost.seconds == pytest.approx(0.5 * STABLE_AT_41, abs=3 * cost.error)
        and cost.error < cost.seconds / 8
    )


def test_a_slow_first_call_is_no_part_of_the_price(charge):
    charge(Cusps, itertools.chain([60], itertools.repeat(0.01)))
    ((cost, _),) = costs.loop_costs(read_config(WALKS | {"measure": "cusps"}), {4: None})
    assert cost.seconds == pytest.approx(0.01, rel=0.01)


def test_a_pause_does_not_leave_the_sample_too_small(monkeypatch):
    pauses = iter([0, 0.2])

    def timed(work):
        """A call costs 1 ms, and a loop 10 µs."""
        return next(pauses, 0) + 1e-3 + 1e-5 * work.keywords["most_loops"], work()

    monkeypatch.setattr(costs, "_timed", timed)
    ((cost, _),) = costs.loop_costs(read_config(WALKS), {4: None})
    assert cost.seconds == pytest.approx(1e-5, rel=0.05)


def test_uneven_costs_give_an_error_that_covers_their_mean(charge):
    charge(Cusps, itertools.cycle([0.04, 0.04, 0.4]))
    ((cost, _),) = costs.loop_costs(read_config(WALKS | {"measure": "cusps"}), {4: None})
    assert 0 < cost.error < 0.06 and cost.seconds == pytest.approx(0.16, abs=2 * cost.error)


def test_compiling_is_not_timed():
    began = time.perf_counter()
    seconds, result = costs._timed(lambda: numba.njit(lambda x: sum(range(x)))(4))
    assert result == 6 and seconds < (time.perf_counter() - began) / 2


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"batches": 11, "batch_size": 500, "harmonics": 3, "measure": "daughters", "cutoffs": 3.0},
        {"b_harmonic": [1, 3]},
    ],
    ids=["verdicts", "two blocks of daughters", "a scan"],
)
def test_the_files_are_counted_exactly(keys):
    text = cl.dry_run(SMALL | keys)
    cl.run(SMALL | keys, workers=1)
    assert f"in {1 + len(list(Path('sweep.zarr').rglob('*'))):,} files and folders" in text
    assert "Warning" not in text


def test_a_scan_of_many_files_gets_a_warning_before_it_makes_them(monkeypatch, capsys):
    scan = SMALL | {"harmonics": 5, "batches": 1, "b_harmonic": [1, 3]}
    monkeypatch.setattr(file_count, "_MANY_FILES", 200)
    assert "may pass your quota of files" in cl.dry_run(scan)
    monkeypatch.setattr(file_count, "_free_inodes", lambda path: 100)
    cl.run(scan)
    assert "has room for only 100 more" in capsys.readouterr().err.splitlines()[0]
    cl.run(scan | {"batches": 2})
    assert "Warning" not in capsys.readouterr().err
