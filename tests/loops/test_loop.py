import copy
import dataclasses

import numpy as np
import pytest

import cosmicloops as cl
from helpers import random_loops, random_polygons


def drifting_loop():
    """a′ and b′ are small circles, of harmonics 1 and 2."""
    ring = 0.8 * np.eye(3)[:2]
    return cl.Loop.from_fourier([ring], [0 * ring, ring], drift=[0, 0, 0.6])


def test_a_loop_with_drift_closes_and_has_the_right_derivatives():
    loop, sigma, t, tiny = drifting_loop(), np.linspace(0, 6, 7), 0.4, 1e-6
    np.testing.assert_allclose(loop.position(sigma + 2 * np.pi, t), loop.position(sigma, t), atol=1e-14)
    along = (loop.position(sigma + tiny, t) - loop.position(sigma - tiny, t)) / (2 * tiny)
    velocity = (loop.position(sigma, t + tiny) - loop.position(sigma, t - tiny)) / (2 * tiny)
    np.testing.assert_allclose(along - velocity, loop.a_prime(sigma - t), atol=1e-8)
    np.testing.assert_allclose(along + velocity, loop.b_prime(sigma + t), atol=1e-8)


def test_position_broadcasts():
    assert drifting_loop().position(np.zeros((4, 1)), np.zeros(5)).shape == (4, 5, 3)


def test_six_digits_are_enough():
    (loop,) = random_loops(201, 1)
    typed = cl.Loop.from_fourier(loop.a.round(6), loop.b.round(6))
    np.testing.assert_allclose(typed.position(1, 2), loop.position(1, 2), atol=1e-5)


def test_a_broken_constraint_is_refused_with_its_size():
    (loop,) = random_loops(5, 1)
    with pytest.raises(ValueError, match=r"\|b′\| differs from 1 by up to 0\.02"):
        cl.Loop.from_fourier(loop.a, 1.02 * loop.b)
    with pytest.raises(ValueError, match="shape"):
        cl.Loop.from_fourier(loop.a[:, 0], loop.b)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"a": 3 * cl.turok_loop(0.3, 2).a}, "differs from 1 by up to 2"),
        ({"drift": [0, 0, 0.5]}, "not a unit vector"),
        ({"b": np.full((1, 2, 3), np.nan)}, "finite"),
        ({"b": np.eye(3)}, "wrong shape"),
        ({"rounding": -1}, "rounding is -1"),
    ],
)
def test_the_constructor_checks_what_from_fourier_does(change, words):
    with pytest.raises(cl.CosmicLoopsError, match=words):
        dataclasses.replace(cl.turok_loop(0.3, 2), **change)


def test_the_constructor_keeps_the_vectors_and_counts_their_error_as_rounding():
    """A 1/1 loop collapses to a double line, so no verdict on a rounded one is a proof."""
    exact = cl.turok_loop(0, 1)
    assert cl.Loop(exact.a, exact.b, exact.drift).rounding == 0
    typed = cl.Loop(exact.a, exact.b.round(6), exact.drift)
    assert np.array_equal(typed.b, exact.b.round(6)) and 1e-8 < typed.rounding < 1e-6
    assert cl.classify(typed) == cl.Verdict.UNDECIDED


def test_a_polygon_is_not_built_from_unchecked_steps():
    with pytest.raises(cl.CosmicLoopsError, match="polygon_loop"):
        cl.Polygon(np.eye(3), np.eye(3))


def arrays_of(loop):
    found = [getattr(loop, name) for name in ("a", "b", "drift", "velocity") if hasattr(loop, name)]
    return [*found, loop.a_prime(0.1), loop.b_prime(0.1), loop.a_prime([0.1]), loop.position(0, 0)]


@pytest.mark.parametrize("copied", [lambda loop: loop, copy.deepcopy], ids=["itself", "a copy"])
def test_no_array_that_a_loop_gives_can_change_it(copied):
    firsts = [*random_loops(11, 1), *random_polygons(7, 1)]
    for loop in map(copied, [*firsts, *(cl.fragment(first, 0.01).daughters[0] for first in firsts)]):
        before = copy.deepcopy(arrays_of(loop))
        for array in arrays_of(loop):
            if array.flags.writeable:
                array += 1
        assert all(map(np.array_equal, arrays_of(loop), before))
