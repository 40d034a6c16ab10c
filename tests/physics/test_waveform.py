"""Waveforms, against reference values, plain sums, the power, and the laws of cusps and kinks."""

from pathlib import Path

import numpy as np
import pytest

import cosmicloops as cl
from cosmicloops.loops.lorentz import null_vectors_in_frame
from cosmicloops.physics.radiation.beam import AXIS_AMPLITUDE, beam_cells, brightness
from helpers import command, random_loops, random_polygons, refusal

pytestmark = pytest.mark.filterwarnings("error")
TUROK = cl.turok_loop(0.3, 2.0)


@pytest.fixture(scope="module")
def daughter():
    """It moves fast, and has kinks and a cusp."""
    every = [each for loop in random_loops(7, 6) for each in cl.fragment(loop).daughters]
    return next(each for each in every if np.linalg.norm(each.velocity) > 0.6 and cl.find_cusps(each))


@pytest.fixture(params=["smooth", "polygon", "daughter", "daughter of a polygon"])
def loop(request, daughter):
    polygon = random_polygons(9, 1)[0]
    kinds = {"smooth": random_loops(5, 1)[0], "polygon": polygon, "daughter": daughter}
    return kinds.get(request.param) or cl.fragment(polygon, 0.01).daughters[0]


@pytest.mark.parametrize(
    ("direction", "expected"),
    [
        ([1, 2, 2], {1: 0.21066, 2: 0.110535, 10: 3.2137e-4}),
        ([-1, 0, 0], {1: 0.31501, 100: 5.8087e-4, 10_000: 1.27662e-6}),
    ],
)
def test_the_reference_amplitudes(direction, expected):
    wave = cl.waveform(TUROK, direction, max(expected))
    np.testing.assert_allclose(wave.amplitude.sel(n=list(expected)), list(expected.values()), rtol=5e-5)


@pytest.mark.parametrize("kind", ["smooth", "polygon"])
def test_both_polarisations_are_those_of_a_plain_sum_over_the_string(kind):
    """That sum takes the stress from the string's velocity and tangent, and the phase from its place."""
    loop, points, rtol = (
        (random_loops(5, 1)[0], 64, 1e-9) if kind == "smooth" else (random_polygons(4, 1)[0], 900, 0.02)
    )
    theta, phi = 2.0, -0.7
    direction = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    axes = np.array(
        [
            [np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)],
            [-np.sin(phi), np.cos(phi), 0],
        ]
    )
    sigma, t = np.meshgrid(np.arange(2 * points) * np.pi / points, (np.arange(points) + 0.3) * np.pi / points)
    velocity = loop.string_velocity(sigma, t) @ axes.T
    stretch = (loop.a_prime(sigma - t) + loop.b_prime(sigma + t)) / 2 @ axes.T
    stress = np.einsum("tsi,tsj->ijts", velocity, velocity) - np.einsum("tsi,tsj->ijts", stretch, stretch)
    arrival = t - (loop.position(sigma, t) - loop.position(0, 0)) @ direction
    h = np.array([4 * (stress * np.exp(2j * n * arrival)).mean(axis=(-2, -1)) for n in (1, 2, 3)])

    wave = cl.waveform(loop, 5 * direction, 3)
    atol = rtol * wave.amplitude.max().item()
    np.testing.assert_allclose([wave.theta_hat, wave.phi_hat], axes, atol=1e-15)
    np.testing.assert_allclose(wave.h_plus_n, (h[:, 0, 0] - h[:, 1, 1]) / 2, atol=atol)
    np.testing.assert_allclose(wave.h_cross_n, h[:, 0, 1], atol=atol)
    in_time = 2 * (wave.h_cross_n * np.exp(-2j * wave.n * wave.t)).sum("n").real
    np.testing.assert_allclose(wave.h_cross, in_time, atol=1e-14)


def test_a_polygons_high_harmonics_are_those_of_its_closed_form():
    polygon = random_polygons(7, 1)[0]
    n = np.array([1, 77, 20_000])
    halves = []
    for steps, sign in ((-polygon.a, -1), (polygon.b, 1)):
        lag = np.linalg.norm(steps, axis=1) - steps[:, 2]
        phases = np.exp(1j * sign * n[:, None] * (lag.cumsum() - lag / 2))
        halves.append(phases * np.sinc(n[:, None] * lag / (2 * np.pi)) @ steps[:, :2] / (2 * np.pi))
    a, b = (each.T for each in halves)
    wave = cl.waveform(polygon, [0, 0, 1], n[-1]).sel(n=n)
    np.testing.assert_allclose(wave.h_plus_n, 2 * (a[0] * b[0] - a[1] * b[1]), rtol=1e-7)


def test_a_harmonic_does_not_depend_on_the_highest_that_is_asked_for(loop):
    few, many = (cl.waveform(loop, [1, -2, 0.5], highest).h_plus_n[:40] for highest in (40, 3000))
    np.testing.assert_allclose(few, many, rtol=0, atol=1e-14)


def test_the_power_over_the_sky_is_the_spectrum(loop):
    cosines, weights = np.polynomial.legendre.leggauss(10)
    n = np.arange(1, 5)
    power = 0
    for cosine, weight in zip(cosines, weights, strict=True):
        for phi in np.arange(20) * np.pi / 10:
            direction = [*(np.sqrt(1 - cosine**2) * np.array([np.cos(phi), np.sin(phi)])), cosine]
            power += (
                weight * np.pi / 10 * 2 * np.pi * n**2 * cl.waveform(loop, direction, 4).amplitude.values ** 2
            )
    np.testing.assert_allclose(power, cl.radiation(loop, 0.003).spectrum(n), rtol=0.005)


def test_the_waveform_is_the_same_in_any_frame():
    moving = TUROK.boosted([0.3, -0.6, 0.4])
    at_rest, found = (cl.waveform(each, [1, 2, 2], 50) for each in (TUROK, moving))
    np.testing.assert_allclose(found.amplitude, at_rest.amplitude, rtol=0, atol=1e-9)
    assert 2 * found.t[1] * found.t.size == pytest.approx(moving.rest_length)


def test_toward_a_cusp_the_harmonics_fall_with_the_predicted_height(daughter):
    for loop in (TUROK.boosted([0.5, 0.5, 0]), random_loops(5, 1)[0], daughter):
        cusp = max(cl.find_cusps(loop), key=lambda each: each.strength)
        wave = cl.waveform(loop, cusp, 50_000)
        np.testing.assert_allclose(wave.direction, cusp.rest_direction)
        high = wave.amplitude[25_000:] * (2 * wave.n[25_000:]) ** (4 / 3)
        assert high.mean() == pytest.approx(2 * 0.4253 * cusp.strength, rel=0.02)


def test_toward_a_kinks_path_the_harmonics_fall_as_the_power_five_thirds():
    """A kink in b lights the path of −a′."""
    first = cl.odd_harmonic_loop(theta_a=[1], phi_a=[3], tilt=1, theta_b=[2], phi_b=[2])
    loop = cl.fragment(first).daughters[0]
    places = [kink.place for kink in cl.find_kinks(loop) if kink.half == "a"]
    stretch = np.diff(places).argmax()
    heading = -loop.a_prime(np.mean(places[stretch : stretch + 2]))
    wave = cl.waveform(loop, null_vectors_in_frame(heading, loop.velocity)[1], 64_000)
    low, high = (np.sqrt((wave.amplitude**2 * wave.n ** (10 / 3))[n : 2 * n].mean()) for n in (2000, 32_000))
    assert abs(np.log(high / low) / np.log(16)) < 0.02


def test_a_cusps_spike_arrives_when_its_signal_should():
    cusp = cl.find_cusps(TUROK)[0]
    wave = cl.waveform(TUROK, cusp, 2000)
    arrival = cusp.t - (TUROK.position(cusp.sigma, cusp.t) - TUROK.position(0, 0)) @ cusp.direction
    bend = abs(np.roll(wave.h_plus, 1) + np.roll(wave.h_plus, -1) - 2 * wave.h_plus)
    assert np.sin(wave.t[bend.values.argmax()] - arrival) == pytest.approx(0, abs=1e-3)


def test_the_beam_has_the_shape_of_the_exact_waveform():
    n, cusp = 100_000, next(each for each in cl.find_cusps(TUROK) if each.direction[0] < 0)
    u, v = cusp.sigma - cusp.t, cusp.sigma + cusp.t
    bends = [
        (prime(s + 1e-5) - prime(s - 1e-5)) / 2e-5 for prime, s in ((TUROK.a_prime, u), (TUROK.b_prime, v))
    ]
    normals = [np.cross(cusp.direction, each / np.linalg.norm(each)) for each in bends]
    scales = [(2 * n / (4 * np.linalg.norm(each))) ** (1 / 3) for each in bends]
    y = np.array([0.5, 0.9])
    offset = np.linalg.solve([*normals, cusp.direction], [*(y / scales), 0])
    found = cl.waveform(TUROK, cusp.direction + offset, n).amplitude[-1] / (
        2 * AXIS_AMPLITUDE * cusp.strength * (2 * n) ** (-4 / 3)
    )
    assert min(abs(found / brightness(y[0], sign * y[1]) - 1) for sign in (1, -1)) < 0.03


def test_the_beam_holds_the_power_of_the_sum_rule():
    cells, area = beam_cells()
    assert 2 * np.pi * AXIS_AMPLITUDE**2 * area * (cells**2).sum() == pytest.approx(6.734, rel=2e-4)
    assert cells.max() == pytest.approx(1.68, abs=0.005)


def test_a_cusps_direction_in_the_wrong_frame_has_a_warning(daughter):
    with pytest.warns(cl.CosmicLoopsWarning, match="give the cusp itself"):
        cl.waveform(daughter, np.round(cl.find_cusps(daughter)[0].direction, 3), 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((TUROK, [0, 0, 0]), "not all 0"),
        ((TUROK, [1, 2]), "three numbers"),
        ((TUROK, cl.find_cusps(TUROK)), "Give one of them"),
        ((TUROK, cl.find_cusps(random_loops(5, 1)[0])[0]), "not one of this loop's"),
        ((TUROK, [1, 2, np.nan]), "finite"),
        ((TUROK, [1, 2, 2], 10**9), "from 1 to 100,000"),
        (("loop.yaml", [1, 2, 2]), "load_loop"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(cl.CosmicLoopsError, match=message):
        cl.waveform(*arguments)


def test_inspect_draws_it_toward_the_strongest_cusp_or_where_it_is_told():
    loop = cl.turok_loop(0.5, 1.0)
    cl.save_loop(loop, "loop.yaml")
    strongest = max(each.strength for each in cl.find_cusps(loop))
    assert f"{strongest:.4f}" in command("inspect", "loop.yaml", "--waveform", "cusp.svg").stdout
    assert f"a cusp of strength {strongest:.3g}" in Path("cusp.svg").read_text()
    command("inspect", "loop.yaml", "--waveform", "z.svg", "--direction", 0, 0, -2)
    assert "Toward (0, 0, -1)" in Path("z.svg").read_text()
    assert "only for a waveform" in refusal("inspect", "loop.yaml", "--direction", 0, 0, 1)


def test_inspect_names_the_frames_only_for_a_loop_that_moves(daughter):
    assert "only strength and beam width are in its rest frame" in str(cl.inspect(daughter))
    assert "The loop moves" not in str(cl.inspect(TUROK))
