import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr

import cosmicloops as cl
import crashes
from cosmicloops.store import lock
from helpers import (
    DATA,
    FORMAT_1,
    SMALL,
    STEADY,
    background,
    batches_done,
    command,
    refusal,
    wait_for,
    write_yaml,
)

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def forks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(Path(crashes.__file__).parent), prepend=os.pathsep)
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["crashes"])
        yield context


def share_truly_done(store, expected):
    """The share of the batches that a store holds, after checking that each has the true verdicts."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is partial")
        warnings.filterwarnings("error", ".*damaged")
        try:
            dataset = cl.load(store)
        except cl.CosmicLoopsError as error:
            assert "There is no store" in str(error)
            return 0
    truth = expected.verdict.sel(harmonic=dataset.harmonic, batch=dataset.batch)
    np.testing.assert_array_equal(dataset.verdict, truth.where(dataset.done, 0))
    return dataset.done.sum().item() / expected.done.size


@pytest.mark.parametrize("extending", [False, True])
def test_kill_9_between_any_two_changes(forks, small, extending):
    """Steps are close together at the start, where the store is made or resized, and go on to the end."""
    rng, step, shares = np.random.default_rng(extending), 0, set()
    while True:
        store = str(Path(f"{step}.zarr").absolute())
        if extending:
            cl.run(SMALL | {"harmonics": [9, 5], "batches": 2}, store)
        driver = forks.Process(target=crashes.run_until_change, args=(SMALL, store, step))
        driver.start()
        driver.join()
        if driver.exitcode == 0:
            break
        assert driver.exitcode == -signal.SIGKILL
        shares.add(share_truly_done(store, small))
        assert cl.run(SMALL, store).equals(small)
        assert xr.open_zarr(store).sortby("harmonic").equals(small)
        step += 1 if step < 4 else int(rng.integers(1, 45 if extending else 90))
    assert step > 50 and len(shares) > 1 and max(shares) > 0.25


@pytest.mark.filterwarnings("ignore:.* is partial", "error:.*damaged")
@pytest.mark.parametrize("is_released", [False, True])
def test_kill_9_while_cutoffs_and_measures_are_added(forks, is_released):
    """Each driver goes on from the last one's store, and dies at a random change to it."""
    store, rng = str(Path("sweep.zarr").absolute()), np.random.default_rng(is_released)
    Path("mine.py").write_text(
        "def width(loop):\n    return loop.a[0, 0, 0]\n\ndef tall(loop):\n    return len(loop.a)"
    )
    first = FORMAT_1 | {"batches": 4}
    more = first | {
        "cutoffs": [0.05, 0.126, 0.2, 0.3],
        "measure": ["cusps", "fragments", "mine:width"],
        "measure_stable": "mine:tall",
    }
    fresh = cl.run(more, "fresh.zarr").load()
    if is_released:
        shutil.unpack_archive(DATA / "format-1.zip", store)
    else:
        cl.run(first | {"measure": "cusps"})
    stable, kills = cl.load(store).n_stable, 0
    while True:
        # A rebuild takes some hundreds of changes, and starts again if it is cut short.
        is_rebuilt = "width" in cl.load(store)
        step = rng.integers(2, 70) if is_rebuilt else rng.integers(200 * kills, 200 * (kills + 1))
        driver = forks.Process(target=crashes.run_until_change, args=(more, store, int(step)))
        driver.start()
        driver.join()
        if driver.exitcode == 0:
            break
        kills += 1
        assert driver.exitcode == -signal.SIGKILL
        left = cl.load(store).load()
        assert (left.n_stable.sel(cutoff=stable.cutoff) >= stable).all()
        assert ((left.verdict == 0) | (left.verdict == fresh.verdict)).all()
        if kills == 6:
            break
    assert kills > 3
    xr.testing.assert_allclose(
        *(ds.drop_vars("fragments_checksum") for ds in (cl.run(more), fresh)), rtol=1e-6
    )


def test_kill_9_at_random_times(forks, steady):
    """Each driver is left to save something first, so that the kills fall in mid-run on any machine."""
    store, shares = str(Path("sweep.zarr").absolute()), [0]
    for seconds in np.random.default_rng(0).uniform(0, 0.3, 4):
        saved = batches_done(store)
        driver = forks.Process(target=crashes.run_until_change, args=(STEADY, store, -1))
        driver.start()
        wait_for(lambda saved=saved: batches_done(store) > saved)
        time.sleep(seconds)
        driver.kill()
        driver.join()
        shares.append(share_truly_done(store, steady))
        if shares[-1] == 1:
            break
    assert 0 < shares[1] < 1 and shares == sorted(set(shares))
    assert cl.run(STEADY).equals(steady)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_stops(steady, number):
    config = write_yaml("sweep.yaml", STEADY)
    with background(
        "run", config, "--workers", 1, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as driver:
        saved = wait_for(lambda: batches_done("sweep.zarr"))
        assert f"process {driver.pid}" in cl.status("sweep.zarr").driver
        assert "Another driver is writing" in refusal("run", config)
        children = psutil.Process(driver.pid).children(recursive=True)
        driver.send_signal(number)
        assert driver.wait(60) == 128 + number
    assert "Finished batches are saved" in driver.output() and "Traceback" not in driver.output()
    assert not any(child.is_running() for child in children)
    status = cl.status("sweep.zarr")
    assert saved <= status.batches_done < 200 and not status.driver and not status.complete
    assert "is partial" in command("report", "sweep.zarr").stdout
    assert cl.run(STEADY).equals(steady)


@pytest.fixture
def small_disk():
    disk = Path("disk").absolute()
    disk.mkdir()
    if subprocess.run(
        f"mount -t tmpfs -o size=2m tmpfs {disk.name}", shell=True, capture_output=True
    ).returncode:
        pytest.skip("a small file system can be mounted only by root")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def fill(disk, leaving):
    with open(disk / "ballast", "wb", buffering=0) as ballast, pytest.raises(OSError, match="No space"):
        while True:
            ballast.write(bytes(4096))
    os.truncate(disk / "ballast", (disk / "ballast").stat().st_size - leaving)


@pytest.mark.parametrize("room", [0, 5000, 100_000])
def test_no_space_to_create(small_disk, small, room):
    fill(small_disk, room)
    assert "No space left" in refusal(
        "run", write_yaml("sweep.yaml", SMALL), "--store", small_disk / "s.zarr"
    )
    (small_disk / "ballast").unlink()
    assert cl.run(SMALL, small_disk / "s.zarr").equals(small)


def test_no_space_in_mid_run(small_disk, steady):
    store = small_disk / "s.zarr"
    with background("run", write_yaml("sweep.yaml", STEADY), "--store", store, "--workers", 1) as driver:
        saved = wait_for(lambda: batches_done(store))
        fill(small_disk, 0)
        assert driver.wait(60) == 1
    assert "No space left" in driver.output() and "Traceback" not in driver.output()
    assert batches_done(store) >= saved
    (small_disk / "ballast").unlink()
    assert cl.run(STEADY, store).equals(steady)


def claim_from_another_machine():
    file = Path("sweep.zarr") / lock.CLAIMS / "other.json"
    file.parent.mkdir(parents=True)
    file.write_text(json.dumps(lock.Holder("node7", "elsewhere", 1, 0.0, "42")._asdict()))
    return file


def test_a_driver_on_another_machine_blocks_while_it_beats():
    file = claim_from_another_machine()
    threading.Timer(1.0, file.touch).start()
    with pytest.raises(cl.CosmicLoopsError, match="node7, SLURM job 42"):
        cl.run(SMALL)


def test_a_silent_driver_on_another_machine_does_not_block(small):
    file = claim_from_another_machine()
    os.utime(file, (time.time() - 29,) * 2)
    assert cl.run(SMALL).equals(small)
    assert not file.exists()


def test_a_driver_that_was_taken_for_dead_writes_no_more():
    with background("run", write_yaml("sweep.yaml", STEADY), "--workers", 1) as driver:
        wait_for(lambda: batches_done("sweep.zarr"))
        next(Path("sweep.zarr", lock.CLAIMS).iterdir()).unlink()
        assert driver.wait(60) == 1
    assert "taken over" in driver.output()
    assert batches_done("sweep.zarr") < 200


@pytest.mark.filterwarnings("ignore:.* is partial", "error:.*damaged")
def test_kill_9_while_a_scan_gains_values(forks):
    """Each driver goes on from the last one's store. One dies as soon as it has saved something new, and
    the others at a random change to the store.
    """
    store, rng, seen = str(Path("sweep.zarr").absolute()), np.random.default_rng(0), set()
    config = SMALL | {
        "harmonics": [5, 7],
        "b_harmonic": [1, 3, 7],
        "angles": ["flat", "isotropic"],
        "batches": 400,
    }
    fresh = cl.run(config, "fresh.zarr").load()
    cl.run(config | {"b_harmonic": [3, 7], "angles": ["flat"], "batches": 2, "cutoffs": 0.126})
    for step in [*rng.integers(3, 250, 4).tolist(), -1, *rng.integers(3, 250, 3).tolist()]:
        saved = batches_done(store)
        driver = forks.Process(target=crashes.run_until_change, args=(config, store, step))
        driver.start()
        if step < 0:
            wait_for(lambda saved=saved: batches_done(store) > max(saved, 8))
            driver.kill()
        driver.join()
        left = cl.load(store)
        assert ((left.verdict == 0) | (left.verdict == fresh.verdict)).all()
        assert left.n_loops.sel(b_harmonic=3, angles="flat", cutoff=0.126).min() >= 100
        seen.add((left.n_loops.sum() / fresh.n_loops.sum()).item())
    assert any(0.01 < share < 1 for share in seen)
    assert cl.run(config).equals(fresh) and cl.status(store).complete
    assert xr.open_datatree(store, engine="zarr").equals(xr.open_datatree("fresh.zarr", engine="zarr"))
