import re

import numpy as np
import pytest
from scipy.optimize import fsolve

import cosmicloops as cl
from cosmicloops.physics.degeneracy import why_undecided
from helpers import DATA, REFERENCE_LOOPS, random_loops, reference_loop
from rounded import boosted_samples, burden, grid, rounded_one_ones, sampled, turned, typed

UNDECIDED = cl.Verdict.UNDECIDED


def static_loop():
    (loop,) = random_loops(3, 1, seed=2)
    return cl.Loop(loop.a, loop.a, loop.drift)


def test_the_reference_ellipse():
    loop = cl.load_loop(DATA / "rounded" / "ellipse.txt")
    assert cl.classify(loop) == UNDECIDED
    assert re.match("To within its rounding of .*double line", why_undecided(loop, 0.126))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_a_rounded_one_one_loop_is_undecided_in_any_frame(seed):
    for name, loop in rounded_one_ones(np.random.default_rng(seed)):
        assert cl.classify(loop) == UNDECIDED, name
        assert "1/1" in why_undecided(loop, 0.126), name


@pytest.mark.slow
def test_a_boost_leaves_a_rounded_loop_in_general_position_decided():
    for loop in random_loops(3, 6):
        a, b = boosted_samples(loop, np.array([0.1, 0.2, 0]), 128)
        assert cl.classify(cl.Loop.from_samples(a.round(6), b.round(6))) == cl.classify(loop)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loop", "words"),
    [
        (burden(1, 1, 0), "circle, which collapses to a point"),
        (burden(1, 1, 1), "collapses to a double line"),
        (burden(1, 1, np.pi), "rotating double line"),
        (burden(3, 6, 1), "traced 3 times"),
        (burden(3, 2, 0), "lies in a plane"),
        (cl.Loop(np.zeros((1, 2, 3)), np.zeros((1, 2, 3)), np.array([0, 0, 1.0])), "single point"),
    ],
)
def test_causes_exact_and_rounded(loop, words):
    for each in (loop, typed(turned(loop, np.random.default_rng(0)))):
        assert cl.classify(each) == UNDECIDED
        assert words in why_undecided(each, 0.126)


def test_a_loop_that_starts_at_rest_stays_undecided_if_its_halves_are_rounded_differently():
    loop, u = static_loop(), grid(50)
    rounded = cl.Loop.from_samples(loop.a_prime(u).round(6), loop.b_prime(u + 0.3).round(6))
    for each in (loop, rounded):
        assert cl.classify(each, 3.0) == UNDECIDED
        assert "at rest at one instant" in why_undecided(each, 3.0)


def test_a_planar_loop_that_cannot_cross_is_stable_when_rounded():
    assert (
        cl.classify(sampled(turned(burden(3, 1, 0), np.random.default_rng(0)), grid(40))) == cl.Verdict.STABLE
    )


def test_a_crossing_at_the_cutoff():
    loop = reference_loop(REFERENCE_LOOPS[0])
    widest = max(cl.find_crossings(loop), key=lambda crossing: crossing.separation)
    for each in (loop, typed(loop)):
        assert cl.classify(each, widest.separation) == UNDECIDED
        text = why_undecided(each, widest.separation)
        assert "equal to the cutoff" in text
        assert float(re.search(r"t = ([\d.]+\d)", text)[1]) == pytest.approx(widest.t, abs=2e-4)
        assert cl.classify(each, widest.separation - 0.01) == cl.Verdict.INTERSECTING
        assert cl.classify(each, widest.separation + 0.01) == cl.Verdict.STABLE


def test_a_cutoff_too_small_names_one_that_works():
    loop = cl.turok_loop(0.5, 1.0)
    assert cl.classify(loop, 1e-12) == UNDECIDED
    larger = re.search(r"too small.*Use (\S+) or more", why_undecided(loop, 1e-12))[1]
    assert cl.classify(loop, float(larger)) == cl.Verdict.STABLE


def test_a_grazing_crossing_is_placed():
    """Where an odd loop just touches its centre, it just touches its own mirror image."""

    def tilted(tilt):
        return cl.odd_harmonic_loop(theta_a=[1.9], phi_a=[1.5], tilt=tilt, theta_b=[0.5], phi_b=[2.0])

    sigma, t, tilt = fsolve(lambda p: tilted(p[2]).position(p[0], p[1]), [2.5, 2.2, 1.4], xtol=1e-12)
    assert cl.classify(tilted(tilt)) == cl.classify(typed(tilted(tilt))) == UNDECIDED
    for each in (tilted(tilt), typed(tilted(tilt))):
        found = re.search(
            r"grazes itself at t = (\S+), between σ = (\S+) and (\S+),", why_undecided(each, 0.126)
        )
        assert [float(number) % np.pi for number in found.groups()] == pytest.approx(
            [t, sigma, sigma], abs=1e-3
        )
    assert cl.classify(typed(tilted(tilt - 1e-3))) == cl.Verdict.STABLE
    assert cl.classify(typed(tilted(tilt + 1e-3))) == cl.Verdict.INTERSECTING
