"""Showing progress on stderr, as a bar in a terminal or a notebook, and as plain lines in a log file."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from tqdm import tqdm

# The interval between two lines of a log is within these limits, except that some changes are logged at once.
_MIN_LINE_SECONDS = 5
_MAX_LINE_SECONDS = 60
_BAR_FORMAT = "{l_bar}{bar}| {n:,} of {total:,}{unit} [{elapsed}<{remaining}, {rate_noinv_fmt}{postfix}]"


def say(message: str) -> None:
    """Print a message on stderr, without corrupting a progress bar."""
    tqdm.write(message, file=sys.stderr)
    sys.stderr.flush()


class _LineState(NamedTuple):
    """The values that one line of a log reports."""

    done: int
    total: int
    waiting_for: str


class Progress:
    """A display of how much of a job is done. It prints nothing unless `shown` is true."""

    def __init__(self, *, shown: bool, unit: str = "loops") -> None:
        self._unit = unit
        self._shown = shown
        self._is_interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._bar: tqdm | None = None
        self._began = self._last_line_at = time.monotonic()
        self._initial_done: int | None = None
        self._last_line_state: _LineState | None = None

    def say(self, message: str) -> None:
        if self._shown:
            say(message)

    @contextmanager
    def saying_if_slow(self, message: str) -> Iterator[None]:
        """Print the message if the block is still running after a few seconds."""
        timer = threading.Timer(_MIN_LINE_SECONDS, self.say, args=[message])
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def update(self, done: int, total: int, waiting_for: str, detail: str = "") -> None:
        """Show that `done` out of `total` are finished.

        `total` may grow between calls, as it does while a sweep that aims for a given relative error learns
        how many loops it needs. `waiting_for` says what is delaying the work, and `detail` is any other text
        to show. A change in `waiting_for` writes a line to a log at once, but a change in `detail` does not.
        """
        if not self._shown:
            return
        # Keep resetting the clock until the first result arrives, so that time spent waiting for workers does
        # not lower the rate.
        if self._initial_done is None or done == self._initial_done:
            self._initial_done = done
            self._began = time.monotonic()
        if self._is_interactive:
            self._draw_bar(done, total, waiting_for or detail)
        else:
            self._write_line(done, total, waiting_for, detail)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _draw_bar(self, done: int, total: int, status: str) -> None:
        if self._bar is None:
            self._bar = tqdm(
                total=total,
                initial=done,
                bar_format=_BAR_FORMAT,
                unit=f" {self._unit}",
                unit_scale=True,
                dynamic_ncols=True,
                smoothing=0,
                miniters=0,
            )
        if done == self._initial_done:  # The bar has a clock of its own, which is reset as in `update`.
            self._bar.start_t = time.time()
        self._bar.total = total
        self._bar.set_postfix_str(status, refresh=False)
        self._bar.update(done - self._bar.n)

    def _write_line(self, done: int, total: int, waiting_for: str, detail: str) -> None:
        """Write a line for a log, if one is due. The lines become rarer as the job goes on."""
        now = time.monotonic()
        state = _LineState(done, total, waiting_for)
        elapsed = now - self._began
        previous = self._last_line_state
        if state == previous:
            interval: float = _MAX_LINE_SECONDS
        elif previous is None or waiting_for != previous.waiting_for or done == total:
            interval = 0
        else:
            interval = min(_MAX_LINE_SECONDS, max(_MIN_LINE_SECONDS, elapsed / 4))
        if now - self._last_line_at < interval:
            return
        clock_time = time.strftime("%H:%M:%S")
        percent = 100 * done // total
        parts = [f"{clock_time} {done:,} of {total:,} {self._unit} ({percent}%)"]
        newly_done = done - (self._initial_done or 0)
        rate = newly_done / max(elapsed, 1e-9)
        if rate:
            rate_format = ",.0f" if rate >= 10 else ".2g"
            time_left = tqdm.format_interval((total - done) / rate)
            parts.append(f"{rate:{rate_format}} {self._unit}/s, ETA {time_left}")
        parts += [waiting_for, detail]
        say(", ".join(part for part in parts if part))
        self._last_line_at = now
        self._last_line_state = state
