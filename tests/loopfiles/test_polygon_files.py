import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import cosmicloops as cl
from cosmicloops.loops.interface import piece_of
from helpers import DATA, command, random_polygons, refusal, write_yaml

TUFTS = DATA / "tufts-loop.dat"


@pytest.fixture(scope="module")
def loop():
    return random_polygons(7, 1)[0]


def frame(loop):
    return pd.DataFrame(np.vstack([loop.a, loop.b]), columns=list("xyz")).assign(half=list("aaaaaaabbbbbbb"))


def blocks(loop, between):
    rows = ["\n".join(" ".join(map(str, row)) for row in half) for half in (loop.a, loop.b)]
    Path("t.txt").write_text(between.format(*rows))


WRITERS = {
    "pandas": lambda loop: frame(loop).to_csv("t.txt"),
    "reordered": lambda loop: frame(loop)[["z", "half", "x", "y"]].to_csv("t.txt", index=False),
    "no header": lambda loop: frame(loop).to_csv("t.txt", index=False, header=False, sep=" "),
    "German": lambda loop: frame(loop).to_csv("t.txt", sep=";", decimal=",", float_format="%.7f"),
    "quoted commas": lambda loop: frame(loop).to_csv("t.txt", decimal=",", index=False),
    "Unicode text": lambda loop: frame(loop).to_csv("t.txt", sep="\t", encoding="utf-16"),
    "two blocks": lambda loop: blocks(loop, "{}\n\n{}\n"),
    "titled blocks": lambda loop: blocks(loop, "a:\n{}\nb:\n{}\n"),
    "blocks under comments": lambda loop: blocks(loop, "# a\n{}\n# b\n{}\n"),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_tables_of_steps(loop, writer):
    WRITERS[writer](loop)
    loaded = cl.load_loop("t.txt")
    np.testing.assert_allclose([loaded.a, loaded.b], [loop.a, loop.b], atol=1e-6)


@pytest.mark.parametrize("suffix", ["txt", "csv", "tsv", "yaml", "json", "dat"])
def test_a_polygon_comes_back(loop, suffix):
    cl.save_loop(loop, f"p.{suffix}")
    loaded = cl.load_loop(Path(f"p.{suffix}").rename("any-name"))
    np.testing.assert_allclose([loaded.a, loaded.b], [loop.a, loop.b], atol=1e-14)
    assert loaded.rounding == 0


def test_the_tufts_loop():
    loop = cl.load_loop(TUFTS)
    assert (len(cl.find_crossings(loop, 0.01)), len(cl.fragment(loop, 0.01).daughters)) == (8, 11)
    cl.save_loop(loop, "again.dat")
    np.testing.assert_allclose(np.fromfile("again.dat"), np.fromfile(TUFTS), atol=1e-12)
    daughter = cl.fragment(loop, 0.01).daughters[3]
    with pytest.warns(cl.CosmicLoopsWarning, match="only this daughter's shape"):
        cl.save_loop(daughter, "daughter.dat")
    scaled = cl.load_loop("daughter.dat")
    assert cl.classify(scaled, 0.01 * 2 * np.pi / daughter.length) == cl.Verdict.STABLE
    np.testing.assert_allclose(-scaled.drift, daughter.velocity, atol=1e-12)


def test_a_large_polygon_is_sent_to_a_table():
    (large,) = random_polygons(3, 1, "scherrer_press", segments=20_000)
    with pytest.raises(cl.CosmicLoopsError, match=r"as \.txt or \.dat"):
        cl.save_loop(large, "p.yaml")
    cl.save_loop(large, "p.txt")
    np.testing.assert_allclose(cl.load_loop("p.txt").b, large.b, atol=1e-14)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TUFTS.read_bytes()[:500], "ends in the middle of b"),
        (TUFTS.read_bytes() * 2, "832 more bytes"),
        (TUFTS.read_bytes()[:16] + bytes(8) + TUFTS.read_bytes()[24:], "not 10 unit tangents"),
        (np.array([1e9]).tobytes(), "the limit is 200,000"),
        (b"a 1 0 0\na -1 0 0\n", "only one half"),
        (b"a 1 0 0\na -1 0 0\nb 0 1\nb 0 -1 0\n", "line 3 has 3 columns"),
        (b"a 1 0 0\na -1 0 0\nb 0 1 x\nb 0 -1 0\n", "line 3: 'x' is not a number"),
        (b"a 1 0 0\na -1 0 0\nc 0 1 0\nb 0 -1 0\n", "line 3 does not say which half"),
        (b"1 0 0\n\n-1 0 0\n\n0 1 0\n", "line 5 begins a third block"),
        (b"steps_a: [[1, 0, 0], [-1, 0, 0]]\n", "or steps_a and steps_b"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files(content, message):
    Path("loop").write_bytes(content)
    assert message in refusal("inspect", "loop")


def test_a_smooth_daughter_that_was_altered_is_refused():
    daughter = cl.fragment(
        cl.odd_harmonic_loop(theta_a=[1, 2], phi_a=[0.5, 1], tilt=0.3, theta_b=[2, 1], phi_b=[1, 0.4])
    ).daughters[0]
    cl.save_loop(daughter, "d.yaml")
    Path("d.yaml").write_text(Path("d.yaml").read_text().replace("arcs_a:\n  - [", "arcs_a:\n  - [1"))
    assert "do not make a closed loop" in refusal("inspect", "d.yaml")


def test_a_daughter_that_lost_its_column_of_splits_is_refused():
    cl.save_loop(cl.fragment(cl.load_loop(DATA / "tufts-loop.dat")).daughters[0], "d.csv")
    lines = Path("d.csv").read_text().splitlines()
    Path("d.csv").write_text("\n".join(each if "#" in each else each.rsplit(",", 1)[0] for each in lines))
    with pytest.raises(cl.CosmicLoopsError, match="splits are missing"):
        cl.load_loop("d.csv")


@pytest.mark.parametrize("suffix", ["txt", "csv", "tsv", "yaml", "json", "dat"])
def test_every_file_keeps_a_polygons_rounding_and_so_its_verdict(suffix):
    planar = (
        np.array([[1, 0, 0], [0, 1, 0], [-1, -1, 0]]),
        np.array([[1, 0.4, 0], [-0.3, 1, 0], [-0.7, -1.4, 0]]),
    )
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7])
    typed = cl.polygon_loop(
        *(turn.apply(half / np.linalg.norm(half, axis=1).sum()).round(6) for half in planar)
    )
    assert cl.classify(typed) == cl.Verdict.UNDECIDED != cl.classify(cl.polygon_loop(typed.a, typed.b))
    cl.save_loop(typed, f"p.{suffix}")
    loaded = cl.load_loop(f"p.{suffix}")
    assert loaded.rounding == typed.rounding and cl.classify(loaded) == cl.Verdict.UNDECIDED


@pytest.mark.parametrize("suffix", ["csv", "yaml"])
def test_a_daughter_keeps_its_parents_rounding(loop, suffix):
    typed = cl.polygon_loop(loop.a.round(6), loop.b.round(6))
    cl.save_loop(cl.fragment(typed, 0.01).daughters[1], f"d.{suffix}")
    assert piece_of(cl.load_loop(f"d.{suffix}")).rounding == typed.rounding > 0


def test_a_file_of_angles_keeps_its_rounding():
    Path("angles.yaml").write_text("tilt: 1\nrounding: 1e-6\n")
    assert cl.load_loop("angles.yaml").rounding == 1e-6


def test_the_command_shows_each_warning_once():
    saved = command("inspect", TUFTS, "--cutoff", 0.01, "--daughter", 3, "--save", "d.dat", "--json")
    assert saved.stderr.startswith("Warning: The Tufts form keeps only") and json.loads(saved.stdout)
    cl.save_loop(cl.turok_loop(0, 1), "degenerate.yaml")
    assert (
        "Warning: This cascade is undecided" in command("inspect", "degenerate.yaml", "--daughter", 0).stderr
    )
    guided = {"sampling": "guided", "harmonics": 61, "cutoffs": 0.1, "batches": 2, "batch_size": 5}
    assert command("run", write_yaml("few.yaml", guided)).output.count("too few loops") == 1
