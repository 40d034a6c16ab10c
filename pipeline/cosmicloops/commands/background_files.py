"""The public function `save_background`, which writes a background as a file, or as a folder of files.

Every file is first written under a temporary name, as a *draft*. The `ExitStack` called `drafts` moves them
all into place when it closes, and removes any stale files, so a failure before then leaves the earlier files
untouched.
"""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from cosmicloops.backgrounds import files
from cosmicloops.commands.universe import USUAL_FREQUENCY, USUAL_GMU
from cosmicloops.config.parameters import Point, describe_point
from cosmicloops.cosmology.assumptions import UNTRACED_ASSUMPTIONS
from cosmicloops.observables.ensembles import (
    DEVIATIONS,
    checked_background,
    each_background,
    nearest_index,
    only_background,
)
from cosmicloops.observables.inference import issue_warnings
from cosmicloops.observables.observations import Observations, observations_of
from cosmicloops.reporting.background.picture import (
    BACKGROUND_SIZE,
    CAPTION_OF_ONE,
    CAPTION_OF_SEVERAL,
    MOST_CURVES,
    Ensembles,
    caption_of_overlays,
    draw_background,
    labelled_ensembles,
)
from cosmicloops.reporting.background.recipe import recipe_of_background
from cosmicloops.reporting.background.summary import BackgroundSummary, summary_of_background
from cosmicloops.reporting.page import PAGE, Image, Page, write_page
from cosmicloops.reporting.recipe import Recipe, earlier_recipe_files, non_clashing_name
from cosmicloops.reporting.screen import screen_for
from cosmicloops.reporting.style import house_style, save_figure
from cosmicloops.store.scan import folder_of_point
from cosmicloops.support.display import Text, with_screen
from cosmicloops.support.errors import InputError, explaining_write_errors
from cosmicloops.support.files import output_draft
from cosmicloops.support.paths import PathLike, output_file

_NAME = "background"
# This is the introduction to the folder's HTML page.
_QUESTION = (
    "Loops of cosmic string radiate gravitational waves, which add up to a steady background h²Ω. This study "
    "asks how strong it is, at each frequency and for each tension Gμ of the strings."
)
_SUMMARY_FILE = "summary.txt"
# The picture that compares ensembles shows these tensions. They range from about the lowest that LISA can
# detect to about the highest that pulsar timing allows.
_COMPARISON_TENSIONS = (1e-16, 1e-13, 1e-10)
_FILE_ENDING = re.compile(r"\.[a-z][a-z0-9]{0,4}")


def save_background(
    omega: xr.Dataset,
    path: PathLike,
    *,
    detectors: Any = None,
    years: float = 4.0,
    threshold: float = 10.0,
    pulsars: PathLike | None = None,
    frequencies: int | None = None,
) -> str:
    """Write a background for other programs to read. Every file records its assumptions.

    Parameters
    ----------
    omega : xarray.Dataset
        The result of `background`, or a selection from it.
    path : str or path
        The suffix chooses the format. ``.dat`` and ``.py`` need a single ensemble, with tensions and
        frequencies that are evenly spaced in their logarithms, as the default ones are.

        - ``.csv`` is a table with a row for each ensemble, tension and frequency in Hz.
        - ``.dat`` is a grid of log₁₀ h²Ω as LISA's templates read it, with log₁₀ f in the first row and
          log₁₀ Gμ in the first column.
        - ``.py`` is a model for PTArcade. Its table is that grid, and is written beside it.
        - A name with no suffix is a folder, which gets all three files, a picture and the text that is
          returned. Its page index.html shows the results, with a script that reproduces them. Each ensemble
          of a sweep has its own subfolder, and up to six ensembles are also drawn in one picture.
    detectors, years, threshold, pulsars, frequencies : optional
        The detectors and the data of pulsars, as for `plot_background`. They are drawn in the pictures, and
        the text gives the least tension that each detector sees, and the fit to the data.

    Returns
    -------
    str
        Short tables of the background in each band and of the least tension that LISA or the `detectors`
        would see, and then the assumptions, and where it was written.

    Examples
    --------
    >>> omega = cl.background(cl.PowerLaw(slope=2), gmu=[10 ** (k / 10) for k in range(-110, -89)])
    >>> cl.save_background(omega, "kinks.py")  # doctest: +ELLIPSIS
    The background over that of the usual model, at Gμ = 1e-10
    ...
    The background is in kinks.py and kinks.dat
    """
    with_deviations = checked_background(omega, with_deviations=True)
    omega = with_deviations.drop_vars(DEVIATIONS, errors="ignore")
    observations = observations_of(detectors, years, threshold, pulsars, frequencies)
    summary = summary_of_background(with_deviations, observations)
    path = output_file(path)
    suffix = path.suffix.lower()
    ensembles = list(each_background(omega))
    caveats = list(summary.warnings)
    if UNTRACED_ASSUMPTIONS in summary.findings.caveats:
        caveats.append(UNTRACED_ASSUMPTIONS)
    destination = f"{path} and {files.table_of_model(path)}" if suffix == ".py" else path
    text = Text(f"{summary.text}\n\nThe background is in {destination}")
    with explaining_write_errors(path), ExitStack() as drafts:
        if suffix == ".csv":
            files.write_csv(omega, [ensemble for _, ensemble in ensembles], _draft(path, drafts))
        elif suffix in (".dat", ".py"):
            _, ensemble = only_background(omega)
            _write_grid(ensemble, path, drafts)
            caveats += files.grid_caveats(ensemble, for_pulsars=suffix == ".py", for_lisa=suffix == ".dat")
        elif path.is_file() or _FILE_ENDING.fullmatch(suffix):
            raise InputError(
                f"Cannot write {path}; end its name with .csv, .dat or .py, or name a folder. In Python, the "
                "dataset's own to_zarr keeps the whole of it."
            )
        else:
            caveats += _write_folder(omega, ensembles, path, drafts)
            files.write_summary(summary.text, _draft(path / _SUMMARY_FILE, drafts))
            images = _write_pictures(with_deviations, observations, path, drafts)
            observers = _given_observers(detectors, years, threshold, pulsars, frequencies)
            recipe = recipe_of_background(omega, _non_default_grid(omega), observers, path)
            page = _page_of(summary, caveats, images, recipe)
            page_path = _write_page(page, path, drafts)
            text = with_screen(text, screen_for(page.findings, page_path))
    issue_warnings(caveats)
    return text


def _page_of(summary: BackgroundSummary, caveats: list[str], images: list[Image], recipe: Recipe) -> Page:
    """Return the HTML page of a background, with both the summary's warnings and these `caveats`."""
    every_caveat = list(dict.fromkeys([*summary.findings.caveats, *caveats]))
    findings = summary.findings._replace(caveats=every_caveat)
    linked_files = [f"{_NAME}.csv", _SUMMARY_FILE]
    return Page(_QUESTION, findings, images, summary.tables, linked_files, recipe, summary.assumptions)


def _given_observers(
    detectors: Any, years: float, threshold: float, pulsars: PathLike | None, frequencies: int | None
) -> dict[str, Any]:
    """Return the arguments about detectors and pulsars that a script needs to reproduce the same tables."""
    observers: dict[str, Any] = {"years": years, "threshold": threshold}
    if detectors is not None and not (isinstance(detectors, list | tuple) and not detectors):
        observers["detectors"] = detectors
    if pulsars is not None:
        observers |= {"pulsars": pulsars, "frequencies": frequencies}
    return observers


def _non_default_grid(omega: xr.Dataset) -> dict[str, list[float]]:
    """Return a background's tensions and frequencies, leaving out either if it has the default values."""
    grid = {name: omega[name].values.tolist() for name in ("gmu", "frequency")}
    defaults = {"gmu": USUAL_GMU, "frequency": USUAL_FREQUENCY}
    return {name: values for name, values in grid.items() if values != defaults[name]}


def _write_page(page: Page, folder: Path, drafts: ExitStack) -> Path:
    """Write the HTML page and the script and configs that reproduce it, and return the page's path."""
    for earlier in earlier_recipe_files(folder):
        # Remove a stale script or config, which would otherwise seem to belong to this background.
        if earlier.name not in page.recipe.files:
            drafts.enter_context(_removing_afterwards(earlier))
    for name, text in page.recipe.files.items():
        drafts.enter_context(output_draft(folder / name)).write_text(text, encoding="utf-8")
    path = folder / non_clashing_name(folder, PAGE)
    write_page(page, drafts.enter_context(output_draft(path)))
    return path


def _draft(path: Path, drafts: ExitStack) -> Path:
    """Check that `path` may be overwritten, and return the temporary file that will replace it."""
    files.check_replaceable(path)
    return drafts.enter_context(output_draft(path))


def _write_grid(omega: xr.Dataset, path: Path, drafts: ExitStack) -> None:
    """Write the grid of h²Ω to a .dat file or, if `path` ends in .py, a PTArcade model and its grid."""
    reason = files.why_not_a_grid(omega)
    if reason:
        raise InputError(reason)
    if path.suffix.lower() == ".py":
        _draft(path, drafts).write_text(files.model_text(omega, path), encoding="ascii")
        path = files.table_of_model(path)
    files.write_grid(omega, _draft(path, drafts))


def _write_folder(
    omega: xr.Dataset, ensembles: list[tuple[Point, xr.Dataset]], folder: Path, drafts: ExitStack
) -> list[str]:
    """Write the CSV file and each ensemble's grid and model, and return any warnings.

    An ensemble whose background is zero or NaN everywhere appears only in the CSV file.
    """
    if len({folder_of_point(folder, point) for point, _ in ensembles}) < len(ensembles):
        raise InputError(
            "Two of these ensembles have the same labels, and would share a folder. Join them along a new "
            "dimension, or write a .csv file."
        )
    folder.mkdir(exist_ok=True)
    files.write_csv(omega, [ensemble for _, ensemble in ensembles], _draft(folder / f"{_NAME}.csv", drafts))
    caveats = []
    for point, ensemble in ensembles:
        if not (ensemble.h2_omega > 0).any():
            continue
        model = folder_of_point(folder, point) / f"{_NAME}.py"
        model.parent.mkdir(exist_ok=True)
        reason = files.why_not_a_grid(ensemble)
        if reason:
            caveats.append(
                f"There is no grid for LISA and no model for PTArcade, and no earlier one is kept. {reason}"
            )
            # Remove any earlier model and grid, which would otherwise seem to belong to this background.
            for earlier in (model, files.table_of_model(model)):
                files.check_replaceable(earlier)
                drafts.enter_context(_removing_afterwards(earlier))
        else:
            _write_grid(ensemble, model, drafts)
            caveats += files.grid_caveats(ensemble, for_pulsars=True, for_lisa=True)
    return caveats


def _write_pictures(
    omega: xr.Dataset, observations: Observations, folder: Path, drafts: ExitStack
) -> list[Image]:
    """Draw all the ensembles in one picture if there are few enough, and then each one in its own folder."""

    def draw(ensembles: Ensembles, path: Path, caption: str) -> Image:
        with house_style():
            figure = Figure(figsize=BACKGROUND_SIZE, layout="constrained")
            draw_background(ensembles, figure, observations)
            save_figure(figure, drafts.enter_context(output_draft(path)))
        return Image(path.relative_to(folder).as_posix(), caption + caption_of_overlays(omega, observations))

    drawn = [(point, ensemble) for point, ensemble in each_background(omega) if (ensemble.h2_omega > 0).any()]
    ensemble_count = omega.h2_omega[..., 0, 0].size
    combined_path = folder / "ensembles.png"
    images = []
    if len(drawn) > 1 and ensemble_count <= MOST_CURVES:
        nearest = {nearest_index(omega.gmu.values, each) for each in _COMPARISON_TENSIONS}
        gmu_indices = sorted(nearest) if omega.sizes["gmu"] > len(_COMPARISON_TENSIONS) else slice(None)
        images.append(
            draw(labelled_ensembles(omega.isel(gmu=gmu_indices)), combined_path, CAPTION_OF_SEVERAL)
        )
    else:
        # Remove any earlier combined picture, which would otherwise seem to belong to this background.
        drafts.enter_context(_removing_afterwards(combined_path))
    for point, ensemble in drawn:
        caption = f"{CAPTION_OF_ONE} This is for {describe_point(point)}." if point else CAPTION_OF_ONE
        images.append(draw([("", ensemble)], folder_of_point(folder, point) / f"{_NAME}.png", caption))
    return images


@contextmanager
def _removing_afterwards(path: Path) -> Iterator[None]:
    """Remove a file when the block ends, unless the block fails."""
    yield
    path.unlink(missing_ok=True)
