import numpy as np
import pytest
from scipy import stats

import cosmicloops as cl
from cosmicloops.families.rotations.recurrence import azimuthal
from helpers import REFERENCE_LOOPS, draw, random_loops, reference_loop
from oracles.rotation_products import odd_half

U = np.linspace(0, 2 * np.pi, 997)


def test_reference_positions():
    for record in REFERENCE_LOOPS:
        np.testing.assert_allclose(
            reference_loop(record).position(1, 0.25), record["position"], rtol=0, atol=1e-12
        )


@pytest.mark.parametrize("factors", [0, 1, 4, 30])
def test_recurrence_equals_the_product_of_rotations(factors):
    theta_a, phi_a, theta_b, phi_b = np.random.default_rng(factors).uniform(-7, 7, (4, factors))
    loop = cl.odd_harmonic_loop(theta_a=theta_a, phi_a=phi_a, tilt=0.7, theta_b=theta_b[:2], phi_b=phi_b[:2])
    np.testing.assert_allclose(loop.a_prime(U), odd_half(theta_a, phi_a, 0.7, U), rtol=0, atol=1e-12)
    np.testing.assert_allclose(loop.b_prime(U), odd_half(theta_b[:2], phi_b[:2], 0, U), rtol=0, atol=1e-12)


@pytest.mark.parametrize("harmonic", [1, 3, 41, 101, 201])
@pytest.mark.parametrize("isotropic", [False, True])
def test_tangents_have_unit_length(harmonic, isotropic):
    for loop in random_loops(harmonic, 5, isotropic=isotropic):
        lengths = np.linalg.norm([loop.a_prime(U), loop.b_prime(U)], axis=-1)
        assert np.abs(lengths - 1).max() < 1e-12


def test_isotropic_angles():
    phi = azimuthal(np.random.default_rng(0).random(20_000), isotropic=True)
    assert stats.kstest(np.cos(phi), stats.uniform(-1, 2).cdf).pvalue > 0.01
    assert abs(np.mean(phi > np.pi) - 0.5) < 0.02


def test_a_loop_does_not_depend_on_its_neighbours():
    np.testing.assert_array_equal(draw(11, 30).series[13:22], draw(11, 9, first=13).series)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"phi_a": [1, 2]}, "same length"),
        ({"tilt": np.nan}, "tilt"),
        ({"theta_b": ["x"]}, "theta_b"),
        ({"tilt": [1, 2]}, "one number"),
    ],
)
def test_bad_angles(change, message):
    with pytest.raises(ValueError, match=message):
        cl.odd_harmonic_loop(**{"theta_a": [1], "phi_a": [1], "tilt": 1, "theta_b": [], "phi_b": []} | change)
