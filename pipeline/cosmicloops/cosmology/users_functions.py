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
    """Call a user's function with `first` and `others`, and return its values after checking them.

    The values have the shape of `first`. With a `count`, the function must return that many such arrays, and
    they are stacked. They must be finite and not negative, and above zero if `positive` is set.
    """
    try:
        with np.errstate(all="ignore"):  # np.where also works out the branch that it does not take.
            result = function(first, *others)
    except Exception as error:  # The user's code may raise anything.
        arguments = f"{1 + len(others)} arguments" if others else "1 argument"
        mend = f"Mend {name}, which is given {arguments} and whole arrays."
        raise explained(error, function, mend) from error
    returned = result if count else [result]
    try:
        parts = [np.broadcast_to(np.asarray(each, float), first.shape) for each in returned]
    except (TypeError, ValueError):
        parts = []
    expected = count if count else 1
    if len(parts) != expected:
        wanted = f"{count} arrays" if count else "an array"
        raise InputError(f"{name} must return {wanted} of numbers, in the shape of its first argument.")
    values = np.array(parts) if count else parts[0]
    too_low = values <= 0 if positive else values < 0
    wrong = ~np.isfinite(values) | too_low
    if wrong.any():
        argument = np.broadcast_to(first, values.shape)[wrong][0]
        raise InputError(
            f"{name} gave {values[wrong][0]:g} where its first argument was {argument:.3g}. It must be "
            f"finite and {'above 0' if positive else 'not negative'} everywhere."
        )
    return values


def describe_given(given: object) -> str:
    """Return the words that name a user's function or table among the assumptions."""
    if callable(given):
        return f"the function at {where_defined(given)}"
    return f"the table in {given}" if isinstance(given, str | os.PathLike) else "a table of the user's"
