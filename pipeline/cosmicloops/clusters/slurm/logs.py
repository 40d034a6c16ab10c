"""The logs that jobs leave."""

import os
from pathlib import Path

from cosmicloops.support.paths import beside_store

SETUP_FAILED = "cosmicloops: a set-up line failed"
OTHER_CODE = "cosmicloops: this job's python does not have the driver's code"
_LINES = 12
_BYTES = 100_000


def log_directory(store: Path) -> Path:
    return beside_store(store, "logs")


def end_of(log: Path) -> str:
    """Return the last lines of a log, as the end of a message. Python's tracebacks are left out."""
    try:
        with log.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(0, size - _BYTES))
            text = file.read().decode(errors="replace")
    except OSError:
        text = ""
    # The frames of a traceback are indented.
    lines = [
        line
        for line in text.splitlines()
        if line.strip() and not line.startswith(("  ", "Traceback", "During handling", "The above"))
    ]
    if not lines:
        lines = ["(it is empty or missing)"]
    return "\n    ".join([f"The end of {log}:", *lines[-_LINES:]])
