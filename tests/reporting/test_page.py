"""A report's page: that it stands alone, that text stays text, and that its commands repeat it."""

import json
import runpy
import shlex
import shutil
from contextlib import chdir
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cosmicloops as cl
from helpers import AWKWARD_WORDS, SMALL, awkward_scan, command

pytestmark = [
    pytest.mark.usefixtures("kernels"),
    pytest.mark.filterwarnings("ignore::cosmicloops.CosmicLoopsWarning"),
]

TINY = {"seed": 3, "harmonics": [3, 5], "cutoffs": 0.126, "batches": 1, "batch_size": 10}
TAGS = (
    "html head meta link title style body header nav section h1 h2 h3 p a b ul li div table thead tbody tr "
    "th td figure img figcaption dl dt dd pre details summary"
)


class Page(HTMLParser):
    """The page in a folder, as a browser would parse it."""

    def __init__(self, folder, name="index.html"):
        super().__init__()
        self.folder = Path(folder)
        self.elements = []
        self.texts = []
        self.feed((self.folder / name).read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(text for _, text in self.texts).split())

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        if self.elements and data.strip():
            self.texts.append((self.elements[-1], data))

    def values(self, attribute):
        return [attrs[attribute] for _, attrs in self.elements if attribute in attrs]

    def count(self, tag):
        return sum(each == tag for each, _ in self.elements)

    def check(self):
        """It has only our own markup, links to nothing outside its folder, and shows every figure."""
        assert {tag for tag, _ in self.elements} <= set(TAGS.split())
        assert not [name for _, attrs in self.elements for name in attrs if name.startswith("on")]
        for link in {*self.values("href"), *self.values("src")} - {"data:,"}:
            assert (
                link[1:] in self.values("id") if link[0] == "#" else (self.folder / unquote(link)).is_file()
            )
        pictures = {each.relative_to(self.folder).as_posix() for each in self.folder.rglob("*.png")}
        assert set(map(unquote, self.values("src"))) == pictures
        assert self.count("figcaption") == len(pictures)
        assert self.values("id")[0] == "findings"
        return self

    def repeat(self, *users_files):
        """Run its commands in a copy of its folder, and return that copy."""
        copy = shutil.copytree(self.folder, Path("elsewhere", self.folder.name)).absolute()
        for file in users_files:
            shutil.copy(file, copy)
        (commands,) = [text for (_, attrs), text in self.texts if attrs.get("id") == "commands"]
        with chdir(copy):
            for program, *arguments in map(shlex.split, commands.splitlines()):
                if program == "python":
                    runpy.run_path(*arguments)
                else:
                    assert command(*arguments).exit_code == 0
        return copy


def run(config, store="sweep.zarr"):
    return cl.run(config, store, workers=1, progress=False)


def assert_repeats(*stores, users_files=(), **options):
    cl.report(*stores, out="report", **options)
    page = Page("report").check()
    again = page.repeat(*users_files) / "repeat-report"
    for name in ("summary.txt", "summary.csv", "fits.csv"):
        assert (again / name).read_text() == Path("report", name).read_text()
    return page


def test_a_page_has_the_findings_the_tables_the_seed_and_the_versions(small):
    page = assert_repeats(small)
    assert "Our values differ" in page.text and "Fits of p_stab against N" in page.text
    assert f"from the seed {SMALL['seed']}," in page.text and "cosmicloops run repeat.yaml" in page.text
    assert f"numpy {np.__version__}" in page.text and f"cosmicloops {cl.__version__}" in page.text
    assert page.count("tr") == 3 + 2 * (1 + 4) + (1 + 2 * 3)  # the overview, the verdicts and the fits
    assert str(Path(json.loads(small.attrs["source"])[0]).parent) not in page.text


def test_a_store_that_was_extended_unevenly_is_repeated_exactly():
    run(TINY)
    run(TINY | {"harmonics": 7, "batches": 2, "relative_error": 0.2, "max_batches": 30})
    page = assert_repeats("sweep.zarr")
    assert "cosmicloops run repeat-2.yaml --store repeat.zarr" in page.text


@pytest.mark.slow
def test_a_pool_of_seeds_and_of_samplings_is_repeated_exactly():
    run(TINY, "one.zarr")
    run(TINY | {"seed": 4, "harmonics": [5, 7], "batches": 2}, "two.zarr")
    run(TINY | {"sampling": "guided", "harmonics": [7, 11], "batches": 30, "batch_size": 50}, "guided.zarr")
    page = assert_repeats("one.zarr", "two.zarr", "guided.zarr", fit_range=(5, 11))
    assert "from the seeds 3, 4," in page.text


@pytest.mark.slow
def test_a_scan_whose_points_were_added_apart_is_repeated_exactly():
    run(TINY | {"parameters": {"angles": ["flat", "isotropic"], "b_harmonic": [1]}})
    run(TINY | {"parameters": {"angles": ["flat"], "b_harmonic": [3]}})
    run(TINY | {"parameters": {"angles": ["isotropic"], "b_harmonic": [3]}, "batches": 2})
    page = assert_repeats("sweep.zarr")
    assert "angles With flat, each rotation" in page.text


def test_awkward_words_stay_text_on_the_pages_of_a_scan_and_of_its_background():
    scan = run(awkward_scan() | {"measure": ["radiation"], "radiation_rtol": 0.05})
    page = assert_repeats(scan, users_files=["mine.py"])
    assert "Γ (stable loops)" in Path("report/summary.txt").read_text()
    assert "Put these modules beside the config: mine." in page.text and "# </pre><hr>" in page.text

    cl.save_background(cl.background(scan, [1e-12, 1e-10], [1e-8, 1e-3]), "waves")
    waves = Page("waves").check()
    again = waves.repeat("mine.py") / "repeat-background"
    assert (again / "background.csv").read_text() == Path("waves/background.csv").read_text()
    for word in AWKWARD_WORDS:
        assert word in page.text and word in waves.text


def test_the_script_of_a_background_has_its_arguments_and_its_selection():
    sweep = run(TINY | {"batch_size": 3, "measure": ["radiation"], "radiation_rtol": 0.05})
    options = {"density": "vos", "density_factor": 3, "cosmology": cl.Cosmology(h=0.7)}
    omega = cl.background(sweep, np.logspace(-18, -9, 10), **options)
    cl.save_background(omega.sel(harmonic=3).isel(gmu=slice(None, -1)), "waves", detectors="lisa", years=2)
    page = Page("waves").check()
    assert "and N = 3" in page.text
    again = page.repeat() / "repeat-background"
    assert (again / "summary.txt").read_text() == Path("waves/summary.txt").read_text()
    ours, theirs = (pd.read_csv(folder / "background.csv") for folder in (again, Path("waves")))
    pd.testing.assert_frame_equal(ours, theirs)


def test_a_background_with_no_sweep_is_repeated_or_says_why_not():
    omega = cl.background(cl.PowerLaw(60, 2), 1e-10, constant_dof=True)
    cl.save_background(omega, "law")
    again = Page("law").check().repeat() / "repeat-background"
    assert (again / "background.csv").read_text() == Path("law/background.csv").read_text()

    other = cl.background([cl.radiation(cl.turok_loop(0.3, 2.0), rtol=0.1)], 1e-10)
    cl.save_background(other, "law")
    assert "its author gave loops" in Page("law").check().text
    for changed in (0.5 * omega, xr.concat([omega, other], "model")):
        cl.save_background(changed, "law")
        assert "No one script repeats" in Page("law").text and not Path("law/repeat.py").exists()


def test_the_users_own_files_are_never_replaced(small):
    mine = [Path(folder, name) for folder in "ab" for name in ("index.html", "repeat.yaml", "repeat.py")]
    for file in mine:
        file.parent.mkdir(exist_ok=True)
        file.write_text("mine")
    for _ in range(2):
        cl.report(small, out="a")
        cl.save_background(cl.background(cl.PowerLaw(), 1e-10), "b")
    assert "cosmicloops run repeat_2.yaml --store repeat.zarr" in Page("a", "index_2.html").check().text
    assert "python repeat_2.py" in Page("b", "index_2.html").check().text
    assert {file.read_text() for file in mine} == {"mine"} and not list(Path().glob("*/*_3.*"))


def test_a_file_that_the_user_has_put_in_place_of_ours_is_kept(small):
    cl.report(small, out="out")
    mine = [Path("out/index.html"), Path("out/repeat.yaml")]
    for file in mine:
        file.write_text("mine")
    cl.report(small, out="out")
    assert [file.read_text() for file in mine] == ["mine", "mine"]
    for file in mine:
        file.unlink()
    cl.report(small, out="out")
    assert Page("out").check() and not list(Path("out").glob("*_2.*"))
