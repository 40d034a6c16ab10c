"""Long jobs go to child processes, and give there just what they give in threads."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import xarray as xr

import cosmicloops as cl
from cosmicloops.clusters.census import CHILD_BYTES
from cosmicloops.measures.registry import names_offered
from cosmicloops.runner import placement
from cosmicloops.runner.driver import SECONDS_FOR_A_LIFE, Driver
from cosmicloops.runner.warm_ups import warm_ups_for
from cosmicloops.runner.worker import Outcome
from cosmicloops.study.config_reading import read_config
from helpers import SMALL, background, batches_done, has_ended, listening_hosts, wait_for, write_yaml

pytestmark = pytest.mark.usefixtures("kernels")

CASCADES = {"seed": 3, "harmonics": [5, 11], "cutoffs": 0.126, "batches": 3, "batch_size": 4}
CASCADES |= {"measure": "fragments"}
LONG = CASCADES | {"harmonics": 11, "batches": 50, "batch_size": 20, "batches_per_task": 1}


@pytest.fixture
def calls(monkeypatch):
    """The keys of the tasks that are done in children."""
    keys, real = [], placement.call_in_child
    monkeypatch.setattr(placement, "call_in_child", lambda key, *rest: keys.append(key) or real(key, *rest))
    return keys


def working_children(pid):
    found = []
    for each in psutil.Process(pid).children():
        with suppress(psutil.Error):  # It has just ended.
            if "serve()" in str(each.cmdline()):
                found.append(each)
    return found


@pytest.mark.parametrize(
    "keys",
    [
        {"measure": ["background", "cusps", "shape"], "batch_size": 1},
        pytest.param({"rejoin": True}, marks=pytest.mark.slow),
        pytest.param({"family": "random_walk", "measure": "daughters"}, marks=pytest.mark.slow),
        pytest.param({"sampling": "guided", "measure": [], "b_harmonic": [3, 5]}, marks=pytest.mark.slow),
        pytest.param(
            {"harmonics": 3, "batch_size": 1, "measure": "evaporation", "evaporation_segments": 16},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["spectra", "rejoining", "polygons", "a guided scan", "lives"],
)
@pytest.mark.filterwarnings("ignore::cosmicloops.CosmicLoopsWarning")
def test_processes_give_the_same_bits_as_threads(keys, calls, monkeypatch):
    alone = cl.run(CASCADES | keys, "alone.zarr", workers=1)
    monkeypatch.setattr(placement, "_MIN_SECONDS_FOR_CHILDREN", 1e9)
    threads = cl.run(CASCADES | keys, "threads.zarr", workers=3)
    assert not calls
    monkeypatch.setattr(placement, "_MIN_SECONDS_FOR_CHILDREN", -1)
    processes = cl.run(CASCADES | keys, "processes.zarr", workers=2)
    assert len(calls) >= 3 and not working_children(os.getpid())
    xr.testing.assert_equal(threads, alone)
    xr.testing.assert_equal(processes, alone)


def test_a_short_job_stays_in_the_threads_and_a_long_one_leaves_them(calls, monkeypatch, small):
    """The workers' clock is made to say that each task has taken a millisecond, and then a minute."""
    collect = Driver._collect
    for seconds in (1e-3, 60):
        assert not calls

        def with_that_time(driver, task, outcome, seconds=seconds):
            collect(driver, task, outcome._replace(seconds=seconds))

        monkeypatch.setattr(Driver, "_collect", with_that_time)
        assert cl.run(SMALL, f"{seconds}.zarr", workers=2).equals(small)
    assert len(calls) >= 8


def test_a_task_that_proves_long_starts_again_in_a_child(calls, monkeypatch):
    one_task = CASCADES | {"harmonics": 5, "batches": 1, "batch_size": 30}
    monkeypatch.setattr(placement, "_SECONDS_BEFORE_ESTIMATE", 0)
    monkeypatch.setattr(placement, "_MIN_SECONDS_FOR_CHILDREN", 1e-9)
    assert cl.run(one_task, workers=2).equals(cl.run(one_task, "alone.zarr", workers=1))
    assert len(calls) == 1


@pytest.mark.slow
def test_no_more_children_start_than_the_memory_holds(monkeypatch, capsys):
    monkeypatch.setattr(placement, "_MIN_SECONDS_FOR_CHILDREN", -1)
    memory = psutil.virtual_memory()._replace(available=int(2.5 * CHILD_BYTES))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    seen = set()
    with ThreadPoolExecutor() as pool:
        sweep = pool.submit(cl.run, LONG, workers=4)
        wait_for(lambda: seen.update(working_children(os.getpid())) or sweep.done())
    assert sweep.result().complete and len(seen) == 2
    assert capsys.readouterr().err.count("no room for a process on every core") == 1


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return cl.run(LONG, tmp_path_factory.mktemp("long") / "long.zarr", workers=1, progress=False).load()


def start_in_children():
    """The command, with every task in a child. Ctrl-C works even if the tests were started with it off."""
    Path("eager.py").write_text(
        "import signal\nfrom cosmicloops import cli\nfrom cosmicloops.runner import placement\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "placement._MIN_SECONDS_FOR_CHILDREN = -1\ncli.main()"
    )
    return background("run", write_yaml("sweep.yaml", LONG), "--workers", 2, module="eager")


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_no_child_outlives_its_driver_and_nothing_saved_is_lost(undisturbed, number):
    with start_in_children() as driver:
        saved = wait_for(lambda: batches_done("sweep.zarr"))
        children = working_children(driver.pid)
        assert children and not any(listening_hosts(each.pid) for each in children)
        driver.send_signal(number)
        assert driver.wait(60) in (-number, 128 + number)
        assert wait_for(lambda: all(map(has_ended, children)), 30)
    assert "Traceback" not in driver.output()
    assert saved <= batches_done("sweep.zarr") < LONG["batches"]
    xr.testing.assert_equal(cl.run(LONG, workers=1).verdict, undisturbed.verdict)
    xr.testing.assert_equal(cl.load("sweep.zarr").n_daughters, undisturbed.n_daughters)


@pytest.mark.slow
def test_a_child_that_is_killed_is_replaced_and_the_screen_says_so(undisturbed):
    with start_in_children() as driver:
        wait_for(lambda: batches_done("sweep.zarr"))
        working_children(driver.pid)[0].kill()
        assert driver.wait(120) == 0, driver.output()
    assert driver.output().count("process was killed, as happens when memory runs out") == 1
    xr.testing.assert_equal(cl.load("sweep.zarr").n_daughters, undisturbed.n_daughters)


@pytest.mark.slow
def test_ctrl_c_ends_the_compilers_at_once():
    settings = os.environ | {"NUMBA_CACHE_DIR": str(Path("cache").absolute())}
    hearing = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with background("run", "quick", "--workers", 2, env=settings, **hearing) as driver:
        wait_for(lambda: "compiling the code for verdicts" in driver.output())
        compilers = working_children(driver.pid)
        driver.send_signal(signal.SIGINT)
        assert driver.wait(60) == 130
    assert compilers and all(map(has_ended, compilers)) and "Traceback" not in driver.output()
    assert not list(Path("cache").rglob("search_each-*.kernel"))


@pytest.mark.slow
def test_a_script_needs_no_main_guard():
    Path("script.py").write_text(
        "import cosmicloops as cl\nfrom cosmicloops.runner import placement\n"
        "placement._MIN_SECONDS_FOR_CHILDREN = -1\n"
        f"print('once', cl.run({CASCADES}, workers=2).n_loops.sum().item())"
    )
    assert subprocess.check_output([sys.executable, "script.py"], text=True) == "once 24\n"


def refuse_to_start(*arguments, **options):
    raise BlockingIOError("Resource temporarily unavailable")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("subprocess.Popen", refuse_to_start),
        ("cosmicloops.runner.placement.FINGERPRINT", "before an upgrade"),
    ],
    ids=["a limit on processes", "other code on disk"],
)
def test_the_threads_go_on_if_no_fit_child_can_be_had(name, value, calls, monkeypatch):
    alone = cl.run(CASCADES, "alone.zarr", workers=1)
    monkeypatch.setattr(placement, "_MIN_SECONDS_FOR_CHILDREN", -1)
    monkeypatch.setattr(name, value)
    assert cl.run(CASCADES, workers=2).equals(alone)
    assert 2 <= len(calls) <= 3  # and not one for each of the six tasks


def test_a_table_is_refused_by_a_child_that_has_other_code(monkeypatch):
    monkeypatch.setattr(placement, "FINGERPRINT", "before an upgrade")
    with pytest.raises(cl.CosmicLoopsError, match="has been edited or upgraded"):
        cl.tabulate(cl.turok_loop(0.3, 2.0), workers=1)


@pytest.mark.parametrize("family", ["odd_harmonic", "random_walk"])
def test_every_measure_can_be_taken_on_the_examples_that_compile_it(family):
    keys = {"family": family, "rejoin": True, "measure": names_offered()}
    warm_ups = warm_ups_for(read_config(CASCADES | keys))
    for each in warm_ups:
        each.function(*each.arguments)
    assert {each.purpose for each in warm_ups} > {"verdicts", "cascades", "rejoining", *names_offered()}


def test_lives_that_come_a_few_at_a_time_still_make_a_job_long():
    job = SimpleNamespace(
        progress=lambda: (10, 1000), keep_life=lambda *_: None, collect=lambda task, _: task
    )
    driver = Driver(job, None)
    driver._collect("batch", Outcome([], 0.001, {"key": None}))
    driver._collect(driver._take(2), "a life")
    job.progress = lambda: (20, 1000)
    assert driver._seconds_left() == pytest.approx(98 * SECONDS_FOR_A_LIFE)
