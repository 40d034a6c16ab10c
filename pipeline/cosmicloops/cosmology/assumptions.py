"""The assumptions of a background, kept so that they follow its values.

`xarray.concat` keeps only the first dataset's attributes. So a coordinate repeats them, and concat gives each
ensemble its own. That coordinate has a dimension to itself, or it would cling to `h2_omega` and conflict with
that of any other background. A number among the variables shows whether it still belongs to the values.
"""

import json
import zlib

import numpy as np
import xarray as xr

RECORD = "assumptions"
CHECKSUM = "assumptions_checksum"
_RECORD_DIM = "assumptions_record"
IN_DOUBT = (
    "These values were changed, or were joined to others with coords='minimal', after they were computed. So "
    "the assumptions that are stated may not be theirs."
)


def with_record(omega: xr.Dataset) -> xr.Dataset:
    """Return the dataset with a copy of its attributes among its variables."""
    record = json.dumps(omega.attrs)
    checksum = _checksum(record)
    omega = omega.assign_coords({RECORD: (_RECORD_DIM, np.array([record], object))})
    return omega.assign({CHECKSUM: checksum}).assign_attrs({CHECKSUM: checksum})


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
    checksums = set(one[CHECKSUM].values.ravel().tolist()) if CHECKSUM in one else {first_checksum}
    if checksums != {first_checksum}:  # Otherwise the attributes are its own, with any edits of the user's.
        records = list(dict.fromkeys(one[RECORD].values.ravel().tolist())) if RECORD in one else []
        records = [each for each in records if isinstance(each, str)]  # A join may have left gaps.
        if records:
            attrs = _merged([json.loads(each) for each in records])
        if not checksums & set(map(_checksum, records)):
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
    return zlib.crc32(record.encode())
