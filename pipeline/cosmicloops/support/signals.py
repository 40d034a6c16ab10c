"""Deferring Ctrl-C and SIGTERM until the driver reaches a point where it can save its work and clean up."""

import signal
import threading
from typing import Any, Self


class Terminated(SystemExit):
    """The exception that is raised for SIGTERM or SIGHUP, once the driver has saved its work."""


class StopRequest:
    """A context manager that records Ctrl-C, SIGTERM or SIGHUP, and raises an exception for it later.

    The exception is raised at the next call of `raise_if_asked`, or at the end of the block. A second Ctrl-C
    interrupts at once. Outside the main thread this class does nothing.
    """

    def __init__(self) -> None:
        self._signal: int | None = None
        self._previous_handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for name in ("SIGINT", "SIGTERM", "SIGHUP"):
                number = getattr(signal, name, None)  # Windows has no SIGHUP.
                # A signal that is being ignored, as under nohup, stays ignored. A handler of None was set
                # outside Python and could not be restored, so it is left alone too.
                if number and signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous_handlers[number] = signal.signal(number, self._record_signal)
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        for number, handler in self._previous_handlers.items():
            signal.signal(number, handler)
        if error_type is None:
            self.raise_if_asked()

    def raise_if_asked(self) -> None:
        if self._signal == signal.SIGINT:
            raise KeyboardInterrupt
        if self._signal:
            raise Terminated(128 + self._signal)  # the exit status that a shell gives for this signal

    def _record_signal(self, number: int, _: Any) -> None:
        is_second_ctrl_c = number == signal.SIGINT and self._signal == signal.SIGINT
        if is_second_ctrl_c:
            raise KeyboardInterrupt
        self._signal = number
