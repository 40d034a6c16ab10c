"""Ratios and pictures of several backgrounds, and the command that puts them beside the observers."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import cosmicloops as cl
from helpers import command, refusal
from oracles.observers import gaussians, log10_rho, pulsar_frequencies, save_free_spectrum

pytestmark = pytest.mark.filterwarnings("error::cosmicloops.CosmicLoopsWarning")
LOW, HIGH = {"gmu": 70, "frequency": 10}, {"gmu": 70, "frequency": 60}


@pytest.mark.slow
def test_the_error_of_a_ratio_of_the_same_loops_is_that_of_leaving_out_each(sample, jackknife):
    found = cl.background_ratio(sample.isel(LOW), sample.isel(HIGH))
    assert found.ratio.dims == () and found.ratio == sample.h2_omega.isel(LOW) / sample.h2_omega.isel(HIGH)
    expected = jackknife(lambda each: each.h2_omega.isel(LOW).item() / each.h2_omega.isel(HIGH).item())
    assert found.ratio_error.item() == pytest.approx(expected, rel=0.05)
    assert cl.background_ratio(sample, sample).ratio_error.max() < 1e-15


def test_the_error_of_a_ratio_of_independent_samples_is_their_scatter(usual):
    """Each sample has 32 loops with random backgrounds, and so one in each group."""
    draws = np.random.default_rng(0).lognormal(0, 0.3, (2, 2000, 32))
    one = usual.isel(LOW)
    above, below = (
        one.assign(
            h2_omega=("trial", each.mean(axis=1)),
            h2_omega_deviation=(
                ("trial", "group"),
                (each - each.mean(axis=1, keepdims=True)) / np.sqrt(32 * 31),
            ),
        )
        for each in draws
    )
    found = cl.background_ratio(above, below)
    assert np.sqrt((found.ratio_error**2).mean()) == pytest.approx(found.ratio.std().item(), rel=0.05)


def test_a_ratio_to_a_formula_has_only_the_samples_error(sample, usual):
    found = cl.background_ratio(sample, usual.isel(frequency=slice(None, None, -1)))
    np.testing.assert_allclose(found.ratio, sample.h2_omega / usual.h2_omega)
    np.testing.assert_allclose(found.ratio_error, sample.h2_omega_error / usual.h2_omega)
    assert not cl.background_ratio(usual, usual).ratio_error.any()


def test_a_ratio_has_only_the_labels_that_both_share(sample, usual):
    found = cl.background_ratio(sample.isel(LOW), usual.isel(HIGH))
    assert list(found.coords) == ["gmu"]
    assert (found.above_source, found.below_source) == (sample.source, usual.source)


def test_a_ratio_never_drops_labels_that_differ(usual):
    first, second = (usual.expand_dims(harmonic=[each]) for each in (3, 11))
    assert (cl.background_ratio(first, second).ratio == 1).sum() == usual.h2_omega.size
    with pytest.raises(cl.CosmicLoopsError, match="different values of frequency"):
        cl.background_ratio(usual, usual.isel(frequency=slice(1, None)))


@pytest.mark.parametrize("form", ["dict", "list", "dataset"])
def test_several_ensembles_share_a_picture(sample, usual, form):
    given = {
        "dict": {"usual": usual, "$mine^$": sample},
        "list": [usual, sample],
        "dataset": xr.concat([usual, sample], pd.Index(["usual", "mine"], name="model")),
    }
    figure = cl.plot_background(given[form], Figure())
    top, bottom = figure.axes
    curves = [line for line in top.lines if len(line.get_ydata())]
    expected = [each.h2_omega[place] for each in (usual, sample) for place in (90, 45, 0)]
    np.testing.assert_array_equal([line.get_ydata() for line in curves], expected)
    assert len({(line.get_color(), line.get_linestyle()) for line in curves}) == 6
    np.testing.assert_allclose(bottom.lines[4].get_ydata(), expected[4] / expected[1])
    notes = " ".join(figure.get_supxlabel().split())
    assert notes.count("Blanco-Pillado") == 1 and "Γ = 50" in notes and "sample of 12" in notes
    figure.savefig("picture.png")


def test_the_picture_has_the_detectors_and_the_pulsars(usual):
    data = save_free_spectrum("data", gaussians(log10_rho(np.full(5, 1e-6)), 0.05))
    detectors = {"LISA": "lisa", "mine": [[0.1, 1e-16], [1, 1e-16]]}
    figure = cl.plot_background(
        usual.isel(gmu=70), detectors=detectors, pulsars=data, frequencies=3, assumptions=False
    )
    top = figure.axes[0]
    labels = [each.get_text() for each in top.get_legend().get_texts()]
    assert labels[-3:] == ["LISA\nSNR 10 in 4 yr", "mine\nSNR 10 in 4 yr", "data"]
    violins = [each.get_paths()[0].vertices for each in top.collections if each.get_paths()]
    middles = [np.sqrt(each.min(axis=0) * each.max(axis=0)) for each in violins]
    np.testing.assert_allclose(middles, [[f, 1e-6] for f in pulsar_frequencies(3)], rtol=0.02)
    low, high = top.get_ylim()
    assert low < top.lines[-1].get_ydata().min() and high > 2e-6
    assert not figure.get_supxlabel()


def test_the_axes_reach_observers_beyond_the_backgrounds_frequencies(usual):
    data = save_free_spectrum("data", gaussians([-7], 0.05))
    high = usual.sel(frequency=slice(1e-4, 1))
    figure = cl.plot_background({"$P_n$": high, "again": high}, Figure(), pulsars=data)
    assert figure.axes[0].get_xlim()[0] < pulsar_frequencies(1)
    assert figure.axes[0].get_legend().get_texts()[0].get_parse_math()


def test_what_cannot_be_drawn_together_is_refused(usual):
    with pytest.raises(cl.CosmicLoopsError, match="different frequencies"):
        cl.plot_background([usual.isel(frequency=0), usual.isel(frequency=1)])
    with pytest.raises(cl.CosmicLoopsError, match="in one list"):
        cl.plot_background(usual, usual)
    with pytest.raises(cl.CosmicLoopsError, match="7 ensembles"):
        cl.plot_background([usual] * 7)


def test_a_folder_has_a_picture_of_its_ensembles_together(usual, sample):
    cl.save_background(xr.concat([usual, sample], "model"), "all")
    assert Path("all/ensembles.png").exists()
    cl.save_background(usual, "all")
    assert not Path("all/ensembles.png").exists()


def numbers_under(title, text):
    row = text[text.index(title) :].splitlines()[2]
    return [float(each) for each in re.findall(r"-?\d[\d.]*(?:e[-+]\d+)?", row)]


@pytest.mark.slow
def test_the_command_prints_the_background_the_least_tension_and_the_fit():
    Path("table.txt").write_text("1 50")
    Path("noise.csv").write_text("f,h2_omega\n0.01,1e-10\n0.1,1e-10")
    omega = cl.background([50])
    injected = cl.background([50], 1e-10, pulsar_frequencies(6)).h2_omega.values[0]
    data = save_free_spectrum("data", gaussians(log10_rho(injected) + np.eye(6)[5], 0.05))

    plain = command("background", "table.txt", "--out", "plain.csv").stdout
    own = omega.h2_omega.sel(gmu=1e-10, frequency=[1e-8, 1e-3, 100])
    np.testing.assert_allclose(numbers_under("own h²Ω", plain), own, rtol=0.005)
    np.testing.assert_allclose(
        numbers_under("The least Gμ", plain), cl.detectability(omega).least_gmu, rtol=0.005
    )

    options = ["--detector", "lisa_with_galaxy", "--detector", "noise.csv", "--years", 1, "--threshold", 30]
    shown = command("background", "table.txt", *options, "--pulsars", data, "--pulsar-frequencies", 5).stdout
    least = [cl.detectability(omega, each, 1, 30).least_gmu for each in ("lisa_with_galaxy", "noise.csv")]
    np.testing.assert_allclose(numbers_under("SNR 30 in 1 yr", shown), least, rtol=0.005)
    assert numbers_under("log10 Gμ from data", shown)[0] == pytest.approx(-10, abs=0.02)
    assert Path("table.txt-background/summary.txt").read_text().split("\n", 2)[2] in shown


def test_a_summary_has_the_samples_errors(sample):
    shown = cl.save_background(sample, "sample.csv")
    seen = cl.detectability(sample)
    value, error, power = re.search(r"LISA\n +\((\S+) ± (\S+)\)(e-\d+)", shown).groups()
    assert float(value + power) == pytest.approx(seen.least_gmu.item(), rel=0.005, abs=0)
    assert float(error + power) == pytest.approx(seen.least_gmu_error.item(), rel=0.05, abs=0)
    assert "under 1e-12" in cl.save_background(sample.isel(gmu=slice(55, None)), "sample.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--detector", "lisa", "--frequency", "1e-9:1e-7"], "do not cover the band of LISA"),
        (["--pulsars", "."], "is not a free spectrum"),
        (["--pulsar-frequencies", 9], "Give their folder too"),
        (["--years", -1, "--frequency", 1], "years is -1"),
    ],
)
def test_the_command_refuses_wrong_observers_and_writes_nothing(options, message):
    Path("table.txt").write_text("1 50")
    assert message in refusal("background", "table.txt", "--gmu", "1e-11:1e-10", *options)
    assert [each.name for each in Path().iterdir()] == ["table.txt"]
