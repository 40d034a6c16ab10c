import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cosmicloops as cl
from cosmicloops.loops.interface import piece_of
from cosmicloops.physics.radiation.bins import BIN_EDGES
from cosmicloops.physics.radiation.directions import total_power
from cosmicloops.physics.radiation.divergence import approaches_of
from cosmicloops.physics.radiation.power import _CURVE_SHARE, _source, radiation_of
from helpers import DATA, boosted, inscribed, random_loops, random_polygons
from oracles.beamed_power import high_harmonics, low_harmonics
from rounded import boosted_samples, burden, turned

pytestmark = pytest.mark.filterwarnings("error::cosmicloops.CosmicLoopsWarning")
POLYGONS = [json.loads(line) for line in (DATA / "polygons.jsonl").read_text().splitlines()]


def two_lines(angle):
    step = np.array([np.cos(angle), np.sin(angle), 0])
    return cl.polygon_loop([[1, 0, 0], [-1, 0, 0]], [step, -step])


def line_and_circle(segments):
    turn = 2 * np.pi * np.arange(segments) / segments
    return cl.polygon_loop(
        [[0, 0, 1], [0, 0, -1]], np.column_stack([np.cos(turn), np.sin(turn), 0 * turn]) * 2 / segments
    )


KNOWN = {
    "two lines at 90°": (two_lines(np.pi / 2), 44.3614, {}),
    "two lines at 60°": (two_lines(np.pi / 3), 47.9859, {}),
    "a line and a circle": (line_and_circle(200), 39.0025, {}),
    "Burden 1/1": (burden(1, 1, np.pi / 2), 54.84, {1: 13.81982, 2: 7.23141, 3: 4.36146}),
    "Burden 1/2": (burden(1, 2, np.pi / 2), 71.80, {1: 0, 2: 20.75159, 3: 0, 4: 9.52048}),
    "Burden 2/3": (burden(2, 3, 2), 113.66, {6: 38.58}),
    "Turok 0.5, 0": (cl.turok_loop(0.5, 0), 54.53, {1: 7.54168, 2: 4.71531, 3: 3.24958}),
    "Turok 0.3, 2": (cl.turok_loop(0.3, 2), 46.68, {1: 7.57823, 2: 5.68990, 3: 4.15781}),
    "Tufts": (cl.load_loop(DATA / "tufts-loop.dat"), 139.02, {1: 1.290, 2: 9.830, 3: 5.105, 4: 8.377}),
}


@pytest.mark.parametrize("rtol", [0.01, 0.001])
@pytest.mark.parametrize("name", KNOWN)
def test_known_loops(name, rtol):
    loop, gamma, spectrum = KNOWN[name]
    found = cl.radiation(loop, rtol)
    assert found.gamma == pytest.approx(gamma, rel=rtol) and found.gamma_error <= rtol * found.gamma
    np.testing.assert_allclose(found.spectrum(list(spectrum)), list(spectrum.values()), rtol=rtol, atol=5e-4)


@pytest.mark.parametrize("rtol", [0.01, 0.001])
@pytest.mark.parametrize("record", POLYGONS)
def test_reference_polygons(record, rtol):
    found = cl.radiation(cl.polygon_loop(record["a"], record["b"]), rtol)
    slack = rtol * found.gamma + abs(record["gamma_change"])
    assert found.gamma == pytest.approx(record["gamma"], abs=slack)
    assert np.linalg.norm(found.rocket) == pytest.approx(record["rocket"], abs=slack)
    np.testing.assert_allclose(found.spectrum([1, 2, 3, 4]), record["spectrum"], rtol=rtol, atol=1e-4)


@pytest.mark.parametrize("rtol", [0.008, 0.006, 0.004, 0.002])
def test_halves_that_repeat_lose_no_power_at_any_resolution(rtol):
    loop, gamma, _ = KNOWN["Burden 2/3"]
    assert cl.radiation(loop, rtol).gamma == pytest.approx(gamma, rel=rtol)


@pytest.mark.slow
def test_the_hard_turok_loop_agrees_with_a_second_method():
    loop = cl.turok_loop(0.5, 1.0)
    found, low = cl.radiation(loop, 0.003), low_harmonics(loop, 256, 40)
    assert found.gamma == pytest.approx(low.sum() + high_harmonics(loop, 256, 1024), rel=0.01)
    np.testing.assert_allclose(found.spectrum([1, 2, 3]), [6.75206, 2.48430, 2.11334], rtol=0.003)
    np.testing.assert_allclose(found._binned[:12], np.add.reduceat(low[:127], BIN_EDGES[:12] - 1), rtol=0.02)
    assert found._binned.sum() == pytest.approx(found.gamma)


def test_far_harmonics_follow_cusps_and_kinks():
    low, high = cl.radiation(burden(1, 1, 1.0), 0.02).spectrum([10**3, 10**6])
    assert low / high == pytest.approx(1e4, rel=0.03)
    n = np.array([30, 300, 3000])  # straight kinks give ln n / n²
    first, second = np.diff(n**2 * cl.radiation(two_lines(1.0)).spectrum(n))
    assert first == pytest.approx(second, rel=0.1) and first > 10


def assert_same(first, second):
    assert abs(first.gamma - second.gamma) < first.gamma_error + second.gamma_error
    sizes = np.linalg.norm([first.rocket, second.rocket], axis=1)
    assert abs(sizes[0] - sizes[1]) <= first.rocket_error + second.rocket_error


def test_a_smooth_loops_power_is_the_same_in_any_frame():
    rng = np.random.default_rng(0)
    for loop in [*random_loops(3, 2, family="general"), cl.turok_loop(0.3, 2)]:
        found, others = cl.radiation(loop), [turned(loop, rng), cl.Loop(loop.b, loop.a, -loop.drift)]
        if not loop.drift.any():
            others.append(cl.Loop.from_samples(*boosted_samples(loop, np.array([0.3, -0.2, 0.3]), 256)))
        for other in others:
            assert_same(found, cl.radiation(other))


def test_a_polygons_power_is_the_same_in_any_frame_and_its_rocket_turns_with_it():
    for loop in random_polygons(4, 5):
        found = cl.radiation(loop)
        assert np.linalg.norm(found.rocket) > 2 * found.rocket_error
        assert_same(found, cl.radiation(cl.polygon_loop(loop.b, np.roll(loop.a, 1, axis=0))))
        fast = cl.radiation(boosted(loop, np.array([0.7, 0.7, 0.1])))
        assert_same(found, fast)
        cycled = cl.radiation(cl.polygon_loop(np.roll(loop.a, 1, axis=1), np.roll(loop.b, 1, axis=1)))
        for rocket in (fast.rocket, np.roll(cycled.rocket, -1)):
            np.testing.assert_allclose(rocket, found.rocket, atol=2 * found.rocket_error)


def test_an_odd_loop_has_no_rocket_even_if_its_symmetry_is_not_used():
    for loop in random_loops(5, 3):
        found = radiation_of(replace(piece_of(loop), symmetric=False), 0.01)
        assert 0 < np.linalg.norm(found.rocket) < found.rocket_error and not cl.radiation(loop).rocket.any()


def test_a_daughter_with_no_cusp_radiates_as_a_polygon_inscribed_in_it():
    daughters = [each for loop in random_loops(11, 4) for each in cl.fragment(loop).daughters]
    chosen = [each for each in daughters if not cl.find_cusps(each)][:4]
    assert len(chosen) == 4
    for daughter in chosen:
        assert_same(cl.radiation(daughter), cl.radiation(inscribed(daughter, 400)))


def errors_of_the_quadratics(loops, rtol):
    """Relative, against far finer ones. Both take the same directions and harmonics, so little is chance."""
    rng = np.random.default_rng(0)
    directions, uniforms = rng.normal(size=(4000, 3)), rng.random((4000, 2))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)

    def power(loop, tolerance):
        return total_power(_source(piece_of(loop), tolerance), directions, uniforms, np.ones(4000))[0].sum()

    return np.array([power(loop, rtol) / power(loop, rtol / 100) - 1 for loop in loops])


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [0.01, 0.002])
def test_the_quadratics_keep_to_their_share_of_the_error_beside_kinks(rtol):
    daughters = [each for loop in random_loops(21, 3) for each in cl.fragment(loop, 0.02).daughters[::2]]
    assert np.percentile(abs(errors_of_the_quadratics(daughters, rtol)), 80) < _CURVE_SHARE * rtol


@pytest.mark.slow
def test_the_quadratics_keep_to_their_share_of_the_error_on_whole_loops():
    assert abs(np.median(errors_of_the_quadratics(random_loops(3, 15), 0.01))) < _CURVE_SHARE * 0.01


@pytest.mark.parametrize("loop", [burden(1, 1, 0), burden(1, 1, np.pi), burden(3, 2, 0), two_lines(0)])
def test_a_power_that_diverges_says_so(loop):
    with pytest.warns(cl.CosmicLoopsWarning, match="diverges"):
        found = cl.radiation(loop)
    assert found.gamma == np.inf and 0 < found.spectrum(6) < 100


def test_a_tolerance_that_is_out_of_reach_gives_the_error_that_was_reached():
    found = radiation_of(piece_of(cl.turok_loop(0.5, 0)), 1e-5, patience=0.02)
    assert "could not be reached" in found.note and 1e-5 < found.gamma_error / found.gamma < 0.1
    assert found.gamma == pytest.approx(54.53, abs=found.gamma_error + 0.02)


@pytest.mark.parametrize("n", [0, 1.5, [1, -2], 1e12, "x"])
def test_bad_harmonics_are_refused(n):
    with pytest.raises(cl.CosmicLoopsError):
        cl.radiation(two_lines(1)).spectrum(n)


@pytest.mark.parametrize("rtol", [0, 1, float("nan"), "tight"])
def test_bad_tolerances_are_refused(rtol):
    with pytest.raises(cl.CosmicLoopsError, match=r"rtol is .*; give"):
        cl.radiation(two_lines(1), rtol)


def gamma_of_two_lines(angle):
    """Garfinkle and Vachaspati's closed form, written so that it keeps its digits at small angles."""
    sin, cos = np.sin(angle / 2) ** 2, np.cos(angle / 2) ** 2
    return -64 / np.sin(angle) ** 2 * (cos * np.log1p(-sin) + sin * np.log(sin))


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [0.003, 0.01, 0.05, 0.3])
def test_nearly_coincident_halves_are_within_their_error_or_warn(rtol):
    angles, turn = 10 ** -np.arange(1, 12.1, 0.25), Rotation.from_rotvec([0.3, 0.5, 0.7])
    loops = [two_lines(angle) for angle in angles]
    loops[::2] = [cl.polygon_loop(turn.apply(loop.a), turn.apply(loop.b)) for loop in loops[::2]]
    found = [radiation_of(piece_of(loop), rtol) for loop in loops]
    silent = [(each, angle) for each, angle in zip(found, angles, strict=True) if not each.note]
    misses = [abs(each.gamma - gamma_of_two_lines(angle)) / each.gamma_error for each, angle in silent]
    assert len(silent) >= 15 and max(misses) < 1.3 and np.mean(np.less(misses, 1)) > 0.9


def test_a_gamma_that_is_only_a_lower_bound_says_so():
    with pytest.warns(cl.CosmicLoopsWarning, match="lower bound"):
        found = cl.radiation(two_lines(1e-8))
    assert found.gamma < gamma_of_two_lines(1e-8) < found.gamma + found.gamma_error


def test_one_short_pair_of_nearly_coincident_segments_is_not_missed():
    """A share l of each half within an angle θ adds 32 l ln(1/θ) to Γ."""

    def loop(angle):
        a = np.array([[0.004, 0, 0], [0, 0.498, 0], [-0.004, -0.498, 0]])
        b = np.array([[-0.004, 0, 0.004 * angle], [0, 0, 0.498], [0.004, 0, -0.498 - 0.004 * angle]])
        return cl.polygon_loop(*(half / np.linalg.norm(half, axis=1).sum() for half in (a, b)))

    wide, narrow = cl.radiation(loop(0.1), 0.002), cl.radiation(loop(1e-4))
    assert narrow.gamma - wide.gamma == pytest.approx(32 * 0.004 * np.log(1e3), abs=narrow.gamma_error)


@pytest.mark.slow
def test_gamma_of_two_circles_grows_as_they_close_or_says_that_it_is_too_low():
    """It gains about 34 for each factor of ten in their angle."""
    found = [radiation_of(piece_of(burden(1, 1, angle)), 0.1, patience=0.1) for angle in (0.3, 0.03, 1e-5)]
    assert found[1].gamma - found[0].gamma == pytest.approx(
        34, abs=found[0].gamma_error + found[1].gamma_error
    )
    assert not found[1].note and "lower bound" in found[2].note


def test_segments_that_are_close_by_chance_do_not_make_a_wiggly_polygon_slow():
    """Searching for narrow beams took fifty times as long here, and they hold under 1% of its Γ."""
    piece = piece_of(random_polygons(10, 1, "scherrer_press", segments=1200)[0])
    approaches, found = approaches_of(_source(piece, 0.03)), radiation_of(piece, 0.03, patience=0.2)
    assert approaches.may_hide_power(0.03) and not approaches.may_hide_power(0.03, found.gamma)
    assert not found.note and found.gamma_error <= 0.03 * found.gamma


@pytest.mark.slow
def test_a_loose_tolerance_does_not_lose_the_highest_harmonics_of_cusps():
    daughters = [each for loop in random_loops(11, 12) for each in cl.fragment(loop, 0.05).daughters]
    with_cusps = [each for each in daughters if cl.find_cusps(each)]
    loose, tight = (sum(cl.radiation(each, rtol)._binned for each in with_cusps) for rtol in (0.05, 0.005))
    assert loose[-4:].sum() == pytest.approx(tight[-4:].sum(), rel=0.08)


def test_a_mirror_image_has_the_radiation_that_it_would_have_by_itself():
    cascade = cl.fragment(cl.odd_harmonic_loop(theta_a=[1], phi_a=[3], tilt=1, theta_b=[2], phi_b=[2]))
    image = next(each for each in cascade.daughters if each._piece.original)
    copied, alone = cl.radiation(image), cl.radiation(image.rotated(np.eye(3)))
    assert copied.gamma == pytest.approx(alone.gamma, abs=copied.gamma_error + alone.gamma_error)
    assert (
        np.linalg.norm(copied.rocket - alone.rocket) < 2 * alone.rocket_error < np.linalg.norm(alone.rocket)
    )
