"""Calling a user's function on one loop of a sweep, and explaining what goes wrong."""

from typing import Any

from cosmicloops.study.config import Config
from cosmicloops.usercode.blame import UserCodeError, where_defined, where_raised

STANDARD_LOOP = (0, 0)  # in place of a harmonic and a number: a stable loop that is no part of the sweep


class Caller:
    """Use it inside `config.code.active()`."""

    def __init__(self, config: Config, name: str, harmonic: int) -> None:
        self._function, self._harmonic, self._batch_size = (
            config.code.function(name),
            harmonic,
            config.batch_size,
        )

    def __call__(self, number: int, *arguments: Any) -> Any:
        try:
            return self._function(*arguments)
        except (Exception, SystemExit) as error:
            message = (
                f"{where_raised(error, self._function)}. That was {self._place(number)}. Mend the function."
            )
            raise UserCodeError(message) from error

    def returned(self, number: int, what: str, mend: str) -> UserCodeError:
        return UserCodeError(
            f"{where_defined(self._function)}: it returned {what} {self._place(number)}. {mend}"
        )

    def _place(self, number: int) -> str:
        if (self._harmonic, number) == STANDARD_LOOP:
            return "for cl.turok_loop(0.5, 1)"
        batch, index = divmod(int(number), self._batch_size)
        return f"for loop {number} of harmonic {self._harmonic} (batch {batch}, index {index})"


def describe(value: Any) -> str:
    if value is None:
        return "None"
    shape = getattr(value, "shape", None)
    return f"an array of shape {shape}" if shape else f"a value of type {type(value).__name__}"
