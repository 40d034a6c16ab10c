"""The assumptions of a background or of a rate of bursts, kept so that they follow its values.

`xarray.concat` keeps only the first dataset's attributes. So a coordinate repeats them, and concat gives each
ensemble its own. That coordinate has a dimension to itself, or it would cling to `h2_omega` and conflict with
that of any other background. A checksum beside each value shows whether the record is still that value's own.
"""

import json
import zlib

import numpy as np
import xarray as xr

RECORD = "assumptions"
CHECKSUM = "assumptions_checksum"
_RECORD_DIM = "assumptions_record"
IN_DOUBT = (
    f"Since these values were computed, they have been changed, or have lost their {RECORD} or their "
    f"{CHECKSUM}. So the assumptions that are stated may not be theirs."
)


def with_record(omega: xr.Dataset, like: str) -> xr.Dataset:
    """Return the dataset with a copy of its attributes, and with checksums in the shape of one variable."""
    record = json.dumps(omega.attrs)
    checksum = _checksum(record)
    # It comes first, because concat compares no coordinate after one that only the first dataset has.
    coords = {RECORD: (_RECORD_DIM, np.array([record], object)), **omega.coords.variables}
    variables = {name: omega.variables[name] for name in omega.data_vars}
    omega = xr.Dataset(variables, coords, omega.attrs)
    checksums = xr.full_like(omega[like], checksum, np.int64).drop_attrs(deep=False)
    return omega.assign({CHECKSUM: checksums}).assign_attrs({CHECKSUM: checksum})


def with_plain_record(omega: xr.Dataset) -> xr.Dataset:
    """Return the dataset with its record as an ordinary variable, which lies along only the ensembles."""
    if RECORD not in omega.coords:
        return omega
    return omega.isel({_RECORD_DIM: 0}, missing_dims="ignore").reset_coords(RECORD)


def with_own_assumptions(one: xr.Dataset) -> xr.Dataset:
    """Return one ensemble from `with_plain_record`, with its own assumptions as its attributes.

    If several backgrounds were joined along its tensions or frequencies, it has the assumptions of all.
    """
    attrs = dict(one.attrs)
    first_checksum = attrs.pop(CHECKSUM, None)
    checksums: set[float | None] = {None}  # A dataset from version 0.3 has none in either place.
    if CHECKSUM in one:
        checksums = set(np.unique(one[CHECKSUM].values[one[CHECKSUM].notnull().values]).tolist())
    if checksums != {first_checksum}:  # Otherwise the attributes are its own, with any edits of the user's.
        records = list(dict.fromkeys(one[RECORD].values.ravel().tolist())) if RECORD in one else []
        records = [each for each in records if isinstance(each, str)]  # A join may have left gaps.
        if records:
            attrs = _merged([json.loads(each) for each in records])
        if not checksums <= set(map(_checksum, records)):
            attrs["caveats"] = "\n".join([*attrs.get("caveats", "").splitlines(), IN_DOUBT])
    return one.drop_vars([RECORD, CHECKSUM], errors="ignore").drop_attrs(deep=False).assign_attrs(attrs)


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
