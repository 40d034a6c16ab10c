"""The named densities, against plain sums, closed forms and the LISA group's templates."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosmicloops as cl
from cosmicloops.cosmology.density import long_strings
from cosmicloops.cosmology.expansion import ExpansionHistory
from cosmicloops.cosmology.particles import standard_model
from helpers import command, refusal
from oracles.background import H_100, Universe
from oracles.densities import lrs_h2_omega, one_scale_h2_omega

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error:.*hubble", "ignore:At Gμ = 1e-1")
GMU, FREQUENCY = [1e-7, 2e-11, 1e-17], [3e-10, 2e-8, 1e-5, 4e-3, 100]


@pytest.mark.parametrize(("power", "spacing", "speed"), [(2, 0.271108, 0.662062), (1.5, 0.625363, 0.582512)])
def test_the_long_strings_settle_where_the_lisa_groups_template_has_them(power, spacing, speed):
    history = ExpansionHistory(cl.Cosmology(hubble=lambda a: H_100 / a**power), constant_dof=False)
    strings = long_strings(history)
    assert strings.spacing[-1] / strings.time[-1] == pytest.approx(spacing, rel=1e-4)
    assert strings.growth[-1] == pytest.approx(spacing, rel=1e-4)
    assert strings.speed[-1] == pytest.approx(speed, rel=1e-4)


@pytest.mark.parametrize(("name", "plain"), [("vos", one_scale_h2_omega), ("lrs", lrs_h2_omega)])
def test_one_harmonic_against_a_plain_sum(name, plain):
    universe = Universe(60_000, dof=standard_model)
    expected = [[plain(universe, gmu, f, 45) for f in FREQUENCY] for gmu in GMU]
    np.testing.assert_allclose(
        cl.background([45], GMU, FREQUENCY, density=name).h2_omega, expected, rtol=0.01
    )


@pytest.mark.parametrize("gmu", [1e-10, 1e-6])
def test_the_one_scale_plateau_has_its_closed_form(gmu):
    """The model follows any expansion, so there is no warning about this one."""
    cosmology = cl.Cosmology(hubble=lambda a: H_100 / a**2)
    omega = cl.background([50], gmu, 1, density="vos", density_factor=0.01, cosmology=cosmology)
    epsilon = 0.1 / (50 * gmu)
    amplitude = 0.23 * 0.1 * 0.662062 / (2**0.5 * 0.271108**3)
    expected = 128 * np.pi / 9 * amplitude * gmu * ((1 + epsilon) ** 1.5 - 1) / epsilon
    assert omega.h2_omega.item() == pytest.approx(0.01 * expected, rel=1e-3)


def test_the_one_scale_model_against_the_lisa_groups_template():
    """These are log₁₀ h²Ω from the formulas of its Model I, which leave out the cosmological constant."""
    theirs = 10 ** np.array([[-8.9649, -9.4287, -9.7067], [-15.2396, -11.0260, -11.6131]])
    grid = [1e-10, 1e-14], [1e-8, 1e-3, 100]
    np.testing.assert_allclose(cl.background(cl.PowerLaw(), *grid, density="vos").h2_omega, theirs, rtol=0.16)
    cosmology = cl.Cosmology(hubble=lambda a: 0.6736 * H_100 * np.sqrt(9.1476e-5 / a**4 + 0.3153 / a**3))
    omega = cl.background(cl.PowerLaw(), grid[0], 1e-8, density="vos", cosmology=cosmology)
    np.testing.assert_allclose(omega.h2_omega[:, 0], theirs[:, 0], rtol=0.015)


def test_the_lisa_groups_grid_where_small_loops_rule():
    """These are log₁₀ h²Ω of its Model III. The manual says why we differ at lower frequencies."""
    theirs = 10 ** np.array([[-9.8787, -9.6190, -8.8263], [-6.1281, -6.0463, -6.4571]])
    omega = cl.background(cl.PowerLaw(), [1e-14, 1e-10], [1e-3, 1e-2, 1], density="lrs")
    np.testing.assert_allclose(omega.h2_omega[0], theirs[0], rtol=0.07)
    np.testing.assert_allclose(omega.h2_omega[1], theirs[1], rtol=0.02)


def test_a_tension_does_not_depend_on_the_others_that_are_asked_for():
    many = cl.background([50], [1e-9, 3e-12, 1e-14], 1e-3, density="lrs").h2_omega[1].item()
    assert cl.background([50], 3e-12, 1e-3, density="lrs").h2_omega.item() == pytest.approx(many, rel=1e-9)


@pytest.mark.parametrize("density", [None, "VOS", "lrs", lambda length, time, k, a: 1e-3 / time**4])
def test_a_factor_scales_any_density(density):
    plain, scaled = (
        cl.background([50], 1e-12, 1e-8, density=density, density_factor=each) for each in (1, 2.5)
    )
    for name in ("h2_omega", "h2_omega_usual"):
        np.testing.assert_allclose(scaled[name], 2.5 * plain[name], rtol=1e-9)
    assert scaled.density == f"{plain.density} It is multiplied by 2.5."
    assert "always reconnect" in plain.strings and "reconnect" not in scaled.strings


def test_the_default_density_has_a_name():
    assert cl.background([50], 1e-10, 1, density="bos").identical(cl.background([50], 1e-10, 1))


def test_every_export_states_the_density_and_its_factor():
    Path("table.txt").write_text("1 50")
    options = ["--density", "vos", "--density-factor", 10, "--gmu", "1e-11:1e-10", "--out", "all"]
    shown = command("background", "table.txt", *options).stdout
    texts = [Path(f"all/background.{ending}").read_text() for ending in ("py", "dat")]
    for text in (shown, pd.read_csv("all/background.csv").assumptions[0], *texts):
        words = " ".join(text.split())
        assert "one-scale model, with alpha = 0.1" in words and "multiplied by 10." in words


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--density", "bpos"], "one of bos, vos, lrs"),
        (["--density-factor", 0], "from 1e-06 to 1e+06"),
        (["--density-factor", "nan"], "one finite number"),
        (["--density", "lrs", "--loops", "cascades"], "born tiny"),
    ],
)
def test_a_wrong_density_is_refused(options, message):
    Path("table.txt").write_text("1 50")
    assert message in refusal("background", "table.txt", *options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The resolution")
def test_loops_that_are_born_tiny_have_no_lives():
    life = cl.evaporate(cl.turok_loop(0.3, 2.0), segments=16)
    with pytest.raises(cl.CosmicLoopsError, match=r"born tiny.*evolve=False"):
        cl.background(life, 1e-10, 1, density="lrs")
    assert cl.background(life, 1e-10, 1, density="lrs", evolve=False).h2_omega > 0
