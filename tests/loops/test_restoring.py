"""Rounded loops against the exact loops that they came from."""

import numpy as np
import pytest

import cosmicloops as cl
from cosmicloops.loops.fourier import is_odd
from helpers import DATA, random_loops
from rounded import (
    boosted_samples,
    burden,
    distance,
    flips,
    grid,
    length_error,
    noisy,
    sampled,
    turned,
    typed,
)

KINDS = [("odd_harmonic", 3), ("odd_harmonic", 11), ("odd_harmonic", 41), ("general", 2), ("general", 12)]


def assert_identical(loop, other):
    for name in ("a", "b", "drift"):
        np.testing.assert_array_equal(getattr(loop, name), getattr(other, name))


def assert_restored(loop, exact, at_most):
    assert length_error(loop) < 2e-13
    assert distance(loop, exact) <= loop.rounding <= at_most


def harmonics(loop):
    return [(np.flatnonzero(half.any(axis=(1, 2))) + 1).tolist() for half in (loop.a, loop.b)]


def planar_samples(u, turns, wobble):
    angle = turns * u + wobble * np.sin(2 * u)
    return np.stack([np.cos(angle), np.sin(angle), 0 * u], axis=1)


def test_the_reference_loop_stays_stable():
    exact, rounded = (
        cl.load_loop(DATA / "rounded" / f"stable-{name}.yaml") for name in ("exact", "six-digits")
    )
    assert_restored(rounded, exact, 1e-5)
    for cutoff in (0.126, 0.042, 0.01, 0.001):
        assert cl.classify(rounded, cutoff) == cl.classify(exact, cutoff) == cl.Verdict.STABLE


@pytest.mark.parametrize(("family", "harmonic"), [*KINDS, ("odd_harmonic", 1001)])
def test_an_exact_loop_is_untouched(family, harmonic):
    for loop in random_loops(harmonic, 4, family=family):
        same = cl.Loop.from_fourier(loop.a, loop.b, loop.drift)
        assert_identical(same, loop)
        assert same.rounding == same.moved == 0


@pytest.mark.parametrize(("family", "harmonic"), KINDS)
@pytest.mark.parametrize("digits", [5, 6, 10])
def test_rounded_vectors_are_restored_and_then_exact(family, harmonic, digits):
    for loop in random_loops(harmonic, 4, family=family):
        given = cl.Loop(loop.a.round(digits), loop.b.round(digits), loop.drift.round(digits))
        restored = typed(loop, digits)
        assert_restored(restored, loop, 30 * 10.0**-digits)
        assert (digits < 6 or restored.a.shape == loop.a.shape) and is_odd(restored) == is_odd(loop)
        assert restored.moved == pytest.approx(distance(restored, given), rel=0.15)
        cl.save_loop(restored, "loop.yaml")
        assert_identical(cl.load_loop("loop.yaml"), restored)


def test_six_digits_keep_the_verdict():
    flipped, undecided = flips(random_loops(3, 400), (0.126, 0.01, 0.001)).sum(axis=0)
    assert flipped == 0 and undecided <= 2


@pytest.mark.parametrize("noise", [1e-16, 1e-14, 1e-13, 1e-12, 1e-10, 1e-7])
def test_a_noisy_odd_loop_is_odd_and_has_its_cascade(noise):
    rng, splits = np.random.default_rng(1), 0
    for loop in random_loops(7, 4):
        expected = cl.fragment(loop)
        splits += len(expected.splits)
        for back in (noisy(loop, noise, rng, 16), cl.Loop.from_fourier(loop.a, loop.b, [0, 0, noise])):
            assert is_odd(back)
            lengths = [
                sorted(each.length for each in cascade.daughters) for cascade in (cl.fragment(back), expected)
            ]
            assert lengths[0] == pytest.approx(lengths[1], abs=1e-4)
    assert splits


@pytest.mark.parametrize("noise", [1e-16, 1e-13, 1e-10, 1e-7])
@pytest.mark.parametrize("pair", [(1, 2), (3, 5), (8, 9), (4, 6)])
def test_a_noisy_burden_loop_is_two_circles(pair, noise):
    rng = np.random.default_rng(2)
    loop = turned(burden(*pair, 1.0), rng)
    back = noisy(loop, noise, rng, 20)
    assert harmonics(back) == [[pair[0]], [pair[1]]] and not back.drift.any()
    assert length_error(back) < 1e-13 and distance(back, loop) < 1e-14 + 10 * noise


def test_multiples_of_one_harmonic_are_kept():
    (loop,) = random_loops(5, 1)
    wound = np.zeros((15, 2, 3))
    wound[2::3] = loop.a
    back = noisy(cl.Loop(wound, loop.b, loop.drift), 1e-8, np.random.default_rng(3))
    assert harmonics(back) == [[3, 9, 15], [1, 3, 5]]


@pytest.mark.parametrize("alpha", [1e-3, 1e-5, 1e-6, 1e-7, 1e-9])
def test_a_half_that_is_nearly_a_circle_is_not_moved_far(alpha):
    loop = turned(cl.turok_loop(alpha, 1.0), np.random.default_rng(4))
    assert_restored(typed(loop), loop, 2e-5)


def test_a_wiggle_whose_own_harmonics_were_rounded_away_is_kept():
    """Unit length asks for harmonic 9, of size 2.5e-7."""
    u = grid(64)
    a = np.stack([np.cos(u), np.sin(u), 1e-3 * np.sin(4 * u)], axis=1)
    loop = cl.Loop.from_samples(a / np.linalg.norm(a, axis=1)[:, None], burden(1, 2, 1.0).b_prime(u))
    assert_restored(typed(loop), loop, 2e-5)


STEP = 2 * np.pi / 1000
WRONG_U = {
    "six decimals": grid(1000).round(6),
    "four decimals": grid(1000).round(4),
    "summed": np.cumsum([0, *[STEP] * 999]),
    "summed in single precision": np.cumsum([0, *[STEP] * 999], dtype="f4").astype(float),
    "a rounded step": np.arange(1000) * round(STEP, 6),
    "a rounded π": grid(1000) * 3.141592 / np.pi,
    "a rounded π, and 2π again": np.linspace(0, 2 * 3.141593, 41),
}


@pytest.mark.parametrize("digits", [6, 17])
@pytest.mark.parametrize("name", WRONG_U)
def test_samples_at_slightly_wrong_u(name, digits):
    u = WRONG_U[name]
    for loop in (cl.turok_loop(0.3, 1.0), burden(3, 5, 1.0)):
        back = sampled(loop, u, digits)
        assert (len(back.a), len(back.b)) == (len(loop.a), len(loop.b)) and harmonics(back) == harmonics(loop)
        slip = np.abs(u - np.arange(len(u)) * 2 * np.pi / (len(u) - (u[-1] > 6.28))).max()
        assert distance(back, loop) <= back.rounding + 1e-13 <= 50 * (slip + 10.0**-digits) + 2e-13


@pytest.mark.parametrize("header", ["", "ax ay az bx by bz u"])
def test_a_column_of_u_allows_coarser_rounding(header):
    loop, u = cl.turok_loop(0.3, 1.0), grid(64).round(2)
    columns = [loop.a_prime(u), loop.b_prime(u)]
    np.savetxt(
        "t.txt", np.column_stack([*columns, u] if header else [u, *columns]), fmt="%.6f", header=header
    )
    assert distance(cl.load_loop("t.txt"), loop) < 2e-6
    with pytest.raises(ValueError, match="u must rise evenly"):
        cl.Loop.from_samples(*columns, np.degrees(u))


@pytest.mark.parametrize("digits", [6, 10, 17])
@pytest.mark.parametrize("speed", [1e-4, 0.3])
def test_samples_of_endless_harmonics(speed, digits):
    """A boost moves each tangent along a smooth curve, which must not be taken for an error of u."""
    loop, velocity = cl.turok_loop(0.3, 1.0), speed * np.array([0.6, 0, 0.8])
    back = cl.Loop.from_samples(*(half.round(digits) for half in boosted_samples(loop, velocity, 256)))
    between = [back.a_prime(grid(97)), back.b_prime(grid(97))]
    tolerance = 20 * 10.0**-digits + 1e-12
    np.testing.assert_allclose(between, boosted_samples(loop, velocity, 97), rtol=0, atol=tolerance)
    np.testing.assert_allclose(-back.drift, velocity, rtol=0, atol=tolerance)
    assert length_error(back) < 2e-13


def test_a_planar_loop_stays_in_its_plane():
    turn = np.linalg.qr(np.random.default_rng(5).normal(size=(3, 3)))[0]
    a, b = planar_samples(grid(128), 1, 0.9) @ turn, planar_samples(grid(128), 3, 0.4) @ turn
    loop = cl.Loop.from_samples(a.round(6), b.round(6))
    assert np.linalg.svd(np.concatenate([loop.a, loop.b]).reshape(-1, 3))[1][2] < 1e-14
    assert length_error(loop) < 2e-13


@pytest.mark.slow
def test_a_loop_that_needs_more_harmonics_than_the_limit_is_accepted_and_says_how_rough_it_is():
    u = grid(4096)
    angle = u + 1e-2 * np.sin(600 * u)
    a = np.stack([np.cos(angle), np.sin(angle), 0 * u], axis=1)
    loop = cl.Loop.from_samples(a, burden(1, 2, 1.0).b_prime(u))
    assert len(loop.a) <= 1001
    assert (
        1e-13
        < length_error(loop)
        <= np.linalg.norm(loop.a_prime(u) - a, axis=1).max()
        <= loop.rounding
        < 1e-3
    )
