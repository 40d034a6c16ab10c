"""Keeping the assumptions of a background or a burst rate attached to its values when datasets are joined.

The assumptions are stored in a dataset's attributes, but `xarray.concat` keeps only the attributes of the
first dataset. So the dataset also has a variable that gives, for each value, a checksum of that value's
assumptions. This module remembers the assumptions behind each checksum for as long as the process runs.

Storing the text of the assumptions with each value would break ordinary uses of xarray. A variable of strings
would make arithmetic on the dataset fail. A scalar coordinate would conflict with the same coordinate of any
other background. A coordinate with its own dimension would break `to_pandas` and `transpose`.
"""

import json
import zlib

import numpy as np
import xarray as xr

CHECKSUM = "assumptions_checksum"
CALL_ATTRIBUTE = "repeat"  # This attribute records the call that made a background. It is not an assumption.
# This warning is added if the assumptions of some values cannot be traced.
UNTRACED_ASSUMPTIONS = (
    "Since these values were computed, they have been changed, or joined to others whose assumptions are not "
    f"known, or have lost their {CHECKSUM}. So the assumptions that are stated may not be theirs."
)

# This maps the checksum of each result that this process has made to that result's attributes.
_known: dict[float | None, dict[str, str]] = {}


def with_checksums(result: xr.Dataset, like: str) -> xr.Dataset:
    """Remember a result's attributes, and return a copy of the result that carries their checksum.

    The checksum is added both as an attribute and as a variable with the shape of the variable named `like`.
    """
    checksum = _checksum(json.dumps(result.attrs))
    _known[checksum] = dict(result.attrs)
    checksums = xr.full_like(result[like], checksum, dtype=np.int64).drop_attrs(deep=False)
    return result.assign({CHECKSUM: checksums}).assign_attrs({CHECKSUM: checksum})


def has_assumptions(result: xr.Dataset) -> bool:
    """Return whether a dataset states any assumptions, in its attributes or through its checksums."""
    # Every result is made with the attribute "software", so a dataset that has it has kept its attributes.
    return "software" in result.attrs or _checksums_in(result) <= _known.keys()


def with_own_assumptions(dataset: xr.Dataset) -> xr.Dataset:
    """Return a dataset with the assumptions of its own values as its attributes, and with no checksums.

    The dataset is usually one ensemble that was selected from several joined results. If its values come from
    several results, as after a join along the tensions or the frequencies, their assumptions are merged.
    """
    attrs = dict(dataset.attrs)
    checksum_of_attrs = attrs.pop(CHECKSUM, None)
    checksums = _checksums_in(dataset)
    # If every value has the checksum of the attributes, leave the attributes alone, to keep any user's edits.
    if checksums != {checksum_of_attrs}:
        records = [record for checksum, record in _known.items() if checksum in checksums]
        if records:
            attrs = _merged(records)
        if len(records) < len(checksums):  # Some checksum is missing, or is not known to this process.
            attrs["caveats"] = "\n".join([*attrs.get("caveats", "").splitlines(), UNTRACED_ASSUMPTIONS])
    return dataset.drop_vars(CHECKSUM, errors="ignore").drop_attrs(deep=False).assign_attrs(attrs)


def _checksums_in(result: xr.Dataset) -> set[float | None]:
    """Return the distinct checksums of a dataset's values, or {None} if it has no variable of checksums."""
    if CHECKSUM not in result:
        return {None}
    values = result[CHECKSUM].values
    return set(np.unique(values[~np.isnan(values)]).tolist())  # A join may have filled gaps with NaN.


def _merged(records: list[dict[str, str]]) -> dict[str, str]:
    """Merge several sets of attributes, keeping each distinct line of each attribute once.

    The version of the software is taken from the first set alone.
    """
    lines: dict[str, dict[str, None]] = {}  # Each inner dict serves as an ordered set.
    for record in records:
        for name, text in record.items():
            lines.setdefault(name, {}).update(dict.fromkeys(text.splitlines()))
    merged = {name: "\n".join(distinct_lines) for name, distinct_lines in lines.items()}
    return merged | {"software": records[0]["software"]}


def _checksum(text: str) -> int:
    """Return a 31-bit checksum, because the older netCDF formats hold only signed 32-bit integers."""
    return zlib.crc32(text.encode()) >> 1
