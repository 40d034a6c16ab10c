import numpy as np
import pytest

import cosmicloops as cl
from cosmicloops.families.guided.batches import GuidedLoops, profiles
from cosmicloops.families.guided.guides import GUIDES, Guide, Pull, options_of
from cosmicloops.families.rotations.odd_halves import batch_of_angles
from cosmicloops.physics.crossings import batch_verdicts
from helpers import draw


def scores(loops, grade=lambda n: n):
    return (loops.series**2).sum(axis=(-1, -2)) @ grade(1 + 2 * np.arange(loops.series.shape[2])) / 2


def quantities(loops):
    """With no symmetry between the halves. The last two are rare in plain loops."""
    a, b = scores(loops).T
    axial = loops.series[:, :, 0, :, 2] ** 2
    return np.array([a**0, a, b, *axial.sum(axis=-1).T, loops.series[:, 0, 0, 0, 0] > 0.3, a < 2, b < 2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("harmonics", "isotropic", "size"), [((21, 21), False, 50), ((15, 13), True, 50), ((1, 9), False, 30)]
)
def test_weights_undo_the_guide(harmonics, isotropic, size):
    sequence, means, unweighted = (
        GuidedLoops(
            1, harmonics, isotropic, size, (Guide(0.3, 8, 1.2, 0.3, 0.5), Guide(0, 1000, 2, 0.2, 0.3))
        ),
        [],
        [],
    )
    for batch in range(2000):
        loops, weights = sequence.draw(batch * size + np.arange(size))
        means.append(quantities(loops) @ weights / size)
        unweighted.append(quantities(loops).mean(axis=1))
    plain = quantities(draw(harmonics[0], 100_000, b_harmonic=harmonics[1], isotropic=isotropic))
    error = np.sqrt(np.var(means, axis=0) / len(means) + plain.var(axis=1) / plain.shape[1]) + 1e-12
    assert (np.abs(np.mean(means, axis=0) - plain.mean(axis=1)) < 4 * error).all()
    assert error[0] < 0.02
    if 1 not in harmonics:
        assert (np.abs(np.mean(unweighted, axis=0) - plain.mean(axis=1)) > 20 * error).any()


@pytest.mark.slow
def test_a_half_is_scored_as_it_grows():
    pull = Pull(101, False, GUIDES[0], 2.0)
    angles, followed, _ = pull.population(np.random.default_rng(0).random(150), 64, 64)
    exact = scores(batch_of_angles(angles, angles[:, :0], np.zeros(64)), lambda n: 32 * np.tanh(n / 32))
    np.testing.assert_allclose(followed, exact[:, 0], atol=0.02)


@pytest.mark.slow
def test_a_loop_does_not_depend_on_those_drawn_with_it():
    sequence = GuidedLoops(3, (41, 41), False, 20)
    loops, weights = sequence.draw(np.arange(40, 60))
    sequence.draw(np.arange(5))
    some, their_weights = sequence.draw(np.array([43, 58]))
    assert np.array_equal(some.series, loops.series[[3, 18]]) and np.array_equal(
        their_weights, weights[[3, 18]]
    )


def test_the_guide_tunes_itself():
    weak, middle, strong = (options_of((n, n), False, GUIDES)[0][2].pulls for n in (3, 41, 201))
    assert 0 == weak[0].strength < middle[0].strength < strong[0].strength > 0 > strong[1].strength
    population = strong[0].population(np.random.default_rng(0).random(300), 1000, 1000)
    assert population.scores.mean() == pytest.approx(strong[0].aim, rel=0.1)
    assert options_of((201, 21), False, GUIDES)[1][1::2].sum() > 0.999


def test_the_overlap_of_profiles_foretells_stability():
    loops, _ = GuidedLoops(0, (121, 121), False, 4000).draw(np.arange(4000))
    chance = np.exp(-np.prod(profiles(loops.series, 0.063), axis=0).sum(axis=-1))
    stable = batch_verdicts(loops, [0.126], "exact", 600)[0] == cl.Verdict.STABLE
    likely = chance > np.median(chance)
    assert 0.5 < stable.sum() / chance.sum() < 2.5 and stable[likely].sum() > 5 * stable[~likely].sum()
