"""The fit of the tension, to free spectra that are made with a known one."""

from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import cosmicloops as cl
from cosmicloops.observables.tension_fit import chi_squared_threshold
from oracles.observers import LOG10_RHO, gaussians, log10_rho, pulsar_frequencies, save_free_spectrum

pytestmark = pytest.mark.filterwarnings("error")
INJECTED = -10.37


@pytest.fixture(scope="module")
def truth():
    """The strings' log₁₀ ρ at ten frequencies."""
    return log10_rho(cl.background(cl.PowerLaw(), 10**INJECTED, pulsar_frequencies(10)).h2_omega.values[0])


@pytest.mark.parametrize("width", [0.01, 0.2])
def test_an_injected_tension_is_recovered(usual, truth, width):
    fit = cl.fit_tension(usual, save_free_spectrum("data", gaussians(truth, width)))
    assert fit.log10_gmu.item() == pytest.approx(INJECTED, abs=0.003 + width / 10)
    assert fit.log10_gmu_low < INJECTED < fit.log10_gmu_high < fit.log10_gmu_limit
    assert np.trapezoid(fit.posterior, np.log10(fit.gmu)) == pytest.approx(1)
    assert np.isin(usual.gmu, fit.gmu).all()


def test_a_background_that_is_proportional_to_the_tension_has_a_gaussian_posterior(usual):
    linear = usual.assign(h2_omega=10 * usual.gmu + 0 * usual.h2_omega)
    data = save_free_spectrum("data", gaussians(log10_rho(np.full(6, 1e-10)), 0.1))
    fit = cl.fit_tension(linear, data, frequencies=4)
    width = 2 * 0.1 / np.sqrt(4)
    found = [fit[f"log10_gmu{ending}"].item() for ending in ("_low", "", "_high", "_limit")]
    expected = [*norm.ppf([0.05, 0.5, 0.95], -11, width), -11 + width * np.sqrt(chi_squared_threshold(4))]
    np.testing.assert_allclose(found, expected, atol=0.002)
    assert fit.log_likelihood.max() == pytest.approx(4 * norm.logpdf(0, 0, 0.1), abs=0.001)


@pytest.mark.parametrize("count", [1, 9, 30])
def test_chance_passes_the_limit_one_time_in_twenty(count):
    excess = (np.maximum(0, np.random.default_rng(count).normal(size=(100_000, count))) ** 2).sum(axis=1)
    assert (excess > chi_squared_threshold(count)).mean() == pytest.approx(0.05, abs=0.003)


def test_the_interval_and_the_limit_cover_the_truth(usual, truth):
    """Another source then adds to half of the frequencies, which misleads the fit but not the limit."""
    rng = np.random.default_rng(1)
    near = usual.sel(gmu=slice(1e-12, 1))
    inside, under, shifted = [], [], []
    for _ in range(100):
        measured = truth + 0.05 * rng.normal(size=10)
        fit = cl.fit_tension(near, save_free_spectrum("data", gaussians(measured, 0.05)))
        inside.append(fit.log10_gmu_low < INJECTED < fit.log10_gmu_high)
        under.append(fit.log10_gmu_limit > INJECTED)
        shifted.append(measured + np.tile([0.4, 0], 5))
    assert 0.82 < np.mean(inside) < 0.98 and 0.89 < np.mean(under) < 1
    with pytest.warns(cl.CosmicLoopsWarning, match="fit them badly"):
        fits = [
            cl.fit_tension(near, save_free_spectrum("data", gaussians(each, 0.05))) for each in shifted[:10]
        ]
    assert all(INJECTED < each.log10_gmu_limit < each.log10_gmu for each in fits)


def test_the_limit_depends_on_no_prior(usual, truth):
    """These data have no signal, so the posterior is flat down to the lowest tension."""
    cut_off = np.minimum(0, norm.logcdf((truth[:, None] - LOG10_RHO) / 0.1))
    limits = []
    for start in (0, 50):
        with pytest.warns(cl.CosmicLoopsWarning, match="reaches the lower edge"):
            fit = cl.fit_tension(usual.isel(gmu=slice(start, None)), save_free_spectrum("data", cut_off))
        limits.append(fit.log10_gmu_limit.item())
    assert limits[0] == pytest.approx(limits[1], abs=1e-9) and abs(limits[0] - INJECTED) < 0.2


@pytest.mark.slow
def test_the_errors_are_those_of_leaving_out_each_loop(sample, jackknife, truth):
    data = save_free_spectrum("data", gaussians(truth, 0.1))
    names = [f"log10_gmu{ending}" for ending in ("", "_low", "_high", "_limit")]
    fit = cl.fit_tension(sample, data)
    expected = jackknife(lambda each: cl.fit_tension(each, data)[names].to_array().values)
    np.testing.assert_allclose([fit[f"{name}_error"] for name in names], expected, rtol=0.1)


@pytest.mark.parametrize(
    ("tensions", "message"),
    [
        (slice(1e-13, 4.1e-11), "reaches the higher edge"),
        (slice(1e-10, 1), "reaches the lower edge"),
        (slice(None, None, 5), "The fit is rough"),
    ],
)
def test_a_poor_grid_has_a_warning(usual, truth, tensions, message):
    with pytest.warns(cl.CosmicLoopsWarning) as warnings:
        fit = cl.fit_tension(usual.sel(gmu=tensions), save_free_spectrum("data", gaussians(truth, 0.1)))
    assert message in str(warnings[0].message) and message in fit.caveats


def test_a_false_peak_in_the_ragged_tail_of_the_data_has_a_warning(usual, truth):
    ln_density = gaussians(truth[:1], 0.6)
    low = usual.sel(gmu=slice(1e-14, 1.1e-12))
    edge = log10_rho(cl.background(cl.PowerLaw(), 1e-12, pulsar_frequencies(1)).h2_omega.values[0])
    ln_density[:, abs(LOG10_RHO - edge) < 0.2] = -36
    with pytest.warns(cl.CosmicLoopsWarning, match="the fit may be far too low"):
        fit = cl.fit_tension(low, save_free_spectrum("data", ln_density))
    assert fit.posterior[-1] < 1e-9


def test_data_that_strings_cannot_fit_have_a_warning(usual, truth):
    with pytest.warns(cl.CosmicLoopsWarning, match="misses the data by far, most of all at frequency 10"):
        cl.fit_tension(usual, save_free_spectrum("data", gaussians(truth + np.eye(10)[9], 0.1)))


def test_a_fit_that_is_held_up_by_the_arrays_own_prior_has_a_warning(usual, truth):
    """The last two frequencies give only limits, and the chain was kept above the strings' ρ there."""
    ln_density = gaussians(truth, 0.05)
    ln_density[8:] = np.where(LOG10_RHO < -7, -1.0, -36)
    ln_density[:, truth[9] > LOG10_RHO] = -36
    data = save_free_spectrum("data", ln_density)
    with pytest.warns(cl.CosmicLoopsWarning, match="far too high. Use only the first 8 frequencies"):
        assert cl.fit_tension(usual, data).log10_gmu_low > INJECTED - 0.01
    assert cl.fit_tension(usual, data, 8).log10_gmu.item() == pytest.approx(INJECTED, abs=0.05)


def test_tensions_that_are_all_ruled_out_give_no_fit(usual):
    data = save_free_spectrum("data", gaussians([-8], 0.1), log10rhogrid=LOG10_RHO - 15)
    with pytest.warns(cl.CosmicLoopsWarning, match="rule out every one"):
        assert cl.fit_tension(usual, data).log10_gmu.isnull()


@pytest.mark.parametrize(
    ("replaced", "message"),
    [
        ({"density": np.exp(gaussians([-7, -8], 0.1))}, "Give the logarithm"),
        ({"density": np.zeros((3, 2, 4001))}, "3 single pulsars"),
        ({"density": gaussians([-7, -8, -9], 0.1)}, "from one analysis"),
        ({"density": np.array([{"a": 1}])}, "cannot be read"),
        ({"freqs": [2.0, 4.0]}, "not the band of pulsars in Hz"),
        ({"freqs": [2e-9, 3e-9]}, "span T of the data is not known"),
        ({"freqs": ["a", "b"]}, "real numbers"),
        ({"log10rhogrid": 10**LOG10_RHO}, "with ρ in seconds"),
        ({"log10rhogrid": LOG10_RHO[::-1]}, "rising values"),
        ({"freqs": [1e-10, 2e-10]}, "do not cover the band of data"),
    ],
)
def test_wrong_data_are_refused(usual, replaced, message):
    with pytest.raises(cl.CosmicLoopsError, match=message):
        cl.fit_tension(usual, save_free_spectrum("data", gaussians([-7, -8], 0.1), **replaced))


def test_a_folder_that_is_not_a_free_spectrum_is_refused(usual):
    data = save_free_spectrum("data", gaussians([-7, -8], 0.1))
    Path("empty").mkdir()
    Path("data.zip").touch()
    for omega, folder, count, message in [
        (usual, "missing", None, "There is no folder"),
        (usual, "empty", None, "has no density.npy"),
        (usual, ".", None, "inside it, such as data"),
        (usual, "data.zip", None, "Unpack"),
        (usual, data, 3, "from 1 to 2"),
        (usual.isel(gmu=0), data, 2, "range of tensions"),
    ]:
        with pytest.raises(cl.CosmicLoopsError, match=message):
            cl.fit_tension(omega, folder, count)
    Path("data/density.npy").write_bytes(Path("data/density.npy").read_bytes()[:-8])
    with pytest.raises(cl.CosmicLoopsError, match="cannot be read"):
        cl.fit_tension(usual, data)
