"""A background as a CSV file, as a grid for LISA's templates, or as a model for PTArcade."""

import csv
import hashlib
import json
import re
from pathlib import Path

import numpy as np
import xarray as xr

from cosmicloops.cosmology.assumptions import CHECKSUM, REPEAT
from cosmicloops.support.errors import InputError
from cosmicloops.support.files import with_inert_text

_MARK = "Written by cosmicloops"
_PLAIN_WORDS = str.maketrans({"Γ": "Gamma", "μ": "mu", "ₙ": "_n", "−": "-", "–": "-", "√": "sqrt "})
_DECIMALS = 9
# A grid is coarse if a straight line between two of its points may have a larger relative error than this.
_MOST_BEND = 0.02
_PULSAR_RANGE = (1e-9, 1e-7)  # Hz. This covers the frequencies of PTArcade's data.
_LISA_RANGE = (1e-4, 1e-1)  # Hz
_MODEL = '''"""A PTArcade model of the gravitational-wave background of cosmic strings.

Keep it beside its table. Saving another background under the same name replaces both, with any changes.
"""

{comments}
from pathlib import Path

import numpy as np
from ptarcade.models_utils import prior
from scipy.interpolate import RegularGridInterpolator

_TABLE = np.loadtxt(Path(__file__).with_name({table!a}))
if abs(abs(_TABLE).sum() - {total:.9f}) > 1e-4:
    raise ValueError("The table is not the one that was saved with this model. Save them both again.")
_LOG10_GMU, _LOG10_F = _TABLE[1:, 0], _TABLE[0, 1:]
_LOG10_H2_OMEGA = RegularGridInterpolator((_LOG10_GMU, _LOG10_F), _TABLE[1:, 1:])

name = {name!a}
smbhb = False  # True adds the background of binary black holes.
parameters = {{"log10_Gmu": prior("Uniform", _LOG10_GMU[0], _LOG10_GMU[-1])}}


def spectrum(f, log10_Gmu):
    """h^2 Omega at the frequencies f, in Hz."""
    point = _inside("log10_Gmu", log10_Gmu, _LOG10_GMU), _inside("log10 f", np.log10(f), _LOG10_F)
    return 10 ** _LOG10_H2_OMEGA(point)


def _inside(name, values, axis):
    """The table's ends are rounded, so a value may pass them by a little."""
    if not np.all((values >= axis[0] - 1e-8) & (values <= axis[-1] + 1e-8)):
        raise ValueError(
            f"{{name}} is outside the table, which runs from {{axis[0]:g}} to {{axis[-1]:g}}. "
            "Save a background with a wider grid."
        )
    return np.clip(values, axis[0], axis[-1])
'''


def assumptions_of(omega: xr.Dataset) -> list[str]:
    """Return the lines that every file repeats: what wrote it, each assumption, and the ensemble's labels."""
    version = json.loads(omega.attrs["software"])["cosmicloops"]
    lines = [f"{_MARK} {version}."]
    for name, text in omega.attrs.items():
        if name not in ("software", REPEAT):
            lines += [f"{name}: {line}" for line in str(text).splitlines()]
    place = [f"{name} = {each.item()}" for name, each in omega.coords.items() if not each.ndim]
    if place:
        lines.append(f"ensemble: {', '.join(place)}")
    return lines


def check_replaceable(path: Path) -> None:
    """Raise an error if the path holds anything but a saved background or an empty file.

    A mistyped name must not replace the user's own work.
    """
    if path.exists() and not (path.is_file() and _is_ours_or_empty(path)):
        raise InputError(f"{path} exists, and is not a saved background. Remove it, or give another name.")


def _is_ours_or_empty(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(10**8)
    return not start or _MARK.encode() in start


def write_csv(omega: xr.Dataset, ensembles: list[xr.Dataset], path: Path) -> None:
    """Write a row for each value. `ensembles` are those of `omega` in order, with their own assumptions.

    Each set of assumptions goes in a cell of the first row that it applies to. They are not written as
    comments, so that any CSV reader can take the file.
    """
    omega = omega.drop_vars(CHECKSUM, errors="ignore")
    labels = [str(name) for name in (*omega.coords, *omega.data_vars)]
    table = omega.to_dataframe(omega.h2_omega.dims).reset_index()[labels]
    table["assumptions"] = ""
    stated = None
    for number, one in enumerate(ensembles):
        with_own_attrs = omega.drop_attrs(deep=False).assign_attrs(one.attrs)
        text = " ".join(assumptions_of(with_own_attrs))
        if text != stated:
            first_row = number * one.h2_omega.size
            table.loc[first_row, "assumptions"] = text
            stated = text
    table = with_inert_text(table.rename(columns={"frequency": "frequency_hz"}))
    table.to_csv(path, index=False, errors="backslashreplace", quoting=csv.QUOTE_NONNUMERIC)


def write_summary(summary: str, path: Path) -> None:
    path.write_text(f"{_MARK}.\n\n{summary}\n", encoding="utf-8", errors="backslashreplace")


def why_not_a_grid(omega: xr.Dataset) -> str:
    """Return the reason why a background cannot be saved as a grid, or an empty string if it can.

    The axes must be evenly spaced, as LISA's templates find their place in a grid from its two ends alone.
    """
    for name in ("gmu", "frequency"):
        steps = np.diff(np.sort(np.log10(omega[name].values)))
        if not len(steps) or np.ptp(steps) > 1e-6 * steps.mean():
            return (
                f"A grid needs two or more values of {name}, evenly spaced in their logarithms. Make them "
                "with numpy.logspace, or use the default ones."
            )
    if not (omega.h2_omega > 0).all():
        return "A grid holds logarithms, and this background is zero or NaN in places. Select the rest."
    return ""


def write_grid(omega: xr.Dataset, path: Path) -> None:
    """Write a grid of logarithms. The assumptions come last, so that the file begins with its frequencies."""
    layout = (
        "The first row has log10(f/Hz), the first column has log10(G mu), and the rest are log10(h^2 Omega)."
    )
    with path.open("w", encoding="ascii") as file:
        np.savetxt(file, _grid(omega), fmt=f"%.{_DECIMALS}f")
        file.write(_comments([layout, *assumptions_of(omega)]))


def _grid(omega: xr.Dataset) -> np.ndarray:
    """Return the table of log₁₀ h²Ω, with log₁₀ f in its first row and log₁₀ Gμ in its first column."""
    values = _logarithms(omega)
    rows = np.column_stack([np.log10(values.gmu), values])
    first_row = [0, *np.log10(values.frequency.values)]
    return np.vstack([first_row, rows]).round(_DECIMALS)


def table_of_model(path: Path) -> Path:
    """Return the path of the grid that goes with the PTArcade model at this path."""
    return path.with_suffix(".dat")


def model_text(omega: xr.Dataset, path: Path) -> str:
    """Return the source code of the PTArcade model that is to be saved at this path, beside its grid."""
    place = [f"{name}_{each.item()}" for name, each in omega.coords.items() if not each.ndim]
    grid = _grid(omega)
    # PTArcade names a folder after the model, and deletes any chain that is in it. So the name includes a
    # digest of the grid.
    digest = hashlib.sha256(grid.tobytes()).hexdigest()[:8]
    return _MODEL.format(
        comments=_comments(assumptions_of(omega)),
        table=table_of_model(path).name,
        total=abs(grid).sum(),
        name=re.sub(r"\W", "_", "_".join([path.stem, *place, digest])),
    )


def grid_caveats(omega: xr.Dataset, *, for_pulsars: bool, for_lisa: bool) -> list[str]:
    """Return warnings if a grid is too coarse, or misses part of a band that it is meant for."""
    caveats = []
    values = np.log(10) * _logarithms(omega).values
    # A straight line misses the middle of a step by an eighth of the second difference.
    bends = [abs(np.diff(values, 2, axis)).max(initial=0) / 8 for axis in (0, 1)]
    if max(bends) > _MOST_BEND or min(values.shape) < 3:
        caveats.append(
            f"The grid is coarse, so those who read it may be out by more than {_MOST_BEND:.0%} between its "
            "points. Ten tensions and ten frequencies in each decade are usually enough."
        )
    if for_pulsars and not _covers(omega, *_PULSAR_RANGE):
        low, high = _PULSAR_RANGE
        caveats.append(
            f"The model will refuse some frequencies of pulsar timing. Cover {low:g} to {high:g} Hz."
        )
    if for_lisa and not _covers(omega, *_LISA_RANGE):
        low, high = _LISA_RANGE
        caveats.append(
            "The grid misses some of LISA's band, where its templates would silently repeat the value at the "
            f"edge. Cover {low:g} to {high:g} Hz."
        )
    return caveats


def _covers(omega: xr.Dataset, low: float, high: float) -> bool:
    return bool(omega.frequency.min() <= 1.001 * low and omega.frequency.max() >= 0.999 * high)


def _logarithms(omega: xr.Dataset) -> xr.DataArray:
    """Return log₁₀ h²Ω by tension and frequency, with both in rising order."""
    values = omega.h2_omega.sortby(["gmu", "frequency"]).transpose("gmu", "frequency")
    return values.copy(data=np.log10(values.values))


def _comments(lines: list[str]) -> str:
    """Return the lines as comments in ASCII, as other programs may read the file in any encoding."""
    escaped = (line.translate(_PLAIN_WORDS).encode("unicode_escape").decode() for line in lines)
    return "".join(f"# {line}\n" for line in escaped)
