from math import gcd

import numpy as np
import pytest

import cosmicloops as cl
from helpers import random_loops
from rounded import burden, grid, noisy

pytestmark = pytest.mark.filterwarnings("error::cosmicloops.CosmicLoopsWarning")
COPRIME = [
    (first, second) for second in range(2, 10) for first in range(1, second) if gcd(first, second) == 1
]


def assert_same_daughters(loop, cascade, tolerance):
    ours, theirs = cl.fragment(loop).daughters, cascade.daughters
    assert sorted(each.kinks for each in ours) == sorted(each.kinks for each in theirs)
    for name in ("length", "birth"):
        sizes = [sorted(getattr(each, name) for each in daughters) for daughters in (ours, theirs)]
        np.testing.assert_allclose(*sizes, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second"), COPRIME)
def test_noise_does_not_change_a_burden_loops_daughters(first, second):
    rng = np.random.default_rng([first, second])
    for angle in (1.0, np.pi / 2, 2.0, rng.uniform(0.1, 3)):
        loop = burden(first, second, angle)
        cascade = cl.fragment(loop)
        assert cascade.decided and bool(cascade.splits) == (first > 1)
        assert sum(each.length for each in cascade.daughters) == pytest.approx(2 * np.pi, abs=1e-9)
        assert np.abs(sum(each.length * each.velocity for each in cascade.daughters)).max() < 1e-6
        for noise in (1e-16, 1e-13, 1e-10, 1e-8, 1e-7):
            assert_same_daughters(noisy(loop, noise, rng, 12), cascade, 1e-3)


@pytest.mark.parametrize("pi", [3.141592, 3.141593])
def test_a_crossing_at_the_start_does_not_depend_on_the_digits_of_pi(pi):
    loop, u = burden(3, 5, 1.0), grid(64) * pi / np.pi
    cascade = cl.fragment(loop)
    assert cascade.splits[0].t == pytest.approx(0, abs=1e-9)
    assert_same_daughters(cl.Loop.from_samples(loop.a_prime(u), loop.b_prime(u)), cascade, 1e-3)


@pytest.mark.parametrize("harmonic", [3, 7, 21])
def test_an_odd_loop_from_an_fft_has_the_cascade_of_its_angles(harmonic):
    rng = np.random.default_rng(harmonic)
    for loop in random_loops(harmonic, 10):
        spectra = [np.fft.rfft(tangent(grid(64)), axis=0) / 32 for tangent in (loop.a_prime, loop.b_prime)]
        a, b = (np.stack([each.real, -each.imag], axis=1)[1:32] for each in spectra)
        cascade = cl.fragment(loop)
        assert_same_daughters(cl.Loop.from_fourier(a, b, spectra[0][0].real / 2), cascade, 1e-8)
        for noise in (1e-12, 1e-10):
            assert_same_daughters(noisy(loop, noise, rng, 31), cascade, 1e-4)
