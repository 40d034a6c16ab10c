"""Writing a background as a CSV file, as a grid for LISA's templates, or as a model for PTArcade.

The templates are the LISA Cosmology Working Group's models of the background, which read h²Ω from a grid of
tensions and frequencies. PTArcade is a package that fits models to pulsar timing data.
"""

import csv
import hashlib
import json
import re
from pathlib import Path

import numpy as np
import xarray as xr

from cosmicloops.cosmology.assumptions import CALL_ATTRIBUTE, CHECKSUM
from cosmicloops.support.errors import InputError
from cosmicloops.support.files import MARK, escape_formulas

_TO_ASCII = str.maketrans({"Γ": "Gamma", "μ": "mu", "ₙ": "_n", "−": "-", "–": "-", "√": "sqrt "})
_MAX_BYTES_SEARCHED = 10**8  # Only this much of an existing file is searched for `MARK`.
_DECIMALS = 9  # the decimal places of the logarithms in a grid
# A grid is too coarse if linear interpolation between its points may have a relative error above this.
_MAX_INTERPOLATION_ERROR = 0.02
_PULSAR_RANGE = (1e-9, 1e-7)  # Hz. This covers the frequencies of PTArcade's data.
_LISA_RANGE = (1e-4, 1e-1)  # Hz
# This is the text of the Python file that PTArcade loads. `model_text` fills in its fields.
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
    """Return the lines that every file includes: our version, the assumptions, and the ensemble's labels."""
    version = json.loads(omega.attrs["software"])["cosmicloops"]
    lines = [f"{MARK} {version}."]
    for name, text in omega.attrs.items():
        if name not in ("software", CALL_ATTRIBUTE):
            lines += [f"{name}: {line}" for line in str(text).splitlines()]
    # The scalar coordinates, such as the harmonic and the cutoff, say which ensemble this is.
    labels = [f"{name} = {each.item()}" for name, each in omega.coords.items() if not each.ndim]
    if labels:
        lines.append(f"ensemble: {', '.join(labels)}")
    return lines


def check_replaceable(path: Path) -> None:
    """Raise an error if the path exists and is neither a saved background nor an empty file.

    This stops a mistyped name from overwriting the user's own work.
    """
    if path.exists() and not (path.is_file() and _is_ours_or_empty(path)):
        raise InputError(f"{path} exists, and is not a saved background. Remove it, or give another name.")


def _is_ours_or_empty(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(_MAX_BYTES_SEARCHED)
    return not start or MARK.encode() in start


def write_csv(omega: xr.Dataset, ensembles: list[xr.Dataset], path: Path) -> None:
    """Write a CSV file with a row for each ensemble, tension and frequency.

    `omega` is a background, and `ensembles` has its separate ensembles in order, each with its own
    assumptions as attributes.

    The assumptions go in the column `assumptions`, in the first row and wherever they change. They are not
    written as comments, so that any CSV reader can read the file.
    """
    omega = omega.drop_vars(CHECKSUM, errors="ignore")
    columns = [str(name) for name in (*omega.coords, *omega.data_vars)]
    table = omega.to_dataframe(omega.h2_omega.dims).reset_index()[columns]
    table["assumptions"] = ""
    previous_text = None
    for number, ensemble in enumerate(ensembles):
        with_own_attrs = omega.drop_attrs(deep=False).assign_attrs(ensemble.attrs)
        text = " ".join(assumptions_of(with_own_attrs))
        if text != previous_text:
            first_row = number * ensemble.h2_omega.size
            table.loc[first_row, "assumptions"] = text
            previous_text = text
    table = escape_formulas(table.rename(columns={"frequency": "frequency_hz"}))
    table.to_csv(path, index=False, errors="backslashreplace", quoting=csv.QUOTE_NONNUMERIC)


def write_summary(summary: str, path: Path) -> None:
    path.write_text(f"{MARK}.\n\n{summary}\n", encoding="utf-8", errors="backslashreplace")


def why_not_a_grid(omega: xr.Dataset) -> str:
    """Return the reason why a background cannot be saved as a grid, or an empty string if it can.

    The axes must be evenly spaced in their logarithms, because LISA's templates use only the first and last
    values of each axis to compute an index into the grid.
    """
    for name in ("gmu", "frequency"):
        log_values = np.log10(omega[name].values)
        steps = np.diff(np.sort(log_values))
        if not len(steps) or np.ptp(steps) > 1e-6 * steps.mean():
            return (
                f"A grid needs two or more values of {name}, evenly spaced in their logarithms. Make them "
                "with numpy.logspace, or use the default ones."
            )
    if not (omega.h2_omega > 0).all():
        return "A grid holds logarithms, and this background is zero or NaN in places. Select the rest."
    return ""


def write_grid(omega: xr.Dataset, path: Path) -> None:
    """Write the grid of log₁₀ h²Ω. The assumptions come last, so that the frequencies are the first line."""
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
    first_row = [0, *np.log10(values.frequency.values)]  # The 0 only fills the corner.
    return np.vstack([first_row, rows]).round(_DECIMALS)


def table_of_model(path: Path) -> Path:
    """Return the path of the grid that goes with the PTArcade model at this path."""
    return path.with_suffix(".dat")


def model_text(omega: xr.Dataset, path: Path) -> str:
    """Return the source code of the PTArcade model that is to be saved at this path, beside its grid."""
    labels = [f"{name}_{each.item()}" for name, each in omega.coords.items() if not each.ndim]
    grid = _grid(omega)
    # PTArcade names its output folder after the model, and deletes any Markov chain that is already there.
    # Put a digest of the grid in the name, so that different backgrounds get different folders.
    digest = hashlib.sha256(grid.tobytes()).hexdigest()[:8]
    return _MODEL.format(
        comments=_comments(assumptions_of(omega)),
        table=table_of_model(path).name,
        total=abs(grid).sum(),  # The model uses this sum to check that it has loaded the right grid.
        name=re.sub(r"\W", "_", "_".join([path.stem, *labels, digest])),
    )


def grid_caveats(omega: xr.Dataset, *, for_pulsars: bool, for_lisa: bool) -> list[str]:
    """Return warnings if a grid is too coarse, or does not cover the band of the pulsars or of LISA."""
    caveats = []
    ln_omega = np.log(10) * _logarithms(omega).values
    # Halfway between two points, the error of linear interpolation is an eighth of the second difference.
    # An error in ln Ω is a relative error in Ω. An axis with under three points has no second difference, so
    # it counts as coarse.
    errors = [abs(np.diff(ln_omega, n=2, axis=axis)).max(initial=0) / 8 for axis in (0, 1)]
    if max(errors) > _MAX_INTERPOLATION_ERROR or min(ln_omega.shape) < 3:
        caveats.append(
            "The grid is coarse, so values that are interpolated from it may be wrong by more than "
            f"{_MAX_INTERPOLATION_ERROR:.0%}. Ten tensions and ten frequencies in each decade are usually "
            "enough."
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
    """Return whether the frequencies reach from `low` to `high`, to within 0.1% at each end."""
    return bool(omega.frequency.min() <= 1.001 * low and omega.frequency.max() >= 0.999 * high)


def _logarithms(omega: xr.Dataset) -> xr.DataArray:
    """Return log₁₀ h²Ω with the dimensions (gmu, frequency), both sorted in increasing order."""
    values = omega.h2_omega.sortby(["gmu", "frequency"]).transpose("gmu", "frequency")
    return values.copy(data=np.log10(values.values))


def _comments(lines: list[str]) -> str:
    """Return the lines as comments in ASCII, as other programs may read the file in any encoding."""
    escaped = (line.translate(_TO_ASCII).encode("unicode_escape").decode() for line in lines)
    return "".join(f"# {line}\n" for line in escaped)
