"""The background of a fixed spectrum, against reference values, closed forms and plain sums."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import zeta

import cosmicloops as cl
from cosmicloops.cosmology.particles import standard_model
from oracles.background import H_100, Universe, plateau, power_law

pytestmark = pytest.mark.filterwarnings("error", "ignore:From Gμ = 0.0001", "ignore:At Gμ = 1e-22")

# For Gμ = 1e-8, 1e-10 and 1e-13, from two separate integrations.
REFERENCE = {
    1e-9: [1.1242e-8, 5.4736e-10, 1.7244e-15],
    1e-8: [8.3547e-9, 1.1662e-9, 5.1667e-14],
    1e-6: [5.5832e-9, 8.0472e-10, 1.6205e-11],
    1e-3: [4.8369e-9, 5.1085e-10, 2.5112e-11],
    1: [4.7618e-9, 4.7890e-10, 1.6120e-11],
    100: [4.7553e-9, 4.7611e-10, 1.5267e-11],
}


def h2_omega(*arguments, constant_dof=True, **options):
    return cl.background(*arguments, constant_dof=constant_dof, **options).h2_omega.values.squeeze()


def test_the_reference_table():
    found = h2_omega(cl.PowerLaw(gamma=50, slope=4 / 3), [1e-8, 1e-10, 1e-13], list(REFERENCE))
    np.testing.assert_allclose(found.T, list(REFERENCE.values()), rtol=3e-4)


@pytest.mark.parametrize(
    ("source", "gamma"), [(cl.PowerLaw(), 50), (cl.PowerLaw(200, 2), 200), ([39], 39), ({7: 30, 8: 40}, 70)]
)
def test_the_plateau_depends_on_gamma_alone(source, gamma):
    assert h2_omega(source, 1e-9, 1e6) == pytest.approx(plateau(1e-9, gamma), rel=2e-4, abs=0)


def test_the_lisa_groups_values_with_changing_degrees_of_freedom():
    """Their spectrum is known only as it is inferred from another table."""
    n = np.array([1, 2, 3, 10, 100, 1e3, 1e4, 1e5])
    smoothed = np.column_stack([n, n ** (-4 / 3) * [13.7, 17.6, 17.7, 14.8, 11.4, 10.7, 10.5, 10.5]])
    theirs = 10 ** np.array([[-9.307, -9.351, -9.499], [-10.472, -10.632, -10.837]])
    for source in (smoothed, cl.PowerLaw()):
        found = h2_omega(source, [1e-10, 1e-13], [1e-4, 1e-3, 0.1], constant_dof=False)
        np.testing.assert_allclose(found, theirs, rtol=0.05)


@pytest.mark.parametrize("dof", [None, standard_model])
def test_one_harmonic_over_the_whole_range(dof):
    """One harmonic is the hardest case, as no sum smooths the corners of its background."""
    universe, rng = Universe(150_000, dof=dof), np.random.default_rng(0)
    gmu = [1e-22, 1e-4, *10 ** rng.uniform(-22, -4, 4)]
    frequency = [1e-14, 1e9, *10 ** rng.uniform(-14, 9, 6)]
    plain = [[universe.h2_omega(each, f, 45, [1], [45]) for f in frequency] for each in gmu]
    np.testing.assert_allclose(h2_omega([45], gmu, frequency, constant_dof=not dof), plain, rtol=4e-3)


@pytest.mark.parametrize("slope", [1.05, 5 / 3, 6])
def test_other_slopes_and_cosmologies(slope):
    """With this little matter, t/a has begun to fall again."""
    universe, cosmology = Universe(h=0.8, matter=0.2, radiation=2e-4), cl.Cosmology(0.8, 0.2, 2e-4)
    plain = [universe.h2_omega(3e-11, f, 80, *power_law(80, slope, 1.1)) for f in (2e-9, 1e-4)]
    found = h2_omega(cl.PowerLaw(80, slope), 3e-11, [2e-9, 1e-4], cosmology=cosmology)
    np.testing.assert_allclose(found, plain, rtol=1e-3)


def test_a_value_does_not_depend_on_the_others_that_are_asked_for():
    many = h2_omega(cl.PowerLaw(), [1e-8, 3e-12, 1e-15], [10, 7e-9, 1e-12])
    assert h2_omega(cl.PowerLaw(), 3e-12, 7e-9) == pytest.approx(many[1, 1], rel=1e-9, abs=0)


def test_the_degrees_of_freedom_have_their_textbook_values():
    g, g_s = standard_model(np.array([1e-9, 0.01, 1e15]))
    np.testing.assert_allclose(g, [2 + 5.25 * (4 / 11) ** (4 / 3), 10.75, 106.75], rtol=0.01)
    np.testing.assert_allclose(g_s, [2 + 5.25 * 4 / 11, 10.75, 106.75], rtol=0.01)


def test_a_step_in_g_lowers_the_plateau_by_its_cube_root():
    Path("g.csv").write_text("g_s,T (GeV),g\n4,1e-5,4\n32,1e-3,32\n")
    step = lambda T: (np.where(T > 1e-3, 32, 4),) * 2  # noqa: E731
    for dof in (step, [[1e-5, 4, 4], [1e-3, 32, 32]], "g.csv"):
        found = h2_omega([50], 1e-9, 1e4, constant_dof=False, cosmology=cl.Cosmology(dof=dof))
        assert found == pytest.approx(plateau(1e-9, 50) / 2, rel=1e-3, abs=0)


def radiation_era(length, time, k, scale_factor):
    return np.where(length < 0.1 * time, 0.18 / (time**1.5 * (length + k * time) ** 2.5), 0)


def test_a_users_density_in_a_users_universe():
    """With nothing but radiation, the background is flat."""
    cosmology = cl.Cosmology(hubble=lambda a: H_100 / a**2)
    omega = cl.background([50], 1e-10, [1e-3, 100], cosmology=cosmology, density=radiation_era)
    np.testing.assert_allclose(omega.h2_omega, plateau(1e-10, 50, radiation_h2=1), rtol=1e-3)
    assert "radiation_era" in omega.density and "H(a) is from" in omega.cosmology
    with pytest.warns(cl.CosmicLoopsWarning, match="may not fit your hubble"):
        cl.background([50], 1e-10, 1, cosmology=cosmology)


@pytest.mark.parametrize(("low", "high"), [(5e-14, 5e-12), (1e-3, 1.12e-3), (3e-7, 3.4e-7), (2e-20, 3e-20)])
def test_a_density_that_is_zero_outside_a_narrow_range(low, high):
    def narrow(length, time, k, scale_factor):
        x = length / time
        return np.where((x > low) & (x < high), low**2.5 / x**2.5, 0) / time**4

    cosmology = cl.Cosmology(hubble=lambda a: H_100 / a**2)
    omega = cl.background([50], 1e-10, 1e4, cosmology=cosmology, density=narrow).h2_omega.item()
    # Here a⁴/t² = 4H², and dt/t = −2 dx/x.
    integral = 2 / 3 * low**2.5 * (low**-1.5 - high**-1.5)
    assert omega == pytest.approx(8 * np.pi / 3 * 1e-20 * 50 * 4 * 2 * integral, rel=2e-3, abs=0)


def test_a_density_that_ends_at_equality():
    def early(length, time, k, scale_factor):
        return radiation_era(length, time, k, scale_factor) * (scale_factor(time) < 2.9e-4)

    assert h2_omega([50], 1e-10, 1e3, density=early) == pytest.approx(plateau(1e-10, 50), rel=1e-3, abs=0)


def test_a_table_is_its_power_law_in_any_form():
    n = np.unique(np.geomspace(1, 1e20, 30).round())
    law = h2_omega(cl.PowerLaw(60, 1.5), 1e-11, [1e-9, 1e-5, 1])
    table = np.column_stack([n, 60 * n**-1.5 / zeta(1.5)])
    for source in (table, table[::-1], dict(table)):
        np.testing.assert_allclose(h2_omega(source, 1e-11, [1e-9, 1e-5, 1]), law, rtol=1e-4)


def test_a_zero_in_a_table_is_not_interpolated_over():
    plain = Universe().h2_omega(1e-10, 1e-9, 30, [2, 40], [20, 10])
    assert h2_omega({1: 0, 2: 20, 3: 0, 39: 0, 40: 10}, 1e-10, 1e-9) == pytest.approx(plain, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        ((cl.PowerLaw(), 5e-5, 1), "From Gμ = 5e-05 up"),
        ((cl.PowerLaw(), [1e-20, 1e-10], 1e3), "At Gμ = 1e-20, waves above about"),
        ((np.arange(1, 101) ** (-4 / 3) * 14, 1e-10, 1), "ends at n = 100.*would add 2[0-9]%"),
    ],
)
def test_a_warning_where_the_model_ends_is_recorded(arguments, warning):
    with pytest.warns(cl.CosmicLoopsWarning, match=warning) as caught:
        omega = cl.background(*arguments)
    assert omega.caveats == str(caught[0].message)


@pytest.mark.parametrize(("value", "warning"), [(1, "would change the expansion"), (0, "is zero")])
def test_an_impossible_density_has_a_warning(value, warning):
    with pytest.warns(cl.CosmicLoopsWarning, match=warning):
        cl.background([50], 1e-10, 1e-8, density=lambda *_: value)


def fails(length, time, k, scale_factor):
    return 1 / 0


def ragged(length, time, k, scale_factor):
    return np.random.default_rng(0).random(length.shape) ** 9 / length**4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gmu": -10}, "not their logarithms"),
        ({"gmu": 1e-3}, "from 1e-22 to 0.0001"),
        ({"gmu": [1e-9, 1e-9]}, "a value twice"),
        ({"gmu": []}, "one number, or a list"),
        ({"frequency": np.logspace(-9, 0, 2001)}, "up to 2,000"),
        ({"frequency": np.nan}, "missing or infinite"),
        ({"frequency": 1e10}, "to 1e\\+09 Hz"),
        ({"source": {0: 5, 1: 3}}, "n = 0"),
        ({"source": {1.5: 3}}, "whole numbers"),
        ({"source": [5, -1]}, "never negative"),
        ({"source": [0, 0]}, "sum of the table's Pₙ is 0"),
        ({"source": []}, "not a table"),
        ({"source": 50}, "of the type int"),
        ({"source": "absent.csv"}, "Cannot read"),
        ({"source": cl.turok_loop(0.5)}, "radiation\\(loop\\)"),
        ({"evolve": True}, "needs lives"),
        ({"loops": "stable"}, "choose from a sweep"),
        ({"constant_dof": "no"}, "True or False"),
        ({"cosmology": {"h": 0.7}}, "must be a Cosmology"),
        ({"cosmology": cl.Cosmology(dof=standard_model), "constant_dof": True}, "Leave one out"),
        ({"cosmology": cl.Cosmology(dof=lambda T: 100 + 0 * T)}, "must return 2 arrays"),
        ({"cosmology": cl.Cosmology(dof=[[-3, 10, 10]])}, "not its logarithm"),
        ({"cosmology": cl.Cosmology(dof=[[1e-5, 99, 99], [1.1e-5, 1, 1]])}, "would shrink"),
        ({"cosmology": cl.Cosmology(dof=[[1e-3, 10, 10]])}, "Add rows down to 1e-5 GeV"),
        ({"cosmology": cl.Cosmology(hubble=lambda a: 67 / a**2)}, "must be in 1/s"),
        ({"cosmology": cl.Cosmology(hubble=lambda a: H_100)}, "has an age"),
        ({"density": fails}, "line \\d+, in fails: ZeroDivisionError"),
        ({"density": lambda length, time: 1}, "given 4 arguments"),
        ({"density": lambda *_: -1}, "gave -1"),
        ({"density": lambda *_: [1, 2]}, "an array of numbers"),
        ({"density": ragged}, "too ragged"),
        ({"density": "usual"}, "or a function"),
        ({"density": "absent:density"}, "no absent.py"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(cl.CosmicLoopsError, match=message):
        cl.background(**{"source": cl.PowerLaw(), "gmu": 1e-10, "frequency": 1e-8} | options)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (cl.PowerLaw, {"slope": -4 / 3}, "above 1"),
        (cl.PowerLaw, {"gamma": 0}, "give a Γ from"),
        (cl.Cosmology, {"h": 67.4}, "from 0.1 to 2"),
        (cl.Cosmology, {"hubble": 67.4}, "give h"),
    ],
)
def test_bad_settings_are_refused(kind, options, message):
    with pytest.raises(cl.CosmicLoopsError, match=message):
        kind(**options)
