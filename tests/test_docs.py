import re

import pytest

from helpers import ROOT, code_blocks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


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
    assert {path for path in (ROOT / "docs").rglob("*") if path.is_file()} <= linked


def test_the_example_of_a_boost_prints_what_it_says(capsys):
    exec(code_blocks("loops.md", "python")[0], {})
    assert list(map(float, capsys.readouterr().out.split())) == pytest.approx([45, 36])
