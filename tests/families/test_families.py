import numpy as np
import pytest

import cosmicloops as cl
from cosmicloops.families.rotations import closed_halves
from cosmicloops.loops.smooth import only_loop, unpack
from cosmicloops.physics.crossings import batch_verdicts
from helpers import draw
from oracles.rotation_products import general_half

U = np.linspace(0, 2 * np.pi, 256, endpoint=False)


def test_turok_formula():
    loop, alpha, phi = cl.turok_loop(0.3, 0.8), 0.3, 0.8
    a = [
        (1 - alpha) * np.cos(U) + alpha * np.cos(3 * U),
        (1 - alpha) * np.sin(U) + alpha * np.sin(3 * U),
        2 * np.sqrt(alpha * (1 - alpha)) * np.sin(U),
    ]
    np.testing.assert_allclose(loop.a_prime(U).T, a, atol=1e-14)
    np.testing.assert_allclose(
        loop.b_prime(U).T, [np.cos(U), np.cos(phi) * np.sin(U), np.sin(phi) * np.sin(U)], atol=1e-14
    )
    with pytest.raises(ValueError, match="from 0 to 1"):
        cl.turok_loop(1.5)


@pytest.mark.parametrize(("phi", "cusps"), [(0, 2), (1, 6)])
def test_reference_turok_loops(phi, cusps):
    loop = cl.turok_loop(alpha=0.5, phi=phi)
    assert (cl.classify(loop), len(cl.find_cusps(loop))) == (cl.Verdict.STABLE, cusps)


def test_reference_turok_rate():
    dataset = cl.run({"family": "turok", "cutoffs": 0.126, "batches": 10, "batch_size": 4000})
    assert dataset.n_undecided.item() == 0
    assert abs(dataset.p_intersect.item() - 0.032) < 3 * np.hypot(0.0013, 0.0009)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 2), (3, 3), (4, 5), (12, 12), (41, 41), (41, 1), (2, 30)])
@pytest.mark.parametrize("isotropic", [False, True])
def test_general_loops_meet_both_constraints(n, m, isotropic):
    for loop in unpack(draw(n, 100, family="general", b_harmonic=m, isotropic=isotropic)):
        assert np.abs(np.linalg.norm([loop.a_prime(U), loop.b_prime(U)], axis=-1) - 1).max() < 1e-12
        assert np.abs(loop.position(1 + 2 * np.pi, 2) - loop.position(1, 2)).max() < 1e-12
        assert np.abs((loop.a_prime(U) + loop.b_prime(U)).mean(axis=0)).max() < 1e-12


def test_a_general_half_is_the_nearest_candidates_product_of_rotations():
    harmonic, rng = 7, np.random.default_rng(0)
    for uniforms in rng.random((10, closed_halves.uniforms_per_loop(harmonic, harmonic))):
        loop = only_loop(
            closed_halves.draw(uniforms[None], harmonic, harmonic, isotropic=False), harmonic, harmonic
        )
        pairs = uniforms[:-1].reshape(2, -1, 2) * [np.pi, 2 * np.pi]
        a, b = (
            [general_half(*np.vstack([half[:3], ending]).T, U) for ending in half[3:].reshape(8, 4, 2)]
            for half in pairs
        )
        gaps = np.abs(np.subtract.outer(*(np.linalg.norm(np.mean(half, axis=1), axis=-1) for half in (a, b))))
        nearest_a, nearest_b = np.unravel_index(gaps.argmin(), gaps.shape)
        ours_a, ours_b = (
            loop.a_prime(U),
            loop.b_prime(U),
        )  # compared through products, which turning leaves alone
        np.testing.assert_allclose(ours_a @ ours_a.T, a[nearest_a] @ a[nearest_a].T, atol=1e-12)
        np.testing.assert_allclose(ours_b @ ours_b.T, b[nearest_b] @ b[nearest_b].T, atol=40 * gaps.min())


def test_the_angle_about_z_is_flat():
    uniforms = np.tile(np.random.default_rng(1).random(closed_halves.uniforms_per_loop(5, 5)), (12, 1))
    uniforms[:, -1] = np.arange(12) / 12
    points = np.array(
        [loop.b_prime(0.0) for loop in unpack(closed_halves.draw(uniforms, 5, 5, isotropic=False))]
    )
    bearings = np.sort(np.arctan2(points[:, 1], points[:, 0]))
    np.testing.assert_allclose(np.diff(bearings), 2 * np.pi / 12)


def test_a_general_loop_does_not_depend_on_its_neighbours():
    np.testing.assert_array_equal(
        draw(9, 30, family="general").series[13:22], draw(9, 9, family="general", first=13).series
    )


@pytest.mark.slow
def test_the_grid_agrees_on_general_loops_and_more_so_as_it_is_refined():
    batch, cutoff = draw(7, 200, family="general"), [2 * np.pi / 50]
    exact = batch_verdicts(batch, cutoff, "exact", 600)
    differences = [
        (batch_verdicts(batch, cutoff, "grid", points) != exact).mean() for points in (100, 250, 600)
    ]
    assert differences[0] > differences[1] > differences[2] and differences[2] <= 0.03
