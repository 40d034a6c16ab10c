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
STANDARD_LOOP = (0, 0)  # in place of a harmonic and a number: a stable loop that is no part of the sweep
MOST_VALUES = 2000  # for one loop. A store records those of several trial loops in its attributes.
_LARGEST = 1e150  # so that squares can be summed
_RETURN_NUMBERS = (
    "Return a real number, an array of them, or a dict of those; NaN means that a loop has none."
)


class HasCode(Protocol):
    """Settings that may name functions of the user's."""

    code: Any

    @property
    def named_functions(self) -> list[tuple[str, Role]]: ...


class Caller:
    """Calls a function of the user's. Use it while their code is `active()`.

    `place` names a loop in a message, from its number.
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
        return UserCodeError(
            f"{where_defined(self._function)}: it returned {what} for {self.place(number)}. {mend}"
        )


def describe(value: Any) -> str:
    if value is None:
        return "None"
    shape = getattr(value, "shape", None)
    if not shape:
        return f"a value of type {type(value).__name__}"
    return f"an array of shape {shape} and of type {getattr(value, 'dtype', 'unknown')}"


def apart(work: Callable[..., Result], config: HasCode, *arguments: Any, suspect: str = "") -> Result:
    """`work(config, *arguments)`, in a child process if it can run the user's code, which may end a process.

    `suspect` is the function to name if it does. By default that is any of them.
    """
    if not config.code:
        return work(config, *arguments)
    suspect = suspect or " or ".join(name for name, _ in config.named_functions)

    def is_wanted() -> bool:
        stop.raise_if_asked()
        return True

    try:
        with StopRequest() as stop:  # so that SIGTERM, too, ends all that the user's code has started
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
    return np.ma.filled(array.astype(float), np.nan) if array.dtype.kind in "biuf" and array.size else None
