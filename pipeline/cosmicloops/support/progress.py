"""Progress on stderr: a bar for a person, plain lines for a log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

_FIRST_LINE_SECONDS = 5
_LONGEST_LINE_SECONDS = 60
_BAR = "{l_bar}{bar}| {n:,} of {total:,}{unit} [{elapsed}<{remaining}, {rate_noinv_fmt}{postfix}]"


def say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)
    sys.stderr.flush()


class Progress:
    def __init__(self, *, shown: bool, unit: str = "loops") -> None:
        self._unit = unit
        self._shown, self._live = shown, sys.stderr.isatty() or "ipykernel" in sys.modules
        self._bar: tqdm | None = None
        self._began = self._last_line = time.monotonic()
        self._first_done: int | None = None
        self._line_state: tuple[int, int, str] | None = None

    def say(self, message: str) -> None:
        if self._shown:
            say(message)

    @contextmanager
    def saying_if_slow(self, message: str) -> Iterator[None]:
        timer = threading.Timer(_FIRST_LINE_SECONDS, self.say, [message])
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def update(self, done: int, total: int, waiting_for: str, detail: str = "") -> None:
        """The total grows while a sweep with a relative error finds what it needs.

        A log gets a line at once if `waiting_for` changes, but not if only the `detail` does.
        """
        if not self._shown:
            return
        if self._first_done is None or done == self._first_done:  # time in the queue is no part of the rate
            self._first_done, self._began = done, time.monotonic()
        if self._live:
            self._draw_bar(done, total, waiting_for or detail)
        else:
            self._write_line(done, total, waiting_for, detail)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _draw_bar(self, done: int, total: int, waiting_for: str) -> None:
        if self._bar is None:
            self._bar = tqdm(
                total=total,
                initial=done,
                bar_format=_BAR,
                unit=f" {self._unit}",
                unit_scale=True,
                dynamic_ncols=True,
                smoothing=0,
                miniters=0,
            )
        if done == self._first_done:
            self._bar.start_t = time.time()
        self._bar.total = total
        self._bar.set_postfix_str(waiting_for, refresh=False)
        self._bar.update(done - self._bar.n)

    def _write_line(self, done: int, total: int, waiting_for: str, detail: str) -> None:
        now = time.monotonic()
        state = (done, total, waiting_for)
        elapsed = now - self._began
        due = now - self._last_line >= min(_LONGEST_LINE_SECONDS, max(_FIRST_LINE_SECONDS, elapsed / 4))
        if state == self._line_state:
            due = now - self._last_line >= _LONGEST_LINE_SECONDS
        elif self._line_state is None or waiting_for != self._line_state[2] or done == total:
            due = True
        if not due:
            return
        parts = [f"{time.strftime('%H:%M:%S')} {done:,} of {total:,} {self._unit} ({100 * done // total}%)"]
        if rate := (done - (self._first_done or 0)) / max(elapsed, 1e-9):
            parts.append(
                f"{rate:{',.0f' if rate >= 10 else '.2g'}} {self._unit}/s, ETA "
                f"{tqdm.format_interval((total - done) / rate)}"
            )
        say(", ".join(filter(None, [*parts, waiting_for, detail])))
        self._last_line = now
        self._line_state = state
