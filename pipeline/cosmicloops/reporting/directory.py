"""Writing a dataset's tables and figures to a directory."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from cosmicloops.measures.measure import QuantityMeasure
from cosmicloops.measures.populations import Daughters
from cosmicloops.measures.users import UsersMeasure
from cosmicloops.reporting import daughters, evaporation, fragments, means, radiation, scan, verdicts
from cosmicloops.reporting.style import house_style, save_figure
from cosmicloops.reporting.summary import DefaultTable, csv_tables, summary_text
from cosmicloops.study.config import Config
from cosmicloops.study.recorded_config import config_of
from cosmicloops.support.files import output_draft, replace_file, with_inert_text

_INDEX = ".report-files"
# The measures that have figures of their own. Each entry has the functions `table` and `figures`.
_PARTS: dict[str, Any] = {
    "cusps": means.CUSPS,
    "daughters": daughters,
    "evaporation": evaporation,
    "fragments": fragments,
    "radiation": radiation,
}
_IN_OTHER_PARTS = ("joins",)


def _parts_of(config: Config) -> list[Any]:
    parts: list[Any] = []
    for measure in config.measures:
        if not isinstance(measure, QuantityMeasure) or not measure.summary:
            continue
        if isinstance(measure, UsersMeasure) and not isinstance(measure.population, Daughters):
            parts += [
                means.users_means(name, measure.record)
                for name, shape in measure.record.shapes.items()
                if not shape
            ]
        elif isinstance(measure, UsersMeasure):
            parts.append(DefaultTable(measure))
        elif measure.name == "shape":
            parts += means.SHAPES
        elif measure.name in _PARTS:
            parts.append(_PARTS[measure.name])
        elif measure.quantity.name not in (*_PARTS, *_IN_OTHER_PARTS):
            parts.append(DefaultTable(measure))
    return parts


def write_report(dataset: xr.Dataset, directory: Path) -> str:
    """Write the tables and figures, and return the text summary, which ends by saying where they are."""
    config = config_of(dataset)
    if config.axes:
        text = scan.summary_text(dataset)
        drawn = [scan]
    else:
        parts = _parts_of(config)
        text = "\n\n".join([summary_text(dataset), *("\n".join(part.table(dataset)) for part in parts)])
        drawn = [verdicts, *parts]
    tables = csv_tables(dataset)
    for name in ("radiation", "evaporation"):
        tables |= _PARTS[name].csv_tables(dataset) if name in config.measure else {}
    with _replacing_report(directory) as new_file:
        new_file("summary.txt").write_text(text + "\n", encoding="utf-8")
        for name, table in tables.items():
            with_inert_text(table.reset_index()).to_csv(new_file(f"{name}.csv"), index=False)
        if not dataset.p_stable.notnull().any():
            return f"{text}\n\nNo batch is finished yet, so {directory} has no figures."
        with house_style():
            for part in drawn:
                for name, figure in part.figures(dataset):
                    save_figure(figure, new_file(f"{name}.png"), pil_kwargs={"compress_level": 3})
                    save_figure(figure, new_file(f"{name}.pdf"))
    return f"{text}\n\nTables and figures are in {directory}"


@contextmanager
def _replacing_report(directory: Path) -> Iterator[Callable[[str], Path]]:
    """Give a function from a name to the file to write. The earlier report stays until all are written."""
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
