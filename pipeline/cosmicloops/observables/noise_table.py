"""Reading a user's table of a detector's noise, which must be given as h²Ω.

Published curves often show a strain or a power-law-integrated sensitivity instead. Either would give a wrong
signal-to-noise ratio, so a table is rejected if it seems to hold one of those.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cosmicloops.cosmology.validity import FREQUENCY_RANGE
from cosmicloops.support.errors import InputError
from cosmicloops.support.table.columns import Table
from cosmicloops.support.table.headings import Column, Layout
from cosmicloops.support.table.reader import explaining, read_table

# Headings are normalised to lower case, in which mHz is "mhz" and MHz is "megahz".
_IN_HZ = {"hz": 1.0, "khz": 1e3, "megahz": 1e6, "mhz": 1e-3, "muhz": 1e-6, "uhz": 1e-6, "nhz": 1e-9}
_OMEGA = "(?:omega|ω)(?:n|noise|sens|gw)?"  # This matches the usual names for Ω, such as omegagw.
_LAYOUT = Layout(
    (
        Column("f", spellings="freq|frequency|frequencies|nu", kind="amount", units=_IN_HZ),
        # In a heading such as h2_omega(f), the argument f is read as a unit, so that unit must be accepted.
        Column("h2_omega", spellings=f"h2{_OMEGA}|{_OMEGA}h2", kind="amount", units={"f": 1.0}),
    )
)
_ADVICE = (
    "Give the noise as h²Ω, in rows under the header f, h2_omega. f is in Hz unless its heading has a unit. "
    "Multiply a plain Ω by h², and turn a spectrum Sₙ in 1/Hz into h²Ω = 1.253e36 f³ Sₙ."
)
# For every planned detector, the noise is above this value if it is expressed as h²Ω, and below it if it is
# expressed as a strain. So the size of the values shows which of the two a table holds.
_LEAST_H2_OMEGA = 1e-17
_PULSAR_FREQUENCY = 1e-6  # Hz. Below this frequency, a strain and h²Ω are of similar size.
# This matches words that suggest a power-law-integrated curve. Such words may be in either case, but must
# stand alone. Only the capitals PLS and PLIS also count inside a longer word.
_INTEGRATED = re.compile(
    r"PLI?S|(?i:(?<![a-z])(?:plis?c?|pls|pics?|pi.?curves?|power.?law|integrated|snr)(?![a-z]))"
)
# This matches words that suggest a strain or its spectrum, such as psd, S_n and h_c.
_STRAIN = re.compile(r"(?<![a-z])(?:strain|psd|asd|s_?[nh]|h_?c|spectral.density)(?![a-z])", re.IGNORECASE)


def read_noise(given: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the table's frequencies in Hz, in increasing order, and the noise at each as h²Ω."""
    if isinstance(given, Mapping) or (isinstance(given, list | tuple) and not all(map(_is_pair, given))):
        raise InputError(
            "detector must be one name, one file or one table. Make a table with pandas.DataFrame, or with "
            "numpy.column_stack([f, h2_omega]). For several detectors, make a call for each."
        )
    table = read_table("detector", given, _LAYOUT, _ADVICE)
    is_file = isinstance(given, str | os.PathLike)
    # The table's comments and its path may hint at what it holds.
    words = [note.text for note in table.notes]
    if is_file:
        words.append(Path(given).name)
    folder = [Path(given).parent.name] if is_file else []
    with explaining(_ADVICE, str(given) if is_file else "detector"):
        _check_values(table)
        _check_not_integrated(words + folder)
        if not table.headings:
            _check_not_strain(table, words, is_file=is_file)
    return table.columns["f"], table.columns["h2_omega"]


def _is_pair(row: Any) -> bool:
    return isinstance(row, list | tuple | np.ndarray) and len(row) == 2


def _check_values(table: Table) -> None:
    """Reject a table whose values are impossible. `explaining` adds the table's name to each message."""
    f = table.columns["f"]
    noise = table.columns["h2_omega"]
    if len(f) < 2:
        raise InputError("It has only one row, and so no band.")
    if min(f.min(), noise.min()) <= 0:
        raise InputError("It has a value that is not above 0. Head any logarithms as in log10(f).")
    if f[0] < FREQUENCY_RANGE[0] or f[-1] > FREQUENCY_RANGE[1]:
        raise InputError(f"Its frequencies run from {f[0]:g} to {f[-1]:g} Hz, where no background is found.")
    # These limits are very wide, as a table with a header may hold a noise below `_LEAST_H2_OMEGA`.
    if noise.min() < _LEAST_H2_OMEGA**2 or noise.min() > 1 / _LEAST_H2_OMEGA:
        raise InputError(f"Its least noise is {noise.min():.2g}, which no detector has as h²Ω.")


def _check_not_integrated(words: list[str]) -> None:
    """Refuse a table if its path or its comments suggest that it is a power-law-integrated curve."""
    match = _INTEGRATED.search(" ".join(words))
    if match:
        raise InputError(
            f"Its path or a comment says {match[0]!r}, as for a power-law-integrated curve. Such a curve "
            "lies far below the noise, and would give far too high a signal-to-noise ratio. If this is the "
            "noise itself, take that word out."
        )


def _check_not_strain(table: Table, words: list[str], *, is_file: bool) -> None:
    """Reject a headerless table whose name, comments or values suggest that it holds a strain."""
    noise = table.columns["h2_omega"]
    match = _STRAIN.search(" ".join(words))
    if match:
        raise InputError(f"It has no header, and its name or a comment says {match[0]!r}, as for a strain.")
    if noise.min() < _LEAST_H2_OMEGA:
        raise InputError(
            f"It has no header, and its noise falls to {noise.min():.2g}, as a strain or its spectrum does."
        )
    if is_file and table.columns["f"][noise.argmin()] < _PULSAR_FREQUENCY:
        raise InputError("It has no header, and in the band of pulsars a strain cannot be told from h²Ω.")
