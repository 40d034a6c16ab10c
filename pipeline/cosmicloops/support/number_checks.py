"""Validating the numbers and arrays that users pass to functions.

In each function, `name` is the name of the user's argument, which is used in the error message.
"""

import reprlib
from numbers import Integral
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.support.errors import InputError

# These are the values of numpy's `dtype.kind` for signed integers, unsigned integers and floats.
REAL_DTYPE_KINDS = "iuf"


def finite_array(name: str, values: ArrayLike) -> np.ndarray:
    """Return the values as a new array of floats. Refuse masked, NaN or infinite values."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            array: np.ndarray = np.ma.filled(np.ma.array(values, float), np.nan)
        else:
            array = np.array(values, float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be numbers, in rows of equal length.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds a missing or infinite value; give finite numbers.")
    return array


def finite_number(name: str, value: ArrayLike) -> float:
    try:
        array = finite_array(name, value)
    except InputError:
        raise InputError(f"{name} is {reprlib.repr(value)}; give one finite number.") from None
    if array.ndim:
        raise InputError(f"{name} must be one number, not a list.")
    return float(array)


def positive_number(name: str, value: ArrayLike) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise InputError(f"{name} is {number:g}; give a number above 0.")
    return number


def number_between(name: str, value: ArrayLike, limits: tuple[float, float]) -> float:
    number = finite_number(name, value)
    least, most = limits
    if not least <= number <= most:
        raise InputError(f"{name} is {number:g}; give a number from {least:g} to {most:g}.")
    return number


def whole_number_in(name: str, value: object, least: int, most: int) -> int:
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if is_whole:
        number = int(cast(float, value))
        if least <= number <= most:
            return number
    raise InputError(f"{name} is {reprlib.repr(value)}; give a whole number from {least:,} to {most:,}.")


def true_or_false(name: str, value: object) -> bool:
    """Return a boolean argument. Refuse any other type, since the string "false" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, and not {repr(value)[:40]}.")
    return bool(value)


def logarithmic_values(name: str, text: str) -> np.ndarray:
    """Parse a comma-separated list of numbers, or a range written as LOW:HIGH or LOW:HIGH:COUNT.

    The values of a range are logarithmically spaced. Without a COUNT, there are ten in each decade.
    """
    if ":" not in text:
        return np.array([finite_number(name, each) for each in text.split(",")])
    low, high, *rest = (finite_number(name, each) for each in text.split(":"))
    if not 0 < low < high or len(rest) > 1:
        raise InputError(
            f"{name} is {reprlib.repr(text)}; write a range as LOW:HIGH or LOW:HIGH:COUNT, with the smaller "
            "value first, as in 1e-12:1e-9. Give the values, and not their logarithms."
        )
    if rest:
        count = rest[0]
    else:
        decades = np.log10(high) - np.log10(low)
        count = 1 + max(1, round(10 * decades))
    whole_count = whole_number_in(f"The count of {name}", count, least=2, most=100_000)
    return np.geomspace(low, high, whole_count)
