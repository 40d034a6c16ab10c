"""What every kind of loop offers, against differences, symmetries and conservation laws."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cosmicloops as cl
from helpers import random_loops, random_polygons
from rounded import boosted_samples

KINDS = ["smooth", "moving smooth", "polygon", "smooth daughter", "polygon daughter", "unsplit daughter"]
VELOCITY = np.array([0.3, -0.2, 0.35])
TURN = Rotation.from_rotvec([0.4, -1.1, 0.7]).as_matrix()
every_kind = pytest.mark.parametrize("kind", KINDS)


@cache
def example(kind):
    if kind == "polygon":
        walk = random_polygons(9, 1)[0]
        return cl.polygon_loop(13 * walk.a, 13 * walk.b)
    if kind == "moving smooth":
        return cl.Loop.from_samples(
            *boosted_samples(example("smooth"), np.array([0, 0.2, 0.1]), 128), scale=2
        )
    if kind == "smooth":
        turok = cl.turok_loop(0.3, 2.0)
        return cl.Loop(turok.a, turok.b, turok.drift, scale=7.5)
    if kind == "unsplit daughter":
        return cl.fragment(example("smooth")).daughters[0]
    parent = example("polygon") if kind == "polygon daughter" else random_loops(21, 1)[0]
    moving = [each for each in cl.fragment(parent).daughters if np.linalg.norm(each.velocity) > 0.1]
    return moving[0]


def rest_mass(loop):
    return loop.rest_length * loop.scale


def spin(loop):
    return loop.angular_momentum * loop.scale**2


def integrals(loop, t, points=40_001):
    """∫ r dσ, ∫ ṙ dσ and ∫ r × ṙ dσ at one time, by the midpoint rule."""
    sigma = (np.arange(points) + 0.5) * loop.length / points
    r, v = loop.position(sigma, t), loop.string_velocity(sigma, t)
    return loop.length * np.array([r.mean(axis=0), v.mean(axis=0), np.cross(r, v).mean(axis=0)])


def total_angular_momentum(loop, t):
    """About the origin: that of the centre of energy, and the spin, which shrinks across the motion."""
    v, own = loop.velocity, loop.angular_momentum
    along = v * (own @ v) / (v @ v) if v @ v > 1e-20 else own
    return np.cross(integrals(loop, t)[0], v) + along + (own - along) * np.sqrt(1 - v @ v)


@every_kind
def test_velocities_and_tangents_are_the_derivatives_of_position(kind):
    loop, step = example(kind), 1e-7
    sigma, t = np.random.default_rng(0).uniform(-7, 7, (2, 40))
    for method, (ds, dt) in ((loop.string_velocity, (0, step)), (loop.tangent, (step, 0))):
        difference = loop.position(sigma + ds, t + dt) - loop.position(sigma - ds, t - dt)
        np.testing.assert_allclose(method(sigma, t), difference / (2 * step), atol=1e-6)
        assert method(sigma[:, None], t[:5]).shape == (40, 5, 3)
    travelled = loop.position(sigma, t + loop.length) - loop.position(sigma, t)
    np.testing.assert_allclose(travelled / loop.length, np.tile(loop.velocity, (40, 1)), atol=1e-9)
    np.testing.assert_allclose(loop.drift, -loop.velocity, atol=1e-14)


@pytest.mark.slow
@every_kind
def test_a_boost_keeps_gamma_the_rest_length_and_the_size_of_the_spin(kind):
    loop = example(kind)
    gamma, accuracy = cl.radiation(loop), 1e-5 if kind == "smooth daughter" else 1e-9
    for moved in (loop.boosted(VELOCITY), loop.at_rest(), loop.rotated(TURN)):
        assert rest_mass(moved) == pytest.approx(rest_mass(loop), rel=1e-9)
        assert np.linalg.norm(spin(moved)) == pytest.approx(np.linalg.norm(spin(loop)), rel=accuracy)
        np.testing.assert_allclose(moved.axes * moved.scale, loop.axes * loop.scale, rtol=accuracy)
        found = cl.radiation(moved)
        assert found.gamma == pytest.approx(gamma.gamma, abs=found.gamma_error + gamma.gamma_error)


@every_kind
def test_velocities_add_as_relativity_says(kind):
    loop = example(kind)
    u, factor = loop.velocity, 1 / np.sqrt(1 - VELOCITY @ VELOCITY)
    added = (VELOCITY + u / factor + factor / (1 + factor) * (u @ VELOCITY) * VELOCITY) / (1 + u @ VELOCITY)
    moved = loop.boosted(VELOCITY)
    np.testing.assert_allclose(moved.velocity, added, atol=1e-9)
    energy = loop.length * loop.scale * factor * (1 + u @ VELOCITY)
    assert (moved.length, moved.birth, moved.scale) == (2 * np.pi, 0, pytest.approx(energy / (2 * np.pi)))
    np.testing.assert_allclose(loop.at_rest().velocity, 0, atol=1e-9)
    np.testing.assert_allclose(spin(loop.at_rest()), spin(loop), atol=1e-5 * np.linalg.norm(spin(loop)))


@every_kind
def test_each_event_of_the_string_is_an_event_of_the_boosted_string(kind):
    loop, factor = example(kind), 1 / np.sqrt(1 - VELOCITY @ VELOCITY)
    moved, grid = loop.boosted(VELOCITY), np.linspace(0, 2 * np.pi, 5000)
    for sigma, age in np.random.default_rng(1).uniform(0, loop.length, (4, 2)):
        r = loop.position(sigma, loop.birth + age) - loop.position(0, loop.birth)
        t = factor * (age + r @ VELOCITY)
        r = r + VELOCITY * (factor**2 / (1 + factor) * (r @ VELOCITY) + factor * age)
        ratio = loop.scale / moved.scale
        string = moved.position(grid, t * ratio) - moved.position(0, 0)
        assert np.linalg.norm(string - r * ratio, axis=1).min() < 1e-3


def test_a_boost_and_its_opposite_give_back_the_same_numbers():
    loop, polygon = random_loops(5, 1)[0], example("polygon")
    np.testing.assert_allclose(loop.boosted(VELOCITY).at_rest().a, loop.a, atol=1e-13)
    np.testing.assert_allclose(polygon.boosted(VELOCITY).boosted(-VELOCITY).a, polygon.a, atol=1e-13)


def test_a_boost_that_needs_too_many_harmonics_gives_a_polygon_and_says_so():
    loop = random_loops(21, 1)[0]
    with pytest.warns(cl.CosmicLoopsWarning, match="fine polygon") as caught:
        moved = loop.boosted([0.99, 0, 0])
    assert isinstance(moved, cl.Polygon) and caught[0].filename == __file__
    assert rest_mass(moved) == pytest.approx(rest_mass(loop), rel=1e-9)
    np.testing.assert_allclose(spin(moved), spin(loop), atol=1e-5)


@every_kind
@pytest.mark.parametrize("mirror", [1, -1])
def test_a_rotation_moves_every_point_and_keeps_the_kind(kind, mirror):
    loop, sigma = example(kind), np.linspace(0, 6, 9)
    turned = loop.rotated(mirror * TURN)
    assert (type(turned), turned.length, turned.birth) == (type(loop), loop.length, loop.birth)
    np.testing.assert_allclose(
        turned.position(sigma, 2), loop.position(sigma, 2) @ (mirror * TURN).T, atol=1e-12
    )
    np.testing.assert_allclose(spin(turned), TURN @ spin(loop), atol=1e-10)
    assert cl.classify(turned) == cl.classify(loop) == cl.classify(loop.rotated(TURN.round(6)))


def test_the_spin_and_axes_of_textbook_loops():
    """A spinning rod has the most that any loop can, L²/4π. A circle has none."""
    circle = np.eye(3)[None, :2]
    rod = cl.Loop.from_fourier(circle * [1, -1, 1], circle)
    np.testing.assert_allclose(rod.angular_momentum, [0, 0, np.pi], atol=1e-13)
    np.testing.assert_allclose(cl.Loop.from_fourier(circle, circle).angular_momentum, 0, atol=1e-13)
    np.testing.assert_allclose(rod.axes, [0.5, 0.5, 0], atol=1e-7)
    square = cl.polygon_loop([[1, 0, 0], [-1, 0, 0]], [[0, 1, 0], [0, -1, 0]])
    np.testing.assert_allclose(square.axes, [np.pi / np.sqrt(48)] * 2 + [0], atol=1e-7)


@every_kind
def test_spin_and_axes_agree_with_plain_sums_over_the_string(kind):
    loop = example(kind)
    np.testing.assert_allclose(total_angular_momentum(loop, 2.3), integrals(loop, 2.3)[2], atol=3e-4)
    still = loop.at_rest()
    grid = np.arange(200) * still.length / 200
    points = still.position(grid[:, None], grid[:199] * 200 / 199).reshape(-1, 3)
    np.testing.assert_allclose(np.linalg.eigvalsh(np.cov(points.T))[::-1] ** 0.5, still.axes, rtol=1e-3)


@pytest.mark.parametrize(
    "parent",
    [
        lambda: random_loops(21, 1)[0],
        lambda: example("polygon"),
        lambda: example("polygon").boosted(VELOCITY),
        lambda: cl.fragment(random_loops(21, 1)[0]).splits[1].parent,
    ],
    ids=["smooth", "polygon", "moving", "daughter"],
)
def test_a_split_conserves_energy_momentum_and_angular_momentum(parent):
    splits = cl.fragment(parent()).splits
    assert splits
    for split in splits[:3]:
        before, after = [
            np.sum(
                [[x.length, *x.length * x.velocity, *total_angular_momentum(x, split.t)] for x in loops], 0
            )
            for loops in ([split.parent], split.children)
        ]
        np.testing.assert_allclose(after, before, atol=1e-7)
        assert {child.scale for child in split.children} == {split.parent.scale}


@every_kind
def test_a_polygon_keeps_the_energy_and_momentum_and_converges(kind):
    loop, sigma, misses = example(kind), np.linspace(0, 1, 37), []
    for segments in (100, 400):
        polygon = loop.to_polygon(segments)
        assert polygon.a.shape == polygon.b.shape == (segments, 3)
        assert polygon.length * polygon.scale == pytest.approx(loop.length * loop.scale, rel=1e-9)
        np.testing.assert_allclose(polygon.velocity, loop.velocity, atol=1e-9)
        shapes = [
            (x.position(sigma * x.length, x.birth + 0.3 * x.length) - x.position(0, x.birth)) / x.length
            for x in (loop, polygon)
        ]
        misses.append(np.abs(shapes[0] - shapes[1]).max())
    assert max(misses) < 1e-12 if "polygon" in kind else misses[1] < misses[0] / 8 < 1e-4
    assert len(cl.find_cusps(polygon)) == len(cl.find_cusps(loop))


def test_a_polygon_can_be_given_fewer_segments():
    fine = example("smooth").to_polygon(600)
    np.testing.assert_allclose(fine.to_polygon(60).a, example("smooth").to_polygon(60).a, atol=1e-5)


@every_kind
def test_smoothing_keeps_energy_and_momentum_and_removes_kinks(kind):
    loop = example(kind)
    smooth = loop.smoothed(0.02 * loop.length)
    assert smooth.length * smooth.scale == pytest.approx(loop.length * loop.scale, rel=1e-9)
    np.testing.assert_allclose(smooth.velocity, loop.velocity, atol=1e-9)
    assert isinstance(smooth, cl.Polygon) == ("polygon" in kind or kind == "smooth daughter")
    assert np.linalg.norm(np.diff(smooth.a_prime(np.linspace(0, 7, 20_000)), axis=0), axis=1).max() < 0.5
    slightly = loop.smoothed(1e-3 * loop.length)
    np.testing.assert_allclose(slightly.axes * slightly.scale, loop.axes * loop.scale, rtol=0.02)
    assert loop.smoothed(0) is loop


def test_smoothing_damps_each_harmonic_by_a_gaussian():
    loop, width = example("smooth"), 0.4
    u, n = np.arange(4000) * 2 * np.pi / 4000, np.arange(1, 4)
    curves = [
        (np.sin(np.outer(u, k)) * damping / k) @ half[:, 0]
        - (np.cos(np.outer(u, k)) * damping / k) @ half[:, 1]
        for half in (loop.a, loop.b)
        for k in [n[: len(half)]]
        for damping in [np.exp(-((k * width) ** 2) / 2)]
    ]
    expected, sigma = cl.polygon_from_points(*curves).position, np.linspace(0, 6, 20)
    for smooth in (loop.smoothed(width), loop.to_polygon(3000).smoothed(width)):
        np.testing.assert_allclose(smooth.position(sigma, 1), expected(sigma, 1), atol=2e-5)


def test_points_along_any_two_curves_make_a_loop_at_rest():
    triangle, rod = np.array([[0, 0, 0], [3, 0, 0], [0, 4, 0]]) + 9, [[0, 0, 0], [0, 0, 2]]
    for a in (triangle, [*triangle, triangle[0] + 1e-12]):
        loop = cl.polygon_from_points(a, rod)
        np.testing.assert_allclose(
            loop.a * loop.scale, np.array([[3, 0, 0], [-3, 4, 0], [0, -4, 0]]) * 8 / 12
        )
        np.testing.assert_allclose(loop.velocity, 0, atol=1e-15)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_points_in_any_unit(unit):
    loop = cl.polygon_from_points(unit * np.eye(3), unit * np.eye(3)[::-1])
    assert loop.length * loop.scale / unit == pytest.approx(3 * np.sqrt(2))


def test_a_transform_keeps_the_rounding_that_leaves_a_loop_undecided():
    planar = [[1, 0, 0], [0, 1, 0], [-1, -1, 0]], [[1, 0.4, 0], [-0.3, 1, 0], [-0.7, -1.4, 0]]
    typed = cl.polygon_loop(
        *((h / np.linalg.norm(h, axis=1).sum() @ TURN).round(6) for h in map(np.array, planar))
    )
    for moved in (typed, typed.boosted(VELOCITY), typed.rotated(TURN), typed.to_polygon(20)):
        assert cl.classify(moved) == cl.Verdict.UNDECIDED


@every_kind
def test_a_copy_keeps_its_scale(kind):
    loop = example(kind)
    assert copy.deepcopy(loop).scale == pickle.loads(pickle.dumps(loop)).scale == loop.scale


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda loop: loop.boosted([1, 0, 0]), "speed below 1"),
        (lambda loop: loop.boosted([1e300, 0, 0]), "speed below 1"),
        (lambda loop: loop.boosted(0.5), "three numbers"),
        (lambda loop: loop.rotated(2 * np.eye(3)), "orthogonal unit vectors"),
        (lambda loop: loop.rotated([0.1, 0.2, 0.3]), "3 × 3"),
        (lambda loop: loop.smoothed(-1), "Divide a physical width"),
        (lambda loop: loop.smoothed(np.nan), "one finite number"),
        (lambda loop: loop.to_polygon(1), "from 2 to 200,000"),
        (lambda loop: loop.to_polygon(10.5), "whole number"),
        (lambda loop: loop.to_polygon(10**9), "from 2 to 200,000"),
        (lambda loop: cl.polygon_from_points([[1, 2, 3]] * 3, np.eye(3)), "two different points"),
        (lambda loop: cl.polygon_from_points(np.eye(2), np.eye(3)), "for each point"),
        (lambda loop: cl.polygon_loop([[1, 0, 0]] * 2, [[-1, 0, 0]] * 2).at_rest(), "no rest frame"),
        (lambda loop: cl.Loop.from_fourier(loop.a, loop.b, scale=0), "above 0"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(cl.CosmicLoopsError, match=message):
        call(example("smooth"))
