"""Every function for one loop, on polygons and on daughters."""

import json

import numpy as np
import pytest
from PIL import Image

import cosmicloops as cl
from helpers import DATA, command, random_loops, random_polygons, refusal

POLYGONS = [json.loads(line) for line in (DATA / "polygons.jsonl").read_text().splitlines()]
pytestmark = pytest.mark.filterwarnings("error::cosmicloops.CosmicLoopsWarning")


@pytest.fixture(scope="module", params=["odd", "general", "walk", "curve"])
def cascade(request):
    loops = {
        "odd": lambda: random_loops(11, 5),
        "general": lambda: random_loops(7, 5, family="general"),
        "walk": lambda: random_polygons(12, 5),
        "curve": lambda: random_polygons(4, 5, "scherrer_press", segments=100),
    }
    return max((cl.fragment(loop, 0.05) for loop in loops[request.param]()), key=lambda each: each.depth)


@pytest.mark.parametrize("record", POLYGONS)
def test_reference_polygons(record):
    loop = cl.polygon_loop(record["a"], record["b"])
    crossings, cascade = cl.find_crossings(loop, 0.01), cl.fragment(loop, 0.01)
    assert len(crossings) == record["crossings"] and (cl.classify(loop, 0.01) == cl.Verdict.STABLE) == (
        not crossings
    )
    assert not crossings or crossings[0].t == pytest.approx(record["first_t"], abs=1e-8)
    assert [each.length for each in cascade.daughters] == pytest.approx(
        sorted(record["daughters"])[::-1], abs=1e-8
    )


def test_a_piece_crosses_where_it_splits_and_goes_on_as_its_cascade_does(cascade):
    assert cascade.depth > 1
    for split in cascade.splits:
        piece, crossings = split.parent, cl.find_crossings(split.parent, 0.05)
        assert cl.classify(piece, 0.05) == cl.Verdict.INTERSECTING and crossings[0].t == pytest.approx(
            split.t
        )
        for each in crossings:
            np.testing.assert_allclose(*piece.position([each.sigma1, each.sigma2], each.t), atol=1e-9)
            assert piece.birth <= each.t < piece.birth + piece.length / 2
    assert {cl.classify(each, 0.05) for each in cascade.daughters} == {cl.Verdict.STABLE}
    again = [each for child in cascade.splits[0].children for each in cl.fragment(child, 0.05).daughters]
    for ours, theirs in zip(*(sorted(each, key=summary) for each in (again, cascade.daughters)), strict=True):
        assert summary(ours) == summary(theirs)
        np.testing.assert_allclose(ours.position(0.1, 9.0), theirs.position(0.1, 9.0), atol=1e-9)


def summary(daughter):
    return (
        round(daughter.length, 9),
        round(daughter.birth, 9),
        daughter.generation,
        *daughter.velocity.round(6),
    )


@pytest.mark.parametrize("cascade", ["odd", "general"], indirect=True)
def test_a_smooth_daughters_cusps_are_all_the_places_that_reach_the_speed_of_light(cascade):
    for daughter in cascade.daughters:
        cusps, s = cl.find_cusps(daughter), (np.arange(1500) + 0.5) * daughter.length / 1500
        for cusp in cusps:
            before, after = daughter.position(cusp.sigma, [cusp.t - 1e-7, cusp.t + 1e-7])
            np.testing.assert_allclose((after - before) / 2e-7, cusp.direction, atol=1e-5)
        assert len(cusps) == crossings_on_the_sphere(daughter.a_prime(s), -daughter.b_prime(s))
    assert any(cl.find_cusps(daughter) for daughter in cascade.daughters)


def crossings_on_the_sphere(first, second):
    """Of two finely sampled curves, leaving out their jumps."""
    sides = []
    for curve, other in ((first, second), (second, first)):
        steps = np.linalg.norm(np.diff(curve, axis=0), axis=1)
        is_smooth = steps < 3 * np.minimum(np.append(steps[1:], np.inf), np.append(np.inf, steps[:-1]))
        side = np.cross(curve[:-1], curve[1:]) @ other.T
        sides.append((side[:, :-1] * side[:, 1:] < 0) & is_smooth[:, None])
    return (sides[0] & sides[1].T & (first[1:] @ second[1:].T > 0)).sum()


@pytest.mark.parametrize("suffix", ["yaml", "json", "txt", "csv"])
def test_a_daughter_that_is_saved_and_loaded_is_stable(cascade, suffix):
    for daughter in (*cascade.daughters, cascade.splits[-1].parent):
        cl.save_loop(daughter, f"d.{suffix}")
        loaded = cl.load_loop(f"d.{suffix}")
        assert loaded.verdict == cl.classify(loaded, 0.05) == daughter.verdict
        assert (loaded.kinks, loaded.segments, summary(loaded)) == (
            daughter.kinks,
            daughter.segments,
            summary(daughter),
        )
        assert len(cl.find_cusps(loaded)) == len(cl.find_cusps(daughter))
        np.testing.assert_allclose(
            loaded.position([0, 0.3], 4.0), daughter.position([0, 0.3], 4.0), atol=1e-9
        )


@pytest.mark.parametrize("cascade", ["odd", "walk"], indirect=True)
def test_inspecting_and_drawing_a_daughter(cascade):
    cl.save_loop(cascade.root, "first.txt")
    assert "numbered 0 to" in refusal("inspect", "first.txt", "--daughter", 999)
    command("inspect", "first.txt", "--cutoff", 0.05, "--daughter", 0, "--save", "longest.txt")
    pictures = ["--plot", "a.png", "--sphere", "b.png", "--tree", "c.png"]
    text, longest = command("inspect", "longest.txt", *pictures).stdout, cascade.daughters[0]
    assert f"Daughter of length {longest.length:.6g}" in text and "stable at cutoff 0.05" in text
    assert ("no true cusps" in text) == bool(longest.segments)
    assert json.loads(command("inspect", "longest.txt", "--json").stdout)["kinks"] == longest.kinks
    cl.animate_loop(longest, "d.gif", frames=3)
    assert Image.open("d.gif").n_frames == 3 and all(Image.open(name).width > 400 for name in pictures[1::2])
    with pytest.raises(cl.CosmicLoopsError, match="needs a smooth loop"):
        cl.classify(longest, method="grid")


def test_a_flat_polygon_says_why_it_is_undecided():
    a, b = [[2, 0, 0], [-1, 1, 0], [-1, -1, 0]], [[0, 2, 0], [-1, -1, 0], [1, -1, 0]]
    with pytest.warns(cl.CosmicLoopsWarning):
        inspection = cl.inspect(cl.polygon_loop(a, b))
    assert inspection.verdict == cl.Verdict.UNDECIDED and "lies in a plane" in str(inspection)
