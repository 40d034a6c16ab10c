"""Calling a user's density or cosmology, and naming it among the assumptions."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from cosmicloops.support.errors import InputError
from cosmicloops.usercode.tracebacks import explained, where_defined


def values_from(
    name: str,
    function: Callable[..., Any],
    first: np.ndarray,
    *others: Any,
    positive: bool,
    count: int | None = None,
) -> np.ndarray:
    """They have the shape of `first`. With a `count`, the function returns that many such arrays."""
    try:
        with np.errstate(all="ignore"):  # np.where also works out the branch that it does not take.
            result = function(first, *others)
    except Exception as error:  # whatever the user's code raises
        mend = f"Mend {name}, which is given {1 + len(others)} argument{'s' * bool(others)} and whole arrays."
        raise explained(error, function, mend) from error
    try:
        parts = [
            np.broadcast_to(np.asarray(each, float), first.shape) for each in (result if count else [result])
        ]
    except (TypeError, ValueError):
        parts = []
    if len(parts) != (count or 1):
        wanted = f"{count} arrays" if count else "an array"
        raise InputError(f"{name} must return {wanted} of numbers, in the shape of its first argument.")
    values = np.array(parts) if count else parts[0]
    if (wrong := ~np.isfinite(values) | (values <= 0 if positive else values < 0)).any():
        argument = np.broadcast_to(first, values.shape)[wrong][0]
        raise InputError(
            f"{name} gave {values[wrong][0]:g} where its first argument was {argument:.3g}. It must be "
            f"finite and {'above 0' if positive else 'not negative'} everywhere."
        )
    return values


def describe_given(given: object) -> str:
    if callable(given):
        return f"the function at {where_defined(given)}"
    return f"the table in {given}" if isinstance(given, str | os.PathLike) else "a table of the user's"
