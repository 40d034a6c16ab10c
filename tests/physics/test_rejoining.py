"""Cascades whose daughters may rejoin, against reference values, a slow search and conservation laws."""

import json
import math
import pickle
from collections import Counter

import numpy as np
import pytest

import cosmicloops as cl
from cosmicloops.families.registry import family_with
from cosmicloops.physics.cascade import agenda, inheritance, rejoining
from cosmicloops.physics.cascade.split_rule import chord_of
from cosmicloops.search import twin_kinks
from cosmicloops.search.polygon.crossings import roots_until
from cosmicloops.search.subdivision import T
from helpers import DATA, inscribed, random_loops, random_polygons
from oracles.rejoining import follow
from rounded import burden, noisy, typed

pytestmark = pytest.mark.filterwarnings("error::cosmicloops.CosmicLoopsWarning")

REFERENCE = [json.loads(line) for line in (DATA / "rejoining.jsonl").read_text().splitlines()]
REJOINS = cl.odd_harmonic_loop(theta_a=[2], phi_a=[1], tilt=3, theta_b=[2], phi_b=[1])
CASES = {
    "odd": lambda: random_loops(21, 6),
    "general": lambda: random_loops(20, 8, family="general"),
    "walks": lambda: random_polygons(12, 10),
    "moving": lambda: [loop.boosted([0.3, -0.5, 0.2]) for loop in random_polygons(9, 8)],
}


@pytest.fixture(scope="module", params=CASES)
def cascades(request):
    cascades = [cl.fragment(loop, 0.03, rejoin=True) for loop in CASES[request.param]()]
    assert sum(len(cascade.joins) for cascade in cascades) >= 8
    return cascades


def history(cascade):
    events = [(event.t, "join" if isinstance(event, cl.Join) else "split") for event in cascade.events]
    return events, sorted(daughter.length for daughter in cascade.daughters)


def assert_same_history(ours, theirs, tolerance=1e-9):
    (events, lengths), (other_events, other_lengths) = ours, theirs
    assert [kind for _, kind in events] == [kind for _, kind in other_events]
    np.testing.assert_allclose([t for t, _ in events], [t for t, _ in other_events], rtol=0, atol=tolerance)
    np.testing.assert_allclose(lengths, other_lengths, rtol=0, atol=tolerance)


@pytest.mark.parametrize("line", range(len(REFERENCE)))
def test_the_reference_cascades(line):
    a, b, cutoff = np.array(REFERENCE[line]["a"]), np.array(REFERENCE[line]["b"]), REFERENCE[line]["cutoff"]
    reference = REFERENCE[line]["events"], REFERENCE[line]["daughters"]
    assert_same_history(history(cl.fragment(cl.polygon_loop(a, b), cutoff, rejoin=True)), reference)


def test_a_meeting_close_to_twin_kinks_is_a_join():
    loop = cl.odd_harmonic_loop(**json.loads((DATA / "hidden-join.json").read_text()))
    cascade = cl.fragment(loop, 0.02, rejoin=True)
    assert len(cascade.daughters) == 31
    assert min(abs(join.t - 1.8299264629) for join in cascade.joins) < 1e-9


@pytest.mark.parametrize(("family", "harmonic", "number"), [("odd_harmonic", 21, 173), ("general", 20, 143)])
def test_closer_contacts_are_events_in_any_axes(monkeypatch, family, harmonic, number):
    """Turning a loop changes all its rounding, so an event that rounding had made would not come again."""
    (loop,) = random_loops(harmonic, 1, family=family, first=number)
    turned = loop.rotated(np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0])
    one, other = (history(cl.fragment(each, 0.02, rejoin=True)) for each in (loop, turned))
    assert_same_history(one, other, 1e-5)
    monkeypatch.setattr(twin_kinks, "_MARGINS", (1e-8, 1e-6))
    assert len(cl.fragment(loop, 0.02, rejoin=True).daughters) != len(one[1])


def test_a_search_in_doubt_takes_a_wider_margin(monkeypatch):
    loop = random_loops(21, 5)[4]
    assert cl.fragment(loop, 0.02, rejoin=True).decided
    monkeypatch.setattr(twin_kinks, "_MARGINS", (1e-9,))
    with pytest.warns(cl.CosmicLoopsWarning, match="cannot be proved"):
        cl.fragment(loop, 0.02, rejoin=True)


def test_a_slow_search_agrees_on_random_polygons():
    joins = 0
    for loop in random_polygons(7, 30):
        cascade = cl.fragment(loop, 0.05, rejoin=True)
        last = max((event.t for event in cascade.events), default=0)
        assert_same_history(history(cascade), follow(loop.a, loop.b, 0.05, last + 4))
        joins += len(cascade.joins)
    assert joins >= 8


def test_inscribed_polygons_converge_to_a_smooth_loops_early_events():
    cascades = [cl.fragment(loop, rejoin=True) for loop in random_loops(20, 8, family="general")]
    for cascade in [each for each in cascades if each.joins][:4]:
        loop, events = cascade.root, history(cascade)[0]
        early = events[: [kind for _, kind in events].index("join") + 2]
        errors = []
        for segments in (400, 1600, 6400):
            polygon = history(cl.fragment(inscribed(loop, segments), rejoin=True))[0][: len(early)]
            errors.append(np.abs(np.subtract([t for t, _ in polygon], [t for t, _ in early])).max())
        assert [kind for _, kind in polygon] == [kind for _, kind in early]
        assert errors[0] > 4 * errors[1] > 16 * errors[2] and errors[2] < 1e-4


def charges(loops, t):
    """Energy, momentum, angular momentum and the moment of the energy, summed along the string itself."""
    total = np.zeros(10)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    for loop in loops:
        age, (u, v) = t - loop.birth, loop._piece.corners()
        kinks = np.concatenate([u + age, v - age]) % loop.length
        edges = np.union1d(kinks, np.linspace(0, loop.length, 33))
        widths = np.diff(edges)[:, None] / 2
        sigma = (edges[:-1, None] + widths * (1 + nodes)).ravel()
        r, velocity = loop.position(sigma, t), loop.string_velocity(sigma, t)
        total += (widths * weights).ravel() @ np.column_stack(
            [0 * sigma + 1, velocity, np.cross(r, velocity), r]
        )
    return total


def test_each_event_conserves_energy_momentum_and_angular_momentum(cascades):
    for cascade in cascades:
        for event in cascade.events[:25]:
            np.testing.assert_allclose(
                charges(event.children, event.t), charges(event.parents, event.t), rtol=0, atol=1e-9
            )
        end = max((event.t for event in cascade.events), default=0) + 1
        np.testing.assert_allclose(
            charges(cascade.daughters, end)[:7], charges([cascade.root], 0)[:7], rtol=0, atol=1e-8
        )


def test_the_string_is_continuous_through_each_join(cascades):
    for join in (join for cascade in cascades for join in cascade.joins):
        child, (longer, shorter) = join.child, join.parents
        assert child.parents == join.parents and child.parent is longer
        assert longer.length >= shorter.length - 1e-12
        assert child.generation == 1 + max(longer.generation, shorter.generation)
        for parent, place, start in zip(join.parents, join.places, (0, longer.length), strict=True):
            sigma = np.linspace(0, parent.length, 8)
            np.testing.assert_allclose(
                child.position(start + sigma, join.t), parent.position(place + sigma, join.t), atol=1e-9
            )
            # Until news of the join arrives, the far side of each parent moves as it did.
            middle, soon = parent.length / 2, join.t + 0.4 * parent.length
            np.testing.assert_allclose(
                child.position(start + middle, soon), parent.position(place + middle, soon), atol=1e-9
            )


def test_the_string_is_continuous_through_each_split(cascades):
    for split in (split for cascade in cascades for split in cascade.splits):
        ends = [end for crossing in split.crossings for end in (crossing.sigma1, crossing.sigma2)]
        points = split.parent.position(np.array(ends), split.t)
        np.testing.assert_allclose(points[::2], points[1::2], atol=1e-9)
        for child in split.children:
            sigma = np.array([0, min(child.length, 1e-3) / 2])
            before = np.array([split.parent.position(end + sigma, split.t) for end in ends])
            assert np.abs(before - child.position(sigma, split.t)).max(axis=(1, 2)).min() < 1e-9


def test_the_record_holds_together(cascades):
    for cascade in cascades:
        living = {cascade.root}
        for event in cascade.events:
            assert living >= set(event.parents)
            living = living - set(event.parents) | set(event.children)
            assert sum(loop.length for loop in cascade.loops_at(event.t)) == pytest.approx(2 * np.pi)
        assert living == set(cascade.daughters) and cascade.decided and not cascade.note


def test_until_the_first_join_it_is_the_cascade_without_rejoining(cascades):
    for cascade in cascades:
        first_join = min((join.t for join in cascade.joins), default=np.inf)
        alone = cl.fragment(cascade.root, 0.03)
        ours, theirs = ([each.t for each in c.splits if each.t < first_join - 1e-9] for c in (cascade, alone))
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("polygon", [False, True])
def test_an_odd_loop_keeps_its_symmetry(polygon):
    joins = 0
    for loop in random_loops(21, 6):
        cascade = cl.fragment(inscribed(loop, 200) if polygon else loop, 0.03, rejoin=True)
        centre = charges([cascade.root], 0)[7:] / (2 * np.pi)
        states = np.array([charges([each], 20.0) for each in cascade.daughters])
        states[:, 7:] -= states[:, :1] * centre
        states = states[:, [0, 1, 2, 3, 7, 8, 9]]
        distances = np.abs(states[:, None] - states * [1, -1, -1, -1, -1, -1, -1]).max(axis=-1)
        assert distances.min(axis=1).max() < 1e-8
        joins += len(cascade.joins)
    assert joins >= 8


@pytest.mark.parametrize("loop", [REJOINS, burden(3, 7, 2.0), burden(3, 4, 2.0), burden(3, 5, 1.0)], ids=repr)
def test_noise_does_not_change_a_symmetric_loops_cascade(loop):
    rng, exact = np.random.default_rng(0), cl.fragment(loop, rejoin=True)
    assert exact.joins and exact.splits[0].t == pytest.approx(0, abs=1e-9)
    for other in (*(noisy(loop, noise, rng, 8) for noise in (1e-16, 1e-13, 1e-10)), typed(loop, 9)):
        cascade = cl.fragment(other, rejoin=True)
        assert len(cascade.joins) == len(exact.joins)
        np.testing.assert_allclose(history(cascade)[1], history(exact)[1], atol=1e-4)


def test_the_cascade_does_not_depend_on_the_axes():
    for loop in random_polygons(10, 5):
        other = loop.rotated(np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0])
        assert_same_history(*(history(cl.fragment(each, 0.03, rejoin=True)) for each in (loop, other)), 1e-7)


@pytest.mark.parametrize(
    ("module", "limit", "value", "reason"),
    [
        (rejoining, "MOST_JOINS", 1, "still colliding at t = .* after 1 joins"),
        (rejoining, "MOST_EVENTS", 2, "after 2 events"),
        (rejoining, "MOST_ARCS", 10, "held over 10 "),
        (agenda, "MOST_CELLS", 10, "used up the work"),
        (agenda, "LAST_TIME", 0.0, "still not drifted apart"),
    ],
)
def test_a_cascade_that_reaches_a_limit_is_undecided_and_whole(monkeypatch, module, limit, value, reason):
    monkeypatch.setattr(module, limit, value)
    with pytest.warns(cl.CosmicLoopsWarning, match=reason):
        cascade = cl.fragment(REJOINS, rejoin=True)
    assert not cascade.decided and {each.verdict for each in cascade.daughters} == {cl.Verdict.UNDECIDED}
    assert sum(each.length for each in cascade.daughters) == pytest.approx(2 * np.pi)
    assert set(cascade.loops_at(1e9)) == set(cascade.daughters)


def test_two_loops_that_go_on_colliding_are_undecided(monkeypatch):
    """Two of this loop's daughters have nearly one velocity, and join fifty times before they part."""
    loop = family_with("scherrer_press", {"segments": 600}).draw(7, 10, 15, 1)[0]
    monkeypatch.setattr(rejoining, "MOST_TWINS", 2_000)
    with pytest.warns(cl.CosmicLoopsWarning, match="collided so often"):
        cascade = cl.fragment(loop, 0.002, rejoin=True)
    assert max(Counter(round(join.child.length, 9) for join in cascade.joins).values()) > 10


def test_a_degenerate_loop_is_undecided_and_says_why():
    circle = np.eye(3)[None, :2]
    with pytest.warns(cl.CosmicLoopsWarning, match="cannot be proved when a loop of length 6.28"):
        assert not cl.fragment(cl.Loop.from_fourier(circle, circle), rejoin=True).decided


@pytest.mark.parametrize("value", [1, "no", None])
def test_rejoin_is_true_or_false(value):
    with pytest.raises(cl.CosmicLoopsError, match="rejoin"):
        cl.fragment(REJOINS, rejoin=value)


@pytest.mark.parametrize("loop", [REJOINS, cl.polygon_loop(REFERENCE[7]["a"], REFERENCE[7]["b"])], ids=repr)
def test_every_function_for_one_loop_takes_a_loop_that_has_joined(loop):
    cascade = cl.fragment(loop, 0.05, rejoin=True)
    for each in (*(join.child for join in cascade.joins), *cascade.daughters):
        cl.save_loop(each, "daughter.yaml")
        for copy in (each, cl.load_loop("daughter.yaml"), pickle.loads(pickle.dumps(each))):
            assert cl.classify(copy, 0.05) == each.verdict
            assert bool(cl.find_crossings(copy, 0.05)) == (each.verdict == cl.Verdict.INTERSECTING)
            np.testing.assert_allclose(copy.position(0.01, 9.0), each.position(0.01, 9.0), atol=1e-9)
    child = cascade.joins[-1].child
    for cusp in cl.find_cusps(child) if not child.segments else ():
        assert np.linalg.norm(child.string_velocity(cusp.sigma, cusp.t)) == pytest.approx(1, abs=1e-6)
    polygon = child.to_polygon(300)
    assert cl.radiation(child, rtol=0.03).gamma == pytest.approx(
        cl.radiation(polygon, rtol=0.03).gamma, rel=0.06
    )
    np.testing.assert_allclose(child.axes / child.length, polygon.axes / polygon.length, rtol=0.01)


def test_a_long_line_of_forebears_can_be_pickled():
    loop = random_polygons(10, 1, "scherrer_press", segments=300)[0]
    deepest = max(cl.fragment(loop, 0.005, rejoin=True).daughters, key=lambda each: each.generation)
    copy = pickle.loads(pickle.dumps(deepest))
    assert copy.generation == deepest.generation > 100
    assert [each.length for each in copy.parents] == [each.length for each in deepest.parents]


@pytest.mark.parametrize("modes", [4, 6])
def test_an_heir_has_the_crossings_that_a_fresh_search_finds(monkeypatch, modes):
    """Every crossing of an outlook counts, and not only the first, as later heirs depend on them all."""
    inherit = inheritance._inherited_outlook
    compared = []

    def checked(piece, kept, place, parents, h_low, lead, twins):
        outlook = inherit(piece, kept, place, parents, h_low, lead, twins)
        if outlook:
            fresh = roots_until(piece, h_low, lead, math.inf, twins, outlook.until)[0].table
            ours, theirs = (
                np.array(sorted((root[T], *chord_of(root, piece.length)) for root in table))
                for table in (outlook.table, fresh)
            )
            apart = np.remainder(ours - theirs + piece.length / 2, piece.length) - piece.length / 2
            compared.append((len(ours), np.abs(apart).max()))
        return outlook

    monkeypatch.setattr(inheritance, "_inherited_outlook", checked)
    for loop in random_polygons(modes, 6, "scherrer_press", segments=300):
        cl.fragment(loop, 0.01, rejoin=True)
    counts, differences = np.transpose(compared)
    assert len(counts) > 20 and counts.max() > 3
    assert differences.max() < 1e-9
