"""Parsing the harmonics and the family's parameters in a config.

Each may be given as a single value, a list or a range. A parameter that is given as a list or a range is
*scanned*, which means that the sweep is repeated for each of its values.
"""

import math
from collections.abc import Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

from cosmicloops.families.base import Family
from cosmicloops.support.settings import as_list, check_known, exact_number, whole_number

Value = bool | int | float | str
Point = dict[str, Value]  # one point of a scan, with a value for each scanned parameter
Axes = dict[str, tuple[Value, ...]]  # the values of each parameter that is scanned, in ascending order

MAX_POINTS = 2000
_MAX_WORD_LENGTH = 60
_RANGE_KEYS = ("start", "stop", "step", "num")


def is_scanned(given: Any) -> bool:
    """Return whether a parameter was given as a list or a range, and so is scanned.

    Even a list of one value counts as scanned, so that more values can be added to the store later.
    """
    # The test of `ndim` finds arrays, and leaves out numpy's scalars.
    return isinstance(given, Mapping | list | tuple | range | set) or getattr(given, "ndim", 0) > 0


def listed_values(given: Any) -> list[Any]:
    """Return the values of a scanned parameter, with any ranges expanded."""
    values = []
    for item in as_list(given):
        if isinstance(item, Mapping):
            values += _expand_range(item)
        else:
            values.append(item)
    if not 1 <= len(values) <= MAX_POINTS:
        raise ValueError(f"give from 1 to {MAX_POINTS:,} values, not {len(values):,}")
    return values


def plain_value(value: Any) -> Value:
    """Return a parameter's value as a plain bool, int, float or str, which JSON can hold."""
    if getattr(value, "ndim", None) == 0:  # a numpy scalar
        value = value.item()
    if isinstance(value, bool):
        return value
    if isinstance(value, str) and value.isprintable() and 0 < len(value) <= _MAX_WORD_LENGTH:
        return str(value)
    if isinstance(value, Integral) and abs(int(value)) < 2**63:
        return int(value)
    if isinstance(value, Real) and not isinstance(value, Integral) and math.isfinite(value):
        return float(value)
    raise ValueError(
        f"{value!r:.70} cannot be a value; give a finite number, or a word of up to {_MAX_WORD_LENGTH} "
        f"characters"
    )


def as_axis(values: list[Value]) -> tuple[Value, ...]:
    """Return the distinct values in ascending order. They must be all words, all booleans or all numbers."""
    # The pair (is a word, is a boolean) tells the three kinds apart.
    kinds = {(isinstance(value, str), isinstance(value, bool)) for value in values}
    if len(kinds) > 1:
        raise ValueError(
            "the values must be all numbers or all words; in YAML, put quotes round them all for words"
        )
    axis = tuple(sorted(set(values)))
    # Each value names a folder, and some file systems ignore case.
    if len({str(value).casefold() for value in axis}) < len(axis):
        raise ValueError("two values differ only in upper and lower case; change one")
    return axis


def count_points(axes: Axes) -> int:
    """Return the number of points in a scan. Raise a ValueError if it exceeds `MAX_POINTS`."""
    count = math.prod(len(values) for values in axes.values())
    if count > MAX_POINTS:
        raise ValueError(
            f"the scan would have {count:,} points, and the limit is {MAX_POINTS:,}; give fewer values"
        )
    return count


def describe_point(point: Mapping[str, Value]) -> str:
    return ", ".join(f"{name} = {value_text(value)}" for name, value in point.items())


def value_text(value: Value) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _expand_range(keys: Mapping[Any, Any]) -> list[Value]:
    """Return the values of a range such as {start: 0, stop: 1, step: 0.1}, including both its ends.

    The arithmetic is decimal, so that a user who selects 0.3 from the dataset finds exactly that value.
    """
    for key in keys:
        check_known("key", key, _RANGE_KEYS)
    has_step = "step" in keys
    has_num = "num" in keys
    if "start" not in keys or "stop" not in keys or (has_step and has_num):
        raise ValueError(
            "write a range as {start: 0, stop: 1, step: 0.1}, or with num: 11 in place of the step"
        )
    start = exact_number(keys["start"])
    stop = exact_number(keys["stop"])
    step = exact_number(keys.get("step", 1))
    are_integers = all(number == int(number) for number in (start, stop, step))
    if start > stop or step <= 0:
        raise ValueError("a range must go up; give a start below the stop, and a step above 0")
    if not (are_integers or has_step or has_num):
        raise ValueError("this range needs a step, or a number of values as num")
    if has_num:
        count = whole_number(keys["num"])
    else:
        # The small addition keeps the last value if a rounded step makes it overshoot `stop` very slightly.
        steps = int((stop - start) / step + Decimal("1e-9"))
        count = steps + 1
    if not 1 <= count <= MAX_POINTS:
        raise ValueError(f"the range has {count:,} values; give from 1 to {MAX_POINTS:,}")
    if has_num:
        step = (stop - start) / max(1, count - 1)
    # Keep about as many digits as a float holds, which is 15 after the first. `Decimal.adjusted` gives the
    # power of ten of the first digit.
    decimals = 15 - (abs(start) + abs(stop)).adjusted()
    numbers = [round(start + index * step, decimals) for index in range(count)]
    if are_integers and step == int(step):
        return [int(each) for each in numbers]
    return [float(each) for each in numbers]


def checked_harmonics(value: Any, family: type[Family]) -> list[int]:
    """Return the harmonics that a config lists, in ascending order, after checking them for this family."""
    harmonics = sorted({n for item in as_list(value) for n in _harmonics_of(item, family)})
    if family.only_size:
        if harmonics not in ([], [family.only_size]):
            raise ValueError(f"{family.name} loops all have N = {family.only_size}; leave this key out")
        return [family.only_size]
    if not harmonics:
        raise ValueError("none is given; write a list such as [3, 5, 7], or {start: 3, stop: 41}")
    return harmonics


def _harmonics_of(item: Any, family: type[Family]) -> range | list[int]:
    """Return the harmonics in one item of a config's list, which is a number or a range."""
    if not isinstance(item, Mapping):
        return [family.checked_size(item)]
    for key in item:
        check_known("key", key, ("start", "stop", "step"))
    if "start" not in item or "stop" not in item:
        raise ValueError("a range needs both ends, as in {start: 3, stop: 41}")
    start = family.checked_size(item["start"])
    stop = family.checked_size(item["stop"])
    min_step = 2 if family.odd_only else 1
    step = whole_number(item.get("step", min_step))
    if start > stop:
        raise ValueError(f"start {start} is above stop {stop}; swap them")
    if step < 1 or step % min_step:
        raise ValueError(f"step {step} does not suit these loops; use a positive multiple of {min_step}")
    return range(start, stop + 1, step)
