"""Writing the folder that holds the report of a sweep or a scan.

The measures are presented by *sections*. A section is a module or an object that has the two functions
`tables(dataset)` and `pictures(dataset)`. A scan is recognised by `config.axes`, which holds the parameters
that it varies and is empty for a plain sweep.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from cosmicloops.measures.measure import QuantityMeasure
from cosmicloops.measures.populations import Daughters
from cosmicloops.measures.users import UserMeasure
from cosmicloops.reporting import daughters, evaporation, fragments, means, radiation, scan, verdicts
from cosmicloops.reporting.content import Picture, Table
from cosmicloops.reporting.findings import findings_of
from cosmicloops.reporting.fits import fit_table
from cosmicloops.reporting.page import PAGE, SUMMARY_FILE, Image, Page, write_page
from cosmicloops.reporting.recipe import is_foreign, non_clashing_name, recipe_of_report
from cosmicloops.reporting.screen import screen_for
from cosmicloops.reporting.style import house_style, save_figure
from cosmicloops.reporting.summary import PlainMeans, csv_tables, opening_lines, verdict_tables, verdict_text
from cosmicloops.study.config import Config
from cosmicloops.study.recorded_config import config_of
from cosmicloops.support.display import Summary, with_screen
from cosmicloops.support.files import escape_formulas, output_draft, replace_file

_QUESTION = (
    "This study draws loops of cosmic string at random, and asks whether each one is stable, which means "
    "that it never crosses itself. The higher a loop's harmonic N, the wigglier it is."
)
_INDEX_FILE = ".report-files"  # This file lists the files that the latest report wrote.
_MARKED_SUFFIXES = (".html", ".yaml")  # Our files of these kinds say that cosmicloops wrote them.
# The section for each measure that has its own tables and figures.
_SECTIONS: dict[str, Any] = {
    "cusps": means.CUSPS,
    "daughters": daughters,
    "evaporation": evaporation,
    "fragments": fragments,
    "radiation": radiation,
}
# These quantities need no section of their own. The joins are shown in the table of fragments.
_SHOWN_ELSEWHERE = ("joins",)

# A function that takes the name of a report's file, and returns the temporary path at which to write it.
NewFile = Callable[[str], Path]


def write_report(dataset: xr.Dataset, directory: Path) -> Summary:
    """Write the web page, the tables and the figures, and return a summary that ends with their location."""
    tables = [table for section in _sections_of(config_of(dataset)) for table in section.tables(dataset)]
    text = _summary_text(dataset, tables)
    findings = findings_of(dataset)
    has_results = bool(dataset.p_stable.notnull().any())
    with _replacing_report(directory) as new_file:
        new_file(SUMMARY_FILE).write_text(text + "\n", encoding="utf-8")
        files = [*_write_csv_files(dataset, new_file), SUMMARY_FILE]
        images = _write_figures(dataset, new_file) if has_results else []
        recipe = recipe_of_report(dataset.attrs, directory)
        for name, config_text in recipe.files.items():
            new_file(name).write_text(config_text, encoding="utf-8")
        page = Page(
            question=_QUESTION,
            findings=findings,
            images=images,
            tables=[*_tables_of_verdicts(dataset), *tables],
            files=files,
            recipe=recipe,
        )
        page_name = non_clashing_name(directory, PAGE)
        write_page(page, new_file(page_name))
    last_line = f"Tables and figures are in {directory}"
    if not has_results:
        last_line = f"No batch is finished yet, so {directory} has no figures."
    return with_screen(f"{text}\n\n{last_line}", screen_for(findings, directory / page_name))


def pictures_of(dataset: xr.Dataset) -> Iterator[Picture]:
    """Yield every figure of a sweep's or a scan's report."""
    config = config_of(dataset)
    if not config.axes:
        yield from verdicts.pictures(dataset)
    for section in _sections_of(config):
        yield from section.pictures(dataset)


def _sections_of(config: Config) -> list[Any]:
    """Return the sections that present the config's measures. A scan has one section for all of them."""
    if config.axes:
        return [scan]
    sections: list[Any] = []
    for measure in config.measures:
        # A section shows a quantity's summary, which is its means and other estimates over many loops.
        if not isinstance(measure, QuantityMeasure) or not measure.summary:
            continue
        if isinstance(measure, UserMeasure) and not isinstance(measure.population, Daughters):
            # Each single number that the user's function returns gets a section. An array gets none.
            scalar_names = [name for name, shape in measure.record.shapes.items() if not shape]
            sections += [means.means_of_user_function(name, measure.record) for name in scalar_names]
        elif isinstance(measure, UserMeasure):
            sections.append(PlainMeans(measure))
        elif measure.name == "shape":
            sections += means.SHAPES
        elif measure.name in _SECTIONS:
            sections.append(_SECTIONS[measure.name])
        elif measure.quantity.name not in (*_SECTIONS, *_SHOWN_ELSEWHERE):
            sections.append(PlainMeans(measure))
    return sections


def _summary_text(dataset: xr.Dataset, tables: list[Table]) -> str:
    texts = [table.text() for table in tables]
    if config_of(dataset).axes:
        texts.append("summary.csv has every point, cutoff and mean.")
    else:
        texts.insert(0, verdict_text(dataset))
    return "\n\n".join([opening_lines(dataset), *texts])


def _tables_of_verdicts(dataset: xr.Dataset) -> list[Table]:
    """Return the web page's tables of verdicts and fits. A scan's verdicts are in `scan.tables` instead."""
    if config_of(dataset).axes:
        return []
    tables = []
    for cutoff in dataset.cutoff.values:
        tables += verdict_tables(dataset.sel(cutoff=cutoff))
    if dataset.sizes["harmonic"] > 1:
        tables.append(fit_table(dataset))
    return tables


def _write_csv_files(dataset: xr.Dataset, new_file: NewFile) -> list[str]:
    """Write the CSV files, and return their names."""
    frames = csv_tables(dataset)
    for name in ("radiation", "evaporation"):
        if name in config_of(dataset).measure:
            frames |= _SECTIONS[name].csv_tables(dataset)
    for name, frame in frames.items():
        escape_formulas(frame.reset_index()).to_csv(new_file(f"{name}.csv"), index=False)
    return [f"{name}.csv" for name in frames]


def _write_figures(dataset: xr.Dataset, new_file: NewFile) -> list[Image]:
    """Write each figure as PNG and as PDF."""
    images = []
    with house_style():
        for name, figure, caption, is_detail in pictures_of(dataset):
            save_figure(figure, new_file(f"{name}.png"), pil_kwargs={"compress_level": 3})
            save_figure(figure, new_file(f"{name}.pdf"))
            images.append(Image(png=f"{name}.png", caption=caption, pdf=f"{name}.pdf", is_detail=is_detail))
    return images


@contextmanager
def _replacing_report(directory: Path) -> Iterator[NewFile]:
    """Yield a `NewFile` function, and replace the folder's earlier report with the files written through it.

    Each new file is first written as a temporary *draft*. The drafts replace nothing until the caller's
    `with` block has written them all.
    """
    directory.mkdir(parents=True, exist_ok=True)
    index = directory / _INDEX_FILE
    earlier_names = index.read_text(encoding="utf-8", errors="replace").splitlines() if index.exists() else []
    names = []
    with ExitStack() as drafts:

        def new_file(name: str) -> Path:
            names.append(name)
            return drafts.enter_context(output_draft(directory / name))

        yield new_file
        # The drafts take their final names as this block ends. If the process is killed part of the way
        # through, files of both reports may remain, so the index must list them all.
        _write_index(index, earlier_names + names)
    # Delete what is left of the earlier report, as its figures could be mistaken for part of the new one.
    for file in list(directory.iterdir()):
        is_left_over = file.name in earlier_names and file.name not in names
        # The user may since have put a page or a config of their own in place of ours.
        if is_left_over and not (file.suffix in _MARKED_SUFFIXES and is_foreign(file)):
            file.unlink()
    _write_index(index, names)


def _write_index(index: Path, names: list[str]) -> None:
    replace_file(index, "".join(f"{name}\n" for name in names).encode(), shared=True)
