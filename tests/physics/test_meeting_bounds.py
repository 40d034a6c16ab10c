"""The bounds of the search for meetings, against points of the string itself."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numba import njit

import cosmicloops as cl
from cosmicloops.search.meetings import null_curves, spheres
from cosmicloops.search.meetings.cell_search import MeetingSearch, prepare_loop
from helpers import random_loops, random_polygons


@pytest.fixture(scope="module", params=["smooth", "polygon"])
def cascades(request):
    loops = random_loops(21, 5) if request.param == "smooth" else random_polygons(12, 8)
    return [cl.fragment(loop, 0.03, rejoin=True) for loop in loops]


def curves_of(loop):
    return null_curves.null_curves(loop._piece, loop.birth, loop._origin)


def pair_of(loops, table):
    return tuple(
        prepare_loop(each._piece, each.birth, each._origin, table, row) for row, each in enumerate(loops)
    )


def test_the_curves_give_the_string_and_the_sphere_holds_it(cascades):
    rng, table = np.random.default_rng(0), np.empty((1, spheres.SPHERE_COLUMNS))
    for loop in (child for cascade in cascades for event in cascade.events for child in event.children):
        sigma, t = rng.uniform(0, loop.length, 400), loop.birth + rng.uniform(0, 30, 400)
        points, curves = loop.position(sigma, t), curves_of(loop)
        np.testing.assert_allclose(null_curves.position(curves, sigma[0], t[0]), points[0], atol=1e-11)
        spheres.fit_sphere(curves, table, 0)
        centre, motion, (radius,) = np.split(table[0, : spheres.HALF_RADII], [spheres.MOTION, spheres.RADIUS])
        furthest = np.linalg.norm(points - centre - np.outer(t, motion), axis=1).max()
        assert radius / 2 < furthest <= radius


def test_every_meeting_is_found_from_any_earlier_time(cascades):
    """A bound that is too tight would lose the meeting from some of the ways of cutting up the search."""
    rng, work, table = np.random.default_rng(1), MeetingSearch(), np.empty((2, spheres.SPHERE_COLUMNS))
    joins = [join for cascade in cascades for join in cascade.joins]
    joins = [join for join in joins if max(parent.birth for parent in join.parents) < join.t - 1e-6]
    assert len(joins) >= 8
    for join in joins:
        pair, born = pair_of(join.parents, table), max(parent.birth for parent in join.parents)
        for start in join.t - (join.t - born) * 10 ** rng.uniform(-4, 0, 10):
            count, doubt, _ = work.first_meetings(
                pair, table, 1e-8, (start, join.t + 10 ** rng.uniform(-6, 1)), 0.0
            )
            assert count and doubt == math.inf
            assert work.boxes[:count, :2, 0].mean(axis=1).min() == pytest.approx(join.t, abs=1e-9)
        assert work.first_meetings(pair, table, 1e-8, (born, join.t - 1e-8), 0.0)[:2] == (0, math.inf)
        ((_, near, parted),) = spheres.overlaps(table, np.full(2, math.inf), 1, born, pair[1][0])
        assert near <= join.t <= parted


def test_final_daughters_that_are_moved_onto_one_another_meet(cascades):
    """Each pair is moved so that two points chosen at random coincide, which the search must then find."""
    rng, work, table = np.random.default_rng(2), MeetingSearch(), np.empty((2, spheres.SPHERE_COLUMNS))
    found = 0
    for cascade in cascades:
        for one, other in zip(cascade.daughters, cascade.daughters[2:], strict=False):
            t = max(one.birth, other.birth) + rng.uniform(0.1, 20)
            shift = one.position(rng.uniform(0, 7), t) - other.position(rng.uniform(0, 7), t)
            moved = replace(other._without_parents(), _start=other._origin + shift)
            pair = pair_of((one, moved), table)
            count, doubt, _ = work.first_meetings(pair, table, 1e-8, (t - 0.05, t + 0.05), 1.0)
            times = work.boxes[:count, :2, 0].mean(axis=1)
            found += doubt == math.inf
            assert doubt < t + 1e-6 or np.abs(times - t).min() < 1e-8
    assert found >= 50


def test_a_loop_that_is_said_to_miss_a_sphere_does_miss_it(cascades):
    @njit
    def may_enter(halves, table, start, stop):
        a, b = null_curves.curves_of(halves)
        return spheres.may_enter(a, b, table, 0, (0.0, null_curves.period(a)), (start, stop))

    rng = np.random.default_rng(3)
    misses = 0
    for loop in (cascade.daughters[0] for cascade in cascades for _ in range(100) if cascade.events):
        radius, duration = loop.length * 10 ** rng.uniform(-3, -1.5, 2)
        start = loop.birth + rng.uniform(0, 3)
        motion = rng.uniform(-0.57, 0.57, 3)
        offset = (radius + duration) * rng.normal(size=3)
        centre = loop.position(rng.uniform(0, 7), start) - motion * start + offset
        if not may_enter(
            curves_of(loop), np.array([[*centre, *motion, radius, 0, 0]]), start, start + duration
        ):
            sigma = rng.uniform(0, loop.length, 3000)
            t = start + duration * rng.integers(2, size=3000)
            assert (
                np.linalg.norm(loop.position(sigma, t) - centre - np.outer(t, motion), axis=1).min() > radius
            )
            misses += 1
    assert misses > 40
