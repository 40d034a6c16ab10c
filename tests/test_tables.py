"""Tables of loops. The truth for each cell is the public function for one loop."""

import csv
import os
import signal
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosmicloops as cl
from helpers import background, command, random_polygons, refusal, wait_for

CROSSING = cl.odd_harmonic_loop(theta_a=[1], phi_a=[3], tilt=1, theta_b=[2], phi_b=[2])
RECTANGLE = ([[3, 0, 0], [-3, 0, 0]], [[0, 3, 0], [0, -3, 0]])

pytestmark = pytest.mark.usefixtures("kernels")


def save_polygons(count):
    Path("loops").mkdir()
    for number, loop in enumerate(random_polygons(5, count)):
        cl.save_loop(loop, f"loops/{number}.txt")


def test_each_row_has_what_the_functions_for_one_loop_give():
    def length(loop, factor):
        return factor * loop.length

    moving = cl.polygon_from_points(*np.random.default_rng(0).normal(size=(2, 6, 3))).boosted([0.5, 0, 0])
    loops = [CROSSING, moving, cl.fragment(CROSSING).daughters[1]]
    own = {"length": partial(length, factor=2), "inverse": lambda loop: 1 / loop.generation}
    with pytest.warns(cl.CosmicLoopsWarning, match="2 of the 3 rows have an error.*ZeroDivisionError"):
        table = cl.tabulate(
            loops, measure=["cusps", "fragments", "shape", "radiation", own], cutoff=0.05, workers=1
        )
    for loop, (_, row) in zip(loops, table.iterrows(), strict=True):
        cascade, power = cl.fragment(loop, 0.05), cl.radiation(loop)
        expected = {
            "length": loop.length * loop.scale,
            "rest_length": loop.rest_length * loop.scale,
            "velocity_x": loop.velocity[0],
            "verdict": str(cl.classify(loop, 0.05)),
            "n_cusps": len(cl.find_cusps(loop)),
            "n_daughters": len(cascade.daughters),
            "largest_share": cascade.daughters[0].length / loop.length,
            "axis_short": loop.axes[2] * loop.scale,
            "angular_momentum_y": loop.angular_momentum[1] * loop.scale**2,
            "gamma": power.gamma,
            "my_length": 2 * loop.length,
        }
        assert row[list(expected)].to_dict() == pytest.approx(expected)
    assert table.verdict[0] == "intersecting" and table.inverse.notna().tolist() == [False, False, True]


@pytest.mark.slow
def test_rows_of_daughters_and_of_cusps_are_in_the_loops_own_unit():
    loop = cl.Loop.from_fourier(CROSSING.a, CROSSING.b, scale=10)
    daughters = cl.tabulate(loop, rows="daughters", workers=1)
    assert daughters.daughter.tolist() == list(range(7)) and daughters.length.sum() == pytest.approx(
        20 * np.pi
    )
    assert daughters.length @ daughters.velocity_x == pytest.approx(0, abs=1e-9)
    cusps, found = cl.tabulate(loop, rows="cusps", workers=1), cl.find_cusps(CROSSING)
    np.testing.assert_allclose(cusps.t, [10 * each.t for each in found])
    np.testing.assert_allclose(cusps.a_curvature, [each.a_curvature / 10 for each in found])
    np.testing.assert_allclose(
        cusps.sharpness, [np.sqrt(each.a_curvature * each.b_curvature) for each in found]
    )


@pytest.mark.slow
def test_a_folder_with_files_that_cannot_be_read_and_names_that_look_like_formulas():
    for name in ("=cmd|x.txt", "001", "MAR1", "-2.txt", "loop10.txt", "loop9.txt", ".hidden.txt"):
        cl.save_loop(cl.polygon_loop(*RECTANGLE).perturbed(), name)
    Path("@notes.txt").write_text("Dear diary")
    os.mkfifo("pipe")
    Path("deeper").mkdir()
    cl.save_loop(CROSSING, "deeper/smooth.yaml")
    for _ in range(2):  # The second run finds the first one's table in the folder.
        result = command("tabulate", ".", "missing.txt", "--out", "table.csv", "--workers", 1)
        assert result.exit_code == 0 and "3 of the 10 rows have an error" in result.stderr
    rows = {row["source"]: row for row in csv.DictReader(Path("table.csv").read_text().splitlines())}
    names = (
        "./001 ./-2.txt ./=cmd|x.txt ./@notes.txt ./MAR1 deeper/smooth.yaml loop9.txt loop10.txt ./pipe "
        "missing.txt"
    )
    assert list(rows) == names.split()
    assert (
        rows["./@notes.txt"]["error"].startswith("'@notes.txt")
        and "No such file" in rows["missing.txt"]["error"]
    )
    assert float(rows["./001"]["length"]) == pytest.approx(6) and not list(Path().glob("table.csv.*"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["nowhere"], "no file or folder nowhere"),
        (["empty"], "nothing to tabulate"),
        (["loops", "--out", "loops/0.txt"], "is not a table as an earlier run left it"),
        (["loops", "--out", "table.xlsx"], "End its name with .csv"),
        (["loops", "--out", "no/table.csv"], "make the directory"),
        (["loops", "--measure", "cusp"], "did you mean 'cusps'"),
        (["loops", "--measure", "mine:size"], "there is no mine.py"),
        (["loops", "--rows", "kinks"], "give one of loops, daughters, cusps"),
        (["loops", "--cutoff", 4], "cutoff"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(arguments, cause):
    save_polygons(1)
    Path("empty").mkdir()
    assert cause in refusal("tabulate", *arguments)
    assert sorted(map(str, Path().rglob("*"))) == ["empty", "loops", "loops/0.txt"]


COUNTED = """
import os, time

def slow(loop):
    with open("calls", "a") as calls:
        calls.write("x")
    time.sleep(0.1)
    return {"life_size": loop.axes[0] * float(open("factor").read())}  # It is named like a life's column.

def crash(loop):
    return os.abort() if len(loop.a) == 2 else 1
"""


@pytest.mark.slow
@pytest.mark.parametrize(("number", "factor"), [(signal.SIGKILL, 1), (signal.SIGINT, 2)])
def test_a_stopped_run_goes_on_from_its_finished_rows(number, factor):
    """That is, unless the data that the function reads have changed meanwhile."""
    Path("factor").write_text("1")
    save_polygons(60)
    Path("mine.py").write_text(COUNTED)
    arguments, journal = (
        ["tabulate", "loops", "--measure", "mine:slow", "--workers", 1],
        Path("table.csv.unfinished"),
    )
    with background(*arguments, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as driver:
        wait_for(lambda: journal.exists() and journal.read_text().count("\n") > 10)
        driver.send_signal(number)
        driver.wait(60)
    finished = journal.read_text().count("\n")
    assert finished < 60 and not Path("table.csv").exists() and "Traceback" not in driver.output()
    journal.write_text(journal.read_text() + '\n["a line that was cut sh')
    cl.save_loop(CROSSING, "loops/0.txt")  # This one was finished, and is now another loop.
    Path("calls").unlink()
    Path("factor").write_text(str(factor))
    command(*arguments)
    assert len(Path("calls").read_text()) == (60 - finished + 1 + 3 if factor == 1 else 60 + 1)
    np.testing.assert_allclose(
        pd.read_csv("table.csv").life_size / factor,
        [cl.load_loop(f"loops/{n}.txt").axes[0] for n in range(60)],
    )


@pytest.mark.slow
def test_a_crash_costs_only_its_own_row():
    Path("mine.py").write_text(COUNTED)
    loops = random_polygons(5, 30)
    loops[12] = cl.polygon_loop(*RECTANGLE).perturbed()
    with pytest.warns(cl.CosmicLoopsWarning, match="1 of the 30 rows.*loop 12.*ended"):
        assert cl.tabulate(loops, measure="mine:crash", workers=1).crash.sum() == 29


@pytest.mark.parametrize(
    "header", ["source,length,redshift", '"source","length","rest_length","x","note","error","mine"']
)
def test_a_users_own_table_is_never_replaced(header):
    Path("table.csv").write_text(header)
    with pytest.raises(cl.CosmicLoopsError, match="Remove it"):
        cl.tabulate(CROSSING, out="table.csv")
    assert Path("table.csv").read_text() == header
