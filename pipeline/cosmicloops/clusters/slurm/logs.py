"""Locating the logs of SLURM jobs, and quoting their last lines in error messages."""

import os
from pathlib import Path

from cosmicloops.support.paths import beside_store

# Our job scripts print these markers, so that the driver can tell from a log why a job failed.
SETUP_FAILED = "cosmicloops: a set-up line failed"
CODE_MISMATCH = "cosmicloops: this job's python does not have the driver's code"
_TAIL_LINES = 12
_TAIL_BYTES = 100_000


def log_directory(store: Path) -> Path:
    return beside_store(store, "logs")


def log_tail(log: Path) -> str:
    """Return the last lines of a log, without Python tracebacks, formatted for the end of a message."""
    try:
        with log.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(0, size - _TAIL_BYTES))
            text = file.read().decode(errors="replace")
    except OSError:
        text = ""
    # Drop blank lines, the frames of a traceback, which are indented, and the headings that Python adds.
    lines = [
        line
        for line in text.splitlines()
        if line.strip() and not line.startswith(("  ", "Traceback", "During handling", "The above"))
    ]
    if not lines:
        lines = ["(it is empty or missing)"]
    return "\n    ".join([f"The end of {log}:", *lines[-_TAIL_LINES:]])
