"""Writing a background's files."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from cosmicloops.backgrounds import files
from cosmicloops.config.parameters import Point
from cosmicloops.cosmology.assumptions import IN_DOUBT
from cosmicloops.observables.ensembles import (
    DEVIATIONS,
    checked_background,
    each_background,
    nearest_place,
    only_background,
)
from cosmicloops.observables.inference import warn_of
from cosmicloops.observables.observations import Observations, observations_of
from cosmicloops.reporting.background.picture import (
    BACKGROUND_SIZE,
    MOST_CURVES,
    draw_background,
    labelled_ensembles,
)
from cosmicloops.reporting.background.summary import summary_of_background
from cosmicloops.reporting.style import house_style, save_figure
from cosmicloops.store.scan import folder_of_point
from cosmicloops.support.display import Text
from cosmicloops.support.errors import InputError, explaining_write_errors
from cosmicloops.support.files import output_draft
from cosmicloops.support.paths import PathLike, output_file

_NAME = "background"
_TELLING_TENSIONS = (1e-16, 1e-13, 1e-10)  # from near what LISA can see to near what the pulsars allow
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
        The end of its name chooses the form. The two grids need one ensemble, with tensions and frequencies
        that are evenly spaced in their logarithms, as the default ones are.

        - ``.csv`` is a table with a row for each ensemble, tension and frequency in Hz.
        - ``.dat`` is a grid of log₁₀ h²Ω as LISA's templates read it, with log₁₀ f in the first row and
          log₁₀ Gμ in the first column.
        - ``.py`` is a model for PTArcade. Its table is that grid, and is written beside it.
        - A name with no ending is a folder, which gets all three, a picture and the text that is returned.
          Each ensemble of a sweep has a folder of its own inside it, and up to six are also drawn together.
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
    whole = checked_background(omega, with_deviations=True)
    omega = whole.drop_vars(DEVIATIONS, errors="ignore")
    observations = observations_of(detectors, years, threshold, pulsars, frequencies)
    summary, caveats = summary_of_background(whole, observations)
    path = output_file(path)
    suffix = path.suffix.lower()
    ensembles = list(each_background(omega))
    caveats += [IN_DOUBT for _, one in ensembles if IN_DOUBT in one.attrs.get("caveats", "")]
    place = str(path)
    with explaining_write_errors(path), ExitStack() as drafts:
        if suffix == ".csv":
            files.write_csv(omega, [one for _, one in ensembles], _draft(path, drafts))
        elif suffix in (".dat", ".py"):
            one = only_background(omega)[1]
            _write_grid(one, path, drafts)
            caveats += files.grid_caveats(one, for_pulsars=suffix == ".py", for_lisa=suffix == ".dat")
            if suffix == ".py":
                place += f" and {files.table_of_model(path)}"
        elif path.is_file() or _FILE_ENDING.fullmatch(suffix):
            raise InputError(
                f"Cannot write {path}; end its name with .csv, .dat or .py, or name a folder. In Python, the "
                "dataset's own to_zarr keeps the whole of it."
            )
        else:
            caveats += _write_folder(omega, ensembles, path, drafts)
            files.write_summary(summary, _draft(path / "summary.txt", drafts))
            _write_pictures(whole, observations, path, drafts)
    warn_of(caveats)
    return Text(f"{summary}\n\nThe background is in {place}")


def _draft(path: Path, drafts: ExitStack) -> Path:
    """Return the file to write in place of this one. Nothing is replaced until `drafts` closes."""
    files.check_replaceable(path)
    return drafts.enter_context(output_draft(path))


def _write_grid(omega: xr.Dataset, path: Path, drafts: ExitStack) -> None:
    """Write a grid, or a model with its grid."""
    if reason := files.why_not_a_grid(omega):
        raise InputError(reason)
    if path.suffix.lower() == ".py":
        _draft(path, drafts).write_text(files.model_text(omega, path), encoding="ascii")
        path = files.table_of_model(path)
    files.write_grid(omega, _draft(path, drafts))


def _write_folder(
    omega: xr.Dataset, ensembles: list[tuple[Point, xr.Dataset]], folder: Path, drafts: ExitStack
) -> list[str]:
    """Write the files, and return any warnings. An ensemble with no background is only in the CSV file."""
    if len({folder_of_point(folder, point) for point, _ in ensembles}) < len(ensembles):
        raise InputError(
            "Two of these ensembles have the same labels, and would share a folder. Join them along a new "
            "dimension, or write a .csv file."
        )
    folder.mkdir(exist_ok=True)
    files.write_csv(omega, [one for _, one in ensembles], _draft(folder / f"{_NAME}.csv", drafts))
    caveats = []
    for point, one in ensembles:
        if not (one.h2_omega > 0).any():
            continue
        model = folder_of_point(folder, point) / f"{_NAME}.py"
        model.parent.mkdir(exist_ok=True)
        if reason := files.why_not_a_grid(one):
            caveats.append(
                f"There is no grid for LISA and no model for PTArcade, and no earlier one is kept. {reason}"
            )
            for earlier in (model, files.table_of_model(model)):  # They would be taken for this background's.
                files.check_replaceable(earlier)
                drafts.enter_context(_removing_afterwards(earlier))
        else:
            _write_grid(one, model, drafts)
            caveats += files.grid_caveats(one, for_pulsars=True, for_lisa=True)
    return caveats


def _write_pictures(omega: xr.Dataset, observations: Observations, folder: Path, drafts: ExitStack) -> None:
    """Draw each ensemble in its own folder, and all of them together if they are few."""
    drawn = [(point, one) for point, one in each_background(omega) if (one.h2_omega > 0).any()]
    pictures = {folder_of_point(folder, point) / f"{_NAME}.png": [("", one)] for point, one in drawn}
    together = folder / "ensembles.png"
    if len(drawn) > 1 and omega.h2_omega[..., 0, 0].size <= MOST_CURVES:
        nearest = {nearest_place(omega.gmu.values, each) for each in _TELLING_TENSIONS}
        places = sorted(nearest) if omega.sizes["gmu"] > len(_TELLING_TENSIONS) else slice(None)
        pictures[together] = labelled_ensembles(omega.isel(gmu=places))
    else:
        drafts.enter_context(_removing_afterwards(together))  # It would be taken for this background's.
    for path, ensembles in pictures.items():
        with house_style():
            figure = Figure(figsize=BACKGROUND_SIZE, layout="constrained")
            draw_background(ensembles, figure, observations)
            save_figure(figure, drafts.enter_context(output_draft(path)))


@contextmanager
def _removing_afterwards(path: Path) -> Iterator[None]:
    """Remove a file when the block ends, unless the block fails."""
    yield
    path.unlink(missing_ok=True)
