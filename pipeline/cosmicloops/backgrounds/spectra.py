"""Building the `Source` of a background from one spectrum Pₙ, given as a power law or as a user's table.

All the loops are then *steady*, which means that their Γ and spectrum never change. The background is summed
on a logarithmic lattice of harmonics, whose points are *nodes*, and to *spread* a spectrum is to divide its
power among those nodes (see `cosmology/spectra.py`). A `Setting` holds the inputs of a background other than
its source: the expansion, the loop density, the tensions and the frequencies.
"""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cosmicloops.backgrounds.source import AT_BIRTH, BackgroundSource, Setting
from cosmicloops.cosmology.emitters import steady_emitter
from cosmicloops.cosmology.spectra import (
    HIGHEST_HARMONIC,
    PowerLaw,
    checked_gamma,
    spread_power_law,
    spread_table,
)
from cosmicloops.cosmology.users_functions import describe_given
from cosmicloops.support.errors import InputError
from cosmicloops.support.number_checks import finite_array
from cosmicloops.support.table.headings import Column, Layout, headings_of
from cosmicloops.support.table.reader import read_table

# A table seems to be truncated if it has at least `_MANY_ROWS` rows, and n Pₙ in its last row is more than
# `_STRONG_END` × Γ.
_MANY_ROWS = 8
_STRONG_END = 0.02
# These are the table's two columns. `spellings` matches the other headings that are accepted, once they are
# in lower case with no spaces or punctuation.
_N = Column(name="n", spellings="[jkm]|(?:harmonic|mode)s?(?:number|no|n)?", kind="count")
_POWER = Column(
    name="P_n",
    spellings="(?:power)?p[jkmn]?|(?:gamma|γ)[jkmn]|powers?n?|spectrum",
    kind="amount",
    # None of these endings rescales the values. The "n" is for a heading such as "spectrum(n)".
    units=dict.fromkeys(("n", "gmu2", "inunitsofgmu2"), 1.0),
)
_ADVICE = "Give rows under the header n, P_n."


def source_of_power_law(law: PowerLaw, setting: Setting) -> BackgroundSource:
    description = f"All the loops have Γ = {law.gamma:g}, and Pₙ falls as the power −{law.slope:.4g} of n."
    emitter = steady_emitter(law.gamma, shares=spread_power_law(law.slope))
    assumptions = {"source": description, "evolution": AT_BIRTH}
    return BackgroundSource(setting.sum_of([emitter]), assumptions)


def read_spectrum(given: Any) -> tuple[np.ndarray, np.ndarray]:
    """Read and validate the user's table, and return its harmonics n and their powers Pₙ."""
    table = read_table(
        name="source", given=_as_rows(given), layout=Layout(columns=(_N, _POWER)), advice=_ADVICE
    )
    harmonics = table.columns["n"]
    powers = table.columns["P_n"]
    if not table.headings and isinstance(given, str | os.PathLike | pd.DataFrame):
        _check_order_of_columns(harmonics, powers)
    wrong = (harmonics < 1) | (harmonics > HIGHEST_HARMONIC) | (harmonics % 1 != 0)
    if wrong.any():
        raise InputError(
            f"The table has n = {harmonics[wrong][0]:g}. Give whole numbers from 1 to {HIGHEST_HARMONIC:g}, "
            "in the first column."
        )
    if powers.min() < 0:
        raise InputError(f"The table has Pₙ = {powers.min():g}. Give powers, which are never negative.")
    return harmonics, powers


def source_of_table(given: Any, setting: Setting) -> BackgroundSource:
    """Return the source for loops that all have the spectrum in the user's table."""
    harmonics, powers = read_spectrum(given)
    power_at_nodes = spread_table(harmonics, powers)
    gamma = checked_gamma("The sum of the table's Pₙ", power_at_nodes.sum())
    last_harmonic = harmonics[-1]
    # Between two rows of the table, `spread_table` interpolates Pₙ with a power law.
    description = (
        f"All the loops have the Pₙ of {describe_given(given)}, which sum to Γ = {gamma:.4g}. They follow "
        f"power laws between its rows, and are zero outside n = {harmonics[0]:.0f} to {last_harmonic:.0f}."
    )
    caveats = []
    if len(powers) >= _MANY_ROWS and last_harmonic * powers[-1] > _STRONG_END * gamma:
        # If Pₙ went on falling as n^(−4/3), the harmonics above n would add up to about 3 n Pₙ.
        tail_share = 3 * last_harmonic * powers[-1] / gamma
        caveats.append(
            f"The table ends at n = {last_harmonic:.0f}, where its spectrum has not died away. A tail like "
            f"that of cusps would add {tail_share:.0%} to Γ. Add any rows for higher n."
        )
    emitter = steady_emitter(gamma, shares=power_at_nodes / gamma)
    assumptions = {"source": description, "evolution": AT_BIRTH}
    return BackgroundSource(setting.sum_of([emitter]), assumptions, sample_size=None, caveats=tuple(caveats))


def _check_order_of_columns(first: np.ndarray, second: np.ndarray) -> None:
    """Refuse a table with no header if its second column looks like n, and its first does not."""
    has_distinct_integers = (second % 1 == 0).all() and len(np.unique(second)) == len(second)
    if len(first) > 1 and first[0] != 1 and second.min() == 1 and has_distinct_integers:
        raise InputError(
            "The table has no header, and its second column looks like n. If that column is n, put the line "
            "'P_n, n' above the rows. Otherwise, put the line 'n, P_n' there."
        )


def _as_rows(given: Any) -> Any:
    """Return the user's spectrum in a form that `read_table` takes, adding a column of n if it has none."""
    is_structured = isinstance(given, np.ndarray) and given.dtype.names
    if isinstance(given, str | os.PathLike | pd.DataFrame) or is_structured:
        return given
    if isinstance(given, xr.DataArray) and "n_bin" in given.coords:
        raise InputError("These are powers in bins, and not Pₙ. Give the whole sweep or life that has them.")
    if isinstance(given, xr.DataArray) and given.ndim == 1 and given.indexes:
        given = given.to_series()
    if isinstance(given, pd.Series) and _is_heading(str(given.name)):
        return given.sort_index().rename_axis("n").to_frame()
    if isinstance(given, Mapping | pd.Series):
        pairs = finite_array("source", list(given.items()))  # a row (n, Pₙ) for each item
        return sorted(pairs.tolist())
    if not isinstance(given, list | tuple | np.ndarray | xr.DataArray):
        raise InputError(
            f"source is of the type {type(given).__name__}. Give a PowerLaw, a table of Pₙ, a sweep, or the "
            "result of radiation or of evaporate."
        )
    values = finite_array("source", given)
    if values.ndim == 1:
        return np.column_stack([1 + np.arange(len(values)), values])
    return values


def _is_heading(name: str) -> bool:
    """Return whether the name of a Series says what its values are.

    It does so if it is an accepted heading for Pₙ, or if it mentions a logarithm. Any other name is only the
    user's label for the Series, and is ignored.
    """
    return bool(headings_of(_POWER, [name]) or re.search(r"log|\bln", name.lower()))
