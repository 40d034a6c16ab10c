"""Whole lives, against reference lives, loops that keep their shape, and conservation laws."""

import json
import signal
import warnings

import numpy as np
import pytest

import cosmicloops as cl
from cosmicloops.physics.evaporation.course import CrossingWatch
from cosmicloops.physics.evaporation.null_steps import null_steps_of
from helpers import DATA, random_loops, random_polygons
from rounded import burden, turned

pytestmark = pytest.mark.filterwarnings("error::cosmicloops.CosmicLoopsWarning")

REFERENCE = {
    each["name"]: each for each in map(json.loads, (DATA / "evaporation.jsonl").read_text().splitlines())
}
WALK, CURVE = (cl.polygon_loop(REFERENCE[name]["a"], REFERENCE[name]["b"]) for name in ("walk4", "curve20"))
TUROK = cl.turok_loop(0.3, 2.0)


def evaporate(loop, to, segments=64, **options):
    return cl.evaporate(loop, to, segments, progress=False, **options)


def line(direction):
    return np.array([direction, np.negative(direction)], float)


@pytest.fixture(scope="module")
def splitting():
    return evaporate(cl.polygon_loop(3 * WALK.a, 3 * WALK.b), 0.6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "loop"), [("walk4", WALK), ("curve20", CURVE)])
def test_the_reference_lives_at_their_finest(name, loop):
    life = evaporate(loop, 0.5, 80, split=False)
    for stage in REFERENCE[name]["life"][-3:]:
        ours = life.history.sel(evaporated=stage["evaporated"])
        assert ours.gamma == pytest.approx(stage["gamma"], rel=0.03)
        assert ours.periods == pytest.approx(stage["periods"], rel=0.03)
    assert not life.shed and (life.history.shed == 0).all()
    assert (life.first_crossing is not None and life.first_crossing < 0.1) == (name == "walk4")


def test_a_line_with_a_circle_keeps_its_gamma():
    angles = np.arange(64) * np.pi / 32
    loop = cl.polygon_from_points(
        [[0, 0, 0], [0, 0, 1]], np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    )
    life = evaporate(loop, 0.5)
    np.testing.assert_allclose(life.history.gamma, 39.0, rtol=0.01)
    np.testing.assert_allclose(life.history.time, life.history.evaporated / 39.0, rtol=0.01)
    np.testing.assert_allclose(life.history.periods, -2 * np.log(life.history.mass) / 39.0, rtol=0.01)
    np.testing.assert_allclose(life.at(0.5).axes, loop.axes, rtol=1e-3)


def test_the_square_garfinkle_vachaspati_loop_keeps_its_shape():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    square = cl.polygon_loop(line([1, 0, 0]), line([0, 1, 0])).rotated(turn)
    with pytest.warns(cl.CosmicLoopsWarning, match="could not always be proved whether the loop crosses"):
        life = evaporate(square, 0.5)
    sigma = np.linspace(0, 6, 30)
    np.testing.assert_allclose(life.at(0.5).position(sigma, 0.7), square.position(sigma, 0.7), atol=1e-9)
    assert life.first_crossing is None and life.history.time[-1] == pytest.approx(
        0.5 / (64 * np.log(2)), rel=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loop", "segments"),
    [
        (cl.polygon_loop(line([1, 0, 0]), line([1 / 2, np.sqrt(3) / 2, 0])), 32),
        (burden(1, 2, np.pi / 2), 24),
        (cl.turok_loop(0.5, 0.0), 34),  # Its cusps fall in the middles of two chords.
        (cl.turok_loop(0.5, 1.0), 33),
    ],
)
def test_exactly_symmetric_loops_give_numbers(loop, segments):
    with warnings.catch_warnings(action="ignore", category=cl.CosmicLoopsWarning):
        history = evaporate(loop, 0.1, segments).history.drop_vars("widest_crossing")
    assert all(np.isfinite(values).all() for values in history.values())
    assert abs(history.energy_mismatch).max() < 0.06


def test_a_life_does_not_depend_on_the_frame_or_on_where_the_halves_start():
    rolled = cl.polygon_loop(np.roll(CURVE.a, 7, axis=0), np.roll(CURVE.b, 3, axis=0))
    pairs = [
        (CURVE, rolled.boosted([0.5, -0.6, 0.3]), 60),
        (TUROK, turned(TUROK, np.random.default_rng(0)).boosted([0, 0.4, 0]), 64),
    ]
    for loop, other, segments in pairs:
        ours, theirs = (evaporate(each, 0.15, segments).history.isel(evaporated=-1) for each in (loop, other))
        assert theirs.time == pytest.approx(ours.time.item(), rel=0.005)
        assert theirs.gamma == pytest.approx(ours.gamma.item(), rel=0.015)
        for name in ("recoil", "angular_momentum"):
            assert np.linalg.norm(theirs[name]) == pytest.approx(
                np.linalg.norm(ours[name]), rel=0.02, abs=1e-3
            )


def test_the_recoil_is_opposite_to_the_momentum_that_is_radiated():
    life = evaporate(CURVE, 0.02, 60)
    power = cl.radiation(life.at(0.01))
    expected = power.rocket / power.gamma * np.log(0.98)
    assert np.linalg.norm(life.history.recoil[-1] - expected) < 0.1 * np.linalg.norm(expected)


def test_a_loop_splits_when_it_first_crosses_and_all_its_mass_is_accounted_for(splitting):
    life, history = splitting, splitting.history
    assert 0.05 < life.first_crossing < 0.1 and life.shed[0][0] == life.first_crossing
    assert cl.classify(life.at(life.first_crossing - 0.003), 0.3) == cl.Verdict.STABLE
    assert cl.classify(life.at(life.first_crossing), 0.3) == cl.Verdict.INTERSECTING
    np.testing.assert_allclose(history.mass + history.radiated + history.shed, 1)
    assert (history.mass <= 1 - history.evaporated + 1e-9).all() and history.shed[-1] > 0.2

    before, after = life.at(life.first_crossing), life.at(life.first_crossing + 1e-9)
    lost = [each for share, each in life.shed if share == life.first_crossing]
    energy = before.length * before.scale - sum(each.length * each.scale for each in lost)
    momentum = sum(each.length * each.scale * each.velocity for each in lost)
    assert after.length * after.scale == pytest.approx(np.sqrt(energy**2 - momentum @ momentum))
    assert all(each.rest_length * each.scale < after.length * after.scale for each in lost)


def test_the_loop_at_any_stage_has_its_physical_size_and_its_history(splitting):
    life = splitting
    assert life.at(0.03).scale == pytest.approx(0.97 * life.at(0).scale) and life.at(
        0
    ).scale == pytest.approx(3)
    for stage in (0.0, 0.05, 0.6):
        loop, row = life.at(stage), life.history.sel(evaporated=stage)
        assert np.abs(loop.velocity).max() < 1e-12 and len(loop.a) == len(loop.b) == 64
        assert row.gamma == pytest.approx(cl.radiation(loop).gamma, rel=0.01)
        assert row.spectrum.sum() == pytest.approx(row.gamma.item())
        assert row.cusps == len(cl.find_cusps(loop))
        np.testing.assert_allclose(row.angular_momentum, loop.angular_momentum * (loop.scale / 3) ** 2)
    with pytest.raises(cl.CosmicLoopsError, match=r"runs from 0 to 0\.6"):
        life.at(0.61)


def test_the_wiggles_are_the_power_of_each_band_of_harmonics():
    """Turok's a′ has the mean squares (1 − α)² + 2α(1 − α) and α² in its harmonics 1 and 3, and b is a
    circle.
    """
    wiggles = evaporate(TUROK, 0.001).history.wiggles[0]
    np.testing.assert_allclose(wiggles[:3], [1 - 0.3**2 / 2, 0.3**2 / 2, 0], atol=0.003)


def test_crossings_that_only_the_corners_make_are_not_real():
    watch, seen = CrossingWatch(0.02, 100), 0
    for loop in [each for each in random_loops(11, 250) if cl.classify(each, 0.005) == cl.Verdict.STABLE]:
        steps = null_steps_of(loop.to_polygon(100), 100)
        seen += watch.widest(steps) > watch.min_real_separation
        assert not watch.is_real(steps)
    assert seen >= 2
    crossing = [each for each in random_loops(11, 30) if cl.classify(each, 0.6) == cl.Verdict.INTERSECTING]
    assert crossing and all(watch.is_real(null_steps_of(each.to_polygon(100), 100)) for each in crossing)


def test_refitting_keeps_the_shape_and_the_kinks_of_splits():
    for daughter in cl.fragment(random_polygons(12, 1)[0], 0.3).daughters:
        polygon = null_steps_of(daughter, 400).polygon()
        np.testing.assert_allclose(
            polygon.axes / polygon.length, daughter.axes / daughter.rest_length, atol=1e-3
        )
        assert polygon._piece.kinks == daughter.kinks


def test_too_few_segments_give_a_warning():
    with pytest.warns(cl.CosmicLoopsWarning, match="resolution is not enough.*Give more segments"):
        assert evaporate(random_loops(41, 1)[0], 0.01, 32, split=False).note


@pytest.mark.parametrize("thickness", [1e-4, 1e-3])
def test_a_nearly_flat_loop_is_not_told_to_use_more_segments(thickness):
    """For the thinner one, the force is out by 28% at 50 segments, 3% at 100 and 12% at 200."""
    s = np.linspace(0, 2 * np.pi, 2000, endpoint=False) + 0.001

    def half(bend, phase):
        angle = s + bend * np.sin(2 * s + phase)
        steps = np.c_[np.cos(angle), np.sin(angle), thickness * (np.sin(s + phase) + np.cos(3 * s))]
        return steps / np.linalg.norm(steps, axis=1, keepdims=True)

    with pytest.warns(cl.CosmicLoopsWarning, match="nearly flat.*more segments may not help"):
        life = evaporate(cl.polygon_loop(half(0.3, 0.3), half(0.2, 1.9)), 0.01, 50, split=False)
    assert "Give more segments" not in life.note


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"segments": 20_000}, r"would take about [\d,]+ hours"),
        ({"segments": 1001}, "would take about 1 hours?"),
        ({"segments": 8}, "from 16 to 1,000"),
        ({"segments": "many"}, "segments is 'many'"),
        ({"to": 1}, "up to 0.99"),
        ({"to": 0}, "above 0"),
        ({"cutoff": -1}, "cutoff"),
        ({"split": "no"}, "True or False"),
        ({"loop": "loop.yaml"}, "load_loop"),
        (
            {"loop": cl.Loop.from_fourier(np.eye(3)[None, :2], np.eye(3)[None, :2])},
            "cannot be evolved.*diverges",
        ),
    ],
)
def test_what_cannot_be_done_is_refused(options, message):
    with pytest.raises(cl.CosmicLoopsError, match=message):
        cl.evaporate(**{"loop": TUROK, "progress": False} | options)


def test_it_shows_progress_and_hears_ctrl_c(capsys):
    cl.evaporate(TUROK, 0.03, 48)
    assert "3 of 3 per cent" in capsys.readouterr().err
    usual = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 1.5)
        with pytest.raises(KeyboardInterrupt):
            cl.evaporate(TUROK, segments=1000)  # It would take half an hour.
    finally:
        signal.signal(signal.SIGALRM, usual)
