import numpy as np
import pytest

import cosmicloops as cl
from helpers import boosted, inscribed, random_loops, random_polygons
from oracles.four_segments import all_crossings

pytestmark = pytest.mark.filterwarnings("error::cosmicloops.CosmicLoopsWarning")


def table(loop, cutoff):
    return np.array([(each.t, each.separation) for each in cl.find_crossings(loop, cutoff)]).reshape(-1, 2)


@pytest.mark.parametrize(("size", "count"), [(3, 60), (4, 60), (7, 30), (16, 6)])
def test_every_four_segments_give_the_same_crossings(size, count):
    rng, total = np.random.default_rng(size), 0
    for still in random_polygons(size, count):
        for loop in (still, boosted(still, rng.uniform(-0.55, 0.55, 3))):
            expected = all_crossings(loop.a, loop.b, 0.01)
            np.testing.assert_allclose(table(loop, 0.01), expected, atol=1e-8)
            for cutoff in (0.01, 1.0):
                crosses = (expected[:, 1] >= cutoff).any()
                assert cl.classify(loop, cutoff).name == ("INTERSECTING" if crosses else "STABLE")
            total += len(expected)
    assert total > count / 2


def test_every_four_segments_give_the_same_crossings_on_curves():
    for loop in random_polygons(3, 3, "scherrer_press", segments=25):
        np.testing.assert_allclose(table(loop, 1e-3), all_crossings(loop.a, loop.b, 1e-3), atol=1e-8)


def test_a_boost_keeps_the_number_of_crossings():
    rng = np.random.default_rng(0)
    for loop in [*random_polygons(9, 30), *random_polygons(5, 5, "scherrer_press", segments=200)]:
        moving = boosted(loop, velocity := rng.uniform(-0.55, 0.55, 3))
        np.testing.assert_allclose(-moving.drift, velocity, atol=1e-12)
        assert len(cl.find_crossings(moving, 1e-7)) == len(cl.find_crossings(loop, 1e-7))


@pytest.mark.parametrize(("family", "harmonic"), [("odd_harmonic", 9), ("general", 6)])
def test_inscribed_polygons_converge_to_the_smooth_loop(family, harmonic):
    errors = {500: [], 4000: []}
    for loop in random_loops(harmonic, 4, family=family, seed=1):
        lengths = [each.length for each in cl.fragment(loop, 0.3).daughters]
        for segments, misses in errors.items():
            polygon = inscribed(loop, segments)
            assert cl.classify(polygon, 0.3) == cl.classify(loop, 0.3)
            assert len(cl.find_cusps(polygon)) == len(cl.find_cusps(loop))
            ours, theirs = (np.sort(table(each, 0.3), axis=0) for each in (polygon, loop))
            misses.append(np.abs(ours - theirs).max(initial=0))
            found = [each.length for each in cl.fragment(polygon, 0.3).daughters]
            misses.append(np.abs(np.subtract(found, lengths)).max())
    assert max(errors[4000]) < min(1e-3, max(errors[500]) / 8)
