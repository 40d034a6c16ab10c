"""The first job on a node, whose cache of kernels is empty."""

import re
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import xarray as xr

import cosmicloops as cl
from cosmicloops.clusters.census import ADVICE
from cosmicloops.measures.registry import names_offered
from helpers import background
from slurm_node import slurm
from slurm_site import arguments, jobs, worker_logs

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("node")]

EVERYTHING = {"seed": 2, "harmonics": 5, "cutoffs": 0.3, "batches": 3, "batch_size": 1, "rejoin": True}
EVERYTHING |= {"measure": names_offered(), "evaporation_segments": 16}
# Each process that compiles a kernel renames its file into place, even if another has already done so.
NOTE_EACH_KERNEL = """
import sys

def note(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith(".kernel"):
        with open({log!r}, "a") as log:
            print(arguments[1], file=log)

sys.addaudithook(note)
"""


def resident_bytes(job):
    total = 0
    for pid in re.findall(r"^(\d+) ", slurm("scontrol", "listpids", job), re.MULTILINE):
        with suppress(psutil.Error):
            total += psutil.Process(int(pid)).memory_info().rss
    return total


@pytest.mark.filterwarnings("ignore::cosmicloops.CosmicLoopsWarning")
def test_two_processes_compile_each_kernel_once_in_the_memory_that_is_advised():
    """This SLURM does not hold a job to its memory, so the test adds up that of the job's processes."""
    gigabytes = 2 * int(re.match(r"Allow (\d+)GB for each worker process", ADVICE)[1])
    here = Path.cwd()
    Path("hooks").mkdir()
    Path("hooks/sitecustomize.py").write_text(NOTE_EACH_KERNEL.format(log=str(here / "compiled")))
    setup = [f"export NUMBA_CACHE_DIR='{here}/cache' PYTHONPATH='{here}/hooks':$PYTHONPATH"]
    peak = 0
    with background(
        *arguments(EVERYTHING, cores=2, processes=2, memory=f"{gigabytes}GB", setup=setup)
    ) as driver:
        while driver.poll() is None:
            peak = max([peak, *map(resident_bytes, jobs())])
            time.sleep(0.5)
    assert driver.returncode == 0, driver.output()
    assert 2**29 < peak < gigabytes * 2**30 and len(worker_logs()) == 1 and "memory" not in driver.output()
    assert re.search("compiling the code for .*rejoining", driver.output())
    compiled = Counter(Path("compiled").read_text().splitlines())
    assert len(compiled) > 15 and set(compiled.values()) == {1}
    xr.testing.assert_equal(cl.load("sweep.zarr"), cl.run(EVERYTHING, "here.zarr", workers=1))
