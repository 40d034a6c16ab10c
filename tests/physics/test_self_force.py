"""One period of back-reaction, against the Tufts code, a brute-force sum, and the radiation itself."""

import json

import numpy as np
import pytest

import cosmicloops as cl
from cosmicloops.physics.evaporation.null_steps import null_steps_of
from cosmicloops.physics.evaporation.self_force import SelfForce
from cosmicloops.physics.evaporation.trend import trend_of
from helpers import DATA, random_polygons, stable_loops_of_all_kinds
from oracles.point_force import change_of_step

REFERENCE = [json.loads(line) for line in (DATA / "backreaction.jsonl").read_text().splitlines()]


def null(steps):
    return np.column_stack([np.linalg.norm(steps, axis=1), steps])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def on_midlines(a, b):
    return SelfForce(a, b).changes_at(np.arange(len(a)), np.full(len(a), 0.5))


@pytest.mark.parametrize("record", REFERENCE, ids=lambda record: record["name"])
def test_the_changes_on_midlines_are_the_references(record):
    a, b = null(-np.array(record["a"])[::-1]), null(record["b"])
    da, db = on_midlines(a, b), on_midlines(b, a)
    assert rms(-da[::-1, 1:] - record["da"]) < 1e-4 * rms(record["da"])
    assert rms(db[:, 1:] - record["db"]) < 1e-4 * rms(record["db"])
    assert -(da[:, 0].sum() + db[:, 0].sum()) / a[:, 0].sum() == pytest.approx(
        record["gamma_midlines"], abs=0.01
    )


@pytest.mark.slow
def test_a_brute_force_sum_agrees_anywhere_on_a_step():
    rng = np.random.default_rng(0)
    for loop in random_polygons(5, 2):
        moving = loop.boosted([0.2, 0.1, -0.3])
        a, b, shares = null(-moving.a[::-1]), null(moving.b), rng.uniform(0.05, 0.95, 5)
        slow = [change_of_step(a, b, step, share, 20_000) for step, share in enumerate(shares)]
        assert rms(SelfForce(a, b).changes_at(np.arange(5), shares) - slow) < 0.01 * rms(slow)


def test_the_force_is_the_same_in_every_frame_and_from_every_start():
    loop, speed = random_polygons(9, 1)[0], 0.8
    a, b = null(-loop.a[::-1]), null(loop.b)
    lorentz = np.eye(4)
    lorentz[:2, :2] = np.array([[1, speed], [speed, 1]]) / np.sqrt(1 - speed**2)
    expected = np.roll(on_midlines(a, b), 4, axis=0) @ lorentz
    found = on_midlines(np.roll(a, 4, axis=0) @ lorentz, np.roll(b, 2, axis=0) @ lorentz)
    assert rms(found - expected) < 1e-4 * rms(expected)


def test_the_force_takes_the_energy_and_the_momentum_that_are_radiated():
    """The benchmark `back-reaction` does this for more and finer loops."""
    for loop in stable_loops_of_all_kinds(1):
        steps = null_steps_of(loop.at_rest().to_polygon(100), 100)
        trend, power = trend_of(steps), cl.radiation(steps.polygon(), 0.005)
        assert trend.gamma == pytest.approx(power.gamma, rel=0.015)
        assert np.linalg.norm(trend.rocket - power.rocket) < 0.01 * power.gamma


def test_using_an_odd_loops_symmetry_changes_nothing():
    steps = null_steps_of(cl.turok_loop(0.3, 2.0).to_polygon(40), 40)
    assert steps.is_odd
    half, whole = (
        trend_of(steps),
        trend_of(steps._replace(a=steps.whole()[0], b=steps.whole()[1], is_odd=False)),
    )
    np.testing.assert_allclose(np.vstack([half.a, half.a * [1, -1, -1, -1]]), whole.a, atol=1e-3)
    assert half.gamma == pytest.approx(whole.gamma, rel=1e-4)
