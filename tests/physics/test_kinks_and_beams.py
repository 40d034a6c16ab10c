"""The list of kinks, and the strengths of cusps against the spectrum and in other frames."""

import json

import numpy as np
import pytest

import cosmicloops as cl
from helpers import random_loops, random_polygons

pytestmark = pytest.mark.filterwarnings("error")


def beams(loop):
    return np.array(sorted((each.strength, each.beam_width) for each in cl.find_cusps(loop))).reshape(-1, 2)


def angle(first, second):
    return np.arccos(np.clip(np.dot(first, second), -1, 1))


@pytest.mark.parametrize("first", [*random_loops(11, 2), *random_polygons(12, 2)])
def test_the_kinks_are_where_the_tangents_jump(first):
    for loop in cl.fragment(first, 0.05).daughters:
        kinks = cl.find_kinks(loop)
        assert sum(each.from_split for each in kinks) == loop.kinks
        assert len(kinks) == (loop.segments or loop.kinks)
        for each in kinks:
            prime = loop.a_prime if each.half == "a" else loop.b_prime
            assert each.angle == pytest.approx(
                angle(prime(each.place - 1e-9), prime(each.place + 1e-9)), abs=1e-6
            )


def test_a_kink_runs_round_the_loop_as_its_docstring_says():
    polygon = random_polygons(5, 1)[0]
    for each in cl.find_kinks(polygon):
        sigma = each.place + (0.3 if each.half == "a" else -0.3)
        assert angle(polygon.tangent(sigma - 1e-9, 0.3), polygon.tangent(sigma + 1e-9, 0.3)) > 1e-3


def test_a_kinks_angle_at_rest_is_the_same_in_any_frame():
    polygon = random_polygons(6, 1)[0]
    moving = cl.find_kinks(polygon.boosted([0.5, 0, -0.6]))
    at_rest = [each.angle for each in cl.find_kinks(polygon)]
    np.testing.assert_allclose([each.rest_angle for each in moving], at_rest, rtol=1e-9)
    assert not np.allclose([each.angle for each in moving], at_rest, rtol=0.1)


def test_segments_in_line_make_no_kink():
    square = cl.polygon_loop([[1, 0, 0], [2, 0, 0], [-3, 0, 0]], [[0, 3, 0], [0, -3, 0]])
    assert [(each.half, each.from_split) for each in cl.find_kinks(square)] == [("a", False)] * 2 + [
        ("b", False)
    ] * 2


def test_the_reference_strengths():
    np.testing.assert_allclose(beams(cl.turok_loop(0.3, 2.0)), [[0.8155, 1.2313]] * 2, rtol=1e-4)


@pytest.mark.parametrize("loop", random_loops(7, 3))
def test_strengths_are_the_same_in_any_frame(loop):
    np.testing.assert_allclose(beams(loop.boosted([0.2, -0.4, 0.3])), beams(loop), rtol=1e-7)


def test_a_daughters_strengths_are_those_of_a_fine_polygon_of_it_at_rest():
    daughters = [
        each for loop in random_loops(7, 4) for each in cl.fragment(loop).daughters if cl.find_cusps(each)
    ]
    assert max(np.linalg.norm(each.velocity) for each in daughters) > 0.6
    for each in daughters:
        np.testing.assert_allclose(
            beams(each.to_polygon(20_000).at_rest())[:, 0], beams(each)[:, 0], rtol=0.01
        )


@pytest.mark.slow
def test_the_sum_rule():
    loops = [
        cl.turok_loop(0.3, 2.0),
        *(each for loop in random_loops(3, 2) for each in cl.fragment(loop).daughters),
    ]
    n = 10**9 - np.arange(8)
    for loop in filter(cl.find_cusps, loops):
        strength, width = beams(loop).T
        tail = (cl.radiation(loop, 0.03).spectrum(n) * n ** (4 / 3)).mean()
        assert tail == pytest.approx(6.734 * strength**2 @ width, rel=0.03)


def test_a_fine_polygon_has_the_strengths_of_its_curve():
    loop = random_loops(5, 1)[0]
    np.testing.assert_allclose(beams(loop.to_polygon(4000)), beams(loop), rtol=0.03)


def with_sides_cut(polygon, pieces):
    return cl.polygon_loop(*(np.repeat(steps, pieces, axis=0) for steps in (polygon.a, polygon.b)))


@pytest.mark.parametrize(
    "polygon",
    [
        random_polygons(30, 1)[0],
        random_loops(11, 1)[0].to_polygon(40),
        with_sides_cut(random_polygons(8, 1)[0], 50),
        with_sides_cut(random_polygons(8, 1)[0], 200).perturbed(),
    ],
)
def test_a_rough_polygon_has_no_strengths(polygon):
    found = cl.find_cusps(polygon)
    assert (
        found
        and np.isnan(beams(polygon)).all()
        and "no strengths, as the polygon has sharp corners" in found.note
    )
    assert found == cl.find_cusps(polygon)
    assert json.loads(cl.inspect(polygon).to_json())["cusps"][0]["strength"] is None


def test_tables_of_cusps_have_the_strengths_and_give_way_to_the_users_names():
    loop = cl.turok_loop(0.3, 2.0).boosted([0.6, 0, 0])
    table = cl.tabulate([loop], rows="cusps", workers=1)
    np.testing.assert_allclose(table[["strength", "beam_width"]], beams(loop), rtol=1e-7)
    own = cl.tabulate([loop], rows="cusps", measure={"strength": len_of}, workers=1)
    assert own.strength.tolist() == [loop.length] * 2


def len_of(loop):
    return loop.length
