import importlib
import json
import logging
import os
import shutil
import signal
import socket
import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from types import CodeType

import cloudpickle
import dask
import pytest
from distributed import Client, LocalCluster, Security, Status

import cosmicloops as cl
from cosmicloops.clusters import base, existing
from cosmicloops.clusters.base import Cluster, quiet_dask
from cosmicloops.runner.driver import Driver
from helpers import (
    SMALL,
    STEADY,
    assert_same_verdicts,
    background,
    batches_done,
    copy_of_package,
    edit_physics,
    refusal,
    wait_for,
    write_the_users_files,
    write_yaml,
)

pytestmark = pytest.mark.slow

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "threads_per_worker": 1,
}


@pytest.fixture(scope="module")
def client():
    with LocalCluster(n_workers=2, **LOOPBACK) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_by_address_and_by_scheduler_file(client, small):
    client.write_scheduler_file("scheduler.json")
    for store, scheduler in {"a.zarr": client.scheduler.address, "b.zarr": "scheduler.json"}.items():
        assert cl.run(SMALL, store, scheduler=scheduler).equals(small)
    assert client.submit(abs, -1).result() == 1


def test_the_users_code_needs_no_install(client, monkeypatch):
    """The workers cannot see these files: they run elsewhere, and the files are gone before any task."""
    write_the_users_files()
    Path("given.py").write_text("from mine import size\n\ndef double(loop):\n    return 2 * size(loop)")
    monkeypatch.syspath_prepend(Path.cwd())
    double = importlib.import_module("given").double
    config = SMALL | {"family": "mine:draw", "measure": ["mine:size", double], "batches": 1}
    local, drive = cl.run(config, "local.zarr"), Driver.run
    monkeypatch.setattr(Driver, "run", lambda *each: [*map(os.remove, ("mine.py", "given.py")), drive(*each)])
    try:
        assert cl.run(config, client=client).equals(local) and (local.double == 2 * local["size"]).all()
    finally:
        del sys.modules["given"], sys.modules["mine"]
    assert not any(client.run(lambda: "mine" in sys.modules).values())


def test_a_killed_worker(client, steady):
    with ThreadPoolExecutor() as pool:
        sweep = pool.submit(cl.run, STEADY, client=client)
        wait_for(lambda: batches_done("sweep.zarr"))
        os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)
        assert not sweep.done()
        sweep.result(120)
    assert_same_verdicts("sweep.zarr", steady)


def test_a_task_that_is_lost_while_its_result_is_fetched_still_ends(client):
    def lost_and_then_failing(marker):
        class Fatal:
            def __reduce__(self):
                os._exit(1)

        os.mkdir(marker)
        return Fatal()

    future = Cluster(client).submit(lost_and_then_failing, os.path.abspath("ran"))
    assert isinstance(future.exception(60), FileExistsError)


def test_a_run_that_fails_leaves_no_task_on_the_callers_cluster(client, monkeypatch):
    def fail(*_):
        raise cl.CosmicLoopsError("stopped")

    monkeypatch.setattr(Driver, "_collect", fail)
    with pytest.raises(cl.CosmicLoopsError, match="stopped") as held:
        cl.run(STEADY, client=client)
    wait_for(lambda: not client.cluster.scheduler.tasks)
    assert held.traceback  # which keeps the driver, and so its futures, from being collected


def odd_worker(cluster):
    """A worker started here imports any cosmicloops that is here, in place of the installed one."""
    options = ["--host", "127.0.0.1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    return background(cluster.scheduler_address, *options, module="distributed.cli.dask_worker")


OTHER_CODE = {
    "lacks the package": lambda: Path("cosmicloops.py").write_text("raise ImportError"),
    "has an older version": lambda: shutil.rmtree(copy_of_package(".") / "support"),
    f"has version {cl.__version__} (source": lambda: edit_physics(copy_of_package(".")),
}


@pytest.mark.parametrize("complaint", OTHER_CODE)
def test_an_unfit_worker_is_named_before_work_starts(complaint):
    OTHER_CODE[complaint]()
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster, odd_worker(cluster):
        (worker,) = wait_for(lambda: list(cluster.scheduler.workers))
        assert f"{worker} {complaint}" in refusal("run", "quick", "--scheduler", cluster.scheduler_address)
        assert worker in cluster.scheduler.workers
    assert not Path("quick.zarr").exists()


@pytest.mark.parametrize("complaint", OTHER_CODE)
def test_an_unfit_worker_that_joins_late_computes_nothing_and_lives(complaint):
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        background(
            "run", write_yaml("sweep.yaml", SMALL), "--scheduler", cluster.scheduler_address
        ) as driver,
    ):
        wait_for(lambda: cluster.scheduler.tasks)
        OTHER_CODE[complaint]()
        with odd_worker(cluster):
            assert driver.wait(120) == 1
            assert len(cluster.scheduler.workers) == 1
    assert "every worker" in driver.output() and "Traceback" not in driver.output()
    assert not batches_done("sweep.zarr")


def test_the_same_code_elsewhere_is_accepted(small):
    package = copy_of_package(".")
    (package / "cli.py").write_bytes((package / "cli.py").read_bytes().replace(b"\n", b"\r\n"))
    (package / ".#cli.py").symlink_to("an editor's lock")
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster, odd_worker(cluster):
        wait_for(lambda: cluster.scheduler.workers)
        assert cl.run(SMALL, scheduler=cluster.scheduler_address).equals(small)


def test_no_bytecode_is_sent(client, monkeypatch):
    """It would crash a scheduler or a worker that runs another version of Python."""
    sent, reduce_code = [], cloudpickle.Pickler.dispatch_table[CodeType]

    def note(code):
        # Dask also pickles functions just to hash them.
        if any("distributed/protocol" in frame.filename for frame in traceback.extract_stack()):
            sent.append(code)
        return reduce_code(code)

    monkeypatch.setitem(cloudpickle.Pickler.dispatch_table.maps[0], CodeType, note)
    assert cl.run(SMALL, client=client).attrs["complete"]
    assert not sent
    client.run(lambda: None)
    assert sent


def test_the_users_dask_config_does_not_stop_a_local_run(small):
    settings = {
        "distributed.worker.lifetime.duration": "1ms",
        "distributed.scheduler.idle-timeout": "1ms",
        "distributed.scheduler.blocked-handlers": ["gather"],
    }
    variables = {"DASK_INTERNAL_INHERIT_CONFIG": dask.config.serialize(settings)}
    with background("run", write_yaml("sweep.yaml", SMALL), env=os.environ | variables) as driver:
        assert driver.wait(120) == 0, driver.output()
    assert_same_verdicts("sweep.zarr", small)


def test_an_unreachable_scheduler():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert f"Cannot reach a Dask scheduler at {address}" in refusal(
            "run", "quick", "--scheduler", address
        )
    assert not Path("quick.zarr").exists()


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (None, "is still missing"),
        ("", "is still incomplete"),
        ('{"address": "tc', "is still incomplete"),
        ("seed: 1", "neither a scheduler file nor an address"),
        ('{"seed": 1}', "neither a scheduler file nor an address"),
    ],
)
def test_a_scheduler_file_that_never_becomes_one(content, complaint, monkeypatch):
    monkeypatch.setattr(existing, "_FILE_SECONDS", 0.3)
    if content is not None:
        Path("job:a.json").write_text(content)
    message = refusal("run", "quick", "--scheduler", "job:a.json")
    assert complaint in message and ("Waiting up to 0.3 s" in message) == ("still" in complaint)
    assert not Path("quick.zarr").exists()


def test_a_scheduler_file_that_arrives_late_and_in_two_parts(client, small):
    content = json.dumps({"type": "Scheduler", "address": client.scheduler.address})
    with background("run", write_yaml("sweep.yaml", SMALL), "--scheduler", "scheduler.json") as driver:
        wait_for(
            lambda: "Waiting up to 60 s for a running scheduler to write scheduler.json" in driver.output()
        )
        Path("scheduler.json").write_text(content[:20])
        time.sleep(0.5)
        Path("scheduler.json").write_text(content)
        assert driver.wait(120) == 0, driver.output()
    assert_same_verdicts("sweep.zarr", small)


def test_a_scheduler_file_that_an_earlier_job_left_is_read_again(client, monkeypatch):
    monkeypatch.setattr(existing, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        Path("scheduler.json").write_text(
            json.dumps({"address": f"tcp://127.0.0.1:{reserved.getsockname()[1]}"})
        )

        def write_anew(message):
            monkeypatch.setattr(existing, "_CONNECT_SECONDS", 10)
            Path("scheduler.json").write_text(
                json.dumps({"type": "Scheduler", "address": client.scheduler.address})
            )

        with existing.existing_cluster("scheduler.json", write_anew) as cluster:
            assert cluster.client.scheduler.address == client.scheduler.address


def test_a_paused_worker_is_named_and_is_not_counted(small):
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp", memory_limit=None, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        worker = cluster.workers[0]
        worker.loop.add_callback(setattr, worker, "status", Status.paused)  # as its memory monitor does
        wait_for(lambda: not cluster.scheduler.running)
        assert Cluster(client).tend().threads == 0
        with background(
            "run", write_yaml("sweep.yaml", SMALL), "--scheduler", client.scheduler.address
        ) as driver:
            wait_for(lambda: "workers paused for lack of memory: 1 of 1" in driver.output())
            worker.loop.add_callback(setattr, worker, "status", Status.running)
            assert driver.wait(120) == 0, driver.output()
    assert driver.output().count("Allow 1GB for each worker process") == 1
    assert_same_verdicts("sweep.zarr", small)


def test_a_worker_that_is_killed_for_its_memory_is_named(steady, capsys):
    def swell(dask_worker):
        dask_worker.ballast = b"x" * 2**30

    with (
        LocalCluster(n_workers=1, memory_limit="1GB", **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor() as pool,
    ):
        sweep = pool.submit(cl.run, STEADY, client=client)
        wait_for(lambda: batches_done("sweep.zarr"))
        client.run(swell, on_error="ignore")
        sweep.result(120)
    assert "workers killed for lack of memory: 1" in capsys.readouterr().err
    assert_same_verdicts("sweep.zarr", steady)


def test_a_failure_names_the_versions_of_dask_only_if_they_disagree(client, monkeypatch):
    def lose(*_):
        raise base._lost_scheduler()

    monkeypatch.setattr(Cluster, "submit", lose)
    with pytest.raises(cl.CosmicLoopsError, match=r"was lost.*Run the same command again to go on"):
        cl.run(SMALL, client=client)
    monkeypatch.setattr(existing, "_OUR_DASK", "2025.1.0")
    with pytest.raises(cl.CosmicLoopsError) as failure:
        cl.run(SMALL, client=client)
    assert f"2025.1.0 here, but {dask.__version__} on the scheduler and workers" in str(failure.value)
    assert "to go on" not in str(failure.value)


def test_a_scheduler_that_goes_away(steady):
    with ExitStack() as stack:
        cluster = stack.enter_context(LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK))
        driver = stack.enter_context(
            background("run", write_yaml("sweep.yaml", STEADY), "--scheduler", cluster.scheduler_address)
        )
        wait_for(lambda: batches_done("sweep.zarr"))
        cluster.close()
        assert driver.wait(60) == 1
    assert "connection to the scheduler was lost" in driver.output() and "Traceback" not in driver.output()
    assert cl.run(STEADY).verdict.equals(steady.verdict)


@pytest.mark.parametrize("name", ["tornado.application", "distributed.gc", "distributed.comm.tcp", "asyncio"])
def test_dask_is_quiet_whatever_levels_its_config_gave(name, caplog):
    caplog.set_level(logging.ERROR, name)
    with quiet_dask():
        logging.getLogger(name).error("during")
    logging.getLogger(name).error("after")
    assert set(caplog.messages) == {"after"}


def test_a_secured_cluster_through_dasks_settings(small):
    security = Security.temporary()
    for name, text in security.get_tls_config_for_role("client").items():
        Path(name).write_text(text or "")
    settings = {
        f"distributed.comm.tls.{key}": str(Path(name).absolute())
        for key, name in {"ca-file": "ca_file", "client.cert": "cert", "client.key": "key"}.items()
    }
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tls", security=security, **LOOPBACK) as cluster,
        dask.config.set(settings),
    ):
        assert cl.run(SMALL, scheduler=cluster.scheduler_address).equals(small)
