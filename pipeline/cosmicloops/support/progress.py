"""Progress on stderr: a bar for a person, plain lines for a log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from tqdm import tqdm

_FIRST_LINE_SECONDS = 5
_LONGEST_LINE_SECONDS = 60
_BAR = "{l_bar}{bar}| {n:,} of {total:,}{unit} [{elapsed}<{remaining}, {rate_noinv_fmt}{postfix}]"


def say(message: str) -> None:
    """Print a message on stderr, without spoiling a progress bar."""
    tqdm.write(message, file=sys.stderr)
    sys.stderr.flush()


class _LineState(NamedTuple):
    """What a line of a log reports."""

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
        self._began = self._last_line = time.monotonic()
        self._first_done: int | None = None
        self._line_state: _LineState | None = None

    def say(self, message: str) -> None:
        if self._shown:
            say(message)

    @contextmanager
    def saying_if_slow(self, message: str) -> Iterator[None]:
        """Print the message if the block is still running after a few seconds."""
        timer = threading.Timer(_FIRST_LINE_SECONDS, self.say, [message])
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def update(self, done: int, total: int, waiting_for: str, detail: str = "") -> None:
        """Show that `done` out of `total` are finished.

        The total may grow, as it does while a sweep with a relative error finds how many loops it needs. A
        log gets a line at once if `waiting_for` changes, but not if only the `detail` does.
        """
        if not self._shown:
            return
        # The clock restarts until the first result comes, so that time in the queue does not lower the rate.
        if self._first_done is None or done == self._first_done:
            self._first_done = done
            self._began = time.monotonic()
        if self._is_interactive:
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
        """Write a line for a log, if one is due. The lines become rarer as the job goes on."""
        now = time.monotonic()
        state = _LineState(done, total, waiting_for)
        elapsed = now - self._began
        if state == self._line_state:
            interval: float = _LONGEST_LINE_SECONDS
        elif self._line_state is None or waiting_for != self._line_state.waiting_for or done == total:
            interval = 0
        else:
            interval = min(_LONGEST_LINE_SECONDS, max(_FIRST_LINE_SECONDS, elapsed / 4))
        if now - self._last_line < interval:
            return
        parts = [f"{time.strftime('%H:%M:%S')} {done:,} of {total:,} {self._unit} ({100 * done // total}%)"]
        newly_done = done - (self._first_done or 0)
        rate = newly_done / max(elapsed, 1e-9)
        if rate:
            rate_format = ",.0f" if rate >= 10 else ".2g"
            time_left = tqdm.format_interval((total - done) / rate)
            parts.append(f"{rate:{rate_format}} {self._unit}/s, ETA {time_left}")
        say(", ".join(filter(None, [*parts, waiting_for, detail])))
        self._last_line = now
        self._line_state = state
