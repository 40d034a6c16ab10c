"""Calling a user's function for the loop density or the expansion, and describing it in the assumptions."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from cosmicloops.support.errors import InputError
from cosmicloops.usercode.tracebacks import user_code_error, where_defined


def checked_call(
    name: str,
    function: Callable[..., Any],
    first: np.ndarray,
    *others: Any,
    positive: bool,
    count: int | None = None,
) -> np.ndarray:
    """Call `function(first, *others)`, which the user wrote, and return its values after checking them.

    `name`, such as "density", identifies the function in error messages. The result has the shape of `first`.
    If `count` is given, the function must return that many arrays, which are stacked along a new axis 0. The
    values must be finite and not negative, and must also be non-zero if `positive` is true.
    """
    try:
        # Silence numpy's warnings, because np.where in the user's code also evaluates the unused branch.
        with np.errstate(all="ignore"):
            result = function(first, *others)
    except Exception as error:  # The user's code may raise anything.
        arguments = f"{1 + len(others)} arguments" if others else "1 argument"
        advice = f"Mend {name}, which is given {arguments} and whole arrays."
        raise user_code_error(error, function, advice) from error
    returned = result if count else [result]
    try:
        parts = [np.broadcast_to(np.asarray(each, dtype=float), first.shape) for each in returned]
    except (TypeError, ValueError):
        parts = []  # The next test then raises the error.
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
    """Return a phrase that identifies a user's function or table, for a result's statement of assumptions."""
    if callable(given):
        return f"the function at {where_defined(given)}"
    return f"the table in {given}" if isinstance(given, str | os.PathLike) else "a table of the user's"
