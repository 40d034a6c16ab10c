import numpy as np
import pytest

import cosmicloops as cl
from helpers import REFERENCE_LOOPS, STEP, random_loops, reference_loop
from oracles.polygon_cascade import polygon_daughters

CASES = [
    ("odd_harmonic", 5, 0.126, 60),
    ("odd_harmonic", 21, 0.126, 40),
    ("odd_harmonic", 41, 0.01, 15),
    ("general", 12, 0.03, 40),
]


@pytest.fixture(scope="module", params=CASES, ids=str)
def cascades(request):
    family, harmonic, cutoff, count = request.param
    return [
        (loop, cutoff, cl.fragment(loop, cutoff=cutoff))
        for loop in random_loops(harmonic, count, family=family)
    ]


def test_energy_and_momentum_are_conserved(cascades):
    for loop, _, cascade in cascades:
        assert cascade.decided
        assert abs(sum(daughter.length for daughter in cascade.daughters) - 2 * np.pi) < 1e-9
        momentum = sum(daughter.length * daughter.velocity for daughter in cascade.daughters)
        assert np.abs(momentum + 2 * np.pi * loop.drift).max() < 1e-9


def test_the_first_split_is_the_earliest_crossing(cascades):
    for loop, cutoff, cascade in cascades:
        crossings = cl.find_crossings(loop, cutoff=cutoff)
        if not crossings:
            assert cascade.daughters == (cascade.root,) and cascade.depth == cascade.root.kinks == 0
            continue
        earliest = [crossing for crossing in crossings if crossing.t == crossings[0].t]
        for ours, theirs in zip(cascade.splits[0].crossings, earliest, strict=True):
            assert vars(ours) == pytest.approx(vars(theirs), abs=1e-9)


def test_each_split_cuts_the_string_and_moves_none_of_it(cascades):
    splits = [(cutoff, split) for _, cutoff, cascade in cascades for split in cascade.splits]
    assert max(split.parent.generation for _, split in splits) >= 2
    for cutoff, split in splits[:300]:
        parent, t = split.parent, split.t
        assert 0 <= t - parent.birth < parent.length / 2
        assert sum(child.kinks for child in split.children) == parent.kinks + 4 * len(split.crossings)
        for crossing in split.crossings:
            assert cutoff <= crossing.separation <= parent.length / 2
            assert (
                np.abs(parent.position(crossing.sigma1, t) - parent.position(crossing.sigma2, t)).max()
                < 1e-10
            )
        for child in split.children:
            assert (child.birth, child.generation) == (t, parent.generation + 1)
            sigma = np.linspace(0, child.length, 9)
            later = child.position(sigma + child.length / 2, t + 0.3 + child.length / 2)
            np.testing.assert_allclose(
                later, child.position(sigma, t + 0.3) + child.velocity * child.length / 2, atol=1e-10
            )
        # Until news of the cut arrives, the piece that was cut off moves as it did in its parent.
        child = split.children[0]
        middle, soon = child.length / 2, t + 0.4 * child.length
        assert (
            min(
                np.abs(child.position(middle, soon) - parent.position(c.sigma1 + middle, soon)).max()
                for c in split.crossings
            )
            < 1e-10
        )


def test_an_odd_loops_daughters_come_in_mirror_pairs():
    for loop in random_loops(21, 60):
        daughters = cl.fragment(loop, cutoff=0.05).daughters
        states = np.array([[d.length, d.kinks, d.birth, *d.velocity] for d in daughters])
        distances = np.abs(states[:, None] - states * [1, 1, 1, -1, -1, -1]).max(axis=-1)
        assert (distances.min(axis=1) < 1e-8).all()
        assert (np.diag(distances) < 1e-8).sum() == 1


def test_both_of_a_mirror_pair_happen_even_with_little_between():
    loop = reference_loop(max(REFERENCE_LOOPS, key=lambda record: record["widest_separation"] or 0))
    lengths = [child.length for child in cl.fragment(loop, cutoff=3.0).splits[0].children]
    assert lengths[0] == lengths[1] > 3.0 > 0.3 > lengths[2] > 0


def test_reference_verdicts():
    for record in REFERENCE_LOOPS:
        assert bool(cl.fragment(reference_loop(record), cutoff=12 * STEP).splits) == bool(record["crossings"])


@pytest.mark.slow
def test_a_polygon_cascade_converges_to_the_same_large_daughters():
    loops = [*random_loops(13, 5, seed=1), *random_loops(6, 5, family="general", seed=1)]
    cascades = [cl.fragment(loop, cutoff=0.3) for loop in loops]
    assert sum(cascade.depth >= 2 for cascade in cascades) >= 5
    worst = {}
    for segments in (100, 200, 400):
        errors = []
        for loop, cascade in zip(loops, cascades, strict=True):
            large = np.array([daughter.length for daughter in cascade.daughters if daughter.length > 0.5])
            polygon = np.array([*polygon_daughters(loop, segments, 0.3), *0 * large])
            errors.append(np.abs(polygon[: len(large)] - large).max())
        worst[segments] = max(errors)
    assert worst[100] > worst[200] > worst[400] and worst[400] < 0.01


def test_an_undecided_cascade_is_marked_and_whole():
    circle = np.eye(3)[None, :2]
    with pytest.warns(cl.CosmicLoopsWarning, match="undecided"):
        cascade = cl.fragment(cl.Loop.from_fourier(circle, circle))
    assert not cascade.decided
    assert [(daughter.length, daughter.verdict) for daughter in cascade.daughters] == [
        (2 * np.pi, cl.Verdict.UNDECIDED)
    ]


def test_a_mirror_image_ends_as_it_would_if_it_were_searched():
    images = 0
    for loop in random_loops(21, 6):
        cascade = cl.fragment(loop, 0.05)
        for child in (child for split in cascade.splits for child in split.children if child._piece.original):
            copied = [each for each in cascade.daughters if child in ancestors(each)]
            searched = cl.fragment(child.rotated(np.eye(3)), 0.05).daughters
            for ours, theirs in zip(copied, searched, strict=True):
                assert ours.length == pytest.approx(theirs.length, abs=1e-9)
                np.testing.assert_allclose(ours.position([0, 1], 9), theirs.position([0, 1], 9), atol=1e-8)
            images += len(copied) > 1
    assert images > 5


def ancestors(loop):
    return [loop, *ancestors(loop.parent)] if loop else []
