"""Reading a user's table, and the files and the picture of a background."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import cosmicloops as cl
from helpers import command, refusal

pytestmark = pytest.mark.filterwarnings("error::cosmicloops.CosmicLoopsWarning")
KINKS = cl.PowerLaw(60, 5 / 3)


@pytest.fixture(scope="module")
def omega():
    return cl.background(KINKS, np.logspace(-12, -9, 31), np.logspace(-1, -9, 81))


@pytest.fixture
def model(omega, monkeypatch):
    """PTArcade takes long to install, and a model needs only its function `prior`."""
    monkeypatch.setitem(sys.modules, "ptarcade.models_utils", SimpleNamespace(prior=lambda *given: given))
    Path("models").mkdir()
    awkward = omega.assign_attrs(source='Γ """\nraise SystemExit\rraise SystemExit \\N{ é')
    cl.save_background(awkward, "models/it's {é}.py")
    return runpy.run_path("models/it's {é}.py")


def test_the_model_gives_the_background_between_the_points_of_its_grid(model):
    assert model["parameters"] == {"log10_Gmu": ("Uniform", -12, -9)}
    frequency = np.arange(1, 15) / (12.5 * 3.154e7)
    for log10_gmu in (-12, -10.437, -9):
        expected = cl.background(KINKS, 10.0**log10_gmu, frequency).h2_omega.values[0]
        np.testing.assert_allclose(model["spectrum"](f=frequency, log10_Gmu=log10_gmu), expected, rtol=0.01)
    assert model["spectrum"](frequency[:, None], np.array([-10.0])).shape == (14, 1)


@pytest.mark.parametrize(
    ("f", "log10_gmu"), [(1e-8, -12.01), (1e-8, -8.99), ([1e-8, 9.9e-10], -10), (0.2, -10), (1e-8, np.nan)]
)
def test_the_model_refuses_what_is_outside_its_grid(model, f, log10_gmu):
    with pytest.raises(ValueError, match="is outside the table"):
        model["spectrum"](np.array(f), log10_gmu)


def test_a_model_refuses_another_backgrounds_table(model, omega):
    cl.save_background(omega.assign(h2_omega=omega.h2_omega_usual), "models/it's {é}.dat")
    with pytest.raises(ValueError, match="not the one that was saved"):
        runpy.run_path("models/it's {é}.py")


def test_the_grid_is_as_lisas_templates_read_it(omega):
    cl.save_background(omega, "grid.dat")
    table = np.loadtxt("grid.dat")
    np.testing.assert_allclose(table[0, 1:], np.linspace(-9, -1, 81))
    np.testing.assert_allclose(table[1:, 0], np.linspace(-12, -9, 31))
    np.testing.assert_allclose(10 ** table[1:, 1:], omega.h2_omega[:, ::-1], rtol=1e-8)


def test_every_file_has_the_assumptions(omega):
    text = cl.save_background(omega, "all")
    table = pd.read_csv("all/background.csv")
    np.testing.assert_allclose(table.h2_omega, omega.h2_omega.values.ravel())
    for each in (
        text,
        table.assumptions[0],
        *(Path(f"all/background.{end}").read_text() for end in ("dat", "py")),
    ):
        assert " = 60" in each and "Blanco-Pillado" in each and "h = 0.674" in each


def test_what_cannot_be_written_is_refused_and_nothing_is_lost(omega):
    Path("mine.py").write_text("my work")
    Path("loop.dat").write_text("my loop")
    for part, path, message in [
        (omega, "mine.py", "not a saved background"),
        (omega, "loop.py", "loop.dat exists"),
        (omega, "omega.csv.gz", "end its name with .csv"),
        (omega, "absent/omega.csv", "make the directory"),
        (omega.isel(gmu=0), "grid.dat", "two or more values of gmu"),
        (omega.isel(frequency=[0, 1, 3]), "model.py", "evenly spaced"),
        (omega.h2_omega, "omega.csv", "the dataset that background returns"),
    ]:
        with pytest.raises(cl.CosmicLoopsError, match=message):
            cl.save_background(part, path)
    assert {each.name: each.read_text() for each in Path().iterdir()} == {
        "mine.py": "my work",
        "loop.dat": "my loop",
    }


def test_a_poor_grid_has_a_warning(omega):
    with pytest.warns(cl.CosmicLoopsWarning, match="grid is coarse"):
        cl.save_background(omega.isel(frequency=slice(None, None, 10)), "model.py")
    with pytest.warns(cl.CosmicLoopsWarning, match="refuse some frequencies"):
        cl.save_background(omega.isel(frequency=slice(15)), "model.py")
    for path, places in [
        ("low.dat", slice(40, None)),
        ("short.dat", slice(1, None)),
        ("all", slice(40, None)),
    ]:
        with pytest.warns(cl.CosmicLoopsWarning, match="misses some of LISA's band"):
            cl.save_background(omega.isel(frequency=places), path)
    cl.save_background(omega.isel(frequency=slice(40, None)), "pulsars.py")
    cl.save_background(omega.isel(frequency=slice(31)), "lisa.dat")


def test_two_models_have_the_same_name_only_if_they_are_the_same(model, omega, pair):
    names = []
    for each in (omega, *pair, omega):
        cl.save_background(each, "background.py")
        names.append(runpy.run_path("background.py")["name"])
    assert len(set(names)) == 3 and names[0] == names[-1]


def test_a_folder_keeps_no_model_of_an_earlier_background(omega):
    cl.save_background(omega, "all")
    with pytest.warns(cl.CosmicLoopsWarning, match="no model for PTArcade"):
        cl.save_background(omega.isel(gmu=0), "all")
    assert sorted(each.name for each in Path("all").iterdir()) == [
        "background.csv",
        "background.png",
        "index.html",
        "repeat.py",
        "summary.txt",
    ]


def test_the_picture_has_each_tension_the_usual_model_and_the_bands():
    omega = cl.background(KINKS, [1e-12, 1e-10])
    top, bottom = cl.plot_background(omega, Figure()).axes
    for line, expected in zip(
        top.lines, [omega.h2_omega[1], omega.h2_omega_usual[1], omega.h2_omega[0]], strict=False
    ):
        np.testing.assert_array_equal(line.get_ydata(), expected)
    np.testing.assert_array_equal(bottom.lines[0].get_ydata(), (omega.h2_omega / omega.h2_omega_usual)[1])
    assert [each.get_text() for each in top.texts] == ["pulsar\ntiming", "LISA", "ground\ndetectors"]
    with pytest.raises(cl.CosmicLoopsError, match="give an empty figure"):
        cl.plot_background(omega, top)


TABLES = [
    "1 20\n2 10.5\n100 0.01\n",
    "# n P_n\n1 20\n2 1.05D+01\n\n1e2 1e-2 # the last\n",
    "Spectrum of run 7\nn;P_n\n1;20\n2;10,5\n100;0,01\n;\n",
    ",P_n,error,n\n0,20,,1\n1,10.5,0.1,2\n2,0.01,0.1,100\n",
    "{{1, 20}, {2, 10.5}, {100, 1.*^-2}}",
]


@pytest.mark.parametrize("text", TABLES)
def test_a_table_as_people_save_it(text):
    Path("table.txt").write_text(text)
    frame = pd.DataFrame({"P_n": [20, 10.5, 0.01], "n": [1, 2, 100]})
    expected = cl.background({1: 20, 2: 10.5, 100: 0.01}, 1e-10, 1e-9).h2_omega
    for source in ("table.txt", frame, frame.set_index("n").P_n):
        assert cl.background(source, 1e-10, 1e-9).h2_omega == expected


def test_the_command_takes_a_table_a_density_and_a_cosmology():
    Path("table.txt").write_text("1 50")
    Path("g.txt").write_text("1e-5 10 10")
    Path("mine.py").write_text(
        "def few(l, t, k, a):\n    return 0.018 / (t**1.5 * (l + k * t) ** 2.5) * (l < t / 10)\n"
    )
    options = ["--density", "mine.py:few", "--dof", "g.txt", "--little-h", 1, "--omega-radiation", 1e-4]
    result = command(
        "background", "table.txt", "--gmu", "1e-9,1e-8", "--frequency", 1e4, "--out", "o.csv", *options
    )
    assert "mine.py, line 1, in few" in " ".join(result.stdout.split())
    expected = 128 * np.pi / 9 * 0.018 * 1e-4 * np.sqrt(np.array([1e-9, 1e-8]) / 50)
    np.testing.assert_allclose(pd.read_csv("o.csv").h2_omega, expected, rtol=1e-3)
    for values, message in [
        ("1e-9:1e-12", "LOW:HIGH"),
        ("ten", "one finite number"),
        ("1e-9:1e-8:2.5", "whole"),
    ]:
        assert message in refusal("background", "table.txt", "--gmu", values)


@pytest.fixture(scope="module")
def pair():
    """They differ in the source and in the cosmology, and so in the usual model too."""
    grid = np.logspace(-11, -9, 21), np.logspace(-9, -1, 81)
    return cl.background(KINKS, *grid), cl.background(cl.PowerLaw(77), *grid, cosmology=cl.Cosmology(h=0.5))


def is_of_second(text):
    assert (" = 77" in text) == ("h = 0.5" in text) != (" = 60" in text) == ("h = 0.674" in text)
    return " = 77" in text


def through_zarr(dataset):
    dataset.to_zarr("omega.zarr", zarr_format=2)
    return xr.open_zarr("omega.zarr")


JOINS = {
    "labelled": lambda pair: xr.concat(pair, pd.Index(["one", "two"], name="model")),
    "unlabelled": lambda pair: xr.concat(pair, "model"),
    "stacked": lambda pair: xr.concat(pair, "kind").expand_dims(run=["a"]).stack(model=["run", "kind"]),
    "overriding": lambda pair: xr.concat(pair, "model", coords="minimal", compat="override"),
    "with no attributes": lambda pair: xr.concat(pair, "model", combine_attrs="drop"),
    "through Zarr": lambda pair: through_zarr(xr.concat(pair, "model")),
}


@pytest.mark.parametrize("join", JOINS)
def test_joined_backgrounds_keep_their_own_assumptions(pair, join):
    both = JOINS[join](pair)
    second = both.isel(model=1)
    assert is_of_second(cl.save_background(second, "second.py"))
    assert is_of_second(Path("second.py").read_text()) and is_of_second(Path("second.dat").read_text())
    assert is_of_second(" ".join(cl.plot_background(second, Figure()).get_supxlabel().split()))

    summaries = cl.save_background(both, "both.csv").split("The background over")[1:]
    assert [is_of_second(each) for each in summaries] == [False, True]
    table = pd.read_csv("both.csv")
    for (_, rows), each in zip(table.groupby(table.assumptions.ffill(), sort=False), pair, strict=True):
        np.testing.assert_allclose(rows.h2_omega, each.h2_omega.values.ravel())
        assert is_of_second(rows.assumptions.iloc[0]) == (each is pair[1])
    with pytest.raises(cl.CosmicLoopsError, match="sel.model=.one" if join == "labelled" else "isel.model=0"):
        cl.save_background(both, "both.dat")


def test_a_folder_has_each_of_the_joined_backgrounds(pair):
    cl.save_background(xr.concat(pair, "model"), "all")
    assert [is_of_second(Path(f"all/model={n}/background.dat").read_text()) for n in (0, 1)] == [False, True]
    with pytest.raises(cl.CosmicLoopsError, match="would share a folder"):
        cl.save_background(xr.concat(pair, pd.Index(["same", "same"], name="model")), "all")


def test_a_sample_can_be_joined_to_a_formula(pair):
    powers = [cl.radiation(cl.turok_loop(alpha, 2.0), rtol=0.1) for alpha in (0.3, 0.5)]
    with pytest.warns(cl.CosmicLoopsWarning, match="error is rough"):
        sample = cl.background(powers, pair[0].gmu, pair[0].frequency)
    both = xr.concat([sample, pair[1]], "model")
    assert cl.save_background(both.isel(model=0), "a.csv") == cl.save_background(sample, "a.csv")
    assert "sample" not in cl.save_background(both.isel(model=1), "b.csv")
    assert "n_loops" not in cl.plot_background(both.isel(model=1), Figure()).axes[0].get_title()


def test_a_grid_that_is_pieced_together_states_the_assumptions_of_each_piece(pair):
    pieces = [pair[0].isel(gmu=slice(10)), pair[1].isel(gmu=slice(10, None))]
    cl.save_background(
        xr.concat(pieces, "gmu", data_vars="all", coords="different", compat="equals"), "all.csv"
    )
    text = pd.read_csv("all.csv").assumptions[0]
    assert " = 60" in text and " = 77" in text


def test_a_grid_may_be_stacked(pair):
    cl.save_background(pair[0], "plain.dat")
    cl.save_background(pair[0].stack(place=["gmu", "frequency"]), "stacked.dat")
    assert Path("stacked.dat").read_text() == Path("plain.dat").read_text()
    with pytest.raises(cl.CosmicLoopsError, match="a dimension of its own"):
        cl.save_background(pair[0].stack(place=["gmu", "frequency"]).reset_index("place"), "stacked.dat")


def test_dimensions_of_the_users_own_do_not_stop_an_export(pair):
    cl.save_background(xr.concat(pair, "group").assign(limit=("detector", [1.0, 2.0])), "omega.csv")
    assert pd.read_csv("omega.csv").groupby("group").size().tolist() == [pair[0].h2_omega.size] * 2


def test_a_background_has_no_dimensions_but_its_grid(pair):
    first, second = pair
    assert first.isel(gmu=0).to_pandas().h2_omega.tolist() == first.h2_omega[0].values.tolist()
    assert first.transpose("frequency", "gmu").to_dataframe().index.nlevels == 2
    assert xr.Dataset({"first": first.h2_omega, "second": second.h2_omega}).coords.keys() == {
        "gmu",
        "frequency",
    }


def test_backgrounds_that_were_computed_elsewhere_and_then_joined_are_in_doubt(pair, monkeypatch):
    both = xr.concat(pair, "model")
    monkeypatch.setattr("cosmicloops.cosmology.assumptions._known", {})
    cl.save_background(both.isel(model=0), "first.csv")
    assert "may not be theirs" not in Path("first.csv").read_text()
    with pytest.warns(cl.CosmicLoopsWarning, match="may not be theirs"):
        cl.save_background(both.isel(model=1), "second.csv")
    with pytest.raises(cl.CosmicLoopsError, match="Give the dataset"):
        cl.save_background(both.drop_attrs(), "both.csv")


def test_assumptions_that_may_not_be_those_of_the_values_are_said_to_be_so(pair):
    bare = xr.concat(pair, "model").isel(model=1)[["h2_omega", "h2_omega_usual"]]
    for changed in (0.1 * pair[0], bare):
        with pytest.warns(cl.CosmicLoopsWarning, match="may not be theirs"):
            cl.save_background(changed, "omega.csv")
        assert "may not be theirs" in Path("omega.csv").read_text()


def test_the_assumptions_do_not_get_in_the_way_of_comparing_values(pair):
    assert set(pair[0].h2_omega.coords) == {"gmu", "frequency"}
    assert xr.Dataset({"one": pair[0].h2_omega, "two": pair[1].h2_omega}).two.equals(pair[1].h2_omega)
    assert (pair[0] / pair[1]).h2_omega.equals(pair[0].h2_omega / pair[1].h2_omega)


def test_a_background_with_labels_of_its_own_can_be_joined_to_one_without(pair):
    sweep = {"family": "random_walk", "harmonics": 4, "cutoffs": 0.1, "batches": 1, "batch_size": 100}
    walks = cl.run(sweep | {"measure": "radiation"}, workers=1, progress=False)
    sample = cl.background(walks, pair[1].gmu, pair[1].frequency).sel(harmonic=4, cutoff=0.1)
    both = xr.concat([sample, pair[1]], "model")
    assert is_of_second(cl.save_background(both.isel(model=1), "second.csv"))


@pytest.mark.parametrize("gamma", range(50, 56))
def test_a_background_goes_through_the_older_form_of_netcdf(gamma):
    omega = cl.background(cl.PowerLaw(gamma), 1e-10, 1)
    omega.to_netcdf("omega.nc", engine="scipy")
    assert f"Γ = {gamma}" in cl.save_background(xr.load_dataset("omega.nc"), "omega.csv")
