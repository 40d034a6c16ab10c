"""The backgrounds of a loop's radiation, of its life, and of lists of either."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.special import zeta

import cosmicloops as cl
from cosmicloops.physics.evaporation.course import RunningTotals
from cosmicloops.physics.evaporation.output import lifetime_output
from cosmicloops.physics.radiation.bins import BIN_EDGES
from helpers import random_polygons
from oracles.background import Universe, plateau

GMU, FREQUENCY = [1e-8, 1e-10, 1e-14], [1e-10, 1e-9, 1e-8, 1e-6, 1e-3, 100]
CUSPS = -np.diff(zeta(4 / 3, BIN_EDGES), append=0) / zeta(4 / 3)
FIRST, THIRD = np.eye(len(BIN_EDGES))[[0, 2]]


def h2_omega(source, gmu=GMU, frequency=FREQUENCY, **options):
    return cl.background(source, gmu, frequency, constant_dof=True, **options).h2_omega.values.squeeze()


def ages_of(spectrum_at, evaporated):
    gamma = np.array([spectrum_at(each).sum() for each in evaporated])
    return cumulative_trapezoid(1 / gamma, evaporated, initial=0)


def made_up_life(spectrum_at, to=0.99):
    """`spectrum_at` gives the power in each bin, when a share of the mass has gone."""
    steps, stages = np.linspace(0, to, 200), np.append(np.arange(0, to - 1e-9, 0.05), to)
    moments = [
        SimpleNamespace(clocks=RunningTotals(-np.log1p(-share), age), lost=())
        for share, age in zip(steps, ages_of(spectrum_at, steps), strict=True)
    ]
    spectra = np.array([spectrum_at(each) for each in stages])
    columns = {"mass": 1 - stages, "spectrum": spectra, "gamma": spectra.sum(axis=1)}
    return cl.Life(None, (), "", stages, columns, tuple(moments), 1.0)


def softening(evaporated):
    return (20 + 20 * evaporated) * FIRST + 130 * (1 - evaporated) ** 2 * THIRD


@pytest.mark.parametrize("to", [0.7, 0.99])
def test_a_life_with_a_constant_spectrum_gives_what_that_spectrum_gives(to):
    life, law = made_up_life(lambda _: 63 * CUSPS, to), h2_omega(cl.PowerLaw(63))
    np.testing.assert_allclose(h2_omega(life), law, rtol=3e-4)
    np.testing.assert_allclose(h2_omega(life, evolve=False), law, rtol=3e-4)


def test_the_plateau_of_a_changing_gamma():
    evaporated = np.linspace(0, 1, 20_001)
    gamma = (1.5 * np.trapezoid(np.sqrt(ages_of(softening, evaporated)), evaporated)) ** -2
    life = made_up_life(softening)
    assert h2_omega(life, 1e-9, 1e5) == pytest.approx(plateau(1e-9, gamma), rel=1e-3, abs=0)
    assert lifetime_output(life).steady_gamma == pytest.approx(gamma, rel=1e-3)


def test_a_changing_spectrum_at_every_frequency():
    evaporated, universe = np.linspace(0, 1, 2001), Universe()
    ages, powers = ages_of(softening, evaporated), np.array([softening(each)[[0, 2]] for each in evaporated])
    plain = [
        [universe.h2_omega_of_piece(g, f, ages, 1 - evaporated, [1, 3], powers) for f in FREQUENCY]
        for g in GMU
    ]
    np.testing.assert_allclose(h2_omega(made_up_life(softening)), plain, rtol=0.01)


def test_a_short_life_has_a_warning():
    with pytest.warns(cl.CosmicLoopsWarning, match="only until 20% had evaporated"):
        h2_omega(made_up_life(softening, 0.2))


@pytest.fixture(scope="module")
def powers(kernels):
    return [cl.radiation(each) for each in random_polygons(5, 12)]


@pytest.mark.filterwarnings("ignore:.*(missed rtol|has not died away)")
@pytest.mark.slow
def test_a_loops_bins_give_what_its_harmonics_give(kernels):
    power = cl.radiation(random_polygons(5, 1)[0], 0.003)
    n = np.array([*range(1, 33), *np.geomspace(40, 1e6, 24).round()])
    np.testing.assert_allclose(
        h2_omega(power), h2_omega(dict(zip(n, power.spectrum(n), strict=True))), rtol=0.015
    )


def test_a_list_has_the_mean_of_the_backgrounds_and_its_standard_error(powers):
    each = np.array([h2_omega(power) for power in powers])
    omega = cl.background(powers, GMU, FREQUENCY, constant_dof=True)
    np.testing.assert_allclose(omega.h2_omega, each.mean(axis=0), rtol=2e-3)
    np.testing.assert_allclose(omega.h2_omega_error, each.std(axis=0, ddof=1) / np.sqrt(12), rtol=0.02)
    assert omega.n_loops == 12 and "h2_omega_error" not in cl.background(powers[0], 1e-10, 1)


@pytest.mark.slow
def test_the_error_covers_the_truth_as_often_as_it_should(powers):
    rng, scores = np.random.default_rng(0), []
    for _ in range(40):
        sample = [
            replace(powers[0], gamma=gamma, _binned=gamma * FIRST) for gamma in rng.uniform(40, 160, 50)
        ]
        omega = cl.background(sample, 1e-9, 1e5, constant_dof=True)
        truth = plateau(1e-9, 1) * 2 * (160**0.5 - 40**0.5) / 120
        scores.append(((omega.h2_omega - truth) / omega.h2_omega_error).item())
    assert abs(np.mean(scores)) < 0.5 and 0.7 < np.std(scores) < 1.3


def test_too_few_loops_for_an_error(powers):
    with pytest.warns(cl.CosmicLoopsWarning, match="error is NaN"):
        assert cl.background(powers[:1], 1e-10, 1).h2_omega_error.isnull()
    with pytest.warns(cl.CosmicLoopsWarning, match="error is rough"):
        cl.background(powers[:5], 1e-10, 1)


def test_what_has_no_background_is_refused(powers):
    with pytest.warns(cl.CosmicLoopsWarning):
        circle = cl.radiation(cl.turok_loop(0, 0))
    for source, options, message in [
        (circle, {}, "no finite Γ"),
        (powers[0], {"evolve": True}, "needs a life"),
        ([powers[0], made_up_life(softening)], {}, "only results of radiation"),
    ]:
        with pytest.raises(cl.CosmicLoopsError, match=message):
            cl.background(source, 1e-10, 1, **options)


def pieces_of(life):
    """The ages, masses and powers of each daughter that was shed, and of the loop between its splits."""
    history, run = life.history, []
    for moment in life._moments:
        time, mass = moment.clocks.time, moment.clocks.mass
        spectrum = [np.interp(-mass, -history.mass, each) for each in history.spectrum.values.T]
        run.append((time, mass, spectrum))
        for daughter in moment.lost:
            power, own = cl.radiation(daughter), mass * daughter.rest_length / (2 * np.pi)
            yield [(time, own, power._binned), (time + own / power.gamma, 0, power._binned)]
        if moment.lost:
            yield run
            run = []
    yield [*run, (time + mass / sum(spectrum), 0, spectrum)]


def plain_sum_over_pieces(life, places):
    universe, total = Universe(20_000), np.zeros(len(places))
    n = np.sqrt(BIN_EDGES * np.append(BIN_EDGES[1:] - 1, 8 * BIN_EDGES[-1]))
    for piece in (each for each in pieces_of(life) if len(each) > 1):
        rows = np.array([[time, mass, *spectrum] for time, mass, spectrum in piece])
        ages = np.linspace(rows[0, 0], rows[-1, 0], 2000)
        masses, *powers = (np.interp(ages, rows[:, 0], each) for each in rows.T[1:])
        total += [universe.h2_omega_of_piece(*each, ages, masses, n, np.transpose(powers)) for each in places]
    return total


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cosmicloops.CosmicLoopsWarning")
@pytest.mark.parametrize("number", [0, 2])
def test_the_daughters_that_a_real_life_sheds_radiate_too(kernels, number):
    life = cl.evaporate(random_polygons(5, 3)[number], segments=24, progress=False)
    assert life.history.shed[-1] > 0.1
    frequency = [1e-11, 1e-9, 1e-8, 1e-6, 1e3]
    plain = plain_sum_over_pieces(life, [(1e-10, f) for f in frequency])
    np.testing.assert_allclose(h2_omega(life, 1e-10, frequency), plain, rtol=0.05)
    assert plateau(1e-10, lifetime_output(life).steady_gamma) / plain[-1] == pytest.approx(1, rel=0.01)


@pytest.fixture(scope="module")
def cascades():
    return [cl.fragment(loop, 0.3) for loop in random_polygons(5, 3)]


@pytest.mark.filterwarnings("ignore:The error is")
def test_a_weight_counts_as_repeats_do(cascades):
    powers = [cl.radiation(each.root, rtol=0.1) for each in cascades]
    for given in (powers, cascades):
        weighted = cl.background(given, 1e-10, [1e-9, 1.0], weights=[6, 2, 0])
        repeated = cl.background([given[0]] * 3 + [given[1]], 1e-10, [1e-9, 1.0])
        np.testing.assert_allclose(weighted.h2_omega, repeated.h2_omega, rtol=1e-9)
        assert "by the weight given" in weighted.source


@pytest.mark.filterwarnings("ignore:The error is")
def test_daughters_with_no_weights_have_a_warning(cascades):
    daughters = max(cascades, key=lambda each: len(each.daughters)).daughters
    powers = [cl.radiation(each, rtol=0.1) for each in daughters]
    with pytest.warns(cl.CosmicLoopsWarning, match="Some of these loops are daughters"):
        cl.background(powers, 1e-10, 1.0)
    assert "daughters" not in cl.background(powers, 1e-10, 1.0, weights=[1] * len(powers)).caveats


def test_one_cascade_is_no_sample(cascades):
    omega = cl.background(cascades[0], 1e-10, 1e4, loops="cascades", constant_dof=True)
    parts = [
        (each.rest_length / math.tau) ** 1.5 * plateau(1e-10, cl.radiation(each).gamma)
        for each in cascades[0].daughters
    ]
    assert "h2_omega_error" not in omega
    assert omega.h2_omega.item() / sum(parts) == pytest.approx(1, rel=2e-3)


def test_weights_and_cascades_that_cannot_be_used_are_refused(cascades):
    for source, options, message in [
        (cascades, {"weights": [1, 2]}, "Give a list of 3"),
        (cascades, {"weights": [1, -1, 1]}, "must not be negative"),
        (cascades, {"weights": [0, 0, 0]}, "some must be above 0"),
        (cascades, {"weights": [1, np.nan, 1]}, "missing or infinite"),
        (cascades, {"loops": "stable"}, "use daughters or cascades"),
        (cascades, {"evolve": True}, "a cascade has none"),
        (cascades[0], {"weights": [1]}, "weights are for a list"),
        ([14, 7], {"weights": [1, 1]}, "weights are for a list"),
        ([cascades[0], cl.radiation(cascades[0].root, rtol=0.1)], {}, "must hold only"),
    ]:
        with pytest.raises(cl.CosmicLoopsError, match=message):
            cl.background(source, 1e-10, 1.0, **options)
