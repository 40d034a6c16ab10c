"""Turning Ctrl-C and SIGTERM into a request, so that the driver stops where it can save and clean up."""

import signal
import threading
from typing import Any, Self


class Terminated(SystemExit):
    """What SIGTERM or SIGHUP raises once the driver has saved its work."""


class StopRequest:
    """A block inside which Ctrl-C, SIGTERM or SIGHUP is only noted, to be raised at a safe moment.

    That moment is a call of `raise_if_asked`, or the end of the block. A second Ctrl-C interrupts at once.
    Outside the main thread this class does nothing.
    """

    def __init__(self) -> None:
        self._signal: int | None = None
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for name in ("SIGINT", "SIGTERM", "SIGHUP"):
                number = getattr(signal, name, None)
                # A signal that is being ignored, as under nohup, stays ignored.
                if number and signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if error_type is None:
            self.raise_if_asked()

    def raise_if_asked(self) -> None:
        if self._signal == signal.SIGINT:
            raise KeyboardInterrupt
        if self._signal:
            raise Terminated(128 + self._signal)  # the exit status that a shell gives for this signal

    def _note(self, number: int, _: Any) -> None:
        is_second_ctrl_c = number == signal.SIGINT and self._signal == signal.SIGINT
        if is_second_ctrl_c:
            raise KeyboardInterrupt
        self._signal = number
