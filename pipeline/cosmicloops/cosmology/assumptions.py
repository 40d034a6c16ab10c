"""The assumptions of a background or of a rate of bursts, kept so that they follow its values.

The assumptions are a dataset's attributes, but `xarray.concat` keeps only those of the first dataset. So each
value has a checksum of its assumptions beside it, and this process remembers what each checksum stands for.

The text cannot travel in the dataset itself without breaking ordinary uses of xarray. As a variable it would
stop arithmetic. As a plain coordinate it would conflict with that of any other background. With a dimension
of its own, it would stop `to_pandas` and `transpose`.
"""

import json
import zlib

import numpy as np
import xarray as xr

CHECKSUM = "assumptions_checksum"
REPEAT = "repeat"  # This attribute records the call that made a background, and is no assumption.
IN_DOUBT = (
    "Since these values were computed, they have been changed, or joined to others whose assumptions are not "
    f"known, or have lost their {CHECKSUM}. So the assumptions that are stated may not be theirs."
)

# The attributes of each result that this process has computed, by their checksum.
_known: dict[float | None, dict[str, str]] = {}


def with_checksums(result: xr.Dataset, like: str) -> xr.Dataset:
    """Return a new result with the checksum of its attributes, as an array with the shape of one variable."""
    checksum = _checksum(json.dumps(result.attrs))
    _known[checksum] = dict(result.attrs)
    checksums = xr.full_like(result[like], checksum, np.int64).drop_attrs(deep=False)
    return result.assign({CHECKSUM: checksums}).assign_attrs({CHECKSUM: checksum})


def has_assumptions(result: xr.Dataset) -> bool:
    """Return whether a dataset states any assumptions, in its attributes or through its checksums."""
    return "software" in result.attrs or _checksums_in(result) <= _known.keys()


def with_own_assumptions(one: xr.Dataset) -> xr.Dataset:
    """Return one ensemble with its own assumptions as its attributes, and with no checksums.

    If several backgrounds were joined along its tensions or frequencies, it has the assumptions of all.
    """
    attrs = dict(one.attrs)
    checksum_of_attrs = attrs.pop(CHECKSUM, None)
    checksums = _checksums_in(one)
    # If these agree, the attributes are already its own, and any edits that the user made are kept.
    if checksums != {checksum_of_attrs}:
        records = [record for checksum, record in _known.items() if checksum in checksums]
        if records:
            attrs = _merged(records)
        if len(records) < len(checksums):
            attrs["caveats"] = "\n".join([*attrs.get("caveats", "").splitlines(), IN_DOUBT])
    return one.drop_vars(CHECKSUM, errors="ignore").drop_attrs(deep=False).assign_attrs(attrs)


def _checksums_in(result: xr.Dataset) -> set[float | None]:
    """Return the different checksums of a dataset's values, or only None if it has no such variable."""
    if CHECKSUM not in result:
        return {None}
    values = result[CHECKSUM].values
    return set(np.unique(values[~np.isnan(values)]).tolist())  # A join may have left gaps.


def _merged(records: list[dict[str, str]]) -> dict[str, str]:
    """Return each assumption with all its different lines. Only one version of the software is named."""
    lines: dict[str, dict[str, None]] = {}
    for record in records:
        for name, text in record.items():
            lines.setdefault(name, {}).update(dict.fromkeys(text.splitlines()))
    return {name: "\n".join(each) for name, each in lines.items()} | {"software": records[0]["software"]}


def _checksum(record: str) -> int:
    """Return a number of 31 bits, as the older files of netCDF hold no larger one."""
    return zlib.crc32(record.encode()) >> 1
