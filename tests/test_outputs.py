"""Every output is stopped half-way, by a real limit on the size of files. The earlier one must be whole."""

import os
import resource
import signal
import stat
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from matplotlib.animation import PillowWriter

import cosmicloops as cl
from helpers import random_polygons, snapshot

pytestmark = [
    pytest.mark.usefixtures("kernels"),
    pytest.mark.filterwarnings("ignore::cosmicloops.CosmicLoopsWarning"),
]

SMOOTH = cl.turok_loop(0.3, 2.0)
(WALK,) = random_polygons(5, 1)


@cache
def omega():
    return cl.background(cl.PowerLaw(), np.logspace(-11, -9, 21), np.logspace(-9, -1, 81))


def save_loop(path):
    cl.save_loop(WALK, path)


def save_background(path):
    cl.save_background(omega(), path)


OUTPUTS = {
    "loop.yaml": lambda path: cl.save_loop(SMOOTH, path),
    "loop.json": save_loop,
    "loop.csv": save_loop,
    "loop.dat": save_loop,
    "omega.csv": save_background,
    "omega.dat": save_background,
    "model.py": save_background,
    "folder": save_background,
    "plot.png": lambda path: cl.inspect(WALK, plot=path),
    "sphere.pdf": lambda path: cl.inspect(WALK, sphere=path),
    "tree.svg": lambda path: cl.inspect(WALK, tree=path),
    "loop.gif": lambda path: cl.animate_loop(WALK, path, frames=2),
    "cascade.gif": lambda path: cl.animate_cascade(cl.fragment(WALK), path, frames=2),
}
SLOW_OUTPUTS = {
    "spectrum.png": lambda path: cl.inspect(WALK, spectrum=path),
    "sky.png": lambda path: cl.inspect(WALK, sky=path),
    "life.png": lambda path: cl.inspect(WALK, life=path, evaporation_segments=16),
}


@contextmanager
def files_limited_to(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def assert_a_failure_changes_nothing(write, folder="."):
    """The limit is half the size of the largest file, so the smaller files of a set are written in full."""
    write()
    before = snapshot(folder)
    largest = max(len(content) for _, content in before.values())
    with (
        pytest.raises(cl.CosmicLoopsError, match=r"Cannot write .*too large"),
        files_limited_to(largest // 2),
    ):
        write()
    assert snapshot(folder) == before
    write()
    assert snapshot(folder).keys() == before.keys()
    assert snapshot(folder) != before


@pytest.mark.parametrize(
    "name", [*OUTPUTS, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_OUTPUTS)]
)
def test_an_output_that_fails_half_way_leaves_the_earlier_one(name):
    assert_a_failure_changes_nothing(lambda: (OUTPUTS | SLOW_OUTPUTS)[name](name))


def test_a_report_that_fails_half_way_leaves_the_earlier_one(small):
    assert_a_failure_changes_nothing(lambda: cl.report(small, out="report"))


def test_a_table_that_fails_half_way_leaves_the_earlier_one():
    """The long name is in the table and not in its journal, so the limit stops only the table."""
    loops = {"x" * 20_000: WALK}
    cl.tabulate(loops, out="table.csv", workers=1, progress=False)
    before = Path("table.csv").read_bytes()
    with pytest.raises(cl.CosmicLoopsError, match=r"table\.csv: File too large"), files_limited_to(10_000):
        cl.tabulate(loops, out="table.csv", workers=1, progress=False)
    assert Path("table.csv").read_bytes() == before


def test_a_kill_half_way_leaves_the_earlier_file():
    save_loop("loop.csv")
    before = Path("loop.csv").read_bytes()
    program = """
import resource, signal, cosmicloops as cl
loop = cl.load_loop("loop.csv")
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
cl.save_loop(loop, "loop.csv")
"""
    assert subprocess.run([sys.executable, "-B", "-c", program]).returncode == -signal.SIGXFSZ
    assert Path("loop.csv").read_bytes() == before
    assert [file.stat().st_size for file in Path().glob(".*.partial.csv")] == [100]


def test_an_interrupted_animation_does_not_save_its_first_frames(monkeypatch):
    cl.animate_loop(WALK, "loop.gif", frames=3)
    before = snapshot(".")
    grab_frame = PillowWriter.grab_frame

    def grab_and_stop(writer):
        grab_frame(writer)
        raise KeyboardInterrupt

    monkeypatch.setattr(PillowWriter, "grab_frame", grab_and_stop)
    with pytest.raises(KeyboardInterrupt):
        cl.animate_loop(WALK, "loop.gif", frames=3)
    assert snapshot(".") == before


def test_a_link_stays_a_link_and_a_private_file_stays_private():
    Path("private").write_text("")
    Path("private").chmod(0o600)
    Path("link.csv").symlink_to("private")
    save_loop("link.csv")
    assert Path("link.csv").is_symlink()
    assert stat.S_IMODE(Path("private").stat().st_mode) == 0o600
    np.testing.assert_allclose(cl.load_loop("link.csv").a, WALK.a, atol=1e-12)


def test_a_pipe_is_written_to_and_not_replaced():
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        save_loop("pipe")
        save_loop("file")
        assert pipe.read() == Path("file").read_bytes()
    assert Path("pipe").is_fifo()


def test_the_longest_name_that_a_file_can_have_is_written():
    name = "x" * 251 + ".csv"
    save_loop(name)
    assert os.listdir() == [name]
