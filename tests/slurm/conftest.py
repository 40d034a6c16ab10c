import pytest

from helpers import wait_for
from slurm_node import LINGER, running_slurm, slurm, why_unavailable
from slurm_site import SCANCEL, jobs


@pytest.fixture(scope="session")
def slurm_is_here():
    if reason := why_unavailable():
        pytest.skip(reason)


@pytest.fixture(scope="session")
def shared_slurm(slurm_is_here, kernels):
    with pytest.MonkeyPatch.context() as patch, running_slurm(patch.setenv) as (folder, _):
        yield folder


@pytest.fixture
def node(shared_slurm, monkeypatch):
    """The folder of a SLURM, which the test must leave with no job."""
    yield shared_slurm
    monkeypatch.undo()
    (shared_slurm / LINGER).unlink(missing_ok=True)
    try:
        wait_for(lambda: not jobs(), 45)
    finally:
        slurm(SCANCEL, "--user=root")
