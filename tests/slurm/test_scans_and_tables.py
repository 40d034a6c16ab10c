import warnings
from pathlib import Path

import pytest

import cosmicloops as cl
from helpers import SMALL, random_polygons, wait_for
from slurm_site import PROFILE, jobs, worker_logs

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("node")]


def test_a_submitted_scan_uses_one_job_for_all_its_points():
    code = (
        "import cosmicloops as cl\n\ndef draw(rng, n, phi, word):\n    return "
        "cl.turok_loop(rng.random(), phi + len(word))"
    )
    Path("mine.py").write_text(code)
    config = SMALL | {
        "family": "mine:draw",
        "harmonics": 3,
        "parameters": {"phi": [1e-5, 2], "word": ["1e3", "é 😀"]},
    }
    cl.submit(config, cluster=PROFILE)
    wait_for(lambda: not jobs())
    assert cl.status("sweep.zarr").complete and len(worker_logs()) == 1
    assert cl.load("sweep.zarr").equals(cl.run(config, "local.zarr", workers=1))
    assert Path("sweep-report/p_stable_map.png").exists()
    assert cl.submit(config, cluster=PROFILE).job_id is None


def test_a_table():
    loops = random_polygons(4, 20)
    table = cl.tabulate(loops, out="table.csv", cluster=PROFILE)
    assert table.verdict.tolist() == [str(cl.classify(loop)) for loop in loops]
    assert len(list(Path("table.csv-logs").glob("worker-*.log"))) == 1


def test_lives_with_rejoining():
    config = {
        "seed": 1,
        "family": "random_walk",
        "harmonics": 4,
        "cutoffs": 0.3,
        "batches": 1,
        "batch_size": 2,
    }
    config |= {"rejoin": True, "measure": ["evaporation"], "evaporation_segments": 16}
    with warnings.catch_warnings(action="ignore", category=cl.CosmicLoopsWarning):  # of so few segments
        remote, local = cl.run(config, cluster=PROFILE), cl.run(config, "local.zarr", workers=1)
    assert remote.n_daughter_lives.item() >= 2 and worker_logs()
    assert remote.mean_daughter_life_span.item() == pytest.approx(
        local.mean_daughter_life_span.item(), rel=1e-4
    )
