import numpy as np
import pytest
from scipy import stats

import cosmicloops as cl
from cosmicloops.families.random_walk import RandomWalk
from cosmicloops.families.scherrer_press import ScherrerPress
from cosmicloops.loops.polygon_half import MAX_SEGMENTS
from helpers import random_polygons

SQUARE = np.array([[1.0, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])


def moving():
    """Neither half closes alone."""
    return np.array([[3.0, 0, 4], [-3, 0, 4]]), np.array([[0.0, 3, -4], [0, -3, -4]])


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_a_moving_polygon_in_any_unit(unit):
    loop, sigma = (
        cl.polygon_loop(*(unit * half for half in moving())),
        (np.arange(1000) + 0.5) * 2 * np.pi / 1000,
    )
    np.testing.assert_allclose(loop.a, moving()[0] * 2 * np.pi / 10)
    np.testing.assert_allclose(loop.position(sigma, 0).mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(loop.position(sigma, 0.7).mean(axis=0), [0, 0, -0.8 * 0.7], atol=1e-5)
    np.testing.assert_allclose(loop.drift, [0, 0, 0.8], atol=1e-15)
    np.testing.assert_allclose(loop.position(0.3 + 2 * np.pi, 0.7), loop.position(0.3, 0.7), atol=1e-14)
    speed = (loop.position(1.0, 0.5 + 1e-6) - loop.position(1.0, 0.5)) / 1e-6
    np.testing.assert_allclose(speed, (loop.b_prime(1.5) - loop.a_prime(0.5)) / 2, atol=1e-8)
    assert loop.rounding == loop.moved == 0


def test_a_rounded_polygon_is_closed_again():
    (exact,) = random_polygons(20, 1)
    typed = cl.polygon_loop(exact.a.round(6), exact.b.round(6))
    assert np.abs(typed.a.sum(axis=0) + typed.b.sum(axis=0)).max() < 2e-14 and 1e-9 < typed.moved < 1e-5
    np.testing.assert_allclose(typed.a, exact.a, atol=2e-6)


@pytest.mark.parametrize(
    ("a", "message"),
    [
        (2 * SQUARE, "a has length 8 and b has 4"),
        (abs(SQUARE), "does not close"),
        (SQUARE[:, :2], "shape"),
        (0 * SQUARE, "at least two"),
        (SQUARE * np.nan, "finite"),
        (np.ones((MAX_SEGMENTS + 1, 3)), "the limit is 200,000"),
    ],
)
def test_bad_steps(a, message):
    with pytest.raises(cl.CosmicLoopsError, match=message):
        cl.polygon_loop(a, SQUARE)


def test_random_walks_have_gaussian_steps():
    (loop,) = RandomWalk().loops_from(np.random.default_rng(0).random((1, 6 * 2000)), 1000)
    steps = np.concatenate([loop.a, loop.b]).ravel()
    assert stats.kstest(steps / steps.std(), "norm").pvalue > 0.01
    assert np.abs(loop.a.sum(axis=0)).max() < 1e-13 and np.linalg.norm(loop.b, axis=1).sum() == pytest.approx(
        2 * np.pi
    )


def test_random_walks_are_stable_at_the_rates_of_a_separate_implementation():
    rates = {3: 0.52, 4: 0.26, 5: 0.11, 6: 0.045, 8: 0.009}  # of 1,000 loops each
    config = {"family": "random_walk", "harmonics": list(rates), "cutoffs": 1e-6, "batches": 20}
    ds, p = cl.run(config).squeeze("cutoff"), np.array(list(rates.values()))
    assert not ds.n_undecided.any() and (abs(ds.p_stable - p) < 3.5 * np.sqrt(p * (1 - p) * 1.5e-3)).all()
    assert cl.classify(cl.sweep_loop(ds, *cl.stable_loops(ds)[-1]), 1e-6) == cl.Verdict.STABLE


def test_scherrer_press_cuts_its_curve_into_equal_arcs():
    uniforms = np.random.default_rng(0).random((1, 6 * 7))
    (loop,), (sizes, phases) = (
        ScherrerPress(b_harmonic=3, segments=200).loops_from(uniforms, 4),
        uniforms.reshape(7, 3, 2)[:4].T,
    )
    s = np.linspace(0, 2 * np.pi, 100_001)[:, None, None]
    curve = (sizes * np.cos(np.arange(1, 5) * s + 2 * np.pi * phases)).sum(axis=-1)
    arcs = np.concatenate([[0], np.linalg.norm(np.diff(curve, axis=0), axis=1).cumsum()])
    steps = np.diff(curve[np.searchsorted(arcs, np.linspace(0, arcs[-1], 201))], axis=0)
    np.testing.assert_allclose(loop.a, steps * 2 * np.pi / np.linalg.norm(steps, axis=1).sum(), atol=2e-4)
