"""The rate of bursts from a model or from the user's loops, against reference values and plain sums."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import cosmicloops as cl
from cosmicloops.measures.quantities.bursts import STRENGTH_NODES, on_nodes
from cosmicloops.physics.cusp_beams import Beams
from helpers import random_loops, random_polygons
from oracles import bursts
from oracles.background import H_100, Universe

pytestmark = pytest.mark.filterwarnings("error", "ignore:Some rates are rough")
TUROK = cl.turok_loop(0.3, 2.0)
POINTS = [(1e-10, 1e-3, 1e-22), (1e-10, 1e-3, 1e-21), (1e-10, 100, 1e-23), (1e-8, 100, 1e-21)]


def per_year(*arguments, **options):
    return cl.burst_rate(*arguments, **options).per_year.values.squeeze()


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (cl.ConeModel(cusps=1, gamma=50, g1=1, g2=1), [16_420, 52.74, 1260, 0.3425]),
        (cl.ConeModel(g1=0.85, g2=3**0.5 / 4), [19_580, 59.72, 1561, 0.4356]),
        (TUROK, [17_390, 41.35, 1701, 0.5636]),
    ],
)
def test_the_reference_rates(source, expected):
    np.testing.assert_allclose([per_year(source, *each) for each in POINTS], expected, rtol=0.01)


def lalsuites_density(length, time, k, _scale_factor):
    equality = 8.1226e11
    at_birth = length + k * time
    early = 0.18 / (time**1.5 * at_birth**2.5) * (length < 0.1 * time)
    relics = 0.18 * np.sqrt(equality) / (time**2 * at_birth**2.5)
    late = (0.27 - 0.45 * (length / time) ** 0.31) / (time * at_birth) ** 2 * (length < 0.18 * time)
    is_relic = length < 0.1 * equality - k * (time - equality)
    return np.where(time < equality, early, np.where(is_relic, relics, late))


def test_lalsuites_rates_with_its_own_density():
    options = {"cosmology": cl.Cosmology(2.27e-18 / H_100, 0.279, 8.5e-5), "constant_dof": True}
    found = [per_year(cl.ConeModel(), *each, density=lalsuites_density, **options) for each in POINTS]
    np.testing.assert_allclose(found, [5876, 22.34, 418.6, 0.1065], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gmu", "f", "amplitude"),
    [(1e-7, 1e-3, 1e-21), (1e-13, 30, 1e-29), (1e-9, 1e-8, 1e-24), (1e-11, 1e-2, 3e-24)],
)
def test_far_and_near_bursts_against_a_plain_sum(gmu, f, amplitude):
    """The third is mostly limited by the lowest harmonic."""
    universe = Universe(30_000)
    loop = random_loops(5, 1)[0]
    power = cl.radiation(loop)
    models = {
        power: (power.gamma, bursts.true_beams(cl.find_cusps(loop))),
        cl.ConeModel(1, 80, 0.5, 2): (80, bursts.cone(0.5, 2)),
    }
    for source, model in models.items():
        expected = bursts.rate(universe, gmu, f, amplitude, *model)
        assert per_year(source, gmu, f, amplitude, constant_dof=True) == pytest.approx(expected, rel=0.015)


@pytest.mark.slow
def test_a_cascade_is_the_sum_of_its_daughters():
    cascade = next(each for each in map(cl.fragment, random_loops(7, 9)) if len(each.daughters) > 4)
    point = 1e-10, 1e-3, 1e-23
    plain = []
    for each in cascade.daughters:
        model = cl.radiation(each).gamma, bursts.true_beams(cl.find_cusps(each))
        plain.append(bursts.rate(Universe(20_000), *point, *model, size=each.rest_length / (2 * np.pi)))
    assert per_year(cascade, *point, loops="cascades", constant_dof=True) == pytest.approx(
        sum(plain), rel=0.015
    )
    singles = [per_year(each, *point) for each in cascade.daughters]
    masses = [each.rest_length for each in cascade.daughters]
    assert per_year(cascade, *point) == pytest.approx(np.average(singles, weights=masses), rel=1e-3)


def test_loud_bursts_are_near_and_so_fall_as_the_cube_of_the_amplitude():
    rates = per_year(TUROK, 1e-12, 1e-3, [1e-14, 1e-13, 1e-10])
    np.testing.assert_allclose(rates, rates[0] * np.array([1, 1e-3, 1e-12]), rtol=2e-3)


def test_a_value_does_not_depend_on_the_others_that_are_asked_for():
    many = per_year(cl.ConeModel(), [1e-8, 3e-12, 1e-14], [10, 7e-4], [1e-19, 2e-23, 1e-24])
    assert per_year(cl.ConeModel(), 3e-12, 7e-4, 2e-23) == pytest.approx(many[1, 1, 1], rel=3e-3)


def test_a_rate_is_the_same_in_any_frame():
    np.testing.assert_allclose(
        per_year(TUROK.boosted([0.7, 0.2, 0]), *POINTS[0]), per_year(TUROK, *POINTS[0]), rtol=0.01
    )


def test_a_fine_polygon_has_the_rate_of_its_curve():
    assert per_year(TUROK.to_polygon(500), *POINTS[1]) == pytest.approx(41.35, rel=0.02)


@pytest.mark.parametrize("density", ["vos", "lrs"])
def test_the_other_densities_and_their_factor(density):
    """The density of small loops is far higher, and the one-scale model's is close to the default."""
    rate = cl.burst_rate(cl.ConeModel(cusps=3), *POINTS[2], density=density, density_factor=2)
    assert rate.per_year.item() == pytest.approx(3 * rate.per_year_cone.item())
    ratio = rate.per_year_cone.item() / (2 * 1260)
    assert 0.8 < ratio < 1 if density == "vos" else ratio > 5


def test_a_list_is_the_weighted_mean_of_its_loops_with_the_jackknifes_error():
    powers = [cl.radiation(cl.turok_loop(alpha, 2.0), rtol=0.1) for alpha in np.linspace(0.05, 0.9, 10)]
    singles = np.array([per_year(each, *POINTS[1]) for each in powers])
    rate = cl.burst_rate(powers, *POINTS[1])
    assert rate.per_year.item() == pytest.approx(singles.mean(), rel=2e-3)
    assert rate.per_year_error.item() == pytest.approx(singles.std(ddof=1) / np.sqrt(10), rel=0.01)
    weights = np.arange(10, 20)
    assert per_year(powers, *POINTS[1], weights=weights) == pytest.approx(
        np.average(singles, weights=weights), rel=2e-3
    )


def test_a_loop_with_no_cusp_has_no_bursts():
    daughter = next(
        each
        for loop in random_loops(11, 3)
        for each in cl.fragment(loop).daughters
        if not cl.find_cusps(each)
    )
    assert per_year(daughter, *POINTS[0]) == 0


def test_a_nearly_tangent_cusp_counts_as_one_of_the_least_angle():
    """Burden's loop has two cusps of strength 1, at the angle between its two circles."""
    found = []
    for angle in (0.002, 0.05, 0.1):
        loop = cl.turok_loop(0.0, angle)
        power = cl.radiation(cl.turok_loop(0.3, 2.0), 0.1)
        object.__setattr__(power, "_piece", loop._piece)  # so that all three have the same Γ
        assert cl.find_cusps(loop)[0].beam_width == pytest.approx(1 / np.sin(angle))
        found.append(per_year(power, *POINTS[1]))
    np.testing.assert_allclose(found, found[0] * np.array([1, 1, 0.5]), rtol=2e-3)


def test_a_rate_that_rests_on_low_harmonics_has_a_warning():
    with pytest.warns(cl.CosmicLoopsWarning, match=r"rough \(1 of them\).*1e-08 Hz"):
        cl.burst_rate(cl.ConeModel(), 1e-9, [1e-8, 1], 1e-22)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (random_polygons(8, 1)[0], {}, "This loop has no rate of bursts, as the polygon has sharp corners"),
        ([TUROK, random_polygons(8, 1)[0]], {}, "Loop 1 of the list"),
        (cl.turok_loop(0.0, 0.0), {}, "degenerate"),
        (cl.PowerLaw(), {}, "does not say what the cusps are"),
        ([], {}, "source must be"),
        ([xr.Dataset()] * 2, {}, "give the paths of their stores"),
        (TUROK, {"weights": [1]}, "weights are for a list"),
        (TUROK, {"loops": "daughters"}, "loops is to choose"),
        (TUROK, {"harmonic": 3}, "choose from a sweep"),
        (TUROK, {"amplitude": -21}, "not their logarithms"),
        (TUROK, {"frequency": np.arange(1, 52)}, "up to 50"),
    ],
)
def test_bad_input_is_refused(source, options, message):
    with pytest.raises(cl.CosmicLoopsError, match=message):
        cl.burst_rate(source, 1e-10, **options)


def test_the_cascade_of_a_rough_polygon_is_refused():
    with pytest.raises(cl.CosmicLoopsError, match="strengths"):
        cl.burst_rate(cl.fragment(random_polygons(8, 1)[0]), 1e-10)


def test_the_picture_has_each_tension_beside_the_cone_model():
    rate = cl.burst_rate(cl.ConeModel(cusps=2), [1e-12, 1e-10], amplitude=[1e-23, 1e-21, 1e-22])
    figure = cl.plot_burst_rate(rate, Figure())
    lisa, ground, below, _ = figure.axes
    assert (lisa.get_title(), ground.get_title()) == ("0.001 Hz", "100 Hz")
    ordered = rate.sortby("amplitude").isel(gmu=1, frequency=1)
    np.testing.assert_array_equal(
        [each.get_ydata() for each in ground.lines[:2]], [ordered.per_year, ordered.per_year_cone]
    )
    assert lisa.lines[-1].get_ydata()[0] == pytest.approx(31_558, abs=1)  # one burst in each cycle
    np.testing.assert_allclose(below.lines[0].get_ydata(), 2)
    assert "kinks are not counted" in " ".join(figure.get_supxlabel().split())
    with pytest.raises(cl.CosmicLoopsError, match="several ensembles"):
        cl.plot_burst_rate(rate.expand_dims(harmonic=[3, 5]))


def test_strengths_beyond_the_nodes_keep_the_sum_rule_and_give_a_warning(monkeypatch):
    strengths, widths = np.array([1e-3, 0.5, 100]), np.array([3.0, 2.0, 0.01])
    assert on_nodes(strengths, widths) @ STRENGTH_NODES**2 == pytest.approx(strengths**2 @ widths)
    weak = Beams(strengths[:1], widths[:1], np.zeros((1, 3)))
    monkeypatch.setattr("cosmicloops.bursts.sources.all_beams_of", lambda _: weak)
    with pytest.warns(cl.CosmicLoopsWarning, match="beyond the limits of 0.007 and 20"):
        cl.burst_rate(TUROK, *POINTS[0])


def test_each_of_several_joined_rates_is_drawn_with_its_own_assumptions():
    rates = [cl.burst_rate(cl.ConeModel(), *POINTS[0], density=each) for each in ("bos", "lrs")]
    joined = xr.concat(rates, "model")
    for place, rate in enumerate(rates):
        caption = cl.plot_burst_rate(joined.isel(model=place), Figure()).get_supxlabel()
        assert caption == cl.plot_burst_rate(rate, Figure()).get_supxlabel()
        assert rate.density in " ".join(caption.split())


def radiation_era_only(length, time, k, _scale_factor):
    return np.where((length < 0.1 * time) & (time < 1e12), 0.18 / (time**1.5 * (length + k * time) ** 2.5), 0)


def test_where_no_loop_is_loud_enough_the_rate_is_zero_and_the_picture_keeps_its_range():
    rate = cl.burst_rate(TUROK, 1e-10, 1e-3, density=radiation_era_only, constant_dof=True)
    assert rate.per_year[0, 0, 0] > 0 == rate.per_year[0, 0, -1] == rate.per_year_cone[0, 0, -1]
    top, _ = cl.plot_burst_rate(rate, Figure()).axes
    assert 1 < top.get_ylim()[1] / max(rate.per_year.max(), rate.per_year_cone.max()) < 10
    with pytest.warns(cl.CosmicLoopsWarning, match="The rate is zero"):
        assert per_year(TUROK, *POINTS[0], density=lambda length, *_: 0 * length) == 0
