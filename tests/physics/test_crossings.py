import csv

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

import cosmicloops as cl
from cosmicloops.physics.crossings import batch_verdicts
from cosmicloops.search.smooth.verdicts import exact_roots, exact_verdicts
from helpers import DATA, REFERENCE_LOOPS, STEP, draw, random_loops, reference_loop
from oracles.plain_search import plain_verdicts


@pytest.mark.parametrize("record", REFERENCE_LOOPS, ids=lambda record: record["kind"])
def test_reference_loop(record):
    loop = reference_loop(record)
    crossings, down_to_small = cl.find_crossings(loop, cutoff=12 * STEP), cl.find_crossings(loop, cutoff=0.05)
    assert crossings.complete and down_to_small.complete
    assert len(crossings) == record["crossings"]
    widest = max((crossing.separation for crossing in down_to_small), default=None)
    assert widest == pytest.approx(record["widest_separation"], abs=1e-8)
    assert cl.classify(loop, cutoff=12 * STEP) == (
        cl.Verdict.INTERSECTING if record["crossings"] else cl.Verdict.STABLE
    )
    assert (cl.classify(loop, cutoff=0.126, method="grid") == cl.Verdict.INTERSECTING) == record[
        "grid_intersects"
    ]


@pytest.mark.parametrize(
    "row",
    list(csv.DictReader((DATA / "rates.csv").read_text().splitlines())),
    ids=lambda row: f"{row['n_a']}/{row['n_b']}",
)
def test_reference_rates(row):
    count, steps = 30_000, (8, 12, 16)
    verdicts = batch_verdicts(
        draw(int(row["n_a"]), count, b_harmonic=int(row["n_b"])), STEP * np.array(steps), "exact", 600
    )
    assert not (verdicts == cl.Verdict.UNDECIDED).any()
    for ours, step in zip((verdicts == cl.Verdict.STABLE).sum(axis=1), steps, strict=True):
        theirs = int(row[f"stable_{step}_steps"])
        assert stats.fisher_exact([[ours, count - ours], [theirs, int(row["loops"]) - theirs]]).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("harmonic", "count"), [(3, 500), (11, 300), (21, 300), (41, 1200)])
def test_agrees_with_the_plain_search(harmonic, count):
    batch, cutoffs = draw(harmonic, count, seed=3), [0.084, 1.0]
    for cutoff, verdicts in zip(cutoffs, batch_verdicts(batch, cutoffs, "exact", 600), strict=True):
        assert set(verdicts) == {cl.Verdict.STABLE, cl.Verdict.INTERSECTING}
        np.testing.assert_array_equal(verdicts, plain_verdicts(batch, cutoff))


@pytest.mark.parametrize("method", ["exact", "grid"])
def test_one_search_serves_all_cutoffs(method):
    batch, cutoffs = draw(7, 60), [0.06, 0.3, 1.5, 3.0]
    alone = [batch_verdicts(batch, [cutoff], method, 200)[0] for cutoff in cutoffs]
    np.testing.assert_array_equal(batch_verdicts(batch, cutoffs, method, 200), alone)


def shifted(half, shift):
    coefficients = (half[:, 0] - 1j * half[:, 1]) * np.exp(1j * shift * np.arange(1, len(half) + 1))[:, None]
    return np.stack([coefficients.real, -coefficients.imag], axis=1)


@pytest.mark.parametrize("harmonic", [3, 9, 21])
def test_symmetries(harmonic):
    rng = np.random.default_rng(harmonic)
    for loop in random_loops(harmonic, 25):
        turn = Rotation.from_rotvec(rng.normal(size=3)).as_matrix()
        separations = sorted(crossing.separation for crossing in cl.find_crossings(loop))
        for twin in (
            cl.Loop.from_fourier(loop.a @ turn, loop.b @ turn),
            cl.Loop.from_fourier(shifted(loop.a, rng.uniform(0, 7)), shifted(loop.b, rng.uniform(0, 7))),
            cl.Loop.from_fourier(loop.b, loop.a),
            cl.Loop(loop.a, loop.b, np.array([1e-300, 0, 0])),  # hides the inversion symmetry from the search
        ):
            assert cl.classify(twin) == cl.classify(loop)
            assert sorted(crossing.separation for crossing in cl.find_crossings(twin)) == pytest.approx(
                separations, abs=1e-9
            )


@pytest.mark.parametrize(("harmonic", "count"), [(3, 40), (11, 20), (41, 5), (201, 1)])
def test_crossings_are_crossings(harmonic, count):
    found = [
        (loop, crossing)
        for loop in random_loops(harmonic, count)
        for crossing in cl.find_crossings(loop, cutoff=0.02)
    ]
    assert found
    for loop, crossing in found:
        assert (
            np.abs(
                loop.position(crossing.sigma1, crossing.t) - loop.position(crossing.sigma2, crossing.t)
            ).max()
            < 1e-10
        )
        assert 0 <= crossing.t < np.pi and 0.02 <= crossing.separation <= np.pi
        assert (crossing.sigma2 - crossing.sigma1) % (2 * np.pi) == pytest.approx(crossing.separation)


def test_a_cutoff_at_a_crossing_is_undecided_and_one_beside_it_is_not():
    loop = reference_loop(REFERENCE_LOOPS[0])
    widest = max(crossing.separation for crossing in cl.find_crossings(loop))
    assert cl.classify(loop, cutoff=widest - 1e-9) == cl.Verdict.INTERSECTING
    assert cl.classify(loop, cutoff=widest) == cl.Verdict.UNDECIDED
    assert cl.classify(loop, cutoff=widest + 1e-9) == cl.Verdict.STABLE


@pytest.mark.parametrize(
    ("family", "harmonic", "b_harmonic", "count"),
    [("odd_harmonic", 7, 7, 300), ("general", 7, 7, 300), ("odd_harmonic", 101, 11, 30)],
)
def test_the_layers_find_the_widest_crossing(family, harmonic, b_harmonic, count):
    """The hunt is for the greater cutoff, where it must fail, so the layers alone decide both."""
    batch, tried = draw(harmonic, count, family=family, b_harmonic=b_harmonic), 0
    for halves in batch.series:
        h = exact_roots(halves, batch.step, 0.01, 0.0, np.inf)[0][:, 2]
        widest = 2 * np.minimum(h, np.pi - h).max(initial=0)
        if 0.02 < widest < 3.1:
            for lower in ([], [0.01]):  # the root is in the lowest layer, or in any
                cutoffs = np.array([*lower, widest - 1e-3, widest + 1e-3])
                verdicts = exact_verdicts(halves[None], batch.step, cutoffs)
                assert list(verdicts[-2:, 0]) == [cl.Verdict.INTERSECTING, cl.Verdict.STABLE]
            tried += 1
    assert tried > count / 3


@pytest.mark.slow
def test_the_highest_harmonic_is_decided():
    batch = draw(1001, 60, b_harmonic=21)
    verdicts = batch_verdicts(batch, [0.02, 0.126], "exact", 600)
    assert set(verdicts[0]) == set(verdicts[1]) == {cl.Verdict.STABLE, cl.Verdict.INTERSECTING}
    roots, doubt_h, _ = exact_roots(batch.series[verdicts[0] == cl.Verdict.STABLE][0], 2, 0.01, 0.0, np.inf)
    assert doubt_h == -np.inf and (roots[:, 2] < 0.01).all()


def circle(turns, tilt=0.0):
    half = np.zeros((turns, 2, 3))
    half[-1] = Rotation.from_rotvec([tilt, 0, 0]).as_matrix()[:2]
    return half


def test_a_planar_loop_that_cannot_cross_is_stable():
    """Its halves' chords have lengths |sin 3h|/3 and sin h, which are never equal."""
    assert cl.classify(cl.Loop.from_fourier(circle(3), circle(1))) == cl.Verdict.STABLE


@pytest.mark.parametrize(("n", "m", "tilt"), [(1, 1, 0), (1, 1, 1), (3, 2, 0), (41, 39, 0)])
def test_a_degenerate_loop_is_never_stable(n, m, tilt):
    loop = cl.Loop.from_fourier(circle(n, tilt), circle(m))
    assert cl.classify(loop) == cl.Verdict.UNDECIDED
    with pytest.warns(cl.CosmicLoopsWarning, match="degenerate"):
        assert not cl.find_crossings(loop).complete


def test_a_crossing_proved_at_one_cutoff_counts_at_the_smaller_ones():
    """A loop wound three times has a surface of roots, and perhaps ordinary ones too."""
    batch = draw(5, 70)
    wound = np.zeros((70, 2, 8, 2, 3))
    wound[:, :, 1::3] = batch.series
    verdicts = batch_verdicts(batch._replace(series=wound), [0.084, 0.126, 0.168], "exact", 600)
    assert set(verdicts.ravel()) == {cl.Verdict.INTERSECTING, cl.Verdict.UNDECIDED}
    assert (np.diff(verdicts, axis=0) >= 0).all()


def test_a_hopeless_cutoff_does_not_spoil_the_others():
    batch = draw(5, 20)
    together = batch_verdicts(batch, [1e-12, 0.126], "exact", 600)
    assert cl.Verdict.UNDECIDED in together[0]
    np.testing.assert_array_equal(together[1], batch_verdicts(batch, [0.126], "exact", 600)[0])


@pytest.mark.parametrize(
    "options",
    [
        {"cutoff": 0},
        {"cutoff": 4},
        {"cutoff": np.nan},
        {"method": "fast"},
        {"method": "grid", "grid_points": 601},
        {"method": "grid", "cutoff": 0.001},
    ],
)
def test_bad_arguments(options):
    with pytest.raises(cl.CosmicLoopsError):
        cl.classify(reference_loop(REFERENCE_LOOPS[0]), **options)
