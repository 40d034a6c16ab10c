"""Calling a user's function on one loop of a sweep, and explaining what goes wrong."""

from collections.abc import Callable
from typing import Any, TypeVar

from cosmicloops.study.config_schema import Keys
from cosmicloops.support.signals import StopRequest
from cosmicloops.usercode.child_processes import Crashed, Interrupted, call_in_child
from cosmicloops.usercode.error_location import UserCodeError, explained, where_defined

Result = TypeVar("Result")
STANDARD_LOOP = (0, 0)  # in place of a harmonic and a number: a stable loop that is no part of the sweep


class Caller:
    """Use it inside `config.code.active()`."""

    def __init__(self, config: Keys, name: str, harmonic: int) -> None:
        self._function, self._config, self._harmonic = config.code.function(name), config, harmonic

    def __call__(self, number: int, *arguments: Any) -> Any:
        try:
            return self._function(*arguments)
        except (Exception, SystemExit) as error:
            context = f"That was for {name_loop(self._config, self._harmonic, number)}."
            raise explained(error, self._function, "Mend the function.", context) from error

    def returned(self, number: int, what: str, mend: str) -> UserCodeError:
        loop = name_loop(self._config, self._harmonic, number)
        return UserCodeError(f"{where_defined(self._function)}: it returned {what} for {loop}. {mend}")


def name_loop(config: Keys, harmonic: int, number: int) -> str:
    if (harmonic, number) == STANDARD_LOOP:
        return "cl.turok_loop(0.5, 1)"
    batch, index = divmod(int(number), config.batch_size)
    return f"loop {number} of harmonic {harmonic} (batch {batch}, index {index})"


def describe(value: Any) -> str:
    if value is None:
        return "None"
    shape = getattr(value, "shape", None)
    return f"an array of shape {shape}" if shape else f"a value of type {type(value).__name__}"


def apart(work: Callable[..., Result], config: Keys, *arguments: Any, suspect: str = "") -> Result:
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
