"""Calling a user's function on one loop of a sweep, and explaining what goes wrong."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeVar

import numpy as np

from cosmicloops.clusters.children import Crashed, Interrupted, call_in_child
from cosmicloops.support.signals import StopRequest
from cosmicloops.usercode.records import Role, describe_shapes
from cosmicloops.usercode.tracebacks import UserCodeError, explained, where_defined

Result = TypeVar("Result")
Shapes = dict[Any, tuple[int, ...]]  # by quantity
# In place of a harmonic and a number, this pair stands for a fixed stable loop that is no part of the sweep.
STANDARD_LOOP = (0, 0)
# The values for one loop are limited, because a store keeps those of several trial loops in its attributes.
MOST_VALUES = 2000
# The squares of larger values could overflow when they are summed.
_LARGEST = 1e150
_RETURN_NUMBERS = (
    "Return a real number, an array of them, or a dict of those; NaN means that a loop has none."
)


class HasCode(Protocol):
    """Settings that may name functions of the user's."""

    code: Any

    @property
    def named_functions(self) -> list[tuple[str, Role]]: ...


class Caller:
    """A wrapper that calls a user's function, and explains its errors. Use it while the code is `active()`.

    `place` is given a loop's number, and returns the words that name the loop in a message.
    """

    def __init__(self, function: Callable[..., Any], place: Callable[[int], str]) -> None:
        self._function = function
        self.place = place

    def __call__(self, number: int, /, *arguments: Any, **keywords: Any) -> Any:
        try:
            return self._function(*arguments, **keywords)
        except (Exception, SystemExit) as error:
            context = f"That was for {self.place(number)}."
            raise explained(error, self._function, "Mend the function.", context) from error

    def returned(self, number: int, what: str, mend: str) -> UserCodeError:
        """Return the error which says that the function returned `what` for the loop with this number."""
        return UserCodeError(
            f"{where_defined(self._function)}: it returned {what} for {self.place(number)}. {mend}"
        )


def describe(value: Any) -> str:
    """Describe the type of a value, for a message."""
    if value is None:
        return "None"
    shape = getattr(value, "shape", None)
    if not shape:
        return f"a value of type {type(value).__name__}"
    return f"an array of shape {shape} and of type {getattr(value, 'dtype', 'unknown')}"


def apart(work: Callable[..., Result], config: HasCode, *arguments: Any, suspect: str = "") -> Result:
    """Return `work(config, *arguments)`, computed in a child process if the config has any user's code.

    That code may end its process. `suspect` is the function to blame if it does, and by default all the
    user's functions are named.
    """
    if not config.code:
        return work(config, *arguments)
    if not suspect:
        suspect = " or ".join(name for name, _ in config.named_functions)

    def is_wanted() -> bool:
        stop.raise_if_asked()
        return True

    try:
        # With this, SIGTERM as well as Ctrl-C ends every process that the user's code has started.
        with StopRequest() as stop:
            return call_in_child(config.code.key, work, (config, *arguments), is_wanted)
    except Crashed as crash:
        raise ended_its_process(suspect, crash, "when it was tried") from None
    except Interrupted:
        raise UserCodeError(
            f"The process that ran {suspect} was killed. If the machine ran out of memory, give it more."
        ) from None


def ended_its_process(suspect: str, crash: Crashed, when: str) -> UserCodeError:
    return UserCodeError(
        f"{suspect} ended its process ({crash}) {when}. "
        "Look for a crash, an exit or a STOP in the code that it calls."
    )


def read_values(call: Caller, number: int, name: str, result: Any) -> dict[Any, float | np.ndarray]:
    """Return what a function gave, by quantity. A plain number or array takes the name of its function."""
    if hasattr(result, "_asdict"):
        result = result._asdict()
    given = dict(result) if isinstance(result, Mapping) else {name: result}
    if not given:
        raise call.returned(number, "an empty dict", _RETURN_NUMBERS)
    values = {}
    for key, value in given.items():
        under = f" under {key!r:.70}" if isinstance(result, Mapping) else ""
        plain = _as_floats(value)
        if plain is None:
            raise call.returned(number, describe(value) + under, _RETURN_NUMBERS)
        if np.any(np.abs(plain) > _LARGEST):
            largest = np.ravel(plain)[np.nanargmax(np.abs(plain))]
            raise call.returned(
                number, f"{largest:g}{under}, beyond the limit of {_LARGEST:g},", _RETURN_NUMBERS
            )
        values[key] = plain
    count = sum(map(np.size, values.values()))
    if count > MOST_VALUES:
        raise call.returned(
            number, f"{count:,} values", f"Return at most {MOST_VALUES:,}, as by binning them."
        )
    return values


def check_shapes(call: Caller, number: int, found: Shapes, expected: Shapes) -> None:
    """Refuse a function that has given other quantities than it did at first, or arrays of another shape."""
    if found != expected:
        kind = "names" if found.keys() != expected.keys() else "shapes"
        mend = f"Return the same {kind} for every loop: {describe_shapes(expected) or 'none'}."
        raise call.returned(number, f"values for {describe_shapes(found) or 'no name'}", mend)


def _as_floats(value: Any) -> float | np.ndarray | None:
    """Return a number as a float and an array as a copy in floats. Anything else gives None."""
    if getattr(value, "shape", None) == ():
        value = math.nan if np.ma.is_masked(value) else value.item()
    if isinstance(value, numbers.Real):
        try:
            return float(value)
        except OverflowError:
            return math.inf
    if not isinstance(value, list | tuple) and not hasattr(value, "shape"):
        return None
    try:
        array = np.ma.asarray(value)
    except ValueError:  # Its rows have unequal lengths.
        return None
    is_real = array.dtype.kind in "biuf"  # booleans, integers or floats
    if not is_real or not array.size:
        return None
    return np.ma.filled(array.astype(float), np.nan)
