"""The signal-to-noise ratio in a detector, against reference values, closed forms and plain sums."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cosmicloops as cl
from cosmicloops.observables import lisa
from cosmicloops.observables.detectors import detector_of
from oracles.observers import YEAR, lisa_noise

pytestmark = pytest.mark.filterwarnings("error")
F = np.logspace(-4, 0, 401)


def test_the_reference_values(usual):
    f = np.array([1e-3, 3e-3, 1e-2])
    np.testing.assert_allclose(
        lisa.as_h2_omega(f, lisa.instrument(f)), [2.047e-11, 1.029e-11, 1.808e-10], 5e-4
    )
    seen = cl.detectability(usual, "lisa", years=4, threshold=10)
    np.testing.assert_allclose(
        seen.snr.sel(gmu=[1e-17, 1e-16, 1e-14], method="nearest"), [3.46, 51.0, 540], 0.005
    )
    assert seen.least_gmu.item() == pytest.approx(2.13e-17, rel=0.005, abs=0)
    assert "LISA, without" in seen.detector and seen.density == usual.density
    assert set(seen.data_vars) == {"snr", "least_gmu"}


def test_the_galaxy_has_the_values_of_legwork():
    f = np.array([3e-4, 1e-3, 2e-3])
    np.testing.assert_allclose(lisa.galaxy(f, 4), [2.00974e-36, 6.66241e-38, 8.14033e-40], rtol=1e-4)
    np.testing.assert_allclose(lisa.galaxy(f, 1.9), [2.38469e-36, 1.66352e-37, 2.65335e-38], rtol=1e-4)


def test_the_galaxy_adds_to_the_noise(usual):
    noise = lisa_noise(F) + lisa.as_h2_omega(F, lisa.galaxy(F, 2))
    signal = cl.background(cl.PowerLaw(), 1e-16, F).h2_omega.values[0]
    expected = np.sqrt(2 * YEAR * np.trapezoid((signal / noise) ** 2, F))
    seen = cl.detectability(usual, "lisa_with_galaxy", years=2)
    assert seen.snr.sel(gmu=1e-16, method="nearest") == pytest.approx(expected, rel=0.005)
    assert seen.least_gmu > cl.detectability(usual, years=2).least_gmu


@pytest.mark.parametrize("rows", [2, 50_000])
def test_a_power_law_in_a_table_has_a_closed_form(usual, rows):
    f = np.geomspace(1e-3, 0.1, rows)
    flat = usual.assign(h2_omega=usual.gmu * (0 * usual.h2_omega + usual.frequency**0.5))
    seen = cl.detectability(flat, np.column_stack([f, 1e-9 * f]), years=9, threshold=3)
    slope = np.sqrt(9 * YEAR * np.log(100)) / 1e-9
    np.testing.assert_allclose(seen.snr, slope * usual.gmu, rtol=1e-3)
    assert seen.least_gmu.item() == pytest.approx(3 / slope, rel=1e-3, abs=0)


def test_narrow_lines_in_a_table_take_their_own_width_away(usual):
    f = np.linspace(0.01, 0.02, 10_001)
    noise = np.where(np.arange(len(f)) % 100 < 50, 1e-10, 1e-3)
    whole, lined = (cl.detectability(usual, np.column_stack([f, each])) for each in (0 * f + 1e-10, noise))
    np.testing.assert_allclose(lined.snr, whole.snr * np.sqrt(0.49), rtol=0.01)


@pytest.mark.parametrize("slope", [-3, 0, 2 / 3, 3])
def test_a_power_law_that_touches_the_integrated_curve_is_just_seen(slope):
    detector = detector_of("lisa", 3)
    height = (detector.power_law_curve(7) / detector.frequency**slope).min()
    assert np.sqrt(3 * YEAR * np.trapezoid((height * F**slope / lisa_noise(F)) ** 2, F)) == pytest.approx(
        7, rel=0.02
    )


@pytest.mark.slow
def test_the_errors_are_those_of_leaving_out_each_loop(sample, jackknife):
    seen = cl.detectability(sample)
    np.testing.assert_allclose(seen.snr_error, jackknife(lambda each: cl.detectability(each).snr), rtol=0.05)
    expected = jackknife(lambda each: cl.detectability(each).least_gmu.item())
    assert seen.least_gmu_error.item() == pytest.approx(expected, rel=0.05, abs=0)


def test_an_error_that_has_lost_its_parts_is_not_known(sample):
    for lacking in (sample.isel(group=slice(5)), sample.drop_vars("h2_omega_deviation")):
        assert cl.detectability(lacking).least_gmu_error.isnull()
        assert cl.background_ratio(lacking, sample).ratio_error.isnull().all()


def test_each_ensemble_has_its_own_result_and_warning(usual):
    other = cl.background([60], usual.gmu, usual.frequency)
    empty = usual.assign(h2_omega=np.nan * usual.h2_omega)
    joined = xr.concat([usual, other, empty], pd.Index(["a", "b", "c"], name="model"))
    with pytest.warns(cl.CosmicLoopsWarning, match="At model = c: The background is NaN"):
        seen = cl.detectability(joined.isel(gmu=slice(None, None, -1), frequency=slice(None, None, -1)))
    for name, alone in {"a": usual, "b": other}.items():
        np.testing.assert_allclose(seen.snr.sel(model=name), cl.detectability(alone).snr)
    assert seen.snr.sel(model="c").isnull().all()
    assert "Γ = 50" in seen.source and "Γ = 60" in seen.source


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"gmu": slice(30, None)}, "sees even the lowest"),
        ({"gmu": slice(3)}, "sees none"),
        ({"gmu": slice(None, None, 10)}, "least_gmu is rough"),
        ({"frequency": slice(None, None, 5)}, "few frequencies"),
    ],
)
def test_a_poor_grid_has_a_warning(usual, selection, message):
    with pytest.warns(cl.CosmicLoopsWarning, match=message):
        seen = cl.detectability(usual.isel(selection))
    assert message in seen.caveats
    assert seen.least_gmu.isnull() == ("sees" in message)


def test_the_coarsest_grid_with_no_warning_is_good_to_two_per_cent(usual):
    coarse = cl.background(cl.PowerLaw(), np.logspace(-17.5, -8.5, 37), np.logspace(-4, 0, 17))
    fine, rough = map(cl.detectability, (usual, coarse))
    np.testing.assert_allclose(rough.snr[::2], fine.snr[::5], rtol=0.02)
    assert rough.least_gmu.item() == pytest.approx(fine.least_gmu.item(), rel=0.02, abs=0)


def test_a_signal_that_is_not_weak_has_a_warning(usual):
    with pytest.warns(cl.CosmicLoopsWarning, match="not far below the noise"):
        cl.detectability(usual, [[1e-8, 1e-11], [1e-7, 1e-11]], years=10, threshold=5)


@pytest.mark.parametrize("band", [slice(1e-3, 1), slice(1e-9, 1e-2)])
def test_a_grid_must_cover_the_band(usual, band):
    with pytest.raises(cl.CosmicLoopsError, match=r"do not cover the band of LISA.* 0.0001 to 0.1 Hz"):
        cl.detectability(usual.sel(frequency=band))


TABLES = [
    "0.001 2e-11\n0.01 1e-10\n",
    "h2_omega,f\n1e-10,0.01\n2e-11,0.001\n",
    "# f [mHz]  h^2 Omega_n\n1 2e-11\n10 1e-10\n",
    "Frequency (MHz);Ωh²;note\n1e-9;2e-11;a\n1e-8;1e-10;b\n",
    "log10(f/Hz) log10(h2_omega)\n-3 -10.69897\n-2 -10\n",
]


@pytest.mark.parametrize("text", TABLES)
def test_a_table_as_people_save_it(usual, text):
    Path("noise.txt").write_text(text)
    expected = cl.detectability(usual, pd.DataFrame({"f": [1e-3, 1e-2], "h2_omega": [2e-11, 1e-10]}))
    np.testing.assert_allclose(cl.detectability(usual, "noise.txt").snr, expected.snr, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.txt", "f Omega\n0.001 2e-11\n0.01 1e-10", "known as h2_omega.*Multiply a plain Ω by h²"),
        ("a.txt", "f psd\n0.001 2e-38\n0.01 1e-40", "known as h2_omega.*turn a spectrum"),
        ("a.txt", "0.001 2e-19\n0.01 1e-20", "as a strain or its spectrum"),
        ("a.txt", "f h2_omega\n0.001 2e-38\n0.01 1e-40", "no detector has"),
        ("a.txt", "# a characteristic strain\n0.001 2e-11\n0.01 1e-10", "says 'strain'"),
        ("a.txt", "1e-9 1e-14\n1e-7 1e-13", "band of pulsars"),
        ("a.txt", "-3 -10.7\n-2 -10", "Head any logarithms"),
        ("a.txt", "# all is in mHz\n1 2e-11\n10 1e-10", "a unit for f"),
        ("a.txt", "0.001 2e-11", "only one row"),
        ("LISAPLS.txt", "0.001 2e-11\n0.01 1e-10", "says 'PLS'"),
        ("PI_curve_O3.txt", "0.001 2e-11\n0.01 1e-10", "says 'PI_curve'"),
        ("a.txt", "# Sensitivity, SNR = 10, T = 4 yr\nf h2_omega\n0.001 2e-11\n0.01 1e-10", "says 'SNR'"),
        ("plis_lisa.dat", "f h2_omega\n0.001 2e-11\n0.01 1e-10", "power-law-integrated"),
        ("a.txt", "# Power-law integrated\nf h2_omega\n0.001 2e-11\n0.01 1e-10", "far below the noise"),
    ],
)
def test_a_table_in_doubtful_units_is_refused(usual, name, text, message):
    Path(name).write_text(text)
    with pytest.raises(cl.CosmicLoopsError, match=message):
        cl.detectability(usual, name)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"detector": "ligo"}, "names lisa and lisa_with_galaxy"),
        ({"detector": ["lisa", "lisa_with_galaxy"]}, "a call for each"),
        ({"detector": (F, lisa_noise(F))}, "column_stack"),
        ({"years": 1.3e8}, "years is 1.3e"),
        ({"threshold": 0}, "threshold is 0"),
        ({"detector": "lisa_with_galaxy", "years": 0.2}, "known from 0.5 up"),
    ],
)
def test_wrong_options_are_refused(usual, options, message):
    with pytest.raises(cl.CosmicLoopsError, match=message):
        cl.detectability(usual, **options)
