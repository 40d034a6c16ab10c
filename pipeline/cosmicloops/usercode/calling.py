"""Calling a user's function on one loop of a sweep, and explaining what goes wrong."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeVar

import numpy as np

from cosmicloops.clusters.children import Crashed, Interrupted, call_in_child
from cosmicloops.support.signals import StopRequest
from cosmicloops.usercode.records import Role, describe_shapes
from cosmicloops.usercode.tracebacks import UserCodeError, user_code_error, where_defined

Result = TypeVar("Result")
# The shape of each quantity, by name. A *quantity* is a number or an array that a function returns.
Shapes = dict[Any, tuple[int, ...]]
# A loop of a sweep is identified by the pair (harmonic, number). This special pair stands for a fixed stable
# Turok loop, which is not part of the sweep.
STANDARD_LOOP = (0, 0)
# A function may return at most this many numbers for one loop, because a store keeps the values for several
# trial loops (see records.py) in its metadata.
MAX_VALUES = 2000
# No value may be larger than this, or the sum of the values' squares could overflow.
_MAX_MAGNITUDE = 1e150
_RETURN_ADVICE = "Return a real number, an array of them, or a dict of those; NaN means that a loop has none."


class ConfigWithCode(Protocol):
    """A config that may name user-defined functions. `code` is their `UserCode`, if there are any."""

    code: Any

    @property
    def named_functions(self) -> list[tuple[str, Role]]: ...


class Caller:
    """A wrapper that calls a user's function, and turns its exceptions into messages for the user.

    Call the wrapper inside `UserCode.active()`, with the loop's number and then the function's own arguments.
    `place(number)` returns the words that identify that loop in a message.
    """

    def __init__(self, function: Callable[..., Any], place: Callable[[int], str]) -> None:
        self._function = function
        self.place = place

    def __call__(self, number: int, /, *arguments: Any, **keywords: Any) -> Any:
        try:
            return self._function(*arguments, **keywords)
        except (Exception, SystemExit) as error:
            context = f"That was for {self.place(number)}."
            raise user_code_error(
                error, self._function, advice="Mend the function.", context=context
            ) from error

    def bad_result_error(self, number: int, what: str, advice: str) -> UserCodeError:
        """Return an error saying that the function returned `what`, an invalid value, for loop `number`."""
        return UserCodeError(
            f"{where_defined(self._function)}: it returned {what} for {self.place(number)}. {advice}"
        )


def describe(value: Any) -> str:
    """Describe the type of a value, for a message."""
    if value is None:
        return "None"
    shape = getattr(value, "shape", None)
    if not shape:
        return f"a value of type {type(value).__name__}"
    return f"an array of shape {shape} and of type {getattr(value, 'dtype', 'unknown')}"


def call_isolated(
    work: Callable[..., Result], config: ConfigWithCode, *arguments: Any, suspect: str = ""
) -> Result:
    """Return `work(config, *arguments)`, computed in a child process if the config has any user's code.

    The child protects this process, as the user's code may crash or exit. If that happens, the error message
    blames the function named by `suspect`, or by default all of the user's functions.
    """
    if not config.code:
        return work(config, *arguments)
    if not suspect:
        suspect = " or ".join(name for name, _ in config.named_functions)

    def is_wanted() -> bool:
        """Raise an exception if a stop was requested. `stop` is bound by the `with` statement below."""
        stop.raise_if_asked()
        return True

    try:
        # `StopRequest` turns SIGTERM, like Ctrl-C, into an exception. `call_in_child` then kills the child
        # and every process that the user's code has started.
        with StopRequest() as stop:
            return call_in_child(config.code.key, work, (config, *arguments), is_wanted)
    except Crashed as crash:
        raise crash_error(suspect, crash, when="when it was tried") from None
    except Interrupted:
        raise UserCodeError(
            f"The process that ran {suspect} was killed. If the machine ran out of memory, give it more."
        ) from None


def crash_error(suspect: str, crash: Crashed, when: str) -> UserCodeError:
    return UserCodeError(
        f"{suspect} ended its process ({crash}) {when}. "
        "Look for a crash, an exit or a STOP in the code that it calls."
    )


def read_values(call: Caller, number: int, name: str, result: Any) -> dict[Any, float | np.ndarray]:
    """Validate the `result` of a user's function for loop `number`, and return it as a dict by quantity.

    If the result is a single number or array, its key is `name`, the name of the function.
    """
    if hasattr(result, "_asdict"):  # a named tuple
        result = result._asdict()
    quantities = dict(result) if isinstance(result, Mapping) else {name: result}
    if not quantities:
        raise call.bad_result_error(number, "an empty dict", _RETURN_ADVICE)
    values = {}
    for key, value in quantities.items():
        key_phrase = f" under {key!r:.70}" if isinstance(result, Mapping) else ""
        floats = _as_floats(value)
        if floats is None:
            raise call.bad_result_error(number, describe(value) + key_phrase, _RETURN_ADVICE)
        if np.any(np.abs(floats) > _MAX_MAGNITUDE):
            largest = np.ravel(floats)[np.nanargmax(np.abs(floats))]
            what = f"{largest:g}{key_phrase}, beyond the limit of {_MAX_MAGNITUDE:g},"
            raise call.bad_result_error(number, what, _RETURN_ADVICE)
        values[key] = floats
    count = sum(map(np.size, values.values()))
    if count > MAX_VALUES:
        raise call.bad_result_error(
            number, f"{count:,} values", f"Return at most {MAX_VALUES:,}, as by binning them."
        )
    return values


def check_shapes(call: Caller, number: int, found: Shapes, expected: Shapes) -> None:
    """Raise an error if a function's quantities differ in name or shape from those it first returned."""
    if found != expected:
        kind = "names" if found.keys() != expected.keys() else "shapes"
        advice = f"Return the same {kind} for every loop: {describe_shapes(expected) or 'none'}."
        raise call.bad_result_error(number, f"values for {describe_shapes(found) or 'no name'}", advice)


def _as_floats(value: Any) -> float | np.ndarray | None:
    """Convert a real number to a float, or an array to a new array of floats. Otherwise return None."""
    if getattr(value, "shape", None) == ():  # a numpy scalar, or an array with no dimensions
        value = math.nan if np.ma.is_masked(value) else value.item()
    if isinstance(value, numbers.Real):
        try:
            return float(value)
        except OverflowError:  # The number is too large for a float. `read_values` will refuse it.
            return math.inf
    if not isinstance(value, list | tuple) and not hasattr(value, "shape"):
        return None
    try:
        array = np.ma.asarray(value)
    except ValueError:  # The rows have unequal lengths.
        return None
    is_real = array.dtype.kind in "biuf"  # booleans, integers or floats
    if not is_real or not array.size:
        return None
    return np.ma.filled(array.astype(float), np.nan)
