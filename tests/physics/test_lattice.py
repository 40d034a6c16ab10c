"""Loops on a cubic lattice, with which simulations begin."""

import numpy as np
import pytest

import cosmicloops as cl
from helpers import command, lattice_loop, refusal


def test_a_perturbation_decides_lattice_loops_and_barely_changes_them():
    rng = np.random.default_rng(0)
    loops = [lattice_loop(rng, steps) for steps in (10, 20, 60) for _ in range(10)]
    for loop in loops:
        moved = loop.perturbed(seed=1)
        assert cl.classify(loop.perturbed(1e-5)) != cl.Verdict.UNDECIDED and cl.fragment(moved).decided
        assert moved.scale == pytest.approx(loop.scale, rel=1e-12) and not moved.rounding
        assert 0 < np.abs(moved.a - loop.a).max() < 1e-2 * np.abs(loop.a).max()


def test_the_seed_alone_decides_the_perturbation_which_keeps_the_velocity():
    loop = lattice_loop(np.random.default_rng(1), 20).boosted([0.3, 0, 0.2])
    first, again, other = (loop.perturbed(1e-3, seed=seed) for seed in (5, 5, 6))
    assert np.array_equal(first.a, again.a) and not np.allclose(first.a, other.a)
    np.testing.assert_allclose(first.velocity, [0.3, 0, 0.2], atol=1e-12)


def test_inspect_names_the_lattice_and_the_mend():
    cl.save_loop(lattice_loop(np.random.default_rng(2), 20), "lattice.txt")
    told = " ".join(command("inspect", "lattice.txt").stdout.split())
    assert ": undecided" in told and "cubic lattice" in told and "--perturb 0" in told
    assert ": undecided" not in command("inspect", "lattice.txt", "--perturb", 0).stdout
    assert "seed is -1" in refusal("inspect", "lattice.txt", "--perturb", -1)
    cl.save_loop(cl.turok_loop(0.3), "smooth.yaml")
    assert "only a polygon" in refusal("inspect", "smooth.yaml", "--perturb", 0)
