"""What the driver's process costs, scheduler included, and so how many cores it can feed."""

import tempfile
import time
from functools import cache
from pathlib import Path
from unittest.mock import patch

from distributed import Client, LocalCluster

import cosmicloops as cl
from benchmarks.timing import config, cpu_seconds, header, row, target
from cosmicloops.clusters.base import PRIVATE_HTTP
from cosmicloops.runner import driver
from cosmicloops.runner.worker import Outcome
from cosmicloops.store.format import Schema, batches_per_block
from cosmicloops.store.writer import pack
from cosmicloops.sweep import job, tasks
from cosmicloops.sweep.batch import compute_batches
from helpers import compile_kernels

SWEEP = config(41)
BLOCK = batches_per_block(SWEEP)
BLOCKS = 1800


class Measured(Exception):
    pass


def replay(*arguments):
    """Two cores stand in for thousands by sending one real block's results again and again."""
    *_, parts, _counting, _probes, _lives = arguments
    return Outcome(
        [(one_block()._replace(start=start, stop=stop), None) for start, stop, _ in parts], 1.0, {}
    )


@cache
def one_block():
    return pack(Schema(SWEEP, [41], BLOCK), 41, 0, BLOCK, compute_batches(SWEEP, 41, 0, BLOCK))


def driver_seconds(client, blocks_per_task):
    real_run = driver.Driver.run

    def run(*arguments):
        began = time.process_time()
        real_run(*arguments)
        raise Measured(time.process_time() - began)  # the closing check would refuse the repeated block

    with (
        tempfile.TemporaryDirectory(dir=Path.cwd()) as folder,
        patch.object(job, "run_on_worker", replay),
        patch.object(driver.Driver, "run", run),
        patch.object(tasks.TaskSource, "_size", return_value=blocks_per_task * BLOCK),
    ):
        try:
            sweep = SWEEP.model_dump() | {"batches": BLOCKS * BLOCK}
            cl.run(sweep, f"{folder}/s.zarr", client=client, progress=False)
        except Measured as measured:
            return measured.args[0]


def cores_fed():
    compile_kernels(SWEEP)
    loops = BLOCK * SWEEP.batch_size
    worker_loop = cpu_seconds(compute_batches, SWEEP, 41, 0, BLOCK) / loops
    addresses = {"dashboard_address": PRIVATE_HTTP, "worker_dashboard_address": PRIVATE_HTTP}
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=8, host="127.0.0.1", security=True, **addresses
        ) as cluster,
        Client(cluster) as client,
    ):
        client.run(one_block)
        small, large = (min(driver_seconds(client, size) for _ in range(3)) for size in (1, 30))
    per_task = (small - large) / (BLOCKS - BLOCKS / 30)
    per_loop = (large - per_task * BLOCKS / 30) / (BLOCKS * loops)
    with tempfile.TemporaryDirectory() as folder:
        cl.run(SWEEP.model_dump() | {"batches": 10 * BLOCK}, f"{folder}/s.zarr", progress=False)
        check = min(cpu_seconds(cl.load, f"{folder}/s.zarr") for _ in range(3)) / (10 * loops)
    header("driver, a task", "driver, a loop", "worker, a loop", "closing check, a loop")
    row(
        f"{per_task * 1e3:.2f} ms",
        f"{per_loop * 1e9:.2f} ns",
        f"{worker_loop * 1e6:.1f} µs",
        f"{check * 1e9:.1f} ns",
    )
    print()
    cores = 1 / (per_task / tasks.task_seconds(10_000) + per_loop / worker_loop)
    target("worker cores that one driver can feed at N = 41", cores, at_least=10_000)
