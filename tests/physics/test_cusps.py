import numpy as np
import pytest

import cosmicloops as cl
from cosmicloops.search.smooth.cusp_equation import count_cusps
from helpers import REFERENCE_LOOPS, draw, random_loops, reference_loop


def test_reference_counts():
    found = [cl.find_cusps(reference_loop(record)) for record in REFERENCE_LOOPS]
    assert [len(cusps) for cusps in found] == [record["cusps"] for record in REFERENCE_LOOPS]
    assert all(cusps.complete for cusps in found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("harmonic", "mean", "error"), [(3, 6.13, 0.14), (11, 23.05, 0.45), (21, 43.7, 0.8), (41, 84.9, 1.1)]
)
def test_reference_means(harmonic, mean, error):
    counts, complete, _ = count_cusps(*draw(harmonic, 4000))
    assert complete.all()
    assert abs(counts.mean() - mean) < 3 * np.hypot(error, counts.std() / np.sqrt(len(counts)))
    assert (
        counts % 4 == 2
    ).all()  # two centrally symmetric curves on a sphere cross an odd number of times in each half


@pytest.mark.parametrize("family", ["odd_harmonic", "general"])
def test_a_cusp_moves_at_the_speed_of_light(family):
    tiny, found = (
        1e-6,
        [(loop, cusp) for loop in random_loops(9, 10, family=family) for cusp in cl.find_cusps(loop)],
    )
    assert found
    for loop, cusp in found:
        u, v, either_side = cusp.sigma - cusp.t, cusp.sigma + cusp.t, np.array([-tiny, tiny])
        assert np.abs(loop.a_prime(u) + loop.b_prime(v)).max() < 1e-12 and 0 <= cusp.t < np.pi
        np.testing.assert_allclose(
            np.diff(loop.position(cusp.sigma, cusp.t + either_side), axis=0)[0] / (2 * tiny),
            cusp.direction,
            atol=1e-8,
        )
        assert np.linalg.norm(np.diff(loop.a_prime(u + either_side), axis=0)) / (2 * tiny) == pytest.approx(
            cusp.a_curvature
        )
        assert np.linalg.norm(np.diff(loop.b_prime(v + either_side), axis=0)) / (2 * tiny) == pytest.approx(
            cusp.b_curvature
        )


def arcs_that_cross(p, q):
    """Crossings of two closed polygons on the sphere."""
    sides_of_q, sides_of_p = np.cross(p[:-1], p[1:]) @ q.T > 0, p @ np.cross(q[:-1], q[1:]).T > 0
    return (np.diff(sides_of_q, axis=1) & np.diff(sides_of_p, axis=0) & (p[:-1] @ q[:-1].T > 0)).sum()


def test_general_loops_against_fine_polygons():
    u = np.linspace(0, 2 * np.pi, 1500)
    for loop in random_loops(8, 25, family="general"):
        assert len(cl.find_cusps(loop)) == arcs_that_cross(loop.a_prime(u), -loop.b_prime(u))


def test_a_loop_typed_to_six_digits_keeps_its_cusps():
    (loop,) = random_loops(21, 1)
    assert len(cl.find_cusps(cl.Loop.from_fourier(loop.a.round(6), loop.b.round(6)))) == len(
        cl.find_cusps(loop)
    )


def test_curves_that_coincide_or_touch_are_flagged():
    touching = cl.turok_loop(0.5, np.arctan(0.5))  # both curves pass through x̂ along (0, 2, 1)
    point = cl.Loop.from_fourier(np.zeros((1, 2, 3)), np.zeros((1, 2, 3)), drift=[0, 0, 1])
    for loop in (cl.turok_loop(0, 0), touching, point):
        with pytest.warns(cl.CosmicLoopsWarning, match="degenerate"):
            assert not cl.find_cusps(loop).complete
