import numpy as np
import pytest

from cosmicloops.store.format import batches_per_block
from cosmicloops.store.ledger import Ledger
from cosmicloops.store.manifest import Manifest
from cosmicloops.study.config_reading import read_config
from cosmicloops.sweep.tasks import TaskSource, batches_per_task


@pytest.mark.parametrize(("threads", "longest"), [(1, 1), (100, 2), (10_000, 120)])
def test_tasks_cover_each_missing_batch_once_and_grow_with_the_cluster(threads, longest):
    config = read_config({"harmonics": 41, "cutoffs": 0.1, "batches": 10**6, "batch_size": 10_000})
    ledger, block, batch_seconds = (
        Ledger(Manifest(config, {}, 0).updated_for(config)),
        batches_per_block(config),
        0.004,
    )
    ledger[41].record(1234, np.ones(77, bool), None)
    source, taken, tasks = TaskSource([(config, ledger)]), ledger[41].done.astype(int), []
    while task := source.take(threads):
        source.note_cost(task, batch_seconds * (task.stop - task.start))
        taken[task.start : task.stop] += 1
        tasks.append(task)
    assert (taken == 1).all()
    sizes = np.array([task.stop - task.start for task in tasks])
    assert sizes[0] == 1
    assert sizes.max() == pytest.approx(min(longest / batch_seconds, 10**6 / (3 * threads)), rel=0.05)
    assert all(
        task.stop % block == 0 for task in tasks if task.stop - task.start > block and task.stop != 1234
    )


@pytest.mark.parametrize(("batches", "seconds", "size"), [(500, 0.01, 1), (500, 0.1, 10), (501, 0.01, 100)])
def test_a_task_is_one_batch_only_in_a_sweep_that_is_small_and_short(batches, seconds, size):
    config = read_config({"harmonics": 3, "cutoffs": 0.1, "batches": batches})
    assert batches_per_task(config, seconds, batches, threads=2) == size
