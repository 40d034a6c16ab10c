import re
import runpy
from pathlib import Path

import pytest

import cosmicloops as cl
from cosmicloops.measures.registry import names_offered
from helpers import ROOT, code_blocks

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def links(page):
    """Each file that the page names, with its anchor."""
    targets = re.findall(r'(?:\]\(|src=")(?!https:)([^)"#]*)#?([^)"]*)', prose(page))
    return [((page.parent / name).resolve() if name else page, anchor) for name, anchor in targets]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    broken = [
        (path, anchor)
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert not broken


def test_every_page_and_figure_is_linked():
    linked = {path for page in PAGES for path, _ in links(page)}
    files = [*PAGES, *(DOCS / "figures").iterdir(), *(DOCS / "tutorials").glob("*.py")]
    assert set(files) - linked == {ROOT / "README.md"}


def test_the_pages_that_the_source_names_exist():
    files = [*(ROOT / "pipeline").rglob("*.py"), ROOT / "cluster" / "slurm.yaml"]
    named = {name for file in files for name in re.findall(r"docs/[\w/-]+\.md", file.read_text())}
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def test_the_reference_is_what_the_code_gives():
    script = runpy.run_path(DOCS / "write_reference.py")
    for name in script["PAGES"]:
        assert (DOCS / "reference" / f"{name}.md").read_text() == script["text_of"](name), (
            "Run make reference."
        )


def test_the_reference_has_every_public_name_once():
    listed = re.findall(r"^   (\w+)$", (DOCS / "reference" / "python.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(cl.__all__)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*have lives with a warning")
def test_the_reference_has_every_variable_and_each_has_units():
    config = {"harmonics": 3, "cutoffs": 0.126, "batches": 1, "batch_size": 1, "rejoin": True}
    config["evaporation_segments"] = 16
    for seed in (1, 2):
        cl.run(config | {"seed": seed, "measure": names_offered()}, f"{seed}.zarr", workers=1)
    dataset, page = cl.load("1.zarr", "2.zarr"), (DOCS / "reference" / "variables.md").read_text()
    listed = {*re.findall(r"^\| `(\w+)`", page, re.MULTILINE)}
    listed |= {f"{name}_error" for name in re.findall(r"^\| `(\w+)` ±", page, re.MULTILINE)}
    assert set(dataset.variables) - listed == set()
    assert [
        name for name, each in dataset.variables.items() if not {"long_name", "units"} <= {*each.attrs}
    ] == []


def test_the_example_of_a_boost_prints_what_it_says(capsys):
    exec("".join(code_blocks("how-to/one-loop.md", "python")), {})
    assert list(map(float, capsys.readouterr().out.split()[-2:])) == pytest.approx([45, 36])


@pytest.mark.slow
def test_the_examples_on_sweeps_and_stores_run():
    Path("first.yaml").write_text(code_blocks("how-to/sweeps.md", "yaml")[0])
    cl.run("first.yaml", "paper.zarr")
    names = {}
    for page in ("sweeps", "stores", "radiation", "evaporation", "background", "detectors", "bursts"):
        exec("".join(code_blocks(f"how-to/{page}.md", "python")), names)
    assert names["fastest"].length == pytest.approx(names["row"].length)
    assert names["h_plus"].max() == pytest.approx(1.1e-19, rel=0.1, abs=0)
    assert names["power"].gamma == pytest.approx(46.7, rel=0.01)
