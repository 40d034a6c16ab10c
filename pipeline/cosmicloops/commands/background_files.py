"""The public function `save_background`, which writes a background as a file, or as a folder of files.

Every file is first written under a temporary name, as a *draft*. When the `ExitStack` called `drafts` closes,
it moves all the drafts into place and removes any stale files. So a failure before then leaves the earlier
files untouched.

An *ensemble* is the loops of a sweep that share a harmonic, a cutoff and any parameters. Here the word also
means their background, and a `point` holds the labels that identify it.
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
from cosmicloops.reporting.page import PAGE, SUMMARY_FILE, Image, Page, write_page
from cosmicloops.reporting.recipe import Recipe, earlier_recipe_files, non_clashing_name
from cosmicloops.reporting.screen import screen_for
from cosmicloops.reporting.style import house_style, save_figure
from cosmicloops.store.scan import folder_of_point
from cosmicloops.support.display import Text, with_screen
from cosmicloops.support.errors import InputError, explaining_write_errors
from cosmicloops.support.files import output_draft
from cosmicloops.support.paths import PathLike, output_file

_FILE_STEM = "background"  # In a folder, the table, each model and each ensemble's picture have this name.
# This is the introduction to the folder's HTML page.
_QUESTION = (
    "Loops of cosmic string radiate gravitational waves, which add up to a steady background h²Ω. This study "
    "asks how strong it is, at each frequency and for each tension Gμ of the strings."
)
_OTHER_FILES = (
    "If the tensions and the frequencies are evenly spaced in their logarithms, each ensemble also has the "
    "files background.dat and background.py. The first is a grid of log₁₀ h²Ω for LISA's templates, with "
    "log₁₀ f in its first row and log₁₀ Gμ in its first column. The second is a model for PTArcade."
)
# The picture that compares ensembles shows these tensions. They range from about the lowest that LISA can
# detect to about the highest that pulsar timing allows.
_COMPARISON_TENSIONS = (1e-16, 1e-13, 1e-10)
# A name with a suffix of this form is taken to mean a file, and not a folder.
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
    # The deviations are the independent parts of the error. Only the summary and the pictures need them.
    omega_with_deviations = checked_background(omega, with_deviations=True)
    omega = omega_with_deviations.drop_vars(DEVIATIONS, errors="ignore")
    observations = observations_of(detectors, years, threshold, pulsars, frequencies)
    summary = summary_of_background(omega_with_deviations, observations)
    path = output_file(path)
    suffix = path.suffix.lower()
    ensembles = list(each_background(omega))
    datasets = [ensemble for _, ensemble in ensembles]
    caveats = list(summary.warnings)
    # The summary may also say that some values cannot be traced to their assumptions. Warn of that too.
    if UNTRACED_ASSUMPTIONS in summary.findings.caveats:
        caveats.append(UNTRACED_ASSUMPTIONS)
    destination = f"{path} and {files.table_of_model(path)}" if suffix == ".py" else path
    text = Text(f"{summary.text}\n\nThe background is in {destination}")
    with explaining_write_errors(path), ExitStack() as drafts:
        if suffix == ".csv":
            files.write_csv(omega, datasets, _draft(path, drafts))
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
            files.write_summary(summary.text, _draft(path / SUMMARY_FILE, drafts))
            images = _write_pictures(omega_with_deviations, observations, path, drafts)
            observers = _given_observers(detectors, years, threshold, pulsars, frequencies)
            recipe = recipe_of_background(omega, datasets, _non_default_grid(omega), observers, path)
            page = _page_of(summary, caveats, images, recipe)
            page_path = _write_page(page, path, drafts)
            # Attach a short form of the text, which fits on a terminal.
            text = with_screen(text, screen_for(page.findings, page_path))
    issue_warnings(caveats)
    return text


def _page_of(summary: BackgroundSummary, caveats: list[str], images: list[Image], recipe: Recipe) -> Page:
    """Return the HTML page of a background, with the summary's caveats and these, each given once."""
    every_caveat = list(dict.fromkeys([*summary.findings.caveats, *caveats]))
    findings = summary.findings._replace(caveats=every_caveat)
    linked_files = [f"{_FILE_STEM}.csv", SUMMARY_FILE]
    return Page(
        question=_QUESTION,
        findings=findings,
        images=images,
        tables=summary.tables,
        files=linked_files,
        recipe=recipe,
        assumptions=summary.assumptions,
        other_files=_OTHER_FILES,
    )


def _given_observers(
    detectors: Any, years: float, threshold: float, pulsars: PathLike | None, frequencies: int | None
) -> dict[str, Any]:
    """Return the arguments about detectors and pulsars that a script needs to reproduce the same tables."""
    observers: dict[str, Any] = {"years": years, "threshold": threshold}
    is_empty_list = isinstance(detectors, list | tuple) and not detectors
    if detectors is not None and not is_empty_list:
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
    """Write the CSV file, and each ensemble's grid for LISA and model for PTArcade. Return any caveats.

    An ensemble whose background is zero or NaN everywhere appears only in the CSV file.
    """
    subfolders = {folder_of_point(folder, point) for point, _ in ensembles}
    if len(subfolders) < len(ensembles):
        raise InputError(
            "Two of these ensembles have the same labels, and would share a folder. Join them along a new "
            "dimension, or write a .csv file."
        )
    folder.mkdir(exist_ok=True)
    csv_draft = _draft(folder / f"{_FILE_STEM}.csv", drafts)
    files.write_csv(omega, [ensemble for _, ensemble in ensembles], csv_draft)
    caveats = []
    for point, ensemble in ensembles:
        if not (ensemble.h2_omega > 0).any():
            continue
        model = folder_of_point(folder, point) / f"{_FILE_STEM}.py"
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

    drawable = [
        (point, ensemble) for point, ensemble in each_background(omega) if (ensemble.h2_omega > 0).any()
    ]
    ensemble_count = omega.h2_omega[..., 0, 0].size  # The last two dimensions are gmu and frequency.
    combined_path = folder / "ensembles.png"
    images = []
    if len(drawable) > 1 and ensemble_count <= MOST_CURVES:
        nearest = {nearest_index(omega.gmu.values, each) for each in _COMPARISON_TENSIONS}
        gmu_indices = sorted(nearest) if omega.sizes["gmu"] > len(_COMPARISON_TENSIONS) else slice(None)
        compared = labelled_ensembles(omega.isel(gmu=gmu_indices))
        images.append(draw(compared, combined_path, CAPTION_OF_SEVERAL))
    else:
        # Remove any earlier combined picture, which would otherwise seem to belong to this background.
        drafts.enter_context(_removing_afterwards(combined_path))
    for point, ensemble in drawable:
        caption = f"{CAPTION_OF_ONE} This is for {describe_point(point)}." if point else CAPTION_OF_ONE
        unlabelled = [("", ensemble)]
        own_path = folder_of_point(folder, point) / f"{_FILE_STEM}.png"
        images.append(draw(unlabelled, own_path, caption))
    return images


@contextmanager
def _removing_afterwards(path: Path) -> Iterator[None]:
    """Remove a file when the block ends, unless the block fails."""
    yield
    path.unlink(missing_ok=True)
