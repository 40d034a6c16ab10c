"""Writing the folder that holds the report of a sweep or a scan."""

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
from cosmicloops.reporting.page import PAGE, Image, Page, write_page
from cosmicloops.reporting.recipe import free_name, recipe_of_report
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
_TEXT = "summary.txt"
_INDEX = ".report-files"  # This lists the files of the last report.
# The measures that have figures of their own. Each part has the functions `tables` and `pictures`.
_PARTS: dict[str, Any] = {
    "cusps": means.CUSPS,
    "daughters": daughters,
    "evaporation": evaporation,
    "fragments": fragments,
    "radiation": radiation,
}
_IN_OTHER_PARTS = ("joins",)

NewFile = Callable[[str], Path]


def write_report(dataset: xr.Dataset, directory: Path) -> Summary:
    """Write the page, the tables and the figures, and return a text that ends by saying where they are."""
    tables = [table for part in _parts_of(config_of(dataset)) for table in part.tables(dataset)]
    text = _summary_text(dataset, tables)
    findings = findings_of(dataset)
    has_results = bool(dataset.p_stable.notnull().any())
    with _replacing_report(directory) as new_file:
        new_file(_TEXT).write_text(text + "\n", encoding="utf-8")
        files = [*_write_csv_files(dataset, new_file), _TEXT]
        images = _write_figures(dataset, new_file) if has_results else []
        recipe = recipe_of_report(dataset.attrs, directory)
        for name, config in recipe.files.items():
            new_file(name).write_text(config, encoding="utf-8")
        page = Page(_QUESTION, findings, images, [*_tables_of_verdicts(dataset), *tables], files, recipe)
        page_name = free_name(directory, PAGE)
        write_page(page, new_file(page_name))
    ending = f"Tables and figures are in {directory}"
    if not has_results:
        ending = f"No batch is finished yet, so {directory} has no figures."
    return with_screen(f"{text}\n\n{ending}", screen_for(findings, directory / page_name))


def pictures_of(dataset: xr.Dataset) -> Iterator[Picture]:
    """Yield every figure of a sweep's or a scan's report."""
    config = config_of(dataset)
    if not config.axes:
        yield from verdicts.pictures(dataset)
    for part in _parts_of(config):
        yield from part.pictures(dataset)


def _parts_of(config: Config) -> list[Any]:
    """Return the parts of the report that show the measures. A scan shows them all in one part."""
    if config.axes:
        return [scan]
    parts: list[Any] = []
    for measure in config.measures:
        if not isinstance(measure, QuantityMeasure) or not measure.summary:
            continue
        if isinstance(measure, UserMeasure) and not isinstance(measure.population, Daughters):
            numbers = [name for name, shape in measure.record.shapes.items() if not shape]
            parts += [means.users_means(name, measure.record) for name in numbers]
        elif isinstance(measure, UserMeasure):
            parts.append(PlainMeans(measure))
        elif measure.name == "shape":
            parts += means.SHAPES
        elif measure.name in _PARTS:
            parts.append(_PARTS[measure.name])
        elif measure.quantity.name not in (*_PARTS, *_IN_OTHER_PARTS):
            parts.append(PlainMeans(measure))
    return parts


def _summary_text(dataset: xr.Dataset, tables: list[Table]) -> str:
    texts = [table.text() for table in tables]
    if config_of(dataset).axes:
        texts.append("summary.csv has every point, cutoff and mean.")
    else:
        texts.insert(0, verdict_text(dataset))
    return "\n\n".join([opening_lines(dataset), *texts])


def _tables_of_verdicts(dataset: xr.Dataset) -> list[Table]:
    """Return a sweep's verdicts and fits, as a page shows them. A scan's are in its one table."""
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
            frames |= _PARTS[name].csv_tables(dataset)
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
            images.append(Image(f"{name}.png", caption, f"{name}.pdf", is_detail))
    return images


@contextmanager
def _replacing_report(directory: Path) -> Iterator[NewFile]:
    """Yield a function that gives the temporary path at which to write the file of each name.

    The new files replace the earlier report only once the block has written them all.
    """
    directory.mkdir(parents=True, exist_ok=True)
    index = directory / _INDEX
    earlier = index.read_text(encoding="utf-8", errors="replace").splitlines() if index.exists() else []
    names = []
    with ExitStack() as drafts:

        def new_file(name: str) -> Path:
            names.append(name)
            return drafts.enter_context(output_draft(directory / name))

        yield new_file
        _write_index(index, earlier + names)  # A kill from here on could leave files of either report.
    # An earlier report's figures would be taken for this one's.
    for file in list(directory.iterdir()):
        if file.name in earlier and file.name not in names:
            file.unlink()
    _write_index(index, names)


def _write_index(index: Path, names: list[str]) -> None:
    replace_file(index, "".join(f"{name}\n" for name in names).encode(), shared=True)
